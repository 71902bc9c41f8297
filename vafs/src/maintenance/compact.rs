//! Has nearly full devices join their short gaps, so that new files lie in long runs again.
//!
//! A scrub does this for each group of objects just before it reads them. Only the stores' own maps change, and nothing of
//! the array.

use crate::array::Array;
use crate::error::{found, is_shortage};
use crate::members::home::subfile_name;
use crate::members::{Disk, Lane};
use crate::types::ObjectId;
use member_fs::Access;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;
use threads::{Instant, Mutex};

/// No further move begins after this long, so that one step of the scrub stays short.
const STEP: Duration = Duration::from_secs(5);
/// After this long a member's thread takes other work, such as a commit's.
const TURN: Duration = Duration::from_millis(50);

/// The devices that may be compacted. An audit of this scrub has shown that each knows which of its blocks are free.
#[derive(Default)]
pub struct Compaction(Mutex<Vec<Weak<Disk>>>);

/// How far a device has come: the index of an object, and a block of its subfile.
type Place = (usize, u64);

impl Compaction {
    pub fn add_audited(&self, disk: Weak<Disk>) {
        self.0.lock().push(disk);
    }

    /// Offers the subfiles of `ids` to each crowded device, for as long as every member is sound.
    pub fn offer(&self, array: &Array, ids: &[ObjectId]) {
        let (members, ids, until) = (array.members(), Arc::<[_]>::from(ids), Instant::now() + STEP);
        let disks: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        let mut left: Vec<(Arc<Disk>, Place)> = disks.into_iter().map(|it| (it, (0, 0))).collect();
        let may_go_on =
            || members.down() == 0 && members.writable().and(array.closing().check()).is_ok();
        while !left.is_empty() && Instant::now() < until && may_go_on() {
            let start = |(disk, place): (Arc<Disk>, Place)| {
                let (own, ids) = (disk.clone(), ids.clone());
                (
                    members
                        .io()
                        .start(disk.slot(), Lane::Write, move |_| Ok(take_turn(&own, &ids, place))),
                    disk,
                )
            };
            for (ticket, disk) in left.drain(..).map(start).collect::<Vec<_>>() {
                match members.io().finish(ticket) {
                    Ok(Ok(place)) => left.extend(place.map(|it| (disk, it))),
                    Ok(Err(error)) if is_shortage(&error) => {}
                    Err(_) => {}
                    // A bad sector in free space would be chosen again and again.
                    Ok(Err(error)) => {
                        tracing::warn!(
                            "this scrub defragments {} no further: {error}",
                            disk.slot()
                        );
                        self.0.lock().retain(|it| it.as_ptr() != Arc::as_ptr(&disk));
                    }
                }
            }
        }
    }
}

/// Compacts from `place` on for a moment. Returns where to go on, or `None` if the device is done with `ids`.
fn take_turn(
    disk: &Disk,
    ids: &[ObjectId],
    (mut index, mut from): Place,
) -> io::Result<Option<Place>> {
    let is_sound = !disk.has_hidden_files() && !disk.needs_audit();
    if !is_sound || disk.on_device(|it| it.is_crowded())? != Some(true) {
        return Ok(None);
    }
    let until = Instant::now() + TURN;
    while let Some(&id) = ids.get(index) {
        if Instant::now() >= until {
            return Ok(Some((index, from)));
        }
        let open = || {
            disk.io()?.open_file(&disk.shelf(id, Access::Read)?, &subfile_name(id), Access::Write)
        };
        let next = match found(open())? {
            Some(file) => disk.on_device(|it| it.compact_some(&file, from))?.flatten(),
            None => None,
        };
        (index, from) = next.map_or((index + 1, 0), |next| (index, next));
    }
    Ok(None)
}
