//! A simulated block device, on which the real store for bare devices runs.
//!
//! The device's bytes are the only file of a simulated disk. So the device tears, reorders and loses writes that were
//! not flushed, and can have every fault that such a file can have.

use super::Machine;
use super::disk::Disk;
use super::store::Mounted;
use crate::bare::{BLOCK, Bare, LEASE, MIN_JOURNAL_BLOCKS, Medium, SlowBlocks};
use crate::{Access, Caching, Disks, Fence, Handle, Kind, Location, Stat, Store};
use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

pub(super) const IMAGE: &str = "image";

pub(super) struct Image {
    disk: Mounted,
    index: usize,
    /// The handle of the image file, and whether it is locked for writing.
    file: Mutex<(Handle, bool)>,
    fence: OnceLock<Fence>,
    slow_blocks: Arc<SlowBlocks>,
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

impl Image {
    pub fn store(disk: Mounted, index: usize) -> std::io::Result<Arc<dyn Store>> {
        let file = disk.open_file(&disk.root(), IMAGE.as_ref(), Access::Read)?;
        Ok(Arc::new(Bare::new(Arc::new(Self {
            slow_blocks: disk.disk.with(|drive| drive.slow_blocks.clone()),
            disk,
            index,
            file: Mutex::new((file, false)),
            fence: OnceLock::new(),
        }))))
    }

    fn file(&self) -> Handle {
        self.file.lock().0.clone()
    }
}

impl Medium for Image {
    fn location(&self) -> &Location {
        self.disk.location()
    }

    fn drive(&self) -> u64 {
        self.disk.drive()
    }

    fn serial(&self) -> Option<String> {
        Some(format!("simulated {}", self.index))
    }

    fn is_in_use(&self) -> Result<bool> {
        Ok(false)
    }

    fn signature(&self) -> std::io::Result<Option<String>> {
        Ok(None)
    }

    fn erase_signatures(&self) -> std::io::Result<()> {
        Ok(())
    }

    fn hold(&self, writes: bool) -> Result<()> {
        if writes && !self.file.lock().1 {
            let file = self
                .disk
                .open_file(&self.disk.root(), IMAGE.as_ref(), Access::Write)
                .map_err(errno)?;
            self.file.lock().0 = file;
        }
        self.disk.lock(&self.file()).map_err(errno)?;
        self.file.lock().1 |= writes;
        Ok(())
    }

    fn allow_writes(&self) -> Result<()> {
        let file =
            self.disk.open_file(&self.disk.root(), IMAGE.as_ref(), Access::Write).map_err(errno)?;
        self.file.lock().0 = file;
        Ok(())
    }

    fn fence(&self) -> &OnceLock<Fence> {
        &self.fence
    }

    fn slow_blocks(&self) -> &SlowBlocks {
        &self.slow_blocks
    }

    fn check(&self) -> Result<()> {
        self.disk.check().map_err(errno)
    }

    fn blocks(&self) -> Result<u64> {
        Ok(self.disk.stat(&self.file()).map_err(errno)?.len_bytes / BLOCK)
    }

    fn read_unfenced(&self, address: u64, buffers: &mut [IoSliceMut<'_>]) -> Result<()> {
        let len = self
            .disk
            .read(&self.file(), address * BLOCK, buffers, Caching::Bypass)
            .map_err(errno)?;
        if len == buffers.iter().map(|it| it.len()).sum() { Ok(()) } else { Err(Errno::IO) }
    }

    fn write_unfenced(&self, address: u64, buffers: &mut [IoSlice<'_>]) -> Result<()> {
        if let Some(host) = self.disk.host.as_ref().filter(|_| !LEASE.contains(&address)) {
            host.note_write();
        }
        let mut blocks: Vec<_> =
            buffers.iter().flat_map(|it| it.chunks(BLOCK as usize)).map(IoSlice::new).collect();

        self.disk.write(&self.file(), address * BLOCK, &mut blocks, Caching::Bypass).map_err(errno)
    }

    fn flush_unfenced(&self) -> Result<()> {
        self.disk.sync_data(&self.file()).map_err(errno)
    }

    fn discard_unfenced(&self, blocks: Range<u64>) {
        _ = self.disk.discard(
            &self.file(),
            blocks.start * BLOCK,
            (blocks.end - blocks.start) * BLOCK,
        );
    }

    /// Keeps the journal so short that it often fills up: on every third device, after each transaction.
    fn journal_blocks(&self) -> u64 {
        MIN_JOURNAL_BLOCKS + self.index as u64 % 3 * 32
    }
}

/// A copy of a device's store for tests to inspect, as it would be if every write so far had reached the device.
pub(super) struct Exhibit(Arc<dyn Store>);

impl Exhibit {
    pub fn of(disk: &Disk) -> Self {
        let machine = Machine::new(0);
        machine.add_device("/copy", 0).restore(&disk.backup());
        Self(machine.open("/copy".as_ref()).expect("a device that works"))
    }

    fn parent(&self, path: &Path) -> std::io::Result<Handle> {
        path.parent()
            .into_iter()
            .flatten()
            .try_fold(self.0.root(), |dir, name| self.0.open_dir(&dir, name))
    }

    fn file(&self, path: &Path) -> Option<Handle> {
        self.0.open_file(&self.parent(path).ok()?, path.file_name()?, Access::Read).ok()
    }

    pub fn walk(&self) -> Vec<(PathBuf, Stat)> {
        let (mut found, mut to_visit) =
            (Vec::<(PathBuf, Stat)>::new(), vec![(PathBuf::new(), self.0.root())]);
        while let Some((path, dir)) = to_visit.pop() {
            for name in self.0.list(&dir).unwrap_or_default() {
                let Ok(stat) = self.0.stat_at(&dir, &name) else { continue };
                // Visit each directory only once, because lost writes can create a loop.
                let is_new_dir =
                    stat.kind == Kind::Directory && found.iter().all(|it| it.1.inode != stat.inode);
                to_visit.extend(
                    self.0
                        .open_dir(&dir, &name)
                        .ok()
                        .filter(|_| is_new_dir)
                        .map(|below| (path.join(&name), below)),
                );
                found.push((path.join(name), stat));
            }
        }
        found
    }

    pub fn pages(&self, path: &Path) -> Vec<(u64, Vec<u8>)> {
        let Some(file) = self.file(path) else { return Vec::new() };
        let read = |at| {
            let mut page = vec![0; BLOCK as usize];
            let len = self
                .0
                .read(&file, at, &mut [IoSliceMut::new(&mut page)], Caching::Bypass)
                .unwrap_or(0);
            page.truncate(len);
            (at, page)
        };
        let extents = self.0.extents(&file, u64::MAX).unwrap_or_default().into_iter();
        extents.flat_map(|it| it.bytes.step_by(BLOCK as usize)).map(read).collect()
    }

    /// The byte offset on the device of one byte of a file. For a stuffed file, this is some byte in its inode's block.
    pub fn address_of(&self, path: &Path, offset_bytes: u64) -> Option<u64> {
        let extent = self
            .0
            .extents(&self.file(path)?, u64::MAX)?
            .into_iter()
            .find(|it| it.bytes.contains(&offset_bytes))?;
        Some(extent.address_bytes + offset_bytes - extent.bytes.start)
    }

    pub fn address_of_inode(&self, path: &Path) -> Option<u64> {
        Some(self.0.stat_at(&self.parent(path).ok()?, path.file_name()?).ok()?.inode / 8 * BLOCK)
    }

    pub fn free_bytes(&self) -> u64 {
        self.0.space().map_or(0, |space| space.free_bytes)
    }

    pub fn faults(&self) -> Option<u64> {
        let device = self.0.device()?;
        let audit = device.owner().ok()?.map(|_| device.begin_audit(false))?;
        let Ok(audit) = audit else { return Some(u64::MAX) };
        std::iter::repeat_with(|| device.audit(&audit).expect("a device that works"))
            .find_map(|faults| faults)
    }
}
