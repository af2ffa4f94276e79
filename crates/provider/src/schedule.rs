//! When to fetch: a pure function of what the cache holds and the time.

use std::time::Duration;

use pg_bearer_core::Time;
use pg_bearer_core::config::Provider;

use crate::state::{Document, State};

/// `Cache-Control` may shorten `key_refresh` to this, or `no-cache` would mean a fetch per login.
const MIN_MAX_AGE: Duration = Duration::from_secs(60);
/// Strangers choose `kid`s, so they get one fetch in this long.
const UNKNOWN_KEY_PAUSE: Duration = Duration::from_secs(30);
/// While old keys serve, one login in this long may wait for a provider that is down.
const LOGIN_PAUSE: Duration = Duration::from_secs(30);
/// Shorter than the above, so that where the worker runs, its turn always comes before a login's.
const WORKER_PAUSE: Duration = Duration::from_secs(10);
/// With nothing to serve, logins share a failure for this long instead of queueing to repeat it.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
/// Another process's clock may read a little later than this one's did a moment ago.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// Who wants the document.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    Login,
    /// A login whose token no cached key verifies.
    UnknownKey,
    /// The background worker.
    Ahead,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Plan {
    /// Answer from the cache: with its document if that is usable, or else with its last failure.
    Cached,
    /// Fetch, unless another process is at it; then answer from the cache.
    FetchIfFree,
    /// Fetch, or wait for the process that is at it and plan again.
    Fetch,
    /// Wait for the process that is fetching, and answer from the cache.
    Wait,
}

pub(crate) fn plan(state: &State, provider: &Provider, purpose: Purpose, now: Time) -> Plan {
    let recent = |time: Option<Time>, span| time.is_some_and(|time| is_within(time, span, now));
    let fresh_for = |share: f64| {
        state
            .document
            .as_ref()
            .is_some_and(|d| is_within(d.fetched_at, lifetime(d, provider).mul_f64(share), now))
    };
    let failed_at = state.failure.as_ref().map(|failure| failure.at);
    let last_try = state.began_at.or(failed_at);
    match (purpose, usable(state, provider, now).is_some()) {
        (Purpose::UnknownKey, _) if !recent(state.unknown_key_at, UNKNOWN_KEY_PAUSE) => Plan::Fetch,
        (Purpose::UnknownKey, _) if state.began_at == state.unknown_key_at => Plan::Wait,
        (Purpose::UnknownKey, _) => Plan::Cached,
        (Purpose::Login, true) if fresh_for(1.0) || recent(last_try, LOGIN_PAUSE) => Plan::Cached,
        (Purpose::Login, true) => Plan::FetchIfFree,
        (Purpose::Login, false) if recent(failed_at, FAILURE_PAUSE) => Plan::Cached,
        (Purpose::Ahead, _) if fresh_for(0.75) || recent(failed_at, WORKER_PAUSE) => Plan::Cached,
        (Purpose::Login | Purpose::Ahead, _) => Plan::Fetch,
    }
}

/// The cached document, unless it is too old even for an outage.
pub(crate) fn usable<'a>(state: &'a State, provider: &Provider, now: Time) -> Option<&'a Document> {
    let document = state.document.as_ref()?;
    is_within(document.fetched_at, lifetime(document, provider).saturating_add(provider.key_max_stale), now)
        .then_some(document)
}

fn lifetime(document: &Document, provider: &Provider) -> Duration {
    // A year is for ever to a key cache, and keeps the arithmetic far from overflow.
    let refresh = provider.key_refresh.min(Duration::from_secs(365 * 86_400));
    document.max_age.map_or(refresh, |max_age| refresh.min(max_age.max(MIN_MAX_AGE)))
}

/// A time in the future counts as long ago: the clock was set back, and its age is unknown.
pub(crate) fn is_within(time: Time, span: Duration, now: Time) -> bool {
    time <= now.plus(CLOCK_SLACK) && now < time.plus(span)
}

#[cfg(test)]
mod tests {

    use super::Plan::*;
    use super::Purpose::*;
    use super::*;
    use crate::state::Failure;

    fn at(seconds: i64) -> Time {
        Time(seconds * 1000)
    }

    fn provider() -> Provider {
        Provider {
            key_refresh: Duration::from_secs(600),
            key_max_stale: Duration::from_secs(3600),
            ..Provider::default()
        }
    }

    fn fetched(max_age: Option<u64>) -> State {
        let max_age = max_age.map(Duration::from_secs);
        let document = Document { url: String::new(), body: String::new(), fetched_at: at(0), max_age };
        State { document: Some(document), ..State::default() }
    }

    fn failed(state: State, seconds: i64) -> State {
        State { failure: Some(Failure { at: at(seconds), cause: String::new(), hint: None }), ..state }
    }

    #[test]
    fn each_plan_changes_at_its_boundary() {
        let unknown = State { unknown_key_at: Some(at(100)), ..fetched(None) };
        let rows = [
            (fetched(None), Login, 600, Cached, FetchIfFree),
            (fetched(None), Login, 4200, FetchIfFree, Fetch),
            (fetched(None), Ahead, 450, Cached, Fetch),
            (fetched(Some(0)), Login, 60, Cached, FetchIfFree),
            (fetched(Some(120)), Login, 120, Cached, FetchIfFree),
            (fetched(Some(86_400)), Login, 600, Cached, FetchIfFree),
            (failed(fetched(None), 700), Login, 730, Cached, FetchIfFree),
            (failed(fetched(None), 700), Ahead, 710, Cached, Fetch),
            (State { began_at: Some(at(700)), ..fetched(None) }, Login, 730, Cached, FetchIfFree),
            (failed(State::default(), 0), Login, 5, Cached, Fetch),
            (unknown.clone(), UnknownKey, 130, Cached, Fetch),
            (State { began_at: Some(at(100)), ..unknown }, UnknownKey, 130, Wait, Fetch),
        ];
        for (state, purpose, boundary, before, after) in rows {
            let plans =
                [Time(at(boundary).0 - 1), at(boundary)].map(|now| plan(&state, &provider(), purpose, now));
            assert_eq!(plans, [before, after], "{purpose:?} at {boundary} s");
        }
    }

    #[test]
    fn a_fetcher_that_died_does_not_hold_up_a_cold_cache() {
        let state = State { began_at: Some(at(0)), ..State::default() };
        assert_eq!(plan(&state, &provider(), Login, at(1)), Fetch);
    }

    #[test]
    fn keys_from_the_future_are_not_used() {
        assert!(usable(&fetched(None), &provider(), at(-2)).is_some());
        assert!(usable(&fetched(None), &provider(), at(-3)).is_none());
    }
}
