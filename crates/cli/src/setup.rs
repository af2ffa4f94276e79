//! `pg_bearer setup`: from a sample token to a login.
//!
//! [`infer`] chooses the settings, [`plan`] turns them into lines and statements, and [`apply`] carries
//! those out. All that a run must know of an earlier one is in the files' marked blocks.

mod apply;
mod below;
mod block;
mod choices;
mod infer;
mod plan;
mod proof;
mod server;
mod show;
mod syntax;
mod users;

use std::env;
use std::path::{self, PathBuf};

use ipnet::IpNet;
use pg_bearer_core::config::{Scope, Setting};
use pg_bearer_core::discovery::bare_issuer;
use pg_bearer_core::text::quote;
use pg_bearer_core::{Line, Mapping};
use pg_bearer_pq::Target;

use self::choices::Choices;
use self::plan::Plan;
use self::server::Server;
use crate::failure::{Answer, Context, Failure, Result};
use crate::terminal::{self, Format};
use crate::{explain, login};

const EXAMPLES: &str = "\
Examples:
  pg_bearer setup --issuer https://id.example --client-id psql --scope db --role app
  pg_bearer setup --issuer https://id.example --client-id psql --scope db --role app --apply
  pg_bearer setup --issuer https://id.example --token-stdin --grant staff=readers --people < token.txt
  pg_bearer setup --profile talos --keys /etc/postgresql/talos-keys --apply
  pg_bearer setup --undo

Exit status:
  0 when planned or done, 1 if it needs something from you first, 2 on any other failure.";

/// Stands on the line when keys are on disk and no provider is named. Nothing is fetched from it.
const NO_PROVIDER: &str = "https://localhost/pg_bearer";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Change the files, reload, and prove the result with a login. Without it, only print the plan
    #[arg(long)]
    apply: bool,
    /// Take out all that setup has put into the files, and reload
    #[arg(long, conflicts_with_all = ["role", "grant", "people", "token_stdin", "keys", "set"])]
    undo: bool,

    /// Let the sample's identity log in as this role; may repeat
    #[arg(long, help_heading = "Who logs in", conflicts_with = "grant")]
    role: Vec<String>,
    /// Let a token that holds GRANT log in as ROLE; may repeat
    #[arg(long, help_heading = "Who logs in", value_name = "GRANT=ROLE", value_parser = grant)]
    grant: Vec<(String, String)>,
    /// Create a role for each person at her first login, as a member of the granted roles
    #[arg(long, help_heading = "Who logs in", requires = "grant")]
    people: bool,
    /// How clients send the token
    #[arg(long, help_heading = "Who logs in", default_value = "oauth")]
    route: Route,
    /// The line's users: roles, +groups or "all" [default: the named roles; with --people, all]
    #[arg(long, help_heading = "Who logs in", value_delimiter = ',')]
    users: Vec<String>,
    /// The line's addresses. Any but loopback needs TLS
    #[arg(long, help_heading = "Who logs in", value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    #[arg(default_value = "127.0.0.1/32,::1/128")]
    from: Vec<IpNet>,

    /// The provider's issuer, or the address of its discovery document
    #[arg(long, help_heading = "The sample token", value_name = "URL", env = "PG_BEARER_ISSUER")]
    #[arg(required_unless_present_any = ["undo", "keys"])]
    issuer: Option<String>,
    /// The client to sign in as
    #[arg(long, help_heading = "The sample token", value_name = "ID", env = "PG_BEARER_CLIENT_ID")]
    client_id: Option<String>,
    /// That client's secret, if the provider wants one
    #[arg(
        long,
        help_heading = "The sample token",
        value_name = "FILE",
        env = "PG_BEARER_CLIENT_SECRET_FILE"
    )]
    client_secret_file: Option<PathBuf>,
    /// Scopes that clients ask for, separated by spaces
    #[arg(long, help_heading = "The sample token", env = "PG_BEARER_SCOPE")]
    scope: Vec<String>,
    /// Sign in with a browser on this machine. The default if the provider has no device flow
    #[arg(long, help_heading = "The sample token")]
    browser: bool,
    /// The loopback address registered for --browser
    #[arg(long, help_heading = "The sample token", value_name = "URL", env = "PG_BEARER_REDIRECT_URI")]
    redirect_uri: Option<String>,
    /// Read the sample from standard input, rather than sign in
    #[arg(long, help_heading = "The sample token")]
    token_stdin: bool,

    /// The provider's profile [default: worked out]
    #[arg(long, help_heading = "Settings")]
    profile: Option<String>,
    /// A public key file, or a folder of them, in place of the provider's
    #[arg(long, help_heading = "Settings", value_name = "PATH")]
    keys: Option<PathBuf>,
    /// The audience to accept, and to ask for [default: worked out]
    #[arg(long, help_heading = "Settings", env = "PG_BEARER_AUDIENCE")]
    audience: Option<String>,
    /// Trust these certificates for the provider, here and in the server
    #[arg(long, help_heading = "Settings", value_name = "FILE", env = "PG_BEARER_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// Talk to a provider without TLS, here and in the server; for trials only
    #[arg(long, help_heading = "Settings")]
    allow_insecure_http: bool,
    /// Any other pg_bearer setting of this issuer; may repeat
    #[arg(long, help_heading = "Settings", value_name = "NAME=VALUE", value_parser = setting)]
    set: Vec<(Setting, String)>,
    /// Where the server's PAM looks for service files. Only pam_wrapper moves that.
    #[arg(long, hide = true, env = "PAM_WRAPPER_SERVICE_DIR", default_value = "/etc/pam.d")]
    pam_folder: PathBuf,
    /// Caught here, since the parser's own complaint would repeat a token.
    #[arg(hide = true)]
    misplaced: Vec<String>,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Route {
    /// By OAUTHBEARER, as psql's device flow does
    Oauth,
    /// As the password, as any driver can
    Password,
}

fn grant(text: &str) -> std::result::Result<(String, String), &'static str> {
    let pair = text.rsplit_once('=').filter(|(grant, role)| !grant.is_empty() && !role.is_empty());
    pair.map(|(grant, role)| (grant.to_owned(), role.to_owned())).ok_or("expected GRANT=ROLE")
}

fn network(text: &str) -> std::result::Result<IpNet, &'static str> {
    pg_bearer_core::text::network(text.trim()).ok_or("expected an address such as 10.0.0.0/8")
}

fn setting(text: &str) -> std::result::Result<(Setting, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let name = name.trim().trim_start_matches("pg_bearer.");
    match Setting::named(name) {
        Some(setting) if setting.scope() == Scope::Issuer => Ok((setting, value.to_owned())),
        Some(_) => Err("it is cluster-wide, so set it in postgresql.conf".to_owned()),
        None => Err(format!("there is no such setting. {}", Setting::suggestion_for(name))),
    }
}

pub(crate) fn run(args: &Args, format: Format) -> Result {
    if !args.misplaced.is_empty() {
        return Err(Failure::new("cannot take a token as an argument, where other users can see it")
            .hint("Give it on standard input with --token-stdin, and the database with -d."));
    }
    let server = terminal::with_libpq_filtered(|| Server::open(args.target.connect_or_prompt()?))?;
    let _turn = (args.apply || args.undo).then(|| server.take_turn()).transpose()?;
    let (plan, token) =
        if args.undo { (Plan::undo(args, &server)?, None) } else { make_plan(args, &server)? };
    show::plan(&plan, format)?;
    let outcome = (args.apply || args.undo)
        .then(|| terminal::with_libpq_filtered(|| apply::run(&plan, &server, token.as_deref())))
        .transpose()?;
    show::end(args, &plan, outcome.as_ref(), format)?;
    Ok(Answer::Yes)
}

fn make_plan(args: &Args, server: &Server) -> Result<(Plan, Option<String>)> {
    let options = login::Options {
        issuer: args.issuer.clone().unwrap_or(NO_PROVIDER.to_owned()),
        client_id: args.client_id.clone().unwrap_or_default(),
        client_secret_file: args.client_secret_file.clone(),
        scope: args.scope.clone(),
        audience: args.audience.clone(),
        ca_file: args.ca_file.clone(),
        allow_insecure_http: args.allow_insecure_http,
        browser: args.browser,
        redirect_uri: args.redirect_uri.clone(),
        client_credentials: false,
    };
    let mut choices = given(args, server)?;
    let signs_in = !args.token_stdin && args.client_id.is_some() && args.issuer.is_some();
    if !signs_in && !args.token_stdin && (args.keys.is_none() || !args.role.is_empty() || args.people) {
        return Err(Failure::refusal("a sample token is needed")
            .hint("Give --client-id to sign in, or --token-stdin."));
    }
    // Not every source of tokens serves a document, and verifying says so where one is needed.
    let discovery = match (signs_in, &args.keys) {
        (true, _) => Some(login::discover(&options)?),
        (false, None) => login::discover(&options).ok(),
        (false, Some(_)) => None,
    };
    // The document knows whether the issuer ends in a slash.
    let exact = discovery.as_ref().filter(|_| bare_issuer(&options.issuer) == options.issuer);
    let issuer = syntax::word("the issuer", exact.map_or(&options.issuer, |document| &document.issuer))?;
    let scopes = args.scope.iter().flat_map(|list| list.split_whitespace());
    let scope = scopes.map(|scope| syntax::word("the scope", scope)).collect::<Result<Vec<_>>>()?.join(" ");
    let map = format!("bearer_{}", syntax::tag(issuer));
    let map = (!args.role.is_empty()).then_some(map.as_str());
    let mapping = match (args.route, map) {
        (Route::Password, _) => Mapping::Password(map),
        (Route::Oauth, None) => Mapping::Delegated,
        (Route::Oauth, _) => Mapping::PostgreSql(map),
    };
    let line = Line { issuer, scope: &scope, mapping };

    let token = match (args.token_stdin, signs_in) {
        (true, _) => Some(explain::token_in(&explain::read_input()?)?.to_owned()),
        (_, true) => Some(login::access_token(&options)?),
        _ => None,
    };
    // A relative path in the server's own settings starts there. On another machine, it is not found.
    let here = env::current_dir();
    let _ = env::set_current_dir(&server.data_directory);
    let found = infer::run(args, line, token.as_deref(), discovery.as_ref(), &mut choices)?;
    let _ = here.and_then(env::set_current_dir);
    Ok((Plan::new(args, server, line, choices, found)?, token))
}

/// The settings that are not for setup to choose.
fn given(args: &Args, server: &Server) -> Result<Choices> {
    let absolute = |path: &path::Path| {
        Ok::<_, Failure>(
            path::absolute(path).or_could_not("find the working directory")?.display().to_string(),
        )
    };
    let mut choices = server.settings_by_hand()?;
    let role_map =
        args.grant.iter().map(|(grant, role)| format!("{}={}", syntax::item(grant), syntax::item(role)));
    let options = [
        (Setting::Profile, args.profile.clone()),
        (Setting::Keys, args.keys.as_deref().map(absolute).transpose()?.as_deref().map(syntax::item)),
        (Setting::Audience, args.audience.as_deref().map(syntax::item)),
        (Setting::CaFile, args.ca_file.as_deref().map(absolute).transpose()?),
        (Setting::AllowInsecureHttp, args.allow_insecure_http.then(|| "on".to_owned())),
        (Setting::RoleMap, Some(Vec::from_iter(role_map).join(", ")).filter(|map| !map.is_empty())),
    ];
    let options = options.into_iter().filter_map(|(setting, value)| Some((setting, value?)));
    for (setting, value) in options.chain(args.set.iter().cloned()) {
        let value = if setting.name().ends_with("_file") { absolute(value.as_ref())? } else { value };
        match choices.find(setting) {
            None => choices.put(setting, value, "You gave it."),
            Some(known) if known.value == value => {}
            Some(known) => {
                let message = format!(
                    "{} cannot be both {} and {}",
                    setting.name(),
                    quote(&known.value),
                    quote(&value)
                );
                return Err(Failure::refusal(message).hint(format!("Remove one. The first: {}", known.why)));
            }
        }
    }
    Ok(choices)
}
