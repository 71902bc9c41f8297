//! Where blocks go, and how much room there is.

use super::{BLOCK, MIB, Rig, write};
use member_fs::{Caching, Handle};
use rustix::io::Errno;

fn addresses(rig: &Rig, file: &Handle) -> Vec<u64> {
    rig.store.extents(file, u64::MAX).unwrap().iter().map(|it| it.address_bytes).collect()
}

fn stream(rig: &Rig, file: &Handle, mib: std::ops::Range<u64>) {
    mib.for_each(|at| {
        write(&*rig.store, file, at * MIB, &vec![1; MIB as usize], Caching::Bypass).unwrap()
    });
}

#[test]
fn all_that_is_said_to_be_free_can_be_written_and_comes_back() {
    let rig = Rig::new(0, 64 * MIB);
    let before = rig.free_bytes();
    for _ in 0..2 {
        let file = rig.create("file");
        write(&*rig.store, &file, 0, &vec![1; before as usize], Caching::Bypass).unwrap();
        let more = write(&*rig.store, &file, before, &[1], Caching::Keep).unwrap_err();
        assert_eq!((Errno::from_io_error(&more), rig.free_bytes()), (Some(Errno::NOSPC), 0));
        (0..100).for_each(|block| rig.store.punch(&file, block * 2 * BLOCK, BLOCK).unwrap());
        drop(file);
        rig.store.remove_file(&rig.store.root(), "file".as_ref()).unwrap();
        assert_eq!(rig.free_bytes(), before);
    }
}

#[test]
fn a_stream_lies_in_one_piece_at_the_front_and_what_is_kept_at_the_back() {
    let rig = Rig::new(0, 1024 * MIB);
    let (file, kept) = (rig.create("file"), rig.create("kept"));
    rig.store.expect_kept(&kept, 0..4 * MIB);
    for mib in 0..4 {
        stream(&rig, &file, mib..mib + 1);
        stream(&rig, &kept, mib..mib + 1);
    }
    assert!(matches!(addresses(&rig, &file)[..], [address] if address < 16 * MIB));
    assert!(addresses(&rig, &kept).iter().all(|&address| address >= 1012 * MIB));
}

#[test]
fn a_stream_passes_over_short_gaps() {
    let rig = Rig::new(0, 256 * MIB);
    let old = rig.create("old");
    rig.store.allocate(&old, 0, rig.free_bytes()).unwrap();
    (0..40).for_each(|gap| rig.store.punch(&old, gap * 4 * MIB, 2 * MIB).unwrap());
    rig.store.punch(&old, 180 * MIB, 20 * MIB).unwrap();
    rig.store.sync_all().unwrap();
    let file = rig.create("file");
    stream(&rig, &file, 0..20);
    assert_eq!(addresses(&rig, &file).len(), 1);
}

#[test]
fn freed_extents_are_discarded_once_that_is_durable() {
    let rig = Rig::new(0, 64 * MIB);
    let file = rig.create("file");
    stream(&rig, &file, 0..8);
    rig.store.sync_all().unwrap();
    let written = || {
        rig.disk.written_offsets().into_iter().filter(|&at| at >= 10 * MIB).count() as u64 * BLOCK
            / MIB
    };
    rig.store.set_len(&file, 0).unwrap();
    let discard = || {
        while rig.device().has_discards() {
            rig.device().discard_some().unwrap()
        }
    };
    discard();
    assert_eq!(written(), 8);
    rig.store.sync_all().unwrap();
    assert_eq!(written(), 8, "a commit waits for no discard");
    discard();
    assert_eq!(written(), 0);
}

#[test]
fn a_device_that_has_grown_is_used_in_full_and_has_a_label_at_its_new_end() {
    let mut rig = Rig::new(0, 64 * MIB);
    let (before, file) = (rig.free_bytes(), rig.create("file"));
    rig.disk.resize(40 << 30);
    // The second span has an extent of bitmaps.
    assert_eq!(rig.free_bytes(), before + (40 << 30) - 65 * MIB);
    rig.store.allocate(&file, 0, rig.free_bytes() - MIB).unwrap();
    rig.disk.overwrite(0, &[0; 512]);
    rig.restart();
    assert_eq!((rig.audit().unwrap(), rig.free_bytes() <= MIB), (1, true));
}

#[test]
fn a_huge_device_costs_no_more_to_format_and_to_open_than_a_small_one() {
    let cost = |bytes| {
        let mut rig = Rig::new(0, bytes);
        rig.restart();
        rig.store.sync(&rig.create("file")).unwrap();
        rig.disk.counters()
    };
    // Both have room for every copy of the label.
    assert_eq!(cost(16 << 40), cost(32 << 30));
}

#[test]
fn an_audit_reads_the_inodes_of_a_huge_directory_about_once() {
    const FILES: u64 = 24_000;
    for seed in 0..2 {
        let mut rig = Rig::new(seed, 256 * MIB);
        let (store, root) = (rig.store.clone(), rig.store.root());
        let dir = |name: &str| {
            store
                .make_dir(&root, name.as_ref())
                .and_then(|()| store.open_dir(&root, name.as_ref()))
                .unwrap()
        };
        let huge = dir("huge");
        for shelf in (0..FILES / 4000).map(|number| (number, dir(&number.to_string()))) {
            for name in (0..4000).map(|number| format!("{} {number}", shelf.0)) {
                store.open_file(&shelf.1, name.as_ref(), member_fs::Access::Create).unwrap();
                store.link(&shelf.1, name.as_ref(), &huge, name.as_ref()).unwrap();
            }
        }
        rig.restart();
        // Its share in an array of six, with the default cache.
        rig.store.device().unwrap().set_memory(8 * MIB);
        let before = rig.disk.counters().read_bytes;
        assert_eq!(rig.audit().unwrap(), 0);
        let read_bytes = rig.disk.counters().read_bytes - before;
        assert!(read_bytes < FILES * 512 * 8, "{read_bytes} bytes were read");
    }
}

#[test]
fn a_device_that_shrinks_keeps_its_size_and_its_use() {
    let rig = Rig::new(0, 128 * MIB);
    let space = || rig.store.space().map(|it| (it.total_bytes, it.free_bytes)).unwrap();
    let before = space();
    for bytes in [126 * MIB, 0] {
        rig.disk.resize(bytes);
        assert_eq!(space(), before);
    }
}

#[test]
fn in_a_crowded_store_a_write_takes_a_gap_that_holds_all_of_it() {
    let rig = Rig::new(0, 64 * MIB);
    let (store, root) = (&*rig.store, rig.store.root());
    let put = |name: &str, kib: usize| {
        let file = rig.create(name);
        super::write(store, &file, 0, &vec![1; kib << 10], member_fs::Caching::Bypass)
            .map(|()| file)
    };
    for (number, kib) in [200, 900, 300, 900, 700, 900].into_iter().enumerate() {
        put(&number.to_string(), kib).unwrap();
    }
    assert!(put("rest", 64 << 10).is_err());
    ["0", "2", "4"].into_iter().for_each(|name| store.remove_file(&root, name.as_ref()).unwrap());
    store.sync_all().unwrap();
    for (name, kib) in [("middle", 280), ("long", 680)] {
        assert_eq!(store.extents(&put(name, kib).unwrap(), u64::MAX).unwrap().len(), 1);
    }
}
