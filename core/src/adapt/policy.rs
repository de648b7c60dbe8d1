//! What to do next, as a pure function of the options, the matrix's counts and the measurements.

use super::cost::{Costs, GRAPH, OVERLAP, Price};
use super::note::Reason;
use super::probe::Patience;
use super::remedy::Remedy;
use super::scope::Scope;
use super::trial::Trial;
use crate::survey::Constants;

/// A hierarchy that seems to need no more iterations than this is kept. Below it no remedy would
/// repay even its probe.
pub(super) const CONTENT: f64 = 13.0;
/// The iterations that a good hierarchy takes. Fewer would make the search bolder, and factors rarer.
const HOPED: f64 = 8.0;
/// A remedy may not work, so what it costs to try counts this many times unless there is a sign that it will.
const RISK: f64 = 2.0;
/// The iterations that multigrid is taken to need where it is in doubt before it is built. More
/// would send more matrices to a factor unseen.
const DOUBTFUL: f64 = 25.0;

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
    /// The coefficient, the cells or the basis would get a costlier hierarchy, and a probe.
    pub is_hard: bool,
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
        let constants = self.scope.constants;
        let is_unknown = !outlook.has_vectors
            && (constants == Constants::Rough || (is_blind && constants == Constants::Doubtful));
        // A solid whose factor is cheap is thin, and bends in ways that polynomials follow badly.
        // Without points, even a plane one lacks its rotation.
        let bends =
            outlook.components > if is_blind { 1 } else { 2 } && constants != Constants::Held;
        let [boxes, graph, overlap] = [1.0, GRAPH, OVERLAP].map(|own| self.costs.forecast(own));
        let (price, first) = if outlook.is_tied && constants != Constants::Rough {
            (overlap, DOUBTFUL)
        } else if is_unknown || bends || outlook.is_tied {
            (graph, DOUBTFUL)
        } else if outlook.is_hard {
            (graph, CONTENT)
        } else if is_blind {
            // A smooth problem's graph costs more to set up, and then converges the faster.
            (Price { setup: graph.setup, ..boxes }, HOPED)
        } else {
            // Boxes need a small part of a factor's memory, so a close race goes to them.
            (boxes, HOPED / 2.0)
        };
        // Doubt counts for one solve only, since further ones can afford a probe.
        let rival = price.total(first + (self.costs.solves - 1.0) * HOPED);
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
        let remedy = possible.find(|&&remedy| self.is_worth(price(remedy), best)).copied();
        let solves = self.solves(best);
        let rival = remedy.map_or(solves, |own| self.promise(price(own), best));
        match (self.factor, remedy) {
            // An estimate can be far too high, so a rival that dwarfs the ordering pays for a look.
            (Factor::Estimated { cost, least }, _)
                if least <= rival
                    && (cost + self.costs.analysis()).min(self.costs.least_factorisation())
                        < rival =>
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

    /// Whether a remedy with this `price` would beat `best` and the factor, if it worked.
    pub fn is_worth(self, price: Price, best: &Trial) -> bool {
        let factor = match self.factor {
            Factor::RuledOut => f64::INFINITY,
            Factor::Estimated { cost, least } => cost.max(least) + self.costs.analysis(),
            Factor::Known(cost) => cost,
        };
        self.promise(price, best) <= self.solves(best).min(factor)
    }

    /// On an unsymmetric matrix the probe cannot rank slow methods, so a remedy must be quick.
    pub fn beats(self, tried: &Trial, best: &Trial) -> bool {
        let is_credible = tried.is_symmetric || tried.iterations() <= 2.0 * CONTENT;
        let replaces = best.is_long_shot() && tried.by_graph;
        is_credible && (replaces || self.solves(tried) < self.solves(best))
    }

    /// What trying a remedy on `best` counts for, with those that have failed, and the solves if it works.
    fn promise(self, price: Price, best: &Trial) -> f64 {
        let risk = if best.features.learned || best.is_long_shot() { 1.0 } else { RISK };
        let trying = price.total(Patience::Long.steps() as f64);
        // The worse a hierarchy is, the less likely is a full cure. A remedy seldom gets below the root.
        let hoped = best.iterations().sqrt().max(HOPED);
        risk * (trying + self.spent) + self.costs.solves * hoped * price.iteration
    }

    fn solves(self, trial: &Trial) -> f64 {
        self.costs.solves * trial.iterations() * trial.price.iteration
    }
}
