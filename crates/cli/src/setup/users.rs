//! The roles of a plan: whom the line is for, who must be created, and who is affected.

use std::collections::BTreeSet;

use pg_bearer_core::people::MAX_NAME_BYTES;
use pg_bearer_core::text::quote;
use pg_bearer_pq::Connection;

use super::{Args, syntax};
use crate::failure::{Failure, Result};

pub(super) struct Users {
    /// The items of the line's user field.
    pub(super) field: Vec<String>,
    /// The roles that can log in now, and that the line takes.
    pub(super) affected: Vec<String>,
}

/// `named` are the roles that tokens are to open.
pub(super) fn of_line(args: &Args, connection: &Connection, named: &[String]) -> Result<Users> {
    const MEMBERS: &str = "
        WITH RECURSIVE members(oid) AS (
            SELECT oid FROM pg_roles WHERE rolname = $1
            UNION SELECT member FROM pg_auth_members JOIN members ON roleid = members.oid)
        SELECT rolname FROM pg_roles JOIN members USING (oid)";
    let logins = connection.rows(
        "SELECT rolname, rolsuper OR rolname = session_user FROM pg_roles WHERE rolcanlogin ORDER BY 1",
        &[],
    )?;
    let (mut field, mut taken) = (Vec::new(), BTreeSet::new());
    if args.users.iter().any(|user| user.trim() == "all") || args.users.is_empty() && args.people {
        // Those who must be able to repair the server keep their way in.
        let (spared, others): (Vec<_>, Vec<_>) = logins.iter().partition(|[_, is_spared]| is_spared == "t");
        field.push(syntax::all_but(spared.iter().map(|[name, _]| name.as_str())));
        taken.extend(others.into_iter().map(|[name, _]| name.clone()));
    } else {
        for user in if args.users.is_empty() { named } else { &args.users } {
            let user = if args.users.is_empty() { user } else { user.trim() };
            if let Some(group) = user.strip_prefix('+').filter(|_| !args.users.is_empty()) {
                field.push(format!("+{}", syntax::quoted(group)));
                taken.extend(connection.rows(MEMBERS, &[group])?.into_iter().map(|[name]| name));
            } else {
                field.push(syntax::name(user));
                taken.insert(user.to_owned());
            }
        }
    }
    if field.is_empty() {
        return Err(Failure::refusal("the line would be for no role").hint("Name its roles with --users."));
    }
    let caller = connection.value("SELECT session_user WHERE inet_client_addr() IS NOT NULL", &[])?;
    if taken.contains(&caller) {
        return Err(Failure::refusal(format!(
            "the line could lock out role {}, which runs setup",
            quote(&caller)
        ))
        .hint("Leave that role out, or run setup as another, or over the Unix-domain socket."));
    }
    Ok(Users {
        field,
        affected: logins.into_iter().map(|[name, _]| name).filter(|name| taken.contains(name)).collect(),
    })
}

/// The statements that make the named roles, and with a provisioner, put them in its hands.
pub(super) fn statements(
    connection: &Connection,
    named: &[String],
    provisioner: Option<&str>,
) -> Result<Vec<String>> {
    const IS_ADMIN: &str = "
        SELECT FROM pg_auth_members, pg_roles role, pg_roles holder
        WHERE admin_option AND (roleid, member) = (role.oid, holder.oid) AND role.rolname = $1 AND holder.rolname = $2";
    let exists = |role: &str| {
        if role.len() > MAX_NAME_BYTES {
            return Err(Failure::refusal(format!("{} is too long for a role's name", quote(role))));
        }
        Ok(connection.value("SELECT true FROM pg_roles WHERE rolname = $1", &[role])? == "t")
    };
    let mut sql = Vec::new();
    for role in named {
        if !exists(role)? {
            sql.push(format!(
                "CREATE ROLE {}{}",
                syntax::quoted(role),
                if provisioner.is_some() { "" } else { " LOGIN" }
            ));
        }
    }
    let Some(provisioner) = provisioner else { return Ok(sql) };
    let is_fit = "SELECT rolcreaterole AND NOT rolsuper AND NOT rolcanlogin FROM pg_roles WHERE rolname = $1";
    if !exists(provisioner)? {
        sql.push(format!("CREATE ROLE {} CREATEROLE", syntax::quoted(provisioner)));
    } else if connection.value(is_fit, &[provisioner])? != "t" {
        return Err(Failure::refusal(format!(
            "role {} exists, and is not one to provision people",
            quote(provisioner)
        ))
        .hint("Name a new role, or one with CREATEROLE and NOLOGIN, with --set provisioner=ROLE."));
    }
    for role in named {
        if connection.value("SELECT rolsuper FROM pg_roles WHERE rolname = $1", &[role])? == "t" {
            return Err(Failure::refusal(format!(
                "role {} is a superuser, so it cannot be a group of people",
                quote(role)
            )));
        }
        if connection.rows::<0>(IS_ADMIN, &[role, provisioner])?.is_empty() {
            let [role, provisioner] = [role, provisioner].map(syntax::quoted);
            sql.push(format!("GRANT {role} TO {provisioner} WITH ADMIN TRUE, INHERIT FALSE, SET FALSE"));
        }
    }
    Ok(sql)
}
