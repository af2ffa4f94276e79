//! Ory Talos's macaroons, made by `pymacaroons`.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::programs::{exchange_json, python};
use crate::{Builder, Cluster};

/// The secret that [`cluster`] knows.
pub const SECRET: &str = "a secret for macaroons, of at least 32 characters";

/// A macaroon for each list of caveats. A string stands for itself, and `{"third_party": ..}` for a
/// caveat that another service must discharge.
pub fn macaroons(secret: &str, lists: impl IntoIterator<Item = Vec<Value>>) -> Vec<String> {
    let caveat = |value: Value| match value {
        _ if value.is_string() || value.get("third_party").is_some() => value,
        _ => value.to_string().into(),
    };
    let order = |caveats: Vec<Value>| {
        let caveats: Value = caveats.into_iter().map(caveat).collect();
        json!({"secret": secret, "identifier": r#"{"jti":"t1"}"#, "caveats": caveats})
    };
    let made = exchange_json(python("macaroons.py"), &lists.into_iter().map(order).collect());
    made.as_array().unwrap().iter().map(|macaroon| format!("mc_v1_{}", macaroon.as_str().unwrap())).collect()
}

/// The bytes of a macaroon that [`macaroons`] made.
pub fn bytes_of(macaroon: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(macaroon.strip_prefix("mc_v1_").expect("the usual prefix")).expect("base64url")
}

/// Describes a cluster on which, once it has the role and a line, [`claims`] open `role`.
pub fn cluster(role: &str) -> Builder {
    let map = format!("{role}={role}");
    let policy = [("profile", "ory_talos"), ("role_map", &map), ("macaroon_secrets_file", "secrets")];
    Cluster::builder().policy(&policy).file("secrets", SECRET)
}

/// A first caveat, whose identity and one scope are `role`.
pub fn claims(role: &str) -> Value {
    let tenant = "00000000-0000-0000-0000-000000000000";
    crate::claims(json!({"act": role, "scp": [role], "nid": tenant, "vis": "secret"}))
}
