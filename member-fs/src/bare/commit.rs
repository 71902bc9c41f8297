//! Makes changes durable. A *commit* writes the running transaction to the journal, and a *checkpoint* puts
//! what the journal has in place and empties it.
//!
//! Each holds the lock of the journal, and that of the state only for a moment, so calls go on meanwhile.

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
    /// A transaction takes no further step once it has so many blocks.
    fn most_blocks(&self) -> usize {
        self.label.journal_blocks as usize / 4
    }

    pub fn wants_commit(&self) -> bool {
        let Running { blocks, revoked, freed, .. } = &self.running;
        blocks.len() >= self.most_blocks().min(self.budget.unplaced)
            || revoked.len() + 2 * MAX_STEP_BLOCKS > MAX_REVOKED
            || freed.len() >= MAX_FREED_RANGES
    }

    pub fn wants_write_out(&self) -> bool {
        self.pages.dirty.len() >= self.budget.pages
    }
}

impl Filesystem {
    /// Runs work under the lock of the journal. If that fails, so does every later call.
    pub fn journaling<T>(&self, work: impl FnOnce(&mut Journal) -> Result<T>) -> Result<T> {
        let mut journal = self.journal.lock();
        drop(self.state()?);
        work(&mut journal).map_err(|errno| {
            self.state.lock().is_dead = true;
            // A device under which space has run out is not a store that is full.
            if errno == Errno::NODEV { errno } else { Errno::IO }
        })
    }

    /// Counts a write, which the next flush then has to cover.
    pub fn count_write(&self, result: Result<()>) -> Result<()> {
        self.writes.fetch_add(1, SeqCst);
        result
    }

    /// A device tells only once of writes that it has lost.
    pub fn flush(&self) -> Result<()> {
        let wanted = self.writes.load(SeqCst);
        let mut flushed = self.flushed.lock();
        if flushed.ok_or(Errno::IO)? < wanted {
            let covered = self.writes.load(SeqCst);
            *flushed = self.medium.flush().ok().map(|()| covered);
        }
        flushed.map(drop).ok_or(Errno::IO)
    }

    /// Goes through blocks in the order of their addresses, and neighbours together.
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
        self.count_write(self.medium.write_blocks(address, bytes))
    }

    /// Fails if the device has lost a write. What lay there before would pass its checksum, as an unreadable block does not.
    fn read_back(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let found = self.medium.read_blocks(address..address + (bytes.len() / BLOCK_BYTES) as u64);
        if found.is_ok_and(|found| *found != *bytes) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Hands the dirty pages to the device. `also` runs in the same instant as they are chosen.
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
        let (closed, label, most_blocks) = self.write_pages(|state| {
            if state.is_writing {
                state.mend(state.most_blocks());
            }
            let mut closed = std::mem::take(&mut state.running);
            if closed.has_new_root {
                closed.blocks.insert(ROOT, Meta::new(Role::Root, &state.root.encode()));
            }
            closed.revoked.iter().for_each(|address| _ = state.logged.remove(address));
            state.logged.extend(closed.blocks.clone());
            state.unsynced.swap(0, 1);
            (closed, state.label, state.most_blocks())
        })?;
        if !closed.blocks.is_empty() {
            let end = journal.position + 1 + closed.blocks.len() as u64;
            debug_assert!(end <= label.journal_blocks, "a transaction outgrows the journal");
            if end > label.journal_blocks || closed.revoked.len() > MAX_REVOKED {
                return Err(Errno::IO);
            }
            // Otherwise a crash could leave a file with the old bytes of the device.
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
        // The head and the root come on top.
        let is_full =
            journal.position + (most_blocks + MAX_STEP_BLOCKS + 2) as u64 > label.journal_blocks;
        let state = self.state.lock();
        let is_heavy = state.logged.len() > state.budget.unplaced;
        drop(state);
        if is_full || is_heavy {
            self.checkpoint(journal, false)?;
        }
        Ok(())
    }

    /// Lets what a durable transaction has freed be used again.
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

    /// All that is logged is durable.
    fn checkpoint(&self, journal: &mut Journal, is_at_rest: bool) -> Result<()> {
        let (logged, label) = {
            let state = self.state.lock();
            (state.logged.clone(), state.label)
        };
        // Without the journal, a crash would leave some blocks in place and not the others.
        if journal.has_lost_writes(&*self.medium, &label) {
            return Err(Errno::IO);
        }
        self.put_in_place(&twins::places(&label, &logged), label.keys[0])?;
        *journal = Journal::starting_at(journal.sequence);
        let anchor = [(ANCHOR, journal.anchor(is_at_rest))].into();
        self.put_in_place(&twins::places(&label, &anchor), label.keys[0])?;
        let mut state = self.state.lock();
        state.logged.clear();
        // An audit has to read them back.
        let audits = state.audits.wrapping_sub(1);
        for (address, meta) in logged {
            if !state.running.blocks.contains_key(&address) {
                state.clean(address).put(address, Clean { meta: Some(meta), audits });
            }
        }
        Ok(())
    }

    /// Precedes the first change. A process that was killed may have left a transaction that is not durable.
    pub fn begin_writing(&self) -> Result<()> {
        if !self.is_writable {
            return Err(Errno::ROFS);
        }
        self.journaling(|journal| {
            if !self.state.lock().is_writing {
                self.flush()?;
                // Copies that disagree on the features must not outlast the first change.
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

    /// Gives a store of an older release a second journal, more labels, and twins for the blocks that all
    /// else is found from. The twins come first, so a label that tells of them is never wrong.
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
            // Calls have gone on, so memory may be ahead of the device. It only stands in for a bad block.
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

    /// Puts everything in place, so that the journal is not needed.
    pub fn rest(&self) -> Result<()> {
        self.journaling(|journal| {
            if !std::mem::replace(&mut self.state.lock().is_writing, false) {
                return Ok(());
            }
            self.commit_to(journal).and_then(|()| self.checkpoint(journal, true))
        })
    }
}
