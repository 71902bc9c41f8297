//! pjdfstest, with ext4 as the baseline.

use crate::grounds::{in_both_states, on_ext4};
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use vafs_tests::rig::{self, run};

/// pjdfstest skips it, as glibc knows no link limit for FUSE. `limits.rs` has the case instead.
const SKIPPED_ON_FUSE: &str = "link::link_count_max";

fn passed_cases(dir: &Path) -> BTreeSet<String> {
    let other_filesystem = rig::scratch();
    let config = other_filesystem.path().join("pjdfstest.toml");
    std::fs::write(&config, include_str!("pjdfstest.toml")).unwrap();
    let mut command = Command::new("pjdfstest");
    command.arg("-c").arg(config).arg("-p").arg(dir).arg("-s").arg(other_filesystem.path());
    let report = run(command.env("NO_COLOR", "1").env("RUST_BACKTRACE", "0")).stdout;
    report.lines().filter(|line| !line.ends_with(" ok")).for_each(|line| println!("{line}"));
    report.lines().filter_map(|line| line.strip_suffix(" ok")).map(|it| it.trim().into()).collect()
}

#[test]
fn pjdfstest_passes_every_case_that_it_passes_on_ext4() {
    if !rig::has_tools(&["pjdfstest"]) {
        return;
    }
    let Some(mut baseline) = on_ext4(passed_cases) else { return };
    assert!(baseline.len() >= 383, "only {} cases pass on ext4", baseline.len());
    baseline.remove(SKIPPED_ON_FUSE);
    in_both_states(|array| {
        let passed = passed_cases(&array.mnt());
        assert_eq!(Vec::from_iter(baseline.difference(&passed)), Vec::<&String>::new());
        crate::grounds::assert_is_stored(array);
    });
}
