//! Which certificates the server and `pg_bearer login` believe, and what they say of the rest.

use openssl::nid::Nid;
use openssl::ssl::{SslAcceptorBuilder, SslVerifyMode, SslVersion};
use openssl::x509::X509;
use pg_test::command::{Home, Runs};
use pg_test::scripted::{Reply, Server};
use pg_test::{
    AUDIENCE, Authority, Builder, Certificate, Cluster, Draft, Key, Line, assert_mentions, assert_omits,
    claims,
};
use serde_json::json;

/// What Rust's debug forms and the libraries' own words would leave in a message.
const JARGON: &[&str] = &["Other", "Context", "DnsName", "UnknownIssuer", "0x", "{", "[", "can reach"];
const TRUSTED: &[&str] = &[];

fn cluster() -> Builder {
    Cluster::builder().preloaded(false).policy(&[("audience", AUDIENCE)]).roles(&["alice"])
}

/// Tries both against `server`. `words` are those of the refusal. `trust` gives the command its roots.
#[track_caller]
fn expect(cluster: &Cluster, server: &Server, trust: &[(&str, &str)], words: &[&str]) {
    let (issuer, key, home) = (server.issuer(""), Key::new("k", "EdDSA"), Home::default());
    server.publish("", &[key.jwk()]);
    server.on("/token", Reply::json(&json!({"access_token": "granted", "token_type": "Bearer"})));
    // An earlier server may have had this port.
    let _ = std::fs::remove_dir_all(cluster.data().join("pg_bearer"));
    cluster.lines([Line::new(&issuer)]).reload();
    let token = key.sign(&claims(json!({"iss": issuer})));

    home.write("secret", "s");
    let mut login =
        home.pg_bearer("login --client-credentials --client-id c --client-secret-file secret --issuer");
    let run =
        login.arg(&issuer).envs(trust.iter().map(|(name, path)| (name, cluster.data().join(path)))).run();
    if words.is_empty() {
        cluster.admits("alice", &token);
        assert_eq!(run.line(), "granted");
        return;
    }
    for message in [cluster.refuses("alice", &token, "keys_unavailable"), run.exits(2).err] {
        assert_mentions(&message.replace("--ca-file", "ca_file"), words);
        assert_omits(&message, JARGON);
    }
    assert!(server.requests().is_empty());
}

#[track_caller]
fn expect_with_ca_file(cluster: &Cluster, server: &Server, ca_pem: &str, words: &[&str]) {
    cluster.write("provider-ca.pem", ca_pem);
    expect(cluster, server, &[("PG_BEARER_CA_FILE", "provider-ca.pem")], words);
}

#[test]
fn a_self_signed_certificate_in_ca_file_is_trusted_for_its_names_and_dates() {
    let cluster = cluster().trusting("").start();
    let by_openssl = || Certificate::by_openssl("-addext subjectAltName=IP:127.0.0.1");
    let authority = Draft { is_ca: true, ..Draft::default() };
    let rows: [(Certificate, &[&str]); 6] = [
        (by_openssl(), TRUSTED),
        (Draft::default().sign(None), TRUSTED),
        (Certificate::by_openssl(""), &["has no subjectAltName", "-addext"]),
        (
            Draft { names: &["id.example", "::1"], ..authority.clone() }.sign(None),
            &[r#"is for "id.example", "#, r#"not "127.0.0.1""#],
        ),
        (Draft { days: -2..-1, ..authority.clone() }.sign(None), &["expired at 20", "Renew"]),
        (Draft { days: 1..2, ..authority.clone() }.sign(None), &["is not valid until 20", "clock"]),
    ];
    for (certificate, words) in rows {
        let bundle = Authority::new().pem() + &certificate.pem();
        expect_with_ca_file(&cluster, &Server::presenting(&certificate), &bundle, words);
    }

    // Neither one with the same names, nor an authority under a trusted one, is that certificate.
    let (ca, words) = (Authority::new(), ["is self-signed", "name it with ca_file"]);
    expect_with_ca_file(&cluster, &Server::presenting(&by_openssl()), &by_openssl().pem(), &words);
    expect_with_ca_file(&cluster, &Server::presenting(&authority.sign(Some(&ca))), &ca.pem(), &words);
}

#[test]
fn each_fault_of_a_certificate_or_handshake_is_named() {
    let cluster = cluster().trusting("").start();
    let (ca, good) = (Authority::new(), Draft::default);
    let presenting = |draft: Draft| Server::presenting(&draft.sign(Some(&ca)));
    let with = |change: &dyn Fn(&mut SslAcceptorBuilder)| {
        Server::accepting(ca.issue_for_loopback().acceptor_with(change))
    };
    let tls_1_2 = |ciphers: &str| {
        with(&|tls| {
            tls.set_max_proto_version(Some(SslVersion::TLS1_2)).unwrap();
            tls.set_cipher_list(ciphers).unwrap();
        })
    };
    let rows: [(Server, &[&str]); 9] = [
        (tls_1_2("ECDHE+AESGCM"), TRUSTED),
        (tls_1_2("ECDHE-ECDSA-AES128-SHA"), &["could not agree", "AES-GCM"]),
        (presenting(Draft { curve: Nid::SECP384R1, ..good() }), TRUSTED),
        (presenting(Draft { curve: Nid::SECP521R1, ..good() }), &["could not agree", "P-384"]),
        (presenting(Draft { names: &[], ..good() }), &["has no subjectAltName"]),
        (presenting(Draft { days: -2..-1, ..good() }), &["expired at"]),
        (presenting(Draft { for_clients_only: true, ..good() }), &["not meant for a TLS server"]),
        (Server::https(&Authority::new()), &["not from a trusted authority", "with ca_file"]),
        (
            with(&|tls| tls.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT)),
            &["client certificate"],
        ),
    ];
    for (server, words) in rows {
        expect_with_ca_file(&cluster, &server, &ca.pem(), words);
    }

    let p521 = Authority(Draft { curve: Nid::SECP521R1, ..Draft::root() }.sign(None));
    expect_with_ca_file(
        &cluster,
        &Server::https(&p521),
        &p521.pem(),
        &["not supported", "P-521", "Use a CA"],
    );
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    expect_with_ca_file(&cluster, &Server::https(&ca), damaged, &["could not read ca_file", "damaged"]);
    expect_with_ca_file(&cluster, &Server::https(&ca), &ca.0.key_pem(), &["holds no certificate"]);
}

#[test]
fn without_ca_file_the_systems_bundle_and_folder_are_trusted() {
    let trust = [("SSL_CERT_FILE", "bundle.pem"), ("SSL_CERT_DIR", "roots")];
    let [bundled, in_folder, relabelled, unknown] = [(); 4].map(|()| Authority::new());
    let own = Draft { is_ca: true, ..Draft::default() }.sign(None);
    // OpenSSL's form for a certificate with rules of its own, which may be to distrust it.
    let relabelled_pem = relabelled.pem().replace(" CERTIFICATE", " TRUSTED CERTIFICATE");
    let cluster = (trust.iter().fold(cluster(), |cluster, (name, path)| cluster.env(name, path)))
        .file("bundle.pem", [relabelled_pem, "# A comment\n".into(), bundled.pem(), own.pem()].concat())
        .file("roots/local.crt", in_folder.pem())
        .start();
    let intermediate = Authority(Draft::root().sign(Some(&bundled)));
    let chain = intermediate.issue_for_loopback().acceptor_with(|tls| {
        tls.add_extra_chain_cert(X509::from_pem(intermediate.pem().as_bytes()).unwrap()).unwrap();
    });
    let rows: [(Server, &[&str]); 8] = [
        (Server::https(&bundled), TRUSTED),
        (Server::https(&in_folder), TRUSTED),
        (Server::accepting(chain), TRUSTED),
        (Server::https(&intermediate), &["intermediate"]),
        (Server::https(&relabelled), &["not from a trusted authority"]),
        (Server::https(&unknown), &["not from a trusted authority"]),
        (Server::presenting(&bundled.issue(&["id.example"])), &["is for \"id.example\""]),
        (Server::presenting(&own), &["is self-signed"]),
    ];
    for (server, words) in rows {
        expect(&cluster, &server, &trust, words);
    }

    cluster.write("other.pem", unknown.pem());
    cluster.set("pg_bearer.ca_file", "other.pem");
    let trust = [trust[0], trust[1], ("PG_BEARER_CA_FILE", "other.pem")];
    expect(&cluster, &Server::https(&bundled), &trust, &["not from a trusted authority"]);
}
