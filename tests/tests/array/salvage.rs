//! Files come back from the members without a mount.

use crate::sample::Sample;
use rustix::fs::{XattrFlags, setxattr};
use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use vafs_tests::rig::{Array, Format, Tree, can_mount, can_use_loop_disks, noise, vafs};

#[test]
fn everything_is_salvaged_without_m_members_and_nothing_is_written_to_the_rest() {
    require!(can_mount());
    let sample = Sample::new(3, 2);
    let array = &sample.array;
    array.kill();
    [1, 4].into_iter().for_each(|member| array.empty(member));
    let directories = || array.members.iter().filter(|it| it.is_dir());
    let before: Vec<_> = directories().map(Tree::read).collect();
    array.offline(&["salvage", "--to", "out"]).ok();
    sample.tree.assert_is_copied_to(array.dir().join("out"));
    before.iter().zip(directories()).for_each(|(tree, member)| tree.assert_is_at(member));
}

#[test]
fn past_m_losses_all_that_the_rest_determine_is_salvaged_and_the_others_are_listed() {
    only_on_directories!();
    require!(can_mount());
    let mut sample = Sample::new(3, 1);
    let files: Vec<_> = (0..60)
        .map(|it| (format!("docs/{it}"), noise(it, [500, 40_000][it as usize % 2])))
        .collect();
    sample.apply(|root| files.iter().for_each(|it| fs::write(root.join(&it.0), &it.1).unwrap()));
    let array = &sample.array;
    array.unmount();
    [1, 2].into_iter().for_each(|member| array.empty(member));

    let listing = array.offline(&["salvage", "--to", "out"]).exits(4).stdout;
    let lost: BTreeSet<PathBuf> =
        listing.lines().filter_map(|line| Some(line.strip_prefix("lost: /")?.into())).collect();
    assert!(lost.contains(&PathBuf::from("large")), "{listing}");
    let mut rest = sample.tree.clone();
    rest.0.retain(|name, _| !lost.contains(name));
    rest.assert_is_copied_to(array.dir().join("out"));

    // Whatever stands in plain sight on a member that is left is certainly determined.
    let mut in_sight = 0;
    for (name, contents) in &files {
        let subfiles = [3, 4].map(|member| fs::read(array.member(member).join(name)).unwrap());
        let is_left = |block: &[u8]| {
            subfiles.iter().any(|subfile| subfile.windows(block.len()).any(|it| it == block))
        };
        let is_whole = contents.chunks(4096).all(is_left);
        assert!(!is_whole || !lost.contains(&PathBuf::from(name)), "{name} was there to be had");
        in_sight += usize::from(is_whole);
    }
    assert!(in_sight > 10);
}

#[test]
fn xattrs_that_the_target_refuses_are_listed() {
    only_on_directories!();
    require!(can_use_loop_disks());
    let mut array = Array::mounted(2, 1);
    for (name, len) in [("long", 5000), ("short", 50)] {
        fs::write(array.path(name), name).unwrap();
        setxattr(array.path(name), "user.note", &vec![1; len], XattrFlags::empty()).unwrap();
    }
    array.unmount();
    let members = array.members.clone();
    let to = array.new_disk(Format::Ext4, 32);
    let words = ["salvage", "--to", &to].map(PathBuf::from);
    let ran = vafs(words.iter().chain(&members))
        .ok()
        .says("without xattrs: /long (the target refuses \"user.note\"");
    assert!(!ran.stdout.contains("short"), "{}", ran.stdout);
    assert_eq!(fs::read(array.dir().join(to).join("long")).unwrap(), b"long");
}
