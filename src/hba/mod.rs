//! The lines of `pg_hba.conf` that lead to this library, read from the files on disk.
//!
//! A real login is told its line by PostgreSQL. The worker and the SQL functions have to look, and
//! PostgreSQL exports its parser but not its matching, which this file follows.

pub(crate) mod pam_service;

use pg_bearer_core::config::Problem;
use pg_bearer_core::{Line, Mapping};
use pgrx::Spi;

use self::pam_service::{PamArguments, Service};
use crate::pg::auth_files::{self, Method, Pattern, Rule};
use crate::pg::roles;

/// A rule of `pg_hba.conf`, and one way in which it calls this library.
pub(crate) struct TokenLine {
    pub(crate) rule: Rule,
    /// For a `pam` rule, the arguments in its service file.
    pam: Option<Result<PamArguments, Problem>>,
}

/// The token lines in order, and what is wrong in the files.
pub(crate) fn read() -> (Vec<TokenLine>, Vec<Problem>) {
    let (rules, mut problems) = auth_files::rules();
    let mut lines = Vec::new();
    for rule in rules {
        match &rule.method {
            Method::OAuth { validator, .. } if validator.contains("pg_bearer") => {
                lines.push(TokenLine { rule, pam: None })
            }
            Method::Pam { service } => {
                let service = Service::read(service);
                problems.extend(service.problems);
                lines.extend(
                    service.rules.into_iter().map(|pam| TokenLine { rule: rule.clone(), pam: Some(pam) }),
                );
            }
            _ => {}
        }
    }
    (lines, problems)
}

impl TokenLine {
    pub(crate) fn line(&self) -> Result<Line<'_>, Problem> {
        match (&self.pam, &self.rule.method) {
            (Some(arguments), _) => arguments.as_ref().map(PamArguments::line).map_err(Problem::clone),
            (None, Method::OAuth { issuer, scope, map, delegated, .. }) => {
                let mapping =
                    if *delegated { Mapping::Delegated } else { Mapping::PostgreSql(map.as_deref()) };
                Ok(Line { issuer, scope, mapping })
            }
            (None, _) => unreachable!("`read` keeps only oauth and pam rules"),
        }
    }

    /// Whether the line is for this role and database, from whatever address. `None` is physical replication.
    pub(crate) fn fits(&self, role: &str, database: Option<&str>) -> bool {
        let fits_database = |pattern: &Pattern| match (database, pattern.keyword()) {
            (None, keyword) => keyword == Some("replication"),
            (Some(_), Some("all")) => true,
            (Some(_), Some("replication")) => false,
            (Some(database), Some("sameuser")) => database == role,
            (Some(database), Some("samerole" | "samegroup")) => roles::is_member(role, database),
            (Some(database), _) => names(pattern, database),
        };
        self.rule.databases.iter().any(fits_database)
            && self.rule.roles.iter().any(|pattern| fits_role(pattern, role))
    }
}

pub(crate) fn map_on_disk_allows(map: &str, identity: &str, role: &str) -> bool {
    auth_files::mappings().0.iter().filter(|mapping| mapping.map == map).any(|mapping| {
        let Some(regex) = mapping.identity.text.strip_prefix('/') else {
            return mapping.identity.text == identity && fits_role(&mapping.role, role);
        };
        let Some(captured) = regex_match(regex, identity) else { return false };
        let is_plain = !mapping.role.text.starts_with('/') && group(&mapping.role).is_none();
        if is_plain && mapping.role.text.contains("\\1") {
            captured.is_some_and(|captured| mapping.role.text.replacen("\\1", &captured, 1) == role)
        } else {
            fits_role(&mapping.role, role)
        }
    })
}

fn fits_role(pattern: &Pattern, role: &str) -> bool {
    match group(pattern) {
        Some(group) => roles::is_member(role, group),
        None => pattern.keyword() == Some("all") || names(pattern, role),
    }
}

fn group(pattern: &Pattern) -> Option<&str> {
    pattern.keyword()?.strip_prefix('+')
}

fn names(pattern: &Pattern, name: &str) -> bool {
    match pattern.text.strip_prefix('/') {
        Some(regex) => regex_match(regex, name).is_some(),
        None => pattern.text == name,
    }
}

/// Uses PostgreSQL's own regular expressions. On a match, gives the first group if there is one.
fn regex_match(regex: &str, text: &str) -> Option<Option<String>> {
    const QUERY: &str = "SELECT pg_catalog.regexp_match($1 COLLATE pg_catalog.\"C\", $2)";
    let groups = |regex: &str| {
        let found =
            Spi::connect(|spi| spi.select(QUERY, None, &[text.into(), regex.into()])?.first().get_one());
        found.ok().flatten().unwrap_or_default()
    };
    // An empty group after the pattern shows whether the pattern has groups of its own.
    let (found, with_extra): (Vec<Option<String>>, Vec<Option<String>>) =
        (groups(regex), groups(&format!("{regex}()")));
    found.into_iter().next().map(|first| first.filter(|_| with_extra.len() > 1))
}
