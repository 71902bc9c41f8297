//! Members that are slow or hang where nothing else would notice.

use crate::{KIB, MIB, states, stocked};
use member_fs::sim::Fault;
use std::time::Duration;
use threads::Instant;
use vafs::{Fs, MemberState, Shape};
use vafs_tests::sim::{Array, Step, Trial};

fn slow_events(trial: &Trial) -> Vec<Option<u8>> {
    let events = trial.fs().status().events.into_iter();
    events.filter(|event| event.kind == "slow").map(|event| event.member).collect()
}

#[test]
fn a_member_that_is_slow_in_every_call_is_read_around_and_reported() -> Step {
    for index in 0..3 {
        let (mut trial, _) = stocked(2, 1)?;
        (0..200).try_for_each(|it| {
            trial.make_file(&it.to_string(), 100 + it % 4 * 20 * KIB).map(drop)
        })?;
        trial.close()?;
        trial.open_unread()?;
        let disk = trial.array.disks[index].clone();
        disk.inject(Fault::Delay(Duration::from_millis(900)), None, u64::MAX);
        let began = Instant::now();
        trial.verify()?;
        assert!(began.elapsed() < Duration::from_secs(30), "it took {:?}", began.elapsed());
        let use_for = |trial: &Trial, seconds| {
            (0..seconds).for_each(|_| {
                trial.fs().capacity();
                threads::sleep(Duration::from_secs(1));
            })
        };
        use_for(&trial, 30);
        assert_eq!(slow_events(&trial), [Some(index as u8 + 1)]);
        assert!(trial.fs().status().warnings.iter().any(|it| it.contains("slower")));
        assert_eq!(states(&trial), [MemberState::Ok; 3]);

        threads::sleep(Duration::from_secs(30));
        let calls = disk.counters().calls;
        threads::sleep(Duration::from_secs(600));
        assert_eq!(disk.counters().calls, calls, "an idle array lets it sleep");
        disk.heal();
        use_for(&trial, 60);
        trial.make_file("later", 100 * KIB)?;
        trial.sync()?;
        trial.make_file("last", 100 * KIB)?;
        trial.sync()?;
        use_for(&trial, 1);
        assert_eq!(trial.fs().status().warnings, [""; 0]);
    }
    Ok(())
}

#[test]
fn neither_one_long_call_nor_a_load_on_all_makes_a_member_slow() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.close()?;
    trial.open_unread()?;
    trial.array.disks[0].inject(Fault::Delay(Duration::from_secs(10)), None, 5);
    trial.verify()?;
    trial.array.disks[0].heal();
    let delay = Fault::Delay(Duration::from_millis(900));
    trial.array.disks.iter().for_each(|disk| disk.inject(delay, None, u64::MAX));
    trial.scrub(false)?;
    assert_eq!(slow_events(&trial), []);
    Ok(())
}

#[test]
fn opening_creating_and_adding_give_up_on_a_disk_that_hangs() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    let spares = [trial.array.spare(), trial.array.spare()];
    let paths = spares.each_ref().map(|disk| disk.path());
    spares[0].hang();
    assert!(trial.fs().add(&paths[..1]).is_err());
    assert!(Fs::create(&paths, &Shape::default(), &trial.array.options).is_err());
    spares[0].heal();
    trial.close()?;
    trial.array.disks[0].hang();
    trial.open()?;
    assert_eq!(states(&trial)[0], MemberState::Missing);
    trial.array.disks[0].heal();
    threads::sleep(Duration::from_secs(5));
    assert_eq!(states(&trial), [MemberState::Ok; 3]);
    Ok(())
}

#[test]
fn what_is_deleted_comes_free_on_a_slow_member_too() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[64 * MIB; 3], 1));
    let file = trial.make_file("recording", 0)?;
    trial.array.disks[1].inject(Fault::Delay(Duration::from_millis(900)), None, u64::MAX);
    for _ in 0..30 {
        trial.fs().capacity();
        threads::sleep(Duration::from_millis(1500));
    }
    let before = trial.fs().capacity().free_bytes;
    for _ in 0..3 {
        trial.write(file, 0, 20 * MIB)?;
        trial.sync()?;
        trial.set_len(file, 0)?;
        trial.sync()?;
    }
    assert!(trial.fs().capacity().free_bytes > before - MIB);
    Ok(())
}

#[test]
fn a_job_among_many_small_files_does_not_keep_a_slow_array_from_closing() -> Step {
    for rebuilds in [false, true] {
        let mut trial = Trial::new(Array::full_size(0, &[64 * MIB; 4], 2));
        (0..700).try_for_each(|number| trial.make_file(&number.to_string(), 100).map(drop))?;
        trial.close()?;
        if rebuilds {
            trial.array.disks[0].empty();
        }
        trial.open_unread()?;
        trial.array.disks[3].inject(Fault::Delay(Duration::from_millis(200)), None, u64::MAX);
        let fs = trial.fs();
        trial.expect(if rebuilds { fs.rebuild(true).map(drop) } else { fs.scrub(false, &[]) })?;
        threads::sleep(Duration::from_secs(20));
        assert!(trial.fs().status().job.is_some(), "the job ended early");
        let began = Instant::now();
        trial.close()?;
        assert!(began.elapsed() < Duration::from_secs(60), "closing took {:?}", began.elapsed());
    }
    Ok(())
}

#[test]
fn a_member_that_is_still_busy_with_a_call_can_be_taken_back_at_once() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.close()?;
    trial.open_unread()?;
    let disk = trial.array.disks[0].clone();
    trial.expect(trial.fs().open_file(large))?;
    disk.inject(Fault::Delay(Duration::from_millis(2500)), None, 1);
    trial.expect(trial.fs().read(large, 0, &mut [0; 100 * KIB as usize]))?;
    trial.expect(trial.fs().degrade(1, false))?;
    trial.expect(trial.fs().rebuild(false))?;
    trial.finish_jobs()?;
    assert_eq!(states(&trial), [MemberState::Ok; 3]);
    Ok(())
}
