//! Real filesystems on loop devices, and the ways in which real disks fail.

use super::{MIB, Ran, run};
use rustix::mount::{UnmountFlags, unmount};
use std::path::{Path, PathBuf};
use std::process::Command;

/// The filesystem on a loop disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// With 4 KiB blocks, 256-byte inodes and no blocks set aside for root.
    Ext4,
    /// At least 300 MiB.
    Xfs,
}

/// A sparse image, mounted. The kernel frees its loop device when it is unmounted.
pub struct LoopDisk {
    image: PathBuf,
    at: PathBuf,
}

impl LoopDisk {
    /// Makes the image `AT.img` and mounts it at `at`.
    pub fn new(at: &Path, format: Format, size_mib: u64) -> Self {
        Self::try_new(at, format, size_mib).unwrap()
    }

    pub(super) fn try_new(at: &Path, format: Format, size_mib: u64) -> Result<Self, String> {
        let disk = Self { image: at.with_extension("img"), at: at.into() };
        std::fs::create_dir_all(at).unwrap();
        std::fs::File::create(&disk.image).unwrap().set_len(size_mib * MIB).unwrap();
        let (program, options) = match format {
            Format::Ext4 => ("mkfs.ext4", "-q -b4096 -I256 -i16384 -m0 -Elazy_journal_init"),
            Format::Xfs => ("mkfs.xfs", "-q"),
        };
        run(Command::new(program).args(options.split(' ')).arg(&disk.image)).ok();
        let mounted = disk.mount();
        if mounted.code == Some(0) { Ok(disk) } else { Err(mounted.stderr) }
    }

    fn mount(&self) -> Ran {
        run(Command::new("mount").arg("-oloop").arg(&self.image).arg(&self.at))
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.at
    }

    /// From now on it returns EIO, and what was not durable is lost.
    pub fn cut_power(&self) {
        run(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.at)).ok();
    }

    /// Makes writes hang.
    pub fn freeze(&self) {
        run(Command::new("fsfreeze").arg("-f").arg(&self.at)).ok();
    }

    /// Lets them go on.
    pub fn thaw(&self) {
        run(Command::new("fsfreeze").arg("-u").arg(&self.at)).ok();
    }

    /// Unmounts it lazily, leaving an empty directory.
    pub fn detach(&self) {
        unmount(&self.at, UnmountFlags::DETACH).unwrap();
    }

    /// Mounts it again after `detach`.
    pub fn attach(&self) {
        self.mount().ok();
    }

    /// Unmounts it once nobody uses it, and mounts it again, which replays its journal.
    pub fn reboot(&self) {
        super::wait_until("the disk is free", || unmount(&self.at, UnmountFlags::empty()).is_ok());
        self.attach();
    }

    /// Thaws it if it is frozen. On a bare mount point, that would reach the filesystem below.
    pub(super) fn unstick(&self) {
        let device = |path: &Path| rustix::fs::stat(path).ok().map(|it| it.st_dev);
        if device(&self.at) != self.at.parent().and_then(device) {
            _ = Command::new("fsfreeze").arg("-u").arg(&self.at).output();
        }
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        self.unstick();
        _ = unmount(&self.at, UnmountFlags::DETACH);
    }
}
