//! A JSON tree that remembers repeated members.
//!
//! `serde_json::Value` keeps the last of two members with one name, and other parsers the first,
//! so an issuer and this server could read one token in two ways (RFC 7519, section 4).

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Number;

/// Real tokens nest three or four levels; the limit bounds the parser's stack.
pub const MAX_DEPTH: usize = 32;

/// A JSON value.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the variants are JSON's own")]
pub enum Json {
    Null,
    Bool(bool),
    Number(Number),
    String(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

/// An object has two members with the name that was asked for.
#[derive(Debug)]
pub struct Repeated;

impl Json {
    /// Parses a document that must be an object. Gives no reason, as that could quote a token.
    pub fn parse_object(bytes: &[u8]) -> Option<Self> {
        let mut parser = serde_json::Deserializer::from_slice(bytes);
        let value = Nested(0).deserialize(&mut parser).ok()?;
        (parser.end().is_ok() && matches!(value, Self::Object(_))).then_some(value)
    }

    /// An object of those members that have a value.
    pub(crate) fn object<const N: usize>(members: [(&str, Option<Json>); N]) -> Self {
        Self::Object(members.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect())
    }

    pub(crate) fn strings(items: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::Array(items.into_iter().map(|item| Self::String(item.to_string())).collect())
    }

    /// An object's members; none for any other value.
    pub(crate) fn members(&self) -> &[(String, Json)] {
        match self {
            Self::Object(members) => members,
            _ => &[],
        }
    }

    /// The member called `name`, if this is an object that has one.
    pub fn member(&self, name: &str) -> Result<Option<&Json>, Repeated> {
        let mut found = self.members().iter().filter(|(key, _)| key == name).map(|(_, value)| value);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Repeated),
        }
    }

    /// Whether any two of an object's members share a name.
    pub(crate) fn repeats_a_member(&self) -> bool {
        let members = self.members();
        // Sorting costs a fresh process more than comparing a few names does.
        if members.len() <= 16 {
            return members.iter().any(|(name, _)| self.member(name).is_err());
        }
        members.iter().map(|(name, _)| name).collect::<std::collections::BTreeSet<_>>().len() < members.len()
    }

    /// Replaces or adds a member of an object.
    pub(crate) fn set(&mut self, name: &str, value: Json) {
        if let Self::Object(members) = self {
            members.retain(|(key, _)| key != name);
            members.push((name.to_owned(), value));
        }
    }

    /// An object less its members that are null, which is how some serializers write "not set".
    pub(crate) fn without_nulls(self) -> Self {
        let is_repeated = self.repeats_a_member();
        match self {
            Self::Object(mut members) if !is_repeated => {
                members.retain(|(_, value)| *value != Self::Null);
                Self::Object(members)
            }
            other => other,
        }
    }

    /// The text of a string.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    /// An array's elements, or any other value by itself.
    pub(crate) fn elements(&self) -> &[Json] {
        match self {
            Self::Array(elements) => elements,
            _ => std::slice::from_ref(self),
        }
    }

    /// A string, number or boolean as an operator would write it.
    pub(crate) fn scalar(&self) -> Option<String> {
        match self {
            Self::String(text) => Some(text.clone()),
            Self::Number(number) => Some(number.to_string()),
            Self::Bool(flag) => Some(flag.to_string()),
            _ => None,
        }
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Self::String(text.to_owned())
    }
}

impl From<crate::Time> for Json {
    fn from(time: crate::Time) -> Self {
        Number::from_f64(time.seconds()).map_or(Self::Null, Self::Number)
    }
}

/// Reads one value that lies this many levels deep.
#[derive(Clone, Copy)]
struct Nested(usize);

impl Nested {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        if self.0 < MAX_DEPTH { Ok(Self(self.0 + 1)) } else { Err(E::custom("nested too deeply")) }
    }
}

impl<'de> DeserializeSeed<'de> for Nested {
    type Value = Json;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Json, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Nested {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Json, E> {
        Ok(Json::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Json, E> {
        Ok(Number::from_f64(number).map_or(Json::Null, Json::Number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let (inner, mut elements) = (self.deeper()?, Vec::new());
        while let Some(element) = access.next_element_seed(inner)? {
            elements.push(element);
        }
        Ok(Json::Array(elements))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let (inner, mut members) = (self.deeper()?, Vec::new());
        while let Some(name) = access.next_key()? {
            members.push((name, access.next_value_seed(inner)?));
        }
        Ok(Json::Object(members))
    }
}
