//! Opens an array: replays its log, records who is absent, and clears what a crash left behind.
//!
//! Each step is safe to cut and repeat, and none takes longer for having more files.

use super::batch::Batches;
use super::object_cache::ObjectCache;
use super::{Array, Touch};
use crate::error::Result;
use crate::members::{Members, Purpose};
use crate::options::Options;
use crate::stripe::Stripes;
use crate::types::{Id, Kind};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use std::path::PathBuf;
use std::sync::Arc;
use threads::Mutex;

impl Array {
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
            (ObjectCache::new(options.cache_bytes as usize / 8), log.next_id.into());
        let array = Self {
            members,
            stripes,
            probing: Mutex::default(),
            log: Mutex::new(log),
            in_place: Default::default(),
            batches,
            objects,
            next_id,
            unfilled: Mutex::default(),
            is_closing: false.into(),
        };
        if array.members.read_only().is_none() {
            array.recover(replayed.is_torn)?;
        }
        Ok(array)
    }

    fn recover(&self, is_torn: bool) -> Result<()> {
        let (members, mut log) = (&self.members, self.log.lock());
        if log.is_empty() {
            members.admit(members.waiting())?;
        }
        members.settle()?;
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
                result => result.and_then(|()| members.admit(members.waiting()))?,
            }
        }
        self.remove_unborn(&log, members.writers())?;
        let (is_new, orphans) = (log.next_id == Id::ROOT.0, log.orphans.clone());
        drop(log);
        if is_new {
            let transaction = self.begin(&mut [], Touch::All)?;
            let mut root = transaction.make(Kind::Directory, 0o755)?;
            let attr = root.attr_mut();
            (attr.links, attr.uid, attr.gid) = (2, geteuid().as_raw(), getegid().as_raw());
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
