//! More redundancy for a directory.

use crate::script;
use std::io::Write;
use vafs_tests::rig::{
    Array, Format, Tree, can_mount, can_use_loop_disks, has_tools, vafs, wait_briefly_until,
};

/// The parities of a file's layouts, and how many members have its header.
fn layout(array: &Array, path: &str) -> (Vec<usize>, usize) {
    let found = array.vafs(&["inspect", "--json", path]).ok().json();
    let list = |key: &str| found[key].as_array().unwrap().iter();
    let parity = |it: &serde_json::Value| {
        it["members"].as_array().unwrap().len() - it["data"].as_u64().unwrap() as usize
    };
    (
        list("ranges").map(parity).collect(),
        list("subfiles").filter(|it| it["has_header"] == true).count(),
    )
}

#[test]
fn any_three_of_six_members_give_back_a_directory_at_parity_three() {
    require!(can_mount() && has_tools(&["setfattr"]));
    let array = Array::mounted(5, 1);
    let text = r#"
        stock() {
            mkdir -p $1/deep/er; fill 300K $1/large; echo small > $1/deep/small; ln -s large $1/symlink; touch $1/empty
            echo x | dd of=$1/deep/er/sparse bs=1M seek=40; echo y | dd of=$1/deep/er/sparse conv=notrunc
            setfattr -n user.long -v $(printf %5000s | tr ' ' x) $1/empty $1/deep
        }
        stock family/photos/old; stock elsewhere; stock cache; fill 100K linked
        v policy family/photos --parity 3
        stock family/photos/new; mv elsewhere family/photos/moved; ln linked family/photos; rm linked
    "#;
    script(&array, text);
    array.wait_until_healthy();
    array.assert_clean();
    assert_eq!(
        [layout(&array, "family/photos/moved/large").0, layout(&array, "cache/large").0],
        [[3], [1]]
    );
    array
        .vafs(&["inspect", "family/photos/old/large"])
        .says("parity 3, from a directory above")
        .says("3+3");
    let photos = Tree::read(array.path("family/photos"));
    array.unmount();
    // Long xattrs fit in memory, and not on every disk.
    let target = tempfile::tempdir_in("/dev/shm").unwrap();
    for set in (0..64_u32).filter(|set| set.count_ones() == 3) {
        let to = target.path().join(set.to_string());
        let members =
            (0..6).filter(|bit| set >> bit & 1 == 1).map(|bit| array.member(bit + 1).as_os_str());
        let ran =
            vafs(["salvage".as_ref(), "--to".as_ref(), to.as_os_str()].into_iter().chain(members));
        assert!(!ran.exits(4).says("lost: /cache/large").stdout.contains("photos"));
        photos.assert_is_copied_to(to.join("family/photos"));
    }
}

#[test]
fn the_nearest_policy_holds_and_files_follow_their_moves() {
    require!(can_mount());
    let array = Array::mounted(3, 1);
    let text = r#"
        mkdir -p safe/less plain; for dir in safe safe/less plain; do fill 200K $dir/large; echo a > $dir/small; done
        v policy safe/less --parity 2; v policy safe --mirror --json > $top/shown
        ln safe/large plain/link; mv plain/link plain/renamed
    "#;
    script(&array, text);
    let shown: serde_json::Value =
        std::fs::read_to_string(array.dir().join("shown")).unwrap().parse().unwrap();
    assert_eq!(
        shown,
        serde_json::json!({"path": "/safe", "parity": 3, "mirror": true, "array_default": false, "set_here": true})
    );
    let shapes = |dir: &str| {
        (layout(&array, &format!("{dir}/large")).0[0], layout(&array, &format!("{dir}/small")).1)
    };
    assert_eq!(["safe", "safe/less", "plain"].map(shapes), [(3, 4), (2, 3), (1, 2)]);
    script(&array, "rm plain/renamed; mv safe/less out; v policy out --inherit; mv plain safe");
    array.wait_until_healthy();
    assert_eq!(["out", "safe/plain"].map(shapes), [(1, 2), (3, 4)]);
    script(&array, "v remove 4; v reshape --parity 0");
    assert_eq!(["out", "safe/plain"].map(shapes), [(0, 1), (2, 3)]);
    array.assert_clean();
}

#[test]
fn a_policy_that_was_begun_is_finished_after_a_kill() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    script(
        &array,
        "mkdir -p a/b; for name in {1..4}; do fill 1M a/b/$name; done; v policy a --mirror --background --limit 1",
    );
    assert_eq!(layout(&array, "a/b/4").0, [1]);
    array.kill();
    array.mount();
    array.wait_until_healthy();
    assert_eq!(layout(&array, "a/b/4").0, [2]);
}

#[test]
fn a_policy_that_cannot_be_is_refused_with_the_numbers() {
    require!(can_use_loop_disks());
    let array = Array::on_disks(&[(Format::Ext4, 64); 4], 1);
    let text = r#"
        mkdir large safe; fill 80M large/file; fill 100K small
        says "parity 0 is below the array's 1" v policy safe --parity 0
        says 'needs at least 5 members, and the array has 4' v policy safe --parity 4
        says 'with parity 3, the 80.0 MiB of files there need 213' v policy large --mirror
        says 'not a directory' v policy small --mirror; v policy large | grep -q 'parity 1, as for the array'
        v policy safe --mirror; [ $(stat -fc %a safe) -lt $(($(stat -fc %a .) / 2)) ]; mv large safe
    "#;
    script(&array, text);
    wait_briefly_until("the lack of room is told", || {
        array.status()["warnings"].to_string().contains("there is no room")
    });
    assert_eq!(array.status()["trouble"], "policy-unmet");
    array.degrade(&[1]);
    array.vafs(&["rebuild"]).ok();
    script(&array, "mv safe/large .; v policy large --inherit; v sync");
    assert!(layout(&array, "large/file").0.iter().all(|&parity| parity == 1));
    array.assert_clean();
}

#[test]
fn a_file_that_cannot_be_read_just_then_takes_its_policy_after_the_rebuild() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let id = script(&array, "mkdir safe; fill 200K safe/file; stat -c %i safe/file").stdout;
    array.degrade(&[1]);
    array.unmount();
    let subfiles =
        [2, 3].map(|number| array.member(number).join(".vafs/objects/0").join(id.trim()));
    let whole = std::fs::read(&subfiles[0]).unwrap();
    let put = |bytes: &[u8]| {
        for path in &subfiles {
            std::fs::File::options().write(true).open(path).unwrap().write_all(bytes).unwrap()
        }
    };
    put(&[0; 64]);
    array.mount();
    _ = array.vafs(&["policy", "safe", "--mirror"]);
    array.vafs(&["status"]).says("damage keeps some files from their policy");
    put(&whole[..64]);
    _ = array.vafs(&["rebuild"]);
    array.vafs(&["scrub"]).ok();
    assert_eq!(layout(&array, "safe/file"), (vec![2], 3));
}

#[test]
fn a_member_that_is_too_small_for_a_mirror_can_be_added() {
    require!(can_use_loop_disks());
    let mut array = Array::on_disks(&[(Format::Ext4, 96); 2], 1);
    script(&array, "mkdir safe; v policy safe --mirror; fill 34M safe/file");
    let added = array.new_disk(Format::Ext4, 32);
    array.vafs(&["add", &added]).ok();
    array.vafs(&["status"]).says("does not have the redundancy of its policy yet");
}
