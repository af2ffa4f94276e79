//! Puts the same generated tokens to the core and to npm's `jose`. They must agree, except by a
//! rule in the table of `docs/reference/assurance.md`.

#[allow(dead_code, unused_imports, reason = "the core's tests use the rest")]
#[path = "../../crates/core/tests/core/world/mod.rs"]
mod world;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use pg_test::programs::{exchange_json, node};
use pg_test::{ALGORITHMS, Key, jwks, repository};
use serde_json::json;
use world::{ACCEPTED, ISSUER, NOW, World};

const RANDOM_TOKENS: u64 = 2000;

/// A documented rule by which the two differ, and what the core then says.
type Rule = (&'static str, &'static str);

/// One way to depart from a good token.
struct Quirk {
    /// A member of the header or the payload, or a part of the token.
    place: &'static str,
    /// The member's value, or nothing to leave it out. In a part, `$` is what would have been there.
    text: String,
    rule: Option<Rule>,
}

fn quirks() -> Vec<Quirk> {
    let mut quirks = Vec::new();
    let mut add = |rule, place, texts: &[&str]| {
        quirks.extend(texts.iter().map(|text| Quirk { place, text: (*text).to_owned(), rule }));
    };
    let at = |offset: f64| (NOW as f64 + offset).to_string();
    let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
    let long = |bytes| json!("x".repeat(bytes)).to_string();

    add(None, "alg", &["", "null", r#""none""#, r#""HS256""#, r#""rs256""#, r#""PS384""#, r#"["RS256"]"#]);
    add(None, "kid", &["", r#""""#, r#""unknown""#, r#""ES256""#]);
    add(None, "typ", &[r#""JWT""#, r#""at+jwt""#, "7"]);
    add(None, "crit", &["[]", r#"["exp"]"#, "null"]);
    add(None, "jku", &[&json!(ISSUER).to_string()]);
    add(
        None,
        "iss",
        &["", "null", "7", &json!([ISSUER]).to_string(), &json!(format!("{ISSUER}/")).to_string()],
    );
    add(None, "aud", &["", "null", "[]", r#"["x","api"]"#, r#""API""#, r#""\u0061pi""#, r#"[["api"]]"#]);
    add(None, "sub", &["", r#""böb 😀""#, &long(1024)]);
    add(None, "exp", &["", "null", "0", "-1", "1e18", "2E9", r#""2000000000""#, "02000000000"]);
    add(None, "exp", &[&at(-29.0), &at(-29.5), &at(-30.0), &at(-31.0)]);
    add(None, "nbf", &["null", "0", "-1", "true", &at(29.0), &at(30.0), &at(30.5), &at(31.0)]);
    add(None, "iat", &["null", "0", r#""0""#, &at(30.0)]);
    add(
        None,
        "more",
        &["null", "{}", r#"1,"more":2"#, r#""\u0000""#, "1,", "NaN", &nested(31), &long(20_000)],
    );
    add(None, "more", &[r#""\ud800""#, "1e400"]);
    add(None, "header", &[" $\n", "[$]", "$$", ""]);
    add(None, "payload", &["\t$ ", "[$]", "$ x", "null", ""]);
    add(None, "signature", &["", "AAAA$", "$AAAA", "$.", "$.A.A", "$!"]);

    let mut differ = |rule, outcome, place, texts: &[&str]| add(Some((rule, outcome)), place, texts);
    differ("Critical headers", "header_unsupported", "crit", &[r#"["b64"],"b64":true"#]);
    differ("Repeated members", "token_malformed", "typ", &[r#""JWT","typ":"JWT""#]);
    differ("Repeated members", "claim_repeated", "aud", &[r#""other","aud":"api""#]);
    differ("Types", "claim_invalid", "aud", &[r#"["api",7]"#]);
    differ("Issued in the future", "token_not_yet_valid", "iat", &[&at(31.0)]);
    differ("Identity", "identity_invalid", "sub", &["null", "7", r#""""#, r#""a\nb""#, &long(1025)]);
    differ("Other kinds of token", "token_type_refused", "typ", &[r#""logout+jwt""#]);
    differ("Other kinds of token", "token_type_refused", "cnf", &[r#"{"jkt":"x"}"#]);
    differ("Limits", "token_malformed", "more", &[&nested(32)]);
    differ("Limits", "token_too_large", "more", &[&long(25_000)]);
    differ("Strict JSON", "token_malformed", "payload", &["\u{FEFF}$"]);
    differ("Strict base64url", "token_malformed", "signature", &["$==", "$\n", " $"]);
    differ("Milliseconds", "token_expired", "exp", &[&at(-29.9996)]);
    differ("Milliseconds", ACCEPTED, "nbf", &[&at(30.0004)]);
    quirks
}

fn token(key: &Key, quirks: &[&Quirk]) -> String {
    let good = [
        ("alg", json!(key.algorithm)),
        ("kid", json!(key.kid)),
        ("iss", json!(ISSUER)),
        ("aud", json!("api")),
        ("sub", json!("alice")),
        ("exp", json!(NOW + 600)),
        ("roles", json!("alice")),
    ];
    let mut texts = BTreeMap::from(good.map(|(name, value)| (name, value.to_string())));
    texts.extend(quirks.iter().map(|quirk| (quirk.place, quirk.text.clone())));
    let part = |name, plain: &str| texts.get(name).map_or(plain.to_owned(), |text| text.replace('$', plain));
    let object = |names: &str| {
        let present = names.split(' ').filter_map(|name| texts.get_key_value(name));
        let members =
            present.filter(|(_, text)| !text.is_empty()).map(|(name, text)| format!("{name:?}:{text}"));
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    };
    let header = part("header", &object("alg kid typ crit jku"));
    let whole = key.sign_raw(header, part("payload", &object("iss aud sub exp nbf iat roles cnf more")));
    let (signed, signature) = whole.rsplit_once('.').unwrap();
    format!("{signed}.{}", part("signature", signature))
}

#[test]
fn the_core_and_jose_differ_only_by_documented_rules() {
    let rsa = Key::new("", "RS256");
    let keys = ALGORITHMS.map(|name| match &name[..1] {
        "E" => Key::new(name, name),
        _ => rsa.with_kid(name).with_algorithm(name),
    });
    let quirks = quirks();
    let mut cases: Vec<(&Key, Vec<&Quirk>)> = keys.iter().map(|key| (key, Vec::new())).collect();
    cases.extend(quirks.iter().map(|quirk| (&keys[0], vec![quirk])));
    cases.extend((0..RANDOM_TOKENS).map(Rng::with_seed).map(|mut rng| {
        let drawn = (0..rng.u8(1..=3)).map(|_| rng.choice(&quirks).unwrap());
        let by_place: BTreeMap<_, _> = drawn.map(|quirk| (quirk.place, quirk)).collect();
        (rng.choice(&keys).unwrap(), by_place.into_values().collect())
    }));
    let tokens: Vec<_> = cases.iter().map(|(key, quirks)| token(key, quirks)).collect();

    let options = json!({"issuer": ISSUER, "audience": "api", "algorithms": ALGORITHMS,
        "clockTolerance": 30, "requiredClaims": ["exp", "sub"]});
    let input = json!({"jwks": jwks(&keys), "options": options, "now": NOW, "tokens": tokens});
    let by_jose: Vec<String> = serde_json::from_value(exchange_json(node("verify.js"), &input)).unwrap();
    assert_eq!(by_jose.len(), tokens.len());
    let mut world = World::new(&[("algorithms", ""), ("roles_claim", "roles")]);
    world.file("keys", jwks(&keys).to_string());

    let (mut faults, mut tally) = (Vec::new(), BTreeMap::new());
    for (((key, quirks), token), jose) in cases.iter().zip(&tokens).zip(&by_jose) {
        let core = world.outcome(token);
        let agree = (core == ACCEPTED) == (jose == ACCEPTED);
        let by_rule: Vec<_> = quirks.iter().filter_map(|quirk| Some(quirk.rule?.1)).collect();
        let is_right = match (quirks.len(), &by_rule[..]) {
            (0, _) => agree && core == ACCEPTED,
            (1, [outcome]) => !agree && core == *outcome,
            _ if core == ACCEPTED => by_rule.iter().all(|o| *o == ACCEPTED) && agree == by_rule.is_empty(),
            _ => agree || by_rule.contains(&core),
        };
        if !is_right {
            let quirks: Vec<_> = quirks.iter().map(|q| format!("{} = {:.40}", q.place, q.text)).collect();
            faults.push(format!("{} with {quirks:?}: the core says {core}; jose says {jose}", key.algorithm));
        }
        *tally.entry((core == ACCEPTED, jose == ACCEPTED)).or_insert(0) += 1;
    }
    println!("tokens by whether (the core, jose) accepted them: {tally:?}");
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(tally[&(true, true)] >= 200 && tally[&(false, false)] >= 200);
}

#[test]
fn the_manual_lists_exactly_these_rules() {
    let page = std::fs::read_to_string(repository().join("docs/reference/assurance.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Differences from jose")).unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    let rules: BTreeSet<_> = quirks().iter().filter_map(|quirk| Some(quirk.rule?.0)).collect();
    assert_eq!(rows.skip(1).collect::<BTreeSet<_>>(), rules);
}
