//! Keeps disks whose filesystems hang away from the array, so that they count as absent.

use super::devices::is_device;
use super::paths;
use crate::outcome::{Failure, Result, warn};
use std::path::{Path, PathBuf};

/// The disks that answer, if only to say that they are not there. Warns of the others.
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
    Failure::new(format_args!("{disk:?} does not answer; see to the filesystem that it is on"))
}

/// Asks all at once, so that several that hang take no longer than one.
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

/// Whether a device is present, or a directory has a member's files and so its disk is mounted.
pub fn is_there(disk: &Path) -> bool {
    is_device(disk) || paths::is_dir(&disk.join(".vafs")).is_ok_and(|is_dir| is_dir)
}
