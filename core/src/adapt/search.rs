//! The search for a hierarchy that is quick: measure, and repair while that is estimated to pay.

use super::cost::{Costs, OVERLAP, Price, VECTOR_GRAPH};
use super::factorise::Analysis;
use super::note::{Note, Reason};
use super::probe::{self, Measurement, Patience};
use super::remedy::Remedy;
use super::scope::Scope;
use crate::error::{Error, Fault, Result};
use crate::matrix::Operator;
use crate::multigrid::{Hierarchy, Host, Limits, Plan, Unknowns};
use crate::options::{Options, Policy};
use crate::survey::{Candidates, Constants, repeated_share};
use crate::{machine, memory};

/// A hierarchy that seems to need no more iterations than this is kept as it is.
pub(super) const CONTENT: f64 = 13.0;
/// The iterations that a remedy is hoped to leave.
const HOPED: f64 = 10.0;
/// A remedy may not work, so its cost counts this many times until it has shown a gain.
const RISK: f64 = 2.0;
/// Whoever forbids factorising wants a good hierarchy, so then a remedy's cost counts only this much.
const EAGERNESS: f64 = 0.3;

/// Unless the user says otherwise, a factorisation may take this many bytes, or this many times the
/// matrix's; but never more than this share of the memory that the process can spare.
const FACTOR_BYTES: f64 = 1e9;
const FACTOR_MULTIPLE: f64 = 16.0;
const FACTOR_SHARE: f64 = 0.5;
/// The most operator complexity, unless the options shape the levels. Any hierarchy may have this many
/// entries more, which is a small dense level.
const COMPLEXITY: f64 = 8.0;
const SPARE_ENTRIES: f64 = 2e5;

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
    pub price: Price,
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
    pub scope: Scope<'a>,
    pub costs: Costs,
    pub limits: Limits,
    /// The iterations that a real solve has been seen to take, and the probe should be as patient as.
    pub observed: usize,
    pub analysis: Analysis,
    /// The cost of the remedies that have not helped.
    pub spent: f64,
    pub notes: Vec<Note>,
}

impl<'a> Search<'a> {
    pub fn new(
        host: &'a dyn Host,
        operator: &'a Operator<'a>,
        unknowns: Unknowns<'a>,
        options: &'a Options,
        observed: usize,
    ) -> Self {
        let comm = host.comm();
        let [rows, entries, ranks] = comm
            .totals([operator.rows(), operator.entry_count(), operator.rows().min(1)])
            .map(|count| count as f64);
        let costs = Costs {
            rows,
            entries,
            distinct: 1.0 - repeated_share(comm, &operator.local),
            ranks: ranks.max(1.0),
            by_host: ranks > 1.0 && host.sparse_solver().is_some(),
            solves: options.expected_solves.unwrap_or(1) as f64,
        };
        let usual = || {
            let spare = comm.smallest(machine::spare_memory());
            FACTOR_BYTES.max(FACTOR_MULTIPLE * 12.0 * entries).min(FACTOR_SHARE * spare)
        };
        let is_bounded = options.adapts()
            && options.degree.is_none()
            && options.space.is_none()
            && options.levels.is_none();
        let limits = Limits {
            factor_bytes: options
                .factor_memory
                .map_or_else(usual, |megabytes| 1e6 * megabytes as f64),
            entries: if is_bounded { COMPLEXITY * entries + SPARE_ENTRIES } else { f64::INFINITY },
        };
        let has_coarse_solver = host.sparse_solver().is_some_and(|solver| solver.is_configured());
        let scope = Scope { options, constants: Constants::of(comm, operator), has_coarse_solver };
        let (analysis, notes) = (Analysis::Open { least_cost: 0.0 }, Vec::new());
        Self {
            host,
            operator,
            unknowns,
            scope,
            costs,
            limits,
            observed,
            analysis,
            spent: 0.0,
            notes,
        }
    }

    /// Runs a step that may fail without failing the setup. Its failure is noted.
    pub fn optional<T>(
        &mut self,
        name: &'static str,
        step: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        let comm = self.host.comm();
        comm.checkpoint();
        match comm.together(|| step(self)) {
            Err(error) if matches!(error.fault(), Fault::Values | Fault::Memory | Fault::Range) => {
                self.notes.push(match error.original() {
                    error @ Error::FactorTooLarge { .. } => Note::RuledOutFactor(error),
                    error => Note::GaveUp { name, error },
                });
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    pub fn build(&self, name: &'static str, plan: Plan) -> Result<Attempt> {
        let hierarchy = Hierarchy::new(self.host, self.operator, self.unknowns, &plan)?;
        let sizes = hierarchy.sizes(self.host.comm());
        let price = Price {
            setup: self.costs.setup(&sizes, &hierarchy.settings),
            iteration: self.costs.iteration(&sizes),
        };
        let is_symmetric = hierarchy.is_symmetric;
        let record = Record { plan, name, measured: None, price, is_symmetric };
        Ok(Attempt { hierarchy, record })
    }

    /// Builds again what `record` has measured.
    pub fn restore(&self, record: Record) -> Result<Attempt> {
        let Record { plan, name, measured, .. } = record;
        let mut attempt = self.build(name, plan)?;
        attempt.record.measured = measured;
        Ok(attempt)
    }

    pub fn measure(&mut self, attempt: &mut Attempt, patience: Patience) -> Result<()> {
        let patience = if self.observed > 0 { Patience::Solve(self.observed) } else { patience };
        let measured = probe::probe(self.host, self.operator, &attempt.hierarchy, patience)?;
        self.notes.push(Note::Probed { name: attempt.record.name, measured: measured.clone() });
        attempt.record.measured = Some(measured);
        Ok(())
    }

    /// The plan of `from` with a `remedy`, if that may apply.
    pub fn plan(&self, remedy: Remedy, from: &Attempt) -> Option<Plan> {
        let multiplications = self.costs.multiplications(self.least_cost(&from.record) / 2.0);
        remedy.plan(self.scope, &from.hierarchy, &from.record.plan, multiplications)
    }

    fn solves(&self, record: &Record) -> f64 {
        self.costs.solves * record.iterations() * record.price.iteration
    }

    /// On an unsymmetric matrix the probe cannot rank slow methods, so a remedy must be quick.
    pub fn beats(&self, tried: &Record, best: &Record) -> bool {
        let is_credible = tried.is_symmetric || tried.iterations() <= 2.0 * CONTENT;
        is_credible && self.solves(tried) < self.solves(best)
    }

    /// The cost of the cheapest way on that is known to work.
    pub fn least_cost(&self, best: &Record) -> f64 {
        self.analysis.cost().min(self.solves(best))
    }

    /// Tries the remedies on `best`, which has been measured. Learning starts from the `known` vectors.
    pub fn repair(&mut self, mut best: Attempt, mut known: Candidates) -> Result<Attempt> {
        for remedy in Remedy::all(best.hierarchy.settings.features.components) {
            best = match remedy {
                Remedy::Learn => self.learn(best, std::mem::take(&mut known))?,
                _ => self.try_remedy(remedy, best)?,
            };
        }
        let cost = self.analysis.cost();
        if cost.is_finite() && best.record.iterations() > CONTENT {
            let reason = Reason::Cost(cost / best.record.price.iteration);
            if cost >= self.solves(&best.record) {
                self.notes.push(Note::PassedOverFactor(reason));
            } else {
                // The hierarchy makes way, so that the bound on the factorisation is one on the peak.
                let Attempt { hierarchy, record } = best;
                drop(hierarchy);
                memory::give_back();
                best = match self.factorise(reason)? {
                    Some(factorised) => return Ok(factorised),
                    None => self.restore(record)?,
                };
            }
        }
        self.notes.push(Note::Chose { name: best.record.name });
        Ok(best)
    }

    /// The quicker of `best` and what `remedy` makes of it, if that seems worth finding out.
    fn try_remedy(&mut self, remedy: Remedy, best: Attempt) -> Result<Attempt> {
        if best.record.iterations() <= CONTENT {
            return Ok(best);
        }
        self.consider_factor(&best.record)?;
        let Some(plan) = self.plan(remedy, &best) else { return Ok(best) };
        let price = self.price(remedy, &best);
        if !self.is_worth(price, &best.record, false)? {
            return Ok(best);
        }
        match self.try_plan(remedy.name(), plan, &best.record, false)? {
            Some(tried) if self.beats(&tried.record, &best.record) => Ok(tried),
            tried => {
                self.spent += tried.map_or(0.0, |_| price.setup);
                Ok(best)
            }
        }
    }

    /// Finds the cost of a factorisation, if one could beat `best`.
    fn consider_factor(&mut self, best: &Record) -> Result<()> {
        if self.scope.may_factorise() && self.solves(best) > self.costs.least_factorisation() {
            self.analyse(best.is_symmetric, self.solves(best))?;
        }
        Ok(())
    }

    /// Whether to try to beat `best` by a remedy with this `price`.
    pub fn is_worth(&mut self, price: Price, best: &Record, has_gained: bool) -> Result<bool> {
        self.consider_factor(best)?;
        let (solves, least) = (self.costs.solves * HOPED * price.iteration, self.least_cost(best));
        let weight = if self.scope.options.direct == Some(Policy::Never) {
            EAGERNESS
        } else if has_gained && least >= self.solves(best) {
            1.0
        } else {
            RISK
        };
        Ok(solves < self.solves(best) && weight * (price.setup + solves.max(self.spent)) <= least)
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
            (self.costs.solves * HOPED + patience.steps() as f64) * tried.record.price.iteration;
        if self.least_cost(best) < self.solves(best).min(at_best) && !is_forced {
            self.notes.push(Note::PassedOver { name });
            return Ok(None);
        }
        Ok(self.optional("a probe", |search| search.measure(&mut tried, patience))?.map(|()| tried))
    }

    /// What trying `remedy` on `from` would cost, and each iteration after it.
    fn price(&self, remedy: Remedy, from: &Attempt) -> Price {
        let (components, from) = (from.hierarchy.settings.features.components, &from.record);
        let Price { setup, iteration } = from.price;
        let times = |factors: Price| Price {
            setup: factors.setup * setup,
            iteration: factors.iteration * iteration,
        };
        let built = match remedy {
            Remedy::Graph if components > 1 => times(VECTOR_GRAPH),
            Remedy::Graph => self.costs.forecast(true),
            Remedy::Overlap => times(OVERLAP),
            Remedy::EndEarly => {
                Price { setup: 4.0 * setup + self.least_cost(from) / 3.0, iteration }
            }
            _ => Price { setup: 2.0 * setup, iteration },
        };
        Price { setup: built.setup + 3.0 * built.iteration, ..built }
    }
}
