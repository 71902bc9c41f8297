//! A simulation finds races, repeats them, and turns hangs into panics.

use std::collections::BTreeSet;
use std::time::Duration;
use threads::{Condvar, Instant, Mutex, Pool, RwLock, Simulation, map, oneshot, sleep, within};

const HOUR: Duration = Duration::from_secs(3600);

/// Three threads add one each, and let go of the lock between reading and writing.
fn racy_sum(seed: u64) -> u32 {
    let (simulation, sum) = (Simulation::new(seed), Mutex::new(0));
    simulation.preempt(2, Duration::ZERO);
    map("adder", 3, &[(); 3], |()| {
        let before = *sum.lock();
        *sum.lock() = before + 1;
    });
    *sum.lock()
}

#[test]
fn seeds_find_every_outcome_of_a_race_and_each_repeats() {
    let sums = || (0..200).map(racy_sum).collect::<Vec<_>>();
    assert_eq!(BTreeSet::from_iter(sums()), [1, 2, 3].into());
    assert_eq!(sums(), sums());
}

#[test]
fn waits_end_at_their_time() {
    let (_simulation, began) = (Simulation::new(0), Instant::now());
    Condvar::new().wait_for(&mut Mutex::new(()).lock(), HOUR);
    assert!(within(HOUR, || sleep(2 * HOUR)).is_err());
    assert!(within(HOUR, || sleep(HOUR / 2)).is_ok());
    assert_eq!(began.elapsed().as_secs(), 9000);
}

#[test]
fn a_pool_grows_to_its_limit_and_ends_with_its_work() {
    let (simulation, began) = (Simulation::new(0), Instant::now());
    let pool = Pool::new("worker", 3).unwrap();
    let start = |_| {
        let (sender, receiver) = oneshot();
        pool.push(move |number| {
            sleep(Duration::from_secs(1));
            sender.send(number);
        });
        receiver
    };
    let answers: Vec<_> = (0..6).map(start).collect();
    drop(pool);
    let numbers: BTreeSet<_> = answers.iter().map(|answer| answer.recv().unwrap()).collect();
    assert_eq!((numbers, began.elapsed().as_secs()), ([0, 1, 2].into(), 2));
    assert_eq!(simulation.lasting_threads(), [""; 0]);
}

#[test]
#[should_panic(expected = "waits for ever")]
fn a_second_read_behind_a_waiting_writer_is_a_hang() {
    let (_simulation, lock) = (Simulation::new(0), std::sync::Arc::new(RwLock::new(())));
    let (_first, own) = (lock.read(), lock.clone());
    threads::spawn("writer", move || drop(own.write())).unwrap();
    sleep(HOUR);
    drop(lock.read());
}

#[test]
#[should_panic(expected = "in another thread")]
fn a_panic_in_any_thread_fails_the_test() {
    let _simulation = Simulation::new(0);
    threads::spawn("doomed", || panic!("in another thread")).unwrap();
    sleep(HOUR);
}

#[test]
fn a_lock_that_is_handed_over_goes_round_in_turn() {
    for seed in 0..20 {
        let (_simulation, holders) = (Simulation::new(seed), Mutex::new(Vec::new()));
        map("holder", 3, &[0, 1, 2], |&number| {
            for _ in 0..4 {
                let mut holders = holders.lock();
                holders.push(number);
                sleep(Duration::from_secs(1));
                threads::hand_over(holders);
            }
        });
        let holders = holders.lock();
        assert_eq!(holders[..9], holders[3..]);
    }
}
