//! All policy: which hierarchy to build, whether to measure it, and how to mend it.
//!
//! The survey's [`Features`](crate::presets::Features) are only a first guess. Unless every box bears
//! that out, the [`probe`] measures it, and the [`search`] tries each [`remedy`] whose estimated
//! [`cost`] is less than it may save. Every figure is summed over the ranks, so all decide alike.

mod cost;
mod given;
mod learn;
mod lobpcg;
mod probe;
mod remedy;
mod search;

use crate::error::Result;
use crate::matrix::Operator;
use crate::memory;
use crate::multigrid::{Evidence, Hierarchy, Host, Phase, Plan, Unknowns};
use crate::options::{Options, Policy};
use crate::survey::{Candidates, Constants, has_many_ties, repeated_share, smoother_suffices};
use cost::{Costs, OVERLAP};
use probe::Patience;
use search::{CONTENT, Search};

/// A problem is plain if no larger shares of its boxes are split and lopsided than these, and at
/// least this share is balanced.
const PLAIN: Evidence = Evidence { split: 0.03, lopsided: 0.01, balanced: 0.1 };
/// Coarsening keeps its pace while each level has at most this share of the rows above.
const PACE: f64 = 0.5;
/// Unless the user says otherwise, a factor may take this many bytes, or this many times the matrix's.
const FACTOR_BYTES: f64 = 1e9;
const FACTOR_MULTIPLE: f64 = 16.0;
/// The iterations that multigrid is taken to need, before it is built, where constants are not smooth.
const DOUBTFUL: f64 = 40.0;
/// Beyond this many edges a factor is seldom the cheaper, so mere doubt does not pay for its ordering.
const SMALL_GRAPH: f64 = 2e6;
/// With fewer entries in a row than this, a graph is mostly chains and trees, as networks are.
const THIN_ROW: f64 = 4.0;
/// The view warns from this many iterations on.
const SLOW: f64 = 100.0;
/// A real solve calls for mending once it has taken this many iterations, and twice those foretold.
const LATE: usize = 20;

/// One rank's hierarchy, and how it came to be chosen.
pub(crate) struct Adapted {
    pub hierarchy: Hierarchy,
    /// What was measured, tried and chosen, for the view.
    pub notes: Vec<String>,
    /// The iterations that the probe foretold, if it ran.
    expected: Option<f64>,
    /// Vectors that the next setup can start from.
    pub learned: Candidates,
    /// It was built after a slow solve, so another would change nothing.
    is_mended: bool,
}

/// What earlier setups and solves have shown.
#[derive(Default)]
pub(crate) struct Experience {
    /// The iterations of a solve that was slow.
    pub iterations: usize,
    pub learned: Candidates,
}

/// Builds the hierarchy that promises the least time. Collective, and fails on every rank or none.
pub(crate) fn set_up(
    host: &dyn Host,
    operator: &Operator<'_>,
    unknowns: Unknowns<'_>,
    options: &Options,
    experience: Experience,
) -> Result<Adapted> {
    host.comm().together(|| {
        let unknowns = unknowns.for_options(operator.rows(), options)?;
        let mut search = Search::new(host, operator, unknowns, options, experience.iterations);
        let mut plan =
            Plan { options: options.clone(), most_entries: search.most_entries, ..Plan::default() };
        // Faults in the input are errors, even if a factorisation could do without it.
        let components = unknowns.points(host.comm(), &operator.local)?.component_count();
        if options.adapts() {
            host.timed(Phase::Survey, || {
                given::use_near_null(host.comm(), operator, unknowns, &mut plan)
            })?;
        }
        if let Some(why) = search.reason_to_factorise_at_once(&plan, components)?
            && let Some(factorised) = search.factorise(why)?
        {
            return Ok(search.finish(factorised));
        }
        if options.adapts() && !search.suits_polynomials(&plan) && plan.candidates.count == 0 {
            // The survey reads the matrix as if constants were smooth. This hierarchy is only to learn from.
            plan.options.guess.get_or_insert(false);
            if components == 1
                && search.may_learn()
                && !smoother_suffices(host.comm(), operator, |_| 1.0)
            {
                plan.candidates =
                    host.timed(Phase::Learn, || Candidates::relaxed(host.comm(), operator));
            }
        }
        let mut first = search.build("the first guess", plan)?;
        if !options.adapts() || first.hierarchy.is_exact() {
            return Ok(search.finish(first));
        } else if experience.iterations == 0
            && options.learn != Some(Policy::Always)
            && is_plain(host, &first.hierarchy)
        {
            search.notes.push("not probed, since every box shows a plain problem".into());
            return Ok(search.finish(first));
        }
        let is_learned = first.record.plan.candidates.is_learned;
        search.measure(&mut first, if is_learned { Patience::Remedy } else { Patience::Guess })?;
        search.mend(first, experience.learned).map(|best| search.finish(best))
    })
}

fn is_plain(host: &dyn Host, hierarchy: &Hierarchy) -> bool {
    let agrees = |seen: Evidence| {
        seen.split <= PLAIN.split
            && seen.lopsided <= PLAIN.lopsided
            && seen.balanced >= PLAIN.balanced
    };
    let keeps_pace = || {
        hierarchy
            .sizes(host.comm())
            .windows(2)
            .all(|pair| pair[1].rows as f64 <= PACE * pair[0].rows as f64)
    };
    hierarchy.evidence.is_some_and(agrees) && keeps_pace()
}

impl<'a> Search<'a> {
    fn new(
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
        let (by_host, solves) = (
            ranks > 1.0 && host.sparse_solver().is_some(),
            options.expected_solves.unwrap_or(1) as f64,
        );
        let usual = FACTOR_BYTES
            .max(FACTOR_MULTIPLE * 12.0 * entries)
            .min(comm.smallest(memory::installed() / 2.0));
        let most_entries = options.factor_memory.map_or(usual, |megabytes| 1e6 * megabytes as f64)
            / size_of::<f64>() as f64;
        let constants = Constants::of(comm, operator);
        let distinct = 1.0 - repeated_share(comm, &operator.local);
        let costs = Costs { rows, entries, distinct, ranks: ranks.max(1.0), by_host, solves };
        Self {
            host,
            operator,
            unknowns,
            options,
            costs,
            constants,
            most_entries,
            observed,
            factor: None,
            spent: 0.0,
            notes: Vec::new(),
        }
    }

    /// Multigrid is in doubt from the start if nothing tells it what is smooth, or if many solves would
    /// pay for a factor.
    fn reason_to_factorise_at_once(
        &mut self,
        plan: &Plan,
        components: usize,
    ) -> Result<Option<&'static str>> {
        if self.options.direct == Some(Policy::Always)
            && self.options.levels.is_none()
            && self.options.coarse_eq_limit.is_none()
        {
            return Ok(self.analyse(true)?.is_finite().then_some("the option asks for it"));
        } else if !self.may_factorise() {
            return Ok(None);
        }
        let is_blind = self.unknowns.coordinates.is_none();
        // Rows in very different units look tied, and would each get a dense patch.
        let is_tied = is_blind && has_many_ties(self.host.comm(), self.operator);
        let is_cheap = components > 1 || self.costs.edges() < SMALL_GRAPH;
        let is_doubtful = match self.constants {
            _ if plan.units.is_some() || plan.candidates.count > 0 => false,
            Constants::Rough => is_cheap,
            _ if is_tied => true,
            Constants::Doubtful => is_blind && is_cheap,
            Constants::Held => false,
            Constants::Smooth => is_blind && components > 1,
        };
        let [setup, iteration] = self.costs.forecast(is_blind);
        let multigrid = setup * if is_tied { OVERLAP[0] } else { 1.0 }
            + self.costs.solves * iteration * if is_doubtful { DOUBTFUL } else { CONTENT / 2.0 };
        let is_thin = self.costs.entries < THIN_ROW * self.costs.rows;
        let is_repeated = self.costs.solves > 1.0 && multigrid > 10.0 * self.costs.analysis();
        let is_worth_asking = is_doubtful || is_thin || is_repeated;
        let why = if is_doubtful {
            "that is cheap, and nothing shows which errors are smooth"
        } else if is_thin {
            "most rows have too few neighbours to cause fill"
        } else {
            "the solves that are expected pay for it"
        };
        Ok((is_worth_asking && self.analyse(true)? < multigrid).then_some(why))
    }
}

/// The likely cause of slow convergence, and its cure.
fn advice(search: &Search<'_>, hierarchy: &Hierarchy) -> String {
    let cause = if !hierarchy.is_symmetric {
        "the matrix is far from symmetric"
    } else if search.unknowns.coordinates.is_none() && search.unknowns.near_null.is_none() {
        "its smooth errors are not known, which points or near-null vectors would tell"
    } else {
        "it has errors of little energy that are not smooth, as thin or incompressible solids do"
    };
    let cure = if search.may_factorise() {
        "raise factor_memory, and set direct to always"
    } else {
        "set direct to always"
    };
    format!("{cause}: to factorise instead, {cure}")
}

impl Adapted {
    /// Takes new values with the old pattern, unless the hierarchy then converges much worse. Then it
    /// gives what a new setup can start from. Collective, and fails on every rank or none.
    pub fn refresh(
        self,
        host: &dyn Host,
        operator: &Operator<'_>,
    ) -> Result<Result<Self, Experience>> {
        let Self { hierarchy, mut notes, expected, learned, .. } = self;
        let adapts = hierarchy.settings.options.adapts();
        let Some(hierarchy) = hierarchy.refresh(host, operator)? else {
            return Ok(Err(Experience { iterations: 0, learned }));
        };
        notes.retain(|note| !note.starts_with("reused"));
        let mut note = "reused for new values".to_string();
        if adapts && !hierarchy.is_exact() && (expected.is_some() || !is_plain(host, &hierarchy)) {
            let probe = || probe::probe(host, operator, &hierarchy, Patience::Guess);
            let iterations = host.comm().together(probe)?.iterations;
            if iterations > CONTENT.max(1.5 * expected.unwrap_or(0.0)) {
                return Ok(Err(Experience { iterations: 0, learned }));
            }
            note += &format!(", for which the probe foretells about {iterations:.0} iterations");
        }
        notes.push(note);
        Ok(Ok(Self { hierarchy, notes, expected, learned, is_mended: false }))
    }

    /// Whether a solve that has `done` these iterations, and seems to have so many `left`, shows the
    /// setup to have been wrong.
    pub fn is_belied(&self, done: usize, left: f64) -> bool {
        let may_change = self.hierarchy.settings.options.adapts()
            && !self.hierarchy.is_exact()
            && !self.is_mended;
        may_change
            && done >= LATE
            && done as f64 >= 2.0 * self.expected.unwrap_or(0.0)
            && left >= 2.0 * LATE as f64
    }
}
