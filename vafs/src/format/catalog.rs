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
    /// The `.snapshots` directory of the root volume.
    pub root_dir: SnapshotsDir,
    /// The object that holds the [`IdRun`]s.
    pub id_map: Option<ObjectId>,
    pub intent: Option<Intent>,
    /// The volume that `intent` applies to.
    pub patched: ObjectId,
    /// Every volume except the root volume, by the id of its root directory.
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
    /// A number that no other snapshot of this array ever gets.
    pub serial: u64,
    /// The snapshot shows the state after this commit.
    pub commit: u64,
    pub label: Label,
    /// The object that lists the versions which ended between this snapshot and the next.
    pub dead_list: ObjectId,
    pub maker: Maker,
    pub is_held: bool,
    /// The snapshot is deleted as far as users can tell, but its space has not been freed yet.
    pub is_deleted: bool,
    pub measured: Option<Measured>,
    pub volume: ObjectId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    /// Whoever runs the array.
    Admin = 0,
    Schedule = 1,
    /// A patch (a rollback, restore or receive). Programs are shown this snapshot while the patch changes the present
    /// tree. It is not listed.
    Patch = 2,
    /// The owner of the snapshot's volume, by `mkdir` in `.snapshots`.
    Owner = 3,
}

/// A cached measurement of the space that deleting a snapshot would free. It is valid while the snapshots before and
/// after it stay the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measured {
    /// The serials of the two neighbouring snapshots at the time of measuring, with 0 for none.
    pub neighbours: [u64; 2],
    pub unique_bytes: u64,
}

/// Work in progress. If a crash or an unmount interrupts it, the next mount has to finish it.
#[derive(Clone, Debug, PartialEq)]
pub enum Intent {
    /// There may be many orphans to delete. That is done after the mount, so that it does not delay mounting.
    Sweep,
    /// The tree of commit `from` is being changed to match that of commit `to`. `from` equals `before`, unless an older
    /// vafs is undoing a receive.
    Rollback { before: u64, from: u64, to: u64 },
    /// The present tree, whatever its state, is being changed to match the newest snapshot, at commit `to`. Nothing of
    /// the present is kept.
    Revert { to: u64 },
    /// The tree is being changed by a send stream, which is stored in the nameless object `spool`.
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
            // A revert is stored as a rollback, so that an older vafs, which can only mount read-only, shows the right
            // tree.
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

/// Reads an optional last field that holds a volume's id. If it is absent, the volume is the root.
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

    /// The root volume and then the others, in the order in which their directories were created.
    pub fn all_volumes(&self) -> impl Iterator<Item = ObjectId> {
        [ObjectId::ROOT].into_iter().chain(self.volumes.keys().copied())
    }

    /// The volumes that are nested directly in `volume`.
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
    /// The version's first commit. If that is later than the list's snapshot, the entry names no version. It names an
    /// object that a revert to that snapshot has to delete.
    pub first: u64,
}

impl Ended {
    /// A special entry that marks the list as incomplete, so that any object may have a version that belongs in it.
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

/// Maps a run of received objects to their global ids. The ids in `local` correspond to consecutive global ids that
/// start at `first`.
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
