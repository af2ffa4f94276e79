//! The SCIM server as a process: where it listens, bad requests, its log and its shutdown.

use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use pg_test::scim::{self, Method, Server, hold_requests, last_words, wait_for_held};
use pg_test::{Authority, built, repository, wait_until};
use serde_json::json;

#[test]
fn it_will_not_start_unencrypted_beyond_loopback_or_with_bad_files() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] = [(); 2].map(|()| Authority::new().issue_for_loopback());
    std::fs::write(folder.path().join("cert"), first.pem()).unwrap();
    std::fs::write(folder.path().join("other"), second.key_pem()).unwrap();
    // With the port taken, no case can end up listening, whatever the server makes of it.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for (address, arguments, words) in [
        ("0.0.0.0", "", "--behind-proxy"),
        ("0.0.0.0", "--behind-proxy", "could not listen"),
        ("127.0.0.1", "", "could not listen"),
        ("127.0.0.1", "--tls-cert cert", "--tls-key"),
        ("127.0.0.1", "--tls-cert missing --tls-key other", "could not read \"missing\""),
        ("127.0.0.1", "--tls-cert other --tls-key other", "no PEM certificate"),
        ("127.0.0.1", "--tls-cert cert --tls-key cert", "no unencrypted PEM private key"),
        ("127.0.0.1", "--tls-cert cert --tls-key other", "cannot use \"cert\" with \"other\""),
    ] {
        let mut command = Command::new(built("pg_bearer"));
        command.args(["scim", "--listen", &format!("{address}:{}", taken.local_addr().unwrap().port())]);
        command.arg("-h").arg(folder.path()).args(arguments.split_whitespace());
        let output = command.current_dir(&folder).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && errors.contains(words), "{arguments}: {errors}");
    }
}

#[test]
fn it_serves_https_itself_or_behind_a_proxy() {
    let cluster = scim::cluster().start();
    let token = scim::set_up(&cluster, "scim");
    let authority = Authority::new();
    let certificate = authority.issue_for_loopback();
    let as_pasted = |pem: String| format!("\u{feff}  {}", pem.replace('\n', "\r\n  "));
    let mut command = scim::command(&cluster, "scim");
    command.arg("--tls-cert").arg(cluster.write("scim.crt", as_pasted(certificate.pem())));
    command.arg("--tls-key").arg(cluster.write("scim.key", as_pasted(certificate.key_pem())));
    let mut server = Server::spawn(command, &token);
    server.http = scim::client(Some(&authority.pem()));
    let silent = server.connect();
    let ada = server.user("ada");
    assert!(server.url.starts_with("https://"));
    assert_eq!(ada.body["meta"]["location"], format!("{}{}", server.url, ada.path));

    let mut command = scim::command(&cluster, "scim");
    command.arg("--behind-proxy");
    let proxied = Server::spawn(command, &token);
    let location = format!("{}{}", proxied.url.replace("http:", "https:"), ada.path);
    assert_eq!(proxied.get(&ada.path).is(200)["meta"]["location"], location);
    assert_eq!(last_words(silent), "", "a client that never starts TLS is dropped");
}

#[test]
fn malformed_and_slow_requests_are_refused() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let slow_head = server.start_post("Content-");
    let slow_body = server.start_post("Content-Length: 100\r\n\r\n{");

    let post = |body: &[u8]| server.send_as(&server.token, Method::POST, "/Users", body);
    for body in [
        &b""[..],
        b"[]",
        b"{\"userName\": \"\xff\"}",
        &[b'['; 100_000],
        br#"{"userName": "a", "USERNAME": "b"}"#,
    ] {
        post(body).fails(400, "invalidSyntax");
    }
    server.get("/Users/not-an-id").fails(404, "");

    assert_eq!(last_words(slow_head), "");
    let answer = last_words(slow_body);
    assert!(answer.starts_with("HTTP/1.1 408") && answer.contains("api:messages:2.0:Error"), "{answer}");
}

#[test]
fn it_outlasts_the_database_and_finishes_its_requests_when_stopped() {
    let cluster = scim::cluster().start();
    let mut server = Server::start(&cluster);
    let ada = server.user("ada");
    cluster.restart();
    let group = server.group("team", &[&ada]);
    cluster.stop();
    assert!(!server.get("/Users").fails(503, "").contains("127.0.0.1"));
    cluster.start();
    server.put(&ada.path, json!({"userName": "ada k", "active": false, "title": "private"})).is(200);
    server.delete(&group.path).is(204);

    let mut holder = hold_requests(&cluster);
    let bo = thread::scope(|scope| {
        let request = scope.spawn(|| server.user("bo"));
        wait_for_held(&cluster, 1);
        server.terminate();
        wait_until("it stops listening", || {
            TcpStream::connect(server.url.split('/').nth(2).unwrap()).is_err()
        });
        holder.sql("COMMIT");
        request.join().unwrap()
    });
    assert!(server.wait().success());

    let log = server.log();
    let by = format!(" (token {}, from 127.0.0.1)", cluster.sql("SELECT token_id FROM bearer.tokens"));
    let changes: Vec<_> =
        log.lines().filter_map(|line| line.strip_prefix("pg_bearer scim: ")?.strip_suffix(&by)).collect();
    let expected = [
        format!("User \"ada\" {}: created", ada.id),
        format!("Group \"team\" {}: created", group.id),
        format!("Group \"team\" {}: added member {}", group.id, ada.id),
        format!("User \"ada\" {}: deactivated", ada.id),
        format!("User \"ada\" {}: renamed to \"ada k\"", ada.id),
        format!("User \"ada\" {}: changed \"title\", \"userName\"", ada.id),
        format!("Group \"team\" {}: removed member {}", group.id, ada.id),
        format!("Group \"team\" {}: deleted", group.id),
        format!("User \"bo\" {}: created", bo.id),
    ];
    assert_eq!(changes, expected);
    assert!(log.ends_with("stopped\n") && !log.contains(&server.token), "{log}");
}

#[test]
fn systemd_accepts_the_unit() {
    let folder = tempfile::tempdir().unwrap();
    let shipped = std::fs::read_to_string(repository().join("crates/scim/pg_bearer-scim.service")).unwrap();
    let unit = folder.path().join("pg_bearer-scim.service");
    let installed = format!("ExecStart={} ", built("pg_bearer").display());
    std::fs::write(&unit, shipped.replace("ExecStart=/usr/bin/pg_bearer ", &installed)).unwrap();
    let output = Command::new("systemd-analyze").arg("verify").arg(&unit).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
