//! Man pages and shell completions, made from the same definitions as `--help`.

use std::path::PathBuf;

use clap::Command;

use crate::failure::{Answer, Context, Result};
use crate::terminal;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  source <(pg_bearer completions bash)")]
pub(crate) struct CompletionArgs {
    /// The shell to complete in
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub(crate) struct ManArgs {
    folder: PathBuf,
}

pub(crate) fn print_completions(args: &CompletionArgs, mut command: Command) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "pg_bearer", &mut script);
    terminal::print(String::from_utf8_lossy(&script).trim_end())?;
    Ok(Answer::Yes)
}

pub(crate) fn write_man_pages(args: &ManArgs, command: Command) -> Result {
    clap_mangen::generate_to(command, &args.folder)
        .or_could_not(format!("write into \"{}\"", args.folder.display()))?;
    Ok(Answer::Yes)
}
