//! What a run must not leave behind: a crash, a token in a file, or a postmaster that has grown.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use pg_test::{Cluster, Session};

use crate::ledger::Ledger;

const SIGNS_OF_A_CRASH: [&str; 5] =
    ["terminated by signal", "reinitializing", "PANIC", "panicked", "internal_error"];
/// No two texts share this many characters of a token by chance.
const PIECE: usize = 16;
/// Room for the allocator to settle. Over 1,000 reloads, it is what 150 bytes lost in each would add.
const GROWTH_ALLOWED_KB: u64 = 128;

pub(crate) struct Audit<'a> {
    cluster: &'a Cluster,
    /// Any backend's crash ends all sessions, and so this one.
    witness: Session,
}

impl<'a> Audit<'a> {
    pub(crate) fn begin(cluster: &'a Cluster) -> Self {
        Self { cluster, witness: cluster.admin("postgres") }
    }

    pub(crate) fn finish(mut self, ledger: &Ledger, logins: u64) -> String {
        match self.witness.try_sql("SELECT sum(logins) FROM bearer.stat_logins") {
            Ok(counted) if counted == logins.to_string() => {}
            Ok(counted) => ledger.fault("logins miscounted", format!("the server counted {counted}")),
            Err(error) => ledger.fault("crash", error.to_string()),
        }
        // Stopping writes out all that was only in memory.
        self.cluster.stop();
        let log = self.cluster.log();
        for sign in SIGNS_OF_A_CRASH {
            log.lines()
                .filter(|line| line.contains(sign))
                .for_each(|line| ledger.fault("crash", line.into()));
        }
        let texts = ledger.texts();
        self.files_holding(&texts).into_iter().for_each(|file| ledger.fault("token in a file", file));
        let (tokens, megabytes) = (texts.len(), log.len() >> 20);
        format!("searched {megabytes} MB of log, and the data directory, for pieces of {tokens} tokens")
    }

    fn files_holding(&self, tokens: &[String]) -> Vec<String> {
        let pieces: BTreeSet<_> =
            tokens.iter().flat_map(|text| text.as_bytes().chunks_exact(PIECE)).collect();
        let list = self.cluster.write("pieces", Vec::from_iter(pieces).join(&b'\n'));
        let mut grep = Command::new("grep");
        grep.env("LC_ALL", "C").arg("-rlFf").arg(&list).arg(self.cluster.root());
        let output = grep.output().expect("run grep");
        let found = String::from_utf8_lossy(&output.stdout);
        let (the_list, others): (Vec<_>, _) = found.lines().map(String::from).partition(|file| list == *file);
        assert!(output.status.success() && the_list.len() == 1, "grep should find its own list: {output:?}");
        others
    }
}

/// What the postmaster holds at one moment.
pub(crate) struct Footprint {
    memory_kb: u64,
    descriptors: u64,
}

impl Footprint {
    pub(crate) fn of(pid: u32) -> Self {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("read the postmaster's status");
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        let kilobytes = |name| field(name).and_then(|text| text.parse::<u64>().ok()).expect("a size in kB");
        let open = || -> BTreeSet<_> {
            let entries = fs::read_dir(format!("/proc/{pid}/fd")).expect("list the postmaster's descriptors");
            entries
                .flatten()
                .flat_map(|entry| fs::read_link(entry.path()).map(|to| (entry.path(), to)))
                .collect()
        };
        // A busy postmaster often has a client's socket in hand, but not the same one for long.
        let first = open();
        thread::sleep(Duration::from_millis(50));
        Self {
            memory_kb: kilobytes("RssAnon:") + kilobytes("VmSwap:"),
            descriptors: first.intersection(&open()).count() as u64,
        }
    }

    /// Compares the second tenth of the samples, when all is warm, with the last. It takes the least
    /// of each, because a sample may catch the postmaster with a client's socket in hand.
    pub(crate) fn compare(samples: &[Self], ledger: &Ledger) -> String {
        let tenth = samples.len() / 10;
        let ends = |measure: fn(&Self) -> u64| {
            [&samples[tenth..2 * tenth], &samples[samples.len() - tenth..]]
                .map(|part| part.iter().map(measure).min().unwrap_or_default())
        };
        let ([early_kb, late_kb], [early, late]) = (ends(|s| s.memory_kb), ends(|s| s.descriptors));
        let report = format!(
            "postmaster, early and late: {early_kb} and {late_kb} kB of private memory \
             ({GROWTH_ALLOWED_KB} kB more are allowed), {early} and {late} descriptors"
        );
        if late_kb > early_kb + GROWTH_ALLOWED_KB || late > early {
            ledger.fault("postmaster grew", report.clone());
        }
        report
    }
}
