//! Damage past the parity: what is written there afterwards, and jobs that are cut short by it.

use crate::{KIB, choices, find_block, for_seeds, stocked};
use fastrand::Rng;
use member_fs::sim::Disk;
use std::collections::BTreeSet;
use std::time::Duration;
use vafs::{Fs, Id, State};
use vafs_tests::sim::{Array, BLOCK_BYTES, Step, Trial, for_each_seed, noise, subfile, write_all};

fn block_of(fs: &Fs, file: Id, block: u64) -> Option<Vec<u8>> {
    let mut bytes = vec![0; BLOCK_BYTES as usize];
    fs.read(file, block * BLOCK_BYTES, &mut bytes).ok().map(|_| bytes)
}

#[test]
fn a_write_into_a_damaged_group_is_acknowledged_only_if_it_can_be_read_back() {
    let outcomes = for_each_seed("simulated damaged_group", 200, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (data, parity) = rng.choice([(2, 1), (3, 1), (3, 2)]).unwrap();
        let (mut trial, file) = stocked(data, parity).unwrap();
        trial.close().unwrap();
        let block = rng.u64(..100);
        let (at, mut disks) = (find_block(&trial, file, block).1, trial.array.disks.clone());
        rng.shuffle(&mut disks);
        let away = rng.usize(..=usize::from(parity));
        disks[..away].iter().for_each(Disk::unplug);
        disks[away..=usize::from(parity)].iter().for_each(|disk| disk.rot(&subfile(file), at + 9));

        let (fs, new) = (trial.array.open().unwrap(), noise(seed, BLOCK_BYTES as usize));
        let stored = write_all(&fs, file, block * BLOCK_BYTES, new).and_then(|()| fs.commit());
        fs.close().unwrap();
        assert!(stored.is_ok() || away == 2, "it had a place, and was refused: {stored:?}");
        trial.array.options.read_only = true;
        // With all members there, it is as safe as any block, unless rot is left in its row.
        let absences =
            if away == 0 && parity == 1 { choices(disks.len(), 1) } else { vec![vec![]] };
        for absent in absences.iter().filter(|_| stored.is_ok()) {
            absent.iter().for_each(|&index| disks[index].unplug());
            let found = block_of(&trial.array.open().unwrap(), file, block);
            assert!(found.as_deref() == Some(new), "it is lost without {absent:?}");
            absent.iter().for_each(|&index| disks[index].plug());
        }
        stored.is_ok()
    });
    assert!(outcomes.len() < 200 || outcomes.contains(&false), "no write was ever refused");
}

/// Rots one group of some files on the first two members. Returns their paths.
fn lose_some(trial: &Trial, files: &[Id], rng: &mut Rng, odds: u8) -> BTreeSet<String> {
    let mut lost = BTreeSet::new();
    for (number, &file) in files.iter().enumerate() {
        if lost.is_empty() || rng.u8(..odds) == 0 {
            let blocks = trial.expected(file).len() as u64 / BLOCK_BYTES;
            // The groups of the first four blocks of each stripe are full.
            let (_, at) = find_block(trial, file, rng.u64(..blocks / 4 * 4));
            trial.array.disks[..2].iter().for_each(|disk| disk.rot(&subfile(file), at + 9));
            lost.insert(format!("/{number}"));
        }
    }
    lost
}

fn interrupt_until_done(trial: &mut Trial, rng: &mut Rng) -> Step {
    for _ in 0..20 {
        threads::sleep(Duration::from_millis(rng.u64(..12_000)));
        if trial.fs().status().job.is_none() {
            break;
        }
        match rng.u8(..3) {
            0 => trial.close()?,
            how => trial.crash(how == 1),
        }
        trial.open_unread()?;
    }
    trial.expect(trial.fs().wait()).map(drop)
}

#[test]
fn a_job_that_is_interrupted_still_names_every_file_that_it_found_lost() {
    for_seeds("simulated interrupted", 40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut trial = Trial::new(Array::miniature(seed, 2, 1));
        let len_bytes = |rng: &mut Rng| if rng.u8(..6) == 0 { 1500 * KIB } else { 32 * KIB };
        let make = |number: u8| trial.make_file(&number.to_string(), len_bytes(&mut rng));
        let files = (0..24).map(make).collect::<Step<Vec<_>>>()?;
        trial.close()?;
        let lost = lose_some(&trial, &files, &mut rng, 4);
        trial.array.machine.set_latency(Duration::from_millis(300));
        let is_rebuild = rng.bool();
        if is_rebuild {
            trial.array.disks[2].empty();
        }
        trial.open_unread()?;
        let fs = trial.fs();
        trial.expect(if is_rebuild { fs.rebuild(true).map(drop) } else { fs.scrub(false, &[]) })?;
        interrupt_until_done(&mut trial, &mut rng)?;
        let status = trial.fs().status();
        assert_eq!((status.state, BTreeSet::from_iter(status.damaged)), (State::Failed, lost));
        Ok(())
    });
}

#[test]
fn more_lost_files_than_status_lists_are_remembered_too() -> Step {
    let (mut trial, mut rng) = (Trial::new(Array::miniature(0, 2, 1)), Rng::with_seed(0));
    let make = |number: u8| trial.make_file(&number.to_string(), 32 * KIB);
    let files = (0..150).map(make).collect::<Step<Vec<_>>>()?;
    trial.close()?;
    lose_some(&trial, &files, &mut rng, 1);
    trial.open_unread()?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    assert_eq!(trial.expect(trial.fs().wait())?.lost.len(), 150);
    trial.close()?;
    trial.open_unread()?;
    for left in [150, 50] {
        trial.fs().tend();
        let status = trial.fs().status();
        assert_eq!((status.state, status.damaged.len()), (State::Failed, left.min(100)));
        assert_eq!(status.trouble, Some(vafs::Trouble::Damaged));
        for path in status.damaged {
            trial.expect(trial.fs().unlink(Id::ROOT, path[1..].as_ref()))?;
        }
        trial.sync()?;
    }
    assert_eq!(trial.fs().status().state, State::Healthy);
    Ok(())
}

#[test]
fn a_scrub_does_not_forget_a_lost_block_while_its_member_is_away() -> Step {
    let (mut trial, file) = stocked(2, 1)?;
    trial.close()?;
    let (holder, at) = find_block(&trial, file, 0);
    trial.array.disks.iter().for_each(|disk| disk.rot(&subfile(file), at));
    trial.open_unread()?;
    trial.write(file, 2 * BLOCK_BYTES, BLOCK_BYTES)?;
    trial.close()?;
    holder.unplug();
    trial.open_unread()?;
    trial.expect(trial.fs().scrub(false, &[]))?;
    assert_eq!(trial.expect(trial.fs().wait())?.lost.len(), 1);
    Ok(())
}

#[test]
fn a_write_for_an_absent_member_outlasts_a_few_read_errors() -> Step {
    for errors in 1..6 {
        let (mut trial, file) = stocked(2, 1)?;
        trial.close()?;
        let (neighbour, holder) = (find_block(&trial, file, 0).0, find_block(&trial, file, 2).0);
        holder.unplug();
        trial.open_unread()?;
        assert!(block_of(trial.fs(), file, 20).is_some());
        neighbour.inject(member_fs::sim::Fault::ReadError, Some(&subfile(file)), errors);
        trial.write(file, 2 * BLOCK_BYTES, BLOCK_BYTES)?;
        trial.sync()?;
        trial.verify()?;
    }
    Ok(())
}
