//! Reed-Solomon coding over GF(2^8) on byte slices. No I/O.
//!
//! `reed-solomon-erasure` defines the code and supplies every coefficient. This crate adds the
//! kernels that multiply by them, chosen at run time. Shards are numbered data first, then parity.

#[cfg(target_arch = "aarch64")]
mod arm;
mod kernel;
#[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use kernel::Factor;
pub use kernel::Kernel;
use reed_solomon_erasure::galois_8::ReedSolomon;

/// The most shards, data and parity together, that a code may have.
pub const MAX_SHARDS: usize = 32;

/// The error for invalid shard counts, or for known shards that do not determine the wanted ones.
#[derive(Debug, thiserror::Error)]
#[error("a {data}+{parity} code cannot compute shards {wanted:?} from shards {known:?}")]
pub struct Unsolvable {
    data: usize,
    parity: usize,
    known: Vec<usize>,
    wanted: Vec<usize>,
}

/// The coefficients for computing some shards of a code from K others. Creating a recipe is slow, and running it is
/// fast.
pub struct Recipe {
    inputs: usize,
    /// One row of `inputs` factors for each output.
    factors: Vec<Factor>,
    kernel: Kernel,
}

impl Recipe {
    /// The recipe for all parity shards from all data shards.
    pub fn encode(data: usize, parity: usize) -> Result<Self, Unsolvable> {
        let shards: Vec<usize> = (0..data + parity).collect();
        Self::new(data, parity, &shards[..data], &shards[data..])
    }

    /// The recipe for the `wanted` shards from exactly `data` distinct `known` ones.
    pub fn new(
        data: usize,
        parity: usize,
        known: &[usize],
        wanted: &[usize],
    ) -> Result<Self, Unsolvable> {
        let rows = solve(data, parity, known, wanted).ok_or_else(|| Unsolvable {
            data,
            parity,
            known: known.to_vec(),
            wanted: wanted.to_vec(),
        })?;
        let factors = rows.into_iter().map(Factor::new).collect();
        Ok(Self { inputs: data, factors, kernel: Kernel::best() })
    }

    /// Makes this recipe run on `kernel` instead of the fastest kernel.
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Computes the wanted shards into `outputs` from the known shards in `inputs`. Both lists are in the order that
    /// the recipe was made with.
    ///
    /// # Panics
    ///
    /// If the number of shards is not the recipe's, or their lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs);
        assert_eq!(outputs.len() * self.inputs, self.factors.len());
        self.kernel.multiply(&self.factors, inputs, outputs);
    }
}

/// Finds the coefficients that compute each wanted shard from the known shards, one row for each wanted shard. The code
/// is linear, so reconstructing from unit vectors yields exactly these coefficients.
fn solve(data: usize, parity: usize, known: &[usize], wanted: &[usize]) -> Option<Vec<u8>> {
    if data == 0 || known.len() != data || data + parity > MAX_SHARDS {
        return None;
    }
    let mut shards: Vec<Option<Vec<u8>>> = vec![None; data + parity];
    for (input, &shard) in known.iter().enumerate() {
        let unit = (0..data).map(|i| u8::from(i == input)).collect();
        if shards.get_mut(shard)?.replace(unit).is_some() {
            return None;
        }
    }
    if parity > 0 {
        ReedSolomon::new(data, parity).ok()?.reconstruct(&mut shards).ok()?;
    }
    let rows: Option<Vec<_>> = wanted.iter().map(|&shard| shards.get(shard)?.clone()).collect();
    Some(rows?.concat())
}
