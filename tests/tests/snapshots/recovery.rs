//! What an owner does after ransomware or a wrong `rm`.

use serde_json::json;
use vafs_tests::rig::{Array, Format, MIB, bash, can_mount, can_use_loop_disks, sized};

#[test]
fn a_rollback_brings_back_what_was_replaced_and_deleted_on_a_full_array_and_writes_little() {
    require!(can_use_loop_disks());
    let file_mib = sized(96, 1024);
    let array = Array::on_disks(&[(Format::Ext4, file_mib * 5 / 4 + 30); 3], 1);
    let script = format!(
        "head -c {file_mib}M /dev/urandom > ../photo; cp ../photo one; cp ../photo two
         ! cat /dev/zero > filler; truncate -s -{}M filler; $VAFS snapshot create good --at .
         for name in one two filler; do echo 'pay up' > $name; done; rm one filler; $VAFS sync --at .",
        file_mib / 5
    );
    bash(&array.mnt(), &script).ok();
    let before = array.total("written_bytes");
    array.vafs(&["snapshot", "rollback", "good"]).ok();
    array.vafs(&["sync"]).ok();
    let written = array.total("written_bytes") - before;
    println!("a rollback of two files of {file_mib} MiB writes {written} bytes");
    assert!(written < 2 * file_mib * MIB / 100);
    array.remount();
    bash(
        &array.mnt(),
        "cmp one ../photo; cmp two ../photo; grep -x 'pay up' .snapshots/before-*/two",
    )
    .ok();
    array.assert_clean();
}

#[test]
fn versions_and_restore_find_and_bring_back_paths_that_are_gone() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let run = |script: &str| {
        bash(
            &array.mnt(),
            &format!("s() {{ $VAFS snapshot \"$@\" --at {:?}; }}\n{script}", array.mnt()),
        )
    };
    run("$VAFS volume create home --at .; mkdir -p home/docs/deep; cd home; echo 1 > docs/deep/report; seq 9000 > docs/long
         s create --volume home one; s create --volume home two; echo 22 > docs/deep/report; s create --volume home three
         rm -r docs/deep; mv docs/long docs/long.locked; echo new > docs/new")
    .ok();
    let listed = run("cd home; s versions --json docs/deep/report").ok().stdout;
    let listed: Vec<serde_json::Value> = serde_json::from_str(&listed).unwrap();
    let shown: Vec<_> =
        listed.iter().map(|it| json!([it["snapshots"], it["size_bytes"], it["present"]])).collect();
    assert_eq!(shown, [json!([["one", "two"], 2, false]), json!([["three"], 3, false])]);
    run("s versions home/docs/new").ok().says("the present");
    run("s versions home/never").exits(1).says("in no snapshot");
    run("s restore one home/docs/new").exits(1).says("has no \"/home/docs/new\"");

    run("cd home; s restore three docs/deep/report; grep -x 22 docs/deep/report; [ ! -e docs/long ]").ok();
    run("cd home; s restore one .snapshots/one/docs; diff -r -x new -x '*.locked' docs .snapshots/one/docs; cat docs/new docs/long.locked").ok();
    run("cd home; rm docs/long; mkdir docs/long; echo 3 > docs/deep/report; s restore one docs")
        .exits(1)
        .says("is a directory now")
        .says("nothing was changed");
    run("grep -x 3 home/docs/deep/report").ok();
    run("cd home; mv docs moved; s restore one docs/long; s restore one docs; diff -r docs .snapshots/one/docs").ok();
    assert!(!array.vafs(&["events"]).ok().stdout.contains("damage"));
    array.assert_clean();
}

#[test]
fn a_dry_run_deletes_nothing_and_discarding_deletes_the_later_snapshots() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script = "echo old | tee moved > file; $VAFS snapshot create good --at .; head -c 3M /dev/zero > junk; echo bad > file
        for name in one two; do $VAFS snapshot create $name --at .; done; rm junk
        mv moved moved.locked; echo new > notes; cat moved.locked notes";
    bash(&array.mnt(), script).ok();
    array
        .vafs(&["snapshot", "delete", "--dry-run", "one", "two"])
        .ok()
        .says("would free about 3.0 MiB");
    array.vafs(&["snapshot", "delete", "--dry-run", "one"]).ok().says("would free about 0 B");
    array.vafs(&["snapshot", "rollback", "--discard-later", "good"]).ok().says("2 later snapshots");
    // The kernel has these names in its cache.
    bash(&array.mnt(), "[ ! -e moved.locked ]; [ ! -e notes ]").ok();
    assert_eq!(bash(&array.mnt(), "cat file moved; ls .snapshots").ok().stdout, "old\nold\ngood\n");
}

#[test]
fn too_few_members_serve_what_is_left_when_forced() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::mounted(2, 1);
    bash(
        &array.mnt(),
        "mkdir small; for name in $(seq 30); do echo $name > small/$name; done; seq 300000 > large",
    )
    .ok();
    array.unmount();
    let state = "find disk1 -type f -exec cksum {} + | sort";
    let before = bash(array.dir(), state).ok().stdout;
    bash(array.dir(), "$VAFS mount -o ro disk1 --at mnt").exits(1).says("-o ro,force");
    bash(array.dir(), "$VAFS mount -o ro,force disk1 --at mnt").ok();
    let script = "for name in $(seq 30); do ! text=$(cat small/$name) || { [ $text = $name ]; echo $name; }; done";
    assert!(bash(&array.mnt(), script).ok().stdout.lines().count() > 10);
    bash(&array.mnt(), "cat large > /dev/null").exits(1).says("Input/output error");
    bash(&array.mnt(), "touch new").exits(1).says("Read-only");
    array.vafs(&["status"]).exits(4).says("only what is left");
    array.unmount();
    assert_eq!(bash(array.dir(), state).ok().stdout, before);
}

#[test]
fn a_size_without_a_unit_is_remarked_on() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    array.vafs(&["volume", "create", "home", "--quota", "500"]).ok().says("500 is taken as bytes");
}

#[test]
fn discarding_in_all_volumes_begins_in_none_if_one_has_a_hold() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script = "v() { $VAFS \"$@\" --at .; }; v volume create home; v snapshot create --all-volumes all
        v snapshot create --volume home later; v snapshot hold --volume home later; echo work > precious";
    bash(&array.mnt(), script).ok();
    array
        .vafs(&["snapshot", "rollback", "--all-volumes", "--discard-later", "all"])
        .exits(1)
        .says("is held");
    bash(&array.mnt(), "grep work precious").ok();
}
