//! Locks, and more open files than the daemon has descriptors.

use crate::files::{assert_holds, file_with};
use crate::grounds::{everywhere, in_both_states};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;
use vafs_tests::rig::{self, noise, sh};

#[test]
fn flock_excludes_other_processes_under_every_name() {
    everywhere(|dir| {
        let file = file_with(dir.join("file"), b"");
        std::fs::hard_link(dir.join("file"), dir.join("link")).unwrap();
        file.lock_shared().unwrap();
        sh(dir, "flock -n -s link true").ok();
        sh(dir, "flock -n -x -E 9 link true").exits(9);
        file.unlock().unwrap();
        sh(dir, "flock -n -x link true").ok();
    });
}

#[test]
fn record_lock_excludes_other_processes() {
    if !rig::has_tools(&["sqlite3"]) {
        return;
    }
    everywhere(|dir| {
        // SQLite takes `fcntl` locks on byte ranges.
        let write = || sh(dir, "sqlite3 db 'create table t(n)'");
        let file = file_with(dir.join("db"), b"");
        rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
        write().says("database is locked");
        drop(file);
        write().ok();
    });
}

#[test]
fn ten_thousand_files_stay_open_while_the_daemon_may_open_1024() {
    let own = getrlimit(Resource::Nofile).maximum;
    if own.is_some_and(|it| it < 12_000) && !rig::cannot_run("it needs 12,000 descriptors") {
        return;
    }
    setrlimit(Resource::Nofile, Rlimit { current: own, maximum: own }).unwrap();
    in_both_states(|array| {
        array.unmount();
        let mut mount = Command::new("prlimit");
        mount.arg("--nofile=1024").arg(rig::binary()).args(["mount", "--foreground", "--at"]);
        let daemon = rig::Running::start(mount.arg(array.mnt()).args(&array.members));
        rig::wait_until("it is mounted", || sh(array.dir(), "mountpoint mnt").code == Some(0));

        let contents = |number| noise(number, if number % 100 == 0 { 300_000 } else { 100 });
        let path = |number: u64| array.path(number.to_string());
        let files: Vec<_> = (0..10_000).map(|it| File::create(path(it)).unwrap()).collect();
        (0..).zip(&files).for_each(|(it, file)| file.write_all_at(&contents(it), 0).unwrap());
        files[0].sync_all().unwrap();
        assert_eq!(array.total("io_errors"), 0);
        drop(files);
        rig::wait_until("it is unmounted", || array.vafs(&["unmount"]).code == Some(0));
        daemon.finish().ok();
        array.mount();
        (0..10_000).for_each(|it| assert_holds(path(it), &contents(it)));
    });
}
