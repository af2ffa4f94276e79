//! `bearer.explain_login()`: the real decision, step by step.

use pg_bearer_core::discovery::bare_issuer;
use pg_bearer_core::text::quote;
use pg_bearer_core::{Login, Mapping, Refusal, Trace};
use pgrx::prelude::*;

use super::required;
use crate::host::Server;
use crate::{hba, login, pg};

type Row = (String, bool, String);

#[pg_extern(sql = false)]
fn explain_login(
    token: Option<&[u8]>,
    role: Option<&str>,
    database: Option<&str>,
    issuer: Option<&str>,
) -> TableIterator<'static, (name!(step, String), name!(ok, bool), name!(detail, pg::SqlText))> {
    // PostgreSQL cuts the names in a startup packet to this length too.
    let cut = |name: &str| name[..name.floor_char_boundary(pg_sys::NAMEDATALEN as usize - 1)].to_owned();
    let (role, database) = (cut(required(role, "role")), cut(required(database, "database")));
    let database = Some(database.as_str()).filter(|name| !name.is_empty());
    let token = required(token, "token");
    // An error would also put the statement, which may hold the token, into the server log.
    let rows = pg::catch_and_roll_back(|| explain(token, &role, database, issuer))
        .unwrap_or_else(|cause| vec![refused("verdict", &Refusal::InternalError { cause }, None)]);
    TableIterator::new(rows.into_iter().map(|(step, ok, detail)| (step, ok, pg::sql_text(detail))))
}

fn explain(token: &[u8], role: &str, database: Option<&str>, issuer: Option<&str>) -> Vec<Row> {
    let (lines, _) = hba::read();
    let of_issuer = |line: &&hba::TokenLine| {
        issuer.is_none_or(|issuer| {
            line.line().is_ok_and(|line| line.issuer == issuer || bare_issuer(line.issuer) == issuer)
        })
    };
    let Some(found) = lines.iter().filter(of_issuer).find(|line| line.fits(role, database)) else {
        let detail = "line_missing: No oauth or pam line of pg_hba.conf sends this role, database and issuer to \
            pg_bearer. Hint: Add one; bearer.check_config() shows lines that cannot be read.";
        return vec![("line".to_owned(), false, detail.to_owned())];
    };
    let line = match found.line() {
        Ok(line) => line,
        Err(problem) => return vec![refused("line", &problem.into(), None)],
    };
    let address = pg::port::client_address();
    let kind = match line.mapping {
        Mapping::Delegated => "a delegated oauth line",
        Mapping::PostgreSql(_) => "an oauth line",
        Mapping::Password(_) => "a password line",
    };
    let from = address.map_or("a Unix-domain socket".to_owned(), |address| address.to_string());
    let detail = format!(
        "{} is {kind} of issuer {}. The client is taken to be this session's, at {from}.",
        found.rule.place,
        quote(line.issuer)
    );
    let mut rows = vec![("line".to_owned(), true, detail)];

    let mut trace = Trace::recording();
    let verdict =
        login::judge(token, &Login { line, role, database, address }, &Server::for_session(), &mut trace);
    let (passed, last) = trace.finish();
    rows.extend(passed.into_iter().map(|step| (step.name.to_owned(), true, step.detail)));
    rows.push(match (&verdict.outcome, verdict.identity.as_deref()) {
        (Err(refusal), identity) => refused(last, refusal, identity),
        (Ok(_), identity) => {
            let who = identity
                .map_or("An anonymous client".to_owned(), |identity| format!("Identity {}", quote(identity)));
            ("verdict".to_owned(), true, format!("accepted: {who} may log in as role {}.", quote(role)))
        }
    });
    rows
}

fn refused(step: &str, refusal: &Refusal, identity: Option<&str>) -> Row {
    let wording = refusal.wording(identity);
    let hint = wording.hint.map(|hint| format!(" Hint: {hint}")).unwrap_or_default();
    (step.to_owned(), false, format!("{}: {}{hint}", wording.reason.code(), wording.detail))
}
