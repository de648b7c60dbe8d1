//! Telling a null pivot from a small one, and a negative one that rounding explains from one that it does not.
//!
//! A pivot is the energy of the vector `L⁻ᵀ e`, which may spread over a whole body. So it means little
//! until it is divided by that vector's squared length.

use super::{Factor, Scratch};
use crate::matrix::dense::ROUNDED_ENERGY;
use crate::matrix::noise;
use crate::matrix::simd::WIDTH;
use crate::memory::Collect;
use std::array::from_fn;
use std::ops::Range;

/// What stands for a null pivot during a factorisation. No true pivot of a unit diagonal is as large.
pub(super) const PINNED: f64 = 1.0 + 1.0 / 1024.0;
/// A vector is null if its energy, at unit length, is in this range. A definite matrix has none that
/// is negative, so nothing is lost by being generous on that side.
const NULL_ENERGY: Range<f64> = -1e-13..1e-15;
/// No vector is so long that a pivot above this could be null.
const SMALL_PIVOT: f64 = 1e-7;

impl Factor {
    /// Pins the null pivots, and notes what the others show.
    pub(super) fn judge_pivots(&mut self) {
        let places = self.supernodes.iter().flat_map(|node| node.pivots()).to_vec();
        let is_doubtful =
            |&place: &usize| self.lower[place] < SMALL_PIVOT && self.lower[place] != -PINNED;
        let lengths =
            if places.iter().any(is_doubtful) { self.squared_lengths() } else { Vec::new() };
        for (row, place) in places.into_iter().enumerate() {
            let pivot = &mut self.lower[place];
            let energy = *pivot / lengths.get(row).map_or(1.0, |length| length.max(1.0));
            if pivot.abs() == PINNED || (*pivot < SMALL_PIVOT && NULL_ENERGY.contains(&energy)) {
                (*pivot, self.facts.is_singular) = (1.0, true);
            } else if energy < 0.0 && !self.facts.is_unsymmetric {
                self.facts.is_rounded |= energy >= ROUNDED_ENERGY;
                self.facts.is_indefinite |= energy < ROUNDED_ENERGY;
            }
        }
    }

    /// Estimates of `‖L⁻ᵀ e‖²` for each pivot, all at once: the mean squares of `L⁻¹ g`, for random `g`.
    fn squared_lengths(&self) -> Vec<f64> {
        let random = |row: usize| from_fn(|k| noise((WIDTH * row + k) as u32).signum());
        let mut x: Vec<[f64; WIDTH]> = (0..self.supernodes.rows()).map(random).to_vec();
        self.forward(&self.lower, &mut x, &mut Scratch::new(self), None);
        x.iter().map(|x| x.iter().map(|x| x * x).sum::<f64>() / WIDTH as f64).to_vec()
    }
}
