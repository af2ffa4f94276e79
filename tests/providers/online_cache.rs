//! `online_cache_ttl`: reusing a provider's yes.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use pg_test::oidc::INTROSPECTION;
use pg_test::scripted::{Issuer, Reply};
use pg_test::{Authority, Cluster, Line, base64url, now, preloaded_and_not};
use serde_json::json;

const TOKEN: &str = "Zq8mXw3vTn5kLp7rJd2hBf6sYc4gNa9e";

preloaded_and_not!(
    by_default_every_login_asks,
    a_yes_is_reused_until_the_ttl_ends,
    a_yes_is_not_reused_past_the_tokens_expiry,
    a_no_or_an_outage_is_not_reused,
    one_issuers_yes_is_not_anothers,
);

fn start(preloaded: bool, ttl: &str) -> (Issuer, Cluster) {
    let issuer = Issuer::start();
    issuer.server.introspect("", [(TOKEN, issuer.active(json!({})))]);
    let cluster = issuer.cluster(preloaded, &[("online_cache_ttl", ttl)]).introspecting("online").start();
    (issuer, cluster)
}

fn by_default_every_login_asks(preloaded: bool) {
    let (issuer, cluster) = start(preloaded, "");
    cluster.admits("alice", TOKEN);
    assert_eq!(issuer.server.count(INTROSPECTION), 3);
}

fn a_yes_is_reused_until_the_ttl_ends(preloaded: bool) {
    let (issuer, cluster) = start(preloaded, "1h");
    cluster.admits("alice", TOKEN);
    issuer.server.introspect("", []);
    cluster.admits("alice", TOKEN);
    // The answer is reused, not the verdict.
    cluster.refuses("bob", TOKEN, "identity_mismatch");
    assert_eq!(issuer.server.count(INTROSPECTION), 1);
    cluster.refuses("alice", &TOKEN[1..], "token_inactive");

    cluster.set("pg_bearer.online_cache_ttl", "1s").reload();
    sleep(Duration::from_secs(1));
    cluster.refuses("alice", TOKEN, "token_inactive");
}

fn a_yes_is_not_reused_past_the_tokens_expiry(preloaded: bool) {
    let (issuer, cluster) = start(preloaded, "1h");
    issuer.server.introspect("", [(TOKEN, issuer.active(json!({"exp": now() + 2})))]);
    cluster.admits("alice", TOKEN);
    issuer.server.introspect("", []);
    // The old answer would still pass, thanks to clock_skew.
    sleep(Duration::from_secs(2));
    cluster.refuses("alice", TOKEN, "token_inactive");
}

fn a_no_or_an_outage_is_not_reused(preloaded: bool) {
    let (issuer, cluster) = start(preloaded, "1h");
    issuer.server.on(INTROSPECTION, Reply::text("").status(503));
    cluster.refuses("alice", TOKEN, "provider_unavailable");
    issuer.server.introspect("", []);
    cluster.refuses("alice", TOKEN, "token_inactive");
    issuer.server.introspect("", [(TOKEN, issuer.active(json!({})))]);
    cluster.admits("alice", TOKEN);
}

fn one_issuers_yes_is_not_anothers(preloaded: bool) {
    let ca = Authority::new();
    let (first, second) = (Issuer::under(&ca), Issuer::under(&ca));
    first.server.introspect("", [(TOKEN, first.active(json!({"iss": null})))]);
    second.server.introspect("", []);
    let cluster = first.cluster(preloaded, &[("online_cache_ttl", "1h")]).introspecting("online").start();
    cluster.admits("alice", TOKEN);
    cluster.lines([Line::new(&second.url)]).reload();
    cluster.refuses("alice", TOKEN, "token_inactive");
}

#[test]
fn no_token_is_stored_even_if_the_answer_repeats_it() {
    let (issuer, cluster) = start(true, "1h");
    cluster.admits("alice", TOKEN);
    let repeated = "Hs2kVb7nQx4wRt9mCy3pGd6fLj8zEa5u";
    issuer.server.introspect("", [(repeated, issuer.active(json!({"jti": repeated})))]);
    cluster.admits("alice", repeated);

    let stored = names_and_contents(&cluster.data().join("pg_bearer/answers")).concat();
    assert!(stored.contains("alice"), "nothing was stored");
    for token in [TOKEN, repeated] {
        assert!(!stored.contains(&token[..12]) && !stored.contains(&base64url(&token[..12])), "{stored}");
    }
}

#[test]
fn a_damaged_entry_is_asked_again() {
    let (issuer, cluster) = start(true, "1h");
    cluster.admits("alice", TOKEN);
    for entry in fs::read_dir(cluster.data().join("pg_bearer/answers")).unwrap() {
        let path = entry.unwrap().path();
        let whole = fs::read(&path).unwrap();
        cluster.write(path, &whole[..whole.len() - 10]);
    }
    cluster.admits("alice", TOKEN);
    assert_eq!(issuer.server.count(INTROSPECTION), 2);
}

fn names_and_contents(folder: &Path) -> Vec<String> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| format!("{} {}", path.display(), fs::read(&path).unwrap().escape_ascii())).collect()
}
