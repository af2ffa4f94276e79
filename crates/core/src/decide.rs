//! The one path that every login takes.

use crate::config::{Config, Issuer};
use crate::text::quote;
use crate::verify::{Credential, Verifier};
use crate::{Admission, Host, Login, Refusal, Time, Trace};

/// The end of a login.
#[derive(Debug)]
pub struct Verdict {
    /// The identity of a verified token, even one that was then refused.
    pub identity: Option<String>,
    /// Yes or no.
    pub outcome: Result<Admission, Refusal>,
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        Self { identity: None, outcome: Err(refusal) }
    }
}

/// Decides whether `token` opens the role and database that `login` asks for.
pub fn decide(
    token: &[u8],
    login: &Login<'_>,
    config: &Config,
    host: &dyn Host,
    now: Time,
    trace: &mut Trace,
) -> Verdict {
    let mut identity = None;
    let mut admit = || {
        let issuer = trace.step("settings", issuer_for(login, config, host), |issuer| {
            format!("Profile {} applies.", quote(issuer.policy.profile.name))
        })?;
        let verifier = Verifier { config, issuer, login, host };
        let credential = trace.step("form", Credential::recognize(token, &verifier), Credential::describe)?;

        let verified = verifier.verify(&credential, trace)?;
        identity = verified.reported_identity();
        let admission = verified.check(login, config, now, trace)?.authorize(login, host, now, trace)?;

        // With `validation = both`, the provider hears only of tokens that would get in without it.
        if let Some(answer) = verifier.confirm(&credential, &verified, trace)? {
            answer.check(login, config, now, trace)?.authorize(login, host, now, trace)?;
        }
        Ok(admission)
    };
    let outcome = admit();
    Verdict { identity, outcome }
}

fn issuer_for<'a>(login: &Login<'_>, config: &'a Config, host: &dyn Host) -> Result<&'a Issuer, Refusal> {
    let issuer = config.issuer(login.line.issuer)?;
    issuer.policy.suits(&login.line)?;
    config.check_deny_files(login.line.issuer, false)?;
    if issuer.policy.end_session_at_expiry && !host.is_preloaded() {
        return Err(Refusal::PreloadRequired { feature: "end_session_at_expiry" });
    }
    Ok(issuer)
}
