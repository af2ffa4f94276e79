//! `login --exchange`: trades a provider's token for one that the cluster issues.

use std::time::Duration;

use pg_bearer_pq::Target;
use serde_json::json;

use super::pgpass;
use crate::failure::{Answer, Failure, Result};
use crate::terminal::{self, Format, printable};
use crate::{extension, input};

#[derive(clap::Args)]
#[group(id = "exchange_options")]
#[command(next_help_heading = "Exchange options")]
pub(super) struct Args {
    /// Log in to PostgreSQL with the provider's token, and get a personal token from it
    #[arg(long)]
    pub(super) exchange: bool,
    /// How long the personal token lasts
    #[arg(long, value_name = "DURATION", default_value = "168h", value_parser = input::duration, requires = "exchange")]
    ttl: Duration,
    /// Its name in bearer.tokens
    #[arg(long, value_name = "NAME", default_value = "login", requires = "exchange")]
    token_name: String,
}

pub(super) fn run(
    args: &Args,
    target: &Target,
    to_pgpass: bool,
    access_token: &str,
    format: Format,
) -> Result {
    let connection = target.connect_with_password(access_token).map_err(|error| {
        Failure::from(error)
            .hint("The role needs a pg_hba.conf line that takes the provider's token as a password.")
    })?;
    let endpoint = connection.endpoint()?;

    // Nothing is issued unless the password file could be written.
    connection.execute("BEGIN; SET LOCAL TimeZone = 'UTC'")?;
    let sql = "SELECT token_id, token, pg_catalog.to_char(expires_at, 'YYYY-MM-DD\"T\"HH24:MI:SS\"Z\"') \
               FROM bearer.issue_token($1, $2, $3)";
    let ttl = format!("{} seconds", args.ttl.as_secs());
    let parameters = [Some(endpoint.user.as_str()), Some(&ttl), Some(&args.token_name)];
    let [token_id, token, expires_at] = extension::call(&connection, "issue_token", sql, &parameters)?
        .pop()
        .filter(|[_, token, _]| token.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'))
        .ok_or_else(|| extension::unexpected_reply("issue_token"))?;
    let file = to_pgpass.then(|| pgpass::store(&endpoint, &token)).transpose()?;
    connection.execute("COMMIT")?;

    let shown = file.is_none().then_some(&token);
    if format == Format::Json {
        let (role, file) = (&endpoint.user, file.map(|path| path.display().to_string()));
        terminal::print_json(
            &json!({"token": shown, "token_id": token_id, "role": role, "expires_at": expires_at, "pgpass": file}),
        )?;
        return Ok(Answer::Yes);
    }
    let role = &endpoint.user;
    terminal::prompt(&printable(&format!(
        "Issued token {token_id} for role \"{role}\", until {expires_at}."
    )));
    match file {
        Some(path) => terminal::prompt(&printable(&format!("Wrote it to {}.", path.display()))),
        None => terminal::print(&token)?,
    }
    Ok(Answer::Yes)
}
