//! The contents of the array's own objects: the catalog of snapshots and volumes, each snapshot's dead
//! list, and the map of received ids.

use super::send_stream::{GlobalId, Label};
use super::volume_entry::{SnapshotsDir, VolumeEntry, read_schedule, write_schedule};
use super::wire::{Reader, Writer, require};

use crate::schedule::Schedule;
use crate::types::ObjectId;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct Catalog {
    /// In the order of their commits.
    pub snapshots: Vec<Snap>,
    pub last_serial: u64,
    /// That of the root volume.
    pub root_dir: SnapshotsDir,
    /// The object that holds the [`IdRun`]s.
    pub id_map: Option<ObjectId>,
    pub intent: Option<Intent>,
    /// The volume that the intent is about.
    pub patched: ObjectId,
    /// All but the root.
    pub volumes: BTreeMap<ObjectId, Arc<VolumeEntry>>,
    pub new_volume_schedule: Schedule,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            snapshots: Vec::new(),
            last_serial: 0,
            root_dir: SnapshotsDir::default(),
            id_map: None,
            intent: None,
            patched: ObjectId::ROOT,
            volumes: BTreeMap::new(),
            new_volume_schedule: Schedule::default(),
        }
    }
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
    pub dead_list: ObjectId,
    pub maker: Maker,
    pub is_held: bool,
    /// It is gone for its users, and its space is not free yet.
    pub is_deleted: bool,
    pub measured: Option<Measured>,
    pub volume: ObjectId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    /// Whoever runs the array.
    Admin = 0,
    Schedule = 1,
    /// A patch, which shows it in place of the present while it changes that. It is not listed.
    Patch = 2,
    /// The owner of its volume, by `mkdir`.
    Owner = 3,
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
    /// The tree of the commit `from` is being made like that of `to`. `from` is `before`, unless an
    /// older vafs is undoing a receive.
    Rollback { before: u64, from: u64, to: u64 },
    /// The tree, in whatever state, is being made like that of the newest snapshot, and is not kept.
    Revert { to: u64 },
    /// The tree is being changed as the stream in a nameless object says.
    Receive { before: u64, spool: ObjectId, label: Label },
}

impl Intent {
    /// The commit whose tree is shown until the work is done.
    pub fn before(&self) -> Option<u64> {
        match *self {
            Self::Sweep => None,
            Self::Revert { to } => Some(to),
            Self::Rollback { before, .. } | Self::Receive { before, .. } => Some(before),
        }
    }

    fn write(&self, out: &mut Writer) {
        match self {
            Self::Sweep => _ = out.number(0_u8),
            // So an older vafs, which only reads, shows the right tree.
            &Self::Revert { to } => Self::Rollback { before: to, from: to, to }.write(out),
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
            1 => match [from.counter()?, from.counter()?, from.counter()?] {
                [_, from, to] if from == to => Self::Revert { to },
                [before, from, to] => Self::Rollback { before, from, to },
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
        out.number(self.volume.0);
    }

    fn read(from: &mut Reader<'_>) -> Option<Self> {
        let makers = [Maker::Admin, Maker::Schedule, Maker::Patch, Maker::Owner];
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
            volume: read_volume(from)?,
        })
    }
}

/// A field at the end, without which the root is meant.
fn read_volume(from: &mut Reader<'_>) -> Option<ObjectId> {
    Some(from.added(|from| from.id().map(Some))?.unwrap_or(ObjectId::ROOT))
}

impl Catalog {
    /// The `.snapshots` of a volume, if that exists.
    pub fn dir_of(&self, volume: ObjectId) -> Option<&SnapshotsDir> {
        if volume == ObjectId::ROOT {
            Some(&self.root_dir)
        } else {
            Some(&self.volumes.get(&volume)?.dir)
        }
    }

    pub fn dir_mut(&mut self, volume: ObjectId) -> Option<&mut SnapshotsDir> {
        match volume {
            ObjectId::ROOT => Some(&mut self.root_dir),
            _ => Some(&mut Arc::make_mut(self.volumes.get_mut(&volume)?).dir),
        }
    }

    /// The path of a volume from the root.
    pub fn path_of(&self, volume: ObjectId) -> &str {
        self.volumes.get(&volume).map_or("/", |entry| &entry.path)
    }

    /// The root and then the others, in the order in which their directories were made.
    pub fn all_volumes(&self) -> impl Iterator<Item = ObjectId> {
        [ObjectId::ROOT].into_iter().chain(self.volumes.keys().copied())
    }

    /// The volumes whose roots have their names in this one.
    pub fn nested_in(&self, volume: ObjectId) -> impl Iterator<Item = (ObjectId, &VolumeEntry)> {
        self.volumes
            .iter()
            .filter(move |it| it.1.parent == volume)
            .map(|(&id, entry)| (id, &**entry))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.part(|out| {
            self.root_dir.write(out.word(self.last_serial));
            out.optional(self.id_map, |out, id| _ = out.number(id.0));
            out.optional(self.intent.as_ref(), |out, intent| intent.write(out));
            out.number(self.patched.0).list(&self.volumes, |out, (id, entry)| {
                out.number(id.0).part(|out| entry.write(out));
            });
            if self.new_volume_schedule != Schedule::default() {
                write_schedule(out, self.new_volume_schedule);
            }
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
            root_dir: SnapshotsDir::read(&mut head)?,
            id_map: head.optional(Reader::id)?,
            intent: head.optional(Intent::read)?,
            patched: read_volume(&mut head)?,
            volumes: head.added(|head| {
                head.list(|head| {
                    let id = head.id().filter(|&id| id > ObjectId::ROOT)?;
                    Some((id, Arc::new(VolumeEntry::read(&mut head.part()?)?)))
                })
            })?,
            new_volume_schedule: head.added(read_schedule)?,
            snapshots: from.rest(|from| Snap::read(&mut from.part()?))?,
        };
        require(catalog.snapshots.is_sorted_by_key(|it| it.commit)).map(|()| catalog)
    }
}

/// An entry of a dead list: a version that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ended {
    pub id: ObjectId,
    /// Its first commit. One after the list's snapshot marks no version, but an object that a revert to
    /// that snapshot has to end.
    pub first: u64,
}

impl Ended {
    /// Says that the list lacks entries, so that any object may be meant.
    pub const ANY: Self = Self { id: ObjectId(0), first: 0 };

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
