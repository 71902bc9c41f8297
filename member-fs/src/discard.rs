//! `BLKDISCARD`, which `rustix` does not wrap. Punching a hole in a device may write zeros instead.
#![allow(unsafe_code)]

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};
use std::ops::Range;
use std::os::fd::OwnedFd;

const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(crate) fn discard(device: &OwnedFd, bytes: Range<u64>) -> rustix::io::Result<()> {
    // SAFETY: for this opcode the kernel reads two `u64`s, the start and the length, and writes nothing.
    unsafe {
        ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new([bytes.start, bytes.end - bytes.start]))
    }
}
