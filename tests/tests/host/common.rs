//! What several topics do to an array, and ask of it.

use crate::members::column;
use crate::steering::{CRAWL, step_past};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use vafs_tests::rig::{Array, KIB, Running, Tree, noise, sh, wait_briefly_until};

#[track_caller]
pub fn write_durably(path: impl AsRef<Path>, bytes: &[u8]) {
    let mut file = File::create(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// Starts a Python program in `dir`.
pub fn python(dir: &Path, program: &str, args: &[&str]) -> Running {
    Running::start(Command::new("python3").args(["-IS", "-c", program]).args(args).current_dir(dir))
}

/// How much of a file is in the kernel's page cache.
pub fn cached_bytes(path: &Path) -> u64 {
    let found = sh(Path::new("/"), &format!("fincore -bno RES {path:?}")).ok();
    found.stdout.trim().parse().unwrap()
}

/// The messages of the array's events of one kind.
pub fn events(array: &Array, kind: &str) -> Vec<String> {
    let status = array.status();
    let events = status["events"].as_array().unwrap().iter().filter(|it| it["kind"] == kind);
    events.map(|it| it["message"].as_str().unwrap().into()).collect()
}

/// Starts a job slowly, and pauses it once it has done more than `past_bytes`. Its place is then saved.
#[track_caller]
pub fn pause_midway(array: &Array, command: &[&str], past_bytes: u64) {
    array.vafs(&[command, &["--background", "--limit", CRAWL]].concat()).ok();
    step_past(array, past_bytes);
    array.vafs(&["pause"]).ok();
}

/// Asserts that a new file reaches the members, and that all of them are in use after that.
#[track_caller]
pub fn assert_takes_changes(array: &Array) {
    let (path, bytes) = (array.path("change"), noise(7, 100 * KIB));
    write_durably(&path, &bytes);
    array.vafs(&["sync"]).ok();
    assert!(fs::read(&path).unwrap() == bytes);
    fs::remove_file(path).unwrap();
    let status = array.status();
    assert!(column(array, "state").iter().all(|it| it == "ok"), "{status}");
    assert!(status["state"] == "healthy" && status["read_only"].is_null(), "{status}");
}

/// Asserts that the array has the names, sizes and bytes of the directory `expected` beside it.
#[track_caller]
pub fn assert_is_as_expected(array: &Array) {
    Tree::read(array.dir().join("expected"))
        .assert_matches(&Tree::read(array.mnt()), |it| (it.size_bytes, it.contents));
}

/// Unpacks an archive of `tests/frozen` that has three members.
pub fn thaw(name: &str) -> Array {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("frozen").join(name);
    let array = Array::blank(3);
    sh(array.dir(), &format!("tar --xattrs --xattrs-include='*' -xpf {archive:?}")).ok();
    array
}

/// Asserts that a thawed array recovers, with the daemon run by `wrapper`, and stays recovered.
#[track_caller]
pub fn assert_recovers(array: &Array, wrapper: &str) {
    for _ in 0..2 {
        let daemon = array.serve(wrapper);
        assert_eq!(array.status()["read_only"], serde_json::Value::Null);
        assert_is_as_expected(array);
        wait_briefly_until("the array is healthy", || {
            let status = array.status();
            status["state"] == "healthy" && status["job"].is_null()
        });
        assert_takes_changes(array);
        array.vafs(&["scrub"]).ok().says("is healthy");
        array.unmount();
        daemon.finish_soon().ok();
    }
    for absent in 1..=array.members.len() {
        crate::members::mount_without(array, &[absent], &["-o", "ro"]).ok();
        assert_is_as_expected(array);
        array.unmount();
    }
}
