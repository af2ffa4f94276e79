//! `use_token()` takes the login's checks, at every call.

use pg_test::recipe::Recipe;
use pg_test::scripted::{Issuer, Reply, Server};
use pg_test::{Authority, issuer, jwks, now, wait_until};

use crate::*;

#[test]
fn a_token_is_judged_by_the_sessions_own_line() {
    let site = Site::start(|builder| builder);
    let cluster = &site.cluster;
    let policy = [("issued_tokens", "on"), ("roles_claim", "roles"), ("require_claims", "env=prod")];
    cluster.lines([Line::default().scope("db").delegated()]).reload_with(&policy);
    let good = json!({"sub": "bob", "scope": "db", "env": "prod"});
    let token = |changes| site.sign(pg_test::patched(good.clone(), changes));
    let issued = cluster.sql("SELECT token FROM bearer.issue_token('alice')");
    let own = token(json!({"sub": "alice", "roles": ["alice"]}));
    let rows = [
        (token(json!({})), "bob"),
        (token(json!({"scope": "mail"})), "scope_missing"),
        (token(json!({"iss": format!("{}/other", issuer())})), "issuer_mismatch"),
        (token(json!({"aud": "other"})), "audience_mismatch"),
        (token(json!({"exp": now() - 60})), "token_expired"),
        (token(json!({"env": "test"})), "claim_mismatch"),
        (Key::new("key", "RS256").sign(&claims(good.clone())), "signature_invalid"),
        (issued.clone(), "token_type_refused"),
    ];
    for (route, password) in [(Route::OAuth, &own), (Route::Password, &own), (Route::Password, &issued)] {
        let mut session = cluster.login(route, "alice", password).unwrap();
        for (token, expected) in &rows {
            assert_eq!(use_token(&mut session, token), *expected);
        }
        assert!(session.notices().is_empty());
    }
    assert_mentions(
        &cluster.log(),
        &[r#"refused a token in use_token() for role "alice": scope_missing"#, "\"mail\""],
    );
    assert_eq!(use_token(&mut cluster.admin("postgres"), &rows[0].0), "issuer_unconfigured");
}

#[test]
fn what_changes_applies_at_once_even_in_an_open_transaction() {
    let policy = [("deny_file", "deny"), ("clock_skew", "0")];
    for site in Site::preloaded_and_not(|builder| builder.policy(&offline(&policy)).file("deny", "")) {
        let (cluster, bob) = (&site.cluster, site.token(BOB));
        let mut session = site.alice(Route::OAuth);
        session.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SAVEPOINT a");
        let mut outcome = |token: &str| {
            let outcome = use_token(&mut session, token);
            session.sql("ROLLBACK TO a");
            outcome
        };
        assert_eq!(outcome(&bob), "bob");

        for (entries, expected) in [("identity bob\n", "token_denied"), ("identity carol\n", "bob")] {
            cluster.write("deny", entries);
            cluster.reload();
            assert_eq!(outcome(&bob), expected);
        }

        let (header, signature) = (bob.split('.').next().unwrap(), bob.rsplit('.').next().unwrap());
        let payload = pg_test::base64url(claims(json!({"sub": "bob", "tenant": "acme"})).to_string());
        assert_eq!(outcome(&format!("{header}.{payload}.{signature}")), "signature_invalid");

        let expiry = now() + 2;
        let brief = site.sign(json!({"sub": "bob", "exp": expiry}));
        assert!(outcome(&brief) == "bob" || now() >= expiry);
        wait_until("the token has expired", || now() >= expiry);
        assert_eq!(outcome(&brief), "token_expired");

        for (key, expected) in [(&Key::new("key", "RS256"), "signature_invalid"), (&site.key, "bob")] {
            cluster.write("keys/key.pem", key.public_pem());
            cluster.reload();
            assert_eq!(outcome(&bob), expected);
        }
        cluster.reload_with(&[("databases", "other")]);
        assert_eq!(outcome(&bob), "database_not_allowed");
    }
}

#[test]
fn a_person_who_is_switched_off_is_refused_at_once_also_on_a_standby() {
    let site = Site::start(|builder| builder.roles(&["robert"]));
    let (primary, bob) = (&site.cluster, site.token(BOB));
    let standby = Cluster::trusting(&site.key).line(Line::default()).mount_pam_folder().start();
    standby.follow(primary);
    let mut sessions = [primary, &standby].map(|cluster| {
        let mut session = cluster.login(Route::Password, "alice", &site.token(ALICE)).unwrap();
        assert_eq!(session.sql(STATE), ALICE);
        session.sql(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {}; SAVEPOINT a", site.using(BOB)));
        assert_eq!(session.sql(STATE), BOB);
        session
    });
    let link = format!("ALTER ROLE robert NOLOGIN; SELECT bearer.link_role('robert', '{}', 'bob')", issuer());
    for (change, expected) in [
        (&*link, "role_disabled"),
        ("ALTER ROLE robert LOGIN", "bob"),
        ("ALTER ROLE robert VALID UNTIL '2020-01-01'", "role_disabled"),
        ("ALTER ROLE robert VALID UNTIL 'infinity'", "bob"),
        ("ALTER ROLE robert NOLOGIN", "role_disabled"),
        ("SELECT bearer.unlink_role('robert')", "bob"),
    ] {
        primary.sql(change);
        standby.catch_up(primary);
        for session in &mut sessions {
            assert_eq!(use_token(session, &bob), expected, "after {change}");
            session.sql("ROLLBACK TO a");
        }
    }
}

#[test]
fn a_key_that_the_provider_withdraws_stops_verifying() {
    let provider = Issuer::start();
    let cluster = with_invoices(provider.cluster(true, &[])).start();
    let mut session = cluster.login(Route::OAuth, "alice", &provider.token(json!({}))).unwrap();
    let bob = provider.token(json!({"sub": "bob"}));
    assert_eq!([use_token(&mut session, &bob), use_token(&mut session, &bob)], ["bob", "bob"]);

    // Another session fetches the new set, in which another key has the old one's name.
    let (replaced, added) =
        (Key::new(&provider.key.kid, &provider.key.algorithm), Key::new("added", "RS256"));
    provider.server.publish("", &[replaced.jwk(), added.jwk()]);
    cluster.login(Route::OAuth, "alice", &added.sign(&provider.claims(json!({})))).unwrap();
    assert_eq!(use_token(&mut session, &bob), "signature_invalid");
}

#[test]
fn a_provider_that_checks_addresses_is_not_told_the_pools() {
    const VERIFY: &str = "/v2alpha1/admin/apiKeys:verify";
    let ca = Authority::new();
    let (server, key) = (Server::https(&ca), Key::new("k1", "EdDSA"));
    server.on("/v2alpha1/derivedKeys/jwks.json", Reply::json(&json!({"jwks": jwks([&key])})));
    server.on(VERIFY, Reply::json(&json!({"is_valid": false})));
    let recipe = Recipe::read("tasks/token-systems.md", "Ory Talos", &server.url(""));
    let builder = recipe.cluster(&ca.pem()).file("talos-secrets", "a secret of at least 32 characters");
    let cluster = builder.sql("GRANT EXECUTE ON FUNCTION bearer.use_token TO PUBLIC").start();
    let sent = json!({
        "iss": server.url(""), "sub": "key-1", "act": "billing", "scp": ["db:write"], "vis": "secret",
        "nid": "00000000-0000-0000-0000-000000000000", "exp": now() + 900, "tenant": "chosen by the holder",
    });
    let mut session = cluster.login(Route::Password, "app_rw", &key.sign(&sent)).unwrap();
    assert_eq!(session.sql("SELECT bearer.claim('act'), bearer.claims() ? 'tenant'"), "billing|f");
    let tied = key.sign(&pg_test::patched(sent, json!({"acl": ["127.0.0.1/32"]})));
    assert_eq!(use_token(&mut session, &tied), "address_not_allowed");

    assert_eq!(use_token(&mut session, "an-api-key"), "token_inactive");
    let asked = server.requests().into_iter().find(|request| request.target == VERIFY).unwrap();
    assert!(asked.headers.contains(&("x-forwarded-for".into(), "0.0.0.0".into())));
}
