//! Where a check runs: on a healthy 4+2 array, on one with two members failed, and on ext4, which
//! shows that what the check expects is right.

use std::cell::OnceCell;
use std::path::Path;
use vafs_tests::rig::{self, Array, Format, LoopDisk, Tree, sh};

/// A script's prefixes for running a command as one of two users, who share no group.
pub const USERS: &str = "alice='setpriv --reuid 1 --regid 1 --clear-groups'
    bob='setpriv --reuid 65534 --regid 65534 --clear-groups'\n";

/// The members that are failed, when healthy and when degraded.
pub const HEALTHY: &[usize] = &[];
pub const DEGRADED: &[usize] = &[2, 5];

pub fn array_without(failed: &[usize]) -> Array {
    let array = Array::mounted(4, 2);
    array.degrade(failed);
    array
}

/// Runs a check on a new array in each state.
pub fn in_both_states(check: impl Fn(&Array)) {
    if rig::can_mount() {
        for failed in [HEALTHY, DEGRADED] {
            println!("with members {failed:?} failed");
            check(&array_without(failed));
        }
    }
}

/// Rebuilds, scrubs, and mounts again without two members that had never failed.
pub fn lean_on_rebuilt_members(array: &Array) {
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
    array.degrade(&[1, 4]);
    array.remount();
}

/// What programs see may come from the kernel's cache. This shows that the members hold it too.
pub fn assert_is_stored(array: &Array) {
    let seen = Tree::read(array.mnt());
    array.remount();
    seen.assert_is_at(array.mnt());
    lean_on_rebuilt_members(array);
    seen.assert_is_at(array.mnt());
}

/// Runs a check at the mount point in each state, and then `assert_is_stored`.
pub fn on_arrays(check: impl Fn(&Path)) {
    in_both_states(|array| {
        check(&array.mnt());
        assert_is_stored(array);
    });
}

pub fn on_ext4<T>(check: impl FnOnce(&Path) -> T) -> Option<T> {
    rig::can_use_loop_disks().then(|| {
        println!("on ext4");
        let dir = rig::scratch();
        let disk = LoopDisk::new(&dir.path().join("ext4"), Format::Ext4, 1024);
        check(disk.path())
    })
}

/// Runs a check on ext4, and then on the arrays.
pub fn everywhere(check: impl Fn(&Path)) {
    on_ext4(&check);
    on_arrays(check);
}

/// Asserts that a script succeeds everywhere, and prints the same as on ext4.
pub fn prints_as_on_ext4(tools: &[&str], script: &str) {
    if !rig::has_tools(tools) {
        return;
    }
    let on_ext4 = OnceCell::new();
    everywhere(|dir| {
        let printed = sh(dir, &format!("{USERS}{script}")).ok().stdout;
        let expected: &String = on_ext4.get_or_init(|| printed.clone());
        assert!(!expected.is_empty(), "the script printed nothing");
        expected.lines().zip(printed.lines()).for_each(|(ext4, vafs)| assert_eq!(ext4, vafs));
        assert_eq!(*expected, printed);
    });
}
