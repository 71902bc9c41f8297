//! Seals a striped object: turns its dirty tables into the blocks, parity and tree nodes of a `Change`.

use super::blinks::{Blink, Table};
use super::gathered::Gathered;
use super::layout::Group;
use super::rows::RowBounds;
use super::segment_key::SegmentKey;
use super::striped::Striped;
use super::{Segment, Subfiles};
use crate::block::{Block, Sum, Summer};
use crate::coder::first_columns;
use crate::error::Result;
use crate::format::change::Change;
use crate::format::node::{LeafRef, Pointer};
use crate::members::Lane;
use crate::ranges::runs;
use crate::space::Placing;
use crate::types::{Slot, ones};
use rangemap::RangeSet;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// A seal with at least this many dirty tables is taken to be part of a long write.
const LONG_WRITE_TABLES: usize = 256;
const RETRIES: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Striped {
    /// Reads the unchanged blocks of each group that has a dirty block, as the new parity needs them. They are verified
    /// like any read, so corrupt data cannot get into parity. Fails if the host is short of resources, or if blocks are
    /// missing while the array is not writable. Nothing is sealed then, and a later try may do better.
    pub fn complete_tables(&mut self, subfiles: Subfiles<'_>) -> Result<()> {
        for (&key, dirty) in &mut self.dirty {
            dirty.tables.retain(|_, table| table.blinks.iter().any(Blink::is_dirty));
            let segment = &self.segments[&key];
            let absent = |(&group, table): (&Group, &Table)| {
                let stored = ones(segment.stored(group) & first_columns(table.blinks.len()));
                let absent = stored.filter(|&column| matches!(table.blinks[column], Blink::Absent));
                Some((group, absent.fold(0, |set, column| set | 1 << column)))
                    .filter(|want| want.1 != 0)
            };
            let wants: Vec<_> =
                dirty.tables.iter().filter(|it| it.1.coded.is_none()).filter_map(absent).collect();
            for mut gathered in fetch_persistently(subfiles, key, segment, &wants)? {
                let table = dirty.tables.get_mut(&gathered.group).expect("it was asked for");
                if gathered.missing() != 0 {
                    subfiles.members().writable()?;
                    subfiles.damage(gathered.is_cut_short_by_errors());
                    write_past_damage(subfiles, segment, &gathered, table);
                }
                for column in ones(gathered.wanted & gathered.known) {
                    let sum = segment.sum(gathered.group, column);
                    table.blinks[column] = gathered.blocks[column]
                        .take()
                        .map_or(Blink::Absent, |block| Blink::Clean(block, sum));
                }
            }
            dirty.tables.retain(|_, table| table.blinks.iter().any(Blink::is_dirty));
        }
        Ok(())
    }

    /// Adds the dirty blocks, their parity and the changed tree nodes to `change`. Call this after `complete_tables`,
    /// so that each group has the blocks that its parity needs.
    pub fn seal(
        &mut self,
        subfiles: Subfiles<'_>,
        change: &mut Change,
        commit: u64,
        placing: Placing,
    ) {
        let freed = self.freed_rows(subfiles);
        let summer = subfiles.members().summer();
        self.keep_tail(subfiles);
        self.flush_spaces(change);
        for (key, dirty) in std::mem::take(&mut self.dirty) {
            let segment = self.segments.get_mut(&key).expect("a dirty segment stays loaded");
            let old = self.tree.pointer(key).expect("a dirty segment is in the tree");
            change.kept_rows.extend((key.is_kept()).then(|| old.extent()));

            let mut sealing = Sealing {
                segment: Arc::make_mut(segment),
                change,
                summer,
                freed: &freed,
                streams: BTreeMap::new(),
                frees: BTreeMap::new(),
            };
            let per_leaf = sealing.segment.geometry.groups_per_leaf();
            let leaves: BTreeSet<usize> =
                dirty.tables.keys().map(|group| group / per_leaf).collect();
            for (group, table) in dirty.tables {
                sealing.group(group, table);
            }
            let (segment, has_streamed_node) = sealing.finish(leaves, commit, old.commit == 0);
            let used_blocks = segment.used_blocks(subfiles.members().sizing().segment_blocks);
            // In a version layer, a segment without data is still needed if it records that blocks were holes.
            let holds_any = segment.held.as_ref().is_none_or(|held| !held.is_empty());
            if used_blocks == 0 && !(key.is_kept() && holds_any) {
                self.drop_segment(key, old);
                continue;
            }
            let node = segment.node();
            let pointer = Pointer {
                leaves: segment.leaves.len() as u32,
                sum: summer.sum(&node),
                commit,
                used_blocks,
                ..old
            };
            if !has_streamed_node {
                change.put(old.holders, old.row, node);
            }
            self.recount(key, old.used_blocks, used_blocks);
            self.tree.set(key, Some(pointer));
        }
        self.flush_spaces(change);
        let members = subfiles.members();

        self.tree.seal(change, (commit, summer), &mut self.rows, RowBounds::of(members), |old| {
            old.filter(|&it| subfiles.space().suit_shape(it, placing))
                .unwrap_or_else(|| subfiles.space().choose_homes(subfiles.id, placing))
        });
        self.cost = Default::default();
    }

    /// Puts the last stripe of a long write in the cache. A commit can cut the write in the middle of a stripe, and the
    /// next seal then needs these blocks to compute parity.
    fn keep_tail(&self, subfiles: Subfiles<'_>) {
        let tables: usize = self.dirty.values().map(|dirty| dirty.tables.len()).sum();
        let Some((&key, dirty)) = self
            .dirty
            .range(..SegmentKey::FIRST_KEPT)
            .next_back()
            .filter(|_| tables >= LONG_WRITE_TABLES)
        else {
            return;
        };
        let chunk_blocks = self.segments[&key].geometry.layout.chunk_blocks;
        for (&group, table) in dirty.tables.iter().rev().take(chunk_blocks) {
            let clean = |(column, blink): (usize, &Blink)| {
                blink
                    .block()
                    .map(|block| (column, Blink::Clean(block.clone(), self.summer.sum(block))))
            };
            let blinks: Vec<_> = table.blinks.iter().enumerate().filter_map(clean).collect();
            subfiles.stripes.cache.visit(subfiles.id, key, |cache| {
                cache.put(group, table.blinks.len(), blinks.into_iter())
            });
        }
    }

    pub fn flush_spaces(&mut self, change: &mut Change) {
        for fact in self.spaces.drain(..) {
            change.space(fact);
        }
    }
}

/// Like `Subfiles::fetch`, but retries after an I/O error, since an accepted write may depend on the result.
fn fetch_persistently(
    subfiles: Subfiles<'_>,
    key: SegmentKey,
    segment: &Segment,
    wants: &[(Group, u32)],
) -> Result<Vec<Gathered>> {
    let fetch = || subfiles.fetch(key, segment, wants.iter().copied(), Lane::Urgent);
    for _ in 0..RETRIES {
        let groups = fetch()?;
        if !groups.iter().any(Gathered::is_cut_short_by_errors) {
            return Ok(groups);
        }
        threads::sleep(RETRY_PAUSE);
    }
    fetch()
}

/// Handles a changed group whose unchanged blocks cannot all be read. If those blocks are permanently lost, they are
/// marked as lost. Otherwise the group is written without parity.
fn write_past_damage(
    subfiles: Subfiles<'_>,
    segment: &Segment,
    gathered: &Gathered,
    table: &mut Table,
) {
    if gathered.is_beyond_hope() {
        for column in ones(gathered.missing()) {
            table.blinks[column] = Blink::Lost;
        }
        return;
    }
    // The group can have no parity until a member returns, so a new block is stored only on its own member. If that
    // member is not in use, the write is dropped, and the next sync reports the failure.
    let admitted = subfiles.members().admitted();
    for (column, blink) in table.blinks.iter_mut().enumerate() {
        let has_member = admitted.has(segment.geometry.member(gathered.group, column));
        if matches!(blink, Blink::Dirty(_)) && !has_member {
            *blink = Blink::Absent;
            subfiles.stripes.unstored.note(subfiles.id);
        }
    }
}

/// The state of sealing one segment.
struct Sealing<'a> {
    segment: &'a mut Segment,
    change: &'a mut Change,
    summer: Summer,
    freed: &'a RangeSet<u64>,
    streams: BTreeMap<Slot, Vec<(u64, Block)>>,
    frees: BTreeMap<Slot, RangeSet<u64>>,
}

impl Sealing<'_> {
    fn group(&mut self, group: Group, mut table: Table) {
        let geometry = &self.segment.geometry;
        let stored = self.segment.stored(group);
        let data = geometry.data();
        let row = geometry.row(group);
        // A block that could not be read keeps its checksum, in case its member returns.
        let unread = ones(stored & first_columns(data))
            .filter(|&column| matches!(table.blinks[column], Blink::Absent));
        let unread: Vec<_> = unread.collect();

        let mut coded = table
            .coded
            .take()
            .map_or_else(|| table.code(self.summer, geometry.width()), |coded| *coded);
        debug_assert!(
            data == 1 || coded.parity.is_empty() || coded.parity.len() == geometry.width() - data,
            "data is committed with only a part of its parity"
        );
        if !unread.is_empty() {
            coded.parity.clear();
            coded.sums[data..].fill(Sum::UNKNOWN);
        }
        for column in unread {
            coded.sums[column] = self.segment.sum(group, column);
        }

        let was_punched = table.blinks.iter().any(|blink| matches!(blink, Blink::Punched));
        let dirty = table
            .blinks
            .into_iter()
            .map(|blink| if let Blink::Dirty(block) = blink { Some(block) } else { None });
        let blocks = dirty.chain(coded.parity.into_iter().map(Some)).chain(std::iter::repeat(None));
        let may_stream = !self.freed.contains(&row);
        for (column, block) in blocks.take(geometry.width()).enumerate() {
            let slot = geometry.member(group, column);
            match block {
                // This place is a hole in every commit so far, so a crash is harmless if the block is written before
                // the commit.
                Some(block) if may_stream && stored >> column & 1 == 0 => {
                    self.streams.entry(slot).or_default().push((row, block))
                }
                Some(block) if data == 1 => {
                    self.change.put(geometry.members(), row, block);
                    break;
                }
                Some(block) => self.change.put(slot.into(), row, block),
                None if was_punched && coded.sums[column].is_hole() => {
                    self.frees.entry(slot).or_default().insert(row..row + 1);
                }
                None => {}
            }
        }
        self.segment.set_sums(group, &coded.sums);
    }

    /// Seals the leaves above the changed groups. If the segment is new and has all its leaves, its node and leaves are
    /// streamed in front of its data, which saves the checkpoint a seek. Returns the segment, and whether the node was
    /// streamed.
    fn finish<'s>(self, leaves: BTreeSet<usize>, commit: u64, is_new: bool) -> (&'s Segment, bool)
    where
        Self: 's,
    {
        let Self { segment, change, summer, freed, mut streams, frees } = self;
        let mut nodes = Vec::new();
        for leaf in leaves {
            segment.leaves.resize(segment.leaves.len().max(leaf + 1), LeafRef::default());
            let block = segment.leaf(leaf);
            segment.leaves[leaf] = LeafRef {
                sum: block.as_ref().map(|it| summer.sum(it)).unwrap_or_default(),
                commit,
            };
            nodes.extend(block.map(|block| (segment.geometry.leaf_row(leaf), block)));
        }
        let geometry = &segment.geometry;
        let streams_nodes = is_new
            && nodes.len() == geometry.leaves()
            && !freed.overlaps(&(geometry.base..geometry.row(0)));
        if streams_nodes {
            change.parity_rows.extend(geometry.parity_members().map(|it| (it, geometry.extent())));
            nodes.insert(0, (geometry.base, segment.node()));
            for slot in geometry.node_holders().iter() {
                streams.entry(slot).or_default().splice(..0, nodes.iter().cloned());
            }
        } else {
            for (row, block) in nodes {
                change.put(geometry.node_holders(), row, block);
            }
        }
        for (slot, blocks) in streams {
            let runs = runs(blocks).into_iter();
            change.streams.extend(runs.map(|(row, run)| ((slot, row), run.into())));
        }
        for (slot, rows) in frees {
            for rows in rows {
                change.free(slot.into(), rows);
            }
            for fact in segment.preallocation(slot.into()) {
                change.space(fact);
            }
        }
        (segment, streams_nodes)
    }
}
