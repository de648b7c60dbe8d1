//! A randomised test of symmetry, made as a matrix's panels pass.

use super::simd::{Lanes, Simd, WIDTH};
use super::{Block, Operator, Panel, Parts, noise};
use crate::parallel::Address;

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

/// This `rank`'s part of `gᵀ (G - Gᵀ) h`, for random `g` and `h` and the couplings `G` between ranks,
/// which no rank's panels show from both sides. The rows and the ghosts have these scales.
pub(crate) fn skew_between_ranks(
    rank: usize,
    operator: &Operator<'_>,
    scale: &[f64],
    ghost_scale: &[f64],
) -> f64 {
    let weights = |at: Address, scale: f64| {
        let key = at.index.wrapping_mul(2).wrapping_add(at.rank.wrapping_mul(0x0101_3F57));
        [scale * noise(key), scale * noise(key.wrapping_add(1))]
    };
    let of_row = |row: usize| {
        let [g, h] = weights(Address::new(rank, row), scale[row]);
        let term = |(ghost, value): (usize, f64)| {
            let [other_g, other_h] = weights(operator.ghosts[ghost], ghost_scale[ghost]);
            value * g * other_h - value * h * other_g
        };
        operator.remote.entries(row).map(term).sum::<f64>()
    };
    (0..if operator.ghosts.is_empty() { 0 } else { operator.rows() }).map(of_row).sum()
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
