//! Positive answers of online checks, kept for `online_cache_ttl` in a fixed number of files.
//!
//! A question's digest picks its file, and a newer answer displaces an older. Each file is sealed
//! with a digest of the question and its own content, so one that is torn, or that answers another
//! question, is simply a miss. Neither digest gives the token away.

use std::fs;
use std::path::PathBuf;

use pg_bearer_core::{Question, Reply, Time};

use crate::client::Client;
use crate::schedule::is_within;
use crate::state::now;

/// With the size below, at most 16 MiB on disk.
const SLOTS: u16 = 1024;
const MAX_ANSWER_BYTES: usize = 16 << 10;

impl Client {
    /// The answer that this question had, if it may be used again.
    pub fn recall(&self, question: &Question) -> Option<Reply> {
        let ttl = Some(self.provider.online_cache_ttl).filter(|ttl| !ttl.is_zero())?;
        let (path, key) = self.slot(question);
        let file = fs::read(path).ok()?;
        let (seal, content) = file.split_first_chunk::<32>()?;
        let (stored_at, rest) = content.split_first_chunk()?;
        let (until, body) = rest.split_first_chunk()?;
        let time = |bytes: &[u8; 8]| Time(i64::from_le_bytes(*bytes));
        let is_current = is_within(time(stored_at), ttl, now()) && now() < time(until);
        (is_current && *seal == self.digest([&key, content])).then(|| Reply {
            status: 200,
            body: body.to_vec(),
            no_store: false,
        })
    }

    /// Keeps an answer, if it is small enough and the disk allows.
    pub fn remember(&self, question: &Question, reply: &Reply, expires: Option<Time>) {
        if reply.body.len() > MAX_ANSWER_BYTES {
            return;
        }
        let (path, key) = self.slot(question);
        let until = now().plus(self.provider.online_cache_ttl).min(expires.unwrap_or(Time(i64::MAX)));
        let content = [&now().0.to_le_bytes()[..], &until.0.to_le_bytes(), &reply.body].concat();
        let _ = fs::create_dir_all(self.folder.join("answers"));
        let _ = fs::write(path, [&self.digest([&key[..], &content])[..], &content].concat());
    }

    /// The digest covers the issuer, the token, and the client's address where the provider is told it.
    fn slot(&self, question: &Question) -> (PathBuf, [u8; 32]) {
        let parts = question.headers.iter().map(|(_, value)| value).chain(&question.body);
        let key = self.digest(parts.map(|part| part.expose().as_bytes()));
        (self.folder.join(format!("answers/{}", u16::from_le_bytes([key[0], key[1]]) % SLOTS)), key)
    }
}
