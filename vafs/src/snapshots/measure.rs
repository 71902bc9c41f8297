//! Works out what deleting one snapshot would free.
//!
//! That takes a look at each object in its dead list. The result holds for as long as the snapshot has
//! the same neighbours, and is kept in the catalog.

use super::Snapshots;
use super::reclaim::HEADERS_AT_A_TIME;
use super::take::described;
use crate::error::Result;
use crate::format::catalog::{Measured, Snap};
use crate::members::space::Need;
use crate::namespace::{Depth, shown};
use crate::status::Snapshot;
use crate::types::Id;
use std::collections::BTreeMap;

fn by_volume<'a>(snapshots: impl Iterator<Item = &'a Snap>) -> BTreeMap<Id, Vec<&'a Snap>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    snapshots.for_each(|it| all.entry(it.volume).or_default().push(it));
    all
}

impl Snapshots {
    /// Like [`list`](Self::list), each with about how much data deleting it alone would free.
    pub fn measure(&self) -> Result<Vec<(Snapshot, u64)>> {
        self.measure_in(&[self.volume])
    }

    pub(super) fn measure_in(&self, volumes: &[Id]) -> Result<Vec<(Snapshot, u64)>> {
        let array = &self.array;
        _ = array.commit();
        let catalog = array.catalog();
        let (kept, listed) = (by_volume(shown(&catalog)), by_volume(array.listed(&catalog)));
        let mut fresh = BTreeMap::new();
        let mut sizes = Vec::new();
        for &snapshot in volumes.iter().filter_map(|volume| listed.get(volume)).flatten() {
            let all = &kept[&snapshot.volume];
            let index = all.partition_point(|it| it.serial < snapshot.serial);
            let around = [index.checked_sub(1), Some(index + 1)].map(|it| all.get(it?).copied());
            let neighbours = around.map(|it| it.map_or(0, |it| it.serial));
            let unique_bytes = match snapshot.measured.filter(|it| it.neighbours == neighbours) {
                Some(measured) => measured.unique_bytes,
                None => self.unique_bytes(snapshot, around[0])?,
            };
            // The newest still gains versions.
            let measured = Measured { neighbours, unique_bytes };
            if around[1].is_some() && snapshot.measured != Some(measured) {
                fresh.insert(snapshot.serial, measured);
            }
            sizes.push((described(&catalog, snapshot), unique_bytes));
        }
        if !fresh.is_empty() && !catalog.snapshots.iter().any(|it| it.is_deleted) {
            _ = array.edit_catalog(Need::Names, |catalog, _| {
                for snapshot in &mut catalog.snapshots {
                    snapshot.measured = fresh.get(&snapshot.serial).copied().or(snapshot.measured);
                }
                Ok(())
            });
        }
        Ok(sizes)
    }

    fn unique_bytes(&self, snapshot: &Snap, previous: Option<&Snap>) -> Result<u64> {
        let array = &self.array;
        let removal = self.locks.removal.lock();
        let catalog = array.catalog();
        let index = catalog.snapshots.binary_search_by_key(&snapshot.serial, |it| it.serial);
        if !index.is_ok_and(|index| !catalog.snapshots[index].is_deleted) {
            return Ok(0);
        }
        let entries = array.ended_since(snapshot)?;
        drop(removal);
        let own = entries.iter().filter(|it| previous.is_none_or(|older| it.first > older.commit));
        let mut ids: Vec<Id> = own.map(|it| it.id).collect();
        ids.dedup();
        let mut bytes = 0;
        for ids in ids.chunks(HEADERS_AT_A_TIME) {
            array.check_not_closing()?;
            array.prefetch_headers(ids, |_| true);
            let unique = |&id: &Id| {
                let mut object = array.lock(id, Depth::Confirmed).ok()?;
                let is_nameless = object.attr().links == 0;
                let (contents, subfiles) = object.contents().ok()?;
                contents.unique_bytes(subfiles, snapshot.commit, is_nameless).ok()
            };
            bytes += ids.iter().filter_map(unique).sum::<u64>();
        }
        Ok(bytes)
    }
}
