//! The objects of an open array: files, directories, symlinks and device nodes.
//!
//! [`Objects`] keeps at most one copy of each in memory, and loads it from as few members as it can. A caller reads
//! or changes an object through the guard [`Locked`]. Changes stay in memory until the object is *sealed*, which
//! hands them to the journal. The `commit` layer decides when that happens, and an object may only be changed
//! while it is part of one of that layer's transactions.
//!
//! Unlocking an object accounts for its changes. It tells `space` how much will be freed, posts the quota charge to
//! `volumes`, and adds the memory cost to the open batch. Only the last of these is a call to a higher layer, and it
//! goes through [`CostSink`].

mod cache;
mod holds;
mod ids;
mod load;
mod locked;
mod losses;
mod names;
mod policy;
mod prefetch;
mod query;
mod quota;
mod read;
mod seal;
mod shelves;
mod state;
mod survey;
mod view;
mod xattrs;

pub(crate) use holds::Holds;
pub(crate) use load::Depth;
pub(crate) use locked::Locked;
pub(crate) use query::has_header;
pub(crate) use state::{Object, ObjectState};
pub(crate) use survey::Surveys;
pub(crate) use view::{STUB, View, lost_if_gone};

use crate::closing::Closing;
use crate::error::Result;
use crate::format::storage_class::StorageClass;
use crate::format::superblock::Features;
use crate::journal::Log;
use crate::members::Members;
use crate::stripe::{Cost, PRESENT, Stripes};
use crate::types::{Attr, Kind, ObjectId, Time};
use crate::volumes::{PolicyBacklog, Quotas};
use cache::ObjectCache;
use ids::Ids;
use rustix::io::Errno;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use threads::lock_arc;

/// Takes note of the memory and log space that uncommitted changes need. The open batch implements it.
pub trait CostSink: Send + Sync {
    fn add_cost(&self, cost: Cost);
}

pub struct Objects {
    members: Arc<Members>,
    stripes: Arc<Stripes>,
    quotas: Arc<Quotas>,
    costs: Arc<dyn CostSink>,
    closing: Arc<Closing>,
    policy_backlog: PolicyBacklog,
    cache: ObjectCache,
    ids: Ids,
    holds: Holds,
    /// The commit of the oldest snapshot, or `PRESENT` if there is none.
    oldest_snapshot: AtomicU64,
}

impl Objects {
    /// `log` must already have been replayed.
    pub fn new(
        members: Arc<Members>,
        stripes: Arc<Stripes>,
        quotas: Arc<Quotas>,
        costs: Arc<dyn CostSink>,
        closing: Arc<Closing>,
        log: &Log,
    ) -> Self {
        Self {
            policy_backlog: PolicyBacklog::new(
                members.read_only().is_none() && !log.policy_pending().is_empty(),
            ),
            cache: ObjectCache::new(members.options().cache_bytes as usize / 8),
            ids: Ids::starting_at(log.next_id().max(members.superblock().id_limit)),
            holds: Holds::default(),
            oldest_snapshot: PRESENT.into(),
            members,
            stripes,
            quotas,
            costs,
            closing,
        }
    }

    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    pub fn holds(&self) -> &Holds {
        &self.holds
    }

    pub fn policy_backlog(&self) -> &PolicyBacklog {
        &self.policy_backlog
    }

    pub fn closing(&self) -> &Closing {
        &self.closing
    }

    /// Notes the commit of the oldest snapshot. An object that has changed since then has a longer header to read.
    pub fn note_oldest_snapshot(&self, commit: Option<u64>) {
        self.oldest_snapshot.store(commit.unwrap_or(PRESENT), Relaxed);
    }

    pub fn lock(&self, id: ObjectId, depth: Depth) -> Result<Locked<'_>> {
        let mut object = self.lock_only(id);
        object.deepen(depth)?;
        Ok(object)
    }

    /// Locks an object without loading anything of it.
    pub fn lock_only(&self, id: ObjectId) -> Locked<'_> {
        self.lock_object(&self.cache.get(id))
    }

    pub fn lock_object(&self, object: &Object) -> Locked<'_> {
        Locked { objects: self, guard: lock_arc(object) }
    }

    /// Locks one of the array's internal objects, such as a dead list. If the object is damaged or missing, this
    /// returns a stand-in that the caller can reset or destroy.
    pub fn lock_index(&self, id: ObjectId) -> Result<Locked<'_>> {
        let mut object = self.lock_only(id);
        match object.deepen(Depth::Confirmed) {
            Err(error) if error.is_damage() || error.is(Errno::NOENT) => {
                self.members.writable()?;
                object.stand_in(Kind::File);
            }
            result => result?,
        }
        Ok(object)
    }

    /// Locks a new object, which has attributes and no contents yet.
    pub fn lock_new(&self, kind: Kind, mode: u16, now: Time) -> Result<Locked<'_>> {
        let id = self.ids.take();
        let mut object = self.lock_only(id);
        self.members.check_invariant(
            object.batch.is_none() && object.inner.is_none(),
            "an id is given out twice",
        )?;
        object.record.attr = Attr::new(id, kind, mode, now);
        object.is_born = true;
        Ok(object)
    }

    /// A counter that rises each time the attributes reported for an object turn out to have come from an outdated copy
    /// or from a stand-in.
    pub fn corrections(&self, id: ObjectId) -> u64 {
        self.cache.corrections(id)
    }

    /// The storage class (volume and policy) of an object. The caller must not hold the object's lock.
    pub fn class_of(&self, id: ObjectId) -> Result<StorageClass> {
        if !self.members.has_feature(Features::VOLUMES | Features::POLICIES) {
            return Ok(StorageClass::default());
        }
        let mut object = self.lock_only(id);
        let loaded = object.deepen(Depth::Header);
        object.class().map_or_else(|| loaded.map(|()| StorageClass::default()), Ok)
    }
}
