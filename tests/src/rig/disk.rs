//! Real filesystems on loop devices, and the ways in which real disks fail.

use super::{MIB, Ran, noise, run};
use rustix::mount::{UnmountFlags, unmount};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The filesystem on a loop disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// With 4 KiB blocks, 256-byte inodes and no blocks set aside for root.
    Ext4,
    /// At least 300 MiB.
    Xfs,
    /// At least 128 MiB.
    Btrfs,
    /// ext4 with 1 KiB blocks and no extents, on which a file ends a little past 16 GiB.
    Ext4OfShortFiles,
    /// ext4 with an inode for each MiB.
    Ext4OfFewInodes,
    /// ext4 that sets aside 5% for root, as it does by default.
    Ext4WithReserve,
    /// ext4 in small block groups, so that directories spread over many.
    Ext4OfSmallGroups,
    /// The same on a used disk, whose old bytes still fill the inode tables.
    Ext4OverOldBytes,
}

impl Format {
    /// The program that makes it, and its arguments.
    pub(super) fn recipe(self) -> (&'static str, &'static str) {
        match self {
            Self::Ext4 => ("mkfs.ext4", "-q -b4096 -I256 -i16384 -m0 -Elazy_journal_init"),
            Self::Ext4OfFewInodes => ("mkfs.ext4", "-q -b4096 -I256 -i1048576 -m0"),
            Self::Ext4WithReserve => ("mkfs.ext4", "-q -b4096 -I256 -m5"),
            Self::Xfs => ("mkfs.xfs", "-q"),
            Self::Btrfs => ("mkfs.btrfs", "-q"),
            Self::Ext4OfShortFiles => {
                ("mkfs.ext4", "-q -b1024 -I256 -m0 -O^extent,^huge_file,^64bit")
            }
            Self::Ext4OfSmallGroups | Self::Ext4OverOldBytes => {
                ("mkfs.ext4", "-qF -b4096 -I256 -i16384 -g2048 -G2 -Enodiscard,lazy_itable_init")
            }
        }
    }
}

/// A sparse image, mounted. The kernel frees its loop device when it is unmounted.
pub struct LoopDisk {
    image: PathBuf,
    at: PathBuf,
    format: Format,
}

impl LoopDisk {
    /// Makes the image `AT.img` and mounts it at `at`.
    pub fn new(at: &Path, format: Format, size_mib: u64) -> Self {
        Self::try_new(at, format, size_mib).unwrap()
    }

    pub(super) fn try_new(at: &Path, format: Format, size_mib: u64) -> Result<Self, String> {
        let disk = Self { image: at.with_extension("img"), at: at.into(), format };
        std::fs::create_dir_all(at).unwrap();
        let mut image = std::fs::File::create(&disk.image).unwrap();
        image.set_len(size_mib * MIB).unwrap();
        if format == Format::Ext4OverOldBytes {
            (0..size_mib).for_each(|seed| image.write_all(&noise(seed, MIB)).unwrap());
        }
        let (program, options) = format.recipe();
        run(Command::new(program).args(options.split(' ')).arg(&disk.image)).ok();
        let mounted = disk.mount();
        if mounted.code == Some(0) { Ok(disk) } else { Err(mounted.stderr) }
    }

    fn mount(&self) -> Ran {
        let is_used = self.format == Format::Ext4OverOldBytes;
        let options = if is_used { "-oloop,noinit_itable" } else { "-oloop" };
        run(Command::new("mount").arg(options).arg(&self.image).arg(&self.at))
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.at
    }

    /// The file that holds its blocks.
    pub fn image(&self) -> &Path {
        &self.image
    }

    /// The name of its loop device, such as `loop3`.
    pub fn device_name(&self) -> String {
        let found = self.control("findmnt", &["-no", "SOURCE"]).ok().stdout;
        found.trim().strip_prefix("/dev/").expect("a device").into()
    }

    /// From now on it returns EIO, and what was not durable is lost.
    pub fn cut_power(&self) {
        self.control("xfs_io", &["-x", "-c", "shutdown"]).ok();
    }

    /// Makes writes hang.
    pub fn freeze(&self) {
        self.control("fsfreeze", &["-f"]).ok();
    }

    /// Lets them go on.
    pub fn thaw(&self) {
        self.control("fsfreeze", &["-u"]).ok();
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
        // A mount namespace that was made meanwhile has a copy of the mount, which would keep the
        // dead filesystem alive. Removing the mount point takes such copies down.
        std::fs::remove_dir(&self.at).and_then(|()| std::fs::create_dir(&self.at)).unwrap();
        super::wait_until("the loop device is free", || !self.has_loop_device());
        self.attach();
    }

    fn has_loop_device(&self) -> bool {
        let devices = std::fs::read_dir("/sys/block").unwrap().flatten();
        let mut images =
            devices.flat_map(|it| std::fs::read_to_string(it.path().join("loop/backing_file")));
        images.any(|image| Path::new(image.trim_end()) == self.image)
    }

    /// Thaws it if it is frozen.
    pub(super) fn unstick(&self) {
        if self.is_attached() {
            self.control("fsfreeze", &["-u"]);
        }
    }

    fn control(&self, program: &str, args: &[&str]) -> Ran {
        // On a bare mount point, this would freeze or shut down the machine's own filesystem.
        assert!(self.is_attached(), "{:?} is not mounted", self.at);
        run(Command::new(program).args(args).arg(&self.at))
    }

    fn is_attached(&self) -> bool {
        let device = |path: &Path| rustix::fs::stat(path).map(|it| it.st_dev);
        matches!((device(&self.at), device(&self.at.join(".."))), (Ok(own), Ok(below)) if own != below)
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        self.unstick();
        _ = unmount(&self.at, UnmountFlags::DETACH);
    }
}
