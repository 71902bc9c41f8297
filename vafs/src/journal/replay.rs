//! Reads the log into the overlay when an array is opened.

use super::frames::{self, Found, Frames};
use super::{Journal, Log};
use crate::block::Block;
use crate::error::{Result, refuse};
use crate::format::change::Changes;
use crate::format::entry::{self, Spread};
use crate::format::log_place::ClosedStretch;
use crate::members::assemble::TOO_STALE;
use crate::members::{EventKind, Purpose, SuperblockWriter};
use crate::types::Slots;

/// What lies at a position of the log.
enum Verdict {
    /// No member has a frame there.
    End,
    /// There are enough frames to recover the entry. It may have been acknowledged, so it is replayed.
    Whole { found: Found, blocks: Vec<Block>, changes: Changes },
    /// There are too few frames. An acknowledged entry survives the loss of M members, so this entry was never
    /// acknowledged, and none of it was applied.
    Torn,
    /// There are too few frames, but more than M members cannot be asked, so the entry may be whole or torn.
    Undecidable,
    /// Bad sectors hide what may be an entry that was acknowledged.
    Hidden,
}

const GIVEN_UP: &str =
    "bad sectors hid the end of the log, and --force has given up any changes that lay there";
const HIDDEN: &str = "bad sectors hide the end of its log, so the last changes may be missing; bring back an \
    absent member, or give those changes up with --force";

/// The log as it was found.
struct Replayed {
    log: Log,
    /// Whether the log ends in a torn entry.
    is_torn: bool,
    /// The entries that some participants lack, each with its blocks and with the members that lack it.
    incomplete: Vec<(Spread, Vec<Block>, Slots)>,
    /// What could be read of the closed stretch in which the log ends, if damage has cut one short.
    cut_short: Option<ClosedStretch>,
}

impl Journal {
    /// Replays the log into the overlay. Unless the array is read-only, also rewrites the frames that members lack.
    /// Returns the log's state, and whether the log ends in a torn entry.
    pub fn open(&self, purpose: Purpose, writer: SuperblockWriter) -> Result<(Log, bool)> {
        let (members, mut replayed) = (&self.members, self.replay(purpose, writer)?);
        if !replayed.log.is_empty() && members.down() > members.tolerance() {
            members.refuse_changes(TOO_STALE);
        }
        if members.read_only().is_none() && !replayed.log.is_empty() {
            self.complete(&replayed)?;
        }
        // A later replay would stop at the same place, so new entries must not come after those that were given up.
        if let Some(stretch) = replayed.cut_short.filter(|_| members.read_only().is_none()) {
            replayed.log.go_on_after(stretch, members.random())?;
        }
        Ok((replayed.log, replayed.is_torn))
    }

    /// Reads the log's entries into the overlay, without writing to any member.
    fn replay(&self, purpose: Purpose, writer: SuperblockWriter) -> Result<Replayed> {
        let superblock = self.members.superblock();
        let log = Log::unread(writer, &superblock);
        let mut replayed =
            Replayed { log, is_torn: false, incomplete: Vec::new(), cut_short: None };
        for (index, ClosedStretch { nonce, blocks }) in
            superblock.log_place.closed.iter().enumerate()
        {
            replayed.log.position = blocks.start;
            self.replay_stretch(&mut replayed, purpose, *nonce, Some(blocks.end))?;
            if replayed.is_torn {
                let log = &mut replayed.log;
                log.place.closed.truncate(index);
                log.place.start = blocks.start;
                replayed.cut_short =
                    Some(ClosedStretch { nonce: *nonce, blocks: blocks.start..log.position });
                return Ok(replayed);
            }
        }
        replayed.log.position = superblock.log_place.start;
        self.replay_stretch(&mut replayed, purpose, superblock.log_nonce, None)?;
        Ok(replayed)
    }

    /// Reads the entries with `nonce` from the log's position on. `end` is where they end, if the stretch is closed.
    fn replay_stretch(
        &self,
        replayed: &mut Replayed,
        purpose: Purpose,
        nonce: u64,
        end: Option<u64>,
    ) -> Result<()> {
        let Replayed { log, incomplete, is_torn, .. } = replayed;
        while end.is_none_or(|end| log.position < end) {
            match self.verdict(log, nonce)? {
                Verdict::Whole { found, blocks, changes } => {
                    let lacking =
                        (found.spread.participants & self.members.admitted()) - found.holders();
                    if !lacking.is_empty() {
                        incomplete.push((found.spread, blocks, lacking));
                    }
                    log.position += 1 + found.spread.share_blocks() as u64;
                    self.remember(&mut self.unapplied.write(), log, found.spread.commit, changes);
                    continue;
                }
                Verdict::Undecidable if purpose == Purpose::Examine => {}
                Verdict::Undecidable => refuse!(
                    "the last changes cannot be read from the members that are here, because \
                     one of them is stale; bring back an absent member, or use `vafs salvage`"
                ),
                Verdict::End if end.is_none() => break,
                Verdict::Torn if end.is_none() => {}
                // Every entry of a closed stretch was complete, so frames that are missing there lie in bad sectors too, even if
                // those gave no error.
                Verdict::End | Verdict::Torn | Verdict::Hidden => self.give_up_or_refuse_changes(),
            }
            *is_torn = true;
            break;
        }
        Ok(())
    }

    /// Handles entries that may have been acknowledged, and cannot be read.
    fn give_up_or_refuse_changes(&self) {
        if self.members.options().force && self.members.read_only().is_none() {
            self.members.history().note(EventKind::Damage, None, GIVEN_UP.into());
        } else {
            self.members.refuse_changes(HIDDEN);
            self.warning.get_or_init(|| HIDDEN);
        }
    }

    fn verdict(&self, log: &Log, nonce: u64) -> Result<Verdict> {
        let Frames { mut entries, unreadable } = frames::read(&self.members, nonce, log.position)?;
        entries.retain(|found| found.spread.commit > log.last_commit());
        let unasked = self.members.superblock().members.len() - self.members.admitted().len();
        let otherwise = match (entries.is_empty(), unasked <= self.members.tolerance()) {
            _ if self.may_hide_entry(&entries, unreadable) => Verdict::Hidden,
            // Treat an unreadable frame as torn: if it becomes readable, it must not be taken for a frame of a later
            // entry.
            (true, _) if !unreadable.is_empty() => Verdict::Torn,
            (true, _) => Verdict::End,
            (false, true) => Verdict::Torn,
            (false, false) => Verdict::Undecidable,
        };
        let whole = entries.into_iter().find_map(|found| {
            let blocks = found.entry()?;
            Some(Verdict::Whole { changes: entry::decode(&blocks)?, found, blocks })
        });
        Ok(whole.unwrap_or(otherwise))
    }

    /// Whether bad sectors may be hiding an acknowledged entry at this position of the log.
    fn may_hide_entry(&self, entries: &[Found], unreadable: Slots) -> bool {
        let (members, superblock) = (&self.members, self.members.superblock());
        let (all, tolerance) = (superblock.slots(|_| true), members.tolerance());
        let away = all - members.admitted();
        // An entry is acknowledged only after every participant in use has its frame. So an entry was not acknowledged
        // if such a participant certainly lacks the frame.
        let may_be_whole = |found: &Found| {
            let lacking = found.spread.participants - away - found.holders() - found.doubtful();
            !found.doubtful().is_empty() && lacking.is_empty()
        };
        let unseen = (away - superblock.log_outsiders) | unreadable;
        let fewest_participants = (tolerance + 1).min(all.len() - tolerance);
        let may_have_unseen =
            (away | unreadable).len() > tolerance && unseen.len() >= fewest_participants;
        entries.iter().any(may_be_whole)
            || entries.is_empty() && !unreadable.is_empty() && may_have_unseen
    }

    /// Writes the frames that participants lack, and syncs the logs. This must happen before any entry is applied.
    /// Otherwise another crash and the loss of another member could leave an entry half applied and unreadable.
    fn complete(&self, replayed: &Replayed) -> Result<()> {
        for (spread, blocks, lacking) in &replayed.incomplete {
            frames::write(&self.members, *spread, blocks, *lacking)?;
            // A crash can cut short only the last entry. A frame that is missing from any other entry is damage.
            for slot in lacking
                .iter()
                .filter(|_| spread.commit != replayed.log.last_commit() || replayed.is_torn)
            {
                self.members.disks().meter(slot).add_checksum_errors(1);
                self.members.history().note(
                    EventKind::Repair,
                    Some(slot),
                    format!("{slot} had a bad frame in its log"),
                );
            }
        }
        self.members
            .io()
            .write_each(self.members.admitted(), |disk| disk.io()?.sync_data(disk.log()))
    }
}
