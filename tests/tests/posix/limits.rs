//! The limits and refusals of `docs/semantics.md`: the most that works, and the errno past it.

use crate::files::{errno, file_with};
use crate::grounds::{everywhere, in_both_states, on_arrays};
use rustix::fs::{FallocateFlags, XattrFlags, fallocate, setxattr};
use rustix::io::Errno;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use vafs_tests::rig::{self, Array, Tree, sh};

#[test]
fn file_ends_at_15_tib() {
    const MOST: u64 = 15 << 40;
    on_arrays(|dir| {
        let file = file_with(dir.join("file"), b"");
        assert_eq!(file.write_at(b"ab", MOST - 1).unwrap(), 1);
        assert_eq!(errno(file.write_at(b"b", MOST)), Errno::FBIG);
        assert_eq!(errno(file.set_len(MOST + 1)), Errno::FBIG);
        assert_eq!(fallocate(&file, FallocateFlags::empty(), MOST, 1), Err(Errno::FBIG));
        assert_eq!(file.metadata().unwrap().len(), MOST);
    });
}

#[test]
fn name_ends_at_255_bytes_and_symlink_target_at_4095() {
    everywhere(|dir| {
        symlink("t".repeat(4095), dir.join("n".repeat(255))).unwrap();
        assert_eq!(errno(File::create(dir.join("n".repeat(256)))), Errno::NAMETOOLONG);
        assert_eq!(errno(symlink("t".repeat(4096), dir.join("link"))), Errno::NAMETOOLONG);
    });
}

/// On ext4 members, because their own limit is the reason for this one.
#[test]
fn file_takes_64_999_links() {
    if !rig::can_use_loop_disks() {
        return;
    }
    let array = Array::on_disks(&[(rig::Format::Ext4, 256); 2], 1);
    let path = |number: u32| array.path(number.to_string());
    fs::write(path(1), "linked").unwrap();
    (2..=64_999).for_each(|number| fs::hard_link(path(1), path(number)).unwrap());
    assert_eq!(errno(fs::hard_link(path(1), path(0))), Errno::MLINK);
    array.assert_clean();
}

#[test]
fn xattrs_end_at_255_byte_names_64_kib_values_and_1_mib_in_all() {
    on_arrays(|dir| {
        let file = dir.join("file");
        File::create(&file).unwrap();
        let set = |name: &str, len| {
            setxattr(&file, format!("user.{name}"), &vec![7; len], XattrFlags::empty())
        };
        assert_eq!(set(&"n".repeat(250), 1), Ok(()));
        assert_eq!(set(&"n".repeat(251), 1), Err(Errno::RANGE));
        assert_eq!(set("large", 65_537), Err(Errno::TOOBIG));
        (0..15).for_each(|number| set(&number.to_string(), 65_536).unwrap());
        assert_eq!(set("15", 65_536), Err(Errno::NOSPC));
    });
}

#[test]
fn array_takes_32_members() {
    if !rig::can_mount() {
        return;
    }
    let mut array = Array::blank(33);
    array.offline(&["create"]).exits(2).says("2 to 32 members");
    array.members.pop();
    array.create_on_devices(&[]);
    array.mount();
    sh(&array.mnt(), "seq 1000000 > file").ok();
    array.degrade(&[1, 32]);
    array.remount();
    sh(&array.mnt(), "seq 1000000 | cmp - file").ok();
}

#[test]
fn extensions_that_vafs_lacks_are_refused() {
    on_arrays(|dir| {
        let file = file_with(dir.join("file"), &[1; 16384]);
        for mode in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
            assert_eq!(fallocate(&file, mode, 4096, 4096), Err(Errno::OPNOTSUPP));
        }
    });
}

#[test]
fn read_only_mount_refuses_changes_and_writes_nothing_to_the_members() {
    in_both_states(|array| {
        sh(&array.mnt(), "mkdir dir; seq 100000 > file").ok();
        let tree = Tree::read(array.mnt());
        array.unmount();
        let members = || sh(array.dir(), "find disk? -printf '%p %s %T@ %C@\n' | sort").ok().stdout;
        let before = members();
        array.try_mount(&["-o", "ro"]).ok();
        for change in
            ["touch new", "echo >> file", "rm file", "rmdir dir", "mv file dir", "chmod 0 file"]
        {
            sh(&array.mnt(), change).says("Read-only file system");
        }
        tree.assert_is_at(array.mnt());
        array.unmount();
        assert_eq!(members(), before);
    });
}
