//! Chooses a kernel that this CPU can run, and holds the portable one.

use reed_solomon_erasure::galois_8::{mul, mul_slice, mul_slice_xor};

/// One coefficient, in the form that each kernel multiplies by.
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct Factor {
    /// Products with every low nibble, and with every high nibble.
    pub nibbles: [[u8; 16]; 2],
    /// The multiplication as an 8x8 bit matrix, in the row order of `GF2P8AFFINEQB`.
    pub matrix: u64,
    value: u8,
}

impl Factor {
    pub fn new(value: u8) -> Self {
        let nibbles = [0, 4].map(|shift| std::array::from_fn(|i| mul(value, (i as u8) << shift)));
        let row = |bit: usize| (0..8).map(|i| (mul(value, 1 << i) >> bit & 1) << i).sum::<u8>();
        Self { nibbles, matrix: u64::from_be_bytes(std::array::from_fn(row)), value }
    }
}

/// A vector kernel. It computes as many leading bytes of each output as fill whole vectors, and returns that count. The
/// caller must ensure that the CPU has the kernel's features, and that all shards have the same length.
pub(crate) type Vectorised = unsafe fn(&[Factor], &[&[u8]], &mut [&mut [u8]]) -> usize;

/// An implementation of the multiplication. Only those that this CPU can run are handed out.
#[derive(Clone, Copy)]
pub struct Kernel {
    name: &'static str,
    vectorised: Option<Vectorised>,
}

impl Kernel {
    const PORTABLE: Self = Self { name: "portable", vectorised: None };

    /// Every kernel that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels
            .extend(crate::x86::detect().map(|(name, run)| Self { name, vectorised: Some(run) }));
        #[cfg(target_arch = "aarch64")]
        kernels
            .extend(crate::arm::detect().map(|(name, run)| Self { name, vectorised: Some(run) }));
        kernels.push(Self::PORTABLE);
        kernels
    }

    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self::available()[0]
    }

    /// The instruction set that the kernel uses.
    pub fn name(self) -> &'static str {
        self.name
    }

    #[allow(unsafe_code)]
    pub(crate) fn multiply(self, factors: &[Factor], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = inputs[0].len();
        assert!(inputs.iter().all(|shard| shard.len() == len));
        assert!(outputs.iter().all(|shard| shard.len() == len));
        // SAFETY: `available` detected the CPU feature, and the lengths were checked above.
        let done = self.vectorised.map_or(0, |run| unsafe { run(factors, inputs, outputs) });
        if done == len {
            return;
        }
        for (output, row) in outputs.iter_mut().zip(factors.chunks(inputs.len())) {
            mul_slice(row[0].value, &inputs[0][done..], &mut output[done..]);
            for (factor, input) in row.iter().zip(inputs).skip(1) {
                mul_slice_xor(factor.value, &input[done..], &mut output[done..]);
            }
        }
    }
}
