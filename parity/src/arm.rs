//! The NEON kernel.
#![allow(unsafe_code)]

use crate::kernel::{Factor, Vectorised};
use crate::vector::{UNROLL, kernel};
use std::arch::aarch64::*;

#[inline]
fn nibble_tables(factor: &Factor) -> [uint8x16_t; 2] {
    // SAFETY: the sizes are equal, and any bits are a valid vector.
    unsafe { std::mem::transmute(factor.nibbles) }
}

kernel!(neon, "neon", uint8x16_t, veorq_u8, |factor, x| {
    let [low, high] = nibble_tables(factor);
    veorq_u8(vqtbl1q_u8(low, vandq_u8(x, vdupq_n_u8(0x0f))), vqtbl1q_u8(high, vshrq_n_u8::<4>(x)))
});

/// The kernels that this CPU can run.
pub(crate) fn detect() -> impl Iterator<Item = (&'static str, Vectorised)> {
    std::arch::is_aarch64_feature_detected!("neon")
        .then_some(("neon", neon as Vectorised))
        .into_iter()
}
