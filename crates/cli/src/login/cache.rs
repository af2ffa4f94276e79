//! The tokens that `login` keeps between runs.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pg_bearer_provider::lock_within;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::options::Options;
use crate::failure::{Context, Failure, Result};
use crate::{private_file, terminal};

/// Times are seconds since 1970.
#[derive(Serialize, Deserialize)]
pub(super) struct Tokens {
    pub(super) access_token: String,
    pub(super) refresh_token: Option<String>,
    obtained_at: u64,
    pub(super) expires_at: u64,
}

impl Tokens {
    pub(super) fn new(access_token: String, refresh_token: Option<String>, lifetime: Duration) -> Self {
        const LONGEST: u64 = 365 * 24 * 60 * 60;
        let now = now();
        Self {
            access_token,
            refresh_token,
            obtained_at: now,
            expires_at: now + lifetime.as_secs().min(LONGEST),
        }
    }

    /// Whether there is no need to renew yet.
    pub(super) fn is_fresh(&self, min_ttl: Option<Duration>) -> bool {
        let half_life = self.expires_at.saturating_sub(self.obtained_at) / 2;
        self.outlasts(min_ttl.or(Some(Duration::from_secs(half_life.min(60)))))
    }

    pub(super) fn outlasts(&self, min_ttl: Option<Duration>) -> bool {
        now() + min_ttl.unwrap_or_default().as_secs() < self.expires_at
    }
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// The file for one issuer, client, scope and audience.
pub(super) struct Cache {
    path: PathBuf,
}

impl Cache {
    pub(super) fn open(options: &Options) -> Result<Self> {
        let mut key =
            json!([options.issuer, options.client_id, options.scopes(), options.audience]).to_string();
        // A service's token must never pass for a person's, nor hers for its.
        if options.client_credentials {
            key += "client_credentials";
        }
        let folder = std::env::var_os("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .or_else(|| Some(std::env::home_dir()?.join(".cache")))
            .ok_or_else(|| Failure::new("cannot find a cache folder").hint("Set HOME or XDG_CACHE_HOME."))?
            .join("pg_bearer/logins");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .or_could_not(format!("create \"{}\"", folder.display()))?;
        let name = URL_SAFE_NO_PAD.encode(openssl::sha::sha256(key.as_bytes()));
        Ok(Self { path: folder.join(format!("login-{name}.json")) })
    }

    /// Keeps other runs out until the result is dropped. Only a `patient` run waits out a browser visit.
    pub(super) fn lock(&self, patient: bool) -> Result<File> {
        // A renewal rarely takes longer than the first, and times out before the second.
        const QUIET_WAIT: Duration = Duration::from_secs(5);
        const LONGEST_WAIT: Duration = super::http::TIMEOUT.saturating_mul(3);

        let path = self.path.with_extension("lock");
        let action = format!("lock \"{}\"", path.display());
        let file = File::options().append(true).create(true).mode(0o600).open(&path).or_could_not(&action)?;
        if lock_within(&file, if patient { QUIET_WAIT } else { LONGEST_WAIT }).or_could_not(&action)? {
            return Ok(file);
        }
        if !patient {
            return Err(Failure::new("another \"pg_bearer login\" is still signing in"));
        }
        terminal::prompt("Waiting for another \"pg_bearer login\" to finish signing in.");
        file.lock().or_could_not(&action)?;
        Ok(file)
    }

    /// A file that is damaged, or that others could have read or written, counts as absent.
    pub(super) fn load(&self) -> Option<Tokens> {
        let cause = if fs::metadata(&self.path).ok()?.permissions().mode() & 0o077 != 0 {
            "other users have access to it"
        } else if let Some(tokens) =
            fs::read(&self.path).ok().and_then(|json| serde_json::from_slice(&json).ok())
        {
            return Some(tokens);
        } else {
            "it is damaged"
        };
        terminal::warn(&format!("ignoring \"{}\": {cause}", self.path.display()));
        None
    }

    pub(super) fn store(&self, tokens: &Tokens) -> Result<()> {
        let action = format!("write \"{}\"", self.path.display());
        private_file::replace(&self.path, &serde_json::to_vec(tokens).or_could_not(&action)?)
            .or_could_not(&action)
    }

    pub(super) fn remove(&self) -> Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.or_could_not(format!("remove \"{}\"", self.path.display())),
        }
    }
}
