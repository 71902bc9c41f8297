//! What `rebuild` does first: takes members back, or starts them anew on empty directories. The job
//! that follows fills them.

use crate::error::{Error, Result, refuse};
use crate::format::record::Stamp;
use crate::format::superblock::Seat;
use crate::journal::Log;
use crate::members::furnish::{furnish, furnish_all};
use crate::members::probe::{Probe, check_apart, claim, is_marked, probe_all};
use crate::namespace::Volume;
use crate::words::{Id, Size, Slot, Slots};
use member_fs::{Access, Store};
use std::path::{Path, PathBuf};
use std::sync::Arc;

impl Volume {
    /// Takes back every member that is not in use. Returns whether there was anything to do.
    /// Those that can come back do, even if another is refused.
    pub fn revive(&self, force: bool) -> Result<bool> {
        self.check_not_read_only()?;
        let (members, mut log) = (&self.members, self.log.lock());
        members.write_each(members.attached(), |disk| disk.check())?;
        _ = members.settle();
        let (table, sound) = (members.table(), members.sound());
        let absent = || table.slots(|seat| !seat.leaving) - members.attached();
        let mut paths = members.unused_paths();
        paths.extend(
            absent()
                .iter()
                .map(|slot| table.seats[&slot].path.clone())
                .filter(|path| !members.unused_paths().contains(path)),
        );
        let (mut refusal, mut blanks) = (None, Vec::new());
        for path in paths.into_iter().filter(|_| !absent().is_empty()) {
            match probe_all(std::slice::from_ref(&path), &members.options, Access::Write)
                .map(|mut it| it.remove(0))
            {
                Ok(Probe::Member(candidate)) => match members.recognises(&candidate) {
                    Ok(true) => {
                        members.watch_path(&path);
                        members.take_in(candidate)?;
                    }
                    result => refusal = refusal.or(result.err()),
                },
                Ok(Probe::Empty(store)) => blanks.push((store, true)),
                Ok(Probe::Broken(store)) => blanks.push((store, false)),
                result => refusal = refusal.or(result.err()),
            }
        }
        self.admit_waiting(&mut log)?;
        for slot in absent().iter() {
            refusal = refusal.or(self.revive_blank(&mut log, slot, &blanks, force).err());
        }
        // A person may have tidied a member that was out, and left only what is hidden.
        let back = members.sound() - sound;
        if !back.is_empty() {
            self.tidy(&[Id::ROOT], back, Slots::NONE, false)?;
        }
        let needs_job =
            !(members.table().slots(Seat::needs_catch_up) & members.attached()).is_empty();
        refusal.map_or(Ok(needs_job || !back.is_empty()), Err)
    }

    /// Starts a member from nothing where it was. Each blank says whether it is empty.
    fn revive_blank(
        &self,
        log: &mut Log,
        slot: Slot,
        blanks: &[(Arc<dyn Store>, bool)],
        force: bool,
    ) -> Result<()> {
        let (members, Seat { path, was_mount_point, .. }) =
            (&self.members, self.seat(slot.number())?.1);
        let stamp = Stamp { array: members.array, slot };
        let is_own = |(store, is_empty): &&(Arc<dyn Store>, bool)| {
            if *is_empty { store.location().path == path } else { is_marked(&**store, stamp) }
        };
        let Some((store, _)) = blanks.iter().find(is_own) else {
            refuse!(
                "{slot} is not at {path:?}, and that is not an empty directory either; bring it \
                 back, or use `vafs rebuild --replace {} --with DISK`",
                slot.number()
            );
        };
        if was_mount_point && !store.location().is_mount_point && !force {
            refuse!(
                "{path:?} was a mount point and no longer is, so rebuilding {slot} there would \
                 fill the wrong disk; mount its disk, or use --force"
            );
        }
        members.writable()?;
        members.seat_replacement(slot, furnish(store.clone(), slot, &members.table())?)?;
        self.admit_waiting(log)
    }

    /// Opens empty directories that are to join the members.
    pub fn claim_all(&self, paths: &[PathBuf]) -> Result<Vec<Arc<dyn Store>>> {
        let members = &self.members;
        let in_use = members
            .attached()
            .iter()
            .filter_map(|slot| Some(members.disk(slot)?.location().path.clone()));
        check_apart(&in_use.chain(paths.iter().cloned()).collect::<Vec<_>>(), &members.options)?;
        paths.iter().map(|path| claim(path, &members.options)).collect()
    }

    pub fn replace(&self, number: u8, path: &Path, force: bool) -> Result<()> {
        self.check_not_read_only()?;
        let members = &self.members;
        members.write_each(members.attached(), |disk| disk.check())?;
        let (slot, seat) = self.seat(number)?;
        let store = self.claim_all(&[path.to_owned()])?.remove(0);
        let location = store.location().clone();
        if location.path == seat.path && seat.was_mount_point && !location.is_mount_point && !force
        {
            refuse!(
                "{path:?} was a mount point and no longer is; mount the new disk there, or use --force"
            );
        }
        if members.sound().has(slot) && members.down() >= members.tolerance() {
            refuse!(
                "the array cannot do without {slot} while it is rebuilt; `vafs add` the new disk \
                 and `vafs remove {number}` instead"
            );
        }
        members.writable()?;
        let (table, free_bytes) =
            (members.table(), store.space().map_err(Error::at(path))?.free_bytes);
        let share_bytes = members.held_on(slot);
        if share_bytes > free_bytes && !force {
            refuse!(
                "{path:?} has {} free, and {slot} holds about {}; use a larger disk, or --force",
                Size(free_bytes),
                Size(share_bytes)
            );
        }
        let furnished = furnish_all([(slot, store)].into_iter(), &table)?.remove(0);
        // Only now, so that a new disk that hangs holds up no commit.
        let mut log = self.log.lock();
        self.check_can_spare(slot, false)?;
        members.seat_replacement(slot, furnished)?;
        self.admit_waiting(&mut log)
    }
}
