//! The contents of the array's own objects: the catalog of snapshots, each snapshot's dead list, and
//! the map of received ids.

use super::stream::{GlobalId, Label};
use super::wire::{Reader, Writer, require};
use crate::schedule::Schedule;
use crate::types::{Id, Time};
use std::ops::Range;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    /// In the order of their commits.
    pub snapshots: Vec<Snap>,
    pub last_serial: u64,
    /// Those of `.snapshots`.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    pub schedule: Schedule,
    /// The object that holds the [`IdRun`]s.
    pub id_map: Option<Id>,
    pub intent: Option<Intent>,
}

/// A snapshot, as the catalog has it.
#[derive(Clone, Debug, PartialEq)]
pub struct Snap {
    /// No other in this array ever has it.
    pub serial: u64,
    /// It shows the state after this commit.
    pub commit: u64,
    pub label: Label,
    /// The object that lists the versions which ended between it and the next.
    pub dead_list: Id,
    pub maker: Maker,
    pub is_held: bool,
    /// It is gone for its users, and its space is not free yet.
    pub is_deleted: bool,
    pub measured: Option<Measured>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    Owner = 0,
    Schedule = 1,
    /// A receive, which shows it in place of the present while it changes that. It is not listed.
    Receive = 2,
}

/// What deleting a snapshot would free. That holds while it has the same neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measured {
    /// Their serials, with 0 for none.
    pub neighbours: [u64; 2],
    pub unique_bytes: u64,
}

/// Work that a mount has to finish.
#[derive(Clone, Debug, PartialEq)]
pub enum Intent {
    /// There may be many orphans, which are ended after the mount and not before it.
    Sweep,
    /// The tree of the commit `from` is being made like that of `to`. `from` is `before`, unless this
    /// undoes a receive that could not be finished.
    Rollback { before: u64, from: u64, to: u64 },
    /// The tree is being changed as the stream in a nameless object says.
    Receive { before: u64, spool: Id, label: Label },
}

impl Intent {
    /// The commit whose tree is shown until the work is done.
    pub fn before(&self) -> Option<u64> {
        match *self {
            Self::Sweep => None,
            Self::Rollback { before, .. } | Self::Receive { before, .. } => Some(before),
        }
    }

    fn write(&self, out: &mut Writer) {
        match self {
            Self::Sweep => _ = out.number(0_u8),
            Self::Rollback { before, from, to } => {
                _ = out.number(1_u8).number(*before).number(*from).number(*to)
            }
            Self::Receive { before, spool, label } => {
                label.write(out.number(2_u8).number(*before).number(spool.0))
            }
        }
    }

    fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(match from.at_most(2)? {
            0 => Self::Sweep,
            1 => Self::Rollback {
                before: from.counter()?,
                from: from.counter()?,
                to: from.counter()?,
            },
            _ => Self::Receive {
                before: from.counter()?,
                spool: from.id()?,
                label: Label::read(from)?,
            },
        })
    }
}

impl Snap {
    fn write(&self, out: &mut Writer) {
        self.label.write(out.number(self.serial).number(self.commit));
        out.number(self.dead_list.0).number(self.maker as u8);
        out.number(self.is_held).number(self.is_deleted);
        out.optional(self.measured, |out, Measured { neighbours, unique_bytes }| {
            out.number(neighbours[0]).number(neighbours[1]).number(unique_bytes);
        });
    }

    fn read(from: &mut Reader<'_>) -> Option<Self> {
        let makers = [Maker::Owner, Maker::Schedule, Maker::Receive];
        Some(Self {
            serial: from.counter()?,
            commit: from.counter()?,
            label: Label::read(from)?,
            dead_list: from.id()?,
            maker: *makers.get(from.number::<usize>()?)?,
            is_held: from.flag()?,
            is_deleted: from.flag()?,
            measured: from.optional(|from| {
                let neighbours = [from.counter()?, from.counter()?];
                Some(Measured { neighbours, unique_bytes: from.number()? })
            })?,
        })
    }
}

impl Catalog {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.part(|out| {
            out.word(self.last_serial).number(self.mode).number(self.uid).number(self.gid);
            out.time(self.mtime, 0)
                .list(self.schedule.counts(), |out, count| _ = out.number(count));
            out.optional(self.id_map, |out, id| _ = out.number(id.0));
            out.optional(self.intent.as_ref(), |out, intent| intent.write(out));
        });
        for snapshot in &self.snapshots {
            out.part(|out| snapshot.write(out));
        }
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut from = Reader(bytes);
        let mut head = from.part()?;
        let catalog = Self {
            last_serial: head.word().filter(|&serial| serial < 1 << 49)?,
            mode: head.at_most(0o7777)? as u16,
            uid: head.number()?,
            gid: head.number()?,
            mtime: head.time(0)?,
            schedule: Schedule::of(head.list::<_, Vec<_>>(Reader::number)?.try_into().ok()?),
            id_map: head.optional(Reader::id)?,
            intent: head.optional(Intent::read)?,
            snapshots: from.rest(|from| Snap::read(&mut from.part()?))?,
        };
        require(catalog.snapshots.is_sorted_by_key(|it| it.commit)).map(|()| catalog)
    }
}

/// An entry of a dead list: a version that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ended {
    pub id: Id,
    /// Its first commit.
    pub first: u64,
}

impl Ended {
    /// Says that the list lacks entries, so that any object may be meant.
    pub const ANY: Self = Self { id: Id(0), first: 0 };

    pub fn encode_all(entries: &[Self]) -> Vec<u8> {
        let mut out = Writer::default();
        for entry in entries {
            out.number(entry.id.0).number(entry.first);
        }
        out.0
    }

    pub fn decode_all(bytes: &[u8]) -> Option<Vec<Self>> {
        Reader(bytes).rest(|from| Some(Self { id: from.id()?, first: from.counter()? }))
    }
}

/// Objects that were received: consecutive ids here, and the id that the first has everywhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdRun {
    pub local: Range<u64>,
    pub first: GlobalId,
}

impl IdRun {
    pub fn encode_all(runs: &[Self]) -> Vec<u8> {
        let mut out = Writer::default();
        for run in runs {
            run.first.write(out.range(&run.local));
        }
        out.0
    }

    pub fn decode_all(bytes: &[u8]) -> Option<Vec<Self>> {
        Reader(bytes).rest(|from| Some(Self { local: from.range()?, first: GlobalId::read(from)? }))
    }
}
