//! An open array: a facade that builds the layers below, and hands them to the layers above.
//!
//! # Lock order
//!
//! This order applies to the whole crate. A thread that holds a lock may only take locks further down the list.
//!
//! 1. In `fuse`: the `Gate` of a remount. Then a file's list of direct writes (`Bypassed`), which a write-back
//!    holds, or the file's list of the bytes that direct writes skipped.
//! 2. One of these chains:
//!    - the rename lock of `Fs` or the turn of a patch, then the gate of `Snapshots`, its reclaiming lock and its
//!      removal lock;
//!    - the probing lock of `Membership`;
//!    - the step lock of `Jobs` (`tasks`), then a restripe's turn. A patch takes the step lock under its own turn.
//! 3. The [`CommitLock`](crate::commit::CommitLock), then the barrier of [`Committer::hold_off_checkpoints`]. The holder
//!    of the commit lock may wait for the checkpoint's thread, which needs the barrier.
//! 4. Objects ([`Locked`]) in order of rising id, and last a spill (an object that holds another object's xattrs).
//! 5. The locks that are never held over I/O and never leave their owner, such as those of [`Batches`], the object
//!    cache, the overlay, the blinks cache, [`FreeSpace`] and [`Members`].

mod file_limit;
mod open;
mod orphans;

use crate::catalog::CatalogStore;
use crate::closing::Closing;
use crate::commit::{Batches, Committer, Touch, Transaction};
use crate::error::Result;
use crate::format::catalog::Catalog;
use crate::journal::Journal;
use crate::members::Members;
use crate::members::discovery::Finder;
use crate::objects::{Depth, Holds, Locked, Objects};
use crate::paths::Paths;
use crate::plain_tree::{NameCheck, NameChecker, PlainTree};
use crate::space::{FreeSpace, Need};
use crate::stripe::Stripes;
use crate::types::ObjectId;
use crate::volumes::{PolicyBacklog, Quotas};
use std::sync::Arc;

pub(crate) struct Array {
    members: Arc<Members>,
    finder: Arc<Finder>,
    quotas: Arc<Quotas>,
    stripes: Arc<Stripes>,
    objects: Arc<Objects>,
    committer: Arc<Committer>,
    catalog_store: CatalogStore,
    plain_tree: Arc<PlainTree>,
}

impl Array {
    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn finder(&self) -> &Finder {
        &self.finder
    }

    pub fn quotas(&self) -> &Quotas {
        &self.quotas
    }

    pub fn policy_backlog(&self) -> &PolicyBacklog {
        self.objects.policy_backlog()
    }

    pub fn space(&self) -> &FreeSpace {
        self.stripes.space()
    }

    pub fn journal(&self) -> &Journal {
        self.stripes.journal()
    }

    pub fn stripes(&self) -> &Stripes {
        &self.stripes
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    pub fn holds(&self) -> &Holds {
        self.objects.holds()
    }

    pub fn closing(&self) -> &Closing {
        self.objects.closing()
    }

    pub fn batches(&self) -> &Batches {
        self.committer.batches()
    }

    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    pub fn catalog_store(&self) -> &CatalogStore {
        &self.catalog_store
    }

    pub fn paths(&self) -> Paths<'_> {
        Paths::new(&self.members, &self.objects, &self.catalog_store)
    }

    pub fn plain_tree(&self) -> &PlainTree {
        &self.plain_tree
    }

    pub fn name_checker(&self, how: NameCheck) -> NameChecker<'_> {
        NameChecker::new(&self.plain_tree, &self.committer, how)
    }
}

/// Shortcuts for the steps that nearly every operation takes.
impl Array {
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog_store.catalog()
    }

    /// See [`Committer::change`].
    pub fn change<T>(&self, need: Need, operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.committer.change(need, operation)
    }

    /// See [`Objects::lock`].
    pub fn lock(&self, id: ObjectId, depth: Depth) -> Result<Locked<'_>> {
        self.objects.lock(id, depth)
    }

    /// See [`Committer::begin`].
    pub fn begin(&self, objects: &mut [&mut Locked<'_>], touch: Touch) -> Result<Transaction<'_>> {
        self.committer.begin(objects, touch)
    }
}
