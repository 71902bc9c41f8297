//! One striped file of known bytes, whose blocks can be found on the drives without asking vafs.

use crate::{BLOCK, script};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use vafs_tests::rig::{Array, FlawedDrive, MIB, noise};

/// The contents of `/film`.
pub struct Film(Vec<u8>);

/// Where a block lies.
#[derive(Clone, Copy)]
pub struct Place {
    /// An index into the drives, and so one less than the member's number.
    pub drive: usize,
    pub address: u64,
}

impl Film {
    /// Writes it, and waits until it is in place on the members. A hundred small files come before it, so
    /// that a job with a limit does not reach it in its first step.
    pub fn write(array: &Array) -> Self {
        script(
            array,
            "mkdir mnt/small; for name in {1..100}; do echo $name > mnt/small/$name; done",
        );
        let bytes = noise(1, 4 * MIB);
        File::create(array.path("film")).unwrap().write_all(&bytes).unwrap();
        array.vafs(&["sync"]).ok();
        Self(bytes)
    }

    /// Where the film's block with this index lies. The log may have a copy too, but lies before all files.
    pub fn place_of(&self, index: usize, drives: &[FlawedDrive]) -> Place {
        let wanted = &self.0[index * BLOCK..][..BLOCK];
        let copies = drives.iter().enumerate().flat_map(|(drive, it)| {
            let same = it.blocks().into_iter().filter(|(_, block)| block == wanted);
            same.map(move |(address, _)| Place { drive, address })
        });
        copies.max_by_key(|place| place.address).expect("a drive has the block")
    }

    /// How many of its blocks give EIO. All others must be right.
    #[track_caller]
    pub fn unreadable_blocks(&self, array: &Array) -> usize {
        unreadable_blocks(&array.path("film"), &self.0)
    }

    #[track_caller]
    pub fn assert_is_whole(&self, array: &Array) {
        assert!(std::fs::read(array.path("film")).unwrap() == self.0, "the film differs");
    }

    /// Shows that the other members have all of it, and leaves this one failed.
    #[track_caller]
    pub fn assert_is_held_without(&self, array: &Array, number: usize) {
        array.degrade(&[number]);
        array.remount();
        self.assert_is_whole(array);
    }
}

/// The value of a call, or `None` for EIO. Any other error fails the test.
#[track_caller]
pub fn unless_eio<T>(path: &Path, result: std::io::Result<T>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(error) if error.raw_os_error() == Some(libc::EIO) => None,
        Err(error) => panic!("{path:?}: {error}"),
    }
}

/// Reads a file block by block and past the page cache, and counts the blocks that give EIO. All others
/// must be right.
#[track_caller]
pub fn unreadable_blocks(path: &Path, expected: &[u8]) -> usize {
    let opened = File::options().read(true).custom_flags(libc::O_DIRECT).open(path);
    let Some(file) = unless_eio(path, opened) else { return expected.len().div_ceil(BLOCK) };
    let mut count = 0;
    for (index, block) in expected.chunks(BLOCK).enumerate() {
        let mut found = vec![0; block.len()];
        match unless_eio(path, file.read_exact_at(&mut found, (index * BLOCK) as u64)) {
            Some(()) => assert!(found == block, "block {index} of {path:?} has wrong bytes"),
            None => count += 1,
        }
    }
    count
}
