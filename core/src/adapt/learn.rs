//! Learning the coarse spaces: each pass improves some vectors with one hierarchy, and builds the
//! next hierarchy from them.
//!
//! A scalar problem often has one smooth vector, the constant in the unknowns' own units or basis,
//! which the polynomials can multiply. That is far cheaper than a batch, so it is tried first.

use super::lobpcg::improve;
use super::remedy::Remedy;
use super::search::{Attempt, CONTENT, Record, Search};
use crate::error::Result;
use crate::matrix::simd::WIDTH;
use crate::memory;
use crate::multigrid::{Phase, Plan};
use crate::options::Policy;
use crate::survey::{Candidates, Constants};

/// The most passes, and the most steps in each: for one vector, and for a batch.
const PASSES: usize = 4;
const SINGLE_STEPS: usize = 24;
const BATCH_STEPS: usize = 14;
/// A batch has this many vectors for each component, within this bound.
const VECTORS_PER_COMPONENT: usize = 4;
const LARGEST_BATCH: usize = 24;
/// The share of a batch's functions that a finest agglomerate keeps.
const KEPT: f64 = 0.625;
/// A pass has gained if it leaves this share of the iterations, or of its vectors' energy.
const GAIN: f64 = 0.8;
/// Beyond these iterations some smooth error is surely missed. Then a batch follows the single
/// vector, and vectors get a hierarchy unless they keep this share of their energy.
const MISSING: f64 = 50.0;
const UNCHANGED: f64 = 0.97;

impl Search<'_> {
    /// The quickest of `first` and the hierarchies that learning makes from it, while that seems to pay.
    /// It starts from the `known` vectors, if there are any.
    ///
    /// To save memory only the latest hierarchy is held. If an earlier one was better, it is built again.
    pub fn learn(&mut self, first: Attempt, mut known: Candidates) -> Result<Attempt> {
        let components = first.hierarchy.settings.features.components;
        let given = known.count.max(first.record.plan.candidates.count);
        let batch = (VECTORS_PER_COMPONENT * components).min(LARGEST_BATCH).max(given);
        let may_be_single =
            components == 1 && given <= 1 && self.scope.constants != Constants::Smooth;
        let counts = may_be_single.then_some(1).into_iter().chain([batch.next_multiple_of(WIDTH)]);

        let (mut latest, mut earlier): (_, Option<Record>) = (first, None);
        let (mut is_forced, mut has_gained) =
            (self.scope.options.learn == Some(Policy::Always), false);
        'counts: for count in counts {
            let first_iterations = latest.record.iterations();
            // A single vector is cheap, so it is enough that its passes have helped.
            let is_promising = |iterations: f64| {
                iterations > MISSING || (count == 1 && iterations < GAIN * first_iterations)
            };
            for _ in 0..PASSES {
                let best = earlier.as_ref().unwrap_or(&latest.record);
                let Some(plan) = self.plan(Remedy::Learn, &latest) else { break 'counts };
                let steps = if count > 1 { BATCH_STEPS } else { SINGLE_STEPS };
                let price = self.costs.learning(count, steps / 3, latest.record.price.iteration);
                if !is_forced
                    && (best.iterations() <= CONTENT || !self.is_worth(price, best, has_gained)?)
                {
                    break 'counts;
                }
                let known = std::mem::take(&mut known);
                let improved = |search: &mut Self| search.improved(&latest, known, count, steps);
                let Some((candidates, energy)) = self.optional("learning", improved)? else {
                    break 'counts;
                };
                let enough =
                    if is_promising(latest.record.iterations()) { UNCHANGED } else { GAIN };
                let old = &latest.record.plan.candidates;
                if energy > enough && !is_forced && old.is_learned && old.count == count {
                    break;
                }
                let leading = (count > 1).then_some((KEPT * count as f64) as usize);
                let plan = Plan { candidates, leading, ..plan };

                let before = latest.record.iterations();
                let best = earlier.take().unwrap_or(latest.record);
                drop(latest.hierarchy);
                memory::give_back();
                let Some(tried) = self.try_plan(Remedy::Learn.name(), plan, &best, is_forced)?
                else {
                    return self.restore(best);
                };
                // Vectors may have to improve for some passes before the probe shows it.
                has_gained = tried.record.iterations() < GAIN * before || energy < GAIN;
                if !std::mem::take(&mut is_forced) && !self.beats(&tried.record, &best) {
                    (self.spent, earlier) = (self.spent + price.setup, Some(best));
                }
                latest = tried;
            }
            if !is_promising(earlier.as_ref().unwrap_or(&latest.record).iterations()) {
                break;
            }
        }
        let Some(best) = earlier else { return Ok(latest) };
        drop(latest);
        memory::give_back();
        self.restore(best)
    }

    /// Improves the vectors that are `known`, or else those of the hierarchy that it works `with`.
    fn improved(
        &self,
        with: &Attempt,
        known: Candidates,
        count: usize,
        steps: usize,
    ) -> Result<(Candidates, f64)> {
        let (host, operator, hierarchy) = (self.host, self.operator, &with.hierarchy);
        let known = if known.count > 0 { &known } else { &with.record.plan.candidates };
        host.timed(Phase::Learn, || match (count, known.count) {
            (1, 0) => {
                let start = Candidates::relaxed(host.comm(), operator);
                improve::<1>(host, operator, hierarchy, &start, count, steps)
            }
            (1, _) => improve::<1>(host, operator, hierarchy, known, count, steps),
            _ => improve::<WIDTH>(host, operator, hierarchy, known, count, steps),
        })
    }
}
