//! Which hierarchy to build, whether to measure it, and how to repair it.
//!
//! The survey's [`Features`](crate::presets::Features) are only a first guess. Unless every box bears
//! that out, the [`probe`] measures it. The [`policy`] weighs each [`remedy`] and a factorisation by
//! their [`cost`], and the [`search`] carries out what it says. Every figure is summed over the ranks,
//! so all decide alike.

mod cost;
mod device;
mod factorise;
mod given;
mod learn;
mod lobpcg;
mod note;
mod policy;
mod probe;
mod remedy;
mod scope;
mod search;
#[cfg(test)]
mod tests;
mod trial;

pub(crate) use device::OnDevice;
pub(crate) use factorise::order_if_cheaper;
pub(crate) use note::Note;

use crate::error::Result;
use crate::matrix::Operator;
use crate::multigrid::{End, Hierarchy, Host, Phase, Plan, Unknowns};
use crate::options::Options;
use crate::survey::{Candidates, equation_weights, smoother_suffices};
use note::Cause;
use policy::CONTENT;
use probe::Patience;
use search::{Attempt, Record, Search};
use std::sync::Arc;
use trial::Trial;

/// A problem is plain if no larger share of its boxes is suspect. A smaller one costs more problems a
/// probe, and a larger one risks a slow solve.
const SUSPECT_BOXES: f64 = 0.02;
/// The view warns from this many iterations on.
const SLOW: f64 = 100.0;
/// A real solve shows the setup to be wrong if it takes this many iterations, and this many times
/// those that were predicted. That is believed once half of them are done.
pub(crate) const TOO_MANY: f64 = 40.0;
const TOO_MANY_TIMES: f64 = 4.0;

/// One rank's hierarchy, and how it came to be chosen.
pub(crate) struct Adapted {
    pub hierarchy: Hierarchy,
    pub notes: Vec<Note>,
    pub prospect: Prospect,
    legacy: Legacy,
}

/// What a setup expects of its solves.
#[derive(Clone, Copy, Default)]
pub(crate) struct Prospect {
    /// The iterations that the probe predicted, if it ran.
    pub predicted: Option<f64>,
    /// Whether setting up again after a slow solve could do better.
    pub may_be_repaired: bool,
    /// What new values cost to set up, in iterations.
    pub price: f64,
}

impl Prospect {
    /// The same, unless the setup `is_misjudged`, and then its prediction counts for nothing.
    pub fn with_doubt(self, is_misjudged: bool) -> Self {
        if is_misjudged { Self { predicted: None, may_be_repaired: true, ..self } } else { self }
    }

    /// Whether a solve that has `done` these iterations, with so many `remaining`, shows that another
    /// setup could do better.
    pub fn is_slower_than_predicted(self, done: usize, remaining: f64) -> bool {
        let too_many = TOO_MANY.max(TOO_MANY_TIMES * self.predicted.unwrap_or(0.0));
        self.may_be_repaired && done as f64 >= too_many / 2.0 && done as f64 + remaining >= too_many
    }

    /// Whether old agglomerates, for which the probe `now` predicts so many iterations, are worth replacing.
    fn has_worsened(self, now: f64) -> bool {
        now > CONTENT.max(1.5 * self.predicted.unwrap_or(0.0))
    }
}

/// What earlier setups and solves have shown.
#[derive(Default)]
pub(crate) struct Experience {
    /// The iterations of a solve that was slow.
    pub slow_iterations: usize,
    pub legacy: Legacy,
}

/// The learned vectors that a hierarchy leaves to the next, when new values no longer fit it.
pub(crate) type Legacy = Arc<Candidates>;

/// How far a setup goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Care {
    /// It measures its guess, and repairs it.
    Search,
    /// It keeps its guess, which is only a part of a preconditioner that does not depend on it alone.
    Guess,
    /// It makes the finest level's smoother, and no more.
    Smoother,
}

/// Builds the hierarchy that promises the least time. Collective, and fails on every rank or none.
pub(crate) fn set_up(
    host: &dyn Host,
    operator: &Operator<'_>,
    unknowns: Unknowns<'_>,
    options: &Options,
    experience: Experience,
    care: Care,
) -> Result<Adapted> {
    host.comm().together(|| {
        let unknowns = unknowns.for_options(operator.rows(), options)?;
        let mut search = Search::new(host, operator, unknowns, options, experience.slow_iterations);
        let mut plan = Plan { options: options.clone(), limits: search.limits, ..Plan::default() };
        if care != Care::Search {
            plan.end = if care == Care::Smoother { End::Smoother } else { End::Usual };
            let only = search.build("the first guess", plan)?;
            return Ok(Adapted::new(search, only));
        }
        // Faults in the input are errors, even if a factorisation could do without it.
        let points = unknowns.points(host.comm(), &operator.local)?;
        let components = points.component_count();
        if options.adapts() {
            host.timed(Phase::Survey, || {
                given::use_near_null(host.comm(), operator, unknowns, &mut plan)
            })?;
        }
        if let Some(factorised) = search.factorise_at_once(&plan, points)? {
            return Ok(Adapted::new(search, factorised));
        }
        let scope = search.situation.scope;
        plan.choices.parts_ties = options.leaves_agglomeration_open();
        if options.adapts()
            && plan.candidates.count == 0
            && !scope.suits_polynomials(0, plan.units.is_some())
        {
            // The survey reads the matrix as if constants were smooth. This hierarchy is only to learn from.
            plan.choices.is_unguessed = true;
            if components == 1
                && scope.may_learn()
                && !smoother_suffices(host.comm(), operator, |_| 1.0)
            {
                plan.candidates =
                    host.timed(Phase::Learn, || Candidates::relaxed(host.comm(), operator));
            }
        }
        let mut first = search.build("the first guess", plan)?;
        if !options.adapts() || first.hierarchy.is_exact() {
            return Ok(Adapted::new(search, first));
        } else if !first.hierarchy.is_symmetric
            && let Some(weights) =
                equation_weights(host.comm(), operator, &first.hierarchy.scale(operator))
        {
            drop(first.hierarchy);
            first = search
                .build(first.record.name, Plan { weights: Some(weights), ..first.record.plan })?;
        }
        if experience.slow_iterations == 0 && !scope.must_learn() && is_plain(&first.hierarchy) {
            search.notes.push(Note::NotProbed);
            return Ok(Adapted::new(search, first));
        }
        search.measure(&mut first)?;
        let best = search.repair(first, Arc::unwrap_or_clone(experience.legacy))?;
        Ok(Adapted::new(search, best))
    })
}

fn is_plain(hierarchy: &Hierarchy) -> bool {
    hierarchy.suspect_boxes.is_some_and(|share| share <= SUSPECT_BOXES)
}

/// What new values make of a hierarchy.
pub(crate) enum Refreshed {
    Kept(Box<Adapted>),
    /// It no longer fits them.
    Dropped(Legacy),
}

impl Adapted {
    fn new(search: Search<'_>, chosen: Attempt) -> Self {
        let Search { mut notes, situation, unknowns, observed, .. } = search;
        let Attempt { hierarchy, record: Record { plan, trial, .. } } = chosen;
        let (scope, Trial { predicted, price, .. }) = (situation.scope, trial);
        let predicted = predicted.filter(|_| !hierarchy.is_exact());
        if predicted.is_some_and(|iterations| iterations > SLOW) {
            let cause = if !hierarchy.is_symmetric {
                Cause::Unsymmetric
            } else if unknowns.coordinates.is_none() && unknowns.near_null.is_none() {
                Cause::NothingKnownSmooth
            } else {
                Cause::RoughErrors
            };
            notes.push(Note::Slow { cause, may_factorise: scope.may_factorise() });
        }
        let learned = Some(plan.candidates)
            .filter(|known| known.is_learned && scope.options.reuse_interpolation != Some(false));
        let may_be_repaired = scope.options.adapts() && !hierarchy.is_exact() && observed == 0;
        let prospect =
            Prospect { predicted, may_be_repaired, price: price.setup / price.iteration };
        Self { hierarchy, notes, prospect, legacy: learned.unwrap_or_default().into() }
    }

    /// As [`Hierarchy::skeleton`].
    pub fn skeleton(&self) -> Self {
        let (notes, legacy) = (self.notes.clone(), self.legacy.clone());
        Self { hierarchy: self.hierarchy.skeleton(), notes, legacy, ..*self }
    }

    /// Takes new values with the old pattern, unless the hierarchy then converges much worse.
    /// Collective, and fails on every rank or none.
    pub fn refresh(self, host: &dyn Host, operator: &Operator<'_>) -> Result<Refreshed> {
        let Self { hierarchy, mut notes, mut prospect, legacy } = self;
        let adapts = hierarchy.settings.options.adapts();
        let Some(hierarchy) = hierarchy.refresh(host, operator)? else {
            return Ok(Refreshed::Dropped(legacy));
        };
        let probe = || probe::probe(host, operator, &hierarchy, Patience::Short);
        let is_in_doubt = adapts
            && !hierarchy.is_exact()
            && (prospect.predicted.is_some() || !is_plain(&hierarchy));
        let now =
            is_in_doubt.then(|| host.comm().together(probe)).transpose()?.map(|now| now.iterations);
        if now.is_some_and(|now| prospect.has_worsened(now)) {
            return Ok(Refreshed::Dropped(legacy));
        }
        note_reuse(&mut notes, now);
        prospect.may_be_repaired = adapts && !hierarchy.is_exact();
        Ok(Refreshed::Kept(Box::new(Self { hierarchy, notes, prospect, legacy })))
    }
}

fn note_reuse(notes: &mut Vec<Note>, predicted: Option<f64>) {
    notes.retain(|note| !matches!(note, Note::Reused { .. }));
    notes.push(Note::Reused { predicted });
}
