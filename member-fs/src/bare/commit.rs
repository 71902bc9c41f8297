//! Makes changes durable. A *commit* writes the running transaction to the journal. A *checkpoint* writes the journaled
//! blocks to their final places and empties the journal.
//!
//! Both hold the journal lock throughout but the state lock only briefly, so other calls continue meanwhile.

use super::Result;
use super::cache::{Clean, Running, State};
use super::change::MAX_STEP_BLOCKS;
use super::filesystem::Filesystem;
use super::geometry::{ANCHOR, BLOCK_BYTES, FIRST_INODES, ROOT, twin_of};
use super::journal::{self, Journal, MAX_REVOKED};
use super::medium::Buffer;
use super::meta::{Meta, Role};
use super::twins;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

const MAX_FREED_RANGES: usize = 8192;

impl State {
    /// A transaction with this many blocks must be committed before another step runs.
    fn most_blocks(&self) -> usize {
        self.label.journal_blocks as usize / 4
    }

    pub fn wants_commit(&self) -> bool {
        let Running { blocks, revoked, freed, .. } = &self.running;
        blocks.len() >= self.most_blocks().min(self.budget.unplaced)
            || revoked.len() + 2 * MAX_STEP_BLOCKS > MAX_REVOKED
            || freed.len() >= MAX_FREED_RANGES
    }

    /// Whether a checkpoint has to follow a commit that leaves the journal at `position` and `logged` blocks waiting.
    fn needs_checkpoint(&self, position: u64, logged: usize) -> bool {
        // The largest possible transaction must still fit. The 2 is for its head and the root block.
        position + (self.most_blocks() + MAX_STEP_BLOCKS + 2) as u64 > self.label.journal_blocks
            || logged > self.budget.most_logged()
    }

    /// Whether the next commit will probably be followed by a checkpoint.
    pub fn is_near_checkpoint(&self) -> bool {
        let more = self.running.blocks.len();
        self.needs_checkpoint(self.journal_position + more as u64, self.logged.len() + more)
    }

    pub fn wants_write_out(&self) -> bool {
        self.pages.dirty.len() >= self.budget.pages
    }
}

impl Filesystem {
    /// Runs `work` under the journal lock. If `work` fails, every later call on the store fails too.
    pub fn journaling<T>(&self, work: impl FnOnce(&mut Journal) -> Result<T>) -> Result<T> {
        let mut journal = self.journal.lock();
        drop(self.state()?);
        work(&mut journal).map_err(|errno| {
            self.state.lock().is_dead = true;
            // Do not pass on `ENOSPC`: if the storage under the device is full, the device has failed, and the store
            // itself is not full.
            if errno == Errno::NODEV { errno } else { Errno::IO }
        })
    }

    /// Counts a write, which the next flush then has to cover.
    pub fn count_write(&self, result: Result<()>) -> Result<()> {
        self.writes.fetch_add(1, SeqCst);
        result
    }

    /// Flushes the device, unless an earlier flush has covered all writes. Once a flush has failed, all later ones fail
    /// too, because a device reports lost writes only once.
    pub fn flush(&self) -> Result<()> {
        let wanted = self.writes.load(SeqCst);
        let mut flushed = self.flushed.lock();
        if flushed.ok_or(Errno::IO)? < wanted {
            let covered = self.writes.load(SeqCst);
            *flushed = self.medium.flush().ok().map(|()| covered);
        }
        flushed.map(drop).ok_or(Errno::IO)
    }

    /// Goes through `blocks` in address order, in runs of consecutive addresses. `fill` puts each block of a run into a
    /// buffer, and then `each` gets the run's first address and that buffer.
    fn in_order<T>(
        &self,
        blocks: &BTreeMap<u64, T>,
        fill: impl Fn(u64, &T, &mut [u8]),
        each: impl Fn(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let blocks: Vec<_> = blocks.iter().collect();
        let most = self.state.lock().budget.run;
        let mut scratch = self.scratch.lock();
        scratch.take_if(|it| it.len() != most * BLOCK_BYTES);
        for run in blocks.chunk_by(|a, b| a.0 + 1 == *b.0).flat_map(|run| run.chunks(most)) {
            let buffer =
                &mut scratch.get_or_insert_with(|| Buffer::new(most))[..run.len() * BLOCK_BYTES];
            run.iter()
                .zip(buffer.chunks_mut(BLOCK_BYTES))
                .for_each(|(it, out)| fill(*it.0, it.1, out));
            each(*run[0].0, buffer)?;
        }
        Ok(())
    }

    fn write_run(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.write_end.store(address + (bytes.len() / BLOCK_BYTES) as u64, SeqCst);
        self.count_write(self.medium.write_blocks(address, bytes))
    }

    /// Reads blocks back, and fails if they differ from `bytes`, which means that the device has lost a write. A read
    /// error is tolerated: an unreadable block is detected later, whereas stale contents would pass their checksum.
    fn read_back(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let found = self.medium.read_blocks(address..address + (bytes.len() / BLOCK_BYTES) as u64);
        if found.is_ok_and(|found| *found != *bytes) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Writes the dirty pages to the device. `also` runs under the same hold of the state lock in which they are taken.
    fn write_pages<T>(&self, also: impl FnOnce(&mut State) -> T) -> Result<T> {
        let mut state = self.state.lock();
        let pages = std::mem::take(&mut state.pages.dirty);
        state.pages.writing = pages.clone();
        let value = also(&mut state);
        drop(state);
        self.in_order(
            &pages,
            |_, page, out| out.copy_from_slice(&**page),
            |at, run| self.write_run(at, run),
        )?;
        let cache = &mut self.state.lock().pages;
        cache.writing.clear();
        cache.writes += 1;
        pages.into_iter().for_each(|(address, page)| _ = cache.clean.put(address, page));
        Ok(value)
    }

    pub fn write_out(&self) -> Result<()> {
        self.journaling(|_| self.write_pages(|_| ()))
    }

    pub fn commit(&self) -> Result<()> {
        self.journaling(|journal| self.commit_to(journal))
    }

    fn commit_to(&self, journal: &mut Journal) -> Result<()> {
        let (closed, label) = self.write_pages(|state| {
            if state.is_writing {
                state.mend(state.most_blocks());
            }
            let mut closed = std::mem::take(&mut state.running);
            if closed.has_new_root {
                closed.blocks.insert(ROOT, Meta::new(Role::Root, &state.root.encode()));
            }
            closed.revoked.iter().for_each(|address| _ = state.logged.remove(address));
            state.logged.extend(closed.blocks.clone());
            state.set_budget(state.budget);
            state.unsynced.swap(0, 1);
            (closed, state.label)
        })?;
        if !closed.blocks.is_empty() {
            let end = journal.position + 1 + closed.blocks.len() as u64;
            debug_assert!(end <= label.journal_blocks, "a transaction outgrows the journal");
            if end > label.journal_blocks || closed.revoked.len() > MAX_REVOKED {
                return Err(Errno::IO);
            }
            // Flush the data first, or a crash could leave a file showing whatever was on the device before.
            if closed.maps_new_data {
                self.flush()?;
            }
            let transaction = journal.transaction(label.keys[0], &closed.blocks, &closed.revoked);
            for start in journal::starts(&label) {
                self.write_run(start + journal.position, &transaction)?;
            }
            *journal = journal.after(&transaction);
        }
        self.flush()?;
        self.release(&closed);
        if !closed.blocks.is_empty() {
            self.sequence.store(journal.sequence, SeqCst);
        }
        let mut state = self.state.lock();
        state.journal_position = journal.position;
        let is_due = state.needs_checkpoint(journal.position, state.logged.len());
        drop(state);
        if is_due {
            self.checkpoint(journal, false)?;
        }
        Ok(())
    }

    /// Makes the blocks that `closed` has freed available again. Call this once that transaction is durable.
    fn release(&self, closed: &Running) {
        if !closed.freed.is_empty() {
            drop(self.transfers.write());
        }
        let mut state = self.state.lock();
        for blocks in closed.freed.iter() {
            state.held.remove(blocks.clone());
            self.discard_later(&mut state, blocks);
        }
        state.unsynced[1].clear();
    }

    /// Writes blocks of metadata, flushes, and reads them back.
    fn put_in_place(&self, places: &BTreeMap<u64, (u64, &Meta)>, key: u64) -> Result<()> {
        let encode = |_, (address, meta): &(u64, &Meta), out: &mut [u8]| {
            out.fill(0);
            meta.encode(key, *address, out);
        };
        self.in_order(places, encode, |at, run| self.write_run(at, run))?;
        self.flush()?;
        self.in_order(places, encode, |at, run| self.read_back(at, run))
    }

    /// Writes the journaled blocks to their final places, and empties the journal. Everything in `State::logged` must
    /// already be durable.
    fn checkpoint(&self, journal: &mut Journal, is_at_rest: bool) -> Result<()> {
        let (logged, label, run) = {
            let state = self.state.lock();
            (state.logged.clone(), state.label, state.budget.run)
        };
        // If the journal is not really on the device, a crash during the checkpoint would leave only some of the blocks
        // updated.
        if journal.has_lost_writes(&*self.medium, &label, run) {
            return Err(Errno::IO);
        }
        self.put_in_place(&twins::places(&label, &logged), label.keys[0])?;
        *journal = Journal::starting_at(journal.sequence);
        let anchor = [(ANCHOR, journal.anchor(is_at_rest))].into();
        self.put_in_place(&twins::places(&label, &anchor), label.keys[0])?;
        let mut state = self.state.lock();
        state.logged.clear();
        state.journal_position = 0;
        self.is_near_checkpoint.store(false, SeqCst);
        let budget = state.budget;
        state.set_budget(budget);
        // Cache the blocks as unchecked, so that a running audit still reads them from the device.
        let audits = state.audits.wrapping_sub(1);
        for (address, meta) in logged {
            if !state.running.blocks.contains_key(&address) {
                state.clean(address).put(address, Clean { meta: Some(meta), audits });
            }
        }
        Ok(())
    }

    /// Prepares the store for changes, and must be called before the first. It flushes first, because a process that
    /// was killed may have left a transaction that is readable but not yet durable.
    pub fn begin_writing(&self) -> Result<()> {
        if !self.is_writable {
            return Err(Errno::ROFS);
        }
        self.journaling(|journal| {
            if !self.state.lock().is_writing {
                self.flush()?;
                // Copies of the label may disagree about the features, so rewrite them before anything changes.
                if self.has_bad_labels.swap(false, SeqCst) {
                    let label = self.state.lock().label;
                    label.write(&*self.medium)?;
                }
                self.checkpoint(journal, false)?;
                self.state.lock().is_writing = true;
            }
            Ok(())
        })
    }

    /// Upgrades a store from an older release: adds the second journal, the inner labels, and twins for the anchor
    /// block, the root and the first block of inodes. The twins are written before the label that says they exist.
    pub fn upgrade(&self) -> Result<()> {
        if self.state()?.label.has_twins {
            return Ok(());
        }
        self.begin_writing()?;
        self.look(|it| it.inode_block(FIRST_INODES))?;
        self.journaling(|journal| {
            self.commit_to(journal)?;
            self.checkpoint(journal, false)?;
            let (label, root, first_inodes) = {
                let mut state = self.state.lock();
                let cached =
                    state.clean(FIRST_INODES).peek(&FIRST_INODES).and_then(|it| it.meta.clone());
                (state.label.upgraded(), state.root.clone(), cached)
            };
            // Other calls have continued, so memory may be newer than the device. Copy each block from the device, and
            // use the version in memory only if the block is bad.
            let stored = |address| self.medium.read_meta(label.keys[0], address);
            let blocks = [
                (ANCHOR, Some(journal.anchor(false))),
                (ROOT, stored(ROOT)?.or(Some(Meta::new(Role::Root, &root.encode())))),
                (FIRST_INODES, stored(FIRST_INODES)?.or(first_inodes)),
            ];
            let places =
                blocks.iter().filter_map(|(at, meta)| Some((twin_of(*at), (*at, meta.as_ref()?))));
            self.put_in_place(&places.collect(), label.keys[0])?;
            label.write(&*self.medium)?;
            self.state.lock().label = label;
            Ok(())
        })
    }

    /// Commits, and makes a checkpoint if one would be due once half as many blocks again are journaled.
    pub fn checkpoint_early(&self) -> Result<()> {
        self.journaling(|journal| {
            self.commit_to(journal)?;
            let state = self.state.lock();
            let is_soon =
                state.needs_checkpoint(journal.position * 3 / 2, state.logged.len() * 3 / 2);
            drop(state);
            self.is_near_checkpoint.store(false, SeqCst);
            if is_soon { self.checkpoint(journal, false) } else { Ok(()) }
        })
    }

    /// Commits, checkpoints and marks the store as at rest, so that the next load does not need the journal.
    pub fn rest(&self) -> Result<()> {
        self.journaling(|journal| {
            if !std::mem::replace(&mut self.state.lock().is_writing, false) {
                return Ok(());
            }
            self.commit_to(journal).and_then(|()| self.checkpoint(journal, true))
        })
    }
}
