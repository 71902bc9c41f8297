//! Applies the items of a delta or a send stream to the present tree. Each item states a result, such as "this name
//! leads to that object", so applying it twice does no harm. There are three passes over the items:
//!
//! 1. `Detach` removes every name that will change, so that no directory ever has two names.
//! 2. `Objects` gives objects their attributes and contents.
//! 3. `Attach` adds the new names.
//!
//! Nested volumes, and the names of the directories that lead to them, are left alone.

use super::delta::ItemSink;
use super::patch_contents::Patchwork;
use super::{Snapshots, Stale};
use crate::array::Array;
use crate::commit::{Touch, Transaction};
use crate::error::{Error, Result, require};
use crate::format::header::XattrMap;
use crate::format::send_stream::Item;
use crate::format::superblock::Features;
use crate::maintenance::{JobsHeld, hand_down_policy, mark_policy_pending};
use crate::objects::{Depth, Locked, View};
use crate::space::Need;
use crate::types::{Attr, InodeFlags, Kind, ObjectId};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Detach,
    Objects,
    Attach,
}

impl Pass {
    pub const ALL: [Self; 3] = [Self::Detach, Self::Objects, Self::Attach];
}

/// Changes the present tree. It applies the items that belong to the current pass, and ignores the others.
pub struct Patcher<'a> {
    snapshots: &'a Snapshots,
    pub(super) array: &'a Array,
    pub(super) need: Need,
    /// This is a revert that undoes a patch, so it restores the tree that programs have been shown all along.
    pub(super) is_undoing: bool,
    /// How many objects a revert has postponed for lack of space.
    pub(super) postponed: usize,
    /// `Features::SKIPS` is known to be durable in the superblock.
    pub(super) may_skip: bool,
    /// The guard that holds the jobs still, and the object that they were last rewound for.
    jobs: Option<(JobsHeld<'a>, ObjectId)>,
    /// The version that the current object is being made equal to, if that is a version of the same object.
    source: Option<View>,
    pub(super) pass: Pass,
    /// The object that the next `Data` and `Hole` items belong to.
    current: Option<ObjectId>,
    /// The objects that were created for this patch. No program has seen them, so the kernel caches nothing of them.
    new: RangeSet<u64>,
    pub(super) stale: Stale,
    /// The objects that could not be changed completely.
    pub(super) failed: BTreeSet<ObjectId>,
    /// The objects whose source was damaged. Either their lost blocks were made unreadable, or their contents were left
    /// unchanged.
    pub(super) partial: BTreeSet<ObjectId>,
    /// The deleted directories that the patch has brought back.
    pub(super) revived: Vec<ObjectId>,
}

impl<'a> Patcher<'a> {
    pub fn new(snapshots: &'a Snapshots) -> Self {
        let (current, new, stale, failed, partial, revived) = Default::default();
        Self {
            snapshots,
            array: &snapshots.array,
            need: Need::Names,
            is_undoing: false,
            postponed: 0,
            may_skip: false,
            jobs: None,
            source: None,
            pass: Pass::Detach,
            current,
            new,
            stale,
            failed,
            partial,
            revived,
        }
    }

    pub fn begin_revert(&mut self, need: Need, is_undoing: bool) {
        // A revert also undoes the damage that the patch ran into, so forget it.
        if self.need < Need::Revert {
            (self.failed, self.partial) = Default::default();
        }
        (self.need, self.is_undoing, self.postponed, self.source) = (need, is_undoing, 0, None);
    }

    pub fn check_none_postponed(&self) -> Result<()> {
        require(self.postponed == 0, Errno::NOSPC)
    }

    /// Call this between any two steps of a patch. It lets jobs that have waited long take a step. It fails if the
    /// array is closing, or if the patch was cancelled and is not a revert.
    pub fn check_goes_on(&mut self) -> Result<()> {
        self.jobs = self.jobs.take().and_then(|(jobs, id)| Some((jobs.release_if_due()?, id)));
        require(self.need >= Need::Revert || !self.snapshots.is_cancelled(), Errno::CANCELED)?;
        self.array.closing().check()
    }

    /// Holds the jobs still, so that an object's segments can move from its version layers to its present contents. The
    /// jobs may be released again at the next `check_goes_on`.
    pub(super) fn hold_jobs(&mut self, id: ObjectId) -> Result<()> {
        let (mut jobs, told) = self
            .jobs
            .take()
            .map_or_else(|| (self.snapshots.jobs.hold(), None), |it| (it.0, Some(it.1)));
        if told != Some(id) {
            jobs.rewind(id)?;
        }
        self.jobs = Some((jobs, id));
        Ok(())
    }

    pub fn release_jobs(&mut self) {
        self.jobs = None;
    }

    /// Runs `work` on one object, retrying after I/O errors. If it can never succeed, the patch goes on without it.
    fn attempt(&mut self, id: ObjectId, work: impl Fn(&Self) -> Result<()>) -> Result<()> {
        self.array.objects().persistently(|| work(self)).or_else(|error| self.give_up(id, error))
    }

    /// Records an object as failed if it is damaged or too large, and returns any other error. An object that can never
    /// be patched must not keep the patch from ending, because changes wait for that.
    fn give_up(&mut self, id: ObjectId, error: Error) -> Result<()> {
        if !error.is(Errno::FBIG) {
            self.array.objects().unless_damaged::<()>(Err(error))?;
        }
        self.failed.insert(id);
        Ok(())
    }

    /// Sets the link count of a file whose contents cannot be restored, and leaves the rest of the file unchanged.
    pub fn relink(&mut self, id: ObjectId, links: u32) -> Result<()> {
        self.stale.objects.push(id.into());
        // In an undo the file counts as failed, because the abandoned patch may have left it half changed.
        if self.is_undoing { &mut self.failed } else { &mut self.partial }.insert(id);
        self.array.objects().unless_damaged(self.set_links(id, links)).map(drop)
    }

    fn is_nested(&self, id: ObjectId) -> bool {
        id != self.snapshots.volume && self.array.catalog_store().is_volume(id)
    }

    /// Recomputes a directory's link count from its subdirectories. Call this after the three passes, for a directory
    /// that has kept a subdirectory because it is or leads to a volume.
    pub fn recount_links(&mut self, dir: ObjectId) -> Result<()> {
        if self.is_nested(dir) {
            return Ok(());
        }
        self.stale.objects.push(dir.into());
        self.attempt(dir, |it| {
            let mut links = 2;
            for children in it.array.paths().children(dir.into()) {
                links +=
                    children?.iter().filter(|child| child.kind == Kind::Directory).count() as u32;
            }
            it.set_links(dir, links)
        })
    }

    /// Lists each failed object as damaged. A failed file's first block is made unreadable, so that nobody mistakes the
    /// file for intact.
    pub fn mark_failed(&self) -> Result<()> {
        let is_file = |id: ObjectId| {
            self.array
                .objects()
                .attr_of(id.into())
                .is_ok_and(|it| it.kind == Kind::File && it.size_bytes > 0)
        };
        for &id in &self.failed {
            self.array.members().history().note_damage(id, None);
            if is_file(id) {
                self.array.objects().unless_damaged(self.lose(id, 0..1))?;
            }
        }
        Ok(())
    }

    /// Takes a deleted object back into use. Call this when its link count is about to rise from zero.
    fn revive(&self, transaction: &Transaction<'_>, object: &mut Locked<'_>) {
        object.revive();
        transaction.note_arrival(object);
        match self.is_undoing {
            true => self.array.holds().clear_orphan(object.id()),
            false => self.array.holds().revive(object.id()),
        }
    }

    /// Like `set_object`, but if there is no space to shorten a file, it first punches the rest of the file's new last
    /// segment, which `punch` can do in smaller pieces.
    fn put_attributes(&self, id: ObjectId, attr: Attr, xattrs: Option<&XattrMap>) -> Result<()> {
        match self.set_object(id, attr, xattrs) {
            Err(error) if error.is(Errno::NOSPC) && attr.kind == Kind::File => {
                let edge = attr.size_bytes
                    ..attr
                        .size_bytes
                        .next_multiple_of(self.array.members().sizing().segment_bytes());
                if edge.is_empty()
                    || self.array.objects().attr_of(id.into())?.size_bytes <= edge.start
                {
                    return Err(error);
                }
                self.punch(id, &edge).and_then(|()| self.set_object(id, attr, xattrs))
            }
            result => result,
        }
    }

    /// Sets an object's attributes and xattrs, and truncates a file that is too long. `xattrs` is `None` for a new
    /// object, which got its xattrs and contents when it was created.
    fn set_object(&self, id: ObjectId, attr: Attr, xattrs: Option<&XattrMap>) -> Result<()> {
        let array = self.array;
        if attr.flags.intersects(InodeFlags::PROTECTING) {
            array.committer().require_feature(Features::PROTECTION)?;
        }
        array.change(self.need, || {
            let mut object = array.lock(id, Depth::Confirmed)?;
            let xattrs = xattrs.filter(|&new| !object.xattrs().is_ok_and(|old| old == new));
            let spill = if xattrs.is_some() { object.spill_to_end().unwrap_or(None) } else { None };
            let source = self.source.filter(|it| it.id == id && xattrs.is_some());
            let former = source.and_then(|it| object.former_spill(it.at).ok()?);
            let transaction =
                array.committer().begin_for(self.need, &mut [&mut object], Touch::Visible)?;
            let old = object.attr();
            if let Some(former) = former {
                transaction.take_back_xattrs(&mut object, spill, former)?;
            } else if let Some(xattrs) = xattrs {
                transaction.set_xattrs(&mut object, spill, xattrs.clone(), self.need)?;
            }
            let size_bytes = if old.kind == Kind::File { attr.size_bytes } else { old.size_bytes };
            if size_bytes < old.size_bytes {
                let (contents, subfiles) = object.contents()?;
                contents.truncate(subfiles, size_bytes, self.need)?;
            }
            if old.links == 0 {
                object.clear_place();
                self.revive(&transaction, &mut object);
            }
            *object.attr_mut() = Attr {
                id: id.into(),
                kind: old.kind,
                size_bytes,
                used_blocks: old.used_blocks,
                ..attr
            };
            // Backup programs use the change time to find what has changed.
            if !self.is_undoing {
                object.attr_mut().ctime = transaction.now();
            }
            Ok(())
        })
    }

    /// Sets an object's link count. An object left with no links is destroyed by `sweep` after the patch.
    pub(super) fn set_links(&self, id: ObjectId, links: u32) -> Result<()> {
        self.array.change(self.need, || {
            let mut object = self.array.lock(id, Depth::ConfirmedOrRecord)?;
            let transaction =
                self.array.committer().begin_for(self.need, &mut [&mut object], Touch::Visible)?;
            if std::mem::replace(&mut object.attr_mut().links, links) == 0 && links > 0 {
                self.revive(&transaction, &mut object);
            }
            Ok(())
        })
    }

    /// Makes a name lead to `target`, or removes the name if that is `None`. If a directory gains or loses the name,
    /// `subdir` is that directory, so that its record of its parent is updated too.
    fn set_name(
        &self,
        dir: ObjectId,
        name: &[u8],
        target: Option<(ObjectId, Kind)>,
        subdir: Option<ObjectId>,
    ) -> Result<()> {
        let array = self.array;
        array.change(self.need, || {
            let ids = BTreeSet::from_iter(subdir.into_iter().chain([dir]));
            let mut objects: Vec<Locked<'_>> = ids
                .into_iter()
                .map(|id| array.lock(id, Depth::Confirmed))
                .collect::<Result<_>>()?;
            let _transaction = array.committer().begin_for(
                self.need,
                &mut objects.iter_mut().collect::<Vec<_>>(),
                Touch::Visible,
            )?;
            objects.sort_by_key(|object| object.id() != dir);
            let Attr { mtime, ctime, .. } = objects[0].attr();
            // Use at least `Need::Removal`, so that the volume's quota cannot refuse the name.
            objects[0].prepare_name(name, self.need.max(Need::Removal))?;
            objects[0].set_name(name, target, mtime);
            objects[0].attr_mut().ctime = ctime;
            for subdir in &mut objects[1..] {
                if target.is_some() { subdir.set_place(dir, name) } else { subdir.clear_place() }
            }
            Ok(())
        })
    }

    /// Applies a `Name` item: the `Detach` pass removes the old entry, and the `Attach` pass adds the new one.
    fn put_name(&self, dir: ObjectId, name: &[u8], target: Option<(ObjectId, Kind)>) -> Result<()> {
        let old = self.array.lock(dir, Depth::Confirmed)?.find(name)?;
        let (moved, new) = if self.pass == Pass::Detach { (old, None) } else { (target, target) };
        let Some((id, kind)) = moved
            .filter(|_| !old.is_some_and(|old| self.array.catalog_store().leads_to_volume(old.0)))
        else {
            return Ok(());
        };
        if old != target {
            self.set_name(dir, name, new, (kind == Kind::Directory).then_some(id))?;
        }
        if new.is_some()
            && self.array.members().has_feature(Features::POLICIES)
            && self
                .array
                .objects()
                .unless_damaged(hand_down_policy(self.array, dir, name, id))?
                .is_none()
        {
            mark_policy_pending(self.array, dir)?;
        }
        Ok(())
    }
}

impl ItemSink for Patcher<'_> {
    fn expect(&mut self, view: View) -> Result<()> {
        self.source = Some(view);
        if self.is_nested(view.id) { Ok(()) } else { self.bring_back(view) }
    }

    fn put(&mut self, item: Item<ObjectId>) -> Result<()> {
        let array = self.array;
        self.check_goes_on()?;
        match (self.pass, item, self.current) {
            (_, Item::Object { id, .. }, _) if self.is_nested(id) => Ok(()),
            (_, Item::Gone(id), _) if array.catalog_store().leads_to_volume(id) => Ok(()),
            (Pass::Detach | Pass::Attach, Item::Name { dir, name, target }, _) => {
                // A revert compares with the present tree in each pass, so a name that it removes appears only in the
                // `Detach` pass.
                if (self.pass == Pass::Attach || self.need >= Need::Revert)
                    && !self.new.contains(&dir.0)
                {
                    self.stale.names.push((dir.into(), OsStr::from_bytes(&name).into()));
                }
                self.attempt(dir, |it| it.put_name(dir, &name, target))
            }
            (Pass::Objects, Item::Object { id, is_new, attr, xattrs }, _) => {
                self.current = Some(id);
                match is_new {
                    true => self.new.insert(id.0..id.0 + 1),
                    false => self.stale.objects.push(id.into()),
                }
                if !is_new
                    && attr.kind == Kind::Directory
                    && array.objects().attr_of(id.into()).is_ok_and(|it| it.links == 0)
                {
                    self.revived.push(id);
                }
                self.attempt(id, |it| it.put_attributes(id, attr, (!is_new).then_some(&xattrs)))
            }
            (Pass::Objects, Item::Data { offset_bytes, bytes }, Some(id)) => {
                let source = self.source.filter(|it| it.id == id).map(|it| it.at);
                self.attempt(id, |it| {
                    Patchwork { id, offset_bytes, bytes: &bytes, source }.write(array, it.need)
                })
            }
            (Pass::Objects, Item::Hole(bytes), Some(id)) => {
                self.attempt(id, |it| it.punch(id, &bytes))
            }
            (Pass::Objects, Item::Gone(id), _) => {
                self.stale.objects.push(id.into());
                self.attempt(id, |it| it.set_links(id, 0))
            }
            _ => Ok(()),
        }
    }

    fn put_lost(&mut self, bytes: Range<u64>) -> Result<()> {
        self.array.members().writable()?;
        let Some(id) = self.current else { return Ok(()) };
        self.partial.insert(id);
        self.attempt(id, |it| it.lose(id, bytes.clone()))
    }

    fn fail(&mut self, id: ObjectId, error: Error) -> Result<()> {
        if error.is(Errno::NOSPC) && self.need >= Need::Revert {
            self.postponed += 1;
            return Ok(());
        }
        self.give_up(id, error)
    }
}
