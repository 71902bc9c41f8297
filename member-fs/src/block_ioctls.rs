//! The calls on a block device that `rustix` does not wrap.
#![allow(unsafe_code)]

use rustix::ioctl::{NoArg, Opcode, Setter, ioctl, opcode};
use std::ops::Range;
use std::os::fd::OwnedFd;

const BLKRRPART: Opcode = opcode::none(0x12, 95);
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

/// Discards a range of a device. This uses `BLKDISCARD` because punching a hole in a device may write zeros instead.
pub(crate) fn discard(device: &OwnedFd, bytes: Range<u64>) -> rustix::io::Result<()> {
    // SAFETY: for this opcode the kernel reads two `u64`s, the start and the length, and writes nothing.
    unsafe {
        ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([bytes.start, bytes.end - bytes.start]))
    }
}

pub(crate) fn reread_partitions(device: &OwnedFd) -> rustix::io::Result<()> {
    // SAFETY: this opcode takes no argument.
    unsafe { ioctl(device, NoArg::<BLKRRPART>::new()) }
}
