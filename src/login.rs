//! A real login, by either route: decide it, log it, count it, and remember it.

use std::sync::OnceLock;

use pg_bearer_core::label::Account;
use pg_bearer_core::standing::{Case, Standing, standing};
use pg_bearer_core::text::quote;
use pg_bearer_core::{Admission, Line, Login, Mapping, Refusal, Trace, Verdict, decide};

use crate::hba::pam_service::PamArguments;
use crate::host::Server;
use crate::pg::port::Port;
use crate::pg::roles::{self, CATALOG};
use crate::{claims, config, counters, people, pg, sessions};

/// How the token arrived.
pub(crate) enum Route<'a> {
    OAuth,
    /// `load` makes the library known to the server, where only PAM has opened it.
    Password {
        arguments: &'a [String],
        load: fn(),
    },
}

/// The token login that opened this session.
struct Opened {
    admission: Admission,
    scope: String,
    is_delegated: bool,
    role: String,
    database: Option<String>,
}

static OPENED: OnceLock<Opened> = OnceLock::new();

/// What was decided, if a token opened this session.
pub(crate) fn admission() -> Option<&'static Admission> {
    Some(&OPENED.get()?.admission)
}

/// What was asked for, less the address and any user map, if a token opened this session.
pub(crate) fn own() -> Option<Login<'static>> {
    let Opened { admission, scope, is_delegated, role, database } = OPENED.get()?;
    let mapping = if *is_delegated { Mapping::Delegated } else { Mapping::Password(None) };
    let line = Line { issuer: &admission.bearer.issuer, scope, mapping };
    Some(Login { line, role, database: database.as_deref(), address: None })
}

/// Any error or panic on the way becomes a refusal.
pub(crate) fn run(port: &Port, route: Route<'_>, token: &[u8]) -> Verdict {
    let mut issuer = String::new();
    let attempt = pg::catch(|| {
        let arguments;
        let line = match route {
            Route::OAuth => port.oauth_line()?,
            Route::Password { arguments: words, load } => {
                load();
                arguments = PamArguments::parse(words)?;
                arguments.line()
            }
        };
        issuer.push_str(line.issuer);
        admit(port, line, token)
    });
    let verdict =
        attempt.unwrap_or_else(|cause| Err(Refusal::InternalError { cause })).unwrap_or_else(Verdict::from);

    let refusal = verdict.outcome.as_ref().err().map(|refusal| refusal.wording(verdict.identity.as_deref()));
    if let Some(wording) = &refusal {
        pg::log::refusal("refused a token", &port.role().to_string_lossy(), wording);
    }
    counters::count(&issuer, refusal.map(|wording| wording.reason));
    verdict
}

fn admit(port: &Port, line: Line<'_>, token: &[u8]) -> Result<Verdict, Refusal> {
    let role = port.role().to_str().map_err(|_| Refusal::NameInvalid)?;
    let database = port.database().map(|name| name.to_str()).transpose().map_err(|_| Refusal::NameInvalid)?;
    let login = Login { line, role, database, address: pg::port::client_address() };

    // A client can connect, and send its token only after a reload has taken its key away.
    pg::reload::apply_pending();
    let mut verdict = judge(token, &login, &Server::for_login(), &mut Trace::default());
    if let Some(wanted) = verdict.wanted.take() {
        let changed = people::bring_in_line(&wanted);
        verdict.outcome = verdict.outcome.and_then(|admission| {
            changed?;
            admission.settled(&wanted, &login, &config::current(), CATALOG, pg::now())
        });
    }
    if let Ok(admission) = &verdict.outcome {
        if let Some(identity) = admission.identity.as_ref().filter(|_| admission.names_application) {
            port.set_application_name(identity);
        }
        sessions::open(admission.role.ok_or(Refusal::RoleUnknown)?, &admission.standing, Some(admission));
        pg::session_value::set(&claims::text_of(admission));
        OPENED.get_or_init(|| Opened {
            admission: admission.clone(),
            scope: line.scope.to_owned(),
            is_delegated: line.mapping == Mapping::Delegated,
            role: role.to_owned(),
            database: database.map(str::to_owned),
        });
    }
    Ok(verdict)
}

/// A managed role's sessions follow it however they were opened, so every session gets a record.
pub(crate) fn without_token(port: &Port) {
    let Some(role) = admission().is_none().then(|| roles::oid(port.role().to_bytes())).flatten() else {
        return;
    };
    let label = CATALOG.label(role);
    // PostgreSQL refuses a NOLOGIN role by itself.
    if !label.is_managed() && label.account != Account::Delegated
        || CATALOG.role(role).is_none_or(|role| !role.can_login)
    {
        return sessions::open(role, &Standing::default(), None);
    }
    let _frozen = CATALOG.freeze();
    match standing(
        Case { role: Some(role), bearer: None, seen: None },
        &config::current(),
        CATALOG,
        pg::now(),
    ) {
        Ok(standing) => sessions::open(role, &standing, None),
        Err(refusal) => {
            let name = port.role().to_string_lossy();
            pg::log::refusal("refused a login", &name, &refusal.wording(None));
            pg::log::hang_up(&format!("role {} is not permitted to log in", quote(&name)));
        }
    }
}

/// The decision alone, which `explain_login()` shares.
pub(crate) fn judge(token: &[u8], login: &Login<'_>, server: &Server, trace: &mut Trace) -> Verdict {
    // Lets the tests see that the worst ends in a refusal. Release builds have no such tokens.
    #[cfg(debug_assertions)]
    match token {
        b"pg_bearer.test.panic" => panic!("a test asked for a panic"),
        b"pg_bearer.test.error" => pg::roles::raise_error_for_test(),
        _ => {}
    }
    decide(token, login, &config::for_issuer(login.line.issuer), server, &pg::now, trace)
}
