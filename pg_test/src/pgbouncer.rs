//! A real PgBouncer on loopback, in front of a [`Cluster`].

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::{env, thread};

use crate::pam::take_turn;
use crate::postgres::server_command;
use crate::{Cluster, Credential, Login, Port, Rejection, Session, wait_until};

/// A running PgBouncer; it stops when dropped.
pub struct PgBouncer {
    process: Child,
    port: Port,
    log: PathBuf,
}

impl PgBouncer {
    /// `ini` ends in its `[pgbouncer]` section, and does not say where to listen. Its relative paths start
    /// in the cluster's data directory, and its PAM service is the cluster's `pgbouncer`.
    pub fn start(cluster: &Cluster, ini: &str) -> Self {
        let port = Port::reserve();
        let number = port.number();
        let listen = format!("listen_addr = 127.0.0.1\nlisten_port = {number}\nunix_socket_dir =\n");
        let file = cluster.write(format!("pgbouncer-{number}.ini"), format!("{ini}\n{listen}"));
        let log = cluster.root().join(format!("pgbouncer-{number}.log"));

        let mut command = cluster.with_pam_folder(server_command("pgbouncer"));
        command.env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()));
        command.arg(file).current_dir(cluster.data()).stdin(Stdio::null());
        command.stderr(File::create(&log).expect("create PgBouncer's log"));
        let _turn = take_turn();
        let mut this = Self { process: command.spawn().expect("start pgbouncer; use ./dev test"), port, log };
        wait_until("PgBouncer is ready", || {
            assert!(this.process.try_wait().expect("poll PgBouncer").is_none(), "PgBouncer did not start");
            this.log().contains("process up")
        });
        this
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn connect(&self, login: impl Into<Login>, credential: Credential) -> Result<Session, Rejection> {
        let _turn = take_turn();
        Session::connect(self.port(), &login.into(), credential)
    }

    /// For a client that PgBouncer keeps waiting: asserts that it logs `text`, and does not let the client in.
    #[track_caller]
    pub fn never_admits(self, login: impl Into<Login>, credential: Credential, text: &str) {
        let (port, login) = (self.port(), login.into());
        thread::scope(|scope| {
            let client = scope.spawn(move || Session::connect(port, &login, credential).is_ok());
            wait_until(&format!("PgBouncer logs {text:?}"), || self.log().contains(text));
            drop(self);
            assert!(!client.join().expect("the client ends"), "the client got in");
        });
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
        if thread::panicking() {
            eprintln!("--- PgBouncer's log ---\n{}", self.log());
        }
    }
}
