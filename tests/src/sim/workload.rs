//! Draws operations at random: mostly ones that succeed, on few objects, near the format's borders.

use super::data::BLOCK_BYTES;
use super::model::{CLOCK_SECONDS, Model, Object, SETGID};
use super::op::{Noise, Op, Place};
use fastrand::Rng;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use vafs::{Allocate, AttrChange, Id, InodeFlags, Kind, New, Rename, SetXattr, Time};

/// Above this many objects, more are removed than made.
const CROWD: usize = 14;

/// One of the choices, each as often as its weight says.
pub fn weighted<T: Copy>(rng: &mut Rng, choices: &[(u32, T)]) -> T {
    let mut left = rng.u32(..choices.iter().map(|(weight, _)| weight).sum::<u32>());
    let is_it =
        |(weight, _): &&(u32, T)| left.checked_sub(*weight).map(|rest| left = rest).is_none();
    choices.iter().find(is_it).expect("the weights add up to more than was drawn").1
}

/// Draws an operation of one kind.
type Draw<W> = fn(&mut W) -> Op;

/// A source of operations for the filesystem that a model describes.
pub struct Workload<'a> {
    /// Where chance comes from.
    pub rng: &'a mut Rng,
    /// The filesystem as it is.
    pub model: &'a Model,
}

impl Workload<'_> {
    /// The next operation.
    pub fn op(&mut self) -> Op {
        let is_crowded = self.model.objects.len() > CROWD;
        let (making, removing) = if is_crowded { (4, 16) } else { (18, 5) };
        let has_file = self.model.objects.values().any(|object| object.facts.kind == Kind::File);
        let choices: [(u32, Draw<Self>); _] = [
            (if has_file { making } else { 400 }, Self::make),
            (1, Self::make_unnamed),
            (3, Self::link),
            (removing, Self::remove),
            (9, Self::rename),
            (4, Self::set_attr),
            (2, Self::set_flags),
            (8, Self::truncate),
            (42, Self::write),
            (6, Self::allocate),
            (4, Self::xattr),
        ];
        weighted(self.rng, &choices)(self)
    }

    /// The next operation on snapshots. There are few at a time, and they go in any order.
    pub fn snapshot_op(&mut self, may_roll_back: bool) -> Op {
        let count = self.model.snapshots.len();
        match self.rng.usize(..10) {
            choice if count == 0 || choice < 8_usize.saturating_sub(count * 3 / 2) => {
                match self.rng.u8(..5) {
                    _ if self.model.volumes.is_empty() => Op::Snapshot,
                    0 => Op::SnapshotOf(None),
                    _ => Op::SnapshotOf(self.rng.choice(self.model.volume_paths())),
                }
            }
            9 if may_roll_back && self.model.objects.len().is_multiple_of(2) => {
                Op::DiscardLater(self.rng.usize(..count))
            }
            8.. if may_roll_back && count < 6 => Op::Rollback(self.rng.usize(..count)),
            _ => {
                let how_many = weighted(self.rng, &[(6, 1), (2, 2), (1, count)]);
                let chosen = self.rng.choose_multiple(0..count, how_many);
                let top = |index: usize| &self.model.snapshots[index].top;
                Op::DeleteSnapshots(
                    chosen.iter().copied().filter(|&it| top(it) == top(chosen[0])).collect(),
                )
            }
        }
    }

    fn rarely(&mut self) -> bool {
        self.rng.u8(..30) == 0
    }

    /// An object that suits, or the root if there is none.
    pub fn pick(&mut self, suits: impl Fn(&Object) -> bool) -> Id {
        let suitable = self.model.objects.iter().filter(|(_, object)| suits(object));
        self.rng.choice(suitable.map(|(id, _)| *id).collect::<Vec<_>>()).unwrap_or(Id::ROOT)
    }

    /// Nearly always an object of that kind.
    fn likely(&mut self, kind: Kind) -> Id {
        let is_any = self.rarely();
        self.pick(|object| is_any || object.facts.kind == kind)
    }

    /// A name that may be free or taken, usable or not.
    pub fn place(&mut self) -> Place {
        let name = match self.rng.u8(..60) {
            0 => vec![b'n'; 256],
            1 | 2 => vec![self.rng.u8(b'n'..b'q'); 255],
            3 => b"not \xff text\n".to_vec(),
            4 => b".vafs".to_vec(),
            5 => b"lost+found".to_vec(),
            _ => vec![self.rng.u8(b'a'..b'j')],
        };
        (self.likely(Kind::Directory), OsString::from_vec(name))
    }

    fn taken_place(&mut self) -> Place {
        let taken = self.rng.choice(self.model.names().map(|name| name.0).collect::<Vec<_>>());
        taken.filter(|_| !self.rarely()).unwrap_or_else(|| self.place())
    }

    /// A length of at least one byte.
    pub fn len_bytes(&mut self) -> u64 {
        let most =
            weighted(self.rng, &[(3, 200), (5, 7_000), (5, 40_000), (3, 140_000), (1, 400_000)]);
        let len_bytes = self.rng.u64(1..most);
        let unit = weighted(self.rng, &[(4, 1), (1, BLOCK_BYTES), (1, 4 * BLOCK_BYTES)]);
        len_bytes.next_multiple_of(unit)
    }

    /// A place in a file, at its end or past it.
    pub fn offset(&mut self, id: Id) -> u64 {
        const FARTHEST: u64 = 1500 << 10;
        let end = self.model[id].data.len_bytes().min(FARTHEST);
        let at = match self.rng.u8(..20) {
            0..2 => 0,
            2..8 => return end,
            8..17 => self.rng.u64(..=end),
            17..19 => end + self.len_bytes(),
            _ => self.rng.u64(..FARTHEST),
        };
        at - at % weighted(self.rng, &[(8, 1), (3, BLOCK_BYTES), (1, 32 * BLOCK_BYTES)])
    }

    fn noise(&mut self, len_bytes: u64) -> Noise {
        Noise { seed: self.rng.u64(..1 << 20), len: len_bytes as usize }
    }

    fn mode(&mut self, kind: Kind) -> u16 {
        let passes_group_on = kind == Kind::Directory && self.rng.u8(..4) == 0;
        self.rng.u16(..=0o777) | if passes_group_on { SETGID } else { 0 }
    }

    fn new_object(&mut self, kind: Kind) -> New {
        let mut new = New::new(kind, self.mode(kind));
        (new.uid, new.gid) = (self.rng.u32(..3), self.rng.u32(..70_000));
        match kind {
            Kind::Symlink => {
                let len = weighted(self.rng, &[(4, 9), (1, 4095)]);
                new.target = (0..len).map(|_| self.rng.alphabetic()).collect::<String>().into();
                new.mode = 0o777;
            }
            Kind::CharDevice | Kind::BlockDevice => new.device = self.rng.u32(..),
            _ => new.umask = 0o022,
        }
        new
    }

    fn make(&mut self) -> Op {
        use Kind::*;
        let special = [Fifo, Socket, CharDevice, BlockDevice][self.rng.usize(..4)];
        let kind = weighted(self.rng, &[(10, File), (6, Directory), (1, Symlink), (1, special)]);
        Op::Make(self.place(), self.new_object(kind))
    }

    fn make_unnamed(&mut self) -> Op {
        let dir = self.pick(|object| object.is_dir() && object.facts.links > 0);
        Op::MakeUnnamed(dir, self.new_object(Kind::File))
    }

    fn link(&mut self) -> Op {
        Op::Link(self.likely(Kind::File), self.place())
    }

    fn remove(&mut self) -> Op {
        let place = self.taken_place();
        let is_dir = self.model.find(&place).is_some_and(|id| self.model[id].is_dir());
        if is_dir != self.rarely() { Op::RemoveDir(place) } else { Op::Unlink(place) }
    }

    fn rename(&mut self) -> Op {
        let hows = [(4, Rename::Replace), (1, Rename::NoReplace), (1, Rename::Exchange)];
        let how = weighted(self.rng, &hows);
        let is_over = how == Rename::Exchange || self.rng.u8(..3) == 0;
        Op::Rename(self.taken_place(), if is_over { self.taken_place() } else { self.place() }, how)
    }

    fn set_attr(&mut self) -> Op {
        let id = self.pick(|object| object.facts.kind != Kind::Symlink);
        let (mut change, mode) = (AttrChange::default(), self.mode(self.model[id].facts.kind));
        let rng = &mut *self.rng;
        let seconds = -CLOCK_SECONDS..CLOCK_SECONDS;
        let mut time =
            || Time { seconds: rng.i64(seconds.clone()), nanos: rng.u32(1..999_999_999) };
        let (atime, mtime) = (time(), time());
        change.mode = rng.bool().then_some(mode);
        change.uid = rng.bool().then(|| rng.u32(..u32::MAX));
        change.gid = rng.bool().then(|| rng.u32(..100));
        change.atime = rng.bool().then_some(atime);
        change.mtime = rng.bool().then_some(mtime);
        Op::SetAttr(id, change)
    }

    /// Few objects are protected at a time, and never the root, so that most operations succeed.
    fn set_flags(&mut self) -> Op {
        let flagged = self.pick(|object| !(object.facts.flags - InodeFlags::NO_DUMP).is_empty());
        let id = self.pick(|object| matches!(object.facts.kind, Kind::File | Kind::Directory));
        if flagged != Id::ROOT || id == Id::ROOT {
            return Op::SetFlags(flagged, InodeFlags::empty());
        }
        Op::SetFlags(id, InodeFlags::from_bits_truncate(self.rng.u32(..)))
    }

    fn truncate(&mut self) -> Op {
        let (id, mut change) = (self.likely(Kind::File), AttrChange::default());
        change.size_bytes = Some(self.offset(id));
        Op::SetAttr(id, change)
    }

    fn write(&mut self) -> Op {
        let (id, len_bytes) = (self.likely(Kind::File), self.len_bytes());
        Op::Write(id, self.offset(id), self.noise(len_bytes))
    }

    fn allocate(&mut self) -> Op {
        let (keep, zero) = (Allocate::KEEP_SIZE, Allocate::ZERO_RANGE);
        let punch = keep | Allocate::PUNCH_HOLE;
        let hows = [(4, punch), (1, Allocate::empty()), (1, keep), (1, zero), (1, zero | keep)];
        let id = self.pick(|object| object.facts.kind == Kind::File);
        Op::Allocate(id, self.offset(id), self.len_bytes(), weighted(self.rng, &hows))
    }

    fn xattr(&mut self) -> Op {
        let id = self.pick(|object| matches!(object.facts.kind, Kind::File | Kind::Directory));
        let name = format!("user.{}", self.rng.u8(..3)).into();
        if self.rng.u8(..4) == 0 {
            return Op::RemoveXattr(id, name);
        }
        let most = weighted(self.rng, &[(2, 0), (10, 50), (4, 5_000), (1, 65_536)]);
        let hows = [(4, SetXattr::empty()), (1, SetXattr::CREATE), (1, SetXattr::REPLACE)];
        let len_bytes = self.rng.u64(..=most);
        Op::SetXattr(id, name, self.noise(len_bytes), weighted(self.rng, &hows))
    }
}
