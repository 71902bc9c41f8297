//! Where one volume ends and another begins.
//!
//! A volume's root is named in its parent like any directory. But the parent's snapshots keep nothing
//! of it, and show an empty directory in its place, its *cover*.

use super::CatalogStore;
use crate::objects::{STUB, View};
use crate::stripe::PRESENT;
use crate::types::ObjectId;

/// What a walk does at the root of another volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    /// It goes on there, as programs do.
    Enter,
    /// It sees the cover, as in a snapshot.
    Stub,
}

impl CatalogStore {
    /// Whether a directory is the root of a volume, the array's own included.
    pub fn is_volume(&self, id: ObjectId) -> bool {
        id == ObjectId::ROOT || self.catalog().volumes.contains_key(&id)
    }

    /// What a name in a directory leads to.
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

    /// An object as programs see it.
    pub fn shown_now(&self, id: ObjectId) -> View {
        let class = self.is_patching().then(|| self.objects.class_of(id).ok()).flatten();
        View { id, at: class.map_or(PRESENT, |class| self.present(class.volume)) }
    }
}
