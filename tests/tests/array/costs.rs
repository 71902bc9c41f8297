//! What an array costs in space, member calls and reconstruction.

use crate::members::{Placement, drop_kernel_cache, overwrite};
use std::fs;
use std::os::unix::fs::MetadataExt;
use vafs_tests::rig::{Array, Format, KIB, MIB, Tree, can_mount, can_use_loop_disks, noise, sized};

#[test]
fn a_cold_stat_makes_as_many_member_calls_with_twelve_members_as_with_three() {
    require!(can_mount());
    let calls = [(2, 1), (10, 2)].map(|(data, parity)| {
        let array = Array::mounted(data, parity);
        let path = array.path("a/b/c/d/e/f/g/h/i/file");
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, noise(1, MIB)).unwrap();
        array.remount();
        array.vafs(&["sync"]).ok();
        // Any program on the host that looks at the mount point loads the root, so that is not counted.
        array.mnt().metadata().unwrap();
        let before = array.total("calls");
        assert_eq!(path.metadata().unwrap().len(), MIB);
        array.total("calls") - before
    });
    println!("member calls with 3 and 12 members: {calls:?}");
    assert!(calls[0] > 0 && calls[0] == calls[1], "{calls:?}");
}

#[test]
fn reading_a_file_again_while_degraded_reconstructs_nothing() {
    require!(can_mount());
    let (array, contents) = (Array::mounted(3, 1), noise(1, 20 * MIB));
    fs::write(array.path("file"), &contents).unwrap();
    array.degrade(&[2]);
    array.remount();
    let read = || {
        assert!(fs::read(array.path("file")).unwrap() == contents);
        ["reconstructed_blocks", "hits"].map(|key| array.status()["cache"][key].as_u64().unwrap())
    };
    let [reconstructed, _] = read();
    assert!(reconstructed > 0);
    let [again, hits] = read();
    drop_kernel_cache(&array);
    let [after_drop, more_hits] = read();
    assert!(more_hits > hits, "the last read never reached the daemon");
    assert_eq!([again, after_drop], [reconstructed; 2]);
}

#[test]
fn a_large_file_takes_at_most_two_percent_more_than_its_data_and_parity() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let size_bytes = sized(40, 250) * MIB + 12_345;
    for (data, parity, format) in [(1, 1, Format::Xfs), (2, 1, Format::Ext4), (4, 2, Format::Ext4)]
    {
        let array = Array::on_disks(&vec![(format, 400); data + parity], parity);
        fs::write(array.path("file"), noise(1, size_bytes)).unwrap();
        let placement = Placement::of(&array, "file");
        array.unmount();
        let blocks = |member| placement.subfile(member).metadata().unwrap().blocks();
        let taken_bytes = (1..=data + parity).map(blocks).sum::<u64>() * 512;
        let ratio = taken_bytes as f64 / (size_bytes as f64 * (data + parity) as f64 / data as f64);
        println!("{data}+{parity} on {format:?}: {ratio:.4} times N/K");
        assert!((1.0..=1.02).contains(&ratio), "{data}+{parity}: {ratio}");
    }
}

#[test]
fn catch_up_after_small_changes_moves_at_most_a_twentieth_of_a_rebuild() {
    require!(can_mount());
    let (array, (files, large_mib)) = (Array::mounted(3, 1), sized((500, 128), (20_000, 1024)));
    let path = |number: u64| array.path(format!("{}/{number}", number / 100));
    for number in 0..files {
        fs::create_dir_all(path(number).parent().unwrap()).unwrap();
        fs::write(path(number), noise(number, 1 + number * 7919 % (16 * KIB))).unwrap();
    }
    fs::write(array.path("large"), noise(1, large_mib * MIB)).unwrap();
    array.vafs(&["sync"]).ok();
    array.degrade(&[2]);
    (0..files).step_by(100).for_each(|it| fs::write(path(it), noise(!it, 8 * KIB)).unwrap());
    overwrite(&array.path("large"), 77 * MIB, &noise(2, MIB));
    let tree = Tree::read(array.mnt());
    let moved_by_rebuild = || {
        array.remount();
        let moved = || array.total("read_bytes") + array.total("written_bytes");
        let before = moved();
        array.vafs(&["rebuild"]).ok().says("is healthy");
        moved() - before
    };
    let catch_up = moved_by_rebuild();
    array.assert_clean();
    array.degrade(&[2]);
    array.empty(2);
    let rebuild = moved_by_rebuild();
    println!("catch-up read and wrote {catch_up} bytes, a rebuild {rebuild}");
    assert!(catch_up * 20 <= rebuild, "{catch_up} of {rebuild}");
    array.degrade(&[1]);
    array.remount();
    tree.assert_is_copied_to(array.mnt());
}
