//! Random calls on a store, and what they should leave.

use super::{BLOCK, Rig, read, seeds, write};
use fastrand::Rng;
use member_fs::{Access, Caching, Handle, Kind, Store};
use std::collections::BTreeMap;
use std::io::Result;
use std::path::{Path, PathBuf};

/// Each file is only ever given its own byte, so any other shows that blocks were mixed up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct File {
    pub byte: u8,
    pub bytes: Vec<u8>,
    pub record: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    /// The index of a file, or `None` for a directory.
    pub names: BTreeMap<PathBuf, Option<usize>>,
    pub files: Vec<File>,
}

fn parent(store: &dyn Store, path: &Path) -> Result<Handle> {
    path.parent()
        .into_iter()
        .flatten()
        .try_fold(store.root(), |dir, name| store.open_dir(&dir, name))
}

pub fn open(store: &dyn Store, path: &Path, access: Access) -> Result<Handle> {
    store.open_file(&parent(store, path)?, path.file_name().unwrap(), access)
}

/// Each name that leads somewhere, with whether that is a file.
pub fn names_in(store: &dyn Store) -> BTreeMap<PathBuf, bool> {
    let (mut names, mut dirs) = (BTreeMap::new(), vec![(PathBuf::new(), store.root())]);
    while let Some((path, dir)) = dirs.pop() {
        for name in store.list(&dir).unwrap_or_default() {
            let Ok(stat) = store.stat_at(&dir, &name) else { continue };
            dirs.extend(store.open_dir(&dir, &name).ok().map(|below| (path.join(&name), below)));
            names.insert(path.join(name), stat.kind == Kind::File);
        }
    }
    names
}

impl Model {
    pub fn shape(&self) -> BTreeMap<PathBuf, bool> {
        self.names.iter().map(|(path, file)| (path.clone(), file.is_some())).collect()
    }

    fn new_name(&self, rng: &mut Rng) -> PathBuf {
        let dirs = self.names.iter().filter(|it| it.1.is_none()).map(|it| it.0.clone());
        let dir = rng.choice(dirs.take(3).chain([PathBuf::new()]).collect::<Vec<_>>()).unwrap();
        let width = if rng.bool() { 255 } else { 1 };
        dir.join(format!("{:0width$}", rng.u64(..)))
    }

    /// Makes one call, and follows it even if it fails.
    pub fn step(&mut self, store: &dyn Store, rng: &mut Rng) -> Result<()> {
        let (new, old) = (self.new_name(rng), rng.choice(self.names.clone()));
        let name = |path: &Path| path.file_name().unwrap().to_owned();
        match (rng.u8(..16), old) {
            (0, _) => {
                self.names.insert(new.clone(), None);
                store.make_dir(&parent(store, &new)?, &name(&new))
            }
            (1..5, _) | (_, None) => {
                self.names.insert(new.clone(), Some(self.files.len()));
                self.files
                    .push(File { byte: (self.files.len() % 200) as u8 + 1, ..File::default() });
                open(store, &new, Access::Create).map(drop)
            }
            (5, Some((old, Some(file)))) => {
                self.names.insert(new.clone(), Some(file));
                store.link(&parent(store, &old)?, &name(&old), &parent(store, &new)?, &name(&new))
            }
            (6, Some((old, _))) if !new.starts_with(&old) => {
                let moved: Vec<_> =
                    self.names.extract_if(.., |path, _| path.starts_with(&old)).collect();
                self.names.extend(moved.into_iter().map(|(path, file)| {
                    (new.iter().chain(path.strip_prefix(&old).unwrap()).collect(), file)
                }));
                store.rename(&parent(store, &old)?, &name(&old), &parent(store, &new)?, &name(&new))
            }
            (7..9, Some((old, file)))
                if self.names.keys().all(|path| path.parent() != Some(&old)) =>
            {
                self.names.remove(&old);
                let remove = if file.is_some() { Store::remove_file } else { Store::remove_dir };
                remove(store, &parent(store, &old)?, &name(&old))
            }
            (_, Some((old, Some(file)))) => {
                self.files[file].step(store, &open(store, &old, Access::Write)?, rng)
            }
            _ => Ok(()),
        }
    }

    pub fn assert_is_in(&self, store: &dyn Store) {
        assert_eq!(names_in(store), self.shape());
        for (path, index) in self.names.iter().filter_map(|it| Some((it.0, (*it.1)?))) {
            let file = open(store, path, Access::Read).unwrap();
            assert!(read(store, &file).unwrap() == self.files[index].bytes, "{path:?} differs");
            assert_eq!(store.record(&file).unwrap(), self.files[index].record);
            assert_eq!(
                store.stat(&file).unwrap().links as usize,
                self.names.values().filter(|&&it| it == Some(index)).count()
            );
        }
    }
}

impl File {
    fn step(&mut self, store: &dyn Store, file: &Handle, rng: &mut Rng) -> Result<()> {
        let unit = *rng.choice(&[1, 100, BLOCK, BLOCK]).unwrap() as usize;
        let (at, len) =
            (rng.usize(..100) * unit * usize::from(rng.bool()), rng.usize(1..80) * unit);
        match rng.u8(..10) {
            0 => {
                self.record = Some(vec![self.byte; rng.usize(..=448)]);
                store.set_record(file, self.record.as_ref().unwrap())
            }
            1 => {
                self.bytes.resize(at, 0);
                store.set_len(file, at as u64)
            }
            2 => {
                self.bytes.resize(self.bytes.len().max(at + len), 0);
                store.allocate(file, at as u64, len as u64)
            }
            3 => {
                // So many holes give its map nodes of its own.
                let mut holes = (1..self.bytes.len() / BLOCK as usize)
                    .step_by(2)
                    .map(|block| block * BLOCK as usize);
                holes.try_for_each(|at| {
                    self.bytes[at..][..BLOCK as usize].fill(0);
                    store.punch(file, at as u64, BLOCK)
                })
            }
            _ => {
                self.bytes.resize(self.bytes.len().max(at + len), 0);
                let bytes = &mut self.bytes[at..at + len];
                bytes.fill(self.byte);
                bytes.iter_mut().step_by(rng.usize(2..999)).for_each(|byte| *byte = 0);
                write(
                    store,
                    file,
                    at as u64,
                    bytes,
                    if rng.bool() { Caching::Keep } else { Caching::Bypass },
                )
            }
        }
    }
}

#[test]
fn random_calls_leave_what_the_model_says_and_an_audit_meanwhile_finds_nothing() {
    for seed in seeds(6) {
        let (mut rig, mut model, mut rng) =
            (Rig::new(seed, 256 << 20), Model::default(), Rng::with_seed(seed));
        for _ in 0..4 {
            let device = rig.store.device().unwrap();
            (0..300).for_each(|_| model.step(&*rig.store, &mut rng).unwrap());
            let audit = device.begin_audit(rng.bool()).unwrap();
            let found = std::iter::repeat_with(|| {
                (0..20).for_each(|_| model.step(&*rig.store, &mut rng).unwrap());
                device.audit(&audit).unwrap()
            });
            assert_eq!(found.flatten().next(), Some(0), "seed {seed}");
            model.assert_is_in(&*rig.store);
            rig.restart();
        }
        model.assert_is_in(&*rig.store);
        assert_eq!(rig.disk.faults(), Some(0), "seed {seed}");
    }
}

#[test]
fn trees_of_three_levels_keep_their_items_and_give_all_room_back() {
    let mut rig = Rig::new(0, 1 << 30);
    let (before, file) = (rig.free_bytes(), rig.create("file"));
    let mut blocks: Vec<u64> = (0..12_000).map(|block| block * 3).collect();
    Rng::with_seed(1).shuffle(&mut blocks);
    let name = |block: u64| std::ffi::OsString::from(format!("{block:0200}"));
    for &block in &blocks {
        write(&*rig.store, &file, block * BLOCK, &block.to_le_bytes(), Caching::Keep).unwrap();
        rig.store
            .link(&rig.store.root(), "file".as_ref(), &rig.store.root(), &name(block))
            .unwrap();
    }
    rig.restart();
    let (store, bytes) = (&rig.store, read(&*rig.store, &rig.create("file")).unwrap());
    assert_eq!(
        (rig.audit().unwrap(), store.list(&store.root()).unwrap().len()),
        (0, blocks.len() + 1)
    );
    for &block in &blocks {
        assert_eq!(bytes[(block * BLOCK) as usize..][..8], block.to_le_bytes());
        store.remove_file(&store.root(), &name(block)).unwrap();
    }
    store.remove_file(&store.root(), "file".as_ref()).unwrap();
    assert_eq!((rig.free_bytes(), rig.audit().unwrap()), (before, 0));
}
