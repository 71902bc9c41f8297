//! `send` and `receive`, between arrays of different shapes.

use crate::life::{Life, assert_shows, change};
use vafs_tests::rig::{Array, Ran, Tree, bash, can_mount};

/// Runs a script in which `$from` and `$to` are the two mounts.
fn between(from: &Array, to: &Array, script: &str) -> Ran {
    bash(to.dir(), &format!("from={:?} to={:?}\n{script}", from.mnt(), to.mnt()))
}

fn pipe(from: &Array, to: &Array, what: &str) -> Ran {
    between(
        from,
        to,
        &format!("$VAFS send {what} --at $from | gzip -1 | gunzip | $VAFS receive --at $to"),
    )
}

#[test]
fn a_receiver_equals_the_sender_and_can_send_everything_back() {
    require!(can_mount());
    let mut life = Life::on(Array::mounted(3, 2), 3);
    let backup = Array::mounted(2, 1);
    for (what, (name, tree)) in ["0", "1 --from 0", "2 --from 1"].into_iter().zip(&life.snapshots) {
        pipe(&life.array, &backup, what).ok().says(&format!("Received snapshot {name}"));
        assert_shows(tree, backup.mnt());
    }
    backup.remount();
    life.assert_is_below(&backup.mnt());
    backup.assert_clean();

    let restored = Array::mounted(1, 1);
    pipe(&backup, &restored, "2").ok();
    life = Life { array: restored, snapshots: life.snapshots.split_off(2) };
    change(&life.array.mnt(), 3);
    life.take("3");
    pipe(&life.array, &backup, "3 --from 2").ok();
    life.assert_is_below(&backup.mnt());
}

#[test]
fn a_cut_damaged_or_misdirected_stream_is_refused_and_changes_nothing() {
    require!(can_mount());
    let life = Life::on(Array::mounted(2, 1), 2);
    let (from, to) = (&life.array, &Array::mounted(2, 1));
    between(from, to, "$VAFS send 0 --at $from > whole; $VAFS send 1 --from 0 --at $from > later")
        .ok();
    let refused = |stream: &str, cause: &str| {
        let before = (Tree::read(to.mnt()), to.vafs(&["snapshot", "list", "--json"]).ok().json());
        let script = format!("set +o pipefail; ({stream}) | $VAFS receive --at $to");
        between(from, to, &script).exits(1).says(cause).says("nothing was changed");
        before.0.assert_is_at(to.mnt());
        assert_eq!(to.vafs(&["snapshot", "list", "--json"]).ok().json(), before.1);
    };
    let spoiled = |file: &str| {
        refused(&format!("head -c 200000 {file}"), "cut short");
        refused(&format!("head -c -1 {file}"), "cut short");
        refused(&format!("head -c 200000 {file}; printf xy; tail -c +200003 {file}"), "damaged");
        refused(&format!("cat {file} {file}"), "more follows");
        refused(&format!("gzip -1 < {file}"), "not a stream");
    };
    refused("true", "empty");
    refused("cat later", "not here");
    spoiled("whole");
    bash(&to.mnt(), "touch own").ok();
    refused("cat whole", "needs an empty target");
    between(from, to, "rm $to/own; $VAFS snapshot create 0 --at $to").ok();
    refused("cat later", "is another");
    between(from, to, "$VAFS snapshot delete 0 --at $to; $VAFS receive --at $to < whole").ok();
    refused("cat whole", "here already");
    spoiled("later");
    bash(&to.mnt(), "echo changed | dd of=large conv=notrunc; rm small").ok();
    refused("cat later", "have changed");
    between(from, to, "$VAFS snapshot rollback 0 --at $to; $VAFS receive --at $to < later").ok();
    life.assert_is_below(&to.mnt());
    assert_shows(&life.snapshots[1].1, to.mnt());
}

#[test]
fn a_receiver_that_is_killed_keeps_nothing_of_the_stream() {
    only_on_directories!();
    require!(can_mount());
    let life = Life::on(Array::mounted(2, 1), 1);
    let to = Array::mounted(2, 1);
    let script = format!(
        "$VAFS send 0 --at $from > whole; mkfifo pipe; $VAFS receive --at $to < pipe & exec 3> pipe
        head -c 30M whole >&3; $VAFS sync --at $to; ls -A $to; kill -KILL {}; ! wait $!",
        to.pid().as_raw_nonzero()
    );
    assert_eq!(between(&life.array, &to, &script).ok().stdout, "");
    to.mount();
    let subfiles = || bash(to.dir(), "find disk1/.vafs/objects -type f | wc -l").ok().stdout;
    // The root, the catalog and the map of ids.
    vafs_tests::rig::wait_until("what was staged is gone", || subfiles() == "3\n");
    between(&life.array, &to, "$VAFS receive --at $to < whole").ok();
    life.assert_is_below(&to.mnt());
}
