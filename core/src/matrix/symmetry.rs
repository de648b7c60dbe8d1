//! A randomised test of symmetry, made as a matrix's panels pass.

use super::simd::{Lanes, Simd, WIDTH};
use super::{Block, Panel, Parts, noise};

/// A scaled matrix whose skew is below this, per root of its rows, is symmetric.
pub const SYMMETRIC: f64 = 1e-11;

const PERIOD: usize = 512;

/// The random weights of the slots, which repeat.
static WEIGHTS: [f64; PERIOD] = {
    let (mut weights, mut slot) = ([0.0; PERIOD], 0);
    while slot < PERIOD {
        weights[slot] = noise(slot as u32);
        slot += 1;
    }
    weights
};

/// Sums `gᵀ (L - U) g + gᵀ (D - Dᵀ) h` for random `g` and `h`, where `D` has the diagonal blocks.
#[derive(Default)]
pub(crate) struct SymmetryProbe {
    skew: f64,
}

impl SymmetryProbe {
    /// Takes panel `index` of `block`.
    #[inline(always)]
    pub fn add<S: Simd<f64>>(&mut self, simd: S, block: Block, index: usize, parts: Parts<'_>) {
        // `h` is `g`, half a period on.
        let (mut with_g, mut with_h) = (simd.zero(), simd.zero());
        for (slot, column) in block.slots().zip(parts.inside) {
            let (slot, column) = (slot as usize, simd.load(column));
            with_g = simd.mul_add(column, simd.splat(WEIGHTS[slot % PERIOD]), with_g);
            with_h =
                simd.mul_add(column, simd.splat(WEIGHTS[(slot + PERIOD / 2) % PERIOD]), with_h);
        }
        let outside = simd.sub(weighted_sum(simd, parts.left), weighted_sum(simd, parts.right));
        let (g, h) = (simd.load(weights(index)), simd.load(weights(index + PERIOD / 2 / WIDTH)));
        self.skew +=
            simd.sum(simd.sub(simd.mul(g, simd.add(outside, with_h)), simd.mul(h, with_g)));
    }

    /// Whether every entry was finite.
    pub fn is_finite(&self) -> bool {
        self.skew.is_finite()
    }

    pub fn is_symmetric(&self, rows: usize) -> bool {
        self.skew.abs() <= SYMMETRIC * (rows as f64).sqrt()
    }
}

#[inline(always)]
fn weights(panel: usize) -> &'static Lanes<f64> {
    &WEIGHTS.as_chunks().0[panel % (PERIOD / WIDTH)]
}

#[inline(always)]
fn weighted_sum<S: Simd<f64>>(simd: S, panel: Panel<'_>) -> S::Vector {
    let mut sums = [simd.zero(); 2];
    for (slot, column) in panel.columns() {
        let weight = simd.splat(WEIGHTS[slot as usize % PERIOD]);
        sums = [sums[1], simd.mul_add(simd.load(column), weight, sums[0])];
    }
    simd.add(sums[0], sums[1])
}
