//! Factorising the finest level: what it would cost, whether it fits, and whether to do it at once.

use super::cost::{Costs, OVERLAP};
use super::note::{Note, Reason};
use super::search::{Attempt, CONTENT, Search};
use crate::error::{Error, Result};
use crate::factor::Ordering;
use crate::matrix::Operator;
use crate::multigrid::{End, Host, Phase, Plan, Unknowns, analyse, dissect};
use crate::options::{Options, Policy};
use crate::survey::{Constants, classify, has_many_ties};

/// The iterations that multigrid is taken to need, before it is built, where constants are not smooth.
const DOUBTFUL: f64 = 40.0;
/// Beyond this many edges a factor is seldom the cheaper, so mere doubt does not pay for its ordering.
const SMALL_GRAPH: f64 = 2e6;
/// With fewer entries in a row than this, a graph is mostly chains and trees, as networks are.
const THIN_ROW: f64 = 4.0;

/// What is known of the finest level's factor.
pub(super) enum Analysis {
    /// Only that it costs at least this much.
    Open {
        least_cost: f64,
    },
    Fits {
        ordering: Ordering,
        cost: f64,
    },
    RuledOut,
}

impl Analysis {
    /// Infinite unless it is known to fit.
    pub fn cost(&self) -> f64 {
        if let Self::Fits { cost, .. } = self { *cost } else { f64::INFINITY }
    }
}

/// How to factorise a matrix that is not definite.
pub(crate) struct FactorPlan {
    pub ordering: Ordering,
    pub most_bytes: f64,
    /// What it costs, in solves with it.
    pub price: f64,
    pub reason: Reason,
}

/// `None` unless a factor of the rows with this `scale` is allowed, fits, and costs less than multigrid
/// with this many `iterations`. Without a count, multigrid is not expected to converge.
pub(crate) fn order_if_cheaper(
    host: &dyn Host,
    operator: &Operator<'_>,
    scale: &[f64],
    options: &Options,
    iterations: Option<f64>,
) -> Result<Option<FactorPlan>> {
    let Search { costs, limits, scope, .. } =
        Search::new(host, operator, Unknowns::default(), options, 0);
    let (is_asked, price) = (options.direct == Some(Policy::Always), costs.forecast(false));
    let rival = match iterations.filter(|_| !is_asked) {
        Some(count) => price.setup + costs.solves * count * price.iteration,
        None => f64::INFINITY,
    };
    if !(is_asked || scope.may_factorise()) || rival < costs.least_factorisation() {
        return Ok(None);
    }
    host.timed(Phase::Factor, || {
        let (comm, most_bytes) = (host.comm(), limits.factor_bytes);
        let mut ordering = analyse(comm, operator, scale, most_bytes, |_| true)?;
        let cost = costs.factorisation(&ordering, true);
        if cost > rival || ordering.rows.is_empty() || ordering.bytes(true) > most_bytes {
            return Ok(None);
        } else if costs.dissection_pays(cost) {
            ordering = dissect(comm, operator, scale, ordering)?;
        }
        let [without, with] =
            [0.0, 1.0].map(|solves| Costs { solves, ..costs }.factorisation(&ordering, true));
        let reason = if is_asked { Reason::Asked } else { Reason::NotDefinite };
        Ok(Some(FactorPlan { ordering, most_bytes, price: without / (with - without), reason }))
    })
}

impl Search<'_> {
    /// Multigrid is in doubt from the start if nothing tells it what is smooth, or if many solves would
    /// pay for a factor.
    pub fn reason_to_factorise_at_once(
        &mut self,
        plan: &Plan,
        components: usize,
    ) -> Result<Option<Reason>> {
        let options = self.scope.options;
        if options.direct == Some(Policy::Always)
            && options.levels.is_none()
            && options.coarse_eq_limit.is_none()
        {
            return Ok(self.analyse(true, f64::INFINITY)?.is_finite().then_some(Reason::Asked));
        } else if !self.scope.may_factorise() {
            return Ok(None);
        }
        let is_blind = self.unknowns.coordinates.is_none();
        // Rows in very different units look tied, and would each get a dense patch.
        let is_tied = is_blind && has_many_ties(self.host.comm(), self.operator);
        let is_cheap = components > 1 || self.costs.edges() < SMALL_GRAPH;
        let is_doubtful = match self.scope.constants {
            _ if plan.units.is_some() || plan.candidates.count > 0 => false,
            Constants::Rough => is_cheap,
            _ if is_tied => true,
            Constants::Doubtful => is_blind && is_cheap,
            Constants::Held => false,
            Constants::Smooth => is_blind && components > 1,
        };
        // Doubt counts for one solve only, since further ones can afford a probe.
        let price = self.costs.forecast(is_blind);
        let multigrid = price.setup * if is_tied { OVERLAP.setup } else { 1.0 }
            + price.iteration
                * ((self.costs.solves - 1.0) * CONTENT / 2.0
                    + if is_doubtful { DOUBTFUL } else { CONTENT / 2.0 });
        let reason = if is_doubtful {
            Reason::NothingKnownSmooth
        } else if self.costs.entries < THIN_ROW * self.costs.rows {
            Reason::LittleFill
        } else if self.costs.solves > 1.0 && multigrid > 10.0 * self.costs.analysis() {
            Reason::ManySolves
        } else {
            return Ok(None);
        };
        Ok((self.analyse(true, multigrid)? < multigrid).then_some(reason))
    }

    /// The cost of factorising. It is infinite if the factor would not fit, or if even a first guess at
    /// it costs more than its `rival`.
    pub fn analyse(&mut self, is_symmetric: bool, rival: f64) -> Result<f64> {
        if !matches!(self.analysis, Analysis::Open { least_cost } if least_cost <= rival) {
            return Ok(self.analysis.cost());
        }
        let (costs, allowed) = (self.costs, self.limits.factor_bytes);
        let cost = |ordering: &Ordering| costs.factorisation(ordering, is_symmetric);
        let found = self.optional("ordering the matrix", |search| {
            let Search { host, operator, .. } = *search;
            let scale = search.factorised_rows()?;
            let is_wanted = |guess: &Ordering| cost(guess) <= rival;
            let ordering = host.timed(Phase::Factor, || {
                analyse(host.comm(), operator, &scale, allowed, is_wanted)
            })?;
            let is_guess = !host.comm().any(!ordering.rows.is_empty()) && cost(&ordering) > rival;
            Ok((ordering, is_guess))
        })?;
        self.analysis = match found {
            None => Analysis::RuledOut,
            Some((ordering, _)) if ordering.bytes(is_symmetric) > allowed => {
                let needed = ordering.bytes(is_symmetric);
                self.notes.push(Note::RuledOutFactor(Error::FactorTooLarge { needed, allowed }));
                Analysis::RuledOut
            }
            Some((guess, true)) => Analysis::Open { least_cost: cost(&guess) },
            Some((ordering, false)) => Analysis::Fits { cost: cost(&ordering), ordering },
        };
        Ok(self.analysis.cost())
    }

    /// The factorisation that [`Self::analyse`] has found, unless it fails.
    pub fn factorise(&mut self, reason: Reason) -> Result<Option<Attempt>> {
        let Analysis::Fits { mut ordering, cost } =
            std::mem::replace(&mut self.analysis, Analysis::RuledOut)
        else {
            return Ok(None);
        };
        let attempt = self.optional("the factorisation", |search| {
            let Search { host, operator, costs, .. } = *search;
            if costs.dissection_pays(cost) {
                let scale = search.factorised_rows()?;
                ordering =
                    host.timed(Phase::Factor, || dissect(host.comm(), operator, &scale, ordering))?;
            }
            let setup = Costs { solves: 0.0, ..costs }.factorisation(&ordering, true);
            let mut attempt =
                search.build("the factorisation", search.plan_to_factorise(ordering))?;
            attempt.record.price.setup = setup;
            Ok(attempt)
        })?;
        if attempt
            .as_ref()
            .and_then(|own| own.hierarchy.direct())
            .is_some_and(|own| own.is_indefinite)
        {
            return Err(Error::Indefinite("it has a negative pivot".into()));
        }
        self.notes.extend(attempt.as_ref().map(|_| Note::ChoseFactor(reason)));
        Ok(attempt)
    }

    fn plan_to_factorise(&self, ordering: Ordering) -> Plan {
        let options = self.scope.options.clone();
        Plan { options, end: End::Finest(ordering), limits: self.limits, ..Plan::default() }
    }

    /// The scale of the rows that a factor would have, and zero for the others.
    fn factorised_rows(&self) -> Result<Vec<f64>> {
        let isolation = self.plan_to_factorise(Ordering::default()).isolation();
        Ok(classify(self.host.comm(), self.operator, isolation)?.scale)
    }
}
