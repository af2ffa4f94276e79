//! Two providers on one cluster: neither's token, key, CA or secret works for the other.

use pg_test::oidc::{INTROSPECTION, JWKS};
use pg_test::scripted::{Issuer, Reply};
use pg_test::{ACCEPTED, AUDIENCE, Authority, Builder, Cluster, Line, Route, preloaded_and_not, wait_until};
use serde_json::json;

preloaded_and_not!(
    lines_that_share_settings_do_not_share_keys,
    tables_in_issuers_file_share_nothing,
    one_providers_outage_leaves_the_other_alone,
);

/// Database `one` takes the first issuer's tokens, and `two` the second's.
fn cluster(preloaded: bool, [first, second]: [&Issuer; 2]) -> Builder {
    Cluster::builder()
        .preloaded(preloaded)
        .line(Line::new(&first.url).databases("one"))
        .line(Line::new(&second.url).databases("two"))
        .databases(&["one", "two"])
        .roles(&["alice"])
}

/// Both keys have the same `kid`, and both tokens the same audience and subject.
fn assert_apart(cluster: &Cluster, [first, second]: [&Issuer; 2]) {
    let mut table = cluster.table();
    for (database, own, other) in [("one", first, second), ("two", second, first)] {
        for (name, key, iss, expected) in [
            ("its own token", own, own, ACCEPTED),
            ("the other's token", other, other, "signature_invalid"),
            ("the other's key", other, own, "signature_invalid"),
            ("the other's name", own, other, "issuer_mismatch"),
        ] {
            let token = key.token(json!({"iss": iss.url}));
            table.row(format!("{database}: {name}"), ("alice", database), &token, expected);
        }
    }
}

fn lines_that_share_settings_do_not_share_keys(preloaded: bool) {
    let ca = Authority::new();
    let issuers = [&Issuer::under(&ca), &Issuer::under(&ca)];
    let cluster = cluster(preloaded, issuers).policy(&[("audience", AUDIENCE)]).trusting(&ca.pem()).start();
    assert_apart(&cluster, issuers);
}

fn tables_in_issuers_file_share_nothing(preloaded: bool) {
    let authorities = [Authority::new(), Authority::new()];
    let [first, second] = authorities.each_ref().map(Issuer::under);
    let table = |issuer: &Issuer, ca_file: &str, more: &str| {
        format!("[issuer.\"{}\"]\naudience = [\"{AUDIENCE}\"]\nca_file = \"{ca_file}\"\n{more}\n", issuer.url)
    };
    let cluster = cluster(preloaded, [&first, &second])
        .policy(&[("issuers_file", "issuers.toml")])
        .file("issuers.toml", table(&first, "one.pem", "") + &table(&second, "two.pem", ""))
        .file("one.pem", authorities[0].pem())
        .file("two.pem", authorities[1].pem())
        .file("secret", "the second's secret")
        .start();
    assert_apart(&cluster, [&first, &second]);

    let online = "validation = \"online\"\nclient_id = \"db\"\nclient_secret_file = \"secret\"";
    second.server.introspect("", [("opaque", second.active(json!({})))]);
    cluster.write("issuers.toml", table(&first, "one.pem", "") + &table(&second, "two.pem", online));
    cluster.reload();
    cluster.admits(("alice", "two"), "opaque");
    cluster.refuses(("alice", "one"), "opaque", "token_malformed");
    cluster.refuses(("alice", "two"), &first.token(json!({})), "token_inactive");
    assert!(first.server.requests().iter().all(|request| request.header("authorization").is_none()));

    let asked = second.server.count(INTROSPECTION);
    cluster.write("issuers.toml", table(&first, "one.pem", "") + &table(&second, "one.pem", online));
    cluster.reload();
    cluster.refuses(("alice", "two"), "opaque", "provider_unavailable");
    assert_eq!(second.server.count(INTROSPECTION), asked);
}

fn one_providers_outage_leaves_the_other_alone(preloaded: bool) {
    let ca = Authority::new();
    let [first, second] = [Issuer::under(&ca), Issuer::under(&ca)];
    let gate = first.server.hold(JWKS, Reply::text("").status(503));
    let settings = [("audience", AUDIENCE), ("http_timeout", "1min")];
    let cluster = cluster(preloaded, [&first, &second]).policy(&settings).trusting(&ca.pem()).start();

    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| cluster.login(Route::OAuth, ("alice", "one"), &first.token(json!({}))));
        wait_until("the first provider hangs", || first.server.count(JWKS) == 1);
        cluster.admits(("alice", "two"), &second.token(json!({})));
        assert!(!waiting.is_finished());
        drop(gate);
        assert_eq!(waiting.join().unwrap().unwrap_err().code, "keys_unavailable");
    });
}
