//! The `vafs` binary on loop devices that have bad sectors, are slow, or meet other tools; and `vafs replace` and
//! `vafs upgrade`. With `VAFS_FULL=1`, `every_block` tries every block and not a sample.

#[macro_use]
extern crate vafs_tests;

mod delays;
mod every_block;
mod film;
mod frozen;
mod host;
mod other_tools;
mod replace;
mod scratches;
mod upgrade;

use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, FlawedDrive, Ran, TAR, bash, can_mount, has_tools};

const BLOCK: usize = 4096;
/// The size of every drive, which is the least that a member may have.
const DRIVE_MIB: u64 = 64;

fn can_use_drives() -> bool {
    can_mount() && has_tools(&["losetup", "blkid", "wipefs"])
}

/// Sound devices that are not yet an array.
fn blank_devices(count: usize) -> Array {
    let mut array = Array::blank(0);
    (0..count).for_each(|_| drop(array.new_device(DRIVE_MIB)));
    array
}

/// A mounted array and its drives, which have no flaws yet. Member 1 is `drives[0]`.
fn on_flawed_drives(data: usize, parity: usize) -> (Array, Vec<FlawedDrive>) {
    let mut array = Array::blank(0);
    let drives = (0..data + parity).map(|_| FlawedDrive::new(&mut array, DRIVE_MIB)).collect();
    array.offline(&["create", "--parity", &parity.to_string()]).ok();
    array.mount();
    (array, drives)
}

/// Runs a script in the array's directory, which must succeed.
#[track_caller]
fn script(array: &Array, text: &str) -> Ran {
    bash(array.dir(), &format!("trap 'echo \"failed: $BASH_COMMAND\" >&2' ERR\n{text}")).ok()
}

/// Has the next mount do without a member, as if its disk had been taken out.
fn take_out(array: &mut Array, name: &str) {
    array.members.retain(|path| !path.ends_with(name));
}

#[track_caller]
fn assert_no_member_was_failed(array: &Array) {
    let status = array.status();
    let events = status["events"].as_array().unwrap();
    assert!(events.iter().all(|event| event["kind"] != "failure"), "{status:#}");
    assert_eq!(status["state"], "healthy", "{status:#}");
}

fn frozen_archive(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("frozen/{name}.tar.xz"))
}

/// The members in an archive, be they directories or images of devices. They are not mounted.
fn unpack(archive: &Path) -> Array {
    let mut array = Array::blank(0);
    script(&array, &format!("{TAR} -xpf {archive:?}"));
    loop {
        let member = array.dir().join(format!("disk{}", array.members.len() + 1));
        if member.is_dir() {
            array.members.push(member);
        } else if member.with_extension("img").exists() {
            array.new_device(DRIVE_MIB);
        } else {
            return array;
        }
    }
}
