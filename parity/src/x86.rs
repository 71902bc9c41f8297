//! The GFNI, AVX2 and SSSE3 kernels.
#![allow(unsafe_code)]

use crate::kernel::{Factor, Vectorised};
use crate::vector::{UNROLL, kernel};
use std::arch::x86_64::*;

#[inline]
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
