//! How a test inspects and manipulates one simulated disk, without going through its store.

use super::Machine;
use super::contents::{Contents, PAGE_BYTES};
use super::device::{Exhibit, IMAGE};
use super::drive::{Counters, Drive, Fault, Trap};
use super::limits::Limits;
use super::luck::Luck;
use super::sectors::{Flaw, INODE_PAGE};
use super::volume::Volume;
use crate::{Caching, Kind, Stat};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// All that a disk held at one moment.
#[derive(Clone)]
pub struct Backup(Volume);

/// One disk of a `Machine`. Paths of files on it are relative to its root, and one that does not exist causes a panic.
#[derive(Clone)]
pub struct Disk {
    pub(super) machine: Machine,
    pub(super) index: usize,
}

impl Disk {
    pub(super) fn with<T>(&self, action: impl FnOnce(&mut Drive) -> T) -> T {
        action(&mut self.machine.0.state.lock().drives[self.index])
    }

    /// Where it is mounted.
    pub fn path(&self) -> PathBuf {
        self.with(|drive| drive.path.clone())
    }

    /// Whether the disk is a block device. If so, the methods that inspect files see only what the store has written to
    /// the device, and `set_limits` and `leave_free` have no effect.
    pub fn is_device(&self) -> bool {
        self.with(|drive| drive.is_device)
    }

    fn exhibit(&self) -> Option<Exhibit> {
        self.is_device().then(|| Exhibit::of(self))
    }

    fn edit_image(&self, edit: impl FnOnce(&mut Contents)) {
        self.with(|drive| {
            let image = drive.inode(IMAGE.as_ref());
            drive.volume.edit(image, edit);
            drive.volume.sync_all();
        });
    }

    /// Gives a device another size.
    pub fn resize(&self, total_bytes: u64) {
        self.edit_image(|image| image.set_len(total_bytes));
    }

    /// Puts bytes on a device, durably.
    pub fn overwrite(&self, offset_bytes: u64, bytes: &[u8]) {
        self.edit_image(|image| image.write(offset_bytes, bytes, Caching::Bypass));
    }

    /// Makes a block of a device unreadable until it is written.
    pub fn spoil(&self, offset_bytes: u64) {
        self.spoil_as(offset_bytes, Flaw::LASTING);
    }

    /// Like `spoil`, but with the given flaw.
    pub fn spoil_as(&self, offset_bytes: u64, flaw: Flaw) {
        self.with(|drive| {
            drive.sectors.spoil(drive.inode(IMAGE.as_ref()), offset_bytes / PAGE_BYTES, flaw)
        });
    }

    /// Gives a flaw to the sector that holds a byte of a file.
    pub fn spoil_in(&self, file: &Path, offset_bytes: u64, flaw: Flaw) {
        match self.exhibit() {
            Some(exhibit) => exhibit
                .address_of(file, offset_bytes)
                .into_iter()
                .for_each(|at| self.spoil_as(at, flaw)),
            None => self.with(|drive| {
                drive.sectors.spoil(drive.inode(file), offset_bytes / PAGE_BYTES, flaw)
            }),
        }
    }

    /// Gives a flaw to the sector that holds the inode of a file or directory. Unless the disk is a block device, no
    /// write repairs this flaw.
    pub fn spoil_inode(&self, path: &Path, flaw: Flaw) {
        match self.exhibit() {
            Some(exhibit) => {
                exhibit.address_of_inode(path).into_iter().for_each(|at| self.spoil_as(at, flaw))
            }
            None => self.with(|drive| drive.sectors.spoil(drive.inode(path), INODE_PAGE, flaw)),
        }
    }

    /// How many sectors have a flaw, and how many reads have met one.
    pub fn flaws(&self) -> (usize, u64) {
        self.with(|drive| (drive.sectors.len(), drive.bad_reads))
    }

    /// Waits until the disk has finished all slow reads and discards that it has been asked for.
    pub fn await_idle(&self) {
        while let Some(until) =
            self.with(|drive| drive.calls_end_at).filter(|it| !it.remaining().is_zero())
        {
            threads::sleep(until.remaining() + Duration::from_secs(5));
        }
    }

    /// Whether a slow sector or a discard has ever kept the disk busy.
    pub fn has_been_slow(&self) -> bool {
        self.with(|drive| drive.calls_end_at.is_some())
    }

    /// Lets every sector be read again.
    pub fn mend_sectors(&self) {
        self.with(|drive| drive.sectors = Default::default());
    }

    /// Sets how long a device takes to discard each MiB. It does nothing else during that time.
    pub fn set_discard_time(&self, time: Duration) {
        self.with(|drive| drive.discard_time = time);
    }

    /// Some bytes of a device.
    pub fn bytes(&self, offset_bytes: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.with(|drive| {
            drive.volume.inode(drive.inode(IMAGE.as_ref())).contents.read(
                offset_bytes,
                &mut bytes,
                Caching::Bypass,
            )
        });
        bytes
    }

    /// The offsets of the blocks of a device that were written and not discarded.
    pub fn written_offsets(&self) -> Vec<u64> {
        self.with(|drive| {
            drive
                .volume
                .inode(drive.inode(IMAGE.as_ref()))
                .contents
                .stored_pages()
                .map(|page| page * PAGE_BYTES)
                .collect()
        })
    }

    /// Audits the store on a device, and returns the number of faults. Returns `None` if the disk has no such store.
    pub fn faults(&self) -> Option<u64> {
        let len_bytes = self
            .is_device()
            .then(|| self.with(|drive| drive.volume.stat(drive.inode(IMAGE.as_ref())).len_bytes))?;
        // Do not count a missing copy of the label as a fault: a format or wipe was interrupted.
        let places =
            crate::bare::label_places(&self.bytes(0, PAGE_BYTES as usize), len_bytes / PAGE_BYTES);
        let lacks_label = places.into_iter().any(|at| self.bytes(at * PAGE_BYTES, 512) == [0; 512]);
        Some(self.exhibit()?.faults()? - u64::from(lacks_label))
    }

    /// Moves the disk to another path.
    pub fn rename(&self, path: impl Into<PathBuf>) {
        self.with(|drive| drive.path = path.into());
    }

    /// Unplugs the disk: opening its path gives `ENOENT`, and old handles give `EIO` even after it is plugged in again.
    pub fn unplug(&self) {
        self.with(|drive| {
            drive.is_plugged = false;
            drive.revoke_handles();
        });
    }

    /// Like `unplug`, but the disk also loses a random part of what was not synced.
    pub fn yank(&self) {
        self.unplug();
        let luck = Luck::new(self.machine.0.state.lock().rng.fork());
        self.with(|drive| drive.volume.crash(luck));
    }

    /// Plugs the disk in again.
    pub fn plug(&self) {
        self.with(|drive| drive.is_plugged = true);
    }

    /// Whether the disk is plugged in.
    pub fn is_plugged(&self) -> bool {
        self.with(|drive| drive.is_plugged)
    }

    /// Deletes everything on it, as `rm -r` would: open files stay usable. A device comes back blank.
    pub fn empty(&self) {
        if self.is_device() {
            self.edit_image(|image| image.punch(0, image.len_bytes()));
            return self.with(Drive::revoke_handles);
        }
        for (path, _) in self.walk().iter().rev() {
            self.delete(path);
        }
    }

    /// Deletes one file or empty directory, durably.
    pub fn delete(&self, path: &Path) {
        self.with(|drive| {
            let is_dir = drive.volume.stat(drive.inode(path)).kind == Kind::Directory;
            let (dir, name) = path.parent().zip(path.file_name()).expect("a name below the root");
            let dir = drive.inode(dir);
            drive.volume.remove(dir, name, is_dir).expect("a file or an empty directory");
            drive.volume.sync(dir);
        });
    }

    /// Copies the disk's whole contents.
    pub fn backup(&self) -> Backup {
        let mut volume = self.with(|drive| drive.volume.clone());
        volume.unpin_all();
        volume.sync_all();
        volume.edit_all(Contents::drop_cache);
        Backup(volume)
    }

    /// Replaces the disk's whole contents with a backup. Old handles give `EIO`.
    pub fn restore(&self, backup: &Backup) {
        self.with(|drive| {
            drive.volume = backup.0.clone();
            drive.revoke_handles();
        });
    }

    /// Simulates another program taking or releasing space, so that `free_bytes` are free, or as many as possible.
    pub fn leave_free(&self, free_bytes: u64) {
        let free_bytes = if self.is_device() { u64::MAX } else { free_bytes };
        self.with(|Drive { volume, .. }| {
            volume.foreign_bytes = 0;
            volume.foreign_bytes = volume.free_bytes().saturating_sub(free_bytes);
        });
    }

    /// Sets what its filesystem refuses from now on.
    pub fn set_limits(&self, limits: Limits) {
        self.with(|drive| {
            drive.volume.limits = if drive.is_device { Limits::default() } else { limits }
        });
    }

    /// Drops the disk's clean pages from the host's cache, as a real host may at any time.
    pub fn drop_caches(&self) {
        self.with(|drive| drive.volume.edit_all(Contents::drop_cache));
    }

    /// How much space is left.
    pub fn free_bytes(&self) -> u64 {
        self.exhibit()
            .map_or_else(|| self.with(|drive| drive.volume.free_bytes()), |it| it.free_bytes())
    }

    /// Injects `fault` into the next `times` calls that it applies to. If `file` is given, only calls on that file
    /// count.
    pub fn inject(&self, fault: Fault, file: Option<&Path>, times: u64) {
        self.with(|drive| {
            let inode = file.map(|path| drive.inode(path));
            drive.traps.push(Trap { fault, inode, times });
        });
    }

    /// Makes every call wait until [`heal`](Self::heal).
    pub fn hang(&self) {
        self.machine.0.hung.lock().insert(self.index);
    }

    /// Ends a hang and withdraws the faults that have not struck yet.
    pub fn heal(&self) {
        self.with(|drive| drive.traps.clear());
        self.machine.0.hung.lock().remove(&self.index);
        self.machine.0.released.notify_all();
    }

    /// Writes bytes to a file, durably. The disk must not be a block device.
    pub fn overwrite_in(&self, file: &Path, offset_bytes: u64, bytes: &[u8]) {
        self.with(|drive| {
            drive
                .volume
                .edit(drive.inode(file), |it| it.write(offset_bytes, bytes, Caching::Bypass));
            drive.volume.sync_all();
        });
    }

    /// Inverts one byte of a file, durably, unless it lies in a hole.
    pub fn rot(&self, file: &Path, offset_bytes: u64) {
        self.rot_under_cache(file, offset_bytes);
        if !self.is_device() {
            self.with(|drive| drive.volume.edit(drive.inode(file), Contents::drop_cache));
        }
    }

    /// Like `rot`, but the host's cache goes on showing the right byte.
    pub fn rot_under_cache(&self, file: &Path, offset_bytes: u64) {
        if let Some(exhibit) = self.exhibit() {
            return self.flip(exhibit.address_of(file, offset_bytes));
        }
        self.with(|drive| drive.volume.edit(drive.inode(file), |bytes| bytes.flip(offset_bytes)));
    }

    fn flip(&self, address_bytes: Option<u64>) {
        self.edit_image(|image| {
            address_bytes.into_iter().for_each(|at| image.flip(at));
            image.drop_cache();
        });
    }

    /// Inverts the last byte of a record, durably, if there is one.
    pub fn rot_record(&self, path: &Path) {
        if let Some(exhibit) = self.exhibit() {
            return self.flip(exhibit.address_of_inode(path));
        }
        self.with(|drive| {
            let inode = drive.inode(path);
            let mut record = drive.volume.inode(inode).record();
            record.iter_mut().filter_map(|bytes| bytes.last_mut()).for_each(|byte| *byte ^= 0xff);
            drive.volume.set_record(inode, record);
            drive.volume.sync(inode);
        });
    }

    /// Lists every path on the disk, each directory before its contents.
    pub fn walk(&self) -> Vec<(PathBuf, Stat)> {
        self.exhibit().map_or_else(|| self.with(|drive| drive.volume.walk()), |it| it.walk())
    }

    /// The 4 KiB pages of a file that are not holes, each with its offset. The last may be short.
    pub fn pages(&self, file: &Path) -> Vec<(u64, Vec<u8>)> {
        if let Some(exhibit) = self.exhibit() {
            return exhibit.pages(file);
        }
        self.with(|drive| {
            let contents = &drive.volume.inode(drive.inode(file)).contents;
            let read = |number| {
                let mut page = vec![0; PAGE_BYTES as usize];
                let len = contents.read(number * PAGE_BYTES, &mut page, Caching::Bypass);
                page.truncate(len);
                (number * PAGE_BYTES, page)
            };
            contents.stored_pages().map(read).collect()
        })
    }

    /// The disk's counters of calls and bytes since it was created.
    pub fn counters(&self) -> Counters {
        self.with(|drive| drive.counters)
    }
}
