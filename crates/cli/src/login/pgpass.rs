//! Puts a password into libpq's password file, and leaves its other lines as they are.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;

use libpq::connection::Info;
use pg_bearer_pq::{Endpoint, Target};

use crate::failure::{Context, Failure, Result};
use crate::private_file;

/// libpq looks up its default socket directory, one of these by build, as `localhost`.
const DEFAULT_SOCKET_FOLDERS: [&str; 3] = ["/tmp", "/run/postgresql", "/var/run/postgresql"];

/// Where libpq would connect. The server is not tried, as a tool may reach it through a tunnel of its own.
/// The database is empty if none is named.
pub(super) fn endpoint(target: &Target) -> Result<Endpoint> {
    let defaults = Info::defaults().or_could_not("read libpq's defaults")?;
    let mut options: HashMap<String, String> = defaults
        .into_iter()
        .filter_map(|option| Some((option.keyword, option.val?)))
        .chain(target.options().or_could_not("read -d")?)
        .filter(|(_, value)| !value.is_empty())
        .collect();
    let service = options.remove("service").filter(|name| std::env::var("PGSERVICE").as_ref() != Ok(name));
    let mut take = |keyword| options.remove(keyword);
    let endpoint = Endpoint {
        host: take("host").or_else(|| take("hostaddr")).unwrap_or_else(|| "localhost".to_owned()),
        port: take("port").unwrap_or_default(),
        database: take("dbname").unwrap_or_default(),
        user: take("user").ok_or_else(|| Failure::new("--pgpass needs a role").hint("Give -U."))?,
        passfile: take("passfile"),
    };
    if service.is_some() || endpoint.host.contains(',') {
        return Err(Failure::new("--pgpass cannot take a list of hosts, or a service in -d")
            .hint("Run it once for each host. Name a service in PGSERVICE."));
    }
    Ok(endpoint)
}

/// Returns the file's path.
pub(super) fn store(endpoint: &Endpoint, password: &str) -> Result<PathBuf> {
    let path = (endpoint.passfile.as_ref().map(PathBuf::from))
        .or_else(|| Some(std::env::home_dir()?.join(".pgpass")))
        .ok_or_else(|| Failure::new("cannot find the password file").hint("Set HOME or PGPASSFILE."))?;
    // A link stays a link.
    let path = fs::canonicalize(&path).unwrap_or(path);
    let action = format!("write \"{}\"", path.display());
    let unfit = |cause| Failure::new(format!("cannot {action}: {cause}"));
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(unfit("it is not a plain file"));
    }

    let mut hosts = vec![endpoint.host.as_str()];
    hosts.extend(DEFAULT_SOCKET_FOLDERS.contains(&hosts[0]).then_some("localhost"));
    let database = if endpoint.database.is_empty() { "*:".to_owned() } else { field(&endpoint.database) };
    let key =
        |host: &str| [field(host), field(&endpoint.port), database.clone(), field(&endpoint.user)].concat();
    let keys: Vec<_> = hosts.into_iter().map(key).collect();
    if keys[0].contains(['\r', '\n']) {
        return Err(unfit("a name holds a line break"));
    }

    // The folder is what gets locked, since the file is about to be replaced.
    let folder = File::open(private_file::folder_of(&path)).or_could_not(&action)?;
    // Some network file systems cannot lock a folder. The replacement is atomic all the same.
    let _ = folder.lock();
    let old = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        outcome => outcome.or_could_not(&action)?,
    };
    if old.contains(&0) {
        return Err(unfit("it is saved as UTF-16 or is not text, so libpq cannot read it"));
    }

    // The first line that matches wins, so the new one goes first.
    let mut new =
        keys.iter().map(|key| format!("{key}{}\n", escaped(password))).collect::<String>().into_bytes();
    let lines =
        old.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&old).split_inclusive(|&byte| byte == b'\n');
    new.extend(lines.filter(|line| !keys.iter().any(|key| line.starts_with(key.as_bytes()))).flatten());
    private_file::replace(&path, &new).or_could_not(&action)?;
    Ok(path)
}

/// A field and its colon. A lone `*` would match every name.
fn field(text: &str) -> String {
    format!("{}:", escaped(text).replace('*', r"\*"))
}

fn escaped(text: &str) -> String {
    text.replace('\\', r"\\").replace(':', r"\:")
}
