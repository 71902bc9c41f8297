//! What a test needs of the machine. A test begins `require!(can_mount())`.

use super::{Format, LoopDisk, scratch};
use std::io::Write;
use std::sync::LazyLock;

/// Ends a test that cannot run here. The condition has said why.
#[macro_export]
macro_rules! require {
    ($condition:expr) => {
        if !$condition {
            return;
        }
    };
}

/// Ends a test that looks into the members, or needs their filesystems, if they are devices.
#[macro_export]
macro_rules! only_on_directories {
    () => {
        if $crate::rig::on_devices() {
            return;
        }
    };
}

/// Says loudly that the calling test cannot run, and returns false. Fails the test if `CI` is set.
pub fn cannot_run(why: &str) -> bool {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {why}");
    // Not `eprintln!`, whose output is hidden for a test that passes.
    _ = writeln!(std::io::stderr(), "\n*** NOT RUN: {test}: {why} ***");
    false
}

/// Whether this is root, with FUSE.
pub fn can_mount() -> bool {
    let has_fuse = || std::fs::File::options().read(true).write(true).open("/dev/fuse").is_ok();
    (rustix::process::geteuid().is_root() || cannot_run("it needs root"))
        && (has_fuse() || cannot_run("it needs /dev/fuse"))
}

/// Whether all these programs are on `PATH`.
pub fn has_tools(tools: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    tools.iter().all(|tool| {
        std::env::split_paths(&path).any(|dir| dir.join(tool).is_file())
            || cannot_run(&format!("it needs `{tool}` on PATH"))
    })
}

/// Whether arrays can be mounted on loop disks of both formats.
pub fn can_use_loop_disks() -> bool {
    static REFUSAL: LazyLock<Option<String>> = LazyLock::new(|| {
        let dir = scratch();
        let attempt = |format| LoopDisk::try_new(&dir.path().join("disk"), format, 300).err();
        attempt(Format::Ext4).or_else(|| attempt(Format::Xfs))
    });
    can_mount()
        && has_tools(&["mkfs.ext4", "mkfs.xfs", "xfs_io", "fsfreeze"])
        && REFUSAL.as_ref().is_none_or(|why| cannot_run(&format!("it needs loop disks: {why}")))
}

/// Whether arrays can be mounted on loop disks of this format too.
pub fn can_format(format: Format) -> bool {
    let refusal = || LoopDisk::try_new(&scratch().path().join("disk"), format, 300).err();
    can_use_loop_disks()
        && has_tools(&[format.recipe().0])
        && refusal().is_none_or(|why| cannot_run(&format!("it needs {format:?} disks: {why}")))
}
