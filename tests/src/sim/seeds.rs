//! Runs a seeded test many times, on all cores, and says how to replay a run that fails.
//!
//! `VAFS_RUNS` is the number of runs and `VAFS_SEED` the seed of the first. A single run prints
//! each of its steps. `VAFS_KEEP_GOING=1` lists every seed that fails instead of ending at one.

use super::trial::Step;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Prints a step if this is the only run.
pub fn trace(step: std::fmt::Arguments<'_>) {
    static IS_ONLY_RUN: LazyLock<bool> = LazyLock::new(|| setting("VAFS_RUNS") == Some(1));
    if *IS_ONLY_RUN {
        println!("{step}");
    }
}

/// Like [`for_each_seed`], for a run in which the machine is never to stop.
pub fn for_seeds(suite: &str, usual_runs: u64, run: impl Fn(u64) -> Step + Sync) {
    for_each_seed(suite, usual_runs, |seed| run(seed).expect("no stop was planned"));
}

/// Calls `run` with each seed, and returns the results. `suite` selects the test for `cargo test`.
///
/// Panics on a failure, with the lowest seed that fails however the threads were scheduled.
pub fn for_each_seed<T: Send>(
    suite: &str,
    usual_runs: u64,
    run: impl Fn(u64) -> T + Sync,
) -> Vec<T> {
    let first = setting("VAFS_SEED").unwrap_or(0);
    let end = first + setting("VAFS_RUNS").unwrap_or(usual_runs);
    let keeps_going = setting("VAFS_KEEP_GOING") == Some(1);
    let (next, results, failed) =
        (AtomicU64::new(first), Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in seeds.take_while(|seed| *seed < end) {
            // The name of the thread is what tells a panic's message from those of other seeds.
            let thread = std::thread::Builder::new().name(format!("seed {seed}"));
            match std::thread::scope(|scope| {
                thread.spawn_scoped(scope, || run(seed)).unwrap().join()
            }) {
                Ok(result) => results.lock().unwrap().push(result),
                Err(_) => {
                    failed.lock().unwrap().push(seed);
                    next.fetch_max(if keeps_going { 0 } else { end }, Relaxed);
                }
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let failed = failed.into_inner().unwrap();
    if let Some(seed) = failed.iter().min() {
        panic!(
            "run {} failed (seeds {failed:?}). Replay it with\n  \
             VAFS_SEED={seed} VAFS_RUNS=1 cargo test -p vafs-tests --test {suite}",
            seed - first + 1,
        );
    }
    results.into_inner().unwrap()
}
