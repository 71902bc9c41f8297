//! The audit: checks the metadata blocks, and compares the bitmaps with the blocks that the inodes use. It runs in
//! short steps while the store is in use.
//!
//! It works by mark and sweep. It marks everything that is reachable from a name, an open handle or the list of
//! orphans, and then frees the rest. Each concurrent change tells the audit which inodes are alive, and which blocks
//! the change has allocated or freed. The sweep leaves those blocks alone.
//!
//! A bad block without a good twin hides whatever it points to. A cautious audit then frees nothing, because the block
//! may become readable again, and the hidden files may be the array's last copy.

use super::Result;
use super::bitmaps::{Bitmap, Entry};
use super::change::{Change, Effects};
use super::directory::entry_of;
use super::filesystem::Filesystem;
use super::geometry::{ANCHOR, GROUP, ROOT, SPAN_GROUPS, group_start, twin_of};
use super::inode::{Inode, InodeId, SLOTS, slots};
use super::label::read_labels;
use super::map::Stretch;
use super::marks::Marks;
use super::meta::{Meta, Role};
use super::node::ALL_KEYS;
use super::twins::read_twin;
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const ITEMS_A_VISIT: usize = 256;
/// Other calls wait while a step runs, so a step ends after `VISITS_A_STEP` visits or `READS_A_STEP` device reads.
const VISITS_A_STEP: usize = 256;
const READS_A_STEP: usize = 8;
/// A directory's names point to inodes in random order. For a directory with up to this many names, the inode numbers
/// are therefore gathered and sorted before the inodes are read. A larger directory is visited last, when most of its
/// inodes have already been reached through their other names.
const MAX_EARLY_NAMES: u64 = 8192;

/// An audit in progress. Lock it only while holding the state lock.
pub type SharedAudit = Arc<parking_lot::Mutex<Audit>>;

/// What the audit knows about one block of inodes. `reached`, `used` and `changed` have a bit for each inode.
#[derive(Clone, Copy, Default)]
struct SlotMarks {
    reached: u8,
    used: u8,
    changed: u8,
    /// For each inode, the number of names found minus its link count.
    excess: [i16; SLOTS],
    /// The low bits of each reached inode's generation. A directory that lost a write may name an earlier inode of the same
    /// number, and that name must not count for the present one.
    generations: [u16; SLOTS],
}

impl SlotMarks {
    fn unreached(&self) -> u8 {
        self.used & !self.reached
    }

    fn is_miscounted(&self, slot: usize) -> bool {
        self.excess[slot] != 0 && (self.reached & !self.changed) >> slot & 1 == 1
    }
}

/// A piece of work that is queued during marking.
enum Errand {
    /// Start visiting an inode that has just been reached.
    Begin(InodeId),
    /// Continue visiting an inode's tree, from this key.
    Visit(InodeId, u64),
    /// Collect the inodes that a directory's names point to. Holds the directory, the next key, and the inodes so far.
    Gather(InodeId, u64, Vec<InodeId>),
    /// Mark the collected inodes as reached. They are sorted by descending number, and taken from the end.
    Reach(Vec<InodeId>),
}

#[derive(Default)]
enum Stage {
    #[default]
    Marking,
    /// Frees unreachable inodes and corrects link counts. Holds the blocks of inodes that still need this.
    Clearing(Vec<u64>),
    /// Corrects the bitmaps. Holds the number of the next group.
    Sweeping(u64),
    Done,
}

/// What an audit is allowed to change.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Licence {
    /// Only count the faults, and change nothing.
    #[default]
    Count,
    /// Repair whatever can be repaired without giving up a file.
    Cautious,
    /// Also free whatever bad blocks hide, and mark the store as ruined if two files share a block.
    GiveUp,
}

#[derive(Default)]
pub struct Audit {
    licence: Licence,
    /// Whether a cautious audit has skipped a bad block, and so has not seen everything that is in use.
    is_blind: bool,
    stage: Stage,
    inodes: FxHashMap<u64, SlotMarks>,
    /// The queued work, which is taken from the back.
    waiting: VecDeque<Errand>,
    metadata: Marks,
    data: Marks,
    /// The data blocks that have been marked more than once.
    twice: Marks,
    /// The blocks that were allocated or freed during the audit.
    changed: Marks,
    faults: u64,
    /// Whether some block has two owners, so that either may have overwritten the other's data.
    has_crossed_blocks: bool,
}

impl Audit {
    fn has_reached(&self, id: InodeId) -> bool {
        let is_same = |it: &SlotMarks| it.generations[id.slot()] == id.generation as u16;
        self.inodes
            .get(&id.address())
            .is_some_and(|it| it.reached >> id.slot() & 1 == 1 && is_same(it))
    }

    fn reach(&mut self, id: InodeId, needs_visit: bool) {
        if !self.has_reached(id) {
            self.marks(id).reached |= 1 << id.slot();
            self.marks(id).generations[id.slot()] = id.generation as u16;
            self.waiting.extend(needs_visit.then_some(Errand::Begin(id)));
        }
    }

    fn marks(&mut self, id: InodeId) -> &mut SlotMarks {
        self.inodes.entry(id.address()).or_default()
    }

    fn count_names(&mut self, id: InodeId, more: i16) {
        let excess = &mut self.marks(id).excess[id.slot()];
        *excess = excess.wrapping_add(more);
    }

    fn mark_metadata(&mut self, address: u64, has_twin: bool) {
        for address in [address].into_iter().chain(has_twin.then(|| twin_of(address))) {
            self.metadata.insert(address..address + 1, None);
        }
    }

    fn mark_all(&mut self, change: &Change<'_>, addresses: &[u64]) {
        addresses
            .iter()
            .for_each(|address| self.mark_metadata(*address, change.twinned.contains(address)));
    }

    fn note_skipped(&mut self, change: &Change<'_>) {
        self.is_blind |= self.licence == Licence::Cautious && change.skipped_blocks > 0;
    }

    /// Whether the audit may remove items and links that point to nothing.
    fn may_drop(&mut self, change: &Change<'_>) -> bool {
        self.note_skipped(change);
        self.licence != Licence::Count && !self.is_blind
    }

    /// Updates the marks for a step that was applied while the audit is running.
    pub fn follow(&mut self, effects: &Effects) {
        effects.born.iter().for_each(|&id| self.reach(id, false));
        effects.saved.iter().chain(&effects.opened).for_each(|&id| self.reach(id, true));
        effects.saved.iter().for_each(|&id| self.marks(id).changed |= 1 << id.slot());
        for &id in &effects.ended {
            self.marks(id).reached &= !(1 << id.slot());
            self.marks(id).used &= !(1 << id.slot());
        }
        effects
            .taken
            .iter()
            .chain(effects.freed.iter())
            .for_each(|blocks| self.changed.insert(blocks.clone(), None));
        let is_allocated = |it: &(&u64, &Meta)| matches!(it.1.role, Role::Inodes | Role::Node);
        effects
            .blocks
            .iter()
            .filter(is_allocated)
            .for_each(|it| self.mark_metadata(*it.0, it.1.has_twin));
    }

    fn begin(&mut self, change: &mut Change<'_>) -> Result<()> {
        let (orphans, scan) = change.orphans()?;
        self.mark_all(change, &scan.nodes);
        for key in scan.bad_links {
            self.faults += 1;
            if self.may_drop(change) {
                change.set_orphan(key, None)?;
            }
        }
        let roots = orphans
            .into_iter()
            .chain(change.filesystem.open_inodes.by_name())
            .chain([change.root.top]);
        for id in roots.collect::<Vec<_>>() {
            change.inode(id)?.into_iter().for_each(|_| self.reach(id, true));
        }
        Ok(())
    }

    fn gather(
        &mut self,
        change: &mut Change<'_>,
        dir: InodeId,
        from: u64,
        mut ids: Vec<InodeId>,
    ) -> Result<()> {
        let inode = if self.has_reached(dir) { change.inode(dir)? } else { None };
        let Some(inode) = inode else { return Ok(()) };
        let items = change.scan_inode(&inode, from..ALL_KEYS.end, ITEMS_A_VISIT)?.items;
        ids.extend(items.iter().map(|item| entry_of(&item.1).0));
        match items.get(ITEMS_A_VISIT - 1).filter(|_| (ids.len() as u64) < 2 * MAX_EARLY_NAMES) {
            Some(last) => self.waiting.push_back(Errand::Gather(dir, last.0 + 1, ids)),
            None => {
                ids.sort_unstable_by_key(|id| std::cmp::Reverse(id.number));
                self.waiting.push_back(Errand::Reach(ids));
            }
        }
        Ok(())
    }

    /// Marks the next of `ids` as reached. A missing inode is skipped here, and handled when its directory is visited.
    fn reach_next(&mut self, change: &mut Change<'_>, mut ids: Vec<InodeId>) -> Result<()> {
        let Some(id) = ids.pop() else { return Ok(()) };
        self.waiting.push_back(Errand::Reach(ids));
        if !self.has_reached(id) && change.inode(id)?.is_some_and(|it| it.links > 0) {
            self.reach(id, true);
        }
        Ok(())
    }

    fn visit(
        &mut self,
        change: &mut Change<'_>,
        id: InodeId,
        from: u64,
        is_first: bool,
    ) -> Result<()> {
        // If the inode has been freed since it was queued, its block may hold something else by now.
        let inode = if self.has_reached(id) { change.inode(id)? } else { None };
        let Some(mut inode) = inode else { return Ok(()) };
        let payload = change.inode_block(id.address())?.unwrap_or_default();
        let used =
            slots(&payload).iter().rfold(0, |bits, slot| bits << 1 | u8::from(!slot.is_empty()));
        self.marks(id).used = used;
        self.mark_all(change, &[id.address()]);
        let scan = change.scan_inode(&inode, from..ALL_KEYS.end, ITEMS_A_VISIT)?;
        self.mark_all(change, &scan.nodes);
        if let Some(last) =
            scan.items.get(ITEMS_A_VISIT - 1).filter(|_| is_first && inode.is_directory())
        {
            // The keys of names are evenly spread hashes, so the first keys give an estimate of the directory's size.
            match last.0 / (ITEMS_A_VISIT as u64) < u64::MAX / MAX_EARLY_NAMES {
                true => self.waiting.push_front(Errand::Visit(id, 0)),
                false => {
                    self.waiting.extend([Errand::Visit(id, 0), Errand::Gather(id, 0, Vec::new())])
                }
            }
            return Ok(());
        }
        if let Some(&key) = scan.bad_links.first().filter(|_| self.may_drop(change)) {
            self.waiting.push_back(Errand::Visit(id, from));
            return self.drop_item(change, &mut inode, key);
        }
        self.faults += scan.bad_links.len() as u64;
        if from == 0 {
            self.count_names(id, (inode.links as i16).wrapping_neg());
        }
        let (place, mut next) = (self.waiting.len(), from);
        let mut is_done = scan.items.len() < ITEMS_A_VISIT;
        for item in &scan.items {
            if next > from && is_spent(change) {
                is_done = false;
                break;
            }
            let is_sound = match inode.is_directory() {
                true => self.follow_name(change, entry_of(&item.1).0)?,
                false => Stretch::decode(item, change.geometry)
                    .inspect(|stretch| {
                        let unseen = stretch.part(from..ALL_KEYS.end).map(|it| it.addresses());
                        self.data.insert(unseen.unwrap_or_default(), Some(&mut self.twice));
                    })
                    .is_some(),
            };
            if !is_sound {
                self.drop_item(change, &mut inode, item.0)?;
            }
            next = item.0 + 1;
        }
        // Visit the inodes that were just found before the rest of this one, so that the queue stays short.
        if !is_done {
            self.waiting.insert(place, Errand::Visit(id, next));
        }
        Ok(())
    }

    fn follow_name(&mut self, change: &mut Change<'_>, id: InodeId) -> Result<bool> {
        let is_there = self.has_reached(id) || change.named_inode(id)?.is_some();
        if is_there {
            self.reach(id, true);
            self.count_names(id, 1);
        }
        Ok(is_there)
    }

    fn drop_item(&mut self, change: &mut Change<'_>, inode: &mut Inode, key: u64) -> Result<()> {
        self.faults += 1;
        if self.may_drop(change) {
            change.set_item_of(inode, key, None).and_then(|()| change.save(inode))
        } else {
            Ok(())
        }
    }

    fn clear(&mut self, change: &mut Change<'_>, address: u64) -> Result<()> {
        let marks = self.inodes.get(&address).copied().unwrap_or_default();
        for (slot, number) in (address * SLOTS as u64..).take(SLOTS).enumerate() {
            if marks.unreached() >> slot & 1 == 1 && change.inode_block(address)?.is_some() {
                self.faults += 1;
                change.set_slot(InodeId { number, generation: 0 }, &[])?;
            } else if marks.is_miscounted(slot) && let Some(inode) = change.inode_numbered(number)?
        // Never set a link count to 0: the top directory has no name, and an open inode may have none.
        && let Some(links @ 1..) = inode.links.checked_add_signed(marks.excess[slot].into())
            {
                self.faults += 1;
                change.save(&Inode { links, ..inode })?;
            }
        }
        Ok(())
    }

    fn sweep(&mut self, change: &mut Change<'_>, group: u64) -> Result<()> {
        // The last span may reach far past the device's end, so skip the groups that do not exist.
        if change.geometry.usable_in(group).is_empty() && change.entry(group)? == Entry::default() {
            return Ok(());
        }
        let [metadata, data, twice, changed] =
            [&self.metadata, &self.data, &self.twice, &self.changed].map(|it| it.in_group(group));
        let (old, start, usable) =
            (change.bitmap(group)?, group_start(group), change.geometry.usable_in(group));
        let (mut new, mut leaked) = (Bitmap::EMPTY, Bitmap::EMPTY);
        new.set(usable.start - start..usable.end - start, true);
        for (index, word) in new.0.iter_mut().enumerate() {
            let [metadata, data, twice, changed, old] =
                [&metadata, &data, &twice, &changed, &old].map(|it| it.0[index]);
            self.has_crossed_blocks |= (twice | metadata & data) & !changed != 0;
            leaked.0[index] = *word & old & !(metadata | data | changed);
            *word &= (metadata | data) & !changed | old & changed;
        }
        if new == old && change.entry(group)? == Entry::of(&new) {
            return Ok(());
        }
        self.faults += 1;
        let mut end = 0;
        while let first @ ..GROUP = leaked.find(end..GROUP, true) {
            end = leaked.find(first..GROUP, false);
            change.note_freed(start + first..start + end);
        }
        change.set_bitmap(group, &new)
    }

    /// Recomputes the root's count of used blocks and its grades from the tables.
    fn count(&mut self, change: &mut Change<'_>) -> Result<()> {
        let old = change.root.clone();
        change.root.used_blocks = 0;
        for span in 0..change.geometry.spans() {
            if !change.is_untouched(span) {
                let table = change.table(span)?;
                change.root.used_blocks += (0..SPAN_GROUPS)
                    .map(|group| Entry::read(&table, group).used_blocks)
                    .sum::<u64>();
                change.regrade(span, &table);
            }
        }
        self.faults += u64::from(change.root != old && self.faults == 0);
        Ok(())
    }

    fn advance(&mut self, change: &mut Change<'_>) -> Result<()> {
        match self.waiting.pop_back() {
            Some(Errand::Begin(id)) => return self.visit(change, id, 0, true),
            Some(Errand::Visit(id, from)) => return self.visit(change, id, from, false),
            Some(Errand::Gather(dir, from, ids)) => return self.gather(change, dir, from, ids),
            Some(Errand::Reach(ids)) => return self.reach_next(change, ids),
            None => {}
        }
        match &mut self.stage {
            Stage::Marking if self.is_blind => self.stage = Stage::Done,
            Stage::Marking => {
                if self.inodes.get(&change.root.inodes).is_none_or(|it| it.reached == 0) {
                    change.root.inodes = 0;
                }
                let mut blocks: Vec<_> = self
                    .inodes
                    .iter()
                    .filter(|it| {
                        it.1.unreached() != 0 || (0..SLOTS).any(|slot| it.1.is_miscounted(slot))
                    })
                    .map(|it| *it.0)
                    .collect();
                blocks.sort_unstable();
                self.stage = Stage::Clearing(blocks);
            }
            Stage::Clearing(blocks) => match blocks.pop() {
                Some(address) => self.clear(change, address)?,
                None => self.stage = Stage::Sweeping(0),
            },
            &mut Stage::Sweeping(group) if group < change.geometry.spans() * SPAN_GROUPS => {
                self.sweep(change, group)?;
                self.stage = Stage::Sweeping(group + 1);
            }
            Stage::Sweeping(_) => {
                self.count(change)?;
                self.stage = Stage::Done;
            }
            Stage::Done => {}
        }
        Ok(())
    }
}

fn is_spent(change: &Change<'_>) -> bool {
    change.is_large() || change.reads >= READS_A_STEP
}

impl Filesystem {
    /// Starts an audit, and cancels any other that is running. Dropping the result ends the audit.
    pub fn begin_audit(&self, licence: Licence) -> Result<SharedAudit> {
        let audit = Arc::new(parking_lot::Mutex::new(Audit { licence, ..Audit::default() }));
        let has_bad_labels = !read_labels(&*self.medium)?.are_pristine;
        audit.lock().faults = u64::from(has_bad_labels) + self.bad_fixed_blocks()?;
        if licence != Licence::Count {
            has_bad_labels.then(|| self.relabel(|_| ())).transpose()?;
            // Rewrite the root and the anchor block, and checkpoint, so that no block exists only in the journal.
            self.change(|it| {
                it.put(ROOT, Meta::new(Role::Root, &it.root.encode()));
                Ok(())
            })?;
            self.rest()?;
        }
        self.audit_step(&audit, true, Audit::begin).map(|()| audit)
    }

    /// Counts the bad blocks among the anchor block, the root and their twins.
    fn bad_fixed_blocks(&self) -> Result<u64> {
        let (_journal, label) = (self.journal.lock(), self.state()?.label);
        let mut count = 0;
        for address in [ANCHOR, ROOT] {
            count += u64::from(self.medium.read_meta(label.keys[0], address)?.is_none());
            count +=
                u64::from(label.has_twins && read_twin(&*self.medium, &label, address)?.is_none());
        }
        Ok(count)
    }

    fn audit_step(
        &self,
        audit: &SharedAudit,
        is_first: bool,
        work: impl Fn(&mut Audit, &mut Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let step = |change: &mut Change<'_>| {
            if is_first {
                (change.state.audit, change.state.audits) =
                    (Arc::downgrade(audit), change.state.audits + 1);
            } else if change.state.audit.as_ptr() != Arc::as_ptr(audit) {
                return Err(Errno::CANCELED);
            }
            let mut audit = audit.lock();
            (change.rotten_blocks, change.may_use_reserve) = (Some(0), true);
            change.skips_bad_blocks = true;
            // A failed step's changes are dropped but its marks are not, so the audit cannot continue.
            work(&mut audit, change).inspect_err(|_| change.state.audit = Default::default())?;
            audit.note_skipped(change);
            audit.faults += change.rotten_blocks.unwrap_or(0);
            // The audit's own repairs must not mark inodes as changed, because its counts of their names are still
            // right.
            change.effects.saved.clear();
            if audit.licence == Licence::Count {
                change.undo();
            }
            Ok(())
        };
        let repairs = self.state().map(|_state| audit.lock().licence != Licence::Count)?;
        if repairs { self.change(step) } else { self.look(step) }
    }

    /// Runs one step of the audit. Returns the number of faults after the last step, and `None` before that.
    pub fn audit(&self, audit: &SharedAudit) -> Result<Option<u64>> {
        self.audit_step(audit, false, |audit, change| {
            for _ in 0..VISITS_A_STEP {
                audit.advance(change)?;
                audit.note_skipped(change);
                // End the step after freeing anything, because the audit learns of freed blocks only when the step is
                // applied.
                if is_spent(change) || !change.effects.freed.is_empty() {
                    break;
                }
            }
            Ok(())
        })?;
        let state = self.state()?;
        let Audit { stage: Stage::Done, licence, faults, has_crossed_blocks, is_blind, .. } =
            *audit.lock()
        else {
            return Ok(None);
        };
        drop(state);
        if licence == Licence::GiveUp && has_crossed_blocks {
            return self.relabel(|label| label.is_ruined = true).and(Err(Errno::UCLEAN));
        }
        if licence != Licence::Count {
            // Checkpoint now, because only that writes the repaired blocks over the bad sectors.
            self.rest()?;
            self.has_hidden_files.store(is_blind || has_crossed_blocks, Relaxed);
            self.needs_audit.store(false, Relaxed);
        }
        Ok(Some(faults + u64::from(has_crossed_blocks)))
    }
}
