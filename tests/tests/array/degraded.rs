//! The everyday story: mount, copy in, lose members, keep working, rebuild.

use crate::members::{assert_refused, choices, column, mount_without};
use crate::sample::Sample;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use vafs_tests::rig::{Array, Tree, can_mount, cannot_run, has_tools, on_devices, run, sized};

#[test]
fn a_real_tree_copied_into_a_new_mount_is_equal_after_a_remount() {
    require!(can_mount() && has_tools(&["rustc"]));
    require!(Path::new("/usr/include/linux").is_dir() || cannot_run("it needs Linux's headers"));
    let array = Array::blank(4);
    array.create_on_devices(&[]);
    array.vafs(&["mount", "disk1..disk4"]).ok().says(if on_devices() {
        "Mounted a 3+1"
    } else {
        "Created a 3+1"
    });
    let sysroot = run(Command::new("rustc").arg("--print=sysroot")).ok().stdout;
    let sources: [PathBuf; 2] = sized(
        [format!("{}/lib/rustlib/etc", sysroot.trim()).into(), "/usr/include/linux".into()],
        [sysroot.trim().into(), "/usr/include".into()],
    );
    let began = Instant::now();
    run(Command::new("cp").arg("-a").args(&sources).arg(array.mnt())).ok();
    array.remount();
    let elapsed = began.elapsed();
    for source in sources {
        let tree = Tree::read(&source);
        tree.assert_is_copied_to(array.mnt().join(source.file_name().unwrap()));
        let bytes: u64 = tree.0.values().map(|it| it.size_bytes).sum();
        println!("{source:?}: {} names, {bytes} bytes; both copied in {elapsed:?}", tree.0.len());
    }
    array.assert_clean();
}

/// Loses every choice of members in turn, so each loss also proves the rebuild before it.
fn lose_each_choice(data: usize, parity: usize, lose: fn(&Array, &[usize])) {
    let mut sample = Sample::new(data, parity);
    for lost in choices(data + parity, parity) {
        lose(&sample.array, &lost);
        let status = sample.array.vafs(&["status", "--json"]).exits(3).json();
        assert!(status["state"] == "degraded" && status["can_lose"] == 0, "{status}");
        sample.assert_intact();
        sample.change();
        sample.array.remount();
        sample.assert_intact();
        lost.iter().for_each(|&it| _ = fs::create_dir(sample.array.member(it)));
        sample.array.vafs(&["rebuild"]).ok();
        sample.array.vafs(&["status"]).ok();
    }
    sample.assert_redundant(parity);
}

fn degrade(array: &Array, lost: &[usize]) {
    array.degrade(lost);
    array.remount();
}

fn remove_directories(array: &Array, lost: &[usize]) {
    array.unmount();
    for &number in lost {
        if on_devices() {
            array.empty(number)
        } else {
            fs::remove_dir_all(array.member(number)).unwrap()
        }
    }
    let is_half = lost.len() * 2 >= array.members.len();
    array.try_mount(if is_half { &["--force"] } else { &[] }).ok().says("degraded");
}

const SHAPES: [(usize, usize); 4] = [(2, 1), (3, 1), (4, 2), (1, 1)];

#[test]
fn any_m_members_can_be_failed_written_without_and_rebuilt() {
    require!(can_mount());
    SHAPES.into_iter().for_each(|(data, parity)| lose_each_choice(data, parity, degrade));
}

#[test]
fn any_m_directories_can_be_removed_written_without_and_rebuilt() {
    require!(can_mount());
    for (data, parity) in SHAPES {
        lose_each_choice(data, parity, remove_directories);
    }
}

#[test]
fn members_are_rebuilt_in_place_and_on_new_disks_mounted_or_not() {
    require!(can_mount());
    let mut sample = Sample::new(2, 1);
    sample.array.vafs(&["rebuild"]).ok().says("Nothing to do");
    sample.array.degrade(&[1]);
    sample.change();
    let new = sample.array.new_directory();
    sample.array.vafs(&["rebuild", "--replace", "1", "--with", &new]).ok();
    sample.array.members.swap_remove(0);

    sample.array.degrade(&[2]);
    sample.change();
    sample.array.unmount();
    sample.array.offline(&["status"]).exits(3);
    fs::create_dir(sample.array.dir().join("spare")).unwrap();
    sample.array.offline(&["rebuild", "--replace", "2", "--with", "spare"]).ok();
    sample.array.members[1] = sample.array.dir().join("spare");

    sample.array.empty(3);
    sample.array.offline(&["rebuild"]).ok();
    sample.array.offline(&["status"]).ok();
    sample.array.mount();
    sample.assert_redundant(1);
}

#[test]
fn a_returning_member_serves_no_old_data_and_is_caught_up_unasked() {
    require!(can_mount());
    let mut sample = Sample::new(2, 1);
    let (home, away) = (sample.array.member(1).to_owned(), sample.array.dir().join("away"));
    for returns_while_mounted in [false, true] {
        sample.array.unmount();
        fs::rename(&home, &away).unwrap();
        sample.array.mount();
        assert_eq!(column(&sample.array, "state"), ["missing", "ok", "ok"]);
        sample.change();
        sample.change();
        if !returns_while_mounted {
            sample.array.unmount();
        }
        fs::rename(&away, &home).unwrap();
        if !returns_while_mounted {
            sample.array.mount();
        }
        sample.assert_intact();
        sample.array.wait_until_healthy();
        sample.assert_redundant(1);
    }
}

#[test]
fn the_halves_of_a_mirror_are_written_alone_only_by_force_and_never_merged() {
    require!(can_mount());
    let array = Array::mounted(1, 1);
    array.unmount();
    for (absent, name) in [(1, "second"), (2, "first")] {
        mount_without(&array, &[absent], &[]).ok().says("read-only").says("may be old");
        let refusal = fs::write(array.path(name), name).unwrap_err();
        assert_eq!(refusal.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
        array.unmount();
        mount_without(&array, &[absent], &["--force"]).ok();
        fs::write(array.path(name), name).unwrap();
        array.unmount();
    }
    let names =
        [1, 2].map(|number| array.member(number).canonicalize().unwrap().display().to_string());
    assert_refused(&array, &[&names[0], &names[1]], || array.try_mount(&[]));
    assert_refused(&array, &["never merged"], || array.offline(&["rebuild"]));
    array.empty(1);
    array.mount();
    array.vafs(&["rebuild"]).ok();
    array.degrade(&[2]);
    array.remount();
    assert_eq!(fs::read(array.path("second")).unwrap(), b"second");
    assert!(!array.path("first").exists());
}
