//! Printing each figure beside its target.

use std::{fs, thread};

use clap::ValueEnum;

use crate::measure::Figures;
use crate::scenarios::Scenario;
use crate::stage::{Contender, FLOOR, SCRAM, Stage};

pub(crate) fn introduce(stage: &Stage, samples: usize) {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let version = stage.cluster.sql("SHOW server_version");
    println!(
        "PostgreSQL {version} on {cores} cores of {}",
        model.map_or("an unknown processor", |(_, name)| name)
    );
    println!("Library: {}", pg_test::library().display());
    println!("{samples} logins a case, from connect to backend exit, over TCP on loopback without TLS.");
    println!(
        "Ratios are to trust on the same cluster, with a 95% margin. Memory is private to an idle backend."
    );
    println!("The SCRAM client reuses its derived key. PAM's fallback service, \"other\", is empty.");
    if !pg_test::Cluster::can_mount_pam_folder() {
        println!("User namespaces are not allowed here, so PAM figures include pam_wrapper's own cost.");
    }
}

pub(crate) fn heading(scenario: Scenario) {
    let value = scenario.to_possible_value().expect("every scenario has a name");
    println!("\n[{}] {}", value.get_name(), value.get_help().expect("every scenario is described"));
}

pub(crate) fn logins(contenders: &[Contender], figures: &[Figures]) {
    let rows = || contenders.iter().map(|contender| contender.case).zip(figures);
    let trust = &figures[0];
    let [scram, floor] = [SCRAM, FLOOR]
        .map(|name| rows().find(|(case, _)| case.name == name).map(|(_, figures)| figures.median_ms));
    println!(
        "  {:32} {:>9} {:>13} {:>8} {:>9} {:>6} {:>9}  target",
        "", "median", "to trust", "to floor", "p99", "ratio", "memory"
    );
    for (case, own) in rows() {
        let (ratio, extra_kb) = (own.median_ms / trust.median_ms, own.private_kb - trust.private_kb);
        let (target, to_floor) =
            (case.target, floor.filter(|_| case.is_oauth()).map(|floor| own.median_ms / floor));
        let verdicts = [
            target.ratio.map(|most| verdict(&format!("at most {most:.2}"), ratio <= most)),
            target.to_floor.map(|most| {
                verdict(&format!("at most {most:.2} of the floor"), to_floor.is_some_and(|own| own <= most))
            }),
            target
                .beats_scram
                .then(|| verdict("faster than SCRAM", scram.is_some_and(|scram| own.median_ms < scram))),
            target.extra_kb.map(|most| verdict(&format!("at most {most:+} kB"), extra_kb <= most)),
        ];
        let line = format!(
            "  {:32} {:6.3} ms {ratio:6.3} ±{:5.3} {:>8} {:6.2} ms {:6.2} {extra_kb:+6} kB  {}",
            case.name,
            own.median_ms,
            own.margin,
            to_floor.map(|ratio| format!("{ratio:.3}")).unwrap_or_default(),
            own.p99_ms,
            own.p99_ms / trust.p99_ms,
            verdicts.into_iter().flatten().collect::<Vec<_>>().join("; "),
        );
        println!("{}", line.trim_end());
    }
}

pub(crate) fn verdict(target: &str, met: bool) -> String {
    format!("{target}: {}", if met { "met" } else { "MISSED" })
}

pub(crate) fn throughput(stage: &Stage, clients: usize, rates: &[f64]) {
    for (contender, rate) in stage.contenders().zip(rates) {
        println!(
            "  {clients:2} clients  {:20} {rate:6.0} logins/s {:6.2} of trust",
            contender.case.name,
            rate / rates[0]
        );
    }
}
