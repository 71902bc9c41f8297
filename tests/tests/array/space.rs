//! Arrays that fill up, and what `df` says of them.

use crate::members::{column, overwrite};
use crate::sample::Sample;
use crate::stream::{assert_streamed, assert_within_five_percent, free_bytes, stream};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use vafs_tests::rig::{
    Array, Format, KIB, MIB, Tree, can_mount, can_use_loop_disks, noise, on_devices, sh, sized,
};

#[test]
fn unequal_disks_hold_nine_tenths_of_what_they_allow_as_df_foretold() {
    require!(can_use_loop_disks());
    let disks = [1, 1, 2, 4, 4].map(|units| (Format::Ext4, units * sized(96, 1024)));
    for parity in [1, 2] {
        let mut array = Array::blank(0);
        let rooms = disks.map(|(format, size_mib)| {
            let path = array.new_disk(format, size_mib);
            if on_devices() { (size_mib - 5) * MIB } else { free_bytes(path) }
        });
        let allowed: u64 = rooms[..rooms.len() - parity].iter().sum();
        array.create_on_devices(&["--parity", &parity.to_string()]);
        array.try_mount(&["--parity", &parity.to_string()]).ok();
        let foretold = free_bytes(array.mnt());
        let held = stream(&array.path("file"), u64::MAX);
        println!("parity {parity}: the disks allow {} MiB", allowed / MIB);
        assert_within_five_percent("df, and what fitted", foretold, held);
        assert!(held * 10 >= allowed * 9, "{held} of {allowed}");
        array.degrade(&[3, 5][..parity]);
        array.remount();
        assert_streamed(&array.path("file"), held);
    }
}

#[test]
fn a_full_array_keeps_what_it_took_and_still_mounts_catches_up_truncates_and_deletes() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64), (Format::Xfs, 300), (Format::Ext4, 64)], 1);
    let first = stream(&array.path("first"), 20 * MIB);
    array.degrade(&[3]);
    let second = stream(&array.path("second"), u64::MAX);
    let crumb =
        |it: &u64| crate::load::write_durably(&array.path(it.to_string()), &noise(*it, 9000));
    let refusal = (0..).find_map(|it| Some((it, crumb(&it).err()?))).unwrap();
    assert_eq!(refusal.1.kind(), ErrorKind::StorageFull);
    assert_eq!(column(&array, "state"), ["ok", "ok", "failed"]);

    array.remount();
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
    array.remount();
    assert_streamed(&array.path("first"), first);
    assert_streamed(&array.path("second"), second);
    for number in 0..refusal.0 {
        assert!(fs::read(array.path(number.to_string())).unwrap() == noise(number, 9000));
    }
    File::options().write(true).open(array.path("second")).unwrap().set_len(MIB + 1).unwrap();
    fs::remove_file(array.path("first")).unwrap();
    array.vafs(&["sync"]).ok();
    assert!(stream(&array.path("third"), u64::MAX) * 10 >= (first + second) * 8);
    array.assert_clean();
}

#[test]
fn a_sparse_tebibyte_stays_sparse_through_rebuild_and_restripe() {
    require!(can_mount());
    let Sample { mut array, .. } = Sample::new(2, 1);
    File::create(array.path("image")).unwrap().set_len(1 << 40).unwrap();
    for offset in [0, 1 << 30, 1 << 39, (1 << 40) - 64 * KIB] {
        overwrite(&array.path("image"), offset, &noise(offset, 64 * KIB));
    }
    array.remount();
    let tree = Tree::read(array.mnt());
    assert_eq!(tree.0[Path::new("image")].identity.2.len(), 4);
    array.degrade(&[1]);
    array.empty(1);
    array.vafs(&["rebuild"]).ok();
    let new = array.new_directory();
    array.vafs(&["add", &new]).ok();
    crate::members::assert_outlives_any(&array, 1, &tree);
    // A device has no path to look at, and is far too small to have taken the holes as data.
    for member in array.members.iter().filter(|member| member.is_dir()) {
        assert!(member.join("image").metadata().unwrap().blocks() * 512 < MIB);
    }
}

#[test]
fn data_that_is_not_committed_yet_is_not_taken_for_a_hole() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let file = File::create(array.path("image")).unwrap();
    file.set_len(64 * MIB).unwrap();
    file.sync_all().unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"fresh", 40 * MIB).unwrap();
    sh(array.dir(), "cp --sparse=always mnt/image copy").ok();
    assert_eq!(&fs::read(array.dir().join("copy")).unwrap()[40 * MIB as usize..][..5], b"fresh");
}
