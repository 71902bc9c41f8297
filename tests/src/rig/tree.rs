//! Pictures of directory trees, to compare a mount with its source or with its earlier self.

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{File, Metadata};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

const BLOCK: usize = 4096;
/// The most that Linux allows for one xattr's value, or for a list of names.
const MAX_XATTR_BYTES: usize = 1 << 16;

/// The parts of a file that are not holes.
pub fn data_ranges(file: &File) -> io::Result<Vec<Range<u64>>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    loop {
        match seek(file, SeekFrom::Data(ranges.last().map_or(0, |it| it.end))) {
            Ok(start) => ranges.push(start..seek(file, SeekFrom::Hole(start))?),
            Err(rustix::io::Errno::NXIO) => return Ok(ranges),
            Err(error) => return Err(error.into()),
        }
    }
}

/// All that a program can see of one name, but for its access and change times.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    /// Type and permissions.
    pub mode: u32,
    /// User and group.
    pub owner: (u32, u32),
    /// Seconds and nanoseconds.
    pub mtime: (i64, i64),
    /// 0 for a directory.
    pub size_bytes: u64,
    /// A device node's number.
    pub device: u64,
    /// A hash of a file's blocks that are not all zeros, with their offsets.
    pub contents: u64,
    /// A symlink's target.
    pub target: Option<PathBuf>,
    /// Names and values.
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The first name in the tree that has the same inode.
    pub first_name: PathBuf,
    /// Inode number, link count and data ranges, which a faithful copy need not share.
    pub identity: (u64, u64, Vec<Range<u64>>),
}

impl Entry {
    fn read(path: &Path, stat: &Metadata) -> io::Result<Self> {
        let (contents, ranges) = if stat.is_file() { digest(path)? } else { Default::default() };
        Ok(Self {
            mode: stat.mode(),
            owner: (stat.uid(), stat.gid()),
            mtime: (stat.mtime(), stat.mtime_nsec()),
            size_bytes: if stat.is_dir() { 0 } else { stat.len() },
            device: stat.rdev(),
            contents,
            target: stat.is_symlink().then(|| path.read_link()).transpose()?,
            xattrs: xattrs(path)?,
            first_name: PathBuf::new(),
            identity: (stat.ino(), stat.nlink(), ranges),
        })
    }
}

fn digest(path: &Path) -> io::Result<(u64, Vec<Range<u64>>)> {
    let (file, mut hasher) = (File::open(path)?, DefaultHasher::new());
    let ranges = data_ranges(&file)?;
    for range in &ranges {
        for start in range.clone().step_by(256 * BLOCK) {
            let mut bytes = vec![0; (256 * BLOCK).min((range.end - start) as usize)];
            file.read_exact_at(&mut bytes, start)?;
            for (offset, block) in (start..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
                if block != &[0; BLOCK][..block.len()] {
                    hasher.write_u64(offset);
                    hasher.write(block);
                }
            }
        }
    }
    Ok((hasher.finish(), ranges))
}

fn xattrs(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let mut names = vec![0u8; MAX_XATTR_BYTES];
    let len = llistxattr(path, &mut names[..])?;
    let read = |name: &[u8]| {
        let mut value = vec![0u8; MAX_XATTR_BYTES];
        let len = lgetxattr(path, name, &mut value[..])?;
        Ok((name.to_vec(), value[..len].to_vec()))
    };
    names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}

/// Everything below a directory, by relative path. The directory itself is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree(pub BTreeMap<PathBuf, Entry>);

impl Tree {
    /// Reads all of it, and fails the test on any error.
    #[track_caller]
    pub fn read(root: impl AsRef<Path>) -> Self {
        let (mut entries, mut pending) = (BTreeMap::new(), vec![PathBuf::new()]);
        while let Some(dir) = pending.pop() {
            let listed = root.as_ref().join(&dir);
            for child in listed.read_dir().unwrap_or_else(|error| panic!("{listed:?}: {error}")) {
                let child = child.unwrap_or_else(|error| panic!("{listed:?}: {error}"));
                let (path, name) = (child.path(), dir.join(child.file_name()));
                let entry = child.metadata().and_then(|stat| {
                    pending.extend(stat.is_dir().then(|| name.clone()));
                    Entry::read(&path, &stat)
                });
                entries.insert(name, entry.unwrap_or_else(|error| panic!("{path:?}: {error}")));
            }
        }
        let mut first_names = HashMap::new();
        for (name, entry) in &mut entries {
            entry.first_name = first_names.entry(entry.identity.0).or_insert(name).to_path_buf();
        }
        Self(entries)
    }

    /// Asserts that `root` is this very tree: also in inode numbers, link counts and holes.
    #[track_caller]
    pub fn assert_is_at(&self, root: impl AsRef<Path>) {
        self.assert_matches(&Self::read(root), Entry::clone);
    }

    /// Asserts that `root` is a copy with the same contents, attributes, xattrs and hard links.
    #[track_caller]
    pub fn assert_is_copied_to(&self, root: impl AsRef<Path>) {
        let copied = |entry: &Entry| Entry { identity: Default::default(), ..entry.clone() };
        self.assert_matches(&Self::read(root), copied);
    }

    /// Asserts that both have the same names, and the same `aspect` of each.
    #[track_caller]
    pub fn assert_matches<T: PartialEq + std::fmt::Debug>(
        &self,
        found: &Self,
        aspect: impl Fn(&Entry) -> T,
    ) {
        for name in self.0.keys().chain(found.0.keys()).collect::<BTreeSet<_>>() {
            let [expected, found] = [self, found].map(|tree| tree.0.get(name).map(&aspect));
            assert_eq!(expected, found, "{name:?} differs: expected on the left");
        }
    }
}
