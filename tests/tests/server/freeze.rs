//! Makes an archive like those in `tests/frozen`, in the format that is written today.
//!
//! `expected/` is built with ordinary tools and changed alongside the array, so vafs has no say in it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::Path;
use vafs::{AttrChange, Fs, Id, Kind, New, Options, Rename, Shape, Time};
use vafs_tests::rig::{Array, TAR, sh};

pub const LIST_INODES: &str = "cd mnt; find . -printf '%i %n\\n' | sort -n";

const EVERY_KIND: &str = r#"
    mkdir expected && cd expected
    seq 120000 > large
    seq 9000 > striped
    seq 100 > stuffed
    : > empty
    seq 3000 > doomed
    seq 2000 | dd of=sparse bs=4096 seek=262144 status=none
    truncate -s 2G sparse
    mkdir -p dir/deep/deeper crowded .vafs lost+found sticky
    for n in $(seq 30); do ln stuffed "crowded/$(printf %0255d $n)"; done
    ln striped dir/deep/link
    echo shadowed > .vafs/log
    echo odd > "$(printf 'new\nline \377')"
    ln -s dir/deep symlink
    mkfifo fifo
    mknod char c 1 3
    mknod block b 7 200
    chown 1234:5678 striped dir
    chmod 4751 striped && chmod 2775 dir && chmod 1777 sticky
    setfattr -n user.short -v value stuffed
    setfattr -n user.long -v "$(printf %03000d 7)" dir/deep/deeper
    setfacl -m u:42:r large && setfacl -d -m g:43:rx dir
    touch -d '1969-07-20 20:17:40.123456789 UTC' empty
    cp -a . ../mnt
"#;

pub fn freeze(archive: &Path) {
    let mut array = Array::blank(4);
    let mut shape = Shape::default();
    (shape.parity, shape.miniature) = (Some(2), true);
    Fs::create(&array.members, &shape, &Options::default()).unwrap();
    array.mount();
    sh(array.dir(), EVERY_KIND).ok();
    UnixListener::bind(array.path("socket")).unwrap();
    array.unmount();

    // In simulated time the restripe moves only while this thread waits, and rests between steps.
    let simulation = threads::Simulation::new(1);
    let mut options = Options::default();
    options.seed = Some(1);
    let fs = Fs::open(&array.members, &options).unwrap();
    fs.limit(Some(1));
    fs.add(&[array.new_directory().into()]).unwrap();
    while fs.inspect("large".as_ref()).unwrap().ranges.len() < 2 {
        assert!(fs.tend(), "the restripe ended without passing through the middle of a file");
    }
    fs.pause();
    // The step under way ends, so that nothing but the log is written after the copy below.
    threads::sleep(std::time::Duration::from_secs(1));

    fs.degrade(2, false).unwrap();
    fs.sync().unwrap();

    // As after a power cut, only the log and the superblocks get the last commit.
    sh(array.dir(), "mkdir before && cp -a disk? before").ok();
    change_both(&fs, &array.dir().join("expected"));
    fs.commit().unwrap();
    drop((fs, simulation));
    let keep_log = r#"for disk in disk?; do
        cp $disk/.vafs/log $disk/.vafs/superblock.? before/$disk/.vafs
        rm -r $disk && mv before/$disk .
    done"#;
    sh(array.dir(), keep_log).ok();

    array.try_mount(&["-o", "ro"]).ok();
    fs::write(array.dir().join("inodes"), sh(array.dir(), LIST_INODES).ok().stdout).unwrap();
    array.unmount();
    sh(array.dir(), &format!("{TAR} -cJf {archive:?} expected inodes disk?")).ok();
}

fn change_both(fs: &Fs, expected: &Path) {
    let striped = fs.lookup(Id::ROOT, "striped".as_ref()).unwrap().id;
    let large = fs.lookup(Id::ROOT, "large".as_ref()).unwrap().id;
    let logged = fs.make(Id::ROOT, "logged".as_ref(), &New::new(Kind::File, 0o600)).unwrap().id;
    for (id, name, offset) in
        [(striped, "striped", 8190), (large, "large", 9), (logged, "logged", 0)]
    {
        let path = expected.join(name);
        let file = fs::File::options()
            .write(true)
            .create(id == logged)
            .truncate(false)
            .open(path)
            .unwrap();
        file.write_all_at(b"only in the log", offset).unwrap();
        fs.write(id, offset, b"only in the log").unwrap();
        let (stat, mut change) = (file.metadata().unwrap(), AttrChange::default());
        change.mode = Some(stat.mode() as u16 & 0o7777);
        change.mtime = Some(Time { seconds: stat.mtime(), nanos: stat.mtime_nsec() as u32 });
        fs.set_attr(id, &change).unwrap();
    }
    fs.rename(Id::ROOT, "dir".as_ref(), Id::ROOT, "moved".as_ref(), Rename::Replace).unwrap();
    // It is still held, as if open, so it is left as an orphan.
    fs.lookup(Id::ROOT, "doomed".as_ref()).unwrap();
    fs.unlink(Id::ROOT, "doomed".as_ref()).unwrap();
    sh(expected, "mv dir moved && rm doomed").ok();
}
