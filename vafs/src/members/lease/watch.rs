//! Watches the lease on some members, to learn whether a host is still renewing it. Writes nothing.

use super::{open_area, read_record};
use crate::error::{Error, Result, refuse};
use crate::format::lease::{LeaseRecord, Stage};
use crate::members::discovery::outsiders::look_at_all;
use crate::options::Options;
use member_fs::LeaseArea;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use threads::{Receiver, channel};

const POLL: Duration = Duration::from_millis(250);
/// Once enough members show that the lease is free, the slower members get this much time to show it too.
const GRACE: Duration = Duration::from_millis(400);
/// When the owner has not renewed the lease for this long, a standby host may go on to try to claim it.
const SILENCE: Duration = Duration::from_millis(2500);

/// The lease record read from one member. `since` is this host's uptime when that record was first seen.
#[derive(Clone)]
pub(super) struct LeaseSighting {
    /// The member's position in the list of watched paths.
    index: usize,
    pub area: Arc<LeaseArea>,
    pub record: Option<LeaseRecord>,
    since: Duration,
}

pub(super) struct LeaseWatch<'a> {
    options: &'a Options,
    readings: Receiver<LeaseSighting>,
    seen: BTreeMap<usize, LeaseSighting>,
    members: usize,
    began: Duration,
    /// The reading threads hold weak references to this, and end when it is dropped.
    _interest: Arc<()>,
}

impl<'a> LeaseWatch<'a> {
    pub fn start(paths: &[PathBuf], options: &'a Options) -> Result<Self> {
        let ((sender, readings), interest) = (channel(), Arc::new(()));
        let sender = Arc::new(sender);
        for (index, path) in paths.iter().cloned().enumerate() {
            let (sender, interest, host) =
                (sender.clone(), Arc::downgrade(&interest), options.disks.clone());
            let read = move || {
                let mut opened = None;
                while interest.strong_count() > 0 {
                    opened = opened.or_else(|| open_area(&*host, &path).ok().map(Arc::new));
                    if let Some(area) = opened.clone()
                        && let Ok(record) = read_record(&area)
                    {
                        sender.send(LeaseSighting { index, area, record, since: host.uptime() });
                    }
                    threads::sleep(POLL);
                }
            };
            threads::spawn("lease watch", read).map_err(Error::no_thread)?;
        }
        let began = options.disks.uptime();
        Ok(Self {
            options,
            readings,
            seen: BTreeMap::new(),
            members: paths.len(),
            began,
            _interest: interest,
        })
    }

    fn age(&self, since: Duration) -> Duration {
        self.options.disks.uptime().saturating_sub(since)
    }

    /// Waits briefly for the next reading and records it. Returns the owner's name if the reading shows that the owner
    /// is alive: the member's record has changed, and says that the lease is held.
    fn advance(&mut self) -> Option<String> {
        let new = self.readings.recv_timeout(POLL).ok()?;
        if self.seen.get(&new.index).is_some_and(|old| old.record == new.record) {
            return None;
        }
        let held = new.record.clone().filter(|it| it.stage == Stage::Held);
        self.seen.insert(new.index, new).and(held).map(|it| it.host)
    }

    fn records(&self) -> impl Iterator<Item = &LeaseRecord> {
        self.seen.values().flat_map(|it| &it.record)
    }

    pub fn newest(&self) -> Option<&LeaseRecord> {
        LeaseRecord::newest(self.records())
    }

    fn is_released(&self, needed: usize) -> bool {
        // The last owner's records must be on `needed` members. A host that was forced to run with fewer has released
        // only those, and another host may own the rest.
        let has_enough = |last: &LeaseRecord| {
            self.records().filter(|it| it.token == last.token).count() >= needed
        };
        self.newest().is_some_and(|last| last.stage == Stage::Released && has_enough(last))
            && (self.seen.len() == self.members || self.age(self.began) >= GRACE)
    }

    /// Waits until `needed` members show that the lease is released or has not changed for a whole term. Returns all
    /// members that show it. Fails with `Error::Owned` if a renewal is seen.
    pub fn await_free(&mut self, needed: usize) -> Result<Vec<LeaseSighting>> {
        loop {
            if let Some(owner) = self.advance() {
                return Err(Error::Owned(owner));
            }
            if self.is_released(needed) {
                return Ok(self.seen.values().cloned().collect());
            }
            let term =
                self.records().map(|it| it.term).fold(self.options.lease_term, Duration::max);
            let still_for = |time| {
                self.seen
                    .values()
                    .filter(|it| self.age(it.since) >= time)
                    .cloned()
                    .collect::<Vec<_>>()
            };
            if still_for(term + GRACE).len() >= needed {
                return Ok(still_for(term));
            }
            if self.seen.len() < needed && self.age(self.began) > self.options.deadline {
                refuse!(
                    "the lease can be read on {} members, and {needed} are needed",
                    self.seen.len()
                );
            }
        }
    }
}

fn shared_among(paths: &[PathBuf], options: &Options) -> Result<Vec<PathBuf>> {
    let is_shared =
        |path: &Path, options: &Options| options.disks.open(path).ok()?.device()?.is_shared().ok();
    let answers = paths.iter().zip(look_at_all(paths, options, is_shared)?);
    Ok(answers.filter(|it| it.1 == Some(Some(true))).map(|it| it.0.clone()).collect())
}

/// Fails if a host is seen to renew the lease on any of `paths`. The paths may belong to different arrays.
pub fn check_not_live(paths: &[PathBuf], options: &Options) -> Result<()> {
    let shared = shared_among(paths, options)?;
    let check = |path: &PathBuf| {
        LeaseWatch::start(std::slice::from_ref(path), options)?.await_free(1).map(drop)
    };
    let checks = threads::map("lease watch", shared.len(), &shared, check);
    checks.into_iter().find(|it| matches!(it, Err(Error::Owned(_)))).unwrap_or(Ok(()))
}

/// Waits until the owner of a shared array stops renewing the lease or releases it. Calls `goes_on` with the owner's
/// name for each renewal that is seen, and stops waiting if that returns false.
///
/// Returns whether any renewal was seen. Only opening the array finds out whether the owner is really gone.
pub fn await_silence(
    paths: &[PathBuf],
    options: &Options,
    mut goes_on: impl FnMut(&str) -> bool,
) -> Result<bool> {
    let shared = shared_among(paths, options)?;
    if shared.is_empty() {
        refuse!(
            "only a shared array can have a standby, and no member of one is here; see `vafs shared`"
        );
    }
    let (mut watch, mut alive_at) = (LeaseWatch::start(&shared, options)?, None);
    while watch.age(alive_at.unwrap_or(watch.began)) < SILENCE && !watch.is_released(1) {
        if let Some(owner) = watch.advance() {
            alive_at = Some(options.disks.uptime());
            if !goes_on(&owner) {
                break;
            }
        }
    }
    Ok(alive_at.is_some())
}
