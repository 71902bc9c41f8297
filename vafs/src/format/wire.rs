//! The encodings that all structures share: LEB128 numbers, little-endian words and envelopes.

use crate::types::{Kind, MAX_MEMBERS, MAX_NAME_BYTES, ObjectId, Slot, Slots, Time};
use rangemap::RangeSet;
use std::ops::Range;

/// No id, commit, epoch or row read from a member exceeds this, so sums of them cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 49;
const ENVELOPE_BYTES: usize = 16;

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn number(&mut self, value: impl Into<u64>) -> &mut Self {
        let mut value = value.into();
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    pub fn signed(&mut self, value: i64) -> &mut Self {
        self.number((value << 1 ^ value >> 63) as u64)
    }

    pub fn word(&mut self, value: u64) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    /// Writes a time, with its seconds relative to `base`, which keeps the number short.
    pub fn time(&mut self, time: Time, base: i64) -> &mut Self {
        self.signed(time.seconds.wrapping_sub(base)).raw(&time.nanos.to_le_bytes())
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).raw(bytes)
    }

    pub fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut each: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        let items: Vec<T> = items.into_iter().collect();
        self.number(items.len() as u64);
        for item in items {
            each(self, item);
        }
        self
    }

    /// Writes a group of fields preceded by its length, so that a later release can append fields to the group.
    pub fn part(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        let mut part = Self::default();
        write(&mut part);
        self.bytes(&part.0)
    }

    /// Writes an optional value as a list of zero or one items.
    pub fn optional<T>(&mut self, item: Option<T>, each: impl FnOnce(&mut Self, T)) -> &mut Self {
        self.number(item.is_some());
        if let Some(item) = item {
            each(self, item);
        }
        self
    }

    pub fn range(&mut self, range: &Range<u64>) -> &mut Self {
        self.number(range.start).number(range.end - range.start)
    }

    pub fn ranges(&mut self, set: &RangeSet<u64>) -> &mut Self {
        self.list(set.iter(), |out, range| _ = out.range(range))
    }

    /// Wraps what was written: magic, total length, the bytes, and a CRC-64 of all that.
    pub fn enveloped(&self, magic: &[u8; 4]) -> Vec<u8> {
        self.enveloped_with(magic, crc_fast::crc64_nvme)
    }

    pub fn enveloped_with(&self, magic: &[u8; 4], digest: impl Fn(&[u8]) -> u64) -> Vec<u8> {
        let len = self.0.len() + ENVELOPE_BYTES;
        let mut out = Self(Vec::with_capacity(len));
        out.raw(magic).raw(&(len as u32).to_le_bytes()).raw(&self.0);
        out.word(digest(&out.0));
        out.0
    }
}

/// The length that the envelope beginning with `start` claims.
pub fn envelope_len(magic: &[u8; 4], start: &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(*start.strip_prefix(magic)?.first_chunk()?) as usize)
}

#[derive(Clone)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The contents of the envelope at the start of `bytes`, if it is intact.
    pub fn open(magic: &[u8; 4], bytes: &'a [u8]) -> Option<Self> {
        Self::open_with(magic, bytes, |covered, sum| crc_fast::crc64_nvme(covered) == sum)
    }

    pub fn open_with(
        magic: &[u8; 4],
        bytes: &'a [u8],
        has_digest: impl Fn(&[u8], u64) -> bool,
    ) -> Option<Self> {
        let (covered, sum) = bytes.get(..envelope_len(magic, bytes)?)?.split_last_chunk()?;
        require(has_digest(covered, u64::from_le_bytes(*sum)))?;
        covered.get(8..).map(Self)
    }

    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    pub fn at_most(&mut self, limit: u64) -> Option<u64> {
        self.number().filter(|&value| value <= limit)
    }

    pub fn counter(&mut self) -> Option<u64> {
        self.at_most(MAX_COUNTER)
    }

    pub fn flag(&mut self) -> Option<bool> {
        Some(self.at_most(1)? == 1)
    }

    pub fn signed(&mut self) -> Option<i64> {
        self.number().map(|value: u64| (value >> 1) as i64 ^ -((value & 1) as i64))
    }

    pub fn word(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn time(&mut self, base: i64) -> Option<Time> {
        let seconds = self.signed()?.wrapping_add(base);
        let nanos = u32::from_le_bytes(self.array()?);
        (nanos < 1_000_000_000).then_some(Time { seconds, nanos })
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len: usize = self.number()?;
        self.0.split_off(..len)
    }

    pub fn text(&mut self) -> Option<String> {
        Some(String::from_utf8_lossy(self.bytes()?).into_owned())
    }

    /// Reads a name that is valid for a directory entry.
    pub fn name(&mut self) -> Option<&'a [u8]> {
        self.bytes().filter(|name| name.len() <= MAX_NAME_BYTES && is_name(name))
    }

    pub fn id(&mut self) -> Option<ObjectId> {
        self.counter().map(ObjectId)
    }

    pub fn kind(&mut self) -> Option<Kind> {
        Kind::from_number(self.number()?)
    }

    pub fn slot(&mut self) -> Option<Slot> {
        Some(Slot(self.at_most(MAX_MEMBERS as u64 - 1)? as u8))
    }

    pub fn slots(&mut self) -> Option<Slots> {
        self.number().map(Slots)
    }

    /// Reads a count and then that many items. Each item must take at least a byte, so a count above the remaining
    /// bytes is rejected.
    pub fn list<T, C: FromIterator<T>>(
        &mut self,
        mut each: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        (0..self.at_most(self.0.len() as u64)?).map(|_| each(self)).collect()
    }

    /// Reads items until the input ends. Each item must take at least a byte.
    pub fn rest<T>(&mut self, mut each: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| each(self))).collect()
    }

    pub fn part(&mut self) -> Option<Self> {
        self.bytes().map(Self)
    }

    pub fn optional<T>(&mut self, each: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? { each(self).map(Some) } else { Some(None) }
    }

    /// Reads a trailing field that a later release added. Returns the default if the input ends first, as it does if an
    /// older release wrote it.
    pub fn added<T: Default>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if self.0.is_empty() { Some(T::default()) } else { read(self) }
    }

    /// Reads a range, and rejects an empty one.
    pub fn range(&mut self) -> Option<Range<u64>> {
        let start = self.counter()?;
        let len = self.counter()?;
        (len > 0 && start + len <= MAX_COUNTER).then_some(start..start + len)
    }

    pub fn ranges(&mut self) -> Option<RangeSet<u64>> {
        self.list(Self::range)
    }
}

pub fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// Whether these bytes are one path component that stays inside its directory.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}
