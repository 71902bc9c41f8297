//! Implements `Store` for a simulated disk. Every call goes through `Mounted::gate`, which applies power cuts, delays
//! and injected faults.

use super::contents::{Contents, PAGE_BYTES};
use super::disk::Disk;
use super::drive::{Drive, Fault, Open};
use super::host::Host;
use super::names::ROOT;
use super::volume::Volume;
use crate::{Access, Caching, Handle, Location, Names, Space, Stat, Store};
use parking_lot::MutexGuard;
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{IoSlice, IoSliceMut, Result};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

type Outcome<T> = rustix::io::Result<T>;

/// What a call does, which decides the faults that it can have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Look,
    Read,
    Change,
    Write,
    Sync,
}

impl Call {
    fn changes(self) -> bool {
        matches!(self, Self::Change | Self::Write | Self::Sync)
    }

    fn can_have(self, fault: Fault) -> bool {
        match fault {
            Fault::Error | Fault::Delay(_) => true,
            Fault::ReadError => self == Self::Read,
            Fault::WriteError => self.changes(),
            Fault::FailedWriteback | Fault::FullWriteback => self == Self::Sync,
            Fault::LostWrite | Fault::MisplacedWrite(_) | Fault::SlowWrite(_) => {
                self == Self::Write
            }
        }
    }
}

pub(super) struct Mounted {
    pub disk: Disk,
    pub host: Option<Host>,
    location: Location,
    root: Handle,
    mounting: u64,
}

impl Mounted {
    pub fn new(disk: Disk, path: &Path, mounting: u64, host: Option<Host>) -> Self {
        let (device, origin) = (disk.index as u64 + 1, (disk.index, mounting));
        let root = Arc::new(Open { inode: ROOT, writable: false, origin, _pin: Arc::default() });
        let location = Location { path: path.to_owned(), device, is_mount_point: true };
        Self { disk, host, location, root, mounting }
    }

    fn open_of<'a>(&self, handle: &'a Handle) -> Outcome<&'a Open> {
        let open: &Open = handle.downcast_ref().expect("a handle of a simulated disk");
        assert_eq!(open.origin.0, self.disk.index, "a handle goes back to the disk that made it");
        if open.origin.1 == self.mounting { Ok(open) } else { Err(Errno::IO) }
    }

    /// Runs `body` on the drive and the handle's inode, unless the call fails first. An injected fault that alters the
    /// call instead of failing it, such as a lost write, is passed to `body`.
    fn gate<T>(
        &self,
        call: Call,
        handle: &Handle,
        body: impl FnOnce(&mut Drive, u64, Option<Fault>) -> Outcome<T>,
    ) -> Result<T> {
        let (shared, index) = (&self.disk.machine.0, self.disk.index);
        let inode = self.open_of(handle)?.inode;
        self.host.iter().for_each(Host::await_thaw);
        shared.await_release(index);
        let mut state = shared.state.lock();
        let drive = &mut state.drives[index];
        drive.counters.calls += 1;
        drive.counters.changes += u64::from(call.changes());
        let trap = drive.traps.iter_mut().find(|trap| {
            trap.times > 0 && call.can_have(trap.fault) && trap.inode.is_none_or(|at| at == inode)
        });
        let fault = trap.map(|trap| {
            trap.times -= 1;
            drive.counters.faults += 1;
            trap.fault
        });
        let delay = match (fault, call) {
            (Some(Fault::Delay(delay) | Fault::SlowWrite(delay)), _) => delay,
            (_, Call::Look | Call::Change) => Duration::ZERO,
            _ => state.latency.mul_f64(state.rng.f64()),
        };
        if !delay.is_zero() {
            MutexGuard::unlocked(&mut state, || threads::sleep(delay));
        }
        if let Some(left) = state.changes_left.filter(|_| call.changes()) {
            state.stopped |= left == 0;
            state.changes_left = Some(left.saturating_sub(1));
        }
        let errs = matches!(fault, Some(Fault::Error | Fault::ReadError | Fault::WriteError));
        let is_cut_off = self.host.as_ref().is_some_and(|host| !host.reaches(index));
        if errs || is_cut_off || state.stopped || state.drives[index].mounting != self.mounting {
            return Err(Errno::IO.into());
        }
        let was_busy_until = state.drives[index].busy_until;
        let result = body(&mut state.drives[index], inode, fault);
        // Reads, writes and syncs wait for a busy drive. The host answers other calls from its cache, so those wait
        // only if they made the drive busy themselves.
        let waits = |until: &threads::Instant| {
            !matches!(call, Call::Look | Call::Change) || Some(*until) != was_busy_until
        };
        let left = state.drives[index].busy_until.filter(waits).map(threads::Instant::remaining);
        drop(state);
        left.filter(|it| !it.is_zero()).into_iter().for_each(threads::sleep);
        Ok(result?)
    }

    /// Runs a call on names, each given with its directory. First simulates reading those directories and the inodes
    /// that the names point to, which may hit bad sectors.
    fn on_names<T>(
        &self,
        call: Call,
        names: &[(&Handle, &OsStr)],
        body: impl FnOnce(&mut Volume, u64) -> Outcome<T>,
    ) -> Result<T> {
        self.gate(call, names[0].0, |drive, inode, _| {
            names
                .iter()
                .try_for_each(|(dir, name)| drive.read_name(self.open_of(dir)?.inode, name))?;
            body(&mut drive.volume, inode)
        })
    }

    pub fn discard(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        self.gate(Call::Change, self.writable(file)?, |drive, inode, _| {
            drive.be_busy(drive.discard_time * (len_bytes >> 20) as u32);
            drive.volume.edit(inode, |contents| contents.punch(offset_bytes, len_bytes));
            Ok(())
        })
    }

    fn look<T>(&self, at: &Handle, body: impl FnOnce(&mut Volume, u64) -> Outcome<T>) -> Result<T> {
        self.gate(Call::Look, at, |drive, inode, _| body(&mut drive.volume, inode))
    }

    fn change(
        &self,
        at: &Handle,
        body: impl FnOnce(&mut Volume, u64) -> Outcome<()>,
    ) -> Result<()> {
        self.gate(Call::Change, at, |drive, inode, _| body(&mut drive.volume, inode))
    }

    /// Like `change`, for a `body` that cannot fail.
    fn apply(&self, at: &Handle, body: impl FnOnce(&mut Volume, u64)) -> Result<()> {
        self.change(at, |volume, inode| {
            body(volume, inode);
            Ok(())
        })
    }

    /// Runs a sync. If a failed write-back is injected, `lose` first drops the pages that `sync` would have written.
    fn flush(
        &self,
        at: &Handle,
        lose: impl FnOnce(&mut Volume, u64),
        sync: impl FnOnce(&mut Volume, u64),
    ) -> Result<()> {
        self.gate(Call::Sync, at, |Drive { volume, .. }, inode, fault| {
            let errno = match fault {
                Some(Fault::FailedWriteback) => Some(Errno::IO),
                Some(Fault::FullWriteback) => Some(Errno::NOSPC),
                _ => None,
            };
            if errno.is_some() {
                lose(volume, inode);
            }
            sync(volume, inode);
            errno.map_or(Ok(()), Err)
        })
    }

    fn writable<'a>(&self, file: &'a Handle) -> Outcome<&'a Handle> {
        if self.open_of(file)?.writable { Ok(file) } else { Err(Errno::BADF) }
    }

    fn handle(&self, volume: &mut Volume, inode: u64, writable: bool) -> Handle {
        let origin = (self.disk.index, self.mounting);
        Arc::new(Open { inode, writable, origin, _pin: volume.pin(inode) })
    }

    fn file_handle(&self, volume: &mut Volume, inode: u64, access: Access) -> Outcome<Handle> {
        match volume.inode(inode).is_dir {
            true => Err(Errno::ISDIR),
            false => Ok(self.handle(volume, inode, access != Access::Read)),
        }
    }
}

fn lose_pages(volume: &mut Volume, inode: u64) {
    volume.edit(inode, Contents::fail_writeback);
}

impl Store for Mounted {
    fn location(&self) -> &Location {
        &self.location
    }

    fn filesystem_id(&self) -> u64 {
        self.location.device
    }

    fn root(&self) -> Handle {
        self.root.clone()
    }

    fn check(&self) -> Result<()> {
        self.look(&self.root, |_, _| Ok(()))
    }

    fn space(&self) -> Result<Space> {
        self.look(&self.root, |volume, _| {
            let (total_bytes, free_bytes) = (volume.total_bytes, volume.free_bytes());
            Ok(Space { total_bytes, free_bytes, free_inodes: u64::MAX })
        })
    }

    fn open_dir(&self, dir: &Handle, name: &OsStr) -> Result<Handle> {
        self.on_names(Call::Look, &[(dir, name)], |volume, dir| match volume.find(dir, name)? {
            inode if volume.inode(inode).is_dir => Ok(self.handle(volume, inode, false)),
            _ => Err(Errno::NOTDIR),
        })
    }

    fn open_file(&self, dir: &Handle, name: &OsStr, access: Access) -> Result<Handle> {
        let call = if access == Access::Create { Call::Change } else { Call::Look };
        self.on_names(call, &[(dir, name)], |volume, dir| {
            let inode = match volume.find(dir, name) {
                Err(Errno::NOENT) if access == Access::Create => volume.make(dir, name, false),
                found => found,
            };
            self.file_handle(volume, inode?, access)
        })
    }

    fn open_inode(&self, inode: u64) -> Result<Handle> {
        self.gate(Call::Look, &self.root, |drive, _, _| match drive.volume.is_named(inode) {
            true => drive
                .read_inode(inode)
                .and_then(|()| self.file_handle(&mut drive.volume, inode, Access::Read)),
            false => Err(Errno::STALE),
        })
    }

    fn lock(&self, file: &Handle) -> Result<()> {
        self.gate(Call::Look, file, |drive, inode, _| {
            let mine: Arc<Open> = file.clone().downcast().map_err(|_| Errno::BADF)?;
            let host = self.host.as_ref().map(Host::id);
            let mut others = drive
                .locks
                .iter()
                .filter(|lock| lock.0 == host)
                .filter_map(|lock| lock.1.upgrade());
            if others.any(|other| {
                other.inode == inode
                    && !Arc::ptr_eq(&other, &mine)
                    && (other.writable || mine.writable)
            }) {
                return Err(Errno::WOULDBLOCK);
            }
            drive.locks.push((host, Arc::downgrade(&mine)));
            Ok(())
        })
    }

    fn list(&self, dir: &Handle) -> Result<Vec<OsString>> {
        self.gate(Call::Look, dir, |drive, dir, _| {
            drive.read_inode(dir).map(|()| drive.volume.list(dir))
        })
    }

    /// Lists the names in the order of their hashes, as ext4 does.
    fn list_some(&self, dir: &Handle, from: u64, most: usize) -> Result<Names> {
        let hash = |name: &OsString| BuildHasherDefault::<DefaultHasher>::new().hash_one(name);
        let mut names = self.list(dir)?;
        names.retain(|name| hash(name) >= from);
        names.sort_by_cached_key(hash);
        let rest = names.get(most).map(hash);
        names.truncate(most);
        Ok((names, rest))
    }

    fn stat_at(&self, dir: &Handle, name: &OsStr) -> Result<Stat> {
        self.on_names(Call::Look, &[(dir, name)], |volume, dir| {
            Ok(volume.stat(volume.find(dir, name)?))
        })
    }

    fn record_at(&self, dir: &Handle, name: &OsStr) -> Result<Option<Vec<u8>>> {
        self.on_names(Call::Look, &[(dir, name)], |volume, dir| {
            Ok(volume.inode(volume.find(dir, name)?).record())
        })
    }

    fn make_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.on_names(Call::Change, &[(dir, name)], |volume, dir| {
            volume.make(dir, name, true).map(drop)
        })
    }

    fn link(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        self.on_names(Call::Change, &[(dir, name), (to_dir, to_name)], |volume, dir| {
            volume.link(dir, name, self.open_of(to_dir)?.inode, to_name)
        })
    }

    fn rename(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        self.on_names(Call::Change, &[(dir, name), (to_dir, to_name)], |volume, dir| {
            volume.rename(dir, name, self.open_of(to_dir)?.inode, to_name)
        })
    }

    fn remove_file(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.on_names(Call::Change, &[(dir, name)], |volume, dir| volume.remove(dir, name, false))
    }

    fn remove_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.on_names(Call::Change, &[(dir, name)], |volume, dir| volume.remove(dir, name, true))
    }

    fn stat(&self, handle: &Handle) -> Result<Stat> {
        self.look(handle, |volume, inode| Ok(volume.stat(inode)))
    }

    fn record(&self, handle: &Handle) -> Result<Option<Vec<u8>>> {
        self.look(handle, |volume, inode| Ok(volume.inode(inode).record()))
    }

    fn set_record(&self, handle: &Handle, record: &[u8]) -> Result<()> {
        self.apply(handle, |volume, inode| volume.set_record(inode, Some(record.to_vec())))
    }

    fn read(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSliceMut<'_>],
        caching: Caching,
    ) -> Result<usize> {
        self.gate(Call::Read, file, |drive, inode, _| {
            let wanted_bytes: u64 = buffers.iter().map(|it| it.len() as u64).sum();
            let end = (offset_bytes + wanted_bytes).min(drive.volume.stat(inode).len_bytes);
            if end > offset_bytes {
                drive.read_pages(inode, offset_bytes / PAGE_BYTES..=(end - 1) / PAGE_BYTES)?;
            }
            let contents = &drive.volume.inode(inode).contents;
            let read = |done: usize, buffer: &mut IoSliceMut<'_>| {
                done + contents.read(offset_bytes + done as u64, buffer, caching)
            };
            let done = buffers.iter_mut().fold(0, read);
            drive.counters.read_bytes += done as u64;
            Ok(done)
        })
    }

    fn write(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSlice<'_>],
        caching: Caching,
    ) -> Result<()> {
        self.gate(Call::Write, self.writable(file)?, |drive, inode, fault| {
            let mut at = match fault {
                Some(Fault::LostWrite) => return Ok(()),
                Some(Fault::MisplacedWrite(shift)) => offset_bytes.saturating_add_signed(shift),
                _ => offset_bytes,
            };
            // The host first reads a page that is written in part.
            let end = at + buffers.iter().map(|it| it.len() as u64).sum::<u64>();
            let old_bytes = drive.volume.stat(inode).len_bytes;
            for edge in
                [at, end].into_iter().filter(|&edge| edge % PAGE_BYTES != 0 && edge < old_bytes)
            {
                drive.read_pages(inode, edge / PAGE_BYTES..=edge / PAGE_BYTES)?;
            }
            let Drive { volume, counters, sectors, .. } = drive;
            sectors.mend(inode, at / PAGE_BYTES..end.div_ceil(PAGE_BYTES));
            // A write that runs out of space leaves its first part behind, as a real one does.
            for buffer in buffers {
                let len_bytes = buffer.len() as u64;
                volume.limits.check_len(at + len_bytes)?;
                volume.secure(volume.inode(inode).contents.pages_needed(at, len_bytes))?;
                volume.edit(inode, |contents| contents.write(at, buffer, caching));
                counters.written_bytes += len_bytes;
                at += len_bytes;
            }
            Ok(())
        })
    }

    fn drop_cache(&self, file: &Handle) {
        _ = self.look(file, |volume, inode| {
            volume.edit(inode, Contents::drop_cache);
            Ok(())
        });
    }

    fn max_file_bytes(&self, file: &Handle) -> u64 {
        self.look(file, |volume, _| Ok(volume.limits.file_bytes)).unwrap_or(u64::MAX)
    }

    fn set_len(&self, file: &Handle, len_bytes: u64) -> Result<()> {
        self.change(self.writable(file)?, |volume, inode| {
            if len_bytes > volume.stat(inode).len_bytes {
                volume.limits.check_len(len_bytes)?;
            }
            volume.edit(inode, |contents| contents.set_len(len_bytes));
            Ok(())
        })
    }

    fn punch(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        self.apply(self.writable(file)?, |volume, inode| {
            volume.edit(inode, |contents| contents.punch(offset_bytes, len_bytes));
        })
    }

    fn allocate(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        self.change(self.writable(file)?, |volume, inode| {
            volume.limits.check_len(offset_bytes + len_bytes)?;
            volume.secure(volume.inode(inode).contents.pages_needed(offset_bytes, len_bytes))?;
            volume.edit(inode, |contents| contents.allocate(offset_bytes, len_bytes));
            Ok(())
        })
    }

    fn sync_data(&self, file: &Handle) -> Result<()> {
        self.flush(file, lose_pages, |volume, inode| volume.edit(inode, Contents::sync))
    }

    fn sync(&self, handle: &Handle) -> Result<()> {
        self.flush(handle, lose_pages, Volume::sync)
    }

    fn sync_all(&self) -> Result<()> {
        let lose_all = |volume: &mut Volume, _| volume.edit_all(Contents::fail_writeback);
        self.flush(&self.root, lose_all, |volume, _| volume.sync_all())
    }
}
