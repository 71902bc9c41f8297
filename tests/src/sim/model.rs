//! A filesystem in memory: what the library must hold after a list of operations.

use super::data::Data;
use super::op::{Op, Place};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use vafs::{Allocate, Attr, Id, InodeFlags, Kind, New, Rename, Time};

/// The bit that makes a directory pass its group on.
pub const SETGID: u16 = 0o2000;
/// The times that tests set are earlier than this and not whole seconds. The real clock is later,
/// and that of a seeded run counts whole seconds.
pub const CLOCK_SECONDS: i64 = 1_000_000_000;

/// The attributes that the model can foretell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facts {
    /// What the object is.
    pub kind: Kind,
    mode: u16,
    uid: u32,
    gid: u32,
    device: u32,
    /// The link count, which is 0 once the last name has gone.
    pub links: u32,
    /// The flags of `chattr`.
    pub flags: InodeFlags,
    /// `None` stands for a time from the clock.
    atime: Option<Time>,
    mtime: Option<Time>,
}

impl From<Attr> for Facts {
    fn from(attr: Attr) -> Self {
        let Attr { kind, mode, uid, gid, device, links, flags, .. } = attr;
        let set = |time: Time| (time.seconds < CLOCK_SECONDS && time.nanos > 0).then_some(time);
        Self {
            kind,
            mode,
            uid,
            gid,
            device,
            links,
            flags,
            atime: set(attr.atime),
            mtime: set(attr.mtime),
        }
    }
}

/// A file, directory or anything else.
#[derive(Clone, PartialEq, Eq)]
pub struct Object {
    /// Its attributes.
    pub facts: Facts,
    /// A file's bytes or a symlink's target.
    pub data: Data,
    /// A directory's names.
    pub entries: BTreeMap<OsString, Id>,
    /// Its extended attributes.
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
}

impl Object {
    /// An object that holds nothing.
    pub fn new(facts: Facts) -> Self {
        Self { facts, data: Data::default(), entries: BTreeMap::new(), xattrs: BTreeMap::new() }
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.facts.kind == Kind::Directory
    }

    /// The first way in which `found` is not like it.
    pub fn difference(&self, found: &Self) -> Option<String> {
        let (len, found_len) = (self.data.len_bytes(), found.data.len_bytes());
        Some(if self.entries != found.entries {
            format!("entries {:?}, not {:?}", found.entries, self.entries)
        } else if self.facts != found.facts {
            format!("{:?}, not {:?}", found.facts, self.facts)
        } else if self.data != found.data {
            let blocks = self.data.blocks_unlike(&found.data);
            format!("{found_len} bytes for {len}, with wrong blocks {blocks:?}")
        } else if self.xattrs != found.xattrs {
            format!("wrong xattrs {:?} for {:?}", found.xattrs.keys(), self.xattrs.keys())
        } else {
            return None;
        })
    }
}

/// Every object by id. Copies share what they have in common.
#[derive(Clone, Default)]
pub struct Model {
    /// The objects, with those that have lost their names but are still held.
    pub objects: BTreeMap<Id, Arc<Object>>,
    /// The named objects at each snapshot, by the path of its volume and then from the oldest.
    pub snapshots: Vec<Arc<Model>>,
    /// In a snapshot: the path of its volume.
    pub top: String,
    /// The root of each volume but the array's, by path.
    pub volumes: BTreeMap<String, Id>,
    /// What the parent's snapshots show of each of those.
    pub(super) covers: BTreeMap<Id, Object>,
    /// The volume of each object that is not in the array's root.
    pub(super) homes: BTreeMap<Id, Id>,
}

impl std::ops::Index<Id> for Model {
    type Output = Object;
    fn index(&self, id: Id) -> &Object {
        &self.objects[&id]
    }
}

impl Model {
    /// What a name leads to.
    pub fn find(&self, (dir, name): &Place) -> Option<Id> {
        self.objects.get(dir)?.entries.get(name).copied()
    }

    /// Every name, with what it leads to.
    pub fn names(&self) -> impl Iterator<Item = (Place, Id)> {
        self.objects.iter().flat_map(|(dir, object)| {
            object.entries.iter().map(|(name, id)| ((*dir, name.clone()), *id))
        })
    }

    /// One of an object's names.
    pub fn place_of(&self, id: Id) -> Option<Place> {
        self.names().find(|(_, found)| *found == id).map(|(place, _)| place)
    }

    /// Every path from the root, with what it leads to.
    pub fn paths(&self) -> BTreeMap<PathBuf, Id> {
        let (mut paths, mut to_visit) = (BTreeMap::new(), vec![(PathBuf::new(), Id::ROOT)]);
        while let Some((path, dir)) = to_visit.pop() {
            let below = self[dir].entries.iter().map(|(name, id)| (path.join(name), *id));
            paths.extend(below.clone());
            to_visit.extend(below);
        }
        paths
    }

    /// The first way in which the named objects of `found` are not those of this model.
    pub fn difference(&self, found: &Self) -> Option<String> {
        let mut named = self.objects.iter().filter(|(_, object)| object.facts.links > 0);
        named
            .find_map(|(id, object)| match found.objects.get(id) {
                Some(found) => Some(format!("{id:?} has {}", object.difference(found)?)),
                None => Some(format!("{id:?} is missing")),
            })
            .or_else(|| {
                (self.volumes != found.volumes).then(|| format!("the volumes {:?}", found.volumes))
            })
            .or_else(|| self.difference_in_snapshots(found))
    }

    fn difference_in_snapshots(&self, found: &Self) -> Option<String> {
        let (count, found_count) = (self.snapshots.len(), found.snapshots.len());
        let mut pairs = self.snapshots.iter().zip(&found.snapshots).enumerate();
        let differs = |(index, (own, found)): (usize, (&Arc<Self>, &Arc<Self>))| {
            Some(format!("in snapshot {index}, {}", own.difference(found)?))
        };
        (count != found_count)
            .then(|| format!("{found_count} snapshots for {count}"))
            .or_else(|| pairs.find_map(differs))
    }

    /// The present tree with ids that go by its paths alone, so that it compares with a copy.
    pub fn renumbered(&self) -> Self {
        let mut numbers = BTreeMap::from([(Id::ROOT, Id::ROOT)]);
        for id in self.paths().into_values() {
            let next = Id(numbers.len() as u64 + 1);
            numbers.entry(id).or_insert(next);
        }
        let renumber = |(id, number): (&Id, &Id)| {
            let mut object = self[*id].clone();
            object.entries.values_mut().for_each(|id| *id = numbers[id]);
            (*number, object.into())
        };
        Self { objects: numbers.iter().map(renumber).collect(), ..Self::default() }
    }

    /// Carries out an operation that has no objections. `made` is the id of a new object.
    pub fn apply(&mut self, op: &Op, made: Option<Id>) {
        match op {
            Op::Make(place, new) => {
                let id = self.make(place.0, new, made);
                self.name(place, id);
            }
            Op::MakeUnnamed(dir, new) => drop(self.make(*dir, new, made)),
            Op::Link(id, place) => self.name(place, *id),
            Op::Unlink(place) | Op::RemoveDir(place) => drop(self.unname(place)),
            Op::Rename(from, to, _) if self.find(from) == self.find(to) => {}
            Op::Rename(from, to, how) => {
                let (moved, displaced) = (self.unname(from), self.unname(to));
                moved.into_iter().for_each(|id| self.name(to, id));
                displaced.filter(|_| *how == Rename::Exchange).inspect(|id| self.name(from, *id));
            }
            Op::SetAttr(id, change) => {
                if let Some(len_bytes) = change.size_bytes {
                    self.modify(*id).data.set_len(len_bytes);
                }
                let facts = &mut self.edit(*id).facts;
                facts.mode = change.mode.unwrap_or(facts.mode);
                facts.uid = change.uid.unwrap_or(facts.uid);
                facts.gid = change.gid.unwrap_or(facts.gid);
                facts.atime = change.atime.or(facts.atime);
                facts.mtime = change.mtime.or(facts.mtime);
            }
            Op::SetFlags(id, flags) => self.edit(*id).facts.flags = *flags,
            Op::Write(id, at, noise) => self.modify(*id).data.write(*at, noise.bytes()),
            Op::Allocate(id, at, len_bytes, how) => {
                let (data, end) = (&mut self.modify(*id).data, at + len_bytes);
                if how.intersects(Allocate::PUNCH_HOLE | Allocate::ZERO_RANGE) {
                    data.zero(*at..end);
                }
                if !how.contains(Allocate::KEEP_SIZE) {
                    data.set_len(data.len_bytes().max(end));
                }
            }
            Op::SetXattr(id, name, value, _) => {
                self.edit(*id).xattrs.insert(name.clone(), value.bytes().to_vec());
            }
            Op::RemoveXattr(id, name) => drop(self.edit(*id).xattrs.remove(name)),
            Op::Snapshot => self.take_snapshot("/"),
            Op::SnapshotOf(Some(path)) => self.take_snapshot(path),
            Op::SnapshotOf(None) => {
                self.volume_paths().iter().for_each(|path| self.take_snapshot(path))
            }
            Op::MakeVolume(path, _) => self.found_volume(path),
            Op::Dissolve(path) => _ = self.dissolve(path),
            Op::DeleteVolume(path) => {
                let place = self.dissolve(path);
                self.unname(&place);
            }
            Op::DeleteSnapshots(indexes) => {
                indexes.iter().rev().for_each(|&it| drop(self.snapshots.remove(it)))
            }
            Op::Rollback(index) => self.roll_back(*index),
            Op::DiscardLater(index) => {
                self.roll_back(*index);
                let top = self.snapshots[*index].top.clone();
                self.snapshots.drain(index + 1..self.snapshots.partition_point(|it| it.top <= top));
            }
        }
    }

    /// A copy on which an operation that makes no object has been carried out.
    pub fn after(&self, op: &Op) -> Self {
        let mut model = self.clone();
        model.apply(op, None);
        model
    }

    pub(super) fn edit(&mut self, id: Id) -> &mut Object {
        Arc::make_mut(self.objects.get_mut(&id).expect("an object of the model"))
    }

    /// An object whose contents are about to change.
    fn modify(&mut self, id: Id) -> &mut Object {
        let object = self.edit(id);
        object.facts.mtime = None;
        object
    }

    fn make(&mut self, dir: Id, new: &New, made: Option<Id>) -> Id {
        let (id, parent) = (made.expect("the id of the new object"), self[dir].facts);
        let New { kind, uid, mut gid, device, .. } = *new;
        let mut mode = new.mode & !new.umask;
        if parent.mode & SETGID != 0 {
            gid = parent.gid;
            mode |= if kind == Kind::Directory { SETGID } else { 0 };
        }
        let flags = parent.flags & InodeFlags::NO_DUMP;
        let facts =
            Facts { kind, mode, uid, gid, device, links: 0, flags, atime: None, mtime: None };
        self.homes.extend(self.homes.get(&dir).map(|&volume| (id, volume)));
        let mut object = Object::new(facts);
        object.data.write(0, new.target.as_bytes());
        assert!(self.objects.insert(id, object.into()).is_none(), "{id:?} was given out twice");
        id
    }

    fn name(&mut self, (dir, name): &Place, id: Id) {
        let subdirs = u32::from(self[id].is_dir());
        self.edit(id).facts.links += 1 + subdirs;
        self.edit(*dir).facts.links += subdirs;
        self.modify(*dir).entries.insert(name.clone(), id);
    }

    fn unname(&mut self, (dir, name): &Place) -> Option<Id> {
        let id = self.modify(*dir).entries.remove(name)?;
        let subdirs = u32::from(self[id].is_dir());
        self.edit(id).facts.links -= 1 + subdirs;
        self.edit(*dir).facts.links -= subdirs;
        Some(id)
    }
}
