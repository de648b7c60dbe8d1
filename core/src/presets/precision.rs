//! Where fewer bits than a double's are safe.

use super::Settings;
use crate::options::SmootherType;

/// Single precision is tried on a matrix whose diagonal varies by less than this.
const SINGLE_CONTRAST: f64 = 1e4;
/// It is kept if the coarsest inverse is below this. Rounding errors grow by about as much, as they do
/// in long, thin domains.
const SINGLE_AMPLIFICATION: f64 = 3e6;
/// The least pivot of a block that single precision bears. Cut cells have smaller ones.
const SINGLE_PIVOT: f64 = 1e-6;

/// Whether single precision is worth trying on a diagonal with this `contrast`.
pub(crate) fn bears_single(contrast: f64) -> bool {
    contrast < SINGLE_CONTRAST
}

/// Whether it may stay, given the smallest `pivot` of the finest blocks and the `amplification` by the
/// coarsest inverse.
pub(crate) fn keeps_single(pivot: f64, amplification: f64) -> bool {
    pivot >= SINGLE_PIVOT && amplification < SINGLE_AMPLIFICATION
}

impl Settings {
    /// Whether constants are the only functions whose energy comes of much cancellation, so that
    /// rounding which keeps each row's sum does no harm. Every block's pivots are checked too.
    pub fn bears_sixteen_bits(&self) -> bool {
        let has_plain_blocks =
            self.smoother == SmootherType::GaussSeidel && self.options.smoother_overlap.is_none();
        self.options.adapts() && self.features.is_plain() && has_plain_blocks
    }
}
