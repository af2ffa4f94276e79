//! A fresh Debian system to install into. It shares only the kernel and the network with this machine.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::postgres::clean_command;

/// Runs as the first process of new namespaces, so that the files and servers all go when it ends.
/// `policy-rc.d` keeps packages from starting servers on this machine's usual ports.
const BOOT: &str = r#"
    read -r pid _ </proc/self/stat
    umask 022
    mount -t tmpfs -o mode=755 debian "$0"
    debootstrap --variant=minbase testing "$0" "$1" >&2
    mount -t proc proc "$0/proc"
    printf '#!/bin/sh\nexit 101\n' >"$0/usr/sbin/policy-rc.d"
    chmod +x "$0/usr/sbin/policy-rc.d"
    exec chroot "$0" bash -c 'echo "$0"; read -r' "$pid"
"#;

/// Debian's testing release, which has `postgresql-18`. Making one takes root, and a few minutes.
pub struct Debian {
    first_process: Child,
    /// As this machine numbers it.
    pid: String,
    _mount_point: TempDir,
}

impl Debian {
    pub fn bootstrap(mirror: &str) -> Self {
        let mount_point = TempDir::new().expect("create a folder");
        let mut command = as_root("unshare");
        command.args(["--mount", "--pid", "--fork", "bash", "-ec", BOOT]).arg(mount_point.path()).arg(mirror);
        let mut first_process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("run unshare");
        let output = BufReader::new(first_process.stdout.take().expect("a pipe"));
        let pid = output.lines().map_while(Result::ok).next().expect("could not bootstrap Debian");
        Self { first_process, pid, _mount_point: mount_point }
    }

    /// A script for this user's login shell, which stops at the first command that fails.
    pub fn shell(&self, user: &str, script: &str) -> Command {
        let mut command = as_root("nsenter");
        command.args(["--target", &self.pid, "--mount", "--pid", "--root", "--wd"]);
        command.args(["/usr/sbin/runuser", "--login", user, "--command", &format!("set -e\n{script}")]);
        command
    }
}

impl Drop for Debian {
    fn drop(&mut self) {
        // Waiting closes its standard input, which is its signal to end.
        _ = self.first_process.wait();
    }
}

fn as_root(program: &str) -> Command {
    if rustix::process::geteuid().is_root() {
        return clean_command(program);
    }
    let mut command = clean_command("sudo");
    command.args(["-n", program]);
    command
}
