//! The loop that all vector kernels share. Each instantiates it for its kind of vector.

/// How many vectors of each input one iteration handles, so that a factor is loaded once for several products.
pub(crate) const UNROLL: usize = 2;

/// Defines a [`Vectorised`](crate::kernel::Vectorised) kernel from its vector type and its product.
macro_rules! kernel {
    ($name:ident, $features:literal, $vector:ty, $xor:ident, |$factor:ident, $x:ident| $product:expr) => {
        #[target_feature(enable = $features)]
        unsafe fn $name(factors: &[Factor], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
            const STEP: usize = UNROLL * size_of::<$vector>();

            /// Computes `ROWS` outputs in one pass over the inputs.
            #[target_feature(enable = $features)]
            unsafe fn pass<const ROWS: usize>(
                factors: &[Factor],
                inputs: &[&[u8]],
                outputs: &mut [&mut [u8]],
                len: usize,
            ) {
                let count = inputs.len();
                let rows: [&[Factor]; ROWS] =
                    std::array::from_fn(|r| &factors[r * count..][..count]);
                let outputs: [*mut u8; ROWS] = std::array::from_fn(|r| outputs[r].as_mut_ptr());
                for at in (0..len).step_by(STEP) {
                    // SAFETY: any bits are a valid vector.
                    let mut sums: [[$vector; UNROLL]; ROWS] = unsafe { std::mem::zeroed() };
                    for (i, input) in inputs.iter().enumerate() {
                        // SAFETY: `at + STEP <= len`, and no shard is shorter than `len`.
                        let loaded = unsafe {
                            input.as_ptr().add(at).cast::<[$vector; UNROLL]>().read_unaligned()
                        };
                        for (sum, row) in sums.iter_mut().zip(rows) {
                            let $factor = &row[i];
                            for (sum, $x) in sum.iter_mut().zip(loaded) {
                                *sum = $xor(*sum, $product);
                            }
                        }
                    }
                    for (output, sum) in outputs.into_iter().zip(sums) {
                        // SAFETY: in bounds like the load, and the outputs are borrowed mutably.
                        unsafe { output.add(at).cast::<[$vector; UNROLL]>().write_unaligned(sum) };
                    }
                }
            }

            let len = inputs[0].len() / STEP * STEP;
            for (outputs, factors) in outputs.chunks_mut(4).zip(factors.chunks(4 * inputs.len())) {
                let pass = [pass::<1>, pass::<2>, pass::<3>, pass::<4>][outputs.len() - 1];
                // SAFETY: the caller vouches for the feature and the lengths.
                unsafe { pass(factors, inputs, outputs, len) };
            }
            len
        }
    };
}

pub(crate) use kernel;
