//! Assertions on whether sessions end.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::{Cluster, Session, assert_mentions};

/// How soon a session must end.
pub const DEADLINE: Duration = Duration::from_secs(2);

/// Asserts that the sessions end within [`DEADLINE`] from now, and that the log gives this reason.
#[track_caller]
pub fn assert_end(cluster: &Cluster, sessions: impl IntoIterator<Item = Session>, code: &str) {
    let (began, mut pids) = (Instant::now(), Vec::new());
    for mut session in sessions {
        let ending = session.ends_within(DEADLINE.saturating_sub(began.elapsed()));
        assert_eq!(ending.expect("the session should end").sqlstate, "57P01");
        pids.push(session.pid());
    }
    for pid in pids {
        let start = format!("ended the session of process {pid} ");
        let log = cluster.wait_for_log(Default::default(), &start);
        assert_mentions(log.lines().find(|line| line.contains(&start)).unwrap(), &[code]);
    }
}

/// Asserts that the sessions outlast [`DEADLINE`].
#[track_caller]
pub fn assert_stay(sessions: &mut [Session]) {
    sleep(DEADLINE);
    assert!(sessions.iter_mut().all(Session::is_alive), "a session has ended");
}
