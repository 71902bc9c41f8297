//! The daemon as a process: readiness, its log, and how it ends.

use crate::sandbox::Sandbox;
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;
use vafs_tests::rig::{Array, Running, can_mount, wait_until};

#[test]
fn service_manager_is_told_once_the_mount_is_usable() {
    if !can_mount() {
        return;
    }
    let array = Array::blank(3);
    let address = array.dir().join("notify");
    let socket = UnixDatagram::bind(&address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
    let mut mount = array.command(&["mount", "--foreground", "disk1..disk3"]);
    let daemon = Running::start(mount.env("NOTIFY_SOCKET", &address));

    let mut message = [0; 64];
    let len = socket.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1");
    fs::write(array.path("file"), "at once").unwrap();
    array.degrade(&[2]);
    array.unmount();
    daemon.finish().ok().says("member 2 was failed by hand");
    assert!(array.member(1).join("file").exists());
}

#[test]
fn daemon_in_the_background_logs_where_status_says() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    array.degrade(&[3]);
    let log = array.status()["log"].as_str().unwrap().to_owned();
    wait_until("it is logged", || fs::read_to_string(&log).unwrap().contains("member 3"));
    array.unmount();
}

#[test]
fn next_mount_clears_what_a_killed_daemon_left() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    fs::write(array.path("file"), "kept").unwrap();
    array.vafs(&["sync"]).ok();
    array.kill();
    array.vafs(&["status"]).exits(1).says("`vafs mount` clears");
    array.try_mount(&[]).ok().says("clearing the mount");
    assert_eq!(fs::read(array.path("file")).unwrap(), b"kept");
    array.unmount();
    assert_eq!(array.mnt().read_dir().unwrap().count(), 0);
}

#[test]
fn unmount_says_that_it_waits_for_another_mount_namespace() {
    let Some(sandbox) = Sandbox::with(&["flock"]) else { return };
    let script = r#"
        mkdir d1 d2
        vafs mount d1 d2
        unshare --mount sh -c 'touch entered; exec sleep 300' &
        holder=$!
        await test -e entered
        vafs unmount 2> said &
        await grep 'another mount namespace' said
        kill $holder
        wait $!
        flock -n d1/.vafs/log true
    "#;
    sandbox.run(script).ok();
}

#[test]
fn daemon_keeps_nothing_of_whoever_started_it() {
    let Some(sandbox) = Sandbox::with(&["flock"]) else { return };
    let script = r#"
        mkdir d1 d2
        (umask 0; flock lock env --block-signal=TERM --ignore-signal=USR1 vafs mount d1 d2)
        flock -n lock true
        daemon=$(daemon_of mnt)
        grep -x 'Umask:.0022' /proc/$daemon/status
        ignored=0x$(sed -n 's/^SigIgn:.//p' /proc/$daemon/status)
        [ $((ignored >> $(kill -l USR1) - 1 & 1)) = 0 ]
        [ "$(readlink /proc/$daemon/cwd /proc/$daemon/fd/[01] | xargs)" = '/ /dev/null /dev/null' ]
        [ "$(cut -d ' ' -f 6 /proc/$daemon/stat)" = $daemon ]
        kill $daemon
        await flock -n d1/.vafs/log true
    "#;
    sandbox.run(script).ok();
}
