//! `pg_bearer mint`: signs a JWT.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::ValueEnum;
use jsonwebtoken::crypto::{CryptoProvider, JwtSigner, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, EncodingKey, Header, signature};
use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKey, Private};
use openssl::sign::Signer;
use serde_json::{Value, json};

use crate::failure::{Answer, Context, Failure, Result};
use crate::input;
use crate::terminal::{self, Format};

const EXAMPLES: &str = "\
Examples:
  pg_bearer mint --key trial.key --identity alice --issuer https://id.example --audience postgres
  pg_bearer mint --key trial.key --shape talos --identity billing-service --grant billing=read_write
  pg_bearer mint --key trial.key --shape plain --identity alice --ttl 5min --claim 'groups=[\"dba\"]'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Private key in PEM form, RSA or Ed25519
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Key id [default: the key file's name, less its ending]
    #[arg(long)]
    kid: Option<String>,
    /// Kind of token, for the server's profile oidc, talos or plain_jwt
    #[arg(long, default_value = "rfc9068")]
    shape: Shape,
    /// Who the token is for: sub, clientId or preferred_username, by shape
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    identity: String,
    /// How long the token lasts
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = input::duration)]
    ttl: Duration,
    /// The iss claim; rfc9068 needs it
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// The aud claim; rfc9068 needs it. May repeat
    #[arg(long)]
    audience: Vec<String>,
    /// The scope claim. May repeat
    #[arg(long)]
    scope: Vec<String>,
    /// A role on a database; talos needs it. May repeat
    #[arg(long, value_name = "DATABASE=ROLE", value_parser = pair)]
    grant: Vec<(String, String)>,
    /// What stands before the colon in the keys of resource_access
    #[arg(long, value_name = "PREFIX", default_value = "postgres")]
    resource_prefix: String,
    /// Adds or replaces a claim. The value is JSON if it reads as JSON, else text. May repeat
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    claim: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Shape {
    Rfc9068,
    Talos,
    Plain,
}

pub(crate) fn run(args: &Args, format: Format) -> Result {
    let claims = claims(args, SystemTime::now())?;
    let key = read_key(&args.key)?;
    let (algorithm, from_der): (_, fn(&[u8]) -> EncodingKey) = match key.id() {
        Id::RSA if key.bits() >= 2048 => (Algorithm::RS256, EncodingKey::from_rsa_der),
        Id::ED25519 => (Algorithm::EdDSA, EncodingKey::from_ed_der),
        _ => {
            return Err(Failure::new(format!("cannot sign with \"{}\"", args.key.display()))
                .hint("Use an Ed25519 key, or an RSA key of at least 2048 bits."));
        }
    };
    if args.shape != Shape::Rfc9068 && algorithm != Algorithm::RS256 {
        terminal::warn("the server accepts this token only if pg_bearer.algorithms includes EdDSA");
    }

    let stem = args.key.file_stem().unwrap_or_default().to_string_lossy();
    let header = Header {
        kid: Some(args.kid.clone().unwrap_or_else(|| stem.into_owned())),
        typ: Some(if args.shape == Shape::Rfc9068 { "at+jwt" } else { "JWT" }.to_owned()),
        ..Header::new(algorithm)
    };
    let _ = OPENSSL.install_default();
    let key = from_der(&key.private_key_to_der().or_could_not("sign the token")?);
    let token = jsonwebtoken::encode(&header, &claims, &key).or_could_not("sign the token")?;

    match format {
        Format::Json => terminal::print_json(&json!({"token": token, "header": header, "claims": claims}))?,
        Format::Text => terminal::print(&token)?,
    }
    Ok(Answer::Yes)
}

/// ring would not sign with an RSA key of over 4096 bits.
static OPENSSL: CryptoProvider = CryptoProvider {
    signer_factory: |algorithm, key| match PKey::private_key_from_der(key.as_bytes()) {
        Ok(key) => Ok(Box::new(OpenSsl(*algorithm, key))),
        Err(_) => Err(ErrorKind::InvalidKeyFormat.into()),
    },
    verifier_factory: |_, _| Err(ErrorKind::UnsupportedAlgorithm.into()),
    key_utils: KeyUtils::new_unimplemented(),
};

struct OpenSsl(Algorithm, PKey<Private>);

impl JwtSigner for OpenSsl {
    fn algorithm(&self) -> Algorithm {
        self.0
    }
}

impl signature::Signer<Vec<u8>> for OpenSsl {
    fn try_sign(&self, message: &[u8]) -> signature::Result<Vec<u8>> {
        let signer = match self.0 {
            Algorithm::RS256 => Signer::new(MessageDigest::sha256(), &self.1),
            _ => Signer::new_without_digest(&self.1),
        };
        signer
            .and_then(|mut signer| signer.sign_oneshot_to_vec(message))
            .map_err(signature::Error::from_source)
    }
}

fn claims(args: &Args, now: SystemTime) -> Result<Value> {
    if args.shape != Shape::Talos && !args.grant.is_empty() {
        return Err(Failure::new("--grant needs --shape talos")
            .hint("Other shapes carry roles in a claim of your choice, as in --claim 'roles=[\"app\"]'."));
    }
    let mut claims = match args.shape {
        // RFC 9068, section 2.2.
        Shape::Rfc9068 if args.issuer.is_none() || args.audience.is_empty() => {
            return Err(Failure::new("an rfc9068 token needs --issuer and --audience")
                .hint("Give the issuer of the pg_hba.conf line, and a value of pg_bearer.audience."));
        }
        Shape::Rfc9068 => json!({"sub": args.identity, "client_id": "pg_bearer"}),
        Shape::Talos => json!({"clientId": args.identity, "resource_access": resource_access(args)?}),
        Shape::Plain => json!({"preferred_username": args.identity}),
    };

    let now = now.duration_since(UNIX_EPOCH).or_could_not("read the clock")?.as_secs();
    let mut id = [0; 16];
    openssl::rand::rand_bytes(&mut id).or_could_not("make a token id")?;
    claims["jti"] = json!(pg_bearer_core::text::hex(&id));
    claims["iat"] = json!(now);
    claims["nbf"] = json!(now);
    claims["exp"] = json!(now + args.ttl.as_secs());
    if let Some(issuer) = &args.issuer {
        claims["iss"] = json!(issuer);
    }
    match args.audience.as_slice() {
        [] => {}
        [one] => claims["aud"] = json!(one),
        many => claims["aud"] = json!(many),
    }
    if !args.scope.is_empty() {
        claims["scope"] = json!(args.scope.join(" "));
    }
    for (name, value) in &args.claim {
        claims[name] = serde_json::from_str(value).unwrap_or_else(|_| json!(value));
    }
    Ok(claims)
}

fn resource_access(args: &Args) -> Result<Value> {
    if args.grant.is_empty() {
        return Err(
            Failure::new("a talos token needs --grant").hint("For example, --grant billing=read_write.")
        );
    }
    if args.resource_prefix.contains(':') {
        return Err(Failure::new("--resource-prefix cannot hold a colon"));
    }
    let entry = |database: &String| {
        let roles: Vec<_> =
            args.grant.iter().filter(|grant| grant.0 == *database).map(|grant| &grant.1).collect();
        (format!("{}:{database}", args.resource_prefix), json!({"roles": roles}))
    };
    Ok(args.grant.iter().map(|(database, _)| entry(database)).collect())
}

fn read_key(path: &Path) -> Result<PKey<Private>> {
    let pem = input::read_pem(path)?;
    // The callback keeps OpenSSL from prompting for a passphrase.
    PKey::private_key_from_pem_callback(pem.as_bytes(), |_| Ok(0)).map_err(|_| {
        let (cause, hint) = if pem.contains("PUBLIC KEY") || pem.contains("CERTIFICATE") {
            ("it holds a public key", "Name the private key, which keygen writes to NAME.key.")
        } else if pem.contains("ENCRYPTED") {
            ("it is encrypted", "Decrypt it on the way: --kid NAME --key <(openssl pkey -in FILE).")
        } else {
            ("it holds no private key in PEM form", "Make one with \"pg_bearer keygen\".")
        };
        Failure::new(format!("cannot sign with \"{}\": {cause}", path.display())).hint(hint)
    })
}

fn pair(text: &str) -> std::result::Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("expected a name, \"=\" and a value"),
    }
}
