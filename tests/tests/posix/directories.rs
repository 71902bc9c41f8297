//! Listing directories that are large, or that change meanwhile.

use crate::grounds::{everywhere, in_both_states, lean_on_rebuilt_members};
use rustix::fs::{Dir, DirEntry};
use std::fs::{self, File};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;
use vafs_tests::rig::sized;

/// Makes empty files, and returns their names and inode numbers, sorted.
fn populate(dir: &Path, count: usize) -> Vec<(String, u64)> {
    fs::create_dir(dir).unwrap();
    let make = |name: String| {
        let inode = File::create(dir.join(&name)).unwrap().metadata().unwrap().ino();
        (name, inode)
    };
    (0..count).map(|number| format!("entry-{number:06}")).map(make).collect()
}

fn name_and_inode(entry: std::io::Result<fs::DirEntry>) -> (String, u64) {
    entry.map(|it| (it.file_name().into_string().unwrap(), it.ino())).unwrap()
}

#[track_caller]
fn assert_lists(dir: &Path, expected: &[(String, u64)]) {
    let mut listed: Vec<_> = fs::read_dir(dir).unwrap().map(name_and_inode).collect();
    listed.sort();
    assert!(listed == expected, "{} listed, {} expected", listed.len(), expected.len());
}

#[test]
fn huge_directory_lists_each_entry_once() {
    in_both_states(|array| {
        let dir = array.path("huge");
        let made = populate(&dir, sized(5_000, 200_000));
        assert_lists(&dir, &made);
        let (removed, kept) = made.split_at(made.len() / 10);
        removed.iter().for_each(|(name, _)| fs::remove_file(dir.join(name)).unwrap());
        lean_on_rebuilt_members(array);
        assert_lists(&dir, kept);
    });
}

#[test]
fn untouched_entries_appear_once_while_a_directory_changes() {
    everywhere(|root| {
        let dir = root.join("busy");
        let made = populate(&dir, 1_500);
        let (mut doomed, untouched) = (made[..500].iter(), &made[500..]);
        let mut listed = Vec::new();
        for entry in fs::read_dir(&dir).unwrap().map(name_and_inode) {
            if let Some((name, _)) = doomed.next() {
                fs::rename(dir.join(name), dir.join(format!("moved-{name}"))).unwrap();
                File::create(dir.join(format!("new-{name}"))).unwrap();
            }
            listed.extend(untouched.binary_search(&entry).is_ok().then_some(entry));
        }
        listed.sort();
        assert!(listed == untouched, "{} of {}", listed.len(), untouched.len());
    });
}

#[test]
fn directory_offset_holds_across_removals_and_a_remount() {
    in_both_states(|array| {
        let dir = array.path("paged");
        populate(&dir, 600);
        let list_from = |offset| {
            let mut listing = Dir::new(File::open(&dir).unwrap()).unwrap();
            listing.seek(offset).unwrap();
            listing.map(Result::unwrap).collect::<Vec<_>>()
        };
        let names = |entries: &[DirEntry]| -> Vec<String> {
            entries.iter().map(|it| it.file_name().to_str().unwrap().into()).collect()
        };
        let all = list_from(0);
        let (read, unread) = all.split_at(300);
        let files = names(read).into_iter().filter(|name| !name.starts_with('.'));
        files.for_each(|name| fs::remove_file(dir.join(name)).unwrap());
        array.remount();
        assert_eq!(names(&list_from(read[299].offset())), names(unread));
    });
}
