//! The benchmark still runs. Its figures are not judged here.

use std::process::Command;

use pg_test::assert_mentions;

#[test]
fn the_benchmark_prints_each_case_beside_its_target() {
    let mut bench = Command::new(env!("CARGO_BIN_EXE_bench"));
    let output = bench.args(["--samples", "20", "preloaded", "online"]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let wanted =
        ["SCRAM-SHA-256", "at most 1.04 of the floor", "at most 1.65", "pam_permit", "introspection"];
    assert_mentions(&String::from_utf8_lossy(&output.stdout), &wanted);
}
