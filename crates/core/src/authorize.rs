//! The last stage: may this checked token open this role and database, from this address?

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::check::Checked;
use crate::claims::{Claims, Found, invalid, texts_in};
use crate::config::{Grants, Rules};
use crate::deny::Fingerprint;
use crate::issued::{Account, standing};
use crate::json::Json;
use crate::text::{quote, quote_all};
use crate::verify::Verified;
use crate::{Catalog, Host, Login, Mapping, Refusal, Time, Trace};

/// A login that may go ahead. Only the last stage of [`decide`](crate::decide) makes one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Admission {
    /// `None` for an anonymous login.
    pub identity: Option<String>,
    /// The OAuth client that got the token.
    pub client: Option<String>,
    /// The token's `jti`, or an issued token's id.
    pub token_id: Option<String>,
    /// `None` for an API key that never expires.
    pub expires: Option<Time>,
    /// Everything by which a deny file can name this login.
    pub fingerprints: Vec<Fingerprint>,
    /// Whether the identity also becomes `application_name`.
    pub names_application: bool,
    /// Whether this cluster issued the token.
    pub is_issued: bool,
    /// The limits that a token issued in this session inherits.
    pub(crate) allowed_from: Option<Vec<IpNet>>,
    pub(crate) only_database: Option<String>,
    pub(crate) identities_behind: Vec<String>,
}

impl Checked<'_> {
    pub(crate) fn authorize(
        self,
        login: &Login<'_>,
        host: &dyn Host,
        now: Time,
        trace: &mut Trace,
    ) -> Result<Admission, Refusal> {
        let (token, facts) = self.into_parts();
        let rules = token.rules();
        let allowed_from = trace.step("address", check_address(token, login), |allowed| match allowed {
            Some(allowed) => {
                format!("The client is within {}.", quote_all(allowed.iter().map(IpNet::to_string)))
            }
            None => "The token is good from any address.".to_owned(),
        })?;
        let bound = trace.step("database", check_database(token, login), |_| match login.database {
            Some(database) => format!("Tokens may open database {}.", quote(database)),
            None => "Tokens may open physical replication.".to_owned(),
        })?;
        if let Some(grants) = &rules.grants {
            let roles = check_grants(token.claims(), grants, login);
            trace.step("grants", roles, |roles| format!("The token opens {}.", quote_all(roles)))?;
        }
        trace.step("mapping", check_mapping(facts.identity.as_deref(), rules, login, host), |how| {
            (*how).to_owned()
        })?;
        trace.step("role", check_role(token, login, host.catalog(), now), |()| {
            format!("Role {} may log in with a token.", quote(login.role))
        })?;
        Ok(Admission {
            identity: facts.identity,
            client: facts.client,
            token_id: facts.token_id,
            expires: facts.expires,
            fingerprints: facts.fingerprints,
            names_application: rules.profile.names_application,
            is_issued: token.source().issued().is_some(),
            allowed_from,
            only_database: login.database.filter(|_| bound).map(str::to_owned),
            identities_behind: token.source().identities_behind().to_vec(),
        })
    }
}

fn check_address(token: &Verified<'_>, login: &Login<'_>) -> Result<Option<Vec<IpNet>>, Refusal> {
    let Some(claim) = token.rules().profile.address_claim else { return Ok(None) };
    let Some(allowed) = token.claims().networks(claim)? else { return Ok(None) };
    // A dual-stack socket shows an IPv4 client as ::ffff:a.b.c.d.
    let address = login.address.map(|address| address.to_canonical());
    if address.is_some_and(|address| allowed.iter().any(|network| network.contains(&address))) {
        Ok(Some(allowed))
    } else {
        Err(Refusal::AddressNotAllowed { address, allowed })
    }
}

/// Returns whether the token's rights hold for the requested database alone.
fn check_database(token: &Verified<'_>, login: &Login<'_>) -> Result<bool, Refusal> {
    let rules = token.rules();
    let issued_for = token.source().issued().and_then(|issued| issued.database.as_ref());
    let bound = issued_for.is_some() || rules.grants.as_ref().is_some_and(Grants::depend_on_database);
    let Some(database) = login.database else {
        return if bound || rules.databases.is_some() {
            Err(Refusal::ReplicationNotAllowed)
        } else {
            Ok(false)
        };
    };
    if let Some(allowed) =
        rules.databases.as_ref().filter(|allowed| !allowed.iter().any(|name| name == database))
    {
        return Err(Refusal::DatabaseNotAllowed { database: database.to_owned(), allowed: allowed.clone() });
    }
    if let Some(granted) = issued_for.filter(|granted| *granted != database) {
        return Err(Refusal::DatabaseNotGranted { database: database.to_owned(), granted: granted.clone() });
    }
    // A token issued in this session can be used on another issuer's line, which has its own `databases`.
    Ok(bound || rules.has_own_databases && token.source().issued().is_none())
}

/// Returns the roles that the token opens, which include the requested one.
fn check_grants(claims: &Claims, grants: &Grants, login: &Login<'_>) -> Result<Vec<String>, Refusal> {
    let database = login.database.unwrap_or_default();
    let held = grants_held(claims, grants, database)?.unwrap_or_default();
    let roles = roles_opened_by(&held, grants, database);
    if roles.iter().any(|role| role == login.role) {
        return Ok(roles);
    }
    Err(Refusal::RoleNotGranted {
        held: held.into_iter().map(str::to_owned).collect(),
        database: grants.per_database.then(|| database.to_owned()),
        roles,
        claim: grants.claim.clone(),
    })
}

/// `None` if the token has no such claim.
fn grants_held<'a>(
    claims: &'a Claims,
    grants: &Grants,
    database: &str,
) -> Result<Option<Vec<&'a str>>, Refusal> {
    let in_value = |value: &'a Json| match value {
        _ if value.repeats_a_member() => Err(Refusal::ClaimRepeated { claim: grants.claim.clone() }),
        _ if grants.per_database => grants_on_database(value, grants, database),
        Json::Null => Ok(Vec::new()),
        Json::Object(members) => Ok(members.iter().map(|(name, _)| name.as_str()).collect()),
        _ => texts_in(value, &grants.claim),
    };
    match (claims.find(&grants.claim)?, &grants.separator) {
        // An array's elements are never split: a group's own name may hold the separator.
        (Found::One(Json::String(text)), Some(separator)) => {
            Ok(Some(text.split(separator).map(str::trim).filter(|grant| !grant.is_empty()).collect()))
        }
        (Found::Nothing | Found::One(Json::Null), _) => {
            // OpenID Connect Core, section 5.6.2: the claim is to be had elsewhere, which is not followed.
            let name = grants
                .claim
                .strip_prefix('/')
                .and_then(|path| path.split('/').next())
                .unwrap_or(&grants.claim);
            match claims.get("_claim_names")?.map(|names| names.member(name)) {
                None | Some(Ok(None)) => Ok(None),
                _ => Err(Refusal::GrantsLeftOut { claim: name.to_owned() }),
            }
        }
        (Found::One(value), _) => in_value(value).map(Some),
        (Found::Many(values), _) => {
            Ok(Some(values.into_iter().map(in_value).collect::<Result<Vec<_>, _>>()?.concat()))
        }
    }
}

/// Reads Talos's `{"<prefix>:<database>": {"roles": [...]}}`.
fn grants_on_database<'a>(
    resources: &'a Json,
    grants: &Grants,
    database: &str,
) -> Result<Vec<&'a str>, Refusal> {
    let Json::Object(resources) = resources else { return Err(invalid(&grants.claim, "an object")) };
    let mut held = Vec::new();
    for (name, resource) in resources {
        let counts = name.split_once(':').is_some_and(|(prefix, suffix)| {
            suffix == database && grants.prefixes.as_ref().is_none_or(|all| all.iter().any(|p| p == prefix))
        });
        if counts {
            let roles = resource
                .member("roles")
                .map_err(|_| Refusal::ClaimRepeated { claim: grants.claim.clone() })?;
            held.extend(roles.map(|roles| texts_in(roles, &grants.claim)).transpose()?.unwrap_or_default());
        }
    }
    Ok(held)
}

fn roles_opened_by(held: &[&str], grants: &Grants, database: &str) -> Vec<String> {
    let fill = |template: &String| template.replace(Grants::DATABASE, database);
    let order: Vec<_> = grants.order.iter().map(fill).collect();
    let ranked = order.iter().map(String::as_str).skip_while(|grant| !held.contains(grant));
    // Talos has a fixed set of names: any other counts only if role_map speaks of it.
    let others_count = !grants.per_database || !grants.map.is_empty();
    let others = held.iter().copied().filter(|grant| others_count && !order.iter().any(|g| g == grant));
    let effective = ranked.chain(others);
    if grants.map.is_empty() {
        return effective.map(str::to_owned).collect();
    }
    let effective: BTreeSet<_> = effective.collect();
    let mapped = grants.map.iter().filter(|(grant, _)| effective.contains(fill(grant).as_str()));
    mapped.map(|(_, role)| fill(role)).collect()
}

fn check_mapping(
    identity: Option<&str>,
    rules: &Rules,
    login: &Login<'_>,
    host: &dyn Host,
) -> Result<&'static str, Refusal> {
    // PostgreSQL repeats its own part after this; doing it here too gives the refusal a reason.
    let map = match login.line.mapping {
        Mapping::Delegated | Mapping::Password(None) if rules.grants.is_some() => {
            return Ok("The grants decide.");
        }
        Mapping::Delegated => None,
        Mapping::PostgreSql(map) | Mapping::Password(map) => map,
    };
    match (identity, map) {
        (Some(identity), None) if identity == login.role => Ok("The identity is the role's name."),
        (Some(identity), Some(map)) if host.map_allows(map, identity, login.role) => {
            Ok("The user map ties the identity to the role.")
        }
        _ => Err(Refusal::IdentityMismatch { map: map.map(str::to_owned) }),
    }
}

fn check_role(
    token: &Verified<'_>,
    login: &Login<'_>,
    catalog: &dyn Catalog,
    now: Time,
) -> Result<(), Refusal> {
    match token.source().issued() {
        Some(issued) => standing(login.role, issued.account, catalog, now)?,
        None if catalog.role(login.role).ok_or(Refusal::RoleUnknown)?.can_login => {}
        None => return Err(Refusal::RoleDisabled { role: login.role.to_owned(), why: "is NOLOGIN" }),
    }
    if matches!(login.line.mapping, Mapping::PostgreSql(_)) || token.rules().allow_superuser {
        return Ok(());
    }
    // A delegated account cannot SET ROLE to its owner, but inherits whatever the owner has.
    let is_delegated = token.source().issued().is_some_and(|issued| issued.account == Account::Delegated);
    let owners = if is_delegated { catalog.granted_roles(login.role) } else { Vec::new() };
    let mut roles = [login.role].into_iter().chain(owners.iter().map(String::as_str));
    let superuser = roles.find_map(|role| catalog.superuser_within_reach(role));
    superuser.map_or(Ok(()), |superuser| Err(Refusal::SuperuserNotAllowed { superuser }))
}
