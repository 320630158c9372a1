//! Whole clusters in one process, on simulated time and a simulated network. `docs/internals/simulator.md` is the guide.
//!
//! A seed chooses a `scenario`. Its `world` runs the real daemons on simulated `machine`s, while `workloads` record what
//! clients see and `faults` break things. Then the faults stop, the cluster must `settle`, and the records are checked.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod determinism;
mod disk;
mod faults;
mod machine;
mod network;
mod scenario;
mod seeds;
mod settle;
mod trace;
mod workloads;
mod world;

use std::ops::Range;

/// The seeds that every test run takes.
const USUAL: Range<u64> = 0..40;
const SLOW_TEST: &str = "test child has been running for over 60 seconds\n";

/// `scripts/simulate` gives other seeds in `MEANDER_SEEDS`, as `FIRST..END`.
#[test]
fn every_seed_keeps_the_promises() {
    let asked = std::env::var("MEANDER_SEEDS").ok().map(|text| {
        let (first, end) = text.split_once("..").expect("MEANDER_SEEDS is FIRST..END");
        (first.parse().unwrap()..end.parse().unwrap()).collect()
    });
    seeds::check(asked.unwrap_or_else(|| USUAL.chain(seeds::kept()).collect()));
}

#[test]
fn a_seed_gives_the_same_trace_in_two_processes() {
    for seed in 0..4 {
        // On a slow machine the harness adds a line of its own.
        let trace = |()| String::from_utf8(seeds::run(seed).stdout).unwrap().replace(SLOW_TEST, "");
        let [first, second] = [(); 2].map(trace);
        assert!(first.contains("every check has passed"), "seed {seed} did not run to its end");
        let difference = first.lines().zip(second.lines()).find(|(one, other)| one != other);
        assert!(first == second, "the traces of seed {seed} differ, first in {difference:#?}");
    }
}

#[test]
#[ignore = "it needs a seed: run scripts/simulate replay SEED"]
fn replay() {
    let output = seeds::run(seeds::from_environment());
    print!("{}", String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "the other tests start it, in a process for each seed"]
fn child() {
    let seed = seeds::from_environment();
    determinism::run_and_exit(seed, move || world::run(seed));
}
