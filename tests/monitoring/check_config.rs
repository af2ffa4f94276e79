//! `bearer.check_config()`: each fault is found in the files as they are now, before any reload.

use pg_test::oidc::{DISCOVERY, JWKS};
use pg_test::scripted::{Reply, Server};
use pg_test::{AUDIENCE, Cluster, Key, Line, assert_omits, claims, issuer, offline};
use serde_json::json;

fn start() -> (Cluster, Key) {
    let key = Key::new("k", "ES256");
    (Cluster::trusting(&key).line(Line::default().delegated()).start(), key)
}

#[test]
fn it_reads_the_disk_and_changes_nothing_in_the_server() {
    for preloaded in [true, false] {
        let key = Key::new("k", "ES256");
        let cluster = Cluster::trusting(&key).line(Line::default()).preloaded(preloaded).start();
        cluster.assert_finds_nothing();

        cluster.unset("pg_bearer.audience");
        cluster.assert_finds("error", &["audience"]);
        cluster.admits("alice", &key.sign(&claims(json!({}))));
        let after = cluster.sql("SELECT count(*) FROM bearer.check_config(); SHOW pg_bearer.audience");
        assert_eq!(after, format!("1\n{AUDIENCE}"));

        // The other way round: the server runs on a broken setting that is already mended on disk.
        cluster.restart();
        cluster.policy(&offline(&[]));
        cluster.assert_finds_nothing();
    }
}

#[test]
fn the_last_value_in_the_configuration_files_counts() {
    let (cluster, _) = start();
    cluster.sql("ALTER SYSTEM SET pg_bearer.clock_skew = 'soon'");
    cluster.set("pg_bearer.clock_skew", "5s");
    cluster.assert_finds("error", &["clock_skew", "soon", "postgresql.auto.conf line 3"]);
    cluster.sql("ALTER SYSTEM SET pg_bearer.clock_skew = '5s'");
    cluster.set("pg_bearer.clock_skew", "soon");
    assert_omits(&cluster.findings().join("\n"), &["error|"]);
}

#[test]
fn unusable_keys_are_errors() {
    let (cluster, key) = start();
    for (contents, words) in [
        (Key::rsa("weak", 1024).public_pem(), &["bad.pem", "2048"][..]),
        (key.private_pem(), &["bad.pem", "private key"]),
        ("not a key".into(), &["bad.pem"]),
    ] {
        cluster.write("keys/bad.pem", contents);
        cluster.assert_finds("error", words);
    }
    cluster.write("keys/bad.pem", key.public_pem());
    cluster.assert_finds_nothing();
    cluster.chmod("keys/bad.pem", 0o000);
    cluster.assert_finds("error", &["bad.pem", "Permission denied"]);

    cluster.remove("keys/bad.pem");
    cluster.remove("keys/k.pem");
    cluster.assert_finds("error", &["key"]);
    cluster.set("pg_bearer.keys", "absent");
    cluster.assert_finds("error", &["absent"]);
}

#[test]
fn a_misspelt_name_gets_the_likely_spelling() {
    for preloaded in [true, false] {
        let key = Key::new("k", "ES256");
        let cluster = Cluster::trusting(&key).line(Line::default()).preloaded(preloaded).start();
        for (wrong, right) in
            [("audiance", "audience"), ("denyfile", "deny_file"), ("role_claim", "roles_claim")]
        {
            cluster.policy(&offline(&[(wrong, "x")]));
            cluster.assert_finds("error", &[wrong, right]);
            cluster.reload();
            cluster.assert_finds("error", &[wrong, right]);
        }
    }
}

#[test]
fn faults_in_the_issuers_file_and_deny_file_are_errors() {
    let (cluster, _) = start();
    let table = |name: &str, more: &str| {
        format!("[issuer.\"{name}\"]\nkeys = [\"keys\"]\naudience = [\"a\"]\n{more}")
    };
    cluster.policy(&[("issuers_file", "issuers.toml")]);
    cluster.assert_finds("error", &["issuers.toml"]);
    cluster.write("issuers.toml", table(&format!("{}/", issuer()), ""));
    cluster.assert_finds("error", &["pg_hba.conf", issuer(), "table"]);
    cluster.write("issuers.toml", table(issuer(), "clock_skw = \"1s\""));
    cluster.assert_finds("error", &["clock_skw", "clock_skew"]);

    cluster.write("issuers.toml", table(issuer(), "deny_file = \"deny.txt\""));
    cluster.assert_finds("error", &["deny.txt"]);
    cluster.write("deny.txt", "identity a\nuser b\n");
    cluster.assert_finds("error", &["deny.txt", "line 2"]);
    cluster.write("deny.txt", "identity a\n");
    cluster.assert_finds_nothing();
}

#[test]
fn the_provider_is_asked_whether_it_serves_the_server_and_psql() {
    let (cluster, key) = start();
    let provider = Server::http();
    let url = provider.issuer("");
    provider.publish("", &[key.jwk()]);
    cluster.lines([Line::new(&url)]).policy(&[("audience", AUDIENCE), ("allow_insecure_http", "on")]);
    assert_omits(&cluster.findings().join("\n"), &["error|", "device"]);

    provider.on(DISCOVERY, Reply::json(&json!({"issuer": url, "jwks_uri": provider.url(JWKS)})));
    cluster.assert_finds("warning", &["psql", "device"]);
    assert_omits(&cluster.findings().join("\n"), &["error|"]);

    // What was fetched a moment ago must not hide the outage.
    provider.go_down();
    cluster.assert_finds("error", &[&url]);
}

#[test]
fn tokens_that_would_cross_a_network_in_the_clear_are_a_warning() {
    let (cluster, _) = start();
    let line = Line::default().delegated();
    cluster.pam_service("tokens", line.pam_service());
    for method in [line.oauth_method(), "pam pamservice=tokens".into()] {
        for start in [
            "host all all 192.0.2.0/24",
            "hostnossl all all ::/0",
            "host all all all",
            "host all all 127.0.0.0/1",
        ] {
            cluster.hba(format!("{start} {method}"));
            cluster.assert_finds("warning", &["pg_hba.conf", "hostssl"]);
        }
        for start in [
            "hostssl all all 192.0.2.0/24",
            "host all all 127.0.0.1/32",
            "host all all ::1/128",
            "local all all",
        ] {
            cluster.hba(format!("{start} {method}"));
            cluster.assert_finds_nothing();
        }
    }
    cluster.pam_service("unrelated", "auth required pam_deny.so\n");
    cluster.hba(format!(
        "host all all 192.0.2.0/24 pam pamservice=unrelated\nlocal all all {}",
        line.oauth_method()
    ));
    cluster.assert_finds_nothing();
}

#[test]
fn a_check_left_unchecked_is_a_warning() {
    let (cluster, _) = start();
    for name in ["audience", "token_issuers", "scopes"] {
        cluster.policy(&offline(&[(name, "unchecked")]));
        cluster.assert_finds("warning", &[name, "unchecked"]);
    }
}

#[test]
fn a_mapped_role_that_does_not_exist_is_a_warning() {
    let (cluster, _) = start();
    cluster.policy(&offline(&[("roles_claim", "groups"), ("role_map", "staff=alice, ops=operator")]));
    cluster.assert_finds("warning", &["operator"]);
    cluster.sql("CREATE ROLE operator LOGIN");
    cluster.assert_finds_nothing();
}

#[test]
fn a_secret_file_that_others_can_read_is_a_warning() {
    let (cluster, _) = start();
    let secret = "0123456789abcdef0123456789abcdef";
    cluster.write("secret.txt", secret);
    for (profile, name) in [
        ("oidc", "client_secret_file"),
        ("oidc", "hmac_secrets_file"),
        ("ory_talos", "macaroon_secrets_file"),
    ] {
        cluster.policy(&offline(&[("profile", profile), (name, "secret.txt"), ("client_id", "db")]));
        cluster.chmod("secret.txt", 0o644);
        cluster.assert_finds("warning", &["secret.txt"]);
        assert_omits(&cluster.findings().join("\n"), &[secret]);
        cluster.chmod("secret.txt", 0o600);
        assert_omits(&cluster.findings().join("\n"), &["secret.txt"]);
    }
}

#[test]
fn settings_that_the_line_or_the_server_cannot_honour_are_errors() {
    let (cluster, key) = start();
    cluster.policy(&offline(&[("roles_claim", "groups"), ("anonymous", "on")]));
    cluster.hba(format!("hostssl all all ::1/128 {}", Line::default().delegated().oauth_method()));
    assert_omits(&cluster.findings().join("\n"), &["error|"]);
    cluster.lines([Line::default()]);
    cluster.assert_finds("error", &["anonymous"]);

    let cluster = Cluster::trusting(&key).line(Line::default()).preloaded(false).start();
    for name in ["end_session_at_expiry", "issued_tokens"] {
        cluster.policy(&offline(&[(name, "on")]));
        cluster.assert_finds("error", &[name, "shared_preload_libraries"]);
    }
}

#[test]
fn faults_in_a_pam_service_are_errors() {
    let (cluster, _) = start();
    cluster.hba("hostssl all all 127.0.0.1/32 pam pamservice=tokens");
    let service =
        |arguments: &str| format!("auth required {{library}} {arguments}\naccount required {{library}}\n");
    let valid = format!("issuer={}", issuer());
    for (text, word) in [(service("scope=db"), "issuer"), (service(&format!("{valid} scpoe=db")), "scpoe")] {
        cluster.pam_service("tokens", text);
        cluster.assert_finds("error", &[word]);
    }
    cluster.pam_service("tokens", format!("# Tokens\n{}", service(&format!("{valid} \\\n  scope=db"))));
    cluster.assert_finds_nothing();
    cluster.pam_service(
        "tokens",
        service(&format!("[{valid}] verbose")).replacen("required", "[success=ok default=die]", 1),
    );
    cluster.assert_finds("error", &["verbose"]);
    cluster.pam_service("tokens", service(&valid)).unset("pg_bearer.audience");
    cluster.assert_finds("error", &["audience"]);
}

#[test]
fn a_pg_hba_conf_that_would_not_load_is_an_error() {
    let (cluster, _) = start();
    cluster.hba("hostssl all all 127.0.0.1/32 oauth scope=db");
    cluster.assert_finds("error", &["pg_hba.conf", "issuer"]);
}
