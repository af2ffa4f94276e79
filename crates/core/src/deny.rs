//! The deny file: `identity X`, `client X`, `token X` and `key X`, one to a line.

use std::path::Path;

use ring::digest::{Context, SHA256};

use crate::problem::Problem;
use crate::text::{self, quote_path};

/// Room for a million entries of ordinary length.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// What an entry names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A token's identity, or whoever issued it.
    Identity,
    /// The OAuth client.
    Client,
    /// One token, by its id.
    Token,
    /// A signing key, by its id.
    Key,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Identity, Self::Client, Self::Token, Self::Key];

    pub(crate) fn word(self) -> &'static str {
        ["identity", "client", "token", "key"][self as usize]
    }
}

/// A digest of a kind and a value. Its fixed size suits shared memory and long lists alike, and a
/// collision could only refuse someone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    /// The most that one login has: its own few, and those of the identities behind an issued token.
    pub const MAX_PER_LOGIN: usize = 16;

    pub(crate) fn of(kind: Kind, value: &str) -> Self {
        let mut digest = Context::new(&SHA256);
        digest.update(&[kind as u8]);
        // An entry cannot begin or end with a space, so a value must not escape by doing so.
        digest.update(value.trim().as_bytes());
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&digest.finish().as_ref()[..16]);
        Self(bytes)
    }
}

/// The entry that matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    /// What it names.
    pub kind: Kind,
    /// Where it stands in the file.
    pub line: u32,
}

/// Entries, sorted for searching.
#[derive(Clone, Debug, Default)]
pub struct DenyList(Vec<(Fingerprint, Denial)>);

impl DenyList {
    /// Reads what it can of the file, and reports the first thing that it cannot.
    pub(crate) fn read(path: &Path) -> (Self, Option<Problem>) {
        let subject = format!("deny file {}", quote_path(path));
        match text::read(path, MAX_FILE_BYTES) {
            Ok(text) => {
                let (list, bad_line) = Self::parse(&text);
                let hint = "Write \"identity\", \"client\", \"token\" or \"key\", a space, and the value.";
                (
                    list,
                    bad_line.map(|line| Problem::new(subject, format!("line {line} is not an entry"), hint)),
                )
            }
            Err(error) => (Self::default(), Some(Problem::unreadable(subject, &error))),
        }
    }

    /// Returns the entries, and the number of the first line that is not one.
    pub fn parse(text: &str) -> (Self, Option<u32>) {
        let (mut entries, mut bad_line) = (Vec::new(), None);
        for (line, content) in (1..).zip(text.lines().map(str::trim)) {
            if content.is_empty() || content.starts_with('#') {
                continue;
            }
            match entry(content) {
                Some((kind, value)) => entries.push((Fingerprint::of(kind, &value), Denial { kind, line })),
                None => bad_line = bad_line.or(Some(line)),
            }
        }
        (Self::sorted(entries), bad_line)
    }

    /// Everything that either list denies.
    pub(crate) fn joined(mut self, other: &Self) -> Self {
        self.0.extend(&other.0);
        Self::sorted(self.0)
    }

    fn sorted(mut entries: Vec<(Fingerprint, Denial)>) -> Self {
        entries.sort_unstable();
        entries.dedup_by_key(|(fingerprint, _)| *fingerprint);
        entries.shrink_to_fit();
        Self(entries)
    }

    pub(crate) fn find(&self, fingerprints: &[Fingerprint]) -> Option<Denial> {
        let position = |wanted| self.0.binary_search_by(|(fingerprint, _)| fingerprint.cmp(wanted)).ok();
        fingerprints.iter().find_map(position).map(|index| self.0[index].1)
    }
}

fn entry(line: &str) -> Option<(Kind, String)> {
    let (word, rest) = line.split_once(char::is_whitespace)?;
    let kind = Kind::ALL.into_iter().find(|kind| kind.word().eq_ignore_ascii_case(word))?;
    let rest = rest.trim_start();
    let value = match rest.strip_prefix('"') {
        Some(quoted) => {
            let (value, after) = crate::config::unquote(quoted)?;
            (after.is_empty() || after.trim_start().starts_with('#')).then_some(value)?
        }
        // A value in other quotes would match nobody, and so silently deny nobody.
        None if rest.starts_with(['#', '\'', '\u{2018}', '\u{201C}']) => return None,
        // Entra ID's guests have a `#` in their names, so only one after a space starts a comment.
        None => {
            let comment = rest.match_indices('#').find(|(at, _)| rest[..*at].ends_with(char::is_whitespace));
            rest[..comment.map_or(rest.len(), |(at, _)| at)].to_owned()
        }
    };
    (!value.trim().is_empty()).then_some((kind, value))
}
