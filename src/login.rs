//! A real login, by either route: decide it, log it, count it, and remember it.

use std::sync::OnceLock;

use pg_bearer_core::text::quote;
use pg_bearer_core::{Admission, Line, Login, Refusal, Trace, Verdict, decide};

use crate::hba::pam_service::PamArguments;
use crate::host::Server;
use crate::pg::port::Port;
use crate::{config, pg, records};

/// How the token arrived.
pub(crate) enum Route<'a> {
    OAuth,
    /// `load` makes the library known to the server, where only PAM has opened it.
    Password {
        arguments: &'a [String],
        load: fn(),
    },
}

static ADMISSION: OnceLock<Admission> = OnceLock::new();

/// The token login that opened this session, if one did.
pub(crate) fn admission() -> Option<&'static Admission> {
    ADMISSION.get()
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
        let role = quote(&port.role().to_string_lossy());
        pg::log::refusal(
            format!("pg_bearer refused a token for role {role}: {}", wording.reason.code()),
            wording,
        );
    }
    records::count(&issuer, refusal.map(|wording| wording.reason));
    verdict
}

fn admit(port: &Port, line: Line<'_>, token: &[u8]) -> Result<Verdict, Refusal> {
    let role = port.role().to_str().map_err(|_| Refusal::NameInvalid)?;
    let database = port.database().map(|name| name.to_str()).transpose().map_err(|_| Refusal::NameInvalid)?;
    let login = Login { line, role, database, address: pg::port::client_address() };

    // A client can connect, and send its token only after a reload has taken its key away.
    pg::reload::apply_pending();
    let verdict = judge(token, &login, &Server::for_login(), &mut Trace::default());
    if let Ok(admission) = &verdict.outcome {
        if let Some(identity) = admission.identity.as_ref().filter(|_| admission.names_application) {
            port.set_application_name(identity);
        }
        records::open_session(&login, admission);
        ADMISSION.get_or_init(|| admission.clone());
    }
    Ok(verdict)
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
    decide(token, login, &config::for_issuer(login.line.issuer), server, pg::now(), trace)
}
