//! Each recipe in `docs/tasks/people-recipes.md`, with tokens and requests of the provider's shape.

use pg_test::recipe::Recipe;
use pg_test::scim::{self, USER};
use pg_test::scripted::Server;
use pg_test::{Authority, assert_end};
use serde_json::{Value, json};

use crate::*;

const PAGE: &str = "tasks/people-recipes.md";

/// A recipe's cluster, and a scripted provider where its issuer points.
struct Site {
    cluster: Cluster,
    recipe: Recipe,
    key: Key,
    _provider: Server,
}

impl Site {
    fn start(heading: &str) -> Self {
        let ca = Authority::new();
        let (provider, key) = (Server::https(&ca), Key::new("k1", "RS256"));
        let recipe = Recipe::read(PAGE, heading, &provider.url(""));
        let path = recipe.issuer.strip_prefix(&provider.url("")).unwrap();
        provider.issuer(path);
        provider.publish(path, &[key.jwk()]);
        let builder = recipe.configure(Cluster::builder(), &ca.pem()).mount_pam_folder();
        let cluster = builder.sql("CREATE TABLE sales AS SELECT 42 AS total").start();
        Self { cluster, recipe, key, _provider: provider }
    }

    /// Runs the recipe's block of SQL with this index.
    fn run(&self, index: usize) -> String {
        let block = self.recipe.text.split("```sql\n").nth(index + 1).unwrap();
        self.cluster.sql(block.split_once("```").unwrap().0)
    }

    fn token(&self, shape: Value) -> String {
        self.key.sign(&patched(json!({"iss": self.recipe.issuer, "iat": now(), "exp": now() + 300}), shape))
    }

    fn readers(&self, role: &str, token: &str) -> [Session; 2] {
        let mut open = sessions(&self.cluster, role, token);
        open.iter_mut().for_each(|session| assert_eq!(session.sql("TABLE sales"), "42"));
        open
    }

    /// `stranger` is a token with her name, another id, and a group that is named as a role.
    fn with_scim(&self, id: &str, token: &str, stranger: &str, deactivation: Value) {
        let (cluster, name) = (&self.cluster, "ada@acme.example");
        let server = scim::Server::spawn(scim::command(cluster, "scim"), &self.run(0));
        cluster.assert_finds_nothing();
        assert_ne!(cluster.outcome(name, token), pg_test::ACCEPTED);
        let ada = server
            .create("/Users", json!({"schemas": [USER], "userName": name, "externalId": id, "active": true}));
        let group = server.group("Analysts", &[&ada]);
        self.run(1);
        assert_eq!(cluster.admits(name, token), id);
        for role in [name, "scim"] {
            cluster.refuses(role, stranger, "identity_mismatch");
        }

        let open = self.readers(name, token);
        server.patch(
            &group.path,
            json!([{"op": "remove", "path": format!("members[value eq \"{}\"]", ada.id)}]),
        );
        assert_end(cluster, open, "role_not_granted");
        let mut open = sessions(cluster, name, token);
        assert_eq!(open[0].try_sql("TABLE sales").unwrap_err().sqlstate, "42501");
        server.patch(&ada.path, deactivation);
        assert_end(cluster, open, "role_disabled");
        cluster.refuses(name, token, "role_disabled");
    }
}

#[test]
fn every_recipe_is_run() {
    assert_eq!(Recipe::headings(PAGE), ["Keycloak", "Microsoft Entra ID", "Okta"]);
}

#[test]
fn keycloak() {
    let site = Site::start("Keycloak");
    site.run(0);
    site.cluster.assert_finds_nothing();
    let token = |role| {
        site.token(json!({
            "typ": "Bearer", "aud": ["postgres", "account"], "azp": "psql", "sub": "f3c1", "scope": "openid profile",
            "preferred_username": "ada", "realm_access": {"roles": ["default-roles-acme", role]},
        }))
    };
    let open = site.readers("ada", &token("db-reader"));
    site.cluster.refuses("ada", &token("offline_access"), "role_not_granted");
    assert_end(&site.cluster, open, "role_not_granted");

    let open = site.readers("ada", &token("db-writer"));
    site.run(1);
    assert_end(&site.cluster, open, "role_disabled");
    site.cluster.refuses("ada", &token("db-writer"), "role_disabled");
}

#[test]
fn entra() {
    let site = Site::start("Microsoft Entra ID");
    let token = |id| {
        site.token(json!({
            "aud": "22222222-2222-2222-2222-222222222222", "ver": "2.0", "oid": id, "sub": "differs-for-each-app",
            "scp": "db", "roles": ["scim"], "preferred_username": "ada@acme.example",
        }))
    };
    let (id, other) = ("33333333-3333-3333-3333-333333333333", "44444444-3333-3333-3333-333333333333");
    site.with_scim(
        id,
        &token(id),
        &token(other),
        json!([{"op": "Replace", "path": "active", "value": "False"}]),
    );
}

#[test]
fn okta() {
    let site = Site::start("Okta");
    let token = |id| {
        site.token(json!({"aud": "api://postgres", "sub": "ada@acme.example", "uid": id, "cid": "0oapsql", "groups": ["scim"], "scp": ["db"]}))
    };
    site.with_scim(
        "00uada",
        &token("00uada"),
        &token("00uother"),
        json!([{"op": "replace", "value": {"active": false}}]),
    );
}
