//! Sixteen threads that fight over a few names.

use crate::grounds::{DEGRADED, HEALTHY, array_without, assert_is_stored};
use fastrand::Rng;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use vafs_tests::rig::{self, MIB, Tree, sized};

const TOP_DIRECTORIES: u32 = 4;
/// What a thread gets when another was quicker, or when it moves a directory into itself.
const RACES: [Errno; 4] = [Errno::NOENT, Errno::EXIST, Errno::NOTEMPTY, Errno::INVAL];

/// Every write takes its bytes from here, at its own offset. So any byte of any file is known,
/// however the threads interleave: it is this one, or the zero of a hole.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| rig::noise(0, MIB));

fn assert_is_pattern(path: &Path, bytes: &[u8]) {
    let wrong = bytes.iter().zip(&*PATTERN).position(|(&found, &it)| found != it && found != 0);
    assert_eq!(wrong, None, "{path:?}");
}

fn some_directory(root: &Path, rng: &mut Rng, depth: u32) -> PathBuf {
    let top = root.join(rng.u32(..TOP_DIRECTORIES).to_string());
    (0..depth).fold(top, |dir, _| dir.join(format!("dir{}", rng.u32(..2))))
}

fn step(root: &Path, rng: &mut Rng) -> io::Result<()> {
    let [file, other_file] = [rng.u32(..2), rng.u32(..2)]
        .map(|depth| some_directory(root, rng, depth).join(format!("file{}", rng.u32(..8))));
    let [dir, other_dir] =
        [rng.u32(1..3), rng.u32(1..3)].map(|depth| some_directory(root, rng, depth));
    let scale = [100, 20_000, PATTERN.len() / 2][rng.usize(..3)];
    let (offset, len) = (rng.usize(..scale), rng.usize(..scale));
    let reads = rng.bool();
    let open = || File::options().read(reads).write(true).create(true).truncate(false).open(&file);
    match rng.u32(..100) {
        0..25 => open()?.write_all_at(&PATTERN[offset..][..len], offset as u64),
        25..35 => open()?.set_len(offset as u64),
        35..36 => open()?.sync_all(),
        36..50 => fs::rename(file, other_file),
        50..54 => Ok(renameat_with(CWD, file, CWD, other_file, RenameFlags::EXCHANGE)?),
        54..66 => fs::hard_link(file, other_file),
        66..80 => fs::remove_file(file),
        80..86 => fs::read(&file).map(|bytes| assert_is_pattern(&file, &bytes)),
        86..90 => fs::create_dir(dir),
        90..96 => fs::rename(dir, other_dir),
        96..98 => fs::read_dir(dir)?.try_for_each(|entry| entry.map(drop)),
        _ => fs::remove_dir_all(dir),
    }
}

/// Returns how many steps succeeded.
fn fight(root: &Path, seed: u64, until: Instant) -> u64 {
    let (mut rng, mut done) = (Rng::with_seed(seed), 0);
    while Instant::now() < until || done < 100 {
        match step(root, &mut rng) {
            Ok(()) => done += 1,
            Err(error) if Errno::from_io_error(&error).is_some_and(|it| RACES.contains(&it)) => {}
            Err(error) => panic!("thread {seed}: {error}"),
        }
    }
    done
}

fn assert_is_consistent(root: &Path) {
    let tree = Tree::read(root).0;
    let mut links = HashMap::new();
    for (name, entry) in &tree {
        let path = root.join(name);
        *links.entry(entry.identity.0).or_insert(0) += if path.is_dir() { 2 } else { 1 };
        if !path.is_dir() {
            assert_is_pattern(&path, &fs::read(&path).unwrap());
        } else if let Some(parent) = tree.get(name.parent().unwrap()) {
            *links.entry(parent.identity.0).or_insert(0) += 1;
        }
    }
    tree.iter().for_each(|(name, it)| assert_eq!(it.identity.1, links[&it.identity.0], "{name:?}"));
}

fn stress(failed: &[usize]) {
    if !rig::can_mount() {
        return;
    }
    let array = array_without(failed);
    (0..TOP_DIRECTORIES).for_each(|top| fs::create_dir(array.path(top.to_string())).unwrap());
    let until = Instant::now() + Duration::from_secs(sized(8, 600));
    let spawn =
        |(seed, root): (u64, PathBuf)| std::thread::spawn(move || fight(&root, seed, until));
    let threads: Vec<_> = (0..16).map(|seed| (seed, array.mnt())).map(spawn).collect();
    rig::wait_until("all threads end", || threads.iter().all(|it| it.is_finished()));
    println!("{} steps", threads.into_iter().map(|it| it.join().unwrap()).sum::<u64>());
    assert_is_stored(&array);
    assert_is_consistent(&array.mnt());
}

#[test]
fn sixteen_threads_end_without_deadlock_and_scrub_is_clean() {
    stress(HEALTHY);
}

#[test]
fn sixteen_threads_end_without_deadlock_while_degraded() {
    stress(DEGRADED);
}
