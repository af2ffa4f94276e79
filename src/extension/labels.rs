//! Roles' labels as the token functions see them, and who may change them.

use pg_bearer_core::Catalog;
use pg_bearer_core::issued::{Account, Label};
use pg_bearer_core::text::quote;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::Oid;

use super::{raise, required};
use crate::pg::labels::{self, Locked};
use crate::pg::roles::{self, Caller, Roles};

pub(super) fn existing_role(name: Option<&str>, parameter: &str) -> Oid {
    let name = required(name, parameter);
    roles::oid(name).unwrap_or_else(|| {
        raise(ERRCODE_UNDEFINED_OBJECT, format!("role {} does not exist", quote(name)), "")
    })
}

/// A role without a label is a person without tokens.
pub(super) fn label_of(role: Oid) -> Label {
    let Some(text) = labels::get(role) else { return Label::default() };
    Label::parse(&text).unwrap_or_else(|why| {
        let message = format!("cannot read the label of role {}: {why}", quoted_name(role));
        raise(
            ERRCODE_DATA_CORRUPTED,
            message,
            "SECURITY LABEL FOR pg_bearer ON ROLE ... IS NULL drops all its tokens.",
        )
    })
}

/// Locks before it reads, so that sessions that change one role at once lose no change.
pub(super) fn label_for_update(role: Oid) -> (Locked, Label) {
    let locked = labels::lock(role);
    if roles::name(role).is_none() {
        raise(ERRCODE_UNDEFINED_OBJECT, "the role was dropped meanwhile", "");
    }
    (locked, label_of(role))
}

/// Every label that can be read.
pub(super) fn all_labels() -> impl Iterator<Item = (Oid, Label)> {
    labels::all().into_iter().filter_map(|(role, text)| Some((role, Label::parse(&text).ok()?)))
}

/// The role from which a delegated account has its rights. While a DBA has granted it others too,
/// it cannot log in, and any of them may be the owner.
pub(super) fn owners_of(role: Oid, label: &Label) -> Vec<String> {
    let name = (label.account == Account::Delegated).then(|| roles::name(role)).flatten();
    name.map(|name| Roles.granted_roles(&name)).unwrap_or_default()
}

/// `SET ROLE` does not make a role one's own: its tokens would outlast the membership.
pub(super) fn may_issue(caller: &Caller, role: Oid) -> bool {
    role == caller.session && role == caller.current || caller.administers(role)
}

/// Whoever can lock an owner out can also see and revoke the tokens of its delegated accounts.
pub(super) fn may_revoke(caller: &Caller, role: Oid, label: &Label) -> bool {
    may_issue(caller, role)
        || owners_of(role, label)
            .iter()
            .filter_map(|owner| roles::oid(owner))
            .any(|owner| caller.administers(owner))
}

pub(super) fn permission_denied(role: Oid) -> ! {
    let message = format!("permission denied to manage the tokens of role {}", quoted_name(role));
    raise(
        ERRCODE_INSUFFICIENT_PRIVILEGE,
        message,
        "This needs CREATEROLE and the ADMIN option on the role, as setting its password does.",
    )
}

pub(super) fn quoted_name(role: Oid) -> String {
    quote(&roles::name(role).unwrap_or_default())
}
