//! Settings that do not make a policy, reloads, and the issuers file.

use pg_bearer_core::config::Severity;
use serde_json::json;

use crate::world::*;

#[test]
fn a_bad_setting_is_named_and_refuses_every_login() {
    for (profile, name, good, bad) in [
        ("", "profile", "OIDC", "openid"),
        ("", "audience", "api", ""),
        ("", "audience", "unchecked", "unchecked, api"),
        ("", "audience", r#"api, "a b""#, "api, a b"),
        ("", "audience", "api, b", "api,, b"),
        ("", "algorithms", "EdDSA, RS256", "EdDSA, HS256"),
        ("", "clock_skew", "600", "600001ms"),
        ("", "max_token_lifetime", "1h", "0"),
        ("", "allow_superuser", "YES", "maybe"),
        ("", "anonymous", "off", "on"),
        ("", "role_map", "", "a=b"),
        ("", "require_claims", "sub=alice", "sub"),
        ("", "jwks_url", ISSUER, "http://127.0.0.1:1"),
        ("", "jwks_url", "https://127.0.0.1:1/a@b", "https://a:b@127.0.0.1:1"),
        ("", "jwks_url", ISSUER, "https:///a:b@127.0.0.1:1"),
        ("", "jwks_url", ISSUER, "https:a:b@127.0.0.1:1/c/d"),
        ("github_actions", "require_claims", "repository_id=7", "sub=alice"),
        ("ory_talos", "require_claims", "act=alice", "env=prod"),
        ("ory_talos", "match_claims", "act=a*", "env=p*"),
        ("", "lowercase_identity", "on", "lower"),
        ("", "roles_separator", "", ","),
        ("ory_talos", "identity_claim", "act", "/meta/user"),
        ("ory_talos", "roles_claim", "scp", "/meta/roles"),
    ] {
        let token = jwt(ory_claims(json!({"sub": "alice", "scp": ["alice"], "repository_id": 7})));
        let mut world = World::new(&[("profile", profile), (name, good)]);
        assert_eq!(
            (world.outcome(&token), &world.config.findings[..]),
            (ACCEPTED, &[][..]),
            "{name} = {good}"
        );
        assert_eq!(world.set(&[(name, bad)]).outcome(&token), "config_invalid", "{name} = {bad}");
        let [finding] = &world.config.findings[..] else { panic!("not one finding for {name} = {bad}") };
        assert_eq!(
            (finding.severity, &finding.problem.subject),
            (Severity::Error, &format!("pg_bearer.{name}"))
        );
    }
}

#[test]
fn the_last_good_policy_outlives_a_bad_reload_but_its_keys_do_not() {
    let mut world = World::new(&[]);
    world.reload(&[("audience", "other"), ("clock_skew", "soon")]).reload(&[]);
    assert!(world.config.findings[0].last_good_stays);
    world.table(&[(json!({}), ACCEPTED), (json!({"aud": "other"}), "audience_mismatch")]);
    world.write("keys", "");
    world.reload(&[]).gives(jwt(json!({})), "keys_unavailable");
}

#[test]
fn an_issuers_table_inherits_nothing_and_fails_alone() {
    const SECOND: &str = "https://127.0.0.1:2";
    let (mut world, signer) = (World::new(&[]), Signer::new());
    let tables = [(ISSUER, &*KEY), (SECOND, &signer)].map(|(issuer, signer)| {
        let keys = world.write(&issuer[issuer.len() - 1..], signer.jwk("k1").to_string());
        format!("[issuer.{issuer:?}]\nkeys = [{keys:?}]\n")
    });
    let file = |more| format!("{}audience = 'api'\n{}{more}", tables[0], tables[1]);
    let (own, crossed) = (signer.jwt(json!({}), json!({"iss": SECOND})), jwt(json!({"iss": SECOND})));
    for (more, expected) in [
        ("audience = ['api']", [ACCEPTED, "signature_invalid"]),
        ("", ["config_invalid"; 2]),
        ("audience = ['api']\ndatabases = []", ["config_invalid"; 2]),
        ("audience = ['api']\ndatabase = ['hr']", ["config_invalid"; 2]),
    ] {
        world.login.line.issuer = ISSUER;
        world.file("issuers_file", file(more)).admits(jwt(json!({})));
        world.login.line.issuer = SECOND;
        assert_eq!([world.outcome(&own), world.outcome(&crossed)], expected, "for {more}");
    }
    world.login.line.issuer = "https://127.0.0.1:3";
    world.gives(&own, "issuer_unconfigured");
}

#[test]
fn the_old_settings_do_not_stand_in_for_a_first_issuers_file_that_is_broken() {
    let mut world = World::new(&[]);
    world.admits(jwt(json!({})));
    let broken = world.write("issuers", "[issuer");
    world.reload(&[("issuers_file", &broken)]).gives(jwt(json!({})), "config_invalid");
}

#[test]
fn a_host_that_is_not_ascii_is_no_url() {
    for url in ["https:H%FF1", "https://H\u{e9}.example/keys", "https:/\t/H%C3%A9/"] {
        let world = World::new(&[("jwks_url", url)]);
        assert!(world.config.findings[0].problem.message.contains("is not an http or https URL"), "{url}");
    }
    assert!(World::new(&[("jwks_url", "https://127.0.0.1:1/cl%C3%A9s/\u{e9}")]).config.findings.is_empty());
}
