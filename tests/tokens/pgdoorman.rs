//! The two token formats that PgDoorman takes: the profiles `talos` and `plain_jwt`.

use pg_test::{
    ACCEPTED, Cluster, Key, Line, Login, Route, assert_mentions, issuer, now, patched, talos_claims,
};
use serde_json::json;

const RANKS: [&str; 3] = ["owner", "read_write", "read_only"];

fn start_talos() -> (Cluster, Key) {
    let key = Key::new("abc123", "RS256");
    let cluster = Cluster::trusting(&key)
        .policy(&[("profile", "talos"), ("keys", "keys")])
        .line(Line::default().databases("all,replication").delegated())
        .roles(&RANKS)
        .databases(&["billing", "inventory"])
        .start();
    (cluster, key)
}

#[test]
fn a_rank_includes_the_lower_ones_on_its_own_database_only() {
    let (cluster, key) = start_talos();
    let mut table = cluster.table();
    for (held, grant) in RANKS.into_iter().enumerate() {
        let token = key.sign(&talos_claims("svc", &[("postgres.stg:billing", grant)]));
        for (wanted, role) in RANKS.into_iter().enumerate() {
            let expected = if wanted >= held { ACCEPTED } else { "role_not_granted" };
            table.row(format!("{grant} as {role}"), (role, "billing"), &token, expected);
            table.row(
                format!("{grant} as {role} elsewhere"),
                (role, "inventory"),
                &token,
                "role_not_granted",
            );
        }
    }

    cluster.set("pg_bearer.databases", "billing, inventory").reload();
    let token = key.sign(&talos_claims(
        "svc",
        &[("pg:billing", "owner"), ("pg:inventory", "read_only"), ("pg:postgres", "owner")],
    ));
    table.row("roles are not pooled", ("read_write", "inventory"), &token, "role_not_granted");
    table.row("the lower grant stands", ("read_only", "inventory"), &token, ACCEPTED);
    table.row("granted but not listed", ("owner", "postgres"), &token, "database_not_allowed");
}

#[test]
fn resource_keys_are_split_at_their_first_colon() {
    let (cluster, key) = start_talos();
    cluster.sql(r#"ALTER DATABASE inventory RENAME TO "eu:billing""#);
    let token = |access| key.sign(&patched(talos_claims("svc", &[]), json!({"resource_access": access})));
    let owner = json!({"roles": ["owner"]});

    let mut table = cluster.table();
    for (access, expected) in [
        (json!({"pg:billing": owner}), ACCEPTED),
        (json!({":billing": owner}), ACCEPTED),
        (json!({"pg:billing": {"roles": ["read_only", "unknown", "owner"]}}), ACCEPTED),
        (json!({"a:billing": {"roles": ["read_only"]}, "b:billing": owner}), ACCEPTED),
        (json!({"account": {"roles": ["manage"]}, "other:x": 7, "pg:billing": owner}), ACCEPTED),
        (json!({"billing": owner}), "role_not_granted"),
        (json!({"billing:pg": owner}), "role_not_granted"),
        (json!({"pg:eu:billing": owner}), "role_not_granted"),
        (json!({"pg:billing2": owner}), "role_not_granted"),
        (json!({"pg:Billing": owner}), "role_not_granted"),
        (json!({"pg:*": owner}), "role_not_granted"),
        (json!({"pg:billing": {"roles": ["OWNER"]}}), "role_not_granted"),
        (json!({"pg:billing": {"roles": []}}), "role_not_granted"),
        (json!({}), "role_not_granted"),
        (json!(null), "role_not_granted"),
    ] {
        table.row(&access, ("owner", "billing"), &token(access.clone()), expected);
    }
    table.row(
        "a colon in the name",
        ("owner", "eu:billing"),
        &token(json!({"pg:eu:billing": owner})),
        ACCEPTED,
    );
    let unknown = token(json!({"pg:billing": {"roles": ["alice"]}}));
    table.row("an unknown role name", ("alice", "billing"), &unknown, "role_not_granted");

    let twice = talos_claims("svc", &[("pg:billing", "owner")])
        .to_string()
        .replace(r#""pg:billing""#, r#""pg:billing":{"roles":[]},"pg:billing""#);
    table.row(
        "a repeated key",
        ("owner", "billing"),
        &key.sign_raw(r#"{"alg":"RS256","kid":"abc123"}"#, twice),
        "claim_repeated",
    );

    cluster.set("pg_bearer.resource_prefixes", "postgres.prod, postgres.dr").reload();
    for (prefix, expected) in [
        ("postgres.prod", ACCEPTED),
        ("postgres.dr", ACCEPTED),
        ("postgres.stg", "role_not_granted"),
        ("postgres.prod2", "role_not_granted"),
        ("", "role_not_granted"),
    ] {
        table.row(
            prefix,
            ("owner", "billing"),
            &token(json!({format!("{prefix}:billing"): owner})),
            expected,
        );
    }
}

#[test]
fn ranks_map_to_each_databases_own_roles() {
    let (cluster, key) = start_talos();
    cluster
        .sql("CREATE ROLE billing_owner LOGIN; CREATE ROLE billing_app LOGIN; CREATE ROLE billing_ro LOGIN");
    cluster
        .set(
            "pg_bearer.role_map",
            "owner={database}_owner, read_write={database}_app, read_only={database}_ro",
        )
        .reload();
    let token = key
        .sign(&talos_claims("billing-service", &[("pg:billing", "read_write"), ("pg:inventory", "owner")]));

    cluster.admits(("billing_app", "billing"), &token);
    cluster.admits(("billing_ro", "billing"), &token);
    cluster.refuses(("read_write", "billing"), &token, "role_not_granted");
    cluster.refuses(("billing_owner", "inventory"), &token, "role_not_granted");
    cluster.refuses(("talos", "billing"), &token, "role_not_granted");
    let entry = cluster.refuses(("billing_owner", "billing"), &token, "role_not_granted");
    assert_mentions(&entry, &["billing-service", "read_write", "HINT:", "billing_app", "billing_ro"]);
}

#[test]
fn the_client_id_names_the_session() {
    let (cluster, key) = start_talos();
    let token = key.sign(&talos_claims("billing-service", &[("pg:billing", "owner")]));
    let plain = Login::new("owner", "billing");
    for route in Route::BOTH {
        for login in [
            plain.clone(),
            plain.clone().parameter("application_name", "psql"),
            plain.clone().parameter("options", "-c application_name=x"),
        ] {
            let mut session = cluster.login(route, login, &token).unwrap();
            let seen = session.sql(
                "SELECT system_user, application_name FROM pg_stat_activity WHERE pid = pg_backend_pid()",
            );
            assert_eq!(seen, format!("{}:billing-service|billing-service", route.method()));
        }
    }
}

#[test]
fn physical_replication_is_refused_whatever_database_it_names() {
    let (cluster, key) = start_talos();
    cluster.sql("ALTER ROLE owner REPLICATION");
    let token = key.sign(&talos_claims(
        "svc",
        &["pg:billing", "pg:", "pg:replication", "pg:owner"].map(|name| (name, "owner")),
    ));
    let on_billing = |mode| Login::new("owner", "billing").parameter("replication", mode);

    cluster.refuses(Login::replication("owner"), &token, "replication_not_allowed");
    for route in Route::BOTH {
        assert_eq!(
            cluster.login(route, on_billing("true"), &token).unwrap_err().code,
            "replication_not_allowed"
        );
    }
    cluster.admits(on_billing("database"), &token);
}

#[test]
fn talos_wants_rs256_a_kid_and_a_client_id() {
    let (cluster, key) = start_talos();
    let valid = talos_claims("svc", &[("pg:billing", "owner")]);
    let changed = |changes| key.sign(&patched(valid.clone(), changes));
    let mut table = cluster.table();
    let mut row = |name, token: String, expected| table.row(name, ("owner", "billing"), &token, expected);

    row("no iss or aud", key.sign(&valid), ACCEPTED);
    row("any iss and aud", changed(json!({"iss": "urn:x", "aud": "y"})), ACCEPTED);
    row("no kid", key.sign_with(json!({"kid": null}), &valid), "kid_missing");
    row("unknown kid", key.with_kid("def456").sign(&valid), "key_unknown");
    row("RS512", key.with_algorithm("RS512").sign(&valid), "algorithm_not_allowed");
    row("no clientId", changed(json!({"clientId": null, "sub": "svc"})), "identity_invalid");
    row("expired", changed(json!({"exp": now() - 60})), "token_expired");
    row("early", changed(json!({"nbf": now() + 600})), "token_not_yet_valid");

    cluster.set("pg_bearer.audience", "db").reload();
    row("audience turned on", key.sign(&valid), "audience_mismatch");
    row("with that audience", changed(json!({"aud": "db"})), ACCEPTED);
    cluster.unset("pg_bearer.audience").set("pg_bearer.token_issuers", issuer()).reload();
    row("issuer turned on", key.sign(&valid), "issuer_mismatch");
    row("with that issuer", changed(json!({"iss": issuer()})), ACCEPTED);
}

#[test]
fn plain_jwt_takes_preferred_username_and_ignores_the_kid() {
    let key = Key::new("jwt-public", "RS256");
    let policy = [("profile", "plain_jwt"), ("keys", "keys/jwt-public.pem")];
    let cluster = Cluster::trusting(&key).policy(&policy).roles(&["bob"]).line(Line::default()).start();
    let valid = json!({"preferred_username": "alice", "sub": "bob", "iat": now(), "exp": now() + 300});

    assert_eq!(cluster.admits("alice", &key.sign_with(json!({"kid": null}), &valid)), "alice");
    cluster.admits("alice", &key.with_kid("anything").sign(&valid));
    cluster.refuses("bob", &key.sign(&valid), "identity_mismatch");
    cluster.refuses(
        "bob",
        &key.sign(&patched(valid.clone(), json!({"preferred_username": null}))),
        "identity_invalid",
    );
    cluster.refuses("alice", &key.with_algorithm("PS256").sign(&valid), "algorithm_not_allowed");
    cluster.refuses("alice", &Key::new("jwt-public", "RS256").sign(&valid), "signature_invalid");

    let named = Login::from("alice").parameter("application_name", "mine");
    assert_eq!(
        cluster.login(Route::OAuth, named, &key.sign(&valid)).unwrap().sql("SHOW application_name"),
        "mine"
    );

    cluster.set("pg_bearer.audience", "db").reload();
    cluster.refuses("alice", &key.sign(&valid), "audience_mismatch");
    cluster.admits("alice", &key.sign(&patched(valid, json!({"aud": "db"}))));
}
