//! What a restripe does with each object: moves it to the array's current shape, one segment at a time.
//!
//! Moving a segment is an ordinary change:
//!
//! 1. The segment is read, with no lock held.
//! 2. Under the object's lock, its blocks become dirty blocks of a new extent that has the new layout.
//! 3. The commit streams that copy and syncs it, and then logs the pointer to it.
//! 4. The next checkpoint frees the old extent.

use super::apply_policy::mark_policy_pending;
use super::walk::{Head, Visitor, tolerate};
use crate::array::Array;
use crate::block::BLOCK;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::members::Lane;
use crate::objects::{Depth, Locked};
use crate::space::{Need, Placing};
use crate::stripe::{OnBadBlock, Outcome, SegmentCopy, SegmentKey, Source};
use crate::types::{ObjectId, Policy};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use threads::Mutex;

pub struct Restriper<'a> {
    array: &'a Array,
    /// The objects that are too large for the new shape.
    refused: &'a RangeSet<u64>,
    gives_up: bool,
    /// `Some` only in the policy job. The flag is set once an object has lacked the space for more parity.
    pub(super) is_full: Option<&'a AtomicBool>,
    /// Lets one segment move at a time. In a nearly full array, the space that one move has waited for must not go to
    /// another.
    turn: Mutex<()>,
}

/// How to place a segment that is moved. If the object's policy is pending, only the policy job (`applies_policy`)
/// raises the segment's parity, so that no other job has to wait for the space that this takes.
fn placing_of(object: &mut Locked<'_>, key: SegmentKey, applies_policy: bool) -> Result<Placing> {
    let keeps_parity = object.record().is_policy_pending && !applies_policy;
    let (contents, subfiles) = object.contents()?;
    let mut placing = Placing { is_move: !applies_policy, ..contents.placing(Need::Names) };
    let segment = contents.striped().filter(|_| keeps_parity).map(|it| it.segment(subfiles, key));
    if let Some(old) = segment.transpose()?.flatten() {
        let own = Policy::Parity((old.geometry.width() - old.geometry.data()) as u8);
        placing.class.policy = placing.class.policy.min(own);
    }
    Ok(placing)
}

/// Moves a segment onto as many members as have space. If that is not all of them, it fails with `ENOSPC` unless
/// `settles` is set. The caller can then retry after a checkpoint, which may free the old extents of earlier moves.
pub fn move_segment(
    array: &Array,
    id: ObjectId,
    key: SegmentKey,
    applies_policy: bool,
    settles: bool,
    source: Source<'_>,
) -> Result<()> {
    let members = array.members();
    let mut object = array.lock(id, Depth::Confirmed)?;
    let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
    let placing = placing_of(&mut object, key, applies_policy)?;
    let (contents, subfiles) = object.contents()?;
    let Some(striped) = contents.striped() else { return Ok(()) };
    let Some(old) = striped.segment(subfiles, key)? else { return Ok(()) };
    let bytes = u64::from(old.used_blocks(members.sizing().segment_blocks)) * BLOCK;
    let freed = (old.geometry.members(), bytes / old.geometry.data() as u64);
    let slots = if placing.everywhere {
        members.staying()
    } else {
        array.space().choose_stripe(bytes, true, freed, placing)?
    };
    if slots != members.staying() && !settles {
        return Err(Errno::NOSPC.into());
    }
    striped.relocate(subfiles, key, slots, placing, source)
}

/// Moves the index nodes above a segment to members that suit the array's present shape.
pub fn move_index(array: &Array, id: ObjectId, key: SegmentKey) -> Result<()> {
    array.change(Need::Names, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
        let (contents, subfiles) = object.contents()?;
        contents.striped().map_or(Ok(()), |striped| striped.rewrite_index(subfiles, key))
    })
}

/// Moves an object's header to members that suit the array's current shape. Returns the header's size in bytes.
pub fn move_header(array: &Array, id: ObjectId) -> Result<u64> {
    array.change(Need::Names, || {
        let mut object = array.lock(id, Depth::Confirmed)?;
        let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
        let (contents, subfiles) = object.contents()?;
        contents.rehome(subfiles, Need::Names).map(|()| contents.header_bytes())
    })
}

impl<'a> Restriper<'a> {
    pub fn new(array: &'a Array, refused: &'a RangeSet<u64>, gives_up: bool) -> Self {
        Self { array, refused, gives_up, is_full: None, turn: Mutex::new(()) }
    }

    /// Handles a lack of space by leaving the object for later, because moving other objects may free some. If commits
    /// are failing, it returns the error instead.
    fn without_room(&self, error: Error) -> Result<Outcome> {
        match self.array.batches().is_failing() {
            true => Err(error),
            false => Ok(Outcome { is_refused: true, lacks_room: true, ..Outcome::default() }),
        }
    }

    /// Moves one segment to the current shape, unless it already has that shape.
    fn slide(&self, id: ObjectId, key: SegmentKey, outcome: &mut Outcome) -> Result<()> {
        self.array.objects().prefetch_segment(id, key, Lane::Urgent);
        let array = self.array;
        let mut object = self.array.lock(id, Depth::Confirmed)?;
        let applies_policy = self.is_full.is_some();
        let placing = placing_of(&mut object, key, applies_policy)?;
        let (contents, subfiles) = object.contents()?;
        let Some(striped) = contents.striped() else { return Ok(()) };
        let Some(old) = striped.segment(subfiles, key)? else { return Ok(()) };
        // The generation alone does not prove that the segment has the new shape: its members may have been chosen just
        // before the shape changed.
        let geometry = &old.geometry;
        let members = array.members();
        let staying = members.staying();
        let parity = geometry.width() - geometry.data();
        let wanted = array.space().parity_for(placing);
        let is_new = (geometry.members() - staying).is_empty()
            && match self.is_full {
                Some(_) => parity == wanted,
                None => {
                    geometry.layout.generation >= members.superblock().generation
                        && parity >= wanted
                }
            };
        // An older segment can be right too, for example if a cancelled reshape had not reached it.
        let is_right = geometry.members() == staying && parity == wanted;
        if is_new || is_right {
            let has_misplaced_index = striped.has_misplaced_index(subfiles, key, placing);
            drop(object);
            return if has_misplaced_index { move_index(array, id, key) } else { Ok(()) };
        }
        // Once space has run out, skip segments that need more parity. Those that free space still move.
        if parity < wanted && self.is_full.is_some_and(|it| it.load(Relaxed)) {
            return Err(Errno::NOSPC.into());
        }
        let per = striped.segment_blocks();
        let link = subfiles.link().clone();
        let mut plan = striped.plan_segment(subfiles, key)?;
        drop(object);
        let subfiles = array.stripes().subfiles(id, &link, OnBadBlock::Ignore);
        // Skip the unlocked read if the object has slow sectors. A failed read is repeated under the lock, and would
        // wait for them a second time.
        let is_quick = !members.disks().have_slow_place_in(id);
        let blocks = is_quick.then(|| plan.run(subfiles, Lane::Bulk).ok()).flatten();
        let copy = blocks.map(|blocks| SegmentCopy { segment: old.clone(), blocks });
        plan.pass(subfiles);
        let (mut is_retry, _turn) = (false, self.turn.lock());
        // Wait for the batch as an ordinary write does. If this fails, the change below reports the error.
        _ = array.committer().await_batch_for_data();
        let has_losses = Cell::new(false);
        let source =
            Source { copy: copy.as_ref(), gives_up: self.gives_up, has_losses: Some(&has_losses) };
        let mut attempt = || {
            array.change(Need::Names, || {
                move_segment(
                    array,
                    id,
                    key,
                    applies_policy,
                    std::mem::replace(&mut is_retry, true),
                    source,
                )
            })
        };
        match attempt() {
            // The extra parity of a policy, such as a mirror on a new member, may not fit. Leave that to the policy
            // job, and move the segment with the parity that it has.
            Err(error)
                if error.is(Errno::NOSPC)
                    && !applies_policy
                    && wanted > parity.max(members.parity()) =>
            {
                mark_policy_pending(array, id).and_then(|()| attempt())?
            }
            result => result?,
        }
        outcome.is_lost = has_losses.get();
        outcome.bytes = u64::from(old.used_blocks(per as usize)) * BLOCK;
        // A small cache cannot hold both this segment and the next, so commit this one first.
        if outcome.bytes > members.options().cache_bytes / 2 {
            drop(copy);
            _ = array.committer().commit_if_due();
        }
        Ok(())
    }
}

impl Visitor for Restriper<'_> {
    fn expect_segment(&self, id: ObjectId, key: SegmentKey) {
        self.array.objects().prefetch_segment(id, key, Lane::Bulk);
    }

    fn expect_heads(&self, ids: &[ObjectId]) {
        self.array.objects().prefetch_records(ids);
    }

    fn head(&self, id: ObjectId) -> Result<Head> {
        let array = self.array;
        let mut head = Head::default();
        let bytes = match move_header(array, id) {
            Err(error) if error.is(Errno::NOSPC) => {
                return self.without_room(error).map(|outcome| Head { outcome, ..head });
            }
            moved => tolerate(array, moved, &mut head.outcome)?,
        };
        head.is_readable = bytes.is_some();
        head.outcome.bytes = bytes.unwrap_or(0).max(BLOCK);
        Ok(head)
    }

    fn segment(&self, id: ObjectId, _: Option<SegmentKey>, key: SegmentKey) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        if self.refused.contains(&id.0) {
            return Ok(outcome);
        }
        match self.slide(id, key, &mut outcome) {
            Err(error) if error.is(Errno::FBIG) => Ok(Outcome { is_refused: true, ..outcome }),
            Err(error) if error.is(Errno::NOSPC) && self.is_full.is_none() => {
                self.without_room(error)
            }
            result => tolerate(self.array, result, &mut outcome).map(|_| outcome),
        }
    }
}
