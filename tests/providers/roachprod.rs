//! roachprod's tokens, by the recipe in `docs/tasks/token-systems.md`, against a scripted server.

use pg_test::recipe::Recipe;
use pg_test::scripted::{Reply, Server};
use pg_test::{ACCEPTED, Authority, Builder, Login, Route, patched, preloaded_and_not};
use serde_json::{Value, json};

const WHOAMI: &str = "/v1/auth/whoami";
const RANDOM: &str = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefg";

preloaded_and_not!(whoami_gives_the_identity_and_the_grants, only_a_token_of_the_right_shape_is_sent);

fn start(preloaded: bool) -> (Server, Builder) {
    let ca = Authority::new();
    let server = Server::https(&ca);
    server.on(WHOAMI, whoami(json!({})));
    let recipe = Recipe::read("tasks/token-systems.md", "roachprod", &server.url(""));
    (server, recipe.cluster(&ca.pem()).preloaded(preloaded))
}

fn whoami(changes: Value) -> Reply {
    let data = json!({
        "user": {"id": "u1", "email": "alice@acme.example", "name": "Alice", "active": true},
        "permissions": [{"scope": "gcp-engineering", "permission": "clusters:create"}],
        "token": {"id": "t1", "type": "user", "expires_at": "2099-01-01T00:00:00.5Z"},
    });
    Reply::json(&json!({"data": patched(data, changes)}))
}

fn permission(permission: &str, scope: &str) -> Value {
    json!({"permissions": [{"scope": scope, "permission": permission}]})
}

/// A token as OAUTHBEARER must carry it.
fn bearer(kind: &str) -> String {
    format!("rp~{kind}~1~{RANDOM}")
}

fn whoami_gives_the_identity_and_the_grants(preloaded: bool) {
    let (server, builder) = start(preloaded);
    let cluster = builder.set("pg_bearer.deny_file", "deny").file("deny", "token stolen").start();
    assert_eq!(cluster.admits("app_rw", &bearer("user")), "alice@acme.example");
    let account =
        |enabled| json!({"user": null, "service_account": {"id": "s1", "name": "ci", "enabled": enabled}});
    server.on(WHOAMI, whoami(account(true)));
    assert_eq!(cluster.admits("app_rw", &bearer("sa")), "sa:ci");

    let token = |id, expires_at| json!({"token": {"id": id, "type": "user", "expires_at": expires_at}});
    let developer = json!({"user": {"email": "dev@localhost", "active": true}});
    let mut table = cluster.table();
    for (changes, role, expected) in [
        (json!({}), "app_ro", "role_not_granted"),
        (permission("clusters:create", "gcp-production"), "app_rw", "role_not_granted"),
        (permission("clusters:create", "*"), "app_rw", "role_not_granted"),
        (permission("*", "gcp-engineering"), "app_rw", "role_not_granted"),
        (permission("clusters:view:all", "*"), "app_ro", ACCEPTED),
        (permission("clusters:view:all", "gcp-engineering"), "app_ro", "role_not_granted"),
        (json!({"permissions": null}), "app_rw", "role_not_granted"),
        (json!({"user": {"email": "alice@acme.example", "active": false}}), "app_rw", "token_inactive"),
        (account(false), "app_rw", "token_inactive"),
        // Another's account of the same name.
        (patched(account(true), permission("clusters:view:own", "*")), "app_rw", "role_not_granted"),
        (token("t1", "2020-01-01T00:00:00Z"), "app_rw", "token_expired"),
        (token("stolen", "2099-01-01T00:00:00Z"), "app_rw", "token_denied"),
        (json!({"user": null}), "app_rw", "provider_unavailable"),
        (developer.clone(), "app_rw", "provider_unavailable"),
        (patched(developer, permission("*", "*")), "app_rw", "provider_unavailable"),
    ] {
        server.on(WHOAMI, whoami(changes.clone()));
        table.row(changes, role, &bearer("user"), expected);
    }
    for (status, expected) in
        [(401, "token_inactive"), (403, "address_not_allowed"), (500, "provider_unavailable")]
    {
        server.on(WHOAMI, whoami(json!({})).status(status));
        table.row(status, "app_rw", &bearer("user"), expected);
    }
}

fn only_a_token_of_the_right_shape_is_sent(preloaded: bool) {
    let (server, builder) = start(preloaded);
    let cluster = builder.start();
    for token in [
        format!("rp~user~1~{}", &RANDOM[1..]),
        format!("rp~user~1~{RANDOM}h"),
        format!("rp~user~1~{}~", &RANDOM[1..]),
        format!("rp~user~2~{RANDOM}"),
        format!("rp~admin~1~{RANDOM}"),
        "a-password".to_owned(),
    ] {
        cluster.refuses("app_rw", &token, "token_malformed");
    }
    cluster.refuses("app_rw", &format!("pgb_user_1_{RANDOM}"), "token_type_refused");
    assert!(server.requests().is_empty());

    let (real, login) = (format!("rp$user$1${RANDOM}"), Login::from("app_rw").address([127, 0, 0, 9].into()));
    cluster.login(Route::Password, &login, &real).unwrap();
    cluster.login(Route::OAuth, &login, &bearer("user")).unwrap();
    assert_eq!(server.requests().len(), 2);
    for request in server.requests() {
        assert_eq!((&*request.method, &*request.target), ("GET", WHOAMI));
        assert_eq!(request.header("authorization"), Some(&*format!("Bearer {real}")));
        assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.9"));
    }
}

#[test]
fn a_401_is_never_reused_and_a_yes_only_for_the_same_address() {
    let (server, builder) = start(true);
    let cluster = builder.set("pg_bearer.online_cache_ttl", "1h").start();
    server.on(WHOAMI, Reply::text("").status(401));
    cluster.refuses("app_rw", &bearer("user"), "token_inactive");
    server.on(WHOAMI, whoami(json!({})));
    cluster.admits("app_rw", &bearer("user"));

    server.on(WHOAMI, Reply::text("").status(403));
    cluster.admits("app_rw", &bearer("user"));
    let elsewhere = Login::from("app_rw").address([127, 0, 0, 9].into());
    cluster.refuses(elsewhere, &bearer("user"), "address_not_allowed");
}

#[test]
fn the_recipe_gives_no_warning_until_its_role_map_is_left_out() {
    let (_server, builder) = start(true);
    let cluster = builder.start();
    cluster.assert_finds_nothing();
    cluster.unset("pg_bearer.role_map").assert_finds("warning", &["service account", "role_map"]);
}
