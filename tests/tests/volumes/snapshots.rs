//! Each volume's own snapshots, those of its owner, and backups of all volumes.

use crate::{script, volume};
use vafs_tests::rig::{Array, MIB, Tree, can_mount, has_tools};

#[test]
fn a_snapshot_holds_its_own_volume_and_says_what_it_leaves_out() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; v volume create b; for dir in . a b; do fill 2M $dir/file; done
        v snapshot create outer 2>&1 | grep -q 'leaves out the volumes /a, /b'
        v send outer 2>&1 > $top/stream | grep -q 'leaves out the volumes /a, /b'
        [ $(stat -c %s $top/stream) -lt 3000000 ]; [ -z "$(ls -A .snapshots/outer/a)" ]
        v snapshot create --volume a own; cp a/file $top/old; rm a/file b/file
        cmp $top/old a/.snapshots/own/file; [ "$(ls .snapshots)" = outer ]; [ -z "$(ls b/.snapshots)" ]
        [ "$(v snapshot diff --volume a own)" = 'removed  /file' ]; [ -z "$(v snapshot diff outer)" ]
        says 'has no snapshot' v snapshot delete --volume b own; says 'no volume' v snapshot list --volume c
        [ "$(cd a/.snapshots/own; pwd -P)" = $at/a/.snapshots/own ]
        v snapshot auto --volume b --keep yearly=1; [ $(ls b/.snapshots | wc -l) = 1 ]; [ "$(ls .snapshots)" = outer ]
        v snapshot create --all-volumes all; touch a/new new; [ $(v snapshot diff --all-volumes all | wc -l) = 2 ]
        v snapshot rollback --all-volumes all; [ ! -e a/new ]; [ ! -e new ]
        v snapshot delete --all-volumes all; [ ! -e b/.snapshots/all ]
    "#;
    script(&array, text);
    let held = |path| volume(&array, path)["snapshot_bytes"].as_u64().unwrap() / MIB;
    assert_eq!([held("/a"), held("/b")], [2, 0]);
    let listed = array.vafs(&["snapshot", "list", "--json", "--volume", "a"]).json();
    assert_eq!([&listed[0]["volume"], &listed[0]["name"]], ["/a", "own"]);
}

#[test]
fn all_volumes_are_taken_at_one_instant() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; v volume create b; touch a/log b/log
        (while [ ! -e $top/stop ]; do for dir in a b; do echo -n x >> $dir/log; done; done) &
        for name in {1..10}; do v snapshot create --all-volumes $name; done; touch $top/stop; wait
        for name in {1..10}; do
            set -- $(stat -c %s {a,b}/.snapshots/$name/log); [[ $(($1 - $2)) = [01] ]]
        done; [ $2 -gt 0 ]
    "#;
    script(&array, text);
}

#[test]
fn an_owner_takes_and_removes_only_their_own_snapshots_and_only_so_many() {
    require!(can_mount() && has_tools(&["setpriv"]));
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create mine --quota 4M --owner 4000 --owner-snapshots 5; v volume create theirs
        v snapshot create --volume mine admin; v snapshot create root; cd mine; cp $VAFS $top/vafs
        guest sh -c 'echo one > file'; guest mkdir .snapshots/a; guest rm file; [ $(guest cat .snapshots/a/file) = one ]
        says exists guest mkdir .snapshots/a; says Read-only guest touch .snapshots/file .snapshots/a/file
        says 'not permitted' guest rmdir .snapshots/admin; says Read-only guest mv .snapshots/{a,b}
        says denied guest mkdir ../theirs/.snapshots/a; says Read-only mkdir ../.snapshots/a
        says 'belongs to user 0' guest $top/vafs snapshot delete admin --volume mine --at $at
        v snapshot hold --volume mine a; says 'not permitted' guest rmdir .snapshots/a
        v snapshot hold --volume mine a --release; guest rmdir .snapshots/a; [ ! -e .snapshots/a ]
        guest mkdir .snapshots/{1..5}; says quota guest mkdir .snapshots/6; guest rmdir .snapshots/{1..5}
        for name in 1 2; do fill 3M file; guest mkdir .snapshots/$name; rm file; done
        says quota guest mkdir .snapshots/3; guest rmdir .snapshots/1; guest mkdir .snapshots/3
        ls -l ../theirs/.snapshots; chown 4000 ../theirs; guest mkdir ../theirs/.snapshots/a
    "#;
    script(&array, text);
}

#[test]
fn a_rollback_leaves_nested_volumes_and_the_way_to_them() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        echo old > file; touch taken; v snapshot create early; rm taken; v snapshot create before
        v volume create home/ann; echo kept > home/ann/file; echo new | tee file home/file
        v snapshot rollback before
        [ "$(cat file home/ann/file | xargs)" = 'old kept' ]; [ "$(ls home)" = ann ]; [ $(stat -c %h . home | xargs | tr -d ' ') = 33 ]
        v volume create taken; says 'the volume "/taken" is in the way' v snapshot rollback early; [ -d taken ]
    "#;
    script(&array, text);
    array.assert_clean();
}

#[test]
fn all_volumes_are_backed_up_in_one_stream_that_removes_none() {
    require!(can_mount());
    let (array, backup) = (Array::mounted(2, 1), Array::mounted(1, 1));
    let receive = format!("receive() {{ $VAFS receive --at {:?} \"$@\"; }}", backup.mnt());
    let text = r#"
        v volume create home/a --quota 9M --reserve 1M --owner 4000; v volume create home/a/inner
        for dir in . home/a home/a/inner; do fill 1M $dir/file; done
        v snapshot create --all-volumes one; v send one --all-volumes > $top/one
        says 'takes `vafs receive --all-volumes`' receive < $top/one
        says '2 other volumes were received' receive --all-volumes < <(head -c 2500000 $top/one)
        receive --all-volumes < $top/one; receive --all-volumes < $top/one | grep -q 'Nothing to do'
        v volume create later; for dir in . home/a later; do echo more >> $dir/file; done
        v snapshot create --all-volumes two; v volume create unsent
        v send two --from one --all-volumes 2> $top/said | receive --all-volumes; grep -q /unsent $top/said
        v volume delete unsent
    "#;
    script(&array, &format!("{receive}\n{text}"));
    Tree::read(array.mnt()).assert_is_copied_to(backup.mnt());
    let copy = volume(&backup, "/home/a");
    assert_eq!([&copy["quota_bytes"], &copy["reserved_bytes"]], [9 * MIB, 0]);
    let text = r#"
        v volume delete later --force; v snapshot create --all-volumes three
        v send three --from two --all-volumes > $top/three
        says 'volume "/later"; `vafs volume delete`' receive --all-volumes < $top/three
    "#;
    script(&array, &format!("{receive}\n{text}"));
    assert!(backup.path("later/file").exists());
}

#[test]
fn one_volume_is_received_into_another_of_the_same_array() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        for name in a b c; do v volume create $name; done; mkdir a/dir; fill 1M a/dir/file
        v snapshot create --volume a one; echo more >> a/dir/file; v snapshot create --volume a two
        for name in b c; do
            v send --volume a one | v receive --volume $name
            v send --volume a two --from one | v receive --volume $name
        done
        [ $(stat -c %s a/.snapshots/one/dir/file) = 1048576 ]
    "#;
    script(&array, text);
    for copy in ["b", "c"] {
        Tree::read(array.path("a")).assert_is_copied_to(array.path(copy));
        assert_eq!(crate::used(&array, &format!("/{copy}")), crate::used(&array, "/a"));
    }
}

#[test]
fn an_owner_s_snapshot_neither_blocks_nor_joins_one_of_all_volumes() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; echo early > a/file; mkdir a/.snapshots/{all,root}; ls a/.snapshots/all; echo late > a/file
        v snapshot create --all-volumes all; [ "$(cat a/.snapshots/{all,owner-*}/file | xargs)" = 'late early' ]
        v snapshot create root; v send root --all-volumes 2>&1 > /dev/null | grep -q 'leaves out the volume /a'
        v snapshot rollback --all-volumes root; [ $(cat a/file) = late ]
        v snapshot delete --all-volumes root; [ -d a/.snapshots/root ]
    "#;
    script(&array, text);
}

#[test]
fn a_volume_that_is_refused_holds_up_no_other_of_its_stream() {
    require!(can_mount());
    let (array, backup) = (Array::mounted(2, 1), Array::mounted(1, 1));
    let text = r#"
        for name in a b c; do v volume create $name; done
        v snapshot create --all-volumes one; v send one --all-volumes | $VAFS receive --at $to --all-volumes
        v volume create a/new; for name in a b c; do fill 1M $name/file; done; touch $to/a/changed
        v snapshot create --all-volumes two; v send two --from one --all-volumes > $top/two
        says 'volume "/a", files here have changed' $VAFS receive --at $to --all-volumes < $top/two
        cmp b/file $to/b/file; cmp c/file $to/c/file; [ "$(ls $to/a)" = changed ]
    "#;
    script(&array, &format!("to={:?}\n{text}", backup.mnt()));
}

#[test]
fn changes_that_wait_for_a_rollback_keep_out_none_of_another_volume() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let text = r#"
        v volume create a; v volume create b; mkdir a/{1..16}
        is_patching() { [[ $(v status --json) = *'"patching": true'* ]]; }
        # Ever longer rollbacks, until one outlasts the changes in the other volume.
        for count in 500 2000 8000 32000; do
            mkdir a/many; seq $count | split -a 5 -l 1 - a/many/; v snapshot create --volume a $count; rm -r a/many
            v snapshot rollback --volume a $count & until is_patching || ! kill -0 $!; do :; done
            for name in {1..16}; do touch a/$name/late & done
            mkdir b/$count; echo data > b/file; mv b/file b/$count
            if is_patching; then wait; [ $(ls a/*/late | wc -l) = 16 ]; exit; fi
            wait; rm -r a/many
        done
        false
    "#;
    script(&array, text);
}
