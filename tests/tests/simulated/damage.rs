//! Disks that say yes and do something else: lost writes, misplaced writes and rot.

use crate::{KIB, assert_whole, find_block, stocked};
use member_fs::sim::{Disk, Fault};
use std::path::Path;
use vafs::Id;
use vafs_tests::sim::{Array, BLOCK_BYTES, Members, Step, Trial, subfile};

/// Flips a byte in a block of a file.
fn rot_block(trial: &Trial, file: Id, block: u64) -> Disk {
    let (disk, at) = find_block(trial, file, block);
    disk.rot(&subfile(file), at + 100);
    disk
}

fn checksum_errors(trial: &Trial) -> Vec<u64> {
    trial.fs().status().members.iter().map(|member| member.checksum_errors).collect()
}

/// Each member in turn does this to the writes of an overwrite.
fn survives_writes_that_are(fault: Fault) -> Step {
    for index in 0..4 {
        let (mut trial, large) = stocked(3, 1)?;
        let disk = trial.array.disks[index].clone();
        disk.inject(fault, Some(&subfile(large)), u64::MAX);
        trial.write(large, 50 * KIB, 200 * KIB)?;
        trial.close()?;
        disk.heal();
        trial.open()?;
        trial.scrub(false)?;
        let blamed: Vec<_> = checksum_errors(&trial).iter().map(|count| *count > 0).collect();
        assert_eq!(blamed, (0..4).map(|other| other == index).collect::<Vec<_>>());
        assert_eq!(trial.scrub(true)?, 0);
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn lost_writes_are_noticed_repaired_and_blamed_on_their_member() -> Step {
    survives_writes_that_are(Fault::LostWrite)
}

#[test]
fn misplaced_writes_are_noticed_repaired_and_blamed_on_their_member() -> Step {
    survives_writes_that_are(Fault::MisplacedWrite(3 * BLOCK_BYTES as i64))?;
    survives_writes_that_are(Fault::MisplacedWrite(-(BLOCK_BYTES as i64)))
}

#[test]
fn rot_beside_a_small_write_does_not_enter_parity() -> Step {
    // These lie in the written block itself, in its parity group, and just outside that.
    for rotten in 0..7 {
        let (mut trial, large) = stocked(3, 1)?;
        trial.close()?;
        rot_block(&trial, large, rotten);
        trial.open_unread()?;
        trial.write(large, 2 * BLOCK_BYTES + 1000, 10)?;
        trial.remount()?;
        trial.scrub(false)?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn rot_in_one_members_log_loses_no_commit() -> Step {
    for index in 0..3 {
        let (mut trial, large) = stocked(2, 1)?;
        for len_bytes in [10, 100 * KIB, 10] {
            trial.write(large, 0, len_bytes)?;
            trial.commit()?;
        }
        trial.crash(true);
        let (disk, log) = (&trial.array.disks[index], Path::new(".vafs/log"));
        disk.pages(log).iter().for_each(|(at, _)| disk.rot(log, at + 20));
        trial.open()?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_rebuild_goes_on_past_a_bad_block_and_names_the_file() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let later = trial.make_file("later", 300 * KIB)?;
    trial.close()?;
    let rotten = rot_block(&trial, large, 40).path();
    let emptied = trial.array.disks.iter().position(|disk| disk.path() != rotten).unwrap();
    trial.array.disks[emptied].empty();
    trial.open_unread()?;
    trial.expect(trial.fs().rebuild(true))?;
    assert_eq!(trial.expect(trial.fs().wait())?.lost, ["/large"]);
    trial.close()?;
    trial.array.disks.iter().filter(|disk| disk.path() == rotten).for_each(Disk::unplug);
    trial.open_unread()?;
    trial.hold(later)?;
    let mut found = vec![0; 300 * KIB as usize];
    trial.expect(trial.fs().read(later, 0, &mut found))?;
    assert!(found == trial.expected(later), "the file after the damaged one was not rebuilt");
    Ok(())
}

/// That happens when `--force` gives up the log after a checkpoint was cut short, or if a live array was copied.
#[test]
fn reading_a_file_that_is_newer_than_the_superblock_leaves_the_array_writable() -> Step {
    let mut trial = Trial::new(Array::miniature_of(Members::Directories, 0, 2, 1));
    trial.array.options.atime = true;
    let file = trial.make_file("file", 100)?;
    trial.close()?;
    let names = ["superblock.0", "superblock.1", "log"].map(|name| Path::new(".vafs").join(name));
    let disks = trial.array.disks.clone();
    let files = disks.iter().flat_map(|disk| names.iter().map(move |name| (disk, name)));
    let old: Vec<_> = files.map(|(disk, name)| (disk, name, disk.pages(name))).collect();
    trial.open_unread()?;
    for _ in 0..5 {
        trial.write(file, 0, 100)?;
        trial.commit()?;
    }
    trial.close()?;
    for (disk, name, pages) in old {
        pages.iter().for_each(|(at, page)| disk.overwrite_in(name, *at, page));
    }
    trial.open_unread()?;
    let (fs, mut bytes) = (trial.fs(), [0; 100]);
    let before = trial.expect(fs.attr(file))?.atime;
    trial.expect(fs.read(file, 0, &mut bytes))?;
    assert_eq!(bytes[..], trial.expected(file));
    assert_ne!(trial.expect(fs.attr(file))?.atime, before, "the read has changed the record");
    trial.expect(fs.sync())?;
    trial.close()?;
    trial.open_unread()?;
    trial.make_file("later", 100)?;
    trial.sync()
}
