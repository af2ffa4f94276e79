//! Calls to the functions in schema `bearer`.

use pg_bearer_pq::Connection;

use crate::failure::{Failure, Result};

/// Runs `sql`, which selects `N` columns from `function`. NULL comes back as an empty string.
pub(crate) fn call<const N: usize>(
    connection: &Connection,
    function: &str,
    sql: &str,
    parameters: &[Option<&str>],
) -> Result<Vec<[String; N]>> {
    const INVALID_SCHEMA_NAME: &str = "3F000";
    const UNDEFINED_FUNCTION: &str = "42883";
    const INSUFFICIENT_PRIVILEGE: &str = "42501";

    connection.query(sql, parameters).map_err(|error| {
        let hint = match error.sqlstate.as_deref() {
            _ if error.hint.is_some() && error.sqlstate.as_deref() != Some(UNDEFINED_FUNCTION) => None,
            Some(UNDEFINED_FUNCTION) if function == "explain_connection" => {
                Some("Run ALTER EXTENSION pg_bearer UPDATE in this database.".to_owned())
            }
            Some(INVALID_SCHEMA_NAME | UNDEFINED_FUNCTION) => Some(
                "Run CREATE EXTENSION pg_bearer in this database, or name one that has it with -d."
                    .to_owned(),
            ),
            Some(INSUFFICIENT_PRIVILEGE) => {
                Some(format!("The role needs USAGE on schema bearer and EXECUTE on bearer.{function}."))
            }
            _ => None,
        };
        Failure::from(pg_bearer_pq::Error { hint: hint.or(error.hint), ..error })
    })
}

pub(crate) fn unexpected_reply(function: &str) -> Failure {
    Failure::new(format!("cannot understand what bearer.{function} returned"))
        .hint("Use the same version of the command and the extension.")
}
