//! A server and a provider that are only data.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pg_bearer_core::config::Provider;
use pg_bearer_core::keys::KeySet;
use pg_bearer_core::verify::{Question, Reply};
use pg_bearer_core::{Catalog, Host, KeyNeed, Outage, ProviderKeys, Role, Time};

/// By default every role exists and may log in, and the provider is down.
#[derive(Default)]
pub(crate) struct FakeHost {
    /// The exceptions; `None` is a role that does not exist.
    pub(crate) roles: BTreeMap<&'static str, Option<Role>>,
    pub(crate) labels: BTreeMap<&'static str, String>,
    /// Member and role.
    pub(crate) memberships: Vec<(&'static str, &'static str)>,
    pub(crate) superusers: Vec<&'static str>,
    /// Map, identity and role.
    pub(crate) user_map: Vec<[&'static str; 3]>,
    pub(crate) not_preloaded: bool,

    pub(crate) current_keys: Option<KeySet>,
    pub(crate) newer_keys: Option<KeySet>,
    pub(crate) keys_just_fetched: bool,
    pub(crate) reply: Option<Reply>,
    pub(crate) cached_reply: Option<Reply>,

    pub(crate) calls: RefCell<Calls>,
}

/// What the last decision asked of the provider and its caches.
#[derive(Default)]
pub(crate) struct Calls {
    pub(crate) keys: Vec<KeyNeed>,
    pub(crate) questions: Vec<Question>,
    /// The expiry of each reply that was to be kept.
    pub(crate) remembered: Vec<Option<Time>>,
}

impl Catalog for FakeHost {
    fn role(&self, name: &str) -> Option<Role> {
        self.roles.get(name).copied().unwrap_or(Some(Role { can_login: true, valid_until: None }))
    }

    fn label(&self, name: &str) -> Option<String> {
        self.labels.get(name).cloned()
    }

    fn granted_roles(&self, name: &str) -> Vec<String> {
        self.memberships.iter().filter(|(member, _)| *member == name).map(|(_, of)| (*of).into()).collect()
    }

    fn superuser_within_reach(&self, name: &str) -> Option<String> {
        self.superusers.contains(&name).then(|| name.to_owned())
    }
}

impl Host for FakeHost {
    fn catalog(&self) -> &dyn Catalog {
        self
    }

    fn is_preloaded(&self) -> bool {
        !self.not_preloaded
    }

    fn map_allows(&self, map: &str, identity: &str, role: &str) -> bool {
        self.user_map.contains(&[map, identity, role])
    }

    fn keys(&self, _: &Provider, need: KeyNeed) -> Result<ProviderKeys, Outage> {
        self.calls.borrow_mut().keys.push(need);
        let keys = if need == KeyNeed::Current { &self.current_keys } else { &self.newer_keys };
        let keys = keys.clone().ok_or_else(down)?;
        Ok(ProviderKeys { keys, fetched_at: Time(0), just_fetched: self.keys_just_fetched })
    }

    fn ask(&self, _: &Provider, question: &Question) -> Result<Reply, Outage> {
        self.calls.borrow_mut().questions.push(question.clone());
        self.reply.clone().ok_or_else(down)
    }

    fn recall(&self, _: &Provider, _: &Question) -> Option<Reply> {
        self.cached_reply.clone()
    }

    fn remember(&self, _: &Provider, _: &Question, _: &Reply, expires: Option<Time>) {
        self.calls.borrow_mut().remembered.push(expires);
    }
}

fn down() -> Outage {
    Outage::new("it is down".to_owned(), "Check that this server can reach the provider.")
}
