//! Estimates how much space deleting snapshots would free.
//!
//! This has to load every object in their dead lists, so the result for each snapshot is cached in the catalog. It
//! stays valid as long as the snapshot has the same previous and next snapshot.

use super::Snapshots;
use super::reclaim::{HEADERS_AT_A_TIME, has_any};
use super::take::described;
use crate::catalog::shown;
use crate::error::Result;
use crate::format::catalog::{Measured, Snap};
use crate::objects::Depth;
use crate::space::Need;
use crate::status::Snapshot;
use crate::types::ObjectId;
use std::collections::{BTreeMap, BTreeSet};

fn by_volume<'a>(snapshots: impl Iterator<Item = &'a Snap>) -> BTreeMap<ObjectId, Vec<&'a Snap>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    snapshots.for_each(|it| all.entry(it.volume).or_default().push(it));
    all
}

impl Snapshots {
    /// Like `list`, but pairs each snapshot with an estimate of the bytes that deleting only that snapshot would free.
    pub fn measure(&self) -> Result<Vec<(Snapshot, u64)>> {
        self.measure_in(&[self.volume])
    }

    pub(super) fn measure_in(&self, volumes: &[ObjectId]) -> Result<Vec<(Snapshot, u64)>> {
        let array = &self.array;
        _ = array.committer().commit();
        let catalog = array.catalog();
        let (kept, listed) =
            (by_volume(shown(&catalog)), by_volume(array.catalog_store().listed(&catalog)));
        let mut fresh = BTreeMap::new();
        let mut sizes = Vec::new();
        for &snapshot in volumes.iter().filter_map(|volume| listed.get(volume)).flatten() {
            let all = &kept[&snapshot.volume];
            let index = all.partition_point(|it| it.serial < snapshot.serial);
            let around = [index.checked_sub(1), Some(index + 1)].map(|it| all.get(it?).copied());
            let neighbours = around.map(|it| it.map_or(0, |it| it.serial));
            let unique_bytes = match snapshot.measured.filter(|it| it.neighbours == neighbours) {
                Some(measured) => measured.unique_bytes,
                None => self.freed_bytes(all, &[snapshot.serial].into())?,
            };
            // The latest snapshot still gains versions as files change, so its result is not cached.
            let measured = Measured { neighbours, unique_bytes };
            if around[1].is_some() && snapshot.measured != Some(measured) {
                fresh.insert(snapshot.serial, measured);
            }
            sizes.push((described(&catalog, snapshot), unique_bytes));
        }
        if !fresh.is_empty() && !catalog.snapshots.iter().any(|it| it.is_deleted) {
            _ = array.catalog_store().edit_catalog(Need::Names, |catalog, _| {
                for snapshot in &mut catalog.snapshots {
                    snapshot.measured = fresh.get(&snapshot.serial).copied().or(snapshot.measured);
                }
                Ok(())
            });
        }
        Ok(sizes)
    }

    /// Estimates the bytes that deleting these snapshots together would free. It fails if they could not be deleted.
    #[doc(hidden)]
    pub fn measure_deletion(&self, names: &[&str], is_in_all_volumes: bool) -> Result<u64> {
        _ = self.array.committer().commit();
        let (removal, catalog) = (self.locks.removal.lock(), self.array.catalog());
        let chosen = match is_in_all_volumes {
            true => self.all_named(&catalog, names)?,
            false => names.iter().map(|name| self.named(&catalog, name)).collect::<Result<_>>()?,
        };
        chosen.iter().try_for_each(|it| self.check_deletable(&catalog, it))?;
        drop(removal);
        let serials = chosen.iter().map(|it| it.serial).collect();
        by_volume(shown(&catalog)).values().map(|all| self.freed_bytes(all, &serials)).sum()
    }

    /// Estimates the bytes that deleting the snapshots with these serials would free in one volume. `all` is every
    /// snapshot of that volume, oldest first.
    fn freed_bytes(&self, all: &[&Snap], serials: &BTreeSet<u64>) -> Result<u64> {
        let array = &self.array;
        let (mut ids, mut commits) = (Vec::new(), Vec::new());
        for snapshot in all {
            if !serials.contains(&snapshot.serial) {
                commits.push(snapshot.commit);
                continue;
            }
            let (_removal, catalog) = (self.locks.removal.lock(), array.catalog());
            let index = catalog.snapshots.binary_search_by_key(&snapshot.serial, |it| it.serial);
            if index.is_ok_and(|index| !catalog.snapshots[index].is_deleted) {
                let own = commits.last().map_or(0, |older| older + 1)..=snapshot.commit;
                ids.extend(
                    array
                        .catalog_store()
                        .ended_since(snapshot)?
                        .iter()
                        .filter(|it| own.contains(&it.first))
                        .map(|it| it.id),
                );
            }
        }
        ids.sort_unstable();
        ids.dedup();
        let mut bytes = 0;
        for ids in ids.chunks(HEADERS_AT_A_TIME) {
            array.closing().check()?;
            array.objects().prefetch_headers(ids, |_| true);
            let unique = |&id: &ObjectId| {
                let mut object = array.lock(id, Depth::Confirmed).ok()?;
                let is_nameless = object.attr().links == 0;
                let (contents, subfiles) = object.contents().ok()?;
                contents.unshown_bytes(subfiles, |span| has_any(span, &commits), is_nameless).ok()
            };
            bytes += ids.iter().filter_map(unique).sum::<u64>();
        }
        Ok(bytes)
    }
}
