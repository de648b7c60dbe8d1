//! The remedies for a hierarchy that converges slowly, each a change to its plan.

use super::scope::Scope;
use crate::multigrid::{End, Hierarchy, Plan};
use crate::options::{Agglomeration, CoordinateSource, Options, SmootherType};
use crate::survey::{Candidates, Constants};

/// The coupling above which the remedy's blocks take in a row.
const OVERLAP: f64 = 0.1;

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
    /// In the order in which they are tried, which is the cheapest first. With several `components`,
    /// graph agglomerates cost about as much as learning, which usually does more.
    pub fn all(components: usize) -> [Self; 6] {
        use Remedy::*;
        let [first, second] = if components > 1 { [Learn, Graph] } else { [Graph, Learn] };
        [Coarsen, Polynomials, first, second, EndEarly, Overlap]
    }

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

    /// The `old` plan of the hierarchy `from`, with this remedy, unless it cannot help or would overrule an
    /// option. That for learning has yet to get its vectors. A factor may take this many `multiplications`.
    pub fn plan(
        self,
        scope: Scope<'_>,
        from: &Hierarchy,
        old: &Plan,
        multiplications: f64,
    ) -> Option<Plan> {
        let (user, settings) = (scope.options, &from.settings);
        let features = settings.features;
        let has_vectors = features.vectors > 0 || old.units.is_some();
        // A scalar problem needs no true points, and those that the matrix suggests cannot mislead.
        let makes_up_points =
            features.components == 1 && !features.made_up && user.coordinate_source.is_none();
        let is_coarsened = from.level_count() > 1;
        let is_possible = match self {
            Self::Coarsen => {
                from.direct().is_none()
                    && old.options.may_end_with_smoother()
                    && (!is_coarsened || scope.suits_polynomials(old))
            }
            Self::Polynomials => {
                has_vectors && !features.learned && scope.constants != Constants::Rough
            }
            Self::Graph => {
                is_coarsened
                    && scope.suits_polynomials(old)
                    && (!settings.by_graph() || makes_up_points)
                    && user.leaves_agglomeration_open()
            }
            Self::Learn => is_coarsened && scope.may_learn(),
            Self::Overlap => {
                user.smoother_overlap.is_none()
                    && settings.smoother == SmootherType::GaussSeidel
                    && !features.has_learned_batch()
            }
            Self::EndEarly => scope.may_end_early() && from.level_count() > 2,
        };
        if !is_possible {
            return None;
        }
        let mut plan = old.clone();
        let options = &mut plan.options;
        // That a smoother suffices is one of the guesses that have now proved wrong.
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
                // The guesses read the matrix as if constants were smooth.
                *options = Options { guess: user.guess.or(Some(false)), ..user.clone() };
                (plan.units, plan.reason, plan.candidates) = (None, None, Candidates::default());
            }
            Self::Overlap => options.smoother_overlap = Some(OVERLAP),
            Self::EndEarly => plan.end = End::Within(multiplications),
        }
        Some(plan)
    }
}
