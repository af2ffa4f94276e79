//! What a session's record has room for.

use pg_test::{Cluster, Key, Line, Route, assert_end, assert_stay, claims, issuer};
use serde_json::json;

pub(crate) fn watched_memberships(limit: usize) {
    let key = Key::new("k", "EdDSA");
    let cluster = Cluster::trusting(&key).line(Line::default()).start();
    let groups: String = (1..=limit + 1).map(|n| format!("CREATE ROLE g{n} ROLE alice;")).collect();
    cluster.sql(&format!("{groups} SELECT bearer.link_role('alice', '{}', 'alice')", issuer()));
    let log_in = || cluster.login(Route::OAuth, "alice", &key.sign(&claims(json!({})))).unwrap();

    let (mut idle, mut switched) = ([log_in()], log_in());
    switched.sql(&format!("SET ROLE g{}", limit + 1));
    cluster.sql(&format!("REVOKE g{} FROM alice", limit + 1));
    assert_end(&cluster, vec![switched], "role_not_granted");
    assert_stay(&mut idle);
    cluster.sql(&format!("REVOKE g{limit} FROM alice"));
    assert_end(&cluster, idle, "role_not_granted");
}
