//! Opens an array: replays its log, records which members are absent, and cleans up after a crash.
//!
//! Each step is safe to interrupt and repeat, and none takes longer for an array that has more files.

use super::Array;
use crate::catalog::CatalogStore;
use crate::closing::Closing;
use crate::commit::{Batches, CommitLock, Committer, Touch};
use crate::error::Result;
use crate::members::assemble::{Purpose, assemble};
use crate::objects::Objects;
use crate::options::Options;
use crate::plain_tree::PlainTree;
use crate::space::FreeSpace;
use crate::stripe::Stripes;
use crate::types::{Kind, ObjectId};
use crate::volumes::Quotas;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use std::path::PathBuf;
use std::sync::Arc;

impl Array {
    pub fn open(paths: &[PathBuf], options: &Options, purpose: Purpose) -> Result<Self> {
        let (members, finder, writer) = assemble(paths, options, purpose)?;
        let quotas = Arc::new(Quotas::new(members.history().clone()));
        let space = FreeSpace::new(members.clone(), quotas.clone());
        let stripes = Arc::new(Stripes::new(members.clone(), space));
        let (log, is_torn) = stripes.journal().open(purpose, writer)?;
        quotas.open_accounts(&log.balances().volumes);

        let closing = Arc::new(Closing::default());
        let batches = Arc::new(Batches::new(
            members.clone(),
            stripes.clone(),
            closing.clone(),
            log.last_commit(),
        ));
        let objects = Arc::new(Objects::new(
            members.clone(),
            stripes.clone(),
            quotas.clone(),
            batches.clone(),
            closing,
            &log,
        ));
        let plain_tree =
            Arc::new(PlainTree::new(members.clone(), stripes.clone(), objects.clone()));
        let committer = Arc::new(Committer::new(
            members.clone(),
            stripes.clone(),
            objects.clone(),
            batches,
            plain_tree.clone(),
            log,
        ));
        let catalog_store = CatalogStore::new(
            members.clone(),
            stripes.clone(),
            quotas.clone(),
            objects.clone(),
            committer.clone(),
        );

        let array = Self {
            members,
            finder,
            quotas,
            stripes,
            objects,
            committer,
            catalog_store,
            plain_tree,
        };
        if array.members.read_only().is_none() {
            array.recover(is_torn)?;
        } else {
            array.catalog_store.load()?;
        }
        Ok(array)
    }

    /// Brings the members to the last commit, and finishes what a crash cut short. `is_torn` says that the log ends
    /// in an entry that was never completed.
    fn recover(&self, is_torn: bool) -> Result<()> {
        let commits = self.checkpoint_replayed_log(is_torn)?;
        commits.remove_unborn(self.members.admitted())?;
        let is_new = commits.log().next_id() == ObjectId::ROOT.0;
        let mut orphans = commits.log().orphans().clone();
        drop(commits);
        self.catalog_store.load()?;
        if self.catalog_store.is_lost() {
            return Ok(());
        }
        // An unfinished rollback or receive may need the orphans, and deletes them itself when it is done.
        if self.catalog().intent.is_some() {
            orphans.clear();
        }
        if is_new {
            self.make_root()?;
        }
        self.reap_all(&orphans)?;
        if is_new || !orphans.is_empty() {
            let mut commits = self.committer.lock();
            if commits.sync().is_ok() {
                commits.log_mut().forget_orphans();
            }
        }
        self.space().watch_for_low_space();
        self.members.writable()
    }

    /// Makes a checkpoint of the replayed log if the members have space for it, and admits the waiting members.
    fn checkpoint_replayed_log(&self, is_torn: bool) -> Result<CommitLock<'_>> {
        let members = &self.members;
        let mut commits = self.committer.lock();
        if commits.log().is_empty() {
            commits.admit(members.waiting())?;
        }
        commits.writer().settle()?;
        commits.writer().upgrade_devices(members.admitted())?;
        if is_torn || !commits.log().is_empty() {
            drop(commits);
            let has_moved = self.fit_pending_changes();
            commits = self.committer.lock();
            match if has_moved { commits.sync_with(|_| {}) } else { commits.free_log() } {
                // Open the array anyway: the changes are safe in the log, and the user can delete files to make space.
                Err(error) if error.is(Errno::NOSPC) => {
                    tracing::warn!("the members are too full for a checkpoint")
                }
                result => result.and_then(|()| commits.admit(members.waiting()))?,
            }
        }
        if commits.log().is_empty() {
            self.journal().trim(commits.log_mut())?;
        }
        Ok(commits)
    }

    fn make_root(&self) -> Result<()> {
        let transaction = self.begin(&mut [], Touch::Visible)?;
        let mut root = transaction.make(Kind::Directory, 0o755, Default::default())?;
        let attr = root.attr_mut();
        attr.links = 2;
        attr.uid = geteuid().as_raw();
        attr.gid = getegid().as_raw();
        Ok(())
    }
}
