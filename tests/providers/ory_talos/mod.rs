//! Ory Talos's credentials, by the recipe in `docs/tasks/token-systems.md`, against a scripted server.

mod api_keys;
mod derived_jwts;
mod macaroons;
mod macaroons_online;

use std::net::IpAddr;

use pg_test::recipe::Recipe;
use pg_test::scripted::{Reply, Server};
use pg_test::{ACCEPTED, Authority, Builder, Key, Login, jwks, now, patched};
use serde_json::{Value, json};

const KEYS: &str = "/v2alpha1/derivedKeys/jwks.json";
const VERIFY: &str = "/v2alpha1/admin/apiKeys:verify";
const ZERO_TENANT: &str = "00000000-0000-0000-0000-000000000000";
const SECRET: &str = "the current secret, of at least 32 characters";

struct Talos {
    server: Server,
    key: Key,
    ca: Authority,
}

impl Talos {
    fn start() -> Self {
        let ca = Authority::new();
        let (server, key) = (Server::https(&ca), Key::new("k1", "EdDSA"));
        server.on(KEYS, Reply::json(&json!({"jwks": jwks([&key])})));
        Self { server, key, ca }
    }

    fn cluster(&self, preloaded: bool) -> Builder {
        let recipe = Recipe::read("tasks/token-systems.md", "Ory Talos", &self.server.url(""));
        let builder = recipe.cluster(&self.ca.pem()).preloaded(preloaded).file("talos-secrets", SECRET);
        builder.set("pg_bearer.deny_file", "deny").file("deny", "client revoked-key\ntoken stolen\n")
    }

    /// The claims of a derived token that may write.
    fn claims(&self, changes: Value) -> Value {
        let claims = json!({
            "iss": self.server.url(""), "sub": "key-1", "act": "billing", "scp": ["db:write"], "jti": "t1",
            "nid": ZERO_TENANT, "vis": "secret", "iat": now(), "nbf": now(), "exp": now() + 900,
        });
        patched(claims, changes)
    }
}

/// Changes to those claims and their outcomes, for a JWT and a macaroon alike.
fn claim_rows() -> Vec<(Value, &'static str)> {
    vec![
        (json!({}), ACCEPTED),
        (json!({"aud": ["anything"]}), ACCEPTED),
        (json!({"exp": now() - 60}), "token_expired"),
        (json!({"exp": null}), "claim_missing"),
        (json!({"iss": "another-talos"}), "issuer_mismatch"),
        (json!({"nid": "00000000-0000-0000-0000-000000000001"}), "claim_mismatch"),
        (json!({"nid": null}), "claim_mismatch"),
        (json!({"vis": "public"}), "claim_mismatch"),
        (json!({"act": null}), "identity_invalid"),
        (json!({"act": {"sub": "billing"}}), "identity_invalid"),
        (json!({"sub": "revoked-key"}), "token_denied"),
        (json!({"jti": "stolen"}), "token_denied"),
        (json!({"acl": ["10.0.0.0/8", "127.0.0.1/32"]}), ACCEPTED),
        (json!({"acl": ["127.0.0.2/32"]}), "address_not_allowed"),
        (json!({"acl": ["everywhere"]}), "claim_invalid"),
        (json!({"scp": ["db:read"]}), "role_not_granted"),
        (json!({"scp": null, "scope": "db:write", "meta": {"scp": ["db:write"]}}), "role_not_granted"),
    ]
}

fn writer_at(address: &str) -> Login {
    Login::from("app_rw").address(address.parse::<IpAddr>().unwrap())
}

#[test]
fn the_recipe_gives_only_the_warning_that_it_announces() {
    let talos = Talos::start();
    talos.server.on(VERIFY, Reply::json(&json!({"is_valid": false})));
    crate::recipes::only_warning(talos.cluster(true).start(), "pg_bearer.audience|it is unchecked");
}
