//! Brings an object into memory, from as few members as the purpose allows.
//!
//! `stat` and a lookup trust a single member, however many members there are. That member's record holds the subfile
//! link, through which the other members' subfiles are opened. Reading a file or making a change first *confirms* the
//! object by comparing commit numbers on M+1 members, where M is the number of members that may be lost. This is needed
//! because an old subfile that was restored from a backup looks valid on its own.

use super::Objects;
use super::locked::Locked;
use super::query::{self, Answer, Query};
use super::state::{Knowledge, ObjectState};
use super::survey::{Consensus, Survey, Surveys};
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::format::header::Header;
use crate::format::record::{Link, Record};
use crate::journal::Overlay;
use crate::members::Lane;
use crate::members::home::SHELF_IDS;
use crate::stripe::{OnBadBlock, Outcome, RepairScope};
use crate::types::{Kind, ObjectId, Slot, Slots};
use rustix::io::Errno;

/// How much of an object to load, and how far to verify it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// One member's record.
    Record,
    /// One member's header.
    Header,
    /// The header, known to be the latest.
    Confirmed,
    /// Like `Confirmed`, but if the header is lost, this succeeds with only the record.
    ConfirmedOrRecord,
}

impl Objects {
    /// The up-to-date members to ask about an object, best first. The first member rotates by shelf, so that the work
    /// is shared and yet only one member has to read each shelf's directory. Slow members are avoided.
    pub(super) fn witnesses(&self, id: ObjectId) -> Vec<Slot> {
        let mut slots: Vec<_> = self.members.current_for(id).iter().collect();
        let turn = id.0 / SHELF_IDS % slots.len().max(1) as u64;
        slots.rotate_left(turn as usize);
        if slots.first().is_some_and(|&first| self.members.health().is_slow(first)) {
            slots.sort_by_cached_key(|&slot| self.members.health().is_slow(slot));
        }
        slots
    }

    /// Calls `look` with an object as the last commit left it. The caller must hold `Committer::lock`, or be a checkpoint.
    /// A checkpoint is shown the object as of its own commit.
    pub fn committed<T>(
        &self,
        id: ObjectId,
        look: impl FnOnce(&mut ObjectState) -> T,
    ) -> Result<T> {
        if let Some(guard) = self.cache.get(id).try_lock_arc() {
            let mut object = Locked { objects: self, guard };
            if object.is_confirmed()
                && !object.is_essential
                && !self.stripes.journal().committed_overlay(id).1
            {
                return Ok(look(&mut object));
            }
        }
        let mut state = ObjectState::unknown(id);
        let (overlay, _) = self.stripes.journal().committed_overlay(id);
        self.load(&mut state, Depth::Confirmed, &overlay, OnBadBlock::Ignore)?;
        Ok(look(&mut state))
    }

    fn load(
        &self,
        state: &mut ObjectState,
        depth: Depth,
        overlay: &Overlay,
        on_bad: OnBadBlock,
    ) -> Result<()> {
        let id = state.id();
        let newest = overlay.changes().next().map(|change| change.record);
        if let Some(None) = newest {
            state.knowledge = Knowledge::Gone;
            return Err(Errno::NOENT.into());
        }
        let logged = overlay.changes().find_map(|change| {
            Header::decode(&change.header.as_ref()?.bytes, self.members.array_id())
        });
        if let Some(header) = logged {
            state.record = header.record;
            state.knowledge = Knowledge::Confirmed;
            state.take_header(&self.stripes, header);
        } else if state.is_stand_in || !self.ask_few(state, depth) {
            let survey = Survey::take(&self.members, id, Slots::NONE, Lane::Urgent)?;
            self.conclude(state, &survey, on_bad)?;
        }
        if let Some(Some(record)) = newest {
            state.record = record;
        }
        Ok(())
    }

    /// The fast path of a load, which asks as few members as possible. Returns false on any problem or disagreement,
    /// and the caller then surveys all members.
    fn ask_few(&self, state: &mut ObjectState, depth: Depth) -> bool {
        let id = state.id();
        let members = &self.members;
        if state.knowledge == Knowledge::Nothing {
            let peeked = self.witnesses(id).first().map(|&slot| {
                members.io().start(slot, Lane::Urgent, move |disk| query::peek(disk, id))
            });
            let Some(record) = peeked.and_then(|ticket| members.io().answer_if_prompt(ticket)?)
            else {
                return false;
            };
            state.hear(record);
        }
        if depth == Depth::Record {
            return true;
        }
        let start = |(slot, query): (Slot, Query)| {
            let hint = members.hint(id, &state.link, slot);
            members.io().start(slot, Lane::Urgent, move |disk| query::answer(disk, id, hint, query))
        };
        let tickets: Vec<_> = self.queries(&state.record, depth).into_iter().map(start).collect();
        let answers = tickets.into_iter().map(|ticket| members.io().answer_if_prompt(ticket));
        answers.collect::<Option<_>>().is_some_and(|answers| self.accept(state, answers, depth))
    }

    /// Chooses which members to ask for what: one of the object's homes for the header and, to confirm it, M more
    /// members for their records.
    pub(super) fn queries(&self, record: &Record, depth: Depth) -> Vec<(Slot, Query)> {
        let members = &self.members;
        let Record { attr, homes, .. } = record;
        let mut witnesses = self.witnesses(attr.object_id());
        witnesses.sort_by_cached_key(|&slot| (members.health().is_slow(slot), !homes.has(slot)));
        if let Some(home) = witnesses.iter().position(|&slot| homes.has(slot)) {
            witnesses[..=home].rotate_right(1);
        }
        witnesses.truncate(if depth == Depth::Header { 1 } else { members.tolerance() + 1 });
        let is_stuffed = attr.kind != Kind::Directory
            && attr.size_bytes <= members.sizing().stuffed_bytes as u64;
        // If the object has changed since a snapshot, its header also holds as many of its earlier bytes as fit.
        let has_changed =
            self.oldest_snapshot.load(std::sync::atomic::Ordering::Relaxed) < record.commit;
        let stuffed_bytes =
            (attr.size_bytes << u8::from(has_changed)).min(members.sizing().stuffed_bytes as u64);
        let header = Query::Header(if is_stuffed { stuffed_bytes + 128 } else { BLOCK });
        witnesses
            .into_iter()
            .zip([header].into_iter().chain(std::iter::repeat(Query::Record)))
            .collect()
    }

    /// Loads the header from the answers to `queries`, if every answer has the same commit number as the record in
    /// `state`. Returns whether it did.
    pub(super) fn accept(
        &self,
        state: &mut ObjectState,
        answers: Vec<Answer>,
        depth: Depth,
    ) -> bool {
        let commit = state.record.commit;
        let agree =
            answers.iter().all(|it| it.record.as_ref().is_some_and(|it| it.0.commit == commit));
        let header = answers.into_iter().find_map(|it| it.header);
        let Some(header) = header.filter(|header| agree && header.record.commit == commit) else {
            return false;
        };
        if state.inner.is_none() {
            state.take_header(&self.stripes, header);
        }
        if depth != Depth::Header {
            state.knowledge = Knowledge::Confirmed;
        }
        true
    }

    /// Updates `state` from a survey of all members. As far as `on_bad` allows, also counts and repairs the wrong
    /// records and headers.
    fn conclude(
        &self,
        state: &mut ObjectState,
        survey: &Survey,
        on_bad: OnBadBlock,
    ) -> Result<Outcome> {
        let id = state.id();
        let members = &self.members;
        state.is_unreadable = survey.has_erred();
        let (record, header) = match survey.consensus(members) {
            Consensus::Exists(record, header) => (record, header),
            Consensus::Gone if members.down() <= members.tolerance() => {
                return Err(Errno::NOENT.into());
            }
            Consensus::Gone | Consensus::Unknown => {
                return Err(Error::damage(id, survey.has_erred()));
            }
        };
        let was_made_up = std::mem::take(&mut state.is_stand_in);
        if was_made_up
            || survey.has_old_copy(members, &record) && state.knowledge != Knowledge::Confirmed
        {
            self.cache.note_correction(id);
        }
        if state.knowledge != Knowledge::Confirmed {
            state.record = record;
            state.inner = None;
            state.knowledge =
                if header.is_some() { Knowledge::Confirmed } else { Knowledge::Unconfirmed };
            if let Some(header) = &header {
                state.take_header(&self.stripes, header.clone());
            }
        }
        state.link = survey.link(record.commit);
        let Some(header) = header else {
            return Ok(Outcome {
                is_lost: true,
                is_unreadable: survey.has_erred(),
                ..Outcome::default()
            });
        };
        state.is_unreadable = false;
        let wrong = survey.wrong(&header) & members.admitted();
        let mut outcome = Outcome { repaired: wrong.len() as u64, ..Outcome::default() };
        if on_bad != OnBadBlock::Ignore {
            for slot in wrong.iter() {
                members.note_rot(slot, id, 1);
            }
        }
        if on_bad == OnBadBlock::Repair && members.read_only().is_none() {
            let to_repair = wrong | survey.too_long(&header, members.summer()) & members.admitted();
            if !to_repair.is_empty() {
                outcome += survey.repair(members, to_repair, record, &header);
            }
            state.needs_relink = survey.has_wrong_link() || !(wrong - survey.holders()).is_empty();
        }
        Ok(outcome)
    }
}

impl ObjectState {
    /// Takes one member's record and subfile link as the object's unconfirmed state.
    pub(super) fn hear(&mut self, (record, link): (Record, Link)) {
        self.needs_relink = link == Link::default();
        self.record = record;
        self.link = link;
        self.knowledge = Knowledge::Unconfirmed;
    }

    /// Makes up a record, a *stand-in*, for an object that has a name but cannot be read at all, so that the object can
    /// be removed. Does nothing if a record is loaded.
    pub fn stand_in(&mut self, kind: Kind) {
        if self.knowledge == Knowledge::Nothing {
            self.record.attr.kind = kind;
            self.record.attr.links = 1;
            self.record.attr.mode = 0o600;
            self.is_stand_in = true;
            self.knowledge = Knowledge::Unconfirmed;
        }
    }

    /// Whether the object is only a stand-in because I/O errors hide the real one, which may become readable later.
    /// Nothing is known about the real object, not even its link count, so it must not be written.
    pub fn is_hidden(&self) -> bool {
        self.is_stand_in && self.is_unreadable
    }

    pub fn is_confirmed(&self) -> bool {
        self.knowledge == Knowledge::Confirmed
    }
}

impl Locked<'_> {
    /// Loads the object to at least `depth`, if it is not loaded that far yet.
    pub fn deepen(&mut self, depth: Depth) -> Result<()> {
        let objects = self.objects;
        let id = self.id();
        objects.members.ownership().check_lease()?;
        // Try again to load an object that a bad sector hid, since the sector may be readable now.
        if self.is_hidden() && self.batch.is_none() && depth == Depth::Record {
            _ = objects.load(
                self,
                depth,
                &objects.stripes.journal().overlay(id),
                OnBadBlock::Repair,
            );
        }
        let is_enough = match (self.knowledge, depth) {
            (Knowledge::Gone, _) => return Err(Errno::NOENT.into()),
            (Knowledge::Nothing, _) => false,
            (Knowledge::Confirmed, _) | (_, Depth::Record) => true,
            // An unconfirmed object in a batch has a changed record, which loading it again must not undo.
            (_, Depth::ConfirmedOrRecord) if self.batch.is_some() => true,
            (_, depth) => depth == Depth::Header && self.inner.is_some(),
        };
        if is_enough {
            return Ok(());
        }
        let is_unconfirmed = self.knowledge == Knowledge::Unconfirmed;
        let unsealed = self.batch.map(|_| self.record);
        let overlay = objects.stripes.journal().overlay(id);
        match objects.load(self, depth, &overlay, OnBadBlock::Repair) {
            Err(error)
                if is_unconfirmed
                    && depth == Depth::ConfirmedOrRecord
                    && (error.is(Errno::IO) || error.is(Errno::NOENT)) => {}
            result => result?,
        }
        if let Some(record) = unsealed.filter(|record| record.commit == self.record.commit) {
            self.record = record;
        }
        if self.inner.is_none() && matches!(depth, Depth::Header | Depth::Confirmed) {
            if objects.members.down() <= objects.members.tolerance() {
                objects.members.history().note_damage(id, None);
            }
            return Err(Error::damage(id, self.is_unreadable));
        }
        Ok(())
    }

    /// Reads the subfile link again. The one in memory may be from before the subfiles existed.
    pub fn refresh_link(&mut self) {
        let objects = self.objects;
        let id = self.id();
        let peeked = objects.witnesses(id).first().map(|&slot| {
            objects.members.io().start(slot, Lane::Urgent, move |disk| query::peek(disk, id))
        });
        if let Some(Ok(Some((_, link)))) = peeked.map(|ticket| objects.members.io().finish(ticket))
        {
            self.link = link;
        }
    }

    /// Whether a member's copy of the subfile link was found to be wrong. Clears the flag, so it returns true only
    /// once.
    pub fn take_wrong_link(&mut self) -> bool {
        self.is_confirmed() && std::mem::take(&mut self.needs_relink)
    }

    /// Compares the record and header on `targets` with those on the other members, and repairs them. If the object has
    /// been deleted, removes its leftover subfiles and fails with `ENOENT`. If the only good header is the one in
    /// memory, calls `rewrite`, which must include the object in a transaction so that the header is written again.
    pub fn repair_head(
        &mut self,
        RepairScope { targets, lane, .. }: RepairScope<'_>,
        surveys: &Surveys,
        on_bad: OnBadBlock,
        rewrite: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Outcome> {
        let objects = self.objects;
        let id = self.id();
        let members = &objects.members;
        let overlay = objects.stripes.journal().overlay(id);
        if self.is_born
            || self.knowledge == Knowledge::Gone && self.batch.is_some()
            || overlay.changes().any(|change| change.is_essential())
        {
            // The next checkpoint writes or removes the record and header on every member in use.
            return self.deepen(Depth::Confirmed).map(|()| Outcome::default());
        }
        let survey = match surveys.remove(members, id) {
            Some(survey) => survey,
            None => Survey::take(members, id, targets, lane)?,
        };
        let unsealed = self
            .batch
            .map(|_| self.record)
            .or(overlay.changes().next().and_then(|change| change.record));
        let concluded = match self.knowledge {
            Knowledge::Gone => Err(Errno::NOENT.into()),
            _ => objects.conclude(self, &survey, on_bad),
        };
        let mut outcome = match concluded {
            Err(error) if error.is(Errno::NOENT) && on_bad == OnBadBlock::Repair => {
                members.io().write_each(survey.holders() & members.admitted(), move |disk| {
                    disk.remove_subfile(id)
                })?;
                return Err(error);
            }
            Err(Error::Unreadable(_)) => Outcome {
                is_lost: true,
                is_unreadable: true,
                is_undecided: !(survey.with_version() & targets).is_empty(),
                ..Outcome::default()
            },
            result => result?,
        };
        if outcome.is_lost && on_bad == OnBadBlock::Repair && !self.is_confirmed() {
            outcome += survey.hold_place(members, targets);
        }
        if let Some(record) = unsealed {
            self.record = record;
        }
        if outcome.is_lost && self.is_confirmed() && on_bad == OnBadBlock::Repair {
            // The only good copy of the header is the one in memory.
            rewrite(self)?;
            (outcome.is_lost, outcome.is_unreadable) = (false, false);
            outcome.repaired = 1;
        }
        outcome.unfinished |= targets - survey.answered();
        Ok(outcome)
    }
}
