//! Rot and meddling in each structure on a member.

use crate::members::{Placement, column, flip_bit, overwrite};
use crate::sample::{LARGE_BYTES, Sample};
use rustix::fs::{XattrFlags, getxattr, setxattr};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use vafs_tests::rig::{Tree, can_mount, noise, sh};

const BLOCK: u64 = 4096;

/// An unmounted sample, and where its files `large` and `medium` lie.
struct Victim {
    sample: Sample,
    large: Placement,
    medium: Placement,
    first_group_offset_bytes: u64,
}

impl Victim {
    fn new() -> Self {
        let sample = Sample::new(2, 1);
        let [large, medium] = ["large", "medium"].map(|name| Placement::of(&sample.array, name));
        let first_group_offset_bytes =
            large.first_group_offset(&fs::read(sample.array.path("large")).unwrap());
        sample.array.unmount();
        Self { sample, large, medium, first_group_offset_bytes }
    }

    /// The subfile with this column of the first group: 0 and 1 are data, 2 is parity.
    fn subfile(&self, column: usize) -> &Path {
        self.large.subfile(self.large.columns[column])
    }

    fn flip_in_group(&self, group: u64, column: usize) {
        flip_bit(self.subfile(column), self.first_group_offset_bytes + group * BLOCK + 99);
    }

    /// Asserts right bytes, a repair, and that the members of these columns alone are blamed.
    #[track_caller]
    fn assert_repaired(&self, columns: &[usize]) {
        let array = &self.sample.array;
        array.mount();
        self.sample.assert_intact();
        array.vafs(&["scrub"]).ok();
        array.remount();
        let errors = column(array, "checksum_errors");
        let is_blamed = |column: &usize| errors[self.large.columns[*column] - 1] != 0;
        assert_eq!((0..3).filter(is_blamed).collect::<Vec<_>>(), columns);
        self.sample.assert_redundant(1);
    }
}

#[test]
fn status_asks_for_a_scrub_once_a_read_has_found_rot() {
    only_on_directories!();
    require!(can_mount());
    let victim = Victim::new();
    victim.flip_in_group(0, 1);
    let array = &victim.sample.array;
    array.mount();
    victim.sample.assert_intact();
    let advice = format!("Next: `vafs scrub`, since member {}", victim.large.columns[1]);
    array.vafs(&["status"]).says(&advice);
    array.vafs(&["scrub"]).ok();
    array.vafs(&["status"]).ok().says("Next: nothing");
}

/// A test for each way to damage the member of one column.
macro_rules! repairs {
    ($($name:ident: $column:literal, $damage:expr;)*) => {$(
        #[test]
        fn $name() {
            only_on_directories!();
            require!(can_mount());
            let (victim, damage): (_, fn(&Victim, &Path)) = (Victim::new(), $damage);
            damage(&victim, victim.subfile($column));
            victim.assert_repaired(&[$column]);
        }
    )*};
}

repairs! {
    rot_in_data_is_repaired: 1, |it, _| it.flip_in_group(0, 1);
    rot_in_parity_is_repaired: 2, |it, _| it.flip_in_group(0, 2);
    rot_in_a_header_is_repaired: 0, |_, subfile| flip_bit(subfile, 20);
    rot_in_a_checksum_node_is_repaired: 0, |_, subfile| flip_bit(subfile, BLOCK + 9);
    rot_in_a_checksum_leaf_is_repaired: 2, |_, subfile| flip_bit(subfile, 2 * BLOCK + 9);
    rot_in_a_record_is_repaired: 0, |_, subfile| flip_in_record(subfile);
    rot_in_the_first_superblock_is_repaired: 0, |_, it| flip_bit(&beside(it, "superblock.0"), 40);
    rot_in_the_second_superblock_is_repaired: 1, |_, it| flip_bit(&beside(it, "superblock.1"), 40);
    a_deleted_subfile_is_repaired: 0, |_, subfile| fs::remove_file(subfile).unwrap();
    a_deleted_name_is_repaired: 0, |_, subfile| fs::remove_file(beside(subfile, "../large")).unwrap();
    a_subfile_cut_short_is_repaired: 1, |_, subfile| cut_short(subfile);
    a_subfile_zeroed_in_part_is_repaired: 0, |_, subfile| overwrite(subfile, 6000, &[0; 500_000]);
    swapped_subfiles_are_repaired: 0, |it, one| swap(one, it.medium.subfile(it.large.columns[0]));
}

/// A path in the `.vafs` that holds a subfile.
fn beside(subfile: &Path, name: &str) -> std::path::PathBuf {
    subfile.ancestors().nth(3).unwrap().join(name)
}

fn flip_in_record(subfile: &Path) {
    let mut record = [0u8; 256];
    let len = getxattr(subfile, "user.vafs", &mut record[..]).unwrap();
    record[len / 2] ^= 1;
    setxattr(subfile, "user.vafs", &record[..len], XattrFlags::empty()).unwrap();
}

fn cut_short(subfile: &Path) {
    File::options().write(true).open(subfile).unwrap().set_len(LARGE_BYTES / 5).unwrap();
}

fn swap(one: &Path, other: &Path) {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).unwrap();
}

#[test]
fn a_read_alone_repairs_the_block_that_it_finds_bad() {
    only_on_directories!();
    require!(can_mount());
    let victim = Victim::new();
    let blocks = || fs::read(victim.subfile(0)).unwrap().split_off(BLOCK as usize);
    let original = blocks();
    victim.flip_in_group(0, 0);
    victim.sample.array.mount();
    victim.sample.array.vafs(&["scrub", "--dry-run"]).ok().says("1 to repair").says("has damage");
    assert!(blocks() != original);
    victim.sample.assert_intact();
    victim.sample.array.unmount();
    assert!(blocks() == original);
}

#[test]
fn bad_blocks_on_all_members_are_repaired_if_they_lie_in_different_groups() {
    only_on_directories!();
    require!(can_mount());
    let victim = Victim::new();
    (0..3).for_each(|column| victim.flip_in_group(column as u64, column));
    victim.assert_repaired(&[0, 1, 2]);
}

#[test]
fn too_many_bad_blocks_in_a_group_cost_that_range_alone_and_the_file_is_named() {
    only_on_directories!();
    require!(can_mount());
    let cures: [fn(&Path); 2] =
        [|path| overwrite(path, 0, &noise(1, 64 * BLOCK)), |path| fs::remove_file(path).unwrap()];
    for cure in cures {
        let victim = Victim::new();
        let array = &victim.sample.array;
        [0, 2].into_iter().for_each(|column| victim.flip_in_group(0, column));
        array.mount();
        let (file, mut block) = (File::open(array.path("large")).unwrap(), [0; BLOCK as usize]);
        let source = fs::read(array.dir().join("source/large")).unwrap();
        let error = file.read_exact_at(&mut block, 0).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
        for (number, expected) in (0..).zip(source.chunks_exact(block.len())).skip(1) {
            file.read_exact_at(&mut block, number * BLOCK).unwrap();
            assert!(block == expected, "block {number}");
        }
        drop(file);
        array.vafs(&["scrub"]).exits(4).says("lost: /large");
        array.vafs(&["status"]).exits(4).says("/large");
        cure(&array.path("large"));
        array.vafs(&["scrub"]).ok();
        array.assert_clean();
    }
}

#[test]
fn rot_in_one_log_after_a_crash_loses_nothing() {
    only_on_directories!();
    require!(can_mount());
    let Victim { sample: Sample { array, .. }, .. } = Victim::new();
    for member in 1..=3 {
        array.mount();
        let load = crate::load::Load::start(&array.path("load"), member as u64);
        load.run_for(10);
        array.kill();
        let (outcome, log) = (load.stop(), array.member(member).join(".vafs/log"));
        let mut bytes = fs::read(&log).unwrap();
        bytes.iter_mut().skip(5000).step_by(30_000).for_each(|byte| *byte ^= 1);
        overwrite(&log, 0, &bytes);
        array.mount();
        outcome.assert_kept();
        array.wait_until_healthy();
        array.assert_clean();
        array.unmount();
    }
}

#[test]
fn strays_are_not_shown_followed_or_deleted_and_scrub_reports_them() {
    only_on_directories!();
    require!(can_mount());
    let Victim { mut sample, .. } = Victim::new();
    let plant = "mkdir outside; echo mine > outside/note
        for disk in disk1 disk2; do echo mine > $disk/docs/planted; done
        ln -s ../outside disk1/door
        rm -r disk3/old; ln -s ../outside disk3/old
        echo in the way > disk2/later";
    sh(sample.array.dir(), plant).ok();
    let outside = Tree::read(sample.array.dir().join("outside"));
    sample.array.mount();
    sample.assert_intact();
    assert!(!sample.array.path("docs/planted").exists());
    sample.apply(|root| fs::write(root.join("later"), "ours").unwrap());
    sample.change();
    sample.array.vafs(&["scrub"]).ok().says("disk1/docs/planted").says("disk1/door");
    sample.array.vafs(&["events"]).ok().says("/later");
    sample.array.remount();
    sample.array.vafs(&["scrub"]).ok().says("disk2/.vafs/strays/1/later");
    sample.assert_intact();
    outside.assert_is_at(sample.array.dir().join("outside"));
    let kept = "cat disk[12]/docs/planted disk1/door/note disk2/.vafs/strays/*/later";
    assert_eq!(sh(sample.array.dir(), kept).ok().stdout, "mine\nmine\nmine\nin the way\n");
}
