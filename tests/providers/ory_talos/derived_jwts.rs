//! Derived JWTs, verified offline.

use pg_test::scripted::Reply;
use pg_test::{ACCEPTED, Key, jwks, patched, preloaded_and_not};
use serde_json::json;

use super::{KEYS, Talos, ZERO_TENANT, claim_rows, writer_at};

preloaded_and_not!(claims_are_checked_with_the_wrapped_key_set);

fn claims_are_checked_with_the_wrapped_key_set(preloaded: bool) {
    let talos = Talos::start();
    let cluster = talos.cluster(preloaded).start();
    let token = |changes| talos.key.sign(&talos.claims(changes));
    assert_eq!(cluster.admits("app_rw", &token(json!({}))), "billing");

    let mut table = cluster.table();
    for (changes, expected) in claim_rows() {
        table.row(&changes, "app_rw", &token(changes.clone()), expected);
    }
    let limited = token(json!({"acl": ["127.0.1.0/24", "::1/128"]}));
    for (address, expected) in
        [("127.0.1.255", ACCEPTED), ("127.0.2.0", "address_not_allowed"), ("::1", ACCEPTED)]
    {
        table.row(address, writer_at(address), &limited, expected);
    }
    let asked: Vec<String> = talos.server.requests().into_iter().map(|request| request.target).collect();
    assert_eq!(asked, [KEYS]);

    let rsa = Key::new("k2", "RS256");
    talos.server.on(KEYS, Reply::json(&json!({"jwks": jwks([&rsa])})));
    table.row("a new RSA key", "app_rw", &rsa.sign(&talos.claims(json!({}))), ACCEPTED);
    let forged = Key::new("k2", "RS256").sign(&talos.claims(json!({})));
    table.row("forged", "app_rw", &forged, "signature_invalid");
}

#[test]
fn settings_name_the_tenant_the_audience_and_the_issuer() {
    let talos = Talos::start();
    let cluster = talos
        .cluster(true)
        .set("pg_bearer.require_claims", "nid=tenant-1, vis=public, vis=secret")
        .set("pg_bearer.audience", "postgres")
        .set("pg_bearer.token_issuers", "talos-service")
        .start();
    let fitting = talos.claims(json!({"nid": "tenant-1", "aud": ["postgres"], "iss": "talos-service"}));
    let mut table = cluster.table();
    for (changes, expected) in [
        (json!({}), ACCEPTED),
        (json!({"nid": ZERO_TENANT}), "claim_mismatch"),
        (json!({"vis": "public"}), "claim_mismatch"),
        (json!({"aud": null}), "audience_mismatch"),
        (json!({"iss": talos.server.url("")}), "issuer_mismatch"),
    ] {
        table.row(&changes, "app_rw", &talos.key.sign(&patched(fitting.clone(), changes.clone())), expected);
    }
}

#[test]
fn claims_that_a_holder_chooses_give_no_identity_or_roles_and_meet_no_rule() {
    let talos = Talos::start();
    let cluster = talos.cluster(false).start();
    let grants = json!({"user": "billing", "roles": ["db:write"]});
    let token = talos.key.sign(
        &talos.claims(json!({"meta": grants, "metadata": grants, "roles": ["db:write"], "env": "prod"})),
    );
    for (setting, claim) in [
        ("identity_claim", "/meta/user"),
        ("roles_claim", "/metadata/roles"),
        ("roles_claim", "roles"),
        ("require_claims", "env=prod"),
        ("require_claims", "act=billing, /env=prod"),
        ("require_claims", "/meta/user=billing"),
        ("match_claims", "env=p*"),
    ] {
        let name = format!("pg_bearer.{setting}");
        cluster.set(&name, claim).reload();
        let entry = cluster.refuses("app_rw", &token, "config_invalid");
        assert!(entry.contains(setting), "{entry}");
        cluster.unset(&name);
    }
    cluster.set("pg_bearer.require_claims", "/act=billing").set("pg_bearer.match_claims", "scp=db:*");
    cluster.set("pg_bearer.identity_claim", "sub").reload();
    assert_eq!(cluster.admits("app_rw", &token), "key-1");
    cluster.refuses("app_rw", &talos.key.sign(&talos.claims(json!({"act": "payroll"}))), "claim_mismatch");
}
