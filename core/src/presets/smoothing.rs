//! How each level is smoothed by Gauss-Seidel.

use super::Settings;
use crate::matrix::simd::WIDTH;
use crate::survey::TIED_OVERLAP;

/// The most rows in a block that is a whole agglomerate. Inverting one takes their cube in work.
const AGGLOMERATE_BLOCK_ROWS: usize = 200;

/// The sweeps of one level.
#[derive(Clone, Copy)]
pub(crate) struct Sweeps {
    pub steps: usize,
    pub block_size: usize,
    pub overlap: Option<Overlap>,
}

/// Which blocks take in their neighbours. Couplings are measured at unit diagonal.
#[derive(Clone, Copy)]
pub(crate) struct Overlap {
    /// A block takes in the rows that are coupled to it by more than this.
    pub threshold: f64,
    /// Only tied rows bring their neighbours in.
    pub around_ties: bool,
}

impl Settings {
    /// For the level that has `depth` finer ones.
    pub fn sweeps(&self, depth: usize) -> Sweeps {
        let Self { options, features, .. } = self;
        let (adapts, is_finest) = (options.adapts(), depth == 0);
        // Small blocks cannot follow thin cells, nor hold the functions that overlap or share a point.
        let needs_whole =
            features.stretched || (is_finest && (features.wide_support || features.discontinuous));
        let is_whole = self.by_graph() || (adapts && needs_whole);
        let block_size = if is_whole { AGGLOMERATE_BLOCK_ROWS } else { WIDTH };
        // A second sweep saves about what it costs, and leaves room for bad meshes. On the dense
        // coarse levels of quadratics or learned vectors it only pays if the problem is hard.
        let is_hard = features.rough || features.stretched || features.discontinuous;
        let is_dense =
            features.has_learned_batch() || (self.degree > 1 && !features.has_low_order_stencil());
        let steps = if adapts && !is_finest && is_dense && !is_hard { 1 } else { 2 };
        Sweeps {
            steps: options.smoother_steps.unwrap_or(steps),
            block_size: options.smoother_block_size.filter(|_| is_finest).unwrap_or(block_size),
            overlap: self.overlap().filter(|_| is_finest),
        }
    }

    /// That of the finest level.
    pub fn overlap(&self) -> Option<Overlap> {
        let asked = self.options.smoother_overlap;
        // A component's own agglomerates hold the rows that are tied in it.
        let is_tied = self.features.tied && !self.parts_components();
        let threshold = asked.or(is_tied.then_some(TIED_OVERLAP))?;
        (threshold < 1.0).then_some(Overlap { threshold, around_ties: asked.is_none() })
    }
}
