//! Measures token logins against `trust`, taken in turn on one cluster.

mod claims;
mod growth;
mod measure;
mod people;
mod report;
mod scenarios;
mod scim;
mod stage;
mod worker;

use clap::{Parser, ValueEnum};

use crate::scenarios::Scenario;
use crate::stage::Stage;

/// Measures token logins against "trust", taken in turn on one cluster.
#[derive(Parser)]
#[command(name = "./dev bench [--debug]")]
struct Options {
    /// What to measure; everything by default
    scenarios: Vec<Scenario>,
    /// Logins timed for each case
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(measure::BATCHES as i64..))]
    samples: u32,
}

fn main() {
    let options = Options::parse();
    let scenarios =
        if options.scenarios.is_empty() { Scenario::value_variants() } else { &options.scenarios };
    let samples = options.samples as usize;

    let bare = Stage::without_the_library();
    report::introduce(&bare, samples);
    for &scenario in scenarios {
        report::heading(scenario);
        if scenario == Scenario::Scim {
            scim::run();
            continue;
        }
        if scenario == Scenario::Worker {
            worker::run();
            continue;
        }
        if scenario == Scenario::People {
            people::run(samples);
            continue;
        }
        if scenario == Scenario::Claims {
            claims::run(samples);
            continue;
        }
        if scenario == Scenario::Growth {
            growth::run(samples);
            continue;
        }
        let stage = scenario.set_up();
        if scenario == Scenario::Throughput {
            for clients in [2, 16, 64] {
                report::throughput(&stage, clients, &measure::throughput(&stage, clients, samples));
            }
        } else {
            let contenders: Vec<_> = stage.contenders().chain(bare.contenders()).collect();
            report::logins(&contenders, &measure::logins(&contenders, samples));
        }
    }
}
