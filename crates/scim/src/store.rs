//! Reads and changes resources through the views and functions of `sql/pg_bearer.sql`.

use std::collections::BTreeSet;

use pg_bearer_pq::Connection;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::filter::Condition;
use crate::resource::{Draft, Object, is_id};
use crate::schema::Kind;

/// A row of `bearer.scim_resources`.
#[derive(Deserialize)]
pub(crate) struct Stored {
    pub(crate) id: String,
    pub(crate) kind: Kind,
    pub(crate) name: String,
    pub(crate) active: bool,
    pub(crate) attributes: Object,
    created: String,
    modified: String,
}

impl Stored {
    /// In version 0.1.0 of the extension, a deactivation by itself changes only the column.
    pub(crate) fn current_attributes(&self) -> Object {
        let mut attributes = self.attributes.clone();
        attributes.entry("active").and_modify(|active| *active = self.active.into());
        attributes
    }
}

pub(crate) struct Store<'a> {
    pub(crate) connection: &'a Connection,
    /// The URL that the locations of resources start with.
    pub(crate) base: &'a str,
}

impl Store<'_> {
    pub(crate) fn get(&self, kind: Kind, id: &str) -> Result<Stored> {
        self.one(kind, id, "")
    }

    /// Like [`Self::get`], and makes other changes to the resource wait for this transaction.
    pub(crate) fn lock(&self, kind: Kind, id: &str) -> Result<Stored> {
        self.one(kind, id, "FOR UPDATE")
    }

    /// Like [`Self::lock`], but it does not wait for changes to the groups that the resource is in.
    pub(crate) fn lock_lightly(&self, kind: Kind, id: &str) -> Result<Stored> {
        self.one(kind, id, "FOR NO KEY UPDATE")
    }

    /// Those of `ids` that are resources. They stay so until the transaction ends.
    pub(crate) fn existing(&self, ids: &BTreeSet<String>) -> Result<BTreeSet<String>> {
        let sql = format!("SELECT to_json(r.id) {FROM} r.id = ANY ($1) ORDER BY r.id FOR KEY SHARE");
        Ok(self.select(&sql, &[&array(ids)])?.into_iter().collect())
    }

    fn one(&self, kind: Kind, id: &str, locking: &str) -> Result<Stored> {
        let sql = format!("SELECT to_json(r) {FROM} r.id = $1 AND r.kind = $2 {locking}");
        let found = if is_id(id) { self.select(&sql, &[id, kind.name()])?.pop() } else { None };
        found.ok_or_else(|| Error::not_found(kind.name()))
    }

    /// A page of the matches, oldest first, and how many match in all.
    pub(crate) fn list(&self, condition: &Condition, offset: i64, limit: i64) -> Result<(Vec<Stored>, i64)> {
        let matching = format!("{FROM} {}", condition.sql);
        let parameters: Vec<_> = condition.parameters.iter().map(String::as_str).collect();
        let total = self.select(&format!("SELECT count(*) {matching}"), &parameters)?.pop().unwrap_or(0);
        if total <= offset {
            return Ok((Vec::new(), total));
        }
        let page = format!(
            "SELECT to_json(r) FROM (SELECT * {matching} ORDER BY r.id OFFSET {offset} LIMIT {limit}) r"
        );
        Ok((self.select(&page, &parameters)?, total))
    }

    /// A user's `groups` or a group's `members`.
    pub(crate) fn grants(&self, resource: &Stored) -> Result<Vec<Value>> {
        let sql = match resource.kind {
            Kind::User => {
                "SELECT json_build_object('value', group_id, '$ref', $2 || '/Groups/' || group_id, \
                 'display', group_name, 'type', 'direct') \
                 FROM bearer.scim_memberships WHERE member_id = $1 ORDER BY group_id"
            }
            Kind::Group => {
                "SELECT json_build_object('value', member_id, \
                 '$ref', $2 || '/' || member_kind || 's/' || member_id, 'type', member_kind) \
                 FROM bearer.scim_memberships WHERE group_id = $1 ORDER BY member_id"
            }
        };
        self.select(sql, &[&resource.id, self.base])
    }

    /// The resource as clients see it, but for its grants.
    pub(crate) fn document(&self, resource: &Stored) -> Object {
        let Stored { id, kind, attributes, created, modified, .. } = resource;
        let extension = kind.extension().filter(|urn| attributes.contains_key(*urn));
        let meta = json!({
            "resourceType": kind.name(),
            "created": created,
            "lastModified": modified,
            "location": self.location(resource),
        });
        let mut document = resource.current_attributes();
        document.insert("schemas".into(), [kind.urn()].into_iter().chain(extension).collect());
        document.insert("id".into(), id.as_str().into());
        document.insert("meta".into(), meta);
        document
    }

    pub(crate) fn location(&self, resource: &Stored) -> String {
        format!("{}/{}/{}", self.base, resource.kind.endpoint(), resource.id)
    }

    /// Returns the new resource's id.
    pub(crate) fn create(&self, kind: Kind, draft: &Draft) -> Result<String> {
        let active = draft.active().unwrap_or(true).to_string();
        let arguments = [kind.name(), &draft.name, &active, &json!(draft.attributes).to_string()];
        let id = self.select("SELECT to_json(bearer.scim_create($1, $2, $3, $4))", &arguments)?.pop();
        id.ok_or_else(|| Error::internal("scim_create returned no id"))
    }

    pub(crate) fn update(&self, id: &str, draft: &Draft) -> Result<()> {
        self.run(
            "SELECT bearer.scim_update($1, $2, $3)",
            &[id, &draft.name, &json!(draft.attributes).to_string()],
        )
    }

    pub(crate) fn set_active(&self, id: &str, active: bool) -> Result<()> {
        self.run("SELECT bearer.scim_set_active($1, $2)", &[id, &active.to_string()])
    }

    pub(crate) fn change_members(
        &self,
        id: &str,
        added: &BTreeSet<String>,
        removed: &BTreeSet<String>,
    ) -> Result<()> {
        self.run("UPDATE bearer.scim_resources SET modified = now() WHERE id = $1", &[id])?;
        self.run("SELECT bearer.scim_change_members($1, $2, $3)", &[id, &array(added), &array(removed)])
    }

    /// Returns whether the role could be dropped.
    pub(crate) fn delete(&self, id: &str) -> Result<bool> {
        Ok(self.select::<bool>("SELECT to_json(bearer.scim_delete($1))", &[id])? == [true])
    }

    /// To be called after a deactivation or deletion has committed, when no new session can begin.
    pub(crate) fn finish_shutting_out(&self, id: &str) -> Result<()> {
        self.run("SELECT bearer.scim_end_sessions($1)", &[id])?;
        self.run("DELETE FROM bearer.scim_leftovers WHERE id = $1", &[id])
    }

    fn run(&self, sql: &str, parameters: &[&str]) -> Result<()> {
        self.connection.rows::<0>(sql, parameters)?;
        Ok(())
    }

    /// Runs a query whose one column is JSON.
    fn select<T: DeserializeOwned>(&self, sql: &str, parameters: &[&str]) -> Result<Vec<T>> {
        let rows = self.connection.rows(sql, parameters)?;
        rows.iter().map(|[json]| serde_json::from_str(json).map_err(Error::internal)).collect()
    }
}

const FROM: &str = "FROM bearer.scim_resources r WHERE NOT r.deleted AND";

/// Leaves out what has not the form of an id.
fn array(ids: &BTreeSet<String>) -> String {
    format!("{{{}}}", ids.iter().map(String::as_str).filter(|id| is_id(id)).collect::<Vec<_>>().join(","))
}
