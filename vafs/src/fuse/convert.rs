//! Converts between this library's types and those of `fuser`.

use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::fs::New;
use crate::types::{Attr, Kind, Time};
use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, ReplyEmpty, ReplyXattr, TimeOrNow};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The `st_blksize` of a file. Programs size their buffers by it, and each read or write is a round trip to the daemon,
/// so it is large.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH.checked_sub(seconds)
    } else {
        UNIX_EPOCH.checked_add(seconds)
    };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn time(time: TimeOrNow, now: Time) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => now,
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    let is_directory = attr.kind == Kind::Directory;
    FileAttr {
        ino: INodeNo(attr.id.0),
        size: if is_directory { attr.size_bytes.max(BLOCK) } else { attr.size_bytes },
        blocks: attr.used_blocks * (BLOCK / 512),
        atime: system_time(attr.atime),
        mtime: system_time(attr.mtime),
        ctime: system_time(attr.ctime),
        crtime: UNIX_EPOCH,
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.device,
        blksize: if is_directory { BLOCK as u32 } else { PREFERRED_IO_BYTES },
        flags: 0,
    }
}

pub fn new(kind: Kind, mode: u32, umask: u32, owner: Owner) -> New {
    New { umask: umask as u16, uid: owner.uid, gid: owner.gid, ..New::new(kind, mode as u16) }
}

pub fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// Replies to `getxattr` or `listxattr`. `size` is the length of the caller's buffer, and 0 asks only for the length of
/// the result.
pub fn reply_xattr(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= size as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}
