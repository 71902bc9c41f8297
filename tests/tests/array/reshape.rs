//! Growing, shrinking and changing the parity of a mounted array.

use crate::members::{assert_outlives_any, assert_refused};
use crate::sample::Sample;
use crate::stream::{assert_streamed, assert_within_five_percent, free_bytes, stream};
use std::fs;
use std::process::Command;
use vafs_tests::rig::{
    Array, Entry, Format, MIB, Running, Tree, can_mount, can_use_loop_disks, has_tools, on_devices,
    sized,
};

const FSX_CONFIG: &str = "flen = 4194304
[weights]
close_open = 1
fsync = 1
truncate = 1
punch_hole = 1
invalidate = 1
";

/// Runs a command while fsx works on one file and a reader verifies all the others.
fn run_under_traffic(sample: &Sample, command: &[&str], seed: usize) {
    let array = &sample.array;
    fs::write(array.dir().join("fsx.toml"), FSX_CONFIG).unwrap();
    let mut fsx = Command::new("fsx");
    fsx.args(["-f", "fsx.toml", "-S", &seed.to_string(), "mnt/fsx"]).current_dir(array.dir());
    let mut fsx = Running::start(&mut fsx);
    let mut job = Running::start(array.command(command).args(["--limit=30M", "--at=mnt"]));
    let files = sample.tree.0.iter().filter(|(_, entry)| entry.contents != 0);
    let source = |name| fs::read(array.dir().join("source").join(name)).unwrap();
    let files: Vec<_> = files.map(|(name, _)| (array.path(name), source(name))).collect();
    while !job.has_ended() {
        crate::members::drop_kernel_cache(array);
        for (path, contents) in &files {
            assert!(fs::read(path).unwrap() == *contents, "{path:?} during {command:?}");
        }
    }
    job.finish().ok();
    assert!(!fsx.has_ended(), "{:?}", fsx.finish());
}

#[test]
fn an_array_grows_gains_parity_shrinks_and_sheds_parity_under_traffic() {
    require!(can_mount() && has_tools(&["fsx"]));
    let mut sample = Sample::new(2, 1);
    sample.add_bulk(sized(20, 200));
    // The commands, and the members and parity that each leaves.
    let steps: [(&[&str], usize, usize); 6] = [
        (&["add", "disk4"], 4, 1),
        (&["add", "disk5"], 5, 1),
        (&["reshape", "--parity", "2"], 5, 2),
        (&["add", "disk6"], 6, 2),
        (&["remove", "2"], 5, 2),
        (&["reshape", "--parity", "1"], 5, 1),
    ];
    for (seed, (command, count, parity)) in steps.into_iter().enumerate() {
        if command[0] == "add" {
            sample.array.new_directory();
        }
        run_under_traffic(&sample, command, seed + 1);
        if command[0] == "remove" {
            let removed = sample.array.members.remove(1);
            assert!(on_devices() || removed.read_dir().unwrap().count() == 0);
        }
        let (array, status) = (&sample.array, sample.array.status());
        assert!(status["can_lose"] == parity && status["old_layout_bytes"] == 0, "{status}");
        let layout = &array.vafs(&["inspect", "--json", "mnt/bulk"]).json()["ranges"][0];
        assert_eq!(layout["data"], count - parity);
        array.assert_clean();
        let mut tree = Tree::read(array.mnt());
        assert_outlives_any(array, parity, &tree);
        tree.0.remove(std::path::Path::new("fsx"));
        sample.tree.assert_matches(&tree, Entry::clone);
    }
}

#[test]
fn a_nearly_full_array_grows_by_one_disk_into_the_space_of_a_new_one() {
    require!(can_use_loop_disks());
    let disk = (Format::Ext4, sized(160, 1024));
    let fill = |array: &Array, size_bytes| {
        (0..5).for_each(|it| _ = stream(&array.path(it.to_string()), MIB));
        assert_eq!(stream(&array.path("file"), size_bytes), size_bytes);
        array.vafs(&["sync"]).ok();
    };
    let mut grown = Array::on_disks(&[disk; 3], 1);
    let size_bytes = (free_bytes(grown.mnt()) * 95 / 100).next_multiple_of(MIB) - 5 * MIB;
    fill(&grown, size_bytes);
    let new = grown.new_disk(disk.0, disk.1);
    grown.vafs(&["add", &new]).ok();
    let fresh = Array::on_disks(&[disk; 4], 1);
    fill(&fresh, size_bytes);

    let foretold = free_bytes(grown.mnt());
    assert_within_five_percent("free when grown, and when new", foretold, free_bytes(fresh.mnt()));
    let held = stream(&grown.path("more"), u64::MAX);
    assert_within_five_percent("df after growth, and what fitted", foretold, held);
    grown.degrade(&[1]);
    grown.remount();
    assert_streamed(&grown.path("file"), size_bytes);
}

#[test]
fn a_shape_that_cannot_work_is_refused_with_the_numbers_before_anything_moves() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64); 3], 1);
    stream(&array.path("file"), 70 * MIB);
    array.vafs(&["sync"]).ok();
    let too_full = ["need about 70", "MiB", "would hold"];
    assert_refused(&array, &too_full, || array.vafs(&["remove", "1"]));
    assert_refused(&array, &too_full, || array.vafs(&["reshape", "--parity", "2"]));
    let too_few = || array.vafs(&["reshape", "--parity", "3"]);
    assert_refused(&array, &["at least 4 members", "would be 3"], too_few);
    let mirror = Array::mounted(1, 1);
    mirror.vafs(&["sync"]).ok();
    assert_refused(&mirror, &["at least 2 members"], || mirror.vafs(&["remove", "1"]));
}
