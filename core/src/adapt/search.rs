//! The search for a hierarchy that is quick. It builds and measures what the policy asks for.

use super::cost::Costs;
use super::note::{Note, Reason};
use super::policy::{CONTENT, Factor, Situation, Step};
use super::probe::{self, Patience};
use super::remedy::Remedy;
use super::scope::Scope;
use super::trial::Trial;
use crate::error::{Error, Fault, Result};
use crate::factor::Ordering;
use crate::matrix::Operator;
use crate::multigrid::{Hierarchy, Host, Limits, Plan, Unknowns};
use crate::options::Options;
use crate::survey::{Candidates, Constants, repeated_share};
use crate::{machine, memory};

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
    pub trial: Trial,
}

pub(super) struct Search<'a> {
    pub host: &'a dyn Host,
    pub operator: &'a Operator<'a>,
    pub unknowns: Unknowns<'a>,
    pub situation: Situation<'a>,
    pub limits: Limits,
    /// The iterations that a real solve has been seen to take, and the probe should be as patient as.
    pub observed: usize,
    /// The order of the factor, once its cost is known.
    pub ordering: Ordering,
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
        let situation = Situation { scope, costs, factor: Factor::RuledOut, spent: 0.0 };
        let (ordering, notes) = Default::default();
        Self { host, operator, unknowns, situation, limits, observed, ordering, notes }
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
        let trial =
            Trial::new(self.host.comm(), self.situation.costs, &hierarchy, plan.units.is_some());
        Ok(Attempt { hierarchy, record: Record { plan, name, trial } })
    }

    /// Builds again what `record` has measured.
    pub fn restore(&self, record: Record) -> Result<Attempt> {
        let Record { plan, name, trial } = record;
        let mut attempt = self.build(name, plan)?;
        attempt.record.trial = trial;
        Ok(attempt)
    }

    pub fn measure(&mut self, attempt: &mut Attempt) -> Result<()> {
        let Record { plan, trial, .. } = &attempt.record;
        let patience = match self.observed {
            0 if plan.candidates.is_learned => Patience::Long,
            0 if trial.is_parted && trial.features.tied => Patience::Longest,
            0 => Patience::Short,
            iterations => Patience::Solve(iterations),
        };
        let measured = probe::probe(self.host, self.operator, &attempt.hierarchy, patience)?;
        attempt.record.trial.predicted = Some(measured.iterations);
        self.notes.push(Note::Probed { name: attempt.record.name, measured });
        Ok(())
    }

    /// Improves on `best`, which has been measured. Learning starts from the `known` vectors.
    pub fn repair(&mut self, mut best: Attempt, mut known: Candidates) -> Result<Attempt> {
        let mut untried = Remedy::all(&best.record.trial).to_vec();
        loop {
            let trial = best.record.trial;
            match self.situation.next(&trial, &untried) {
                Step::Order { rival } => self.order(trial.is_symmetric, rival)?,
                Step::Try(remedy) => {
                    untried.retain(|&other| other != remedy);
                    best = match remedy {
                        Remedy::Learn => self.learn(best, std::mem::take(&mut known))?,
                        _ => self.try_remedy(remedy, best)?,
                    };
                }
                Step::Factorise(reason) => {
                    // The hierarchy makes way, so that the bound on the factorisation is one on the peak.
                    let Attempt { hierarchy, record } = best;
                    drop(hierarchy);
                    memory::give_back();
                    best = match self.factorise(reason)? {
                        Some(factorised) => return Ok(factorised),
                        None => self.restore(record)?,
                    };
                }
                Step::Keep => {
                    if let Factor::Known(cost) = self.situation.factor
                        && trial.iterations() > CONTENT
                    {
                        let reason = Reason::Cost(cost / trial.price.iteration);
                        self.notes.push(Note::PassedOverFactor(reason));
                    }
                    self.notes.push(Note::Chose { name: best.record.name });
                    return Ok(best);
                }
            }
        }
    }

    /// The quicker of `best` and what `remedy` makes of it.
    fn try_remedy(&mut self, remedy: Remedy, best: Attempt) -> Result<Attempt> {
        let trial = &best.record.trial;
        let plan = remedy.plan(self.situation.scope, trial, &best.record.plan);
        match self.try_plan(remedy.name(), plan)? {
            Some(tried) if self.situation.beats(&tried.record.trial, trial) => Ok(tried),
            tried => {
                self.situation.spent += tried.map_or(0.0, |tried| tried.record.trial.price.setup);
                Ok(best)
            }
        }
    }

    /// Builds and measures a rival, unless that fails.
    pub fn try_plan(&mut self, name: &'static str, plan: Plan) -> Result<Option<Attempt>> {
        self.optional(name, |search| {
            let mut tried = search.build(name, plan)?;
            search.measure(&mut tried).map(|()| tried)
        })
    }
}
