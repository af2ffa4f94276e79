//! `pg_bearer keygen` and `mint`: their tokens open a real server.

use std::fs;
use std::os::unix::fs::MetadataExt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pg_test::command::{Home, Runs, as_people_save};
use pg_test::{AUDIENCE, Cluster, Key, Line, Login, issuer, now};
use serde_json::{Value, json};

fn part(token: &str, index: usize) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

#[test]
fn every_shape_and_kind_of_key_logs_in() {
    let home = Home::default();
    home.pg_bearer("keygen rsa.1").run().exits(0);
    home.pg_bearer("keygen --type ed25519 ed").run().exits(0);
    let cluster = Cluster::builder()
        .line(Line::default().scope("db").delegated())
        .policy(&[("keys", "keys"), ("audience", AUDIENCE)])
        .file("keys/rsa.1.pem", fs::read(home.path("rsa.1.pem")).unwrap())
        .file("keys/ed.pem", fs::read(home.path("ed.pem")).unwrap())
        .roles(&["alice", "owner", "read_write"])
        .start();
    let mint = |arguments: &str| home.pg_bearer(&format!("mint {arguments}")).run().line();

    let standard = format!("--identity alice --issuer {} --audience {AUDIENCE}", issuer());
    for key in ["rsa.1.key", "ed.key"] {
        assert_eq!(cluster.admits("alice", &mint(&format!("--key {key} {standard} --scope db"))), "alice");
    }
    cluster.refuses("alice", &mint(&format!("--key ed.key {standard}")), "scope_missing");
    cluster.refuses("alice", &mint(&format!("--key ed.key {standard} --kid other")), "key_unknown");
    cluster.refuses("alice", &mint(&format!("--key ed.key {standard} --claim exp=1")), "token_expired");

    cluster.lines([Line::default().delegated()]).policy(&[("profile", "talos"), ("keys", "keys")]).reload();
    let talos =
        mint("--key rsa.1.key --shape talos --identity billing --grant postgres=read_write --grant b=owner");
    assert_eq!(cluster.admits(Login::new("read_write", "postgres"), &talos), "billing");
    cluster.refuses(Login::new("owner", "postgres"), &talos, "role_not_granted");

    cluster.policy(&[("profile", "plain_jwt"), ("keys", "keys")]).reload();
    assert_eq!(cluster.admits("alice", &mint("--key rsa.1.key --shape plain --identity alice")), "alice");
    let run = home.pg_bearer("mint --key ed.key --shape plain --identity alice").run();
    assert!(run.err.contains("pg_bearer.algorithms"), "{run:?}");
    cluster.refuses("alice", &run.line(), "algorithm_not_allowed");
}

#[test]
fn an_access_token_has_what_rfc_9068_requires() {
    let home = Home::default();
    home.pg_bearer("keygen --type ed25519 k").run().exits(0);
    let arguments = format!(
        r#"mint --json --key k.key --identity al"ice --issuer {} --audience a --audience b --scope x --scope y
           --ttl 10min --claim groups=["dba"] --claim note=a=b --claim number="42""#,
        issuer()
    );
    let before = now();
    let [first, second] = [(); 2].map(|()| home.pg_bearer(&arguments).run().exits(0).json());
    let token = first["token"].as_str().unwrap();
    let (claims, issued) = (part(token, 1), first["claims"]["iat"].as_i64().unwrap());

    assert_eq!(part(token, 0), json!({"alg": "EdDSA", "kid": "k", "typ": "at+jwt"}));
    assert!((before..=now()).contains(&issued));
    assert_ne!(claims["jti"], second["claims"]["jti"]);
    let expected = json!({
        "iss": issuer(), "aud": ["a", "b"], "sub": "al\"ice", "client_id": "pg_bearer", "scope": "x y",
        "iat": issued, "nbf": issued, "exp": issued + 600, "jti": first["claims"]["jti"],
        "groups": ["dba"], "note": "a=b", "number": "42",
    });
    assert_eq!(claims, expected);
}

#[test]
fn keygen_keeps_the_private_key_private_and_overwrites_nothing() {
    let home = Home::default();
    fs::create_dir(home.path("keys")).unwrap();
    let made = home.pg_bearer("keygen --json --type ed25519 keys/a").run().exits(0).json();
    assert_eq!(
        made,
        json!({"kid": "a", "algorithm": "EdDSA", "private_key": "keys/a.key", "public_key": "keys/a.pem"})
    );
    assert_eq!(home.path("keys/a.key").metadata().unwrap().mode() & 0o777, 0o600);

    let key = fs::read(home.path("keys/a.key")).unwrap();
    home.pg_bearer("keygen keys/a").run().fails(2, "\"keys/a.key\" exists already");
    assert_eq!(fs::read(home.path("keys/a.key")).unwrap(), key);
    home.write("keys/b.pem", "kept");
    home.pg_bearer("keygen keys/b").run().fails(2, "\"keys/b.pem\" exists already");
    home.pg_bearer("keygen keys/").run().fails(2, "cannot take a key id");
    home.pg_bearer("keygen --type ed25519 absent/a").run().fails(2, "could not write \"absent/a.key\"");
    assert_eq!(fs::read_dir(home.path("keys")).unwrap().count(), 3);
}

#[test]
fn mint_reads_a_key_however_it_was_saved() {
    let home = Home::default();
    let pem = Key::new("k", "EdDSA").private_pem();
    // Ed25519 is deterministic, so the same key and claims give the same token.
    let fixed = format!(
        "mint --kid k --identity a --issuer {} --audience a --claim jti=1 --claim iat=1 --claim nbf=1 --claim exp=1",
        issuer()
    );
    let expected = home.pg_bearer(&fixed).args(["--key", "/dev/stdin"]).feed(&pem).line();
    for (name, bytes) in as_people_save(&pem) {
        assert_eq!(
            home.pg_bearer(&fixed).arg("--key").arg(home.write("k", bytes)).run().line(),
            expected,
            "{name}"
        );
    }
}

#[test]
fn mint_says_what_is_wrong() {
    let home = Home::default();
    let key = Key::new("k", "EdDSA");
    home.write("good", key.private_pem());
    home.write("public", key.public_pem());
    home.write("weak", Key::rsa("k", 1024).private_pem());
    home.write("curve", Key::new("k", "ES256").private_pem());
    home.write("empty", "");
    home.write("huge", vec![b'a'; 5 << 20]);
    let cipher = openssl::symm::Cipher::aes_128_cbc();
    home.write("locked", key.private.private_key_to_pem_pkcs8_passphrase(cipher, b"words").unwrap());
    for (arguments, message) in [
        ("public --shape plain", "it holds a public key"),
        ("locked --shape plain", "it is encrypted"),
        ("empty --shape plain", "no private key"),
        ("weak --shape plain", "at least 2048 bits"),
        ("curve --shape plain", "Use an Ed25519 key"),
        ("huge --shape plain", "larger than the limit"),
        ("absent --shape plain", "could not read \"absent\""),
        ("good --audience a", "needs --issuer and --audience"),
        ("good --shape talos", "needs --grant"),
        ("good --shape talos --grant owner", "expected a name"),
        ("good --shape talos --grant a=b --resource-prefix c:d", "cannot hold a colon"),
        ("good --shape plain --grant a=b", "needs --shape talos"),
        ("good --shape plain --ttl 0", "at least a second"),
        ("good --shape plain --ttl 18446744073709551615", "at most 36,500 days"),
        ("good --shape plain --ttl soon", "expected a duration"),
    ] {
        home.pg_bearer(&format!("mint --identity a --key {arguments}")).run().fails(2, message);
    }
}

#[test]
fn help_shows_examples() {
    for subcommand in ["", "setup", "check", "explain", "keygen", "mint", "login", "scim", "completions"] {
        let help = Home::default().pg_bearer(&format!("{subcommand} --help")).run().exits(0).out;
        let (_, examples) = help.split_once("\nExamples:\n").unwrap_or_else(|| panic!("{help}"));
        assert!(examples.contains(&format!("pg_bearer {subcommand}")), "{help}");
    }
}
