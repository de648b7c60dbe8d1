//! The remedies for a hierarchy that converges slowly, each a change to its plan.

use super::search::{Attempt, Search};
use crate::matrix::simd::WIDTH;
use crate::multigrid::{End, Plan};
use crate::options::{Agglomeration, CoordinateSource, Policy, SmootherType};
use crate::survey::Candidates;

/// The coupling above which the remedy's blocks take in a row.
const OVERLAP: f64 = 0.1;
/// The passes of learning, and the Rayleigh-Ritz steps in each.
pub(super) const PASSES: usize = 4;
pub(super) const STEPS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Remedy {
    Coarsen,
    Polynomials,
    Graph,
    Learn,
    Overlap,
    EndEarly,
}

impl Remedy {
    /// In the order in which they are tried, which is the cheapest first. Only learning is repeated.
    pub const ALL: [Self; 6] =
        [Self::Coarsen, Self::Polynomials, Self::Graph, Self::Learn, Self::EndEarly, Self::Overlap];

    pub fn name(self) -> &'static str {
        match self {
            Self::Coarsen => "coarser levels, where the smoother seemed to suffice",
            Self::Polynomials => "polynomials in place of the near-null vectors",
            Self::Graph => "graph agglomerates",
            Self::Learn => "learned coarse spaces",
            Self::Overlap => "overlapping blocks",
            Self::EndEarly => "an earlier coarsest level",
        }
    }

    /// The plan of `from` with this remedy, unless it cannot help or would overrule an option. That for
    /// learning has yet to get its vectors.
    pub fn plan(self, search: &Search<'_>, from: &Attempt) -> Option<Plan> {
        let (user, settings) = (search.options, &from.hierarchy.settings);
        let features = settings.features;
        let has_vectors = features.vectors > 0 || from.plan.units.is_some();
        // A scalar problem needs no true points, and those that the matrix suggests cannot mislead.
        let makes_up_points =
            features.components == 1 && !features.made_up && user.coordinate_source.is_none();
        let is_coarsened = from.hierarchy.level_count() > 1;
        let is_possible = match self {
            Self::Coarsen => {
                from.hierarchy.direct().is_none()
                    && from.plan.options.may_end_with_smoother()
                    && (!is_coarsened || search.suits_polynomials(&from.plan))
            }
            Self::Polynomials => has_vectors && !features.learned,
            Self::Graph => {
                is_coarsened
                    && search.suits_polynomials(&from.plan)
                    && (!settings.by_graph() || makes_up_points)
                    && user.leaves_agglomeration_open()
            }
            Self::Learn => {
                let is_open = user.degree.is_none()
                    && user.space.is_none()
                    && (user.leaves_agglomeration_open()
                        || user.agglomeration == Some(Agglomeration::Graph));
                is_coarsened
                    && user.learn != Some(Policy::Never)
                    && (is_open || user.learn == Some(Policy::Always))
            }
            Self::Overlap => {
                user.smoother_overlap.is_none()
                    && settings.smoother == SmootherType::GaussSeidel
                    && !features.learned
            }
            Self::EndEarly => search.may_end_early() && from.hierarchy.level_count() > 2,
        };
        if !is_possible {
            return None;
        }
        let mut plan = from.plan.clone();
        let options = &mut plan.options;
        // That a smoother suffices is one of the guesses that have now been belied.
        if options.may_end_with_smoother() {
            options.coarse_eq_limit = Some(user.coarsest_rows(&features));
        }
        match self {
            Self::Coarsen => {}
            Self::Polynomials => (plan.units, plan.candidates) = (None, Candidates::default()),
            Self::Graph => {
                options.agglomeration = Some(Agglomeration::Graph);
                options.coordinate_source = options
                    .coordinate_source
                    .or(makes_up_points.then_some(CoordinateSource::Matrix));
                plan.reason = Some("that was measured to converge faster");
            }
            Self::Learn => {
                let count = learned_count(features.components, plan.candidates.count);
                let kept = if count > WIDTH { 3 * count / 4 } else { count / 2 };
                *options = user.clone();
                (plan.units, plan.reason, plan.leading) = (None, None, Some(kept));
            }
            Self::Overlap => options.smoother_overlap = Some(OVERLAP),
            Self::EndEarly => {
                plan.end = End::Within(search.costs.multiplications(search.least_cost(from) / 2.0))
            }
        }
        Some(plan)
    }
}

/// The vectors to learn for this many `components`, or beside this many that are `known`: whole batches.
pub(super) fn learned_count(components: usize, known: usize) -> usize {
    (4 * components).min(24).max(known).next_multiple_of(WIDTH)
}
