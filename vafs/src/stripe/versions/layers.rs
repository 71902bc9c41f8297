//! Adds blocks to the version layers of a striped object, and removes them.

use crate::block::BLOCK;
use crate::error::Result;
use crate::format::change::SpaceFact;
use crate::format::node::Pointer;
use crate::members::Lane;
use crate::ranges::{all_in, count_of, set_of, without};
use crate::space::Placing;
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::read::ReadPlan;
use crate::stripe::segment::Segment;
use crate::stripe::segment_key::SegmentKey;
use crate::stripe::striped::Striped;
use crate::types::Slots;
use rangemap::RangeSet;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Even the smallest log has space for this many blocks.
const FEW_BLOCKS: usize = 16;

/// Blocks of one segment that are not holes, each with its number, in rising order.
pub type Dirtied = Vec<(usize, Blink)>;

/// Iterates over a set of block numbers within a segment.
pub fn each(blocks: &RangeSet<u64>) -> impl Iterator<Item = usize> + Clone {
    blocks.iter().cloned().collect::<Vec<_>>().into_iter().flatten().map(|block| block as usize)
}

impl Striped {
    pub(in crate::stripe) fn all_blocks(&self) -> RangeSet<u64> {
        all_in(0..self.segment_blocks())
    }

    /// Runs `look`, and then unloads the segment again if `look` loaded it and it holds few blocks. A nearly empty
    /// segment takes as much memory as a full one, and a file may have thousands of them.
    pub(in crate::stripe) fn briefly<T>(
        &mut self,
        key: SegmentKey,
        look: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let was_loaded = self.segments.contains_key(&key);
        let result = look(self);
        let held = self.segments.get(&key).and_then(|segment| segment.held.as_ref());
        if !was_loaded && held.is_some_and(|held| count_of(held) < self.segment_blocks() / 64) {
            self.segments.remove(&key);
        }
        result
    }

    /// The blocks that a segment of a version layer holds, including those that it records as holes.
    pub(in crate::stripe) fn held(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
    ) -> Result<RangeSet<u64>> {
        let Some(segment) = self.segment(subfiles, key)? else { return Ok(RangeSet::new()) };
        Ok(segment.held.clone().unwrap_or_else(|| self.all_blocks()))
    }

    /// Like `held`, but limited to `blocks`. It does not copy the segment's set, which may be far larger.
    pub(in crate::stripe) fn held_among(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        blocks: &RangeSet<u64>,
    ) -> Result<RangeSet<u64>> {
        let Some(segment) = self.segment(subfiles, key)? else { return Ok(RangeSet::new()) };
        Ok(match &segment.held {
            Some(held) => without(blocks, &without(blocks, held)),
            None => blocks.clone(),
        })
    }

    /// Returns the subset of `blocks` that is data, and not holes, in this segment.
    pub(in crate::stripe) fn data_among(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        blocks: &RangeSet<u64>,
    ) -> Result<RangeSet<u64>> {
        let Some(segment) = self.segment(subfiles, key)? else { return Ok(RangeSet::new()) };
        let blocks = blocks.iter().cloned().flatten();
        Ok(set_of(blocks.filter(|&block| self.is_data(key, &segment, block))))
    }

    /// Reads some blocks of a segment, to be written elsewhere. A block that cannot be read becomes `Blink::Lost`. Also
    /// returns whether members gave I/O errors, in which case such blocks may be readable later.
    pub(in crate::stripe) fn copy_of(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        blocks: &RangeSet<u64>,
    ) -> Result<(Dirtied, bool)> {
        let mut plan = ReadPlan::default();
        plan.extend(each(blocks).count());
        self.plan_in(subfiles, &mut plan, key, each(blocks).enumerate())?;
        let (read, lost) = plan.run_past_losses(subfiles, Lane::Urgent)?;
        plan.pass(subfiles);
        let mut blinks: Vec<_> = read.into_iter().map(|block| block.map(Blink::Dirty)).collect();
        for index in lost {
            blinks[index] = Some(Blink::Lost);
        }
        let blinks = each(blocks).zip(blinks).filter_map(|(block, blink)| Some((block, blink?)));
        Ok((blinks.collect(), plan.has_erred()))
    }

    /// How many bytes of a `put` have to be logged, because they do not go to holes and so cannot be streamed.
    fn logged_bytes(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        blinks: &Dirtied,
    ) -> Result<u64> {
        let Some(segment) = self.segment(subfiles, key)?.filter(|_| blinks.len() > FEW_BLOCKS)
        else {
            return Ok(0);
        };
        let (geometry, freed) = (&segment.geometry, self.freed_rows(subfiles));
        let (mut groups, mut count) = (BTreeSet::new(), 0);
        for (group, column) in blinks.iter().map(|it| geometry.locate(it.0)) {
            let is_freed = freed.contains(&geometry.row(group));
            count += usize::from(is_freed || !segment.sum(group, column).is_hole());
            groups.extend((is_freed || segment.stored(group) != 0).then_some(group));
        }
        Ok((count + groups.len() * (geometry.sums_per_group() - geometry.data())) as u64 * BLOCK)
    }

    /// Does every step of `put` that can fail: loads or creates the segment, and promises space.
    pub(in crate::stripe) fn prepare_put(
        &mut self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        blinks: &Dirtied,
        placing: Placing,
    ) -> Result<()> {
        let overflow_bytes =
            subfiles.stripes.journal.overflow_bytes(self.logged_bytes(subfiles, key, blinks)?);
        if overflow_bytes > 0 {
            subfiles.space().promise_on(Slots::ALL, overflow_bytes, 0, placing)?;
        }
        let space = |it: &Self, segment: &Segment| {
            it.space_for(it.dirty.get(&key), segment, blinks.iter().map(|it| it.0))
        };
        self.secure(subfiles, (key, blinks.len() as u64 * BLOCK), placing, space)
    }

    pub(in crate::stripe) fn put(&mut self, key: SegmentKey, blinks: Dirtied) {
        for (first, run) in crate::ranges::runs(blinks.into_iter().map(|it| (it.0 as u64, it.1))) {
            let blocks = first as usize..first as usize + run.len();
            let mut run = run.into_iter();
            self.set_blocks(key, blocks, |_, _| run.next());
        }
    }

    /// Adds `blocks` to a segment of a version layer. `blinks` has their data, and the blocks not in `blinks` are
    /// recorded as holes.
    pub(in crate::stripe) fn hold(
        &mut self,
        subfiles: Subfiles<'_>,
        (key, blocks): (SegmentKey, &RangeSet<u64>),
        blinks: Dirtied,
        placing: Placing,
    ) -> Result<()> {
        self.prepare_put(subfiles, key, &blinks, placing)?;
        if let Some(held) = &mut self.edit(key).held {
            held.extend(blocks.iter().cloned());
        }
        self.put(key, blinks);
        Ok(())
    }

    /// Removes all blocks except `blocks` from a segment of a version layer. The segment must be loaded.
    pub(in crate::stripe) fn hold_only(&mut self, key: SegmentKey, blocks: RangeSet<u64>) {
        if blocks.is_empty() {
            return self.drop_found(key);
        }
        self.punch_blocks(key, &without(&self.all_blocks(), &blocks));
        self.edit(key).held = Some(blocks);
    }

    fn edit(&mut self, key: SegmentKey) -> &mut Segment {
        self.touch(key);
        Arc::make_mut(self.segments.get_mut(&key).expect("the segment is loaded"))
    }

    /// Drops a segment if it exists. Call `Forest::find` for the key first.
    pub(in crate::stripe) fn drop_found(&mut self, key: SegmentKey) {
        if let Some(pointer) = self.tree.pointer(key) {
            self.drop_segment(key, pointer);
        }
    }

    /// Marks a loaded segment as holding all of its blocks, as a segment of the present contents does.
    pub(in crate::stripe) fn hold_all(&mut self, key: SegmentKey) {
        if self.segments[&key].held.is_some() {
            self.edit(key).held = None;
        }
    }

    /// Moves a segment to the key `to` without copying any data. `Forest::find` must have shown that `to` is free.
    pub(in crate::stripe) fn move_to(
        &mut self,
        subfiles: Subfiles<'_>,
        (from, pointer): (SegmentKey, Pointer),
        to: SegmentKey,
    ) {
        // The promise is made with `Need::Relief`, which is never refused.
        _ = self.promise_index(subfiles, to);
        self.forget_dense(from);
        self.tree.set(from, None);
        self.recount(from, pointer.used_blocks, 0);
        self.tree.set(to, Some(pointer));
        self.recount(to, 0, pointer.used_blocks);
        if let Some(segment) = self.segments.remove(&from) {
            self.segments.insert(to, segment);
        }
        if let Some(dirty) = self.dirty.remove(&from) {
            self.dirty.insert(to, dirty);
        }
        self.cost.log_bytes += 128;
    }

    /// Drops all version layers without reading them, by freeing every row that the present contents do not use.
    pub(in crate::stripe) fn drop_layers(&mut self, subfiles: Subfiles<'_>) -> Result<()> {
        let live = self.tree.live_pointers(subfiles)?;
        let free = self.rows.complete(&live.iter().map(|it| it.1.extent()).collect());
        let fact = |rows| SpaceFact { members: Slots::ALL, rows, preallocated: false };
        self.cost.log_bytes += 16 * free.len() as u64;
        self.spaces.extend(free.into_iter().map(fact));
        self.forget_layers();
        Ok(())
    }

    /// Forgets all version layers without freeing their rows, which stay in use until the object is emptied.
    pub(in crate::stripe) fn forget_layers(&mut self) {
        self.tree.forget_layers();
        self.segments.retain(|&key, _| !key.is_kept());
        self.dirty.split_off(&SegmentKey::FIRST_KEPT);
        self.kept_blocks = 0;
    }
}
