//! Many users: an array that root shares, an array of a user's own, and what others can reach.

use crate::grounds::{USERS, in_both_states};
use std::os::unix::fs::MetadataExt;
use vafs_tests::rig::{self, Array, Ran, Tree, sh};

/// Runs a script beside the mount point, where `./vafs` is a binary that every user may run.
fn script(array: &Array, script: &str) -> Ran {
    let copy = array.dir().join("vafs");
    if !copy.exists() {
        sh(array.dir(), &format!("install -m 755 '{}' vafs", rig::binary().display())).ok();
    }
    sh(array.dir(), &format!("{USERS}{script}"))
}

/// `mnt/private` holds the word "confidential", and the daemon belongs to somebody else than Bob.
fn assert_bob_is_kept_out(array: &Array, owner: &str) {
    script(array, &format!("{owner} ./vafs sync --at mnt; grep -rq confidential disk?")).ok();
    script(array, "$bob cat mnt/private").exits(1).says("Permission denied");
    assert_eq!(script(array, "$bob find disk? -type f -readable").stdout, "");
    assert_eq!(script(array, "$bob find disk? -writable").stdout, "");
    for command in ["status", "degrade --fail 1", "unmount"] {
        script(array, &format!("$bob ./vafs {command} --at mnt")).exits(1);
    }
    let status = script(array, &format!("{owner} ./vafs status --json --at mnt")).json();
    assert_eq!(status["members"][0]["state"], "ok");

    let held = format!("readlink /proc/{}/fd/* | tr -dc '0-9\n' > held", status["pid"]);
    let listening =
        "awk 'NR == FNR { held[$0]; next } $7 in held && $8 { print $8 }' held /proc/net/unix";
    let sockets = script(array, &format!("{held}\n{listening}")).ok().stdout;
    let socket = sockets.lines().next().expect("a control socket");
    script(array, &format!("test -S {socket}; $bob test -w {socket} || echo shut"))
        .ok()
        .says("shut");
}

#[test]
fn roots_array_serves_all_users_and_keeps_them_from_members_and_control() {
    in_both_states(|array| {
        let work = "chmod 1777 mnt
            $alice sh -c 'echo open > mnt/public; umask 077; echo confidential > mnt/private'
            $bob cat mnt/public";
        assert_eq!(script(array, work).ok().stdout, "open\n");
        assert_eq!(array.path("private").metadata().unwrap().uid(), 1);
        script(array, "$bob truncate -s 0 mnt/public").exits(1).says("Permission denied");
        assert_bob_is_kept_out(array, "env");
    });
}

#[test]
fn setuid_bits_and_devices_work_only_if_the_mount_asks() {
    in_both_states(|array| {
        script(array, "install -m 4755 /usr/bin/id mnt/id; mknod mnt/zero c 1 5").ok();
        script(array, "$bob mnt/id -u").ok().says("65534");
        script(array, "head -c 3 mnt/zero").exits(1).says("Permission denied");
        array.unmount();
        array.try_mount(&["-o", "suid,dev"]).ok();
        assert_eq!(script(array, "$bob mnt/id -u; head -c 3 mnt/zero").ok().stdout, "0\n\0\0\0");
        assert_eq!(script(array, "find disk? -perm /6000 -o -type c").ok().stdout, "");
    });
}

#[test]
fn ordinary_user_creates_mounts_and_rebuilds_an_array_of_their_own() {
    let is_open = || std::fs::metadata("/dev/fuse").unwrap().mode() & 0o006 == 0o006;
    if !(rig::can_mount()
        && rig::has_tools(&["fusermount3"])
        && (is_open() || rig::cannot_run("it needs /dev/fuse at mode 0666")))
    {
        return;
    }
    let array = Array::blank(3);
    let work = "mkdir mnt; chown 1:1 mnt disk?
        $alice ./vafs create disk?
        $alice ./vafs mount disk? --at mnt
        $alice sh -ec 'echo confidential > mnt/private; mkdir mnt/dir; seq 500000 > mnt/dir/large'";
    script(&array, work).ok();
    assert_bob_is_kept_out(&array, "$alice");
    let recovery = "$alice sh -ec './vafs degrade --fail 1 --at mnt
        seq 500001 600000 >> mnt/dir/large
        chmod 0 mnt/dir
        ./vafs rebuild --at mnt
        ./vafs scrub --at mnt
        ./vafs unmount --at mnt
        ./vafs mount disk1 disk2 --at mnt
        chmod 700 mnt/dir
        seq 600000 | cmp - mnt/dir/large
        ./vafs unmount --at mnt'";
    script(&array, recovery).ok().says(", 0 repaired");
}

#[test]
fn symlinks_planted_on_a_member_lead_the_daemon_nowhere() {
    vafs_tests::only_on_directories!();
    in_both_states(|array| {
        sh(&array.mnt(), "mkdir dir; seq 100000 | tee file dir/file > /dev/null").ok();
        array.unmount();
        let plant = "mkdir outside; echo untouched > outside/file
            rm -r disk1/dir disk1/file
            ln -s ../outside disk1/dir; ln -s ../outside/file ../outside/new disk1";
        sh(array.dir(), plant).ok();
        let outside = Tree::read(array.dir().join("outside"));
        array.mount();
        let work =
            "for name in file dir/file; do seq 100000 | cmp - $name; seq 200000 > $name; done
            echo new | tee new dir/new; chmod 600 file; rm dir/file";
        sh(&array.mnt(), work).ok();
        array.vafs(&["scrub"]).ok();
        array.remount();
        sh(&array.mnt(), "seq 200000 | cmp - file; cmp new dir/new").ok();
        outside.assert_is_at(array.dir().join("outside"));
    });
}
