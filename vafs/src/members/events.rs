//! What happened to the array, and which files are damaged. Both ride in the superblock.

use super::Members;
use crate::format::superblock::Superblock;
use crate::status::Event;
use crate::types::{Id, Slot};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

/// These bounds keep the superblock within its space.
const MAX_EVENTS: usize = 64;
const MAX_DAMAGED: usize = 100;
const MAX_MORE_DAMAGED_RANGES: usize = 1000;
const MAX_REPORTED: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 512;
/// No object has this id. Among the damaged, it stands for those that there was no room to list.
const UNLISTED: u64 = 0;
/// Events that come in floods are told once in this many seconds.
pub(super) const QUIET_SECONDS: i64 = 60;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EventKind {
    Failure,
    Return,
    Repair,
    Damage,
    Stray,
    Slow,
    Completion,
    LowSpace,
    Quota,
    Snapshot,
    Lease,
}

#[derive(Default)]
pub struct History {
    events: Vec<Event>,
    damaged: BTreeMap<u64, String>,
    /// Those that did not fit in `damaged`.
    more_damaged: RangeSet<u64>,
    /// Those that a job could not read, and so has not repaired. Being readable does not make them whole.
    passed_over: BTreeSet<Id>,
    unsaved: bool,
}

impl History {
    pub fn of(superblock: &Superblock) -> Self {
        Self {
            events: superblock.events.clone(),
            damaged: superblock.damaged.clone(),
            more_damaged: superblock.more_damaged.clone(),
            passed_over: superblock
                .damaged
                .keys()
                .map(|&id| Id(id))
                .filter(|_| !superblock.predecessors.is_empty())
                .collect(),
            unsaved: false,
        }
    }

    fn add_more_damaged(&mut self, id: u64) {
        self.unsaved |= !self.more_damaged.contains(&id);
        self.more_damaged.insert(id..id + 1);
    }

    fn more_damaged_ids(&self) -> impl Iterator<Item = u64> {
        self.more_damaged.iter().cloned().flatten().filter(|&id| id != UNLISTED)
    }

    pub fn save(&mut self, superblock: &mut Superblock) {
        superblock.events = self.events.clone();
        superblock.damaged = self.damaged.clone();
        superblock.more_damaged.clear();
        for (index, ids) in self.more_damaged.iter().enumerate() {
            let is_kept = index < MAX_MORE_DAMAGED_RANGES;
            superblock.more_damaged.insert(if is_kept {
                ids.clone()
            } else {
                UNLISTED..UNLISTED + 1
            });
        }

        self.unsaved = false;
    }
}

fn shortened(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
    text
}

impl Members {
    pub fn note(&self, what: EventKind, slot: Option<Slot>, message: String) {
        // Without the lease every call fails, which says nothing about members or files.
        if what != EventKind::Lease && self.has_lost_lease() {
            return;
        }
        let (kind, floods) = match what {
            EventKind::Failure => ("failure", false),
            EventKind::Return => ("return", false),
            EventKind::Repair => ("repair", true),
            EventKind::Damage => ("damage", true),
            EventKind::Stray => ("stray", true),
            EventKind::Slow => ("slow", true),
            EventKind::Completion => ("completion", false),
            EventKind::LowSpace => ("low-space", true),
            // Each volume keeps its own quiet, so that one does not hide another.
            EventKind::Quota => ("quota", false),
            EventKind::Snapshot => ("snapshot", true),
            EventKind::Lease => ("lease", false),
        };
        let time = self.now().seconds;
        let member = slot.map(Slot::number);
        let event = Event { time, kind: kind.into(), member, message: shortened(message) };
        let mut history = self.history.lock();
        let repeats = |old: &Event| {
            old.kind == kind
                && old.member == member
                && time.abs_diff(old.time) < QUIET_SECONDS as u64
        };
        history.unsaved = true;
        if floods && history.events.iter().any(repeats) {
            return;
        }
        if history.events.len() >= MAX_EVENTS {
            history.events.remove(0);
        }
        history.events.push(event.clone());
        drop(history);
        match what {
            EventKind::Return | EventKind::Completion => tracing::info!("{}", event.message),
            _ => tracing::warn!("{}", event.message),
        }
        for listener in self.options.listener.iter() {
            listener(&event);
        }
    }

    /// Counts things that a member should have had right, and had wrong. One that waits to be
    /// admitted has also missed what is in the log, which no superblock says yet.
    pub fn note_rot(&self, slot: Slot, id: Id, count: u64) {
        if count > 0 && (self.admitted() & self.current_for(id)).has(slot) {
            self.meters[slot.index()].checksum_errors.fetch_add(count, Relaxed);
            let message =
                format!("{slot} holds a bad copy of part of inode {}; the others serve it", id.0);
            self.note(EventKind::Repair, Some(slot), message);
        }
    }

    /// Lists an object as damaged, or gives its path once that is known.
    pub fn note_damage(&self, id: Id, path: Option<String>) {
        if self.has_lost_lease() {
            return;
        }
        let mut history = self.history.lock();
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

    pub fn note_passed_over(&self, id: Id) {
        self.history.lock().passed_over.insert(id);
    }

    pub fn was_passed_over(&self, id: Id) -> bool {
        self.history.lock().passed_over.contains(&id)
    }

    pub fn clear_damage(&self, id: Id) {
        let mut history = self.history.lock();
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

    /// For a scrub that begins, and will find them again.
    pub fn forget_unlisted_damage(&self) {
        self.clear_damage(Id(UNLISTED));
    }

    pub fn has_damage(&self) -> bool {
        let history = self.history.lock();
        !history.damaged.is_empty() || !history.more_damaged.is_empty()
    }

    /// Whether more is damaged than `damaged` shows.
    pub fn has_more_damage(&self) -> bool {
        !self.history.lock().more_damaged.is_empty()
    }

    /// Every damaged object that is known, shown or not.
    pub fn damaged_ids(&self) -> BTreeSet<Id> {
        let history = self.history.lock();
        let more = history.more_damaged_ids().take(MAX_REPORTED);
        history.damaged.keys().copied().chain(more).map(Id).collect()
    }

    /// The damaged objects, each with its path, which is empty until it has been looked for.
    pub fn damaged(&self) -> BTreeMap<u64, String> {
        self.history.lock().damaged.clone()
    }

    pub fn events(&self) -> Vec<Event> {
        self.history.lock().events.clone()
    }

    pub fn has_unsaved_history(&self) -> bool {
        self.history.lock().unsaved
    }
}
