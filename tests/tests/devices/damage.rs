//! Devices that are overwritten in part, and those that die.

use crate::{assert_is_held_without, can_use_devices, script, stock};
use vafs_tests::rig::{Array, MIB, Tree, noise, sized};

/// Does what `status` would tell the owner to.
fn mend(array: &Array) {
    array.vafs(&["rebuild"]).ok();
    array.vafs(&["scrub"]).ok();
    array.vafs(&["rebuild"]).ok();
    array.assert_clean();
}

#[test]
fn overwriting_any_mebibyte_of_a_device_loses_nothing() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    let tree = stock(&array);
    // The labels, the journal, the bitmaps, the inodes, the log, and small and large files.
    let offsets_kib: Vec<u64> = sized(
        vec![0, 1024, 8192, 9224, 10240, 9216, 13312, 64512],
        (0..=126).map(|half| half * 512).collect(),
    );
    for (round, &kib) in offsets_kib.iter().enumerate() {
        for state in sized(round % 3..round % 3 + 1, 0..3) {
            println!("at {kib} KiB, in state {state}");
            match state {
                0 => array.unmount(),
                1 => array.kill(),
                _ => {}
            }
            array.device(2).overwrite(kib << 10, &noise(kib, MIB));
            (state < 2).then(|| array.mount());
            tree.assert_is_copied_to(array.mnt());
            mend(&array);
            assert_is_held_without(&array, 1, &tree);
        }
    }
}

#[test]
fn a_device_that_dies_under_load_fails_no_program() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[96; 3], 1);
    stock(&array);
    array.device(3).resize(0);
    script(&array, " mkdir mnt/new; cp -a mnt/a mnt/new; cmp mnt/{,new/}a/large; sync mnt/new");
    let tree = Tree::read(array.mnt());
    array.vafs(&["status"]).exits(3);
    array.device(3).resize(96);
    array.vafs(&["rebuild"]).ok();
    assert_is_held_without(&array, 1, &tree);
}
