//! Keeps a lease that has been won: renews it, with a thread for each member, and tracks when it runs out.
//!
//! The lease holds for two thirds of a term after the start of the last renewal that reached enough members. If that
//! time passes, the tenure ends for good. The exception is a member that is busy with a slow sector: the lease is then
//! *suspended*, and I/O waits until a renewal shows that no other host has begun a claim.

use super::{Quorum, open_area, read_record};
use crate::error::{Error, Result};
use crate::format::lease::{LeaseRecord, Stage};
use crate::types::Slot;
use member_fs::{Disks, LeaseArea, LeaseBlock};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use threads::{Condvar, Instant, Mutex};

const RENEWALS_A_TERM: u32 = 10;
const MAX_INTERVAL: Duration = Duration::from_secs(1);
/// How long a release waits for unfinished writes, and then again for the members to record the release. A member that
/// takes longer is not waited for.
const RELEASE_PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

/// Returns whether a member is busy with a slow sector, which excuses a late renewal.
type Excuse = Box<dyn Fn() -> bool + Send + Sync>;

/// One host's period of holding the lease, from the start of its claim.
pub struct Tenure {
    pub(in crate::members) claim: LeaseRecord,
    /// The previous owner, if it did not release the lease. Cleared when the take-over has been reported as an event.
    pub(in crate::members) former: Mutex<Option<String>>,
    host: Arc<dyn Disks>,
    /// When the lease runs out, in milliseconds of the host's uptime. Once that time has passed, this is set to 0 for
    /// good, unless the lease is only suspended.
    until: AtomicU64,
    excuse: OnceLock<Excuse>,
    /// The number of writes to the stores that are under way.
    pub(in crate::members) writes: Arc<AtomicUsize>,
    is_closed: AtomicBool,
    is_releasing: AtomicBool,
    renewals: AtomicU64,
    state: Mutex<Renewals>,
    changed: Condvar,
}

struct Renewals {
    renewers: BTreeMap<Slot, Renewer>,
    /// The quorum of the superblock on the members, followed by those of updates that are not durable yet. A renewal
    /// counts only if it satisfies all of them.
    quorums: Vec<Quorum>,
}

struct Renewer {
    /// The member's device. The renewing thread ends when this is no longer the `Arc` that it was started with.
    path: Arc<PathBuf>,
    /// When the last successful renewal began.
    renewed: Option<Duration>,
    began: Duration,
}

impl Renewals {
    fn has(&self, slot: Slot, path: &Arc<PathBuf>) -> bool {
        self.renewers.get(&slot).is_some_and(|it| Arc::ptr_eq(&it.path, path))
    }

    /// The latest time such that, for every quorum, enough members have had a successful renewal that
    /// began then or later.
    fn renewed(&self) -> Option<Duration> {
        let by = |quorum: &Quorum| {
            let renewers = self.renewers.iter().filter(|it| quorum.slots.has(*it.0));
            let mut times: Vec<_> = renewers.filter_map(|it| it.1.renewed).collect();
            times.sort_unstable();
            times.into_iter().nth_back(quorum.to_renew() - 1)
        };
        self.quorums.iter().map(by).min().flatten()
    }
}

/// When the lease runs out after a renewal that began at `renewed`. The last third of the term is a safety margin for
/// writes in flight and for clocks that run at different rates.
fn end_millis(renewed: Duration, term: Duration) -> u64 {
    (renewed + term * 2 / 3).as_millis() as u64
}

impl Tenure {
    pub(super) fn new(
        claim: LeaseRecord,
        former: Option<String>,
        quorum: Quorum,
        host: Arc<dyn Disks>,
    ) -> Self {
        Self {
            until: end_millis(host.uptime(), claim.term).into(),
            claim,
            former: Mutex::new(former),
            host,
            writes: Arc::default(),
            excuse: OnceLock::new(),
            is_closed: false.into(),
            is_releasing: false.into(),
            renewals: 0.into(),
            state: Mutex::new(Renewals { renewers: BTreeMap::new(), quorums: vec![quorum] }),
            changed: Condvar::new(),
        }
    }

    fn now_millis(&self) -> u64 {
        self.host.uptime().as_millis() as u64
    }

    /// Whether the lease has time left or is suspended. If neither is true, this ends the tenure for good.
    fn has_time(&self) -> bool {
        let until = self.until.load(SeqCst);
        let is_excused =
            || !self.is_closed.load(SeqCst) && self.excuse.get().is_some_and(|excuse| excuse());
        let has_time = until > 0 && (self.now_millis() < until || is_excused());
        if !has_time {
            self.abandon();
        }
        has_time
    }

    /// Whether the lease has been released or lost, so that this host must not use the members again.
    pub fn has_ended(&self) -> bool {
        self.is_closed.load(SeqCst) || !self.has_time()
    }

    /// Sets the check for whether a slow sector is delaying a member's renewals. If the lease runs out while `excuse`
    /// returns true, it is *suspended* rather than lost: nothing is read or written until the members show that no
    /// other host has claimed it.
    pub fn suspend_while(&self, excuse: impl Fn() -> bool + Send + Sync + 'static) {
        self.excuse.get_or_init(|| Box::new(excuse));
    }

    fn has_run_out(&self) -> bool {
        self.now_millis() >= self.until.load(SeqCst)
    }

    pub fn is_suspended(&self) -> bool {
        self.has_run_out() && !self.has_ended()
    }

    /// Whether this host may use the members now. While the lease is suspended, this blocks until that is decided.
    pub fn holds(&self) -> bool {
        loop {
            if self.has_ended() {
                return false;
            } else if !self.has_run_out() {
                return true;
            }
            threads::sleep(POLL);
        }
    }

    /// Ends the tenure without writing a release to the members, so other hosts have to wait for the whole term.
    pub fn abandon(&self) {
        self.until.store(0, SeqCst);
    }

    /// Whether a release has begun while a write is still under way. That write may yet reach the disk.
    pub fn has_left_writes(&self) -> bool {
        self.is_closed.load(SeqCst) && self.writes.load(SeqCst) > 0
    }

    /// Ends the tenure and marks the lease as released, so that the next host can take the array at once. If a write
    /// hangs, the lease is abandoned instead.
    pub(super) fn release(&self) {
        self.is_closed.store(true, SeqCst);

        let began = Instant::now();
        while self.has_left_writes() && self.has_time() {
            if began.elapsed() > RELEASE_PATIENCE {
                self.abandon();
            }
            threads::sleep(POLL);
        }
        let mut state = self.state.lock();
        self.is_releasing.store(true, SeqCst);
        self.changed.notify_all();
        if self.has_time() {
            self.changed.wait_while_until(
                &mut state,
                |it| !it.renewers.is_empty(),
                Instant::now() + RELEASE_PATIENCE,
            );
        }
    }

    /// Requires renewals to satisfy `quorum` as well. Call this before writing the superblock that has this quorum.
    pub fn expect_quorum(&self, quorum: Quorum) {
        let quorums = &mut self.state.lock().quorums;
        quorums.retain(|&it| it != quorum);
        quorums.push(quorum);
    }

    /// Drops all quorums but the newest. Call this after the superblock with that quorum has become durable.
    pub fn settle_quorum(&self) {
        let quorums = &mut self.state.lock().quorums;
        quorums.drain(..quorums.len() - 1);
    }

    /// Starts a thread that renews the lease on a member, unless one already does so at this path.
    pub fn renew_on(self: &Arc<Self>, slot: Slot, path: &Path) -> Result<()> {
        let mut state = self.state.lock();
        if state.renewers.get(&slot).is_some_and(|it| *it.path == path) {
            return Ok(());
        }
        let (tenure, path) = (self.clone(), Arc::new(path.to_owned()));
        state
            .renewers
            .insert(slot, Renewer { path: path.clone(), renewed: None, began: self.host.uptime() });
        threads::spawn("lease", move || tenure.keep_renewing(slot, &path))
            .map(drop)
            .map_err(Error::no_thread)
    }

    /// Whether the member has gone without a successful renewal for longer than both the term and `time`.
    pub fn fails_on(&self, slot: Slot, time: Duration) -> bool {
        let last = self.state.lock().renewers.get(&slot).map(|it| it.renewed.unwrap_or(it.began));
        last.is_some_and(|last| self.host.uptime() > last + time.max(self.claim.term))
    }

    pub fn stop_renewing(&self, slot: Slot) {
        self.state.lock().renewers.remove(&slot);
        self.changed.notify_all();
    }

    fn keep_renewing(&self, slot: Slot, path: &Arc<PathBuf>) {
        let (interval, mut area) = ((self.claim.term / RENEWALS_A_TERM).min(MAX_INTERVAL), None);
        let (mut was_written, mut claimant) = (false, None);
        let own = Some(self.claim.token.to_le_bytes().to_vec());
        loop {
            let (began, next) = (self.host.uptime(), Instant::now() + interval);
            let stage = if self.is_releasing.load(SeqCst) { Stage::Released } else { Stage::Held };
            area = area.or_else(|| open_area(&*self.host, path).ok());
            let is_written = area.as_ref().is_some_and(|area| {
                // Only look once this host has written the lease here. A member that was absent may come back with a
                // stale lease record, which says nothing about who owns the array now.
                if was_written {
                    self.look_for_successor(area);
                }
                let is_unclaimed = || {
                    !self.has_run_out()
                        || self.is_unclaimed(area, claimant.as_ref().unwrap_or(&own))
                };
                is_unclaimed() && self.write(area, stage).is_ok() && is_unclaimed()
            });
            was_written |= is_written;

            if stage == Stage::Released || !self.has_time() {
                drop(area);
                self.state.lock().renewers.retain(|_, it| !Arc::ptr_eq(&it.path, path));
                return self.changed.notify_all();
            }
            let mut state = self.state.lock();
            if is_written && state.has(slot, path) {
                state.renewers.entry(slot).and_modify(|it| it.renewed = Some(began));
                let end = state.renewed().map_or(0, |renewed| end_millis(renewed, self.claim.term));
                _ = self
                    .until
                    .fetch_update(SeqCst, SeqCst, |until| (until > 0).then_some(until.max(end)));
            }
            if claimant.is_none() && is_written {
                drop(state);
                let read = area.as_ref().and_then(|area| area.read(LeaseBlock::Claimant).ok());
                claimant = read.filter(|_| !self.has_run_out());
                state = self.state.lock();
            }
            let rests = |it: &Renewals| it.has(slot, path) && !self.is_releasing.load(SeqCst);
            self.changed.wait_while_until(&mut state, rests, next);
            if !state.has(slot, path) {
                return;
            }
        }
    }

    /// Whether no other host has begun a claim on this member. If one has, the tenure is abandoned.
    ///
    /// A claimant first writes its token to the claimant block, and then gives up if it finds that the lease has been
    /// renewed. So no claim has begun if that block still holds `known`, its contents from when the lease was valid.
    fn is_unclaimed(&self, area: &LeaseArea, known: &Option<Vec<u8>>) -> bool {
        let Ok(found) = area.read(LeaseBlock::Claimant) else { return false };
        if found != *known {
            self.abandon();
        }
        found == *known
    }

    /// Abandons the tenure if the member holds the lease of a later owner. The clock alone may not reveal that, because
    /// the clock of a virtual machine can be paused together with the machine.
    fn look_for_successor(&self, area: &LeaseArea) {
        let is_successor = |it: LeaseRecord| {
            it.tenure >= self.claim.tenure
                && it.token != self.claim.token
                && it.stage != Stage::Claimed
        };
        if read_record(area).ok().flatten().is_some_and(is_successor) {
            self.abandon();
        }
    }

    /// Writes this host's lease record to one member. A release is flushed but a renewal is not, because a flush could
    /// take as long as all the store's own pending writes.
    fn write(&self, area: &LeaseArea, stage: Stage) -> io::Result<()> {
        if !self.has_time() {
            return Err(Errno::TIMEDOUT.into());
        }
        let renewals = self.renewals.fetch_add(1, SeqCst);
        area.write(
            LeaseBlock::Lease,
            &LeaseRecord { stage, renewals, ..self.claim.clone() }.encode(),
        )?;
        if stage == Stage::Released { area.flush() } else { Ok(()) }
    }
}
