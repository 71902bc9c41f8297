//! The GFNI, AVX2 and SSSE3 kernels: one loop, instantiated for each kind of vector.
#![allow(unsafe_code)]

use crate::kernel::{Factor, Vectorised};
use std::arch::x86_64::*;

/// Vectors handled per input and pass, so that a factor is loaded once for several products.
const UNROLL: usize = 2;

/// Defines a [`Vectorised`] kernel from its vector type and its product.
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

fn nibble_tables(factor: &Factor) -> [__m128i; 2] {
    // SAFETY: the sizes are equal, and any bits are a valid vector.
    unsafe { std::mem::transmute(factor.nibbles) }
}

kernel!(gfni_512, "gfni,avx512f,avx512bw", __m512i, _mm512_xor_si512, |factor, x| {
    _mm512_gf2p8affine_epi64_epi8::<0>(x, _mm512_set1_epi64(factor.matrix as i64))
});

kernel!(gfni_256, "gfni,avx2", __m256i, _mm256_xor_si256, |factor, x| {
    _mm256_gf2p8affine_epi64_epi8::<0>(x, _mm256_set1_epi64x(factor.matrix as i64))
});

kernel!(avx2, "avx2", __m256i, _mm256_xor_si256, |factor, x| {
    let ([low, high], mask) = (nibble_tables(factor), _mm256_set1_epi8(0x0f));
    let (low, high) = (_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high));
    _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(x, mask)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(x), mask)),
    )
});

kernel!(ssse3, "ssse3", __m128i, _mm_xor_si128, |factor, x| {
    let ([low, high], mask) = (nibble_tables(factor), _mm_set1_epi8(0x0f));
    _mm_xor_si128(
        _mm_shuffle_epi8(low, _mm_and_si128(x, mask)),
        _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(x), mask)),
    )
});

/// The kernels that this CPU can run, fastest first.
pub(crate) fn detect() -> impl Iterator<Item = (&'static str, Vectorised)> {
    let (gfni, wide) = (is_x86_feature_detected!("gfni"), is_x86_feature_detected!("avx2"));
    let widest = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let kernels: [(bool, &str, Vectorised); 4] = [
        (gfni && widest, "gfni-avx512", gfni_512),
        (gfni && wide, "gfni-avx2", gfni_256),
        (wide, "avx2", avx2),
        (is_x86_feature_detected!("ssse3"), "ssse3", ssse3),
    ];
    kernels.into_iter().filter(|kernel| kernel.0).map(|(_, name, run)| (name, run))
}
