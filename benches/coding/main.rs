//! Times encoding and two-block reconstruction on one thread, against ISA-L.
//!
//! Both multiply the same page-aligned shards by the same matrix, and must give the same bytes.
//! They take turns in short rounds, so that a busy moment of the machine hits both. Each line of
//! output is a case, a coder and its median in GB of input a second, separated by tabs.

mod isal;

use isal::Isal;
use parity::{Kernel, Recipe};
use std::error::Error;
use std::time::Instant;

const PAGE_BYTES: usize = 4096;
const ROUNDS: usize = 501;
const ROUND_BYTES: usize = 8 << 20;

/// One multiplication: the `wanted` shards of a code from the `known` ones.
struct Case {
    name: String,
    recipe: Recipe,
    known: usize,
    wanted: usize,
    shard_bytes: usize,
}

impl Case {
    /// The recipe's coefficients, which it gives away when run on unit vectors.
    fn matrix(&self) -> Vec<u8> {
        let unit = |one| (0..self.known).map(|at| u8::from(at == one)).collect();
        let units: Vec<Vec<u8>> = (0..self.known).map(unit).collect();
        let inputs: Vec<_> = units.iter().map(Vec::as_slice).collect();
        let mut matrix = vec![0; self.known * self.wanted];
        self.recipe.run(&inputs, &mut matrix.chunks_mut(self.known).collect::<Vec<_>>());
        matrix
    }

    fn gb_per_second(&self, mut multiply: impl FnMut()) -> f64 {
        let input_bytes = self.known * self.shard_bytes;
        let (calls, began) = (ROUND_BYTES / input_bytes, Instant::now());
        (0..calls).for_each(|_| multiply());
        (calls * input_bytes) as f64 / began.elapsed().as_secs_f64() / 1e9
    }

    /// The median speeds of the recipe and of ISA-L.
    fn race(&self, isal: &Isal) -> [f64; 2] {
        let bytes = (self.known + self.wanted) * self.shard_bytes;
        let mut memory = vec![0; bytes + PAGE_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut memory);
        let skip = memory.as_ptr().align_offset(PAGE_BYTES);
        let (from, to) = memory[skip..][..bytes].split_at_mut(self.known * self.shard_bytes);
        let inputs: Vec<_> = from.chunks(self.shard_bytes).collect();
        let mut outputs: Vec<_> = to.chunks_mut(self.shard_bytes).collect();
        let matrix = self.matrix();

        isal.prepare(&matrix, &inputs, &mut outputs)();
        let expected = outputs.concat();
        outputs.iter_mut().for_each(|shard| shard.fill(0));
        self.recipe.run(&inputs, &mut outputs);
        assert!(outputs.concat() == expected, "{}: the two coders disagree", self.name);

        let mut speeds = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            speeds[0].push(self.gb_per_second(|| self.recipe.run(&inputs, &mut outputs)));
            speeds[1].push(self.gb_per_second(isal.prepare(&matrix, &inputs, &mut outputs)));
        }
        speeds.map(|mut speeds| *speeds.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let isal = Isal::load().map_err(|error| format!("{error}; install libisal-dev"))?;
    eprintln!("vafs uses its {} kernel", Kernel::best().name());
    for (data, parity) in [(4, 2), (8, 3)] {
        let survivors: Vec<usize> = (2..data + 2).collect();
        for kib in [64, 4] {
            for (job, recipe, wanted) in [
                ("encode", Recipe::encode(data, parity)?, parity),
                ("reconstruct", Recipe::new(data, parity, &survivors, &[0, 1])?, 2),
            ] {
                let name = format!("{job} {data}+{parity}, {kib} KiB shards");
                let case = Case { name, recipe, known: data, wanted, shard_bytes: kib << 10 };
                for (coder, speed) in ["vafs", "ISA-L"].into_iter().zip(case.race(&isal)) {
                    println!("{}\t{coder}\t{speed:.2}", case.name);
                }
            }
        }
    }
    Ok(())
}
