//! Changes the present tree as items say. They state facts, so applying them again does no harm. It
//! takes three passes:
//!
//! 1. Every name that is to change is taken away, so that no directory ever has two.
//! 2. Objects get their attributes and contents.
//! 3. The new names are put in.
//!
//! It leaves alone every nested volume, and the names that lead to one.

use super::Stale;
use super::delta::ItemSink;
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::format::header::XattrMap;
use crate::format::stream::Item;
use crate::format::superblock::Features;
use crate::members::space::Need;
use crate::namespace::{Array, Depth, Locked, Touch};
use crate::stripe::{Contents, Subfiles};
use crate::types::{Attr, Id, InodeFlags, Kind};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::BTreeSet;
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

impl Pass {
    pub const ALL: [Self; 3] = [Self::Detach, Self::Objects, Self::Attach];
}

/// Applies the items that concern one pass.
pub struct Patcher<'a> {
    array: &'a Array,
    volume: Id,
    pub pass: Pass,
    /// The object that data is for.
    current: Option<Id>,
    /// Those that no program has seen.
    new: RangeSet<u64>,
    pub stale: Stale,
    /// Those that could not be changed in full.
    pub failed: BTreeSet<Id>,
    /// Those whose source was damaged. Their lost blocks are unreadable, or else they are as they were.
    pub partial: BTreeSet<Id>,
    /// The directories that had no name before.
    pub revived: Vec<Id>,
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

impl<'a> Patcher<'a> {
    pub fn new(array: &'a Array, volume: Id) -> Self {
        let (current, new, stale, failed, partial, revived) = Default::default();
        Self { array, volume, pass: Pass::Detach, current, new, stale, failed, partial, revived }
    }

    /// Does something to one object, and goes on without it if that can never be done.
    fn attempt(&mut self, id: Id, work: impl Fn(&Self) -> Result<()>) -> Result<()> {
        self.array.persistently(|| work(self)).or_else(|error| self.fail(id, error))
    }

    /// Gives a file that cannot be restored its number of names, and leaves the rest of it.
    pub fn relink(&mut self, id: Id, links: u32) -> Result<()> {
        self.stale.objects.push(id);
        self.partial.insert(id);
        self.array.unless_damaged(self.set_links(id, links)).map(drop)
    }

    fn is_nested(&self, id: Id) -> bool {
        id != self.volume && self.array.is_volume(id)
    }

    /// Follows the passes, for a directory that has kept a subdirectory for the sake of a volume.
    pub fn recount_links(&mut self, dir: Id) -> Result<()> {
        if self.is_nested(dir) {
            return Ok(());
        }
        self.stale.objects.push(dir);
        self.attempt(dir, |it| {
            let mut links = 2;
            for children in it.array.children(dir.into()) {
                links +=
                    children?.iter().filter(|child| child.kind == Kind::Directory).count() as u32;
            }
            it.set_links(dir, links)
        })
    }

    /// Makes the start of each file that failed unreadable, so that none passes for whole.
    pub fn mark_failed(&self) -> Result<()> {
        let is_file = |id: Id| {
            self.array.attr_of(id.into()).is_ok_and(|it| it.kind == Kind::File && it.size_bytes > 0)
        };
        for &id in &self.failed {
            self.array.members.note_damage(id, None);
            if is_file(id) {
                self.array.unless_damaged(self.lose(id, 0..1))?;
            }
        }
        Ok(())
    }

    fn lose(&self, id: Id, bytes: Range<u64>) -> Result<()> {
        edit_contents(self.array, id, Need::Removal, |contents, subfiles, _| {
            contents.lose(subfiles, bytes.clone(), Need::Removal)
        })
    }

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
                object.set_xattrs(&transaction, spill, xattrs.clone(), Need::Removal)?;
            }
            let size_bytes = if old.kind == Kind::File { attr.size_bytes } else { old.size_bytes };
            if size_bytes < old.size_bytes {
                let (contents, subfiles) = object.contents()?;
                contents.truncate(subfiles, size_bytes)?;
            }
            if old.links == 0 {
                object.clear_place();
                object.record.is_retired = false;
                array.holds.revive(id);
            }
            *object.attr_mut() =
                Attr { id, kind: old.kind, size_bytes, used_blocks: old.used_blocks, ..attr };
            // Backup programs go by this to find what has changed.
            object.attr_mut().ctime = transaction.now;
            Ok(())
        })
    }

    /// One that is left with none is ended by the sweep after the patch.
    fn set_links(&self, id: Id, links: u32) -> Result<()> {
        self.array.change(Need::Relief, || {
            let mut object = self.array.lock(id, Depth::ConfirmedOrRecord)?;
            let _transaction = self.array.begin(&mut [&mut object], Touch::Visible)?;
            if std::mem::replace(&mut object.attr_mut().links, links) == 0 && links > 0 {
                object.record.is_retired = false;
                self.array.holds.revive(id);
            }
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
            let ids = BTreeSet::from_iter(subdir.into_iter().chain([dir]));
            let mut objects: Vec<Locked<'_>> = ids
                .into_iter()
                .map(|id| array.lock(id, Depth::Confirmed))
                .collect::<Result<_>>()?;
            let _transaction =
                array.begin(&mut objects.iter_mut().collect::<Vec<_>>(), Touch::Visible)?;
            objects.sort_by_key(|object| object.id() != dir);
            let Attr { mtime, ctime, .. } = objects[0].attr();
            objects[0]
                .prepare_name(name, if target.is_some() { Need::Removal } else { Need::Relief })?;
            objects[0].set_name(name, target, mtime);
            objects[0].attr_mut().ctime = ctime;
            for subdir in &mut objects[1..] {
                if target.is_some() { subdir.set_place(dir, name) } else { subdir.clear_place() }
            }
            Ok(())
        })
    }

    fn put_name(&self, dir: Id, name: &[u8], target: Option<(Id, Kind)>) -> Result<()> {
        let old = self.array.lock(dir, Depth::Confirmed)?.find(name)?;
        let (moved, new) = if self.pass == Pass::Detach { (old, None) } else { (target, target) };
        let Some((id, kind)) =
            moved.filter(|_| !old.is_some_and(|old| self.array.is_anchor(old.0)))
        else {
            return Ok(());
        };
        if old != target {
            self.set_name(dir, name, new, (kind == Kind::Directory).then_some(id))?;
        }
        if new.is_some()
            && self.array.has_feature(Features::POLICIES)
            && self.array.unless_damaged(self.array.align_name(dir, name, id))?.is_none()
        {
            self.array.mark_unaligned(dir)?;
        }
        Ok(())
    }
}

impl ItemSink for Patcher<'_> {
    fn put(&mut self, item: Item<Id>) -> Result<()> {
        let array = self.array;
        array.check_not_closing()?;
        match (self.pass, item, self.current) {
            (_, Item::Object { id, .. }, _) if self.is_nested(id) => Ok(()),
            (_, Item::Gone(id), _) if array.is_anchor(id) => Ok(()),
            (Pass::Detach | Pass::Attach, Item::Name { dir, name, target }, _) => {
                if self.pass == Pass::Attach && !self.new.contains(&dir.0) {
                    self.stale.names.push((dir, OsStr::from_bytes(&name).into()));
                }
                self.attempt(dir, |it| it.put_name(dir, &name, target))
            }
            (Pass::Objects, Item::Object { id, is_new, attr, xattrs }, _) => {
                self.current = Some(id);
                match is_new {
                    true => self.new.insert(id.0..id.0 + 1),
                    false => self.stale.objects.push(id),
                }
                if !is_new
                    && attr.kind == Kind::Directory
                    && array.attr_of(id.into()).is_ok_and(|it| it.links == 0)
                {
                    self.revived.push(id);
                }
                self.attempt(id, |it| it.set_object(id, attr, (!is_new).then_some(&xattrs)))
            }
            (Pass::Objects, Item::Data { offset_bytes, bytes }, Some(id)) => {
                self.attempt(id, |_| write_data(array, id, offset_bytes, &bytes, Need::Removal))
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
                self.attempt(id, |_| edit_contents(array, id, Need::Relief, punch))
            }
            (Pass::Objects, Item::Gone(id), _) => {
                self.stale.objects.push(id);
                self.attempt(id, |it| it.set_links(id, 0))
            }
            _ => Ok(()),
        }
    }

    fn put_lost(&mut self, bytes: Range<u64>) -> Result<()> {
        self.array.members.writable()?;
        let Some(id) = self.current else { return Ok(()) };
        self.partial.insert(id);
        self.attempt(id, |it| it.lose(id, bytes.clone()))
    }

    /// One object that can never be patched must not keep the array from taking changes.
    fn fail(&mut self, id: Id, error: Error) -> Result<()> {
        if !error.is(Errno::FBIG) {
            self.array.unless_damaged::<()>(Err(error))?;
        }
        self.failed.insert(id);
        Ok(())
    }
}
