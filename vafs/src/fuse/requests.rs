//! One method for each request of the kernel.
//!
//! Locks are left to the kernel, since `fuser` cannot interrupt a wait. `flush` and `opendir` are
//! declined, which spares their round trips.

use super::adapter::{Adapter, MAPPABLE, TTL};
use super::buffer::{MAX_TRANSFER_BYTES, with_buffer};
use super::caller;
use super::convert::{self, errno, file_attr, reply_empty, reply_xattr};
use crate::block::BLOCK;
use crate::fs::{Allocate, AttrChange, Fs, New, Rename, SetXattr};
use crate::words::{Attr, Id, Kind, MAX_NAME_BYTES, Seek, Time};
use fuser::*;
use rustix::fs::OFlags;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

const MAX_COPY_BYTES: u64 = 64 << 20;

fn id(ino: INodeNo) -> Id {
    Id(ino.0)
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let granted = wanted & config.capabilities();
        _ = config.add_capabilities(granted);
        self.maps_direct = granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.skips_opendir = granted.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        _ = config.set_max_write(MAX_TRANSFER_BYTES);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.fs.lookup(id(parent), name) {
            // Inode 0 lets the kernel remember that the name is absent.
            Err(error) if error.is(rustix::io::Errno::NOENT) => {
                reply.entry(
                    &TTL,
                    &file_attr(&Attr::new(Id(0), Kind::File, 0, Time::default())),
                    Generation(0),
                );
            }
            result => self.reply_entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.fs.forget(id(ino), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.fs.attr(id(ino)) {
            Ok(attr) => reply.attr(&TTL, &file_attr(&attr)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size_bytes: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kills_suid: bool,
        reply: ReplyAttr,
    ) {
        let (now, mode) = (Time::now(), mode.map(|mode| mode as u16));
        let [atime, mtime] = [atime, mtime].map(|time| time.map(|time| convert::time(time, now)));
        let (ctime, mtime) =
            (Some(ctime.map_or(now, Time::from)), mtime.or(size_bytes.map(|_| now)));
        let change = AttrChange { mode, uid, gid, size_bytes, atime, mtime, ctime };
        let dropped = self.drop_privileges_for(request, id(ino), &change, kills_suid);
        match dropped.and_then(|()| self.fs.set_attr(id(ino), &change)) {
            Ok(attr) => reply.attr(&TTL, &file_attr(&attr)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.fs.read_link(id(ino)) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let kind = Kind::from_number(mode >> 12).unwrap_or(Kind::File);
        self.reply_entry(
            reply,
            self.fs.make(
                id(parent),
                name,
                &New { device, ..convert::new(kind, mode, umask, owner) },
            ),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.reply_entry(
            reply,
            self.fs.make(id(parent), name, &convert::new(Kind::Directory, mode, umask, owner)),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { target: target.into(), ..convert::new(Kind::Symlink, 0o777, 0, owner) };
        self.reply_entry(reply, self.fs.make(id(parent), name, &new));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.reply_created(
            reply,
            flags,
            self.fs.make(id(parent), name, &convert::new(Kind::File, mode, umask, owner)),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.reply_created(
            reply,
            flags,
            self.fs.make_unnamed(id(parent), &convert::new(Kind::File, mode, umask, owner)),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(reply, self.fs.link(id(ino), id(parent), name));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.unlink(id(parent), name));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.remove_dir(id(parent), name));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags {
            RenameFlags::RENAME_NOREPLACE => Rename::NoReplace,
            RenameFlags::RENAME_EXCHANGE => Rename::Exchange,
            _ if flags.is_empty() => Rename::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        reply_empty(reply, self.fs.rename(id(parent), name, id(to), to_name, how));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.fs.open_file(id(ino)).map(|attr| (attr, self.fs.generation(attr.id))) {
            // The kernel may hold an old size, and would append there. This makes it look again.
            Ok((attr, generation))
                if generation != 0 && self.told.lock().get(&attr.id) != Some(&generation) =>
            {
                reply.error(Errno::ESTALE)
            }
            Ok((attr, _)) => {
                let (handle, flags) = self.opened(&attr, flags.0);
                reply.opened(handle, flags);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        open: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let is_quiet = OFlags::from_bits_retain(open.0 as u32).contains(OFlags::NOATIME);
        let read = if is_quiet { Fs::peek } else { Fs::read };
        with_buffer(|buffer| {
            // A short reply would be taken for the end of the file.
            let Some(buffer) = buffer.get_mut(..size as usize) else {
                return reply.error(Errno::EINVAL);
            };
            match read(&self.fs, id(ino), offset, buffer) {
                Ok(len) => reply.data(&buffer[..len]),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // After a write that went past its cache, the kernel may not ask for the sync itself.
        let is_synchronous = OFlags::from_bits_retain(open.0 as u32).intersects(OFlags::SYNC);
        let written = self
            .drop_privileges(request, id(ino), flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID))
            .and_then(|()| self.fs.write(id(ino), offset, data))
            .and_then(|len| {
                if is_synchronous || self.is_synchronous {
                    self.fs.commit().map(|()| len)
                } else {
                    Ok(len)
                }
            });
        match written {
            Ok(len) => reply.written(len as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if handle == MAPPABLE {
            self.page_cache.released(id(ino));
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.commit());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.commit());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.commit());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skips_opendir {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty())
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        match self.list_plus(id(ino), offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let capacity = self.fs.capacity();
        let (total, free) = (capacity.total_bytes / BLOCK, capacity.free_bytes / BLOCK);
        reply.statfs(
            total,
            free,
            free,
            capacity.total_inodes,
            capacity.free_inodes,
            BLOCK as u32,
            MAX_NAME_BYTES as u32,
            BLOCK as u32,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set =
            self.fs.set_xattr(id(ino), name, value, SetXattr::from_bits_truncate(flags as u32));
        let is_acl = name == "system.posix_acl_access";
        reply_empty(
            reply,
            set.and_then(|()| if is_acl { self.check_setgid(request, id(ino)) } else { Ok(()) }),
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        reply_xattr(reply, size, self.fs.xattr(id(ino), name));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let is_shown = |name: &&[u8]| caller::is_root(request) || !name.starts_with(b"trusted.");
        let names = self.fs.xattrs(id(ino));
        let joined = names.map(|names| {
            names
                .iter()
                .map(|name| name.as_bytes())
                .filter(is_shown)
                .flat_map(|name| [name, b"\0"])
                .collect::<Vec<_>>()
                .concat()
        });
        reply_xattr(reply, size, joined);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        reply_empty(reply, self.fs.remove_xattr(id(ino), name));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let Some(mode) = Allocate::from_bits(mode as u32) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let dropped = self.drop_privileges(request, id(ino), !caller::is_root(request));
        reply_empty(reply, dropped.and_then(|()| self.fs.allocate(id(ino), offset, len, mode)));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (Ok(offset), 3 | 4) = (u64::try_from(offset), whence) else {
            return reply.error(Errno::ENXIO);
        };
        let fs = self.fs.clone();
        let seek = move || match fs.seek(
            id(ino),
            offset,
            if whence == 3 { Seek::Data } else { Seek::Hole },
        ) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        };
        if !self.page_cache.may_be_dirty(id(ino)) {
            return seek();
        }
        // What a mapping wrote must not be taken for a hole.
        let page_cache = self.page_cache.clone();
        _ = std::thread::Builder::new().spawn(move || {
            page_cache.flush_file(id(ino));
            seek();
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let dropped = self.drop_privileges(request, id(to), !caller::is_root(request));
        let (from, to, len) = ((id(from), offset), (id(to), to_offset), len.min(MAX_COPY_BYTES));
        match dropped.and_then(|()| with_buffer(|buffer| self.fs.copy(from, to, len, buffer))) {
            Ok(len) => reply.written(len as u32),
            Err(error) => reply.error(errno(error)),
        }
    }
}
