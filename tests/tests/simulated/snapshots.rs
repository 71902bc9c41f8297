//! Snapshots where the seeded stories do not get: the clock, lost indexes, the limits of the header,
//! and programs at work beside a rollback.

use crate::{KIB, MIB, assert_whole, for_seeds, stocked};
use fastrand::Rng;
use member_fs::sim::Fault;
use std::time::Duration;
use vafs::{Fs, Id, Kind, New, SetXattr};
use vafs_tests::sim::{Array, Noise, Op, Step, Trial, noise, picture, picture_of, subfile};

pub fn names(fs: &Fs) -> Vec<String> {
    fs.snapshots().list().into_iter().map(|it| it.name).collect()
}

#[test]
fn the_schedule_thins_only_its_own_and_tells_of_a_failure() -> Step {
    let (trial, _) = stocked(2, 1)?;
    let (fs, snapshots) = (trial.fs(), trial.fs().snapshots());
    snapshots.create(Some("own")).unwrap();
    snapshots.set_schedule("minutely=2".parse().unwrap()).unwrap();
    snapshots.hold(&names(fs)[1], true).unwrap();
    // The simulated clock begins at 22:13:20.
    threads::sleep(Duration::from_secs(300));
    let minutes = ["2213", "2217", "2218"].map(|time| format!("auto-2023-11-14-{time}"));
    let found = names(fs);
    assert_eq!(
        found.iter().map(|it| &it[..it.len().min(20)]).collect::<Vec<_>>(),
        ["own", &minutes[0], &minutes[1], &minutes[2]]
    );

    trial.array.disks.iter().for_each(|disk| disk.leave_free(0));
    threads::sleep(Duration::from_secs(60));
    let found = names(fs);
    assert!(found.len() == 4 && found[3].starts_with("auto-2023-11-14-2219"), "{found:?}");
    // Now none can make way for the next.
    snapshots.hold(&found[2], true).unwrap();
    threads::sleep(Duration::from_secs(60));
    let status = fs.status();
    assert!(
        status.events.iter().any(|it| it.kind == "snapshot" && it.message.contains("No space")),
        "{status:#?}"
    );
    assert_eq!(names(fs), found);
    trial.array.disks.iter().for_each(|disk| disk.leave_free(u64::MAX));
    threads::sleep(Duration::from_secs(15));
    assert!(names(fs)[4].starts_with("auto-2023-11-14-2220"));
    Ok(())
}

/// The ids that have subfiles and no name, oldest first.
fn nameless(trial: &Trial) -> Vec<Id> {
    let has_subfile = |id: &Id| trial.array.disks[0].walk().iter().any(|it| it.0 == subfile(*id));
    (1..20)
        .map(Id)
        .filter(|id| !trial.model().objects.contains_key(id))
        .filter(has_subfile)
        .collect()
}

#[test]
fn a_dead_list_that_is_lost_is_made_up_for() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.perform(Op::Snapshot)?;
    trial.write(large, 0, 100 * KIB)?;
    trial.close()?;
    let list = nameless(&trial)[0];
    trial.array.disks.iter().for_each(|disk| disk.delete(&subfile(list)));
    trial.open()?;
    trial.perform(Op::Unlink((Id::ROOT, "small".into())))?;
    trial.perform(Op::Snapshot)?;
    trial.perform(Op::Rollback(0))?;
    trial.verify()?;
    trial.perform(Op::DeleteSnapshots([0, 1, 2].into()))?;
    trial.remount()?;
    trial.verify_nothing_is_left_over();
    assert_whole(trial)
}

#[test]
fn without_its_catalog_an_array_only_reads() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.perform(Op::Snapshot)?;
    trial.close()?;
    let catalog = nameless(&trial)[1];
    trial.array.disks.iter().for_each(|disk| disk.delete(&subfile(catalog)));
    trial.open_unread()?;
    assert!(trial.fs().status().read_only.unwrap().contains("catalog"));
    assert!(trial.fs().write(large, 0, b"new").is_err());
    assert_eq!(picture(trial.fs()).unwrap().difference(&trial.model().snapshots[0]), None);
    Ok(())
}

#[test]
fn a_full_header_holds_hundreds_of_versions_of_a_file_that_comes_and_goes() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[512 * MIB; 3], 1));
    let file = trial.make_file("file", 100)?;
    let mut rng = Rng::with_seed(0);
    for round in 0..200 {
        let value = Noise { seed: round, len: rng.usize(1900..2040) };
        trial.perform(Op::SetXattr(file, "user.a".into(), value, SetXattr::empty()))?;
        match round {
            ..100 => trial
                .set_len(file, rng.u64(..32 * KIB))
                .and_then(|()| trial.write(file, 0, rng.u64(1..=32 * KIB)))?,
            _ => trial.write(file, rng.u64(..40 * KIB), 5 * KIB)?,
        }
        trial.perform(Op::Snapshot)?;
        if round % 50 == 49 {
            trial.perform(Op::DeleteSnapshots(
                rng.choose_multiple(0..50, 25).into_iter().collect(),
            ))?;
            trial.remount()?;
        }
    }
    trial.verify_scrub_is_clean()?;
    assert_whole(trial)
}

#[test]
fn programs_see_a_rollback_whole_and_lose_no_change_to_it() {
    for_seeds("simulated rollback", 60, |seed| {
        let (array, mut rng) = (Array::miniature(seed, 2, 1), Rng::with_seed(seed));
        let fs = array.open().unwrap();
        let make =
            |name: &str| fs.make(Id::ROOT, name.as_ref(), &New::new(Kind::File, 0o644)).unwrap().id;
        let [old, new] = [1, 2].map(|seed| noise(seed, 300 << 10));
        let file = make("file");
        fs.write(file, 0, old).unwrap();
        fs.snapshots().create(Some("old")).unwrap();
        fs.write(file, 0, new).unwrap();
        array.draw_timing(&mut rng);
        let pause = |seed| threads::sleep(Duration::from_millis(Rng::with_seed(seed).u64(..200)));
        let act = |role: &u8| {
            for step in 0..if *role == 0 { 1 } else { 10 } {
                pause(seed * 100 + step + u64::from(*role) * 10);
                let mut found = vec![0; old.len()];
                match role {
                    0 => drop(fs.snapshots().rollback("old").unwrap()),
                    1 => fs.forget(make(&step.to_string()), 1),
                    _ => assert!(
                        fs.read(file, 0, &mut found).unwrap() == old.len()
                            && (found == old || found == new)
                    ),
                }
            }
        };
        threads::map("actor", 3, &[0, 1, 2], act);
        let trees = [picture_of(&fs, &names(&fs)[1]).unwrap(), picture(&fs).unwrap()];
        let made: usize = trees.iter().map(|tree| tree[Id::ROOT].entries.len() - 1).sum();
        assert_eq!(made, 10, "each new file is from before the rollback, or from after it");
        assert!(trees[1][file].data.read(0..MIB) == old);
        Ok(())
    });
}

#[test]
fn read_errors_that_pass_cost_snapshots_nothing() {
    for_seeds("simulated pass", 60, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (mut trial, large) = stocked(2, 1)?;
        let small = trial.model().find(&(Id::ROOT, "small".into())).unwrap();
        trial.perform(Op::Snapshot)?;
        trial.write(large, 0, 500 * KIB)?;
        trial.close().and_then(|()| trial.open_unread())?;
        let (victim, errors) = (if rng.bool() { large } else { small }, rng.u64(1..5));
        for disk in &trial.array.disks {
            disk.drop_caches();
            disk.inject(Fault::ReadError, Some(&subfile(victim)), errors);
        }
        // Either may be refused, and neither may be done by half.
        let fs = trial.fs();
        let is_rolled_back = rng.bool() && fs.snapshots().rollback(&names(fs)[0]).is_ok();
        _ = fs.unlink(Id::ROOT, "small".as_ref());
        trial.array.disks.iter().for_each(|disk| disk.heal());
        fs.rebuild(true).unwrap();
        trial.finish_jobs()?;
        let (found, old) = (picture(fs).unwrap(), &trial.model().snapshots[0]);
        assert_eq!(old.difference(&found.snapshots[0]), None);
        let expected = if is_rolled_back { &old[large] } else { &trial.model()[large] };
        assert_eq!(expected.difference(&found[large]), None);
        Ok(())
    });
}

#[test]
fn an_xattr_that_did_not_fit_is_in_no_stream_and_one_that_is_rolled_back_fits() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let set =
        |seed, len| Op::SetXattr(large, "user.a".into(), Noise { seed, len }, SetXattr::empty());
    trial.perform(set(1, 9000))?;
    trial.perform(Op::Snapshot)?;
    trial.array.disks.iter().for_each(|disk| disk.leave_free(2 * MIB));
    threads::sleep(Duration::from_secs(2));
    assert!(set(2, 9000).perform(trial.fs()).is_err());
    trial.perform(Op::Snapshot)?;
    let (fs, taken) = (trial.fs(), names(trial.fs()));
    let paths =
        ["/backup1", "/backup2"].map(|path| trial.array.machine.add_disk(path, 256 * MIB).path());
    Fs::create(&paths, &Default::default(), &trial.array.options).unwrap();
    let backup = Fs::open(&paths, &trial.array.options).unwrap();
    for (name, from) in [(&taken[0], None), (&taken[1], Some(&*taken[0]))] {
        let mut stream = Vec::new();
        fs.snapshots().send(name, from, &mut stream).unwrap();
        backup.snapshots().receive(&mut &stream[..], None).unwrap();
    }
    backup.close().unwrap();
    trial.perform(set(3, 10))?;
    trial.perform(Op::Rollback(0))?;
    trial.verify()
}

#[test]
fn a_receive_whose_spool_is_lost_is_undone() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.perform(Op::Snapshot)?;
    trial.write(large, 0, 600 * KIB)?;
    trial.perform(Op::Unlink((Id::ROOT, "small".into())))?;
    trial.perform(Op::Snapshot)?;
    let (taken, trees) = (names(trial.fs()), trial.model().snapshots.clone());
    let streams = [(&taken[0], None), (&taken[1], Some(&*taken[0]))].map(|(name, from)| {
        let mut stream = Vec::new();
        trial.fs().snapshots().send(name, from, &mut stream).map(|_| stream).unwrap()
    });
    drop(trial);
    let mut undone = 0;
    for changes in (0..1200).step_by(5) {
        let array = Array::miniature(0, 2, 1);
        let fs = array.open().unwrap();
        fs.snapshots().receive(&mut &streams[0][..], None).unwrap();
        let before = array.disks[0].walk();
        array.machine.stop_after(changes);
        _ = fs.snapshots().receive(&mut &streams[1][..], None);
        array.machine.stop_after(0);
        drop(fs);
        array.machine.kill();
        let is_patching = Fs::examine(&array.paths(), &array.options)
            .unwrap()
            .warnings
            .concat()
            .contains("not finished");
        let is_new =
            |it: &(std::path::PathBuf, member_fs::Stat)| before.iter().all(|old| old.0 != it.0);
        let spool =
            array.disks[0].walk().into_iter().filter(is_new).find(|it| it.1.len_bytes > 250 * KIB);
        let Some((spool, _)) = spool.filter(|_| is_patching) else { continue };
        array.disks.iter().for_each(|disk| disk.delete(&spool));
        let fs = array.open().unwrap();
        fs.snapshots().finish().unwrap();
        let count = names(&fs).len();
        assert_eq!(
            trees[count - 1].renumbered().difference(&picture(&fs).unwrap().renumbered()),
            None
        );
        fs.make(Id::ROOT, "new".as_ref(), &New::new(Kind::File, 0o644)).unwrap();
        undone += usize::from(count == 1);
    }
    assert!(undone > 2, "only {undone} were cut in the patch");
    Ok(())
}

#[test]
fn a_rollback_over_many_versions_reads_in_proportion_to_the_difference() -> Step {
    let read_for = |versions: u64| {
        let mut array = Array::full_size(0, &[512 * MIB; 3], 1);
        array.options.cache_bytes = 16 * MIB;
        let (mut trial, mut rng) = (Trial::new(array), Rng::with_seed(0));
        let file = trial.make_file("file", 16 * MIB)?;
        for _ in 0..versions {
            trial.perform(Op::Snapshot)?;
            trial.write(file, rng.u64(..4096) * 4 * KIB, 4 * KIB)?;
        }
        let read =
            |trial: &Trial| trial.fs().status().members.iter().map(|it| it.read_bytes).sum::<u64>();
        trial.close()?;
        trial.open_unread()?;
        let before = read(&trial);
        trial.perform(Op::Rollback(0))?;
        let bytes = read(&trial) - before;
        let mut found = vec![0; 16 << 20];
        trial.fs().read(file, 0, &mut found).unwrap();
        assert!(found == trial.expected(file));
        Ok(bytes)
    };
    let (few, many) = (read_for(100)?, read_for(400)?);
    assert!(many < 6 * few, "{few} bytes for 100 versions, and {many} for 400");
    Ok(())
}

#[test]
fn a_rollback_moves_the_change_time_on() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.perform(Op::Snapshot)?;
    threads::sleep(Duration::from_secs(5));
    trial.write(large, 0, KIB)?;
    let spoilt = trial.fs().attr(large).unwrap().ctime;
    threads::sleep(Duration::from_secs(5));
    trial.perform(Op::Rollback(0))?;
    assert!(trial.fs().attr(large).unwrap().ctime.seconds > spoilt.seconds);
    trial.verify()
}
