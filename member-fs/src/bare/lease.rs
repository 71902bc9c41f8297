//! The two blocks of a device in which hosts settle who owns it. They lie outside the store and its journal.

use super::geometry::LEASE;
use super::medium::{Buffer, Medium};
use super::meta::{HEAD_BYTES, Meta, Role};
use rustix::io::Errno;
use std::io::Result;
use std::sync::Arc;

/// The longest payload that fits in one sector, and so is written atomically.
const MAX_BYTES: usize = 512 - HEAD_BYTES;

/// One of the blocks of a [`LeaseArea`].
#[derive(Clone, Copy)]
pub enum LeaseBlock {
    /// The lease itself.
    Lease,
    /// The token of the host that last began to claim the lease.
    Claimant,
}

/// The blocks that hold a device's lease. Every call goes to the device.
pub struct LeaseArea {
    pub(super) medium: Arc<dyn Medium>,
    pub(super) key: u64,
}

impl LeaseArea {
    /// Reads the payload of one block. Returns `None` if the block is bad, or was never written.
    pub fn read(&self, block: LeaseBlock) -> Result<Option<Vec<u8>>> {
        // Forget earlier read errors: another host may have rewritten the block since.
        self.medium.slow_blocks().forget(LEASE);
        let meta = self.medium.read_meta(self.key, LEASE.start + block as u64)?;
        Ok(meta.filter(|it| it.role == Role::Lease).map(|it| it.payload.to_vec()))
    }

    /// Writes one block, which other hosts can see once this returns. The device need not be locked.
    pub fn write(&self, block: LeaseBlock, bytes: &[u8]) -> Result<()> {
        if bytes.len() > MAX_BYTES {
            return Err(Errno::TOOBIG.into());
        }
        let (address, mut buffer) = (LEASE.start + block as u64, Buffer::new(1));
        Meta::new(Role::Lease, bytes).encode(self.key, address, &mut buffer);
        self.medium.allow_writes()?;
        Ok(self.medium.write_blocks(address, &buffer)?)
    }

    /// Makes what was written durable.
    pub fn flush(&self) -> Result<()> {
        Ok(self.medium.flush()?)
    }
}
