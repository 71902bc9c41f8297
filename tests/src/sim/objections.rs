//! Why Linux would refuse an operation. Where there are several reasons, any of them will do.

use super::model::Model;
use super::op::{Op, Place};
use rustix::io::Errno;
use vafs::{Allocate, AttrChange, Id, InodeFlags, Kind, Rename, SetXattr};

const MAX_NAME_BYTES: usize = 255;

/// The errnos that the operation may fail with. It must succeed if there are none.
pub fn objections(model: &Model, op: &Op) -> Vec<Errno> {
    let mut judge = Judge { model, errnos: Vec::new() };
    match op {
        Op::Make(place, _) => judge.vacant(place),
        Op::MakeUnnamed(dir, _) => judge.directory(*dir),
        Op::Link(id, place) => {
            judge.vacant(place);
            judge.object(model[*id].is_dir(), Errno::PERM);
            judge.same_volume(*id, place.0);
        }
        Op::Unlink(place) => drop(judge.taken(place).map(|id| judge.removable(id, false))),
        Op::RemoveDir(place) => drop(judge.taken(place).map(|id| judge.removable(id, true))),
        Op::Rename(from, to, how) => judge.rename(from, to, *how),
        Op::Rollback(index) | Op::DiscardLater(index) => {
            judge.object(model.is_volume_in_the_way(*index), Errno::INVAL)
        }
        Op::SetFlags(..)
        | Op::Snapshot
        | Op::DeleteSnapshots(_)
        | Op::SnapshotOf(_)
        | Op::MakeVolume(..)
        | Op::DeleteVolume(_)
        | Op::Dissolve(_) => {}
        Op::SetAttr(_, change) if change.size_bytes.is_none() => {}
        Op::SetAttr(id, _) | Op::Write(id, ..) | Op::Allocate(id, ..) => {
            judge.object(model[*id].is_dir(), Errno::ISDIR);
            judge.object(model[*id].facts.kind != Kind::File, Errno::INVAL);
        }
        Op::SetXattr(id, name, _, how) => {
            let exists = model[*id].xattrs.contains_key(name);
            judge.object(exists && how.contains(SetXattr::CREATE), Errno::EXIST);
            judge.object(!exists && how.contains(SetXattr::REPLACE), Errno::NODATA);
        }
        Op::RemoveXattr(id, name) => {
            judge.object(!model[*id].xattrs.contains_key(name), Errno::NODATA);
        }
    }
    judge.object(is_forbidden(model, op), Errno::PERM);
    judge.errnos
}

/// Whether the flags of `chattr` forbid it, by the rules of ext4.
fn is_forbidden(model: &Model, op: &Op) -> bool {
    let is_immutable = |id: Id| model[id].facts.flags.contains(InodeFlags::IMMUTABLE);
    let is_protected = |id| is_immutable(id) || model[id].facts.flags.contains(InodeFlags::APPEND);
    let is_stuck = |place: &Place| {
        model.find(place).is_some_and(|id| is_protected(id) || is_protected(place.0))
    };
    match op {
        Op::Make((dir, _), _) | Op::MakeUnnamed(dir, _) => is_immutable(*dir),
        Op::Link(id, (dir, _)) => is_protected(*id) || is_immutable(*dir),
        Op::Unlink(place) | Op::RemoveDir(place) => is_stuck(place),
        Op::Rename(from, to, _) if model.find(from) == model.find(to) => false,
        Op::Rename(from, to, _) => is_stuck(from) || is_stuck(to) || is_immutable(to.0),
        Op::SetAttr(
            id,
            AttrChange {
                mode: None,
                uid: None,
                gid: None,
                size_bytes: None,
                atime: None,
                mtime: None,
                ..
            },
        ) => is_immutable(*id),
        Op::Write(id, at, _) if *at >= model[*id].data.len_bytes() => is_immutable(*id),
        Op::Allocate(id, .., how) if (*how - Allocate::KEEP_SIZE).is_empty() => is_immutable(*id),
        Op::SetAttr(id, _)
        | Op::Write(id, ..)
        | Op::Allocate(id, ..)
        | Op::SetXattr(id, ..)
        | Op::RemoveXattr(id, _) => is_protected(*id),
        _ => false,
    }
}

struct Judge<'a> {
    model: &'a Model,
    errnos: Vec<Errno>,
}

impl Judge<'_> {
    fn object(&mut self, applies: bool, errno: Errno) {
        self.errnos.extend(applies.then_some(errno));
    }

    fn directory(&mut self, dir: Id) {
        self.object(!self.model[dir].is_dir(), Errno::NOTDIR);
        self.object(self.model[dir].facts.links == 0, Errno::NOENT);
    }

    fn find(&mut self, place: &Place) -> Option<Id> {
        self.directory(place.0);
        self.object(place.1.len() > MAX_NAME_BYTES, Errno::NAMETOOLONG);
        self.model.find(place)
    }

    fn vacant(&mut self, place: &Place) {
        let found = self.find(place);
        self.object(found.is_some(), Errno::EXIST);
    }

    fn taken(&mut self, place: &Place) -> Option<Id> {
        let found = self.find(place);
        self.object(found.is_none() && self.model[place.0].is_dir(), Errno::NOENT);
        found
    }

    fn removable(&mut self, id: Id, as_dir: bool) {
        let object = &self.model[id];
        self.object(object.is_dir() && !as_dir, Errno::ISDIR);
        self.object(!object.is_dir() && as_dir, Errno::NOTDIR);
        self.object(!object.entries.is_empty(), Errno::NOTEMPTY);
        self.object(self.model.is_anchor(id), Errno::BUSY);
    }

    fn same_volume(&mut self, one: Id, other: Id) {
        self.object(self.model.volume_of(one) != self.model.volume_of(other), Errno::XDEV);
    }

    fn outside(&mut self, dir: Id, moved: Id) {
        let mut upwards = std::iter::successors(Some(dir), |id| Some(self.model.place_of(*id)?.0));
        let is_inside = upwards.any(|id| id == moved);
        // A removed directory takes no names anyway, and Linux remembers what it lay inside.
        let may_have_been = self.model[dir].facts.links == 0 && self.model[moved].is_dir();
        self.object(is_inside || may_have_been, Errno::INVAL);
    }

    fn rename(&mut self, from: &Place, to: &Place, how: Rename) {
        let moved = self.taken(from);
        let displaced = if how == Rename::Exchange { self.taken(to) } else { self.find(to) };
        self.object(how == Rename::NoReplace && displaced.is_some(), Errno::EXIST);
        let Some(moved) = moved.filter(|id| Some(*id) != displaced) else { return };
        self.outside(to.0, moved);
        self.same_volume(from.0, to.0);
        self.object(
            displaced.into_iter().chain([moved]).any(|id| self.model.is_anchor(id)),
            Errno::BUSY,
        );
        match displaced {
            Some(displaced) if how == Rename::Exchange => self.outside(from.0, displaced),
            Some(displaced) => self.removable(displaced, self.model[moved].is_dir()),
            None => {}
        }
    }
}
