//! The cluster's own tokens: issuing, labels, logging in, and reviewing the session.

use pg_bearer_core::Time;
use pg_bearer_core::issued::Request;
use pg_bearer_core::label::{Account, MAX_LABEL_BYTES, Sha256};
use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::world::*;

/// A world that accepts issued tokens beside the provider's, and one of them for alice.
fn issuing() -> (World, String) {
    let mut world = World::new(&[("issued_tokens", "on")]);
    let token = world.issue(None, |_| ()).unwrap();
    (world, token)
}

fn from(ranges: &[&str]) -> impl FnOnce(&mut Request) {
    |request| request.allowed_from = Some(ranges.iter().map(|range| range.parse().unwrap()).collect())
}

fn importing(token: &str) -> impl FnOnce(&mut Request) {
    let hex: String = digest(&SHA256, token.as_bytes()).as_ref().iter().map(|b| format!("{b:02x}")).collect();
    move |request| request.sha256 = Sha256::from_hex(&hex).unwrap()
}

#[test]
fn a_token_opens_its_own_role_until_it_expires_or_is_revoked() {
    let (mut world, token) = issuing();
    let admission = world.scope("db").at(Time(after(600).0 - 1)).admits(&token);
    assert!(admission.is_issued && admission.identity.as_deref() == Some("alice"));
    assert_eq!(admission.token_id.as_ref(), Some(&world.label().entries[0].id));
    world.at(after(600)).gives(&token, "token_expired");

    world.at(after(0)).role("bob").gives(&token, "token_unknown");
    let other = world.issue(None, |_| ()).unwrap();
    world.role("alice").gives(other, "token_unknown");
    world.gives(&token[..token.len() - 1], "token_malformed");
    world.edit(world.login.role, |label| assert_eq!(label.revoke(|_| true, after(0)), 1));
    world.gives(&token, "token_revoked");
}

#[test]
fn the_policy_must_allow_issued_tokens_and_its_limits_on_any_login_hold() {
    let (mut world, token) = issuing();
    assert!(!world.admits(jwt(json!({}))).is_issued);
    world.host.not_preloaded = true;
    world.gives(&token, "preload_required");
    world.host.not_preloaded = false;
    world.host.superusers = vec!["alice"];
    world.gives(&token, "superuser_not_allowed");
    world.set(&[("allow_superuser", "on")]).admits(&token);
    world.set(&[("databases", "hr")]).gives(&token, "database_not_allowed");
    world.set(&[("issued_tokens", "off")]).gives(&token, "token_type_refused");

    world.set(&[("profile", "issued"), ("issued_tokens", ""), ("databases", "")]);
    world.gives(&token, "config_invalid");
    world.set(&[("audience", "")]).admits(&token);
    world.gives(jwt(json!({})), "token_malformed");
}

#[test]
fn a_roachprod_token_is_the_clusters_own_once_imported() {
    let token = format!("rp$user$1${}", "a".repeat(43));
    let (mut world, _) = issuing();
    world.gives(&token, "token_unknown");
    let mut beside = World::online("roachprod");
    let own = beside.set(&[("issued_tokens", "on")]).issue(None, |_| ()).unwrap();
    beside.gives(&token, "provider_unavailable");
    beside.role("bob").gives(own, "token_unknown");
    for world in [&mut world, &mut beside] {
        world.issue(None, importing(&token)).unwrap();
        world.admits(token.replace('$', "~"));
        assert_eq!(world.issue(None, importing(&token)).unwrap_err(), "sha256");
    }
}

#[test]
fn every_issuers_deny_file_applies_to_issued_tokens() {
    let (mut world, token) = issuing();
    let admission = world.admits(&token);
    for (denied, at_login, in_review) in [
        ("identity alicia", ACCEPTED, ACCEPTED),
        ("identity alice", "token_denied", "token_denied"),
        ("identify alice", "config_invalid", ACCEPTED),
    ] {
        let deny = world.write("deny", denied);
        let other = format!("[issuer.other]\naudience = 'api'\ndeny_file = '{deny}'");
        world.file("issuers_file", format!("[issuer.'{ISSUER}']\nprofile = 'issued'\n{other}"));
        world.gives(&token, at_login);
        assert_eq!(world.review(&admission), in_review);
    }
}

#[test]
fn the_superuser_guard_covers_a_delegated_accounts_owner() {
    let (mut world, token) = issuing();
    (world.host.memberships, world.host.superusers) = (vec![("alice", "owner")], vec!["owner"]);
    world.edit(world.login.role, |label| label.account = Account::Delegated);
    world.gives(&token, "superuser_not_allowed");
    world.set(&[("allow_superuser", "on")]).admits(&token);
}

#[test]
fn an_anonymous_session_cannot_issue() {
    let mut world = World::new(&[("roles_claim", "sub")]);
    let named = world.admits(jwt(json!({})));
    let anonymous = world.set(&[("anonymous", "on")]).admits(jwt(json!({})));
    assert!(world.issue(Some(&named), |_| ()).is_ok());
    assert_eq!(world.issue(Some(&anonymous), |_| ()).unwrap_err(), "this session's token");
}

#[test]
fn a_keyed_digest_needs_its_secret() {
    let (mut world, plain) = issuing();
    let keyed = world.file("hmac_secrets_file", "old").issue(None, |_| ()).unwrap();
    world.file("hmac_secrets_file", "new\nold").admits(&keyed);
    world.file("hmac_secrets_file", "new").gives(&keyed, "token_unknown");
    world.admits(&plain);
    world.file("hmac_secrets_file", "").gives(&plain, "config_invalid");
}

#[test]
fn the_role_and_a_delegated_accounts_owner_must_be_in_good_standing() {
    let (mut world, token) = issuing();
    world.edit(world.login.role, |label| label.account = Account::Delegated);
    world.gives(&token, "role_disabled");
    world.host.memberships = vec![("alice", "owner")];
    let admission = world.admits(&token);
    for name in ["alice", "owner"] {
        for (role, outcome) in [
            (Some(Switch { can_login: false, valid_until: None }), "role_disabled"),
            (Some(Switch { can_login: true, valid_until: Some(Time(after(0).0 - 1)) }), "role_disabled"),
            (Some(Switch { can_login: true, valid_until: Some(after(0)) }), ACCEPTED),
        ] {
            world.host.roles.insert(name, role);
            assert_eq!([world.outcome(&token), world.review(&admission)], [outcome; 2]);
        }
    }
}

#[test]
fn denying_whoever_stands_behind_a_token_denies_it() {
    let (mut world, parent) = issuing();
    let session = world.admits(parent);
    let token = world.role("robot").issue(Some(&session), |_| ()).unwrap();
    world.host.memberships = vec![("robot", "owner")];
    for identity in ["robot", "alice", "admin"] {
        world.file("deny_file", format!("identity {identity}")).gives(&token, "token_denied");
    }
    world.file("deny_file", "identity owner").admits(&token);
    world.edit(world.login.role, |label| label.account = Account::Delegated);
    world.gives(&token, "token_denied");
}

#[test]
fn a_token_reaches_no_further_than_the_session_that_issued_it() {
    let (mut world, _) = issuing();
    let parent = world.issue(None, from(&["127.0.0.0/24"])).unwrap();
    let session = world.admits(parent);
    let child = world.issue(Some(&session), |request| request.expires_at = after(601)).unwrap();
    assert_eq!(world.admits(&child).expires, Some(after(600)));
    assert_eq!(world.label().entries[2].ancestors, session.token_id.as_slice());
    world.address("127.0.1.0").gives(&child, "address_not_allowed");
    world.issue(Some(&session), from(&["127.0.0.128/25"])).unwrap();
    for ranges in [&["127.0.0.1/32", "127.0.0.0/23"][..], &[]] {
        assert_eq!(world.issue(Some(&session), from(ranges)).unwrap_err(), "allowed_from");
    }
    let late = world.at(after(600)).issue(Some(&session), |request| request.expires_at = after(700));
    assert_eq!(late.unwrap_err(), "this session's token");
}

#[test]
fn a_grant_for_one_database_issues_tokens_for_that_one() {
    let (mut world, _) = issuing();
    for (role_map, elsewhere, replication) in [
        ("billing=alice", ACCEPTED, ACCEPTED),
        ("{database}=alice", "database_not_allowed", "replication_not_allowed"),
    ] {
        world.set(&[("roles_claim", "roles"), ("role_map", role_map)]);
        let mut token = jwt(json!({"roles": "billing"}));
        for _generation in 0..2 {
            let session = world.database(Some("billing")).admits(&token);
            token = world.issue(Some(&session), |_| ()).unwrap();
            world.database(Some("hr")).gives(&token, elsewhere);
            world.database(None).gives(&token, replication);
        }
    }
}

#[test]
fn a_provider_that_is_held_to_some_databases_cannot_issue_its_way_out() {
    let (mut world, own) = issuing();
    let keys = world.write("k1", KEY.jwk("k1").to_string());
    let table = format!("[issuer.{ISSUER:?}]\nkeys = [{keys:?}]\naudience = 'api'\nissued_tokens = true\n");
    world.file("issuers_file", format!("{table}databases = ['billing']"));
    let sessions = [jwt(json!({})), own].map(|token| world.admits(token));
    let tokens = sessions.map(|session| world.issue(Some(&session), |_| ()).unwrap());
    world.file("issuers_file", table).database(Some("hr"));
    assert_eq!(tokens.map(|token| world.outcome(token)), ["database_not_allowed", ACCEPTED]);
}

#[test]
fn a_request_has_limits() {
    let mut world = World::new(&[("issued_max_ttl", "1h")]);
    for (expiry, is_good) in [(0, false), (1, true), (3_600_000, true), (3_600_001, false)] {
        let issued = world.issue(None, |request| request.expires_at = Time(after(0).0 + expiry));
        assert_eq!(issued.err().as_deref(), (!is_good).then_some("ttl"));
    }
    for (name, is_good) in [("n".repeat(63), true), ("n".repeat(64), false), ("a\tb".into(), false)] {
        let issued = world.issue(None, |request| request.name = Some(name));
        assert_eq!(issued.err().as_deref(), (!is_good).then_some("name"));
    }
}

#[test]
fn a_full_label_makes_room_only_from_finished_tokens() {
    let (mut world, first) = issuing();
    let full = (0..100).find_map(|_| world.issue(None, |_| ()).err());
    assert_eq!(full.as_deref(), Some("the role's label"));
    world.edit(world.login.role, |label| label.entries[1].revoked = true);
    let last = world.issue(None, |_| ()).unwrap();
    assert!(world.label().entries.iter().all(|entry| !entry.revoked));
    world.admits(first);
    world.admits(last);
}

#[test]
fn a_label_keeps_any_name_and_a_damaged_one_holds_no_tokens() {
    let (mut world, token) = issuing();
    let name = "a, b|c%41 'é' \\";
    world.issue(None, |request| request.name = Some(name.into())).unwrap();
    assert_eq!(world.label().entries[1].name.as_deref(), Some(name));

    let text = world.label().to_text();
    let body = text.rsplit_once(' ').unwrap().0;
    let of_length = |length| sealed_label(&body.replacen("admin", &"a".repeat(5 + length - text.len()), 1));
    for (label, outcome) in [
        (of_length(MAX_LABEL_BYTES), ACCEPTED),
        (of_length(MAX_LABEL_BYTES + 1), "token_unknown"),
        (text.replacen("admin", "other", 1), "token_unknown"),
        (sealed_label(&body.replacen("v1", "v3", 1)), "token_unknown"),
        (sealed_label(&format!("{body},")), "token_unknown"),
    ] {
        world.host.labels.insert("alice", label);
        world.gives(&token, outcome);
    }
}

#[test]
fn a_session_ends_when_its_token_is_denied_or_if_asked_at_expiry() {
    let (mut world, token) = (World::new(&[]), jwt(json!({})));
    let session = world.admits(&token);
    let outcome = |world: &World| world.review(&session);
    assert_eq!(outcome(world.at(after(600))), ACCEPTED);
    assert_eq!(outcome(world.set(&[("end_session_at_expiry", "on")])), "token_expired");
    assert_eq!(outcome(world.at(Time(after(600).0 - 1))), ACCEPTED);
    world.admits(&token);
    world.host.not_preloaded = true;
    world.gives(&token, "preload_required");

    assert_eq!(outcome(world.file("deny_file", "a broken line")), ACCEPTED);
    assert_eq!(outcome(world.file("deny_file", "a broken line\nidentity alice")), "token_denied");
    assert_eq!(outcome(world.set(&[("profile", "broken")])), "token_denied");
    assert_eq!(outcome(world.file("deny_file", "")), ACCEPTED);
}

#[test]
fn a_session_ends_when_its_issued_token_is_revoked_or_gone() {
    let (mut world, token) = issuing();
    let session = world.admits(token);
    assert_eq!(world.review(&session), ACCEPTED);
    world.host.roles.insert("alice", None);
    assert_eq!(world.review(&session), "token_revoked");
    world.host.roles.clear();
    assert_eq!(world.at(after(600)).review(&session), ACCEPTED);
    world.edit(world.login.role, |label| label.entries[0].revoked = true);
    assert_eq!(world.review(&session), "token_revoked");
    world.edit(world.login.role, |label| label.entries.clear());
    assert_eq!(world.review(&session), "token_expired");
    assert_eq!(world.at(after(0)).review(&session), "token_revoked");
}
