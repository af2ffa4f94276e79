//! The one path that every token takes.

use std::net::Ipv4Addr;

use crate::authorize::Authorizer;
use crate::check::Checked;
use crate::config::{Config, Issuer};
use crate::people::Wanted;
use crate::text::quote;
use crate::verify::{Credential, Signatures, Verified, Verifier};
use crate::{Admission, Host, Login, Refusal, Time, Trace};

/// The end of a login.
#[derive(Debug)]
pub struct Verdict {
    /// The identity of a verified token, even one that was then refused.
    pub identity: Option<String>,
    /// Yes or no.
    pub outcome: Result<Admission, Refusal>,
    /// What the token says of its holder's own role, unless that is so already. A yes holds only once it is.
    pub wanted: Option<Wanted>,
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        Self { identity: None, outcome: Err(refusal), wanted: None }
    }
}

/// Tells the time. It is asked again after each wait for the provider.
pub type Clock<'a> = &'a dyn Fn() -> Time;

/// Decides whether `token` opens the role and database that `login` asks for.
pub fn decide(
    token: &[u8],
    login: &Login<'_>,
    config: &Config,
    host: &dyn Host,
    clock: Clock<'_>,
    trace: &mut Trace,
) -> Verdict {
    let mut wanted = None;
    let mut open = |authorizer: Authorizer<'_>, checked: Checked<'_>, trace: &mut Trace| {
        authorizer.open_role(checked, &mut wanted, trace)
    };
    let verdict = Path { login, config, host, clock, takes_issued: true, signatures: None }
        .follow(token, &mut open, trace);
    let wanted = wanted.map(|wanted| if verdict.outcome.is_ok() { wanted } else { wanted.revocations() });
    Verdict { wanted, ..verdict }
}

/// Decides whether a session that `login` opened may speak for `token` until its transaction ends.
pub fn decide_for_transaction(
    token: &[u8],
    login: &Login<'_>,
    config: &Config,
    signatures: &Signatures,
    host: &dyn Host,
    clock: Clock<'_>,
) -> Verdict {
    // A provider that ties tokens to addresses is told one that no client has, and not the pool's.
    let login = &Login { address: Some(Ipv4Addr::UNSPECIFIED.into()), ..login.clone() };
    let mut open = |authorizer: Authorizer<'_>, checked: Checked<'_>, _: &mut Trace| {
        authorizer.open_transaction(checked)
    };
    Path { login, config, host, clock, takes_issued: false, signatures: Some(signatures) }.follow(
        token,
        &mut open,
        &mut Trace::default(),
    )
}

struct Path<'a> {
    login: &'a Login<'a>,
    config: &'a Config,
    host: &'a dyn Host,
    clock: Clock<'a>,
    takes_issued: bool,
    signatures: Option<&'a Signatures>,
}

type LastStage<'a> = &'a mut dyn FnMut(Authorizer<'_>, Checked<'_>, &mut Trace) -> Result<Admission, Refusal>;

impl Path<'_> {
    fn follow(&self, token: &[u8], authorize: LastStage<'_>, trace: &mut Trace) -> Verdict {
        let (&Self { login, config, host, clock, .. }, mut identity) = (self, None);
        let mut admit = || {
            let issuer = trace.step("settings", self.issuer(), |issuer| {
                format!("Profile {} applies.", quote(issuer.policy.profile.name))
            })?;
            let verifier = Verifier { config, issuer, login, host };
            let credential =
                trace.step("form", Credential::recognize(token, &verifier), Credential::describe)?;
            if matches!(credential, Credential::Issued(_)) && !self.takes_issued {
                return Err(Refusal::IssuedTokenInTransaction);
            }

            let verified = verifier.verify(self.signatures, &credential, trace)?;
            identity = verified.reported_identity();
            let mut judge = |token: &Verified<'_>, now, trace: &mut Trace| {
                authorize(
                    Authorizer { login, config, host, now },
                    token.check(login, config, now, trace)?,
                    trace,
                )
            };
            let frozen = host.catalog().freeze();
            let admission = judge(&verified, clock(), trace)?;
            drop(frozen);

            // With `validation = both`, the provider hears only of tokens that would get in without it.
            let Some(answer) = verifier.confirm(&credential, &verified, trace)? else { return Ok(admission) };
            // The clock and the catalogs have moved on meanwhile.
            let (_frozen, now) = (host.catalog().freeze(), clock());
            let mut admission = judge(&verified, now, &mut Trace::default())?;
            admission.join(judge(&answer, now, trace)?);
            Ok(admission)
        };
        let outcome = admit();
        Verdict { identity, outcome, wanted: None }
    }

    fn issuer(&self) -> Result<&Issuer, Refusal> {
        let issuer = self.config.issuer(self.login.line.issuer)?;
        let policy = &issuer.policy;
        policy.suits(&self.login.line)?;
        self.config.check_deny_files(self.login.line.issuer, false)?;
        let features = [
            ("end_session_at_expiry", policy.end_session_at_expiry),
            ("provisioner", policy.rules.provisioner.is_some()),
        ];
        match features.into_iter().find(|(_, is_on)| *is_on && !self.host.is_preloaded()) {
            Some((feature, _)) => Err(Refusal::PreloadRequired { feature }),
            None => Ok(issuer),
        }
    }
}
