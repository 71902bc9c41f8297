//! Blocks of inodes, tree nodes, the root and the anchor block are stored twice, so that no single bad sector hides a
//! file.
//!
//! The second copy, the *twin*, is identical to the block, including the address in its header. Checkpoints write both.
//! The twin is read only if the block is bad, and by an audit. A block has no twin if it is older than the store's
//! upgrade, or if the store was too full to have a free pair of blocks.

use super::Result;
use super::allocator::Class;
use super::change::Change;
use super::geometry::{has_fixed_twin, twin_of};
use super::label::Label;
use super::medium::Medium;
use super::meta::Meta;
use rustix::io::Errno;
use std::collections::BTreeMap;

/// How many free blocks are tried in the search for one whose twin's address is free too.
const ATTEMPTS: usize = 16;

pub fn has_twin(label: &Label, address: u64, meta: &Meta) -> bool {
    meta.has_twin || label.has_twins && has_fixed_twin(address)
}

/// Reads the twin of the block at `address`. Returns `None` if the block has no twin, or the twin is bad.
pub fn read_twin(medium: &dyn Medium, label: &Label, address: u64) -> Result<Option<Meta>> {
    if !label.has_twins {
        return Ok(None);
    }
    let block = medium.read_block(twin_of(address))?;
    let meta = block.and_then(|block| Meta::decode_at(label.keys[0], address, &block));
    Ok(meta.filter(|meta| has_twin(label, address, meta)))
}

/// Reads a metadata block, or its twin if the block is bad.
pub fn read_either(medium: &dyn Medium, label: &Label, address: u64) -> Result<Option<Meta>> {
    match medium.read_meta(label.keys[0], address)? {
        None => read_twin(medium, label, address),
        found => Ok(found),
    }
}

/// Maps each address that must be written for `blocks`, twins included, to the block's own address and contents.
pub fn places<'a>(
    label: &Label,
    blocks: &'a BTreeMap<u64, Meta>,
) -> BTreeMap<u64, (u64, &'a Meta)> {
    let mut places = BTreeMap::new();
    for (&address, meta) in blocks {
        places.insert(address, (address, meta));
        if has_twin(label, address, meta) {
            places.insert(twin_of(address), (address, meta));
        }
    }
    places
}

impl Change<'_> {
    /// Allocates a block for inodes or for a tree node, with a twin if possible.
    pub fn take_for_metadata(&mut self) -> Result<u64> {
        let mut tried = Vec::new();
        while tried.len() < ATTEMPTS {
            let address = self.find_room(Class::Metadata, None, 1)?.start;
            if !self.state.label.has_twins || has_fixed_twin(address) {
                return self.take(address..address + 1).map(|()| address);
            }
            let twin = twin_of(address)..twin_of(address) + 1;
            if self.free_blocks() >= 2 && self.is_to_be_had(twin.clone())? {
                self.take(address..address + 1)?;
                self.take(twin)?;
                self.twinned.insert(address);
                return Ok(address);
            }
            tried.push(address);
        }
        // No free pair was found, so go without a twin. Avoid an address whose old twin is still on the device, because
        // that would be mistaken for the twin of the new block.
        for address in tried {
            if read_twin(&*self.filesystem.medium, &self.state.label, address)?.is_none() {
                self.twinned.remove(&address);
                return self.take(address..address + 1).map(|()| address);
            }
        }
        Err(Errno::NOSPC)
    }

    /// Frees a block that this step has read, with its twin.
    pub fn free_metadata(&mut self, address: u64) -> Result<()> {
        if self.twinned.remove(&address) {
            self.free(twin_of(address)..twin_of(address) + 1)?;
        }
        self.free(address..address + 1)
    }
}
