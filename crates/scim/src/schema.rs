//! The two kinds of resource, and what their attributes are called and hold.

use std::sync::LazyLock;

use scim_v2::filter::AttrPath;
use scim_v2::models::scim_schema::get_schemas;
use scim_v2::schema_urns::{ENTERPRISE_USER, GROUP, SCHEMA, USER};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Clone, Copy, Deserialize, PartialEq)]
pub(crate) enum Kind {
    User,
    Group,
}

impl Kind {
    pub(crate) const ALL: [Self; 2] = [Self::User, Self::Group];

    pub(crate) fn name(self) -> &'static str {
        self.pick("User", "Group")
    }

    pub(crate) fn endpoint(self) -> &'static str {
        self.pick("Users", "Groups")
    }

    pub(crate) fn urn(self) -> &'static str {
        self.pick(USER, GROUP)
    }

    pub(crate) fn extension(self) -> Option<&'static str> {
        self.pick(Some(ENTERPRISE_USER), None)
    }

    /// The attribute that names the role.
    pub(crate) fn name_attribute(self) -> &'static str {
        self.pick("userName", "displayName")
    }

    /// The attribute that is read from PostgreSQL's grants.
    pub(crate) fn grants_attribute(self) -> &'static str {
        self.pick("groups", "members")
    }

    fn pick<T>(self, user: T, group: T) -> T {
        match self {
            Self::User => user,
            Self::Group => group,
        }
    }

    /// Looks up a path's attribute, in any case, with or without its schema's URN.
    pub(crate) fn attribute(self, path: &AttrPath) -> Option<&'static Attribute> {
        ATTRIBUTES.iter().find(|attribute| {
            let urn = attribute.urn.as_str();
            self.has_schema(urn)
                && path.uri.as_ref().is_none_or(|uri| uri.eq_ignore_ascii_case(urn))
                && attribute.name.eq_ignore_ascii_case(&path.name)
        })
    }

    pub(crate) fn has_schema(self, urn: &str) -> bool {
        urn.eq_ignore_ascii_case(self.urn()) || self.is_extension(urn)
    }

    pub(crate) fn is_extension(self, urn: &str) -> bool {
        self.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(urn))
    }
}

/// The characteristics of RFC 7643 section 7 that patches and filters need.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Attribute {
    urn: String,
    pub(crate) name: String,
    pub(crate) multi_valued: bool,
    pub(crate) required: bool,
    pub(crate) case_exact: bool,
    r#type: String,
    mutability: String,
    sub_attributes: Vec<Attribute>,
}

impl Attribute {
    /// The member of a resource that holds this attribute, unless it is at the top.
    pub(crate) fn extension(&self) -> Option<&str> {
        (self.urn == ENTERPRISE_USER).then_some(&self.urn)
    }

    pub(crate) fn is_complex(&self) -> bool {
        !self.sub_attributes.is_empty()
    }

    pub(crate) fn is_text(&self) -> bool {
        // The common attributes state no type, and this is the default.
        matches!(self.r#type.as_str(), "string" | "")
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.mutability == "readOnly"
    }

    pub(crate) fn sub_attribute(&self, name: &str) -> Option<&Self> {
        self.sub_attributes.iter().find(|sub| sub.name.eq_ignore_ascii_case(name))
    }
}

/// The schemas of RFC 7643 section 8.7.1, changed to say what this server does.
pub(crate) static SCHEMAS: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let standard = get_schemas(vec!["user", "enterprise_user", "group"]).expect("built-in schemas are valid");
    standard
        .into_iter()
        .map(|mut schema| {
            schema.schemas = vec![SCHEMA.to_owned()];
            schema.attributes.retain(|attribute| attribute.name != "password");
            for attribute in &mut schema.attributes {
                match (schema.id.as_str(), attribute.name.as_str()) {
                    (GROUP, "displayName") => {
                        attribute.required = Some(true);
                        attribute.uniqueness = Some("server".to_owned());
                    }
                    // The RFC's examples and Entra ID use it, though the RFC's schema leaves it out.
                    (USER, "addresses") => {
                        let primary = json!({"name": "primary", "type": "boolean", "multiValued": false});
                        attribute.sub_attributes.extend(serde_json::from_value(primary).ok());
                    }
                    _ => {}
                }
            }
            json!(schema)
        })
        .collect()
});

static ATTRIBUTES: LazyLock<Vec<Attribute>> = LazyLock::new(|| {
    // Every resource has these, and no schema lists them (RFC 7643 section 3.1).
    let common = json!([
        {"name": "id", "caseExact": true, "mutability": "readOnly"},
        {"name": "externalId", "caseExact": true},
    ]);
    let listed =
        SCHEMAS.iter().map(|schema| (schema["id"].as_str().unwrap_or_default(), &schema["attributes"]));
    listed
        .chain(Kind::ALL.map(|kind| (kind.urn(), &common)))
        .flat_map(|(urn, attributes)| {
            let attributes = Vec::<Attribute>::deserialize(attributes).expect("built-in schemas are valid");
            attributes.into_iter().map(move |attribute| Attribute { urn: urn.to_owned(), ..attribute })
        })
        .collect()
});
