//! `pg_bearer login`: gets a token from a provider, and keeps it renewed.

mod browser;
mod cache;
mod device;
mod exchange;
mod http;
mod loopback;
mod options;
mod pgpass;
mod provider;

use std::time::Duration;

use pg_bearer_core::Time;
use pg_bearer_pq::Target;
use pg_bearer_provider::Discovery;
use serde_json::json;

use self::cache::{Cache, Tokens};
use self::http::Http;
pub(crate) use self::options::Options;
use self::provider::Provider;
use crate::failure::{Answer, Failure, Result};
use crate::input;
use crate::terminal::{self, Format, printable};

const EXAMPLES: &str = "\
Examples:
  export PG_BEARER_ISSUER=https://id.example PG_BEARER_CLIENT_ID=psql
  export PG_BEARER_SCOPE='openid offline_access'
  PGPASSWORD=$(pg_bearer login) pg_dump -j4 -Fd -f billing.dump billing
  pg_bearer login --browser --pgpass -h db.example -U alice
  pg_bearer login --client-credentials --client-id reports --client-secret-file reports.secret
  pg_bearer login --exchange --pgpass -h db.example -U alice -d billing
  pg_bearer login --logout

Exit status:
  0 with a token, 1 if the sign-in was denied, ran out or is needed, 2 on any other failure.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    options: Options,
    /// Renew a token that has less than this left [default: 1min, or half its life if that is less]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    min_ttl: Option<Duration>,
    /// Fail rather than ask for a browser visit
    #[arg(long)]
    no_prompt: bool,
    /// Forget the kept tokens, and ask the provider to revoke them
    #[arg(long, conflicts_with_all = ["exchange", "min_ttl", "pgpass"])]
    logout: bool,
    /// Write the token to the password file (~/.pgpass or PGPASSFILE) rather than print it
    #[arg(long)]
    pgpass: bool,
    #[command(flatten)]
    exchange: exchange::Args,
    #[command(flatten)]
    target: Target,
}

/// The provider's discovery document. It needs only `issuer`, `ca_file` and `allow_insecure_http`.
pub(crate) fn discover(options: &Options) -> Result<Discovery> {
    Ok(Discovery::of_issuer(&Http::new(options)?.0, &options.issuer)?)
}

/// Signs in anew and returns the access token. Nothing is kept.
pub(crate) fn access_token(options: &Options) -> Result<String> {
    Ok(sign_in(options)?.access_token)
}

pub(crate) fn run(args: &Args, format: Format) -> Result {
    let Target { dbname, host, port, username, .. } = &args.target;
    let exchanges = args.exchange.exchange;
    if !exchanges && !args.pgpass && [dbname, host, port, username].iter().any(|option| option.is_some()) {
        return Err(Failure::new("-d, -h, -p and -U need --exchange or --pgpass"));
    }
    let cache = Cache::open(&args.options)?;
    if args.logout {
        return log_out(args, &cache, format);
    }
    let endpoint = (args.pgpass && !exchanges).then(|| pgpass::endpoint(&args.target)).transpose()?;
    let Tokens { access_token, expires_at, .. } = current_tokens(args, &cache)?;
    if exchanges {
        let exchange = || exchange::run(&args.exchange, &args.target, args.pgpass, &access_token, format);
        return terminal::with_libpq_filtered(exchange);
    }

    let expiry = Time::from_seconds(expires_at as f64).to_string();
    let Some(endpoint) = endpoint else {
        match format {
            Format::Json => terminal::print_json(&json!({"token": access_token, "expires_at": expiry}))?,
            Format::Text => terminal::print(&access_token)?,
        }
        return Ok(Answer::Yes);
    };
    let file = pgpass::store(&endpoint, &access_token)?.display().to_string();
    match format {
        Format::Json => terminal::print_json(&json!({"token": null, "expires_at": expiry, "pgpass": file}))?,
        Format::Text => terminal::prompt(&printable(&format!(
            "Wrote the token for role \"{}\" at {}:{} to {file}. It lasts until {expiry}.",
            endpoint.user, endpoint.host, endpoint.port
        ))),
    }
    Ok(Answer::Yes)
}

fn current_tokens(args: &Args, cache: &Cache) -> Result<Tokens> {
    let sign_in = || match args.no_prompt && !args.options.client_credentials {
        true => Err(Failure::refusal("not signed in").hint("Run the same command once without --no-prompt.")),
        false => sign_in(&args.options),
    };
    // A provider that rotates refresh tokens ends the whole grant when one is used twice, so
    // concurrent runs take turns, and each looks at what the one before it left.
    let _turn = cache.lock(!args.no_prompt)?;
    let tokens = match cache.load() {
        Some(kept) if kept.is_fresh(args.min_ttl) => return Ok(kept),
        Some(kept) => match renew(&args.options, &kept) {
            Ok(Some(renewed)) => renewed,
            Ok(None) if args.no_prompt && kept.outlasts(args.min_ttl) => return Ok(kept),
            Ok(None) => sign_in()?,
            Err(failure) if kept.outlasts(args.min_ttl) => {
                terminal::warn(&format!("using a token that expires soon: {}", failure.message));
                return Ok(kept);
            }
            Err(failure) => return Err(failure),
        },
        None => sign_in()?,
    };
    cache.store(&tokens)?;
    Ok(tokens)
}

/// `None` when only a new sign-in can help.
fn renew(options: &Options, kept: &Tokens) -> Result<Option<Tokens>> {
    match &kept.refresh_token {
        _ if options.client_credentials => sign_in(options).map(Some),
        Some(refresh_token) => Provider::discover(options)?.refresh(refresh_token),
        None => Ok(None),
    }
}

fn sign_in(options: &Options) -> Result<Tokens> {
    let provider = Provider::discover(options)?;
    let wants_browser = options.browser || options.redirect_uri.is_some();
    if options.client_credentials {
        provider.client_credentials()
    } else if wants_browser || !provider.discovery.has_device_flow() {
        browser::sign_in(&provider)
    } else {
        device::sign_in(&provider)
    }
}

fn log_out(args: &Args, cache: &Cache, format: Format) -> Result {
    let _turn = cache.lock(!args.no_prompt)?;
    let kept = cache.load();
    cache.remove()?;
    let revoked = match &kept {
        Some(tokens) => Provider::discover(&args.options)
            .and_then(|provider| provider.revoke(tokens))
            .map_err(|failure| {
                failure.hint("The tokens are gone from this machine, but the provider may still honour them.")
            })?,
        None => false,
    };
    match format {
        Format::Json => terminal::print_json(&json!({"forgotten": kept.is_some(), "revoked": revoked}))?,
        Format::Text => terminal::prompt(match (kept, revoked) {
            (None, _) => "Not signed in with this issuer, client, scope and audience.",
            (Some(_), true) => "Signed out, here and at the provider.",
            (Some(_), false) => "Signed out here. The provider offers no way to revoke this token.",
        }),
    }
    Ok(Answer::Yes)
}
