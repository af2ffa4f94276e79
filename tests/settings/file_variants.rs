//! Files as editors and shells save them: each must read the same as the plain one.

use pg_test::{ACCEPTED, AUDIENCE, Cluster, Key, Line, assert_mentions, claims, issuer, jwks};
use serde_json::json;

fn variants(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("plain", text.into()),
        ("a byte order mark", format!("\u{feff}{text}").into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("UTF-16LE", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("no final newline", text.trim_end().into()),
        ("trailing blanks", text.replace('\n', " \t\n").into()),
        ("indented", text.lines().flat_map(|line| ["  ", line, "\n"]).collect::<String>().into()),
        ("blank lines around", format!("\n\n{text}\n\n").into()),
    ]
}

fn start(key: &Key) -> Cluster {
    Cluster::trusting(key).roles(&["zoë"]).line(Line::default()).preloaded(false).start()
}

#[test]
fn key_files() {
    let key = Key::new("k", "RS256");
    let (cluster, token) = (start(&key), key.sign(&claims(json!({}))));
    let mut table = cluster.table();
    for (format, text) in [
        ("SPKI", key.public_pem()),
        ("PKCS#1", key.pkcs1_pem()),
        ("certificate", key.certificate_pem()),
        ("JWKS", format!("{:#}\n", jwks([&key]))),
    ] {
        for (variant, bytes) in variants(&text) {
            cluster.write("keys/k.pem", bytes);
            table.row(format!("{format}, {variant}"), "alice", &token, ACCEPTED);
        }
    }
}

#[test]
fn the_issuers_file() {
    let key = Key::new("k", "ES256");
    let (cluster, token) = (start(&key), key.sign(&claims(json!({"sub": "zoë"}))));
    cluster.policy(&[("issuers_file", "issuers.toml")]).reload();
    let text = format!(
        "# Staff\n[issuer.\"{}\"]\nkeys = [\"keys\"]\naudience = [\"{AUDIENCE}\"]\nrequire_claims = [\"sub=zoë\"]\n",
        issuer()
    );
    let mut table = cluster.table();
    for (variant, bytes) in variants(&text) {
        cluster.write("issuers.toml", bytes);
        table.row(variant, "zoë", &token, ACCEPTED);
    }
}

#[test]
fn the_deny_file() {
    let key = Key::new("k", "ES256");
    let cluster = start(&key);
    cluster.reload_with(&[("deny_file", "deny")]);
    let token = |changes| key.sign(&claims(changes));
    let mut table = cluster.table();
    for (variant, bytes) in variants("identity zoë\n# A leak\ntoken t1\n") {
        cluster.write("deny", bytes);
        table.row(format!("{variant}, first line"), "zoë", &token(json!({"sub": "zoë"})), "token_denied");
        table.row(format!("{variant}, last line"), "alice", &token(json!({"jti": "t1"})), "token_denied");
        table.row(format!("{variant}, unlisted"), "alice", &token(json!({"jti": "t2"})), ACCEPTED);
    }
}

#[test]
fn an_encoding_that_cannot_be_told_is_named_and_admits_nobody() {
    let key = Key::new("k", "ES256");
    let (cluster, token) = (start(&key), key.sign(&claims(json!({"sub": "zoë"}))));
    cluster.reload_with(&[("deny_file", "deny")]);

    cluster.write("deny", b"identity zo\xeb\n");
    assert_mentions(&cluster.refuses("zoë", &token, "config_invalid"), &["deny", "UTF-8"]);

    let unmarked: Vec<u8> = "identity zoë\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [unmarked, "# Old Mac line ends\ridentity zoë\r".into()] {
        cluster.write("deny", bytes);
        let outcome = cluster.outcome("zoë", &token);
        assert!(["token_denied", "config_invalid"].contains(&&*outcome), "{outcome}");
    }
}
