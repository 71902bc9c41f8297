//! `sync` and `syncfs`, and the loop device that a mount needs for them.

use crate::sandbox::Sandbox;
use std::fs;
use vafs_tests::require;
use vafs_tests::rig::{Array, can_mount, cannot_run, sh, wait_briefly_until};

fn kind_and_device(array: &Array) -> (String, String) {
    let said = sh(array.dir(), "findmnt -n -o FSTYPE,MAJ:MIN mnt").ok().stdout;
    let (kind, device) = said.split_once(' ').unwrap();
    (kind.into(), device.trim().into())
}

#[test]
fn syncfs_makes_writes_and_mapped_changes_durable() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    require!(kind_and_device(&array).0 == "fuseblk.vafs" || cannot_run("it needs Linux 6.18"));
    for round in 0..5_u8 {
        let name = format!("file{round}");
        fs::write(array.path(&name), [0; 5000]).unwrap();
        let file = fs::File::options().read(true).write(true).open(array.path(&name)).unwrap();
        // SAFETY: nothing else changes the file.
        #[allow(unsafe_code)]
        let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
        mapping.fill(round + 1);
        rustix::fs::syncfs(&file).unwrap();
        array.kill();
        drop((mapping, file));
        array.mount();
        assert_eq!(fs::read(array.path(&name)).unwrap(), [round + 1; 5000]);
    }
}

#[test]
fn loop_device_goes_with_the_mount_and_nosyncfs_takes_none() {
    require!(can_mount());
    let array = Array::blank(2);
    array.try_mount(&["-o", "syncfs"]).ok();
    let (kind, device) = kind_and_device(&array);
    assert_eq!(kind, "fuseblk.vafs");
    // It changes when the device is freed, whoever takes that next.
    let sequence = || fs::read(format!("/sys/dev/block/{device}/diskseq")).unwrap();
    let before = sequence();
    assert_eq!(
        fs::read(format!("/sys/class/bdi/{device}-fuseblk/read_ahead_kb")).unwrap(),
        b"4096\n"
    );
    array.unmount();
    wait_briefly_until("the loop device is freed", || sequence() != before);
    array.try_mount(&["-o", "nosyncfs"]).ok();
    assert_eq!(kind_and_device(&array).0, "fuse.vafs");
}

#[test]
fn daemon_that_is_alone_in_its_mount_namespace_can_be_killed() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        mkdir d1 d2
        unshare --mount vafs mount --foreground -o syncfs d1 d2 > said &
        await grep Mounted said
        kill -KILL $!
        exits 137 wait $!
    "#;
    sandbox.run(script).ok();
}

#[test]
fn mount_without_a_loop_device_says_that_sync_does_not_reach_it() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        mkdir d1 d2
        mount --bind /dev/null /dev/loop-control
        says 0 'do not reach the array' vafs mount -o syncfs d1 d2
    "#;
    sandbox.run(script).ok();
}
