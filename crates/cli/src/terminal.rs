//! Everything that the command prints. Text from a server, a provider or a token stays text here:
//! it cannot move the cursor, change colours or reorder a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;

use anstream::AutoStream;
use anstyle::{AnsiColor, Style};
use serde_json::Value;

use crate::failure::{Answer, Context, Failure, Result};

pub(crate) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(crate) const CAUTION: Style = AnsiColor::Yellow.on_default().bold();
pub(crate) const NOTE: Style = Style::new().bold();

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    Text,
    Json,
}

/// Prints text whose foreign parts went through [`printable`]. Colour is dropped where it is unwanted.
pub(crate) fn print(text: &str) -> Result<()> {
    writeln!(anstream::stdout(), "{text}").or_could_not("write to standard output")
}

pub(crate) fn print_json(value: &Value) -> Result<()> {
    // JSON itself escapes only the C0 controls. The others can occur only inside its strings.
    print(&escaped(&value.to_string()))
}

/// Writes `pg_bearer: label: text` to standard error.
pub(crate) fn tell(style: Style, label: &str, text: &str) {
    let lines: Vec<_> = text.lines().map(|line| printable(line.trim_start())).collect();
    prompt(&format!("pg_bearer: {style}{label}:{style:#} {}", lines.join("\n    ")));
}

pub(crate) fn warn(text: &str) {
    tell(CAUTION, "warning", text);
}

/// As [`print`], to standard error. There is nowhere to report a failure of that.
pub(crate) fn prompt(text: &str) {
    let _ = match REAL_STDERR.get().and_then(|file| file.try_clone().ok()) {
        Some(file) => writeln!(AutoStream::auto(file), "{text}"),
        None => writeln!(anstream::stderr(), "{text}"),
    };
}

/// One line, with whatever a terminal would act on spelt out.
pub(crate) fn printable(text: &str) -> String {
    escaped(&text.replace('\t', " "))
}

fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        // Unicode's line separators and bidirectional controls.
        let reorders = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            safe += &format!("\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Makes text printable, and folds it to the terminal's width for a column that starts at `indent`.
pub(crate) fn column(text: &str, indent: usize) -> String {
    const NARROWEST: usize = 30;
    let text = printable(text);
    let Some((width, _)) = terminal_size::terminal_size_of(io::stdout()) else { return text };
    let width = usize::from(width.0).saturating_sub(indent).max(NARROWEST);
    // Paths and URLs stay whole, so that they can be copied.
    let options =
        textwrap::Options::new(width).break_words(false).word_splitter(textwrap::WordSplitter::NoHyphenation);
    textwrap::wrap(&text, options).join(&format!("\n{:indent$}", ""))
}

static REAL_STDERR: OnceLock<File> = OnceLock::new();

pub(crate) fn report(failure: &Failure, format: Format) -> Answer {
    let Failure { message, detail, hint, answer } = failure;
    tell(BAD, "error", message);
    for (label, text) in [("detail", detail), ("hint", hint)] {
        text.iter().for_each(|text| tell(NOTE, label, text));
    }
    if format == Format::Json {
        // Standard error has said it already, should standard output be what failed.
        let _ = print_json(&serde_json::json!({"error": message, "detail": detail, "hint": hint}));
    }
    *answer
}

/// Runs `work` with standard error passing through [`printable`], since libpq writes the server's
/// notices and the provider's device prompt straight to it. All of that has been shown when this returns.
pub(crate) fn with_libpq_filtered<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Restore(&'static File);
    impl Drop for Restore {
        fn drop(&mut self) {
            // This closes the pipe, which ends the thread that reads it.
            let _ = rustix::stdio::dup2_stderr(self.0);
        }
    }

    let redirect = || -> io::Result<_> {
        let real = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let (reader, writer) = io::pipe()?;
        rustix::stdio::dup2_stderr(writer)?;
        Ok((reader, Restore(REAL_STDERR.get_or_init(|| real))))
    };
    std::thread::scope(|scope| {
        let (reader, _restore) = redirect().or_could_not("set up standard error")?;
        scope.spawn(|| {
            for line in BufReader::new(reader).split(b'\n').map_while(io::Result::ok) {
                prompt(&printable(&String::from_utf8_lossy(&line)));
            }
        });
        work()
    })
}
