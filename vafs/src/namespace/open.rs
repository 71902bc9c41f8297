//! Opens an array: replays its log, records who is absent, and clears what a crash left behind.
//!
//! Each step is safe to cut and repeat, and none takes longer for having more files.

use super::batch::Batches;
use super::table::Objects;
use super::{Depth, Touch, Volume};
use crate::error::Result;
use crate::journal::Log;
use crate::members::disk::SHELF_IDS;
use crate::members::space::Need;
use crate::members::{Lane, Members, Purpose};
use crate::options::Options;
use crate::stripe::Stripes;
use crate::words::{Id, Kind, Slots};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

impl Volume {
    pub fn open(paths: &[PathBuf], options: &Options, purpose: Purpose) -> Result<Self> {
        let members = Arc::new(Members::assemble(paths, options, purpose)?);
        let stripes = Stripes::new(members.clone());
        let mut replayed = stripes.journal.replay(purpose)?;
        if !replayed.log.is_empty() && members.down() > members.tolerance() {
            members.refuse_changes_as_stale();
        }
        if members.read_only().is_none() && !replayed.log.is_empty() {
            stripes.journal.complete(&replayed)?;
        }
        let log = std::mem::take(&mut replayed.log);
        let batches = Batches::default();
        let mut pending = batches.state.lock();
        (pending.durable, pending.closed.commit, pending.open.commit) =
            (log.last_commit, log.last_commit, log.last_commit + 1);
        drop(pending);
        let (objects, next_id) =
            (Objects::new(options.cache_bytes as usize / 8), log.next_id.into());
        let volume = Self {
            members,
            stripes,
            log: Mutex::new(log),
            in_place: Default::default(),
            batches,
            objects,
            next_id,
        };
        if volume.members.read_only().is_none() {
            volume.recover(replayed.is_torn)?;
        }
        Ok(volume)
    }

    fn recover(&self, is_torn: bool) -> Result<()> {
        let (members, mut log) = (&self.members, self.log.lock());
        if log.is_empty() {
            members.admit(members.waiting())?;
        }
        members.settle()?;
        if is_torn || !log.is_empty() {
            match self.free_log(&mut log) {
                // The log keeps it all, and deleting files makes the room.
                Err(error) if error.is(Errno::NOSPC) => {
                    tracing::warn!("the members are too full for a checkpoint")
                }
                result => result.and_then(|()| members.admit(members.waiting()))?,
            }
        }
        self.remove_unborn(&log, members.writers())?;
        let (is_new, orphans) = (log.next_id == Id::ROOT.0, log.orphans.clone());
        drop(log);
        if is_new {
            let step = self.begin(&mut [], Touch::All)?;
            let mut root = step.make(Kind::Directory, 0o755)?;
            let attr = root.attr_mut();
            (attr.links, attr.uid, attr.gid) = (2, geteuid().as_raw(), getegid().as_raw());
        }
        let shelves: BTreeSet<u64> = orphans
            .iter()
            .flat_map(|ids| ids.start / SHELF_IDS..=(ids.end - 1) / SHELF_IDS)
            .collect();
        for shelf in shelves {
            for id in self
                .ids_on(shelf, members.attached())?
                .into_iter()
                .filter(|id| orphans.contains(&id.0))
            {
                self.make_room(Need::Relief).and_then(|()| self.reap(id))?;
            }
        }
        if is_new || !orphans.is_empty() {
            let mut log = self.log.lock();
            if self.sync_locked(&mut log).is_ok() {
                log.orphans.clear();
            }
        }
        members.writable()
    }

    /// Removes the subfiles that streams made for objects that were never committed.
    pub fn remove_unborn(&self, log: &Log, slots: Slots) -> Result<()> {
        let next_id = log.next_id;
        self.members.write_each(slots, move |disk| {
            for shelf in disk.shelves()?.into_iter().filter(|&shelf| shelf >= next_id / SHELF_IDS) {
                disk.ids_on(shelf)?
                    .into_iter()
                    .filter(|&id| id >= next_id)
                    .try_for_each(|id| disk.remove_subfile(Id(id)))?;
            }
            Ok(())
        })
    }

    /// The ids that have a subfile on a shelf of any of these members.
    pub fn ids_on(&self, shelf: u64, slots: Slots) -> Result<BTreeSet<Id>> {
        let mut ids = BTreeSet::new();
        for (slot, listed) in
            self.members.each(slots, Lane::ReadAhead, move |disk| disk.ids_on(shelf))
        {
            match listed {
                Ok(listed) => ids.extend(listed.into_iter().map(Id)),
                Err(error) => {
                    // A read error fails no member, but a dead one must not stop a job.
                    self.members.write_each(slot.into(), |disk| disk.check())?;
                    if self.members.attached().has(slot) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(ids)
    }

    /// No object has this id or a higher one.
    pub fn unused_id(&self) -> u64 {
        self.next_id.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Ends an object that nobody holds, if it has no name.
    pub fn reap(&self, id: Id) -> Result<()> {
        let Some(mut object) =
            self.lock(id, Depth::Salvaged).ok().filter(|object| object.attr().links == 0)
        else {
            return Ok(());
        };
        let mut spill = object.spill(Depth::Record).unwrap_or(None);
        let step = self.begin(&mut [&mut object], Touch::Record)?;
        spill.iter_mut().try_for_each(|spill| step.include(spill, Touch::Record))?;
        spill.iter_mut().chain([&mut object]).for_each(|object| object.destroy());
        Ok(())
    }
}
