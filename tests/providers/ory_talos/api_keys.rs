//! API keys, which only Talos can judge.

use pg_test::scripted::Reply;
use pg_test::{ACCEPTED, Route, patched, preloaded_and_not};
use serde_json::{Value, json};

use super::{Talos, VERIFY, writer_at};

const API_KEY: &str = "talos_v1_5HueCGU8rMjxEXxiPuD5BDku4MkFqeZyd4dZ1jvhTVqv_3yQpJ8rVxK2mN7wE";

preloaded_and_not!(only_is_valid_decides, the_question_holds_the_key_the_address_and_the_secret);

fn valid(changes: Value) -> Reply {
    let answer = json!({
        "is_valid": true, "key_id": "key-1", "actor_id": "billing", "scopes": ["db:write"],
        "status": "KEY_STATUS_ACTIVE", "visibility": "KEY_VISIBILITY_SECRET",
        "error_code": "VERIFICATION_ERROR_UNSPECIFIED", "expire_time": null,
    });
    Reply::json(&patched(answer, changes))
}

fn only_is_valid_decides(preloaded: bool) {
    let talos = Talos::start();
    let cluster = talos.cluster(preloaded).start();
    let invalid = |code: &str| json!({"is_valid": false, "error_code": format!("VERIFICATION_ERROR_{code}")});
    let mut table = cluster.table();
    for (changes, expected) in [
        (invalid("REVOKED"), "token_inactive"),
        (invalid("RATE_LIMITED"), "token_inactive"),
        (invalid("INTERNAL"), "provider_unavailable"),
        (json!({"is_valid": "true", "error_code": null}), "provider_unavailable"),
        (json!({"visibility": "KEY_VISIBILITY_PUBLIC"}), "claim_mismatch"),
        (json!({"expire_time": "2020-01-01T00:00:00Z"}), "token_expired"),
        (json!({"expire_time": "tomorrow"}), "claim_invalid"),
        (json!({"actor_id": ""}), "identity_invalid"),
        (json!({"key_id": "revoked-key"}), "token_denied"),
        (json!({"scopes": ["db:read"], "metadata": {"scp": ["db:write"]}}), "role_not_granted"),
        (json!({"expire_time": "2099-01-01T02:00:00.123456789+02:00"}), ACCEPTED),
        (json!({}), ACCEPTED),
    ] {
        talos.server.on(VERIFY, valid(changes.clone()));
        table.row(changes, "app_rw", API_KEY, expected);
    }
    assert_eq!(cluster.admits("app_rw", "an-imported.key"), "billing");

    cluster.set("pg_bearer.validation", "offline").reload();
    table.row("offline", "app_rw", API_KEY, "token_malformed");
}

fn the_question_holds_the_key_the_address_and_the_secret(preloaded: bool) {
    let talos = Talos::start();
    talos.server.on(VERIFY, valid(json!({})));
    let cluster = talos.cluster(preloaded).start();
    let last_question =
        || talos.server.requests().into_iter().rfind(|request| request.target == VERIFY).unwrap();

    let imported = r#"imported","expected_audiences":["x"#;
    cluster.login(Route::Password, writer_at("127.0.0.9"), imported).unwrap();
    let request = last_question();
    assert_eq!((&*request.method, request.json()), ("POST", json!({"credential": imported})));
    assert_eq!(
        (request.header("x-forwarded-for"), request.header("authorization")),
        (Some("127.0.0.9"), None)
    );

    cluster.write("client-secret", "ory_pat_secret\n");
    cluster
        .set("pg_bearer.client_secret_file", "client-secret")
        .set("pg_bearer.audience", "postgres")
        .reload();
    cluster.refuses(writer_at("::1"), API_KEY, "audience_mismatch");
    let request = last_question();
    assert_eq!(request.json(), json!({"credential": API_KEY}));
    assert_eq!(request.header("x-forwarded-for"), Some("::1"));
    assert_eq!(request.header("authorization"), Some("Bearer ory_pat_secret"));
}

#[test]
fn a_yes_is_reused_only_for_the_same_address_and_unless_marked_no_store() {
    let talos = Talos::start();
    let cluster = talos.cluster(true).set("pg_bearer.online_cache_ttl", "1h").start();
    talos.server.on(VERIFY, valid(json!({})).header("Cache-Control", "private, no-store"));
    cluster.admits("app_rw", API_KEY);
    assert_eq!(talos.server.count(VERIFY), 3);

    talos.server.on(VERIFY, valid(json!({})));
    cluster.admits("app_rw", API_KEY);
    assert_eq!(talos.server.count(VERIFY), 4);

    talos
        .server
        .on(VERIFY, valid(json!({"is_valid": false, "error_code": "VERIFICATION_ERROR_IP_NOT_ALLOWED"})));
    cluster.refuses(writer_at("127.0.0.9"), API_KEY, "token_inactive");
}
