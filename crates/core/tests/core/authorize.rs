//! May a checked token open this role and database, from this address?

use pg_bearer_core::Mapping::{Delegated, Password, PostgreSql};
use pg_bearer_core::Refusal;
use serde_json::{Value, json};

use crate::world::*;

/// Which of `roles` the token opens. It must be refused the rest for want of a grant.
#[track_caller]
fn opened(world: &mut World, claims: Value, roles: &'static str) -> String {
    let token = jwt(claims);
    let opens = |role: &&'static str| match world.role(role).outcome(&token) {
        ACCEPTED => true,
        "role_not_granted" => false,
        other => panic!("{other} for role {role}"),
    };
    roles.split(' ').filter(opens).collect::<Vec<_>>().join(" ")
}

fn talos(resource: &str, roles: Value) -> Value {
    json!({"clientId": "service", "resource_access": {resource: {"roles": roles}}})
}

#[test]
fn an_address_must_lie_in_one_of_the_tokens_ranges() {
    let mut world = World::ory(&[]);
    let token = jwt(ory_claims(json!({"acl": ["10.1.0.0/16", "fd00::1"]})));
    for address in ["10.1.0.0", "10.1.255.255", "::ffff:10.1.2.3", "fd00::1"] {
        world.address(address).admits(&token);
    }
    for address in ["10.0.255.255", "10.2.0.0", "fd00::2", "a socket"] {
        assert_eq!(world.address(address).outcome(&token), "address_not_allowed", "for {address}");
    }
    world.address("10.1.0.0").table(&[
        (ory_claims(json!({})), ACCEPTED),
        (ory_claims(json!({"acl": []})), "address_not_allowed"),
        (ory_claims(json!({"acl": ["10.1.0.0/16", "nowhere"]})), "claim_invalid"),
    ]);
}

#[test]
fn a_list_of_databases_also_shuts_out_replication() {
    let (mut world, token) = (World::new(&[]), jwt(json!({})));
    world.database(None).admits(&token);
    world.set(&[("databases", "billing, hr")]).gives(&token, "replication_not_allowed");
    world.database(Some("hr")).admits(&token);
    world.database(Some("HR")).gives(&token, "database_not_allowed");
}

#[test]
fn grants_for_one_database_do_not_open_replication() {
    let token = jwt(changed(talos("pg:", json!(["owner"])), json!({"roles": ["dba", ""]})));
    let mut world = World::new(&[("roles_claim", "roles"), ("role_map", "dba=alice")]);
    world.database(None).admits(&token);
    for role_map in ["{database}=alice", "dba=alice{database}"] {
        world.set(&[("role_map", role_map)]).gives(&token, "replication_not_allowed");
    }
    World::new(&[("profile", "talos")]).role("owner").database(None).gives(&token, "replication_not_allowed");
}

#[test]
fn grants_are_a_string_an_array_or_an_objects_keys() {
    let mut world = World::new(&[("roles_claim", "roles")]);
    for (roles, expected) in [
        (json!("a"), "a"),
        (json!("a b"), ""),
        (json!(["a", "B"]), "a"),
        (json!({"a": {}, "b": {"alice": 1}}), "a b"),
        (json!(null), ""),
    ] {
        assert_eq!(opened(&mut world, json!({"roles": roles}), "a b alice"), expected);
    }
    world.role("a").gives(jwt(json!({"roles": ["a", 1]})), "claim_invalid");
}

#[test]
fn a_repeated_grant_refuses_in_small_objects_and_large() {
    let world = World::new(&[("roles_claim", "roles")]);
    for others in [0, 14, 15, 16, 40] {
        let others: String = (0..others).map(|n| format!(r#""r{n}":0,"#)).collect();
        for (last, outcome) in [("bob", ACCEPTED), ("alice", "claim_repeated")] {
            let payload =
                with_raw(claims(json!({})), &format!(r#""roles":{{{others}"alice":0,"{last}":0}}"#));
            world.gives(KEY.sign(header(json!({})).to_string(), payload), outcome);
        }
    }
}

#[test]
fn grants_that_the_provider_left_out_are_told_from_none() {
    let world = World::new(&[("roles_claim", "groups")]);
    let refusal = |names| world.decide(jwt(json!({"_claim_names": names}))).outcome.unwrap_err();
    assert!(matches!(refusal(json!({"groups": "src1"})), Refusal::GrantsLeftOut { .. }));
    assert!(matches!(refusal(json!({"other": "src1"})), Refusal::RoleNotGranted { .. }));
}

#[test]
fn with_a_role_map_only_mapped_grants_count() {
    let role_map = "dba=admin, dba=app, {database}-ro={database}_ro";
    let mut world = World::new(&[("roles_claim", "roles"), ("role_map", role_map)]);
    for (grant, expected) in
        [("dba", "admin app"), ("admin", ""), ("billing-ro", "billing_ro"), ("hr-ro", "")]
    {
        assert_eq!(opened(&mut world, json!({"roles": grant}), "admin app dba billing_ro hr_ro"), expected);
    }
}

#[test]
fn a_higher_grant_includes_the_lower_ones() {
    let mut world = World::new(&[("roles_claim", "roles"), ("role_order", "high, mid, low")]);
    for (grant, expected) in [("high", "high mid low"), ("mid", "mid low"), ("low", "low"), ("own", "own")] {
        assert_eq!(opened(&mut world, json!({"roles": grant}), "high mid low own"), expected);
    }
    world.set(&[("role_order", "{database}_rw, {database}_ro")]);
    assert_eq!(opened(&mut world, json!({"roles": "billing_rw"}), "billing_ro hr_ro"), "billing_ro");
}

#[test]
fn talos_counts_known_roles_on_the_requested_database() {
    let mut world = World::new(&[("profile", "talos")]);
    let roles = "owner read_write read_only service other";
    for (resource, held, expected) in [
        ("pg:billing", "owner", "owner read_write read_only"),
        ("any:billing", "read_only", "read_only"),
        ("pg:billing", "other", ""),
        ("pg:hr", "owner", ""),
        ("pg:x:billing", "owner", ""),
        ("billing", "owner", ""),
    ] {
        assert_eq!(opened(&mut world, talos(resource, json!([held])), roles), expected, "for {resource}");
    }
    world.set(&[("resource_prefixes", "pg, db"), ("role_map", "other=other")]);
    assert_eq!(opened(&mut world, talos("db:billing", json!(["other", "owner"])), roles), "other");
    assert_eq!(opened(&mut world, talos("any:billing", json!(["other"])), roles), "");
    world.table(&[
        (talos("pg:billing", json!([1])), "claim_invalid"),
        (json!({"clientId": "service", "resource_access": ["other"]}), "claim_invalid"),
    ]);
    assert!(world.admits(jwt(talos("pg:billing", json!("other")))).names_application);
}

#[test]
fn the_line_says_who_ties_an_identity_to_a_role() {
    const MISMATCH: &str = "identity_mismatch";
    let mut world = World::new(&[]);
    world.host.user_map = vec![["people", "alice", "app"]];
    let token = jwt(json!({"roles": ["alice", "app"]}));
    // The outcomes for roles alice and app, without grants and then with them.
    for (mapping, expected) in [
        (Delegated, [[ACCEPTED, MISMATCH], [ACCEPTED, ACCEPTED]]),
        (Password(None), [[ACCEPTED, MISMATCH], [ACCEPTED, ACCEPTED]]),
        (PostgreSql(None), [[ACCEPTED, MISMATCH]; 2]),
        (Password(Some("people")), [[MISMATCH, ACCEPTED]; 2]),
        (PostgreSql(Some("people")), [[MISMATCH, ACCEPTED]; 2]),
        (PostgreSql(Some("others")), [[MISMATCH; 2]; 2]),
    ] {
        let outcomes = ["", "roles"].map(|claim| {
            world.mapping(mapping).set(&[("roles_claim", claim)]);
            ["alice", "app"].map(|role| world.role(role).outcome(&token))
        });
        assert_eq!(outcomes, expected, "for {mapping:?}");
    }
    world.mapping(PostgreSql(Some("people"))).role("app").gives(jwt(json!({})), "role_not_granted");
}

#[test]
fn the_role_must_exist_and_be_able_to_log_in() {
    let mut world = World::new(&[]);
    for (role, outcome) in [
        // VALID UNTIL is about the role's own credentials, not a provider's.
        (Some(Switch { can_login: true, valid_until: Some(after(-1)) }), ACCEPTED),
        (Some(Switch { can_login: false, valid_until: None }), "role_disabled"),
        (None, "role_unknown"),
    ] {
        world.host.roles.insert("alice", role);
        world.gives(jwt(json!({})), outcome);
    }
}

#[test]
fn a_superuser_needs_leave_where_the_token_alone_decides() {
    let (mut world, token) = (World::new(&[]), jwt(json!({})));
    world.host.superusers = vec!["alice"];
    world.mapping(PostgreSql(None)).admits(&token);
    for mapping in [Delegated, Password(None)] {
        world.mapping(mapping).set(&[("allow_superuser", "")]).gives(&token, "superuser_not_allowed");
        world.set(&[("allow_superuser", "on")]).admits(&token);
    }
}

#[test]
fn a_null_among_many_grants_is_no_grant() {
    World::new(&[("roles_claim", "/groups/*/name")]).table(&[
        (json!({"groups": [{"name": null}, {"name": "alice"}]}), ACCEPTED),
        (json!({"groups": [{"name": null}]}), "role_not_granted"),
        (json!({"groups": [{"name": 1}, {"name": "alice"}]}), "claim_invalid"),
    ]);
}
