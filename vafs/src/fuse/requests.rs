//! The FUSE request handlers: one method for each kind of request from the kernel.
//!
//! File locks are left to the kernel, because `fuser` cannot interrupt a request that waits for a lock. `flush` and
//! `opendir` are answered with `ENOSYS`, so that the kernel stops sending them, which saves round trips.

use super::adapter::{Adapter, TTL};
use super::buffer::{MAX_TRANSFER_BYTES, with_buffer};
use super::caller::Caller;
use super::convert::{self, errno, file_attr, reply_empty, reply_xattr};
use super::dirsync::{Made, Subject};
use super::page_cache::OpenMode;
use super::remount::Gate;
use super::workers::Class;
use super::write::{MAX_BACKGROUND, Route, Write};
use crate::block::BLOCK;
use crate::catalog::{SNAPSHOTS_NAME, snapshots_dir, volume_of_dir};
use crate::error::Result;
use crate::fs::{Allocate, AttrChange, DiskFree, Fs, New, Rename, SetXattr, is_in_snapshot};
use crate::types::{Attr, Id, Kind, MAX_NAME_BYTES, Seek, Time};
use fuser::*;
use parking_lot::RwLockReadGuard;
use rustix::fs::OFlags;
use std::cell::LazyCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

const MAX_COPY_BYTES: u64 = 64 << 20;

fn id(ino: INodeNo) -> Id {
    Id(ino.0)
}

fn named(dir: INodeNo, name: &OsStr) -> Subject {
    (id(dir), name.to_owned())
}

fn itself(ino: INodeNo) -> [Subject; 1] {
    [named(ino, OsStr::new(""))]
}

fn class_of(subjects: &[Subject]) -> Class {
    if subjects.iter().any(|it| volume_of_dir(it.0).is_some()) {
        Class::Snapshot
    } else {
        Class::Change
    }
}

pub struct Requests(pub(super) Gate);

impl Requests {
    fn adapter(&self) -> RwLockReadGuard<'_, Arc<Adapter>> {
        self.0.read()
    }

    /// Serves a change whose reply is only success or an error.
    fn change<const N: usize>(
        &self,
        subjects: [Subject; N],
        reply: ReplyEmpty,
        work: impl FnOnce(&Adapter, &[Subject; N]) -> Result<()> + Send + 'static,
    ) {
        let class = class_of(&subjects);
        self.adapter().change(class, subjects, work, |_, done| reply_empty(reply, done));
    }

    /// Serves a change that gives an object a name, and replies with the new entry.
    fn add_name(
        &self,
        subject: Subject,
        reply: ReplyEntry,
        work: impl FnOnce(&Fs, Id, &OsStr) -> Result<Attr> + Send + 'static,
    ) {
        self.adapter().change(
            class_of(std::slice::from_ref(&subject)),
            [subject],
            |it, [(dir, name)]| work(&it.fs, *dir, name).map(Made),
            |it, made| it.reply_entry(reply, made.map(|made| made.0)),
        );
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: New, reply: ReplyEntry) {
        self.add_name(named(parent, name), reply, move |fs, dir, name| fs.make(dir, name, &new));
    }

    fn commit(&self, ino: INodeNo, reply: ReplyEmpty) {
        self.adapter().serve(Class::Sync, move |it| reply_empty(reply, it.fs.commit_for(id(ino))));
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let granted = wanted & config.capabilities();
        _ = config.add_capabilities(granted);
        // The kernel refuses id-mapping for a mount that only its owner may access.
        _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        let adapter = self.adapter();
        // No flag says whether the kernel checks `chattr`, but `FUSE_SETXATTR_EXT` came with the same release, 5.13.
        let checks_chattr = config.capabilities().contains(InitFlags::FUSE_SETXATTR_EXT);
        adapter.checks_chattr.store(checks_chattr, Relaxed);
        adapter.maps_direct.store(granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP), Relaxed);
        adapter.skips_opendir.store(granted.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT), Relaxed);
        _ = config.set_max_write(MAX_TRANSFER_BYTES);
        _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.adapter().serve(Class::Read, move |it| {
            // The kernel looks up `.` and `..` to resolve an NFS file handle whose inode it no longer caches.
            let found = match name.as_bytes() {
                b"." => it.fs.lookup_id(id(parent)),
                b".." => it.fs.parent(id(parent)).and_then(|above| it.fs.lookup_id(above)),
                _ => it.fs.lookup(id(parent), &name),
            };
            match found {
                // Replying with inode 0 lets the kernel cache that the name does not exist.
                Err(error) if error.is(rustix::io::Errno::NOENT) => {
                    // Snapshots can appear without a request from the kernel, so their absence must not be cached.
                    let may_come = volume_of_dir(id(parent)).is_some() || name == SNAPSHOTS_NAME;
                    reply.entry(
                        if may_come { &Duration::ZERO } else { &TTL },
                        &file_attr(&Attr::new(Id(0), Kind::File, 0, Time::default())),
                        Generation(0),
                    );
                }
                result => it.reply_entry(reply, result),
            }
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let adapter = self.adapter();
        if let Some(orphan) = adapter.fs.drop_holds(id(ino), count) {
            adapter.serve(Class::Change, move |it| it.fs.reap(orphan));
        }
        adapter.page_cache.note_forget(id(ino), || adapter.fs.is_held(id(ino)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.adapter().serve(Class::Read, move |it| match it.fs.attr(id(ino)) {
            Ok(attr) => reply.attr(&TTL, &file_attr(&it.tell(attr))),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.adapter().serve(Class::Read, move |it| {
            // Ignore an error here, so that `statx` still works on a file whose header is lost.
            let btime = it.fs.birth_time(id(ino)).ok().flatten().map(convert::system_time);
            match it.fs.attr(id(ino)) {
                Ok(attr) => {
                    reply.statx(&TTL, &StatxAttr { btime, ..file_attr(&it.tell(attr)).into() })
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn ioctl(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        argument: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        self.adapter().ioctl(id(ino), command, argument, reply);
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
        let caller = Caller::from(request);
        let work = move |it: &Adapter, _: &_| {
            let now = Time::now();
            let mode = mode.map(|mode| mode as u16);
            let [atime, mtime] =
                [atime, mtime].map(|time| time.map(|time| convert::time(time, now)));
            let ctime = Some(ctime.map_or(now, Time::from));
            let mtime = mtime.or(size_bytes.map(|_| now));
            let change = AttrChange { mode, uid, gid, size_bytes, atime, mtime, ctime };
            it.drop_privileges_for(caller, id(ino), &change, kills_suid)?;
            let attr = it.fs.set_attr(id(ino), &change)?;
            // If this is a volume's root, its `.snapshots` has the same owner and so has changed too.
            if attr.kind == Kind::Directory && uid.or(gid).is_some() && !is_in_snapshot(attr.id) {
                it.page_cache.forget_attributes(snapshots_dir(attr.object_id()));
            }
            Ok(attr)
        };
        self.adapter().change(Class::Change, itself(ino), work, |_, result| match result {
            Ok(attr) => reply.attr(&TTL, &file_attr(&attr)),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.adapter().serve(Class::Read, move |it| match it.fs.read_link(id(ino)) {
            Ok(target) => reply.data(target.as_bytes()),
            Err(error) => reply.error(errno(error)),
        });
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
        self.make(parent, name, New { device, ..convert::new(kind, mode, umask, owner) }, reply);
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
        self.make(parent, name, convert::new(Kind::Directory, mode, umask, owner), reply);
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
        self.make(parent, name, new, reply);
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
        let new = convert::new(Kind::File, mode, umask, owner);
        self.adapter().change(
            Class::Change,
            [named(parent, name)],
            move |it, [(dir, name)]| it.fs.make(*dir, name, &new).map(Made),
            move |it, made| it.reply_created(reply, flags, made),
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
        let new = convert::new(Kind::File, mode, umask, owner);
        self.adapter().serve_change(Class::Change, id(parent), move |it| {
            let made = it.fs.make_unnamed(id(parent), &new);
            made.iter().for_each(|attr| it.copy_ups.note_unnamed(attr.id, flags));
            it.reply_created(reply, flags, made.map(Made));
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.adapter().copy_ups.end(id(ino));
        self.add_name(named(parent, name), reply, move |fs, dir, name| fs.link(id(ino), dir, name));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change([named(parent, name)], reply, |it, [(dir, name)]| it.fs.unlink(*dir, name));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change([named(parent, name)], reply, |it, [(dir, name)]| it.fs.remove_dir(*dir, name));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags - RenameFlags::RENAME_WHITEOUT {
            RenameFlags::RENAME_NOREPLACE => Rename::NoReplace,
            RenameFlags::RENAME_EXCHANGE => Rename::Exchange,
            rest if rest.is_empty() => Rename::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = whiteout.map(|owner| (owner.uid, owner.gid));
        self.change([named(parent, name), named(to, to_name)], reply, move |it, names| {
            it.fs.move_name(names.each_ref().map(|(dir, name)| (*dir, &**name)), how, whiteout)
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.adapter().serve(Class::Read, move |it| {
            let attr = it.fs.open_file(id(ino));
            match attr.and_then(|attr| it.check_open(&attr, flags.0).map(|()| attr)) {
                Ok(attr) => {
                    let (handle, flags) = it.opened(&attr, flags.0);
                    reply.opened(handle, flags);
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        open: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The kernel sends a lock owner only with direct I/O, so a read without an owner fills the cache.
        if owner.is_none() {
            self.adapter().page_cache.note_filling(id(ino));
        }
        self.adapter().serve(Class::Read, move |it| {
            let is_quiet = OFlags::from_bits_retain(open.0 as u32).contains(OFlags::NOATIME);
            let read = if is_quiet { Fs::peek } else { Fs::read };
            with_buffer(|buffer| {
                // Fail a request that is longer than the buffer. The kernel would take a short reply for the end of the
                // file.
                let Some(buffer) = buffer.get_mut(..size as usize) else {
                    return reply.error(Errno::EINVAL);
                };
                match read(&it.fs, id(ino), offset, buffer) {
                    Ok(len) => reply.data(&buffer[..len]),
                    Err(error) => reply.error(errno(error)),
                }
            });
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
        owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write {
            caller: request.into(),
            id: id(ino),
            offset_bytes: offset,
            kills_suid: Some(flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)),
            // After a write that bypassed its cache, the kernel may not send the `fsync` that `O_SYNC` needs, so the
            // daemon commits by itself.
            is_synchronous: OFlags::from_bits_retain(open.0 as u32).intersects(OFlags::SYNC),
            route: match owner {
                Some(_) => Route::Direct,
                None if flags.contains(WriteFlags::FUSE_WRITE_CACHE) => Route::WriteBack,
                None => Route::Through,
            },
        };
        let adapter = self.adapter();
        match adapter.workers.take_turn(Class::Write).filter(|_| !adapter.fs.is_held_up(write.id)) {
            Some(_turn) => adapter.write(write, data, reply),
            None => {
                let data = data.to_vec();
                adapter.hand_on(Class::Write, move |it| {
                    it.unless_held_up(write.id, move |it| it.write(write, &data, reply))
                });
            }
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
        let adapter = self.adapter();
        adapter.copy_ups.end(id(ino));
        adapter.fs.note_closed(id(ino));
        adapter.released(id(ino), OpenMode::from_bits_retain(handle.0));
        reply.ok();
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(ino, reply);
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(ino, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.adapter().serve(Class::Sync, move |it| reply_empty(reply, it.fs.commit_for_kernel()));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.adapter().skips_opendir.load(Relaxed) {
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
        self.adapter().serve(Class::Read, move |it| {
            match it.list_plus(id(ino), offset, &mut reply) {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.adapter().serve(Class::Read, move |it| {
            let DiskFree { capacity, available_bytes } =
                it.fs.disk_free(id(ino), |id| it.page_cache.is_open(id));
            let total = capacity.total_bytes / BLOCK;
            let free = capacity.free_bytes / BLOCK;
            reply.statfs(
                total,
                free,
                available_bytes / BLOCK,
                capacity.total_inodes,
                capacity.free_inodes,
                BLOCK as u32,
                MAX_NAME_BYTES as u32,
                BLOCK as u32,
            );
        });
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
        let caller = Caller::from(request);
        let name = name.to_owned();
        let value = value.to_vec();
        self.change(itself(ino), reply, move |it, _| {
            it.fs.set_xattr(id(ino), &name, &value, SetXattr::from_bits_truncate(flags as u32))?;
            if name == "system.posix_acl_access" {
                it.check_setgid(caller, id(ino))
            } else {
                Ok(())
            }
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.adapter().serve(Class::Read, move |it| match it.withholds(id(ino), name.as_bytes()) {
            true => reply.error(Errno::ENODATA),
            false => reply_xattr(reply, size, it.fs.xattr(id(ino), &name)),
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let caller = Caller::from(request);
        self.adapter().serve(Class::Read, move |it| {
            let sees_trusted = LazyCell::new(|| caller.sees_trusted_names());
            let is_shown = |name: &&[u8]| {
                (!name.starts_with(b"trusted.") || *sees_trusted) && !it.withholds(id(ino), name)
            };
            let names = it.fs.xattrs(id(ino));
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
        });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(itself(ino), reply, move |it, _| it.fs.remove_xattr(id(ino), &name));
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
        let caller = Caller::from(request);
        let Some(mode) = Allocate::from_bits(mode as u32) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let work = move |it: &Adapter, _: &_| {
            it.drop_privileges(caller, id(ino), None)?;
            it.fs.allocate(id(ino), offset, len, mode)
        };
        self.adapter().change(Class::Write, itself(ino), work, |_, done| reply_empty(reply, done));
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
        self.adapter().seek(
            id(ino),
            offset,
            if whence == 3 { Seek::Data } else { Seek::Hole },
            reply,
        );
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let caller = Caller::from(request);
        // The route is `Through`, because the kernel itself drops the cached pages that a copy overwrites.
        let write = Write {
            caller,
            id: id(to),
            offset_bytes: to_offset,
            kills_suid: None,
            is_synchronous: OpenMode::from_bits_retain(handle.0).contains(OpenMode::SYNCHRONOUS),
            route: Route::Through,
        };
        self.adapter().serve_change(Class::Write, write.id, move |it| {
            let dropped = it.drop_privileges(caller, write.id, write.kills_suid);
            let from = (id(from), offset);
            let to = (write.id, to_offset);
            let len = len.min(MAX_COPY_BYTES);
            let copied =
                dropped.and_then(|()| with_buffer(|buffer| it.fs.copy(from, to, len, buffer)));
            it.finish_write(write, copied.map(|len| len as usize), None, reply);
        });
    }
}
