//! Goes through a set of ids in rising order, a few objects or segments at a time.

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

/// So many visits are under way at once, which gives each member a queue to sort. Those of large
/// segments are few, because each holds its segment in memory.
const SMALL_VISITS: usize = 32;
const MAX_LARGE_VISITS: usize = 6;
const FEW_VISITS: usize = 3;
/// A segment is small if it uses no more than one in so many of its blocks.
const SMALL_SHARE: usize = 16;

/// What a job does with an object: first its head, then each of its segments.
pub trait Visitor: Sync {
    /// Says whose heads are next, which may be read together.
    fn expect_heads(&self, ids: &[ObjectId]);

    fn head(&self, id: ObjectId) -> Result<Head>;

    /// Says that the small segments are done, and a large one is among the next. Nodes lie between
    /// data, so one trip for many of them costs less than one for each.
    fn expect_segment(&self, id: ObjectId, key: SegmentKey);

    /// `previous` is the segment before it, if that was visited.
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
    /// It exists, and its header is not lost.
    pub(super) is_readable: bool,
    pub(super) is_directory: bool,
    /// How many of its entries the visit has dealt with as well.
    pub(super) children_done: u64,
    /// Damage has kept it from some of them.
    pub(super) has_children_left: bool,
}

/// An object that the walk is done with.
pub struct Visited {
    pub(super) id: ObjectId,
    pub(super) head: Head,
}

pub struct Walk {
    todo: RangeSet<u64>,
    /// The shelves that existed when it began. No id in `todo` was newer.
    shelves: Option<BTreeSet<u64>>,
    /// The ids that exist on the present shelf and have not been begun.
    queue: VecDeque<ObjectId>,
    /// Every id below this has been queued.
    listed: u64,
    begun: VecDeque<Begun>,
    resume: Cursor,
    /// The shelves that it has come to, and that were not handed out yet.
    shelves_listed: Vec<u64>,
    pub(super) done_bytes: u64,
}

struct Begun {
    id: ObjectId,
    head: Head,
    previous: Option<SegmentKey>,
    /// The first segment that may be left, or `None` at the end.
    next: Option<SegmentKey>,
}

struct DueSegment {
    /// Of its object, among those that are begun.
    index: usize,
    id: ObjectId,
    previous: Option<SegmentKey>,
    key: SegmentKey,
    used_blocks: usize,
}

/// How much one step takes on.
#[derive(Clone, Copy)]
pub struct Stride {
    pub objects: usize,
    pub segments: usize,
    /// What the cache has to give up for it.
    pub memory_bytes: u64,
    /// How many small visits are under way at once.
    visits: usize,
    large_visits: usize,
    /// For their reads. A visit holds its object's lock while it waits there.
    pub lane: Lane,
}

impl Stride {
    /// Long steps save seeks, and `is_gentle` ones keep programs waiting less. Both go by the size
    /// of a segment, so that a miniature array has many steps too.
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

        // Their headers take at most half of the room for objects.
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

/// They begin in order, so that the disks see them in order too.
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

    /// Everything before this has been visited.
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

    /// Has it go over the segments of an object again, if it is in the middle of that.
    pub fn rewind(&mut self, id: ObjectId) {
        for begun in self.begun.iter_mut().filter(|it| it.id == id && it.head.is_readable) {
            (begun.previous, begun.next) = (None, Some(SegmentKey::present(0)));
        }
        self.resume.rewind(id);
    }

    /// The shelves that it has finished since this was last asked.
    pub fn take_finished_shelves(&mut self) -> Vec<u64> {
        let present = self.cursor().id / SHELF_IDS;
        self.shelves_listed.extract_if(.., |shelf| *shelf < present).collect()
    }

    /// The objects that it is in the middle of, with what it has found so far.
    pub fn unfinished(&self) -> impl Iterator<Item = (ObjectId, Outcome)> {
        self.begun.iter().map(|begun| (begun.id, begun.head.outcome))
    }

    pub fn is_refused_so_far(&self) -> bool {
        self.begun.front().is_some_and(|begun| begun.head.outcome.is_refused)
    }

    /// Returns the objects that it finished, or `None` at the end.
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

    /// Moves past as many segments of the objects that are begun as one step takes on.
    fn next_segments(&mut self, array: &Array, stride: Stride) -> Result<Vec<DueSegment>> {
        let mut due = Vec::new();
        let mut blocks = 0;
        let segment_blocks = array.members().sizing().segment_blocks;
        for (index, begun) in self.begun.iter_mut().enumerate() {
            while let Some(from) = begun.next.filter(|_| blocks < stride.segments * segment_blocks)
            {
                let found = next_segment(array, begun.id, from, &mut begun.head.outcome)?;
                begun.next = found.map(|(key, _)| key.next());
                // A segment that is due may yet move to a layer, so those are looked at after its visit.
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
            // Those that answered may not know of all that exist.
            array.members().writable()?;
        }

        let Some(shelf) = next else { return Ok(false) };
        self.shelves_listed.push(shelf);
        self.queue = ids.into_iter().filter(|id| self.todo.contains(&id.0)).collect();
        self.listed = ids_of(shelf).end;
        Ok(true)
    }
}

/// An object may be deleted or found damaged at any point of a visit. Neither stops the walk.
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

/// The number of an object's first segment from `from` on, and the blocks that it uses.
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
        // What lies below the other index nodes is still worth a visit.
        let pass_over = |error| tolerate::<()>(array, Err(error), &mut on_the_way).map(drop);
        contents.striped().map_or(Ok(None), |it| it.next_segment(subfiles, from, pass_over))
    };
    let found = tolerate(array, find(), outcome)?.flatten();
    *outcome += on_the_way;
    Ok(found.map(|(key, pointer)| (key, pointer.used_blocks as usize)))
}
