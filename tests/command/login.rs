//! `pg_bearer login` against the real provider.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use pg_test::command::{Home, Run, Runs, as_people_save, examples};
use pg_test::oidc::{CLIENT_SECRET, Format, PUBLIC_CLIENT, Provider, SERVICE_CLIENT};
use pg_test::{AUDIENCE, Authority, Cluster, Line, Postgres, device_flow};
use serde_json::{Value, json};

/// A person, and the provider that knows them as `alice`.
struct Person {
    home: Home,
    provider: Provider,
}

impl Person {
    fn new(format: Format) -> Self {
        Self { home: Home::default(), provider: Provider::builder(format).tls(&Authority::new()).start() }
    }

    fn login(&self, options: &str) -> Command {
        let mut command = self.home.pg_bearer(&format!("login --client-id {PUBLIC_CLIENT} {options}"));
        command.env("PG_BEARER_ISSUER", self.provider.issuer()).env("PG_BEARER_SCOPE", "db offline_access");
        command.env("PG_BEARER_CA_FILE", self.provider.ca_file().unwrap());
        command
    }

    fn sign_in(&self, options: &str) -> Run {
        self.login(options).sign_in(|code| self.provider.approve(code, "alice"))
    }

    /// The token from a run that must say nothing else.
    fn silently(&self, options: &str) -> String {
        let run = self.login(options).arg("--no-prompt").run();
        assert_eq!(run.err, "");
        run.line()
    }

    fn kept_file(&self) -> PathBuf {
        let files =
            fs::read_dir(self.home.path(".cache/pg_bearer/logins")).unwrap().map(|file| file.unwrap().path());
        files.into_iter().find(|path| path.extension().unwrap() == "json").expect("a kept token")
    }

    fn kept(&self) -> Value {
        serde_json::from_slice(&fs::read(self.kept_file()).unwrap()).unwrap()
    }

    fn let_token_expire(&self) {
        fs::write(self.kept_file(), pg_test::patched(self.kept(), json!({"expires_at": 1})).to_string())
            .unwrap();
    }

    fn cluster(&self) -> Cluster {
        Cluster::builder()
            .line(Line::new(self.provider.issuer()).scope("db"))
            .policy(&[("audience", AUDIENCE), ("issued_tokens", "on")])
            .trusting(&fs::read_to_string(self.provider.ca_file().unwrap()).unwrap())
            .roles(&["alice", "bob"])
            .start()
    }
}

#[test]
fn one_browser_visit_serves_until_logout() {
    let alice = Person::new(Format::Rfc9068);
    let cluster = alice.cluster();
    alice.login("--no-prompt").run().fails(1, "not signed in");

    let first = alice.sign_in("");
    assert!(
        first.err.starts_with(&format!("Visit {}/device and enter", alice.provider.issuer())),
        "{first:?}"
    );
    let first = first.line();
    assert_eq!(cluster.admits("alice", &first), "alice");
    assert_eq!(alice.kept_file().metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(alice.kept_file().parent().unwrap().metadata().unwrap().mode() & 0o777, 0o700);

    let requests = alice.provider.count("/token");
    assert_eq!(alice.silently("--scope offline_access --scope db --min-ttl 30min"), first);
    assert_eq!(alice.login("--json").run().exits(0).json()["token"], first);
    assert_eq!(alice.provider.count("/token"), requests);
    for other in ["--scope db", "--audience other", &format!("--issuer {}/b", alice.provider.issuer())] {
        alice.login(other).arg("--no-prompt").run().fails(1, "not signed in");
    }

    let renewed = alice.silently("--min-ttl 2h");
    assert_ne!(renewed, first);
    assert_eq!(cluster.admits("alice", &renewed), "alice");

    let (file, kept) = (alice.kept_file(), alice.kept());
    assert_eq!(
        alice.login("--logout --json").run().exits(0).json(),
        json!({"forgotten": true, "revoked": true})
    );
    assert!(!file.exists());
    assert!(alice.login("--logout").run().exits(0).err.starts_with("Not signed in"));
    // A copy of the file is worth nothing once its access token has run out.
    alice.home.write(file.to_str().unwrap(), kept.to_string());
    alice.let_token_expire();
    alice.login("--no-prompt").run().fails(1, "not signed in");
    assert_eq!(cluster.admits("alice", &alice.sign_in("").line()), "alice");
}

#[test]
fn concurrent_runs_sign_in_once_and_renew_once() {
    let alice = Person::new(Format::Opaque);
    let together = || {
        let runs = thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(|| alice.sign_in("").line())).map(|run| run.join())
        });
        let tokens = runs.map(Result::unwrap);
        assert!(tokens.iter().all(|token| *token == tokens[0]), "{tokens:?}");
        assert_eq!(alice.provider.introspect(&tokens[0])["active"], true);
    };
    together();
    // The provider rotates refresh tokens, and would end the grant if one were used twice.
    for _ in 0..2 {
        let (requests, before) = (alice.provider.count("/token"), alice.kept());
        alice.let_token_expire();
        together();
        assert_eq!(alice.provider.count("/token"), requests + 1);
        assert_ne!(alice.kept()["refresh_token"], before["refresh_token"]);
    }
    assert_eq!(alice.provider.count("/device/auth"), 1);
}

#[test]
fn a_denial_an_untrusted_provider_and_a_spoilt_file_are_reported() {
    let alice = Person::new(Format::Opaque);
    alice.login("").sign_in(|code| alice.provider.deny(code)).fails(1, "access_denied");
    alice.login("").env_remove("PG_BEARER_CA_FILE").run().fails(2, "name its certificate with --ca-file");
    alice.home.write("other.crt", Authority::new().pem());
    alice.login("--ca-file other.crt").run().fails(2, "not from a trusted authority");
    alice.home.write("empty.crt", "");
    alice.login("--ca-file empty.crt").run().fails(2, "holds no certificate");

    alice.sign_in("").line();
    for (_, bytes) in as_people_save(&fs::read_to_string(alice.provider.ca_file().unwrap()).unwrap()) {
        alice.home.write("saved.crt", bytes);
        alice.silently("--ca-file saved.crt --min-ttl 2h");
    }

    fs::set_permissions(alice.kept_file(), fs::Permissions::from_mode(0o644)).unwrap();
    alice.login("--no-prompt").run().fails(1, "other users have access to it");
    alice.home.write(alice.kept_file().to_str().unwrap(), "{\"access_");
    assert!(alice.sign_in("").exits(0).err.contains("it is damaged"));
    alice.silently("");
}

#[test]
fn exchange_gives_a_personal_token() {
    let alice = Person::new(Format::Rfc9068);
    let cluster = alice.cluster();
    let target = format!("{} user=alice dbname=postgres", cluster.verified());
    let exchange = |options: &str| alice.login(&format!("--exchange {options} -d")).arg(&target).run();
    let tokens = || cluster.sql("SELECT count(*) FROM bearer.tokens");
    alice.sign_in("").line();

    alice.login("-U alice").run().fails(2, "need --exchange");
    let as_bob = alice.login("--exchange -d").arg(format!("{target} user=bob")).run();
    as_bob.fails(2, "authentication failed for user \"bob\"");
    exchange("").fails(2, "EXECUTE on bearer.issue_token");
    let grants = examples("tasks/login.md", "sql").concat();
    cluster.sql(&grants);

    let issued = exchange("--json").exits(0).json();
    assert_eq!(cluster.admits("alice", issued["token"].as_str().unwrap()), "alice");
    let hours = "round(extract(epoch FROM expires_at - issued_at) / 3600)";
    let listed = cluster.sql(&format!(
        "SELECT concat_ws(' ', token_id, name, {hours}, abs(extract(epoch FROM expires_at - '{}')) < 1) FROM bearer.tokens",
        issued["expires_at"].as_str().unwrap()
    ));
    assert_eq!(listed, format!("{} login 168 t", issued["token_id"].as_str().unwrap()));
    assert!(exchange("--ttl 2h --token-name it's").line().starts_with("pgb_user_1_"));
    assert_eq!(cluster.sql(&format!("SELECT {hours} FROM bearer.tokens WHERE name = 'it''s'")), "2");

    // The password file is a link, and its last line has no line break.
    let others = "# mine\r\n*:*:*:alice:older\n127.0.0.1:1:a:b:c";
    symlink(alice.home.write("dotfile", others), alice.home.path(".pgpass")).unwrap();
    for _ in 0..2 {
        let run = exchange("--pgpass").exits(0);
        assert!(run.out.is_empty() && !run.err.contains("pgb_"), "{run:?}");
        assert_eq!(
            fs::read_to_string(alice.home.path("dotfile")).unwrap().split_once('\n').unwrap().1,
            others
        );
    }
    let psql = |passfile: &str| {
        let mut psql = cluster.command("psql");
        psql.env("PGPASSFILE", alice.home.path(passfile))
            .args(["-wAtc", "SELECT system_user", &target])
            .run()
            .line()
    };
    assert_eq!(psql(".pgpass"), "pam:alice");

    let into = |passfile: &str| {
        alice.login("--exchange --pgpass -d").arg(&target).env("PGPASSFILE", alice.home.path(passfile)).run()
    };
    into("fresh").exits(0);
    assert_eq!(psql("fresh"), "pam:alice");
    assert_eq!(tokens(), "5");
    alice.home.write("wide", b"\xff\xfe*\0:\0");
    into("wide").fails(2, "UTF-16");
    into("absent/file").fails(2, "could not write");
    into(".cache").fails(2, "not a plain file");
    assert_eq!(tokens(), "5");

    // Both characters have a meaning in the password file.
    cluster.sql(r#"CREATE DATABASE "a:b\c""#);
    let mut admin = cluster.admin(r"a:b\c");
    admin.sql(&format!("CREATE EXTENSION pg_bearer; {grants}"));
    let odd = format!(r"{target} dbname='a:b\\c'");
    alice.login("--exchange --pgpass -d").arg(&odd).env("PGPASSFILE", alice.home.path("odd")).run().exits(0);
    cluster.command("psql").env("PGPASSFILE", alice.home.path("odd")).args(["-wc", "", &odd]).run().exits(0);
}

#[test]
fn with_libpq_18_the_command_itself_can_connect_by_oauth() {
    let alice = Person::new(Format::Rfc9068);
    let cluster = alice.cluster();
    cluster.sql("ALTER ROLE alice SUPERUSER");
    let libdir = Command::new(Postgres::from_env().bindir.join("pg_config")).arg("--libdir").run().line();
    let parameters = device_flow::parameters(&alice.provider);
    let mut check = cluster.pg_bearer("check -h 127.0.0.1 -U alice -d");
    check.arg(format!("sslmode=disable {parameters}")).env("LD_LIBRARY_PATH", libdir);
    let run = device_flow::run(check, &alice.provider, "alice");
    assert!(run.success && run.prompt.starts_with("Visit "), "{run:?}");
}

#[test]
fn a_service_gets_its_own_token_with_no_person_at_hand() {
    let alice = Person::new(Format::Rfc9068);
    let cluster = alice.cluster();
    cluster.sql(&format!("CREATE ROLE {SERVICE_CLIENT} LOGIN"));
    let service = |options: &str| {
        let mut command =
            alice.home.pg_bearer(&format!("login --client-id {SERVICE_CLIENT} --scope db {options}"));
        command.args(["--no-prompt", "--issuer", alice.provider.issuer(), "--ca-file"]);
        command.arg(alice.provider.ca_file().unwrap()).run()
    };
    const OWN: &str = "--client-credentials --client-secret-file secret";
    service("--client-credentials").fails(2, "--client-secret-file");
    alice.home.write("secret", "wrong");
    service(OWN).fails(2, "Check --client-id and --client-secret-file");

    alice.home.write("secret", format!("{CLIENT_SECRET}\n"));
    let first = service(OWN).line();
    assert_eq!(cluster.admits(SERVICE_CLIENT, &first), SERVICE_CLIENT);
    assert_eq!(service(OWN).line(), first);
    service("--client-secret-file secret").fails(1, "not signed in");
    alice.let_token_expire();
    let second = service(OWN).line();
    assert_ne!(second, first);
    cluster.admits(SERVICE_CLIENT, &second);
}
