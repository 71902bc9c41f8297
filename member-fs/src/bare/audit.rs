//! Compares the bitmaps with what the inodes have, in short steps, while the store is in use.
//!
//! It marks all that a name, a handle or the list of orphans leads to, and then sweeps the rest. Each change
//! meanwhile tells it which inodes are alive, and which blocks it has taken or freed and are to be left alone.
//!
//! A bad block without a good twin hides what it leads to. A cautious audit then frees nothing, since the block
//! may become readable again, and its files may be the array's last copy.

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
/// Other calls wait for a step, so it ends after so many visits or reads.
const VISITS_A_STEP: usize = 256;
const READS_A_STEP: usize = 8;
/// The names of a directory lead to inodes in no order. Up to so many are therefore gathered and sorted
/// first. A larger directory waits until the end, when their other names have led to most.
const MAX_EARLY_NAMES: u64 = 8192;

/// It is only locked under the lock of the state.
pub type SharedAudit = Arc<parking_lot::Mutex<Audit>>;

/// For a block of inodes. The first three have a bit for each slot.
#[derive(Clone, Copy, Default)]
struct SlotMarks {
    reached: u8,
    used: u8,
    changed: u8,
    /// The names that were found, less the links that the inode counts.
    excess: [i16; SLOTS],
}

impl SlotMarks {
    fn unreached(&self) -> u8 {
        self.used & !self.reached
    }

    fn is_miscounted(&self, slot: usize) -> bool {
        self.excess[slot] != 0 && (self.reached & !self.changed) >> slot & 1 == 1
    }
}

enum Errand {
    /// An inode that has just been reached.
    Begin(InodeId),
    /// With the key to go on from.
    Visit(InodeId, u64),
    /// A directory, the key to go on from, and what its names lead to so far.
    Gather(InodeId, u64, Vec<InodeId>),
    /// Inodes that names have led to, by falling numbers.
    Reach(Vec<InodeId>),
}

#[derive(Default)]
enum Stage {
    #[default]
    Marking,
    /// The blocks that are left of those with inodes that nothing leads to, or that have lost a name.
    Clearing(Vec<u64>),
    /// The next group.
    Sweeping(u64),
    Done,
}

/// How far an audit may go.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Licence {
    /// It changes nothing.
    #[default]
    Count,
    /// It mends what it can without giving up a file.
    Cautious,
    /// It also gives up what bad blocks hide, and a store in which two files share a block.
    GiveUp,
}

#[derive(Default)]
pub struct Audit {
    licence: Licence,
    /// It has left a bad block as it is, and so has not seen all that is in use.
    is_blind: bool,
    stage: Stage,
    inodes: FxHashMap<u64, SlotMarks>,
    /// The last goes first.
    waiting: VecDeque<Errand>,
    metadata: Marks,
    data: Marks,
    twice: Marks,
    changed: Marks,
    faults: u64,
    /// A block belongs to two, and either may have been given the other's bytes.
    has_crossed_blocks: bool,
}

impl Audit {
    fn has_reached(&self, id: InodeId) -> bool {
        self.inodes.get(&id.address()).is_some_and(|it| it.reached >> id.slot() & 1 == 1)
    }

    fn reach(&mut self, id: InodeId, needs_visit: bool) {
        if !self.has_reached(id) {
            self.marks(id).reached |= 1 << id.slot();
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

    /// Whether it may take out what leads nowhere.
    fn may_drop(&mut self, change: &Change<'_>) -> bool {
        self.note_skipped(change);
        self.licence != Licence::Count && !self.is_blind
    }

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

    /// One that is not there is left to the visit of its directory.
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
        // One that has ended may lie in a block that is something else by now.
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
            // The keys of names are spread evenly, so the first show how many there are.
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
        // What it leads to goes first, so that few wait.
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
        // The top directory has no name, and neither may one that is open.
        && let Some(links @ 1..) = inode.links.checked_add_signed(marks.excess[slot].into())
            {
                self.faults += 1;
                change.save(&Inode { links, ..inode })?;
            }
        }
        Ok(())
    }

    fn sweep(&mut self, change: &mut Change<'_>, group: u64) -> Result<()> {
        // The last span may reach far past the device's end.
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

    /// Makes the root agree with the tables.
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
    /// It ends any other, and ends itself when it is dropped.
    pub fn begin_audit(&self, licence: Licence) -> Result<SharedAudit> {
        let audit = Arc::new(parking_lot::Mutex::new(Audit { licence, ..Audit::default() }));
        let has_bad_labels = !read_labels(&*self.medium)?.are_pristine;
        audit.lock().faults = u64::from(has_bad_labels) + self.bad_fixed_blocks()?;
        if licence != Licence::Count {
            has_bad_labels.then(|| self.relabel(|_| ())).transpose()?;
            // This writes the root and the anchor anew, and leaves nothing that only the journal has.
            self.change(|it| {
                it.put(ROOT, Meta::new(Role::Root, &it.root.encode()));
                Ok(())
            })?;
            self.rest()?;
        }
        self.audit_step(&audit, true, Audit::begin).map(|()| audit)
    }

    /// How many of the anchor, the root and their twins are bad.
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
            // Its marks are ahead of what has changed, so it cannot go on.
            work(&mut audit, change).inspect_err(|_| change.state.audit = Default::default())?;
            audit.note_skipped(change);
            audit.faults += change.rotten_blocks.unwrap_or(0);
            // What it mends itself does not change the names that it has counted.
            change.effects.saved.clear();
            if audit.licence == Licence::Count {
                change.undo();
            }
            Ok(())
        };
        let repairs = self.state().map(|_state| audit.lock().licence != Licence::Count)?;
        if repairs { self.change(step) } else { self.look(step) }
    }

    /// Does a step. After the last it returns how much was wrong.
    pub fn audit(&self, audit: &SharedAudit) -> Result<Option<u64>> {
        self.audit_step(audit, false, |audit, change| {
            for _ in 0..VISITS_A_STEP {
                audit.advance(change)?;
                audit.note_skipped(change);
                // What it has freed itself is only known to it after the step.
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
            // Only a checkpoint writes over the bad sectors.
            self.rest()?;
            self.has_hidden_files.store(is_blind || has_crossed_blocks, Relaxed);
            self.needs_audit.store(false, Relaxed);
        }
        Ok(Some(faults + u64::from(has_crossed_blocks)))
    }
}
