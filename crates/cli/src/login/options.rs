//! Which provider to ask, as which client, for what, and by which flow.

use std::collections::BTreeSet;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(id = "provider_options")]
pub(crate) struct Options {
    /// The provider's issuer, or the address of its discovery document
    #[arg(long, value_name = "URL", env = "PG_BEARER_ISSUER")]
    pub(crate) issuer: String,
    /// The client registered with the provider
    #[arg(long, value_name = "ID", env = "PG_BEARER_CLIENT_ID")]
    pub(crate) client_id: String,
    /// The client's secret, if the provider wants one
    #[arg(long, value_name = "FILE", env = "PG_BEARER_CLIENT_SECRET_FILE")]
    pub(crate) client_secret_file: Option<PathBuf>,
    /// Scopes to ask for, separated by spaces. Most providers renew only with offline_access
    #[arg(long, env = "PG_BEARER_SCOPE")]
    pub(crate) scope: Vec<String>,
    /// Audience to ask for
    #[arg(long, env = "PG_BEARER_AUDIENCE")]
    pub(crate) audience: Option<String>,
    /// Trust these certificates for the provider, in place of the system's
    #[arg(long, value_name = "FILE", env = "PG_BEARER_CA_FILE")]
    pub(crate) ca_file: Option<PathBuf>,
    /// Talk to a provider without TLS; for trials only
    #[arg(long)]
    pub(crate) allow_insecure_http: bool,
    /// Sign in with a browser on this machine. The default if the provider has no device flow
    #[arg(long)]
    pub(crate) browser: bool,
    /// The loopback address registered for --browser, which it implies. Without a port, a free one is
    /// used [default: http://127.0.0.1/callback]
    #[arg(long, value_name = "URL", env = "PG_BEARER_REDIRECT_URI")]
    pub(crate) redirect_uri: Option<String>,
    /// Get a token for the client itself, with its secret; for services
    #[arg(long, conflicts_with = "browser", requires = "client_secret_file")]
    pub(crate) client_credentials: bool,
}

impl Options {
    pub(super) fn scopes(&self) -> BTreeSet<&str> {
        self.scope.iter().flat_map(|list| list.split_whitespace()).collect()
    }

    /// What each flow's first request asks for.
    pub(super) fn wanted(&self) -> Vec<(&'static str, String)> {
        let scope = Some(Vec::from_iter(self.scopes()).join(" ")).filter(|scope| !scope.is_empty());
        let given = [("scope", scope), ("audience", self.audience.clone())];
        given.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}
