//! Learning the coarse spaces: each pass improves some vectors with one hierarchy, and builds the
//! next hierarchy from them.

use super::cost::learning_steps;
use super::lobpcg::improve;
use super::policy::CONTENT;
use super::remedy::{Remedy, batches};
use super::search::{Attempt, Record, Search};
use crate::error::Result;
use crate::matrix::simd::WIDTH;
use crate::memory;
use crate::multigrid::{Phase, Plan};
use crate::survey::Candidates;

/// The most passes for each number of vectors. Each costs about two setups.
const PASSES: usize = 4;
/// The share of a batch's functions that a finest agglomerate keeps. Fewer miss smooth errors, and more
/// make the next level dense.
const KEPT: f64 = 0.625;
/// Vectors that keep this share of their energy get no new hierarchy. Thin solids need the small gains.
const UNCHANGED: f64 = 0.97;

impl Search<'_> {
    /// The quickest of `first` and the hierarchies that learning makes from it, while that seems to pay.
    /// It starts from the `known` vectors, if there are any.
    ///
    /// To save memory only the latest hierarchy is held. If an earlier one was better, it is built again.
    pub fn learn(&mut self, first: Attempt, mut known: Candidates) -> Result<Attempt> {
        let scope = self.situation.scope;
        let counts = batches(scope, &first.record.trial, known.count);
        let (mut latest, mut earlier): (_, Option<Record>) = (first, None);
        let mut is_forced = scope.must_learn();
        'counts: for count in counts {
            for _ in 0..PASSES {
                let best = &earlier.as_ref().unwrap_or(&latest.record).trial;
                let from = &latest.record.trial;
                let price = self.situation.costs.learning(count, from.price.iteration);
                let is_worth = best.iterations() > CONTENT && self.situation.is_worth(price, best);
                if !(is_forced || is_worth) || !Remedy::Learn.applies(scope, from) {
                    break 'counts;
                }
                let plan = Remedy::Learn.plan(scope, from, &latest.record.plan);
                let known = std::mem::take(&mut known);
                let improved = |search: &mut Self| search.improved(&latest, known, count);
                let Some((candidates, energy)) = self.optional("learning", improved)? else {
                    break 'counts;
                };
                let old = &latest.record.plan.candidates;
                if energy > UNCHANGED && !is_forced && old.is_learned && old.count == count {
                    break;
                }
                let leading = (count > 1).then_some((KEPT * count as f64) as usize);
                let plan = Plan { candidates, leading, ..plan };

                let best = earlier.take().unwrap_or(latest.record);
                drop(latest.hierarchy);
                memory::give_back();
                let Some(tried) = self.try_plan(Remedy::Learn.name(), plan)? else {
                    return self.restore(best);
                };
                if !std::mem::take(&mut is_forced)
                    && !self.situation.beats(&tried.record.trial, &best.trial)
                {
                    self.situation.spent += price.setup;
                    earlier = Some(best);
                }
                latest = tried;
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
    ) -> Result<(Candidates, f64)> {
        let (host, operator, hierarchy) = (self.host, self.operator, &with.hierarchy);
        let known = if known.count > 0 { &known } else { &with.record.plan.candidates };
        let steps = learning_steps(count);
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
