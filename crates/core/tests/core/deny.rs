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
