//! Installing the last commit from a git URL, and this checkout's .deb into Debian. These build for
//! release, so only `./dev check-install` runs them.

use std::process::Command;

use pg_test::command::{Home, Runs, examples};
use pg_test::debian::Debian;
use pg_test::installation::Installation;
use pg_test::{Cluster, Credential, Key, Port, Session, assert_mentions, assert_omits, repository};

fn url() -> String {
    format!("file://{}", repository().display())
}

/// A shell that has none of what cargo and ./dev set for this test.
fn shell(folder: &Home, script: &str) -> Command {
    let inherited = |name: &str| {
        !["CARGO_PKG_", "CARGO_MANIFEST_", "CARGO_TARGET_", "PG", "LD_", "OUT_DIR"]
            .iter()
            .any(|start| name.starts_with(start))
            || name == "PG_BEARER_CACHE"
    };
    let mut shell = Command::new("bash");
    shell.env_clear().envs(std::env::vars().filter(|(name, _)| inherited(name)));
    shell.env("URL", url()).current_dir(folder.path("")).args(["-ec", script]);
    shell
}

#[test]
fn dev_install_and_cargo_pgrx_install() {
    let (folder, postgres) = (Home::default(), Installation::default());
    let run = |script: &str| shell(&folder, script).env("PG_CONFIG", &postgres.pg_config).run().exits(0);

    run(r#"git clone "$URL" clone && cd clone && ./dev install"#);
    postgres.working_cluster().command("pg_bearer").arg("check").run().exits(0);
    let objects = "SELECT string_agg(pg_describe_object(classid, objid, 0), ', ' ORDER BY objid) FROM pg_depend \
                   WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'pg_bearer')";
    let expected = postgres.cluster().start().sql(objects);
    run("clone/target/stage/install.sh --uninstall");
    assert!(postgres.files().is_empty());

    run(r#"cd clone && export PGRX_HOME=$PWD/../pgrx
           cargo pgrx init --no-run --pg18 "$PG_CONFIG"
           cargo pgrx install --release --pg-config "$PG_CONFIG""#);
    assert_eq!(postgres.working_cluster().sql(objects), expected);
}

#[test]
fn cargo_install_builds_the_command_alone() {
    let folder = Home::default();
    shell(&folder, r#"cargo install --locked --root . --git "$URL" pg_bearer_cli"#).run().exits(0);
    let cluster = Cluster::trusting(&Key::new("key", "EdDSA")).start();
    cluster.command(folder.path("bin/pg_bearer")).arg("check").run().exits(0);
}

#[test]
fn the_deb_is_installed_set_up_and_removed_in_debian() {
    let mirror = std::env::var("PG_BEARER_MIRROR").unwrap_or_default();
    assert!(
        !mirror.is_empty(),
        "this needs ./dev check-install, on a machine whose apt uses a Debian mirror"
    );
    let (folder, port) = (Home::default(), Port::reserve());
    shell(&folder, r#""$0" package --out . && mv ./*.deb package.deb"#)
        .arg(repository().join("dev"))
        .run()
        .exits(0);

    let (debian, port) = (Debian::bootstrap(&mirror), port.number());
    let root = |script: &str| debian.shell("root", script).run().exits(0).out;
    let dba = |script: &str| debian.shell("postgres", &format!("export PGPORT={port}\n{script}"));
    let postgres = |script: &str| dba(script).run().exits(0).out;
    // Runs the commands that setup has left to root.
    let obey =
        |advice: &str| root(&Vec::from_iter(advice.lines().filter(|line| line.contains("sudo "))).join("\n"));
    debian
        .shell("root", "cat >/tmp/package.deb")
        .feed(std::fs::read(folder.path("package.deb")).unwrap())
        .exits(0);
    root("DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends sudo /tmp/package.deb");
    root(&format!("pg_conftool 18 main set port {port} && pg_ctlcluster 18 main start"));
    let settings =
        || root("find /etc/postgresql /etc/pam.d -type f -printf '%p %u %m ' -exec md5sum {} ';' | sort");
    let untouched = settings();

    postgres("createuser app && pg_bearer keygen trial && mkdir keys && mv trial.pem keys");
    let mint = "pg_bearer mint --key trial.key --shape talos --identity billing --grant";
    let [token, wrong] =
        ["postgres", "other"].map(|database| postgres(&format!("{mint} {database}=read_write")));
    let setup = "pg_bearer setup --profile talos --keys keys --grant read_write=app --token-stdin --apply";
    let refusals = || root("cat /var/log/postgresql/*.log").matches("role_not_granted").count();

    let restart = dba(setup).feed(&token).exits(0).out;
    let log_in = |token: &str| Session::connect(port, &"app".into(), Credential::Bearer(token.trim()));
    assert_eq!(log_in(&token).unwrap().sql("SELECT system_user"), "oauth:billing");
    assert!(log_in(&wrong).is_err());
    assert_eq!(refusals(), 1);
    obey(&restart);
    assert_eq!(log_in(&token).unwrap().sql("SELECT system_user"), "oauth:billing");

    let setup = format!("{setup} --route password");
    obey(&dba(&setup).feed(&token).exits(1).err);
    dba(&setup).feed(&token).exits(0);
    let psql =
        "PGPASSWORD=$(cat) PGSSLMODE=require psql -h 127.0.0.1 -U app -d postgres -Atc 'SELECT system_user'";
    assert_eq!(dba(psql).feed(&token).line(), "pam:billing");
    dba(psql).feed(&wrong).fails(2, "PAM authentication failed");
    assert_eq!(refusals(), 2);
    postgres("pg_bearer check");

    // The steps under "Removing".
    postgres(r#"psql -c "SELECT bearer.issue_token('app')""#);
    let left_to_root = postgres("pg_bearer setup --undo");
    let removal = examples("getting-started/install.md", "sql").concat() + "DROP EXTENSION pg_bearer";
    dba("psql --set=ON_ERROR_STOP=1").feed(removal).exits(0);
    obey(&left_to_root);
    root("apt-get remove -y postgresql-18-pg-bearer");
    postgres("rm -rf 18/main/pg_bearer");

    assert_eq!(settings(), untouched);
    assert_eq!(root("find / -xdev -name '*pg?bearer*'"), "");
    root("pg_ctlcluster 18 main restart");
    let dump = postgres("pg_dumpall");
    assert_mentions(&dump, &["CREATE ROLE app"]);
    assert_omits(&dump, &["bearer"]);
}
