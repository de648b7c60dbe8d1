//! What the user's options leave open.

use super::Features;
use crate::options::{CoordinateSource, MAX_LEVELS, Options, Policy, Preset};

/// The rows at which coarsening stops: as a rule, and where large boxes fit badly. More rows
/// save iterations, and make the coarsest solve cost more.
const COARSEST_ROWS: usize = 200;
const HARD_COARSEST_ROWS: usize = 1000;
const REFERENCE_COARSEST_ROWS: usize = 2000;

impl Options {
    /// Whether the hierarchy adapts to the matrix and to its partition. The published method does not.
    pub(crate) fn adapts(&self) -> bool {
        self.preset != Some(Preset::Reference)
    }

    /// Whether the user has said anything about levels or smoothers, which a factor would overrule.
    pub(crate) fn shapes_the_hierarchy(&self) -> bool {
        let shaping = Self {
            preset: None,
            coordinate_source: None,
            precision: None,
            reuse_interpolation: None,
            kernels: None,
            direct: None,
            factor_memory: None,
            learn: self.learn.filter(|&learn| learn == Policy::Always),
            expected_solves: None,
            guess: None,
            threads: None,
            device: None,
            recycle: None,
            ..self.clone()
        };
        shaping != Self::default()
    }

    /// Whether the preset is free to choose between boxes and the graph.
    pub(crate) fn leaves_agglomeration_open(&self) -> bool {
        self.adapts() && self.agglomeration.is_none() && !self.shapes_the_tree()
    }

    pub(super) fn shapes_the_tree(&self) -> bool {
        self.tree.is_some()
            || self.min_entries.is_some()
            || self.skip_leaves.is_some()
            || self.agglomerate_size.is_some()
            || self.threshold.is_some()
    }

    #[doc(hidden)]
    pub fn source(&self) -> CoordinateSource {
        let usual = if self.adapts() { CoordinateSource::Auto } else { CoordinateSource::Required };
        self.coordinate_source.unwrap_or(usual)
    }

    /// The number of rows at which coarsening stops.
    pub(crate) fn coarsest_rows(&self, features: &Features) -> usize {
        // Polynomials on large boxes bend badly, and do not follow thin cells.
        let is_hard = features.components > 1 || features.vectors > 0 || features.stretched;
        self.coarse_eq_limit.unwrap_or(match self.levels {
            // A number of levels that was asked for is not cut short by the preset's limit.
            Some(_) => 1,
            None if self.adapts() && is_hard => HARD_COARSEST_ROWS,
            None if self.adapts() => COARSEST_ROWS,
            None => REFERENCE_COARSEST_ROWS,
        })
    }

    /// Whether a level with this many `rows`, below `depth` finer ones, gets a coarser one.
    pub(crate) fn coarsens(&self, depth: usize, rows: usize, features: &Features) -> bool {
        depth + 1 < self.levels.unwrap_or(MAX_LEVELS) && rows > self.coarsest_rows(features)
    }

    /// Whether coarsening may stop early, at a level that its smoother can solve alone.
    pub(crate) fn may_end_with_smoother(&self) -> bool {
        self.adapts() && self.levels.is_none() && self.coarse_eq_limit.is_none()
    }
}
