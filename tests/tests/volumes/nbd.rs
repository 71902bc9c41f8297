//! A thin disk, served by `qemu-nbd` as the manual says.

use crate::{script, used};
use std::fmt::Write;
use std::process::Command;
use vafs_tests::rig::{
    Array, Format, KIB, MIB, Running, can_use_loop_disks, has_tools, sized, wait_briefly_until,
};

const WRITE_BYTES: u64 = 64 * KIB;

/// Serves a file on the socket `vm.sock`, with the manual's options.
fn serve(array: &Array, path: &str, more: &[&str]) -> Running {
    let manual = include_str!("../../../docs/guide/volumes.md");
    let options = manual.split_once("vm.sock \\\n").unwrap().1.split_once("/srv").unwrap().0;
    let socket = array.dir().join("vm.sock");
    let mut command = Command::new("qemu-nbd");
    command.args(["--persistent", "--socket"]).arg(&socket).args(options.split_whitespace());
    let server = Running::start(command.args(more).arg(array.path(path)));
    wait_briefly_until("qemu-nbd listens", || socket.exists());
    server
}

/// Has `qemu-io` run one command for each place, with that place's own byte.
fn each(array: &Array, verb: &str, places: &[u64]) {
    let mut commands = String::new();
    for place in places {
        writeln!(
            commands,
            "{verb} -q -P {} {} {WRITE_BYTES}",
            place % 255 + 1,
            place * WRITE_BYTES
        )
        .unwrap();
    }
    run(array, &commands, verb == "read");
}

fn run(array: &Array, commands: &str, only_reads: bool) {
    std::fs::write(array.dir().join("commands"), commands).unwrap();
    let flags = if only_reads { "--read-only" } else { "--cache writeback" };
    let said = script(
        array,
        &format!("qemu-io {flags} --format raw nbd+unix://?socket=$top/vm.sock < $top/commands"),
    );
    assert_eq!(said.stdout.replace("qemu-io> ", "").trim(), "");
}

#[test]
fn a_thin_disk_takes_scattered_writes_while_a_member_fails_and_gives_their_room_back() {
    require!(can_use_loop_disks() && has_tools(&["qemu-nbd", "qemu-io"]));
    let count = sized(32 * MIB, 1024 * MIB) / WRITE_BYTES;
    let array = Array::on_disks(&[(Format::Ext4, sized(256, 1536)); 4], 1);
    let free = || {
        array.vafs(&["sync"]).ok();
        // Of the members that last.
        let spaces = [1, 3, 4].map(|number| rustix::fs::statvfs(array.member(number)).unwrap());
        spaces.iter().map(|it| it.f_bfree * it.f_frsize).sum::<u64>()
    };
    script(&array, "v volume create vm --quota 2G; truncate -s 1T vm/disk.raw");
    let mut rng = fastrand::Rng::with_seed(1);
    let places: std::collections::BTreeSet<_> =
        (0..count).map(|_| rng.u64(..(1 << 40) / WRITE_BYTES)).collect();
    let mut places = Vec::from_iter(places);
    rng.shuffle(&mut places);
    let (before, server) = (free(), serve(&array, "vm/disk.raw", &[]));
    let (early, late) = places.split_at(places.len() / 4);
    each(&array, "write", early);
    std::thread::scope(|scope| {
        let begun = used(&array, "/vm");
        let writer = scope.spawn(|| each(&array, "write", late));
        wait_briefly_until("more is being written", || {
            used(&array, "/vm") > begun || writer.is_finished()
        });
        array.disk(2).cut_power();
    });
    each(&array, "read", &places);
    assert_eq!(array.status()["state"], "degraded");
    assert_eq!(used(&array, "/vm"), places.len() as u64 * WRITE_BYTES + 4 * KIB);
    let written = free();

    array.vafs(&["snapshot", "create", "--volume", "vm", "full"]).ok();
    let discards: String = (0..1024).map(|gib| format!("discard -q {gib}G 1G\n")).collect();
    run(&array, &discards, false);
    assert_eq!(used(&array, "/vm"), 8 * KIB);
    drop(server);
    std::fs::remove_file(array.dir().join("vm.sock")).unwrap();
    let server = serve(&array, "vm/.snapshots/full/disk.raw", &["--read-only"]);
    each(&array, "read", early);
    drop(server);
    array.vafs(&["snapshot", "delete", "--volume", "vm", "full"]).ok();
    let after = free();
    println!(
        "free MiB: {} at first, {} when written, {} after the discard",
        before >> 20,
        written >> 20,
        after >> 20
    );
    assert!(after > written && before.saturating_sub(after) < (before - written) / 20);
}
