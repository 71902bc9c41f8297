//! Compares all members' copies of an object's record and header, picks the latest, and repairs the others.
//!
//! A *survey* asks every attached member. If no good header turns up, it *dredges*: it reads again with every effort
//! where there were I/O errors, and reads the members' earlier subfiles, such as those on a replaced disk. `consensus`
//! then decides whether the object exists, and in which state.

use super::query::{Answer, Query, answer, answer_in_full, answer_many, join_header};
use crate::block::{BLOCK, Block, Summer};
use crate::error::Result;
use crate::format::header::Header;
use crate::format::record::{Link, Record};
use crate::members::{Disk, Generation, Lane, Members, has_had_all};
use crate::stripe::{Outcome, Preread};
use crate::types::{ObjectId, Slot, Slots};
use member_fs::{Caching, Handle};
use std::collections::BTreeMap;
use threads::Mutex;

/// The answers of all reachable members about one object.
pub struct Survey {
    id: ObjectId,
    answers: Vec<(Slot, Answer)>,
    /// What `dredge` found. It says nothing about whether a member's present subfile is correct.
    dredged: Dredged,
}

#[derive(Default)]
struct Dredged {
    headers: Vec<Header>,
    /// Only records from subfiles that have had every change, counting the changes that went to a replacement disk or a
    /// substitute file.
    records: Vec<Record>,
    has_erred: bool,
    /// `dredge` has run, and every subfile that it read was empty.
    is_blank: bool,
}

/// Surveys that a job has taken before it visits the objects, with the checkpoint that was the latest at that time.
#[derive(Default)]
pub struct Surveys(Mutex<(u64, BTreeMap<ObjectId, Survey>)>);

impl Surveys {
    /// Surveys these objects in one sweep over each member. Blocks other than headers that the sweep reads are put in
    /// `preread`. An object's survey is used later only if every member answered for it.
    pub fn take_ahead(&self, members: &Members, ids: &[ObjectId], preread: &Preread) {
        let checkpoint = members.superblock().checkpoint;
        let slots = members.attached();
        let memory_bytes = members.options().cache_bytes / 4 / slots.len().max(1) as u64;
        let start = |slot| {
            let ids = ids.to_vec();
            members.io().start(slot, Lane::Bulk, move |disk| answer_many(disk, &ids, memory_bytes))
        };
        let mut surveys = BTreeMap::new();
        for ticket in slots.iter().map(start).collect::<Vec<_>>() {
            let slot = ticket.slot();
            let (answers, blocks) = members.io().answer_if_prompt(ticket).unwrap_or_default();
            preread.add(slot, blocks);
            for (id, answer) in answers {
                let survey = surveys.entry(id).or_insert(Survey {
                    id,
                    answers: Vec::new(),
                    dredged: Dredged::default(),
                });
                survey.answers.push((slot, answer));
            }
        }
        *self.0.lock() = (checkpoint, surveys);
    }

    /// Takes out an object's survey. Returns `None` if the survey is incomplete or a checkpoint has ended since it was
    /// taken. The caller must have locked the object and then found no change to it in the overlay. Then only a
    /// finished checkpoint can have changed its subfiles.
    pub(super) fn remove(&self, members: &Members, id: ObjectId) -> Option<Survey> {
        let (checkpoint, surveys) = &mut *self.0.lock();
        let survey = surveys.remove(&id)?;
        let is_enough = survey.answered() == members.attached() && !survey.lacks_header(members);
        (*checkpoint == members.superblock().checkpoint && is_enough).then_some(survey)
    }
}

/// The conclusion drawn from the members' answers.
#[allow(clippy::large_enum_variant)] // Returned and taken apart at once.
pub enum Consensus {
    /// The object exists, with this latest record and header. The header is `None` if no good copy of it is left.
    Exists(Record, Option<Header>),
    /// The object does not exist: the members that would have it have no subfile for it.
    Gone,
    /// No up-to-date member has a readable record or header, so the object may or may not exist.
    Unknown,
}

impl Survey {
    /// Asks all attached members about an object. The members in `verified` are always waited for, and read from the
    /// disk itself, bypassing the host's cache. Other members are left out if they are slow, provided that M+1
    /// up-to-date members have returned a record and some member has returned a header.
    pub fn take(members: &Members, id: ObjectId, verified: Slots, lane: Lane) -> Result<Self> {
        let start = |slot| {
            let caching = if verified.has(slot) { Caching::Bypass } else { Caching::Keep };
            let query = Query::Everything(caching);
            members.io().start_at(slot, lane, (id, 0), move |disk| answer(disk, id, None, query))
        };
        let (mut tickets, mut answers): (Vec<_>, Vec<(Slot, Answer)>) =
            (members.attached().iter().map(start).collect(), Vec::new());
        for patient in [false, true] {
            let current = members.current_for(id);
            let witnesses =
                answers.iter().filter(|(slot, it)| current.has(*slot) && it.record.is_some());
            if witnesses.count() > members.tolerance()
                && answers.iter().any(|(_, it)| it.header.is_some())
            {
                break;
            }
            for ticket in std::mem::take(&mut tickets) {
                let slot = ticket.slot();
                let patient = patient || verified.has(slot);
                if !patient && members.health().is_slow(slot) {
                    tickets.push(ticket);
                    continue;
                }
                match members.io().wait(ticket, patient) {
                    Ok(Ok(answer)) => answers.push((slot, answer)),
                    Ok(Err(error)) if error.is_shortage() => return Err(error),
                    // Count the subfile as present but unreadable, so that the error is not taken for absence.
                    Ok(Err(_)) if members.attached().has(slot) => answers.push((
                        slot,
                        Answer { subfile: Some((0, 0)), has_erred: true, ..Answer::default() },
                    )),
                    Ok(Err(_)) => {}
                    Err(ticket) => tickets.push(ticket),
                }
            }
        }
        let mut survey = Self { id, answers, dredged: Dredged::default() };
        if survey.lacks_header(members) {
            survey.dredge(members, lane)?;
        }
        Ok(survey)
    }

    fn lacks_header(&self, members: &Members) -> bool {
        matches!(self.consensus(members), Consensus::Exists(_, None) | Consensus::Unknown)
    }

    /// Reads again, with every effort, from the members that gave I/O errors. Also reads the members' earlier subfiles
    /// of the object, such as those on a replaced disk.
    fn dredge(&mut self, members: &Members, lane: Lane) -> Result<()> {
        let id = self.id;
        let erred =
            self.answers.iter().filter(|it| it.1.has_erred).map(|it| (it.0, Generation::Present));
        let earlier = members.disks().earlier_subfiles(id);
        let start = |source| {
            let read = move |disk: &Disk, file: &Handle| answer_in_full(disk, id, file);
            (source, members.io().start_reading(source, lane, (id, None, 0), read))
        };
        let mut copies = Vec::new();
        self.dredged.is_blank = true;
        // An earlier subfile's record is trusted only if the member's later subfiles are all known to have no record.
        let mut trusted = members.sound() & self.answered();
        for ((slot, generation), ticket) in erred.chain(earlier).map(start).collect::<Vec<_>>() {
            let is_trusted =
                trusted.has(slot) && has_had_all(&members.superblock(), id, (slot, generation));
            let answer = members.io().finish(ticket);
            if generation == Generation::Present || !matches!(answer, Ok(None)) {
                trusted = trusted - slot;
            }
            match answer {
                Ok(None) => {}
                Ok(Some((record, blocks))) => {
                    self.dredged.records.extend(record.filter(|_| is_trusted));
                    self.dredged.has_erred |= blocks.iter().any(Option::is_none);
                    self.dredged.is_blank &= record.is_none()
                        && blocks.iter().flatten().all(|it| **it == **Block::zeros());
                    copies.push(blocks);
                }
                Err(error) if error.is_shortage() => return Err(error),
                Err(_) => self.dredged.has_erred = true,
            }
        }
        for first in &copies {
            let order: Vec<_> = [first].into_iter().chain(&copies).collect();
            self.dredged.headers.extend(
                join_header(members.array_id(), &order)
                    .filter(|it| it.record.attr.object_id() == id),
            );
        }
        Ok(())
    }

    /// Whether all members have answered, and none has more than an empty subfile. Such subfiles are placeholders that
    /// were made for an object that had already been deleted.
    fn has_only_placeholders(&self, members: &Members) -> bool {
        let is_empty =
            |(_, it): &(Slot, Answer)| it.record.is_none() && it.subfile.is_none_or(|it| it.1 == 0);
        let all = members.superblock().slots(|_| true);
        self.answered() == all
            && members.down() == 0
            && !self.has_erred()
            && members.superblock().predecessors.len() == members.disks().with_predecessor().len()
            && (members.disks().earlier_subfiles(self.id).is_empty() || self.dredged.is_blank)
            && self.answers.iter().all(is_empty)
    }

    /// For an object whose header cannot be read, writes its latest record to the members in `slots`. If I/O errors
    /// hide the record too, creates an empty subfile as a placeholder. Otherwise these members would later make it look
    /// as if an old version were the latest, or as if the object had been deleted.
    pub fn hold_place(&self, members: &Members, slots: Slots) -> Outcome {
        let record = match self.consensus(members) {
            Consensus::Exists(record, _) => Some(record),
            _ if self.has_erred() => None,
            _ => return Outcome::default(),
        };
        let is_right = |(_, it): &&(Slot, Answer)| match record {
            Some(record) => {
                it.has_erred || it.record.as_ref().is_some_and(|it| it.0.commit == record.commit)
            }
            None => it.subfile.is_some(),
        };
        let right: Slots = self.answers.iter().filter(is_right).map(|it| it.0).collect();
        let (id, slots) = (self.id, (slots & members.admitted()) - right);
        let results = members.io().each(slots, Lane::Write, move |disk| {
            let bytes = record.map(|it| it.encode(&Link::default(), disk.stamp()));
            disk.repair(id, |file| {
                bytes.iter().try_for_each(|bytes| disk.io()?.set_record(file, bytes))
            })
        });
        Outcome::of_repairs(slots, results)
    }

    /// Whether any read gave an I/O error, so that a member may hold more than its answer shows.
    pub fn has_erred(&self) -> bool {
        self.dredged.has_erred || self.answers.iter().any(|it| it.1.has_erred)
    }

    /// The members that have a record or header of the object, however old.
    pub fn with_version(&self) -> Slots {
        self.answers
            .iter()
            .filter(|(_, it)| it.record.is_some() || it.header.is_some())
            .map(|it| it.0)
            .collect()
    }

    pub fn consensus(&self, members: &Members) -> Consensus {
        let trusted = members.current_for(self.id) | members.sound();
        let versions = |answer: &Answer| {
            [answer.record.as_ref().map(|it| it.0), answer.header.as_ref().map(|it| it.record)]
        };
        let of =
            |slots: Slots| self.answers.iter().filter(move |it| slots.has(it.0)).map(|it| &it.1);
        if of(trusted).flat_map(versions).flatten().next().is_none() {
            // A member with an unfilled substitute cannot prove that the object is absent: a crash may have come after
            // the substitute's marker was written and before the substitute was.
            let is_unfilled = |&slot: &Slot| {
                members
                    .disks()
                    .get(slot)
                    .is_some_and(|disk| disk.substitutes().is_unfilled(self.id))
            };
            let witnesses = members.current_for(self.id).iter().filter(|it| !is_unfilled(it));
            let is_absent =
                of(witnesses.collect()).count() > 0 && of(trusted).all(|it| it.subfile.is_none());
            if is_absent || self.has_only_placeholders(members) {
                return Consensus::Gone;
            } else if self.dredged.records.is_empty() {
                return Consensus::Unknown;
            }
        }
        // A record can have a later access time than the header of the same commit, so prefer the record.
        let records = self
            .dredged
            .records
            .iter()
            .copied()
            .chain(of(Slots::ALL).filter_map(|it| versions(it)[0]));
        let from_records = records.max_by_key(|it| (it.commit, it.attr.atime));
        let headers =
            of(Slots::ALL).filter_map(|it| it.header.as_ref()).chain(&self.dredged.headers);
        let header = headers.max_by_key(|it| it.record.commit);
        let latest = header
            .map(|header| header.record)
            .into_iter()
            .chain(from_records)
            .max_by_key(|it| it.commit);
        latest.map_or(Consensus::Unknown, |latest| {
            Consensus::Exists(
                latest,
                header.filter(|it| it.record.commit == latest.commit).cloned(),
            )
        })
    }

    pub fn link(&self, commit: u64) -> Link {
        let mut link = Link::new(commit);
        for (slot, it) in self.answers.iter() {
            link.set(*slot, it.subfile.map_or(0, |subfile| subfile.0));
        }
        link
    }

    pub fn holders(&self) -> Slots {
        self.answers.iter().filter(|it| it.1.subfile.is_some()).map(|it| it.0).collect()
    }

    pub fn answered(&self) -> Slots {
        self.answers.iter().map(|it| it.0).collect()
    }

    pub fn has_wrong_link(&self) -> bool {
        let mut inodes = self.answers.iter().filter_map(|(slot, it)| Some((*slot, it.subfile?.0)));
        let links = || self.answers.iter().filter_map(|it| it.1.record.as_ref());
        inodes.any(|(slot, inode)| links().any(|(_, link)| !link.leads_to(slot, inode)))
    }

    /// Whether a member that should be current has an intact record of an older version.
    pub fn has_old_copy(&self, members: &Members, latest: &Record) -> bool {
        let current = members.current_for(self.id);
        self.answers.iter().any(|(slot, it)| {
            current.has(*slot) && it.record.as_ref().is_some_and(|it| it.0.commit < latest.commit)
        })
    }

    /// The members whose record or header is wrong.
    pub fn wrong(&self, header: &Header) -> Slots {
        let commit = header.record.commit;
        let is_wrong = |(slot, it): &&(Slot, Answer)| {
            let is_home = header.record.homes.has(*slot);
            it.record.as_ref().is_none_or(|it| it.0.commit != commit)
                || is_home && it.header.as_ref().is_none_or(|it| it.record.commit != commit)
        };
        self.answers.iter().filter(is_wrong).map(|it| it.0).collect()
    }

    /// The members whose subfile is longer than the header allows. This is not counted as a fault of the member,
    /// because a stream that a crash interrupted leaves such a subfile.
    pub fn too_long(&self, header: &Header, summer: Summer) -> Slots {
        let len = header.encode(summer).len();
        let is_too_long = |(slot, it): &&(Slot, Answer)| {
            let limit = limit_bytes(header, if header.record.homes.has(*slot) { len } else { 0 });
            it.subfile.is_some_and(|subfile| subfile.1 > limit)
        };
        self.answers.iter().filter(is_too_long).map(|it| it.0).collect()
    }

    /// Rewrites the record and header on these members directly, bypassing the log. The outcome says on which members
    /// that failed.
    pub fn repair(
        &self,
        members: &Members,
        slots: Slots,
        record: Record,
        header: &Header,
    ) -> Outcome {
        let (header, summer) = (header.clone(), members.summer());
        let link = self.link(record.commit);
        let results = members.io().each(slots & members.admitted(), Lane::Write, move |disk| {
            let slot = disk.slot();
            let bytes = if record.homes.has(slot) { header.encode(summer) } else { Vec::new() };
            disk.repair(record.attr.object_id(), |file| {
                let stat = disk.io()?.stat(file)?;
                let mut link = link.clone();
                disk.write_header(record.attr.object_id(), file, &bytes, true)?;
                disk.shrink(file, stat.len_bytes, limit_bytes(&header, bytes.len()))?;
                link.set(slot, stat.inode);
                disk.io()?.set_record(file, &record.encode(&link, disk.stamp()))
            })
        });
        Outcome::of_repairs(slots, results)
    }
}

fn limit_bytes(header: &Header, header_bytes: usize) -> u64 {
    (header.end_row() * BLOCK).max(header_bytes as u64)
}
