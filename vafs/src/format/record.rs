//! The record: an object's attributes, last commit and subfile link, in the inode of each subfile.

use super::wire::{Reader, Writer};
use crate::types::{
    Attr, InodeFlags, Kind, MAX_FILE_BYTES, MAX_MEMBERS, ObjectId, Slot, Slots, Time,
};
use smallvec::SmallVec;

const HAS_XATTRS: u32 = 1 << 16;
const CTIME_IS_MTIME: u32 = 1 << 17;
const ATIME_IS_MTIME: u32 = 1 << 18;
const ATIME_IS_BIRTH: u32 = 1 << 20;
const IS_RETIRED: u32 = 1 << 23;
const IS_POLICY_PENDING: u32 = 1 << 24;
/// The bit for each `chattr` flag. A flag that an older release may drop lies below bit 21, so that it does not make
/// the encoded number any longer.
const INODE_FLAGS: [(InodeFlags, u32); 3] = [
    (InodeFlags::NO_DUMP, 1 << 19),
    (InodeFlags::IMMUTABLE, 1 << 21),
    (InodeFlags::APPEND, 1 << 22),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub attr: Attr,
    /// The commit that last changed anything but the access time.
    pub commit: u64,
    /// The members whose subfiles begin with the header.
    pub homes: Slots,
    pub has_xattrs: bool,
    /// The object has no name and is not open. It is kept only because snapshots show it.
    pub is_retired: bool,
    /// The object's policy has changed, and its segments or directory entries may not follow the new policy yet.
    pub is_policy_pending: bool,
}

/// The subfile link: the inode number of an object's subfile on each member, by slot. It is a
/// hint, and 0 where unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    inodes: SmallVec<[u32; 6]>,
    /// The link was written by this commit or a later one.
    commit: u64,
}

/// What a link says of one member.
#[derive(Clone, Copy, Debug)]
pub struct Hint {
    pub inode: u64,
    pub commit: u64,
}

impl Link {
    /// An empty link for an object that was last changed by `commit`.
    pub fn new(commit: u64) -> Self {
        Self { inodes: SmallVec::new(), commit }
    }

    pub fn hint(&self, slot: Slot) -> Option<Hint> {
        self.get(slot).map(|inode| Hint { inode, commit: self.commit })
    }

    pub fn get(&self, slot: Slot) -> Option<u64> {
        self.inodes.get(slot.index()).filter(|&&inode| inode != 0).map(|&inode| inode.into())
    }

    /// Records a member's inode number. One of more than 32 bits cannot be opened by handle, so it is stored as
    /// unknown.
    pub fn set(&mut self, slot: Slot, inode: u64) {
        self.inodes.resize(self.inodes.len().max(slot.index() + 1), 0);
        self.inodes[slot.index()] = inode.try_into().unwrap_or(0);
    }

    pub fn leads_to(&self, slot: Slot, inode: u64) -> bool {
        self.get(slot) == Some(inode) || inode > u32::MAX.into()
    }
}

/// Ties a record to one member of one array. The record's checksum covers both fields, so a record copied from
/// elsewhere is rejected.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    pub array: u128,
    pub slot: Slot,
}

impl Stamp {
    fn sum(self, body: &[u8]) -> [u8; 4] {
        let covered = [&self.array.to_le_bytes()[..], &[self.slot.0], body].concat();
        crc_fast::crc32_iscsi(&covered).to_le_bytes()
    }

    fn close(self, mut out: Writer) -> Vec<u8> {
        out.raw(&self.sum(&out.0));
        out.0
    }

    fn open(self, bytes: &[u8]) -> Option<Reader<'_>> {
        let (body, sum) = bytes.split_last_chunk()?;
        (self.sum(body) == *sum).then_some(Reader(body))
    }

    /// Encodes a *mark*, which is a record that holds only the id. It shows that a directory of the plain tree belongs
    /// to the array.
    pub fn mark(self, id: ObjectId) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(id.0);
        self.close(out)
    }

    /// Encodes a mark with one extra byte, for a directory or subfile that has been created but not filled yet.
    pub fn unfilled_mark(self, id: ObjectId) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(id.0).number(0_u8);
        self.close(out)
    }

    /// The id of the object that a record or a mark belongs to.
    pub fn owner(self, bytes: &[u8]) -> Option<ObjectId> {
        self.open(bytes)?.id()
    }
}

impl Record {
    pub fn new(attr: Attr, commit: u64, homes: Slots) -> Self {
        Self { attr, commit, homes, has_xattrs: false, is_retired: false, is_policy_pending: false }
    }

    pub fn encode(&self, link: &Link, stamp: Stamp) -> Vec<u8> {
        let mut out = Writer(Vec::with_capacity(96));
        self.write_attributes(&mut out);
        // Store differences between inode numbers. Similar disks hand out similar numbers, so the differences are
        // short.
        let mut previous = 0;
        out.list(&link.inodes, |out, &inode| {
            out.signed(i64::from(inode) - std::mem::replace(&mut previous, inode.into()));
        });
        stamp.close(out)
    }

    pub fn decode(bytes: &[u8], stamp: Stamp) -> Option<(Self, Link)> {
        let mut from = stamp.open(bytes)?;
        let record = Self::read_attributes(&mut from)?;
        let mut previous = 0_i64;
        let inodes: SmallVec<_> = from.list(|from| {
            previous = previous.checked_add(from.signed()?)?;
            previous.try_into().ok()
        })?;
        (inodes.len() <= MAX_MEMBERS).then_some((record, Link { inodes, commit: record.commit }))
    }

    /// Writes the attributes. Do not add a field here, because other fields follow these in a record, a header and a
    /// log entry. Add it at the end of each of those three.
    pub fn write_attributes(&self, out: &mut Writer) {
        self.write_with_birth(out, None);
    }

    /// Like `write_attributes`, for a header. If `birth` is given, it is stored in place of the access and change
    /// times, which readers take from the record.
    pub fn write_with_birth(&self, out: &mut Writer, birth: Option<Time>) {
        let mut attr = self.attr;
        if let Some(birth) = birth {
            (attr.atime, attr.ctime) = (birth, attr.mtime);
        }
        let flag = |set: bool, bit: u32| if set { bit } else { 0 };
        let word = u32::from(attr.mode)
            | (attr.kind as u32) << 12
            | INODE_FLAGS.iter().map(|it| flag(attr.flags.contains(it.0), it.1)).sum::<u32>()
            | flag(birth.is_some(), ATIME_IS_BIRTH)
            | flag(self.has_xattrs, HAS_XATTRS)
            | flag(self.is_retired, IS_RETIRED)
            | flag(self.is_policy_pending, IS_POLICY_PENDING)
            | flag(attr.ctime == attr.mtime, CTIME_IS_MTIME)
            | flag(attr.atime == attr.mtime, ATIME_IS_MTIME);
        out.number(attr.object_id().0).number(word).number(self.commit).number(self.homes.0);
        out.number(attr.uid).number(attr.gid).number(attr.links);
        match attr.kind {
            Kind::BlockDevice | Kind::CharDevice => out.number(attr.device),
            _ => out.number(attr.size_bytes).number(attr.used_blocks),
        };
        out.time(attr.mtime, 0);
        for time in [attr.ctime, attr.atime].into_iter().filter(|&time| time != attr.mtime) {
            out.time(time, attr.mtime.seconds);
        }
    }

    pub fn read_attributes(from: &mut Reader<'_>) -> Option<Self> {
        Self::read_with_birth(from).map(|it| it.0)
    }

    pub fn read_with_birth(from: &mut Reader<'_>) -> Option<(Self, Option<Time>)> {
        let (id, word): (ObjectId, u32) = (from.id()?, from.number()?);
        let commit = from.counter()?;
        let homes = from.slots()?;
        let kind = Kind::from_number(word >> 12 & 0xf)?;
        let mut attr = Attr::new(id, kind, word as u16 & 0o7777, Time::default());
        attr.flags = INODE_FLAGS.iter().filter(|it| word & it.1 != 0).map(|it| it.0).collect();
        attr.uid = from.number()?;
        attr.gid = from.number()?;
        attr.links = from.number()?;
        match kind {
            Kind::BlockDevice | Kind::CharDevice => attr.device = from.number()?,
            _ => {
                (attr.size_bytes, attr.used_blocks) =
                    (from.at_most(MAX_FILE_BYTES)?, from.counter()?)
            }
        }
        attr.mtime = from.time(0)?;
        let mut unless = |same: u32| match word & same {
            0 => from.time(attr.mtime.seconds),
            _ => Some(attr.mtime),
        };
        (attr.ctime, attr.atime) = (unless(CTIME_IS_MTIME)?, unless(ATIME_IS_MTIME)?);
        let birth = (word & ATIME_IS_BIRTH != 0).then_some(attr.atime);
        if birth.is_some() {
            (attr.atime, attr.ctime) = (attr.mtime, attr.mtime);
        }
        let [has_xattrs, is_retired, is_policy_pending] =
            [HAS_XATTRS, IS_RETIRED, IS_POLICY_PENDING].map(|bit| word & bit != 0);
        Some((Self { attr, commit, homes, has_xattrs, is_retired, is_policy_pending }, birth))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp = Stamp { array: 7, slot: Slot(2) };

    fn photo() -> (Record, Link) {
        let written = Time { seconds: 1_800_000_000, nanos: 999_999_999 };
        let mut attr = Attr::new(ObjectId(1_500_000), Kind::File, 0o644, written);
        attr.uid = 1000;
        attr.gid = 1000;
        attr.links = 1;
        attr.size_bytes = 5 << 20;
        attr.used_blocks = 1280;
        attr.atime.seconds += 3000;
        let mut link = Link::new(2_000_000);
        for slot in 0..6 {
            link.set(Slot(slot), 100_000_000 + u64::from(slot % 2) * 60_000_000);
        }
        (Record::new(attr, 2_000_000, Slots(0b11_1111)), link)
    }

    #[test]
    fn a_record_of_six_members_fits_in_an_ext4_inode() {
        let (record, link) = photo();
        let bytes = record.encode(&link, STAMP);
        assert!(bytes.len() <= 68, "{} bytes", bytes.len());
        assert_eq!(Record::decode(&bytes, STAMP), Some((record, link)));
    }

    #[test]
    fn a_record_of_another_member_or_array_is_not_believed() {
        let (record, link) = photo();
        let bytes = record.encode(&link, STAMP);
        assert_eq!(Record::decode(&bytes, Stamp { slot: Slot(3), ..STAMP }), None);
        assert_eq!(Record::decode(&bytes, Stamp { array: 8, ..STAMP }), None);
    }
}
