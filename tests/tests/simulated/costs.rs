//! What things cost, counted in calls and bytes by the disks themselves.

use crate::{KIB, MIB, assert_whole};
use vafs::{Id, Kind};
use vafs_tests::sim::{Array, Step, Trial};

fn calls_of_a_cold_lookup(members: usize) -> Step<u64> {
    let mut trial = Trial::new(Array::full_size(0, &vec![64 * MIB; members], 1));
    let dir = (0..8).try_fold(Id::ROOT, |dir, _| trial.make(dir, "directory", Kind::Directory))?;
    let file = trial.make(dir, "file", Kind::File)?;
    trial.write(file, 0, MIB)?;
    trial.close()?;
    trial.open_unread()?;
    let before = trial.array.total(|counters| counters.calls);
    trial.hold(file)?;
    assert_eq!(trial.expect(trial.fs().attr(file))?.size_bytes, MIB);
    Ok(trial.array.total(|counters| counters.calls) - before)
}

#[test]
fn a_cold_lookup_makes_as_many_calls_with_twelve_members_as_with_three() -> Step {
    let calls = calls_of_a_cold_lookup(3)?;
    assert!(calls >= 9, "the lookup was not cold");
    assert_eq!(calls_of_a_cold_lookup(12)?, calls);
    Ok(())
}

/// The bytes read and written from opening a closed array until it is whole.
fn bytes_to_mend(trial: &mut Trial) -> Step<u64> {
    let moved = |trial: &Trial| trial.array.total(|it| it.read_bytes + it.written_bytes);
    let before = moved(trial);
    trial.open_unread()?;
    trial.expect(trial.fs().rebuild(true))?;
    trial.finish_jobs()?;
    trial.close()?;
    Ok(moved(trial) - before)
}

#[test]
fn catch_up_after_a_small_change_moves_at_most_a_twentieth_of_a_rebuild() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[256 * MIB; 4], 1));
    let large = trial.make_file("large", 128 * MIB)?;
    let small = (0..2500).map(|number| trial.make_file(&number.to_string(), 100 + number * 8));
    let small = small.collect::<Step<Vec<_>>>()?;
    trial.sync()?;
    trial.array.disks[0].unplug();
    trial.write(large, 70 * MIB, 128 * KIB)?;
    small.iter().step_by(100).try_for_each(|file| trial.write(*file, 50, 2 * KIB))?;
    trial.close()?;
    trial.array.disks[0].plug();
    let catch_up = bytes_to_mend(&mut trial)?;
    trial.array.disks[1].empty();
    let rebuild = bytes_to_mend(&mut trial)?;
    assert!(catch_up * 20 <= rebuild, "catch-up moved {catch_up} bytes, and a rebuild {rebuild}");
    trial.open_unread()?;
    assert_whole(trial)
}

#[test]
fn a_burst_of_small_files_does_not_outgrow_the_log() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[64 * MIB; 3], 1));
    let log_bytes = |trial: &Trial| {
        let files = trial.array.disks[0].walk().into_iter();
        files.filter(|it| it.0.ends_with(".vafs/log")).map(|it| it.1.len_bytes).sum::<u64>()
    };
    assert_eq!(log_bytes(&trial), MIB);
    for number in 0..300 {
        trial.make_file(&number.to_string(), 30 * KIB)?;
    }
    trial.commit()?;
    assert_eq!(log_bytes(&trial), MIB);
    assert_whole(trial)
}

#[test]
fn requests_that_overtake_each_other_do_not_have_a_file_read_twice() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[128 * MIB; 3], 1));
    let file = trial.make_file("file", 96 * MIB)?;
    let expected = trial.expected(file);
    trial.close()?;
    trial.open_unread()?;
    trial.array.machine.set_latency(std::time::Duration::from_millis(5));
    let before = trial.array.total(|counters| counters.read_bytes);
    let mut order: Vec<u64> = (0..96).collect();
    order[16..].chunks_mut(16).for_each(|some| some.rotate_left(1));
    let mut buffer = vec![0; MIB as usize];
    for offset in order.into_iter().map(|number| number * MIB) {
        trial.expect(trial.fs().read(file, offset, &mut buffer))?;
        assert!(buffer == expected[offset as usize..][..MIB as usize]);
    }
    let read_bytes = trial.array.total(|counters| counters.read_bytes) - before;
    assert!(read_bytes < 98 * MIB, "{read_bytes} bytes were read");
    Ok(())
}

#[test]
fn a_long_read_takes_no_parity_and_asks_only_the_members_that_have_data() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[128 * MIB; 6], 2));
    let file = trial.make_file("file", 64 * MIB)?;
    trial.close()?;
    trial.array.options.atime = false;
    trial.open_unread()?;
    let read_bytes = |trial: &Trial| -> Vec<u64> {
        trial.array.disks.iter().map(|disk| disk.counters().read_bytes).collect()
    };
    let (before, mut buffer) = (read_bytes(&trial), vec![0; MIB as usize]);
    for offset in (0..64).map(|number| number * MIB) {
        trial.expect(trial.fs().read(file, offset, &mut buffer))?;
    }
    let shares =
        read_bytes(&trial).into_iter().zip(before).map(|(now, before)| (now - before) / MIB);
    let mut shares: Vec<_> = shares.collect();
    shares.sort();
    // In four segments the parity has passed over five members, and each share of a segment is 4 MiB.
    assert_eq!(shares, [8, 8, 8, 12, 12, 16]);
    Ok(())
}

#[test]
fn files_that_were_made_together_are_loaded_together_in_whatever_order_they_are_opened() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[64 * MIB; 3], 1));
    let files = (0..100).map(|number| trial.make_file(&number.to_string(), 100 + number * KIB));
    let files = files.collect::<Step<Vec<_>>>()?;
    trial.close()?;
    trial.array.options.atime = false;
    trial.open_unread()?;
    let read = |trial: &Trial, number: usize| {
        let (file, mut buffer) = (files[number * 37 % 100], vec![0; 128 * KIB as usize]);
        trial.expect(trial.fs().open_file(file))?;
        let len = trial.expect(trial.fs().read(file, 0, &mut buffer))?;
        assert!(buffer[..len] == trial.expected(file));
        Ok(())
    };
    (0..5).try_for_each(|number| read(&trial, number))?;
    threads::sleep(std::time::Duration::from_secs(5));
    let before = trial.array.total(|counters| counters.read_bytes);
    (5..100).try_for_each(|number| read(&trial, number))?;
    assert_eq!(trial.array.total(|counters| counters.read_bytes), before);
    Ok(())
}

#[test]
fn a_long_write_takes_few_commits_and_keeps_its_checksums_out_of_the_log() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[256 * MIB; 3], 1));
    trial.array.machine.set_latency(std::time::Duration::from_millis(2));
    trial.make_file("file", 160 * MIB)?;
    trial.commit()?;
    for disk in &trial.array.disks {
        let mut log = disk.pages(".vafs/log".as_ref());
        log.retain(|(_, page)| page.iter().any(|&byte| byte != 0));
        let frames = log.iter().filter(|(_, page)| page.starts_with(b"vafF")).count();
        assert!(frames <= 2, "{frames} commits for ten segments");
        assert!(log.len() <= 6, "{} blocks were logged", log.len());
    }
    assert_whole(trial)
}

#[test]
fn reading_files_is_not_interrupted_to_put_their_access_times_in_place() -> Step {
    let mut array = Array::full_size(0, &[64 * MIB; 3], 1);
    array.options.atime = true;
    let mut trial = Trial::new(array);
    let file = trial.make_file("file", 4 * MIB)?;
    trial.close()?;
    trial.open_unread()?;
    let (mut buffer, mut changes) = ([0; 4096], Vec::new());
    for step in 0..25 {
        trial.expect(trial.fs().read(file, (25 - step) * 128 * KIB, &mut buffer))?;
        threads::sleep(std::time::Duration::from_millis(200));
        changes.push(trial.array.total(|counters| counters.changes));
    }
    assert!(changes[0] < changes[5], "the access time was not committed");
    assert_eq!(changes[5], changes[24]);
    threads::sleep(std::time::Duration::from_secs(3));
    assert!(trial.array.total(|counters| counters.changes) > changes[24], "it stays in the log");
    Ok(())
}

/// Makes directories that each lie in the one before, and returns their ids after the root's.
fn make_chain(fs: &vafs::Fs, depth: usize) -> vafs::Result<Vec<Id>> {
    let (mut chain, new) = (vec![Id::ROOT], vafs::New::new(Kind::Directory, 0o755));
    for level in 0..depth {
        chain.push(fs.make(chain[level], "directory".as_ref(), &new)?.id);
    }
    Ok(chain)
}

/// The calls on members with which a chain of directories is scrubbed, and with which it is rebuilt on a blank disk.
fn calls_of_jobs_for_a_chain(depth: usize) -> Step<[u64; 2]> {
    let mut array = Array::full_size(0, &[256 * MIB; 3], 1);
    array.options.cache_bytes = 16 * MIB;
    let trial = Trial::new(array);
    trial.expect(make_chain(trial.fs(), depth))?;
    trial.expect(trial.fs().sync())?;
    let calls = |trial: &Trial| trial.array.total(|counters| counters.calls);
    let before = calls(&trial);
    assert_eq!(trial.scrub(false)?, 0);
    let scrub_calls = calls(&trial) - before;

    trial.expect(trial.fs().degrade(2, false))?;
    trial.array.disks[1].empty();
    let before = calls(&trial);
    trial.expect(trial.fs().rebuild(false))?;
    trial.finish_jobs()?;
    let rebuild_calls = calls(&trial) - before;
    assert_eq!(trial.scrub(true)?, 0, "the rebuild left names out");
    Ok([scrub_calls, rebuild_calls])
}

#[test]
fn jobs_in_a_tree_ten_times_as_deep_take_at_most_fifteen_times_the_calls() -> Step {
    let [shallow, deep] = [calls_of_jobs_for_a_chain(300)?, calls_of_jobs_for_a_chain(3000)?];
    let is_linear = deep.iter().zip(shallow).all(|(&deep, shallow)| deep <= 15 * shallow);
    assert!(is_linear, "scrub and rebuild: {shallow:?} calls for 300 levels, {deep:?} for 3,000");
    Ok(())
}

/// The calls on members with which a rollback brings back a deleted chain of directories.
fn calls_to_bring_back_a_chain(depth: usize) -> vafs::Result<u64> {
    let mut trial = Trial::new(Array::full_size(0, &[256 * MIB; 3], 1));
    trial.sync().expect("no stop was planned");
    let (fs, name) = (trial.fs(), "directory".as_ref());
    let chain = make_chain(fs, depth)?;
    fs.snapshots().create(Some("before"))?;
    for pair in chain.windows(2).rev() {
        fs.remove_dir(pair[0], name)?;
        fs.forget(pair[1], 1);
    }
    fs.sync()?;
    let before = trial.array.total(|counters| counters.calls);
    fs.snapshots().rollback("before")?;
    fs.sync()?;
    assert_eq!(fs.lookup(chain[depth - 1], name)?.id, chain[depth]);
    Ok(trial.array.total(|counters| counters.calls) - before)
}

#[test]
fn bringing_back_a_tree_ten_times_as_deep_takes_at_most_twenty_times_the_calls() -> vafs::Result<()>
{
    let [shallow, deep] = [calls_to_bring_back_a_chain(150)?, calls_to_bring_back_a_chain(1500)?];
    assert!(deep <= 20 * shallow, "{shallow} calls for 150 levels, and {deep} for 1,500");
    Ok(())
}
