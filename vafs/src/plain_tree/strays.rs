//! Reports strays: files on a member that do not belong to the array, were in the way of one of its names, and have
//! been moved to the member's `.vafs/strays`.

use super::PlainTree;
use crate::error::found;
use crate::members::home::{HOME, STRAYS};
use crate::members::{Disk, EventKind, Lane};
use crate::types::Slots;
use std::io;
use std::path::PathBuf;

impl PlainTree {
    /// Records an event for each stray that has been moved aside since the last call.
    pub fn report_strays(&self) {
        for disk in self.members.disks().among(self.members.attached()) {
            for path in disk.take_strays().iter().map(|path| disk.location().path.join(path)) {
                let message = format!(
                    "something that is not the array's was in the way, and is now {path:?}"
                );
                self.members.history().note(EventKind::Stray, Some(disk.slot()), message);
            }
        }
    }

    /// The paths of all strays that are still in `.vafs/strays` on these members.
    pub fn strays_set_aside(&self, slots: Slots) -> Vec<String> {
        let listed = self.members.io().each(slots, Lane::Bulk, list_strays).into_iter();
        let paths = listed.flat_map(|(_, paths)| paths.unwrap_or_default());
        paths.map(|path| path.to_string_lossy().into_owned()).collect()
    }
}

fn list_strays(disk: &Disk) -> io::Result<Vec<PathBuf>> {
    let top = disk.location().path.join(HOME).join(STRAYS);
    let mut paths = Vec::new();
    let Some(strays) = found(disk.io()?.open_dir(disk.home(), STRAYS.as_ref()))? else {
        return Ok(paths);
    };
    for number in disk.io()?.list(&strays)? {
        let Some(bin) = found(disk.io()?.open_dir(&strays, &number))? else { continue };
        paths.extend(disk.io()?.list(&bin)?.iter().map(|name| top.join(&number).join(name)));
    }
    Ok(paths)
}
