//! The forms that keys take on disk, and what happens to the ones that cannot serve.

use pg_test::{
    ACCEPTED, Cluster, Key, Line, assert_mentions, assert_omits, base64url, claims, jwks, patched,
};
use serde_json::json;

fn token(key: &Key) -> String {
    key.sign(&claims(json!({})))
}

fn start() -> (Cluster, Key) {
    let key = Key::new("good", "ES256");
    (Cluster::trusting(&key).line(Line::default()).start(), key)
}

#[test]
fn every_kind_of_key_is_read_in_every_format() {
    let (cluster, _) = start();
    let mut signers = Vec::new();
    for algorithm in ["RS256", "ES256", "ES384", "EdDSA"] {
        let key = Key::new("", algorithm);
        let mut save = |format: &str, ending: &str, contents: fn(&Key) -> String| {
            let key = key.with_kid(&format!("{algorithm}-{format}"));
            cluster.write(format!("keys/{}{ending}", key.kid), contents(&key));
            signers.push(key);
        };
        save("spki", ".pem", Key::public_pem);
        save("pub", ".pub", Key::public_pem);
        save("bare", "", Key::public_pem);
        save("crt", ".crt", Key::certificate_pem);
        save("cer", ".cer", Key::certificate_pem);
        save("annotated", ".pem", |key| format!("subject=CN = signer\n{}", key.certificate_pem()));
        save("jwk", ".jwk", |key| key.jwk().to_string());
        save("jwks", ".jwks", |key| jwks([key]).to_string());
        save("json", ".json", |key| format!("{:#}", jwks([key])));
        if algorithm == "RS256" {
            save("pkcs1", ".pem", Key::pkcs1_pem);
        }
    }
    assert_omits(&cluster.reload(), &["WARNING"]);

    let mut table = cluster.table();
    for key in signers {
        table.row(&key.kid, "alice", &token(&key), ACCEPTED);
    }
}

#[test]
fn keys_names_files_and_folders_and_nothing_else_is_trusted() {
    let (cluster, in_folder) = start();
    let [single, spaced, in_set, backup, hidden, nested, unlisted] =
        ["single", "spaced", "in-set", "backup", "hidden", "nested", "unlisted"]
            .map(|kid| Key::new(kid, "ES256"));
    cluster.write("elsewhere/single.pem", single.public_pem());
    cluster.write("elsewhere/unlisted.pem", unlisted.public_pem());
    cluster.write("more, keys/spaced.pem", spaced.public_pem());
    cluster.write("keys/backup.json.bak", backup.jwk().to_string());
    cluster.write("keys/.hidden.json", hidden.jwk().to_string());
    cluster.write("keys/old/nested.pem", nested.public_pem());
    let absolute = cluster.write(cluster.root().join("set.json"), jwks([&in_set]).to_string());
    cluster.reload_with(&[(
        "keys",
        &format!(r#"keys, elsewhere/single.pem, "more, keys", {}"#, absolute.display()),
    )]);

    let mut table = cluster.table();
    for key in [&in_folder, &single, &spaced, &in_set] {
        table.row(&key.kid, "alice", &token(key), ACCEPTED);
    }
    for key in [backup, hidden, nested, unlisted, in_set.with_kid("set")] {
        table.row(&key.kid, "alice", &token(&key), "key_unknown");
    }
}

#[test]
fn only_the_first_certificate_of_a_chain_is_trusted() {
    let (cluster, _) = start();
    let (leaf, authority) = (Key::new("chain", "ES256"), Key::new("chain", "ES256"));
    cluster.write("keys/chain.crt", leaf.certificate_pem() + &authority.certificate_pem());
    cluster.reload();
    cluster.admits("alice", &token(&leaf));
    cluster.refuses("alice", &token(&authority), "signature_invalid");
}

#[test]
fn a_key_set_is_read_key_by_key() {
    let (cluster, _) = start();
    let (rsa, weak) = (Key::new("", "RS256"), Key::rsa("weak", 1024));
    let entry = |kid: &str, changes| patched(rsa.with_kid(kid).jwk(), changes);
    let set = json!({"keys": [
        entry("encrypts", json!({"use": "enc", "alg": "RSA-OAEP"})),
        entry("use-enc", json!({"use": "enc", "alg": null})),
        entry("no-modulus", json!({"n": null})),
        entry("bad-base64", json!({"n": "***"})),
        {"kty": "oct", "kid": "secret", "k": base64url("shared secret")},
        {"kty": "AKP", "kid": "future"},
        "not an object",
        weak.jwk(),
        Key::new("p521", "ES512").jwk(),
        entry("bare", json!({"alg": null, "use": null})),
        entry("bound", json!({"x5t": "abc", "key_ops": ["verify"], "issuer": {"any": 1}})),
        entry("shared-id", json!({"use": "enc", "alg": "RSA-OAEP"})),
        entry("shared-id", json!({})),
    ]});
    cluster.write("keys/set.json", set.to_string());
    cluster.reload();

    let mut table = cluster.table();
    for (kid, algorithm, expected) in [
        ("bare", "RS256", ACCEPTED),
        ("bare", "PS512", ACCEPTED),
        ("bound", "RS256", ACCEPTED),
        ("bound", "RS384", "key_mismatch"),
        ("bound", "PS256", "key_mismatch"),
        ("shared-id", "RS256", ACCEPTED),
        ("encrypts", "RS256", "key_unknown"),
        ("use-enc", "RS256", "key_unknown"),
        ("no-modulus", "RS256", "key_unknown"),
    ] {
        table.row(
            format!("{kid}, {algorithm}"),
            "alice",
            &token(&rsa.with_kid(kid).with_algorithm(algorithm)),
            expected,
        );
    }
    table.row("weak", "alice", &token(&weak), "key_unknown");
    table.row("secret", "alice", &token(&Key::hmac("secret", "shared secret")), "algorithm_not_allowed");
}

#[test]
fn rsa_keys_need_2048_bits() {
    let (cluster, _) = start();
    let keys = [2040, 2048, 3072].map(|bits| Key::rsa(&format!("rsa{bits}"), bits));
    for key in &keys {
        cluster.write(format!("keys/{}.pem", key.kid), key.public_pem());
    }
    assert_mentions(&cluster.reload(), &["WARNING:  pg_bearer found a problem", "rsa2040.pem", "2048"]);
    assert_eq!(keys.map(|key| cluster.outcome("alice", &token(&key))), ["key_unknown", ACCEPTED, ACCEPTED]);
}

#[test]
fn a_private_key_is_rejected_with_a_message_that_says_so() {
    let (cluster, good) = start();
    let (rsa, ec, ed) = (Key::new("oops", "RS256"), Key::new("oops", "ES256"), Key::new("oops", "EdDSA"));
    let text = |pem| String::from_utf8(pem).unwrap();
    let secret = base64url(ed.private.raw_private_key().unwrap());
    let private_jwk = patched(ed.jwk(), json!({"d": secret}));
    for (key, contents) in [
        (&rsa, rsa.private_pem()),
        (&rsa, text(rsa.private.rsa().unwrap().private_key_to_pem().unwrap())),
        (&ec, text(ec.private.ec_key().unwrap().private_key_to_pem().unwrap())),
        (&ed, ed.private_pem()),
        (&ec, ec.certificate_pem() + &ec.private_pem()),
        (&ed, private_jwk.to_string()),
        (&ed, json!({"keys": [private_jwk]}).to_string()),
    ] {
        cluster.write("keys/oops", &contents);
        let log = cluster.reload();
        assert_mentions(&log, &["WARNING:  pg_bearer found a problem", "keys/oops", "private key"]);
        assert_omits(&log, &[contents.lines().nth(1).unwrap_or(&secret)]);
        cluster.refuses("alice", &token(key), "key_unknown");
    }
    cluster.admits("alice", &token(&good));
}

#[test]
fn a_broken_file_costs_only_its_own_keys() {
    let (cluster, good) = start();
    let pem = good.public_pem();
    cluster.write("keys/empty.pem", "");
    cluster.write("keys/cut.pem", &pem[..pem.len() / 2]);
    cluster.write("keys/binary.pem", [0xff, 0x00, 0x80, 0x01]);
    cluster.write("keys/cut-set.json", r#"{"keys": ["#);
    cluster.write("keys/huge.json", " ".repeat(20 << 20));
    cluster.symlink("keys/dangling.pem", "nowhere");
    cluster.symlink("keys/loop.pem", "loop.pem");
    assert!(
        cluster
            .server_command("/usr/bin/mkfifo")
            .arg(cluster.data().join("keys/pipe.pem"))
            .status()
            .unwrap()
            .success()
    );

    let log = cluster.set("pg_bearer.keys", "missing-folder, keys").reload();
    assert_mentions(
        &log,
        &["empty.pem", "cut.pem", "binary.pem", "cut-set.json", "huge.json", "missing-folder"],
    );
    cluster.admits("alice", &token(&good));

    cluster.remove("keys/good.pem");
    cluster.reload();
    cluster.refuses("alice", &token(&good), "keys_unavailable");
}

#[test]
fn a_kubernetes_mount_is_followed_through_an_update() {
    for preloaded in [true, false] {
        let (old, new) = (Key::new("old", "ES256"), Key::new("new", "ES256"));
        let cluster = Cluster::trusting(&old).line(Line::default()).preloaded(preloaded).start();
        cluster.write("keys/..2026_01_01.1/old.pem", old.public_pem());
        cluster.symlink("keys/..data", "..2026_01_01.1");
        cluster.symlink("keys/old.pem", "..data/old.pem");
        assert_omits(&cluster.reload(), &["WARNING"]);
        cluster.admits("alice", &token(&old));
        assert_eq!(cluster.sql("SELECT DISTINCT kid FROM bearer.keys"), "old");

        // Midway through the kubelet's update: the old version and a link into it are still there.
        cluster.write("keys/..2026_02_01.2/new.pem", new.public_pem());
        cluster.symlink("keys/..data", "..2026_02_01.2");
        cluster.symlink("keys/new.pem", "..data/new.pem");
        cluster.reload();
        cluster.admits("alice", &token(&new));
        cluster.refuses("alice", &token(&old), "key_unknown");
    }
}

#[test]
fn without_preloading_a_file_that_is_named_after_a_kid_hides_no_other_key() {
    let [named, in_set, misfiled, stranger] = ["k", "k", "inner", "k"].map(|kid| Key::new(kid, "ES256"));
    let builder =
        Cluster::trusting(&named).preloaded(false).file("keys/set.json", jwks([&in_set]).to_string());
    let builder =
        builder.file("keys/outer.jwk", misfiled.jwk().to_string()).file("keys/k.bak", stranger.public_pem());
    let cluster = builder.line(Line::default()).start();
    let mut table = cluster.table();
    table.row("by its file", "alice", &token(&named), ACCEPTED);
    table.row("the same id in a set", "alice", &token(&in_set), ACCEPTED);
    table.row("by its own id", "alice", &token(&misfiled), ACCEPTED);
    table.row("not by its file", "alice", &token(&misfiled.with_kid("outer")), "key_unknown");
    table.row("a backup", "alice", &token(&stranger), "signature_invalid");
}
