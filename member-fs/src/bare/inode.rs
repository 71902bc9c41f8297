//! Inodes, eight to a block: their encoding, and how they are created and freed.

use super::Result;
use super::change::Change;
use super::meta::{Meta, PAYLOAD_BYTES, Role};
use super::node::{ALL_KEYS, Node};
use super::root::ORPHANS_BYTES;
use super::tree::{Item, Scan};
use crate::{Kind, Stat};
use bytes::{Buf, BufMut};
use std::ops::Range;
use std::sync::Arc;

pub const SLOTS: usize = 8;
const INODE_BYTES: usize = PAYLOAD_BYTES / SLOTS - 2;
const FIXED_BYTES: usize = 19;
pub const MAX_RECORD_BYTES: usize = 448;
/// The body leaves at least this much of an inode for the record, because the record is set after the contents are
/// written.
const USUAL_RECORD_BYTES: usize = 96;
const NO_RECORD: u16 = u16::MAX;
pub const MAX_FILE_BYTES: u64 = 1 << 60;
const ORPHANS_OWNER: u64 = 0;

/// Identifies an inode. The number is eight times the address of its block, plus its position in the block. The
/// generation tells apart the inodes that have had the same number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InodeId {
    pub number: u64,
    pub generation: u32,
}

impl InodeId {
    pub fn address(self) -> u64 {
        self.number / SLOTS as u64
    }

    pub fn slot(self) -> usize {
        self.number as usize % SLOTS
    }

    /// The value of the `owner` field in the nodes of this inode's tree.
    fn owner(self) -> u64 {
        self.number ^ u64::from(self.generation) << 32
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.put_u64_le(self.number);
        out.put_u32_le(self.generation);
    }

    pub fn read(from: &mut &[u8]) -> Option<Self> {
        Some(Self { number: from.try_get_u64_le().ok()?, generation: from.try_get_u32_le().ok()? })
    }
}

/// What the body of an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// The first bytes of a file. The rest are zeros.
    Stuffed = 1,
    /// The root of a file's map.
    Mapped = 2,
    /// The root of the tree of a directory's names.
    Directory = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Inode {
    pub id: InodeId,
    pub form: Form,
    pub links: u32,
    /// A file's length. The bytes past it in the last block are unspecified.
    pub len_bytes: u64,
    /// The inode number of a directory's parent. On the device it is stored in the field for the length.
    pub parent: u64,
    pub record: Option<Vec<u8>>,
    pub body: Vec<u8>,
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.form == Form::Directory
    }

    pub fn stat(&self) -> Stat {
        let kind = if self.is_directory() { Kind::Directory } else { Kind::File };
        Stat { kind, inode: self.id.number, len_bytes: self.len_bytes, links: self.links.into() }
    }

    /// How long the body can be.
    pub fn room_bytes(&self) -> usize {
        INODE_BYTES - FIXED_BYTES - self.record.as_ref().map_or(0, Vec::len).max(USUAL_RECORD_BYTES)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(INODE_BYTES);
        out.put_u8(self.form as u8);
        out.put_u32_le(self.id.generation);
        out.put_u32_le(self.links);
        out.put_u64_le(if self.is_directory() { self.parent } else { self.len_bytes });
        out.put_u16_le(self.record.as_ref().map_or(NO_RECORD, |it| it.len() as u16));
        out.put_slice(self.record.as_deref().unwrap_or_default());
        out.put_slice(&self.body);
        out
    }

    pub fn decode(number: u64, mut from: &[u8]) -> Option<Self> {
        from.get(..FIXED_BYTES)?;
        let (form, generation, links) = (from.get_u8(), from.get_u32_le(), from.get_u32_le());
        let form = [Form::Stuffed, Form::Mapped, Form::Directory]
            .into_iter()
            .find(|&it| it as u8 == form)?;
        let (len_bytes, parent) =
            if form == Form::Directory { (0, from.get_u64_le()) } else { (from.get_u64_le(), 0) };
        let (record, body) = match from.get_u16_le() {
            NO_RECORD => (None, from),
            len => from.split_at_checked(len.into()).map(|it| (Some(it.0.to_vec()), it.1))?,
        };
        Some(Self {
            id: InodeId { number, generation },
            form,
            links,
            len_bytes,
            parent,
            record,
            body: body.into(),
        })
    }

    fn is_sound(&self) -> bool {
        self.record.as_ref().is_none_or(|it| it.len() <= MAX_RECORD_BYTES)
            && self.body.len() <= self.room_bytes()
            && self.len_bytes <= MAX_FILE_BYTES
            && match self.form {
                Form::Stuffed => self.body.len() as u64 <= self.len_bytes,
                Form::Mapped | Form::Directory => Node::is_sound(&self.body),
            }
    }
}

/// Splits a block of inodes into its eight encoded inodes, each stored after its length. An unused position is empty.
pub fn slots(mut payload: &[u8]) -> [&[u8]; SLOTS] {
    [(); SLOTS].map(|()| {
        let len = payload.try_get_u16_le().unwrap_or(0);
        payload.split_off(..usize::from(len)).unwrap_or_default()
    })
}

pub fn are_sound(payload: &[u8]) -> bool {
    slots(payload)
        .iter()
        .all(|slot| slot.is_empty() || Inode::decode(0, slot).is_some_and(|it| it.is_sound()))
}

impl Change<'_> {
    pub fn inode_block(&mut self, address: u64) -> Result<Option<Arc<[u8]>>> {
        let is_possible = self.geometry.holds(&(address..address.saturating_add(1)));
        if is_possible { self.get(address, Role::Inodes, 0) } else { Ok(None) }
    }

    /// Reads the inode with this number, of any generation. The number must come from the store's own metadata, or its
    /// block must have passed `is_inode_block`.
    pub fn inode_numbered(&mut self, number: u64) -> Result<Option<Inode>> {
        let id = InodeId { number, generation: 0 };
        Ok(self
            .inode_block(id.address())?
            .and_then(|payload| Inode::decode(number, slots(&payload)[id.slot()])))
    }

    /// Reads an inode. Returns `None` if it no longer exists.
    pub fn inode(&mut self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self.inode_numbered(id.number)?.filter(|inode| inode.id == id))
    }

    /// Stores an inode, and marks it as unsynced. Call this after every change to the inode, its tree or its buffered
    /// data, so that a sync of the inode commits that change.
    pub fn save(&mut self, inode: &Inode) -> Result<()> {
        debug_assert!(inode.is_sound(), "{inode:?}");
        self.effects.saved.push(inode.id);
        self.set_slot(inode.id, &inode.encode())
    }

    /// Replaces an encoded inode in its block. Empty `bytes` free the inode, and freeing a block's last inode frees the
    /// block.
    pub fn set_slot(&mut self, id: InodeId, bytes: &[u8]) -> Result<()> {
        let address = id.address();
        let payload = self.inode_block(address)?.unwrap_or_default();
        let mut slots = slots(&payload);
        if std::mem::replace(&mut slots[id.slot()], bytes) == bytes {
            return Ok(());
        }
        self.effects.ended.extend(bytes.is_empty().then_some(id));
        if slots.iter().all(|slot| slot.is_empty()) {
            self.root.inodes = if self.root.inodes == address { 0 } else { self.root.inodes };
            return self.free_metadata(address);
        }
        let mut out = Vec::with_capacity(payload.len() + bytes.len() + 2 * SLOTS);
        for slot in slots {
            out.put_u16_le(slot.len() as u16);
            out.put_slice(slot);
        }
        self.put(address, Meta::new(Role::Inodes, &out));
        Ok(())
    }

    /// Creates an inode with one link, in the same block as the previous new inode if that block is not full.
    pub fn make_inode(&mut self, form: Form, parent: u64) -> Result<Inode> {
        let block = self.past_bad_blocks(|it| it.inode_block(it.root.inodes))?;
        let slot = match block
            .and_then(|payload| slots(&payload).iter().position(|slot| slot.is_empty()))
        {
            Some(slot) => slot,
            None => {
                self.root.inodes = self.take_for_metadata()?;
                self.put(self.root.inodes, Meta::new(Role::Inodes, &[]));
                0
            }
        };
        self.root.last_generation = self.root.last_generation.wrapping_add(1);
        let id = InodeId {
            number: self.root.inodes * SLOTS as u64 + slot as u64,
            generation: self.root.last_generation,
        };
        let parent = if form == Form::Directory { parent } else { 0 };
        let inode =
            Inode { id, form, links: 1, len_bytes: 0, parent, record: None, body: Vec::new() };
        self.effects.born.push(id);
        self.save(&inode).map(|()| inode)
    }

    pub fn scan_inode(&mut self, inode: &Inode, keys: Range<u64>, most: usize) -> Result<Scan> {
        let root = if inode.form == Form::Stuffed { &[][..] } else { &inode.body };
        self.scan(inode.id.owner(), root, keys, most)
    }

    pub fn first_item(&mut self, inode: &Inode, keys: Range<u64>) -> Result<Option<Item>> {
        Ok(self.scan_inode(inode, keys, 1)?.items.pop())
    }

    pub fn set_item_of(&mut self, inode: &mut Inode, key: u64, value: Option<&[u8]>) -> Result<()> {
        let room_bytes = inode.room_bytes();
        self.set_item(inode.id.owner(), (&mut inode.body, room_bytes), key, value)
    }

    pub fn set_record(&mut self, mut inode: Inode, record: &[u8]) -> Result<()> {
        inode.record = Some(record.into());
        let room_bytes = inode.room_bytes();
        if inode.form == Form::Stuffed && inode.body.len() > room_bytes {
            self.unstuff(&mut inode)?;
        }
        self.fit_root(inode.id.owner(), &mut inode.body, room_bytes)?;
        self.save(&inode)
    }

    /// Lists the orphans, and also returns the scan of their tree.
    pub fn orphans(&mut self) -> Result<(Vec<InodeId>, Scan)> {
        let scan = self.scan(ORPHANS_OWNER, &self.root.orphans.clone(), ALL_KEYS, usize::MAX)?;
        let id = |(number, value): &Item| InodeId {
            number: *number,
            generation: (&value[..]).try_get_u32_le().unwrap_or(0),
        };
        Ok((scan.items.iter().map(id).collect(), scan))
    }

    pub fn set_orphan(&mut self, number: u64, generation: Option<u32>) -> Result<()> {
        let (mut root, value) = (self.root.orphans.to_vec(), generation.map(u32::to_le_bytes));
        self.set_item(
            ORPHANS_OWNER,
            (&mut root, ORPHANS_BYTES),
            number,
            value.as_ref().map(|it| &it[..]),
        )?;
        self.root.orphans = root.into();
        Ok(())
    }

    /// Frees an inode that has no name, or as much of it as fits in one step. If it is still open or only partly freed,
    /// it is recorded as an orphan.
    pub fn end_inode(&mut self, mut inode: Inode) -> Result<()> {
        // The inode is deleted, so skipping a bad block only leaks space, which an audit recovers.
        self.skips_bad_blocks = true;
        let is_done = !self.is_open(inode.id)
            && match inode.form {
                Form::Stuffed => true,
                Form::Mapped => self.unmap_some(&mut inode, ALL_KEYS)?,
                Form::Directory => self.drop_some_names(&mut inode)?,
            };
        self.set_orphan(inode.id.number, (!is_done).then_some(inode.id.generation))?;
        if is_done { self.set_slot(inode.id, &[]) } else { self.save(&inode) }
    }

    /// Does one step of freeing an orphan that is not open. Returns whether there was such an orphan.
    pub fn reap_some(&mut self) -> Result<bool> {
        self.skips_bad_blocks = true;
        let Some(id) = self.orphans()?.0.into_iter().find(|&id| !self.is_open(id)) else {
            return Ok(false);
        };
        self.may_use_reserve = true;
        match self.inode(id)?.filter(|inode| inode.links == 0) {
            Some(inode) => self.end_inode(inode)?,
            None => self.set_orphan(id.number, None)?,
        }
        Ok(true)
    }
}
