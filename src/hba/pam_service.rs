//! The PAM module's arguments, and finding them in a PAM service file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use pg_bearer_core::config::Problem;
use pg_bearer_core::text::{self, quote, quote_path};
use pg_bearer_core::{Line, Mapping};

use crate::pg;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// What PAM's own modules take. None changes anything here: an earlier module's password is always used.
const USUAL_ARGUMENTS: [&str; 11] = [
    "use_first_pass",
    "try_first_pass",
    "use_authtok",
    "use_mapped_pass",
    "authtok_type",
    "expose_account",
    "debug",
    "audit",
    "quiet",
    "no_warn",
    "nodelay",
];

/// `issuer=URL`, any number of `scope=NAME`, and perhaps `map=NAME`.
#[derive(Clone, Debug, Default)]
pub(crate) struct PamArguments {
    issuer: String,
    scope: String,
    map: Option<String>,
}

impl PamArguments {
    pub(crate) fn parse(words: &[String]) -> Result<Self, Problem> {
        let problem = |message| {
            let hint = "Give issuer=URL once, scope=NAME for each scope, and map=NAME at most once.";
            Problem::new("the PAM service file", message, hint)
        };
        let (mut issuer, mut scopes, mut map) = (None, Vec::new(), None);
        for word in words.iter().map(|word| word.trim()).filter(|word| !word.is_empty()) {
            if USUAL_ARGUMENTS.contains(&word.split('=').next().unwrap_or_default()) {
                continue;
            }
            // PAM does not know quotes, but whoever copies from pg_hba.conf brings them along.
            match word.split_once('=').map(|(name, value)| (name, value.trim_matches('"'))) {
                Some(("scope", value)) => scopes.push(value),
                Some(("issuer", value)) if issuer.is_none() && !value.is_empty() => {
                    issuer = Some(value.to_owned())
                }
                Some(("map", value)) if map.is_none() && !value.is_empty() => map = Some(value.to_owned()),
                _ => return Err(problem(format!("argument {} is unknown, empty or repeated", quote(word)))),
            }
        }
        let issuer = issuer.ok_or_else(|| problem("argument \"issuer\" is missing".to_owned()))?;
        Ok(Self { issuer, scope: scopes.join(" "), map })
    }

    pub(crate) fn line(&self) -> Line<'_> {
        Line { issuer: &self.issuer, scope: &self.scope, mapping: Mapping::Password(self.map.as_deref()) }
    }
}

/// What a service file says of this module. Files that it includes are not followed.
#[derive(Default)]
pub(crate) struct Service {
    /// One for each `auth` rule.
    pub(crate) rules: Vec<Result<PamArguments, Problem>>,
    /// Faults that stop PAM before or after the module runs.
    pub(crate) problems: Vec<Problem>,
}

impl Service {
    pub(crate) fn read(name: &str) -> Self {
        let path = path_of(name);
        let subject = format!("PAM service file {}", quote_path(&path));
        let mut service = Self::default();
        let text = match text::read(&path, MAX_FILE_BYTES) {
            Ok(text) => text,
            Err(error) => {
                // Other services are none of this module's business.
                service
                    .problems
                    .extend(name.contains("bearer").then(|| Problem::unreadable(subject, &error)));
                return service;
            }
        };
        let mut problem =
            |message: String, hint| service.problems.push(Problem::new(&subject, message, hint));
        let mut has_account_rule = false;
        for rule in text.replace("\\\n", " ").lines().map(words) {
            has_account_rule |=
                rule.first().is_some_and(|kind| kind.contains("account") || kind == "@include");
            let [kind, _control, module, arguments @ ..] = &rule[..] else { continue };
            if !Path::new(module).file_name().is_some_and(|name| name.to_string_lossy().contains("pg_bearer"))
            {
                continue;
            }
            if module.starts_with('/') && !Path::new(module).exists() {
                problem(
                    format!("module {} does not exist", quote(module)),
                    "Give the full path of pg_bearer.so.",
                );
            }
            if !pg::is_preloaded() && is_a_copy(Path::new(module)) {
                problem(
                    format!(
                        "module {} is a copy of the server's library, and one session cannot load both",
                        quote(module)
                    ),
                    "Give the path of the pg_bearer.so in \"pg_config --pkglibdir\".",
                );
            }
            if kind.trim_start_matches('-').eq_ignore_ascii_case("auth") {
                let named = |problem| Problem { subject: subject.clone(), ..problem };
                service.rules.push(PamArguments::parse(arguments).map_err(named));
            }
        }
        if !service.rules.is_empty() && !has_account_rule {
            problem("it has no account rule".to_owned(), "Add \"account required\" with the same module.");
        }
        if !service.rules.is_empty() && fs::read(&path).is_ok_and(|raw| raw != text.as_bytes()) {
            let message = "PAM cannot read its CRLF line ends, byte-order mark or UTF-16".to_owned();
            problem(message, "Save it as plain UTF-8 with Unix line ends.");
        }
        service
    }
}

fn is_a_copy(module: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let own = identity(Path::new(OsStr::from_bytes(pg::library::this_file().to_bytes())));
    identity(module).zip(own).is_some_and(|(module, own)| module != own)
}

fn path_of(service: &str) -> PathBuf {
    // Under pam_wrapper, this is where PAM itself looks.
    let folders = match env::var_os("PAM_WRAPPER_SERVICE_DIR") {
        Some(folder) => vec![PathBuf::from(folder)],
        None => vec!["/etc/pam.d".into(), "/usr/lib/pam.d".into()],
    };
    let paths: Vec<_> = folders.iter().map(|folder| folder.join(service.to_lowercase())).collect();
    paths.iter().find(|path| path.exists()).unwrap_or(&paths[0]).clone()
}

/// Splits a rule as pam.conf(5) says: at spaces, except within square brackets, up to a `#`.
fn words(line: &str) -> Vec<String> {
    let (mut words, mut rest) = (Vec::new(), line.split('#').next().unwrap_or_default().trim());
    while !rest.is_empty() {
        let split = match rest.strip_prefix('[') {
            Some(inside) => inside.split_once(']'),
            None => rest.split_once(char::is_whitespace),
        };
        let (word, after) = split.unwrap_or((rest, ""));
        words.push(word.to_owned());
        rest = after.trim_start();
    }
    words
}
