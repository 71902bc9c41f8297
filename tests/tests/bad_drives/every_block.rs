//! Each block that a degraded array has on its drives is unreadable in turn, for a mount, a read of everything
//! and a scrub. Once it can be read again, every byte must be there.
//!
//! Every round begins from the same images. Without `VAFS_FULL=1` only a sample of the blocks is tried, which
//! `VAFS_SEED` chooses.

use crate::film::{unless_eio, unreadable_blocks};
use crate::{DRIVE_MIB, can_use_drives, on_flawed_drives, script, take_out};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use vafs_tests::rig::{Array, Blocks, FlawedDrive, Tree, has_tools, sized};

const SAMPLE_BLOCKS: usize = 6;
/// One MiB.
const EXTENT_BLOCKS: u64 = 256;
const FRAME_MAGIC: &[u8] = b"vafF";

/// Each change is made in `plain` too, and `kept` is a copy of that at the snapshot. Member 2 fails midway. The
/// last changes are only in the log, and one of them is too long to be copied whole to each member. No two files
/// have a block in common, which `Role` would take for a mirror.
const HISTORY: &str = r#"
    both() { for top in mnt plain; do (cd $top; eval "$1"; find . -exec touch -hcd @$2 {} +); done; }
    mkdir plain
    both 'mkdir -p dir/deep many; for name in {1..12}; do seq $name $((name * 20)) > many/$name; done
        for name in 1 2 3; do seq $name 2500 > dir/stuffed$name; done; seq 45000 > striped; seq 4 9000 > dir/deep/short
        ln striped dir/link; ln -s dir/deep symlink; : > empty
        setfattr -n user.short -v value dir; setfattr -n user.long -v "$(seq 900)" many/1' 1000
    $VAFS snapshot create one --at mnt; cp -a plain kept
    both 'echo edit | dd of=striped bs=1 seek=70000 conv=notrunc status=none; rm many/2' 2000
    $VAFS sync --at mnt; $VAFS degrade --fail 2 --at mnt
    both 'seq 5 12000 > degraded' 3000; $VAFS sync --at mnt
    both 'seq 7 10000 > logged; mv many/3 dir/moved' 4000; sync mnt/logged
    both 'seq 9 16000 | dd of=striped bs=64K seek=2 conv=notrunc status=none' 5000; sync mnt/striped
    both 'echo last > last' 6000; sync mnt/last
"#;

#[test]
fn no_unreadable_block_of_a_degraded_array_costs_a_byte() {
    try_blocks(false);
}

#[test]
fn no_unreadable_block_of_a_degraded_array_costs_a_byte_after_a_kill() {
    try_blocks(true);
}

fn try_blocks(is_killed: bool) {
    require!(can_use_drives() && has_tools(&["setfattr"]));
    let (mut array, mut drives) = on_flawed_drives(2, 1);
    script(&array, HISTORY);
    if is_killed {
        array.kill()
    } else {
        array.unmount()
    }
    take_out(&mut array, "disk2");
    drives.remove(1);
    let images: Vec<_> = drives.iter().map(FlawedDrive::blocks).collect();

    let mut rounds: Vec<_> = (0..2)
        .flat_map(|drive| images[drive].keys().map(move |&address| (drive, address)))
        .collect();
    let seed = std::env::var("VAFS_SEED").map_or(1, |seed| seed.parse().unwrap());
    fastrand::Rng::with_seed(seed).shuffle(&mut rounds);
    rounds.truncate(sized(SAMPLE_BLOCKS, usize::MAX));
    rounds.sort();
    let mut failed = Vec::new();
    for (round, &(drive, address)) in rounds.iter().enumerate() {
        let role = Role::of(address, &images[drive], &images[1 - drive]);
        let name = format!("block {address} of member {}, {role:?}", [1, 3][drive]);
        println!("{} of {}: {name}", round + 1, rounds.len());
        drives.iter().zip(&images).for_each(|(drive, image)| drive.restore(image));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            drives[drive].spoil(address..address + 1);
            use_with_bad_block(&array, role, is_killed);
            drives[drive].mend();
            assert_is_whole(&array);
        }));
        // A long run goes on, so that it names all the blocks that fail.
        if outcome.is_err() {
            failed.push(name);
            drives[drive].mend();
            array.vafs(&["unmount"]);
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

/// What a block is to the array, judged by its place and its bytes as `docs/design/devices.md` and `docs/design/format.md`
/// give them.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// A label, a journal or other metadata of the store, or a superblock. Its own drive has another copy.
    Doubled,
    /// The other drive has the same bytes.
    Mirrored,
    /// It may be the last copy of a part of the log.
    Log,
    /// It may be the last copy of a part of a file.
    File,
}

impl Role {
    fn of(address: u64, own: &Blocks, other: &Blocks) -> Self {
        const FIRST_INODES: u64 = 9 * EXTENT_BLOCKS;
        const TWIN_DISTANCE: u64 = EXTENT_BLOCKS / 2;
        let block = &own[&address];
        let named_address = u64::from_le_bytes(block[8..16].try_into().unwrap());
        let is_metadata =
            address <= FIRST_INODES || [address, address ^ TWIN_DISTANCE].contains(&named_address);
        let region = Region::of(address, own);
        let mut same = other.iter().filter(|(_, it)| *it == block);
        if is_metadata || block.starts_with(b"vafs dev") || block.starts_with(b"vafS") {
            Self::Doubled
        } else if block.starts_with(FRAME_MAGIC) {
            // A frame names its member, and is needed just as much as the share that follows it.
            Self::of(address + 1, own, other)
        } else if same.any(|(&address, _)| Region::of(address, other) == region) {
            Self::Mirrored
        } else if region == Region::Log {
            Self::Log
        } else {
            Self::File
        }
    }
}

/// The same bytes can be in each of these, as a block is logged, put in place and kept for a snapshot. One
/// does not stand in for another.
#[derive(Clone, Copy, PartialEq)]
enum Region {
    Log,
    Present,
    Snapshots,
}

impl Region {
    /// On drives of this size the log is one extent. What only snapshots hold lies at the back.
    fn of(address: u64, blocks: &Blocks) -> Self {
        let start = address / EXTENT_BLOCKS * EXTENT_BLOCKS;
        if blocks.range(start..start + EXTENT_BLOCKS).any(|(_, it)| it.starts_with(FRAME_MAGIC)) {
            Self::Log
        } else if address < DRIVE_MIB * EXTENT_BLOCKS / 2 {
            Self::Present
        } else {
            Self::Snapshots
        }
    }
}

/// Mounts, reads and scrubs. Only the last copy of something may stand in the way of any of that.
fn use_with_bad_block(array: &Array, role: Role, has_log_to_replay: bool) {
    let may_stop_replay = role == Role::Log && has_log_to_replay;
    let mount = array.try_mount(&[]);
    if mount.code == Some(1) && may_stop_replay {
        return println!("    refused: {}", mount.stderr.trim());
    }
    mount.ok();
    let read_only = array.status()["read_only"].take();
    let mut hidden = BTreeSet::new();
    compare(&array.dir().join("kept"), &array.path(".snapshots/one"), &mut hidden);
    if !read_only.is_null() {
        println!("    read-only: {read_only}");
        assert!(may_stop_replay && hidden.is_empty(), "{hidden:?}");
        // The present files are as of the last commit that could be replayed, and so differ from `plain`.
        array.vafs(&["scrub", "--dry-run"]).ok();
        return array.unmount();
    }
    compare(&array.dir().join("plain"), &array.mnt(), &mut hidden);
    let scrub = array.vafs(&["scrub"]);
    if hidden.is_empty() {
        scrub.ok();
    } else {
        println!(
            "    EIO: {:?}",
            hidden.iter().flat_map(|it| it.strip_prefix(array.dir())).collect::<Vec<_>>()
        );
        assert_eq!(role, Role::File);
        assert!(is_one_file(&hidden), "one block hides several files");
        scrub.exits(4).says("lost: ");
    }
    array.unmount();
}

/// Whether these are all names of one file, in the present tree or in the snapshot.
fn is_one_file(hidden: &BTreeSet<PathBuf>) -> bool {
    let name = |path: &PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        "link" => "striped".to_owned(),
        "moved" => "3".to_owned(),
        name => name.to_owned(),
    };
    hidden.iter().all(|path| path.is_file() && name(path) == name(hidden.first().unwrap()))
}

/// Reads all that is at and below `found`. Each call must give what it gives at `expected`, or else EIO, in
/// which case `hidden` gets the expected path.
fn compare(expected: &Path, found: &Path, hidden: &mut BTreeSet<PathBuf>) {
    let stat = expected.symlink_metadata().unwrap();
    let mut agree =
        |read: fn(&Path) -> std::io::Result<String>| match unless_eio(found, read(found)) {
            Some(answer) => assert_eq!(answer, read(expected).unwrap(), "{found:?}"),
            None => drop(hidden.insert(expected.to_owned())),
        };
    agree(attributes);
    agree(|path| xattr(path, "user.short"));
    agree(|path| xattr(path, "user.long"));
    if stat.is_symlink() {
        agree(|path| Ok(format!("{:?}", path.read_link()?)));
    } else if stat.is_dir() {
        agree(|path| Ok(format!("{:?}", names(path)?)));
        for name in names(expected).unwrap() {
            compare(&expected.join(&name), &found.join(&name), hidden);
        }
    } else {
        let bytes = std::fs::read(expected).unwrap();
        match unless_eio(found, std::fs::read(found)) {
            Some(read) => assert!(read == bytes, "{found:?} has wrong bytes"),
            None => {
                unreadable_blocks(found, &bytes);
                hidden.insert(expected.to_owned());
            }
        }
    }
}

fn attributes(path: &Path) -> std::io::Result<String> {
    let stat = path.symlink_metadata()?;
    let size_bytes = if stat.is_dir() { 0 } else { stat.len() };
    Ok(format!("mode {:o}, {size_bytes} bytes, modified at {}", stat.mode(), stat.mtime()))
}

fn xattr(path: &Path, name: &str) -> std::io::Result<String> {
    let mut value = vec![0; 1 << 16];
    match rustix::fs::lgetxattr(path, name, &mut value[..]) {
        Ok(len) => Ok(String::from_utf8_lossy(&value[..len]).into()),
        Err(rustix::io::Errno::NODATA) => Ok(String::new()),
        Err(errno) => Err(errno.into()),
    }
}

fn names(dir: &Path) -> std::io::Result<BTreeSet<std::ffi::OsString>> {
    dir.read_dir()?.map(|entry| Ok(entry?.file_name())).collect()
}

#[track_caller]
fn assert_is_whole(array: &Array) {
    array.mount();
    Tree::read(array.dir().join("plain")).assert_is_copied_to(array.mnt());
    Tree::read(array.dir().join("kept")).assert_is_copied_to(array.path(".snapshots/one"));
    array.vafs(&["scrub"]).ok();
    let status = array.status();
    assert!(status["state"] == "degraded" && status["read_only"].is_null(), "{status:#}");
    assert!(status["damaged"][0].is_null(), "{status:#}");
    array.unmount();
}
