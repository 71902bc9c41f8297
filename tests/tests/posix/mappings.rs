//! Shared writable mappings, whose changes reach the daemon only when the kernel writes them back.

use crate::files::{assert_holds, file_with, map};
use crate::grounds::{everywhere, in_both_states};
use std::fs::File;
use std::os::unix::fs::FileExt;
use vafs_tests::rig::{MIB, data_ranges, noise};

#[test]
fn mappings_reads_and_writes_see_each_other_at_once() {
    everywhere(|dir| {
        // A file that is opened empty is cached differently.
        for (name, contents) in [("empty", &b""[..]), ("filled", b"old")] {
            let (path, mut model) = (dir.join(name), noise(1, MIB + 100));
            let file = file_with(&path, contents);
            let [mut first, second] = [(); 2].map(|()| map(&file, MIB + 100));
            first.copy_from_slice(&model);
            let mut read = vec![0; model.len()];
            file.read_exact_at(&mut read, 0).unwrap();
            assert!(read == model && *second == model);

            first[5000] = 1;
            let writer = File::options().write(true).open(&path).unwrap();
            writer.write_all_at(&[2], 5001).unwrap();
            file.write_all_at(&[3], 5002).unwrap();
            model[5000..5003].copy_from_slice(&[1, 2, 3]);
            assert!(*second == model);
            assert_holds(path, &model);
        }
    });
}

#[test]
fn seek_does_not_take_a_dirty_mapped_page_for_a_hole() {
    everywhere(|dir| {
        let mut mapping = map(&file_with(dir.join("file"), b""), 4 * MIB);
        mapping[MIB as usize] = 1;
        let data = data_ranges(&File::open(dir.join("file")).unwrap()).unwrap();
        assert!(data.iter().any(|range| range.contains(&MIB)), "{data:?}");
    });
}

#[test]
fn vafs_sync_makes_dirty_mapped_pages_durable() {
    in_both_states(|array| {
        let mut mapping = map(&file_with(array.path("file"), b"old"), MIB);
        mapping.copy_from_slice(&noise(2, MIB));
        array.vafs(&["sync"]).ok();
        array.kill();
        drop(mapping);
        array.mount();
        assert_holds(array.path("file"), &noise(2, MIB));
    });
}
