//! Detects disks whose filesystems hang, so that the array can treat them as absent and never touch them.

use super::devices::is_device;
use super::paths;
use crate::outcome::{Failure, Result, warn};
use std::path::{Path, PathBuf};

/// Returns the disks that do not hang, including those that do not exist, and warns about the rest. Fails if all of
/// them hang.
pub fn answering(disks: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let silent = silent(disks);
    let answering: Vec<_> = disks.iter().filter(|disk| !silent.contains(disk)).cloned().collect();
    if let (Some(disk), []) = (silent.first(), &answering[..]) {
        return Err(no_answer(disk));
    }
    for disk in silent {
        warn(format_args!("{disk:?} does not answer, and counts as absent until it does"));
    }
    Ok(answering)
}

pub fn check_all_answer(disks: &[PathBuf]) -> Result<()> {
    silent(disks).first().map_or(Ok(()), |disk| Err(no_answer(disk)))
}

fn no_answer(disk: &Path) -> Failure {
    Failure::new(format_args!("{disk:?} does not answer; check the filesystem that it is on"))
}

/// Returns the disks that hang. Probes them in parallel, so that several timeouts take no longer than one.
fn silent(disks: &[PathBuf]) -> Vec<&PathBuf> {
    std::thread::scope(|scope| {
        let asked: Vec<_> =
            disks.iter().map(|disk| scope.spawn(move || is_silent(disk).then_some(disk))).collect();
        asked.into_iter().filter_map(|thread| thread.join().ok().flatten()).collect()
    })
}

fn is_silent(disk: &Path) -> bool {
    paths::statfs(disk, paths::limit()).is_err_and(|error| paths::is_silence(&error))
}

/// Whether a disk is present: it is a device, or a directory that contains `.vafs`, which shows that its filesystem is
/// mounted.
pub fn is_there(disk: &Path) -> bool {
    is_device(disk) || paths::is_dir(&disk.join(".vafs")).is_ok_and(|is_dir| is_dir)
}
