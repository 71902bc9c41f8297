//! The private directory that holds a user's control sockets and logs.

use crate::outcome::{Failure, Result};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The possible locations of a user's runtime directory, best first. They do not depend on environment variables, so
/// that commands in every shell find the same sockets.
pub fn places(uid: u32) -> [PathBuf; 2] {
    let best = if uid == 0 { "/run/vafs".into() } else { format!("/run/user/{uid}/vafs") };
    [best.into(), format!("/tmp/vafs-{uid}").into()]
}

pub fn is_private(dir: &Path, uid: u32) -> bool {
    dir.symlink_metadata().is_ok_and(|it| it.is_dir() && it.uid() == uid && it.mode() & 0o077 == 0)
}

pub fn make() -> Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let is_usable = |dir: &PathBuf| {
        _ = std::fs::DirBuilder::new().mode(0o700).create(dir);
        is_private(dir, uid)
    };
    let [best, other] = places(uid);
    places(uid).into_iter().find(is_usable).ok_or_else(|| {
        Failure::new(format_args!(
            "neither {best:?} nor {other:?} can be made a private directory for the control socket"
        ))
    })
}
