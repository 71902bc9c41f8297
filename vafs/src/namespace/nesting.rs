//! Where one volume ends and another begins.
//!
//! A volume's root is named in its parent like any directory. But the parent's snapshots keep nothing
//! of it, and show an empty directory in its place, its *cover*.

use super::{Array, Depth, View};
use crate::error::Result;
use crate::format::superblock::Features;
use crate::format::terms::Terms;
use crate::stripe::PRESENT;
use crate::types::Id;

/// In place of a commit, stands for the cover of a volume.
pub const COVER: u64 = 0;

/// What a walk does at the root of another volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    /// It goes on there, as programs do.
    Enter,
    /// It sees the cover, as in a snapshot.
    Cover,
}

impl Array {
    pub fn has_feature(&self, feature: u64) -> bool {
        self.members.superblock().features.has(feature)
    }

    /// Whether a directory is the root of a volume, the array's own included.
    pub fn is_volume(&self, id: Id) -> bool {
        id == Id::ROOT || self.catalog().volumes.contains_key(&id)
    }

    /// What a name in a directory leads to.
    pub fn below(&self, dir: View, id: Id, nesting: Nesting) -> View {
        match nesting {
            _ if !self.is_volume(id) => dir.of(id),
            Nesting::Enter => View { id, at: self.present(id) },
            Nesting::Cover => View { id, at: COVER },
        }
    }

    /// An object as a snapshot of a volume shows it.
    pub fn seen_from(&self, volume: View, id: Id) -> View {
        if id == volume.id { volume } else { self.below(volume, id, Nesting::Cover) }
    }

    /// Those of an object, which may not be locked.
    pub fn terms_of(&self, id: Id) -> Result<Terms> {
        if !self.has_feature(Features::VOLUMES | Features::POLICIES) {
            return Ok(Terms::default());
        }
        let mut object = self.lock_only(id);
        let loaded = object.deepen(Depth::Header);
        object.terms().map_or_else(|| loaded.map(|()| Terms::default()), Ok)
    }

    /// An object as programs see it.
    pub fn shown_now(&self, id: Id) -> View {
        let terms = self.is_patching().then(|| self.terms_of(id).ok()).flatten();
        View { id, at: terms.map_or(PRESENT, |terms| self.present(terms.volume)) }
    }
}
