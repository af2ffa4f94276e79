//! Is a verified token current, and meant for this server?

use pg_bearer_core::{Mapping, Refusal, Time};
use serde_json::json;

use crate::world::*;

fn with_members(members: &str) -> String {
    KEY.sign(header(json!({})).to_string(), with_raw(claims(json!({})), members))
}

#[test]
fn times_hold_to_the_millisecond() {
    for (setting, skew) in [("", 30), ("0", 0), ("10min", 600)] {
        let mut world = World::new(&[("clock_skew", setting)]);
        let (token, end, start) = (jwt(json!({"exp": NOW})), after(skew), after(-skew));
        assert_eq!(world.at(Time(end.0 - 1)).admits(&token).expires, Some(after(0)));
        world.at(end).gives(&token, "token_expired");
        for token in [jwt(json!({"nbf": NOW})), jwt(json!({"iat": NOW}))] {
            world.at(start).admits(&token);
            world.at(Time(start.0 - 1)).gives(&token, "token_not_yet_valid");
        }
    }
}

#[test]
fn a_time_is_any_number_and_nothing_else() {
    let world = World::new(&[]);
    world.table(&[
        (json!({"exp": NOW as f64 - 29.999}), ACCEPTED),
        (json!({"exp": 1e300, "nbf": -1e300, "iat": i64::MIN}), ACCEPTED),
        (json!({"exp": u64::MAX, "auth_time": "yesterday"}), ACCEPTED),
        (json!({"exp": -1e300}), "token_expired"),
        (json!({"nbf": u64::MAX}), "token_not_yet_valid"),
        (json!({"exp": null}), "claim_missing"),
        (json!({"exp": (NOW + 600).to_string()}), "claim_invalid"),
        (json!({"nbf": true}), "claim_invalid"),
        (json!({"iat": [NOW]}), "claim_invalid"),
    ]);
    world.gives(with_members(r#""nbf":null"#), "claim_invalid");
}

#[test]
fn the_longest_lifetime_counts_from_now_with_no_leeway() {
    World::new(&[("max_token_lifetime", "1h")]).table(&[
        (json!({"exp": NOW + 3600, "iat": NOW - 9000}), ACCEPTED),
        (json!({"exp": NOW as f64 + 3600.001}), "token_lifetime_too_long"),
    ]);
}

#[test]
fn a_repeated_claim_refuses_if_a_check_reads_it() {
    let mut world = World::new(&[("require_claims", "/org/id=1")]);
    world.scope("db");
    let rest = r#""scope":"db","org":{"id":1}"#;
    world.admits(with_members(&format!(r#"{rest},"other":1,"other":2"#)));
    let read = "exp nbf iat iss aud sub typ token_use token_type cnf scope scp org client_id azp jti";
    for name in read.split(' ') {
        let token = with_members(&format!(r#"{rest},"{name}":1,"{name}":1"#));
        assert_eq!(world.outcome(token), "claim_repeated", "for {name}");
    }
    world.gives(with_members(r#""scope":"db","org":{"id":1,"id":1}"#), "claim_repeated");
}

#[test]
fn the_issuer_is_compared_exactly() {
    let mut world = World::new(&[]);
    world.table(&[
        (json!({}), ACCEPTED),
        (json!({"iss": format!("{ISSUER}/")}), "issuer_mismatch"),
        (json!({"iss": ISSUER.to_uppercase()}), "issuer_mismatch"),
        (json!({"iss": null}), "issuer_mismatch"),
        (json!({"iss": [ISSUER]}), "claim_invalid"),
    ]);
    world.login.line.issuer = "https://127.0.0.1:1/.well-known/oauth-authorization-server/t";
    world.table(&[(json!({"iss": format!("{ISSUER}/t")}), ACCEPTED), (json!({}), "issuer_mismatch")]);
    world.set(&[("token_issuers", "a, b")]);
    world.table(&[
        (json!({"iss": "b"}), ACCEPTED),
        (json!({"iss": format!("{ISSUER}/t")}), "issuer_mismatch"),
    ]);
    world.set(&[("token_issuers", "unchecked")]).admits(jwt(json!({"iss": null})));
}

#[test]
fn one_accepted_audience_is_enough() {
    let mut world = World::new(&[("audience", "api, db")]);
    world.table(&[
        (json!({"aud": "db"}), ACCEPTED),
        (json!({"aud": ["other", "api"]}), ACCEPTED),
        (json!({"aud": "api db"}), "audience_mismatch"),
        (json!({"aud": []}), "audience_mismatch"),
        (json!({"aud": null}), "audience_mismatch"),
        (json!({"aud": ["api", 1]}), "claim_invalid"),
    ]);
    let refusal = world.decide(jwt(json!({"aud": "API"}))).outcome;
    assert!(matches!(refusal, Err(Refusal::AudienceMismatch { held, .. }) if held == ["API"]));
    world.set(&[("audience", "unchecked")]).admits(jwt(json!({"aud": null})));
}

#[test]
fn other_kinds_of_token_are_refused() {
    let world = World::new(&[]);
    world.table(&[
        (json!({"typ": "Bearer", "token_use": "access", "token_type": 1, "nonce": "n"}), ACCEPTED),
        (json!({"cnf": {}}), ACCEPTED),
        (json!({"typ": "ID"}), "token_type_refused"),
        (json!({"typ": "Offline"}), "token_type_refused"),
        (json!({"typ": "Bearer", "token_use": "id"}), "token_type_refused"),
        (json!({"token_type": "refresh_token"}), "token_type_refused"),
        (json!({"cnf": {"kid": "x"}}), "token_type_refused"),
        (json!({"cnf": {"jkt": "x"}}), "token_type_refused"),
        (json!({"cnf": {"x5t#S256": "x"}}), "token_type_refused"),
    ]);
    world.admits(KEY.jwt(json!({"typ": "application/at+jwt"}), json!({})));
    for typ in ["logout+jwt", "Application/Logout+JWT"] {
        world.gives(KEY.jwt(json!({"typ": typ}), json!({})), "token_type_refused");
    }
}

#[test]
fn every_wanted_scope_must_be_held() {
    let mut world = World::new(&[]);
    world.scope("db read offline_access").table(&[
        (json!({"scope": "read  db more"}), ACCEPTED),
        (json!({"scope": ["db"], "scp": "read"}), ACCEPTED),
        (json!({"scope": "db"}), "scope_missing"),
        (json!({"scope": "db reader"}), "scope_missing"),
        (json!({"scope": "db\tread"}), "scope_missing"),
        (json!({"scp": ["db read"]}), "scope_missing"),
        (json!({}), "scope_missing"),
        (json!({"scope": "db read", "scp": 1}), "claim_invalid"),
    ]);
    world.set(&[("scopes", "own")]);
    world.table(&[(json!({"scope": "own"}), ACCEPTED), (json!({"scope": "db read"}), "scope_missing")]);
    world.set(&[("scopes", "unchecked")]).admits(jwt(json!({})));
}

#[test]
fn each_required_path_must_match_one_of_its_values() {
    let world = World::new(&[("require_claims", "team=dba, team=42, /a~1b/1/~0ok=true")]);
    let with = |team| json!({"team": team, "a/b": [0, {"~ok": true}]});
    world.table(&[
        (with(json!("dba")), ACCEPTED),
        (with(json!(["web", 42])), ACCEPTED),
        (with(json!("dbas")), "claim_mismatch"),
        (with(json!([["dba"]])), "claim_mismatch"),
        (with(json!({"dba": true})), "claim_mismatch"),
        (with(json!(null)), "claim_mismatch"),
        (json!({"team": "dba", "a/b": [0, {"~ok": false}]}), "claim_mismatch"),
        (json!({"team": "dba", "a/b": [{"~ok": true}]}), "claim_mismatch"),
    ]);
}

#[test]
fn profiles_require_claims_of_their_own() {
    World::new(&[("profile", "cognito")]).table(&[
        (json!({"client_id": "api", "token_use": "access"}), ACCEPTED),
        (json!({"client_id": "api"}), "claim_mismatch"),
        (json!({"token_use": "access"}), "audience_mismatch"),
    ]);
    let mut ory = World::ory(&[]);
    ory.table(&[
        (ory_claims(json!({})), ACCEPTED),
        (ory_claims(json!({"vis": "public"})), "claim_mismatch"),
        (ory_claims(json!({"nid": "other"})), "claim_mismatch"),
        (ory_claims(json!({"nid": null})), "claim_mismatch"),
    ]);
    ory.set(&[("require_claims", "nid=other")]);
    ory.table(&[(ory_claims(json!({"nid": "other"})), ACCEPTED), (ory_claims(json!({})), "claim_mismatch")]);
}

#[test]
fn an_identity_is_short_plain_text() {
    let with = |sub| json!({"sub": sub, "roles": "alice"});
    World::new(&[("roles_claim", "roles")]).table(&[
        (with(json!("é".repeat(512))), ACCEPTED),
        (with(json!("é".repeat(512) + "x")), "identity_invalid"),
        (with(json!("")), "identity_invalid"),
        (with(json!("a\nb")), "identity_invalid"),
        (with(json!("a\u{85}")), "identity_invalid"),
        (with(json!(7)), "identity_invalid"),
        (with(json!(null)), "identity_invalid"),
    ]);
}

#[test]
fn okta_falls_back_on_sub_only_if_uid_is_absent() {
    let mut world = World::new(&[("profile", "okta")]);
    world.table(&[(json!({}), ACCEPTED), (json!({"uid": "u1"}), "identity_mismatch")]);
    world.admits(with_members(r#""uid":null"#));
    world.set(&[("identity_claim", "uid")]).gives(jwt(json!({})), "identity_invalid");
}

#[test]
fn a_verified_identity_is_reported_unless_the_login_is_anonymous() {
    let mut world = World::new(&[("roles_claim", "roles")]);
    let token = jwt(json!({"roles": "alice", "client_id": "app", "azp": "web", "jti": 7}));
    let admission = world.admits(&token);
    let facts = [admission.identity, admission.client, admission.token_id].map(Option::unwrap);
    assert_eq!(facts, ["alice", "app", "7"]);
    assert_eq!(world.decide(jwt(json!({"exp": 0}))).identity.as_deref(), Some("alice"));

    let verdict = world.set(&[("anonymous", "on")]).decide(&token);
    assert_eq!((verdict.identity, verdict.outcome.unwrap().identity), (None, None));
    world.admits(jwt(json!({"roles": "alice", "sub": null})));
    world.file("deny_file", "identity alice").gives(&token, "token_denied");
    world.mapping(Mapping::Password(None)).gives(&token, "config_invalid");
}

/// The meaning of a pattern, by trying every way that a star could go.
fn fits_slowly(pattern: &[char], text: &[char]) -> bool {
    match pattern {
        [] => text.is_empty(),
        ['*', rest @ ..] => (0..=text.len()).any(|taken| fits_slowly(rest, &text[taken..])),
        [first, rest @ ..] => text.first() == Some(first) && fits_slowly(rest, &text[1..]),
    }
}

#[test]
fn match_claims_agrees_with_a_matcher_that_tries_everything() {
    let (mut random, mut world) = (fastrand::Rng::with_seed(11), World::new(&[]));
    let mut draw = |letters: &[char], lengths| -> Vec<char> {
        (0..random.usize(lengths)).map(|_| *random.choice(letters).unwrap()).collect()
    };
    let texts: Vec<_> = (0..25).map(|_| draw(&['a', 'é'], 0..7)).collect();
    let tokens: Vec<_> = texts.iter().map(|text| jwt(json!({"c": String::from_iter(text)}))).collect();
    let mut admitted = 0;
    for _ in 0..80 {
        let pattern = draw(&['a', 'é', '*'], 1..7);
        world.set(&[("match_claims", &format!("c={}", String::from_iter(&pattern)))]);
        for (text, token) in texts.iter().zip(&tokens) {
            let expected = if fits_slowly(&pattern, text) { ACCEPTED } else { "claim_mismatch" };
            assert_eq!(world.outcome(token), expected, "for {pattern:?} and {text:?}");
            admitted += usize::from(expected == ACCEPTED);
        }
    }
    assert!((200..1800).contains(&admitted), "{admitted}");
}

#[test]
fn two_spellings_of_a_path_are_two_rules() {
    World::new(&[("require_claims", "groups=staff, /groups=dba")]).table(&[
        (json!({"groups": ["dba", "staff"]}), ACCEPTED),
        (json!({"groups": ["staff"]}), "claim_mismatch"),
    ]);
}

#[test]
fn a_pattern_covers_one_scope() {
    World::new(&[("match_claims", "scope=db:*:write")]).table(&[
        (json!({"scope": "db:sales:write"}), ACCEPTED),
        (json!({"scope": "mail:read db:sales:write"}), ACCEPTED),
        (json!({"scope": "db:sales:read mail:write"}), "claim_mismatch"),
    ]);
}

#[test]
fn only_ascii_spaces_around_a_grant_are_ignored() {
    World::new(&[("roles_claim", "groups"), ("roles_separator", ",")]).table(&[
        (json!({"groups": "x, alice "}), ACCEPTED),
        (json!({"groups": "x,alice\u{a0}"}), "role_not_granted"),
    ]);
}

#[test]
fn an_address_under_any_usual_name_must_not_be_called_unverified() {
    for (path, claims) in [
        ("mail", json!({"mail": "alice"})),
        ("Email", json!({"Email": "alice"})),
        ("email_address", json!({"email_address": "alice"})),
        ("/emails/0", json!({"emails": ["alice"]})),
    ] {
        let claims = changed(claims, json!({"org": {"billing_email_verified": true}}));
        let saying = |flag: bool| changed(claims.clone(), json!({"email_verified": flag}));
        World::new(&[("identity_claim", path), ("require_claims", "/org/billing_email_verified=true")])
            .table(&[(saying(true), ACCEPTED), (saying(false), "claim_mismatch")]);
    }
    let saying = |flag: bool| json!({"ids": [{"email": "a@corp.example", "email_verified": flag}]});
    World::new(&[("require_claims", "/ids/*/email=a@corp.example")])
        .table(&[(saying(true), ACCEPTED), (saying(false), "claim_mismatch")]);
}

#[test]
fn an_identity_is_lowered_only_on_request() {
    let (mut world, token) = (World::new(&[]), jwt(json!({"sub": "Alice"})));
    world.gives(&token, "identity_mismatch");
    assert_eq!(world.set(&[("lowercase_identity", "on")]).admits(&token).identity.unwrap(), "alice");
}

#[test]
fn a_bare_token_gets_its_profiles_advice() {
    for (profile, is_advised) in [("keycloak", true), ("oidc", false)] {
        let refusal =
            World::new(&[("profile", profile)]).decide(jwt(json!({"aud": null}))).outcome.unwrap_err();
        assert_eq!(refusal.wording(None).hint.unwrap().to_lowercase().contains("lightweight"), is_advised);
    }
}
