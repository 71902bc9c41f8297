//! The bytes of one object. Short contents are *stuffed* into the header, and longer ones are *striped* over segments.
//!
//! The length is an attribute and not known here. Bytes that were never written are zeros.

use super::blinks::Blink;
use super::forest::Forest;
use super::rows::RowAllocator;
use super::segment_key::SegmentKey;
use super::striped::{Striped, blocks_of, by_segment};
use super::tree::Tree;
use super::versions::ObjectHistory;
use super::{Cost, ReadPlan, Subfiles};
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::Result;
use crate::format::annex::{Annex, Role, StoredHistory};
use crate::format::change::{Change, SpaceFact};
use crate::format::header::{Body, Root};
use crate::format::record::Record;
use crate::format::storage_class::StorageClass;
use crate::space::{Need, Placing};
use crate::types::{Kind, Seek, Slots};
use std::ops::Range;

/// Roughly the size of a header without its stuffed bytes and versions.
const HEADER_BYTES: u64 = 256;

/// A member may keep a header of up to this length in the inode, where it takes no block.
const INLINE_HEADER_BYTES: usize = 512;

pub struct Contents {
    /// The contents, if they are stuffed. The file may be longer than this, and then the rest is zeros.
    pub(super) stuffed: Option<Vec<u8>>,
    /// The object's segments. If the contents are stuffed, this holds only version layers.
    pub(super) striped: Option<Box<Striped>>,
    /// The rows that the next commit frees. Used only while there is no `striped`, which has its own list.
    spaces: Vec<SpaceFact>,
    pub(super) history: Option<Box<ObjectHistory>>,
    /// The last commit that changed anything visible to programs, or 0 if no snapshot is older than that commit.
    pub(super) changed: u64,
    /// The members that hold the header.
    pub(super) homes: Slots,
    pub(super) role: Role,
    pub(super) class: StorageClass,
    pub(super) is_directory: bool,
    /// Whether the object is new, and no header has been sealed for it yet.
    is_newborn: bool,
    /// What `header_bytes` was at the last seal.
    sealed_bytes: u64,
    /// Whether a change has copied blocks into a version layer since the last `take_has_copied`.
    pub(super) has_copied: bool,
    /// How much the header has grown since the last `take_cost`.
    pub(super) grown_bytes: u64,
}

fn free(rows: Range<u64>) -> Option<SpaceFact> {
    (!rows.is_empty()).then_some(SpaceFact { members: Slots::ALL, rows, preallocated: false })
}

/// The number of rows that a header takes when it has the most stuffed bytes allowed.
fn header_rows(subfiles: Subfiles<'_>) -> u64 {
    (subfiles.members().sizing().stuffed_bytes as u64).div_ceil(BLOCK) + 1
}

/// Strips the zeros that pad a directory's last page from stuffed bytes. Other objects' bytes are left as they are.
pub(super) fn unpadded(bytes: &[u8], is_directory: bool) -> &[u8] {
    let padding = bytes.iter().rev().take_while(|&&byte| is_directory && byte == 0).count();
    &bytes[..bytes.len() - padding]
}

/// Fills `buffer` with the file's bytes from `offset` on. The first of `blocks` is the block that contains `offset`,
/// and `None` is a hole.
pub fn copy_out(blocks: &[Option<Block>], offset: u64, mut buffer: &mut [u8]) {
    let mut skip = (offset % BLOCK) as usize;
    for block in blocks {
        let (piece, rest) = buffer.split_at_mut((BLOCK_BYTES - skip).min(buffer.len()));
        piece.copy_from_slice(&block.as_ref().unwrap_or(Block::zeros())[skip..][..piece.len()]);
        buffer = rest;
        skip = 0;
    }
}

impl Contents {
    pub fn new(
        subfiles: Subfiles<'_>,
        kind: Kind,
        (role, class): (Role, StorageClass),
        is_newborn: bool,
    ) -> Self {
        let mut contents = Self {
            stuffed: Some(Vec::new()),
            striped: None,
            // An existing object is emptied when its header is lost. Nothing says which rows it used, so free them all.
            spaces: Vec::from_iter(free(1..1 << 40).filter(|_| !is_newborn)),
            history: None,
            changed: 0,
            homes: Slots::NONE,
            role,
            class,
            is_directory: kind == Kind::Directory,
            is_newborn,
            grown_bytes: HEADER_BYTES,
            sealed_bytes: 0,
            has_copied: false,
        };
        contents.homes = contents.best_homes(subfiles);
        contents
    }

    pub fn stored(subfiles: Subfiles<'_>, record: &Record, body: Body, annex: Annex) -> Self {
        let none = Root::default();
        let top = annex.history.as_ref().map_or(&none, |history| &history.layers);
        let (stuffed, mut striped) = match body {
            Body::Stuffed(bytes) => {
                let rows = || RowAllocator::stored_in(top, header_rows(subfiles));
                let striped = || Box::new(Striped::new(subfiles, rows(), [&none, top]));
                (Some(bytes), (top.end_row > 0).then(striped))
            }
            Body::Striped(root) => {
                let rows = RowAllocator::stored_in(&root, 1);
                let mut striped = Striped::new(subfiles, rows, [&root, top]);
                striped.used_blocks = record.attr.used_blocks;
                (None, Some(Box::new(striped)))
            }
        };
        if let Some((striped, history)) = striped.as_mut().zip(annex.history.as_ref()) {
            striped.kept_blocks = history.used_blocks;
        }
        let mut contents = Self {
            stuffed,
            striped,
            spaces: Vec::new(),
            history: annex.history.map(|history| ObjectHistory::stored(history.table)),
            changed: annex.changed,
            homes: record.homes,
            role: annex.role,
            class: annex.class,
            is_directory: record.attr.kind == Kind::Directory,
            is_newborn: false,
            grown_bytes: 0,
            sealed_bytes: 0,
            has_copied: false,
        };
        contents.sealed_bytes = contents.header_bytes();
        contents
    }

    pub fn changed(&self) -> u64 {
        self.changed
    }

    pub fn set_changed(&mut self, commit: u64) {
        self.changed = commit;
    }

    pub fn homes(&self) -> Slots {
        self.homes
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn set_role(&mut self, role: Role) {
        self.role = role;
    }

    pub fn class(&self) -> StorageClass {
        self.class
    }

    pub fn set_class(&mut self, class: StorageClass) {
        self.class = class;
    }

    /// Whether a change has copied blocks for a snapshot since this was last asked.
    pub fn take_has_copied(&mut self) -> bool {
        std::mem::take(&mut self.has_copied)
    }

    pub fn is_mirrored(&self) -> bool {
        self.is_directory || self.role == Role::Index
    }

    pub fn placing(&self, need: Need) -> Placing {
        Placing { everywhere: self.is_mirrored(), need, class: self.class, is_move: false }
    }

    pub fn is_stuffed(&self) -> bool {
        self.stuffed.is_some()
    }

    /// The object's segments, including those of version layers. `None` if the object has only a header.
    pub fn striped(&mut self) -> Option<&mut Striped> {
        self.striped.as_deref_mut()
    }

    /// Like `striped`, but creates an empty `Striped` if there is none.
    pub(super) fn layered(&mut self, subfiles: Subfiles<'_>) -> &mut Striped {
        self.striped.get_or_insert_with(|| {
            let none = Root::default();
            let rows = RowAllocator::stored_in(&none, header_rows(subfiles));
            let mut striped = Striped::new(subfiles, rows, [&none, &none]);
            striped.spaces = std::mem::take(&mut self.spaces);
            Box::new(striped)
        })
    }

    fn best_homes(&self, subfiles: Subfiles<'_>) -> Slots {
        let (members, placing) = (subfiles.members(), self.placing(Need::Data));
        match &self.stuffed {
            _ if self.is_mirrored() => members.staying(),
            Some(_) => subfiles.space().choose_homes(subfiles.id, placing),
            None => {
                subfiles.space().choose_homes(subfiles.id, placing)
                    | subfiles.space().with_room(BLOCK, placing)
            }
        }
    }

    /// Whether the header is on as many members as it should be.
    pub fn has_right_homes(&self, subfiles: Subfiles<'_>) -> bool {
        let (members, placing) = (subfiles.members(), self.placing(Need::Data));
        if self.is_stuffed() {
            subfiles.space().suit_shape(self.homes, placing)
        } else {
            (self.homes & members.staying()).len() > subfiles.space().parity_for(placing)
        }
    }

    /// Moves the header to the members that suit the array's present shape.
    pub fn rehome(&mut self, subfiles: Subfiles<'_>, need: Need) -> Result<()> {
        let homes = self.best_homes(subfiles);
        subfiles.space().promise_on(
            homes - self.homes,
            self.header_bytes().next_multiple_of(BLOCK),
            0,
            self.placing(need),
        )?;
        self.set_homes(subfiles, homes);
        Ok(())
    }

    fn set_homes(&mut self, subfiles: Subfiles<'_>, homes: Slots) {
        let left = std::mem::replace(&mut self.homes, homes) - homes;
        let rows = 0..if self.is_stuffed() { header_rows(subfiles) } else { 1 };
        if let Some(striped) = self.striped().filter(|_| !left.is_empty()) {
            striped.spaces.push(SpaceFact { members: left, rows, preallocated: false });
        }
    }

    /// Whether the header may so far lie in the subfile's inode, with no block allocated or promised for it.
    fn may_be_inline(&self) -> bool {
        let stuffed = self.stuffed.as_deref().map_or(0, |it| unpadded(it, self.is_directory).len());
        !self.is_newborn && stuffed + self.inline_table_len() <= INLINE_HEADER_BYTES
    }

    /// Promises the space for the header to grow by `more_bytes`. If its members are full, the header of a stuffed file
    /// moves to other members.
    pub fn grow_header(
        &mut self,
        subfiles: Subfiles<'_>,
        more_bytes: u64,
        need: Need,
    ) -> Result<()> {
        let [old, new] =
            [0, more_bytes].map(|it| (self.header_bytes() + it).next_multiple_of(BLOCK));
        let placing = self.placing(need);
        // A directory can grow inside the padding of its last page, so it may need a block even if `more_bytes` is 0.
        let gets_block = (more_bytes > 0 || self.is_directory) && self.may_be_inline();
        let old = if gets_block { old - BLOCK } else { old };
        if let Err(error) = subfiles.space().promise_on(self.homes, new - old, 0, placing) {
            if self.is_mirrored() || !self.is_stuffed() {
                return Err(error);
            }
            let homes = subfiles.space().choose_homes(subfiles.id, placing);
            subfiles.space().promise_on(homes, new, 0, placing)?;
            self.set_homes(subfiles, homes);
        }
        self.grown_bytes += more_bytes;
        Ok(())
    }

    pub fn header_bytes(&self) -> u64 {
        HEADER_BYTES + (self.stuffed.as_ref().map_or(0, Vec::len) + self.inline_table_len()) as u64
    }

    pub fn used_blocks(&self) -> u64 {
        match (&self.stuffed, &self.striped) {
            (Some(bytes), _) => (bytes.len() as u64).div_ceil(BLOCK),
            (None, striped) => striped.as_ref().map_or(0, |striped| striped.used_blocks_now()),
        }
    }

    /// What the header adds to the cost of a commit that changes it.
    pub fn header_cost(&self) -> Cost {
        Cost::of_header(self.header_bytes())
    }

    /// Returns the cost that changes have added to the next commit since the last call.
    pub fn take_cost(&mut self) -> Cost {
        let mut cost = Cost::of_header(std::mem::take(&mut self.grown_bytes));
        cost += self.striped().map(|striped| std::mem::take(&mut striped.cost)).unwrap_or_default();
        cost
    }

    /// Reads the present contents. Fills `buffer` at once if they are stuffed, and otherwise returns a plan to run.
    pub(super) fn plan_present(
        &mut self,
        subfiles: Subfiles<'_>,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<ReadPlan>> {
        let Some(bytes) = &self.stuffed else {
            let blocks = blocks_of(&(offset..offset + buffer.len() as u64));
            return self.layered(subfiles).plan(subfiles, blocks).map(Some);
        };
        let held = &bytes[offset.min(bytes.len() as u64) as usize..];
        let (front, back) = buffer.split_at_mut(held.len().min(buffer.len()));
        front.copy_from_slice(&held[..front.len()]);
        back.fill(0);
        Ok(None)
    }

    pub(super) fn seek_present(
        &mut self,
        subfiles: Subfiles<'_>,
        offset: u64,
        what: Seek,
    ) -> Result<Option<u64>> {
        Ok(match (&self.stuffed, what) {
            (Some(bytes), Seek::Data) => (offset < bytes.len() as u64).then_some(offset),
            (Some(bytes), Seek::Hole) => {
                Some(offset.max((bytes.len() as u64).next_multiple_of(BLOCK)))
            }
            (None, _) => {
                let found = self.layered(subfiles).seek(subfiles, offset / BLOCK, what)?;
                found.map(|block| offset.max(block * BLOCK))
            }
        })
    }

    /// Lets the contents reach up to byte `end`, and stripes them if they no longer fit in the header. Returns the
    /// segments if the contents are striped.
    pub fn grow(
        &mut self,
        subfiles: Subfiles<'_>,
        end: u64,
        need: Need,
    ) -> Result<Option<&mut Striped>> {
        let Some(len) = self.stuffed.as_ref().map(|it| it.len() as u64) else {
            return Ok(self.striped());
        };
        let stays_stuffed = end <= subfiles.members().sizing().stuffed_bytes as u64;
        self.make_way(subfiles, stays_stuffed.then_some(len.max(end) as usize), need)?;
        if stays_stuffed {
            self.grow_header(subfiles, end.saturating_sub(len), need)?;
            self.stuffed.get_or_insert_default().resize(len.max(end) as usize, 0);
            return Ok(None);
        }
        self.unstuff(subfiles, need)?;
        self.rehome(subfiles, Need::Relief)?;
        Ok(self.striped())
    }

    fn unstuff(&mut self, subfiles: Subfiles<'_>, need: Need) -> Result<()> {
        let placing = self.placing(need);
        let len = self.stuffed.as_ref().map_or(0, |it| it.len() as u64);
        // Free all the rows that a stuffed header can take: the committed header may be longer than the one in memory.
        let header = free(1..header_rows(subfiles)).filter(|_| !self.is_newborn);
        let striped = match &mut self.striped {
            Some(striped) => {
                striped.prepare(subfiles, 0..len, placing)?;
                striped.rows.shorten_header();
                striped.spaces.extend(header);
                striped
            }
            None => {
                let none = Root::default();
                let rows = RowAllocator::stored_in(&none, 1);
                let mut striped = Striped::new(subfiles, rows, [&none, &none]);
                striped.spaces = self.spaces.iter().cloned().chain(header).collect();
                striped.prepare(subfiles, 0..len, placing)?;
                self.spaces.clear();
                self.striped.insert(Box::new(striped))
            }
        };
        striped.write(0, &self.stuffed.take().unwrap_or_default(), false);
        Ok(())
    }

    /// Does every step of writing this range that can fail, so that `write` cannot fail. Readers see no change.
    pub fn prepare(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>, need: Need) -> Result<()> {
        self.keep_for_write(subfiles, &bytes, need)?;
        let placing = self.placing(need);
        self.grow(subfiles, bytes.end, need)?
            .map_or(Ok(()), |striped| striped.prepare(subfiles, bytes, placing))
    }

    /// Writes `data` at `offset`. Call `prepare` for the range first, and keep the object locked in between.
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        if let Some(bytes) = &mut self.stuffed {
            bytes[offset as usize..][..data.len()].copy_from_slice(data);
        } else if let Some(striped) = &mut self.striped {
            striped.write(offset, data, false);
        }
    }

    /// Marks the blocks that overlap `bytes` as lost, so that reading them fails. This is for a copy, such as a
    /// rollback, whose source blocks are lost.
    pub fn lose(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>, need: Need) -> Result<()> {
        let blocks = blocks_of(&bytes);
        self.grow(subfiles, u64::MAX, need)?;
        self.prepare(subfiles, blocks.start * BLOCK..blocks.end * BLOCK, need)?;
        let striped = self.layered(subfiles);
        for (number, blocks) in by_segment(blocks, striped.segment_blocks()) {
            striped.set_blocks(SegmentKey::present(number), blocks, |_, _| Some(Blink::Lost));
        }
        subfiles.lost();
        Ok(())
    }

    /// Preallocates a range, as `fallocate` does.
    pub fn preallocate(&mut self, subfiles: Subfiles<'_>, bytes: Range<u64>) -> Result<()> {
        let placing = self.placing(Need::Data);
        self.grow(subfiles, bytes.end, Need::Data)?
            .map_or(Ok(()), |striped| striped.preallocate(subfiles, bytes, placing))
    }

    /// Turns a range into a hole. `need` applies to the space for the blocks that snapshots keep of the range.
    pub fn punch(&mut self, subfiles: Subfiles<'_>, range: Range<u64>, need: Need) -> Result<()> {
        self.keep_for_punch(subfiles, &range, need)?;
        match &mut self.stuffed {
            Some(bytes) if range.end >= bytes.len() as u64 => bytes.truncate(range.start as usize),
            Some(bytes) => bytes[range.start as usize..range.end as usize].fill(0),
            None => {
                let mut punch = self.layered(subfiles).prepare_punch(subfiles, range)?;
                self.keep_segments(subfiles, &mut punch.whole, need)?;
                self.layered(subfiles).punch(punch);
            }
        }
        Ok(())
    }

    /// Drops everything from byte `len` on. Truncating to 0 reads nothing if the object has no versions, so it works
    /// however badly the object is damaged.
    pub fn truncate(&mut self, subfiles: Subfiles<'_>, len: u64, need: Need) -> Result<()> {
        if len > 0 || self.is_stuffed() || self.history.is_some() {
            return self.punch(subfiles, len..1 << 62, need);
        }
        subfiles.members().history().clear_damage(subfiles.id);
        self.free_all_rows(subfiles)
    }

    /// Frees all segments, including version layers. Stuffed contents stay, and striped contents become empty.
    pub(super) fn free_all_rows(&mut self, subfiles: Subfiles<'_>) -> Result<()> {
        let Some(mut striped) = self.striped.take() else { return Ok(()) };
        self.spaces = std::mem::take(&mut striped.spaces);
        self.spaces.extend(free(striped.rows.first_row()..striped.rows.end_row()));
        if self.is_stuffed() {
            return Ok(());
        }
        self.stuffed = Some(Vec::new());
        self.rehome(subfiles, Need::Relief)
    }

    /// Adds the pending changes to `change`, and returns the body and annex for the new header. On an error nothing has
    /// changed.
    pub fn seal(
        &mut self,
        subfiles: Subfiles<'_>,
        change: &mut Change,
        commit: u64,
    ) -> Result<(Body, Annex)> {
        let (placing, bytes) = (self.placing(Need::Relief), self.header_bytes());
        if let Some(striped) = &mut self.striped {
            striped.complete_tables(subfiles)?;
            // Version layers lie after the header, so the subfile cannot be cut off when the header shrinks. Free the
            // header's unused rows instead.
            if self.stuffed.is_some() && self.sealed_bytes > bytes + BLOCK {
                striped.spaces.extend(free(bytes.div_ceil(BLOCK) + 1..header_rows(subfiles)));
            }
            striped.seal(subfiles, change, commit, placing);
        }
        for fact in self.spaces.drain(..) {
            change.space(fact);
        }
        (self.is_newborn, self.sealed_bytes) = (false, bytes);
        let root = |tree: fn(&Forest) -> &Tree, has_rows: bool| match &self.striped {
            Some(striped) if has_rows => striped.rows.root_of(tree(&striped.tree)),
            Some(striped) => tree(&striped.tree).bare_root(),
            None => Root::default(),
        };
        let body = match &self.stuffed {
            Some(bytes) => Body::Stuffed(unpadded(bytes, self.is_directory).to_vec()),
            None => Body::Striped(root(Forest::live, true)),
        };
        let history = self.history.as_ref().map(|history| StoredHistory {
            layers: root(Forest::top, self.is_stuffed()),
            used_blocks: self.striped.as_ref().map_or(0, |striped| striped.kept_blocks),
            table: history.table.clone(),
        });
        let Self { changed, role, class, .. } = *self;
        Ok((body, Annex { changed, role, class, history, ..Annex::default() }))
    }

    /// If the loaded segments take more than `most_bytes` of memory, unloads every second one unless it is dirty.
    /// Returns the memory that the contents take afterwards.
    pub fn slim(&mut self, most_bytes: usize) -> usize {
        let own_bytes = self.stuffed.as_ref().map_or(0, Vec::capacity)
            + self.history.as_ref().map_or(0, |history| history.weight_bytes());
        let Some(striped) = &mut self.striped else { return own_bytes };
        let each = striped.segments.values().next().map_or(0, |segment| segment.weight_bytes());
        if striped.segments.len() * each > most_bytes {
            let mut keep = false;
            striped.segments.retain(|number, _| {
                keep = !keep;
                keep || striped.dirty.contains_key(number)
            });
        }
        own_bytes
            + size_of::<Striped>()
            + striped.segments.len() * each
            + striped.tree.weight_bytes()
            + striped.rows.weight_bytes()
    }
}
