//! Real, unmodified clients log in over TLS, with the very examples of docs/tasks/drivers.md.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use pg_test::command::{Home, Runs, examples};
use pg_test::oidc::{Format, Provider};
use pg_test::{AUDIENCE, Authority, Builder, Cluster, Key, Line, Postgres};
use pg_test::{built, claims, device_flow, offline, programs, repository, wait_until};
use serde_json::json;

/// A server that takes passwords through the manual's PAM service file.
fn password_route(issuer: &str) -> Builder {
    let [service, line] = examples("tasks/drivers.md", "conf").try_into().unwrap();
    let service = service.replace("/usr/lib/postgresql/18/lib/pg_bearer.so", "{library}");
    Cluster::builder()
        .mount_pam_folder()
        .pam_service("pg_bearer", service.replace("https://id.example", issuer))
        .hba(line.replace("10.0.0.0/8", "127.0.0.1/32"))
        .roles(&["alice"])
        .sql("CREATE DATABASE billing OWNER alice")
}

/// Points libpq's variables at the cluster.
fn as_alice<'a>(command: &'a mut Command, cluster: &Cluster) -> &'a mut Command {
    command.envs([("PGHOST", "127.0.0.1"), ("PGUSER", "alice"), ("PGDATABASE", "billing")]);
    command.env("PGPORT", cluster.port().to_string()).env("PGSSLMODE", "verify-full");
    command.env("PGSSLROOTCERT", cluster.ca_file())
}

#[test]
fn psql_pg_dump_and_pgbench() {
    let provider = Provider::builder(Format::Rfc9068).tls(&Authority::new()).start();
    let cluster = password_route(provider.issuer())
        .policy(&[("audience", AUDIENCE)])
        .trusting(&fs::read_to_string(provider.ca_file().unwrap()).unwrap())
        .start();
    let shell = |home: &Home, script: &str| {
        let mut shell = cluster.command("/bin/bash");
        let (ours, theirs) = (built(""), Postgres::from_env().bindir);
        shell.env("PATH", format!("{}:{}:/usr/bin:/bin", ours.display(), theirs.display()));
        shell.env("HOME", home.path("")).env("TOKEN_FILE", home.path("token")).current_dir(home.path(""));
        shell.env("ISSUER", provider.issuer()).env("PG_BEARER_CA_FILE", provider.ca_file().unwrap());
        as_alice(&mut shell, &cluster).args(["-ec", script]);
        shell
    };
    let assert_dumped = |home: &Home| {
        let restored = shell(home, "pg_restore -f - -t pgbench_tellers billing.dump").run().exits(0).out;
        assert!(restored.contains("\n10\t1\t0\t"), "{restored}");
    };
    let [oauth, token_file, login] = examples("tasks/drivers.md", "sh").try_into().unwrap();

    let service = Home::default();
    service.write("token", provider.user_tokens("bob", "db").access);
    shell(&service, &token_file).run().fails(2, "PAM authentication failed");
    service.write("token", provider.user_tokens("alice", "db").access);
    shell(&service, "PGPASSWORD=$(cat token) pgbench -q -i -I dtGp").run().exits(0);
    let printed = shell(&service, &token_file).run().exits(0).out;
    assert!(printed.contains(" pam:alice\n") && printed.contains("actually processed: 40/40"), "{printed}");
    assert_dumped(&service);

    let (person, mut visits) = (Home::default(), 0);
    for _ in 0..2 {
        let run = shell(&person, &login).sign_in(|code| {
            visits += 1;
            provider.approve(code, "alice");
        });
        run.exits(0);
        assert_dumped(&person);
        fs::remove_dir_all(person.path("billing.dump")).unwrap();
    }
    assert_eq!(visits, 1);

    let method = Line::new(provider.issuer()).scope("db").oauth_method();
    cluster.hba(format!("hostssl all all 127.0.0.1/32 {method}")).reload();
    let run = device_flow::run(shell(&person, &oauth), &provider, "alice");
    assert!(run.success && run.output.contains(" oauth:alice\n"), "{run:?}");
}

#[test]
fn psycopg_pool() {
    assert_shown("python", "python/token_pool.py");
    assert_pool_renews(programs::python("use_token_pool.py"));
}

#[test]
fn node_postgres_pool() {
    assert_shown("js", "node/token-pool.js");
    assert_pool_renews(programs::node("use-token-pool.js"));
}

#[test]
fn jdbc_pool() {
    assert_shown("java", "java/TokenPool.java");
    let classpath = env::var("PG_BEARER_CLASSPATH").expect("PG_BEARER_CLASSPATH is not set; use ./dev test");
    let mut java = Command::new("java");
    java.args(["-XX:TieredStopAtLevel=1", "-cp", &classpath, "UseTokenPool"]);
    assert_pool_renews(java);
}

fn assert_shown(language: &str, file: &str) {
    let source = fs::read_to_string(repository().join("pg_test").join(file)).unwrap();
    assert_eq!(examples("tasks/drivers.md", language), [source], "the manual differs from {file}");
}

/// `program` prints the first value of each query on its standard input.
fn assert_pool_renews(mut program: Command) {
    let (key, home) = (Key::new("key", "RS256"), Home::default());
    let cluster = password_route(pg_test::issuer())
        .policy(&offline(&[("deny_file", "deny")]))
        .key(&key)
        .file("deny", "# nobody\n")
        .start();
    let renew = |id: &str| home.write("token", key.sign(&claims(json!({"jti": id, "scope": "db"}))) + "\n");
    let address = format!(
        "postgresql://127.0.0.1:{}/billing?user=alice&sslmode=verify-full&sslrootcert={}",
        cluster.port(),
        cluster.ca_file().display()
    );
    as_alice(&mut program, &cluster).env("TOKEN_FILE", renew("first"));
    program.env("DATABASE_URL", &address).env("JDBC_URL", format!("jdbc:{address}"));
    let mut child = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    let mut session_in_use = || {
        writeln!(input, "SELECT pg_backend_pid()").unwrap();
        let pid = output.next().expect("the program has stopped").unwrap();
        cluster.sql(&format!(
            "SELECT concat_ws(' ', identity, token_id, ssl) FROM bearer.sessions JOIN pg_stat_ssl USING (pid) WHERE pid = {pid}"
        ))
    };
    assert_eq!(session_in_use(), "alice first t");

    renew("second");
    cluster.write("deny", "token first\n");
    cluster.reload();
    wait_until("the first token's sessions have ended", || {
        cluster.sql("SELECT count(*) FROM bearer.sessions WHERE token_id = 'first'") == "0"
    });
    // HikariCP trusts a connection that was used in the last 500 ms.
    thread::sleep(Duration::from_millis(600));
    assert_eq!(session_in_use(), "alice second t");

    drop(input);
    assert!(child.wait().unwrap().success());
}
