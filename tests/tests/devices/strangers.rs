//! Devices that are not the array's to write.

use crate::{can_use_devices, script, stock};
use vafs_tests::rig::{Array, MIB, has_tools, noise};

fn blank(count: usize) -> Array {
    let mut array = Array::blank(0);
    (0..count).for_each(|_| drop(array.new_device(64)));
    array
}

fn digests(array: &mut Array) -> Vec<String> {
    (1..=array.members.len()).map(|number| array.device(number).digest()).collect()
}

#[test]
fn a_device_that_holds_something_takes_wipe_and_mount_formats_none() {
    require!(can_use_devices() && has_tools(&["mkfs.ext4", "mkswap"]));
    let mut array = blank(5);
    script(&array, "mkfs.ext4 -q disk3; mkswap -q disk4");
    // A partition table with no partitions.
    array.device(5).overwrite(510, &[0x55, 0xaa]);
    let before = digests(&mut array);
    let text = r#"
        says '"disk3" holds ext4' $VAFS create disk1 disk2 disk3; says 'holds swap' $VAFS create disk1 disk4
        says 'partition table' $VAFS create disk5 disk1; says 'same device' $VAFS create --wipe disk3 $(readlink disk3)
        says 'has not made a member' $VAFS mount disk1 disk2; says 'none of 2' $VAFS create --wipe --parity 2 disk3 disk4
        mkdir full; touch full/file; says 'not empty' $VAFS create --wipe disk3 full
    "#;
    script(&array, text);
    assert_eq!(digests(&mut array), before);
    array.offline(&["create", "--wipe"]).ok().says("mount it by its id");
    script(
        &array,
        "for disk in disk?; do [ \"$(blkid -p -o value -s LABEL -s PTTYPE $disk)\" = vafs ]; done; says 'already belongs' $VAFS create disk1 disk2",
    );
    array.offline(&["create", "--wipe", "--parity", "2"]).ok().says("3+2");
}

#[test]
fn a_device_that_is_in_use_or_too_small_is_refused_even_with_wipe() {
    require!(can_use_devices() && has_tools(&["mkfs.ext4"]));
    let (mut array, other) = (blank(3), Array::on_devices(&[64; 2], 1));
    array.device(3).resize(63);
    let text = r#"
        mkfs.ext4 -q disk1; mkfs.ext4 -q disk2; mkdir in; mount disk2 in; trap 'umount in' EXIT
        says 'mounted or in use' $VAFS create --wipe disk1 disk2; says 'mounted or in use' $VAFS create disk2 disk1
        says 'too small' $VAFS create --wipe disk1 disk3; says 'in use' $VAFS create --wipe disk1 $member
        says 'same device' $VAFS add --wipe --at $at $member; says 'in use' mkfs.ext4 -qF $member
        $VAFS degrade --fail 1 --at $at; says 'member 1 of this array' $VAFS add --wipe --at $at $member
        $VAFS mount -o remount,ro --at $at $member; says 'in use' $VAFS create --wipe disk1 ${member%1}2
        says 'in use' mkfs.ext4 -qF ${member%1}2; says read-only $VAFS add --wipe --at $at disk1
        [ $(blkid -p -o value -s TYPE disk1) = ext4 ]
    "#;
    script(&array, &format!("member={:?}; at={:?}\n{text}", other.member(1), other.mnt()));
    other.remount();
    other.vafs(&["rebuild"]).ok().says("healthy");
}

#[test]
fn a_stranger_under_a_member_s_old_name_is_left_untouched() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    let tree = stock(&array);
    array.unmount();
    // The loop device keeps its name, and has another file with no signature.
    array.device(2).overwrite(0, &noise(1, 64 * MIB));
    script(&array, "mv disk2.img stranger; cp stranger copy");
    array.try_mount(&[]).ok().says("degraded");
    array.vafs(&["rebuild", "--force"]).exits(1).says("vafs replace 2");
    script(&array, "cmp stranger copy");
    array.vafs(&["rebuild", "--replace", "2", "--with", "disk2"]).ok();
    crate::assert_is_held_without(&array, 1, &tree);
}

#[test]
fn a_member_that_was_given_a_filesystem_is_no_longer_one_though_its_last_label_is_left() {
    require!(can_use_devices() && has_tools(&["mkswap"]));
    let mut array = Array::on_devices(&[64; 3], 1);
    array.unmount();
    script(&array, "mkswap -q disk3");
    let before = array.device(3).digest();
    array.try_mount(&[]).ok().says("degraded");
    array.vafs(&["rebuild"]).exits(1).says("holds swap");
    assert_eq!(array.device(3).digest(), before);
    array.vafs(&["rebuild", "--replace", "3", "--with", "disk3", "--wipe"]).ok().says("healthy");
}

#[test]
fn a_member_that_the_array_cannot_do_without_is_not_wiped_to_be_replaced() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    array.degrade(&[3]);
    let tree = stock(&array);
    array.vafs(&["degrade", "--fail", "1", "--force"]).ok();
    let before = array.device(1).digest();
    assert_ne!(
        array.vafs(&["rebuild", "--replace", "1", "--with", "disk1", "--wipe"]).code,
        Some(0)
    );
    assert_eq!(array.device(1).digest(), before);
    array.vafs(&["rebuild"]).ok();
    array.degrade(&[3]);
    array.unmount();
    array.offline(&["rebuild", "--replace", "1", "--with", "disk1", "--wipe"]).exits(1);
    array.mount();
    tree.assert_is_copied_to(array.mnt());
}

#[test]
fn a_device_that_ends_in_another_s_superblock_is_not_taken_for_a_member_that_has_grown() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    array.unmount();
    array.device(1).resize(65);
    // Where md 0.90 has its own: the magic number and the version.
    array
        .device(1)
        .overwrite(65 * MIB - (64 << 10), &[0xa92b_4efc_u32, 0, 90].map(u32::to_le_bytes).concat());
    let before = array.device(1).digest();
    array.try_mount(&[]).ok().says("degraded");
    stock(&array);
    assert_eq!(array.device(1).digest(), before);
}
