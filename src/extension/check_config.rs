//! `bearer.check_config()`: what a reload would make of the files as they are on disk.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use pg_bearer_core::config::{Config, Finding, Load, Policy, Problem, Setting, Severity};
use pg_bearer_core::text::{quote, quote_path};
use pg_bearer_core::{Line, Mapping, Refusal};
use pgrx::prelude::*;

use super::check_provider::check_provider;
use crate::hba::{self, TokenLine};
use crate::pg::{self, SqlText, auth_files, roles, sql_text};

/// The worker looks in several times a second, and is restarted after one.
const WORKER_SILENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Report(Vec<Finding>);

impl Report {
    pub(super) fn errors(&mut self, problems: impl IntoIterator<Item = Problem>) {
        self.0.extend(problems.into_iter().map(|problem| Finding::error(problem, false)));
    }

    pub(super) fn warnings(&mut self, problems: impl IntoIterator<Item = Problem>) {
        self.0.extend(problems.into_iter().map(Finding::warning));
    }
}

#[pg_extern(sql = false)]
fn check_config() -> TableIterator<
    'static,
    (name!(severity, &'static str), name!(subject, SqlText), name!(message, SqlText), name!(hint, SqlText)),
> {
    let row = |Finding { severity, problem, .. }| {
        (
            if severity == Severity::Error { "error" } else { "warning" },
            sql_text(problem.subject),
            sql_text(problem.message),
            sql_text(problem.hint),
        )
    };
    // Several lines can lead to one fault. Errors sort first.
    TableIterator::new(check().0.into_iter().map(row).collect::<BTreeSet<_>>())
}

fn check() -> Report {
    let (settings, file_problems) = pg::guc::settings_on_disk();
    let config = Config::load(&settings, Load { previous: None, only: None, now: pg::now() });
    let (token_lines, line_problems) = hba::read();
    let (mappings, map_problems) = auth_files::mappings();
    let mut report = Report(config.findings.clone());
    report.errors(file_problems.into_iter().chain(line_problems).chain(map_problems).chain(silent_worker()));
    report.warnings(config.lost_denials(&crate::config::current()));
    report.warnings(settings.path(Setting::HmacSecretsFile).and_then(|path| exposed_secret(&path)));
    if token_lines.is_empty() {
        let hint = "Add an oauth line, or a pam line whose service uses pg_bearer.so.";
        report.warnings([Problem::new("pg_hba.conf", "no line sends logins to pg_bearer", hint)]);
    }

    let mut issuers = BTreeSet::new();
    for token_line in &token_lines {
        match token_line.line() {
            Ok(line) => {
                check_line(token_line, &line, &mappings, &config, &mut report);
                issuers.insert(line.issuer);
            }
            Err(problem) => report.errors([problem]),
        }
    }
    for table in config.table_names().into_iter().filter(|table| !issuers.contains(table)) {
        let hint = "Name the table exactly as a line's issuer, or remove it.";
        report.warnings([Problem::new(
            format!("the table of issuer {}", quote(table)),
            "no line has this issuer",
            hint,
        )]);
    }
    for name in issuers {
        let Ok(issuer) = config.issuer(name) else { continue };
        check_policy(&issuer.policy, &mut report);
        // An oauth line first, as only those need what psql needs.
        let of_issuer =
            token_lines.iter().filter_map(|line| line.line().ok()).filter(|line| line.issuer == name);
        if let Some(line) = of_issuer.min_by_key(|line| matches!(line.mapping, Mapping::Password(_))) {
            check_provider(issuer, &line, &mut report);
        }
    }
    report
}

fn check_line(
    token_line: &TokenLine,
    line: &Line<'_>,
    mappings: &[auth_files::UserMapping],
    config: &Config,
    report: &mut Report,
) {
    let problem = |message: String, hint: &str| Problem::new(&token_line.rule.place, message, hint);
    if token_line.rule.allows_cleartext_network {
        let what = if matches!(line.mapping, Mapping::Password(_)) { "password" } else { "token" };
        report.warnings([problem(
            format!("the {what} can cross the network without TLS"),
            "Write hostssl in place of host.",
        )]);
    }
    if let Mapping::PostgreSql(Some(map)) | Mapping::Password(Some(map)) = line.mapping
        && mappings.iter().all(|mapping| mapping.map != map)
    {
        report.errors([problem(
            format!("user map {} has no line", quote(map)),
            "Add its lines to pg_ident.conf.",
        )]);
    }
    match config.issuer(line.issuer) {
        Ok(issuer) => {
            report.errors(issuer.policy.suits(line).err().map(|p| problem(p.to_string(), &p.hint)));
            report.warnings(issuer.policy.risks(line).iter().map(|p| problem(p.to_string(), &p.hint)));
        }
        Err(refusal @ Refusal::IssuerUnconfigured { .. }) => {
            let message = format!("the issuers file has no table for issuer {}", quote(line.issuer));
            report.errors([problem(message, &refusal.wording(None).hint.unwrap_or_default())]);
        }
        // Loading has reported it.
        Err(_) => {}
    }
}

fn check_policy(policy: &Policy, report: &mut Report) {
    report.warnings(policy.unchecked_problems());
    report.warnings(policy.secret_files().iter().filter_map(|path| exposed_secret(path)));
    for role in policy.mapped_roles().into_iter().filter(|role| roles::oid(role).is_none()) {
        let message = format!("role {} does not exist", quote(&role));
        report.warnings([Problem::new(
            policy.subject(Setting::RoleMap),
            message,
            "Create the role, or correct the map.",
        )]);
    }
    if !pg::is_preloaded() {
        report.errors(policy.preload_problems());
        report.warnings(policy.sets(Setting::DenyFile).then(|| {
            let hint = Problem::PRELOAD_HINT;
            Problem::new(
                policy.subject(Setting::DenyFile),
                "without preloading, it does not end live sessions",
                hint,
            )
        }));
    }
}

/// As for the server's own TLS key, a file that root owns may be shared with a group.
fn exposed_secret(path: &Path) -> Option<Problem> {
    let metadata = fs::metadata(path).ok()?;
    let others = if metadata.uid() == 0 { 0o027 } else { 0o077 };
    (metadata.mode() & others != 0).then(|| {
        Problem::new(
            format!("secret file {}", quote_path(path)),
            "other users can read or change it",
            "Run chmod 600 on it.",
        )
    })
}

fn silent_worker() -> Option<Problem> {
    let seen_at = pg::shared::read(|counters, _| counters.worker_seen_at)?;
    (seen_at.plus(WORKER_SILENCE) < pg::now()).then(|| {
        let message = "it is not running, so no session is ended and no key is fetched ahead";
        Problem::new(
            "the background worker",
            message,
            "Raise max_worker_processes, and look in the server log.",
        )
    })
}
