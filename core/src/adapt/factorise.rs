//! Factorising the finest level: what it would cost, whether it fits, and whether to do it at once.

use super::cost::{Costs, GRAPH};
use super::note::{Note, Reason};
use super::policy::{Factor, Outlook, Situation, Step};
use super::search::{Attempt, Search};
use crate::error::{Error, Result};
use crate::factor::Ordering;
use crate::matrix::Operator;
use crate::multigrid::{End, Host, Phase, Plan, Unknowns, analyse, dissect, estimate};
use crate::options::{Options, Policy};
use crate::survey::{Points, classify, features, has_many_ties, is_rough};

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
    let Search { situation: Situation { costs, scope, .. }, limits, .. } =
        Search::new(host, operator, Unknowns::default(), options, 0);
    let (is_asked, price) = (options.direct == Some(Policy::Always), costs.forecast(GRAPH));
    let rival = match iterations.filter(|_| !is_asked) {
        Some(count) => price.total(costs.solves * count),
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
    /// The factorisation, if the policy prefers it to a hierarchy by this `plan` before that is built.
    pub fn factorise_at_once(
        &mut self,
        plan: &Plan,
        points: Points<'_>,
    ) -> Result<Option<Attempt>> {
        let (comm, Situation { scope, costs, .. }) = (self.host.comm(), self.situation);
        if !scope.must_factorise() && !scope.may_factorise() {
            return Ok(None);
        }
        let fill = self
            .host
            .timed(Phase::Survey, || estimate(comm, self.operator, costs.sampled_share()))?;
        self.situation.factor =
            Factor::Estimated { cost: costs.factorisation(&fill, true), least: 0.0 };
        let guesses = scope.options.guess != Some(false);
        let mut outlook = Outlook {
            components: points.component_count(),
            has_points: self.unknowns.coordinates.is_some(),
            has_vectors: plan.units.is_some() || plan.candidates.count > 0,
            is_tied: guesses && has_many_ties(comm, self.operator),
            is_hard: false,
        };
        // That look takes a pass over the matrix, so it is made only where it could change the choice.
        let if_hard = self.situation.first(Outlook { is_hard: true, ..outlook });
        outlook.is_hard = guesses
            && if_hard != self.situation.first(outlook)
            && self.host.timed(Phase::Survey, || self.looks_hard(plan, &points))?;
        drop(points);
        loop {
            match self.situation.first(outlook) {
                Step::Order { rival } => self.order(true, rival)?,
                Step::Factorise(reason) => return self.factorise(reason),
                _ => return Ok(None),
            }
        }
    }

    fn looks_hard(&self, plan: &Plan, points: &Points<'_>) -> Result<bool> {
        let (comm, operator) = (self.host.comm(), self.operator);
        let scale = classify(comm, operator, plan.isolation())?.scale;
        let has_points = self.unknowns.coordinates.is_some();
        Ok(is_rough(comm, operator, &points.components, &scale)
            || (has_points && features(comm, operator, points, &scale, true, false).0.is_hard()))
    }

    /// Finds the cost of factorising, unless even a first look shows it to exceed its `rival`.
    pub fn order(&mut self, is_symmetric: bool, rival: f64) -> Result<()> {
        let (costs, allowed) = (self.situation.costs, self.limits.factor_bytes);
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
        self.situation.factor = match found {
            None => Factor::RuledOut,
            Some((ordering, _)) if ordering.bytes(is_symmetric) > allowed => {
                let needed = ordering.bytes(is_symmetric);
                self.notes.push(Note::RuledOutFactor(Error::FactorTooLarge { needed, allowed }));
                Factor::RuledOut
            }
            Some((guess, true)) => Factor::Estimated { cost: cost(&guess), least: cost(&guess) },
            Some((ordering, false)) => {
                self.ordering = ordering;
                Factor::Known(cost(&self.ordering))
            }
        };
        Ok(())
    }

    /// The factorisation that [`Self::order`] has found, unless it fails.
    pub fn factorise(&mut self, reason: Reason) -> Result<Option<Attempt>> {
        let (mut ordering, costs) = (std::mem::take(&mut self.ordering), self.situation.costs);
        self.situation.factor = Factor::RuledOut;
        let attempt = self.optional("the factorisation", |search| {
            let Search { host, operator, .. } = *search;
            if costs.dissection_pays(costs.factorisation(&ordering, true)) {
                let scale = search.factorised_rows()?;
                ordering =
                    host.timed(Phase::Factor, || dissect(host.comm(), operator, &scale, ordering))?;
            }
            let setup = Costs { solves: 0.0, ..costs }.factorisation(&ordering, true);
            let mut attempt =
                search.build("the factorisation", search.plan_to_factorise(ordering))?;
            attempt.record.trial.price.setup = setup;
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
        let options = self.situation.scope.options.clone();
        Plan { options, end: End::Finest(ordering), limits: self.limits, ..Plan::default() }
    }

    /// The scale of the rows that a factor would have, and zero for the others.
    fn factorised_rows(&self) -> Result<Vec<f64>> {
        let isolation = self.plan_to_factorise(Ordering::default()).isolation();
        Ok(classify(self.host.comm(), self.operator, isolation)?.scale)
    }
}
