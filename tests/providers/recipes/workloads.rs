//! Platforms that give their workloads a token.

use pg_test::oidc::{DISCOVERY, JWKS};
use pg_test::scripted::Reply;
use pg_test::{Key, jwks};
use serde_json::json;

use super::{Provider, checked};

#[test]
fn kubernetes() {
    let kubernetes = Provider::start("Kubernetes");
    let server = &kubernetes.server;
    let cluster = checked(kubernetes.builder().file("kubernetes.jwks", jwks([&kubernetes.key]).to_string()));
    let account = "system:serviceaccount:billing:api";
    let pod = json!({
        "aud": ["postgres"], "sub": account,
        "kubernetes.io": {"namespace": "billing", "serviceaccount": {"name": "api", "uid": "1"}},
    });
    let rows = [
        (json!({"aud": [kubernetes.recipe.issuer]}), "audience_mismatch"),
        (json!({"sub": "system:serviceaccount:staging:api"}), "identity_mismatch"),
        (json!({"iss": "kubernetes/serviceaccount", "aud": null, "exp": null, "iat": null}), "claim_missing"),
    ];
    kubernetes.check(&cluster, &pod, account, &rows);
    assert_eq!(server.count(JWKS), 0);

    server.on(DISCOVERY, Reply::json(&json!({"issuer": server.url(""), "jwks_uri": server.url(JWKS)})));
    cluster
        .unset("pg_bearer.keys")
        .set("pg_bearer.require_claims", "/kubernetes.io/namespace=billing")
        .reload();
    kubernetes.check(
        &cluster,
        &pod,
        account,
        &[(json!({"kubernetes.io": {"namespace": "x"}}), "claim_mismatch")],
    );
}

#[test]
fn github_actions() {
    let github = Provider::start("GitHub Actions");
    let cluster = github.cluster();
    let subject = "repo:acme/billing:environment:production";
    let job = json!({
        "aud": "postgres", "sub": subject, "repository": "acme/billing", "repository_id": "123456789",
        "repository_owner_id": "65", "ref": "refs/heads/main", "environment": "production",
    });
    let rows = [
        (json!({"repository_id": "1234567890"}), "claim_mismatch"),
        (json!({"repository_id": null}), "claim_mismatch"),
        (json!({"ref": "refs/heads/main2"}), "claim_mismatch"),
        (json!({"environment": null}), "role_not_granted"),
    ];
    github.check(&cluster, &job, subject, &rows);
    let token = github.key.sign_with(json!({"x5t": "AAAA"}), &github.claims(&job, json!({})));
    cluster.admits("app_rw", &token);

    cluster.unset("pg_bearer.require_claims").restart();
    let entry = cluster.refuses("app_rw", &token, "config_invalid");
    assert!(entry.contains("require_claims"), "{entry}");
}

#[test]
fn vault() {
    let vault = Provider::start("Vault");
    let cluster = vault.cluster();
    let entity = json!({"aud": "postgres", "sub": "a2cd63d3", "namespace": "root", "groups": ["db-writers"]});
    vault.check(&cluster, &entity, "a2cd63d3", &[(json!({"aud": "other-role"}), "audience_mismatch")]);

    let tomorrows = Key::new("k2", "ES256");
    vault.server.publish(&vault.path, &[vault.key.jwk(), tomorrows.jwk()]);
    cluster.admits("app_rw", &tomorrows.sign(&vault.claims(&entity, json!({}))));
}
