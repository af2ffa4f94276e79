//! Revoking tokens, with all that descend from them.

use std::collections::BTreeSet;

use pg_bearer_core::issued::Entry;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use super::labels::{all_labels, existing_role, label_for_update, label_of, may_revoke, permission_denied};
use super::{need_preloading, raise, required};
use crate::pg::roles::Caller;
use crate::{pg, records};

type Ids = BTreeSet<String>;

#[pg_extern(sql = false)]
fn revoke_token(token_id: Option<&str>) {
    need_preloading("revoking a token");
    let id = required(token_id, "token_id");
    // Restoring a dump from before a rename leaves two roles with the same tokens.
    let holders: Vec<_> = all_labels().filter(|(_, label)| label.token(id).is_some()).collect();
    let caller = Caller::new();
    match (holders.iter().find(|(role, label)| may_revoke(&caller, *role, label)), holders.first()) {
        (Some((role, _)), _) => _ = revoke(*role, |entry| entry.id == id),
        (None, Some((role, _))) => permission_denied(*role),
        // The argument is not quoted, as it may be the token itself, given by mistake.
        (None, None) => raise(
            ERRCODE_UNDEFINED_OBJECT,
            "a token with this token_id does not exist",
            "See the view bearer.tokens.",
        ),
    }
}

#[pg_extern(sql = false)]
fn revoke_tokens(role: Option<&str>) -> i32 {
    need_preloading("revoking a token");
    let role = existing_role(role, "role");
    if !may_revoke(&Caller::new(), role, &label_of(role)) {
        permission_denied(role);
    }
    revoke(role, |_| true) as i32
}

/// Counts the chosen tokens that were active. The caller checks rights first, as this takes locks.
fn revoke(role: Oid, chosen: impl Fn(&Entry) -> bool) -> usize {
    let chosen_ids = || -> Ids { label_of(role).entries.into_iter().filter(&chosen).map(|e| e.id).collect() };
    let ids = chosen_ids();
    let count = revoke_in(role, &chosen, &remaining(&ids).1);
    // A token may have been issued while this waited for a lock, so each round looks again.
    let ids = &ids | &chosen_ids();
    loop {
        let (mut roles, doomed) = remaining(&ids);
        if roles.is_empty() {
            return count;
        }
        roles.dedup();
        for role in roles {
            revoke_in(role, |entry| descends(entry, &ids), &doomed);
        }
    }
}

fn descends(entry: &Entry, from: &Ids) -> bool {
    entry.lineage().any(|id| from.contains(id))
}

/// These tokens and their descendants, as far as they are not yet revoked: their roles and their ids.
fn remaining(ids: &Ids) -> (Vec<Oid>, Ids) {
    let entries = all_labels().flat_map(|(role, label)| label.entries.into_iter().map(move |e| (role, e)));
    entries.filter(|(_, entry)| !entry.revoked && descends(entry, ids)).map(|(role, e)| (role, e.id)).unzip()
}

fn revoke_in(role: Oid, chosen: impl Fn(&Entry) -> bool, doomed: &Ids) -> usize {
    end_sessions_in_the_way(doomed);
    let (locked, before) = label_for_update(role);
    let mut label = before.clone();
    let count = label.revoke(chosen, pg::now());
    if label != before {
        locked.set(&label.to_text());
    }
    count
}

/// A session could otherwise keep its own token alive, by locking a label and never committing.
fn end_sessions_in_the_way(doomed: &Ids) {
    // Those that wait count too, as they are ahead in the queue.
    const LOCKS_A_ROLE: &str = "SELECT EXISTS (SELECT FROM pg_catalog.pg_locks
        WHERE pid OPERATOR(pg_catalog.=) $1
          AND classid OPERATOR(pg_catalog.=) 'pg_catalog.pg_authid'::pg_catalog.regclass::pg_catalog.oid
          AND mode OPERATOR(pg_catalog.<>) 'AccessShareLock')";
    let locks_a_role = |pid: i32| {
        Spi::connect(|spi| spi.select(LOCKS_A_ROLE, None, &[pid.into()])?.first().get_one()) == Ok(Some(true))
    };
    for session in records::sessions() {
        let pid = session.pid;
        let is_doomed = session.is_issued && doomed.contains(&*session.token_id.get());
        if is_doomed && pid != pg::process::id() && locks_a_role(pid) && records::end_session(&session) {
            pg::log::note(format!(
                "pg_bearer ended the session of process {pid} because it held up the revocation of its token"
            ));
        }
    }
}
