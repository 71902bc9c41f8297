//! A member's filesystem limits the length of a file, and so of a subfile.

use crate::common::{assert_recovers, assert_takes_changes, events, thaw};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use vafs_tests::require;
use vafs_tests::rig::{Array, Format, KIB, MIB, can_format, can_mount, has_tools, noise, sized};

const BLOCK: u64 = 4 * KIB;
const SEGMENT: u64 = 16 * MIB;
/// About what a segment takes of each subfile's length, with two data members.
const SHARE: u64 = SEGMENT / 2;
const SHORT_FILE_BYTES: u64 = 16 << 30;

/// A wrapper under which no file may grow past this size.
fn limiting(size_bytes: u64) -> String {
    format!("--ignore-signal=XFSZ prlimit --fsize={size_bytes}")
}

fn on_short_files() -> Array {
    Array::on_disks(&[(Format::Ext4OfShortFiles, sized(200, 400)); 3], 1)
}

/// A sparse file with at most one block in each segment.
struct Image<'a> {
    array: &'a Array,
    /// For each segment, the seed of its block. Later blocks have higher ones.
    seeds: Vec<Option<u64>>,
}

impl<'a> Image<'a> {
    fn new(array: &'a Array) -> Self {
        File::create(array.path("image")).unwrap();
        Self { array, seeds: Vec::new() }
    }

    fn open(&self) -> File {
        File::options().read(true).write(true).open(self.array.path("image")).unwrap()
    }

    fn write(&mut self, file: &File, segment: usize, round: u64) -> io::Result<()> {
        let seed = round << 32 | segment as u64;
        file.write_all_at(&noise(seed, BLOCK), segment as u64 * SEGMENT)?;
        self.seeds.resize(self.seeds.len().max(segment + 1), None);
        self.seeds[segment] = Some(seed);
        Ok(())
    }

    fn punch(&mut self, file: &File, segment: usize) {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(file, flags, segment as u64 * SEGMENT, SEGMENT).unwrap();
        self.seeds[segment] = None;
    }

    /// Fills the segments that are holes, and then punches every other one, in order of age.
    /// So neighbours in the subfiles part, and what is freed lies in as many pieces as can be.
    fn churn(&mut self, segments: usize, round: u64) {
        let file = self.open();
        self.seeds.resize(segments, None);
        for segment in 0..segments {
            if self.seeds[segment].is_none() {
                self.write(&file, segment, round).unwrap();
            }
        }
        file.sync_all().unwrap();
        let mut by_age: Vec<_> = (0..segments).collect();
        by_age.sort_by_key(|&segment| self.seeds[segment]);
        by_age.into_iter().step_by(2).for_each(|segment| self.punch(&file, segment));
        file.sync_all().unwrap();
    }

    fn longest_subfile_bytes(&self) -> u64 {
        self.array.vafs(&["sync"]).ok();
        let lengths = self.array.members.iter().map(|it| it.join("image").metadata().unwrap());
        lengths.map(|it| it.len()).max().unwrap()
    }

    #[track_caller]
    fn assert_intact(&self) {
        let (file, mut block) = (self.open(), vec![0; BLOCK as usize]);
        // Or each block would bring megabytes of zeros with it.
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        for (segment, seed) in (0..).zip(&self.seeds) {
            file.read_exact_at(&mut block, segment * SEGMENT).unwrap();
            let expected = seed.map_or(vec![0; BLOCK as usize], |seed| noise(seed, BLOCK));
            assert!(block == expected, "segment {segment} is wrong");
        }
    }
}

#[test]
fn subfiles_stay_in_proportion_to_an_image_that_is_written_and_punched_over_and_over() {
    require!(can_mount());
    let (segments, rounds) = sized((400, 8), (8000, 20));
    for remounts in [false, true] {
        let array = Array::mounted(2, 1);
        let mut image = Image::new(&array);
        for round in 0..rounds {
            image.churn(segments, round);
            let (length, full) = (image.longest_subfile_bytes(), segments as u64 * SHARE);
            assert!(length <= 2 * full, "round {round}: {length} bytes long, for {full}");
            if remounts {
                array.remount();
            }
        }
        image.assert_intact();
        array.assert_clean();
    }
}

#[test]
fn an_image_that_fits_under_the_members_limit_is_written_and_punched_over_and_over() {
    require!(can_format(Format::Ext4OfShortFiles));
    let array = on_short_files();
    let mut image = Image::new(&array);
    (0..sized(5, 50)).for_each(|round| image.churn((SHORT_FILE_BYTES / SHARE / 2) as usize, round));
    assert_takes_changes(&array);
    assert_eq!(events(&array, "failure"), [""; 0]);
    array.remount();
    image.assert_intact();
    array.assert_clean();
}

/// Writes segment after segment until the limit is met, and goes on from there.
fn outgrow(array: &Array, limit_bytes: u64) -> Image<'_> {
    let (mut image, most) = (Image::new(array), (limit_bytes / SHARE) as usize);
    let file = image.open();
    let refusal = (0..most * 2).find_map(|it| Some((it, image.write(&file, it, 0).err()?)));
    let (count, error) = refusal.expect("writes far past the limit are accepted");
    assert_eq!(Errno::from_io_error(&error), Some(Errno::FBIG), "in segment {count}");
    assert!(count >= most * 3 / 4, "only {count} segments of {most} were taken");
    file.sync_all().unwrap();
    assert_takes_changes(array);

    image.write(&file, 0, 1).unwrap();
    (1..3).for_each(|segment| image.punch(&file, segment));
    array.vafs(&["sync"]).ok();
    image.write(&file, count, 1).unwrap();
    file.sync_all().unwrap();
    assert_takes_changes(array);
    assert_eq!(events(array, "failure"), [""; 0]);
    image
}

#[test]
fn a_write_past_the_limit_of_the_members_filesystem_gets_efbig_and_fails_no_member() {
    require!(can_format(Format::Ext4OfShortFiles));
    let array = on_short_files();
    let image = outgrow(&array, SHORT_FILE_BYTES);
    array.remount();
    image.assert_intact();
    array.assert_clean();
}

#[test]
fn a_write_past_the_daemons_file_size_limit_gets_efbig_and_fails_no_member() {
    require!(can_mount() && has_tools(&["prlimit"]));
    let (array, limit_bytes) = (Array::blank(3), 256 * MIB);
    let _daemon = array.serve(&limiting(limit_bytes));
    let image = outgrow(&array, limit_bytes);
    array.unmount();
    let _daemon = array.serve(&limiting(limit_bytes));
    image.assert_intact();
    array.assert_clean();
}

#[test]
fn a_reservation_past_the_daemons_file_size_limit_gets_efbig_and_fails_no_member() {
    require!(can_mount() && has_tools(&["prlimit"]));
    let (array, limit_bytes) = (Array::blank(3), 48 * MIB);
    let _daemon = array.serve(&limiting(limit_bytes));
    let file = File::create(array.path("image")).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 3 * limit_bytes), Err(Errno::FBIG));
    file.sync_all().unwrap();
    assert_takes_changes(&array);
    assert_eq!(events(&array, "failure"), [""; 0]);
}

#[test]
fn an_array_whose_log_holds_a_write_past_the_limit_mounts_and_takes_changes() {
    require!(can_mount() && has_tools(&["prlimit", "tar", "xz"]));
    let (array, wrapper) = (thaw("past-file-limit.tar.xz"), limiting(8 << 30));
    assert_recovers(&array, &wrapper);

    let _daemon = array.serve(&wrapper);
    let mut image = Image { array: &array, seeds: Vec::new() };
    (0..3).for_each(|round| image.churn(300, round));
    assert_takes_changes(&array);
    image.assert_intact();
}
