//! The command finds and logs in to a server as psql does.

use pg_test::command::{Home, Runs};
use pg_test::{Authority, Cluster, Key};

const PASSWORD: &str = r"it's a \ secret";

#[test]
fn every_way_of_naming_a_server_works() {
    let cluster = Cluster::trusting(&Key::new("key", "EdDSA"))
        .hba("hostssl all dba 127.0.0.1/32 scram-sha-256")
        .set("log_connections", "authorization")
        .sql(format!("CREATE ROLE dba LOGIN SUPERUSER PASSWORD $${PASSWORD}$$"))
        .start();
    let (home, port) = (Home::default(), cluster.port());
    let options = format!("check -h 127.0.0.1 -p {port} -U dba -d postgres");
    let connects = |command: &mut std::process::Command| {
        let mark = cluster.mark();
        command.arg("-w").run().exits(0);
        cluster.wait_for_log(mark, "user=dba database=postgres application_name=pg_bearer SSL enabled");
    };

    home.pg_bearer(&options).arg("-w").run().fails(2, "no password supplied");
    home.pg_bearer(&options).env("PGPASSWORD", "wrong").run().fails(2, "password authentication failed");
    connects(home.pg_bearer(&options).env("PGPASSWORD", PASSWORD));
    let prompted = home.pg_bearer(&options).on_terminal(&format!("{PASSWORD}\n")).exits(0);
    assert!(prompted.out.contains("Password: "), "{prompted:?}");

    home.write(".pgpass", format!("127.0.0.1:{port}:*:dba:{}\n", PASSWORD.replace('\\', r"\\")));
    connects(&mut home.pg_bearer(&options));
    connects(&mut home.pg_bearer(&format!("check -d postgresql://dba@127.0.0.1:{port}/postgres")));
    let variables = [("PGHOST", "127.0.0.1"), ("PGUSER", "dba"), ("PGDATABASE", "postgres")];
    connects(home.pg_bearer("check").envs(variables).env("PGPORT", port.to_string()));

    let verified = format!("{} user=dba dbname=postgres", cluster.verified());
    connects(home.pg_bearer("check -U loses_to_the_string -d").arg(&verified));
    home.write(".pg_service.conf", format!("[main]\n{}\n", verified.replace(' ', "\n")));
    connects(&mut home.pg_bearer("check -d service=main"));
    connects(home.pg_bearer("check").env("PGSERVICE", "main"));

    let stranger = home.write("other.crt", Authority::new().pem());
    let untrusted = format!("{verified} sslrootcert={}", stranger.display());
    home.pg_bearer("check -d").arg(untrusted).run().fails(2, "certificate verify failed");
    home.pg_bearer("check -d hots=127.0.0.1").run().fails(2, "invalid connection option \"hots\"");
    // A name stays a name, whatever it holds.
    cluster.pg_bearer("check -U").arg("x' user='postgres").run().fails(2, "\"x' user='postgres\"");

    cluster.stop();
    let failed = cluster.pg_bearer("check --json").run().exits(2).json();
    assert!(failed["error"].as_str().unwrap().contains("connection to server on socket"), "{failed}");
}
