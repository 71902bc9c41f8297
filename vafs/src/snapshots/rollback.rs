//! Makes the present tree like a snapshot, by ordinary changes. So later snapshots stay as they are.

use super::Snapshots;
use super::delta::{Delta, starting_point};
use super::intent::unchanged;
use super::room_needed::RoomNeeded;
use super::take::described;
use crate::error::{Result, refuse};
use crate::format::catalog::{Intent, Maker};
use crate::members::space::Need;
use crate::namespace::{Array, Depth, View};
use crate::ranges::count_of;
use crate::status::Snapshot;
use crate::stripe::PRESENT;
use crate::types::{Id, Kind};

impl Snapshots {
    /// Makes the present tree equal a snapshot. It first takes one of the present, which it returns.
    ///
    /// Changes wait meanwhile. Once it has begun it is finished, if need be after a crash.
    pub fn rollback(&self, name: &str) -> Result<Snapshot> {
        self.with_patch_turn(|| {
            let target = self.pin(name)?;
            let to = target.snapshot.commit;
            self.flush_kernel();
            let frozen = self.freeze();
            let delta = self.delta(Some(PRESENT), to)?;
            self.refuse_damaged(delta.lost)?;
            self.check_ways(to).and_then(|()| self.check_room(&delta)).map_err(unchanged)?;
            let before = self.array.edit_catalog(Need::Names, |catalog, before| {
                let label = self.new_label(catalog, None, "before-rollback-")?;
                catalog.patched = self.volume;
                catalog.intent = Some(Intent::Rollback { before, from: before, to });
                Ok(self.add(catalog, before, label, Maker::Admin))
            });
            drop(frozen);
            // A commit that fails may yet have recorded the intent.
            let failed =
                self.carry_out(before.as_ref().ok().map(|it| delta.starting_at(it.commit)), true);
            let before = before?;
            let done = format!(
                "the rollback is done, and the files from before are in {:?}",
                before.label.name
            );
            self.check_patched(&done, &failed?).map(|()| described(&self.array.catalog(), &before))
        })
    }

    /// Nested volumes stay where they are. So each directory on the way to one must have had its place at
    /// the commit, or else not have existed and have its name free.
    fn check_ways(&self, to: u64) -> Result<()> {
        let array = &*self.array;
        for (root, entry) in array.catalog().nested_in(self.volume) {
            let steps = self.steps_to(root, entry);
            let names = entry.path.split('/').rev().take(steps.len()).collect::<Vec<_>>();
            for (&[dir, id], name) in steps.iter().zip(names.into_iter().rev()) {
                let existed = |id: Id| match id == root {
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

    fn check_room(&self, delta: &Delta) -> Result<()> {
        let array = &*self.array;
        let mut room = RoomNeeded::new(array);
        for &dir in &delta.dirs {
            room.add_names(&array.attr_of(dir.into())?, delta.names_in(array, dir)?.len());
        }
        room.add_versions(count_of(&delta.gone));
        delta.each_object(array, true, |view, from| {
            // What cannot be read is not written either.
            array.unless_damaged(room_for(array, &mut room, view, from)).map(drop)
        })?;
        room.check("rollback", self.volume)
    }
}

fn room_for(array: &Array, room: &mut RoomNeeded<'_>, view: View, from: Option<u64>) -> Result<()> {
    let mut object = array.lock(view.id, Depth::Confirmed)?;
    let (old, new) = (object.attr(), object.attr_at(view.at)?);
    let xattrs = object.xattrs_at(view.at)?.into_owned();
    drop(object);
    room.add_object(&old, new.size_bytes, &xattrs);
    if new.kind != Kind::File {
        return Ok(());
    }
    array.each_difference(starting_point(array, view.id, from)?, view, |stretch| {
        room.add_stretch(stretch);
        Ok(())
    })
}
