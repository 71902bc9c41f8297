//! Every kernel that this CPU can run, bit for bit against `reed-solomon-erasure`.

use parity::{Kernel, Recipe};
use reed_solomon_erasure::galois_8::ReedSolomon;

const CODES: [(usize, usize); 9] =
    [(1, 1), (2, 1), (3, 1), (4, 2), (8, 3), (5, 5), (1, 31), (31, 1), (16, 16)];

fn reference(rng: &mut fastrand::Rng, data: usize, parity: usize, len: usize) -> Vec<Vec<u8>> {
    let mut shards = vec![vec![0; len]; data + parity];
    shards[..data].iter_mut().for_each(|shard| rng.fill(shard));
    ReedSolomon::new(data, parity).unwrap().encode(&mut shards).unwrap();
    shards
}

fn run(recipe: &Recipe, inputs: &[&[u8]], count: usize) -> Vec<Vec<u8>> {
    let mut outputs = vec![vec![0xaa; inputs[0].len()]; count];
    recipe.run(inputs, &mut outputs.iter_mut().map(|shard| &mut shard[..]).collect::<Vec<_>>());
    outputs
}

#[test]
fn every_kernel_computes_any_shards_from_any_others() {
    let mut rng = fastrand::Rng::with_seed(1);
    for kernel in Kernel::available() {
        for (data, parity) in CODES {
            for len in [1, 31, 64, 127, 128, 129, 1000, 4096] {
                let shards = reference(&mut rng, data, parity, len);
                let mut order: Vec<usize> = (0..data + parity).collect();
                // The first round encodes; the others reconstruct.
                for _ in 0..3 {
                    let (known, wanted) = order.split_at(data);
                    let recipe = Recipe::new(data, parity, known, wanted).unwrap();
                    let inputs: Vec<_> = known.iter().map(|&i| &shards[i][..]).collect();
                    let expected: Vec<_> = wanted.iter().map(|&i| shards[i].clone()).collect();
                    let computed = run(&recipe.with_kernel(kernel), &inputs, parity);
                    assert!(computed == expected, "{} {data}+{parity} {len}", kernel.name());
                    rng.shuffle(&mut order);
                }
            }
        }
    }
}

#[test]
fn parity_of_one_data_shard_is_a_copy() {
    let block: Vec<u8> = (0..=255).collect();
    assert_eq!(run(&Recipe::encode(1, 31).unwrap(), &[&block], 31), vec![block; 31]);
}

#[test]
fn shards_that_determine_nothing_are_refused() {
    assert!(Recipe::new(3, 1, &[0, 1], &[2]).is_err());
    assert!(Recipe::new(3, 1, &[0, 1, 1], &[2]).is_err());
    assert!(Recipe::new(3, 1, &[0, 1, 4], &[2]).is_err());
    assert!(Recipe::new(3, 1, &[0, 1, 2], &[4]).is_err());
    assert!(Recipe::encode(0, 1).is_err());
    assert!(Recipe::encode(30, 3).is_err());
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_uses_neon() {
    assert_eq!(Kernel::best().name(), "neon");
}
