//! `./dev soak`: many good and bad logins over both routes, while all around them changes and fails.
//!
//! `site` sets up the server and its provider, `clients` logs in, `upsets` does the changing and
//! breaking, `ledger` knows what each login should have got, and `audit` looks at what is left.
//! Then comes a long run of [`pg_test::model`].

mod audit;
mod clients;
mod ledger;
mod site;
mod upsets;

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use pg_test::Cluster;
use pg_test::model::{Model, PEOPLE, STANDING};

use crate::audit::Audit;
use crate::site::Site;

const CLIENTS: usize = 16;
const LOGINS_PER_RELOAD: u64 = 100;
const PROGRESS_EVERY: Duration = Duration::from_secs(30);

/// Logs in from 16 clients while keys rotate, settings reload, the provider fails, tokens are
/// revoked and the worker is terminated. Exits 1 if anything went wrong.
#[derive(Parser)]
#[command(name = "./dev soak")]
struct Arguments {
    /// How many logins, with a reload for every 100. A small run goes on until each upset has happened.
    #[arg(default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(2_000..=10_000_000))]
    logins: u64,
    /// Stop and fail after this many minutes.
    #[arg(long, default_value_t = 30)]
    minutes: u32,
    /// Steps of the model of standing, which runs afterwards.
    #[arg(long, default_value_t = 600)]
    steps: usize,
    /// The model's seed; by default, a new one.
    #[arg(long)]
    seed: Option<u64>,
}

/// What all threads share.
struct Run {
    site: Site,
    wanted_logins: u64,
    logins: AtomicU64,
    /// How many upsets have not yet had their least number of rounds.
    owed: AtomicU64,
    stopped: AtomicBool,
}

impl Run {
    fn goes_on(&self) -> bool {
        !self.stopped.load(SeqCst)
    }

    fn is_complete(&self) -> bool {
        self.logins.load(SeqCst) >= self.wanted_logins && self.owed.load(SeqCst) == 0
    }

    /// Returns false, and early, if the run has stopped.
    fn pause(&self, span: Duration) -> bool {
        let began = Instant::now();
        while self.goes_on() && began.elapsed() < span {
            thread::sleep(Duration::from_millis(50));
        }
        self.goes_on()
    }

    /// Returns when the run is complete, out of time, or has lost a thread to a panic.
    fn watch(&self, limit: Duration, has_lost_a_thread: impl Fn() -> bool) {
        let (began, mut next_progress) = (Instant::now(), PROGRESS_EVERY);
        while !self.is_complete() && began.elapsed() < limit && !has_lost_a_thread() {
            thread::sleep(Duration::from_millis(50));
            if began.elapsed() > next_progress {
                next_progress += PROGRESS_EVERY;
                eprintln!("{} logins after {} s", self.logins.load(SeqCst), began.elapsed().as_secs());
            }
        }
        self.stopped.store(true, SeqCst);
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    println!("{}", ledger::windows());
    let run = &Run {
        site: Site::start(),
        wanted_logins: arguments.logins,
        logins: AtomicU64::new(0),
        owed: AtomicU64::new(upsets::ALL.len() as u64),
        stopped: AtomicBool::new(false),
    };
    let (audit, began) = (Audit::begin(&run.site.cluster), Instant::now());
    let mut report: Vec<String> = thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|n| scope.spawn(move || clients::log_in(run, n))).collect();
        let upsets = upsets::ALL.map(|upset| scope.spawn(move || upset(run)));
        run.watch(Duration::from_secs(60) * arguments.minutes, || {
            clients.iter().any(|thread| thread.is_finished()) || upsets.iter().any(|t| t.is_finished())
        });
        upsets.into_iter().map(|thread| thread.join().expect("an upset went as planned")).collect()
    });

    let (ledger, logins) = (&run.site.ledger, run.logins.load(SeqCst));
    if !run.is_complete() {
        ledger.fault("run cut short", format!("it was not complete after {} min", arguments.minutes));
    }
    report.push(audit.finish(ledger, logins));
    println!("\n{logins} logins from {CLIENTS} clients in {} s", began.elapsed().as_secs());
    println!("{}\n{}\n", ledger.outcomes(), report.join("\n"));
    let mut faults = ledger.faults();
    let (seed, steps) = (arguments.seed.unwrap_or_else(|| fastrand::u64(..1_000_000)), arguments.steps);
    println!("The model: {steps} steps with seed {seed}");
    faults.extend(Model::start(Cluster::builder, true, seed).run(&[STANDING, PEOPLE].concat(), steps).err());
    if faults.is_empty() {
        println!("Passed: no wrong admission, no valid token refused outside a window, no crash, no leak.");
        return ExitCode::SUCCESS;
    }
    println!("FAILED\n{}", faults.join("\n"));
    ExitCode::FAILURE
}
