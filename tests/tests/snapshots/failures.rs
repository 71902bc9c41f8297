//! What only snapshots hold is as safe as the rest.

use crate::life::Life;
use std::fs;
use vafs_tests::rig::{Array, MIB, Tree, bash, can_mount, noise, sized};

/// Reads every snapshot with each choice of so many members left out, or with some of the choices.
fn assert_outlives(life: &Life, parity: usize) {
    let array = &life.array;
    array.assert_clean();
    let members = array.status()["members"].as_array().unwrap().clone();
    let paths: Vec<_> = members.iter().map(|it| it["path"].as_str().unwrap()).collect();
    array.unmount();
    let choices = (0..1_u32 << paths.len()).filter(|set| set.count_ones() as usize == parity);
    for absent in choices.step_by(sized(4, 1)) {
        let present = paths.iter().enumerate().filter(|it| absent >> it.0 & 1 == 0).map(|it| *it.1);
        array.vafs(&[&["mount", "-o", "ro"][..], &present.collect::<Vec<_>>()].concat()).ok();
        life.assert_intact();
        array.unmount();
    }
    array.vafs(&[&["mount"][..], &paths].concat()).ok();
}

#[test]
fn snapshots_outlive_any_m_members_after_rebuild_catch_up_add_remove_and_reshape() {
    require!(can_mount());
    let mut life = Life::on(Array::mounted(3, 2), 3);
    assert_outlives(&life, 2);

    life.array.degrade(&[2, 4]);
    life.take("degraded");
    crate::life::change(&life.array.mnt(), 4);
    life.delete("1");
    life.assert_intact();
    let spare = life.array.new_directory();
    life.array.vafs(&["rebuild", "--replace", "2", "--with", &spare]).ok();
    life.array.vafs(&["rebuild"]).ok();
    assert_outlives(&life, 2);

    let spare = life.array.new_directory();
    for (job, parity) in
        [(&["add", &spare][..], 2), (&["remove", "1"], 2), (&["reshape", "--parity", "1"], 1)]
    {
        life.array.vafs(job).ok();
        assert_outlives(&life, parity);
    }
}

#[test]
fn salvage_copies_each_snapshot_and_links_what_they_share() {
    require!(can_mount());
    let life = Life::on(Array::mounted(2, 1), 2);
    let (array, present) = (&life.array, Tree::read(life.array.mnt()));
    array.unmount();
    bash(array.dir(), "rm -r disk2; mkdir disk2").ok();
    array.offline(&["salvage", "--to", "out"]).ok();
    for (name, tree) in &life.snapshots {
        tree.assert_is_copied_to(array.dir().join("out/.snapshots").join(name));
    }
    bash(
        array.dir(),
        "cd out; [ docs/fifo -ef .snapshots/0/docs/fifo ] && [ ! large -ef .snapshots/0/large ]",
    )
    .ok();
    array.offline(&["salvage", "--to", "bare", "--no-snapshots"]).ok();
    present.assert_is_copied_to(array.dir().join("bare"));
}

/// Overwrites every copy of some bytes that the members have, and the parity of those.
fn destroy(array: &Array, name: &str, bytes: &[u8]) {
    array.unmount();
    let subfiles: Vec<_> = array.members.iter().map(|member| member.join(name)).collect();
    let find = |path| fs::read(path).unwrap().chunks(4096).position(|block| block == bytes);
    let row = subfiles.iter().find_map(find).expect("a member has the block");
    for subfile in subfiles {
        bash(
            array.dir(),
            &format!("dd if=/dev/urandom of={subfile:?} bs=4K count=1 seek={row} conv=notrunc"),
        )
        .ok();
    }
    array.mount();
}

#[test]
fn a_file_that_is_damaged_only_in_a_snapshot_is_named_with_it() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let (old, new) = (noise(1, MIB), noise(2, MIB));
    fs::write(array.path("file"), &old).unwrap();
    array.vafs(&["snapshot", "create", "then"]).ok();
    fs::write(array.path("file"), &new).unwrap();
    array.vafs(&["snapshot", "create", "now"]).ok();
    destroy(&array, "file", &old[..4096]);

    array.vafs(&["scrub"]).exits(4).says("lost: /.snapshots/then/file");
    assert_eq!(array.status()["damaged"], serde_json::json!(["/.snapshots/then/file"]));
    array.vafs(&["status"]).exits(4).says("delete the snapshots that hold them");
    assert!(fs::read(array.path(".snapshots/then/file")).is_err());
    assert!(fs::read(array.path(".snapshots/now/file")).unwrap() == new);
    bash(array.dir(), "$VAFS send then --at mnt > stream").exits(1).says("is damaged");
    array.vafs(&["snapshot", "delete", "then"]).ok();
    array.vafs(&["scrub"]).ok();
    assert_eq!(array.status()["state"], "healthy");
}

#[test]
fn a_block_that_is_lost_can_be_overwritten_and_stays_lost_in_the_snapshot() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let old = noise(1, MIB);
    fs::write(array.path("file"), &old).unwrap();
    array.vafs(&["snapshot", "create", "then"]).ok();
    destroy(&array, "file", &old[..4096]);
    bash(&array.mnt(), "dd if=/dev/zero of=file bs=1M count=1 conv=notrunc,fsync").ok();
    array.remount();
    assert!(fs::read(array.path("file")).unwrap() == vec![0; MIB as usize]);
    bash(&array.mnt(), "head -c 4K .snapshots/then/file").exits(1).says("Input/output error");
    bash(&array.mnt(), "tail -c 512K .snapshots/then/file > ../tail").ok();
    assert!(fs::read(array.dir().join("tail")).unwrap() == old[512 << 10..]);
    array.vafs(&["snapshot", "rollback", "then"]).exits(1).says("is done").says("\"/file\"");
    bash(&array.mnt(), "head -c 4K file").exits(1).says("Input/output error");
    bash(&array.mnt(), "tail -c 512K file | cmp - ../tail").ok();
}

#[test]
fn scrub_names_a_deleted_file_of_which_nothing_is_left() {
    only_on_directories!();
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script =
        "echo bytes > mnt/file; id=$(stat -c %i mnt/file); $VAFS snapshot create then --at mnt
        rm mnt/file; $VAFS unmount mnt; rm disk?/.vafs/objects/0/$id";
    bash(array.dir(), script).ok();
    array.mount();
    array.vafs(&["scrub"]).exits(4).says("lost: /.snapshots/then/file");
    array.vafs(&["snapshot", "delete", "then"]).ok();
    array.vafs(&["scrub"]).ok();
}

#[test]
fn files_that_lost_their_headers_are_restored_or_deleted_and_backups_and_rollbacks_go_on() {
    only_on_directories!();
    require!(can_mount());
    let (array, backup) = (Array::mounted(2, 1), Array::mounted(2, 1));
    let run = |script: &str| bash(array.dir(), &format!("to={:?}\n{script}", backup.mnt()));
    run("seq 50000 > mnt/restored; seq 9 > mnt/deleted; echo old > mnt/other
        $VAFS snapshot create one --at mnt; $VAFS send one --at mnt | $VAFS receive --at $to; $VAFS unmount mnt
        for subfile in disk?/{restored,deleted}; do dd if=/dev/zero of=$subfile bs=100 count=1 conv=notrunc; done").ok();
    array.mount();
    run("echo good > mnt/restored; rm mnt/deleted; echo new > mnt/other; $VAFS snapshot create two --at mnt
        $VAFS send two --from one --at mnt | $VAFS receive --at $to; diff -r mnt $to").ok();

    array.vafs(&["snapshot", "rollback", "one"]).exits(1).says("is done").says("and 1 more");
    run("$VAFS snapshot delete $(ls mnt/.snapshots) --at mnt; rm mnt/deleted").ok();
    array.remount();
    assert_eq!(run("cat mnt/*; stat -c %h mnt/restored").ok().stdout, "old\ngood\n1\n");
    array.assert_clean();
}
