//! A simulated disk keeps what was synced, and loses the rest in every way that POSIX allows.

use member_fs::sim::{Disk, Machine};
use member_fs::{Access, Caching, Disks, Handle, Store};
use std::collections::BTreeSet;
use std::io::IoSlice;
use std::path::Path;

/// Everything that `see` finds after `work` and a power cut, over many seeds.
fn outcomes<T: Ord>(work: impl Fn(&dyn Store, &Handle), see: impl Fn(&Disk) -> T) -> Vec<T> {
    let run = |seed| {
        let machine = Machine::new(seed);
        let disk = machine.add_disk("/disk", 1 << 20);
        let store = machine.open(&disk.path()).unwrap();
        work(&*store, &store.root());
        machine.power_cycle();
        assert!(store.check().is_err(), "a store does not outlive the power");
        see(&disk)
    };
    (0..2000).map(run).collect::<BTreeSet<_>>().into_iter().collect()
}

fn create(store: &dyn Store, dir: &Handle, name: &str) -> Handle {
    store.open_file(dir, name.as_ref(), Access::Create).unwrap()
}

fn make_dir(store: &dyn Store, dir: &Handle, name: &str) -> Handle {
    store.make_dir(dir, name.as_ref()).unwrap();
    store.open_dir(dir, name.as_ref()).unwrap()
}

fn fill(store: &dyn Store, file: &Handle, byte: u8, len: usize) {
    store.write(file, 0, &mut [IoSlice::new(&vec![byte; len])], Caching::Keep).unwrap();
}

fn names(disk: &Disk) -> String {
    let names: Vec<_> = disk.walk().iter().map(|(path, _)| path.display().to_string()).collect();
    names.join(" ")
}

/// The first byte of each sector of the file `f`.
fn sectors(disk: &Disk) -> Vec<u8> {
    disk.pages(Path::new("f")).into_iter().flat_map(|(_, page)| page).step_by(512).collect()
}

#[test]
fn an_unsynced_overwrite_tears_at_sectors() {
    let work = |store: &dyn Store, root: &Handle| {
        let file = create(store, root, "f");
        fill(store, &file, 1, 1024);
        store.sync_all().unwrap();
        fill(store, &file, 2, 1024);
    };
    assert_eq!(outcomes(work, sectors), [[1, 1], [1, 2], [2, 1], [2, 2]]);
}

#[test]
fn synced_data_survives_but_its_record_need_not() {
    let work = |store: &dyn Store, root: &Handle| {
        let file = create(store, root, "f");
        store.sync(root).unwrap();
        fill(store, &file, 7, 1024);
        store.set_record(&file, b"record").unwrap();
        store.sync_data(&file).unwrap();
    };
    let see = |disk: &Disk| {
        let copy = Machine::new(0);
        copy.add_disk("/copy", 0).restore(&disk.backup());
        let store = copy.open(Path::new("/copy")).unwrap();
        (sectors(disk), store.record_at(&store.root(), "f".as_ref()).unwrap().is_some())
    };
    assert_eq!(outcomes(work, see), [(vec![7, 7], false), (vec![7, 7], true)]);
}

#[test]
fn syncing_a_file_or_directory_does_not_save_its_own_name() {
    let work = |store: &dyn Store, root: &Handle| {
        store.sync(&create(store, root, "f")).unwrap();
        let dir = make_dir(store, root, "d");
        create(store, &dir, "g");
        store.sync(&dir).unwrap();
    };
    assert_eq!(outcomes(work, names), ["", "d d/g", "d f d/g", "f"]);
}

#[test]
fn a_rename_leaves_exactly_one_name() {
    let work = |store: &dyn Store, root: &Handle| {
        create(store, root, "f");
        store.sync_all().unwrap();
        let dir = make_dir(store, root, "d");
        store.rename(root, "f".as_ref(), &dir, "g".as_ref()).unwrap();
    };
    assert_eq!(outcomes(work, names), ["d d/g", "d f", "f"]);
}

#[test]
fn lost_renames_never_leave_a_loop_of_directories() {
    let work = |store: &dyn Store, root: &Handle| {
        let outer = make_dir(store, root, "a");
        let inner = make_dir(store, &outer, "b");
        store.sync_all().unwrap();
        store.rename(&outer, "b".as_ref(), root, "b".as_ref()).unwrap();
        store.rename(root, "a".as_ref(), &inner, "a".as_ref()).unwrap();
    };
    assert_eq!(outcomes(work, names), ["a a/b", "a b", "b b/a"]);
}

#[test]
fn a_stopped_machine_fails_every_call_and_a_kill_loses_nothing() {
    let machine = Machine::new(0);
    let disk = machine.add_disk("/disk", 1 << 20);
    let store = machine.open(&disk.path()).unwrap();
    machine.stop_after(2);
    let file = create(&*store, &store.root(), "f");
    fill(&*store, &file, 3, 512);
    assert!(!machine.has_stopped());
    assert!(store.sync(&file).is_err() && store.stat(&file).is_err() && machine.has_stopped());
    machine.kill();
    assert_eq!(sectors(&disk), [3]);
}
