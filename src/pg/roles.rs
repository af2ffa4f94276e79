//! Roles and memberships. These catalogs are shared, so they can be read before a database is chosen.

use std::collections::BTreeSet;
use std::ffi::c_int;

use pg_bearer_core::{Catalog, Role};
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier as Cache};

use super::{c_string, copy_text, from_timestamp, labels, sys};

/// The catalogs. Every use needs an open transaction, as authentication and SQL functions have.
pub(crate) struct Roles;

impl Catalog for Roles {
    fn role(&self, name: &str) -> Option<Role> {
        with_role(oid(name)?, |tuple, role| {
            let (column, mut is_null) = (pg_sys::Anum_pg_authid_rolvaliduntil as i16, true);
            // SAFETY: the tuple is pinned, and belongs to this cache.
            let until =
                unsafe { pg_sys::SysCacheGetAttr(Cache::AUTHOID as c_int, tuple, column, &mut is_null) };
            Role {
                can_login: role.rolcanlogin,
                valid_until: (!is_null).then(|| from_timestamp(until.value() as i64)),
            }
        })
    }

    fn label(&self, name: &str) -> Option<String> {
        labels::get(oid(name)?)
    }

    fn granted_roles(&self, member: &str) -> Vec<String> {
        // Two grantors make two rows of one membership.
        let granted = oid(member).into_iter().flat_map(|member| memberships(Cache::AUTHMEMMEMROLE, member));
        granted
            .map(|row| row.roleid)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .filter_map(|role| name(role.into()))
            .collect()
    }

    /// PostgreSQL's `member_can_set_role` asks about one role at a time, and its cache is not kept
    /// up to date until a database is chosen.
    fn superuser_within_reach(&self, start: &str) -> Option<String> {
        // pg_read_server_files, pg_write_server_files and pg_execute_server_program.
        const SERVER_ACCESS: [u32; 3] = [4569, 4570, 4571];
        let (mut pending, mut seen) = (vec![(oid(start)?, true)], BTreeSet::new());
        while let Some((role, has_rights)) = pending.pop() {
            if has_rights && (is_superuser(role) || SERVER_ACCESS.contains(&role.to_u32())) {
                return name(role);
            }
            for row in memberships(Cache::AUTHMEMMEMROLE, role) {
                // ADMIN counts through any membership, and lets its holder grant itself the rest.
                let administers = row.admin_option && !is_superuser(row.roleid.into());
                let has_rights = administers || has_rights && (row.set_option || row.inherit_option);
                if seen.insert((row.roleid, has_rights)) {
                    pending.push((row.roleid.into(), has_rights));
                }
            }
        }
        None
    }
}

pub(crate) fn oid(name: &str) -> Option<Oid> {
    // The cache would compare only the first 63 bytes.
    let name = c_string(Some(name).filter(|name| name.len() < pg_sys::NAMEDATALEN as usize)?);
    // SAFETY: the argument is a C string.
    Some(unsafe { pg_sys::get_role_oid(name.as_ptr(), true) }).filter(|oid| *oid != Oid::INVALID)
}

pub(crate) fn name(role: Oid) -> Option<String> {
    // SAFETY: a name always ends in a zero byte.
    with_role(role, |_, role| unsafe { copy_text(role.rolname.data.as_ptr()) })?
}

pub(crate) fn is_superuser(role: Oid) -> bool {
    with_role(role, |_, role| role.rolsuper) == Some(true)
}

/// As `+group` in `pg_hba.conf` means it: being a superuser does not count.
pub(crate) fn is_member(member: &str, group: &str) -> bool {
    // SAFETY: it only reads the catalogs.
    oid(member)
        .zip(oid(group))
        .is_some_and(|(member, group)| unsafe { pg_sys::is_member_of_role_nosuper(member, group) })
}

/// Who a session is.
pub(crate) struct Caller {
    /// `current_user`.
    pub(crate) current: Oid,
    /// `session_user`.
    pub(crate) session: Oid,
    /// The role that logged in.
    pub(crate) authenticated: Oid,
}

impl Caller {
    pub(crate) fn new() -> Self {
        // SAFETY: all three are set in any process that runs SQL.
        unsafe {
            Self {
                current: pg_sys::GetUserId(),
                session: pg_sys::GetSessionUserId(),
                authenticated: pg_sys::GetAuthenticatedUserId(),
            }
        }
    }

    /// Whether the caller may set another role's password, by the rules of `ALTER ROLE`.
    pub(crate) fn administers(&self, role: Oid) -> bool {
        if is_superuser(self.current) {
            return true;
        }
        // This is `is_admin_of_role` from the role's side. That function walks all of the caller's
        // memberships at each call, and a provisioning account has one for every user.
        let confers_admin = |row: &sys::FormData_pg_auth_members| {
            let admin = Oid::from(row.member);
            // SAFETY: it only reads the catalogs.
            row.admin_option
                && (admin == self.current
                    || unsafe { pg_sys::is_member_of_role_nosuper(self.current, admin) })
        };
        with_role(self.current, |_, caller| caller.rolcreaterole) == Some(true)
            && role != self.current
            && !is_superuser(role)
            && memberships(Cache::AUTHMEMROLEMEM, role).iter().any(confers_admin)
    }
}

#[cfg(debug_assertions)]
pub(crate) fn raise_error_for_test() {
    // SAFETY: the argument is a C string. No role has an empty name, so this raises an error in C.
    unsafe { pg_sys::get_role_oid(c"".as_ptr(), false) };
}

fn with_role<T>(
    role: Oid,
    read: impl FnOnce(pg_sys::HeapTuple, &pg_sys::FormData_pg_authid) -> T,
) -> Option<T> {
    // SAFETY: a tuple of this cache begins with the fixed columns of `pg_authid`, and is pinned until released.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(Cache::AUTHOID as c_int, role.into());
        let value = read(tuple.as_mut()?, &*pg_sys::GETSTRUCT(tuple).cast());
        pg_sys::ReleaseSysCache(tuple);
        Some(value)
    }
}

/// The rows of `pg_auth_members` whose member, or whose role, is `key`; the cache says which.
fn memberships(cache: Cache::Type, key: Oid) -> Vec<sys::FormData_pg_auth_members> {
    // SAFETY: both caches hold `pg_auth_members`, and the list is pinned until released. A row's
    // data is padded to 8 bytes, so it covers the struct's own padding.
    unsafe {
        let list = pg_sys::SearchSysCacheList(cache as c_int, 1, key.into(), Datum::null(), Datum::null());
        let members = (*list).members.as_slice((*list).n_members as usize);
        let rows =
            members.iter().map(|member| *pg_sys::GETSTRUCT(&raw mut (**member).tuple).cast()).collect();
        pg_sys::ReleaseCatCacheList(list);
        rows
    }
}
