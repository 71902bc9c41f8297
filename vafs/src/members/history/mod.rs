//! The array's recent events and its list of damaged files. Both are saved in the superblock.

mod damage;

use super::lease::Tenure;
use crate::format::superblock::Superblock;
use crate::options::Listener;
use crate::status::Event;
use crate::types::{ObjectId, Slot, Time};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use threads::Mutex;

/// These bounds keep the superblock within its space.
const MAX_EVENTS: usize = 64;
const MAX_DAMAGED: usize = 100;
const MAX_MORE_DAMAGED_RANGES: usize = 1000;
const MAX_REPORTED: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 512;
/// No object has this id. In `more_damaged`, it means that further objects are damaged than the superblock could list.
const UNLISTED: u64 = 0;
/// Kinds of event that can come in floods are reported at most once in this many seconds for each member.
pub const QUIET_SECONDS: i64 = 60;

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
    InternalError,
}

#[derive(Default)]
pub struct History {
    entries: Mutex<Entries>,
    listener: Option<Listener>,
    /// This host's hold on the lease, if the array is shared.
    tenure: Option<Arc<Tenure>>,
}

#[derive(Default)]
struct Entries {
    events: Vec<Event>,
    damaged: BTreeMap<u64, String>,
    /// The damaged objects that did not fit in `damaged`.
    more_damaged: RangeSet<u64>,
    /// The objects that a job could not read, and so has not repaired. They still need repair even if
    /// they can be read again later.
    passed_over: BTreeSet<ObjectId>,
    has_internal_error: bool,
    unsaved: bool,
}

impl Entries {
    fn of(superblock: &Superblock) -> Self {
        Self {
            events: superblock.events.clone(),
            damaged: superblock.damaged.clone(),
            more_damaged: superblock.more_damaged.clone(),
            passed_over: superblock
                .damaged
                .keys()
                .map(|&id| ObjectId(id))
                .filter(|_| !superblock.predecessors.is_empty())
                .collect(),
            has_internal_error: false,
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

    fn save(&mut self, superblock: &mut Superblock) {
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

impl History {
    pub(super) fn new(
        superblock: &Superblock,
        listener: Option<Listener>,
        tenure: Option<Arc<Tenure>>,
    ) -> Self {
        Self { entries: Mutex::new(Entries::of(superblock)), listener, tenure }
    }

    pub(super) fn save(&self, superblock: &mut Superblock) {
        self.entries.lock().save(superblock);
    }

    fn has_lost_lease(&self) -> bool {
        self.tenure.as_ref().is_some_and(|tenure| tenure.has_ended())
    }

    /// Records an event, logs it, and tells the owner's hook.
    pub fn note(&self, what: EventKind, slot: Option<Slot>, message: String) {
        // Once the lease is lost every call fails, so other events would wrongly blame members or files.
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
            // Quota events are rate-limited for each volume by the caller, so that one volume does not hide another.
            EventKind::Quota => ("quota", false),
            EventKind::Snapshot => ("snapshot", true),
            EventKind::Lease => ("lease", false),
            EventKind::InternalError => ("internal-error", true),
        };
        let time = Time::of_clock().seconds;
        let member = slot.map(Slot::number);
        let event = Event { time, kind: kind.into(), member, message: shortened(message) };
        let mut history = self.entries.lock();
        let repeats = |old: &Event| {
            old.kind == kind
                && old.member == member
                && time.abs_diff(old.time) < QUIET_SECONDS as u64
        };
        history.unsaved = true;
        history.has_internal_error |= what == EventKind::InternalError;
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
        for listener in self.listener.iter() {
            listener(&event);
        }
    }

    /// Whether an invariant has been found broken since the array was opened.
    pub fn has_internal_error(&self) -> bool {
        self.entries.lock().has_internal_error
    }

    pub fn events(&self) -> Vec<Event> {
        self.entries.lock().events.clone()
    }

    pub fn has_unsaved(&self) -> bool {
        self.entries.lock().unsaved
    }
}
