//! Claims as SQL reads them, and `use_token()`'s decision.

use pg_bearer_core::{Readable, decide_for_transaction};
use serde_json::json;

use crate::world::*;

fn read(members: &str) -> Readable {
    let token = KEY.sign(header(json!({})).to_string(), with_raw(claims(json!({})), members));
    Readable::parse(&World::new(&[]).admits(token).claims).unwrap()
}

#[test]
fn a_claim_comes_out_as_written_or_not_at_all() {
    for (members, path, expected) in [
        (r#""a":"x\"y""#, "a", Some("x\"y")),
        (r#""a":12345678901234567890123.10"#, "a", Some("12345678901234567890123.10")),
        (r#""a":1e400"#, "a", Some("1e400")),
        (r#""a":[{"b":true},{"b":"c"},{}]"#, "/a/*/b", Some(r#"[true,"c"]"#)),
        (r#""a":{"b":1,"c":"\u0000"}"#, "/a/b", Some("1")),
        (r#""a":null"#, "a", None),
        (r#""a":"x\u0000y""#, "a", None),
        (r#""a":["\ud800"]"#, "a", None),
        (r#""a":{"\ud800":1}"#, "a", None),
        (r#""a":{"\u0000":1}"#, "a", None),
        (r#""a":1,"a":2"#, "a", None),
        (r#""a":{"b":1,"b":2}"#, "a", None),
        (r#""a":{"b":1,"b":2}"#, "/a/b", None),
    ] {
        assert_eq!(read(members).claim(path).as_deref(), expected, "for {members}");
    }
    let members = read(r#""a":1,"a":2,"b":"\u0000","c":{"d":[1.50,null]}"#).members();
    assert_eq!(members[..2], [r#""aud":"api""#, r#""c":{"d":[1.50,null]}"#]);
}

#[test]
fn claims_that_the_holder_chooses_are_left_out() {
    let shown = |claims: String| serde_json::from_str::<serde_json::Value>(&claims).unwrap();
    let claims = shown(World::ory(&[]).admits(jwt(ory_claims(json!({"tenant": "acme"})))).claims);
    assert_eq!((&claims["act"], claims.get("tenant"), claims.get("aud")), (&json!("alice"), None, None));

    let mut world = World::new(&[("issued_tokens", "on")]);
    let token =
        world.issue(None, |request| request.allowed_from = Some(vec!["127.0.0.0/8".parse().unwrap()]));
    let id = &world.label().entries[0].id;
    assert_eq!(
        shown(world.admits(token.unwrap()).claims),
        json!({"sub": "alice", "jti": id, "exp": NOW + 600})
    );
}

fn in_transaction(world: &World, token: impl AsRef<[u8]>) -> &'static str {
    let verdict = decide_for_transaction(
        token.as_ref(),
        &world.login,
        &world.config,
        &Default::default(),
        &world.host,
        &|| world.now,
    );
    verdict.outcome.map_or_else(|refusal| refusal.reason().code(), |_| ACCEPTED)
}

#[test]
fn a_transaction_takes_every_check_but_no_grant() {
    let mut world = World::new(&[("issued_tokens", "on"), ("roles_claim", "roles")]);
    let (issued, bob) = (world.issue(None, |_| ()).unwrap(), jwt(json!({"sub": "bob"})));
    assert_eq!(in_transaction(&world, &bob), ACCEPTED);
    assert_eq!(in_transaction(&world, issued), "token_type_refused");
    assert_eq!(in_transaction(&world, jwt(json!({"aud": "other"}))), "audience_mismatch");
    world
        .link("roberta", "bob")
        .host
        .roles
        .insert("roberta", Some(Switch { can_login: false, valid_until: None }));
    assert_eq!(in_transaction(&world, &bob), "role_disabled");
    assert_eq!(in_transaction(world.set(&[("databases", "hr")]), jwt(json!({}))), "database_not_allowed");

    let ory = World::ory(&[]);
    assert_eq!(in_transaction(&ory, jwt(ory_claims(json!({})))), ACCEPTED);
    assert_eq!(in_transaction(&ory, jwt(ory_claims(json!({"acl": ["0.0.0.0/0"]})))), "address_not_allowed");
}

#[test]
fn expiry_is_judged_by_the_clock_after_the_provider_has_answered() {
    for validation in ["online", "both"] {
        let mut world = World::new(&[("validation", validation)]);
        world.answering(200, changed(good_replies()[0].2.clone(), json!({"exp": NOW + 900})));
        let expiry = if validation == "both" { 600 } else { 900 };
        for (wait, is_admitted) in [(expiry + 29, true), (expiry + 30, false)] {
            world.host.calls.take();
            let clock = || after(wait * world.host.calls.borrow().questions.len() as i64);
            let (token, trace) = (jwt(json!({})), &mut Default::default());
            let verdict = pg_bearer_core::decide(
                token.as_bytes(),
                &world.login,
                &world.config,
                &world.host,
                None,
                &clock,
                trace,
            );
            assert_eq!(verdict.outcome.is_ok(), is_admitted, "{validation} after {wait} s");
        }
    }
}

#[test]
fn the_provider_is_not_told_the_pools_address() {
    let (mut world, [_, _, (_, token, reply), _]) = (World::online("ory_talos"), good_replies());
    assert_eq!(in_transaction(world.answering(200, reply), token), ACCEPTED);
    let headers = &world.host.calls.borrow().questions[0].headers;
    assert_eq!(headers.iter().find(|(name, _)| *name == "x-forwarded-for").unwrap().1.expose(), "0.0.0.0");
}

#[test]
fn a_session_remembers_only_good_signatures() {
    let (mut world, signatures) = (World::new(&[]), Default::default());
    let passes = |world: &World, token: &str| {
        let World { login, config, host, now, .. } = world;
        decide_for_transaction(token.as_bytes(), login, config, &signatures, host, &|| *now).outcome.is_ok()
    };
    // The same keys of the provider, by their time of fetching, no longer verify it: only memory can.
    world.set(&[("keys", "")]);
    let (first, other) = (jwt(json!({})), Signer::new());
    world.host.current_keys = Some(key_set(&[KEY.jwk("k1")]));
    assert!(passes(&world, &first));
    world.host.current_keys = Some(key_set(&[other.jwk("k1")]));
    assert!(!passes(&world, &jwt(json!({"jti": "new"}))));
    assert!(passes(&world, &other.jwt(json!({}), json!({}))) && passes(&world, &first));
}
