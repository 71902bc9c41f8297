//! What the catalog says of one volume.

use super::header::{XattrMap, decode_xattrs, encode_xattrs};
use super::record::Record;
use super::wire::{Reader, Writer};
use crate::schedule::Schedule;
use crate::status::VolumeLimits;
use crate::types::{Attr, ObjectId, Slots, Time};

/// The attributes of a volume's `.snapshots` directory, and the volume's snapshot schedule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SnapshotsDir {
    pub mode: u16,
    /// `uid` and `gid` are used only in the root volume. In other volumes, `.snapshots` has the owner of the volume's
    /// root.
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    pub schedule: Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub struct VolumeEntry {
    /// The volume's path from the array's root. It never changes.
    pub path: String,
    /// The directories that lead to the volume, not counting the array's root and the volume's own root.
    pub way: Vec<ObjectId>,
    /// The volume that this one is nested in.
    pub parent: ObjectId,
    /// The stub directory: the empty directory that snapshots of the parent volume show in place of this volume.
    pub stub: Attr,
    pub stub_xattrs: XattrMap,
    /// The first commit after which the stub directory existed.
    pub since: u64,
    pub limits: VolumeLimits,
    pub dir: SnapshotsDir,
}

impl Default for SnapshotsDir {
    fn default() -> Self {
        Self { mode: 0o755, uid: 0, gid: 0, mtime: Time::default(), schedule: Schedule::default() }
    }
}

impl SnapshotsDir {
    pub fn write(&self, out: &mut Writer) {
        out.number(self.mode).number(self.uid).number(self.gid).time(self.mtime, 0);
        write_schedule(out, self.schedule);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            mode: from.at_most(0o7777)? as u16,
            uid: from.number()?,
            gid: from.number()?,
            mtime: from.time(0)?,
            schedule: read_schedule(from)?,
        })
    }
}

impl VolumeEntry {
    pub fn write(&self, out: &mut Writer) {
        out.bytes(self.path.as_bytes()).list(&self.way, |out, id| _ = out.number(id.0));
        Record::new(self.stub, self.since, Slots::NONE).write_attributes(out.number(self.parent.0));
        out.0.extend(encode_xattrs(&self.stub_xattrs));
        write_limits(out, &self.limits);
        self.dir.write(out);
    }

    pub fn read(from: &mut Reader<'_>) -> Option<Self> {
        let (path, way, parent) = (from.text()?, from.list(Reader::id)?, from.id()?);
        let Record { attr: stub, commit: since, .. } = Record::read_attributes(from)?;
        let stub_xattrs = decode_xattrs(from)?;
        let (limits, dir) = (read_limits(from)?, SnapshotsDir::read(from)?);
        Some(Self { path, way, parent, stub, stub_xattrs, since, limits, dir })
    }
}

pub fn write_limits(out: &mut Writer, limits: &VolumeLimits) {
    let VolumeLimits { quota_bytes, reserved_bytes, owner_snapshots, owner_snapshot_bytes } =
        *limits;
    out.optional(quota_bytes, |out, bytes| _ = out.number(bytes));
    out.number(reserved_bytes).number(owner_snapshots);
    out.optional(owner_snapshot_bytes, |out, bytes| _ = out.number(bytes));
}

pub fn read_limits(from: &mut Reader<'_>) -> Option<VolumeLimits> {
    let bytes = |from: &mut Reader<'_>| from.at_most(VolumeLimits::MAX_BYTES);
    Some(VolumeLimits {
        quota_bytes: from.optional(bytes)?,
        reserved_bytes: bytes(from)?,
        owner_snapshots: from.number()?,
        owner_snapshot_bytes: from.optional(bytes)?,
    })
}

pub fn write_schedule(out: &mut Writer, schedule: Schedule) {
    out.list(schedule.counts(), |out, count| _ = out.number(count));
}

pub fn read_schedule(from: &mut Reader<'_>) -> Option<Schedule> {
    Some(Schedule::of(from.list::<_, Vec<_>>(Reader::number)?.try_into().ok()?))
}
