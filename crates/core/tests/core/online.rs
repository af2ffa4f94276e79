//! Questions to the provider, and what its answers are worth.

use pg_bearer_core::Refusal;
use serde_json::{Value, json};

use crate::world::*;

const OUTAGE: &str = "provider_unavailable";
const INACTIVE: &str = "token_inactive";

/// A world that asks the provider of `profile`, a token for it, and a reply that admits alice.
fn asking(profile: &str) -> (World, String, Value) {
    let (_, token, reply) = good_replies().into_iter().find(|(name, ..)| *name == profile).unwrap();
    let mut world = World::online(profile);
    world.answering(200, &reply);
    (world, token, reply)
}

/// Each row holds the changes to a good reply, and the outcome.
#[track_caller]
fn replies(profile: &str, rows: &[(Value, &str)]) {
    let (mut world, token, good) = asking(profile);
    for (changes, outcome) in rows {
        world.answering(200, changed(good.clone(), changes.clone()));
        assert_eq!(world.outcome(&token), *outcome, "for {changes}");
    }
}

/// The headers and then the body of the one question that was asked.
fn question(world: &World) -> Vec<String> {
    let [question] = &world.host.calls.take().questions[..] else { panic!("not one question") };
    let headers = question.headers.iter().map(|(name, value)| format!("{name}: {}", value.expose()));
    headers.chain(question.body.iter().map(|body| body.expose().to_owned())).collect()
}

#[test]
fn only_status_200_with_a_json_object_can_admit() {
    for (profile, expected) in [
        ("oidc", [OUTAGE, OUTAGE, OUTAGE]),
        ("google", [INACTIVE, OUTAGE, OUTAGE]),
        ("ory_talos", [OUTAGE, OUTAGE, OUTAGE]),
        ("roachprod", [OUTAGE, INACTIVE, "address_not_allowed"]),
    ] {
        let (mut world, token, good) = asking(profile);
        assert_eq!(world.admits(&token).expires, Some(after(600)));
        assert_eq!([400, 401, 403].map(|status| world.answering(status, &good).outcome(&token)), expected);
        let refusal = world.answering(401, &good).decide(&token).outcome.unwrap_err();
        let hint = refusal.wording(None).hint.unwrap_or_default();
        assert_eq!(hint.contains("client_secret_file"), matches!(profile, "oidc" | "ory_talos"), "{hint}");
        world.answering(201, &good).gives(&token, OUTAGE);
        world.answering(200, json!([good])).gives(&token, OUTAGE);
        world.host.reply = None;
        world.gives(&token, OUTAGE);
    }
}

#[test]
fn an_introspection_answer_is_checked_like_a_token() {
    replies(
        "oidc",
        &[
            (json!({"iss": null}), ACCEPTED),
            (json!({"active": false}), INACTIVE),
            (json!({"active": "true"}), OUTAGE),
            (json!({"active": null}), OUTAGE),
            (json!({"exp": null}), ACCEPTED),
            (json!({"exp": NOW - 30}), "token_expired"),
            (json!({"iss": "other"}), "issuer_mismatch"),
            (json!({"aud": null}), "audience_mismatch"),
        ],
    );
}

#[test]
fn an_answer_without_an_expiry_serves_unless_a_setting_needs_one() {
    for setting in [("max_token_lifetime", "1h"), ("end_session_at_expiry", "on")] {
        let (mut world, token, good) = asking("oidc");
        world.set(&[("online_cache_ttl", "1min")]).answering(200, changed(good, json!({"exp": null})));
        assert_eq!(world.admits(&token).expires, None);
        assert!(world.host.calls.take().remembered.is_empty(), "it could be kept past the token's end");
        let wording = world.set(&[setting]).decide(&token).outcome.unwrap_err().wording(None);
        assert_eq!(wording.reason.code(), "claim_missing");
        assert!(wording.hint.unwrap().contains(setting.0));
    }
}

#[test]
fn an_answer_that_could_be_about_a_refresh_token_is_refused() {
    replies(
        "oidc",
        &[
            (json!({"client_id": "api", "token_type": "Bearer"}), ACCEPTED),
            (json!({"client_id": "api", "typ": "Bearer", "token_type": "other"}), ACCEPTED),
            (json!({"client_id": "api", "token_type": "other"}), "token_type_refused"),
            (json!({"client_id": "api"}), "token_type_refused"),
        ],
    );
    let (mut world, token, good) = asking("oidc");
    world.answering(200, changed(good, json!({"aud": ["app", "api"]})));
    world.set(&[("audience", "app, api")]).admits(&token);
    for audience in ["app", "unchecked"] {
        world.set(&[("audience", audience)]).gives(&token, "token_type_refused");
    }
}

#[test]
fn google_writes_numbers_as_text_and_addresses_tokens_to_their_client() {
    replies(
        "google",
        &[
            (json!({"client_id": "api"}), ACCEPTED),
            (json!({"error": "invalid_token"}), INACTIVE),
            (json!({"exp": (NOW - 30).to_string()}), "token_expired"),
            (json!({"exp": "soon"}), "claim_invalid"),
        ],
    );
}

#[test]
fn ory_is_judged_by_is_valid_alone() {
    replies(
        "ory_talos",
        &[
            (json!({"expire_time": null}), ACCEPTED),
            (json!({"is_valid": false, "status": "KEY_STATUS_ACTIVE"}), INACTIVE),
            (json!({"is_valid": null, "error_code": "VERIFICATION_ERROR_REVOKED"}), INACTIVE),
            (json!({"is_valid": false, "error_code": "VERIFICATION_ERROR_INTERNAL"}), OUTAGE),
            (json!({"is_valid": null}), OUTAGE),
            (json!({"expire_time": "2027-01-15T08:59:30.001+01:00"}), ACCEPTED),
            (json!({"expire_time": "2027-01-15T08:59:30+01:00"}), "token_expired"),
            (json!({"expire_time": "soon"}), "claim_invalid"),
            (json!({"visibility": "KEY_VISIBILITY_PUBLIC"}), "claim_mismatch"),
            (json!({"visibility": null}), "claim_mismatch"),
        ],
    );
    let (mut world, token, good) = asking("ory_talos");
    world.scope("db").admits(&token);
    // Asking settles the tenant, and no other claim.
    world.set(&[("require_claims", "iss=other")]).gives(&token, "claim_mismatch");
    world.answering(200, changed(good, json!({"expire_time": null})));
    world.set(&[("max_token_lifetime", "1h")]).gives(&token, "token_lifetime_too_long");
}

#[test]
fn only_a_well_formed_error_code_of_ory_is_logged() {
    let (mut world, token, _) = asking("ory_talos");
    let code = |end: &str| format!("VERIFICATION_ERROR_{end}");
    let (longest, too_long) = (code(&"X".repeat(44)), code(&"X".repeat(45)));
    for (code, is_logged) in [(longest, true), (too_long, false), (code("a\n"), false), ("X".into(), false)] {
        let verdict = world.answering(200, json!({"is_valid": false, "error_code": code})).decide(&token);
        assert!(
            matches!(verdict.outcome, Err(Refusal::TokenInactive { cause }) if cause.is_some() == is_logged)
        );
    }
}

#[test]
fn roachprod_must_name_one_enabled_holder() {
    let (mut world, token, good) = asking("roachprod");
    let account =
        |name, enabled| json!({"user": null, "service_account": {"name": name, "enabled": enabled}});
    for (role, changes, outcome) in [
        ("sa:ci", account("ci", true), ACCEPTED),
        ("sa:ci", account("ci", false), INACTIVE),
        ("sa:", account("", true), "identity_invalid"),
        ("alice", json!({"user": {"email": "alice"}}), INACTIVE),
        ("alice", json!({"service_account": {"name": "ci", "enabled": true}}), OUTAGE),
        ("alice", json!({"token": null}), "claim_missing"),
        ("dev@localhost", json!({"user": {"email": "dev@localhost", "active": true}}), OUTAGE),
    ] {
        world.role(role).answering(200, json!({"data": changed(good["data"].clone(), changes)}));
        world.gives(&token, outcome);
    }
    world
        .answering(200, good)
        .set(&[("role_map", "sql@prod=app, sql@test=tester")])
        .role("app")
        .admits(&token);
    world.role("tester").gives(&token, "role_not_granted");
    world.gives(&token[1..], "token_malformed");
}

#[test]
fn each_dialect_has_its_question() {
    const FORM: &str = "content-type: application/x-www-form-urlencoded";
    const FROM: &str = "x-forwarded-for: 10.0.0.1";
    let ask = |profile, secret: Option<&str>, token: &str| {
        let mut world = World::online(profile);
        if let Some(secret) = secret {
            world.file("client_secret_file", secret);
        }
        world.address("::ffff:10.0.0.1").decide(token);
        question(&world)
    };
    let body = "token=a%26b&token_type_hint=access_token";
    assert_eq!(ask("oidc", None, "a&b"), [FORM, &format!("{body}&client_id=db")]);
    assert_eq!(ask("oidc", Some("s:"), "a&b"), ["authorization: Basic ZGI6cyUzQQ==", FORM, body]);
    assert_eq!(ask("google", Some("s"), "a&b"), [FORM, "access_token=a%26b"]);
    let json = ["authorization: Bearer s", FROM, "content-type: application/json", r#"{"credential":"a\""}"#];
    assert_eq!(ask("ory_talos", Some("s"), "a\""), json);
    let digits = "a".repeat(43);
    let bearer = format!("authorization: Bearer rp$sa$1${digits}");
    assert_eq!(ask("roachprod", None, &format!("rp~sa~1~{digits}")), [&bearer, FROM]);
}

#[test]
fn what_cannot_be_a_token_never_reaches_the_provider() {
    let (world, ..) = asking("oidc");
    for (token, outcome) in
        [("", "token_malformed"), ("a b", "token_malformed"), ("pgb_", "token_type_refused")]
    {
        world.gives(token, outcome);
        assert!(world.host.calls.take().questions.is_empty());
    }
}

#[test]
fn with_both_the_token_must_pass_and_then_the_answer_laid_over_it() {
    let mut world = World::new(&[("validation", "both"), ("roles_claim", "roles")]);
    let token = jwt(json!({"scope": "db", "roles": "alice", "client_id": "api"}));
    world.scope("db");
    for (answer, outcome) in [
        (json!({}), ACCEPTED),
        (json!({"aud": "api", "scp": ["db"]}), ACCEPTED),
        (json!({"active": false}), INACTIVE),
        (json!({"exp": NOW - 30}), "token_expired"),
        (json!({"scp": ["other"]}), "scope_missing"),
        (json!({"roles": []}), "role_not_granted"),
    ] {
        world.answering(200, changed(json!({"active": true}), answer)).gives(&token, outcome);
    }

    world.answering(200, claims(json!({"active": true, "scope": "db", "roles": "alice"})));
    let forged = Signer::new().jwt(json!({}), json!({}));
    for (token, outcome) in
        [(&forged, "signature_invalid"), (&jwt(json!({"scope": "db"})), "role_not_granted")]
    {
        world.gives(token, outcome);
        assert!(world.host.calls.take().questions.is_empty());
    }
    world.admits("opaque.with.dots");
    world.set(&[("validation", "online")]).admits(forged);
}

#[test]
fn with_both_a_macaroon_is_confirmed_too() {
    let token = macaroon(&[ory_claims(json!({})).to_string()]);
    let mut world = World::ory(&[]);
    world.answering(200, json!({"is_valid": false})).admits(&token);
    world.set(&[("validation", "both")]).gives(&token, INACTIVE);
}

#[test]
fn only_a_fresh_positive_answer_is_kept() {
    for (profile, ttl, no_store, kept) in [
        ("oidc", "1min", true, true),
        ("oidc", "0", false, false),
        ("ory_talos", "1min", false, true),
        ("ory_talos", "1min", true, false),
    ] {
        let (mut world, token, _) = asking(profile);
        world.host.reply.as_mut().unwrap().no_store = no_store;
        world.set(&[("online_cache_ttl", ttl)]).admits(&token);
        assert_eq!(world.host.calls.take().remembered, vec![Some(after(600)); kept.into()]);
    }
    let (mut world, token, _) = asking("oidc");
    let good = world.set(&[("online_cache_ttl", "1min")]).host.reply.take();
    world.answering(200, json!({"active": false})).gives(&token, INACTIVE);
    assert_eq!(world.host.calls.take().remembered, []);

    world.host.cached_reply = good;
    world.admits(&token);
    let calls = world.host.calls.take();
    assert!(calls.questions.is_empty() && calls.remembered.is_empty());
    world.at(after(630)).gives(&token, "token_expired");
}

#[test]
fn an_answer_that_repeats_the_token_is_neither_shown_nor_kept() {
    let (mut world, _, good) = asking("oidc");
    world.set(&[("online_cache_ttl", "1min")]);
    let (short, long) = ("15-bytes-------", "16-bytes--------");
    for (token, changes, is_repeated) in [
        (short, json!({"jti": short}), false),
        (long, json!({"jti": format!("({long})")}), true),
        (long, json!({"jti": "other", "more": [0, long, long, 0]}), true),
        (long, json!({"jti": long, long: 0}), true),
        (long, json!({"jti": "other", long: long}), true),
        (long, json!({"jti": "other", long: 0}), true),
    ] {
        let id = world.answering(200, changed(good.clone(), changes)).admits(token).token_id;
        assert_eq!(world.host.calls.take().remembered.is_empty(), is_repeated);
        assert_eq!(id.is_some_and(|id| id.contains(token)), !is_repeated);
    }
}

#[test]
fn under_both_what_only_the_answer_says_also_ends_the_session() {
    let (mut world, _, good) = asking("oidc");
    let answer = changed(good, json!({"email": "ada@corp.example", "client_id": "batch", "exp": NOW + 60}));
    let admission = world.set(&[("validation", "both")]).answering(200, answer).admits(jwt(json!({})));
    assert_eq!(admission.expires, Some(after(60)));
    for (entry, outcome) in [
        ("identity ada@corp.example", "token_denied"),
        ("client batch", "token_denied"),
        ("client other", ACCEPTED),
    ] {
        assert_eq!(world.file("deny_file", entry).review(&admission), outcome, "for {entry}");
    }
}

#[test]
fn under_both_null_grants_are_none_and_absent_ones_are_the_tokens() {
    let (mut world, _, good) = asking("oidc");
    let token = jwt(json!({"groups": ["alice"]}));
    world.set(&[("validation", "both"), ("roles_claim", "groups")]).admits(&token);
    world.answering(200, with_raw(good, r#""groups": null"#)).gives(&token, "role_not_granted");
}

#[test]
fn an_answer_without_an_expiry_leaves_a_jwt_its_own() {
    let (mut world, _, good) = asking("oidc");
    world.answering(200, changed(good, json!({"exp": null}))).admits(jwt(json!({"exp": NOW - 29})));
    world.gives(jwt(json!({"exp": NOW - 30})), "token_expired");
}

#[test]
fn an_opaque_token_is_denied_by_itself_and_never_by_a_key() {
    let (mut world, token, _) = asking("oidc");
    world.file("deny_file", format!("token {token}")).gives(&token, "token_denied");
    world.file("deny_file", format!("token {token}x\nkey k1")).admits(&token);
    assert!(world.config.findings[0].problem.message.starts_with("line 2 names a key"));
    assert!(world.set(&[("validation", "both")]).config.findings.is_empty());
}

#[test]
fn a_bad_request_is_the_servers_own_fault_only_if_it_names_the_client() {
    let world = &mut World::online("oidc");
    // Whether a trial question counts as answered, and whether the hint is about the server's credentials.
    for (status, body, is_answered, blames_client) in [
        (200, json!({"active": false}), true, false),
        (400, json!({"error": "invalid_request"}), true, false),
        (400, json!({"error": "invalid_request", "error_uri": "/errors#invalid_client"}), true, false),
        (400, json!({"error": "invalid_client"}), false, true),
        (401, json!({}), false, true),
        (500, json!({}), false, false),
    ] {
        let refusal = world.answering(status, &body).decide("opaque").outcome.unwrap_err();
        let hint = refusal.wording(None).hint.unwrap();
        assert_eq!(hint.contains("client_secret_file"), blames_client, "{status} {body}");
        let trial =
            world.config.issuer(ISSUER).unwrap().try_asking(|_| Ok(world.host.reply.clone().unwrap()));
        assert_eq!(trial.is_ok(), is_answered, "{status} {body}");
    }
}
