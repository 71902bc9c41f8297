//! Rollbacks on arrays with little room, beside jobs, and when they have to be undone.

use crate::snapshots::names;
use crate::{KIB, MIB, assert_whole, for_seeds, stocked};
use fastrand::Rng;
use member_fs::sim::Flaw;
use std::time::Duration;
use vafs::{Fs, Id, Kind, New, VolumeLimits};
use vafs_tests::sim::{
    Array, Members, Op, Step, Trial, picture, picture_of, subfile, while_cancelling,
};

fn written_bytes(fs: &Fs) -> u64 {
    fs.sync().unwrap();
    fs.status().members.iter().map(|it| it.written_bytes).sum()
}

#[test]
fn files_of_any_size_come_back_on_an_array_that_they_fill() -> Step {
    for (members, len_bytes) in [Members::Directories, Members::Devices]
        .into_iter()
        .flat_map(|it| [14 * KIB, 30 * KIB, 300 * KIB, 17 * MIB + 5].map(|len| (it, len)))
    {
        let mut trial = Trial::new(Array::full_size_of(members, 0, &[64 * MIB; 3], 1));
        let files: Vec<Id> = (0..(60 * MIB / len_bytes).min(200))
            .map(|name| trial.make_file(&name.to_string(), len_bytes))
            .collect::<Step<_>>()?;
        let filler = trial.make_file("filler", 0)?;
        let taken_bytes = trial.fill(filler)?;
        trial.set_len(filler, taken_bytes - 5 * MIB)?;
        trial.perform(Op::Snapshot)?;
        for (name, &id) in files.iter().enumerate() {
            trial.set_len(id, 0)?;
            trial.write(id, 0, if name % 3 == 0 { 7 } else { 0 })?;
            if name % 2 == 0 {
                trial.perform(Op::Unlink((Id::ROOT, name.to_string().into())))?;
            }
            trial.forget(id);
        }
        // This is copied for the snapshot that the rollback takes, a piece at a time.
        let appended_bytes = trial.fill(filler)?;
        let before = written_bytes(trial.fs());
        trial.perform(Op::Rollback(0))?;
        let written = written_bytes(trial.fs()) - before;
        assert!(
            len_bytes < MIB || written < 2 * MIB + 3 * appended_bytes,
            "{written} bytes were written"
        );
        trial.remount()?;
        assert_whole(trial)?;
    }
    Ok(())
}

/// A snapshot, and then a little of every segment of a file of 8 MiB overwritten.
fn scattered() -> Step<(Trial, Id)> {
    let (mut trial, large) = stocked(2, 1)?;
    trial.write(large, 0, 8 * MIB)?;
    trial.perform(Op::Snapshot)?;
    (0..64).try_for_each(|number| trial.write(large, number * 128 * KIB, 40 * KIB))?;
    trial.sync().map(|()| (trial, large))
}

#[test]
fn a_rollback_that_another_program_leaves_no_room_for_is_undone() -> Step {
    for (count, left_bytes) in [(3, MIB), (1, 0)] {
        let (trial, large) = scattered()?;
        trial.array.machine.set_latency(Duration::from_millis(200));
        let (fs, disks) = (trial.fs(), &trial.array.disks);
        let ctime = fs.attr(large).unwrap().ctime;
        let fill = || {
            while !fs.status().patching {
                threads::sleep(Duration::from_millis(10));
            }
            disks[..count].iter().for_each(|disk| disk.leave_free(left_bytes));
            // The others have room for the rollback, and this one has none even for the undo.
            if count == 1 {
                threads::sleep(Duration::from_secs(3));
                assert!(fs.snapshots().cancel().unwrap());
            }
            String::new()
        };
        let go_back = || fs.snapshots().rollback(&names(fs)[0]).unwrap_err().to_string();
        let said = threads::map(
            "actor",
            2,
            &[true, false],
            |&first| if first { fill() } else { go_back() },
        );
        let words = if count == 1 { "called it off" } else { "ran out of room (" };
        assert!(said[1].contains(words) && said[1].ends_with("nothing was changed"), "{said:?}");
        assert!(!fs.status().patching && fs.attr(large).unwrap().ctime == ctime);
        trial.verify()?;
    }
    Ok(())
}

#[test]
fn a_rollback_that_does_not_fit_is_refused_and_one_that_discards_needs_no_room() -> Step {
    let (mut trial, _) = scattered()?;
    trial.perform(Op::Snapshot)?;
    trial.array.disks.iter().for_each(|disk| disk.leave_free(200 * KIB));
    threads::sleep(Duration::from_secs(2));
    let (snapshots, taken) = (trial.fs().snapshots(), names(trial.fs()));
    let refusal = snapshots.rollback(&taken[0]).unwrap_err().to_string();
    assert!(
        refusal.contains("--discard-later") && refusal.ends_with("nothing was changed"),
        "{refusal}"
    );
    snapshots.hold(&taken[1], true).unwrap();
    assert!(snapshots.discard_later(&taken[0]).unwrap_err().to_string().contains("is held"));
    snapshots.hold(&taken[1], false).unwrap();
    trial.perform(Op::DiscardLater(0))?;
    assert_whole(trial)
}

#[test]
fn a_descriptor_outlasts_a_rollback_that_is_called_off() -> Step {
    let (mut trial, _) = scattered()?;
    let later = trial.make_file("later", 300 * KIB)?;
    trial.array.machine.set_latency(Duration::from_millis(4));
    let fs = trial.fs();
    let said =
        while_cancelling(fs, Duration::from_millis(300), || fs.snapshots().rollback(&names(fs)[0]));
    assert!(said.unwrap_err().to_string().contains("`vafs cancel` called it off"));
    trial.write(later, 0, KIB)?;
    trial.sync()?;
    trial.verify_nothing_is_left_over();
    assert_whole(trial)
}

#[test]
fn a_job_misses_no_segment_that_moves_back_behind_it() {
    for_seeds("simulated behind", 40, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (mut trial, large) = stocked(2, 1)?;
        trial.write(large, 0, 6 * MIB)?;
        trial.perform(Op::Snapshot)?;
        trial.set_len(large, 0)?;
        trial.sync()?;
        let new = trial.array.spare();
        trial.fs().limit(Some(200 * KIB));
        match seed % 2 {
            0 => trial.array.disks[1].yank(),
            _ => trial.expect(trial.fs().add(&[new.path()]).and_then(|()| trial.fs().remove(2)))?,
        }
        if seed % 2 == 0 {
            trial.expect(trial.fs().replace(2, &new.path(), true))?;
        }
        trial.array.disks.push(new);
        threads::sleep(Duration::from_secs(rng.u64(2..14)));
        trial.perform(Op::Rollback(0))?;
        if rng.bool() {
            trial.crash(false);
            trial.open_unread()?;
        }
        trial.fs().limit(None);
        trial.finish_jobs()?;
        trial.array.disks.remove(1);
        assert_whole(trial)
    });
}

#[test]
fn a_dry_run_foretells_what_deleting_snapshots_together_frees() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    trial.write(large, 0, 4 * MIB)?;
    (0..3).try_for_each(|_| trial.perform(Op::Snapshot).map(drop))?;
    trial.write(large, 0, MIB)?;
    trial.perform(Op::Snapshot)?;
    trial.perform(Op::Unlink((Id::ROOT, "large".into())))?;
    trial.forget(large);
    let taken = names(trial.fs());
    for (chosen, expected_bytes) in
        [(0..2, 0), (0..3, MIB), (3..4, MIB), (1..4, MIB), (0..4, 5 * MIB)]
    {
        let chosen: Vec<&str> = taken[chosen].iter().map(String::as_str).collect();
        let bytes = trial.fs().snapshots().measure_deletion(&chosen, false).unwrap();
        // The rest is of the root directory.
        assert!((expected_bytes..expected_bytes + KIB).contains(&bytes), "{bytes} for {chosen:?}");
    }
    trial.verify()
}

#[test]
fn a_restripe_goes_on_past_a_file_that_has_no_room_and_names_it() -> Step {
    let mut trial = Trial::new(Array::full_size(0, &[200 * MIB; 4], 1));
    trial.make_file("stout", 16 * MIB)?;
    trial.make_file("slim", 100 * KIB)?;
    trial.sync()?;
    trial.fs().pause();
    trial.expect(trial.fs().reshape(2))?;
    trial.array.disks[..2].iter().for_each(|disk| disk.leave_free(3 * MIB));
    threads::sleep(Duration::from_secs(2));
    trial.fs().resume();
    assert!(trial.fs().wait().unwrap_err().to_string().contains("\"/stout\""));
    assert!(trial.fs().status().warnings.concat().contains("\"/stout\""));
    assert_eq!(trial.fs().status().trouble, Some(vafs::Trouble::Restriping));
    assert_eq!(trial.fs().inspect("slim".as_ref()).unwrap().ranges[0].data, 2);
    trial.array.disks.iter().for_each(|disk| disk.leave_free(u64::MAX));
    threads::sleep(Duration::from_secs(12));
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn a_volume_that_is_made_later_gets_the_schedule_of_all() {
    let array = Array::miniature(0, 2, 1);
    let rule = "daily=7".parse().unwrap();
    let fs = array.open().unwrap();
    fs.snapshots().set_schedule_in_all_volumes(rule).unwrap();
    fs.close().unwrap();
    let fs = array.open().unwrap();
    fs.make(Id::ROOT, "home".as_ref(), &New::new(Kind::Directory, 0o755)).unwrap();
    fs.create_volume("home".as_ref(), Default::default(), None).unwrap();
    threads::sleep(Duration::from_secs(5));
    assert_eq!(fs.snapshots().of_volume("home".as_ref()).unwrap().schedule(), rule);
    assert_eq!(picture(&fs).unwrap().snapshots.len(), 2);
}

#[test]
fn an_undo_that_cannot_read_a_block_keeps_its_snapshot() -> Step {
    let (mut trial, large) = scattered()?;
    let (expected, before) = (trial.expected(large), trial.model().clone());
    trial.array.machine.stop_after(300);
    trial.fs().snapshots().restore(&names(trial.fs())[0], &["large".into()]).unwrap_err();
    trial.crash(true);
    let (holder, at) = crate::find_block(&trial, large, 0);
    let other = trial.array.disks.iter().find(|it| it.path() != holder.path()).unwrap().clone();
    holder.spoil_in(&subfile(large), at, Flaw::LASTING);
    other.unplug();
    trial.open_unread()?;
    trial.fs().snapshots().finish().unwrap();
    let kept = names(trial.fs()).remove(1);
    assert!(trial.fs().status().events.iter().any(|it| it.message.contains(&kept)));
    trial.crash(false);
    holder.mend_sectors();
    other.plug();
    trial.open_unread()?;
    let mut found = vec![0; expected.len()];
    assert!(trial.fs().read(large, 0, &mut found).is_err() || found == expected);
    assert_eq!(before[large].difference(&picture_of(trial.fs(), &kept).unwrap()[large]), None);
    Ok(())
}

#[test]
fn a_revert_that_has_lost_its_dead_list_leaves_nothing_behind() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let last = trial.make_file("last", 8 * MIB)?;
    trial.perform(Op::Snapshot)?;
    (0..64).try_for_each(|number| trial.write(last, number * 128 * KIB, 40 * KIB))?;
    trial.perform(Op::Unlink((Id::ROOT, "large".into())))?;
    trial.forget(large);
    let newest = trial.make_file("newest", 0)?;
    trial.sync()?;
    // By then `large` has links again, and no name yet.
    trial.array.machine.stop_after(600);
    trial.fs().snapshots().rollback(&names(trial.fs())[0]).unwrap_err();
    trial.crash(false);
    trial.array.disks.iter().for_each(|disk| disk.delete(&subfile(Id(newest.0 + 1))));
    trial.array.disks.iter().for_each(|disk| disk.leave_free(200 * KIB));
    trial.open()?;
    assert_eq!(names(trial.fs()).len(), 1, "it was not undone");
    trial.array.disks.iter().for_each(|disk| disk.leave_free(u64::MAX));
    trial.perform(Op::DeleteSnapshots([0].into()))?;
    trial.remount()?;
    trial.verify_nothing_is_left_over();
    assert_whole(trial)
}

#[test]
fn a_restore_leaves_a_deleted_file_that_is_open_as_it_is() -> Step {
    let (mut trial, large) = scattered()?;
    trial.perform(Op::Unlink((Id::ROOT, "large".into())))?;
    let fs = trial.fs();
    fs.snapshots().restore(&names(fs)[0], &["large".into()]).unwrap();
    let mut found = vec![0; 8 << 20];
    fs.read(large, 0, &mut found).unwrap();
    assert!(
        found == trial.expected(large)
            && fs.lookup(Id::ROOT, "large".as_ref()).unwrap().id != large
    );
    Ok(())
}

#[test]
fn discarding_does_not_begin_without_room_to_work_in() -> Step {
    let (trial, _) = scattered()?;
    trial.array.disks.iter().for_each(|disk| disk.leave_free(8 * KIB));
    threads::sleep(Duration::from_secs(2));
    let refusal =
        trial.fs().snapshots().discard_later(&names(trial.fs())[0]).unwrap_err().to_string();
    assert!(refusal.ends_with("nothing was changed"), "{refusal}");
    trial.verify()
}

/// Its members are as small as they may be, so one segment's parity is far more than their logs hold.
#[test]
fn snapshots_that_differ_in_many_scattered_blocks_can_be_deleted_on_a_full_array() {
    for_seeds("simulated scattered_blocks", 12, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (members, own_mib) =
            if seed % 2 == 0 { (Members::Devices, 17) } else { (Members::Directories, 0) };
        let sizes_bytes = [47, 63, 83].map(|mib| (mib + own_mib) * MIB);
        let mut trial = Trial::new(Array::full_size_of(members, seed, &sizes_bytes, 1));
        let big = trial.make_file("big", 18 * MIB)?;
        for _ in 0..2 {
            trial.perform(Op::Snapshot)?;
            let percent = rng.u8(10..95);
            (0..288)
                .filter(|_| rng.u8(..100) < percent)
                .try_for_each(|at| trial.write(big, at * 64 * KIB, 64 * KIB))?;
        }
        trial.perform(if rng.bool() { Op::Rollback(0) } else { Op::Snapshot })?;
        if rng.bool() {
            trial.perform(Op::Unlink((Id::ROOT, "big".into())))?;
            trial.forget(big);
        }
        let filler = trial.make_file("filler", 0)?;
        trial.fill(filler)?;
        if rng.bool() {
            trial.perform(Op::DiscardLater(0))?;
        }
        while let count @ 1.. = trial.model().snapshots.len() {
            trial.perform(Op::DeleteSnapshots([rng.usize(..count)].into()))?;
        }
        trial.make_file("proof", MIB)?;
        trial.remount()
    });
}

#[test]
fn an_undo_gives_back_what_was_copied_for_a_deleted_file() -> Step {
    let (mut trial, large) = scattered()?;
    trial.perform(Op::Snapshot)?;
    trial.perform(Op::Unlink((Id::ROOT, "large".into())))?;
    trial.forget(large);
    trial.sync()?;
    trial.array.machine.set_latency(Duration::from_millis(20));
    let (fs, before) = (trial.fs(), trial.fs().capacity().free_bytes);
    while_cancelling(fs, Duration::from_secs(1), || fs.snapshots().rollback(&names(fs)[0]))
        .unwrap_err();
    trial.sync()?;
    let after = trial.fs().capacity().free_bytes;
    assert!(after + 200 * KIB > before, "{after} bytes are free, and {before} were");
    trial.verify()
}

#[test]
fn a_log_that_has_grown_is_cut_back_by_the_next_mount() -> Step {
    let (mut trial, _) = stocked(2, 1)?;
    trial.close()?;
    let store = trial.array.options.disks.open(&trial.array.disks[0].path()).unwrap();
    let home = store.open_dir(&store.root(), ".vafs".as_ref()).unwrap();
    let log = store.open_file(&home, "log".as_ref(), member_fs::Access::Write).unwrap();
    let len_bytes = store.stat(&log).unwrap().len_bytes;
    store.allocate(&log, 0, 9 * MIB).unwrap();
    trial.open()?;
    assert_eq!(store.stat(&log).unwrap().len_bytes, len_bytes);
    Ok(())
}

#[test]
fn the_reservation_of_another_volume_does_not_keep_the_owner_from_going_back() -> Step {
    let (mut trial, large) = stocked(2, 1)?;
    let mut limits = VolumeLimits::default();
    limits.reserved_bytes = 8 * MIB;
    trial.perform(Op::Make((Id::ROOT, "guest".into()), New::new(Kind::Directory, 0o755)))?;
    trial.perform(Op::MakeVolume("/guest".into(), limits))?;
    trial.perform(Op::SnapshotOf(Some("/".into())))?;
    trial.write(large, 0, 100 * KIB)?;
    trial.sync()?;
    trial.array.disks.iter().for_each(|disk| disk.leave_free(3 * MIB));
    threads::sleep(Duration::from_secs(60));
    assert_eq!(trial.fs().capacity().free_bytes, 0, "all that is left is reserved");
    trial.perform(Op::DiscardLater(0))?;
    trial.verify()
}

/// The first snapshot inherits the second one's blocks, and must be rid of those that its rollback has it skip.
#[test]
fn a_node_that_is_lost_never_makes_a_snapshot_show_the_bytes_of_a_deleted_one() -> vafs::Result<()>
{
    const SEGMENT_BYTES: usize = 128 << 10;
    const SEGMENTS: usize = 9;
    let (mut lost, mut served) = (0, 0);
    for victim in 0.. {
        let mut trial = Trial::new(Array::miniature_of(Members::Directories, 0, 2, 1));
        let file = trial.make_file("file", 0).expect("no stop was planned");
        let snapshots = trial.fs().snapshots();
        for (byte, name) in [(b'a', Some("first")), (b'b', Some("second")), (b'c', None)] {
            trial.fs().write(file, 0, &vec![byte; SEGMENTS * SEGMENT_BYTES])?;
            name.map(|name| snapshots.create(Some(name))).transpose()?;
        }
        snapshots.rollback("first")?;
        drop(snapshots);
        trial.close().expect("no stop was planned");
        // An index node is short, and so ends in zeros.
        let pages = trial.array.disks.iter().flat_map(|disk| disk.pages(&subfile(file)));
        let is_node = |(at, page): &(u64, Vec<u8>)| {
            *at > 0 && page[0] > 0 && page[100..].iter().all(|&it| it == 0)
        };
        let nodes: std::collections::BTreeSet<u64> =
            pages.filter(is_node).map(|(at, _)| at).collect();
        let Some(&at) = nodes.iter().nth(victim) else { break };
        trial
            .array
            .disks
            .iter()
            .for_each(|disk| disk.overwrite_in(&subfile(file), at, &[0xff; 64]));

        trial.try_to_open()?;
        let fs = trial.fs();
        fs.snapshots().delete(&["second"])?;
        fs.snapshots().finish()?;
        let find = |dir, name| fs.lookup(dir, std::ffi::OsStr::new(name)).map(|attr| attr.id);
        let old = [".snapshots", "first", "file"].into_iter().try_fold(Id::ROOT, find)?;
        for segment in 0..SEGMENTS {
            let mut bytes = vec![0; SEGMENT_BYTES];
            if fs.read(old, (segment * SEGMENT_BYTES) as u64, &mut bytes).is_err() {
                lost += 1;
                continue;
            }
            served += 1;
            assert!(
                bytes.iter().all(|&it| it == b'a'),
                "without the node at {at}, segment {segment} has {:?}",
                bytes[0] as char
            );
        }
    }
    assert!(lost > 0 && served > lost, "{lost} segments were lost, and {served} served");
    Ok(())
}
