//! Finds the objects that differ between the trees of two commits, and expresses the difference as `Item`s.
//!
//! The dead lists of the snapshots between the two commits name every object that existed at the earlier commit and has
//! changed since. Any other object that differs is new, and is found by following the changed directory entries. So the
//! work depends on the size of the difference, not of the tree.

use super::Snapshots;
use super::reclaim::HEADERS_AT_A_TIME;
use crate::array::Array;
use crate::block::BLOCK;
use crate::catalog::{NameChange, Stretch};
use crate::error::{Error, Result};
use crate::format::annex::Role;
use crate::format::catalog::Snap;
use crate::format::send_stream::{Item, MAX_DATA_BYTES};
use crate::objects::{Depth, View};
use crate::ranges::{all_in, set_of};
use crate::stripe::PRESENT;
use crate::types::{Attr, Kind, ObjectId};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

/// File data is read in pieces of this size, so that each member reads enough to make its seek worthwhile.
const READ_BYTES: u64 = 8 << 20;

/// Consumes the items of a difference, for example by writing a send stream or by patching the present tree.
pub trait ItemSink {
    /// Announces that the next items make an existing object equal to this version of itself. The sink can then reuse
    /// the version's blocks instead of copying them.
    fn expect(&mut self, _: View) -> Result<()> {
        Ok(())
    }
    fn put(&mut self, item: Item<ObjectId>) -> Result<()>;
    /// Called instead of `put` for a range of the current object's data that cannot be read.
    fn put_lost(&mut self, bytes: Range<u64>) -> Result<()>;
    /// Reports that part of an object could not be read or written. The sink returns `Ok` to go on without it.
    fn fail(&mut self, id: ObjectId, error: Error) -> Result<()>;
}

/// What has to change to turn a volume's tree at commit `from` into its tree at commit `to`. Either commit may be the
/// later one.
pub struct Delta {
    pub(super) volume: ObjectId,
    /// `None` stands for an empty root directory.
    pub(super) from: Option<u64>,
    pub(super) to: u64,
    /// Sets of object ids. `born` objects exist only at `to`, and `gone` objects only at `from`. `changed` objects
    /// exist at both, and may differ.
    pub(super) born: RangeSet<u64>,
    pub(super) gone: RangeSet<u64>,
    pub(super) changed: RangeSet<u64>,
    /// The directories in `born`, `gone` and `changed`.
    pub(super) dirs: Vec<ObjectId>,
    /// The `changed` files that cannot be read at `from`, and so count as entirely different.
    rewritten: BTreeSet<ObjectId>,
    /// The files that cannot be read at `to`, each with its link count there. They are in none of the three sets.
    pub(super) unreadable: BTreeMap<ObjectId, u32>,
    /// A damaged object, such as a directory, without which the names in the two trees cannot be compared.
    pub(super) lost: Option<ObjectId>,
}

pub fn ids_in(set: &RangeSet<u64>) -> impl Iterator<Item = ObjectId> {
    set.iter().cloned().flatten().map(ObjectId)
}

impl Snapshots {
    /// Compares this volume's trees at two commits. Each must be the commit of a pinned snapshot, or `PRESENT`.
    pub(super) fn delta(&self, from: Option<u64>, to: u64) -> Result<Delta> {
        self.delta_with(from, to, RangeSet::new())
    }

    /// The delta from the present tree to `target`. It also finds the objects that an interrupted patch has left with a
    /// link count above zero but no name.
    pub(super) fn delta_for_revert(&self, target: &Snap) -> Result<Delta> {
        let array = &*self.array;
        let noted: Vec<ObjectId> = match array.catalog_store().dead_list(target.dead_list)? {
            Some(entries) => {
                entries.into_iter().filter(|it| it.first > target.commit).map(|it| it.id).collect()
            }
            None => {
                array.committer().sync()?;
                let shelves = array
                    .objects()
                    .shelves()?
                    .into_iter()
                    .map(|shelf| array.objects().ids_on(shelf));
                shelves.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect()
            }
        };
        let is_doomed = |id: ObjectId| {
            let mut object = array.lock(id, Depth::Confirmed)?;
            let is_own = object.class().is_some_and(|it| it.volume == self.volume);
            Ok(is_own
                && object.named_at(PRESENT)?.is_some()
                && object.named_at(target.commit)?.is_none())
        };
        let mut linked = RangeSet::new();
        for ids in noted.chunks(HEADERS_AT_A_TIME) {
            array.objects().prefetch_headers(ids, |_| true);
            for &id in ids {
                linked.extend(
                    (array.objects().unless_damaged(is_doomed(id))? == Some(true))
                        .then_some(id.0..id.0 + 1),
                );
            }
        }
        self.delta_with(Some(PRESENT), target.commit, linked)
    }

    /// Like `delta`, but also examines the ids in `more`: objects that exist at `from`, perhaps without a name.
    fn delta_with(&self, from: Option<u64>, to: u64, more: RangeSet<u64>) -> Result<Delta> {
        let array = &*self.array;
        let mut delta = Delta {
            volume: self.volume,
            from,
            to,
            born: RangeSet::new(),
            gone: RangeSet::new(),
            changed: RangeSet::new(),
            dirs: Vec::new(),
            rewritten: BTreeSet::new(),
            unreadable: BTreeMap::new(),
            lost: None,
        };
        let mut seen = match from {
            Some(from) => self.changed_within(from.min(to)..from.max(to))?,
            None => all_in(self.volume.0..self.volume.0 + 1),
        };
        let (listed, mut doubtful) = (seen.clone(), BTreeSet::new());
        seen.extend(more);
        let mut todo: VecDeque<ObjectId> = ids_in(&seen).collect();
        while !todo.is_empty() {
            array.closing().check()?;
            let ids: Vec<ObjectId> = todo.drain(..todo.len().min(HEADERS_AT_A_TIME)).collect();
            array.objects().prefetch_headers(&ids, |_| true);
            for id in ids {
                let names =
                    array.objects().persistently(|| delta.sort(array, id, listed.contains(&id.0)));
                let Some(names) = array.objects().unless_damaged(names)? else {
                    doubtful.insert(id);
                    continue;
                };
                for (id, kind) in names.into_values().flatten().flatten() {
                    if !seen.contains(&id.0) {
                        seen.insert(id.0..id.0 + 1);
                        // With no `from` tree every file is new, so it need not be loaded yet.
                        match from.is_none() && kind != Kind::Directory {
                            true => delta.born.insert(id.0..id.0 + 1),
                            false => todo.push_back(id),
                        }
                    }
                }
            }
        }
        delta.sort_doubtful(array, &doubtful);
        array.closing().check().map(|()| delta)
    }

    /// The objects that existed at `commits.start` and had been changed or removed by `commits.end`.
    fn changed_within(&self, commits: Range<u64>) -> Result<RangeSet<u64>> {
        if commits.end == PRESENT {
            self.array.committer().commit()?;
        }
        let _removal = self.locks.removal.lock();
        let mut ids = RangeSet::new();
        for snapshot in self
            .array
            .catalog()
            .snapshots
            .iter()
            .filter(|it| it.volume == self.volume && commits.contains(&it.commit))
        {
            let entries = self.array.catalog_store().ended_since(snapshot)?;
            ids.extend(
                entries
                    .iter()
                    .filter(|it| it.first <= commits.start)
                    .map(|it| it.id.0..it.id.0 + 1),
            );
        }
        Ok(ids)
    }
}

impl Delta {
    /// Adds an object to `born`, `gone` or `changed`. For a directory, returns the entries that differ. `is_listed`
    /// means that a dead list says the object existed at the earlier commit. Otherwise the object was found through a
    /// directory entry.
    fn sort(
        &mut self,
        array: &Array,
        id: ObjectId,
        is_listed: bool,
    ) -> Result<BTreeMap<Box<[u8]>, NameChange>> {
        if let Some(nested) = array.catalog().volumes.get(&id).filter(|_| id != self.volume) {
            // This tree has only a stub directory for a nested volume, and a stub directory never changes.
            match [self.from, Some(self.to)].map(|at| at.is_some_and(|at| at >= nested.since)) {
                [false, true] => self.born.insert(id.0..id.0 + 1),
                [true, false] => self.gone.insert(id.0..id.0 + 1),
                _ => {}
            }
            return Ok(BTreeMap::new());
        }
        let mut object = array.lock(id, Depth::Confirmed)?;
        let old = self.from.map(|at| object.named_at(at)).transpose()?.flatten();
        let new = object.named_at(self.to)?;
        let earlier = if self.from.is_some_and(|from| from < self.to) { old } else { new };
        if object.contents()?.0.role() == Role::Ordinary
            && if is_listed { earlier } else { old.or(new) }.is_none()
        {
            return Err(Error::Lost(id.into()));
        }
        drop(object);
        let mut names = BTreeMap::new();
        if old.or(new).is_some_and(|attr| attr.kind == Kind::Directory) {
            names = array
                .catalog_store()
                .differences()
                .name_changes(id, [old.and(self.from), new.and(Some(self.to))])?;
            self.dirs.push(id);
        }
        let set = match (old.is_some() || id == self.volume, new.is_some()) {
            (true, true) => &mut self.changed,
            (true, false) => &mut self.gone,
            (false, true) => &mut self.born,
            (false, false) => return Ok(names),
        };
        set.insert(id.0..id.0 + 1);
        Ok(names)
    }

    /// Classifies objects that are damaged or have lost their versions, by walking both trees to find their names. This
    /// lets the user get past a damaged file by restoring or deleting it.
    fn sort_doubtful(&mut self, array: &Array, ids: &BTreeSet<ObjectId>) {
        let Some(&first) = ids.first() else { return };
        let counts = |at| array.paths().name_counts(View { id: self.volume, at }, ids);
        let Some((old, new)) = self.from.and_then(|from| counts(from).zip(counts(self.to))) else {
            self.lost = Some(first);
            return;
        };
        for &id in ids {
            let mut object = array.objects().lock_only(id);
            let is_readable = matches!(object.named_at(self.to), Ok(Some(_)));
            let own = id.0..id.0 + 1;
            match (old.contains_key(&id), new.get(&id)) {
                (false, None) if id != self.volume => {}
                _ if id == self.volume || object.attr().kind == Kind::Directory => {
                    self.lost = Some(id)
                }
                (_, None) => self.gone.insert(own),
                (_, Some(&links)) if !is_readable => _ = self.unreadable.insert(id, links),
                (false, _) => self.born.insert(own),
                (true, _) => {
                    self.changed.insert(own);
                    self.rewritten.insert(id);
                }
            }
        }
    }

    /// The objects that exist at `to` and may have no name at `from`.
    pub fn returning(&self) -> RangeSet<u64> {
        &self.born | &set_of(self.unreadable.keys().map(|id| id.0))
    }

    /// Replaces `from`. The new commit must have the same tree, as a snapshot just taken of the present does.
    pub fn starting_at(self, from: u64) -> Self {
        Self { from: Some(from), ..self }
    }

    /// The entries of a directory that differ between `from` and `to`.
    pub fn names_in(
        &self,
        array: &Array,
        dir: ObjectId,
    ) -> Result<BTreeMap<Box<[u8]>, NameChange>> {
        array.closing().check()?;
        let from = self.from.filter(|_| !self.born.contains(&dir.0));
        array
            .catalog_store()
            .differences()
            .name_changes(dir, [from, Some(self.to).filter(|_| !self.gone.contains(&dir.0))])
    }

    /// Emits an item for each directory entry that differs, one directory at a time and sorted by name within it.
    pub fn put_names(&self, array: &Array, sink: &mut impl ItemSink) -> Result<()> {
        for &dir in &self.dirs {
            let put =
                |(name, [_, target]): (_, NameChange)| sink.put(Item::Name { dir, name, target });
            if let Err(error) = array
                .objects()
                .persistently(|| self.names_in(array, dir))
                .and_then(|it| it.into_iter().try_for_each(put))
            {
                sink.fail(dir, error)?;
            }
        }
        Ok(())
    }

    /// Calls `each` for every `born` or `changed` object, in order of id. It gets the object's view at `to`, and the
    /// commit whose contents the destination already has (`None` for no contents). `in_place` means that the
    /// destination is this array's present tree, so that commit is `PRESENT`.
    pub fn each_object(
        &self,
        array: &Array,
        in_place: bool,
        mut each: impl FnMut(View, Option<u64>) -> Result<()>,
    ) -> Result<()> {
        let all = &self.born | &self.changed;
        let mut ids = ids_in(&all).peekable();
        while ids.peek().is_some() {
            let some: Vec<ObjectId> = ids.by_ref().take(HEADERS_AT_A_TIME).collect();
            array.objects().prefetch_headers(&some, |_| true);
            for id in some {
                array.closing().check()?;
                let from = self.from.filter(|_| !self.born.contains(&id.0));
                let from = if in_place { Some(PRESENT) } else { from };
                let view =
                    array.catalog_store().seen_from(View { id: self.volume, at: self.to }, id);
                each(view, from.filter(|_| !self.rewritten.contains(&id)))?;
            }
        }
        Ok(())
    }

    /// Emits the attributes and changed contents of each object that differs, and then the objects that are gone.
    pub fn put_objects(
        &self,
        array: &Array,
        in_place: bool,
        sink: &mut impl ItemSink,
    ) -> Result<()> {
        self.each_object(array, in_place, |view, from| {
            let is_new = !in_place && self.born.contains(&view.id.0);
            let mut put = || {
                from.filter(|_| in_place).map_or(Ok(()), |_| sink.expect(view))?;
                put_object(array, (view, is_new), from, sink)
            };
            // Retry only in place, because a send stream must not contain an object twice.
            let result = if in_place { array.objects().persistently(put) } else { put() };
            result.or_else(|error| sink.fail(view.id, error))
        })?;
        self.put_gone(sink)
    }

    pub fn put_gone(&self, sink: &mut impl ItemSink) -> Result<()> {
        ids_in(&self.gone)
            .try_for_each(|id| sink.put(Item::Gone(id)).or_else(|it| sink.fail(id, it)))
    }
}

/// Pairs the commit `from` with the object's length at that commit.
fn starting_point(array: &Array, id: ObjectId, from: Option<u64>) -> Result<Option<(u64, u64)>> {
    from.map(|at| array.objects().attr_of(View { id, at }).map(|attr| (at, attr.size_bytes)))
        .transpose()
}

/// Emits an object's attributes and xattrs as `view` has them, and then the data and holes in which it differs from its
/// own contents at commit `from`. Without `from`, it emits all the contents.
pub fn put_object(
    array: &Array,
    (view, is_new): (View, bool),
    from: Option<u64>,
    sink: &mut impl ItemSink,
) -> Result<()> {
    let id = view.id;
    let start = starting_point(array, id, from)?;
    let mut object = array.lock(id, Depth::Confirmed)?;
    let attr = Attr { used_blocks: 0, ..object.attr_at(view.at)? };
    let xattrs = object.xattrs_at(view.at)?.into_owned();
    drop(object);

    sink.put(Item::Object { id, is_new, attr, xattrs })?;
    if attr.kind != Kind::File && !(attr.kind == Kind::Symlink && is_new) {
        return Ok(());
    }
    if from.is_none() && !is_new && attr.size_bytes > 0 {
        sink.put(Item::Hole(0..attr.size_bytes))?;
    }
    let segment_bytes = array.members().sizing().segment_bytes();
    array.catalog_store().differences().each_difference(start, view, |stretch| match stretch {
        Stretch::Hole(bytes) => sink.put(Item::Hole(bytes)),
        Stretch::Data(bytes) => {
            // Punch whole segments before overwriting them. The destination's snapshot can keep a punched segment
            // without copying it, but would have to copy an overwritten one.
            let end = bytes.end.min(start.map_or(0, |it| it.1)) / segment_bytes * segment_bytes;
            let whole = bytes.start.next_multiple_of(segment_bytes)..end;
            if !whole.is_empty() {
                sink.put(Item::Hole(whole))?;
            }
            put_data(array, view, bytes, sink)
        }
    })
}

fn put_data(
    array: &Array,
    view: View,
    mut bytes: Range<u64>,
    sink: &mut impl ItemSink,
) -> Result<()> {
    while !bytes.is_empty() {
        array.closing().check()?;
        let piece = bytes.start..bytes.end.min((bytes.start + 1).next_multiple_of(READ_BYTES));
        let mut buffer = vec![0; (piece.end - piece.start) as usize];
        let mut lost = Vec::new();
        let read = array.objects().persistently(|| {
            let losses = array.objects().read_past_losses(view, piece.start, &mut buffer)?;
            lost = losses.offsets.clone();
            losses.check(view.id)
        });
        if lost.is_empty() {
            read?;
        }
        let offsets = piece.clone().step_by(MAX_DATA_BYTES);
        for (offset_bytes, part) in offsets.zip(buffer.chunks(MAX_DATA_BYTES)) {
            if lost.is_empty() {
                sink.put(Item::Data { offset_bytes, bytes: part.to_vec() })?;
                continue;
            }
            for (offset_bytes, block) in
                (offset_bytes..).step_by(BLOCK as usize).zip(part.chunks(BLOCK as usize))
            {
                match lost.contains(&offset_bytes) {
                    true => sink.put_lost(offset_bytes..offset_bytes + BLOCK)?,
                    false => sink.put(Item::Data { offset_bytes, bytes: block.to_vec() })?,
                }
            }
        }
        bytes.start = piece.end;
    }
    Ok(())
}
