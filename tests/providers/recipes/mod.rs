//! Each recipe in `docs/providers.md`, run against tokens and answers of the provider's shape.
//! `real_provider.rs` runs the two recipes that need no particular provider.

mod cloud;
mod self_hosted;
mod workloads;

use pg_test::recipe::Recipe;
use pg_test::scripted::Server;
use pg_test::{Authority, Builder, Cluster, Key, now, patched};
use serde_json::{Value, json};

/// A scripted provider that stands where a recipe's issuer points.
struct Provider {
    server: Server,
    key: Key,
    recipe: Recipe,
    /// The issuer's path on the server.
    path: String,
    ca: Authority,
}

impl Provider {
    fn start(heading: &str) -> Self {
        let ca = Authority::new();
        let (server, key) = (Server::https(&ca), Key::new("k1", "RS256"));
        let recipe = Recipe::read("providers.md", heading, &server.url(""));
        let path = recipe.issuer.strip_prefix(&server.url("")).unwrap().to_owned();
        server.issuer(&path);
        server.publish(&path, &[key.jwk()]);
        Self { server, key, recipe, path, ca }
    }

    fn builder(&self) -> Builder {
        self.recipe.cluster(&self.ca.pem())
    }

    /// Starts the recipe's cluster, in which `check_config()` must find no error.
    fn cluster(&self) -> Cluster {
        checked(self.builder())
    }

    /// `shape` with `iss`, `iat` and `exp`, and then `changes`.
    fn claims(&self, shape: &Value, changes: Value) -> Value {
        let common = json!({"iss": self.recipe.issuer, "iat": now(), "exp": now() + 300});
        patched(patched(common, shape.clone()), changes)
    }

    fn token(&self, shape: &Value, changes: Value) -> String {
        self.key.sign(&self.claims(shape, changes))
    }

    /// Asserts that the token of this shape opens `app_rw` as `identity` and no other role, and
    /// that each row's changes to it have that outcome.
    #[track_caller]
    fn check(&self, cluster: &Cluster, shape: &Value, identity: &str, rows: &[(Value, &str)]) {
        let token = self.token(shape, json!({}));
        assert_eq!(cluster.admits("app_rw", &token), identity);
        let other_role = cluster.outcome("app_ro", &token);
        assert!(["role_not_granted", "identity_mismatch"].contains(&&*other_role), "{other_role}");

        let mut table = cluster.table();
        for (changes, expected) in rows {
            table.row(changes, "app_rw", &self.token(shape, changes.clone()), expected);
        }
    }
}

fn checked(builder: Builder) -> Cluster {
    let cluster = builder.start();
    assert_eq!(cluster.sql("SELECT * FROM bearer.check_config() WHERE severity = 'error'"), "");
    cluster
}

#[test]
fn every_recipe_is_run_by_a_test() {
    let tests = [
        include_str!("cloud.rs"),
        include_str!("self_hosted.rs"),
        include_str!("workloads.rs"),
        include_str!("../real_provider.rs"),
    ];
    let headings = Recipe::headings("providers.md");
    assert!(headings.len() > 10, "{headings:?}");
    for heading in headings {
        assert!(tests.iter().any(|source| source.contains(&format!("({heading:?}"))), "{heading}");
    }
}
