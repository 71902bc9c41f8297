//! A program that writes one long file as fast as the array lets it, as a recorder or a download does.

use super::data::noise;
use super::seeds::trace;
use super::workload::weighted;
use fastrand::Rng;
use vafs::{AttrChange, Fs, Id, Kind, New, Rename};

/// The length of each write, which is all or nothing.
const PIECE_BYTES: usize = 64 << 10;
const MOST_PIECES: usize = 60;
const PREFIX: &str = "film ";

/// The file's name, and the seed of each of its pieces.
#[derive(Clone, PartialEq)]
struct State {
    name: String,
    pieces: Vec<u64>,
}

/// The program, and what it has been told.
pub struct Film {
    rng: Rng,
    id: Id,
    /// The last state that an `fsync` acknowledged, and each since.
    states: Vec<State>,
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Append,
    Truncate,
    Rename,
    Fsync,
}

impl Film {
    /// Makes the file in the root directory. The caller has to commit that.
    pub fn new(rng: Rng, fs: &Fs) -> Self {
        let name = format!("{PREFIX}0");
        let id = fs.make(Id::ROOT, name.as_ref(), &New::new(Kind::File, 0o644)).unwrap().id;
        Self { rng, id, states: vec![State { name, pieces: Vec::new() }] }
    }

    /// Makes one call, which changes nothing if it fails.
    pub fn step(&mut self, fs: &Fs) -> vafs::Result<()> {
        use Call::*;
        let mut next = self.states.last().expect("there is always a state").clone();
        let call = match next.pieces.len() {
            MOST_PIECES => Truncate,
            _ => weighted(&mut self.rng, &[(80, Append), (1, Truncate), (3, Rename), (1, Fsync)]),
        };
        trace(format_args!("{}, of {} pieces: {call:?}", next.name, next.pieces.len()));
        match call {
            Append => {
                let (seed, end_bytes) =
                    (self.rng.u64(..), (next.pieces.len() * PIECE_BYTES) as u64);
                assert_eq!(fs.write(self.id, end_bytes, noise(seed, PIECE_BYTES))?, PIECE_BYTES);
                next.pieces.push(seed);
            }
            Truncate => {
                next.pieces.truncate(self.rng.usize(..=next.pieces.len() / 2));
                let mut change = AttrChange::default();
                change.size_bytes = Some((next.pieces.len() * PIECE_BYTES) as u64);
                fs.set_attr(self.id, &change)?;
            }
            Rename => {
                let old =
                    std::mem::replace(&mut next.name, format!("{PREFIX}{}", self.rng.u32(..)));
                fs.rename(
                    Id::ROOT,
                    old.as_ref(),
                    Id::ROOT,
                    next.name.as_ref(),
                    self::Rename::Replace,
                )?;
            }
            Fsync => fs.commit_for(self.id).map(|()| self.states.clear())?,
        }
        self.states.push(next);
        Ok(())
    }

    /// From now on only its last state may be found.
    pub fn acknowledge_all(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    /// Panics unless the array holds one of its states, which is then the only one.
    pub fn verify(&mut self, fs: &Fs) {
        let entries = fs.read_dir(Id::ROOT, 0, usize::MAX).unwrap();
        let name =
            entries.into_iter().find(|it| it.id == self.id).expect("the film has a name").name;
        let mut bytes = vec![0; fs.lookup(Id::ROOT, &name).unwrap().size_bytes as usize];
        assert_eq!(fs.read(self.id, 0, &mut bytes).unwrap(), bytes.len());
        let is_found = |it: &&State| {
            let pieces = it.pieces.iter().map(|&seed| noise(seed, PIECE_BYTES));
            *it.name == *name && pieces.eq(bytes.chunks(PIECE_BYTES))
        };
        let found = self.states.iter().find(is_found);
        let found =
            found.unwrap_or_else(|| panic!("{name:?} never had these {} bytes", bytes.len()));
        self.states = vec![found.clone()];
    }
}
