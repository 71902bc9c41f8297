//! The daemon is killed, and real disks lose all that they had not made durable.

use crate::load::{Load, write_durably};
use crate::members::{choices, mount_without};
use crate::sample::MIXED_DISKS;
use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use vafs_tests::rig::{
    Array, KIB, MIB, Tree, can_mount, can_use_loop_disks, noise, sized, wait_until,
};

#[test]
fn all_that_was_fsynced_is_there_after_the_daemon_is_killed_in_mid_copy() {
    require!(can_mount());
    let (array, synced) = (Array::mounted(3, 1), AtomicU64::new(0));
    let contents = |number| noise(number, [100, 50 * KIB, 2 * MIB][number as usize % 3] + number);
    let path = |number: u64| array.path(number.to_string());
    for _ in 0..4 {
        let goal = synced.load(Relaxed) + 10;
        std::thread::scope(|scope| {
            let copy = scope.spawn(|| {
                let copy = |number| write_durably(&path(number), &contents(number));
                while copy(synced.load(Relaxed)).is_ok() {
                    synced.fetch_add(1, Relaxed);
                }
            });
            wait_until("files are copied", || synced.load(Relaxed) >= goal || copy.is_finished());
            array.kill();
        });
        array.try_mount(&[]).ok().says("healthy");
        assert!(synced.load(Relaxed) >= goal);
        for number in 0..synced.load(Relaxed) {
            assert!(fs::read(path(number)).unwrap() == contents(number), "file {number}");
        }
        array.assert_clean();
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Cut {
    /// The daemon and all disks stop together, and M disks stay away.
    AtOnce,
    /// M disks go for good, work goes on, and then the rest go under the running daemon.
    WhileDegraded,
    /// All disks go within moments under the running daemon, and M stay away.
    AllDisksFirst,
}

fn cut_power_repeatedly(count: usize, parity: usize, cuts: &[Cut], rounds: u64) {
    let disks: Vec<_> = MIXED_DISKS.into_iter().cycle().take(count).collect();
    let (array, choices) = (Array::on_disks(&disks, parity), choices(count, parity));
    for seed in 0..rounds {
        println!("cut {seed} of {count} members");
        let mut random = fastrand::Rng::with_seed(seed);
        let lost = random.choice(&choices).unwrap();
        let load = Load::start(&array.path("load"), seed);
        load.run_for(random.u64(3..60));
        let cut = cuts[seed as usize % cuts.len()];
        if cut == Cut::AtOnce {
            array.kill();
        }
        lost.iter().for_each(|&member| array.disk(member).cut_power());
        if cut == Cut::WhileDegraded {
            // More than can be under way, so that some were committed without those members.
            load.run_for(random.u64(7..20));
        }
        let others = (1..=count).filter(|member| !lost.contains(member));
        others.for_each(|member| array.disk(member).cut_power());
        if cut != Cut::AtOnce {
            array.kill();
        }
        let outcome = load.stop();
        (1..=count).for_each(|member| array.disk(member).reboot());

        mount_without(&array, lost, &[]).ok();
        outcome.assert_kept();
        let tree = Tree::read(array.mnt());
        array.remount();
        array.wait_until_healthy();
        tree.assert_is_at(array.mnt());
        array.assert_clean();
    }
}

#[test]
fn power_cuts_and_the_loss_of_one_member_lose_nothing_that_was_fsynced() {
    only_on_directories!();
    require!(can_use_loop_disks());
    cut_power_repeatedly(4, 1, &[Cut::AtOnce, Cut::WhileDegraded], sized(6, 100));
}

#[test]
fn power_cuts_and_the_loss_of_two_members_lose_nothing_that_was_fsynced() {
    only_on_directories!();
    require!(can_use_loop_disks());
    cut_power_repeatedly(6, 2, &[Cut::AtOnce, Cut::WhileDegraded], sized(4, 100));
}

#[test]
fn disks_that_all_lose_power_before_the_daemon_lose_nothing_that_was_fsynced() {
    only_on_directories!();
    require!(can_use_loop_disks());
    cut_power_repeatedly(4, 1, &[Cut::AllDisksFirst], sized(3, 30));
}
