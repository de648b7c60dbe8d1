//! The search for a hierarchy that is quick: measure, and mend while that is estimated to pay.

use super::Adapted;
use super::cost::{Costs, LU_FILL, OVERLAP, VECTOR_GRAPH};
use super::probe::{self, MOST_ITERATIONS, Measurement, Patience};
use super::remedy::Remedy;
use crate::error::{Error, Fault, Result};
use crate::factor::Ordering;
use crate::matrix::Operator;
use crate::multigrid::{End, Hierarchy, Host, Phase, Plan, Unknowns, analyse};
use crate::options::{Agglomeration, Options, Policy};
use crate::survey::{Candidates, Constants};

/// A hierarchy that seems to need no more iterations than this is kept as it is.
pub(super) const CONTENT: f64 = 13.0;
/// The iterations that a remedy is hoped to leave.
const HOPED: f64 = 10.0;
/// A remedy may not work, so its cost counts this many times until it has shown a gain.
const RISK: f64 = 2.0;
/// Whoever forbids factorising wants a good hierarchy, so then a remedy's cost counts only this much.
const EAGERNESS: f64 = 0.3;

/// A hierarchy, and what is known of it.
pub(super) struct Attempt {
    pub hierarchy: Hierarchy,
    pub record: Record,
}

/// How a hierarchy is built, and what is known of its speed.
pub(super) struct Record {
    pub plan: Plan,
    pub name: &'static str,
    pub measured: Option<Measurement>,
    /// The costs of its setup, and of each iteration.
    setup: f64,
    pub iteration: f64,
    is_symmetric: bool,
}

impl Record {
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
    pub fn optional<T>(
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
        let is_symmetric = hierarchy.is_symmetric;
        let record = Record { plan, name, measured: None, setup, iteration, is_symmetric };
        Ok(Attempt { hierarchy, record })
    }

    pub fn measure(&mut self, attempt: &mut Attempt, patience: Patience) -> Result<()> {
        let patience = if self.observed > 0 { Patience::Solve(self.observed) } else { patience };
        let measured = probe::probe(self.host, self.operator, &attempt.hierarchy, patience)?;
        let shown = measured.reductions.iter().take(Patience::Remedy.steps());
        let shown: Vec<_> = shown.map(|reduction| format!("{reduction:.2}")).collect();
        let count = match measured.iterations {
            count if count < MOST_ITERATIONS => format!("about {count:.0} iterations"),
            _ => "no convergence".into(),
        };
        self.notes.push(format!(
            "probed {}: its steps leave {}, which foretells {count}",
            attempt.record.name,
            shown.join(", ")
        ));
        attempt.record.measured = Some(measured);
        Ok(())
    }

    pub fn suits_polynomials(&self, plan: &Plan) -> bool {
        plan.candidates.count == 0 && (self.constants != Constants::Rough || plan.units.is_some())
    }

    pub fn may_learn(&self) -> bool {
        let Options { learn, degree, space, agglomeration, .. } = *self.options;
        let may_pair =
            self.options.leaves_agglomeration_open() || agglomeration == Some(Agglomeration::Graph);
        match learn {
            Some(Policy::Never) => false,
            Some(Policy::Always) => true,
            _ => may_pair && degree.is_none() && space.is_none(),
        }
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

    fn solves(&self, record: &Record) -> f64 {
        self.costs.solves * record.iterations() * record.iteration
    }

    /// On an unsymmetric matrix the probe cannot rank slow methods, so a remedy must be quick.
    pub fn beats(&self, tried: &Record, best: &Record) -> bool {
        let is_credible = tried.is_symmetric || tried.iterations() <= 2.0 * CONTENT;
        is_credible && self.solves(tried) < self.solves(best)
    }

    /// The cost of the cheapest way on that is known to work.
    pub fn least_cost(&self, best: &Record) -> f64 {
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

    /// Tries the remedies on `best`, which has been measured. Learning starts from the `known` vectors.
    pub fn mend(&mut self, mut best: Attempt, mut known: Candidates) -> Result<Attempt> {
        for remedy in Remedy::all(best.hierarchy.settings.features.components) {
            best = match remedy {
                Remedy::Learn => self.learn(best, std::mem::take(&mut known))?,
                _ => self.try_remedy(remedy, best)?,
            };
        }
        let Attempt { record, .. } = &best;
        let factor = self.factor.iter().flatten().next().map(|factor| factor.1 / record.iteration);
        if let Some(iterations) = factor.filter(|_| record.iterations() > CONTENT) {
            let why = format!("that costs about as much as {iterations:.1} iterations");
            if self.least_cost(record) >= self.solves(record) {
                self.notes.push(format!("passed over a factorisation, because {why}"));
            } else if let Some(factorised) = self.factorise(&why)? {
                return Ok(factorised);
            }
        }
        self.notes.push(format!("chose {}, the quickest that was measured", record.name));
        Ok(best)
    }

    /// The quicker of `best` and what `remedy` makes of it, if that seems worth finding out.
    fn try_remedy(&mut self, remedy: Remedy, best: Attempt) -> Result<Attempt> {
        if best.record.iterations() <= CONTENT {
            return Ok(best);
        }
        self.consider_factor(&best.record)?;
        let Some(plan) = remedy.plan(self, &best) else { return Ok(best) };
        let price = self.price(remedy, &best);
        if !self.is_worth(price, &best.record, false)? {
            return Ok(best);
        }
        match self.try_plan(remedy.name(), plan, &best.record, false)? {
            Some(tried) if self.beats(&tried.record, &best.record) => Ok(tried),
            tried => {
                self.spent += tried.map_or(0.0, |_| price[0]);
                Ok(best)
            }
        }
    }

    /// Finds the cost of a factorisation, if one could beat `best`.
    fn consider_factor(&mut self, best: &Record) -> Result<()> {
        if self.may_factorise() && self.solves(best) > self.costs.least_factorisation() {
            self.analyse(best.is_symmetric)?;
        }
        Ok(())
    }

    /// Whether to try to beat `best` by a remedy with this `price`, and this cost of each `iteration`.
    pub fn is_worth(
        &mut self,
        [price, iteration]: [f64; 2],
        best: &Record,
        has_gained: bool,
    ) -> Result<bool> {
        self.consider_factor(best)?;
        let (solves, least) = (self.costs.solves * HOPED * iteration, self.least_cost(best));
        let weight = if self.options.direct == Some(Policy::Never) {
            EAGERNESS
        } else if has_gained && least >= self.solves(best) {
            1.0
        } else {
            RISK
        };
        Ok(solves < self.solves(best) && weight * (price + solves.max(self.spent)) <= least)
    }

    /// Builds and measures a rival of `best`, unless that fails or it plainly cannot win.
    pub fn try_plan(
        &mut self,
        name: &'static str,
        plan: Plan,
        best: &Record,
        is_forced: bool,
    ) -> Result<Option<Attempt>> {
        let Some(mut tried) = self.optional(name, |search| search.build(name, plan))? else {
            return Ok(None);
        };
        let patience = Patience::Remedy;
        // Once it is built, its iterations may prove too costly to be worth a probe.
        let at_best =
            (self.costs.solves * HOPED + patience.steps() as f64) * tried.record.iteration;
        if self.least_cost(best) < self.solves(best).min(at_best) && !is_forced {
            self.notes.push(format!("passed over {name}, for its cost"));
            return Ok(None);
        }
        Ok(self.optional("a probe", |search| search.measure(&mut tried, patience))?.map(|()| tried))
    }

    /// What trying `remedy` on `from` would cost, and each iteration after it.
    fn price(&self, remedy: Remedy, from: &Attempt) -> [f64; 2] {
        let (components, from) = (from.hierarchy.settings.features.components, &from.record);
        let times = |factors: [f64; 2]| [factors[0] * from.setup, factors[1] * from.iteration];
        let [setup, iteration] = match remedy {
            Remedy::Graph if components > 1 => times(VECTOR_GRAPH),
            Remedy::Graph => self.costs.forecast(true),
            Remedy::Overlap => times(OVERLAP),
            Remedy::EndEarly => [4.0 * from.setup + self.least_cost(from) / 3.0, from.iteration],
            _ => times([2.0, 1.0]),
        };
        [setup + 3.0 * iteration, iteration]
    }

    pub fn finish(mut self, chosen: Attempt) -> Adapted {
        let Attempt { hierarchy, record: Record { plan, measured, .. } } = chosen;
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
