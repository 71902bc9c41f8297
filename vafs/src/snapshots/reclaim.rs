//! Frees the space of snapshots that are marked deleted. Each step is safe to repeat, so after a crash the work simply
//! begins again. For each deleted snapshot:
//!
//! 1. The versions in its dead list that began after the previous snapshot are dropped, since no snapshot shows them.
//! 2. The other entries are added to the previous snapshot's dead list.
//! 3. The snapshot is removed from the catalog.

use super::Snapshots;
use super::gate::Setback;
use crate::catalog::{shown, shown_in};
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::format::catalog::{Ended, Snap};
use crate::objects::Depth;
use crate::space::Need;
use crate::stripe::Tidying;
use crate::types::ObjectId;
use std::collections::BTreeSet;
use std::ops::Range;

/// How many object headers are prefetched at once.
pub const HEADERS_AT_A_TIME: usize = 128;
/// The most snapshots that one commit removes from the catalog.
const SNAPSHOTS_AT_A_TIME: usize = 64;

/// Whether any of `commits`, which must be sorted, lies in `span`.
pub fn has_any(span: &Range<u64>, commits: &[u64]) -> bool {
    let next = commits.partition_point(|&commit| commit < span.start);
    commits.get(next).is_some_and(|commit| span.contains(commit))
}

impl Snapshots {
    pub(super) fn reclaim(&self) -> Result<()> {
        let _reclaiming = self.locks.reclaiming.lock();
        let result = self.reclaim_all();
        let what = "the space of deleted snapshots is not free yet";
        self.locks.standby.lock().reclaim = Setback::of(what, &result);
        result
    }

    fn reclaim_all(&self) -> Result<()> {
        let array = &self.array;
        loop {
            let catalog = array.catalog();
            let deleted = catalog.snapshots.iter().filter(|it| it.is_deleted);
            let deleted: Vec<_> = deleted.take(SNAPSHOTS_AT_A_TIME).collect();
            if deleted.is_empty() {
                return array.committer().sync();
            }
            // After this commit, no more entries are added to the dead lists of the deleted snapshots.
            array.committer().commit()?;
            for snapshot in &deleted {
                self.empty_list(
                    snapshot,
                    shown_in(&catalog, snapshot.volume).rfind(|it| it.serial < snapshot.serial),
                )?;
            }
            let serials: BTreeSet<u64> = deleted.iter().map(|it| it.serial).collect();
            let _removal = self.locks.removal.lock();
            array.catalog_store().edit_catalog(Need::Relief, |catalog, _| {
                catalog.snapshots.retain(|it| !serials.contains(&it.serial));
                Ok(())
            })?;
        }
    }

    fn empty_list(&self, snapshot: &Snap, previous: Option<&Snap>) -> Result<()> {
        let array = &self.array;
        let mut entries = array.catalog_store().ended_since(snapshot)?;
        entries.retain(|it| it.first <= snapshot.commit);
        let (older, own): (Vec<Ended>, _) = entries
            .into_iter()
            .partition(|it| previous.is_some_and(|older| it.first <= older.commit));
        let mut ids: Vec<ObjectId> = own.into_iter().map(|it| it.id).collect();
        ids.dedup();
        for ids in ids.chunks(HEADERS_AT_A_TIME) {
            array.objects().prefetch_headers(ids, |_| true);
            for &id in ids {
                array.closing().check()?;
                array.objects().unless_damaged(
                    array.objects().persistently(|| self.prune(id, previous.is_none())),
                )?;
            }
        }
        previous.map_or(Ok(()), |previous| {
            array.catalog_store().extend_dead_list(previous.dead_list, &older)
        })
    }

    /// Drops the versions of an object that no snapshot shows, and destroys a deleted object that has none left.
    /// `is_oldest` means that no earlier snapshot remains in the volume.
    fn prune(&self, id: ObjectId, is_oldest: bool) -> Result<()> {
        let array = &self.array;
        let untidy = array.change(Need::Relief, || {
            let mut object = array.lock(id, Depth::ConfirmedOrRecord)?;
            if !object.has_header() && object.is_unreadable() {
                return Err(Error::Unreadable(id.into()));
            }
            // Read the catalog under the object's lock, so that it includes every snapshot for which the object has
            // kept a version.
            let catalog = array.catalog();
            let volume = object.class().map(|class| class.volume);
            let own = shown(&catalog).filter(|it| volume.is_none_or(|volume| it.volume == volume));
            let commits: Vec<u64> = own.map(|it| it.commit).collect();
            let is_retired = object.record().is_retired;
            let is_unread =
                is_oldest && commits.first().is_none_or(|&it| it >= object.record().commit);
            let is_to_go = is_retired && is_unread;
            if !is_to_go && !object.has_history() {
                return Ok(Vec::new());
            }
            let transaction = array.begin(&mut [&mut object], Touch::Storage)?;
            let mut untidy = Vec::new();
            if let Ok((contents, subfiles)) = object.contents() {
                untidy = contents.drop_versions(subfiles, |span| has_any(span, &commits))?;
            }
            match (is_retired, object.has_history()) {
                (true, true) => transaction.shed(&mut object),
                (true, false) => object.destroy(),
                (false, _) => {}
            }
            Ok(untidy)
        })?;
        untidy.into_iter().try_for_each(|tidying| self.tidy(id, tidying))
    }

    fn tidy(&self, id: ObjectId, mut tidying: Tidying) -> Result<()> {
        let array = &self.array;
        loop {
            array.closing().check()?;
            // Tidying copies blocks, so wait for the batch as an ordinary write does.
            _ = array.committer().await_batch_for_data();
            let mut object = array.lock(id, Depth::Confirmed)?;
            let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
            let (contents, subfiles) = object.contents()?;
            if !contents.tidy(subfiles, &mut tidying)? {
                return Ok(());
            }
        }
    }
}
