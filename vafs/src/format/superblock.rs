//! The superblock: the array's identity, its members and its last checkpoint.

use super::header::MAX_STUFFED_BYTES;
use super::log_place::LogPlace;
use super::node::{MAX_CHUNK_BLOCKS, MAX_FANOUT, MAX_SEGMENT_BLOCKS};
use super::storage_class::Balances;
use super::usage::Usage;
use super::wire::{Reader, Writer, require};
use crate::block::BLOCK;
use crate::status::Event;
use crate::types::{ObjectId, Policy, Slot, Slots};
use rangemap::RangeSet;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const MAGIC: &[u8; 4] = b"vafS";
pub const FORMAT_VERSION: u64 = 1;
/// The space that is allocated for each copy when it is created, so that updating it works on a full disk.
pub const SUPERBLOCK_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Superblock {
    pub features: Features,
    pub array: u128,
    /// Rises with each round of writes. An update takes two rounds, which write the same contents.
    pub epoch: u64,
    /// This copy is from the second round, so every member in use already holds the first.
    pub settled: bool,
    pub sizing: Sizing,
    /// Frames that carry another nonce are not part of the log, except in its closed stretches.
    pub log_nonce: u64,
    pub log_place: LogPlace,
    /// Every commit up to this one is in place and durable.
    pub checkpoint: u64,
    pub next_id: u64,
    pub usage: Usage,
    pub parity: u8,
    /// The least parity that any file may still have.
    pub weakest_parity: u8,
    /// Rises when members or parity change.
    pub generation: u64,
    pub restripe: Option<Cursor>,
    pub scrub: Option<Cursor>,
    pub last_scrub: Option<i64>,
    /// Includes the id of every object that has no name left but was still open. It may include other ids too.
    pub orphans: RangeSet<u64>,
    /// Objects that could not be repaired, each with a path if one was found.
    pub damaged: BTreeMap<u64, String>,
    pub events: Vec<Event>,
    pub members: BTreeMap<Slot, Member>,
    /// Each member's share of the size of its filesystem, for planning while the member is away. A member may have no
    /// entry.
    pub sizes_bytes: BTreeMap<Slot, u64>,
    /// No subfile link is followed to a member that is missing here.
    pub origins: BTreeMap<Slot, Origin>,
    /// The serial number of each member that is a device. The string is empty if the device has none.
    pub serials: BTreeMap<Slot, String>,
    /// The sequence number that each device's own journal had reached at its last checkpoint. A device that is found
    /// behind this number has lost writes.
    pub sequences: BTreeMap<Slot, u64>,
    /// What the parity was before the restripe that is under way.
    pub former_parity: Option<u8>,
    /// The ids of damaged objects that did not fit in `damaged`. Id 0 means that there are still more.
    pub more_damaged: RangeSet<u64>,
    /// Above every id that a program has seen, committed or not. A mount allocates ids from here, or from `next_id` if
    /// that is higher, so that a crash never causes an id to be reused.
    pub id_limit: u64,
    pub balances: Balances,
    /// Includes the id of every object whose policy is pending. It may include other ids too.
    pub policy_pending: RangeSet<u64>,
    /// The members that were not in use when the log was last empty, and so hold none of its frames.
    pub log_outsiders: Slots,
    pub predecessors: BTreeMap<Slot, Predecessor>,
}

/// A disk that is being replaced. It is read, and never written.
#[derive(Clone, Debug, PartialEq)]
pub struct Predecessor {
    /// The entry that the old disk gets back if the replace is cancelled: its standing is `Out`, and it lists all that
    /// the disk has missed.
    pub member: Member,
    /// The old disk was up to date when the replace began, and the new disk has had every change since. So together
    /// they hold everything.
    pub covers: bool,
}

/// Tells which subfile links can be trusted for a member. Copying a member to another filesystem changes its inode
/// numbers, so links from before the copy are wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// Changes when the member is copied.
    pub fingerprint: u64,
    /// A link is valid for this member only if its object last changed after this commit.
    pub since: u64,
}

/// A reader ignores unknown compatible features, does not write under unknown read-only ones, and
/// refuses unknown incompatible ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub compatible: u64,
    pub read_only: u64,
    pub incompatible: u64,
}

impl Features {
    /// Read-only: an object is immutable or append-only, or once was.
    pub const PROTECTION: u64 = 1;
    /// Read-only: the array has a catalog of snapshots.
    pub const SNAPSHOTS: u64 = 2;
    /// Read-only: the array has a volume besides its root, or once had.
    pub const VOLUMES: u64 = 4;
    /// Read-only: a directory has a policy, or once had.
    pub const POLICIES: u64 = 8;
    /// Read-only: a member has a substitute for a subfile, or once had.
    pub const SUBSTITUTES: u64 = 16;
    /// Read-only: a version may have skips, and the catalog's intent may be `Intent::Revert`.
    pub const SKIPS: u64 = 32;
    /// Read-only: the catalog has a schedule for new volumes, or once had.
    pub const NEW_VOLUME_SCHEDULE: u64 = 64;
    /// Incompatible: checksums may be keyed, and devices keep second copies (twins) of their key metadata.
    pub const UPGRADED: u64 = 1;
    /// Incompatible: the log does not simply begin at block 0. This bit is never set in memory: it is written and cleared
    /// with `Superblock::log_place`, so it is gone from the members in use once the log is empty.
    const MOVED_LOG: u64 = 2;

    pub fn is_upgraded(self) -> bool {
        self.incompatible & Self::UPGRADED != 0
    }

    pub fn has(self, read_only: u64) -> bool {
        self.read_only & read_only != 0
    }

    pub fn allow_writing(self) -> bool {
        let known = Self::PROTECTION
            | Self::SNAPSHOTS
            | Self::VOLUMES
            | Self::POLICIES
            | Self::SUBSTITUTES
            | Self::SKIPS
            | Self::NEW_VOLUME_SCHEDULE;
        self.read_only & !known == 0
    }
}

/// The sizes that are fixed when an array is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizing {
    pub chunk_blocks: usize,
    pub turn_groups: usize,
    pub segment_blocks: usize,
    pub fanout: usize,
    pub stuffed_bytes: usize,
    pub log_blocks: usize,
}

impl Sizing {
    pub fn segment_bytes(&self) -> u64 {
        self.segment_blocks as u64 * BLOCK
    }

    /// For how many groups parity stays on the same members in a new segment. That is the whole segment, so that a reader
    /// has long runs to read and to skip. Only the miniature arrays of tests keep to `turn_groups`, so that the seeded
    /// suites cover the segments that earlier releases wrote.
    pub fn turn_groups_for_new_data(&self) -> usize {
        let is_full_size = self.segment_blocks == MAX_SEGMENT_BLOCKS as usize;
        if is_full_size { self.segment_blocks } else { self.turn_groups }
    }
}

/// The position at which a job's walk over all objects continues.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub id: u64,
    pub segment: u64,
    /// For the progress that is shown.
    pub done_bytes: u64,
}

impl Cursor {
    /// If the cursor is in the middle of object `id`, moves it back to that object's start. Returns whether it moved.
    pub fn rewind(&mut self, id: ObjectId) -> bool {
        self.id == id.0 && std::mem::take(&mut self.segment) > 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Takes every change and has missed none.
    Ok = 0,
    /// Takes every change, but missed some earlier.
    Behind = 1,
    /// Takes no changes. It is taken back when it is seen again.
    Out = 2,
    /// Takes no changes until the owner says so.
    Failed = 3,
}

/// What the superblock says of one member.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    /// A number that tells this member from an earlier disk in the same slot.
    pub identity: u64,
    pub path: PathBuf,
    pub was_mount_point: bool,
    pub standing: Standing,
    pub leaving: bool,
    /// Includes the id of every object whose changes the member missed. For an `Ok` member, these are objects for which
    /// it has all its data but may lack the record and names.
    pub missed: RangeSet<u64>,
    /// The member has every commit up to this one.
    pub since: u64,
    /// The last superblock epoch that the member was given before it went out of use.
    pub left_epoch: u64,
    /// Catch-up's progress inside one object: the segments before this position are done.
    pub partial: Cursor,
    pub checksum_errors: u64,
    pub io_errors: u64,
}

impl Member {
    pub fn is_admitted(&self) -> bool {
        matches!(self.standing, Standing::Ok | Standing::Behind)
    }

    pub fn needs_catch_up(&self) -> bool {
        self.standing == Standing::Behind
            || self.standing == Standing::Ok && !self.missed.is_empty()
    }
}

/// A superblock as one member holds it.
#[derive(Clone, Debug, PartialEq)]
pub enum SuperblockCopy {
    Known {
        slot: Slot,
        superblock: Box<Superblock>,
    },
    /// Intact, but of a later version or with an incompatible feature.
    Unknown {
        version: u64,
    },
}

impl Superblock {
    pub fn slots(&self, wanted: impl Fn(&Member) -> bool) -> Slots {
        self.members.iter().filter(|(_, member)| wanted(member)).map(|(&slot, _)| slot).collect()
    }

    /// The saved positions of all jobs.
    pub fn cursors(&mut self) -> impl Iterator<Item = &mut Cursor> {
        let old = self.predecessors.values_mut().map(|it| &mut it.member);
        let partials = self.members.values_mut().chain(old).map(|it| &mut it.partial);
        partials.chain(&mut self.restripe).chain(&mut self.scrub)
    }

    /// Begins an empty log, for the members that take changes now.
    pub fn begin_log(&mut self, nonce: u64) {
        self.move_log(LogPlace::default(), nonce);
    }

    /// Drops all entries but the closed stretches of `place`. Further entries get `nonce`.
    pub fn move_log(&mut self, place: LogPlace, nonce: u64) {
        if place.closed.is_empty() {
            self.log_outsiders = self.slots(|member| !member.is_admitted());
        }
        (self.log_place, self.log_nonce) = (place, nonce);
    }

    /// Notes that a member has missed a change that its predecessor lacks too, so the two no longer hold everything
    /// between them.
    pub fn uncover(&mut self, slot: Slot) {
        self.predecessors.entry(slot).and_modify(|it| it.covers = false);
    }

    /// Estimates the space that all objects take on `members` members together, including the extra parity that
    /// policies ask for.
    pub fn raw_bytes(&self, members: usize, parity: usize) -> u64 {
        let more = |(policy, usage): (&Policy, &Usage)| {
            usage
                .raw_bytes(members, policy.parity(members, parity))
                .saturating_sub(usage.raw_bytes(members, parity))
        };
        self.balances
            .policies
            .iter()
            .map(more)
            .fold(self.usage.raw_bytes(members, parity), u64::saturating_add)
    }

    /// Like `raw_bytes`, but converted to data capacity by leaving out the array's parity share.
    pub fn data_bytes(&self, members: usize, parity: usize) -> u64 {
        self.raw_bytes(members, parity) / members.max(1) as u64
            * members.saturating_sub(parity) as u64
    }

    pub fn len(start: &[u8]) -> Option<usize> {
        super::wire::envelope_len(MAGIC, start).filter(|&len| len <= SUPERBLOCK_BYTES)
    }

    pub fn encode(&self, slot: Slot) -> Vec<u8> {
        let mut out = Writer::default();
        let sizing = self.sizing;
        let moved_log = if self.log_place.has_moved() { Features::MOVED_LOG } else { 0 };
        out.number(FORMAT_VERSION).number(self.features.incompatible | moved_log);
        out.number(self.features.read_only).number(self.features.compatible);
        out.raw(&self.array.to_le_bytes()).number(slot.0).number(self.epoch).number(self.settled);
        let Sizing { chunk_blocks, turn_groups, segment_blocks, fanout, stuffed_bytes, log_blocks } =
            sizing;
        for size in [chunk_blocks, turn_groups, segment_blocks, fanout, stuffed_bytes, log_blocks] {
            out.number(size as u64);
        }
        out.word(self.log_nonce).number(self.checkpoint).number(self.next_id);
        self.usage.write(&mut out);
        out.number(self.parity).number(self.weakest_parity).number(self.generation);
        out.optional(self.restripe, write_cursor).optional(self.scrub, write_cursor);
        out.optional(self.last_scrub, |out, time| _ = out.signed(time)).ranges(&self.orphans);
        out.list(&self.damaged, |out, (&id, path)| _ = out.number(id).bytes(path.as_bytes()));
        out.list(&self.events, |out, event| {
            out.signed(event.time).bytes(event.kind.as_bytes());
            out.number(event.member.unwrap_or(0)).bytes(event.message.as_bytes());
        });
        out.list(&self.members, |out, (slot, member)| write_member(out.number(slot.0), member));
        out.list(&self.sizes_bytes, |out, (slot, &bytes)| _ = out.number(slot.0).number(bytes));
        out.list(&self.origins, |out, (slot, origin)| {
            out.number(slot.0).word(origin.fingerprint).number(origin.since);
        });
        out.optional(self.former_parity, |out, parity| _ = out.number(parity));
        out.ranges(&self.more_damaged).number(self.id_limit);
        self.balances.write(out.signed(self.usage.kept_bytes));
        out.ranges(&self.policy_pending);
        out.list(&self.serials, |out, (slot, serial)| {
            _ = out.number(slot.0).bytes(serial.as_bytes())
        });
        out.list(&self.sequences, |out, (slot, &sequence)| _ = out.number(slot.0).number(sequence));
        out.number(self.log_outsiders.0).list(&self.predecessors, |out, (slot, it)| {
            write_member(out.number(slot.0).number(it.covers), &it.member);
        });
        if self.log_place.has_moved() {
            self.log_place.write(&mut out);
        }
        out.enveloped(MAGIC)
    }

    pub fn decode(bytes: &[u8]) -> Option<SuperblockCopy> {
        let mut from = Reader::open(MAGIC, bytes)?;
        let version = from.number()?;
        let incompatible = if version == FORMAT_VERSION { from.number()? } else { u64::MAX };
        if incompatible & !(Features::UPGRADED | Features::MOVED_LOG) != 0 {
            return Some(SuperblockCopy::Unknown { version });
        }
        let has_moved_log = incompatible & Features::MOVED_LOG != 0;
        let incompatible = incompatible & !Features::MOVED_LOG;
        let features =
            Features { incompatible, read_only: from.number()?, compatible: from.number()? };
        let array = u128::from_le_bytes(from.array()?);
        let slot = from.slot()?;
        let mut superblock = Box::new(Self {
            features,
            array,
            epoch: from.counter()?,
            settled: from.flag()?,
            sizing: read_sizing(&mut from)?,
            log_nonce: from.word()?,
            log_place: LogPlace::default(),
            checkpoint: from.counter()?,
            next_id: from.counter()?,
            usage: Usage::read(&mut from)?,
            parity: from.number()?,
            weakest_parity: from.number()?,
            generation: from.counter()?,
            restripe: from.optional(read_cursor)?,
            scrub: from.optional(read_cursor)?,
            last_scrub: from.optional(Reader::signed)?,
            orphans: from.ranges()?,
            damaged: from.list(|from| Some((from.counter()?, from.text()?)))?,
            events: from.list(read_event)?,
            members: from.list(|from| Some((from.slot()?, read_member(from)?)))?,
            sizes_bytes: from
                .added(|from| from.list(|from| Some((from.slot()?, from.number()?))))?,
            origins: from.added(|from| from.list(read_origin))?,
            former_parity: from.added(|from| from.optional(Reader::number))?,
            more_damaged: from.added(Reader::ranges)?,
            id_limit: from.added(Reader::counter)?,
            balances: Balances::default(),
            policy_pending: RangeSet::new(),
            serials: BTreeMap::new(),
            sequences: BTreeMap::new(),
            log_outsiders: Slots::NONE,
            predecessors: BTreeMap::new(),
        });
        superblock.usage.kept_bytes = from.added(Reader::signed)?;
        superblock.balances = from.added(Balances::read)?;
        superblock.policy_pending = from.added(Reader::ranges)?;
        superblock.serials =
            from.added(|from| from.list(|from| Some((from.slot()?, from.text()?))))?;
        superblock.sequences =
            from.added(|from| from.list(|from| Some((from.slot()?, from.number()?))))?;
        superblock.log_outsiders = from.added(Reader::slots)?;
        superblock.predecessors = from.added(|from| from.list(read_predecessor))?;
        if has_moved_log {
            superblock.log_place = LogPlace::read(&mut from)?;
        }
        require(superblock.weakest_parity <= superblock.parity)?;
        require(usize::from(superblock.parity) < superblock.slots(|member| !member.leaving).len())?;
        superblock.members.contains_key(&slot).then_some(SuperblockCopy::Known { slot, superblock })
    }
}

fn write_cursor(out: &mut Writer, cursor: Cursor) {
    out.number(cursor.id).number(cursor.segment).number(cursor.done_bytes);
}

fn read_cursor(from: &mut Reader<'_>) -> Option<Cursor> {
    Some(Cursor {
        id: from.counter()?,
        segment: from.counter()?,
        done_bytes: from.at_most(1 << 62)?,
    })
}

fn read_sizing(from: &mut Reader<'_>) -> Option<Sizing> {
    let mut size = |least, most| from.at_most(most).filter(|&n| n >= least).map(|n| n as usize);
    Some(Sizing {
        chunk_blocks: size(1, MAX_CHUNK_BLOCKS)?,
        turn_groups: size(1, MAX_SEGMENT_BLOCKS)?,
        segment_blocks: size(16, MAX_SEGMENT_BLOCKS)?,
        fanout: size(3, MAX_FANOUT)?,
        stuffed_bytes: size(4096, MAX_STUFFED_BYTES as u64)?,
        log_blocks: size(16, 1 << 20)?,
    })
}

fn read_origin(from: &mut Reader<'_>) -> Option<(Slot, Origin)> {
    Some((from.slot()?, Origin { fingerprint: from.word()?, since: from.counter()? }))
}

fn read_event(from: &mut Reader<'_>) -> Option<Event> {
    let time = from.signed()?;
    let kind = from.text()?;
    let member = from.number()?;
    Some(Event { time, kind, member: (member != 0).then_some(member), message: from.text()? })
}

fn read_predecessor(from: &mut Reader<'_>) -> Option<(Slot, Predecessor)> {
    Some((from.slot()?, Predecessor { covers: from.flag()?, member: read_member(from)? }))
}

fn write_member(out: &mut Writer, member: &Member) {
    out.word(member.identity).bytes(member.path.as_os_str().as_bytes());
    out.number(member.was_mount_point).number(member.standing as u8).number(member.leaving);
    out.ranges(&member.missed).number(member.since).number(member.left_epoch);
    write_cursor(out, member.partial);
    out.number(member.checksum_errors).number(member.io_errors);
}

fn read_member(from: &mut Reader<'_>) -> Option<Member> {
    let standings = [Standing::Ok, Standing::Behind, Standing::Out, Standing::Failed];
    Some(Member {
        identity: from.word()?,
        path: OsStr::from_bytes(from.bytes()?).into(),
        was_mount_point: from.flag()?,
        standing: *standings.get(from.number::<usize>()?)?,
        leaving: from.flag()?,
        missed: from.ranges()?,
        since: from.counter()?,
        left_epoch: from.counter()?,
        partial: read_cursor(from)?,
        checksum_errors: from.counter()?,
        io_errors: from.counter()?,
    })
}
