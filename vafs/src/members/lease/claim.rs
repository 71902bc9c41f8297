//! Acquires the lease: waits until it is seen to be free, and then claims it on enough members.

use super::watch::{LeaseSighting, LeaseWatch};
use super::{Keeper, Lease, Quorum, Tenure, read_record};
use crate::error::{Error, Result, refuse};
use crate::format::lease::{LeaseRecord, MAX_TERM, Stage};
use crate::options::Options;
use crate::types::Slot;
use member_fs::LeaseBlock;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use threads::channel;

const MIN_TERM: Duration = Duration::from_secs(2);
const ATTEMPTS: usize = 4;
/// After losing a claim, a host waits a random time below this before it retries, so that rivals do not collide again.
const MAX_PAUSE_MILLIS: u64 = 2000;
const POLL: Duration = Duration::from_millis(100);

/// Returns a random number. In a seeded test it is derived from the seed, the host's name and its uptime.
fn draw(options: &Options) -> u64 {
    match options.seed {
        Some(seed) => rustc_hash::FxBuildHasher.hash_one((
            seed,
            options.disks.host_name(),
            options.disks.uptime(),
        )),
        None => RandomState::new().hash_one(()),
    }
}

/// Claims the lease on one member, and returns whether this host won that member.
///
/// This is Lamport's splitter: of the hosts that have seen the same lease record on the member, at most one wins,
/// however their reads and writes interleave.
fn claim_one(
    LeaseSighting { area, record, .. }: &LeaseSighting,
    tenure: &Tenure,
) -> io::Result<bool> {
    let token = tenure.claim.token.to_le_bytes();
    area.write(LeaseBlock::Claimant, &token)?;
    if read_record(area)? != *record || !tenure.holds() {
        return Ok(false);
    }
    area.write(LeaseBlock::Lease, &tenure.claim.encode())?;
    area.flush()?;
    Ok(area.read(LeaseBlock::Claimant)?.is_some_and(|last| last == token))
}

/// Claims the lease on all sighted members in parallel. Returns whether `needed` of them were won, as soon as the
/// outcome is known.
fn claim_all(sightings: Vec<LeaseSighting>, needed: usize, tenure: &Arc<Tenure>) -> Result<bool> {
    let ((sender, answers), mut open) = (channel(), sightings.len());
    let sender = Arc::new(sender);
    for sighting in sightings {
        let (sender, tenure) = (sender.clone(), tenure.clone());
        let claim = move || sender.send(claim_one(&sighting, &tenure));
        threads::spawn("lease claim", claim).map_err(Error::no_thread)?;
    }
    let (mut won, mut failure, mut has_rival) = (0, None, false);
    while won < needed && won + open >= needed && tenure.holds() {
        let Ok(answer) = answers.recv_timeout(POLL) else { continue };
        open -= 1;
        match answer {
            Ok(true) => won += 1,
            Ok(false) => has_rival = true,
            Err(error) => failure = Some(error),
        }
    }
    match failure.filter(|_| won < needed && !has_rival) {
        Some(error) => {
            refuse!("the lease cannot be written on the {needed} members that it needs: {error}")
        }
        None => Ok(won >= needed && tenure.holds()),
    }
}

/// Takes an array's lease, using the given members. Fails as soon as another host is seen to renew the lease.
pub fn take(members: &[(Slot, PathBuf)], quorum: Quorum, options: &Options) -> Result<Lease> {
    if !(MIN_TERM..=MAX_TERM).contains(&options.lease_term) {
        refuse!(
            "a lease lasts from {MIN_TERM:?} to {MAX_TERM:?}, and not {:?}",
            options.lease_term
        );
    }
    let paths: Vec<_> = members.iter().map(|it| it.1.clone()).collect();
    let needed = quorum.to_claim().min(paths.len());
    for _ in 0..ATTEMPTS {
        let mut watch = LeaseWatch::start(&paths, options)?;
        let sightings = watch.await_free(needed)?;
        check_enough(paths.len(), quorum, options)?;
        let last = watch.newest().cloned().unwrap_or_else(LeaseRecord::unowned);
        drop(watch);
        let claim = LeaseRecord {
            tenure: last.tenure + 1,
            stage: Stage::Claimed,
            token: draw(options),
            renewals: 0,
            term: options.lease_term,
            host: options.disks.host_name(),
        };
        let former = Some(last)
            .filter(|it| it.stage == Stage::Held && it.host != claim.host)
            .map(|it| it.host);
        let tenure = Arc::new(Tenure::new(claim, former, quorum, options.disks.clone()));
        if claim_all(sightings, needed, &tenure).inspect_err(|_| tenure.abandon())? {
            let lease = Lease(Arc::new(Keeper { tenure }));
            members.iter().try_for_each(|(slot, path)| lease.tenure().renew_on(*slot, path))?;
            return Ok(lease);
        }
        tenure.abandon();
        threads::sleep(Duration::from_millis(draw(options) % MAX_PAUSE_MILLIS));
    }
    refuse!(
        "the lease was not won in {ATTEMPTS} tries: other hosts claim it too, or the members are too slow"
    )
}

fn check_enough(present: usize, quorum: Quorum, options: &Options) -> Result<()> {
    let (all, needed) = (quorum.slots.len(), quorum.to_claim());
    if present < quorum.to_renew() {
        refuse!(
            "too few members: {present} of {all} are here, and the lease needs {needed}. Bring them back, give the array's id, or copy out \
             what is left with `vafs salvage`"
        );
    }
    if present < needed && !options.force {
        refuse!(
            "the lease needs {needed} of the {all} members, and with {present} here another host may own the rest; \
             make sure that none does, and use --force"
        );
    }
    Ok(())
}
