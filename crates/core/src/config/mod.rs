//! From settings to what logins run against, and what stays when a reload goes wrong.

mod issuer;
mod issuers_file;
mod policy;
mod profile;
mod provider;
mod rules;
mod setting;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

pub use issuer::Issuer;
pub use policy::Policy;
pub(crate) use policy::Validation;

pub(crate) use profile::{Dialect, KidRule, Profile};
pub use provider::{Provider, Transport};
pub(crate) use rules::{Grants, Rules};
pub use setting::{Scope, Setting};
pub use values::Settings;
pub(crate) use values::unquote;

use crate::deny::{Denial, Fingerprint};
pub use crate::problem::{Finding, Problem, Severity};
use crate::text::quote;
use crate::{Refusal, Secret, Time};

/// Everything that logins need of the settings, and of the files that they name.
pub struct Config {
    issuers: Issuers,
    issued_max_ttl: Result<Duration, Problem>,
    hmac_secrets: Result<Vec<Secret>, Problem>,
    /// What is wrong or doubtful, in the order found.
    pub findings: Vec<Finding>,
}

enum Issuers {
    /// The GUCs serve every line.
    Any(Loaded),
    /// The tables of `issuers_file`, by the line's issuer.
    Tables(BTreeMap<String, Loaded>),
}

type Loaded = Result<Box<Issuer>, Problem>;

/// How to load.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    /// What was in force, and stays where the new settings are broken.
    pub previous: Option<&'a Config>,
    /// Read files for this issuer alone, as a single login needs no others.
    pub only: Option<&'a str>,
    /// The time of loading.
    pub now: Time,
}

impl Config {
    /// Reads the settings and their files. Relative paths start at the working directory, which in
    /// a server is the data directory. Whatever is broken refuses the logins that depend on it.
    pub fn load(settings: &Settings, load: Load<'_>) -> Self {
        let mut findings = Vec::new();
        let issuers = match settings.path(Setting::IssuersFile) {
            None => {
                let previous = match load.previous.map(|config| &config.issuers) {
                    Some(Issuers::Any(loaded)) => loaded.as_deref().ok(),
                    _ => None,
                };
                match (Policy::new(settings), previous) {
                    // The switch from a file to GUCs failed, so the file's tables are the last good policy.
                    (Err(problem), None) => Issuers::last_good(problem, load, &mut findings),
                    (policy, _) => Issuers::Any(Issuer::load(policy, previous, load.now, &mut findings)),
                }
            }
            Some(path) => Issuers::from_file(path, settings, load, &mut findings),
        };
        let hmac_secrets = settings.path(Setting::HmacSecretsFile).map_or(Ok(Vec::new()), |path| {
            issuer::read_secrets(&path, settings.subject(Setting::HmacSecretsFile))
        });
        let last_secrets = load.previous.and_then(|config| config.hmac_secrets.as_ref().ok());
        let last_ttl = load.previous.and_then(|config| config.issued_max_ttl.as_ref().ok());
        Self {
            issuers,
            issued_max_ttl: or_last_good(settings.duration(Setting::IssuedMaxTtl), last_ttl, &mut findings),
            hmac_secrets: or_last_good(
                hmac_secrets,
                last_secrets.filter(|all| !all.is_empty()),
                &mut findings,
            ),
            findings,
        }
    }

    /// What applies to lines with this `issuer`.
    pub fn issuer(&self, issuer: &str) -> Result<&Issuer, Refusal> {
        let loaded = match &self.issuers {
            Issuers::Any(loaded) => loaded,
            Issuers::Tables(tables) => {
                tables.get(issuer).ok_or_else(|| Refusal::IssuerUnconfigured { issuer: issuer.to_owned() })?
            }
        };
        loaded.as_deref().map_err(|problem| problem.clone().into())
    }

    /// The issuers that have a table in `issuers_file`.
    pub fn table_names(&self) -> Vec<&str> {
        match &self.issuers {
            Issuers::Any(_) => Vec::new(),
            Issuers::Tables(tables) => tables.keys().map(String::as_str).collect(),
        }
    }

    /// The entry that denies a login on `issuer`'s line. This cluster's own tokens belong to no
    /// issuer and work on any line that takes them, so every issuer's list applies to those.
    pub(crate) fn denial(&self, issuer: &str, is_issued: bool, login: &[Fingerprint]) -> Option<Denial> {
        let find = |issuer: &Issuer| issuer.denials().find(login);
        match &self.issuers {
            Issuers::Tables(tables) if is_issued => tables.values().flatten().find_map(|issuer| find(issuer)),
            _ => find(self.issuer(issuer).ok()?),
        }
    }

    /// Whether all the lists that [`Self::denial`] searches for an issued token are whole.
    pub(crate) fn check_deny_lists(&self) -> Result<(), Problem> {
        match &self.issuers {
            Issuers::Tables(tables) => {
                tables.values().flatten().try_for_each(|issuer| issuer.check_deny_list())
            }
            Issuers::Any(_) => Ok(()),
        }
    }

    pub(crate) fn issued_max_ttl(&self) -> Result<Duration, Problem> {
        self.issued_max_ttl.clone()
    }

    /// The current secret first, then the retired ones.
    pub(crate) fn hmac_secrets(&self) -> Result<&[Secret], Problem> {
        self.hmac_secrets.as_deref().map_err(Problem::clone)
    }
}

impl Issuers {
    fn from_file(path: PathBuf, gucs: &Settings, load: Load<'_>, findings: &mut Vec<Finding>) -> Self {
        for setting in
            Setting::ALL.iter().filter(|setting| setting.scope() == Scope::Issuer && gucs.is_set(**setting))
        {
            let hint = "Move it into the issuer's table.";
            findings.push(Finding::warning(gucs.problem(
                *setting,
                "it is ignored, because issuers_file is set",
                hint,
            )));
        }
        let tables = match issuers_file::read(&path) {
            Ok(tables) => tables,
            Err(problem) => {
                // The GUCs' policy serves any line, and the same reload may have added another issuer's.
                let previous = load.previous.filter(|config| matches!(config.issuers, Self::Tables(_)));
                return Self::last_good(problem, Load { previous, ..load }, findings);
            }
        };
        let wanted = tables.into_iter().filter(|(name, _)| load.only.is_none_or(|only| only == name));
        let loaded = wanted.map(|(name, settings)| {
            let previous = match load.previous.map(|config| &config.issuers) {
                Some(Self::Tables(tables)) => tables.get(&name).and_then(|loaded| loaded.as_deref().ok()),
                // The GUCs' keys may be another issuer's, and must not vouch for this one.
                _ => None,
            };
            let policy = settings.and_then(|settings| Policy::new(&settings));
            (name, Issuer::load(policy, previous, load.now, findings))
        });
        Self::Tables(loaded.collect())
    }

    /// Keeps every previous policy, but reads its files again: a removed key must still stop working.
    fn last_good(problem: Problem, load: Load<'_>, findings: &mut Vec<Finding>) -> Self {
        let previous = load
            .previous
            .map(|config| &config.issuers)
            .filter(|issuers| !matches!(issuers, Self::Any(Err(_))));
        findings.push(Finding::error(problem.clone(), previous.is_some()));
        let mut again = |loaded: &Loaded| {
            let issuer = loaded.as_deref().map_err(Problem::clone)?;
            Issuer::load(Ok(issuer.policy.clone()), Some(issuer), load.now, findings)
        };
        match previous {
            None => Self::Any(Err(problem)),
            Some(Self::Any(loaded)) => Self::Any(again(loaded)),
            Some(Self::Tables(tables)) => {
                Self::Tables(tables.iter().map(|(name, l)| (name.clone(), again(l))).collect())
            }
        }
    }
}

/// Takes the new value, or reports why not and falls back on the last good one.
fn or_last_good<T: Clone>(
    new: Result<T, Problem>,
    last: Option<&T>,
    findings: &mut Vec<Finding>,
) -> Result<T, Problem> {
    new.or_else(|problem| {
        findings.push(Finding::error(problem.clone(), last.is_some()));
        last.cloned().ok_or(problem)
    })
}

/// A hint that offers the closest of `known`, or else lists them.
fn suggest<'a>(wrong: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let wrong = wrong.to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&wrong, &name.to_lowercase());
    match known.clone().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|best| likeness(best) > 0.8)
    {
        Some(best) => format!("Perhaps you meant {}.", quote(best)),
        None => format!("Use one of: {}.", known.collect::<Vec<_>>().join(", ")),
    }
}
