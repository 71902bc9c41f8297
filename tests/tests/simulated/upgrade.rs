//! Keyed checksums, and the upgrade that gives them to an older array.

use crate::{KIB, assert_whole, stock};

use vafs::{Id, Kind, New};
use vafs_tests::sim::{Array, Members, Step, noise, write_all};

/// All such blocks have the same CRC-64.
fn ending_in_own_crc(seed: u64) -> Vec<u8> {
    let bytes = noise(seed, 4088);
    [bytes, &crc_fast::crc64_nvme(bytes).to_le_bytes()].concat()
}

/// Whether an overwritten block is read right from a member that still has its old bytes.
fn notices_an_old_block(array: Array, upgrades: bool) -> bool {
    let fs = array.open().unwrap();
    let file = fs.make(Id::ROOT, "image".as_ref(), &New::new(Kind::File, 0o644)).unwrap().id;
    write_all(&fs, file, 0, &ending_in_own_crc(1).repeat(8)).unwrap();
    fs.sync().unwrap();
    assert_eq!(upgrades.then(|| fs.upgrade().unwrap()), upgrades.then_some(true));
    let (subfile, old) = (vafs_tests::sim::subfile(file), ending_in_own_crc(1));
    write_all(&fs, file, 0, &ending_in_own_crc(2).repeat(8)).unwrap();
    fs.close().unwrap();
    let disk = &array.disks[0];
    for (at, _) in disk.pages(&subfile).into_iter().filter(|it| it.1 == ending_in_own_crc(2)) {
        disk.overwrite_in(&subfile, at, &old);
    }
    let (fs, mut found) = (array.open().unwrap(), vec![0; 8 * 4096]);
    fs.read(fs.lookup(Id::ROOT, "image".as_ref()).unwrap().id, 0, &mut found).unwrap();
    found == ending_in_own_crc(2).repeat(8)
}

#[test]
fn an_old_version_of_a_block_that_ends_in_its_own_crc_does_not_pass_for_the_new() {
    assert!(notices_an_old_block(Array::miniature(0, 2, 1), false));
    assert!(notices_an_old_block(Array::unupgraded(Members::Directories, 0, 2, 1), true));
    assert!(
        !notices_an_old_block(Array::unupgraded(Members::Directories, 0, 2, 1), false),
        "the test shows nothing"
    );
}

#[test]
fn an_upgrade_can_be_cut_anywhere_and_reaches_a_device_that_was_away() -> Step {
    for changes in (0..150).step_by(3) {
        let (mut trial, large) = stock(Array::unupgraded(Members::Devices, changes, 2, 1))?;
        trial.array.disks[2].unplug();
        trial.write(large, 0, 20 * KIB)?;
        trial.commit()?;
        trial.array.machine.stop_after(changes);
        _ = trial.fs().upgrade();
        trial.crash(true);
        trial.open()?;
        trial.expect(trial.fs().upgrade())?;
        trial.write(large, 10 * KIB, 100 * KIB)?;
        trial.array.disks[2].plug();
        trial.finish_jobs()?;
        assert!(!trial.fs().status().upgradable);
        trial.close()?;
        // Both ends, and the anchor.
        for disk in &trial.array.disks {
            [0, (256 << 20) - 4096, 1 << 20].into_iter().for_each(|at| disk.spoil(at));
        }
        trial.open()?;
        assert_whole(trial)?;
    }
    Ok(())
}
