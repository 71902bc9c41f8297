//! Makes the present tree like a snapshot: by a patch, which leaves later snapshots as they are, or by a revert.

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

const MAKE_ROOM: &str = " (delete files or snapshots, or `vafs add` a disk. `--discard-later` needs no room, but gives \
                         up the present files and all later snapshots)";

impl Snapshots {
    /// Makes the present tree equal a snapshot. It first takes one of the present, which it returns.
    ///
    /// Changes wait meanwhile. It is done whole or not at all, also across a crash.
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
            // A commit that fails may yet have recorded the intent.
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

    /// Rolls back without keeping a snapshot of the present, and so needs no free space. It deletes all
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

    /// Fails as `discard_later` would before it begins, for a snapshot that is held or a volume in the way.
    #[doc(hidden)]
    pub fn check_discard_later(&self, name: &str) -> Result<()> {
        let target = self.pin(name)?;
        self.check_ways(target.snapshot.commit).map_err(unchanged)?;
        let _removal = self.locks.removal.lock();
        self.deletable_after(&self.array.catalog(), target.snapshot.commit)
            .map(drop)
            .map_err(unchanged)
    }

    /// The volumes and names of the snapshots after a commit. The caller holds the removal lock.
    fn deletable_after(&self, catalog: &Catalog, commit: u64) -> Result<Vec<(ObjectId, String)>> {
        let later = shown_in(catalog, self.volume).filter(|it| it.commit > commit);
        later
            .map(|it| {
                self.check_deletable(catalog, it).map(|()| (it.volume, it.label.name.clone()))
            })
            .collect()
    }

    /// Nested volumes stay where they are. So each directory on the way to one must have had its place at
    /// the commit, or else not have existed and have its name free.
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

    /// It counts only data that has to be copied, since a rollback that does not fit after all is undone.
    fn check_room(&self, delta: &Delta) -> Result<()> {
        let array = &*self.array;
        let mut room = RoomNeeded::new(array);
        delta.each_object(array, true, |view, _| {
            // What cannot be read is not written either.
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
