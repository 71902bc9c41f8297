//! Room that only one volume can take.

use crate::{df, fill_up, script};
use vafs_tests::rig::{Array, Format, KIB, MIB, can_use_loop_disks};

#[test]
fn a_volume_writes_its_reservation_on_an_array_that_is_otherwise_full() {
    require!(can_use_loop_disks());
    for sizes_mib in [[96, 96, 96, 96], [64, 96, 160, 128]] {
        let array = Array::on_disks(&sizes_mib.map(|size| (Format::Ext4, size)), 1);
        let before = df(&array, "")[2];
        let text =
            "v volume create a --reserve 40M; v volume create b --reserve 10M; v volume create c
            says 'is free and not reserved' v volume set c --reserve 1G
            says 'more than the quota' v volume set a --quota 30M";
        script(&array, text);
        assert!(df(&array, "")[2] <= before - 50 * MIB);
        // Data, then names, and then a volume whose small files take far more than their size.
        for piece_bytes in [MIB, 4 * KIB] {
            assert_eq!(fill_up(&array.path("c/filler"), piece_bytes).1, libc::ENOSPC);
        }
        let text = "many() { for name in {1..3000}; do $1 $2/$name || return; done; }
            says 'No space' many mkdir c; small() { fill 30K $1; }; says 'No space' many small b";
        script(&array, text);
        array.remount();
        _ = fill_up(&array.path("c/filler"), 4 * KIB);
        assert!(
            df(&array, "a")[2] >= 40 * MIB - 4 * KIB && df(&array, "c")[2] == 0,
            "{:?}",
            df(&array, "a")
        );
        array.vafs(&["status"]).says("lower a reservation");
        script(&array, "fill 40M a/file; sync a/file; rm a/file");
        _ = fill_up(&array.path("c/filler"), MIB);
        script(&array, "fill 40M a/file; sync a/file");
        array.assert_clean();
    }
}

#[test]
fn lifting_a_reservation_gives_its_room_back_and_a_lack_is_told() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64); 3], 1);
    script(&array, "v volume create a --reserve 60M; says 'No space' fill 70M file; rm file");
    assert!(array.status()["withheld_bytes"].as_u64().unwrap() >= 60 * MIB);
    array.unmount();
    vafs_tests::rig::sh(
        array.dir(),
        "for disk in disk[12]; do fallocate -l 40M $disk/foreign; done",
    )
    .ok();
    array.mount();
    array.vafs(&["sync"]).ok();
    array.vafs(&["status"]).says("for the reservation of the volume \"/a\"");
    script(
        &array,
        "rm $top/disk?/foreign; v volume set a --reserve none; v sync; sleep 1.1; fill 70M file",
    );
    assert_eq!(array.status()["withheld_bytes"], 0);
}

#[test]
fn a_restripe_borrows_the_room_of_a_reservation() {
    require!(can_use_loop_disks());
    let mut array = Array::on_disks(&[(Format::Ext4, 64); 3], 1);
    script(&array, "v volume create a --reserve 40M; says 'No space' fill 200M file");
    let added = array.new_disk(Format::Ext4, 64);
    array.vafs(&["add", &added]).ok();
    script(&array, "fill 10M more; fill 40M a/file");
}
