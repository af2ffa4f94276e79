//! Every way in which membership leads to a superuser's rights, with PostgreSQL as the judge.

use pg_test::{ACCEPTED, Cluster, Key, Line, claims};
use serde_json::json;

const BARE: &str = "SET FALSE, INHERIT FALSE";

#[test]
fn the_guard_refuses_exactly_the_roles_that_can_get_those_rights() {
    let key = Key::new("k", "ES256");
    let cluster = Cluster::trusting(&key).line(Line::default().delegated()).start();
    cluster.sql(&format!(
        "CREATE ROLE root SUPERUSER; CREATE TABLE owned (); ALTER TABLE owned OWNER TO root;
         CREATE ROLE deputy IN ROLE root; CREATE ROLE harmless;
         CREATE ROLE inert; GRANT root TO inert WITH {BARE};
         CREATE ROLE keeper; GRANT deputy TO keeper WITH ADMIN TRUE, {BARE};
         CREATE ROLE runner IN ROLE pg_execute_server_program"
    ));
    // What a role may try, once it has got as far as it can. A function or table of root's runs as root.
    let uses = [
        "SET ROLE root",
        "ALTER TABLE owned ADD taken int",
        "SELECT 1 / pg_has_role('pg_read_server_files', 'USAGE')::int",
        "SELECT 1 / pg_has_role('pg_write_server_files', 'USAGE')::int",
        "SELECT 1 / pg_has_role('pg_execute_server_program', 'USAGE')::int",
    ];
    let administers = format!("ADMIN TRUE, {BARE}");
    // The role that is granted, its options, the steps that the member then takes, and whether they lead there.
    let rows = [
        ("root", "SET TRUE, INHERIT FALSE", "", true),
        ("root", "SET FALSE, INHERIT TRUE", "", true),
        ("root", BARE, "", false),
        ("root", &administers, "GRANT root TO {me} WITH SET TRUE", false),
        ("deputy", "SET FALSE, INHERIT TRUE", "", true),
        ("deputy", BARE, "", false),
        ("deputy", &administers, "GRANT deputy TO {me} WITH SET TRUE", true),
        ("keeper", "SET FALSE, INHERIT TRUE", "GRANT deputy TO {me} WITH SET TRUE", true),
        ("keeper", "SET TRUE, INHERIT FALSE", "SET ROLE keeper; GRANT deputy TO {me} WITH SET TRUE", true),
        (
            "keeper",
            &administers,
            "GRANT keeper TO {me} WITH INHERIT TRUE; GRANT deputy TO {me} WITH SET TRUE",
            true,
        ),
        ("inert", &administers, "GRANT inert TO {me} WITH SET TRUE, INHERIT TRUE", false),
        ("harmless", &administers, "GRANT harmless TO {me} WITH SET TRUE, INHERIT TRUE", false),
        ("pg_read_server_files", "INHERIT TRUE", "", true),
        ("pg_write_server_files", "SET TRUE, INHERIT FALSE", "SET ROLE pg_write_server_files", true),
        (
            "pg_execute_server_program",
            &administers,
            "GRANT pg_execute_server_program TO {me} WITH INHERIT TRUE",
            true,
        ),
        ("pg_execute_server_program", BARE, "", false),
        ("runner", "INHERIT TRUE", "", true),
        ("pg_read_all_data", "INHERIT TRUE", "", false),
    ];
    let mut table = cluster.table();
    for (number, (granted, options, steps, leads_there)) in rows.iter().enumerate() {
        let (me, name) = (format!("r{number}"), format!("{granted} with {options}"));
        cluster.sql(&format!("CREATE ROLE {me} LOGIN; GRANT {granted} TO {me} WITH {options}"));
        let steps = steps.replace("{me}", &me);
        let works = |last: &&str| {
            cluster
                .try_sql(&format!("BEGIN; SET SESSION AUTHORIZATION {me}; {steps}; {last}; ROLLBACK"))
                .is_ok()
        };
        assert_eq!(uses.iter().any(works), *leads_there, "{name}");
        let expected = if *leads_there { "superuser_not_allowed" } else { ACCEPTED };
        table.row(name, &*me, &key.sign(&claims(json!({"sub": me}))), expected);
    }

    cluster.reload_with(&[("allow_superuser", "on")]);
    for me in ["r6", "r12"] {
        table.row("with allow_superuser", me, &key.sign(&claims(json!({"sub": me}))), ACCEPTED);
    }
}
