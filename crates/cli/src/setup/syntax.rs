//! Writing text so that each file reads it back as that text, and as nothing more.

use pg_bearer_core::text::{hex, quote};

use crate::failure::{Failure, Result};

/// Text that can stand bare in a PAM rule and a comment, and between quotes in `pg_hba.conf`.
pub(super) fn word<'a>(what: &str, text: &'a str) -> Result<&'a str> {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic() && !"\"\\#".contains(c));
    is_plain.then_some(text).ok_or_else(|| {
        Failure::new(format!("{what} {} is empty, or holds a character that it cannot", quote(text)))
    })
}

/// A short name that differs for each text.
pub(super) fn tag(text: &str) -> String {
    hex(&openssl::sha::sha256(text.as_bytes())[..6])
}

/// An identifier in SQL, or a token in `pg_hba.conf`.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// An item of a list setting.
pub(super) fn item(text: &str) -> String {
    if text.contains(|c: char| ",=\"".contains(c) || c.is_whitespace()) {
        quoted(text)
    } else {
        text.to_owned()
    }
}

/// A name in `pg_hba.conf` or `pg_ident.conf`. Even between quotes, a leading `/` begins a regular
/// expression and `\1` refers to one, so such a name is written as an expression for itself alone.
pub(super) fn name(text: &str) -> String {
    if text.starts_with('/') || text.contains('\\') {
        quoted(&format!("/^{}$", escaped(text)))
    } else {
        quoted(text)
    }
}

/// A user field for every role but these.
pub(super) fn all_but<'a>(names: impl Iterator<Item = &'a str>) -> String {
    quoted(&format!("/^(?!({})$)", Vec::from_iter(names.map(escaped)).join("|")))
}

fn escaped(text: &str) -> String {
    text.chars()
        .flat_map(|c| [(c.is_ascii_punctuation() && c != '_').then_some('\\'), Some(c)])
        .flatten()
        .collect()
}

/// A line of `postgresql.conf`.
pub(super) fn parameter(name: &str, value: &str) -> String {
    format!("{name} = '{}'", value.replace('\\', r"\\").replace('\'', "''"))
}

/// A line of the issuers file. TOML reads JSON's strings.
pub(super) fn key(name: &str, value: &str) -> String {
    format!("{name} = {}", serde_json::Value::from(value))
}

/// The line of the issuers file for one that [`parameter`] wrote. Comments stay as they are.
pub(super) fn parameter_as_key(line: &str) -> Option<String> {
    if line.starts_with('#') || line.is_empty() {
        return Some(line.to_owned());
    }
    let (name, value) = line.strip_prefix("pg_bearer.")?.strip_suffix('\'')?.split_once(" = '")?;
    Some(key(name, &value.replace("''", "'").replace(r"\\", "\\")))
}

/// An argument in a shell.
pub(super) fn argument(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
