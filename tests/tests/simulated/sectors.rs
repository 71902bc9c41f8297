//! Bad and slow sectors on members that are otherwise well.

use crate::{KIB, MIB, assert_whole, find_block, states, stock, stocked};
use member_fs::sim::{Disk, Flaw};
use std::time::Duration;
use threads::Instant;
use vafs::{Error, Id, MemberState, Rename, State};
use vafs_tests::sim::{Array, BLOCK_BYTES, Members, Op, Step, Trial, subfile};

const KINDS: [Members; 2] = [Members::Directories, Members::Devices];

fn slow(seconds: u64) -> Flaw {
    Flaw { delay: Duration::from_secs(seconds), ..Flaw::LASTING }
}

fn closed(members: Members, data: usize, parity: u8) -> Step<(Trial, Id)> {
    let (mut trial, large) = stock(Array::miniature_of(members, 0, data, parity))?;
    trial.close().map(|()| (trial, large))
}

/// Returns the disk that holds the block.
fn spoil_block(trial: &Trial, file: Id, block: u64, flaw: Flaw) -> Disk {
    let (disk, at) = find_block(trial, file, block);
    disk.spoil_in(&subfile(file), at, flaw);
    disk.drop_caches();
    disk
}

fn unplug_another(trial: &Trial, disk: &Disk) -> u8 {
    let index = trial.array.disks.iter().position(|it| it.path() != disk.path()).unwrap();
    trial.array.disks[index].unplug();
    index as u8 + 1
}

fn unreadable_blocks(trial: &Trial, file: Id) -> Vec<u64> {
    let blocks = 0..trial.expected(file).len() as u64 / BLOCK_BYTES;
    blocks
        .filter(|block| trial.fs().read(file, block * BLOCK_BYTES, &mut [0; 4096]).is_err())
        .collect()
}

/// Spoils block 40 of the large file and rebuilds another member, which then lacks that group. Also
/// returns the disk with the bad sector.
fn rebuilt_but_for_one_group(members: Members, data: usize) -> Step<(Trial, Id, Disk)> {
    let (mut trial, large) = closed(members, data, 1)?;
    let disk = spoil_block(&trial, large, 40, Flaw::LASTING);
    let dead = unplug_another(&trial, &disk);
    trial.open_unread()?;
    let new = trial.array.spare();
    trial.expect(trial.fs().replace(dead, &new.path(), true))?;
    trial.array.disks[usize::from(dead) - 1] = new;
    assert_eq!(trial.fs().wait().unwrap().lost, ["/large"]);
    Ok((trial, large, disk))
}

#[test]
fn a_scratch_costs_a_rebuild_only_its_groups_and_those_only_while_it_lasts() -> Step {
    for members in KINDS {
        let (trial, large, disk) = rebuilt_but_for_one_group(members, 2)?;
        let lost = unreadable_blocks(&trial, large);
        assert!(lost.contains(&40) && lost.len() <= 2, "{lost:?}");
        assert!(matches!(
            trial.fs().read(large, 40 * BLOCK_BYTES, &mut [0; 1]),
            Err(Error::Unreadable(_))
        ));
        disk.mend_sectors();
        trial.scrub(false)?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_removal_waits_for_an_unreadable_group_until_the_owner_gives_it_up() -> Step {
    for gives_up in [false, true] {
        let (mut trial, large) = closed(Members::Directories, 3, 1)?;
        let (_, at) = find_block(&trial, large, 40);
        for disk in &trial.array.disks {
            disk.spoil_in(&subfile(large), at, Flaw::LASTING);
            disk.drop_caches();
        }
        trial.open_unread()?;
        trial.expect(trial.fs().remove(4))?;
        threads::sleep(Duration::from_secs(7000));
        let status = trial.fs().status();
        assert!(
            status.restriping && status.warnings.iter().any(|it| it.contains("--give-up")),
            "{status:#?}"
        );
        let bad_reads = trial.array.disks[0].flaws().1;
        assert!(bad_reads < 100, "the sector was read {bad_reads} times in two hours");
        if gives_up {
            trial.expect(trial.fs().give_up_unreadable())?;
            assert_eq!(trial.fs().wait().unwrap().lost, ["/large"]);
            assert_eq!(unreadable_blocks(&trial, large).len(), 3);
            assert_eq!(states(&trial), [MemberState::Ok; 3]);
        } else {
            trial.array.disks.iter().for_each(Disk::mend_sectors);
            trial.fs().resume();
            trial.finish_jobs()?;
            trial.array.disks.pop();
            assert_whole(trial)?;
        }
    }
    Ok(())
}

#[test]
fn a_sector_that_takes_minutes_to_fail_is_met_once_and_rewritten() -> Step {
    for members in KINDS {
        let (mut trial, large) = closed(members, 2, 1)?;
        let disk = spoil_block(&trial, large, 40, slow(120));
        trial.open_unread()?;
        trial.expect(trial.fs().scrub(false, &[]))?;
        threads::sleep(Duration::from_secs(5));
        trial.make_file("meanwhile", 100 * KIB)?;
        trial.commit()?;
        trial.finish_jobs()?;
        assert_eq!(disk.flaws(), (0, 1));
        assert!(trial.fs().status().events.iter().all(|it| it.kind != "failure"));
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_scrub_rewrites_a_sector_that_can_only_just_be_read() -> Step {
    let (mut trial, large) = closed(Members::Devices, 2, 1)?;
    let disk = spoil_block(&trial, large, 40, Flaw { failures: 0, ..slow(5) });
    trial.open_unread()?;
    assert!(trial.scrub(false)? > 0);
    assert_eq!(disk.flaws().0, 0);
    assert_whole(trial)
}

#[test]
fn a_weak_sector_is_rewritten_also_in_a_degraded_array_and_is_not_counted_against_a_node() -> Step {
    for block in [32, 34, 36] {
        let (mut trial, large) = closed(Members::Directories, 2, 1)?;
        let disk = spoil_block(&trial, large, block, Flaw { failures: 0, ..slow(5) });
        unplug_another(&trial, &disk);
        trial.open_unread()?;
        trial.scrub(false)?;
        assert_eq!(disk.flaws().0, 0);
        assert!(trial.fs().status().members.iter().all(|it| it.checksum_errors == 0));
    }
    Ok(())
}

#[test]
fn a_file_can_be_read_while_a_scrub_waits_for_one_of_its_sectors() -> Step {
    for block in [0, 2, 4] {
        let (mut trial, large) = closed(Members::Directories, 2, 1)?;
        let disk = spoil_block(&trial, large, block, slow(20));
        trial.open_unread()?;
        trial.expect(trial.fs().open_file(large))?;
        trial.expect(trial.fs().scrub(false, &[]))?;
        threads::sleep(Duration::from_secs(4));
        assert_eq!(disk.flaws(), (1, 1), "the scrub is not at the sector");
        let began = Instant::now();
        trial.expect(trial.fs().read(large, 500 * KIB, &mut [0; 4096]))?;
        assert!(began.elapsed() < Duration::from_secs(5), "{:?}", began.elapsed());
    }
    Ok(())
}

#[test]
fn a_member_that_the_array_needs_is_waited_for() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.expect(trial.fs().degrade(1, false))?;
    let disk = trial.array.disks[1].clone();
    disk.hang();
    let _healer = threads::spawn("healer", move || {
        threads::sleep(Duration::from_secs(200));
        disk.heal();
    });
    trial.make_file("late", 100 * KIB)?;
    trial.sync()?;
    assert_eq!(states(&trial), [MemberState::Failed, MemberState::Ok, MemberState::Ok]);
    Ok(())
}

#[test]
fn a_slow_sector_in_a_superblock_costs_no_mount() -> Step {
    let (mut trial, _) = closed(Members::Directories, 2, 1)?;
    trial.array.disks[0].unplug();
    trial.array.disks[1].spoil_in(".vafs/superblock.0".as_ref(), 0, slow(120));
    trial.open()?;
    assert_eq!(trial.fs().status().read_only, None);
    Ok(())
}

#[test]
fn a_member_takes_the_changes_of_a_subfile_whose_inode_is_unreadable() -> Step {
    let (mut trial, large) = closed(Members::Directories, 2, 1)?;
    let disk = trial.array.disks[1].clone();
    trial.array.disks[0].unplug();
    trial.open()?;
    disk.spoil_inode(&subfile(large), Flaw::LASTING);
    trial.write(large, 600 * KIB, 256 * KIB)?;
    trial.sync()?;
    assert_eq!(states(&trial)[1..], [MemberState::Ok; 2]);
    trial.close()?;
    // The start of the file is now only in the original, and its end only in the substitute.
    disk.mend_sectors();
    trial.open()?;
    assert!(trial.fs().status().warnings.iter().any(|it| it.contains("hide some subfiles")));
    assert_eq!(trial.fs().status().trouble, Some(vafs::Trouble::HiddenSubfiles));
    trial.array.disks[0].plug();
    trial.finish_jobs()?;
    trial.scrub(false)?;
    assert_eq!((trial.fs().status().warnings, trial.fs().status().trouble), (Vec::new(), None));
    assert_whole(trial)
}

#[test]
fn a_scrub_fills_a_substitute_that_was_made_in_the_middle_of_its_visit() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    trial.fs().limit(Some(100 * KIB));
    threads::sleep(Duration::from_secs(3));
    trial.fs().pause();
    trial.close()?;
    let disk = trial.array.disks[1].clone();
    disk.spoil_inode(&subfile(large), Flaw::LASTING);
    trial.open_unread()?;
    trial.write(large, 600 * KIB, 256 * KIB)?;
    trial.sync()?;
    disk.mend_sectors();
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_file_that_no_member_can_read_is_not_moved_and_loses_only_the_name_that_is_deleted() -> Step {
    let (mut trial, large) = stocked(1, 1)?;
    trial.perform(Op::Link(large, (Id::ROOT, "second".into())))?;
    trial.expect(trial.fs().degrade(1, false))?;
    trial.close()?;
    trial.array.disks[1].spoil_inode(&subfile(large), Flaw::LASTING);
    trial.open_unread()?;
    let (fs, expected) = (trial.fs(), trial.expected(large));
    let moved = fs.rename(Id::ROOT, "large".as_ref(), Id::ROOT, "moved".as_ref(), Rename::Replace);
    assert!(matches!(moved, Err(Error::Unreadable(_))), "{moved:?}");
    trial.expect(fs.unlink(Id::ROOT, "large".as_ref()).and_then(|()| fs.sync()))?;
    trial.array.disks[1].mend_sectors();
    let (attr, mut found) =
        (fs.lookup(Id::ROOT, "second".as_ref()).unwrap(), vec![0; expected.len()]);
    assert_eq!(
        (attr.size_bytes, fs.read(large, 0, &mut found).unwrap()),
        (600 * KIB, expected.len())
    );
    assert!(found == expected);
    Ok(())
}

#[test]
fn a_stale_member_does_not_pass_its_old_version_off_for_one_that_is_unreadable() -> Step {
    for spoils_inode in [false, true] {
        let (mut trial, _) = stocked(1, 1)?;
        let small = trial.make_file("changed", 100)?;
        trial.sync()?;
        trial.expect(trial.fs().degrade(1, false))?;
        trial.write(small, 0, 200)?;
        trial.close()?;
        let disk = trial.array.disks[1].clone();
        match spoils_inode {
            true => disk.spoil_inode(&subfile(small), Flaw::LASTING),
            false => disk.spoil_in(&subfile(small), 0, Flaw::LASTING),
        }
        disk.drop_caches();
        trial.open_unread()?;
        trial.expect(trial.fs().rebuild(false))?;
        _ = trial.fs().wait();
        trial.close()?;
        disk.unplug();
        trial.open_unread()?;
        assert!(!trial.fs().read(small, 0, &mut [0; 100]).is_ok_and(|len| len > 0));
        trial.crash(false);
        disk.plug();
        disk.mend_sectors();
        trial.open()?;
    }
    Ok(())
}

#[test]
fn a_marker_whose_substitute_a_crash_has_lost_does_not_pass_for_a_deletion() -> Step {
    let (mut trial, large) = closed(Members::Directories, 1, 1)?;
    let disk = trial.array.disks[1].clone();
    disk.spoil_inode(&subfile(large), Flaw::LASTING);
    trial.open()?;
    trial.expect(trial.fs().scrub(false, &["/large".into()]))?;
    trial.finish_jobs()?;
    trial.close()?;
    disk.mend_sectors();
    disk.delete(format!(".vafs/substitutes/{}", large.0).as_ref());
    trial.verify_without(&[0]);
    trial.open()?;
    trial.scrub(false)?;
    assert_whole(trial)
}

#[test]
fn a_file_that_was_deleted_in_a_member_s_absence_does_not_come_back_with_its_shelf() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.remount()?;
    trial.expect(trial.fs().degrade(1, false))?;
    trial.perform(Op::Unlink((Id::ROOT, "large".into())))?;
    trial.close()?;
    let disk = trial.array.disks[0].clone();
    disk.spoil_inode(".vafs/objects/0".as_ref(), Flaw::LASTING);
    trial.open()?;
    trial.expect(trial.fs().rebuild(false))?;
    trial.finish_jobs()?;
    disk.mend_sectors();
    trial.expect(trial.fs().scrub(false, &[]))?;
    assert_eq!(trial.finish_jobs()?.objects, 3);
    assert_whole(trial)
}

#[test]
fn an_original_does_not_pass_for_a_substitute_that_is_unreadable() -> Step {
    let (mut trial, _) = stocked(1, 1)?;
    let (small, disk) = (trial.make_file("changed", 100)?, trial.array.disks[1].clone());
    trial.sync()?;
    trial.expect(trial.fs().degrade(1, false))?;
    disk.spoil_inode(&subfile(small), Flaw::LASTING);
    trial.write(small, 0, 200)?;
    trial.close()?;
    disk.mend_sectors();
    disk.spoil_inode(format!(".vafs/substitutes/{}", small.0).as_ref(), Flaw::LASTING);
    trial.open_unread()?;
    assert!(matches!(trial.fs().read(small, 0, &mut [0; 100]), Err(Error::Unreadable(_))));
    disk.mend_sectors();
    trial.verify()
}

#[test]
fn a_removal_waits_for_an_unreadable_group_also_while_its_disk_is_away() -> Step {
    let (mut trial, large) = closed(Members::Directories, 3, 1)?;
    let disk = spoil_block(&trial, large, 40, Flaw::LASTING);
    let number = unplug_another(&trial, &disk);
    trial.open_unread()?;
    trial.expect(trial.fs().remove(number))?;
    threads::sleep(Duration::from_secs(600));
    assert!(trial.fs().status().restriping);
    trial.array.disks.remove(usize::from(number) - 1).plug();
    threads::sleep(Duration::from_secs(600));
    trial.finish_jobs()?;
    assert_whole(trial)
}

/// An array that cannot read one group without a disk that is unplugged. Also returns that disk and its number.
fn with_last_copy_away(members: Members) -> Step<(Trial, Disk, u8)> {
    let (mut trial, _, disk) = rebuilt_but_for_one_group(members, 3)?;
    trial.close()?;
    disk.mend_sectors();
    disk.unplug();
    trial.open_unread()?;
    let index = trial.array.disks.iter().position(|it| it.path() == disk.path()).unwrap();
    Ok((trial, disk, index as u8 + 1))
}

#[test]
fn a_disk_that_was_replaced_in_its_absence_still_gives_the_last_copy() -> Step {
    for members in KINDS {
        let (mut trial, old, number) = with_last_copy_away(members)?;
        let new = trial.array.spare();
        trial.expect(trial.fs().replace(number, &new.path(), true))?;
        trial.array.disks[usize::from(number) - 1] = new;
        assert_eq!(trial.fs().wait().unwrap().lost, ["/large"]);
        let next = trial.array.spare();
        let again = trial.fs().replace(number, &next.path(), false);
        assert!(again.is_err_and(|error| error.to_string().contains("last copy")));
        old.plug();
        threads::sleep(Duration::from_secs(30));
        trial.scrub(false)?;
        old.unplug();
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn the_removal_of_an_absent_disk_waits_for_the_last_copy() -> Step {
    let (mut trial, disk, number) = with_last_copy_away(Members::Directories)?;
    trial.expect(trial.fs().remove(number))?;
    assert!(trial.fs().wait().is_err_and(|error| error.to_string().contains("which is away")));
    trial.array.disks.remove(usize::from(number) - 1);
    disk.plug();
    threads::sleep(Duration::from_secs(600));
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_file_that_a_higher_parity_had_to_leave_out_gets_it_from_a_scrub() -> Step {
    let (trial, disk, _) = with_last_copy_away(Members::Directories)?;
    trial.expect(trial.fs().reshape(2))?;
    assert!(trial.fs().wait().is_err_and(|error| error.to_string().contains("which is away")));
    trial.expect(trial.fs().give_up_unreadable())?;
    assert_eq!(trial.fs().wait().unwrap().lost, ["/large"]);
    disk.plug();
    threads::sleep(Duration::from_secs(600));
    trial.scrub(false)?;
    assert_whole(trial)
}

#[test]
fn a_removed_member_whose_names_are_unreadable_does_not_stop_the_next_mount() -> Step {
    let (mut trial, _) = closed(Members::Directories, 2, 1)?;
    trial.array.disks[0].spoil_inode("directory".as_ref(), Flaw::LASTING);
    trial.open()?;
    trial.expect(trial.fs().remove(1))?;
    trial.finish_jobs()?;
    trial.remount()
}

#[test]
fn rebuild_erases_no_device_for_an_unreadable_block_without_force() -> Step {
    let (mut trial, _) = stock(Array::unupgraded(Members::Devices, 0, 2, 1))?;
    trial.close()?;
    trial.array.disks[0].spoil(MIB);
    trial.open()?;
    assert!(
        trial.fs().rebuild(false).is_err_and(|error| error.to_string().contains("bad sectors"))
    );
    trial.expect(trial.fs().rebuild(true))?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_substitute_that_has_no_room_leaves_the_array_degraded_and_writable() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[64 * MIB; 3], 1));
    let film = trial.make_file("film", 80 * MIB)?;
    trial.close()?;
    trial.array.disks[0].spoil_inode(&subfile(film), Flaw::LASTING);
    trial.open()?;
    assert!(trial.fs().scrub(false, &[]).and_then(|()| trial.fs().wait()).is_err());
    trial.make_file("new", 100)?;
    trial.remount()?;
    let status = trial.fs().status();
    assert_eq!((status.state, status.can_lose, status.damaged.len()), (State::Degraded, 0, 0));
    assert!(
        trial.fs().degrade(2, false).is_err_and(|error| error.to_string().contains("bad sectors"))
    );
    trial.set_len(film, MIB)?;
    trial.perform(Op::Unlink((Id::ROOT, "film".into())))?;
    trial.remount()?;
    assert_eq!(trial.fs().status().state, State::Healthy);
    Ok(())
}

#[test]
fn a_member_that_has_no_room_for_its_own_repair_does_not_hold_up_the_rebuild_of_another() -> Step {
    for members in KINDS {
        let mut trial = Trial::new(Array::full_size_of(members, 0, &[64 * MIB; 4], 2));
        let film = trial.make_file("film", 0)?;
        trial.fill(film)?;
        trial.close()?;
        let disk = trial.array.disks[0].clone();
        match members {
            Members::Devices => disk.spoil_in(&subfile(film), 0, Flaw::LASTING),
            _ => disk.spoil_inode(&subfile(film), Flaw::LASTING),
        }
        let dead = unplug_another(&trial, &disk);
        trial.open_unread()?;
        let new = trial.array.spare();
        trial.expect(trial.fs().replace(dead, &new.path(), true))?;
        trial.finish_jobs()?;
        assert_eq!(states(&trial)[usize::from(dead) - 1], MemberState::Ok);
        trial.array.disks[usize::from(dead) - 1] = new;
        trial.close()?;
        trial.verify_without(&[0, 2]);
    }
    Ok(())
}

#[test]
fn an_older_device_that_can_read_neither_its_bitmaps_nor_some_inodes_holds_up_no_replacement()
-> Step {
    let mut trial = Trial::new(Array::unupgraded(Members::Devices, 0, 2, 1));
    let files = (0..20).map(|name| trial.make_file(&name.to_string(), 20 * KIB));
    let last = files.collect::<Step<Vec<_>>>()?[19];
    trial.close()?;
    let disk = trial.array.disks[0].clone();
    disk.spoil_inode(&subfile(last), Flaw::LASTING);
    (0..40).for_each(|block| disk.spoil(8 * MIB + block * BLOCK_BYTES));
    let dead = unplug_another(&trial, &disk);
    trial.open_unread()?;
    trial.make_file("new", 100)?;
    trial.commit()?;
    let new = trial.array.spare();
    trial.expect(trial.fs().replace(dead, &new.path(), true))?;
    trial.array.disks[usize::from(dead) - 1] = new;
    _ = trial.fs().wait();
    disk.mend_sectors();
    for _ in 0..2 {
        trial.scrub(false)?;
    }
    assert_whole(trial)
}

#[test]
fn a_slow_sector_in_the_plain_tree_is_not_met_again_for_each_name() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    let dir = trial.make(Id::ROOT, "photos", vafs::Kind::Directory)?;
    (0..50).try_for_each(|it| trial.make(dir, &it.to_string(), vafs::Kind::File).map(drop))?;
    trial.sync()?;
    let disk = trial.array.disks[0].clone();
    (0..50).for_each(|it| disk.spoil_inode(format!("photos/{it}").as_ref(), slow(7)));
    let renames = (0..50).map(|it| [it, it + 50].map(|it| (dir, it.to_string().into())));
    for [from, to] in renames {
        trial.perform(Op::Rename(from, to, Rename::Replace))?;
    }
    trial.sync()?;
    // Each subfile is tried before it is displaced, and then once more.
    assert!(disk.flaws().1 <= 2 * 50 + 2, "{:?}", disk.flaws());
    Ok(())
}

#[test]
fn bad_sectors_in_different_rows_of_a_log_entry_cost_nothing() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.make_file("logged", 5000)?;
    trial.commit()?;
    trial.crash(true);
    for (row, disk) in (0..).zip(&trial.array.disks) {
        disk.spoil_in(".vafs/log".as_ref(), row * BLOCK_BYTES, Flaw::LASTING);
    }
    trial.open()?;
    assert_eq!(states(&trial), [MemberState::Ok; 3]);
    assert_whole(trial)
}

#[test]
fn an_entry_that_bad_sectors_hide_is_not_dropped_without_force() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.make_file("logged", 100)?;
    trial.commit()?;
    trial.crash(true);
    trial.array.disks.iter().for_each(|disk| disk.spoil_in(".vafs/log".as_ref(), 0, Flaw::LASTING));
    trial.open_unread()?;
    assert!(trial.fs().status().read_only.is_some_and(|why| why.contains("--force")));
    trial.crash(false);
    trial.array.disks.iter().for_each(Disk::mend_sectors);
    trial.open()?;
    assert_whole(trial)
}

#[test]
fn slow_discards_hold_up_no_commit_and_can_be_turned_off() -> Step {
    for discards in [true, false] {
        let mut array = Array::full_size_of(Members::Devices, 0, &[256 * MIB; 3], 1);
        array.options.discard = discards;
        array.disks.iter().for_each(|disk| disk.set_discard_time(Duration::from_secs(1)));
        let mut trial = Trial::new(array);
        let file = trial.make_file("large", 160 * MIB)?;
        trial.sync()?;
        let stored =
            |trial: &Trial| trial.array.disks[0].written_offsets().len() as u64 * BLOCK_BYTES;
        let (before, began) = (stored(&trial), Instant::now());
        trial.set_len(file, 0)?;
        trial.sync()?;
        trial.make_file("next", 100)?;
        trial.commit()?;
        assert!(began.elapsed() < Duration::from_secs(40), "it took {:?}", began.elapsed());
        threads::sleep(Duration::from_secs(600));
        assert_eq!(stored(&trial) + 64 * MIB < before, discards);
        assert_eq!(states(&trial), [MemberState::Ok; 3]);
    }
    Ok(())
}

#[test]
fn salvage_gets_past_any_one_block_of_an_older_store_on_a_degraded_array() -> Step {
    // The anchor, the root, the bitmap and the first inodes.
    for block in [256, 257, 2049, 2304] {
        let (mut trial, large) = stock(Array::unupgraded(Members::Devices, 0, 2, 1))?;
        trial.close()?;
        trial.array.disks[0].spoil(block * BLOCK_BYTES);
        let to = tempfile::tempdir().unwrap();
        let report =
            vafs::salvage(&trial.array.paths()[..2], to.path(), &trial.array.options).unwrap();
        assert_eq!(report.lost, [""; 0], "block {block}");
        assert!(std::fs::read(to.path().join("large")).unwrap() == trial.expected(large));
    }
    Ok(())
}
