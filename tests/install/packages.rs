//! The tarball, the .deb and the extension image, packed from the debug build, and the manual's pages that start from them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use pg_test::command::{Home, Run, Runs, examples};
use pg_test::installation::Installation;
use pg_test::{Cluster, Credential, Key, Line, PATIENCE, Route, built, claims, issuer, offline, repository};
use serde_json::json;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The package whose name has this ending.
fn package(ending: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = built("packages");
        let _ = fs::remove_dir_all(&folder);
        Command::new(repository().join("dev"))
            .args(["package", "--debug", "--out"])
            .arg(&folder)
            .run()
            .exits(0);
        folder
    });
    let mut files = fs::read_dir(&*FOLDER).unwrap().map(|file| file.unwrap().path());
    files.find(|path| path.to_str().unwrap().ends_with(ending)).expect("a package")
}

/// Unpacks the tarball and runs its script, under a umask that must not matter.
fn install_script(pg_config: &Path, option: &str) -> Run {
    let folder = Home::default();
    let script = r#"umask 077 && tar -xf "$0" && cd pg_bearer-* && ./install.sh $1"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).arg(package(".tar.gz")).arg(option);
    shell.env("PG_CONFIG", pg_config).current_dir(folder.path("")).run()
}

pub(crate) fn installed() -> Installation {
    let postgres = Installation::default();
    install_script(&postgres.pg_config, "").exits(0);
    postgres
}

#[test]
fn the_tarball_installs_upgrades_and_is_removed() {
    let postgres = installed();
    let cluster = postgres.working_cluster();
    cluster.command("pg_bearer").arg("check").run().exits(0);
    let linked = Command::new("ldd").arg(postgres.folder("--bindir").join("pg_bearer")).run().exits(0).out;
    let own_libpq = postgres.folder("--bindir").join("../lib/libpq.so.5");
    assert_eq!(linked.contains(own_libpq.to_str().unwrap()), own_libpq.exists(), "{linked}");

    // An upgrade must not write into the library that the running server has mapped.
    let mapped = cluster.library().metadata().unwrap().ino();
    install_script(&postgres.pg_config, "").exits(0);
    assert_ne!(cluster.library().metadata().unwrap().ino(), mapped);

    let sample = postgres.folder("--sharedir").join("pg_bearer/examples/pg_bearer.pam");
    let key = Key::new("key", "EdDSA");
    cluster.write("keys/key.pem", key.public_pem());
    cluster
        .pam_service("sample", fs::read_to_string(sample).unwrap().replace("https://id.example", issuer()));
    cluster.hba("host all all 127.0.0.1/32 pam pamservice=sample").restart();
    let token = key.sign(&claims(json!({})));
    assert_eq!(
        cluster.connect("alice", Credential::Password(&token)).unwrap().sql("SELECT system_user"),
        "pam:alice"
    );

    // The steps under "Removing".
    cluster.sql("SELECT bearer.issue_token('alice')");
    cluster.hba("").reload();
    let removal = examples("getting-started/install.md", "sql").concat() + "DROP EXTENSION pg_bearer";
    cluster.command("psql").arg("--set=ON_ERROR_STOP=1").feed(removal).exits(0);
    cluster.policy(&[]).unset("shared_preload_libraries").unset("oauth_validator_libraries").stop();
    install_script(&postgres.pg_config, "--uninstall").exits(0);
    assert_eq!(postgres.files(), [] as [PathBuf; 0]);
    cluster.start();
    let dump = cluster.command("pg_dumpall").run().exits(0).out;
    assert!(dump.contains("CREATE ROLE alice") && !dump.contains("bearer"), "{dump}");
}

#[test]
fn the_tarball_refuses_another_postgresql() {
    install_script(Path::new("/bin/true"), "").fails(1, "not to PostgreSQL 18");
    install_script(&Home::default().path("absent"), "").fails(1, "set PG_CONFIG");
}

#[test]
fn the_first_login_page_works_as_written() {
    let postgres = installed();
    let untouched =
        postgres.cluster().preloaded(false).set("oauth_validator_libraries", "").without_extension();
    let cluster = untouched.hba("host all all 127.0.0.1/32 scram-sha-256").start();
    // Only the PAM folder differs, since a test must not change the system's.
    let script = examples("getting-started/first-login.md", "sh")
        .concat()
        .replace("sudo tee /etc/pam.d/", "tee data/pam.d/");
    assert!(!script.contains("sudo"));

    let mut shell = cluster.server_command("/bin/bash");
    shell.env("PATH", format!("{}:/usr/bin:/bin", postgres.folder("--bindir").display()));
    shell.env("PGHOST", cluster.root()).env("PGPORT", cluster.port().to_string()).env("PGUSER", "postgres");
    let run = shell.current_dir(cluster.root()).args(["-ec", &script]).run().exits(1);
    assert_eq!(run.err, "");
    let [login, refusal] = examples("getting-started/first-login.md", "text").try_into().unwrap();
    assert!(run.out.contains("No problems found.") && run.out.contains(&login), "{}", run.out);
    assert!(run.out.ends_with(&refusal), "{}", run.out);
}

#[test]
fn the_deb_has_debians_layout_and_dependencies() {
    let (deb, root) = (package(".deb"), Home::default());
    let dpkg =
        |option: &str, argument: &[&str]| Command::new("dpkg-deb").arg(option).arg(&deb).args(argument).run();
    assert_eq!(dpkg("--field", &["Package"]).line(), "postgresql-18-pg-bearer");
    assert_eq!(dpkg("--field", &["Version"]).line(), format!("{VERSION}-1"));
    let depends = dpkg("--field", &["Depends"]).line();
    let names: Vec<_> = depends.split(", ").map(|entry| entry.split(' ').next().unwrap()).collect();
    for needed in ["postgresql-18", "libc6", "libpq5", "libssl3"] {
        assert!(names.iter().any(|name| name.starts_with(needed)), "{depends}");
    }

    let listing = dpkg("--contents", &[]).exits(0).out;
    assert!(listing.lines().all(|line| line.contains(" root/root ") && !line.contains("./etc")), "{listing}");
    for (mode, path) in [
        ("-rw-r--r--", "lib/postgresql/18/lib/pg_bearer.so"),
        ("-rwxr-xr-x", "lib/postgresql/18/bin/pg_bearer"),
        ("-rw-r--r--", "share/postgresql/18/extension/pg_bearer.control"),
        ("-rw-r--r--", &format!("share/postgresql/18/extension/pg_bearer--{VERSION}.sql")),
        ("-rw-r--r--", "share/man/man1/pg_bearer.1.gz"),
        ("-rw-r--r--", "share/zsh/vendor-completions/_pg_bearer"),
        ("-rw-r--r--", "share/fish/vendor_completions.d/pg_bearer.fish"),
        ("-rw-r--r--", "share/doc/postgresql-18-pg-bearer/copyright"),
    ] {
        let listed = |line: &str| line.starts_with(mode) && line.ends_with(&format!(" ./usr/{path}"));
        assert!(listing.lines().any(listed), "no {mode} {path} in\n{listing}");
    }

    dpkg("--raw-extract", &[root.path("deb").to_str().unwrap()]).exits(0);
    let inside = |script: &str| {
        Command::new("bash").args(["-ec", script]).current_dir(root.path("deb")).run().exits(0).out
    };
    inside("md5sum --check --quiet DEBIAN/md5sums");
    assert_eq!(inside("usr/bin/pg_bearer --version"), format!("pg_bearer {VERSION}\n"));
    assert!(inside("zcat usr/share/man/man1/pg_bearer-login.1.gz").contains(r"\-\-exchange"));
    let sample = inside("cat usr/share/doc/*/examples/pg_bearer.pam");
    assert!(sample.contains("account required /usr/lib/postgresql/18/lib/pg_bearer.so\n"), "{sample}");
    let unit = inside("cat usr/share/doc/*/examples/pg_bearer-scim.service");
    assert!(unit.contains("\nExecStart=/usr/lib/postgresql/18/bin/pg_bearer scim "), "{unit}");
    let completed = inside(
        ". usr/share/bash-completion/completions/pg_bearer
         COMP_WORDS=(pg_bearer login --logo) COMP_CWORD=2; _pg_bearer pg_bearer --logo login; echo $COMPREPLY",
    );
    assert_eq!(completed, "--logout\n");
}

#[test]
fn the_extension_image_works_as_cloudnativepg_mounts_it() {
    let folder = Home::default();
    // umoci checks each digest as it unpacks.
    let unpack = r#"mkdir layout && tar -xf "$0" -C layout && umoci raw unpack --rootless --image "layout:$1" volume
                    find volume/* ! -perm -o=r -o -type d ! -perm -o=x
                    chmod a+rx . volume && chmod -R a-w volume"#;
    let mut shell = Command::new("sh");
    shell.args(["-ec", unpack]).arg(package(".oci.tar")).arg(VERSION).current_dir(folder.path(""));
    assert_eq!(shell.run().exits(0).out, "", "the server's user must be able to read everything");

    let (volume, key) = (folder.path("volume"), Key::new("key", "EdDSA"));
    let postgres = Installation::default();
    let cluster = (Cluster::trusting(&key).installed_in(&postgres.pg_config).line(Line::default()))
        .set("dynamic_library_path", format!("$libdir:{}/lib", volume.display()))
        .set("extension_control_path", format!("$system:{}/share", volume.display()))
        .policy(&offline(&[("deny_file", "deny")]))
        .file("deny", "")
        .start();
    assert_eq!(cluster.sql("SELECT extversion FROM pg_extension WHERE extname = 'pg_bearer'"), VERSION);
    let stranger = key.sign(&claims(json!({"aud": "other"})));
    assert_eq!(cluster.login(Route::OAuth, "alice", &stranger).err().unwrap().code, "audience_mismatch");
    let mut session = cluster.login(Route::OAuth, "alice", &key.sign(&claims(json!({})))).unwrap();
    assert_eq!(session.sql("SELECT system_user"), "oauth:alice");

    // Only the worker ends a session, and it finds the library by the same path.
    cluster.write("deny", "identity alice\n");
    cluster.reload();
    assert!(session.ends_within(PATIENCE).is_some());
    Command::new("chmod").args(["-R", "u+w"]).arg(volume).run().exits(0);
}
