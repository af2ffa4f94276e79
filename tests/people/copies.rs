//! People on a standby, in a dump and through `pg_upgrade`.

use pg_test::{assert_end, assert_mentions, now};
use serde_json::json;

use crate::*;

#[test]
fn a_standby_admits_whoever_needs_nothing_taken_away() {
    let (primary, standby) = (builder().start(), empty().start());
    standby.follow(&primary);
    let (both, one) = (token("ada", &["read", "write"]), token("ada", &["read"]));
    assert_mentions(&standby.refuses("ada", &one, "role_unknown"), &["Log in to the primary once"]);
    primary.admits("ada", &one);
    standby.catch_up(&primary);
    standby.admits("ada", &one);
    assert_eq!(sessions(&standby, "ada", &both)[0].sql("SELECT pg_has_role('writers', 'MEMBER')"), "f");
    standby.refuses("bea", &token_with("bea", &["read"], json!({"sub": "id-ada"})), "role_unknown");

    primary.admits("ada", &both);
    standby.catch_up(&primary);
    let open = sessions(&standby, "ada", &both);
    for role in ["ada", "shared"] {
        let entry = standby.refuses(role, &token("ada", &["read", "app"]), "role_not_granted");
        assert_mentions(&entry, &["revoke \"writers\"", "Log in to the primary once"]);
    }
    primary.admits("ada", &token("ada", &["read"]));
    standby.catch_up(&primary);
    assert_end(&standby, open, "role_not_granted");
    standby.admits("ada", &one);

    standby.sql("SELECT pg_promote()");
    standby.admits("bea", &token("bea", &["read"]));
}

fn assert_carried_over(copy: impl FnOnce(&Cluster, &Cluster)) {
    let (old, new) = (builder().start(), empty().without_extension().start());
    old.admits("ada", &token("ada", &["read", "write"]));
    old.admits("leaver", &token("leaver", &["read"]));
    old.sql("ALTER ROLE leaver NOLOGIN");
    copy(&old, &new);

    assert_eq!(people(&new), "ada|id-ada|login|t\nleaver|id-leaver|login|f");
    new.refuses("shared", &token("leaver", &["app"]), "role_disabled");
    new.refuses("ada", &token_with("ada", &["read"], json!({"sub": "newcomer"})), "identity_mismatch");
    new.admits("ada", &token_with("ada", &["read"], json!({"iat": now() - 3000})));
    assert_eq!(groups_of(&new, "ada"), "readers writers");
    new.admits("ada", &token("ada", &["read"]));
    assert_eq!(groups_of(&new, "ada"), "readers");
}

#[test]
fn a_dump_carries_links_and_the_provisioners_grants() {
    assert_carried_over(|old, new| new.restore(&old.dump()));
}

#[test]
fn pg_upgrade_carries_links_and_the_provisioners_grants() {
    assert_carried_over(|old, new| new.upgrade_from(old));
}
