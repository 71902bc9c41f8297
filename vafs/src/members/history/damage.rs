//! The list of damaged files.

use super::{EventKind, History, MAX_DAMAGED, MAX_REPORTED, UNLISTED, shortened};
use crate::types::ObjectId;
use std::collections::{BTreeMap, BTreeSet};

impl History {
    /// Lists an object as damaged, and raises an event if it is new to the list. Call this again with `path` once the
    /// object's path is known.
    pub fn note_damage(&self, id: ObjectId, path: Option<String>) {
        if self.has_lost_lease() {
            return;
        }
        let mut history = self.entries.lock();
        let is_new = !history.damaged.contains_key(&id.0);
        if is_new && history.damaged.len() >= MAX_DAMAGED {
            return history.add_more_damaged(id.0);
        }
        history.more_damaged.remove(id.0..id.0 + 1);
        let known = history.damaged.entry(id.0).or_default();
        if let Some(path) = path {
            *known = shortened(path);
            history.unsaved = true;
        }
        drop(history);
        if is_new {
            let message =
                format!("part of inode {} cannot be recovered; `vafs status` names the file", id.0);
            self.note(EventKind::Damage, None, message);
        }
    }

    /// Records that a job could not read the object, and so has not repaired it.
    pub fn note_passed_over(&self, id: ObjectId) {
        self.entries.lock().passed_over.insert(id);
    }

    pub fn was_passed_over(&self, id: ObjectId) -> bool {
        self.entries.lock().passed_over.contains(&id)
    }

    pub fn clear_damage(&self, id: ObjectId) {
        let mut history = self.entries.lock();
        history.passed_over.remove(&id);
        if history.damaged.remove(&id.0).is_some() {
            history.unsaved = true;
            let next = history.more_damaged_ids().next();
            if let Some(next) = next {
                history.more_damaged.remove(next..next + 1);
                history.damaged.insert(next, String::new());
            }
        } else if history.more_damaged.contains(&id.0) {
            history.unsaved = true;
            history.more_damaged.remove(id.0..id.0 + 1);
        }
    }

    /// Forgets that more objects were damaged than the superblock could list. Call this when a scrub begins, because
    /// the scrub will find them again.
    pub fn forget_unlisted_damage(&self) {
        self.clear_damage(ObjectId(UNLISTED));
    }

    pub fn has_damage(&self) -> bool {
        let history = self.entries.lock();
        !history.damaged.is_empty() || !history.more_damaged.is_empty()
    }

    /// Whether more objects are damaged than `damaged` returns.
    pub fn has_more_damage(&self) -> bool {
        !self.entries.lock().more_damaged.is_empty()
    }

    /// The ids of the known damaged objects, including up to `MAX_REPORTED` that did not fit in the
    /// list that `damaged` returns.
    pub fn damaged_ids(&self) -> BTreeSet<ObjectId> {
        let history = self.entries.lock();
        let more = history.more_damaged_ids().take(MAX_REPORTED);
        history.damaged.keys().copied().chain(more).map(ObjectId).collect()
    }

    /// The listed damaged objects, each with its path. A path is empty until it has been looked up.
    pub fn damaged(&self) -> BTreeMap<u64, String> {
        self.entries.lock().damaged.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_that_did_not_fit_in_the_list_moves_up_when_other_damage_is_cleared() {
        let history = History::default();
        (1..=102).for_each(|id| history.note_damage(ObjectId(id), None));
        assert_eq!((history.damaged().len(), history.damaged_ids().len()), (100, 102));
        assert_eq!(history.events().len(), 1, "a flood of damage raises one event");
        history.clear_damage(ObjectId(7));
        assert!(history.damaged().contains_key(&101) && history.has_more_damage());
        history.clear_damage(ObjectId(102));
        assert!(!history.has_more_damage());
    }
}
