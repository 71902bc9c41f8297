//! Bare loop devices.

use super::{MIB, run, wait_until};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Whether `VAFS_MEMBERS=devices` asks for devices wherever a test makes a member.
pub fn on_devices() -> bool {
    std::env::var("VAFS_MEMBERS").is_ok_and(|it| it == "devices")
}

/// The sparse image `LINK.img`. While it is attached, `LINK` is a symlink to its loop device.
pub struct LoopDevice {
    link: PathBuf,
    node: Option<PathBuf>,
}

impl LoopDevice {
    /// Makes the image, unless it is there, and attaches it.
    pub fn new(link: &Path, size_mib: u64) -> Self {
        let mut device = Self { link: link.into(), node: None };
        if let Ok(image) = File::create_new(device.image()) {
            image.set_len(size_mib * MIB).unwrap();
        }
        device.attach(512);
        device
    }

    /// The symlink.
    pub fn path(&self) -> &Path {
        &self.link
    }

    /// Such as `/dev/loop3`.
    pub fn node(&self) -> &Path {
        self.node.as_ref().expect("it is attached")
    }

    /// The file that holds its blocks.
    pub fn image(&self) -> PathBuf {
        self.link.with_extension("img")
    }

    /// Attaches it under a name that it does not have now, with sectors of this size.
    pub fn attach(&mut self, sector_bytes: u32) {
        let mut command = Command::new("losetup");
        let found = run(command
            .args(["--find", "--show", "--sector-size", &sector_bytes.to_string()])
            .arg(self.image()));
        let node = PathBuf::from(found.ok().stdout.trim());
        self.detach();
        std::os::unix::fs::symlink(&node, &self.link).unwrap();
        self.node = Some(node);
    }

    /// Returns once it is gone, so nothing may keep it open.
    pub fn detach(&mut self) {
        let Some(name) = self.release() else { return };
        let backing_file =
            Path::new("/sys/block").join(name.file_name().unwrap()).join("loop/backing_file");
        wait_until("the loop device is free", || {
            std::fs::read_to_string(&backing_file)
                .map_or(true, |it| Path::new(it.trim_end()) != self.image())
        });
    }

    fn release(&mut self) -> Option<PathBuf> {
        _ = std::fs::remove_file(&self.link);
        self.node
            .take()
            .inspect(|node| drop(run(Command::new("losetup").arg("--detach").arg(node))))
    }

    /// Cuts or extends it. What is cut off gives errors.
    pub fn resize(&self, size_mib: u64) {
        File::options().write(true).open(self.image()).unwrap().set_len(size_mib * MIB).unwrap();
        run(Command::new("losetup").arg("--set-capacity").arg(self.node())).ok();
    }

    /// Puts bytes on it, whoever has it.
    pub fn overwrite(&self, offset_bytes: u64, bytes: &[u8]) {
        File::options()
            .write(true)
            .open(self.image())
            .unwrap()
            .write_all_at(bytes, offset_bytes)
            .unwrap();
    }

    /// A checksum of all its bytes.
    pub fn digest(&self) -> String {
        let mut command = Command::new("sh");
        run(command.args(["-c", "cksum < $0"]).arg(self.image())).ok().stdout
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        self.release();
    }
}
