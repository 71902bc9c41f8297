//! Arrays and members that run out of room.

use crate::{KIB, MIB, assert_whole, for_seeds, states};
use rustix::io::Errno;
use vafs::{Allocate, Id, Kind, MemberState, New, SetXattr};
use vafs_tests::sim::{Array, Members, Op, Step, Trial, noise, write_all};

/// An array of members of so many MiB, with one empty file.
fn with_file(sizes_mib: &[u64], parity: u8) -> Step<(Trial, Id)> {
    let sizes_bytes: Vec<u64> = sizes_mib.iter().map(|size| size * MIB).collect();
    let mut trial = Trial::new(Array::full_size(0, &sizes_bytes, parity));
    let file = trial.make_file("file", 0)?;
    trial.sync().map(|()| (trial, file))
}

#[test]
fn a_full_array_refuses_the_writer_and_keeps_all_that_it_took() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    assert!(trial.fill(file)? > 36 * MIB);
    trial.commit()?;
    trial.crash(true);
    trial.open()?;
    assert_whole(trial)
}

#[test]
fn a_member_that_another_program_fills_is_not_failed_and_nothing_is_dropped() -> Step {
    for left_bytes in [0, 40 * KIB, 2 * MIB] {
        let (mut trial, file) = with_file(&[24; 3], 1)?;
        trial.write(file, 0, 4 * MIB)?;
        trial.array.disks[1].leave_free(left_bytes);
        trial.commit()?;
        trial.fill(file)?;
        trial.remount()?;
        assert!(
            !states(&trial)
                .iter()
                .any(|it| matches!(it, MemberState::Failed | MemberState::Missing))
        );
        trial.array.disks[1].leave_free(u64::MAX);
        trial.remount()?;
        trial.finish_jobs()?;
        assert_whole(trial)?;
    }
    Ok(())
}

#[test]
fn a_full_array_still_mounts_catches_up_truncates_and_deletes() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    let doomed = trial.make_file("doomed", 3 * MIB)?;
    trial.sync()?;
    trial.array.disks[2].unplug();
    let taken_bytes = trial.fill(file)?;
    trial.close()?;
    trial.array.disks[2].plug();
    trial.open()?;
    trial.finish_jobs()?;
    assert_eq!(states(&trial), [MemberState::Ok; 3]);
    trial.fill(file)?;
    trial.set_len(file, taken_bytes - 3 * MIB - 1)?;
    trial.perform(Op::Unlink((Id::ROOT, "doomed".into())))?;
    trial.forget(doomed);
    assert!(trial.fill(file)? > 5 * MIB, "what was freed can be written again");
    assert_whole(trial)
}

#[test]
fn free_space_foretells_what_fits_on_unequal_members_within_five_percent() -> Step {
    for parity in [1, 2] {
        let (mut trial, file) = with_file(&[32, 32, 64, 128, 128], parity)?;
        let foretold = trial.fs().capacity().free_bytes;
        let taken = trial.fill(file)?;
        assert!(taken.abs_diff(foretold) * 20 <= foretold, "{taken} fitted, not {foretold}");
        trial.remount()?;
    }
    Ok(())
}

#[test]
fn the_smallest_member_can_catch_up_after_being_away_across_a_remount() -> Step {
    let (mut trial, file) = with_file(&[48, 160, 160, 160], 1)?;
    let total_bytes = trial.fs().capacity().total_bytes;
    trial.close()?;
    trial.array.disks[0].unplug();
    for name in ["first", "second"] {
        trial.open()?;
        assert_eq!(trial.fs().capacity().total_bytes, total_bytes);
        trial.make_file(name, 30 * MIB)?;
        trial.close()?;
    }
    trial.open()?;
    assert!(trial.fill(file)? > 100 * MIB);
    trial.close()?;
    trial.array.disks[0].plug();
    trial.open()?;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn all_that_df_offers_can_be_written_or_reserved() {
    for_seeds("simulated df_offers", 24, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (most_mib, count) = (rng.u64(25..120), rng.usize(3..7));
        let sizes: Vec<_> = (0..count)
            .map(|_| if seed % 3 == 0 { most_mib } else { rng.u64(24..most_mib) })
            .collect();
        let (trial, file) = with_file(&sizes, rng.u8(1..3))?;
        let (fs, offered) = (trial.fs(), trial.fs().capacity().free_bytes);
        let taken = match seed % 4 {
            0 => (0..offered).step_by(MIB as usize).try_for_each(|at| {
                write_all(fs, file, at, noise(at, MIB.min(offered - at) as usize))
            }),
            _ => fs.allocate(file, 0, offered, Allocate::empty()),
        };
        assert!(taken.is_ok(), "{offered} bytes do not fit on {sizes:?}: {taken:?}");
        Ok(())
    });
}

#[test]
fn df_shows_at_once_what_a_deletion_frees_and_all_of_that_can_be_written() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    let doomed = trial.make_file("doomed", 8 * MIB)?;
    trial.fill(file)?;
    trial.sync()?;
    trial.perform(Op::Unlink((Id::ROOT, "doomed".into())))?;
    trial.forget(doomed);
    let offered = trial.fs().capacity().free_bytes;
    assert!(offered.abs_diff(8 * MIB) < MIB / 2, "{offered} bytes are offered");
    trial.make_file("next", offered - 256 * KIB)?;
    assert_whole(trial)
}

#[test]
fn a_replacement_is_refused_if_it_is_too_small_for_what_was_only_just_written() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    let small = trial.array.machine.add_disk("/small", 8 * MIB);
    trial.write(file, 0, 24 * MIB)?;
    trial.commit()?;
    let refusal = trial.fs().replace(2, &small.path(), false).expect_err("it cannot hold 12 MiB");
    assert!(refusal.to_string().contains("use a larger disk"), "{refusal}");
    assert_whole(trial)
}

#[test]
fn a_change_that_lacks_room_in_an_array_that_halts_is_told_of_the_halt() -> Step {
    let mut trial = Trial::new(Array::miniature(0, 2, 1));
    let file = trial.make_file("file", 100)?;
    for disk in &trial.array.disks[1..] {
        disk.unplug();
    }
    let refused = trial.fs().allocate(file, 0, 1 << 40, vafs::Allocate::empty());
    assert_eq!(refused.map_err(|error| error.errno()), Err(Errno::IO.raw_os_error()));
    Ok(())
}

#[test]
fn deleting_a_file_that_the_members_turn_out_to_have_no_room_for_clears_the_way() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    trial.write(file, 0, 8 * MIB)?;
    trial.array.disks[..2].iter().for_each(|disk| disk.leave_free(2 * MIB));
    assert_eq!(trial.fs().commit().unwrap_err().errno(), Errno::NOSPC.raw_os_error());
    assert!(trial.fs().status().events.iter().any(|event| event.kind == "low-space"));
    trial.perform(Op::Unlink((Id::ROOT, "file".into())))?;
    trial.forget(file);
    trial.sync()?;
    trial.make_file("other", 100 * KIB)?;
    trial.remount()?;
    assert_whole(trial)
}

#[test]
fn a_replacement_that_a_full_member_holds_up_says_so_and_works_once_there_is_room() -> Step {
    let (mut trial, file) = with_file(&[24; 3], 1)?;
    trial.write(file, 0, 8 * MIB)?;
    trial.close()?;
    trial.array.disks[1].unplug();
    trial.open()?;
    (0..100).try_for_each(|name| trial.make_file(&name.to_string(), 3 * KIB).map(drop))?;
    trial.array.disks[0].leave_free(0);
    trial.commit()?;
    let new = trial.array.spare();
    let refusal = trial.fs().replace(2, &new.path(), true).unwrap_err().to_string();
    assert!(refusal.contains("delete some files"), "{refusal}");
    trial.perform(Op::Unlink((Id::ROOT, "file".into())))?;
    trial.forget(file);
    // The room is only free once a checkpoint has removed the file's last link.
    _ = trial.fs().sync();
    trial.expect(trial.fs().replace(2, &new.path(), true))?;
    trial.array.disks[1] = new;
    trial.finish_jobs()?;
    assert_whole(trial)
}

#[test]
fn headers_that_outgrow_their_inodes_on_full_devices_stop_no_commit() {
    for (kind, sets_xattrs) in [(Kind::File, false), (Kind::File, true), (Kind::Directory, true)] {
        let array = Array::full_size_of(Members::Devices, 0, &[64 * MIB; 3], 1);
        let fs = array.open().unwrap();
        let make =
            |name: &str, kind| fs.make(Id::ROOT, name.as_ref(), &New::new(kind, 0o755)).unwrap().id;
        let small: Vec<_> =
            (0..1500).map(|name| (name.to_string(), make(&name.to_string(), kind))).collect();
        for (_, id) in small.iter().filter(|_| kind == Kind::File) {
            fs.write(*id, 0, noise(id.0, 320)).unwrap();
        }
        let large = make("large", Kind::File);
        if !sets_xattrs {
            fs.snapshots().create(Some("kept")).unwrap();
        }
        let mut end = 0;
        while let Ok(len) = fs.write(large, end, noise(end, 256 << 10)) {
            end += len as u64;
        }
        for (name, id) in &small {
            let changed = match sets_xattrs {
                true => fs.set_xattr(*id, "user.a".as_ref(), &[1; 600], SetXattr::empty()),
                false => fs.unlink(Id::ROOT, name.as_ref()),
            };
            fs.forget(*id, 1);
            assert!(changed.err().is_none_or(|it| it.errno() == Errno::NOSPC.raw_os_error()));
        }
        fs.sync().unwrap();
        if !sets_xattrs {
            fs.snapshots().delete(&["kept"]).unwrap();
        }
        fs.unlink(Id::ROOT, "large".as_ref()).unwrap();
        fs.forget(large, 1);
        write_all(&fs, make("new", Kind::File), 0, noise(0, 1 << 20)).unwrap();
        fs.close().unwrap();
    }
}
