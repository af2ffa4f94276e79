//! The documents that describe the service (RFC 7644 section 4).

use scim_v2::schema_urns::{RESOURCE_TYPE, SERVICE_PROVIDER_CONFIG};
use serde_json::{Value, json};

use crate::patch::MAX_OPERATIONS;
use crate::query::MAX_RESULTS;
use crate::schema::{Kind, SCHEMAS};

pub(crate) fn service_provider_config(base: &str) -> Value {
    json!({
        "schemas": [SERVICE_PROVIDER_CONFIG],
        "patch": {"supported": true},
        "filter": {"supported": true, "maxResults": MAX_RESULTS},
        // authentik cuts a group's PATCH into requests of this many operations, whatever `supported` says.
        "bulk": {"supported": false, "maxOperations": MAX_OPERATIONS, "maxPayloadSize": 0},
        "changePassword": {"supported": false},
        "sort": {"supported": false},
        "etag": {"supported": false},
        "authenticationSchemes": [{
            "type": "oauthbearertoken",
            "name": "Bearer token",
            "description": "A token that pg_bearer issued for the provisioning account",
            "primary": true,
        }],
        "meta": {"resourceType": "ServiceProviderConfig", "location": format!("{base}/ServiceProviderConfig")},
    })
}

pub(crate) fn resource_types(base: &str) -> Vec<Value> {
    let describe = |kind: Kind| {
        let extensions = kind.extension().map(|urn| json!({"schema": urn, "required": false}));
        json!({
            "schemas": [RESOURCE_TYPE],
            "id": kind.name(),
            "name": kind.name(),
            "endpoint": format!("/{}", kind.endpoint()),
            "schema": kind.urn(),
            "schemaExtensions": extensions.as_slice(),
            "meta": {"resourceType": "ResourceType", "location": format!("{base}/ResourceTypes/{}", kind.name())},
        })
    };
    Kind::ALL.map(describe).into()
}

pub(crate) fn schemas(base: &str) -> Vec<Value> {
    let mut schemas = SCHEMAS.clone();
    for schema in &mut schemas {
        let location = format!("{base}/Schemas/{}", schema["id"].as_str().unwrap_or_default());
        schema["meta"]["location"] = location.into();
    }
    schemas
}
