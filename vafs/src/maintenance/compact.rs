//! Has nearly full devices join their short gaps, so that new files lie in long runs again.
//!
//! A scrub does this for each group of objects just before it reads them, so it checks whatever has moved. Only the stores'
//! own maps change, and nothing of the array.

use crate::members::home::subfile_name;
use crate::members::{Disk, Lane, Members};
use crate::types::ObjectId;
use member_fs::Access;
use std::io;
use std::time::Duration;
use threads::Instant;

/// No further move begins after this long, so that one step of the scrub stays short.
const STEP: Duration = Duration::from_secs(5);

/// Offers the subfiles of `ids` to each crowded device. Does nothing unless every member is sound.
pub fn compact(members: &Members, ids: &[ObjectId]) {
    if members.down() > 0 || members.writable().is_err() {
        return;
    }
    let devices = members.disks().among(members.admitted()).filter(|disk| disk.is_device());
    let (ids, until) = (ids.to_vec(), Instant::now() + STEP);
    members.io().each(devices.map(|disk| disk.slot()).collect(), Lane::Write, move |disk| {
        // A store that an audit could not mend may be wrong about which blocks are free.
        let is_sound = !disk.has_hidden_files() && !disk.needs_audit();
        if is_sound && disk.on_device(|it| it.is_crowded()).is_ok_and(|it| it == Some(true)) {
            // An error leaves the subfile as it was, and the scrub then deals with its cause.
            for &id in ids.iter().take_while(|_| Instant::now() < until) {
                _ = compact_subfile(disk, id, until);
            }
        }
        Ok(())
    });
}

fn compact_subfile(disk: &Disk, id: ObjectId, until: Instant) -> io::Result<()> {
    let file =
        disk.io()?.open_file(&disk.shelf(id, Access::Read)?, &subfile_name(id), Access::Write)?;
    let mut next = Some(0);
    while let Some(from) = next.filter(|_| Instant::now() < until) {
        next = disk.compact_some(&file, from)?;
    }
    Ok(())
}
