//! What a client asks for, and the `pg_hba.conf` line that it matched.

use std::net::IpAddr;

/// Three times an Entra ID token with its full 200 groups.
pub const MAX_TOKEN_BYTES: usize = 32_768;

/// One attempt to log in, less the credential.
#[derive(Clone, Debug)]
pub struct Login<'a> {
    /// The line that PostgreSQL matched.
    pub line: Line<'a>,
    /// The role that the client asks for.
    pub role: &'a str,
    /// `None` for physical replication, which names no database.
    pub database: Option<&'a str>,
    /// `None` for a Unix-domain socket.
    pub address: Option<IpAddr>,
}

/// The options of an `oauth` line, or the PAM module's arguments.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    /// The issuer, or the URL of its discovery document.
    pub issuer: &'a str,
    /// Scopes, separated by spaces.
    pub scope: &'a str,
    /// Who ties an identity to a role.
    pub mapping: Mapping<'a>,
}

/// Who ties an identity to a role.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mapping<'a> {
    /// An `oauth` line with `delegate_ident_mapping=1`.
    Delegated,
    /// Any other `oauth` line, with its `map` if it has one.
    PostgreSql(Option<&'a str>),
    /// A `pam` line, with the module's `map` argument if it has one.
    Password(Option<&'a str>),
}
