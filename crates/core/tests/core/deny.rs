//! The deny file.

use serde_json::json;

use crate::world::*;

#[test]
fn an_entry_denies_exactly_what_it_names() {
    let mut world = World::new(&[]);
    let token = jwt(json!({"client_id": "a#b", "azp": " \"web\" ", "jti": 7}));
    for (entry, outcome) in [
        ("identity alice", "token_denied"),
        ("  IDENTITY\talice  # left in May", "token_denied"),
        ("client a#b", "token_denied"),
        (r#"client """web""" # quoted"#, "token_denied"),
        ("token 7", "token_denied"),
        ("key k1", "token_denied"),
        ("identity alic", ACCEPTED),
        ("client alice", ACCEPTED),
        ("client a #b", ACCEPTED),
        ("# identity alice", ACCEPTED),
    ] {
        let text = format!("identity bob\n{entry}\nkey k2");
        assert_eq!(world.file("deny_file", text).outcome(&token), outcome, "for {entry}");
    }
}

fn findings(world: &World) -> Vec<String> {
    world.config.findings.iter().map(|finding| finding.problem.message.clone()).collect()
}

#[test]
fn a_line_that_would_deny_nobody_is_reported() {
    let mut world = World::new(&[]);
    assert_eq!(findings(world.file("deny_file", "\n# fine\nkey a")), [""; 0]);
    for line in ["alice", "user alice", "key", "key # a", "key \"\"", "key 'a'", "key \"a", "key \"a\" b"] {
        world.file("deny_file", format!("key a\n{line}\nworse"));
        assert_eq!(findings(&world), ["line 2 is not an entry"], "for {line}");
    }
}

#[test]
fn a_damaged_file_never_shortens_the_list() {
    let mut world = World::new(&[]);
    let tokens = ["t1", "t2", "t3"].map(|id| jwt(json!({"jti": id})));
    let outcomes = |world: &World| tokens.each_ref().map(|token| world.outcome(token));
    world.file("deny_file", "token t1").write("deny_file", "broken\ntoken t2");
    assert_eq!(outcomes(world.reload(&[])), ["token_denied", "token_denied", ACCEPTED]);
    world.write("deny_file", "token t3");
    assert_eq!(outcomes(world.reload(&[])), [ACCEPTED, ACCEPTED, "token_denied"]);

    // With no last good list, nobody knows who should be refused.
    assert_eq!(outcomes(world.file("deny_file", "broken")), ["config_invalid"; 3]);
    assert_eq!(outcomes(world.reload(&[])), ["config_invalid"; 3]);
}

#[test]
fn an_address_denies_its_holder_where_the_identity_is_an_id() {
    let mut world = World::new(&[]);
    world.file("deny_file", "identity Ada@corp.example\nidentity bob").table(&[
        (json!({"email": "ada@corp.example"}), "token_denied"),
        (json!({"upn": "ada@corp.example"}), "token_denied"),
        (json!({"preferred_username": "ada@corp.example"}), "token_denied"),
        (json!({"email": "ada@corp.example.org", "preferred_username": "bob"}), ACCEPTED),
    ]);
}

#[test]
fn a_jwt_that_is_checked_online_is_denied_by_its_own_id() {
    let mut world = World::online("oidc");
    world.file("deny_file", "token t1").answering(200, &good_replies()[0].2);
    world.table(&[(json!({"jti": "t1"}), "token_denied"), (json!({"jti": "t2"}), ACCEPTED)]);
}

#[test]
fn no_broken_setting_takes_a_deny_file_out_of_force() {
    let mut world = World::new(&[("issued_tokens", "on")]);
    let token = world.issue(None, |_| ()).unwrap();
    let session = world.admits(&token);
    let deny = world.write("deny", "identity alice");
    for (table, at_login, in_review) in [
        (format!("clock_skew = 'soon'\ndeny_file = '{deny}'"), "token_denied", "token_denied"),
        (format!("audiense = 'api'\ndeny_file = '{deny}'"), "token_denied", "token_denied"),
        (format!("deny_fiel = '{deny}'"), "config_invalid", ACCEPTED),
        (format!("deny_file = ['{deny}']"), "config_invalid", ACCEPTED),
        ("clock_skew = 'soon'".into(), ACCEPTED, ACCEPTED),
    ] {
        world.file(
            "issuers_file",
            format!("[issuer.'{ISSUER}']\nprofile = 'issued'\n[issuer.other]\n{table}"),
        );
        assert_eq!([world.outcome(&token), world.review(&session)], [at_login, in_review], "for {table}");
    }

    // A file that is first named beside a broken setting, and one whose name goes with a broken switch.
    world
        .set(&[("issuers_file", "")])
        .reload(&[("deny_file", &deny), ("clock_skew", "soon")])
        .gives(&token, "token_denied");
    let broken = world.write("issuers", "not TOML");
    assert_eq!(
        world.reload(&[("deny_file", ""), ("issuers_file", &broken)]).review(&session),
        "token_denied"
    );
}

#[test]
fn an_address_is_found_in_any_entry_and_in_each_claim_that_may_hold_one() {
    let mut world = World::new(&[("identity_claim", "uid")]);
    let token = |claim: &str| jwt(json!({"uid": "alice", claim: "ada@corp.example"}));
    for value in [
        r#"identity="ada@corp.example""#,
        "email=ada@corp.example",
        "SMTP:ada@corp.example",
        r#""Ada Lin <ada@corp.example>""#,
        r#""bo@corp.example, ada@corp.example""#,
        "ada@corp.example:",
        "ada@corp.example!",
        "bo@corp.example|ada@corp.example",
        r#"identity="alice""#,
    ] {
        assert_eq!(
            world.file("deny_file", format!("identity {value}")).outcome(token("email")),
            "token_denied",
            "for {value}"
        );
    }
    for claim in ["upn", "preferred_username", "sub", "unique_name", "username"] {
        world.file("deny_file", "identity ada@corp.example").gives(token(claim), "token_denied");
        world.file("deny_file", "identity m.ada@corp.example").admits(token(claim));
    }
    assert_eq!(
        findings(world.file("deny_file", "identity @corp.example")),
        ["line 1 holds a domain, which denies none of its users"]
    );
}
