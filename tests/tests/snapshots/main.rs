//! Snapshots on real mounts, driven through the `vafs` binary. `VAFS_FULL=1` selects full sizes, and
//! `--nocapture` shows what was measured.

#[macro_use]
extern crate vafs_tests;

mod backups;
mod commands;
mod failures;
mod frozen;
mod life;
mod mount;
mod moved_log;
mod recovery;
mod skips;
mod space;
