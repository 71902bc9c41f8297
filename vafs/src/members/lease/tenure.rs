//! Renews a lease, with a thread for each member, and knows until when it holds.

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
/// A member that takes longer misses the release.
const RELEASE_PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

/// Says whether a member is busy with a slow sector.
type Excuse = Box<dyn Fn() -> bool + Send + Sync>;

/// The time for which one host has the lease, from the start of its claim.
pub struct Tenure {
    pub(in crate::members) claim: LeaseRecord,
    /// The owner before, if that did not release the lease, until that has been told.
    pub(in crate::members) former: Mutex<Option<String>>,
    host: Arc<dyn Disks>,
    /// In milliseconds of the host's clock. Once that has passed it is 0 for good, unless the lease
    /// is only suspended.
    until: AtomicU64,
    excuse: OnceLock<Excuse>,
    /// Those on the stores that are under way.
    pub(in crate::members) writes: Arc<AtomicUsize>,
    is_closed: AtomicBool,
    is_releasing: AtomicBool,
    renewals: AtomicU64,
    state: Mutex<Renewals>,
    changed: Condvar,
}

struct Renewals {
    renewers: BTreeMap<Slot, Renewer>,
    /// That of the superblock on the members, and those of updates that are not durable yet.
    quorums: Vec<Quorum>,
}

struct Renewer {
    /// Its thread ends when that is another.
    path: Arc<PathBuf>,
    /// When the last renewal began that has ended well.
    renewed: Option<Duration>,
    began: Duration,
}

impl Renewals {
    fn has(&self, slot: Slot, path: &Arc<PathBuf>) -> bool {
        self.renewers.get(&slot).is_some_and(|it| Arc::ptr_eq(&it.path, path))
    }

    /// The last time since which enough members have been renewed.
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

/// The last third of the term is left for writes on their way, and for clocks that disagree.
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

    /// Whether this host may never use the members again.
    pub fn has_ended(&self) -> bool {
        self.is_closed.load(SeqCst) || !self.has_time()
    }

    /// A slow sector holds up its member's renewals. If the lease runs out for that, it is *suspended*:
    /// nothing is transferred until the members show that nobody else has claimed it.
    pub fn suspend_while(&self, excuse: impl Fn() -> bool + Send + Sync + 'static) {
        self.excuse.get_or_init(|| Box::new(excuse));
    }

    fn has_run_out(&self) -> bool {
        self.now_millis() >= self.until.load(SeqCst)
    }

    pub fn is_suspended(&self) -> bool {
        self.has_run_out() && !self.has_ended()
    }

    /// Whether this host may use the members now. It waits out a suspension.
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

    /// Ends it without a word, so that others have to wait for the term.
    pub fn abandon(&self) {
        self.until.store(0, SeqCst);
    }

    /// Whether it has ended with a write that may yet land.
    pub fn has_left_writes(&self) -> bool {
        self.is_closed.load(SeqCst) && self.writes.load(SeqCst) > 0
    }

    /// Ends it, and lets the next host have the array at once, unless a write hangs.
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

    /// From now on it also needs the members of a superblock that is about to be written.
    pub fn expect_quorum(&self, quorum: Quorum) {
        let quorums = &mut self.state.lock().quorums;
        quorums.retain(|&it| it != quorum);
        quorums.push(quorum);
    }

    /// Follows the update that has made that superblock durable.
    pub fn settle_quorum(&self) {
        let quorums = &mut self.state.lock().quorums;
        quorums.drain(..quorums.len() - 1);
    }

    /// Has a member take part, unless it does.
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

    /// Whether no renewal has ended well on a member for a term, and for at least so long.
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
                // What a member brings back from its absence says nothing of the array.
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

    /// A host that claims the lease writes its token first, and gives up if a renewal has preceded that.
    /// `known` is what that block held while the lease did.
    fn is_unclaimed(&self, area: &LeaseArea, known: &Option<Vec<u8>>) -> bool {
        let Ok(found) = area.read(LeaseBlock::Claimant) else { return false };
        if found != *known {
            self.abandon();
        }
        found == *known
    }

    /// The clock of a virtual machine may stand still with it.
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

    /// A renewal is not flushed, which could take as long as the store's own writes.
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
