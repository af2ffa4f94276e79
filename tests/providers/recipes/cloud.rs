//! Providers that only their vendors run.

use pg_test::scripted::Reply;
use pg_test::{ACCEPTED, Key, assert_mentions, base64url, now, patched};
use serde_json::{Value, json};

use super::{Provider, checked};

const TENANT: &str = "11111111-1111-1111-1111-111111111111";
const OTHER_TENANT: &str = "99999999-1111-1111-1111-111111111111";
const OBJECT: &str = "33333333-3333-3333-3333-333333333333";

fn entra_user() -> Value {
    json!({
        "aud": "22222222-2222-2222-2222-222222222222", "ver": "2.0", "tid": TENANT, "oid": OBJECT,
        "sub": "differs-for-each-app", "azp": "psql-app", "uti": "token-1", "scp": "db", "roles": ["Db.Write"],
    })
}

#[test]
fn entra() {
    let entra = Provider::start("Microsoft Entra ID");
    entra.server.publish(&entra.path, &[patched(entra.key.jwk(), json!({"alg": null, "x5t": "k1"}))]);
    let cluster = checked(entra.builder().set("pg_bearer.deny_file", "deny").file("deny", "token stolen"));
    let v1 = |tenant| json!({"iss": format!("https://sts.windows.net/{tenant}/"), "ver": "1.0", "aud": "api://postgres"});
    let rows = [
        (v1(TENANT), ACCEPTED),
        (v1(OTHER_TENANT), "issuer_mismatch"),
        (json!({"iss": entra.recipe.issuer.replace(TENANT, OTHER_TENANT)}), "issuer_mismatch"),
        (json!({"iss": entra.recipe.issuer.replace(TENANT, "common")}), "issuer_mismatch"),
        (json!({"aud": "00000003-0000-0000-c000-000000000000"}), "audience_mismatch"),
        (json!({"scp": "other db"}), ACCEPTED),
        (json!({"scp": "other"}), "scope_missing"),
        // An ID token, or an application's own.
        (json!({"scp": null}), "scope_missing"),
        (json!({"oid": null}), "identity_invalid"),
        (json!({"uti": "stolen"}), "token_denied"),
    ];
    entra.check(&cluster, &entra_user(), OBJECT, &rows);
    cluster.admits(
        "app_rw",
        &entra.key.sign_with(json!({"x5t": "k1"}), &entra.claims(&entra_user(), json!({}))),
    );

    // Graph's tokens are signed with a header other than the one that they carry.
    let token = entra.token(&entra_user(), json!({}));
    let header = base64url(json!({"alg": "RS256", "kid": "k1", "nonce": "n"}).to_string());
    let for_graph = format!("{header}.{}", token.split_once('.').unwrap().1);
    assert_mentions(&cluster.refuses("app_rw", &for_graph, "signature_invalid"), &["Microsoft Graph"]);
}

#[test]
fn several_entra_tenants() {
    const PARTNER: &str = "44444444-4444-4444-4444-444444444444";
    let entra = Provider::start("Several Entra tenants");
    // All tenants share their keys.
    let path = entra.path.replace(TENANT, PARTNER);
    entra.server.issuer(&path);
    entra.server.publish(&path, &[entra.key.jwk()]);
    let cluster = checked(entra.builder().roles(&["partner_ro"]));
    let mut table = cluster.table();
    for (tenant, grant, role, expected) in [
        (TENANT, "Db.Write", "app_rw", ACCEPTED),
        (TENANT, "Db.Read", "partner_ro", "issuer_mismatch"),
        (PARTNER, "Db.Read", "partner_ro", ACCEPTED),
        (PARTNER, "Db.Write", "partner_ro", "role_not_granted"),
        (PARTNER, "Db.Write", "app_rw", "issuer_mismatch"),
        (PARTNER, "Db.Read", "app_ro", "issuer_mismatch"),
        (OTHER_TENANT, "Db.Write", "app_rw", "issuer_mismatch"),
        (OTHER_TENANT, "Db.Read", "partner_ro", "issuer_mismatch"),
    ] {
        let changes =
            json!({"iss": entra.recipe.issuer.replace(TENANT, tenant), "tid": tenant, "roles": [grant]});
        table.row(
            format!("{tenant}, {grant} as {role}"),
            role,
            &entra.token(&entra_user(), changes),
            expected,
        );
    }
}

#[test]
fn entra_with_too_many_groups() {
    let entra = Provider::start("Microsoft Entra ID");
    let builder = entra.builder().set("pg_bearer.roles_claim", "groups");
    let cluster = checked(builder.set("pg_bearer.role_map", format!("{OBJECT}=app_rw")));
    let groups: Value = (1..200).map(|number| format!("{number:036}")).chain([OBJECT.into()]).collect();
    cluster.admits("app_rw", &entra.token(&entra_user(), json!({"groups": groups})));

    let overage = json!({
        "_claim_names": {"groups": "src1"},
        "_claim_sources": {"src1": {"endpoint": entra.server.url("/getMemberObjects")}},
    });
    let entry = cluster.refuses("app_rw", &entra.token(&entra_user(), overage), "role_not_granted");
    assert!(entry.contains("_claim_names"), "{entry}");
    assert_eq!(entra.server.count("/getMemberObjects"), 0);
}

#[test]
fn entra_applications() {
    let entra = Provider::start("Entra applications and managed identities");
    let application = patched(entra_user(), json!({"scp": null, "idtyp": "app", "sub": OBJECT}));
    let cluster = entra.cluster();
    entra.check(&cluster, &application, OBJECT, &[(json!({"roles": null}), "role_not_granted")]);

    cluster.admits("app_rw", &entra.token(&entra_user(), json!({})));
    cluster.set("pg_bearer.require_claims", "idtyp=app").reload();
    entra.check(&cluster, &application, OBJECT, &[(json!({"idtyp": null, "scp": "db"}), "claim_mismatch")]);
}

#[test]
fn okta() {
    let okta = Provider::start("Okta");
    let cluster =
        checked(okta.builder().set("pg_bearer.deny_file", "deny").file("deny", "client 0oaretired"));
    let user = json!({
        "ver": 1, "jti": "AT.1", "aud": "api://postgres", "sub": "alice@acme.example", "uid": "00ualice",
        "cid": "0oapsql", "scp": ["openid", "db"], "db_groups": ["db-writers"],
    });
    let rows = [
        (json!({"scp": ["openid"]}), "scope_missing"),
        (json!({"aud": "api://default"}), "audience_mismatch"),
        (json!({"cid": "0oaretired"}), "token_denied"),
        (json!({"uid": ""}), "identity_invalid"),
        // Any user of any covered client can ask for scopes.
        (json!({"db_groups": null, "scp": ["db", "db-writers"]}), "role_not_granted"),
    ];
    okta.check(&cluster, &user, "00ualice", &rows);
    let service = okta.token(&user, json!({"uid": null, "sub": "0oaservice", "cid": "0oaservice"}));
    assert_eq!(cluster.admits("app_rw", &service), "0oaservice");
}

#[test]
fn okta_org_server() {
    let okta = Provider::start("Okta's org server");
    let shape = json!({"aud": okta.recipe.issuer, "sub": "alice@acme.example", "uid": "00ualice"});
    let unpublished = Key::new("unpublished", "ES256");
    let [ours, foreign] = ["0oapsql", "0oaother"].map(|client| {
        let answer = json!({"active": true, "token_type": "Bearer", "client_id": client, "scope": "openid"});
        (unpublished.sign(&okta.claims(&shape, json!({"cid": client}))), okta.claims(&shape, answer))
    });
    okta.server.introspect("", [(&*ours.0, ours.1.clone()), (&*foreign.0, foreign.1.clone())]);
    let cluster = okta.cluster();
    assert_eq!(cluster.admits("app_rw", &ours.0), "00ualice");
    cluster.refuses("app_rw", &foreign.0, "claim_mismatch");
}

#[test]
fn auth0() {
    let auth0 = Provider::start("Auth0");
    let cluster = auth0.cluster();
    let userinfo = auth0.server.url("/userinfo");
    let user = json!({
        "aud": ["https://db.example", userinfo], "sub": "auth0|123", "azp": "psql", "scope": "openid",
        "permissions": ["db:write"], "https://db.example/roles": ["db:read"],
    });
    let rows = [
        (json!({"aud": "https://db.example"}), ACCEPTED),
        (json!({"aud": [userinfo]}), "audience_mismatch"),
        // Someone who has just signed up, and asked for the permission as a scope.
        (json!({"permissions": [], "scope": "openid db:write"}), "role_not_granted"),
        (json!({"iss": auth0.server.url("")}), "issuer_mismatch"),
    ];
    auth0.check(&cluster, &user, "auth0|123", &rows);

    cluster.set("pg_bearer.roles_claim", "https://db.example/roles").reload();
    cluster.admits("app_ro", &auth0.token(&user, json!({})));
    cluster.refuses("app_rw", &auth0.token(&user, json!({})), "role_not_granted");
}

#[test]
fn google() {
    let google = Provider::start("Google");
    let client = "1234-abcd.apps.googleusercontent.com";
    let info = json!({
        "azp": client, "aud": client, "sub": "110169484474386276334", "scope": google.recipe.scope,
        "exp": (now() + 3600).to_string(), "expires_in": "3600", "email": "alice@acme.example",
        "email_verified": "true", "access_type": "online",
    });
    let rows = [
        ("ya29.good", json!({}), ACCEPTED),
        ("ya29.other-client", json!({"aud": "5678.apps.googleusercontent.com"}), "audience_mismatch"),
        ("ya29.expired", json!({"exp": (now() - 60).to_string()}), "token_expired"),
        ("ya29.endless", json!({"exp": "never"}), "claim_invalid"),
        ("ya29.unverified", json!({"email_verified": "false"}), "claim_mismatch"),
        ("ya29.narrow", json!({"scope": "openid"}), "scope_missing"),
        ("ya29.stranger", json!({"email": "alice@other.example"}), "identity_mismatch"),
    ];
    let known = rows.clone();
    google.server.on_request("/tokeninfo", move |request| {
        match known.iter().find(|(token, ..)| request.field("access_token").as_deref() == Some(token)) {
            Some((_, changes, _)) => Reply::json(&patched(info.clone(), changes.clone())),
            None => Reply::json(&json!({"error": "invalid_token", "error_description": "Invalid Value"}))
                .status(400),
        }
    });
    // The profile's own default is Google's real endpoint.
    let cluster = google.warned(
        google.builder().set("pg_bearer.online_url", google.server.url("/tokeninfo")),
        "psql cannot log in",
    );

    let mut table = cluster.table();
    for (token, _, expected) in rows {
        table.row(token, "app_rw", token, expected);
    }
    table.row("revoked", "app_rw", "ya29.revoked", "token_inactive");
    assert_eq!(cluster.admits("app_rw", "ya29.good"), "alice@acme.example");
    assert!(google.server.requests().iter().all(|request| !request.target.contains("ya29")));

    cluster.unset("pg_bearer.identity_claim").write("pg_ident.conf", "people 110169484474386276334 app_rw\n");
    cluster.reload();
    assert_eq!(cluster.admits("app_rw", "ya29.good"), "110169484474386276334");
    google.server.fail(Reply::text("").status(500));
    table.row("an outage", "app_rw", "ya29.good", "provider_unavailable");
}

#[test]
fn cognito() {
    let cognito = Provider::start("Amazon Cognito");
    let cluster = cognito.cluster_without_device_flow();
    let client = "1example23456789";
    let user = json!({
        "sub": OBJECT, "client_id": client, "token_use": "access", "version": 2, "username": "alice",
        "scope": "aws.cognito.signin.user.admin", "cognito:groups": ["db-writers"],
    });
    let rows = [
        (json!({"cognito:groups": null, "username": "app_rw", "scope": "db-writers"}), "role_not_granted"),
        (json!({"client_id": "another"}), "audience_mismatch"),
        (json!({"client_id": null, "aud": client, "token_use": "id"}), "audience_mismatch"),
        (json!({"token_use": "id"}), "token_type_refused"),
        (json!({"token_use": null}), "claim_mismatch"),
    ];
    cognito.check(&cluster, &user, OBJECT, &rows);

    // A rule of one's own adds to the profile's.
    cluster.set("pg_bearer.require_claims", "username=alice").reload();
    cognito.check(&cluster, &user, OBJECT, &rows[4..]);
}
