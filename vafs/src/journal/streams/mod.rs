//! Writes the streams of one commit to the subfiles, and makes them durable. A stream is a run of blocks that fill
//! holes, and so can go straight to their place without being logged.
//!
//! While a commit is gathering batches, the long runs of each batch are started as a *wave*. Once every member has written
//! its part of a wave, those runs are *released*: they leave memory, although no sync has covered them yet. So the cache
//! does not limit the size of a commit. `finish` writes whatever is still in memory, and syncs.

mod released;
mod subfile;

pub(super) use released::Released;

use super::{Journal, Log, Shortfall};
use crate::block::{BLOCK, Block};
use crate::error::{Error, Result, unless_refused};
use crate::format::change::{Change, Changes, Run};
use crate::members::{Disk, EventKind, Lane, Members, Obstacle, Ticket};
use crate::types::{ObjectId, Slot, Slots};
use released::Receipt;
use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use subfile::{Stream, runs_on};
use threads::{Mutex, Receiver, RecvTimeoutError};

/// With more files than this, one sync of the whole member is cheaper than one for each.
const MAX_SINGLY_SYNCED: usize = 3;
/// A run is long if it has at least a segment's blocks divided by this number. A shorter one is not started early,
/// because it is better written together with its neighbours.
const LONG_RUNS_A_SEGMENT: usize = 128;

const DROPPED_OUT: &str = "too many members dropped out or failed to sync in the middle of a long write, so the \
    last changes are lost, as in a power cut; unmount the array and mount it again";

/// The streams of one commit. Dropping this waits for the writes in progress, so drop it before releasing the commit
/// lock.
pub struct Streams<'a> {
    members: &'a Members,
    begun: Arc<Mutex<BTreeMap<(Slot, ObjectId), Stream>>>,
    /// The waves that the members are writing, oldest first.
    waves: VecDeque<Wave>,
}

struct Wave {
    /// Only the streams and the hints of these changes are set.
    runs: Arc<Changes>,
    /// Each member answers with the objects whose runs it has written.
    tickets: Vec<Ticket<BTreeMap<ObjectId, Receipt>>>,
    /// Each of these is disconnected when one member is done.
    ends: Vec<Receiver<()>>,
}

/// What one member could not store of a commit's streams.
#[derive(Default)]
struct Lacks {
    /// The objects whose runs are still in memory, and can be written again.
    refused: Vec<(ObjectId, Obstacle)>,
    /// What the member has synced of each other object.
    synced: BTreeMap<ObjectId, Receipt>,
    /// The objects whose runs may have been lost before the sync.
    doubted: Vec<ObjectId>,
}

impl<'a> Streams<'a> {
    pub fn new(members: &'a Members) -> Self {
        Self { members, begun: Arc::default(), waves: VecDeque::new() }
    }

    /// Whether any runs of the object are in a wave.
    pub(super) fn has_begun(&self, id: ObjectId) -> bool {
        self.waves.iter().any(|wave| wave.runs.contains_key(&id))
    }

    /// Waits at most `timeout` for each member, and returns whether they all have at most `waves` left to write.
    pub fn are_down_to(&self, waves: usize, timeout: Duration) -> bool {
        let mut ends = self.waves.iter().rev().skip(waves).flat_map(|wave| &wave.ends);
        ends.all(|end| end.recv_timeout(timeout) != Err(RecvTimeoutError::Timeout))
    }

    /// The long runs of `changes` that are in no wave yet.
    fn unstarted(&self, changes: &Changes) -> Changes {
        let long_run_blocks = self.members.sizing().segment_blocks / LONG_RUNS_A_SEGMENT;
        let of_object = |(&id, change): (&ObjectId, &Arc<Change>)| {
            let is_started = |place, run| {
                let in_wave = |wave: &Wave| {
                    let own = wave.runs.get(&id).and_then(|it| it.streams.get(place));
                    own.is_some_and(|it| Arc::ptr_eq(it, run))
                };
                self.waves.iter().any(in_wave)
            };
            let runs = change.streams.iter();
            let runs = runs.filter(|it| it.1.len() >= long_run_blocks && !is_started(it.0, it.1));
            let streams: BTreeMap<_, _> = runs.map(|it| (*it.0, it.1.clone())).collect();
            let (kept_rows, parity_rows) = (change.kept_rows.clone(), change.parity_rows.clone());
            (!streams.is_empty()).then(|| {
                (id, Arc::new(Change { streams, kept_rows, parity_rows, ..Change::default() }))
            })
        };
        changes.iter().filter_map(of_object).take(self.members.disks().open_files()).collect()
    }

    /// Has the members write these runs. Does not wait, and does not sync.
    fn start(&mut self, runs: Changes) {
        let runs = Arc::new(runs);
        let start = |slot| {
            let (runs, begun) = (runs.clone(), self.begun.clone());
            let (at_work, end) = threads::oneshot();
            let ticket = self.members.io().start(slot, Lane::Stream, move |disk| {
                let (mut receipts, _at_work) = (BTreeMap::new(), at_work);
                for (&id, change) in runs.iter().filter(|it| runs_on(slot, it.1).next().is_some()) {
                    let earlier = Cell::new(begun.lock().remove(&(slot, id)));
                    let written =
                        disk.or_displace(id, || Stream::write(disk, id, change, earlier.take()));
                    if let Some(stream) = unless_refused(written)? {
                        receipts.insert(id, stream.receipt());
                        begun.lock().insert((slot, id), stream);
                    }
                }
                Ok(receipts)
            });
            (ticket, end)
        };
        let (tickets, ends) = self.members.admitted().iter().map(start).unzip();
        self.waves.push_back(Wave { runs, tickets, ends });
    }

    /// Writes the streams that are in memory on `slots`, and syncs them and the released ones. A member that lacks some
    /// of an object's is marked in the superblock as having missed that object. If released runs may be missing from more
    /// members than the array can spare, it takes no more changes.
    pub(super) fn finish(
        self,
        journal: &Journal,
        log: &Log,
        changes: &Arc<Changes>,
        slots: Slots,
    ) -> Result<()> {
        let members = self.members;
        let (own, begun, released) = (changes.clone(), self.begun.clone(), log.released.places());
        let results = members.io().each(slots, Lane::Stream, move |disk| {
            let has_streams = |&(&id, change): &(&ObjectId, &Arc<Change>)| {
                runs_on(disk.slot(), change).next().is_some()
                    || change.record.is_some() && released.contains(&(disk.slot(), id))
            };
            let changes: Vec<_> = own.iter().filter(has_streams).collect();
            write_and_sync(disk, &changes, |id| begun.lock().remove(&(disk.slot(), id)))
        });
        drop(self);
        let (mut shortfall, mut in_doubt) = (Shortfall::default(), Slots::NONE);
        for (slot, Lacks { mut refused, synced, doubted }) in
            members.io().of_those_in_use(results)?
        {
            let is_covered = |&(id, receipt): &(_, _)| log.released.is_covered((slot, id), receipt);
            let (lost, unsure): (Vec<_>, Vec<_>) =
                doubted.into_iter().partition(|&id| log.released.has_on((slot, id)));
            refused.extend(unsure.into_iter().map(|id| (id, Obstacle::Full)));
            shortfall.add_data(slot, refused);
            for id in synced.into_iter().filter(|it| !is_covered(it)).map(|it| it.0).chain(lost) {
                shortfall.add_unsynced(slot, id);
                in_doubt |= slot;
            }
        }
        if members.check_can_spare(in_doubt).is_err() {
            // The commit may also free what these runs replace, as a restripe or a rename does. So it must never be
            // logged. The array stays at the commit before, as after a power cut.
            journal.has_lost_streams.store(true, Relaxed);
            members.refuse_changes(DROPPED_OUT);
            members.history().note(EventKind::Failure, None, DROPPED_OUT.into());
            return Err(Error::Halted(DROPPED_OUT.into()));
        }
        shortfall.check(members)?;
        shortfall.undo_catch_up(members);
        if shortfall.is_empty() {
            return Ok(());
        }
        log.writer.update(|superblock| shortfall.mark(superblock))
    }
}

impl Drop for Streams<'_> {
    fn drop(&mut self) {
        for ticket in self.waves.drain(..).flat_map(|wave| wave.tickets) {
            _ = self.members.io().finish(ticket);
        }
    }
}

impl Journal {
    /// Whether the array has stopped, because too many members may have lost released streams.
    pub fn has_lost_streams(&self) -> bool {
        self.has_lost_streams.load(Relaxed)
    }

    /// Starts the long runs that have been sealed since the last call, as a wave.
    pub fn start_streams(&self, _: &Log, streams: &mut Streams<'_>) {
        debug_assert!(self.unapplied.read().streams_are_safe(), "a replay would undo a stream");
        let runs = streams.unstarted(&self.unapplied.read().sealed);
        streams.start(runs);
    }

    /// Waits until the members have at most `waves` left to write. Returns how much memory that has freed.
    pub fn release_streams(&self, log: &mut Log, streams: &mut Streams<'_>, waves: usize) -> u64 {
        let done: Vec<_> =
            streams.waves.drain(..streams.waves.len().saturating_sub(waves)).collect();
        done.into_iter().map(|wave| self.release_wave(log, streams, wave)).sum()
    }

    /// Waits for a wave, and releases the runs of each object that all members in use have written.
    fn release_wave(&self, log: &mut Log, streams: &Streams<'_>, wave: Wave) -> u64 {
        let members = &self.members;
        let answer = |ticket: Ticket<_>| Some((ticket.slot(), members.io().finish(ticket).ok()?));
        let receipts: BTreeMap<_, _> = wave.tickets.into_iter().filter_map(answer).collect();
        // Without a member to spare, one failed sync would lose data. So the runs are kept, to be written again.
        if members.down() >= members.tolerance() {
            return 0;
        }
        let admitted = members.admitted();
        let mut freed: Vec<Run> = Vec::new();
        for (&id, runs) in wave.runs.iter() {
            let receipt = |slot| receipts.get(&slot)?.get(&id).copied();
            if runs.streams.keys().any(|&(slot, _)| admitted.has(slot) && receipt(slot).is_none()) {
                continue;
            }
            let mut unapplied = self.unapplied.write();
            let Some(change) = unapplied.sealed.get_mut(&id).map(Arc::make_mut) else { continue };
            let is_written = |place: &(Slot, u64), run: &mut Run| {
                runs.streams.get(place).is_some_and(|it| Arc::ptr_eq(it, run))
            };
            let written: Vec<_> = change.streams.extract_if(.., is_written).collect();
            drop(unapplied);
            for ((slot, row), run) in written {
                log.released.add((slot, id), receipt(slot), run.len() as u64 * BLOCK);
                if let Some(stream) = streams.begun.lock().get_mut(&(slot, id)) {
                    stream.forget(row);
                }
                freed.push(run);
            }
        }
        drop(wave.runs);
        // The runs of a mirror share their blocks, so count each block when its last use ends.
        let last_uses = |run: Run| run.iter().filter(|it| Block::is_only_use(it)).count();
        freed.into_iter().map(last_uses).sum::<usize>() as u64 * BLOCK
    }
}

/// Writes and syncs one member's streams.
fn write_and_sync(
    disk: &Disk,
    changes: &[(&ObjectId, &Arc<Change>)],
    take_begun: impl Fn(ObjectId) -> Option<Stream>,
) -> io::Result<Lacks> {
    let singly = changes.len() <= MAX_SINGLY_SYNCED;
    let mut lacks = Lacks::default();
    for &(&id, change) in changes {
        // A retry writes all runs again, since a failed sync may have lost any of them.
        let earlier = Cell::new(take_begun(id));
        let store = || {
            let stream = Stream::write(disk, id, change, earlier.take())?;
            if singly {
                stream.sync(disk, id)?;
            }
            Ok(stream.receipt())
        };
        match disk.store(id, store)? {
            Ok(receipt) => _ = lacks.synced.insert(id, receipt),
            Err(obstacle) => lacks.refused.push((id, obstacle)),
        }
    }
    if !singly {
        disk.sync_all()?;
        // Of two syncs of a whole filesystem only the first hears of lost writes, and that may have been a checkpoint's.
        let doubted = lacks.synced.extract_if(.., |_, it| it.write_epoch != disk.write_epoch());
        lacks.doubted.extend(doubted.map(|it| it.0));
    }
    // A sync that failed may have been the one to report the loss of another subfile's released runs. So their receipts are
    // compared with the epoch as it is now.
    lacks.synced.values_mut().for_each(|it| it.write_epoch = disk.write_epoch());
    disk.check().map(|()| lacks)
}
