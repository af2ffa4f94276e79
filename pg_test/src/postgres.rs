//! What a cluster is made from: an installation, the user that runs it, and this project's build.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

/// Small WAL segments make the template quick to copy.
const INITDB_OPTIONS: [&str; 6] = [
    "--username=postgres",
    "--auth=reject",
    "--encoding=UTF8",
    "--no-locale",
    "--no-sync",
    "--wal-segsize=1",
];

/// The user and group that servers run as when the tests run as root, which PostgreSQL refuses.
static SERVER_USER: LazyLock<Option<(u32, u32)>> = LazyLock::new(|| {
    let id = |flag| output(Command::new("id").args([flag, "nobody"])).parse().expect("a numeric id");
    rustix::process::geteuid().is_root().then(|| (id("-u"), id("-g")))
});

/// A PostgreSQL installation.
#[derive(Clone)]
pub struct Postgres {
    pub bindir: PathBuf,
    pub pkglibdir: PathBuf,
    pub headers: PathBuf,
}

impl Postgres {
    /// The installation that `PG_CONFIG` names.
    pub fn from_env() -> Self {
        Self::new(env::var_os("PG_CONFIG").expect("PG_CONFIG is not set; run this through ./dev"))
    }

    pub fn new(pg_config: impl AsRef<OsStr>) -> Self {
        let ask = |option| PathBuf::from(output(Command::new(&pg_config).arg(option)));
        Self { bindir: ask("--bindir"), pkglibdir: ask("--pkglibdir"), headers: ask("--includedir-server") }
    }

    /// Fills `data` with a copy of a cluster that `initdb` made once for this installation.
    pub(crate) fn initialize(&self, data: &Path) {
        let server = fs::metadata(self.bindir.join("postgres")).expect("the server binary");
        let mut hasher = DefaultHasher::new();
        (server.len(), server.mtime(), INITDB_OPTIONS).hash(&mut hasher);
        let templates = built("templates");
        let template = templates.join(format!("{:016x}", hasher.finish()));

        fs::create_dir_all(&templates).expect("create the templates folder");
        let lock = File::create(templates.join("lock")).expect("create the templates lock");
        lock.lock().expect("lock the templates");
        if !template.exists() {
            let scratch = scratch_folder();
            let fresh = scratch.path().join("data");
            output(server_command(self.bindir.join("initdb")).args(INITDB_OPTIONS).arg(&fresh));
            let partial = TempDir::new_in(&templates).expect("create a template folder");
            copy_tree(&fresh, &partial.path().join("data"), &|_| ());
            fs::rename(partial.path().join("data"), &template).expect("publish the template");
        }
        lock.unlock().expect("unlock the templates");
        copy_tree(&template, data, &give_to_server);
    }
}

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("pg_test lies inside the checkout")
}

/// A file that cargo built with the running program's profile, such as `pg_bearer`.
pub fn built(name: &str) -> PathBuf {
    let program = env::current_exe().expect("the running program's path");
    let folder = program.ancestors().skip(1).find(|folder| !folder.ends_with("deps"));
    folder.expect("cargo's output folder").join(name)
}

/// The library under test: the one that `PG_BEARER_LIBRARY` names, or else the one just built.
pub fn library() -> PathBuf {
    env::var_os("PG_BEARER_LIBRARY").map_or_else(|| built("libpg_bearer.so"), PathBuf::from)
}

/// A build of pg_bearer.
#[derive(Clone)]
pub struct Release {
    pub version: String,
    pub library: PathBuf,
    /// The root of its source.
    pub source: PathBuf,
}

impl Release {
    /// The one under test.
    pub fn current() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), library: library(), source: repository().into() }
    }

    /// Lays out `lib/` and `share/` under `root`, where the server's user can read them.
    pub(crate) fn stage(&self, root: &Path) {
        let (source, staged) = (&self.library, root.join("lib/pg_bearer.so"));
        create_folders(&root.join("lib"));
        _ = fs::remove_file(&staged);
        let metadata = fs::metadata(source).unwrap_or_else(|error| panic!("{}: {error}", source.display()));
        let readable = metadata.mode() & 0o004 != 0;
        if !readable || fs::hard_link(source, &staged).is_err() {
            fs::copy(source, &staged).expect("copy the library");
            give_to_server(&staged);
        }

        let read = |name: &str| fs::read_to_string(self.source.join(name));
        let write = |name: &str, text: String| {
            write_for_server(&root.join("share/extension").join(name), text.as_bytes())
        };
        write(
            "pg_bearer.control",
            read("pg_bearer.control").expect("the control file").replace("@CARGO_VERSION@", &self.version),
        );
        // In 0.1.0, the script has a second part.
        let script =
            read("sql/pg_bearer.sql").expect("the script") + &read("sql/scim.sql").unwrap_or_default();
        write(&format!("pg_bearer--{}.sql", self.version), script);
        for file in fs::read_dir(self.source.join("sql")).expect("the scripts").flatten() {
            if let Some(name) = file.file_name().to_str().filter(|name| name.contains("--")) {
                write(name, fs::read_to_string(file.path()).expect("an update script"));
            }
        }
    }
}

/// A temporary folder that belongs to the server's user.
pub(crate) fn scratch_folder() -> TempDir {
    let folder = TempDir::with_prefix("pg_bearer-").expect("create a scratch folder");
    give_to_server(folder.path());
    folder
}

/// A command that runs as the server's user, with no proxy or `PG*` variable inherited.
pub(crate) fn server_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = clean_command(program);
    command.current_dir("/");
    if let Some((user, group)) = *SERVER_USER {
        command.uid(user).gid(group);
    }
    command
}

pub(crate) fn clean_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// Replaces a file atomically, with mode 0600.
pub(crate) fn write_for_server(path: &Path, contents: &[u8]) {
    let folder = path.parent().expect("a file has a folder");
    create_folders(folder);
    let file = tempfile::NamedTempFile::new_in(folder).expect("create a file");
    fs::write(&file, contents).expect("write a file");
    give_to_server(file.path());
    file.persist(path).expect("move a file into place");
}

pub(crate) fn create_folders(path: &Path) {
    if !path.exists() {
        create_folders(path.parent().expect("the root exists"));
        fs::create_dir(path).expect("create a folder");
        give_to_server(path);
    }
}

pub(crate) fn give_to_server(path: &Path) {
    if let Some((user, group)) = *SERVER_USER {
        lchown(path, Some(user), Some(group)).expect("give a file to the server's user");
    }
}

fn copy_tree(from: &Path, to: &Path, finish: &dyn Fn(&Path)) {
    if from.is_dir() {
        fs::create_dir(to).expect("create a folder");
        fs::set_permissions(to, fs::Permissions::from_mode(0o700)).expect("set a folder's mode");
        for entry in fs::read_dir(from).expect("list a folder") {
            let name = entry.expect("read a folder").file_name();
            copy_tree(&from.join(&name), &to.join(&name), finish);
        }
    } else {
        fs::copy(from, to).expect("copy a file");
    }
    finish(to);
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("could not run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
