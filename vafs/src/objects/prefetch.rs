//! Loads objects before they are needed, many in one request to each member. This is best effort: an object that is
//! locked or has any problem is skipped, and is left to the normal load.

use super::Objects;
use super::load::Depth;
use super::locked::Locked;
use super::query::{self, Answer, Query};
use super::state::{Knowledge, Object};
use crate::block::BLOCK;
use crate::error::found;
use crate::format::node::Pointer;
use crate::format::record::Link;
use crate::members::{Disk, Lane};
use crate::stripe::{OnBadBlock, Preread, SegmentKey, Subfiles, WholeRead};
use crate::types::{Attr, ObjectId, Slot};
use std::collections::BTreeMap;
use std::io;

type PrefetchRequest = (ObjectId, Query);

impl Objects {
    /// The objects among `ids` that are at exactly this level of `knowledge` and have no pending change. The returned
    /// handles keep them in memory. So if an object is still at the same level later, it has not changed meanwhile.
    fn candidates(&self, ids: &[ObjectId], knowledge: Knowledge) -> Vec<(ObjectId, Object)> {
        let is_wanted = |(id, object): &(ObjectId, Object)| {
            self.lock_at(object, knowledge).is_some()
                && self.stripes.journal().overlay(*id).changes().next().is_none()
        };
        ids.iter().map(|&id| (id, self.cache.get(id))).filter(is_wanted).collect()
    }

    fn lock_at(&self, object: &Object, knowledge: Knowledge) -> Option<Locked<'_>> {
        let guard =
            object.try_lock_arc().filter(|it| it.knowledge == knowledge && it.batch.is_none())?;
        Some(Locked { objects: self, guard })
    }

    pub fn prefetch_records(&self, ids: &[ObjectId]) {
        let mut shares = BTreeMap::<Slot, Vec<(ObjectId, Object)>>::new();
        for (id, object) in self.candidates(ids, Knowledge::Nothing) {
            if let Some(&slot) = self.witnesses(id).first() {
                shares.entry(slot).or_default().push((id, object));
            }
        }
        let start = |(&slot, objects): (&Slot, &Vec<(ObjectId, Object)>)| {
            let ids: Vec<ObjectId> = objects.iter().map(|it| it.0).collect();
            self.members.io().start(slot, Lane::Urgent, move |disk| {
                ids.into_iter().map(|id| query::peek(disk, id)).collect::<io::Result<Vec<_>>>()
            })
        };
        let tickets: Vec<_> = shares.iter().map(start).collect();
        for (ticket, objects) in tickets.into_iter().zip(shares.values()) {
            let records = self.members.io().answer_if_prompt(ticket).unwrap_or_default();
            for ((_, object), record) in objects.iter().zip(records) {
                if let Some((mut state, record)) =
                    self.lock_at(object, Knowledge::Nothing).zip(record)
                {
                    state.hear(record);
                }
            }
        }
    }

    /// Loads a segment's checksums without holding up the file's readers meanwhile.
    pub fn prefetch_segment(&self, id: ObjectId, key: SegmentKey, lane: Lane) -> Option<()> {
        let (pointer, link) = self.unloaded_segment(id, key)?;
        self.load_segment(self.stripes.subfiles(id, &link, OnBadBlock::Ignore), key, pointer, lane)
    }

    /// Like `prefetch_segment`, but does nothing if `read_whole` can bring the checksums along with the data.
    pub fn prefetch_unless_whole(
        &self,
        (id, key): (ObjectId, SegmentKey),
        purpose: WholeRead,
        lane: Lane,
    ) -> Option<()> {
        let (pointer, link) = self.unloaded_segment(id, key)?;
        let subfiles = self.stripes.subfiles(id, &link, OnBadBlock::Ignore);
        (!subfiles.can_read_whole(pointer, purpose))
            .then(|| self.load_segment(subfiles, key, pointer, lane))?
    }

    /// Reads a segment that is not loaded in one request to each member, loads its checksums, and returns what was read.
    pub fn prefetch_whole(&self, id: ObjectId, key: SegmentKey) -> Option<Preread> {
        let (pointer, link) = self.unloaded_segment(id, key)?;
        let subfiles = self.stripes.subfiles(id, &link, OnBadBlock::Ignore);
        let preread = subfiles.read_whole(pointer, WholeRead::Data)?;
        self.load_segment(subfiles.with_preread(Some(&preread)), key, pointer, Lane::Urgent);
        Some(preread)
    }

    fn unloaded_segment(&self, id: ObjectId, key: SegmentKey) -> Option<(Pointer, Link)> {
        let mut file = self.lock(id, Depth::Confirmed).ok()?;
        let (contents, subfiles) = file.contents().ok()?;
        Some((contents.striped()?.unloaded_segment(subfiles, key)?, subfiles.link().clone()))
    }

    fn load_segment(
        &self,
        subfiles: Subfiles<'_>,
        key: SegmentKey,
        pointer: Pointer,
        lane: Lane,
    ) -> Option<()> {
        let segment = subfiles.read_segment(pointer, lane)?;
        let mut file = self.lock(subfiles.id(), Depth::Confirmed).ok()?;
        file.contents().ok()?.0.striped()?.adopt_segment(key, pointer, segment);
        Some(())
    }

    /// Loads and confirms the headers of the objects whose attributes `wanted` accepts. Returns the attributes of the
    /// objects that it loaded.
    pub fn prefetch_headers(&self, ids: &[ObjectId], wanted: impl Fn(&Attr) -> bool) -> Vec<Attr> {
        self.prefetch_records(ids);
        let mut objects = self.candidates(ids, Knowledge::Unconfirmed);
        objects.retain(|(_, it)| {
            self.lock_at(it, Knowledge::Unconfirmed).is_some_and(|it| wanted(&it.attr()))
        });
        let mut requests = BTreeMap::<Slot, Vec<PrefetchRequest>>::new();
        let mut answers = BTreeMap::<ObjectId, Vec<Answer>>::new();
        for state in
            objects.iter().filter_map(|(_, object)| self.lock_at(object, Knowledge::Unconfirmed))
        {
            for (slot, query) in self.queries(&state.record, Depth::Confirmed) {
                requests.entry(slot).or_default().push((state.id(), query));
            }
        }
        let start = |(slot, requests): (Slot, Vec<PrefetchRequest>)| {
            self.members.io().start_at(slot, Lane::Bulk, (requests[0].0, 0), move |disk| {
                answer_all(disk, &requests)
            })
        };
        for ticket in requests.into_iter().map(start).collect::<Vec<_>>() {
            let Some(answered) = self.members.io().answer_if_prompt(ticket) else {
                return Vec::new();
            };
            for (id, answer) in answered {
                answers.entry(id).or_default().push(answer);
            }
        }
        let mut loaded = Vec::new();
        for (id, object) in &objects {
            if let Some((mut state, answers)) =
                self.lock_at(object, Knowledge::Unconfirmed).zip(answers.remove(id))
                && self.accept(&mut state, answers, Depth::Confirmed)
            {
                loaded.push(state.attr());
            }
        }
        loaded
    }
}

impl Locked<'_> {
    /// Whether the object is striped, and the checksums of this segment are not loaded yet.
    pub fn lacks_segment(&mut self, key: SegmentKey) -> bool {
        let contents = self.inner.as_mut().map(|inner| &mut inner.contents);
        let striped = contents.filter(|it| !it.is_stuffed()).and_then(|it| it.striped());
        striped.is_some_and(|it| !it.is_loaded(key))
    }
}

/// Answers many queries on one member. Subfiles are opened by name and not through their subfile links: neighbouring
/// ids share a shelf, so one search of the shelf costs less than following each link.
fn answer_all(disk: &Disk, requests: &[PrefetchRequest]) -> io::Result<Vec<(ObjectId, Answer)>> {
    for &(id, query) in requests {
        if let Query::Header(bytes) = query
            && let Some(file) = found(disk.subfile(id, None))?
        {
            disk.io()?.announce_read(&file, 0, bytes.next_multiple_of(BLOCK));
        }
    }
    let answer = |id, query| match query {
        Query::Record => {
            Ok(Answer { record: query::record_by_name(disk, id)?, ..Answer::default() })
        }
        _ => query::answer(disk, id, None, query),
    };
    requests.iter().map(|&(id, query)| Ok((id, answer(id, query)?))).collect()
}
