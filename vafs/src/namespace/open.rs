//! Opens an array: replays its log, records who is absent, and clears what a crash left behind.
//!
//! Each step is safe to cut and repeat, and none takes longer for having more files.

use super::batch::Batches;
use super::ids::Ids;
use super::object_cache::ObjectCache;
use super::{Array, Touch};
use crate::error::Result;
use crate::journal::Log;
use crate::members::{Members, Purpose};
use crate::options::Options;
use crate::stripe::Stripes;
use crate::types::Slots;
use crate::types::{Id, Kind};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use std::path::PathBuf;
use std::sync::Arc;
use threads::Mutex;

impl Array {
    pub fn open(paths: &[PathBuf], options: &Options, purpose: Purpose) -> Result<Self> {
        let (members, permit) = Members::assemble(paths, options, purpose)?;
        let members = Arc::new(members);
        members.let_slow_sectors_suspend_lease();
        let stripes = Stripes::new(members.clone());
        let replayed = stripes.journal.replay(purpose, permit)?;
        if !replayed.log.is_empty() && members.down() > members.tolerance() {
            members.refuse_changes_as_stale();
        }
        if members.read_only().is_none() && !replayed.log.is_empty() {
            stripes.journal.complete(&replayed)?;
        }
        let log = replayed.log;
        members.open_accounts(&log.balances.volumes);
        let unaligned = log.unaligned.clone();
        let batches = Batches::after(log.last_commit);
        let objects = ObjectCache::new(options.cache_bytes as usize / 8);
        let ids = Ids::starting_at(log.next_id.max(members.superblock().id_limit));
        let array = Self {
            members,
            stripes,
            log: Mutex::new(log),
            in_place: Default::default(),
            batches,
            objects,
            ids,
            holds: Default::default(),
            catalog: Default::default(),
            alignment: Default::default(),
            unfilled: Mutex::default(),
            is_closing: false.into(),
        };
        if array.members.read_only().is_none() {
            array.note_unaligned(&unaligned);
            array.recover(replayed.is_torn)?;
        } else {
            array.load_catalog()?;
        }
        Ok(array)
    }

    /// Lets members take changes again. From here on they are taken to hold their share of the log.
    pub(super) fn admit(&self, log: &Log, waiting: Slots) -> Result<()> {
        debug_assert!(
            log.is_empty(),
            "a member is admitted while the log holds entries that it lacks"
        );
        self.members.admit(&log.permit, waiting)
    }

    fn recover(&self, is_torn: bool) -> Result<()> {
        let members = &self.members;
        let mut log = self.log.lock();
        if log.is_empty() {
            self.admit(&log, members.waiting())?;
        }
        members.settle(&log.permit)?;
        members.upgrade_devices(members.admitted())?;
        if is_torn || !log.is_empty() {
            drop(log);
            let has_moved = self.fit_pending_changes();
            log = self.log.lock();
            let freed = match has_moved {
                true => self.sync_with(&mut log, |_| {}),
                false => self.free_log(&mut log),
            };
            match freed {
                // The log keeps it all, and deleting files makes the room.
                Err(error) if error.is(Errno::NOSPC) => {
                    tracing::warn!("the members are too full for a checkpoint")
                }
                result => result.and_then(|()| self.admit(&log, members.waiting()))?,
            }
        }
        if log.is_empty() {
            self.stripes.journal.trim(&mut log)?;
        }
        self.remove_unborn(&log, members.admitted())?;
        let is_new = log.next_id == Id::ROOT.0;
        let mut orphans = log.orphans.clone();
        drop(log);
        self.load_catalog()?;
        if self.has_lost_catalog() {
            return Ok(());
        }
        // The work that is left may need them, and ends them when it is done.
        if self.catalog().intent.is_some() {
            orphans.clear();
        }
        if is_new {
            let transaction = self.begin(&mut [], Touch::Visible)?;
            let mut root = transaction.make(Kind::Directory, 0o755, Default::default())?;
            let attr = root.attr_mut();
            attr.links = 2;
            attr.uid = geteuid().as_raw();
            attr.gid = getegid().as_raw();
        }
        self.reap_all(&orphans)?;
        if is_new || !orphans.is_empty() {
            let mut log = self.log.lock();
            if self.sync_locked(&mut log).is_ok() {
                log.orphans.clear();
            }
        }
        members.watch_for_low_space();
        members.writable()
    }
}
