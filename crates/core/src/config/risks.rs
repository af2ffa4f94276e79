//! Set-ups that work, and that somebody other than the operator can satisfy, as rows of data.

use super::{Policy, Problem, Setting};
use crate::Line;

struct Risk {
    /// Profiles that it concerns; none means all.
    profiles: &'static [&'static str],
    applies: fn(&Policy, &Line<'_>) -> bool,
    setting: Setting,
    message: &'static str,
    hint: &'static str,
}

static RISKS: &[Risk] = &[Risk {
    profiles: &["github_actions"],
    applies: |policy, _| policy.profile.pins.is_empty(),
    setting: Setting::Profile,
    message: "anybody's workflow can get a token from this issuer, with any audience",
    hint: "Use profile github_actions, which checks that a repository or owner is required.",
}];

impl Policy {
    /// How a stranger could satisfy this policy on `line`.
    pub fn risks(&self, line: &Line<'_>) -> Vec<Problem> {
        let provider = self.profile.or_known_by(line.issuer).name;
        let found = RISKS.iter().filter(|risk| {
            (risk.profiles.is_empty() || risk.profiles.contains(&provider)) && (risk.applies)(self, line)
        });
        found.map(|risk| self.settings.problem(risk.setting, risk.message, risk.hint)).collect()
    }
}
