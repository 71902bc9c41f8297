//! Makes an array shared, or no longer so. The labels of its members say which it is.

use super::open_area;
use crate::error::{Result, refuse};
use crate::format::lease::LeaseRecord;
use crate::members::Purpose;
use crate::members::discovery::Discovery;
use crate::members::discovery::outsiders::ask;
use crate::options::Options;
use member_fs::{LeaseBlock, Store};
use std::path::PathBuf;

pub fn check_is_device(store: &dyn Store) -> Result<()> {
    if store.device().is_none() {
        refuse!(
            "{:?} is a directory, and a shared array takes only bare devices: two hosts that mount one \
             filesystem destroy it",
            store.location().path
        );
    }
    Ok(())
}

fn check_all_are_devices(discovery: &Discovery) -> Result<()> {
    discovery.candidates.iter().try_for_each(|it| check_is_device(&*it.store))?;
    match discovery.superblock.members.iter().find(|it| !discovery.present().has(*it.0)) {
        Some((slot, member)) => refuse!(
            "{slot} ({:?}) is missing, and would not learn of the change; bring it back, or replace or remove it",
            member.path
        ),
        None => Ok(()),
    }
}

/// One label is enough for an array to count as shared, so this is safe to cut and repeat.
pub fn set_shared(paths: &[PathBuf], is_shared: bool, options: &Options) -> Result<()> {
    let options = &Options { read_only: false, ..options.clone() };
    // Before any lease is taken, and again under it.
    let (discovery, _) = Discovery::with_lease(paths, options, Purpose::Examine)?;
    if !is_shared && !discovery.is_shared() {
        return Ok(());
    }
    check_all_are_devices(&discovery)?;
    drop(discovery);
    let (discovery, lease) = Discovery::with_lease(paths, options, Purpose::Rebuild)?;
    check_all_are_devices(&discovery)?;
    let candidates = &discovery.candidates;
    // Without a lease that says so, the first mount would wait for an owner.
    for candidate in candidates.iter().filter(|_| lease.is_none()) {
        let disks = options.disks.clone();
        ask(&candidate.store, options, move |store| {
            let area = open_area(&*disks, &store.location().path)?;
            area.write(LeaseBlock::Lease, &LeaseRecord::unowned().encode())
                .and_then(|()| area.flush())
        })?;
    }
    for candidate in candidates {
        ask(&candidate.store, options, move |store| {
            store.device().map_or(Ok(()), |it| it.set_shared(is_shared))
        })?;
    }
    Ok(())
}
