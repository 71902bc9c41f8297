//! Reports where an object is stored on the members, and how a device's space is used.

use super::Fs;
use crate::block::BLOCK;
use crate::error::{Result, refuse};
use crate::format::superblock::Member;
use crate::members::Lane;
use crate::members::discovery::devices;
use crate::members::home::{HOME, OBJECTS, SHELF_IDS};
use crate::objects::Depth;
use crate::status::{DeviceMap, Inspection, LayoutRange, Subfile};
use crate::stripe::SegmentKey;
use crate::types::{Slot, Slots};
use std::path::Path;

impl Fs {
    /// Returns a map of how the space on the device at `path` is used. The device must be a member that is in use.
    #[doc(hidden)]
    pub fn inspect_device(&self, path: &Path) -> Result<DeviceMap> {
        let members = self.array.members();
        let Some(disk) =
            members.disks().among(members.attached()).find(|disk| disk.location().path == path)
        else {
            refuse!("{path:?} is not a member in use");
        };
        members.io().finish(
            members.io().start(disk.slot(), Lane::Urgent, |disk| devices::draw(|| disk.io())),
        )
    }

    /// Reports where the object at `path`, relative to the array's root, is stored. Syncs first, so that the object's
    /// latest changes are in the places reported.
    pub fn inspect(&self, path: &Path) -> Result<Inspection> {
        let array = &self.array;
        let id = self.array.paths().resolve(path)?.0.id;
        _ = array.committer().sync();
        let mut object = array.lock(id, Depth::Confirmed)?;
        object.refresh_link();
        let record = *object.record();
        let policy = self.redundancy(&object);
        let volume = array.catalog().path_of(object.class().unwrap_or_default().volume).into();
        let sizing = array.members().sizing();
        let (contents, subfiles) = object.contents()?;
        let subfile = |(&slot, member): (&Slot, &Member)| Subfile {
            member: slot.number(),
            path: member
                .path
                .join(format!("{HOME}/{OBJECTS}/{}/{}", id.0 / SHELF_IDS, id.0))
                .to_string_lossy()
                .into_owned(),
            inode: subfiles.link().get(slot),
            has_header: record.homes.has(slot),
        };
        let segment_bytes = sizing.segment_bytes();
        let size_bytes = record.attr.size_bytes;
        let mut ranges = Vec::<LayoutRange>::new();
        let mut last = (Slots::NONE, 0, 0);
        let mut from = 0;
        while let Some(striped) = contents.striped()
            && let Some((key @ SegmentKey { number, .. }, _)) =
                striped.next_segment(subfiles, SegmentKey::present(from), Err)?
            && let Some(segment) = striped.segment(subfiles, key)?
        {
            let layout = &segment.geometry.layout;
            let offset_bytes = number * segment_bytes;
            let shape = (segment.geometry.members(), layout.data, layout.generation);
            let len_bytes = size_bytes.saturating_sub(offset_bytes).min(segment_bytes);
            match ranges.last_mut().filter(|_| last == shape && number == from) {
                Some(range) => range.len_bytes += len_bytes,
                None => ranges.push(LayoutRange {
                    offset_bytes,
                    len_bytes,
                    generation: layout.generation,
                    data: layout.data as u8,
                    chunk_bytes: layout.chunk_blocks as u64 * BLOCK,
                    turn_bytes: layout.turn_groups as u64 * BLOCK,
                    members: layout.members.iter().map(|slot| slot.number()).collect(),
                }),
            }
            last = shape;
            from = number + 1;
            contents.slim(1 << 20);
        }
        let stuffed = contents.is_stuffed();
        let subfiles = array.members().superblock().members.iter().map(subfile).collect();
        Ok(Inspection {
            id: id.0,
            size_bytes,
            commit: record.commit,
            stuffed,
            subfiles,
            ranges,
            volume,
            policy,
        })
    }
}
