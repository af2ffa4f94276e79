//! Turns a client's document into what is stored. POST, PUT and PATCH all end here.

use std::collections::BTreeSet;

use pg_bearer_core::people::check_name;
use scim_v2::Validate;
use scim_v2::case_insensitive::canonicalize_keys;
use scim_v2::models::{group::Group, user::User};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::error::{Error, Result};
use crate::schema::Kind;

pub(crate) type Object = Map<String, Value>;

/// Far above any real profile. Without a limit, patches could grow one for ever.
pub(crate) const MAX_ATTRIBUTE_BYTES: usize = 64 * 1024;

/// A valid user or group, as the client wants it.
pub(crate) struct Draft {
    pub(crate) name: String,
    /// Everything that the client may set, but for `members`.
    pub(crate) attributes: Object,
    pub(crate) members: BTreeSet<String>,
}

impl Draft {
    /// Leaves out unknown attributes, those that the server sets, and the password.
    pub(crate) fn new(kind: Kind, mut document: Object) -> Result<Self> {
        for ignored in ["id", "meta", "groups", "password"] {
            document.remove(ignored);
        }
        // Clients are careless with `schemas`, and the endpoint has said what this is.
        document.insert("schemas".into(), [kind.urn()].into_iter().chain(kind.extension()).collect());
        let mut attributes = match kind {
            Kind::User => through_model::<User>(document)?,
            Kind::Group => through_model::<Group>(document)?,
        };
        attributes.remove("schemas");
        let members = member_ids(attributes.remove("members").as_ref())?;
        prune(&mut attributes);

        let name =
            attributes.get(kind.name_attribute()).and_then(Value::as_str).unwrap_or_default().to_owned();
        // The database checks the length, which depends on its encoding.
        check_name(&name, 0)
            .map_err(|fault| Error::invalid_value(format!("{} {fault}", kind.name_attribute())))?;
        if json!(attributes).to_string().len() > MAX_ATTRIBUTE_BYTES {
            return Err(Error::invalid_value(format!(
                "attributes can take at most {MAX_ATTRIBUTE_BYTES} bytes"
            )));
        }
        Ok(Self { name, attributes, members })
    }

    pub(crate) fn active(&self) -> Option<bool> {
        self.attributes.get("active")?.as_bool()
    }
}

/// Reads a request's body, and spells attribute names as the RFC does.
pub(crate) fn parse_body(body: &[u8]) -> Result<Object> {
    let mut value = serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body))
        .map_err(|error| Error::invalid_syntax(format!("the body is not JSON in UTF-8: {error}")))?;
    canonicalize_keys(&mut value).map_err(Error::invalid_syntax)?;
    match value {
        Value::Object(object) => Ok(object),
        _ => Err(Error::invalid_syntax("the body is not a JSON object")),
    }
}

/// Removes nulls and empty containers, which mean "unassigned" (RFC 7643 section 2.5).
pub(crate) fn prune(object: &mut Object) {
    fn is_assigned(value: &mut Value) -> bool {
        match value {
            Value::Null => false,
            Value::Array(items) => {
                items.retain_mut(is_assigned);
                !items.is_empty()
            }
            Value::Object(object) => {
                prune(object);
                !object.is_empty()
            }
            _ => true,
        }
    }
    object.retain(|_, value| is_assigned(value));
}

/// Whether this is a UUID as PostgreSQL writes it. No other text is a resource's id.
pub(crate) fn is_id(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}

fn through_model<T: DeserializeOwned + Serialize + Validate>(document: Object) -> Result<Object> {
    let model: T = serde_json::from_value(document.into()).map_err(Error::invalid_value)?;
    model.validate()?;
    serde_json::to_value(model).and_then(serde_json::from_value).map_err(Error::internal)
}

/// The ids as the client gives them, which need not be any resource's.
pub(crate) fn member_ids(members: Option<&Value>) -> Result<BTreeSet<String>> {
    let id = |member: &Value| {
        let id = member["value"]
            .as_str()
            .ok_or_else(|| Error::invalid_value("each member needs an id as its value"))?;
        Ok(id.to_ascii_lowercase())
    };
    members.into_iter().filter_map(Value::as_array).flatten().map(id).collect()
}
