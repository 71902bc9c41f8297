//! Devices whose names change, and those that come late.

use crate::{can_use_devices, id_of, script, stock};
use vafs_tests::rig::{Array, Running, Tree, binary, vafs};

#[test]
fn the_id_finds_devices_under_new_names_late_ones_and_those_that_return() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 4], 1);
    let (tree, id) = (stock(&array), id_of(&array));
    array.unmount();
    array.device(1).attach(512);
    (2..=4).for_each(|number| array.device(number).detach());
    array.vafs(&["mount", &id]).exits(1).says("too few members");
    // As fstab has it.
    std::os::unix::fs::symlink(binary(), array.dir().join("mount.vafs")).unwrap();
    let mut helper = std::process::Command::new(array.dir().join("mount.vafs"));
    let helper = Running::start(helper.arg(&id).arg(array.mnt()).args(["-o", "defaults,wait=300"]));
    (2..=4).for_each(|number| array.device(number).attach(512));
    helper.finish().ok().says("healthy");
    array.unmount();

    array.device(3).detach();
    array.vafs(&["mount", &id]).ok().says("degraded");
    tree.assert_is_copied_to(array.mnt());
    script(&array, "cp -a mnt/a mnt/copy; $VAFS sync --at mnt");
    let tree = Tree::read(array.mnt());
    array.device(3).attach(512);
    array.wait_until_healthy();
    crate::assert_is_held_without(&array, 1, &tree);
}

#[test]
fn a_blank_device_is_rebuilt_in_place_under_any_name_if_it_is_the_member_s_own() {
    require!(can_use_devices());
    let mut array = Array::on_devices(&[64; 3], 1);
    let (tree, id) = (stock(&array), id_of(&array));
    array.unmount();
    array.empty(2);
    array.device(2).attach(512);
    array.vafs(&["mount", &id]).ok().says("degraded");
    array.vafs(&["rebuild"]).ok().says("healthy");
    crate::assert_is_held_without(&array, 1, &tree);
}

#[test]
fn an_id_that_no_device_has_is_told() {
    require!(can_use_devices());
    vafs(["status", &"a".repeat(32)]).exits(1).says("no device");
}
