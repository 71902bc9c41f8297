//! Changes the present tree as items say, for a rollback or a receive.
//!
//! The catalog records the intent first, with a snapshot of the tree before. Until the intent is
//! cleared, programs are shown that snapshot and their changes wait. Items state facts, so after a crash
//! all are simply applied again. That takes three passes:
//!
//! 1. Every name that is to change is taken away, so that no directory ever has two.
//! 2. Objects get their attributes and contents.
//! 3. The new names are put in.

use super::delta::{Delta, ItemSink};
use super::gate::Setback;
use super::{Snapshots, Stale};
use crate::block::BLOCK;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{Intent, Maker};
use crate::format::header::XattrMap;
use crate::format::stream::Item;
use crate::format::superblock::Features;
use crate::members::space::Need;
use crate::namespace::{Array, Depth, Locked, Touch};
use crate::stripe::{Contents, Subfiles};
use crate::types::{Attr, Id, InodeFlags, Kind};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

const MIN_PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Detach,
    Objects,
    Attach,
}

/// Applies the items that concern one pass.
pub struct Patcher<'a> {
    array: &'a Array,
    pub pass: Pass,
    /// The object that data is for, unless that has failed.
    current: Option<Id>,
    /// Those that no program has seen.
    new: RangeSet<u64>,
    stale: &'a mut Stale,
}

/// Writes to a file in pieces, and leaves its attributes alone.
pub fn write_data(
    array: &Array,
    id: Id,
    offset_bytes: u64,
    bytes: &[u8],
    need: Need,
) -> Result<()> {
    let piece_bytes = array.write_piece_bytes(MIN_PIECE_BYTES) as usize;
    for (start, piece) in (offset_bytes..).step_by(piece_bytes).zip(bytes.chunks(piece_bytes)) {
        // It fills a batch as data does. If this fails, so does the change, which says why.
        _ = array.make_room(Need::Data);
        edit_contents(array, id, need, |contents, subfiles, size_bytes| {
            // Stuffed bytes have no holes between them.
            if size_bytes > array.members.sizing.stuffed_bytes as u64 {
                contents.grow(subfiles, size_bytes, need)?;
            }
            contents.prepare(subfiles, start..start + piece.len() as u64, need)?;
            contents.write(start, piece);
            Ok(())
        })?;
    }
    Ok(())
}

fn edit_contents(
    array: &Array,
    id: Id,
    need: Need,
    edit: impl Fn(&mut Contents, Subfiles<'_>, u64) -> Result<()>,
) -> Result<()> {
    array.change(need, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let _transaction = array.begin(&mut [&mut object], Touch::Visible)?;
        let size_bytes = object.attr().size_bytes;
        let (contents, subfiles) = object.contents()?;
        edit(contents, subfiles, size_bytes)
    })
}

impl Patcher<'_> {
    /// A new object has its contents and xattrs already.
    fn set_object(&self, id: Id, attr: Attr, xattrs: Option<&XattrMap>) -> Result<()> {
        let array = self.array;
        if attr.flags.intersects(InodeFlags::PROTECTING) {
            array.require_feature(Features::PROTECTION)?;
        }
        array.change(Need::Names, || {
            let mut object = array.lock(id, Depth::Confirmed)?;
            let xattrs = xattrs.filter(|&new| !object.xattrs().is_ok_and(|old| old == new));
            let spill = if xattrs.is_some() { object.spill_to_end().unwrap_or(None) } else { None };
            let transaction = array.begin(&mut [&mut object], Touch::Visible)?;
            let old = object.attr();
            if let Some(xattrs) = xattrs {
                object.set_xattrs(&transaction, spill, xattrs.clone())?;
            }
            let size_bytes = if old.kind == Kind::File { attr.size_bytes } else { old.size_bytes };
            if size_bytes < old.size_bytes {
                let (contents, subfiles) = object.contents()?;
                contents.truncate(subfiles, size_bytes)?;
            }
            if old.links == 0 {
                object.clear_place();
                object.record.is_retired = false;
                array.holds.clear_orphan(id);
            }
            *object.attr_mut() =
                Attr { id, kind: old.kind, size_bytes, used_blocks: old.used_blocks, ..attr };
            Ok(())
        })
    }

    /// The sweep after the patch ends it.
    fn unname(&self, id: Id) -> Result<()> {
        self.array.change(Need::Relief, || {
            let mut object = self.array.lock(id, Depth::ConfirmedOrRecord)?;
            let _transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            object.attr_mut().links = 0;
            Ok(())
        })
    }

    /// Points a name at something else. `subdir` is the directory that it leads to now or then.
    fn set_name(
        &self,
        dir: Id,
        name: &[u8],
        target: Option<(Id, Kind)>,
        subdir: Option<Id>,
    ) -> Result<()> {
        let array = self.array;
        array.change(Need::Names, || {
            let ids = std::collections::BTreeSet::from_iter(subdir.into_iter().chain([dir]));
            let mut objects: Vec<Locked<'_>> = ids
                .into_iter()
                .map(|id| array.lock(id, Depth::Confirmed))
                .collect::<Result<_>>()?;
            let _transaction =
                array.begin(&mut objects.iter_mut().collect::<Vec<_>>(), Touch::Visible)?;
            objects.sort_by_key(|object| object.id() != dir);
            let Attr { mtime, ctime, .. } = objects[0].attr();
            objects[0]
                .prepare_name(name, if target.is_some() { Need::Names } else { Need::Relief })?;
            objects[0].set_name(name, target, mtime);
            objects[0].attr_mut().ctime = ctime;
            for subdir in &mut objects[1..] {
                if target.is_some() { subdir.set_place(dir, name) } else { subdir.clear_place() }
            }
            Ok(())
        })
    }

    fn put_name(&mut self, dir: Id, name: &[u8], target: Option<(Id, Kind)>) -> Result<()> {
        if self.pass == Pass::Attach && !self.new.contains(&dir.0) {
            self.stale.names.push((dir, OsStr::from_bytes(name).into()));
        }
        let old = self.array.lock(dir, Depth::Confirmed)?.find(name)?;
        let (moved, new) = if self.pass == Pass::Detach { (old, None) } else { (target, target) };
        match moved {
            Some((id, kind)) if old != target => {
                self.set_name(dir, name, new, (kind == Kind::Directory).then_some(id))
            }
            _ => Ok(()),
        }
    }
}

impl ItemSink for Patcher<'_> {
    fn put(&mut self, item: Item<Id>) -> Result<()> {
        let array = self.array;
        array.check_not_closing()?;
        match (self.pass, item, self.current) {
            (Pass::Detach | Pass::Attach, Item::Name { dir, name, target }, _) => {
                self.put_name(dir, &name, target).or_else(|error| self.fail(dir, error))
            }
            (Pass::Objects, Item::Object { id, is_new, attr, xattrs }, _) => {
                self.current = Some(id);
                match is_new {
                    true => self.new.insert(id.0..id.0 + 1),
                    false => self.stale.objects.push(id),
                }
                self.set_object(id, attr, (!is_new).then_some(&xattrs))
                    .or_else(|it| self.fail(id, it))
            }
            (Pass::Objects, Item::Data { offset_bytes, bytes }, Some(id)) => {
                write_data(array, id, offset_bytes, &bytes, Need::Names)
                    .or_else(|it| self.fail(id, it))
            }
            (Pass::Objects, Item::Hole(bytes), Some(id)) => {
                // The last block goes too, though the file ends within it.
                let punch = |contents: &mut Contents, subfiles: Subfiles<'_>, size_bytes| {
                    let end = if bytes.end < size_bytes {
                        bytes.end
                    } else {
                        bytes.end.next_multiple_of(BLOCK)
                    };
                    contents.punch(subfiles, bytes.start..end)
                };
                edit_contents(array, id, Need::Relief, punch).or_else(|it| self.fail(id, it))
            }
            (Pass::Objects, Item::Gone(id), _) => {
                self.stale.objects.push(id);
                self.unname(id).or_else(|error| self.fail(id, error))
            }
            _ => Ok(()),
        }
    }

    fn put_lost(&mut self, bytes: Range<u64>) -> Result<()> {
        self.array.members.writable()?;
        let Some(id) = self.current else { return Ok(()) };
        edit_contents(self.array, id, Need::Names, |contents, subfiles, _| {
            contents.lose(subfiles, bytes.clone(), Need::Names)
        })
    }

    /// One object that can never be patched must not keep the array from taking changes.
    fn fail(&mut self, id: Id, error: Error) -> Result<()> {
        if !error.is(Errno::FBIG) {
            self.array.unless_damaged::<()>(Err(error))?;
        }
        self.array.members.note_damage(id, None);
        self.current = None;
        Ok(())
    }
}

impl Snapshots {
    /// Runs a rollback or a receive, once what an earlier one has left is done.
    pub(super) fn with_patch_turn<T>(
        &self,
        work: impl FnOnce(&mut Stale) -> Result<T>,
    ) -> Result<T> {
        self.array.members.writable()?;
        if std::mem::replace(&mut self.locks.standby.lock().is_busy, true) {
            refuse!("another rollback or receive is under way; try again when it has ended");
        }
        let turn = self.locks.patching.lock();
        let (mut stale, resumed) = self.resume();
        let result = resumed.and_then(|()| work(&mut stale));
        drop(turn);
        self.locks.standby.lock().is_busy = false;
        self.tell_kernel(stale, true);
        result
    }

    /// The caller has the turn.
    pub(super) fn resume(&self) -> (Stale, Result<()>) {
        let mut stale = Stale::default();
        let result = self.carry_out(None, &mut stale);
        (stale, result)
    }

    /// Does what the catalog's intent says, if it has one. `delta` is that of a rollback, if known.
    pub(super) fn carry_out(&self, delta: Option<Delta>, stale: &mut Stale) -> Result<()> {
        let Some(intent) = self.array.catalog().intent.clone() else { return Ok(()) };
        self.locks.standby.lock().patch = None;
        let result = self.patch(intent, delta, stale).and_then(|()| self.sweep());
        self.locks.standby.lock().patch = Setback::of("a rollback or receive has stopped", &result);
        result
    }

    fn patch(&self, intent: Intent, delta: Option<Delta>, stale: &mut Stale) -> Result<()> {
        let array = &*self.array;
        let delta = match (&intent, delta) {
            (Intent::Sweep, _) => return Ok(()),
            (&Intent::Rollback { before, to }, None) => Some(self.delta(Some(before), to)?),
            (_, delta) => delta,
        };
        // The snapshot of the tree before must hold nothing of the patch.
        array.commit()?;
        let mut patcher =
            Patcher { array, pass: Pass::Detach, current: None, new: RangeSet::new(), stale };
        for pass in [Pass::Detach, Pass::Objects, Pass::Attach] {
            patcher.pass = pass;
            match (&intent, &delta) {
                (&Intent::Receive { spool, .. }, _) => self.replay_spool(spool, &mut patcher)?,
                (_, Some(delta)) if pass == Pass::Objects => {
                    delta.put_objects(array, true, &mut patcher)?
                }
                (_, delta) => delta.iter().try_for_each(|it| it.put_names(array, &mut patcher))?,
            }
        }
        array.commit()?;
        // Nor may the snapshot of a receive hold the changes that have waited.
        let _gate = self.locks.gate.write();
        let _removal = self.locks.removal.lock();
        array.edit_catalog(Need::Removal, |catalog, commit| {
            if let Intent::Receive { label, .. } = &intent {
                for snapshot in catalog.snapshots.iter_mut().filter(|it| it.maker == Maker::Receive)
                {
                    snapshot.is_deleted = true;
                }
                self.add(catalog, commit, label.clone(), Maker::Owner);
            }
            catalog.intent = Some(Intent::Sweep);
            Ok(())
        })?;
        stale.objects.extend(self.stale_names(&[]).objects);
        Ok(())
    }

    /// Ends what a patch has taken the last name from, and what a receive has made in vain.
    fn sweep(&self) -> Result<()> {
        let array = &self.array;
        array.sync()?;
        let orphans = array.lock_commits().orphans();
        array.reap_all(&orphans)?;
        array.edit_catalog(Need::Relief, |catalog, _| {
            catalog.intent = None;
            Ok(())
        })
    }
}
