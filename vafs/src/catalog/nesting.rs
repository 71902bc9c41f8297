//! Where one volume ends and another begins.
//!
//! A volume's root has a name in its parent like any directory. But snapshots of the parent volume keep nothing of the
//! nested volume. They show an empty *stub directory* in its place.

use super::CatalogStore;
use crate::objects::{STUB, View};
use crate::stripe::PRESENT;
use crate::types::ObjectId;

/// What a walk does at the root of another volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    /// The walk continues into the volume, as programs do.
    Enter,
    /// The walk sees the empty stub directory, as in a snapshot.
    Stub,
}

impl CatalogStore {
    /// Whether a directory is the root of a volume, the array's own included.
    pub fn is_volume(&self, id: ObjectId) -> bool {
        id == ObjectId::ROOT || self.catalog().volumes.contains_key(&id)
    }

    /// The view of object `id`, reached through an entry of `dir`. It is at the same commit as `dir`, unless `id` is
    /// the root of a volume.
    pub fn below(&self, dir: View, id: ObjectId, nesting: Nesting) -> View {
        match nesting {
            _ if !self.is_volume(id) => dir.of(id),
            Nesting::Enter => View { id, at: self.present(id) },
            Nesting::Stub => View { id, at: STUB },
        }
    }

    /// An object as a snapshot of a volume shows it.
    pub fn seen_from(&self, volume: View, id: ObjectId) -> View {
        if id == volume.id { volume } else { self.below(volume, id, Nesting::Stub) }
    }

    /// The view of an object that programs see now. During a patch of its volume, this is the state before the patch.
    pub fn shown_now(&self, id: ObjectId) -> View {
        let class = self.is_patching().then(|| self.objects.class_of(id).ok()).flatten();
        View { id, at: class.map_or(PRESENT, |class| self.present(class.volume)) }
    }
}
