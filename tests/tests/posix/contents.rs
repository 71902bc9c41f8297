//! Writing, truncating, allocating, seeking and copying.

use crate::files::{assert_holds, file_with};
use crate::grounds::everywhere;
use rustix::fs::{FallocateFlags, OFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use vafs_tests::rig::{KIB, MIB, data_ranges, noise};

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

#[test]
fn gap_of_a_file_that_shrank_and_grew_reads_as_zeros() {
    everywhere(|dir| {
        let cuts = [0, 1, 4095, 4096, 70_000, 256 * KIB, MIB + 1];
        for (cut, is_synced) in cuts.into_iter().flat_map(|cut| [(cut, false), (cut, true)]) {
            let (path, mut model) = (dir.join(format!("{cut}-{is_synced}")), noise(cut, 2 * MIB));
            let file = file_with(&path, &model);
            for len in [cut, 2 * MIB] {
                if is_synced {
                    file.sync_all().unwrap();
                }
                file.set_len(len).unwrap();
                model.resize(len as usize, 0);
            }
            assert_holds(path, &model);
        }
    });
}

#[test]
fn records_of_several_appenders_are_all_there_and_whole() {
    let record = |writer: usize, n: usize| format!("{writer} {n} {}\n", "x".repeat(n * 53 % 9000));
    everywhere(|dir| {
        let path = &dir.join("log");
        std::thread::scope(|scope| {
            for writer in 0..6 {
                scope.spawn(move || {
                    // Those that also read go through the kernel's cache, and the others past it.
                    let mut options = File::options();
                    options.read(writer % 2 == 0).append(true).create(true);
                    for n in 0..200 {
                        let record = record(writer, n);
                        let written = options.open(path).unwrap().write(record.as_bytes());
                        assert_eq!(written.unwrap(), record.len());
                    }
                });
            }
        });
        let mut counts = [0; 6];
        for line in fs::read_to_string(path).unwrap().split_inclusive('\n') {
            let writer: usize = line[..1].parse().unwrap();
            assert!(line == record(writer, counts[writer]), "{line:.20}");
            counts[writer] += 1;
        }
        assert_eq!(counts, [200; 6]);
    });
}

#[test]
fn readers_that_follow_a_growing_file_see_what_was_written() {
    everywhere(|dir| {
        for is_writer_first in [true, false] {
            let (path, written) = (dir.join(format!("log-{is_writer_first}")), noise(1, 100_000));
            let early = is_writer_first.then_some(File::create(&path).unwrap());
            let readers = [(); 4].map(|()| File::open(&path).unwrap());
            let late = || File::options().append(true).open(&path).unwrap();
            let (mut writer, is_done) = (early.unwrap_or_else(late), AtomicBool::new(false));
            let follow = |mut reader: &File| {
                let mut seen = Vec::new();
                while !is_done.load(SeqCst) {
                    reader.read_to_end(&mut seen).unwrap();
                }
                reader.read_to_end(&mut seen).unwrap();
                assert!(seen == written);
            };
            std::thread::scope(|scope| {
                readers.iter().for_each(|reader| drop(scope.spawn(|| follow(reader))));
                let result = written.chunks(97).try_for_each(|it| writer.write_all(it));
                is_done.store(true, SeqCst);
                result.unwrap();
            });
        }
    });
}

#[test]
fn write_by_any_kind_of_descriptor_replaces_what_readers_have_cached() {
    everywhere(|dir| {
        let (path, mut model) = (dir.join("file"), noise(0, 64 * KIB));
        fs::write(&path, &model).unwrap();
        // O_DIRECT takes an aligned buffer.
        let mut block = memmap2::MmapMut::map_anon(4096).unwrap();
        for flags in [OFlags::empty(), OFlags::SYNC, OFlags::DSYNC, OFlags::DIRECT] {
            for reads in [false, true] {
                assert_holds(&path, &model);
                let mut options = File::options();
                options.read(reads).write(true).custom_flags(flags.bits() as i32);
                block.iter_mut().for_each(|byte| *byte += 1);
                options.open(&path).unwrap().write_all_at(&block, 8192).unwrap();
                model[8192..][..4096].copy_from_slice(&block);
            }
        }
        assert_holds(&path, &model);
    });
}

#[test]
fn pieces_scattered_into_a_sized_file_make_it_whole() {
    everywhere(|dir| {
        let whole = noise(2, 12 * MIB + 777);
        let mut pieces: Vec<_> = (0..).step_by(16 << 10).zip(whole.chunks(16 << 10)).collect();
        fastrand::Rng::with_seed(2).shuffle(&mut pieces);
        let file = &file_with(dir.join("download"), b"");
        file.set_len(whole.len() as u64).unwrap();
        std::thread::scope(|scope| {
            for share in pieces.chunks(100) {
                scope.spawn(move || {
                    share.iter().for_each(|(at, piece)| file.write_all_at(piece, *at).unwrap());
                    file.sync_data().unwrap();
                });
            }
        });
        assert_holds(dir.join("download"), &whole);
    });
}

#[test]
fn fallocate_reserves_punches_and_zeroes() {
    everywhere(|dir| {
        let (path, mut model) = (dir.join("file"), noise(3, MIB));
        let file = file_with(&path, &model);
        let used_bytes = || file.metadata().unwrap().blocks() * 512;
        fallocate(&file, PUNCH, 1000, 600_000).unwrap();
        model[1000..601_000].fill(0);
        assert!(used_bytes() < MIB / 2, "{}", used_bytes());
        fallocate(&file, FallocateFlags::ZERO_RANGE, MIB - 5, 10).unwrap();
        model.splice(MIB as usize - 5.., [0; 10]);
        assert_holds(&path, &model);

        fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 4 * MIB).unwrap();
        assert!(used_bytes() >= 4 * MIB, "{}", used_bytes());
        assert_holds(&path, &model);
        fallocate(&file, FallocateFlags::empty(), MIB, MIB).unwrap();
        model.resize(2 * MIB as usize, 0);
        assert_holds(&path, &model);
    });
}

#[test]
fn seek_finds_holes_and_data_before_and_after_a_commit() {
    everywhere(|dir| {
        let file = file_with(dir.join("sparse"), b"");
        let data = [40 * KIB..44 * KIB, MIB..2 * MIB, 1 << 40..(1 << 40) + 4 * KIB];
        for range in &data {
            file.write_all_at(&noise(4, range.end - range.start), range.start).unwrap();
        }
        file.set_len(2 << 40).unwrap();
        assert_eq!(data_ranges(&file).unwrap(), data);
        file.sync_all().unwrap();
        assert_eq!(data_ranges(&file).unwrap(), data);
        fallocate(&file, PUNCH, MIB, MIB).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(44 * KIB)), Ok(1 << 40));
        assert_eq!(seek(&file, SeekFrom::Hole(2 << 40)), Err(Errno::NXIO));
    });
}

#[test]
fn copy_file_range_copies_to_any_offset_and_stops_at_the_end() {
    everywhere(|dir| {
        let source = noise(5, 3 * MIB);
        let [from, to] = [("from", &source[..]), ("to", b"kept")]
            .map(|(name, contents)| file_with(dir.join(name), contents));
        let (mut from_at, mut to_at) = (7, 5000);
        let mut copy =
            || copy_file_range(&from, Some(&mut from_at), &to, Some(&mut to_at), 8 << 20);
        while copy().unwrap() > 0 {}
        assert_holds(dir.join("to"), &[&b"kept"[..], &[0; 4996], &source[7..]].concat());
    });
}
