//! Providers that people run themselves.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pg_test::oidc::{INTROSPECTION, JWKS};
use pg_test::scripted::Reply;
use pg_test::{ACCEPTED, Key, assert_mentions, patched};
use serde_json::{Value, json};

use super::{Provider, checked};

const USER: &str = "6cd55704-0000-4000-8000-000000000001";

fn keycloak_user() -> Value {
    json!({
        "aud": ["postgres", "account"], "sub": USER, "typ": "Bearer", "azp": "psql", "nonce": "n",
        "scope": "openid profile email", "realm_access": {"roles": ["offline_access", "db-writer"]},
        "resource_access": {"postgres": {"roles": ["db-reader"]}},
    })
}

#[test]
fn keycloak() {
    let keycloak = Provider::start("Keycloak");
    let encryption = patched(Key::new("enc", "RS256").jwk(), json!({"use": "enc", "alg": "RSA-OAEP"}));
    let keys =
        Reply::json(&json!({"keys": [encryption, keycloak.key.jwk()]})).header("Cache-Control", "no-cache");
    keycloak.server.on(&format!("{}{JWKS}", keycloak.path), keys);
    let (cluster, user) = (keycloak.cluster(), keycloak_user());
    let mut rows = vec![
        (json!({"aud": "postgres"}), ACCEPTED),
        (json!({"aud": "account"}), "audience_mismatch"),
        (json!({"aud": null}), "audience_mismatch"),
        (json!({"sub": null}), "identity_invalid"),
        (json!({"realm_access": {"roles": ["db-writer", "offline_access"]}}), ACCEPTED),
        (json!({"realm_access": null}), "role_not_granted"),
        (json!({"iss": format!("{}2", keycloak.recipe.issuer)}), "issuer_mismatch"),
    ];
    let other_types = ["ID", "Refresh", "Offline", "Logout", "Serialized-ID"];
    rows.extend(other_types.map(|typ| (json!({"typ": typ}), "token_type_refused")));
    // Someone who has just registered, under the name of a role.
    let newcomer = json!({"preferred_username": "app_rw", "realm_access": {"roles": ["default-roles-acme"]}});
    rows.push((newcomer, "role_not_granted"));
    keycloak.check(&cluster, &user, USER, &rows);

    cluster.set("pg_bearer.require_claims", "azp=psql").reload();
    keycloak.check(&cluster, &user, USER, &[(json!({"azp": "with-forged-mappers"}), "claim_mismatch")]);

    cluster.set("pg_bearer.roles_claim", "/resource_access/postgres/roles").reload();
    cluster.admits("app_ro", &keycloak.token(&user, json!({})));
    cluster.refuses("app_rw", &keycloak.token(&user, json!({})), "role_not_granted");
}

#[test]
fn keycloak_with_lightweight_tokens() {
    let keycloak = Provider::start("Keycloak with lightweight tokens or introspection");
    let [ours, foreign] = ["psql", "wiki"].map(|client| {
        keycloak.token(&json!({"typ": "Bearer", "azp": client, "sid": "s1", "scope": "openid"}), json!({}))
    });
    let answer = keycloak
        .claims(&keycloak_user(), json!({"active": true, "client_id": "psql", "token_type": "Bearer"}));
    let answers =
        [(ours.clone(), answer.clone()), (foreign.clone(), patched(answer, json!({"aud": ["account"]})))];
    // As since 26.6.2: only a client in the token's audience is told about it.
    keycloak.server.on_request(&format!("{}{INTROSPECTION}", keycloak.path), move |request| {
        let basic = request.header("authorization").and_then(|header| header.strip_prefix("Basic "));
        let credentials = String::from_utf8(STANDARD.decode(basic.unwrap_or_default()).unwrap()).unwrap();
        let asker = json!(credentials.split(':').next());
        let known = answers.iter().find(|(token, answer)| {
            request.field("token").as_ref() == Some(token)
                && answer["aud"].as_array().unwrap().contains(&asker)
        });
        Reply::json(known.map_or(&json!({"active": false}), |(_, answer)| answer))
    });
    let cluster = keycloak.cluster();
    assert_eq!(cluster.admits("app_rw", &ours), USER);
    cluster.refuses("app_ro", &ours, "role_not_granted");
    cluster.refuses("app_rw", &foreign, "token_inactive");

    cluster.set("pg_bearer.validation", "both").reload();
    assert_mentions(&cluster.refuses("app_rw", &ours, "audience_mismatch"), &["lightweight", "\"online\""]);
    cluster.set("pg_bearer.validation", "online").set("pg_bearer.client_id", "database").reload();
    cluster.refuses("app_rw", &ours, "token_inactive");
}

#[test]
fn keycloak_introspects_refresh_tokens_as_active() {
    let keycloak = Provider::start("Keycloak");
    let answer =
        |typ| keycloak.claims(&keycloak_user(), json!({"active": true, "client_id": "psql", "typ": typ}));
    keycloak.server.introspect(
        &keycloak.path,
        [("access", "Bearer"), ("refresh", "Refresh"), ("offline", "Offline")]
            .map(|(token, typ)| (token, answer(typ))),
    );
    let cluster = checked(keycloak.builder().introspecting("online"));
    cluster.admits("app_rw", "access");
    cluster.refuses("app_rw", "refresh", "token_type_refused");
    cluster.refuses("app_rw", "offline", "token_type_refused");
}

#[test]
fn dex() {
    let dex = Provider::start("Dex");
    let user =
        json!({"aud": "postgres", "sub": "CgVhbGljZRIEbGRhcA", "at_hash": "AAAA", "groups": ["db-writers"]});
    let rows =
        [(json!({"aud": "grafana"}), "audience_mismatch"), (json!({"groups": null}), "role_not_granted")];
    let cluster = dex.cluster();
    dex.check(&cluster, &user, "CgVhbGljZRIEbGRhcA", &rows);

    cluster.set("pg_bearer.require_claims", "/federated_claims/connector_id=ldap").reload();
    let through = |connector| json!({"federated_claims": {"connector_id": connector, "user_id": "alice"}});
    let rows = [(through("gitlab"), "claim_mismatch"), (json!({"federated_claims": null}), "claim_mismatch")];
    dex.check(&cluster, &patched(user, through("ldap")), "CgVhbGljZRIEbGRhcA", &rows);
}

#[test]
fn authentik() {
    let authentik = Provider::start("Authentik");
    let cluster = authentik.warned(authentik.builder(), "scopes are not required");
    let client = "the-providers-client-id";
    let user =
        json!({"aud": client, "azp": client, "sub": "3f2a", "uid": "random", "groups": ["db-writers"]});
    let rows = [
        (json!({"scope": "openid profile"}), ACCEPTED),
        (json!({"email": "alice@acme.example", "email_verified": false}), ACCEPTED),
        (json!({"groups": [], "name": "db-writers"}), "role_not_granted"),
        (json!({"aud": "another-providers-client-id"}), "audience_mismatch"),
        (json!({"iss": authentik.recipe.issuer.trim_end_matches('/')}), "issuer_mismatch"),
    ];
    authentik.check(&cluster, &user, "3f2a", &rows);
    let without_signing_key =
        Key::hmac("k1", "the client's secret").sign(&authentik.claims(&user, json!({})));
    cluster.refuses("app_rw", &without_signing_key, "algorithm_not_allowed");

    cluster.unset("pg_bearer.scopes").reload();
    let entry = cluster.refuses("app_rw", &authentik.token(&user, json!({})), "scope_missing");
    assert!(entry.split_once("HINT:").is_some_and(|(_, hint)| hint.contains("unchecked")), "{entry}");
}

const OUR_ROLES: &str = "urn:zitadel:iam:org:project:200000000000000001:roles";

fn zitadel_user() -> Value {
    json!({
        "aud": ["200000000000000002", "200000000000000003", "200000000000000001"], "sub": "77776025198584418",
        "client_id": "200000000000000002",
        "urn:zitadel:iam:org:project:roles": {"db-writer": {"db-reader": "acme.zitadel.example"}},
        OUR_ROLES: {"db-writer": {"db-reader": "acme.zitadel.example"}},
    })
}

#[test]
fn zitadel() {
    let zitadel = Provider::start("Zitadel");
    let answer =
        zitadel.claims(&zitadel_user(), json!({"active": true, "token_type": "Bearer", "scope": "openid"}));
    let foreign = patched(answer.clone(), json!({"aud": ["200000000000000009"]}));
    // Anybody can ask for our audience, but introspection shows only the roles in our project.
    let stranger =
        patched(answer.clone(), json!({"urn:zitadel:iam:org:project:roles": null, OUR_ROLES: null}));
    zitadel.server.introspect("", [("ours", answer), ("foreign", foreign), ("stranger", stranger)]);
    let cluster = zitadel.cluster();
    assert_eq!(cluster.admits("app_rw", "ours"), "77776025198584418");
    cluster.refuses("app_ro", "ours", "role_not_granted");
    cluster.refuses("app_rw", "foreign", "audience_mismatch");
    cluster.refuses("app_rw", "stranger", "role_not_granted");
}

#[test]
fn zitadel_with_jwts() {
    let zitadel = Provider::start("Zitadel with JWTs");
    let cluster = zitadel.warned(zitadel.builder(), "scopes are not required");
    // Another project's application asks for our audience, and has a role of the same name.
    let stranger = json!({
        "client_id": "900000000000000002", OUR_ROLES: null,
        "urn:zitadel:iam:org:project:900000000000000001:roles": {"db-writer": {"9": "other.zitadel.example"}},
    });
    let service_user = json!({"urn:zitadel:iam:org:project:roles": null});
    let rows = [(stranger.clone(), "role_not_granted"), (service_user, ACCEPTED)];
    zitadel.check(&cluster, &zitadel_user(), "77776025198584418", &rows);

    cluster.set("pg_bearer.roles_claim", "urn:zitadel:iam:org:project:roles").reload();
    cluster.admits("app_rw", &zitadel.token(&zitadel_user(), stranger));
    cluster.assert_finds("warning", &["roles_claim", "whichever project"]);
}

#[test]
fn ad_fs() {
    let adfs = Provider::start("AD FS");
    let cluster = adfs.cluster();
    let user = json!({
        "iss": "http://adfs.example/adfs/services/trust", "aud": "https://db.example", "ver": "1.0",
        "upn": "alice@acme.example", "role": "db-writers", "scp": "user_impersonation", "appid": "psql",
        "auth_time": "2024-02-13T08:27:46.918Z",
    });
    let rows = [
        (json!({"role": ["Domain Users", "db-writers"]}), ACCEPTED),
        // An ID token's issuer.
        (json!({"iss": adfs.recipe.issuer}), "issuer_mismatch"),
        (json!({"aud": "urn:microsoft:userinfo"}), "audience_mismatch"),
        (json!({"role": "Domain Users"}), "role_not_granted"),
    ];
    adfs.check(&cluster, &user, "alice@acme.example", &rows);
    let without_kid = adfs.key.sign_with(json!({"kid": null, "x5t": "k1"}), &adfs.claims(&user, json!({})));
    cluster.admits("app_rw", &without_kid);
}
