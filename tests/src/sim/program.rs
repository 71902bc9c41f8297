//! One of several programs that use an array at once. Each keeps to names of its own, and so knows
//! every state that they have had.

use super::data::noise;
use super::seeds::trace;
use super::workload::weighted;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use vafs::{AttrChange, Fs, Id, Kind, New, Rename};

/// Up to here a write is all or nothing.
const MAX_WRITE_BYTES: usize = 64 << 10;
const NAMES: u8 = 5;

type Files = BTreeMap<String, Arc<Vec<u8>>>;

/// A program, and what it has been told.
pub struct Program {
    rng: Rng,
    dir: Id,
    prefix: String,
    /// The last state that an `fsync` acknowledged, and each since.
    states: Vec<Files>,
    /// How many nameless files it may keep open.
    most_nameless: usize,
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Write,
    Truncate,
    Read,
    Rename,
    Unlink,
    Fsync,
    Hoard,
    Sleep,
}

impl Program {
    /// One that works in `dir`, on names that begin with `prefix`.
    pub fn new(mut rng: Rng, dir: Id, prefix: String) -> Self {
        let most_nameless = weighted(&mut rng, &[(20, 3), (1, 600)]);
        Self { rng, dir, prefix, states: vec![Files::new()], most_nameless }
    }

    fn files(&self) -> &Files {
        self.states.last().expect("there is always a state")
    }

    fn change(&mut self, edit: impl FnOnce(&mut Files)) {
        let mut files = self.files().clone();
        edit(&mut files);
        self.states.push(files);
    }

    /// Makes one call, which changes nothing if it fails.
    pub fn step(&mut self, fs: &Fs) -> vafs::Result<()> {
        use Call::*;
        let calls = [(10, Write), (2, Truncate), (4, Read), (2, Rename), (2, Unlink), (3, Fsync)];
        let call = weighted(&mut self.rng, &[&calls[..], &[(1, Hoard), (2, Sleep)]].concat());
        let [name, other] = [(); 2].map(|()| format!("{}{}", self.prefix, self.rng.u8(..NAMES)));
        let exists = self.files().contains_key(&name);
        trace(format_args!("{name}: {call:?}"));
        match call {
            Fsync => {
                fs.commit_for(self.dir).map(|()| drop(self.states.drain(..self.states.len() - 1)))
            }
            Hoard => self.hoard(fs),
            Sleep => {
                threads::sleep(Duration::from_millis(1 << self.rng.u8(..11)));
                Ok(())
            }
            _ if !exists => {
                let made = fs.make(self.dir, name.as_ref(), &New::new(Kind::File, 0o644))?;
                self.change(|files| drop(files.insert(name, Arc::default())));
                fs.forget(made.id, 1);
                Ok(())
            }
            Unlink => {
                fs.unlink(self.dir, name.as_ref())?;
                self.change(|files| drop(files.remove(&name)));
                Ok(())
            }
            Rename => self.rename(fs, name, other),
            Write | Truncate | Read => {
                let id = fs.lookup(self.dir, name.as_ref())?.id;
                let result = self.use_file(fs, call, id, name);
                fs.forget(id, 1);
                result
            }
        }
    }

    fn rename(&mut self, fs: &Fs, name: String, to: String) -> vafs::Result<()> {
        fs.rename(self.dir, name.as_ref(), self.dir, to.as_ref(), Rename::Replace)?;
        self.change(|files| {
            let moved = files.remove(&name).expect("it exists");
            files.insert(to, moved);
        });
        Ok(())
    }

    /// Leaves files open that have no name.
    fn hoard(&mut self, fs: &Fs) -> vafs::Result<()> {
        for _ in 0..std::mem::take(&mut self.most_nameless) {
            fs.make_unnamed(self.dir, &New::new(Kind::File, 0o600))?;
        }
        Ok(())
    }

    fn use_file(&mut self, fs: &Fs, call: Call, id: Id, name: String) -> vafs::Result<()> {
        let mut bytes = Vec::clone(&self.files()[&name]);
        let at = self.rng.usize(..=bytes.len() + 5000);
        match call {
            Call::Read => return read(fs, id).map(|found| assert!(found == bytes, "in {name}")),
            Call::Truncate => {
                let mut change = AttrChange::default();
                change.size_bytes = Some(at as u64);
                fs.set_attr(id, &change)?;
                bytes.resize(at, 0);
            }
            _ => {
                let most = weighted(&mut self.rng, &[(1, 100), (1, 9000), (2, MAX_WRITE_BYTES)]);
                let data = noise(self.rng.u64(..), self.rng.usize(1..=most));
                assert_eq!(fs.write(id, at as u64, data)?, data.len());
                bytes.resize(bytes.len().max(at + data.len()), 0);
                bytes[at..][..data.len()].copy_from_slice(data);
            }
        }
        self.change(|files| drop(files.insert(name, bytes.into())));
        Ok(())
    }

    /// From now on only its last state may be found.
    pub fn acknowledge_all(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    /// Panics unless the array holds one of its states, which is then the only one.
    pub fn verify(&mut self, fs: &Fs) {
        let mut found = Files::new();
        for entry in fs.read_dir(self.dir, 0, usize::MAX).unwrap() {
            let name = entry.name.into_string().unwrap();
            if name.starts_with(&self.prefix) {
                found.insert(name, read(fs, entry.id).unwrap().into());
            }
        }
        let lens =
            |files: &Files| files.iter().map(|(name, it)| (name.clone(), it.len())).collect();
        let [lens_found, lens_last]: [Vec<_>; 2] = [lens(&found), lens(self.files())];
        assert!(self.states.contains(&found), "found {lens_found:?}, and last had {lens_last:?}");
        self.states = vec![found];
    }
}

/// In pieces, so that read-ahead follows.
fn read(fs: &Fs, id: Id) -> vafs::Result<Vec<u8>> {
    let mut bytes = vec![0; fs.open_file(id)?.size_bytes as usize];
    for (index, piece) in bytes.chunks_mut(MAX_WRITE_BYTES).enumerate() {
        assert_eq!(fs.read(id, (index * MAX_WRITE_BYTES) as u64, piece)?, piece.len());
    }
    Ok(bytes)
}
