//! What to do next, as a pure function of the options, the matrix's counts and the measurements.

use super::cost::{Costs, OVERLAP, Price};
use super::note::Reason;
use super::remedy::Remedy;
use super::scope::Scope;
use super::trial::Trial;
use crate::survey::Constants;

/// A hierarchy that seems to need no more iterations than this is kept. Below it no remedy would
/// repay even its probe.
pub(super) const CONTENT: f64 = 13.0;
/// The iterations that a remedy is hoped to leave. Fewer would make the search bolder.
pub(super) const HOPED: f64 = 10.0;
/// A remedy may not work, so its setup counts this many times until it has shown a gain.
const RISK: f64 = 2.0;
/// The iterations that multigrid is taken to need where it is in doubt before it is built. More
/// would send more matrices to a factor unseen.
pub(super) const DOUBTFUL: f64 = 25.0;

/// What is known of the cost of factorising the finest level, with all its solves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Factor {
    /// It is forbidden, does not fit, or has failed.
    RuledOut,
    /// The matrix has not been ordered. A first look may have shown the `least` that it costs.
    Estimated {
        cost: f64,
        least: f64,
    },
    Known(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// Find the factor's cost, unless a first look shows it to exceed its `rival`.
    Order {
        rival: f64,
    },
    Factorise(Reason),
    Try(Remedy),
    /// Go on with multigrid as it is.
    Keep,
}

/// What a look at the matrix shows before any hierarchy is built.
#[derive(Clone, Copy, Default)]
pub(super) struct Outlook {
    pub components: usize,
    pub has_points: bool,
    /// The user has given vectors that the polynomials would miss.
    pub has_vectors: bool,
    /// Many rows look tied, by penalties or by very different units, and would get dense blocks.
    pub is_tied: bool,
}

/// All that the policy reads, besides the hierarchies.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub scope: Scope<'a>,
    pub costs: Costs,
    pub factor: Factor,
    /// The cost of the remedies that have not helped.
    pub spent: f64,
}

impl Situation<'_> {
    /// Whether to factorise without building a hierarchy.
    pub fn first(self, outlook: Outlook) -> Step {
        let is_blind = !outlook.has_points;
        let is_unknown = match self.scope.constants {
            _ if outlook.has_vectors => false,
            Constants::Rough => true,
            _ if !is_blind => false,
            Constants::Doubtful => true,
            Constants::Held => outlook.is_tied,
            Constants::Smooth => outlook.is_tied || outlook.components > 1,
        };
        // A solid whose factor is cheap is thin, and bends in ways that polynomials follow badly.
        let is_solid = outlook.components > 2 && self.scope.constants != Constants::Held;
        let is_doubtful = is_unknown || is_solid || outlook.is_tied;
        // Doubt counts for one solve only, since further ones can afford a probe.
        let usual = CONTENT / 2.0;
        let price = match is_blind || is_doubtful {
            true => self.costs.forecast(is_blind),
            false => self.costs.forecast_for_boxes(),
        };
        let iterations =
            (self.costs.solves - 1.0) * usual + if is_doubtful { DOUBTFUL } else { usual };
        let setup = price.setup * if outlook.is_tied { OVERLAP } else { 1.0 };
        let rival = setup + iterations * price.iteration;
        match self.factor {
            _ if self.scope.must_factorise() => match self.factor {
                Factor::RuledOut => Step::Keep,
                Factor::Estimated { .. } => Step::Order { rival: f64::INFINITY },
                Factor::Known(_) => Step::Factorise(Reason::Asked),
            },
            Factor::Estimated { cost, least }
                if cost + self.costs.analysis() < rival && least <= rival =>
            {
                Step::Order { rival }
            }
            Factor::Known(cost) if cost < rival => Step::Factorise(match is_unknown {
                true => Reason::NothingKnownSmooth,
                false if self.costs.solves > 1.0 => Reason::ManySolves,
                false => Reason::LittleFill,
            }),
            _ => Step::Keep,
        }
    }

    /// The way on from the `best` hierarchy so far, with some remedies `untried`.
    pub fn next(self, best: &Trial, untried: &[Remedy]) -> Step {
        let mut possible = untried.iter().filter(|remedy| remedy.applies(self.scope, best));
        if self.scope.must_learn() && possible.clone().any(|&remedy| remedy == Remedy::Learn) {
            return Step::Try(Remedy::Learn);
        } else if best.iterations() <= CONTENT {
            return Step::Keep;
        }
        let price = |remedy: Remedy| remedy.price(self.costs, self.scope, best);
        let remedy = possible.find(|&&remedy| self.is_worth(price(remedy), best, false)).copied();
        let solves = self.solves(best);
        let rival = remedy.map_or(solves, |remedy| self.at_best(price(remedy)));
        match (self.factor, remedy) {
            // An estimate can be far too high, so a rival that dwarfs the ordering pays for a look.
            (Factor::Estimated { cost, least }, _)
                if least <= rival && cost.min(self.costs.least_factorisation()) < rival =>
            {
                Step::Order { rival }
            }
            (_, Some(remedy)) => Step::Try(remedy),
            (Factor::Known(cost), None) if cost < solves => {
                Step::Factorise(Reason::Cost(cost / best.price.iteration))
            }
            _ => Step::Keep,
        }
    }

    /// Whether to try to beat `best` by a remedy with this `price`.
    pub fn is_worth(self, price: Price, best: &Trial, has_gained: bool) -> bool {
        let least = self.least_cost(best);
        let risk = if has_gained && least >= self.solves(best) { 1.0 } else { RISK };
        risk * (price.setup + self.spent) + self.costs.solves * HOPED * price.iteration <= least
    }

    /// Whether a rival of `best` that is built, and has this `price`, could repay a probe of these `steps`.
    pub fn is_worth_probing(self, price: Price, best: &Trial, steps: usize) -> bool {
        let at_best = self.at_best(Price { setup: steps as f64 * price.iteration, ..price });
        self.least_cost(best) >= self.solves(best).min(at_best)
    }

    /// On an unsymmetric matrix the probe cannot rank slow methods, so a remedy must be quick.
    pub fn beats(self, tried: &Trial, best: &Trial) -> bool {
        let is_credible = tried.is_symmetric || tried.iterations() <= 2.0 * CONTENT;
        is_credible && self.solves(tried) < self.solves(best)
    }

    /// The cost of the cheapest way on, among those that need no luck.
    fn least_cost(self, best: &Trial) -> f64 {
        match self.factor {
            Factor::RuledOut => self.solves(best),
            Factor::Estimated { cost, least } => {
                self.solves(best).min(cost.max(least) + self.costs.analysis())
            }
            Factor::Known(cost) => self.solves(best).min(cost),
        }
    }

    fn at_best(self, price: Price) -> f64 {
        price.setup + self.costs.solves * HOPED * price.iteration
    }

    fn solves(self, trial: &Trial) -> f64 {
        self.costs.solves * trial.iterations() * trial.price.iteration
    }
}
