//! The remedies for a hierarchy that converges slowly, each a change to its plan.

use super::cost::{Costs, GRAPH, OVERLAP, Price};
use super::scope::Scope;
use super::trial::Trial;
use crate::matrix::simd::WIDTH;
use crate::multigrid::Plan;
use crate::presets::Choices;
use crate::survey::{Candidates, Constants};

/// A batch of learned vectors has this many for each component, within this bound. More cover more
/// errors, and the coarse levels grow with their square.
const VECTORS_PER_COMPONENT: usize = 4;
const LARGEST_BATCH: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Remedy {
    Coarsen,
    Polynomials,
    Graph,
    Learn,
}

impl Remedy {
    /// In the order in which they are tried, which is the cheapest first. With several components, graph
    /// agglomerates cost about as much as learning, which does more unless the first guess was only
    /// chosen for being cheap.
    pub fn all(first_guess: &Trial) -> [Self; 4] {
        use Remedy::*;
        let was_cheap = first_guess.is_long_shot() || first_guess.is_parted;
        let learns_first = first_guess.features.components > 1 && !was_cheap;
        let [first, second] = if learns_first { [Learn, Graph] } else { [Graph, Learn] };
        [Coarsen, Polynomials, first, second]
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Coarsen => "coarser levels, where the smoother seemed to suffice",
            Self::Polynomials => "polynomials in place of the near-null vectors",
            Self::Graph => "graph agglomerates",
            Self::Learn => "learned coarse spaces",
        }
    }

    /// Whether it could help the hierarchy `from`, and would overrule no option.
    pub fn applies(self, scope: Scope<'_>, from: &Trial) -> bool {
        let (user, features, is_coarsened) = (scope.options, from.features, from.levels > 1);
        let suits_polynomials = scope.suits_polynomials(features.vectors, from.has_units);
        match self {
            Self::Coarsen => {
                from.ends_with_smoother
                    && user.may_end_with_smoother()
                    && !from.choices.must_coarsen
                    && (!is_coarsened || suits_polynomials)
            }
            Self::Polynomials => {
                (features.vectors > 0 || from.has_units)
                    && !features.learned
                    && scope.constants != Constants::Rough
            }
            Self::Graph => {
                // On the graph already, a tied vector problem can still part its components, or join them.
                let may_regroup = features.components > 1 && features.tied && !features.crossed;
                is_coarsened
                    && suits_polynomials
                    && (!from.by_graph || makes_up_points(scope, from) || may_regroup)
                    && user.leaves_agglomeration_open()
            }
            Self::Learn => is_coarsened && scope.may_learn(),
        }
    }

    /// What building it from `from` would cost, and each iteration after it.
    pub fn price(self, costs: Costs, scope: Scope<'_>, from: &Trial) -> Price {
        let iteration = from.price.iteration;
        match self {
            Self::Learn => costs.learning(batches(scope, from, 0)[0], iteration),
            Self::Graph if from.is_parted => Price::of(OVERLAP / GRAPH * iteration),
            Self::Graph if from.by_graph => Price::of(iteration),
            // Several components make the graph's coarse levels dense.
            Self::Graph if from.features.components > 1 => Price::of(GRAPH * iteration),
            _ => Price::of(costs.forecast(GRAPH).iteration.max(iteration)),
        }
    }

    /// The `old` plan of `from`, with this remedy. That for learning has yet to get its vectors.
    pub fn plan(self, scope: Scope<'_>, from: &Trial, old: &Plan) -> Plan {
        let mut plan = old.clone();
        // That a smoother suffices is one of the guesses that have now proved wrong.
        plan.choices.must_coarsen = true;
        match self {
            Self::Coarsen => {}
            Self::Polynomials => (plan.units, plan.candidates) = (None, Candidates::default()),
            Self::Graph if from.is_parted => plan.choices.parts_ties = false,
            Self::Graph => {
                plan.choices.by_graph = true;
                plan.choices.makes_up_points |= makes_up_points(scope, from);
            }
            Self::Learn => {
                plan.choices = Choices { is_unguessed: true, ..Choices::default() };
                (plan.units, plan.candidates) = (None, Candidates::default());
            }
        }
        plan
    }
}

/// A scalar problem needs no true points, and those that the matrix suggests cannot mislead.
fn makes_up_points(scope: Scope<'_>, from: &Trial) -> bool {
    let features = from.features;
    features.components == 1 && !features.made_up && scope.options.coordinate_source.is_none()
}

/// How many vectors to learn after `from`, in turn, when this many are `known`.
///
/// A scalar problem often has one smooth vector, the constant in the unknowns' own units or basis,
/// which the polynomials can multiply. That is far cheaper than a batch, so it is tried first.
pub(super) fn batches(scope: Scope<'_>, from: &Trial, known: usize) -> Vec<usize> {
    let (components, given) = (from.features.components, known.max(from.features.vectors));
    let batch = (VECTORS_PER_COMPONENT * components).min(LARGEST_BATCH).max(given);
    let may_be_single = components == 1 && given <= 1 && scope.constants != Constants::Smooth;
    may_be_single.then_some(1).into_iter().chain([batch.next_multiple_of(WIDTH)]).collect()
}
