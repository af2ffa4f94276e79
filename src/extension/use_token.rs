//! `bearer.use_token()`: an end user's token, for one transaction of an application's session.

use pg_bearer_core::{Refusal, Verdict, decide_for_transaction};
use pgrx::PgSqlErrorCode::ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION;
use pgrx::prelude::*;

use super::raise;
use crate::host::Server;
use crate::labels::quoted_name;
use crate::pg::roles::Caller;
use crate::pg::{self, SqlText, session_value};
use crate::{claims, config, login};

#[pg_extern(sql = false)]
fn use_token(token: Option<&[u8]>) -> Option<SqlText> {
    session_value::set_locally(|| {
        let verdict = pg::catch(|| judge(token.unwrap_or_default()))
            .unwrap_or_else(|cause| Refusal::InternalError { cause }.into());
        let admission = verdict.outcome.unwrap_or_else(|refusal| {
            let wording = refusal.wording(verdict.identity.as_deref());
            let (role, code) = (quoted_name(Caller::new().authenticated), wording.reason.code());
            pg::log::refusal(
                format!("pg_bearer refused a token in use_token() for role {role}: {code}"),
                &wording,
            );
            raise(ERRCODE_INVALID_AUTHORIZATION_SPECIFICATION, code, "")
        });
        claims::text_of(&admission)
    });
    claims::identity()
}

fn judge(token: &[u8]) -> Verdict {
    let Some(login) = login::own() else { return Refusal::SessionWithoutToken.into() };
    // A transaction that is already open would go on seeing a person who has been switched off.
    pg::roles::see_latest();
    decide_for_transaction(
        token,
        &login,
        &config::for_issuer(login.line.issuer),
        &Server::for_session(),
        &pg::now,
    )
}
