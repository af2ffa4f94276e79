//! A JWT's form, its header, and the choice of its key.

use pg_bearer_core::KeyNeed::{Current, Newer};
use pg_bearer_core::{MAX_TOKEN_BYTES, Refusal, Trace};
use serde_json::json;

use crate::world::*;

#[test]
fn a_token_is_three_parts_of_unpadded_base64url() {
    let (world, good) = (World::new(&[]), jwt(json!({})));
    world.admits(&good);
    let unsigned = good.rsplit_once('.').unwrap().0;
    for bad in ["", "opaque", unsigned, &format!("{good}."), &format!("{good}=="), &format!("{good}\n")] {
        assert_eq!(world.outcome(bad), "token_malformed", "{bad:?}");
    }
    world.gives(b"\xFF", "token_malformed");
    world.gives(format!("{unsigned}."), "signature_invalid");
    world.gives(KEY.sign("[]", claims(json!({})).to_string()), "token_malformed");
    for payload in ["[]".to_owned(), format!("{} x", claims(json!({})))] {
        world.gives(KEY.sign(header(json!({})).to_string(), payload), "token_malformed");
    }
}

#[test]
fn size_and_nesting_have_limits() {
    let mut world = World::online("oidc");
    world.answering(200, &good_replies()[0].2);
    world.admits("x".repeat(MAX_TOKEN_BYTES));
    world.gives("x".repeat(MAX_TOKEN_BYTES + 1), "token_too_large");

    let nested = |levels| json!({"deep": (1..levels).fold(json!(0), |inner, _| json!([inner]))});
    World::new(&[]).table(&[(nested(32), ACCEPTED), (nested(33), "token_malformed")]);
}

#[test]
fn the_header_is_held_to_the_policy() {
    let world = World::new(&[("algorithms", "EdDSA, ES256")]);
    for (changes, outcome) in [
        (json!({"alg": "Ed25519", "unknown": [1]}), ACCEPTED),
        (json!({"kid": null}), ACCEPTED),
        (json!({"crit": []}), "header_unsupported"),
        (json!({"alg": null}), "token_malformed"),
        (json!({"kid": 1}), "token_malformed"),
        (json!({"alg": "none"}), "algorithm_not_allowed"),
        (json!({"alg": "HS256"}), "algorithm_not_allowed"),
        (json!({"alg": "eddsa"}), "algorithm_not_allowed"),
        (json!({"alg": "RS256"}), "algorithm_not_allowed"),
        (json!({"alg": "ES256"}), "key_mismatch"),
        (json!({"alg": "ES256", "kid": null}), "key_mismatch"),
        (json!({"kid": "k"}), "key_unknown"),
        (json!({"kid": "k10"}), "key_unknown"),
    ] {
        assert_eq!(world.outcome(KEY.jwt(changes.clone(), json!({}))), outcome, "for {changes}");
    }
    for repeats in [r#""alg":"EdDSA""#, r#""k\u0069d":"k1""#, r#""typ":"a","typ":"a""#] {
        let token = KEY.sign(with_raw(header(json!({})), repeats), claims(json!({})).to_string());
        assert_eq!(world.outcome(token), "token_malformed", "for {repeats}");
    }
}

#[test]
fn a_token_cannot_bring_its_own_key_and_names_nobody_until_verified() {
    let stranger = Signer::new();
    let verdict = World::new(&[]).decide(stranger.jwt(json!({"jwk": stranger.jwk("k1")}), json!({})));
    assert!(matches!(verdict.outcome, Err(Refusal::SignatureInvalid { untried: false, .. })));
    assert_eq!(verdict.identity, None);
}

#[test]
fn the_profile_says_whether_kid_is_required_or_ignored() {
    let talos = World::new(&[("profile", "talos")]);
    let claims = json!({"clientId": "c", "resource_access": {"pg:billing": {"roles": ["owner"]}}});
    talos.gives(KEY.jwt(json!({"kid": null}), claims.clone()), "kid_missing");
    talos.gives(KEY.jwt(json!({}), claims), "role_not_granted");

    let mut plain = World::new(&[("profile", "plain_jwt")]);
    let token = KEY.jwt(json!({"kid": "other"}), json!({"preferred_username": "alice"}));
    plain.admits(&token);
    for entry in ["key k1", "key other"] {
        plain.file("deny_file", entry).gives(&token, "token_denied");
    }
}

#[test]
fn kid_picks_the_key_and_without_one_eight_are_tried() {
    let mut world = World::new(&[("keys", "")]);
    let other = Signer::new();
    let set = |others: usize| {
        let before = (0..others).map(|n| other.jwk(&format!("a{n}")));
        Some(key_set(&[other.jwk("z"), KEY.jwk("k1")].into_iter().chain(before).collect::<Vec<_>>()))
    };
    let nameless = KEY.jwt(json!({"kid": null}), json!({}));
    world.host.current_keys = set(7);
    world.admits(&nameless);
    for kid in ["a6", "z"] {
        world.gives(KEY.jwt(json!({"kid": kid}), json!({})), "signature_invalid");
    }
    world.host.current_keys = set(8);
    world.admits(jwt(json!({})));
    assert!(matches!(world.decide(&nameless).outcome, Err(Refusal::SignatureInvalid { untried: true, .. })));
    world.host.current_keys = Some(key_set(&vec![other.jwk("a"); 8]));
    assert!(matches!(world.decide(&nameless).outcome, Err(Refusal::SignatureInvalid { untried: false, .. })));
}

#[test]
fn newer_keys_are_fetched_only_if_they_could_help() {
    let mut world = World::new(&[("keys", "")]);
    let (named, nameless) = (jwt(json!({})), KEY.jwt(json!({"kid": null}), json!({})));
    let (right, wrong, old) = ([KEY.jwk("k1")], [Signer::new().jwk("k1")], [Signer::new().jwk("k0")]);
    world.gives(&named, "keys_unavailable");
    for (token, current, newer, just_fetched, outcome, needs) in [
        (&named, &right[..], None, false, ACCEPTED, &[Current][..]),
        (&named, &old, Some(&right), false, ACCEPTED, &[Current, Newer]),
        (&named, &[], Some(&right), false, ACCEPTED, &[Current, Newer]),
        (&nameless, &old, Some(&right), false, ACCEPTED, &[Current, Newer]),
        (&named, &old, Some(&old), false, "key_unknown", &[Current, Newer]),
        (&named, &old, None, false, "key_unknown", &[Current, Newer]),
        (&named, &[], None, false, "keys_unavailable", &[Current, Newer]),
        (&named, &old, Some(&right), true, "key_unknown", &[Current]),
        (&named, &wrong, Some(&right), false, ACCEPTED, &[Current, Newer]),
        (&named, &wrong, Some(&wrong), false, "signature_invalid", &[Current, Newer]),
        (&named, &wrong, None, false, "signature_invalid", &[Current, Newer]),
        (&named, &wrong, Some(&right), true, "signature_invalid", &[Current]),
    ] {
        world.host.current_keys = Some(key_set(current));
        world.host.newer_keys = newer.map(|keys| key_set(keys));
        world.host.keys_just_fetched = just_fetched;
        assert_eq!((world.outcome(token), &world.host.calls.take().keys[..]), (outcome, needs));
    }
    world.file("keys", old[0].to_string()).gives(&named, "key_unknown");
    assert_eq!(world.host.calls.take().keys, [], "keys on disk are never topped up");
}

#[test]
fn a_trace_tells_each_step_up_to_the_refusal() {
    let mut trace = Trace::recording();
    World::new(&[]).traced(jwt(json!({"aud": "other"})), &mut trace);
    let (passed, last) = trace.finish();
    let passed: Vec<_> = passed.iter().map(|step| (step.name, step.detail.as_str())).collect();
    let expected = [
        ("settings", "Profile \"oidc\" applies."),
        ("form", "The token is taken for a JWT."),
        ("signature", "The signature verifies with key \"k1\"."),
        ("time", "The token expires at 2027-01-15T08:10:00Z; it is now 2027-01-15T08:00:00Z."),
        ("issuer", "Issuer \"https://127.0.0.1:1\" is accepted."),
    ];
    assert_eq!((&passed[..], last), (&expected[..], "audience"));
}

#[test]
fn a_short_signature_is_told_from_a_wrong_one() {
    let token = jwt(json!({}));
    let (signed, _) = token.rsplit_once('.').unwrap();
    for (bytes, is_short) in [(63, true), (64, false), (65, false)] {
        let refusal =
            World::new(&[]).decide(format!("{signed}.{}", encode(vec![1; bytes]))).outcome.unwrap_err();
        assert_eq!(refusal.reason().code(), "signature_invalid");
        assert_eq!(refusal.wording(None).detail.contains("too short"), is_short, "{bytes} bytes");
    }
}

#[test]
fn each_kind_of_damage_is_told_apart() {
    let token = jwt(json!({}));
    for (text, words) in [
        (token.rsplit_once('.').unwrap().0, "does not end as one"),
        (&format!("{token}.a.b"), "encrypted"),
        (&format!("{token}.a"), "not a signed JWT"),
        ("a.b", "not a signed JWT"),
        (&token[..token.len() - 1], "does not end as one"),
        (&format!("{token}*"), "signature is malformed"),
        (&Signer::new().jwt(json!({"nonce": "n"}), json!({})), "has a \"nonce\""),
    ] {
        assert!(
            World::new(&[]).decide(text).outcome.unwrap_err().wording(None).detail.contains(words),
            "{words}"
        );
    }
}
