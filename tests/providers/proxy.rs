//! Reaching a provider through a proxy.

use pg_test::command::as_people_save;
use pg_test::oidc::{DISCOVERY, JWKS};
use pg_test::scripted::{Issuer, Proxy, Reply, Server};
use pg_test::{
    AUDIENCE, Authority, Cluster, Key, Line, assert_mentions, assert_omits, claims, jwks, preloaded_and_not,
};
use serde_json::json;

preloaded_and_not!(
    an_issuer_behind_a_proxy_needs_proxy,
    a_proxy_that_wants_a_password_needs_proxy_secret_file
);

fn an_issuer_behind_a_proxy_needs_proxy(preloaded: bool) {
    let (ca, key) = (Authority::new(), Key::new("k1", "ES256"));
    // Nothing listens at the issuer's address; only the proxy knows the way.
    let (issuer, server) = (pg_test::issuer(), Server::https(&ca));
    server.on(DISCOVERY, Reply::json(&json!({"issuer": issuer, "jwks_uri": format!("{issuer}{JWKS}")})));
    server.publish("", &[key.jwk()]);
    let proxy = Proxy::to(&server);
    let cluster = Cluster::builder()
        .preloaded(preloaded)
        .env("HTTPS_PROXY", &proxy.url())
        .policy(&[("audience", AUDIENCE)])
        .trusting(&ca.pem())
        .line(Line::default())
        .roles(&["alice"])
        .start();
    let token = key.sign(&claims(json!({})));
    cluster.refuses("alice", &token, "keys_unavailable");
    assert!(proxy.requests().is_empty(), "the environment must not choose a proxy");

    cluster.set("pg_bearer.proxy", proxy.url()).reload();
    cluster.admits("alice", &token);
    let tunnels: Vec<_> =
        proxy.requests().iter().map(|r| format!("{} https://{}", r.method, r.target)).collect();
    assert_eq!(tunnels, [(); 2].map(|()| format!("CONNECT {issuer}")));
}

fn a_proxy_that_wants_a_password_needs_proxy_secret_file(preloaded: bool) {
    const SECRET: &str = r"CORP\db:p%41:s@w é/";
    let issuer = Issuer::start();
    issuer.server.introspect("", [("opaque", issuer.active(json!({})))]);
    let (proxy, url) = (Proxy::guarded(&issuer.server, SECRET), issuer.server.url("/token/introspection"));
    let cluster = issuer
        .cluster(preloaded, &[("proxy", &proxy.url()), ("online_url", &url)])
        .introspecting("online")
        .start();
    let is_turned_away = || {
        assert_mentions(
            &cluster.refuses("alice", "opaque", "provider_unavailable"),
            &["407", "proxy_secret_file"],
        );
    };
    is_turned_away();
    cluster.write("proxy-secret", "db:wrong-password");
    cluster.set("pg_bearer.proxy_secret_file", "proxy-secret").reload();
    is_turned_away();

    for (_, bytes) in as_people_save(&format!("{SECRET}\n")) {
        cluster.write("proxy-secret", bytes);
        cluster.reload();
        cluster.admits("alice", "opaque");
    }
    cluster.set("pg_bearer.validation", "offline").unset("pg_bearer.online_url").reload();
    cluster.admits("alice", &issuer.token(json!({})));
    assert!(issuer.server.requests().iter().all(|request| request.header("proxy-authorization").is_none()));
    assert_omits(&cluster.log(), &["p%41", "wrong-password"]);
}

#[test]
fn plain_http_goes_through_the_proxy_with_its_password() {
    let (issuer, proxy, unasked) = (Issuer::start(), Server::http(), Server::http());
    let keys = Reply::json(&jwks([&issuer.key]));
    proxy.on_request(&unasked.url(JWKS), move |request| match request.header("proxy-authorization") {
        Some("Basic YTpi") => keys.clone(),
        _ => Reply::text("").status(407),
    });
    let settings = [
        ("proxy", &*proxy.url("")),
        ("proxy_secret_file", "proxy-secret"),
        ("jwks_url", &unasked.url(JWKS)),
        ("allow_insecure_http", "on"),
    ];
    let cluster = issuer.cluster(true, &settings).file("proxy-secret", "a:b").start();
    cluster.admits("alice", &issuer.token(json!({})));
    assert!(unasked.requests().is_empty());
}
