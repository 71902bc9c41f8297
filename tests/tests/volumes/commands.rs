//! Making and deleting volumes, and what their borders forbid.

use crate::{script, volume};
use vafs_tests::rig::{Array, Format, MIB, can_mount, can_use_loop_disks, has_tools, sized};

#[test]
fn a_volume_is_made_of_a_new_or_empty_directory_and_of_nothing_else() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        [ ! -e home ]; v volume create home/ann/ --quota 1.5G --owner 4000:5; [ $(stat -c %u:%g home/ann) = 4000:5 ]
        mkdir -m 711 empty; inode=$(stat -c %i empty); v volume create /empty; [ $(stat -c %i.%a empty) = $inode.711 ]
        mkdir full $top/bound; trap 'umount $top/bound' EXIT; touch full/file file; ln -s full symlink
        says 'not empty' v volume create full; says 'a volume already' v volume create ./home/ann
        for path in file file/below symlink; do says directory v volume create $path; done
        for path in ../up a/.snapshots $'a\nb' $'\xff'; do says "cannot be a volume's path" v volume create "$path"; done
        says 'a volume already' v volume create /; says 'no user' v volume create x --owner nobody-at-all
        mount --bind full $top/bound; says 'write "full/x"' v volume create $top/bound/x
        says 'write "x"' v volume create $at/x; says 'expected a size' v volume create x --quota lots
        says 'is free' v volume create x --reserve 1P; says 'no volume "/x"' v volume set x --quota 1G
        says 'nothing to set' v volume set empty; says 'cannot be deleted' v volume delete /
        [ "$(ls | xargs)" = 'empty file full home symlink' ]
        pids=; for name in {1..8}; do v volume create many/$name & pids="$pids $!"; done
        for pid in $pids; do wait $pid; done
    "#;
    script(&array, text);
    array.remount();
    let found = volume(&array, "/home/ann");
    assert_eq!(
        [&found["quota_bytes"], &found["reserved_bytes"], &found["snapshot_bytes"]],
        [1536 * MIB, 0, 0]
    );
}

#[test]
fn names_do_not_cross_a_border_and_the_way_to_a_volume_stays() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create home/a; v volume create home/b; echo data > home/a/file; mkdir other
        says cross-device ln home/a/file home/b; says cross-device ln home/a/file .
        inode=$(stat -c %i home/a/file); mv home/a/file home/b; [ $(stat -c %i home/b/file) != $inode ]
        says busy mv home moved; says busy mv home/a home/c; says busy rmdir home/a; says busy mv -T other home/a
        v volume delete home/a; v volume delete home/b --force; mv home moved; rmdir moved
    "#;
    script(&array, text);
}

#[test]
fn deleting_a_volume_takes_force_for_its_contents_and_leaves_nothing() {
    require!(can_mount() && has_tools(&["chattr", "setfattr"]));
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; v volume create a/inner; v snapshot create outer; v sync
        mkdir -p a/{1..3}/{1..3}; touch a/2/2/{1..300}; fill 1M a/1/large; ln a/1/large a/link
        setfattr -n user.long -v $(printf %9000s | tr ' ' x) a; chattr +i a/1/large a/3; ls -lR a > /dev/null
        says 'delete that first' v volume delete a --force
        v snapshot create --volume a/inner one; says 'holds snapshots' v volume delete a/inner
        v snapshot hold --volume a/inner one; says 'is held' v volume delete a/inner --force
        v snapshot hold --volume a/inner one --release; v volume delete a/inner --force
        says 'holds files' v volume delete a; v snapshot auto --volume a --keep hourly=1
        exec 3< a/link; v volume delete a --force; [ ! -e a ]; [ $(wc -c <&3) = 1048576 ]; exec 3<&-
        [ -d .snapshots/outer/a ]; [ -z "$(ls -A .snapshots/outer/a)" ]; v snapshot delete outer
    "#;
    script(&array, text);
    array.remount();
    assert_eq!(array.status()["volumes"].as_array().unwrap().len(), 0);
    // The root and the catalog.
    assert_eq!(array.member(1).join(".vafs/objects/0").read_dir().unwrap().count(), 2);
    array.assert_clean();
}

#[test]
fn a_thousand_volumes_of_a_tebibyte_take_under_100_mib() {
    require!(can_use_loop_disks());
    let (array, count) = (Array::on_disks(&[(Format::Ext4, 2560); 6], 2), sized(50, 1000));
    let raw_bytes = || {
        array.vafs(&["sync"]).ok();
        let spaces = array.members.iter().map(|it| rustix::fs::statvfs(it).unwrap());
        spaces.map(|it| (it.f_blocks - it.f_bfree) * it.f_frsize).sum::<u64>()
    };
    let before = raw_bytes();
    script(
        &array,
        &format!("for name in $(seq {count}); do v volume create home/$name --quota 1T; done"),
    );
    let bytes = raw_bytes() - before;
    println!("{count} volumes take {} KiB on all members", bytes >> 10);
    assert!(bytes < 100 * MIB * count / 1000, "{bytes}");
    array.remount();
    assert_eq!(array.status()["volumes"].as_array().unwrap().len() as u64, count);
}

#[test]
fn deleting_without_force_spares_what_is_added_meanwhile() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        for round in {1..30}; do
            v volume create $round; v volume delete $round 2> /dev/null &
            sleep 0.0$((round / 10))$((round % 10))
            if echo data 2> /dev/null > $round/file; then wait; [ $(cat $round/file) = data ]; else wait; fi
        done
    "#;
    script(&array, text);
}

#[test]
fn snapshots_keep_the_xattrs_of_a_directory_that_becomes_a_volume() {
    require!(can_mount() && has_tools(&["setfattr"]));
    let array = Array::mounted(2, 1);
    let text = r#"
        mkdir a long; setfattr -n user.tag -v old a; setfattr -n user.tag -v $(printf %3000s | tr ' ' x) long
        v snapshot create one; says 'of xattrs' v volume create long
        is_kept() { [ $(getfattr --only-values -n user.tag .snapshots/one/a) = old ]; }
        v volume create a; is_kept; setfattr -n user.tag -v new a; is_kept; v volume delete a; is_kept
    "#;
    script(&array, text);
    array.remount();
    script(&array, "[ $(getfattr --only-values -n user.tag .snapshots/one/a) = old ]");
}
