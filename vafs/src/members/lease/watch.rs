//! Watches the lease on some members, to learn whether it has a living owner. Writes nothing.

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
/// Once enough members are ready, the others get this long.
const GRACE: Duration = Duration::from_millis(400);
/// An owner that has renewed nothing for so long is worth a claimant's watch.
const SILENCE: Duration = Duration::from_millis(2500);

/// What one member's lease has been since some time of this host's clock.
#[derive(Clone)]
pub(super) struct LeaseSighting {
    /// Among the paths.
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
    /// The readers end with it.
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

    /// Takes in the next reading. Returns the owner, if that shows it to be alive.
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
        // A host that was forced to do with fewer speaks for those alone.
        let has_enough = |last: &LeaseRecord| {
            self.records().filter(|it| it.token == last.token).count() >= needed
        };
        self.newest().is_some_and(|last| last.stage == Stage::Released && has_enough(last))
            && (self.seen.len() == self.members || self.age(self.began) >= GRACE)
    }

    /// Waits until so many members show that nobody owns the array, and returns all that do.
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

/// Fails if a host is seen to renew the lease on any of these. They need not be of one array.
pub fn check_not_live(paths: &[PathBuf], options: &Options) -> Result<()> {
    let shared = shared_among(paths, options)?;
    let check = |path: &PathBuf| {
        LeaseWatch::start(std::slice::from_ref(path), options)?.await_free(1).map(drop)
    };
    let checks = threads::map("lease watch", shared.len(), &shared, check);
    checks.into_iter().find(|it| matches!(it, Err(Error::Owned(_)))).unwrap_or(Ok(()))
}

/// Waits while a shared array has a living owner, and tells `goes_on` of each sign of that. Returns
/// whether there was any. Only opening the array finds out whether the owner is really gone.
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
