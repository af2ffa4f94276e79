//! `pg_bearer check` and `explain`.

use pg_test::command::{Runs, as_people_save};
use pg_test::{AUDIENCE, Builder, Cluster, Key, Line, claims, issuer};
use serde_json::{Value, json};

const EXPLAIN: &str = "explain --role alice";

fn trusting(key: &Key) -> Builder {
    Cluster::trusting(key).line(Line::default())
}

fn key() -> Key {
    Key::new("key", "EdDSA")
}

#[test]
fn check_reports_what_the_server_finds() {
    let cluster = trusting(&key()).start();
    assert_eq!(
        cluster.pg_bearer("check --strict").run().exits(0).out,
        "No problems found.\nNext: nothing. What is on disk is in force.\n"
    );
    assert_eq!(
        cluster.pg_bearer("check --json").run().exits(0).json(),
        json!({"ok": true, "problems": [], "next": "nothing", "pending": []})
    );

    cluster.set("pg_bearer.audience", "unchecked");
    let warned = cluster.pg_bearer("check").run().exits(0).out;
    assert!(
        warned.starts_with("warning  ") && warned.contains("\n0 errors, 1 warning.\nNext: reload"),
        "{warned}"
    );
    cluster.pg_bearer("check --strict").run().exits(1);

    cluster.set("pg_bearer.keyz", "key.pem");
    let text = cluster.pg_bearer("check").run().exits(1).out;
    assert!(text.starts_with("error    ") && text.contains("\n         Hint: "), "{text}");
    let expected = cluster.sql("SELECT json_agg(c ORDER BY severity) FROM bearer.check_config() c");
    let expected: Value = serde_json::from_str(&expected).unwrap();
    assert_eq!(
        cluster.pg_bearer("check --json").run().exits(1).json(),
        json!({"ok": false, "problems": expected, "next": "reload", "pending": [cluster.data().join("postgresql.conf")]})
    );

    cluster.pg_bearer("check -d template1").run().fails(2, "hint: Run CREATE EXTENSION pg_bearer");
    let as_alice = cluster.pg_bearer("check").env("PGOPTIONS", "-c role=alice").run();
    as_alice.fails(2, "EXECUTE on bearer.check_config");
}

#[test]
fn explain_gives_the_verdict_of_a_real_login() {
    let key = key();
    let cluster = trusting(&key).start();
    let good = key.sign(&claims(json!({})));
    let explain = |options: &str, token: &str| cluster.pg_bearer(&format!("{EXPLAIN} {options}")).feed(token);

    let admitted = explain("", &good).exits(0).out;
    assert!(admitted.ends_with("\n\nAdmitted.\n") && !admitted.contains("FAIL"), "{admitted}");
    assert_eq!(explain("--json", &good).json()["verdict"], "admitted");

    for token in
        [key.sign(&claims(json!({"exp": 1}))), key.sign(&claims(json!({"sub": "bob"}))), "a.b.c".into()]
    {
        let report = explain("--json", &token).exits(1).json();
        assert_eq!(report["verdict"], "refused");
        assert_eq!(report["reason"], cluster.outcome("alice", &token));
        assert_eq!(report["steps"].as_array().unwrap().len(), cluster.explain("alice", &token).0.len());
    }

    let foreign = key.sign(&claims(json!({"aud": "mail"})));
    let text = explain("", &foreign).exits(1).out;
    let report = explain("--json", &foreign).json();
    let column = |(line, step): (&str, &Value)| {
        assert!(line.starts_with(if step["ok"] == true { "ok  " } else { "FAIL" }), "{text}");
        let after_name = line[6..].strip_prefix(step["step"].as_str().unwrap()).unwrap();
        line.len() - after_name.trim_start().len()
    };
    let columns: Vec<_> = text.lines().zip(report["steps"].as_array().unwrap()).map(column).collect();
    assert!(columns.len() > 2 && columns.iter().all(|&at| at == columns[0]), "{text}");
    assert!(text.contains("\"mail\"") && text.ends_with("\nRefused: audience_mismatch\n"), "{text}");

    explain(&format!("--issuer {}", issuer()), &good).exits(0);
    for options in [&format!("--issuer {}/other", issuer()), "--replication"] {
        assert_eq!(explain(&format!("--json {options}"), &good).exits(1).json()["reason"], "line_missing");
    }
    cluster.set("pg_bearer.databases", "template1");
    let pending = explain("", &good).exits(0).out;
    assert!(pending.contains("\nAdmitted.\nThe files on disk are not in force"), "{pending}");
    cluster.reload();
    assert_eq!(explain("--json", &good).exits(1).json()["reason"], "database_not_allowed");
    explain("--database template1", &good).exits(0);

    cluster.remove("keys/key.pem");
    cluster.reload();
    let undecided = explain("--json", &good).exits(2).json();
    assert_eq!([&undecided["verdict"], &undecided["reason"]], ["undecided", "keys_unavailable"]);
}

#[test]
fn explain_takes_one_token_from_standard_input() {
    let key = key();
    let cluster = trusting(&key).start();
    let token = key.sign(&claims(json!({})));
    for (name, bytes) in as_people_save(&format!("{token}\n")) {
        assert_eq!(cluster.pg_bearer(EXPLAIN).feed(bytes).status, Some(0), "{name}");
    }
    let typed = cluster.pg_bearer(EXPLAIN).on_terminal(&format!("{token}\n")).exits(0);
    assert!(typed.out.contains("Token (not shown): "), "{typed:?}");

    cluster.pg_bearer(EXPLAIN).feed("\n").fails(2, "no token");
    cluster.pg_bearer(EXPLAIN).feed(format!("Bearer {token}")).fails(2, "without the word \"Bearer\"");
    cluster.pg_bearer(EXPLAIN).feed(format!("{token}\0more")).fails(2, "encoding");
    cluster.pg_bearer(EXPLAIN).feed(vec![b'a'; 10 << 20]).fails(2, "larger than the limit");
    let misplaced = cluster.pg_bearer(EXPLAIN).arg(&token).run();
    assert!(!misplaced.err.contains(&token));
    misplaced.fails(2, "cannot take a token as an argument");
}

#[test]
fn explain_keeps_the_token_out_of_the_log_or_warns() {
    let key = key();
    let cluster = trusting(&key)
        .set("log_statement", "all")
        .set("log_min_duration_statement", "0")
        .set("log_parameter_max_length_on_error", "-1")
        .sql("CREATE ROLE helpdesk; GRANT USAGE ON SCHEMA bearer TO helpdesk")
        .sql("GRANT EXECUTE ON FUNCTION bearer.explain_login TO helpdesk")
        .start();
    let token = key.sign(&claims(json!({})));
    let attempt = |role: &str, database: &str| {
        let (mark, mut command) = (cluster.mark(), cluster.pg_bearer(EXPLAIN));
        let run = command.env("PGOPTIONS", format!("-c role={role}")).args(["-d", database]).feed(&token);
        let log = cluster.wait_for_log(mark, "bearer.explain_login($1");
        (run.status, run.err.contains("the token may reach the server log"), log.contains(&token[..40]))
    };

    assert_eq!(attempt("postgres", "postgres"), (Some(0), false, false));
    assert_eq!(attempt("helpdesk", "postgres"), (Some(0), true, true));
    cluster.sql("GRANT SET ON PARAMETER log_parameter_max_length TO helpdesk");
    assert_eq!(attempt("helpdesk", "postgres"), (Some(0), false, false));
    // Now the statement fails after its parameters are bound.
    cluster.sql("REVOKE EXECUTE ON FUNCTION bearer.explain_login FROM helpdesk");
    assert_eq!(attempt("helpdesk", "postgres"), (Some(2), false, false));
}

#[test]
fn colour_is_for_terminals_that_want_it() {
    let key = key();
    let cluster = trusting(&key).start();
    cluster.set("pg_bearer.audiense", AUDIENCE);
    let coloured = cluster.pg_bearer("check").on_terminal("").exits(1).out;
    assert!(coloured.contains("\x1b[31merror"), "{coloured:?}");
    let plain = cluster.pg_bearer("check").env("NO_COLOR", "1").on_terminal("").exits(1).out;
    assert!(!plain.contains('\x1b') && plain.lines().all(|line| line.len() <= 80), "{plain}");
    assert!(!cluster.pg_bearer("check").run().out.contains('\x1b'));
}

#[test]
fn text_from_the_server_cannot_drive_the_terminal() {
    const TEXT: &str = r"E'a\x1b[2J\u009b\r\u202eb'";
    let function = |name: &str, columns: &str, body: &str| {
        format!(
            "CREATE FUNCTION bearer.{name} RETURNS TABLE ({columns}) LANGUAGE plpgsql AS $$BEGIN {body}; END$$"
        )
    };
    let cluster = Cluster::builder()
        .without_extension()
        .sql("CREATE SCHEMA bearer")
        .sql(function(
            "check_config()",
            "severity text, subject text, message text, hint text",
            &format!("RAISE WARNING '%', {TEXT}; RETURN QUERY SELECT {TEXT}, {TEXT}, {TEXT}, {TEXT}"),
        ))
        .sql(function(
            "explain_login(token text, text, text, text)",
            "step text, ok bool, detail text",
            &format!(
                "IF token = 'raise' THEN RAISE '%', {TEXT} USING DETAIL = {TEXT}, HINT = {TEXT}; END IF;
                 RETURN QUERY SELECT {TEXT}, false, concat({TEXT}, ': ', {TEXT}, ' Hint: ', {TEXT})"
            ),
        ))
        .start();

    for (arguments, input, copies) in [
        ("check", "", 5),
        ("check --json", "", 5),
        (EXPLAIN, "token", 4),
        (EXPLAIN, "raise", 3),
        ("explain --role alice --json", "raise", 6),
    ] {
        let run = cluster.pg_bearer(arguments).feed(input);
        let shown = format!("{}{}", run.out, run.err);
        assert_eq!(shown.matches(r"a\u001b[2J\u009b").count(), copies, "{shown}");
        assert!(!shown.contains(['\x1b', '\u{9b}', '\r', '\u{202e}']), "{shown:?}");
    }
    let report = cluster.pg_bearer("check --json").run().json();
    assert_eq!(report["problems"][0]["hint"], "a\x1b[2J\u{9b}\r\u{202e}b");
}
