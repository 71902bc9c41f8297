//! Brings a job to a given place and holds it there, however slow the machine or the test is.

use vafs_tests::rig::{Array, wait_until};

/// A limit, in bytes a second, at which a job takes one step and then waits for days.
pub const CRAWL: &str = "1";

pub fn done_bytes(array: &Array) -> u64 {
    array.status()["job"]["done_bytes"].as_u64().expect("a job")
}

/// Lets the job go on until it has done more than `past_bytes`, and for at most one more step. Each new limit
/// ends the wait after a step, so the job cannot run to its end while the test is kept from looking.
#[track_caller]
pub fn step_past(array: &Array, past_bytes: u64) {
    let mut limits = ["2", CRAWL].into_iter().cycle();
    wait_until("the job has got on", || {
        let done_bytes = done_bytes(array);
        // The first step comes unasked, so a job that gets past with it takes no second.
        if (1..=past_bytes).contains(&done_bytes) {
            array.vafs(&["resume", "--limit", limits.next().unwrap()]).ok();
        }
        done_bytes > past_bytes
    });
}
