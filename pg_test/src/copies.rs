//! Copies of a cluster: a streaming standby, a dump and `pg_upgrade`.

use std::fs;

use crate::command::Runs;
use crate::{Cluster, Postgres, wait_until};

impl Cluster {
    /// Replaces this cluster's data, but not its `postgresql.conf` or PAM services, with a base backup of
    /// `primary`, and streams from that.
    pub fn follow(&self, primary: &Self) {
        self.stop();
        let before = self.root().join("before");
        _ = fs::remove_dir_all(&before);
        fs::rename(self.data(), &before).expect("move the data aside");
        let mut backup = self.server_command("pg_basebackup");
        backup.args(["-U", "postgres", "--checkpoint=fast", "--no-sync", "--write-recovery-conf", "-h"]);
        backup
            .arg(primary.root())
            .args(["-p", &primary.port().to_string(), "-D"])
            .arg(self.data())
            .run()
            .exits(0);
        for name in ["postgresql.conf", "pam.d", "server.crt", "server.key"] {
            self.remove(name);
            fs::rename(before.join(name), self.data().join(name)).expect("keep a file");
        }
        self.start();
    }

    /// Waits until this standby has replayed all that `primary` has committed.
    #[track_caller]
    pub fn catch_up(&self, primary: &Self) {
        let sql = format!(
            "SELECT pg_last_wal_replay_lsn() >= '{}'",
            primary.sql("SELECT pg_current_wal_flush_lsn()")
        );
        let mut admin = self.admin("postgres");
        wait_until("the standby has caught up", || admin.sql(&sql) == "t");
    }

    /// What `pg_dumpall` writes.
    #[track_caller]
    pub fn dump(&self) -> String {
        self.command("pg_dumpall").run().exits(0).out
    }

    /// Loads a [`Cluster::dump`], in which every statement must succeed.
    #[track_caller]
    pub fn restore(&self, dump: &str) {
        let file = self.write("dump.sql", dump.replace("CREATE ROLE postgres;", ""));
        self.command("psql").args(["-X", "-v", "ON_ERROR_STOP=1", "-f"]).arg(file).run().exits(0);
    }

    /// Stops `old`, and brings its data into this empty cluster with `pg_upgrade`.
    #[track_caller]
    pub fn upgrade_from(&self, old: &Self) {
        old.stop();
        self.stop();
        let mut upgrade = self.server_command("pg_upgrade");
        upgrade.current_dir(self.root()).args(["--username=postgres", "--no-sync", "--no-statistics"]);
        upgrade
            .arg("-b")
            .arg(Postgres::from_env().bindir)
            .arg("-d")
            .arg(old.data())
            .arg("-D")
            .arg(self.data());
        upgrade.args(["-p", &old.port().to_string(), "-P", &self.port().to_string()]).run().exits(0);
        self.start();
    }
}
