//! Programs, an owner and the array's own threads, all at once and in an order drawn from a seed.
//! At any point the array is closed, dropped or loses power. Nothing may hang, no thread may stay
//! behind, and what was acknowledged must be there.
//!
//! `VAFS_RUNS=20000 cargo test --release -p vafs-tests --test threads` is the long run.

use fastrand::Rng;
use member_fs::sim::{Disk, Fault, Machine};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use threads::Mutex;
use vafs::{Fs, Id, Kind, MemberState, New, State};
use vafs_tests::sim::{Array, Film, Model, Program, for_each_seed, picture_of, trace, weighted};

const MOST_CALLS: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    /// While the others are still at work.
    Close,
    Drop,
    PowerCut,
}

#[derive(Clone, Copy, Debug)]
enum Chore {
    Scrub,
    Cancel,
    Pause,
    Sync,
    Look,
    Remove,
    Reshape,
    Add,
    Strike,
    Rebuild,
    Snapshot,
    DeleteSnapshot,
    Policy,
    Volume,
}

enum Actor<'a> {
    Program(&'a Mutex<Program>),
    Film(&'a Mutex<Film>),
    Owner(u64),
    Ender(End, Duration),
}

type Pictures = Mutex<BTreeMap<String, Model>>;

/// One spell of the array being open.
struct Spell<'a> {
    machine: &'a Machine,
    fs: &'a Fs,
    /// The only member that is ever struck, so that the parity always suffices.
    victim: &'a Disk,
    spare: &'a Path,
    /// What each snapshot showed when it was new, by its id.
    pictures: &'a Pictures,
    is_ending: AtomicBool,
}

impl Spell<'_> {
    fn is_ending(&self) -> bool {
        self.is_ending.load(Relaxed)
    }

    fn act(&self, actor: &Actor<'_>) {
        match *actor {
            Actor::Program(program) => self.run(MOST_CALLS, || program.lock().step(self.fs)),
            Actor::Film(film) => self.run(4 * MOST_CALLS, || film.lock().step(self.fs)),
            Actor::Owner(seed) => {
                let mut rng = Rng::with_seed(seed);
                for _ in (0..rng.u8(..10)).take_while(|_| !self.is_ending()) {
                    threads::sleep(Duration::from_millis(1 << rng.u8(..11)));
                    self.do_chore(&mut rng);
                }
            }
            Actor::Ender(end, after) => {
                threads::sleep(after);
                trace(format_args!("{end:?}"));
                self.is_ending.store(true, Relaxed);
                match end {
                    End::Close => self.fs.close().unwrap(),
                    End::Drop => {}
                    End::PowerCut => self.machine.stop_after(after.as_micros() as u64 % 40),
                }
            }
        }
    }

    fn run(&self, most_calls: usize, step: impl Fn() -> vafs::Result<()>) {
        let mut calls_after_the_end = 0;
        for _ in 0..most_calls {
            calls_after_the_end += usize::from(self.is_ending());
            match step() {
                Err(error) if !self.is_ending() => panic!("a call failed: {error} ({error:?})"),
                Ok(()) if calls_after_the_end < MOST_CALLS / 3 => {}
                _ => return,
            }
        }
    }

    /// Any of them may be refused, as when another is under way.
    fn do_chore(&self, rng: &mut Rng) {
        use Chore::*;
        let chores = [
            Scrub,
            Cancel,
            Cancel,
            Pause,
            Sync,
            Look,
            Remove,
            Reshape,
            Add,
            Strike,
            Strike,
            Rebuild,
            Snapshot,
            Snapshot,
            Snapshot,
            DeleteSnapshot,
            Policy,
            Volume,
        ];
        let (fs, chore) = (self.fs, rng.choice(chores).unwrap());
        let members = fs.status().members;
        let result = match chore {
            Scrub => fs.scrub(rng.bool(), &[]),
            Cancel => fs.cancel().map(drop),
            Pause if rng.bool() => return fs.resume(),
            Pause => return fs.pause(),
            Sync => fs.sync(),
            Look => fs.inspect("/".as_ref()).map(|_| _ = fs.capacity()),
            Remove => fs.remove(rng.choice(&members).unwrap().number),
            Reshape => fs.reshape(rng.u8(1..3)),
            Add => fs.add(&[self.spare.into()]),
            Strike => return self.strike(rng),
            Snapshot => fs.snapshots().create(None).and_then(|snapshot| {
                let picture = picture_of(fs, &snapshot.name)?;
                self.pictures.lock().insert(snapshot.id, picture);
                Ok(())
            }),
            DeleteSnapshot => match rng.choice(fs.snapshots().list()) {
                Some(snapshot) => fs.snapshots().delete(&[&snapshot.name]),
                None => return,
            },
            Policy => {
                let policy = rng.choice([
                    vafs::Policy::Mirror,
                    vafs::Policy::Parity(2),
                    vafs::Policy::Inherit,
                ]);
                fs.set_policy(rng.choice(["/", "/directory 0"]).unwrap().as_ref(), policy.unwrap())
            }
            Volume => match rng.u8(..4) {
                0 => fs.create_volume("spare/volume".as_ref(), Default::default(), None),
                1 => fs.delete_volume("spare/volume".as_ref(), true),
                2 => fs.snapshots().create_in_all_volumes(None).map(drop),
                _ => fs.recount_volume("directory 1".as_ref()),
            },
            Rebuild => {
                self.victim.heal();
                self.victim.plug();
                fs.rebuild(false).map(drop)
            }
        };
        trace(format_args!("{chore:?} -> {result:?}"));
    }

    fn strike(&self, rng: &mut Rng) {
        let how = rng.u8(..5);
        trace(format_args!("{:?} is struck in way {how}", self.victim.path()));
        match how {
            0 => self.victim.yank(),
            1 => self.victim.hang(),
            2 => self.victim.inject(Fault::FailedWriteback, None, 1),
            3 => self.victim.inject(Fault::Delay(Duration::from_millis(900)), None, 30),
            _ => self.victim.inject(Fault::Error, None, rng.u64(1..30)),
        }
    }
}

/// The members, and the spare if it has become one.
fn paths(array: &Array) -> Vec<PathBuf> {
    let is_member = |disk: &&Disk| disk.walk().iter().any(|it| it.0.ends_with(".vafs/log"));
    array.disks.iter().filter(is_member).map(Disk::path).collect()
}

/// The programs of a run. Half of the runs have a film.
type Users<'a> = (&'a [Mutex<Program>], &'a Option<Mutex<Film>>);

fn open_and_verify(array: &Array, (programs, film): Users<'_>, pictures: &Pictures) -> Fs {
    let fs = Fs::open(&paths(array), &array.options).unwrap();
    programs.iter().for_each(|program| program.lock().verify(&fs));
    film.iter().for_each(|film| film.lock().verify(&fs));
    if !fs.is_read_only() {
        assert_counts_stand(&fs);
    }
    for snapshot in fs.snapshots().list() {
        let found = picture_of(&fs, &snapshot.name).unwrap();
        assert_eq!(pictures.lock().get(&snapshot.id).and_then(|it| it.difference(&found)), None);
    }
    fs
}

/// A count of each volume's files finds what its account says.
fn assert_counts_stand(fs: &Fs) {
    let said = fs.volumes();
    said.iter().for_each(|volume| fs.recount_volume(volume.path.as_ref()).unwrap());
    let used =
        |volumes: &[vafs::Volume]| volumes.iter().map(|it| it.used_bytes).collect::<Vec<_>>();
    assert_eq!(used(&said), used(&fs.volumes()));
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (data, parity) = weighted(&mut rng, &[(3, (2, 1)), (3, (3, 1)), (2, (3, 2))]);
    let mut array = Array::miniature(seed, data, parity);
    array.options.cache_bytes = weighted(&mut rng, &[(2, 1 << 20), (1, 16 << 20)]);
    let (victim, spare) = (rng.choice(&array.disks).unwrap().clone(), array.spare());
    let mut fs = array.open().unwrap();
    array.disks.push(spare.clone());
    let start = |number: usize| {
        let name = format!("directory {number}");
        let own = fs.make(Id::ROOT, name.as_ref(), &New::new(Kind::Directory, 0o755)).unwrap().id;
        if rng.bool() {
            fs.create_volume(name.as_ref(), Default::default(), None).unwrap();
        }
        let dir = if rng.bool() { own } else { Id::ROOT };
        Mutex::new(Program::new(rng.fork(), dir, format!("{number}.")))
    };
    let programs: Vec<_> = (0..3).map(start).collect();
    let film = rng.bool().then(|| Mutex::new(Film::new(rng.fork(), &fs)));
    fs.sync().unwrap();
    array.draw_timing(&mut rng);
    let pictures = &Pictures::default();

    for _ in 0..rng.u8(1..3) {
        let end = weighted(&mut rng, &[(3, End::Close), (1, End::Drop), (2, End::PowerCut)]);
        let reach = weighted(&mut rng, &[(1, 2000), (2, 200_000), (3, 5_000_000)]);
        let after = Duration::from_micros(rng.u64(..reach));
        let mut actors = vec![Actor::Ender(end, after), Actor::Owner(rng.u64(..))];
        actors.extend(programs.iter().map(Actor::Program).chain(film.iter().map(Actor::Film)));
        let (spare, is_ending) = (&spare.path(), false.into());
        let spell =
            Spell { machine: &array.machine, fs: &fs, victim: &victim, spare, pictures, is_ending };
        threads::map("actor", actors.len(), &actors, |actor| spell.act(actor));
        drop(fs);
        victim.heal();
        assert_eq!(array.simulation.lasting_threads(), [""; 0]);
        victim.plug();
        array.machine.power_cycle();
        if end == End::Close {
            programs.iter().for_each(|program| program.lock().acknowledge_all());
            film.iter().for_each(|film| film.lock().acknowledge_all());
        }
        fs = open_and_verify(&array, (&programs, &film), pictures);
    }

    fs.rebuild(true).unwrap();
    assert_eq!(fs.wait().unwrap().lost, [""; 0]);
    let status = fs.status();
    let is_whole = status.members.iter().all(|it| it.state == MemberState::Ok && !it.leaving);
    assert!(is_whole && status.state == State::Healthy && !status.restriping, "{status:#?}");
    fs.close().unwrap();
    let absent = rng.choose_multiple(&status.members, status.parity.into());
    let is_absent = |disk: &Disk| absent.iter().any(|it| disk.path() == Path::new(&it.path));
    array.disks.retain(|disk| !is_absent(disk));
    array.options.read_only = true;
    open_and_verify(&array, (&programs, &film), pictures);
}

#[test]
fn an_array_ends_at_any_point_without_a_hang_or_a_loss() {
    for_each_seed("threads", 1000, run);
}

#[test]
fn volumes_that_are_made_at_once_share_the_directories_above_them() {
    for_each_seed("threads at_once", 20, |seed| {
        let array = Array::miniature(seed, 2, 1);
        let fs = array.open().unwrap();
        array.simulation.preempt(4, Duration::from_millis(20));
        let create = |path: &&str| fs.create_volume(path.as_ref(), Default::default(), None);
        let made = threads::map("owner", 3, &["a/b/1", "a/b/2", "a/b/3"], create);
        assert!(made.iter().all(Result::is_ok), "{made:?}");
        assert_eq!(fs.volumes().len(), 3);
    });
}
