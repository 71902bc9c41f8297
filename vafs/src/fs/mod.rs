//! The filesystem as a library: POSIX operations on inode numbers, and the commands that maintain the array.
//!
//! Permissions are not checked here. Under FUSE the kernel checks them.
//!
//! This layer locks objects and changes them in a `Transaction`, and passes the owner's commands on to `maintenance`.
//! It leaves I/O on members to the layers below, except to inspect a device, to check that members are alive, and to
//! close the array.
//!
//! Each transaction either fails and changes nothing that a program can see, or lands whole in one commit. An operation
//! is one transaction, except that a long `write` or `allocate` is split into several.

mod acl;
mod arguments;
mod atime;
mod attributes;
mod background;
mod data;
mod flags;
mod forget;
mod header_ahead;
mod inspect;
mod lock_set;
mod lookup;
mod names;
mod policies;
mod prefetcher;
mod quotas;
mod read_ahead;
mod rename;
mod report;
mod snapshots_dir;
mod upkeep;
mod views;
mod volume_admin;
mod xattrs;

pub(crate) use crate::catalog::snapshots_dir;
pub(crate) use crate::snapshots::{KernelCache, Stale};
pub use arguments::{Allocate, AttrChange, DirEntry, New, Rename, SetXattr};
pub(crate) use atime::{AtimeRule, AtimeRules};
pub(crate) use flags::Effect;
pub(crate) use quotas::DiskFree;
pub(crate) use views::is_in_snapshot;

use crate::array::Array;
use crate::catalog::{Inode, changeable};
use crate::error::Result;
use crate::maintenance::{Jobs, Membership};
use crate::members::lease::Lease;
use crate::members::{self, Purpose};
use crate::options::{Options, Shape};
use crate::snapshots::Snapshots;
use crate::status::Status;
use crate::types::Id;
use std::path::PathBuf;
use std::sync::Arc;
use threads::Mutex;

/// An open array. All methods may be called from many threads at once.
///
/// `lookup`, `make`, `make_unnamed` and `link` each take a *hold* on the object that they return. A hold is a counted
/// reference, like the kernel's lookup count, and [`forget`](Self::forget) drops holds. An object lives while it has a
/// name or a hold.
///
/// The objects in a snapshot have ids of their own, and an attempt to change such an object fails with `EROFS`.
///
/// Changes become durable within a second, or when [`commit`](Self::commit) is called. Dropping an `Fs` without
/// [`close`](Self::close) is like killing the process.
pub struct Fs {
    array: Arc<Array>,
    jobs: Arc<Jobs>,
    membership: Arc<Membership>,
    snapshots: Snapshots,
    prefetcher: prefetcher::Prefetcher,
    read_ahead: read_ahead::ReadAhead,
    header_ahead: header_ahead::HeaderAhead,
    /// Held during a rename between two directories, so that no other rename changes their ancestors while this one
    /// checks that it does not move a directory into itself.
    renaming: Mutex<()>,
    /// Held by the one thread that may wait for deleted files to be closed. See `await_deleted`.
    awaiting_close: Mutex<()>,
    atime_rules: Mutex<AtimeRules>,
    background: background::Background,
}

impl Fs {
    /// Creates a new array whose members are the given empty directories and blank devices.
    pub fn create(members: &[PathBuf], shape: &Shape, options: &Options) -> Result<()> {
        members::create(members, shape, options)?;
        let options = Options { read_only: false, ..options.clone() };
        Self::open(members, &options)?.close()?;
        if shape.shared { Self::set_shared(members, true, &options) } else { Ok(()) }
    }

    /// Turns on or off the lease, which lets several hosts take turns with an array. The array must not be open, and
    /// all its members must be present and be devices.
    pub fn set_shared(members: &[PathBuf], is_shared: bool, options: &Options) -> Result<()> {
        members::lease::set_shared(members, is_shared, options)
    }

    /// Returns a handle to the lease of a shared array. The handle keeps the lease past `close`, for the next `open`.
    #[doc(hidden)]
    pub fn lease(&self) -> Option<member_fs::Handle> {
        self.array.members().ownership().lease().map(Lease::into_handle)
    }

    /// Whether every path is an empty directory. Devices never count, because a device that looks blank may belong to
    /// something else.
    pub fn are_blank(members: &[PathBuf], options: &Options) -> bool {
        members.iter().all(|path| {
            members::discovery::probe::claim(path, options)
                .is_ok_and(|store| store.device().is_none())
        })
    }

    /// Opens the array on these members, given in any order. Up to M members may be absent, where M is the parity. With
    /// the options `read_only` and `force` any number may be absent, and the array serves what is left.
    ///
    /// Opening a shared array fails while another host owns it. If the last owner did not release the lease, this waits
    /// for the lease to expire.
    pub fn open(members: &[PathBuf], options: &Options) -> Result<Self> {
        Self::open_for(members, options, Purpose::Serve)
    }

    /// Like `open`, but also takes back the members that [`degrade`](Self::degrade) failed.
    pub fn open_with_failed(members: &[PathBuf], options: &Options) -> Result<Self> {
        Self::open_for(members, options, Purpose::Rebuild)
    }

    /// Returns the status of an array that is not open, however few of its members are present. Writes nothing.
    pub fn examine(members: &[PathBuf], options: &Options) -> Result<Status> {
        Ok(Self::open_for(members, options, Purpose::Examine)?.status())
    }

    fn open_for(members: &[PathBuf], options: &Options, purpose: Purpose) -> Result<Self> {
        let array = Arc::new(match Array::open(members, options, purpose) {
            Err(refusal)
                if options.read_only
                    && options.force
                    && members::assemble::are_too_few(&refusal) =>
            {
                crate::maintenance::open_remains(members, options).map_err(|_| refusal)?
            }
            opened => opened?,
        });
        let jobs = Arc::new(Jobs::new(array.clone()));
        jobs.nudge();
        let membership = Arc::new(Membership::new(array.clone()));
        let prefetcher = prefetcher::Prefetcher::new(array.clone())?;
        let snapshots = Snapshots::new(array.clone(), jobs.clone());
        let is_served = purpose != Purpose::Examine;
        let background =
            background::Background::start(&array, &jobs, &membership, &snapshots, is_served)?;
        let rule = if options.atime { AtimeRule::Relative } else { AtimeRule::Never };
        Ok(Self {
            atime_rules: Mutex::new(AtimeRules { directories: rule, others: rule }),
            prefetcher,
            array,
            jobs,
            membership,
            snapshots,
            read_ahead: Default::default(),
            header_ahead: Default::default(),
            renaming: Mutex::new(()),
            awaiting_close: Mutex::new(()),
            background,
        })
    }

    /// Whether the array refuses all changes for as long as it stays open. `status` gives the reason.
    pub fn is_read_only(&self) -> bool {
        self.array.members().read_only().is_some()
    }

    /// Makes every change so far durable. Also fails, once, if a write to any file was accepted
    /// earlier and then could not be stored.
    pub fn commit(&self) -> Result<()> {
        self.array.committer().commit()?;
        self.array.stripes().unstored().report_any()
    }

    /// What `fsync` does for the object `id`. Like `commit`, but may leave out the latest writes to other files that are in the
    /// middle of a long write. A write that could not be stored is reported only if it was a write to this object.
    pub fn commit_for(&self, id: Id) -> Result<()> {
        self.array.committer().commit_for(Some(Inode::of(id).object()))?;
        changeable(id).map_or(Ok(()), |id| self.array.stripes().unstored().report_for(id))
    }

    /// Like `commit`, for the kernel's `sync` and `syncfs`. Their caller may never see the error, so a write that could
    /// not be stored is reported here and again by the next `commit` or `close`.
    pub(crate) fn commit_for_kernel(&self) -> Result<()> {
        self.array.committer().commit()?;
        self.array.stripes().unstored().report_to_kernel()
    }

    /// Like `commit`, but does not report writes that could not be stored. For changes of names and attributes.
    pub(crate) fn commit_names(&self) -> Result<()> {
        self.array.committer().commit()
    }

    /// The array's unique id.
    pub(crate) fn identity(&self) -> u128 {
        self.array.members().array_id()
    }

    /// The number of the latest commit. If two opens of an array give the same number, they see the same contents.
    pub(crate) fn last_commit(&self) -> u64 {
        self.array.committer().lock().log().last_commit()
    }

    /// Like `commit`, but also runs a checkpoint, which moves the changes from the log to their final place.
    pub fn sync(&self) -> Result<()> {
        self.array.committer().sync()?;
        self.array.stripes().unstored().report_any()
    }

    /// Drops all holds, syncs, and releases the members. A change that another thread makes meanwhile either fails or
    /// is included in that sync. Later calls on this `Fs` fail.
    pub fn close(&self) -> Result<()> {
        self.background.stop(&self.array, &self.jobs);
        for orphan in self.array.holds().release_orphans() {
            self.reap(orphan);
        }
        self.array.batches().shut();
        let is_clean =
            self.array.members().writable().is_err() && !self.array.batches().has_uncommitted();
        let synced = if is_clean { Ok(()) } else { self.array.committer().sync() };
        if synced.is_ok() {
            self.array.committer().release_ids();
            _ = self.array.members().io().write_each(self.array.members().attached(), |disk| {
                disk.on_device(|it| it.rest()).map(drop)
            });
        }
        self.release_members();
        self.array.members().ownership().check_no_write_is_left()?;
        // A failed checkpoint is no error if everything was committed, because the changes are safe in the log.
        synced.or_else(
            |error| if self.array.batches().has_uncommitted() { Err(error) } else { Ok(()) },
        )?;
        self.array.stripes().unstored().report_any()
    }

    fn release_members(&self) {
        self.prefetcher.drain();
        self.array.committer().await_checkpoint();
        self.array.members().health().release();
    }
}

impl Drop for Fs {
    fn drop(&mut self) {
        self.array.members().ownership().lease().inspect(|lease| lease.tenure().abandon());
        self.background.stop(&self.array, &self.jobs);
        self.release_members();
    }
}
