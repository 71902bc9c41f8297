//! ext4 and XFS members that die, vanish, hang or fill up while programs are at work.

use crate::load::{Load, Outcome};
use crate::members::{assert_outlives_any, column};
use crate::sample::{MIXED_DISKS, Sample};
use std::fs;
use std::time::Duration;
use vafs_tests::rig::{Array, Entry, Tree, can_use_loop_disks, sh, wait_until};

/// A 3+1 array with programs at work in `load`.
struct Busy {
    sample: Sample,
    load: Load,
}

impl Busy {
    fn new(options: &str) -> Self {
        let sample = Sample::on(Array::on_disks(&MIXED_DISKS, 1));
        sample.array.unmount();
        sample.array.try_mount(&["-o", options]).ok();
        let load = Load::start(&sample.array.path("load"), 1);
        load.run_for(10);
        Self { sample, load }
    }

    /// Lets the programs go on until a member is out of use, and for a while after that.
    fn work_without(&self, member: usize) {
        let is_out = || column(&self.sample.array, "state")[member - 1] != "ok";
        wait_until("the member is out of use", is_out);
        self.load.run_for(20);
        assert_old_files_intact(&self.sample);
    }

    fn finish(self) {
        assert_whole(&self.sample, &self.load.finish());
    }
}

#[track_caller]
fn assert_old_files_intact(sample: &Sample) {
    let docs = sample.array.path("docs");
    Tree::read(sample.array.dir().join("source/docs"))
        .assert_matches(&Tree::read(docs), |it| (it.mode, it.size_bytes, it.contents));
}

#[track_caller]
fn assert_whole(sample: &Sample, outcome: &Outcome) {
    sample.array.remount();
    outcome.assert_kept();
    sample.array.assert_clean();
    let mut tree = Tree::read(sample.array.mnt());
    assert_outlives_any(&sample.array, 1, &tree);
    tree.0.retain(|name, _| !name.starts_with("load"));
    sample.tree.assert_matches(&tree, Entry::clone);
}

/// Strikes an ext4 member and then an XFS one, and brings each back.
fn strike_each_format(options: &str, strike: fn(&Array, usize), bring_back: fn(&Array, usize)) {
    let busy = Busy::new(options);
    for member in [1, 2] {
        strike(&busy.sample.array, member);
        busy.work_without(member);
        bring_back(&busy.sample.array, member);
        busy.sample.array.wait_until_healthy();
    }
    busy.finish();
}

#[test]
fn programs_do_not_notice_a_disk_that_starts_to_return_eio() {
    only_on_directories!();
    require!(can_use_loop_disks());
    strike_each_format(
        "",
        |it, member| it.disk(member).cut_power(),
        |it, member| it.disk(member).reboot(),
    );
}

#[test]
fn programs_do_not_notice_a_disk_that_is_unmounted() {
    only_on_directories!();
    require!(can_use_loop_disks());
    strike_each_format(
        "",
        |it, member| it.disk(member).detach(),
        |array, member| {
            assert_eq!(fs::read_dir(array.member(member)).unwrap().count(), 0);
            array.disk(member).attach();
        },
    );
}

#[test]
fn programs_do_not_notice_a_disk_that_is_emptied() {
    only_on_directories!();
    require!(can_use_loop_disks());
    strike_each_format(
        "",
        |it, member| it.empty(member),
        |array, member| {
            array.empty(member);
            array.vafs(&["rebuild"]).ok();
        },
    );
}

#[test]
fn a_frozen_disk_is_failed_at_its_deadline_and_returns_when_thawed() {
    only_on_directories!();
    require!(can_use_loop_disks());
    strike_each_format(
        "deadline=3",
        |it, member| it.disk(member).freeze(),
        |it, member| it.disk(member).thaw(),
    );
}

#[test]
fn programs_go_on_while_a_rebuild_waits_for_a_frozen_new_disk() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let busy = Busy::new("deadline=3600");
    let array = &busy.sample.array;
    array.degrade(&[1]);
    array.empty(1);
    array.disk(1).freeze();
    std::thread::scope(|scope| {
        let rebuild = scope.spawn(|| array.vafs(&["rebuild"]));
        busy.load.run_for(100);
        assert!(!rebuild.is_finished());
        array.disk(1).thaw();
        rebuild.join().unwrap().ok();
    });
    busy.finish();
}

#[test]
fn reads_go_on_while_a_disk_spins_up_and_it_is_not_failed() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let busy = Busy::new("");
    let array = &busy.sample.array;
    array.disk(1).freeze();
    assert_old_files_intact(&busy.sample);
    std::thread::sleep(Duration::from_secs(10));
    array.disk(1).thaw();
    busy.load.run_for(10);
    assert!(!array.vafs(&["events"]).ok().stdout.contains("member 1"));
    busy.finish();
}

#[test]
fn changes_stop_while_too_many_disks_are_gone_and_all_is_back_when_they_are() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let Busy { sample, load } = Busy::new("");
    let array = &sample.array;
    [1, 2].into_iter().for_each(|member| array.disk(member).cut_power());
    load.run_for(u64::MAX);
    let outcome = load.stop();
    assert!(!outcome.errors.is_empty());
    assert!(crate::load::write_durably(&array.path("load/late"), b"late").is_err());
    array.vafs(&["status"]).exits(4);
    [1, 2].into_iter().for_each(|member| array.disk(member).reboot());
    array.wait_until_healthy();
    crate::load::write_durably(&array.path("load/late"), b"late").unwrap();
    assert_whole(&sample, &outcome);
}

#[test]
fn a_disk_that_another_program_fills_is_not_failed_and_nothing_fsynced_is_dropped() {
    only_on_directories!();
    require!(can_use_loop_disks());
    for member in [1, 2] {
        let Busy { sample, load } = Busy::new("");
        let fill = "for size in 16M 1M 64K 4K; do
            while fallocate -o $(stat -c %s filler || echo 0) -l $size filler; do :; done; done";
        sh(sample.array.member(member), fill).ok();
        load.run_for(100);
        let outcome = load.stop();
        let is_full = |it: &std::io::Error| it.kind() == std::io::ErrorKind::StorageFull;
        assert!(outcome.errors.iter().all(is_full), "{:?}", outcome.errors);
        sample.array.remount();
        outcome.assert_kept();
        let states = column(&sample.array, "state");
        assert!(states.iter().all(|it| it != "failed" && it != "missing"), "{states:?}");
        fs::remove_file(sample.array.member(member).join("filler")).unwrap();
        sample.array.wait_until_healthy();
        assert_whole(&sample, &outcome);
    }
}
