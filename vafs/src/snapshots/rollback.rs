//! Rolls the present tree back to a snapshot. `rollback` uses a patch, and keeps the later snapshots. `discard_later`
//! deletes them, and uses a revert.

use super::Snapshots;
use super::delta::Delta;
use super::intent::unchanged;
use super::patch_contents::blocks_to_copy;
use super::room_needed::RoomNeeded;
use super::take::described;
use crate::catalog::shown_in;
use crate::error::{Result, refuse};
use crate::format::catalog::{Catalog, Intent, Maker};
use crate::format::superblock::Features;
use crate::objects::Depth;
use crate::space::Need;
use crate::status::Snapshot;
use crate::stripe::PRESENT;
use crate::types::ObjectId;

const MAKE_ROOM: &str = " (delete files or snapshots, or `vafs add` a disk. `--discard-later` needs almost no space, but \
                         gives up the present files and all later snapshots)";

impl Snapshots {
    /// Makes the present tree equal to a snapshot. It first takes a snapshot of the present tree, and returns that one.
    ///
    /// Changes to the volume wait meanwhile. The rollback happens completely or not at all, even after a crash.
    pub fn rollback(&self, name: &str) -> Result<Snapshot> {
        self.with_patch_turn(|| {
            let target = self.pin(name)?;
            let to = target.snapshot.commit;
            self.flush_kernel();
            let frozen = self.freeze();
            let delta = self.delta(Some(PRESENT), to)?;
            self.refuse_damaged(delta.lost)?;
            self.check_ways(to).and_then(|()| self.check_room(&delta)).map_err(unchanged)?;
            let before = self.array.catalog_store().edit_catalog(Need::Names, |catalog, before| {
                let label = self.new_label(catalog, None, "before-rollback-")?;
                catalog.patched = self.volume;
                catalog.intent = Some(Intent::Rollback { before, from: before, to });
                Ok(self.add(catalog, before, label, Maker::Admin))
            });
            drop(frozen);
            // Even a failed commit may have recorded the intent, which must then be carried out.
            let ending =
                self.carry_out(before.as_ref().ok().map(|it| delta.starting_at(it.commit)), true);
            let before = before?;
            let done = format!(
                "the rollback is done, and the files from before are in {:?}",
                before.label.name
            );
            self.check_patched(&ending?, ["rollback", &done, MAKE_ROOM])
                .map(|()| described(&self.array.catalog(), &before))
        })
    }

    /// Rolls back without keeping a snapshot of the present, and so needs almost no free space. It deletes all
    /// later snapshots, and returns how many.
    #[doc(hidden)]
    pub fn discard_later(&self, name: &str) -> Result<usize> {
        self.with_patch_turn(|| {
            let target = self.pin(name)?;
            let to = target.snapshot.commit;
            self.flush_kernel();
            let frozen = self.freeze();
            self.refuse_damaged(self.delta(Some(PRESENT), to)?.lost)?;
            self.check_ways(to).and_then(|()| self.check_can_revert()).map_err(unchanged)?;
            self.array.committer().require_feature(Features::SKIPS)?;
            let removal = self.locks.removal.lock();
            let gone = self.array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
                let names = self.deletable_after(catalog, to).map_err(unchanged)?;
                catalog
                    .snapshots
                    .iter_mut()
                    .for_each(|it| it.is_deleted |= it.volume == self.volume && it.commit > to);
                self.touch_dir(catalog, self.volume);
                (catalog.patched, catalog.intent) = (self.volume, Some(Intent::Revert { to }));
                Ok(names)
            });
            drop((removal, frozen));
            let ending = self.carry_out(None, true);
            let gone = gone?;
            self.tell_kernel(self.stale_names(&gone), true);
            self.check_patched(&ending?, ["rollback", "the rollback is done", ""])
                .map(|()| gone.len())
        })
    }

    /// Checks, without changing anything, whether `discard_later` would be refused because a later snapshot is held or
    /// in use, or because a nested volume is in the way.
    #[doc(hidden)]
    pub fn check_discard_later(&self, name: &str) -> Result<()> {
        let target = self.pin(name)?;
        self.check_ways(target.snapshot.commit).map_err(unchanged)?;
        let _removal = self.locks.removal.lock();
        self.deletable_after(&self.array.catalog(), target.snapshot.commit)
            .map(drop)
            .map_err(unchanged)
    }

    /// The volume and name of each of this volume's snapshots after `commit`. Fails if one of them cannot be deleted.
    /// The caller must hold the `removal` lock.
    fn deletable_after(&self, catalog: &Catalog, commit: u64) -> Result<Vec<(ObjectId, String)>> {
        let later = shown_in(catalog, self.volume).filter(|it| it.commit > commit);
        later
            .map(|it| {
                self.check_deletable(catalog, it).map(|()| (it.volume, it.label.name.clone()))
            })
            .collect()
    }

    /// Fails if rolling back to commit `to` would move a nested volume. Each directory that leads to one must have had
    /// the same parent and name at `to`. If the directory did not exist then, its name must have been unused.
    fn check_ways(&self, to: u64) -> Result<()> {
        let array = &*self.array;
        for (root, entry) in array.catalog().nested_in(self.volume) {
            let steps = self.steps_to(root, entry);
            let names = entry.path.split('/').rev().take(steps.len()).collect::<Vec<_>>();
            for (&[dir, id], name) in steps.iter().zip(names.into_iter().rev()) {
                let existed = |id: ObjectId| match id == root {
                    true => Ok(entry.since <= to),
                    false => array.lock(id, Depth::Confirmed)?.named_at(to).map(|it| it.is_some()),
                };
                let found = match existed(dir)? {
                    true => array.lock(dir, Depth::Confirmed)?.find_at(to, name.as_bytes())?,
                    false => None,
                };
                if found.map(|it| it.0) != existed(id)?.then_some(id) {
                    refuse!(
                        "the volume {:?} is in the way: the snapshot has {name:?} elsewhere, or something else under that name. Copy files out of the snapshot instead",
                        entry.path
                    );
                }
            }
        }
        Ok(())
    }

    /// Fails if the rollback clearly does not fit. It counts only the data that must be copied. A low estimate is safe,
    /// because a rollback that runs out of space is undone.
    fn check_room(&self, delta: &Delta) -> Result<()> {
        let array = &*self.array;
        let mut room = RoomNeeded::new(array);
        delta.each_object(array, true, |view, _| {
            // Data that cannot be read is not written either, so it needs no space.
            let count = array.objects().unless_damaged(blocks_to_copy(array, view))?;
            count
                .filter(|&count| count > 0)
                .into_iter()
                .for_each(|count| room.add_blocks(view.id, count));
            Ok(())
        })?;
        room.check("rollback", self.volume, MAKE_ROOM)
    }
}
