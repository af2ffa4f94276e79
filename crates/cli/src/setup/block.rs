//! A configuration file, and the one marked block in it that belongs to setup. No byte outside the
//! block is ever changed, so taking it out restores the file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::failure::{Failure, Result};

const BEGIN: &str = "# BEGIN pg_bearer setup. It rewrites this block, and --undo removes it.";
const END: &str = "# END pg_bearer setup";
const SECTION: &str = "# For ";

#[derive(Clone)]
pub(super) struct Document {
    pub(super) path: PathBuf,
    /// As it was read; `None` if there was no such file.
    pub(super) original: Option<Vec<u8>>,
    /// The bytes of the block in that, or where one would go.
    span: Range<usize>,
    /// The block's lines, by the issuer or other subject that they are for.
    pub(super) sections: Vec<(String, Vec<String>)>,
    /// Whether the file holds nothing but the block, and goes with it.
    pub(super) is_own: bool,
}

impl Document {
    /// `place` gives the offset for a new block.
    pub(super) fn parse(path: PathBuf, original: Option<Vec<u8>>, place: fn(&[u8]) -> usize) -> Result<Self> {
        let text = original.as_deref().unwrap_or_default();
        let (mut begins, mut ends, mut sections, mut offset) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for raw in text.split_inclusive(|byte| *byte == b'\n') {
            let line = String::from_utf8_lossy(raw.trim_ascii()).into_owned();
            match (line.strip_prefix(SECTION), sections.last_mut()) {
                _ if line.starts_with("# BEGIN pg_bearer setup") => begins.push(offset),
                _ if line == END => ends.push(offset + raw.len()),
                _ if begins.len() == ends.len() => {}
                (Some(subject), _) => sections.push((subject.to_owned(), Vec::new())),
                (None, Some((_, lines))) => lines.push(line),
                (None, None) => sections.push(("other lines".to_owned(), vec![line])),
            }
            offset += raw.len();
        }
        let span = match (&begins[..], &ends[..]) {
            ([], []) => place(text)..place(text),
            ([begin], [end]) if begin < end => *begin..*end,
            _ => {
                let message = format!("the marks of setup's block in \"{}\" do not pair up", path.display());
                return Err(
                    Failure::refusal(message).hint("Leave one BEGIN and one END line, or remove the block.")
                );
            }
        };
        Ok(Self { path, original, span, sections, is_own: false })
    }

    pub(super) fn own(self) -> Self {
        Self { is_own: true, ..self }
    }

    /// The numbers of the block's lines, as read.
    pub(super) fn line_numbers(&self) -> Range<usize> {
        let text = self.original.as_deref().unwrap_or_default();
        let number = |offset| 1 + text[..offset].iter().filter(|byte| **byte == b'\n').count();
        number(self.span.start)..number(self.span.end)
    }

    /// Replaces a section where it stands, adds it at the end, or with no lines removes it.
    pub(super) fn set(&mut self, subject: &str, lines: Vec<String>) {
        match self.sections.iter_mut().find(|(known, _)| known == subject) {
            Some((_, old)) => *old = lines,
            None => self.sections.push((subject.to_owned(), lines)),
        }
        self.sections.retain(|(_, lines)| !lines.is_empty());
    }

    /// The block, marks included.
    pub(super) fn lines(&self) -> Vec<String> {
        let section = |(subject, lines): &(String, Vec<String>)| {
            [vec![format!("{SECTION}{subject}")], lines.clone()].concat()
        };
        match Vec::from_iter(self.sections.iter().flat_map(section)) {
            lines if lines.is_empty() => lines,
            lines => [vec![BEGIN.to_owned()], lines, vec![END.to_owned()]].concat(),
        }
    }

    /// The lines of the block as read that it no longer has.
    pub(super) fn dropped_lines(&self) -> Vec<String> {
        let (old, kept) = (&self.original.as_deref().unwrap_or_default()[self.span.clone()], self.lines());
        let is_dropped = |line: &String| !line.is_empty() && !line.starts_with('#') && !kept.contains(line);
        String::from_utf8_lossy(old).lines().map(|line| line.trim().to_owned()).filter(is_dropped).collect()
    }

    /// The file with the block as it now is; `None` if there is to be no file.
    pub(super) fn content(&self) -> Option<Vec<u8>> {
        let text = self.original.as_deref().unwrap_or_default();
        let first_line = text.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
        let line_end = if first_line.ends_with(b"\r\n") { "\r\n" } else { "\n" };
        let (mut before, after) = (&text[..self.span.start], &text[self.span.end..]);
        let mut block: String = self.lines().iter().flat_map(|line| [line, line_end]).collect();
        // A file without a final line end stays one, so the block's line ends go before its lines.
        if after.is_empty() && !before.is_empty() && !text.ends_with(b"\n") {
            before = before.strip_suffix(line_end.as_bytes()).unwrap_or(before);
            block = self.lines().iter().flat_map(|line| [line_end, line]).collect();
        }
        let content = [before, block.as_bytes(), after].concat();
        Some(content).filter(|content| !content.is_empty() || self.original.is_some() && !self.is_own)
    }

    pub(super) fn is_changed(&self) -> bool {
        self.content() != self.original
    }
}

/// The end of the file, where a parameter outranks those above it and in the files that they include.
pub(super) fn at_end(text: &[u8]) -> usize {
    text.len()
}

/// In `pg_hba.conf`: above the first rule that could take a TCP client, and above that rule's comment.
/// The `reject` rules before it keep their force.
pub(super) fn above_host_rules(text: &[u8]) -> usize {
    let (mut place, mut offset, mut rule) = (0, 0, String::new());
    for raw in text.split_inclusive(|byte| *byte == b'\n') {
        offset += raw.len();
        rule += String::from_utf8_lossy(raw).trim_end_matches(['\r', '\n']);
        if rule.ends_with('\\') {
            rule.pop();
            continue;
        }
        let words: Vec<_> = rule.split('#').next().unwrap_or_default().split_whitespace().collect();
        match words[..] {
            [] if rule.contains('#') => {}
            [] | ["local", ..] | [.., "reject"] => place = offset,
            _ => return place,
        }
        rule.clear();
    }
    text.len()
}

/// Replaces or removes a file in one step. It keeps its owner and mode; a new one takes its folder's owner.
pub(super) fn write(path: &Path, content: Option<&[u8]>) -> io::Result<()> {
    // A link stays a link.
    let path = &path.canonicalize().unwrap_or(path.to_owned());
    let folder = crate::private_file::folder_of(path);
    let draft = draft_of(path);
    let _ = fs::remove_file(&draft);
    let replace = |content| {
        let (model, mode) = match fs::metadata(path) {
            Ok(old) => (old.clone(), old.permissions()),
            Err(_) => (fs::metadata(folder)?, fs::Permissions::from_mode(0o644)),
        };
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        fchown(&file, Some(model.uid()), Some(model.gid()))?;
        file.set_permissions(mode)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    content.map_or_else(|| fs::remove_file(path), replace).inspect_err(|_| _ = fs::remove_file(&draft))?;
    File::open(folder)?.sync_all()
}

/// One fixed name, so that the next run finds what a killed one left. No `include_dir` reads it.
pub(super) fn draft_of(path: &Path) -> PathBuf {
    let path = path.canonicalize().unwrap_or(path.to_owned());
    path.with_file_name(format!(".{}.pg_bearer", path.file_name().unwrap_or_default().to_string_lossy()))
}
