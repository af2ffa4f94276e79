//! Macaroons, made by `pymacaroons` and verified offline.

use pg_test::macaroons::{bytes_of, macaroons};
use pg_test::{ACCEPTED, Route, base64url, now, preloaded_and_not};
use serde_json::{Value, json};

use super::{SECRET, Talos, VERIFY, claim_rows, writer_at};

preloaded_and_not!(
    the_first_caveat_holds_the_claims,
    later_caveats_only_narrow,
    retired_secrets_verify_until_removed
);

fn macaroon(secret: &str, caveats: &[Value]) -> String {
    macaroons(secret, [caveats.to_vec()]).remove(0)
}

fn the_first_caveat_holds_the_claims(preloaded: bool) {
    let talos = Talos::start();
    let cluster = talos.cluster(preloaded).start();
    let rows = claim_rows();
    let tokens = macaroons(SECRET, rows.iter().map(|(changes, _)| vec![talos.claims(changes.clone())]));
    assert_eq!(cluster.admits("app_rw", &tokens[0]), "billing");
    let mut table = cluster.table();
    for ((changes, expected), token) in rows.iter().zip(&tokens) {
        table.row(changes, "app_rw", token, expected);
    }
    table.row("another prefix", "app_rw", &tokens[0].replacen("mc", "acme", 1), ACCEPTED);
    assert_eq!(talos.server.count(VERIFY), 0);
}

fn later_caveats_only_narrow(preloaded: bool) {
    let talos = Talos::start();
    let cluster = talos.cluster(preloaded).start();
    let any = || json!({});
    // Changes to the first caveat, the later caveats, and the outcome.
    let rows = [
        (json!({"scp": ["db:write", "db:read"]}), vec![json!({"scp": ["db:write"]})], ACCEPTED),
        (json!({"scp": ["db:write", "db:read"]}), vec![json!({"scp": ["db:read"]})], "role_not_granted"),
        (json!({"scp": ["db:read"]}), vec![json!({"scp": ["db:write"]})], "role_not_granted"),
        (json!({"scp": null}), vec![json!({"scp": ["db:write"]})], "role_not_granted"),
        (any(), vec![json!({"scp": []}), json!({"scp": ["db:write"]})], "role_not_granted"),
        (any(), vec![json!({"exp": now() + 300})], ACCEPTED),
        (any(), vec![json!({"exp": now() - 60})], "token_expired"),
        (json!({"exp": now() - 60}), vec![json!({"exp": now() + 300})], "token_expired"),
        (json!({"exp": null}), vec![json!({"exp": now() + 300})], "claim_missing"),
        (any(), vec![json!({"nbf": now() + 300})], "token_not_yet_valid"),
        (json!({"nbf": now() + 300}), vec![json!({"nbf": now()})], "token_not_yet_valid"),
        (any(), vec![json!({"acl": ["127.0.0.0/24"]})], ACCEPTED),
        (any(), vec![json!({"acl": ["10.0.0.0/8"]})], "address_not_allowed"),
        (json!({"acl": ["10.0.0.0/8"]}), vec![json!({"acl": ["0.0.0.0/0"]})], "address_not_allowed"),
        (json!({"acl": ["10.0.0.0/8"]}), vec![json!({"acl": ["127.0.0.0/8"]})], "address_not_allowed"),
        (json!({"acl": ["10.0.0.0/8"]}), vec![json!({"acl": []})], "address_not_allowed"),
        (any(), vec![json!({"iss": talos.server.url("")})], ACCEPTED),
        (any(), vec![json!({"iss": "another-talos"})], "caveat_invalid"),
        (any(), vec![json!({"act": "admin"})], "caveat_invalid"),
        (json!({"vis": "public"}), vec![json!({"vis": "secret"})], "caveat_invalid"),
        (any(), vec![json!({"method": "GET"})], "caveat_invalid"),
        (any(), vec![json!({"exp": "soon"})], "caveat_invalid"),
        (any(), vec![json!("time < 2099-01-01")], "caveat_invalid"),
        (any(), vec![json!({"third_party": "auditor"})], "caveat_invalid"),
        (any(), vec![json!({"acl": vec!["127.0.0.1/32"; 64]})], ACCEPTED),
        (any(), vec![json!({"acl": vec!["127.0.0.1/32"; 65]})], "caveat_invalid"),
        (any(), vec![any(); 31], ACCEPTED),
        (any(), vec![any(); 32], "caveat_invalid"),
    ];
    let lists = rows.iter().map(|(first, later, _)| [&[talos.claims(first.clone())], &later[..]].concat());
    let mut table = cluster.table();
    for ((first, later, expected), token) in rows.iter().zip(macaroons(SECRET, lists)) {
        table.row(format!("{first}, then {later:?}"), "app_rw", &token, expected);
    }

    let nested =
        [talos.claims(json!({"acl": ["127.0.0.0/16"]})), json!({"acl": ["127.0.1.0/24", "127.1.0.0/24"]})];
    let token = macaroon(SECRET, &nested);
    table.row("in both lists", writer_at("127.0.1.1"), &token, ACCEPTED);
    table.row("in the first list", writer_at("127.0.2.1"), &token, "address_not_allowed");
    table.row("in the second list", writer_at("127.1.0.1"), &token, "address_not_allowed");
}

fn retired_secrets_verify_until_removed(preloaded: bool) {
    let talos = Talos::start();
    let cluster = talos.cluster(preloaded).start();
    let next = "the next secret, also of 32 characters or more";
    let [old, new] = [SECRET, next].map(|secret| macaroon(secret, &[talos.claims(json!({}))]));
    for (file, outcomes) in [
        (SECRET.to_owned(), [ACCEPTED, "signature_invalid"]),
        (format!("\u{feff}{next}\r\n{SECRET}\r\n"), [ACCEPTED, ACCEPTED]),
        (format!("{next}\n"), ["signature_invalid", ACCEPTED]),
    ] {
        cluster.write("talos-secrets", file);
        cluster.reload();
        assert_eq!([&old, &new].map(|token| cluster.outcome("app_rw", token)), outcomes);
    }

    cluster.unset("pg_bearer.macaroon_secrets_file").reload();
    let refusal = cluster.login(Route::OAuth, "app_rw", &new).unwrap_err();
    assert!(refusal.entry().contains("macaroon_secrets_file"), "{refusal:?}");
    assert_eq!(talos.server.count(VERIFY), 0);
}

#[test]
fn only_the_location_can_be_altered() {
    let talos = Talos::start();
    let cluster = talos.cluster(true).start();
    let narrowing = json!({"scp": ["db:write"]});
    let token = macaroon(SECRET, &[talos.claims(json!({})), narrowing.clone()]);
    let bytes = bytes_of(&token);
    let replaced = |from: &[u8], to: &[u8]| {
        let at = bytes.windows(from.len()).position(|window| window == from).unwrap();
        [&bytes[..at], to, &bytes[at + from.len()..]].concat()
    };
    let narrowing = narrowing.to_string();
    let last_caveat = [&[2, narrowing.len() as u8], narrowing.as_bytes(), &[0]].concat();

    let mut table = cluster.table();
    for (name, altered, expected) in [
        ("location", replaced(b"talos", b"other"), ACCEPTED),
        ("identifier", replaced(b"t1", b"t2"), "signature_invalid"),
        ("actor", replaced(b"billing", b"payroll"), "signature_invalid"),
        ("caveat dropped", replaced(&last_caveat, b""), "signature_invalid"),
        ("trailing byte", [&bytes[..], &[0]].concat(), "token_malformed"),
        ("cut short", bytes[..bytes.len() - 1].to_vec(), "token_malformed"),
        ("version 1", [&[1], &bytes[1..]].concat(), "token_malformed"),
    ] {
        table.row(name, "app_rw", &format!("mc_v1_{}", base64url(altered)), expected);
    }
    table.row("no caveat", "app_rw", &macaroon(SECRET, &[]), "caveat_invalid");
}
