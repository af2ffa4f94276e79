//! What a well-signed token must say: its times, issuer, audience, scopes, kind and identity.

use pg_test::{ACCEPTED, AUDIENCE, Cluster, Key, Line, assert_mentions, claims, issuer, now};
use serde_json::{Value, json};

/// A line whose user map lets any identity in as `alice`, so that only the claims decide.
fn start(line: Line) -> (Cluster, Key) {
    let key = Key::new("k", "ES256");
    (Cluster::trusting(&key).ident("anyone /^ alice").line(line.map("anyone")).start(), key)
}

/// Each row is a change to a valid token's claims, and the outcome.
#[track_caller]
fn check(cluster: &Cluster, key: &Key, rows: &[(Value, &str)]) {
    let mut table = cluster.table();
    for (changes, expected) in rows {
        table.row(
            format!("{:.200}", changes.to_string()),
            "alice",
            &key.sign(&claims(changes.clone())),
            expected,
        );
    }
}

#[test]
fn times_are_checked_with_the_clock_skew() {
    let (cluster, key) = start(Line::default());
    for (setting, skew) in [("", 30), ("0", 0), ("2min", 120), ("10min", 600)] {
        cluster.reload_with(&[("clock_skew", setting)]);
        // Each margin is on the side where the passing of time would change the outcome.
        check(
            &cluster,
            &key,
            &[
                (json!({"exp": now() - skew + 15}), ACCEPTED),
                (json!({"exp": now() - skew}), "token_expired"),
                (json!({"nbf": now() + skew}), ACCEPTED),
                (json!({"nbf": now() + skew + 15}), "token_not_yet_valid"),
                (json!({"iat": now() + skew}), ACCEPTED),
                (json!({"iat": now() + skew + 15}), "token_not_yet_valid"),
            ],
        );
    }
}

#[test]
fn times_must_be_numbers_and_exp_is_required() {
    let (cluster, key) = start(Line::default());
    check(
        &cluster,
        &key,
        &[
            (json!({"iat": now() + 2}), ACCEPTED),
            (json!({"exp": now() as f64 + 600.5, "nbf": 0.5}), ACCEPTED),
            (json!({"exp": null}), "claim_missing"),
            (json!({"exp": 0}), "token_expired"),
            (json!({"exp": (now() + 600).to_string()}), "claim_invalid"),
            (json!({"exp": [now() + 600]}), "claim_invalid"),
            (json!({"exp": true}), "claim_invalid"),
            (json!({"nbf": "0"}), "claim_invalid"),
            (json!({"iat": {}}), "claim_invalid"),
        ],
    );
    let token = key.sign(&claims(json!({"exp": "2099-01-01T00:00:00Z"})));
    assert_mentions(&cluster.refuses("alice", &token, "claim_invalid"), &["\"exp\""]);
}

#[test]
fn max_token_lifetime_counts_from_now() {
    let (cluster, key) = start(Line::default());
    check(&cluster, &key, &[(json!({"exp": now() + 10 * 365 * 86_400}), ACCEPTED)]);
    cluster.reload_with(&[("max_token_lifetime", "1h")]);
    check(
        &cluster,
        &key,
        &[
            (json!({"exp": now() + 3600}), ACCEPTED),
            (json!({"exp": now() + 3660}), "token_lifetime_too_long"),
            (json!({"exp": now() + 60, "iat": now() - 86_400}), ACCEPTED),
            (json!({"exp": now() + 86_400, "iat": now()}), "token_lifetime_too_long"),
            (json!({"exp": (now() + 60) * 1000}), "token_lifetime_too_long"),
        ],
    );
}

#[test]
fn the_issuer_is_the_lines_and_is_compared_exactly() {
    let (cluster, key) = start(Line::default());
    let slashed = format!("{}/", issuer());
    check(
        &cluster,
        &key,
        &[
            (json!({"iss": issuer()}), ACCEPTED),
            (json!({"iss": slashed}), "issuer_mismatch"),
            (json!({"iss": issuer().to_uppercase()}), "issuer_mismatch"),
            (json!({"iss": format!("{}0", issuer())}), "issuer_mismatch"),
            (json!({"iss": ""}), "issuer_mismatch"),
            (json!({"iss": null}), "issuer_mismatch"),
            (json!({"iss": [issuer()]}), "claim_invalid"),
        ],
    );

    let tenant = format!("{}/tenant", issuer());
    for (on_line, in_token, other) in [
        (slashed.clone(), &*slashed, issuer()),
        (format!("{}/.well-known/openid-configuration", issuer()), issuer(), &slashed),
        (format!("{tenant}/.well-known/openid-configuration"), &tenant, issuer()),
        (format!("{}/.well-known/oauth-authorization-server/tenant", issuer()), &tenant, issuer()),
    ] {
        cluster.lines([Line::new(&on_line)]).reload();
        check(
            &cluster,
            &key,
            &[(json!({"iss": in_token}), ACCEPTED), (json!({"iss": other}), "issuer_mismatch")],
        );
    }
}

#[test]
fn token_issuers_replaces_the_lines_issuer() {
    let (cluster, key) = start(Line::default());
    cluster.reload_with(&[("token_issuers", "urn:one, urn:two")]);
    check(
        &cluster,
        &key,
        &[
            (json!({"iss": "urn:one"}), ACCEPTED),
            (json!({"iss": "urn:two"}), ACCEPTED),
            (json!({"iss": issuer()}), "issuer_mismatch"),
        ],
    );
    cluster.reload_with(&[("token_issuers", "unchecked")]);
    check(
        &cluster,
        &key,
        &[
            (json!({"iss": "urn:three"}), ACCEPTED),
            (json!({"iss": null}), ACCEPTED),
            (json!({"iss": null, "aud": "other-api"}), "audience_mismatch"),
        ],
    );
}

#[test]
fn the_audience_must_be_an_accepted_one() {
    let (cluster, key) = start(Line::default());
    check(
        &cluster,
        &key,
        &[
            (json!({"aud": AUDIENCE}), ACCEPTED),
            (json!({"aud": ["other-api", AUDIENCE]}), ACCEPTED),
            (json!({"aud": "other-api"}), "audience_mismatch"),
            (json!({"aud": null}), "audience_mismatch"),
            (json!({"aud": []}), "audience_mismatch"),
            (json!({"aud": AUDIENCE.to_uppercase()}), "audience_mismatch"),
            (json!({"aud": format!("other-api {AUDIENCE}")}), "audience_mismatch"),
            (json!({"aud": "unchecked"}), "audience_mismatch"),
            (json!({"aud": null, "azp": AUDIENCE, "client_id": AUDIENCE}), "audience_mismatch"),
            (json!({"aud": 7}), "claim_invalid"),
        ],
    );
    let token = key.sign(&claims(json!({"aud": "other-api"})));
    assert_mentions(&cluster.refuses("alice", &token, "audience_mismatch"), &["other-api", AUDIENCE]);

    cluster.reload_with(&[("audience", r#"First, "a, b=c""#)]);
    check(
        &cluster,
        &key,
        &[
            (json!({"aud": "First"}), ACCEPTED),
            (json!({"aud": "first"}), "audience_mismatch"),
            (json!({"aud": "a, b=c"}), ACCEPTED),
            (json!({"aud": "a"}), "audience_mismatch"),
        ],
    );
    cluster.reload_with(&[("audience", "unchecked")]);
    check(
        &cluster,
        &key,
        &[
            (json!({"aud": "other-api"}), ACCEPTED),
            (json!({"aud": null}), ACCEPTED),
            (json!({"aud": null, "iss": "urn:other"}), "issuer_mismatch"),
        ],
    );
}

#[test]
fn every_scope_of_the_line_must_be_held() {
    let (cluster, key) = start(Line::default().scope("db.read offline_access db.write"));
    check(
        &cluster,
        &key,
        &[
            (json!({"scope": "db.read db.write"}), ACCEPTED),
            (json!({"scope": "email db.write db.read"}), ACCEPTED),
            (json!({"scope": ["db.read", "db.write"]}), ACCEPTED),
            (json!({"scp": "db.read db.write"}), ACCEPTED),
            (json!({"scp": ["db.write", "db.read"]}), ACCEPTED),
            (json!({"scope": "db.read"}), "scope_missing"),
            (json!({"scp": ["db.write"]}), "scope_missing"),
            (json!({"scope": "db.read db.writer"}), "scope_missing"),
            (json!({"scope": "db.read DB.WRITE"}), "scope_missing"),
            (json!({"scope": "db.read,db.write"}), "scope_missing"),
            (json!({"scope": "*"}), "scope_missing"),
            (json!({}), "scope_missing"),
            (json!({"scope": 7}), "claim_invalid"),
        ],
    );
    let token = key.sign(&claims(json!({"sub": "carol", "scope": "email db.read"})));
    assert_mentions(&cluster.refuses("alice", &token, "scope_missing"), &["db.write", "email", "carol"]);
}

#[test]
fn the_scopes_setting_replaces_the_lines() {
    let (cluster, key) = start(Line::default().scope("openid"));
    let entry = cluster.refuses("alice", &key.sign(&claims(json!({}))), "scope_missing");
    assert_mentions(entry.split_once("HINT:").expect("a hint").1, &["scopes", "unchecked"]);

    cluster.reload_with(&[("scopes", "unchecked")]);
    check(&cluster, &key, &[(json!({}), ACCEPTED)]);
    cluster.reload_with(&[("scopes", "a, b")]);
    check(
        &cluster,
        &key,
        &[(json!({"scope": "b a"}), ACCEPTED), (json!({"scope": "openid a"}), "scope_missing")],
    );
}

#[test]
fn require_claims_matches_every_path() {
    let (cluster, key) = start(Line::default());
    let rule = |rule, rows: &[(Value, &str)]| {
        cluster.reload_with(&[("require_claims", rule)]);
        check(&cluster, &key, rows);
    };
    rule(
        "team=db, team=ops, region=eu",
        &[
            (json!({"team": "db", "region": "eu"}), ACCEPTED),
            (json!({"team": "ops", "region": "eu"}), ACCEPTED),
            (json!({"team": ["web", "ops"], "region": "eu"}), ACCEPTED),
            (json!({"team": ["web"], "region": "eu"}), "claim_mismatch"),
            (json!({"team": "db ops", "region": "eu"}), "claim_mismatch"),
            (json!({"team": "DB", "region": "eu"}), "claim_mismatch"),
            (json!({"team": "db", "region": "us"}), "claim_mismatch"),
            (json!({"team": "db"}), "claim_mismatch"),
        ],
    );
    rule(
        "verified=true, tenant=42",
        &[
            (json!({"verified": true, "tenant": 42}), ACCEPTED),
            (json!({"verified": "true", "tenant": "42"}), ACCEPTED),
            (json!({"verified": false, "tenant": 42}), "claim_mismatch"),
            (json!({"verified": 1, "tenant": 42}), "claim_mismatch"),
            (json!({"verified": true, "tenant": 420}), "claim_mismatch"),
        ],
    );
    rule(
        "/org/a~1b=x, k8s.io=y",
        &[
            (json!({"org": {"a/b": "x"}, "k8s.io": "y"}), ACCEPTED),
            (json!({"/org/a~1b": "x", "k8s.io": "y"}), "claim_mismatch"),
            (json!({"org": {"a/b": "x"}, "k8s": {"io": "y"}}), "claim_mismatch"),
        ],
    );
    rule(
        r#""cost centre"=7, "dn=cn=a, o=b""#,
        &[
            (json!({"cost centre": 7, "dn": "cn=a, o=b"}), ACCEPTED),
            (json!({"cost centre": 7, "dn": "cn=a"}), "claim_mismatch"),
        ],
    );
}

#[test]
fn only_access_tokens_that_any_holder_may_use_are_accepted() {
    let (cluster, key) = start(Line::default());
    check(
        &cluster,
        &key,
        &[
            (json!({"typ": "Bearer"}), ACCEPTED),
            (json!({"token_use": "access"}), ACCEPTED),
            (json!({"typ": "Refresh"}), "token_type_refused"),
            (json!({"typ": "ID"}), "token_type_refused"),
            (json!({"token_use": "id"}), "token_type_refused"),
            (json!({"cnf": {"jkt": "thumbprint"}}), "token_type_refused"),
        ],
    );
    let mut table = cluster.table();
    for (typ, expected) in [("JWT", ACCEPTED), ("at+jwt", ACCEPTED), ("logout+jwt", "token_type_refused")] {
        table.row(typ, "alice", &key.sign_with(json!({"typ": typ}), &claims(json!({}))), expected);
    }
    table.row("an issued token", "alice", &format!("pgb_user_1_{}", "a".repeat(43)), "token_type_refused");
}

#[test]
fn an_identity_is_printable_text() {
    let (cluster, key) = start(Line::default());
    for identity in ["auth0|123", "Zoë O'Neil", "a\"b\\c %s"] {
        assert_eq!(cluster.admits("alice", &key.sign(&claims(json!({"sub": identity})))), identity);
    }
    let refused = [
        json!(null),
        json!(""),
        json!(7),
        json!(["alice"]),
        json!("alice\n"),
        json!("alice\u{0}x"),
        json!("alice\u{1b}[2J"),
        json!("alice\u{7f}"),
        json!("alice\u{85}"),
    ];
    check(&cluster, &key, &refused.map(|sub| (json!({"sub": sub}), "identity_invalid")));
}

#[test]
fn identity_claim_is_a_name_or_a_pointer() {
    let (cluster, key) = start(Line::default());
    let token =
        key.sign(&claims(json!({"email": "a", "https://x.example/user": "b", "user": {"names": ["c"]}})));
    for (path, identity) in
        [("", "alice"), ("email", "a"), ("https://x.example/user", "b"), ("/user/names/0", "c")]
    {
        cluster.reload_with(&[("identity_claim", path)]);
        assert_eq!(cluster.admits("alice", &token), identity);
    }
    cluster.reload_with(&[("identity_claim", "upn")]);
    assert_mentions(&cluster.refuses("alice", &token, "identity_invalid"), &["upn"]);
}

#[test]
fn a_repeated_claim_refuses_the_token_only_if_a_check_reads_it() {
    let (cluster, key) = start(Line::default().scope("db"));
    cluster.reload_with(&[("require_claims", "/org/id=1")]);
    let valid = claims(json!({"scope": "db", "org": {"id": 1}}));
    let with = |members: &str| {
        key.sign_raw(r#"{"alg":"ES256"}"#, valid.to_string().replacen('{', &format!("{{{members},"), 1))
    };

    let mut table = cluster.table();
    for name in ["exp", "iss", "aud", "sub", "scope", "org"] {
        table.row(name, "alice", &with(&format!("\"{name}\":{}", valid[name])), "claim_repeated");
    }
    table.row("spelt with an escape", "alice", &with(r#""s\u0075b":"bob""#), "claim_repeated");
    let nested = valid.to_string().replace(r#"{"id":1}"#, r#"{"id":2,"id":1}"#);
    table.row("nested", "alice", &key.sign_raw(r#"{"alg":"ES256"}"#, nested), "claim_repeated");
    table.row("not read", "alice", &with(r#""note":1,"note":2,"other":{"sub":1,"sub":2}"#), ACCEPTED);
    let odd =
        r#""a":null,"b":[[],{}],"c":-1.5e300,"":false,"d":123456789012345678901234567890,"auth_time":"now""#;
    table.row("unknown claims of any type", "alice", &with(odd), ACCEPTED);
}
