//! The changes that commits made to one object. They are stated as facts ("this row holds this block"), so applying
//! them twice does no harm.

use super::record::Record;
use super::storage_class::Balances;
use super::usage::Usage;
use crate::block::Block;
use crate::types::{Kind, ObjectId, Slot, Slots};
use rangemap::RangeSet;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// The changes of one or more commits.
pub type Changes = BTreeMap<ObjectId, Arc<Change>>;

/// Blocks for consecutive rows.
pub type Run = Arc<[Block]>;

/// The change to one object. Its fields are applied in the order in which they are declared.
#[derive(Clone, Default)]
pub struct Change {
    /// Runs of blocks that are written in place before the commit and never logged, by member and first row.
    pub streams: BTreeMap<(Slot, u64), Run>,
    pub spaces: Vec<SpaceFact>,
    /// The logged blocks, by row. Each comes with the members that hold it in that row.
    pub blocks: BTreeMap<u64, SmallVec<[(Slots, Block); 1]>>,
    /// `None` if only the record changed, as it does for a new access time or a repaired subfile link.
    pub header: Option<HeaderFact>,
    /// Absent if the object is gone.
    pub record: Option<Record>,
    pub names: BTreeMap<Box<[u8]>, NameFact>,
    /// The object is new.
    pub born: bool,
    /// What the commit adds to the array's usage. It is counted once, when it is logged.
    pub added: Usage,
    /// What the commit adds to the totals of volumes and policies. Like `added`, it is counted once.
    pub charged: Balances,
    /// The rows that only serve snapshots. This is a hint for the members, and is not logged.
    pub kept_rows: RangeSet<u64>,
    /// The rows of whole new segments, each with the members that hold only parity there. This is another such hint.
    pub parity_rows: Vec<(Slots, Range<u64>)>,
    /// Only `write` calls made this change, and no other object's change depends on it. This is not logged.
    pub is_plain_write: bool,
}

/// Says that these rows of these members' subfiles are preallocated, or that they are freed if `preallocated` is false.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpaceFact {
    pub members: Slots,
    pub rows: Range<u64>,
    pub preallocated: bool,
}

#[derive(Clone)]
pub struct HeaderFact {
    pub bytes: Arc<[u8]>,
    /// The subfiles hold nothing from this row on, except that the header itself may reach further.
    pub end_row: u64,
}

/// Says which object a name in the directory now leads to, or that the name is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameFact {
    pub target: Option<(ObjectId, Kind)>,
    /// The name led to another object before.
    pub displaces: bool,
}

impl Change {
    /// Whether a member that misses this change becomes stale. Missing a change to the record alone does not matter.
    pub fn is_essential(&self) -> bool {
        self.header.is_some() || self.record.is_none()
    }

    pub fn put(&mut self, members: Slots, row: u64, block: Block) {
        let copies = self.blocks.entry(row).or_default();
        withdraw(copies, members);
        copies.push((members, block));
    }

    /// Adds a fact about space. If it frees rows, also drops the blocks and the whole streams that this change had for
    /// them.
    pub fn space(&mut self, fact: SpaceFact) {
        if !fact.preallocated {
            if fact.members == Slots::ALL && !fact.rows.is_empty() {
                self.kept_rows.remove(fact.rows.clone());
            }
            let emptied = self.blocks.extract_if(fact.rows.clone(), |_, copies| {
                withdraw(copies, fact.members);
                copies.is_empty()
            });
            emptied.for_each(drop);
            self.streams.retain(|&(slot, first), run| {
                let is_inside =
                    fact.rows.start <= first && first + run.len() as u64 <= fact.rows.end;
                !(is_inside && fact.members.has(slot))
            });
        }
        match self.spaces.last_mut() {
            Some(last)
                if (last.members, last.preallocated, last.rows.end)
                    == (fact.members, fact.preallocated, fact.rows.start) =>
            {
                last.rows.end = fact.rows.end
            }
            _ => self.spaces.push(fact),
        }
    }

    pub fn free(&mut self, members: Slots, rows: Range<u64>) {
        self.space(SpaceFact { members, rows, preallocated: false });
    }

    pub fn name(&mut self, name: Box<[u8]>, mut fact: NameFact) {
        fact.displaces |= self.names.get(&name).is_some_and(|earlier| earlier.displaces);
        self.names.insert(name, fact);
    }

    /// The block that this change puts at a row of a member's subfile.
    pub fn block(&self, slot: Slot, row: u64) -> Option<&Block> {
        let logged =
            self.blocks.get(&row).and_then(|copies| copies.iter().find(|copy| copy.0.has(slot)));
        logged.map(|copy| &copy.1).or_else(|| {
            let (&(_, first), run) = self.streams.range((slot, 0)..=(slot, row)).next_back()?;
            run.get((row - first) as usize)
        })
    }

    /// The row after the last one that this change writes.
    pub fn end_row(&self) -> u64 {
        let streamed = self.streams.iter().map(|((_, first), run)| first + run.len() as u64);
        streamed.chain(self.blocks.keys().next_back().map(|row| row + 1)).max().unwrap_or(0)
    }

    /// Turns the streams into ordinary blocks, so that they go through the log.
    pub fn log_streams(&mut self) {
        for ((slot, first), run) in std::mem::take(&mut self.streams) {
            for (row, block) in (first..).zip(run.iter().cloned()) {
                if self.block(slot, row).is_none() {
                    self.put(slot.into(), row, block);
                }
            }
        }
    }

    /// Adds the facts of a later commit.
    pub fn absorb(&mut self, later: Self) {
        if later.record.is_none() {
            // The object is gone, so drop its changes. Keep the names, because those of a removed directory still say
            // which subdirectories moved out of it.
            *self = Self {
                names: std::mem::take(&mut self.names),
                added: self.added,
                charged: std::mem::take(&mut self.charged),
                ..Self::default()
            };
        }
        self.is_plain_write &= later.is_plain_write;
        self.added = self.added + later.added;
        self.charged.add(&later.charged);
        for fact in later.spaces {
            self.space(fact);
        }
        self.streams.extend(later.streams);
        self.kept_rows.extend(later.kept_rows);
        self.parity_rows.extend(later.parity_rows);
        for (row, copies) in later.blocks {
            for (members, block) in copies {
                self.put(members, row, block);
            }
        }
        self.header = later.header.or(self.header.take());
        self.record = later.record;
        for (name, fact) in later.names {
            self.name(name, fact);
        }
    }
}

fn withdraw(copies: &mut SmallVec<[(Slots, Block); 1]>, members: Slots) {
    copies.retain(|copy| {
        copy.0 = copy.0 - members;
        !copy.0.is_empty()
    });
}

/// Merges a later change of one object into `changes`.
pub fn absorb(changes: &mut Changes, id: ObjectId, later: Arc<Change>) {
    match changes.get_mut(&id) {
        Some(earlier) => Arc::make_mut(earlier).absorb(Arc::unwrap_or_clone(later)),
        None => _ = changes.insert(id, later),
    }
}
