//! The SQL in `docs/tasks/issued-tokens.md`, run as printed.

use pg_test::command::examples;

use crate::*;

#[test]
fn the_examples_work_and_the_grants_suffice() {
    let cluster =
        empty().roles(&["alice", "bob", "people", "operator"]).sql("CREATE TABLE releases ()").start();
    let mut admin = cluster.admin("postgres");
    let output: Vec<_> = examples("tasks/issued-tokens.md", "sql").iter().map(|sql| admin.sql(sql)).collect();
    let first = output[0].split('|').find(|column| column.starts_with("pgb_sa_1_")).unwrap();
    cluster.refuses("deploy", first, "token_revoked");

    admin.sql("GRANT people TO bob, operator");
    let mut bob = acting_as(&cluster, "bob");
    let own = bob.issue("'bob'");
    cluster.admits("bob", &own.text);
    bob.revoke(&own);
    assert_eq!(bob.sql("SELECT status FROM bearer.tokens"), "revoked");
    bob.cannot("import_token('bob', repeat('a', 64))", DENIED, "for function");

    let mut operator = acting_as(&cluster, "operator");
    operator.sql("SELECT bearer.create_service_account('ci')");
    assert_eq!(operator.sql("SELECT name FROM bearer.service_accounts ORDER BY 1"), "ci\ndeploy");
    cluster.admits("deploy", &operator.issue("'deploy'").text);
}
