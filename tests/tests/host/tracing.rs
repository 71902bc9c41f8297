//! The spans in the daemon's log, which show where a stall is.

use crate::common::write_durably;
use vafs_tests::require;
use vafs_tests::rig::{Array, KIB, can_mount, noise};

const SPANS: [&str; 3] = ["fsync", "commit", "checkpoint"];

/// The log of a daemon that `env` starts with these arguments, and that sees an fsync and a sync.
fn log_under(env_args: &str) -> String {
    let array = Array::mounted(2, 1);
    array.unmount();
    let daemon = array.serve(env_args);
    write_durably(array.path("file"), &noise(1, 100 * KIB));
    array.vafs(&["sync"]).ok();
    array.unmount();
    daemon.finish_soon().ok().says("is serving").stderr
}

/// The first word of each line whose innermost span has this name, as in `fsync{..}:commit{..}: new`.
fn words_of<'a>(log: &'a str, span: &str) -> Vec<&'a str> {
    let word = |line: &'a str| {
        let (spans, message) = line.split_once("}: ")?;
        let innermost = spans.rsplit_once('{')?.0.rsplit([' ', ':']).next()?;
        message.split(' ').next().filter(|_| innermost == span)
    };
    log.lines().filter_map(word).collect()
}

#[test]
fn fsyncs_commits_and_checkpoints_are_logged_as_they_begin_and_end_only_with_vafs_log_debug() {
    require!(can_mount());
    let (debug, usual) = (log_under("VAFS_LOG=debug"), log_under("-u VAFS_LOG"));
    for span in SPANS {
        let mut words = words_of(&debug, span);
        words.retain(|word| ["new", "close"].contains(word));
        // There is one fsync, and the commit lock lets the others happen only one at a time.
        let is_paired = words.chunks(2).all(|pair| pair == ["new", "close"]);
        assert!(!words.is_empty() && is_paired, "{span} has {words:?} in:\n{debug}");
        assert!(!usual.contains(&format!("{span}{{")), "{span} is in:\n{usual}");
    }
}
