//! Odd names, deep trees, links, renames, special files and inode numbers.

use crate::files::assert_holds;
use crate::grounds::{self, everywhere, in_both_states, lean_on_rebuilt_members};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use vafs_tests::rig::{Array, MIB, Tree, noise, on_devices, sh};

/// Makes a tree with `make`, and asserts that `describe` says of it what it says on ext4: after a
/// rebuild onto an empty disk, and of what `salvage` copies out.
fn survives_rebuild_and_salvage(make: impl Fn(&Path), describe: &str) {
    let Some(expected) = grounds::on_ext4(|dir| {
        fs::remove_dir(dir.join("lost+found")).unwrap();
        make(dir);
        sh(dir, describe).ok().stdout
    }) else {
        return;
    };
    in_both_states(|array| {
        make(&array.mnt());
        array.degrade(&[2]);
        array.empty(2);
        lean_on_rebuilt_members(array);
        assert_eq!(sh(&array.mnt(), describe).ok().stdout, expected);
        array.unmount();
        array.offline(&["salvage", "--to", "salvaged"]).ok();
        assert_eq!(sh(&array.dir().join("salvaged"), describe).ok().stdout, expected);
        sh(array.dir(), "rm -r salvaged disk?").ok();
    });
}

#[test]
fn any_bytes_make_a_name() {
    let names: [&[u8]; 7] =
        [&[b'n'; 255], &[0xff; 255], b"\xc3(", b"a\nb", b" -\\*", b".vafs", b"lost+found"];
    let make = |root: &Path| {
        for (seed, name) in (0..).zip(names.map(OsStr::from_bytes)) {
            fs::create_dir(root.join(name)).unwrap();
            fs::write(root.join(name).join(name), noise(seed, seed * 50_000)).unwrap();
        }
    };
    survives_rebuild_and_salvage(make, "find . -type f -exec cksum {} + | LC_ALL=C sort | cat -v");
}

#[test]
fn tree_may_be_deeper_than_path_max() {
    let make = |root: &Path| {
        let (mut dir, name) = (File::open(root).unwrap(), "d".repeat(200));
        for level in 0..50 {
            let here = format!("/proc/self/fd/{}", dir.as_raw_fd());
            fs::write(format!("{here}/file"), noise(level, level * 3000)).unwrap();
            fs::create_dir(format!("{here}/{name}")).unwrap();
            dir = File::open(format!("{here}/{name}")).unwrap();
        }
    };
    let describe = "PATH=/usr/bin:/bin find . -type f -printf '%d ' -execdir cksum {} ';' | sort";
    survives_rebuild_and_salvage(make, describe);
}

#[test]
fn ten_thousand_links_stay_one_inode() {
    in_both_states(|array| {
        let path = |number: u32| array.path(format!("{}/{number}", number % 10));
        (0..10).for_each(|dir| fs::create_dir(array.path(dir.to_string())).unwrap());
        fs::write(path(0), noise(1, MIB)).unwrap();
        let inode = path(0).metadata().unwrap().ino();
        (1..=10_000).for_each(|number| fs::hard_link(path(0), path(number)).unwrap());
        fs::remove_file(path(0)).unwrap();
        lean_on_rebuilt_members(array);
        for stat in (1..=10_000).map(|number| path(number).metadata().unwrap()) {
            assert_eq!((stat.ino(), stat.nlink()), (inode, 10_000));
        }
        assert_holds(path(9_999), &noise(1, MIB));
        let subfiles = "find [0-9] -type f -printf '%i\n' | sort | uniq -c | awk '{print $1}'";
        assert!(on_devices() || sh(array.member(2), subfiles).ok().stdout == "10000\n");
    });
}

#[test]
fn inode_numbers_outlast_remount_failure_rebuild_and_restripe() {
    if !vafs_tests::rig::can_mount() {
        return;
    }
    let mut array = Array::mounted(2, 1);
    let script = "mkdir -p a/b; seq 200000 > a/large; echo small > a/b/small
        ln a/large link; ln -s a symlink; mkfifo fifo";
    sh(&array.mnt(), script).ok();
    let (before, added) = (Tree::read(array.mnt()), array.new_directory());
    array.members.pop();
    for step in [&["sync"][..], &["degrade", "--fail", "1"], &["rebuild"], &["add", &added]] {
        array.vafs(step).ok();
        array.members.extend((step[0] == "add").then(|| added.clone().into()));
        array.remount();
        before.assert_is_at(array.mnt());
    }
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    everywhere(|dir| {
        sh(dir, "mkdir -p left/tree right; echo inner > left/tree/inner; echo a > right/a").ok();
        let rename = |from, to, how| renameat_with(CWD, dir.join(from), CWD, dir.join(to), how);
        assert_eq!(rename("right/a", "left/tree/inner", RenameFlags::NOREPLACE), Err(Errno::EXIST));
        assert_eq!(rename("right/a", "right/b", RenameFlags::EXCHANGE), Err(Errno::NOENT));
        assert_eq!(rename("left", "left/tree", RenameFlags::EXCHANGE), Err(Errno::INVAL));
        rename("right/a", "right/b", RenameFlags::NOREPLACE).unwrap();
        rename("right/b", "left/tree", RenameFlags::EXCHANGE).unwrap();
        assert_holds(dir.join("left/tree"), b"a\n");
        assert_holds(dir.join("right/b/inner"), b"inner\n");
        assert_eq!(["left", "right"].map(|it| dir.join(it).metadata().unwrap().nlink()), [2, 3]);
    });
}

#[test]
fn tmpfile_has_no_name_until_it_is_linked() {
    everywhere(|root| {
        let dir = root.join("dir");
        fs::create_dir(&dir).unwrap();
        let [linked, dropped] = [1, 2].map(|seed| {
            let file = rustix::fs::open(&dir, OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR);
            let mut file = File::from(file.unwrap());
            file.write_all(&noise(seed, MIB)).and_then(|()| file.sync_all()).unwrap();
            file
        });
        assert_eq!((dir.read_dir().unwrap().count(), dropped.metadata().unwrap().nlink()), (0, 0));
        linkat(&linked, "", CWD, dir.join("named"), AtFlags::EMPTY_PATH).unwrap();
        assert_eq!((dir.read_dir().unwrap().count(), linked.metadata().unwrap().nlink()), (1, 1));
        assert_holds(dir.join("named"), &noise(1, MIB));
    });
}

#[test]
fn fifos_and_sockets_carry_data() {
    everywhere(|dir| {
        assert_eq!(sh(dir, "mkfifo fifo; echo piped > fifo & cat fifo").ok().stdout, "piped\n");
        let listener = UnixListener::bind(dir.join("socket")).unwrap();
        UnixStream::connect(dir.join("socket")).unwrap().write_all(b"sent").unwrap();
        let mut received = String::new();
        listener.accept().unwrap().0.read_to_string(&mut received).unwrap();
        assert_eq!(received, "sent");
    });
}
