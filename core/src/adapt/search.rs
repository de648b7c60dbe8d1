//! The search for a hierarchy that is quick: measure, and mend while that is estimated to pay.

use super::cost::{Costs, LU_FILL, OVERLAP, VECTOR_GRAPH};
use super::probe::{self, MOST_ITERATIONS, Measurement};
use super::remedy::{self, Remedy};
use super::{Adapted, learn};
use crate::error::{Error, Fault, Result};
use crate::factor::Ordering;
use crate::matrix::Operator;
use crate::multigrid::{End, Hierarchy, Host, Phase, Plan, Unknowns, analyse};
use crate::options::{Options, Policy};
use crate::survey::Constants;

/// A hierarchy that seems to need no more iterations than this is kept as it is.
pub(super) const CONTENT: f64 = 13.0;
/// The iterations that a remedy is hoped to leave.
const HOPED: f64 = 10.0;
/// The steps of a probe that finds the method slow.
pub(super) const PROBE_STEPS: usize = 5;
/// Those for a remedy, which could put a worse hierarchy in place of a better one.
const REMEDY_STEPS: usize = 8;
/// A pass of learning has gained if it leaves this share of the iterations, or of its vectors' energy.
const GAIN: f64 = 0.8;
/// A remedy may not work, so its cost counts this many times until it has shown a gain.
const RISK: f64 = 2.0;
/// Whoever forbids factorising wants a good hierarchy, so then a remedy's cost counts only this much.
const EAGERNESS: f64 = 0.3;

/// A hierarchy, and what is known of its speed.
pub(super) struct Attempt {
    pub hierarchy: Hierarchy,
    pub plan: Plan,
    pub name: &'static str,
    pub measured: Option<Measurement>,
    setup: f64,
    iteration: f64,
    /// The mean energy of its learned vectors.
    energy: f64,
}

impl Attempt {
    pub fn iterations(&self) -> f64 {
        self.measured.as_ref().map_or(HOPED, |measured| measured.iterations)
    }
}

pub(super) struct Search<'a> {
    pub host: &'a dyn Host,
    pub operator: &'a Operator<'a>,
    pub unknowns: Unknowns<'a>,
    /// The user's.
    pub options: &'a Options,
    pub costs: Costs,
    pub constants: Constants,
    /// The most entries in a factor.
    pub most_entries: f64,
    /// The iterations that a real solve has been seen to take, and the probe should be as patient as.
    pub observed: usize,
    /// The finest level's order and the cost of factorising in it, once those were asked for and fit.
    pub factor: Option<Option<(Ordering, f64)>>,
    /// The cost of the remedies that have not helped.
    pub spent: f64,
    pub notes: Vec<String>,
}

impl Search<'_> {
    /// Runs a step that may fail without failing the setup. Its failure is noted.
    fn optional<T>(
        &mut self,
        name: &str,
        step: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        let comm = self.host.comm();
        comm.checkpoint();
        match comm.together(|| step(self)) {
            Err(error) if matches!(error.fault(), Fault::Values | Fault::Memory | Fault::Range) => {
                self.notes.push(format!("gave up {name}: {error}"));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    pub fn build(&self, name: &'static str, plan: Plan) -> Result<Attempt> {
        let hierarchy = Hierarchy::new(self.host, self.operator, self.unknowns, &plan)?;
        let sizes = hierarchy.sizes(self.host.comm());
        let (setup, iteration) =
            (self.costs.setup(&sizes, &hierarchy.settings), self.costs.iteration(&sizes));
        Ok(Attempt {
            hierarchy,
            plan,
            name,
            measured: None,
            setup,
            iteration,
            energy: f64::INFINITY,
        })
    }

    pub fn measure(&mut self, attempt: &mut Attempt, is_remedy: bool) -> Result<()> {
        let steps = if is_remedy { REMEDY_STEPS } else { PROBE_STEPS };
        let steps = (steps.max(self.observed / 2), !is_remedy && self.observed == 0);
        let measured = self.host.timed(Phase::Probe, || {
            probe::probe(self.host, self.operator, &attempt.hierarchy, steps)
        })?;
        let shown: Vec<_> = measured
            .reductions
            .iter()
            .take(REMEDY_STEPS)
            .map(|reduction| format!("{reduction:.2}"))
            .collect();
        let count = match measured.iterations {
            count if count < MOST_ITERATIONS => format!("about {count:.0} iterations"),
            _ => "no convergence".into(),
        };
        self.notes.push(format!(
            "probed {}: its steps leave {}, which foretells {count}",
            attempt.name,
            shown.join(", ")
        ));
        attempt.measured = Some(measured);
        Ok(())
    }

    pub fn suits_polynomials(&self, plan: &Plan) -> bool {
        plan.candidates.count == 0 && (self.constants != Constants::Rough || plan.units.is_some())
    }

    pub fn may_end_early(&self) -> bool {
        let is_configured = self.host.sparse_solver().is_some_and(|solver| solver.is_configured());
        self.options.direct != Some(Policy::Never)
            && self.options.may_end_with_smoother()
            && !is_configured
    }

    pub fn may_factorise(&self) -> bool {
        self.may_end_early() && !self.options.shapes_the_hierarchy()
    }

    fn solves(&self, attempt: &Attempt) -> f64 {
        self.costs.solves * attempt.iterations() * attempt.iteration
    }

    /// The cost of the cheapest way on that is known to work.
    pub fn least_cost(&self, best: &Attempt) -> f64 {
        self.factor.iter().flatten().map(|factor| factor.1).fold(self.solves(best), f64::min)
    }

    /// The cost of factorising the finest level, or infinity if its factor would not fit.
    pub fn analyse(&mut self, is_symmetric: bool) -> Result<f64> {
        if self.factor.is_none() {
            let ordering = self.optional(
                "ordering the matrix",
                |Self { host, operator, options, most_entries, costs, .. }| {
                    // The rank that orders the matrix must hold it, and a factor is larger still.
                    if costs.entries > *most_entries {
                        return Ok(Ordering { entries: costs.entries, ..Ordering::default() });
                    }
                    host.timed(Phase::Factor, || {
                        analyse(
                            host.comm(),
                            operator,
                            &crate::survey::classify(host.comm(), operator, options.adapts())?
                                .scale,
                        )
                    })
                },
            )?;
            let fill = if is_symmetric { 1.0 } else { LU_FILL };
            let fits = |ordering: &Ordering| {
                let [wanted, bound] = [fill * ordering.entries, self.most_entries]
                    .map(|entries| entries * size_of::<f64>() as f64 / 1e6);
                if wanted > bound {
                    self.notes.push(format!("ruled out a factorisation: it needs about {wanted:.0} MB, and factor_memory is {bound:.0}"));
                }
                wanted <= bound
            };
            let ordering = ordering.filter(fits);
            self.factor = Some(ordering.map(|ordering| {
                let cost = self.costs.factorisation(&ordering, fill);
                (ordering, cost)
            }));
        }
        Ok(self.factor.iter().flatten().next().map_or(f64::INFINITY, |factor| factor.1))
    }

    /// The factorisation that [`Self::analyse`] has found, unless it fails.
    pub fn factorise(&mut self, why: &str) -> Result<Option<Attempt>> {
        let Some((ordering, _)) = self.factor.replace(None).flatten() else { return Ok(None) };
        let plan =
            Plan { options: self.options.clone(), end: End::Finest(ordering), ..Plan::default() };
        let attempt = self.optional("the factorisation", |search| {
            let attempt = search.build("the factorisation", plan)?;
            match attempt.hierarchy.direct() {
                Some(facts) if facts.is_indefinite => {
                    Err(Error::Indefinite("it has a negative pivot".into()))
                }
                _ => Ok(attempt),
            }
        })?;
        self.notes.extend(attempt.as_ref().map(|_| format!("chose to factorise, because {why}")));
        Ok(attempt)
    }

    /// Tries the remedies on `best`, which has been measured.
    pub fn mend(&mut self, mut best: Attempt) -> Result<Attempt> {
        for remedy in Remedy::ALL {
            best = self.try_remedy(remedy, best)?;
        }
        let (multigrid, factor) = (
            self.solves(&best),
            self.factor.iter().flatten().next().map(|factor| factor.1 / best.iteration),
        );
        if let Some(iterations) = factor.filter(|_| best.iterations() > CONTENT) {
            let why = format!("that costs about as much as {iterations:.1} iterations");
            if self.least_cost(&best) >= multigrid {
                self.notes.push(format!("passed over a factorisation, because {why}"));
            } else if let Some(factorised) = self.factorise(&why)? {
                return Ok(factorised);
            }
        }
        self.notes.push(format!("chose {}, the quickest that was measured", best.name));
        Ok(best)
    }

    /// The quicker of `best` and what `remedy` makes of it, if that seems worth finding out.
    fn try_remedy(&mut self, remedy: Remedy, mut best: Attempt) -> Result<Attempt> {
        // Learning goes on from its last pass, even if that is not yet the best.
        let (mut latest, mut has_gained): (Option<Attempt>, _) = (None, false);
        for _ in 0..if remedy == Remedy::Learn { remedy::PASSES } else { 1 } {
            let is_forced = remedy == Remedy::Learn
                && self.options.learn == Some(Policy::Always)
                && !best.plan.candidates.is_learned;
            if best.iterations() <= CONTENT && !is_forced {
                break;
            }
            // A factorisation costs some times as much as finding its order.
            if self.may_factorise() && self.solves(&best) > 3.0 * self.costs.analysis() {
                self.analyse(best.hierarchy.is_symmetric)?;
            }
            let from = latest.as_ref().unwrap_or(&best);
            let Some(plan) = remedy.plan(self, from) else { break };
            let (price, iteration) = self.price(remedy, from);
            let (hoped, least) =
                (price + self.costs.solves * HOPED * iteration, self.least_cost(&best));
            let weight = if self.options.direct == Some(Policy::Never) {
                EAGERNESS
            } else if has_gained && least >= self.solves(&best) {
                1.0
            } else {
                RISK
            };
            if weight * hoped.max(self.spent + price) > least && !is_forced {
                break;
            }
            let tried =
                self.optional(remedy.name(), |search| search.attempt(remedy, plan, from))?;
            let Some(mut tried) = tried else { break };
            // Once it is built, its iterations may prove too costly to be worth a probe.
            let at_best = (self.costs.solves * HOPED + REMEDY_STEPS as f64) * tried.iteration;
            if least < self.solves(&best).min(at_best) && !is_forced {
                self.notes.push(format!("passed over {}, for its cost", remedy.name()));
                break;
            } else if self.optional("a probe", |it| it.measure(&mut tried, true))?.is_none() {
                break;
            }
            // Vectors may have to improve for some passes before the probe shows it.
            has_gained =
                tried.iterations() < GAIN * from.iterations() || tried.energy < GAIN * from.energy;
            if self.solves(&tried) < self.solves(&best) || is_forced {
                (best, latest) = (tried, None);
            } else {
                (self.spent, latest) = (self.spent + price, Some(tried));
            }
        }
        Ok(best)
    }

    /// What trying `remedy` on `from` would cost, and each iteration after it.
    fn price(&self, remedy: Remedy, from: &Attempt) -> (f64, f64) {
        let components = from.hierarchy.settings.features.components;
        let [setup, iteration] = self.costs.forecast(remedy == Remedy::Graph && components == 1);
        let times = |factors: [f64; 2]| (factors[0] * from.setup, factors[1] * from.iteration);
        let (setup, iteration) = match remedy {
            Remedy::Graph if components > 1 => times(VECTOR_GRAPH),
            Remedy::Graph => (setup, iteration),
            Remedy::Learn => {
                let count = remedy::learned_count(components, from.plan.candidates.count);
                (
                    2.0 * setup + self.costs.learning(count, remedy::STEPS + 1, from.iteration),
                    iteration,
                )
            }
            Remedy::Overlap => times(OVERLAP),
            Remedy::EndEarly => (4.0 * from.setup + self.least_cost(from) / 3.0, from.iteration),
            Remedy::Coarsen | Remedy::Polynomials => times([2.0, 1.0]),
        };
        (setup + 3.0 * iteration, iteration)
    }

    /// Builds what `remedy` has planned for `from`.
    pub fn attempt(&mut self, remedy: Remedy, mut plan: Plan, from: &Attempt) -> Result<Attempt> {
        let mut energy = f64::INFINITY;
        if remedy == Remedy::Learn {
            let count = remedy::learned_count(
                from.hierarchy.settings.features.components,
                plan.candidates.count,
            );
            (plan.candidates, energy) = self.host.timed(Phase::Learn, || {
                learn::improve(
                    self.host,
                    self.operator,
                    &from.hierarchy,
                    &plan.candidates,
                    [count, remedy::STEPS],
                )
            })?;
        }
        Ok(Attempt { energy, ..self.build(remedy.name(), plan)? })
    }

    pub fn finish(mut self, chosen: Attempt) -> Adapted {
        let Attempt { hierarchy, plan, measured, .. } = chosen;
        let expected =
            measured.map(|measured| measured.iterations).filter(|_| !hierarchy.is_exact());
        if expected.is_some_and(|iterations| iterations > super::SLOW) {
            self.notes.push(format!(
                "warning: this will be slow, as {}",
                super::advice(&self, &hierarchy)
            ));
        }
        let learned = Some(plan.candidates)
            .filter(|known| known.is_learned && self.options.reuse_interpolation != Some(false));
        Adapted {
            hierarchy,
            notes: self.notes,
            expected,
            learned: learned.unwrap_or_default(),
            is_mended: self.observed > 0,
        }
    }
}
