//! Translates between this array's object ids and the global ids in send streams.
//!
//! A global id consists of the array that first created the object, and the object's id there. It is the same on every
//! array. So a received snapshot can be sent on or sent back, and can be the base of an incremental send stream from
//! any of those arrays.

use super::Snapshots;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::format::catalog::IdRun;
use crate::format::send_stream::GlobalId;
use crate::objects::Depth;
use crate::space::Need;
use crate::types::ObjectId;
use rangemap::{RangeMap, RangeSet};
use std::collections::BTreeMap;

const RUNS_A_STEP: usize = 4096;

/// Maps local ids to global ids and back. The range maps store offsets: adding the value to an id, with wrapping, gives
/// the corresponding id on the other side.
#[derive(Default)]
pub struct IdMap {
    own: u64,
    /// The root of the volume that is being sent or received. Its global id is `GlobalId::ROOT`.
    volume: Option<ObjectId>,
    to_global: RangeMap<u64, (u64, u64)>,
    /// Keyed by the array of origin. An object that was received more than once has several local ids, each in a
    /// different map of the list.
    to_local: BTreeMap<u64, Vec<RangeMap<u64, u64>>>,
}

impl IdMap {
    pub fn add(&mut self, IdRun { local, first }: IdRun) {
        let global = first.id..first.id + (local.end - local.start);
        let maps = self.to_local.entry(first.array).or_default();
        let index = maps.iter().position(|map| !map.overlaps(&global)).unwrap_or_else(|| {
            maps.push(RangeMap::new());
            maps.len() - 1
        });
        maps[index].insert(global, local.start.wrapping_sub(first.id));
        self.to_global.insert(local.clone(), (first.array, first.id.wrapping_sub(local.start)));
    }

    pub fn global(&self, id: ObjectId) -> GlobalId {
        match self.to_global.get(&id.0) {
            _ if Some(id) == self.volume => GlobalId::ROOT,
            Some(&(array, more)) => GlobalId { array, id: id.0.wrapping_add(more) },
            None => GlobalId { array: self.own, id: id.0 },
        }
    }

    /// The local ids under which an object has been received.
    pub fn received(&self, global: GlobalId) -> impl Iterator<Item = ObjectId> {
        let maps = self.to_local.get(&global.array).into_iter().flatten();
        maps.filter_map(move |map| Some(ObjectId(global.id.wrapping_add(*map.get(&global.id)?))))
    }

    /// Every local id that an object has had, whether it was received or created here. At most one of them exists at
    /// any commit.
    pub fn candidates(&self, global: GlobalId) -> impl Iterator<Item = ObjectId> {
        let own = if global == GlobalId::ROOT { self.volume } else { Some(ObjectId(global.id)) };
        let own = own.filter(|&id| self.global(id) == global);
        self.received(global).chain(own)
    }

    /// The local ids of all objects that were received after the object `id` was created.
    pub fn received_after(&self, id: ObjectId) -> RangeSet<u64> {
        self.to_global
            .overlapping(id.0..u64::MAX)
            .map(|it| it.0.start.max(id.0)..it.0.end)
            .collect()
    }

    fn runs(&self) -> Vec<IdRun> {
        let run = |(local, &(array, more)): (&std::ops::Range<u64>, _)| IdRun {
            local: local.clone(),
            first: GlobalId { array, id: local.start.wrapping_add(more) },
        };
        self.to_global.iter().map(run).collect()
    }
}

impl Snapshots {
    pub(super) fn load_id_map(&self) -> Result<IdMap> {
        let mut map = IdMap {
            own: (self.array.members().array_id() as u64).max(1),
            volume: Some(self.volume),
            ..IdMap::default()
        };
        if let Some(id) = self.array.catalog().id_map {
            let bytes = self.array.lock(id, Depth::Confirmed)?.bytes()?;
            IdRun::decode_all(&bytes)
                .ok_or(Error::Lost(id.into()))?
                .into_iter()
                .for_each(|run| map.add(run));
        }
        Ok(map)
    }

    /// Appends `more` to the stored id map, which is an object that the catalog points to.
    pub(super) fn extend_id_map(&self, more: &IdMap) -> Result<()> {
        let array = &self.array;
        let Some(id) = array.catalog().id_map else { return Ok(()) };
        more.runs().chunks(RUNS_A_STEP).try_for_each(|runs| {
            array.change(Need::Names, || {
                let mut object = array.lock(id, Depth::Confirmed)?;
                let _transaction = array.begin(&mut [&mut object], Touch::Storage)?;
                object.append(&IdRun::encode_all(runs), Need::Names)
            })
        })
    }
}
