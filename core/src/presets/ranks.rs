//! Which rows must not be parted by the ranks' borders.

use super::{Features, Settings};

/// The groups of rows that move to one rank.
#[derive(Clone, Copy)]
pub(crate) struct Clusters {
    /// Whole boxes of points.
    pub boxes: bool,
    /// Strongly coupled rows of the finest level.
    pub finest: bool,
    /// Only the couplings across a discontinuous field's jumps count there.
    pub by_jumps: bool,
    /// Each component moves by itself.
    pub by_component: bool,
    pub ties: bool,
    /// The stiff islands that are only small enough to move on a coarse level.
    pub coarse: bool,
    /// Whether the points can be trusted to partition the rows anew.
    pub by_points: bool,
}

impl Settings {
    pub fn clusters(&self) -> Clusters {
        let Features { stretched, discontinuous, scattered, wide_support, made_up, rough, .. } =
            self.features;
        Clusters {
            boxes: wide_support && !made_up && !scattered,
            finest: self.by_graph() || stretched || discontinuous,
            by_jumps: discontinuous,
            by_component: self.parts_components(),
            ties: self.overlap().is_some_and(|overlap| overlap.around_ties),
            coarse: self.options.adapts() && (rough || self.features.crossed),
            by_points: !scattered,
        }
    }
}
