//! Makes the present tree like a snapshot, by ordinary changes. So later snapshots stay as they are.

use super::Snapshots;
use super::delta::{Delta, starting_point};
use super::room_needed::RoomNeeded;
use super::take::described;
use crate::error::Result;
use crate::format::catalog::{Intent, Maker};
use crate::members::space::Need;
use crate::status::Snapshot;
use crate::stripe::PRESENT;
use crate::types::Kind;

impl Snapshots {
    /// Makes the present tree equal a snapshot. It first takes one of the present, which it returns.
    ///
    /// Changes wait meanwhile. Once it has begun it is finished, if need be after a crash.
    pub fn rollback(&self, name: &str) -> Result<Snapshot> {
        self.with_patch_turn(|stale| {
            let target = self.pin(name)?;
            let to = target.snapshot.commit;
            self.flush_kernel();
            let gate = self.locks.gate.write();
            let delta = self.delta(Some(PRESENT), to)?;
            self.check_whole(&delta)?;
            self.check_room(&delta)?;
            let before = self.array.edit_catalog(Need::Names, |catalog, before| {
                let label = self.new_label(catalog, None, "before-rollback-")?;
                catalog.intent = Some(Intent::Rollback { before, to });
                Ok(self.add(catalog, before, label, Maker::Owner))
            })?;
            drop(gate);
            self.carry_out(Some(Delta { from: Some(before.commit), ..delta }), stale)?;
            Ok(described(&before))
        })
    }

    fn check_room(&self, delta: &Delta) -> Result<()> {
        let array = &*self.array;
        let mut room = RoomNeeded::new(array);
        for &dir in &delta.dirs {
            room.add_names(delta.names_in(array, dir)?.len());
        }
        delta.each_object(array, true, |view, from| {
            let attr = array.attr_of(view)?;
            room.add_object(&array.attr_of(view.id.into())?, attr.size_bytes);
            if attr.kind != Kind::File {
                return Ok(());
            }
            array.each_difference(starting_point(array, view.id, from)?, view, |stretch| {
                room.add_stretch(stretch);
                Ok(())
            })
        })?;
        room.check("rollback")
    }
}
