//! Every kind of store answers the same calls in the same way.

use member_fs::sim::{Fault, Limits, Machine};
use member_fs::{Access, Caching, Disks, Handle, Kind, LocalDisks, Owner, Store};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::io::{IoSlice, IoSliceMut, Result};
use std::sync::Arc;

/// Runs `test` on a directory of the host, on a simulated disk and on a simulated device.
fn on_all(test: impl Fn(Arc<dyn Store>, Handle)) {
    let (directory, machine) = (tempfile::tempdir().unwrap(), Machine::new(0));
    let (disk, device) =
        (machine.add_disk("/disk", 1 << 30), machine.add_device("/device", 1 << 30));
    for store in [
        LocalDisks.open(directory.path()),
        machine.open(&disk.path()),
        machine.open(&device.path()),
    ] {
        let store = store.unwrap();
        println!("on {:?}", store.location().path);
        store.device().inspect(|it| it.format(Owner { array: 1, slot: 0 }, [2, 3]).unwrap());
        test(store.clone(), store.root());
        store.sync_all().unwrap();
    }
    assert_eq!(device.faults(), Some(0));
}

fn errno<T>(result: Result<T>) -> Option<Errno> {
    Errno::from_io_error(&result.err()?)
}

fn name(text: &str) -> &OsStr {
    text.as_ref()
}

#[test]
fn files_hold_what_a_vector_would() {
    on_all(|store, root| {
        let file = store.open_file(&root, name("file"), Access::Create).unwrap();
        let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..300 {
            let (at, len) = (rng.usize(..40_000), rng.usize(1..10_000));
            match rng.u8(..4) {
                0 => {
                    store.set_len(&file, at as u64).unwrap();
                    expected.resize(at, 0);
                }
                1 => {
                    store.allocate(&file, at as u64, len as u64).unwrap();
                    expected.resize(expected.len().max(at + len), 0);
                }
                _ => {
                    let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
                    let (head, tail) = bytes.split_at(len / 3);
                    let buffers = &mut [IoSlice::new(head), IoSlice::new(tail)];
                    store.write(&file, at as u64, buffers, Caching::Keep).unwrap();
                    expected.resize(expected.len().max(at + len), 0);
                    expected[at..at + len].copy_from_slice(&bytes);
                }
            }
            let mut found = vec![1; 60_000];
            let (head, tail) = found.split_at_mut(len);
            let buffers = &mut [IoSliceMut::new(head), IoSliceMut::new(tail)];
            let found_len = store.read(&file, 0, buffers, Caching::Keep).unwrap();
            assert!(found[..found_len] == expected);
            assert_eq!(store.stat(&file).unwrap().len_bytes, expected.len() as u64);
        }
    });
}

#[test]
fn wrong_names_give_the_errno_of_linux() {
    on_all(|store, root| {
        let (dir, file, new) = (name("dir"), name("file"), name("new"));
        store.make_dir(&root, dir).unwrap();
        store.open_file(&root, file, Access::Create).unwrap();
        let inner = store.open_dir(&root, dir).unwrap();
        store.make_dir(&inner, dir).unwrap();
        let reader = store.open_file(&root, file, Access::Read).unwrap();
        let cases = [
            (errno(store.open_dir(&root, file)), Errno::NOTDIR),
            (errno(store.open_file(&root, dir, Access::Create)), Errno::ISDIR),
            (errno(store.open_file(&root, new, Access::Write)), Errno::NOENT),
            (errno(store.stat_at(&inner, name(".."))), Errno::INVAL),
            (errno(store.stat_at(&root, name("dir/dir"))), Errno::INVAL),
            (errno(store.make_dir(&root, name(&"n".repeat(256)))), Errno::NAMETOOLONG),
            (errno(store.make_dir(&root, file)), Errno::EXIST),
            (errno(store.link(&root, file, &root, dir)), Errno::EXIST),
            (errno(store.link(&root, dir, &root, new)), Errno::PERM),
            (errno(store.rename(&root, file, &root, dir)), Errno::EXIST),
            (errno(store.rename(&root, dir, &inner, new)), Errno::INVAL),
            (errno(store.remove_file(&root, dir)), Errno::ISDIR),
            (errno(store.remove_dir(&root, file)), Errno::NOTDIR),
            (errno(store.remove_dir(&root, dir)), Errno::NOTEMPTY),
            (errno(store.write(&reader, 0, &mut [IoSlice::new(b"x")], Caching::Keep)), Errno::BADF),
        ];
        for (case, (found, expected)) in cases.into_iter().enumerate() {
            assert_eq!(found, Some(expected), "case {case}");
        }
    });
}

#[test]
fn links_share_one_inode_that_outlives_its_names() {
    on_all(|store, root| {
        let file = store.open_file(&root, name("a"), Access::Create).unwrap();
        assert_eq!(store.record(&file).unwrap(), None);
        store.set_record(&file, b"record").unwrap();
        store.link(&root, name("a"), &root, name("b")).unwrap();
        store.rename(&root, name("a"), &root, name("c")).unwrap();
        let mut names = store.list(&root).unwrap();
        names.sort();
        assert_eq!(names, ["b", "c"]);
        let (stat, inode) =
            (store.stat_at(&root, name("b")).unwrap(), store.stat(&file).unwrap().inode);
        assert_eq!((stat.kind, stat.inode, stat.links), (Kind::File, inode, 2));
        assert_eq!(store.record_at(&root, name("c")).unwrap().unwrap(), b"record");
        names.iter().for_each(|name| store.remove_file(&root, name).unwrap());
        store.sync_all().unwrap();
        assert_eq!(store.stat(&file).unwrap().links, 0);
        assert_eq!(store.record(&file).unwrap().unwrap(), b"record");
    });
}

#[test]
fn a_writers_lock_excludes_everyone_until_it_is_dropped() {
    on_all(|store, root| {
        let open = |access| store.open_file(&root, name("lock"), access).unwrap();
        let writer = open(Access::Create);
        store.lock(&writer).unwrap();
        assert_eq!(errno(store.lock(&open(Access::Read))), Some(Errno::WOULDBLOCK));
        drop(writer);
        let readers = [open(Access::Read), open(Access::Read)];
        readers.iter().for_each(|reader| store.lock(reader).unwrap());
        assert_eq!(errno(store.lock(&open(Access::Write))), Some(Errno::WOULDBLOCK));
    });
}

#[test]
fn punching_keeps_the_length_and_the_bytes_round_the_range() {
    on_all(|store, root| {
        let (file, mut found) =
            (store.open_file(&root, name("file"), Access::Create).unwrap(), [0; 4 << 12]);
        store.write(&file, 0, &mut [IoSlice::new(&[7; 3 << 12])], Caching::Keep).unwrap();
        store.punch(&file, 1 << 12, 1 << 12).unwrap();
        let len = store.read(&file, 0, &mut [IoSliceMut::new(&mut found)], Caching::Keep).unwrap();
        assert_eq!(len, 3 << 12);
        assert!(found[..1 << 12].iter().chain(&found[2 << 12..len]).all(|&byte| byte == 7));
    });
}

#[test]
fn more_scattered_buffers_than_one_system_call_takes_are_all_moved() {
    on_all(|store, root| {
        let file = store.open_file(&root, name("file"), Access::Create).unwrap();
        let (pairs, mut found): (Vec<[u8; 2]>, _) =
            ((0..3000_u16).map(u16::to_le_bytes).collect(), [[9; 2]; 3000]);
        let mut firsts: Vec<_> = pairs.iter().map(|pair| IoSlice::new(&pair[..1])).collect();
        store.write(&file, 0, &mut firsts, Caching::Keep).unwrap();
        let mut firsts: Vec<_> =
            found.iter_mut().map(|pair| IoSliceMut::new(&mut pair[..1])).collect();
        assert_eq!(store.read(&file, 0, &mut firsts, Caching::Keep).unwrap(), 3000);
        assert!(found.iter().zip(pairs).all(|(found, pair)| *found == [pair[0], 9]));
    });
}

#[test]
fn an_unplugged_disk_cannot_be_opened_until_it_is_plugged_in_again() {
    let machine = Machine::new(0);
    let disk = machine.add_disk("/disk", 1 << 30);
    disk.unplug();
    assert_eq!((disk.is_plugged(), errno(machine.open(&disk.path()))), (false, Some(Errno::NOENT)));
    disk.plug();
    assert_eq!((disk.is_plugged(), errno(machine.open(&disk.path()))), (true, None));
}

#[test]
fn a_listing_in_pieces_has_each_name_once_while_others_are_removed() {
    on_all(|store, root| {
        let mut expected: Vec<_> = (0..500).map(|number| format!("name {number}")).collect();
        for file in &expected {
            store.open_file(&root, name(file), Access::Create).unwrap();
        }
        let (mut found, mut position) = (Vec::new(), Some(0));
        while let Some(from) = position {
            let (names, rest) = store.list_some(&root, from, 30).unwrap();
            assert!(names.len() <= 30);
            names.iter().step_by(2).for_each(|name| store.remove_file(&root, name).unwrap());
            found.extend(names.into_iter().map(|name| name.into_string().unwrap()));
            position = rest;
        }
        found.sort();
        expected.sort();
        assert_eq!(found, expected);
    });
}

#[test]
fn a_file_can_be_as_long_as_the_store_says_and_no_longer() {
    let test = |store: Arc<dyn Store>, root: Handle| {
        let file = store.open_file(&root, name("file"), Access::Create).unwrap();
        let most = store.max_file_bytes(&file).min(i64::MAX as u64);
        store.set_len(&file, most).unwrap();
        assert!(most == i64::MAX as u64 || store.set_len(&file, most + 1).is_err());
    };
    on_all(test);
    let machine = Machine::new(0);
    machine
        .add_disk("/disk", 1 << 30)
        .set_limits(Limits { file_bytes: 1 << 20, ..Limits::default() });
    let store = machine.open("/disk".as_ref()).unwrap();
    assert_eq!(store.max_file_bytes(&store.root()), 1 << 20);
    test(store.clone(), store.root());
}

#[test]
fn after_a_failed_writeback_only_the_simulated_cache_has_the_bytes() {
    let machine = Machine::new(0);
    let disk = machine.add_disk("/disk", 1 << 30);
    let store = machine.open(&disk.path()).unwrap();
    let file = store.open_file(&store.root(), name("file"), Access::Create).unwrap();
    let write_and_sync = |byte| {
        store.write(&file, 0, &mut [IoSlice::new(&[byte; 4096])], Caching::Keep).unwrap();
        store.sync_data(&file).is_ok()
    };
    let cached_and_stored = || {
        [Caching::Keep, Caching::Bypass].map(|caching| {
            let mut page = [9; 4096];
            store.read(&file, 0, &mut [IoSliceMut::new(&mut page)], caching).unwrap();
            page[0]
        })
    };
    assert!(write_and_sync(1));
    disk.inject(Fault::FailedWriteback, None, 1);
    assert_eq!((write_and_sync(2), cached_and_stored()), (false, [2, 1]));
    assert_eq!((write_and_sync(3), cached_and_stored()), (true, [3, 1]));
    store.drop_cache(&file);
    assert_eq!(cached_and_stored(), [1, 1]);
    assert_eq!((write_and_sync(4), cached_and_stored()), (true, [4, 4]));
}

#[test]
fn extents_cover_what_was_written_or_are_not_known() {
    on_all(|store, root| {
        let file = store.open_file(&root, name("file"), Access::Create).unwrap();
        let written = [0, 1 << 20, 8 << 20];
        for at in written {
            store.write(&file, at, &mut [IoSlice::new(&[1; 4096])], Caching::Keep).unwrap();
        }
        store.sync(&file).unwrap();
        let covered = store.extents(&file, 2 << 20).map(|extents| {
            written.map(|at| extents.iter().any(|extent| extent.bytes.contains(&at)))
        });
        assert!(matches!(covered, None | Some([true, true, false])), "{covered:?}");
    });
}
