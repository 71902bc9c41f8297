//! The walk that all jobs share. It goes through a set of object ids in ascending order, one shelf at a time.
//!
//! A step takes a group of objects, and passes first their heads and then their segments to a `Visitor`, on several
//! threads. If the group has more segments than the `Stride` allows, the next steps continue with them.

use crate::array::Array;
use crate::error::{Error, Result};
use crate::format::superblock::Cursor;
use crate::members::Lane;
use crate::members::home::SHELF_IDS;
use crate::objects::Depth;
use crate::stripe::{Outcome, SegmentKey};
use crate::types::ObjectId;
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeSet, VecDeque};

/// How many visits of heads or small segments run at once. This gives each member a queue that it can sort.
const SMALL_VISITS: usize = 32;
/// Fewer large segments are visited at once, because each visit holds its segment in memory.
const MAX_LARGE_VISITS: usize = 6;
const FEW_VISITS: usize = 3;
/// A segment counts as small if it uses at most `1 / SMALL_SHARE` of its blocks.
const SMALL_SHARE: usize = 16;

/// What a job does with an object: first its head, then each of its segments.
pub trait Visitor: Sync {
    /// Announces the objects whose heads are visited next, so that they can be prefetched together.
    fn expect_heads(&self, ids: &[ObjectId]);

    fn head(&self, id: ObjectId) -> Result<Head>;

    /// Announces a large segment that is visited next, so that its tree nodes can be prefetched. The step's small
    /// segments are done by then. Nodes lie scattered among the data, so reading many in one pass costs less than
    /// seeking to each.
    fn expect_segment(&self, id: ObjectId, key: SegmentKey);

    /// Visits one segment. `previous` is the object's preceding segment, if this walk has visited it.
    fn segment(
        &self,
        id: ObjectId,
        previous: Option<SegmentKey>,
        key: SegmentKey,
    ) -> Result<Outcome>;
}

/// What the visit of an object's *head*, its records and header, has found.
#[derive(Default)]
pub struct Head {
    pub(super) outcome: Outcome,
    /// The object exists, and its header is not lost.
    pub(super) is_readable: bool,
    pub(super) is_directory: bool,
    /// How many of a directory's entries the policy job has finished during this visit, so that they need no visit of
    /// their own.
    pub(super) children_done: u64,
    /// Damage has kept the policy job from some of the directory's entries.
    pub(super) has_children_left: bool,
}

/// An object that the walk is done with.
pub struct Visited {
    pub(super) id: ObjectId,
    pub(super) head: Head,
}

pub struct Walk {
    todo: RangeSet<u64>,
    /// The shelves still to be listed, of those that existed at the first step. No id in `todo` is on a newer shelf.
    shelves: Option<BTreeSet<u64>>,
    /// The objects on the current shelf whose visit has not begun.
    queue: VecDeque<ObjectId>,
    /// Every id below this has been queued.
    listed: u64,
    begun: VecDeque<Begun>,
    resume: Cursor,
    /// The shelves that the walk has listed, and that `take_finished_shelves` has not returned yet.
    shelves_listed: Vec<u64>,
    pub(super) done_bytes: u64,
}

struct Begun {
    id: ObjectId,
    head: Head,
    previous: Option<SegmentKey>,
    /// Where the search for the object's next segment starts. `None` once no segment is left.
    next: Option<SegmentKey>,
}

struct DueSegment {
    /// The index of the segment's object in `Walk::begun`.
    index: usize,
    id: ObjectId,
    previous: Option<SegmentKey>,
    key: SegmentKey,
    used_blocks: usize,
}

/// How much work one step does, and how much of it runs in parallel.
#[derive(Clone, Copy)]
pub struct Stride {
    pub objects: usize,
    pub segments: usize,
    /// The memory that the step borrows from the cache.
    pub memory_bytes: u64,
    /// How many visits of heads or small segments run at once.
    visits: usize,
    large_visits: usize,
    /// The lane for the visits' reads. A visit holds its object's lock while it waits in that lane.
    pub lane: Lane,
}

impl Stride {
    /// Chooses the stride. Long steps save seeks, and short (`is_gentle`) steps delay programs less. Both scale with
    /// the segment size, so that a test's miniature array takes many steps too.
    pub fn of(array: &Array, is_gentle: bool) -> Self {
        let members = array.members();
        let objects = members.sizing().segment_blocks / 8;
        let few_objects = objects.min(64);
        let segments = if is_gentle { 1 } else { (few_objects * 3 / 4).max(2) };
        let cache_bytes = members.options().cache_bytes;
        let large_visits =
            (cache_bytes / 2 / (members.sizing().segment_bytes() * 5 / 4)).max(1) as usize;
        if is_gentle || members.health().has_sluggish() {
            return Self {
                objects: few_objects,
                memory_bytes: 0,
                segments,
                visits: FEW_VISITS,
                large_visits: large_visits.min(FEW_VISITS),
                lane: Lane::Urgent,
            };
        }

        // The headers of one step may take at most half of the memory for objects, which is an eighth of the cache.
        let room = cache_bytes as usize / 16 / members.sizing().stuffed_bytes.max(1);
        Self {
            objects: objects.min(room).max(few_objects),
            memory_bytes: cache_bytes / 2,
            segments,
            visits: SMALL_VISITS,
            large_visits: large_visits.min(MAX_LARGE_VISITS),
            lane: Lane::Bulk,
        }
    }
}

/// Runs `each` on the items in parallel. The calls start in order, so that the disks get their reads in order too.
fn visit_all<T: Sync, U: Send>(
    array: &Array,
    threads: usize,
    items: &[T],
    each: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    threads::map("job", threads, items, |item| array.closing().check().and_then(|()| each(item)))
        .into_iter()
        .collect()
}

impl Walk {
    pub fn new(todo: RangeSet<u64>, resume: Cursor) -> Self {
        Self {
            todo,
            shelves: None,
            queue: VecDeque::new(),
            listed: 0,
            begun: VecDeque::new(),
            resume,
            shelves_listed: Vec::new(),
            done_bytes: resume.done_bytes,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.shelves.is_some()
    }

    /// The position to resume from. Everything before it has been visited.
    pub fn cursor(&self) -> Cursor {
        let (id, segment) = match (self.begun.front(), self.queue.front()) {
            (Some(begun), _) => (begun.id.0, begun.next.unwrap_or_default().packed()),
            (None, next) => {
                let id = next.map_or(self.listed, |id| id.0);
                (id, if id == self.resume.id { self.resume.segment } else { 0 })
            }
        };
        Cursor { id, segment, done_bytes: self.done_bytes }
    }

    /// If the walk is partway through this object, makes it start again at the object's first segment.
    pub fn rewind(&mut self, id: ObjectId) {
        for begun in self.begun.iter_mut().filter(|it| it.id == id && it.head.is_readable) {
            (begun.previous, begun.next) = (None, Some(SegmentKey::present(0)));
        }
        self.resume.rewind(id);
    }

    /// Returns the shelves that the walk has finished since the last call.
    pub fn take_finished_shelves(&mut self) -> Vec<u64> {
        let present = self.cursor().id / SHELF_IDS;
        self.shelves_listed.extract_if(.., |shelf| *shelf < present).collect()
    }

    /// The objects whose visit has begun but not ended, each with its outcome so far.
    pub fn unfinished(&self) -> impl Iterator<Item = (ObjectId, Outcome)> {
        self.begun.iter().map(|begun| (begun.id, begun.head.outcome))
    }

    pub fn is_refused_so_far(&self) -> bool {
        self.begun.front().is_some_and(|begun| begun.head.outcome.is_refused)
    }

    /// Runs one step. Returns the objects that it finished, or `None` if the walk is over.
    pub fn step(
        &mut self,
        array: &Array,
        visitor: &impl Visitor,
        stride: Stride,
    ) -> Result<Option<Vec<Visited>>> {
        if self.begun.is_empty() {
            if self.queue.is_empty() && !self.list_next_shelf(array)? {
                return Ok(None);
            }
            let ids: Vec<_> = self.queue.iter().copied().take(stride.objects).collect();
            visitor.expect_heads(&ids);
            let heads = visit_all(array, stride.visits, &ids, |&id| visitor.head(id))?;
            for (&id, head) in ids.iter().zip(heads) {
                let first = if id.0 == self.resume.id { self.resume.segment } else { 0 };
                self.done_bytes += head.outcome.bytes;
                self.begun.push_back(Begun {
                    id,
                    previous: None,
                    next: head.is_readable.then_some(SegmentKey::unpack(first)),
                    head,
                });
            }
            self.queue.drain(..ids.len());
        }
        self.visit_next_segments(array, visitor, stride)?;
        for begun in
            self.begun.iter_mut().filter(|begun| begun.next == Some(SegmentKey::FIRST_KEPT))
        {
            let found =
                next_segment(array, begun.id, SegmentKey::FIRST_KEPT, &mut begun.head.outcome)?;
            begun.next = found.map(|_| SegmentKey::FIRST_KEPT);
        }
        let finished = self.begun.iter().take_while(|begun| begun.next.is_none()).count();
        Ok(Some(
            self.begun
                .drain(..finished)
                .map(|Begun { id, head, .. }| Visited { id, head })
                .collect(),
        ))
    }

    fn visit_next_segments(
        &mut self,
        array: &Array,
        visitor: &impl Visitor,
        stride: Stride,
    ) -> Result<()> {
        let small_blocks = array.members().sizing().segment_blocks / SMALL_SHARE;
        let (small, large): (Vec<_>, Vec<_>) = self
            .next_segments(array, stride)?
            .into_iter()
            .partition(|it| it.used_blocks <= small_blocks);
        self.visit_segments(array, visitor, stride.visits, &small)?;
        visit_all(array, stride.visits, &large, |it| {
            visitor.expect_segment(it.id, it.key);
            Ok(())
        })?;
        self.visit_segments(array, visitor, stride.large_visits, &large)?;
        Ok(())
    }

    fn visit_segments(
        &mut self,
        array: &Array,
        visitor: &impl Visitor,
        threads: usize,
        due: &[DueSegment],
    ) -> Result<()> {
        let outcomes =
            visit_all(array, threads, due, |it| visitor.segment(it.id, it.previous, it.key))?;
        for (it, outcome) in due.iter().zip(outcomes) {
            self.done_bytes += outcome.bytes;
            self.begun[it.index].head.outcome += outcome;
        }
        Ok(())
    }

    /// Chooses the segments for one step from the objects that are begun, and advances their positions past them.
    fn next_segments(&mut self, array: &Array, stride: Stride) -> Result<Vec<DueSegment>> {
        let mut due = Vec::new();
        let mut blocks = 0;
        let segment_blocks = array.members().sizing().segment_blocks;
        for (index, begun) in self.begun.iter_mut().enumerate() {
            while let Some(from) = begun.next.filter(|_| blocks < stride.segments * segment_blocks)
            {
                let found = next_segment(array, begun.id, from, &mut begun.head.outcome)?;
                begun.next = found.map(|(key, _)| key.next());
                // A present segment may still move to a version layer before its visit. So look at the version layers
                // only after the present segments have been visited.
                if found.is_none() && !from.is_kept() {
                    begun.next = Some(SegmentKey::FIRST_KEPT);
                    if due.last().is_some_and(|it: &DueSegment| it.index == index) {
                        break;
                    }
                }
                if let Some((key, used_blocks)) = found {
                    let previous = begun.previous.replace(key);
                    due.push(DueSegment { index, id: begun.id, previous, key, used_blocks });
                    blocks += used_blocks.max(segment_blocks / SMALL_SHARE);
                }
            }
        }
        Ok(due)
    }

    fn list_next_shelf(&mut self, array: &Array) -> Result<bool> {
        let shelves = match &mut self.shelves {
            Some(shelves) => shelves,
            None => self.shelves.insert(array.objects().shelves()?),
        };
        let ids_of = |shelf: u64| shelf * SHELF_IDS..(shelf + 1) * SHELF_IDS;
        let next =
            std::iter::from_fn(|| shelves.pop_first()).find(|&it| self.todo.overlaps(&ids_of(it)));
        let ids = next.map(|shelf| array.objects().ids_on(shelf)).transpose()?.unwrap_or_default();
        if array.members().down() > array.members().tolerance() {
            // With this many members down, the list of ids may be incomplete.
            array.members().writable()?;
        }

        let Some(shelf) = next else { return Ok(false) };
        self.shelves_listed.push(shelf);
        self.queue = ids.into_iter().filter(|id| self.todo.contains(&id.0)).collect();
        self.listed = ids_of(shelf).end;
        Ok(true)
    }
}

/// Turns an error that should not stop the walk into `None`: the object was deleted, or is damaged. Damage is recorded
/// in `outcome`. If more members are down than parity covers, damage proves nothing and is an error.
pub fn tolerate<T>(array: &Array, result: Result<T>, outcome: &mut Outcome) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is(Errno::NOENT) => Ok(None),
        Err(error)
            if error.is_damage() && array.members().down() <= array.members().tolerance() =>
        {
            outcome.is_lost = true;
            outcome.is_unreadable |= matches!(error, Error::Unreadable(_));
            Ok(None)
        }
        Err(error) => array.members().writable().and(Err(error)),
    }
}

/// Finds an object's first segment at or after `from`. Returns its key and the number of blocks that it uses.
fn next_segment(
    array: &Array,
    id: ObjectId,
    from: SegmentKey,
    outcome: &mut Outcome,
) -> Result<Option<(SegmentKey, usize)>> {
    let mut on_the_way = Outcome::default();
    let mut find = || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let (contents, subfiles) = object.contents()?;
        // Skip a damaged index node, because the segments below the other nodes can still be visited.
        let pass_over = |error| tolerate::<()>(array, Err(error), &mut on_the_way).map(drop);
        contents.striped().map_or(Ok(None), |it| it.next_segment(subfiles, from, pass_over))
    };
    let found = tolerate(array, find(), outcome)?.flatten();
    *outcome += on_the_way;
    Ok(found.map(|(key, pointer)| (key, pointer.used_blocks as usize)))
}
