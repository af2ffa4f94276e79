//! Service accounts.

use pg_bearer_core::Catalog;
use pg_bearer_core::issued::{Account, Label};
use pgrx::PgSqlErrorCode::*;
use pgrx::prelude::*;
use pgrx::spi::quote_identifier;

use super::labels::{all_labels, existing_role, label_of, may_revoke, owners_of};
use super::{need_preloading, raise, required};
use crate::pg::roles::{self, Caller, Roles};
use crate::pg::{SqlText, labels, sql_text};

/// The statements run with the caller's own rights, so PostgreSQL decides who may create and grant.
#[pg_extern(sql = false)]
fn create_service_account(name: Option<&str>, delegated_from: Option<&str>) -> Result<(), spi::Error> {
    need_preloading("a service account");
    let name = required(name, "name");
    if name.is_empty() || name.len() >= pg_sys::NAMEDATALEN as usize || name.chars().any(char::is_control) {
        raise(
            ERRCODE_INVALID_NAME,
            "a service account's name must have 1 to 63 bytes, and no control character",
            "",
        );
    }
    if let Some(owner) = delegated_from {
        check_owner(owner);
    }
    Spi::run(&format!("CREATE ROLE {} LOGIN", quote_identifier(name)))?;
    if let Some(owner) = delegated_from {
        // Without SET, the account can use the owner's rights but never act as the owner.
        Spi::run(&format!(
            "GRANT {} TO {} WITH INHERIT TRUE, SET FALSE",
            quote_identifier(owner),
            quote_identifier(name)
        ))?;
    }
    let account = if delegated_from.is_some() { Account::Delegated } else { Account::Orphan };
    labels::lock(existing_role(Some(name), "name")).set(&Label { account, entries: Vec::new() }.to_text());
    Ok(())
}

fn check_owner(name: &str) {
    let (owner, caller) = (existing_role(Some(name), "delegated_from"), Caller::new());
    if [caller.session, caller.current].into_iter().any(|role| label_of(role).account == Account::Orphan) {
        raise(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            "permission denied: an orphan account cannot create a delegated account",
            "",
        );
    }
    if label_of(owner).account != Account::Person {
        raise(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "a service account cannot own a delegated account",
            "Name a person's role.",
        );
    }
    // Inheriting from the owner of the catalogs would be superuser access that the guard cannot see.
    if Roles.superuser_within_reach(name).is_some() {
        raise(
            ERRCODE_INVALID_PARAMETER_VALUE,
            "a role that is a superuser, or can become one, cannot own a delegated account",
            "Create an orphan account, and grant it what it needs.",
        );
    }
}

#[pg_extern(sql = false)]
fn service_accounts()
-> TableIterator<'static, (name!(name, Option<SqlText>), name!(delegated_from, Option<SqlText>))> {
    need_preloading("bearer.service_accounts");
    let caller = Caller::new();
    let accounts = all_labels()
        .filter(|(role, label)| label.account != Account::Person && may_revoke(&caller, *role, label));
    let mut rows = Vec::new();
    for (role, label) in accounts {
        let (name, owners) = (roles::name(role).map(sql_text), owners_of(role, &label));
        rows.extend(owners.is_empty().then(|| (name.clone(), None)));
        rows.extend(owners.into_iter().map(|owner| (name.clone(), Some(sql_text(owner)))));
    }
    TableIterator::new(rows)
}
