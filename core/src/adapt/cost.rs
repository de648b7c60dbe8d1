//! Estimates of time, from counts alone, so that runs repeat and ranks agree.
//!
//! The unit is about a nanosecond of a fast core. Only ratios matter, and only to within a factor of two.

use crate::factor::Ordering;
use crate::multigrid::Size;

/// An iteration on boxes costs this much for each row and each entry. Other passes are priced by it.
const ITERATION: Pass = Pass { row: 21.0, entry: 0.7 };
/// A visit to a level that has been built costs this much for each row and each byte that it reads.
const VISIT: Pass = Pass { row: 3.0, entry: 0.035 };
/// A hierarchy takes as long to set up as this many of its iterations.
const SETUP: f64 = 8.0;
/// Graph agglomerates, and overlapping blocks, multiply the cost of both by these.
pub(super) const GRAPH: f64 = 2.0;
pub(super) const OVERLAP: f64 = 5.0;
/// Ordering by minimum degree, for each node and edge of the matrix's graph.
const ORDERING: Pass = Pass { row: 100.0, entry: 15.0 };
/// Nested dissection pays once a factorisation costs this many orderings, since it saves under half.
const DISSECTION: f64 = 80.0;
/// A factorisation seldom costs less than this many orderings. Fewer would order more matrices in vain.
const ORDERINGS_PER_FACTOR: f64 = 6.0;
/// The fill is estimated from this many times the root of that graph's edges. More cost more, and err less.
const SAMPLED: f64 = 24.0;
/// The cost of a multiplication in a factorisation, of an entry of the factor, and of solving with that entry.
const MULTIPLICATION: f64 = 0.03;
const FACTOR_ENTRY: f64 = 9.0;
const SUBSTITUTION: f64 = 1.5;
/// A host's parallel factorisation takes this many times as long as r3mg's would on as many threads.
const HOST_FACTOR: f64 = 3.0;

#[derive(Clone, Copy)]
struct Pass {
    row: f64,
    entry: f64,
}

impl Pass {
    fn over(self, rows: f64, entries: f64) -> f64 {
        self.row * rows + self.entry * entries
    }
}

/// The most steps in a pass of learning. It usually ends after a third of them.
pub(super) fn learning_steps(vectors: usize) -> usize {
    if vectors > 1 { 14 } else { 24 }
}

/// What a hierarchy costs.
#[derive(Clone, Copy, Default)]
pub(super) struct Price {
    pub setup: f64,
    /// Of each iteration.
    pub iteration: f64,
}

impl Price {
    pub fn of(iteration: f64) -> Self {
        Self { setup: SETUP * iteration, iteration }
    }

    /// With this many iterations in all.
    pub fn total(self, iterations: f64) -> f64 {
        self.setup + iterations * self.iteration
    }
}

/// The estimates for one matrix on its ranks.
#[derive(Clone, Copy)]
pub(super) struct Costs {
    pub rows: f64,
    pub entries: f64,
    /// The share of rows whose columns are not those of the row before.
    pub distinct: f64,
    pub ranks: f64,
    /// Whether a factorisation on several ranks would be the host's.
    pub by_host: bool,
    /// The solves that are expected.
    pub solves: f64,
}

impl Costs {
    /// Of a hierarchy that is yet to be built, and costs this many `times` as much as one on boxes.
    pub fn forecast(self, times: f64) -> Price {
        Price::of(times * ITERATION.over(self.rows, self.entries) / self.ranks)
    }

    /// Of a hierarchy with these `sizes`. The Krylov method reads the matrix too, at 12 bytes an entry.
    pub fn of_hierarchy(self, sizes: &[Size]) -> Price {
        let visits =
            |size: &Size| size.visits as f64 * VISIT.over(size.rows as f64, size.bytes_read as f64);
        let krylov = VISIT.over(self.rows, 12.0 * self.entries);
        Price::of((krylov + sizes.iter().map(visits).sum::<f64>()) / self.ranks)
    }

    /// A pass that improves this many `vectors`, with a hierarchy whose `iteration` costs so much,
    /// and builds another. In a batch, two vectors cost as much as one alone, and the setup doubles.
    pub fn learning(self, vectors: usize, iteration: f64) -> Price {
        let cycles = (learning_steps(vectors) / 3 + 1) * vectors.div_ceil(2);
        let next = self.forecast(GRAPH);
        Price { setup: cycles as f64 * iteration + vectors.min(2) as f64 * next.setup, ..next }
    }

    /// The edges of the graph that is ordered, in which rows with the same columns are one node.
    fn edges(self) -> f64 {
        self.entries * self.distinct.powi(2)
    }

    fn ordering(self) -> f64 {
        ORDERING.over(self.distinct * self.rows, self.edges())
    }

    /// The share of the rows from which the fill is estimated. It falls as the graph grows.
    pub fn sampled_share(self) -> f64 {
        (SAMPLED / self.edges().sqrt()).min(1.0)
    }

    /// Finding the order, which one rank does alone once it has gathered the matrix.
    pub fn analysis(self) -> f64 {
        (ITERATION.over(self.rows, self.entries) + self.ordering())
            * if self.ranks > 1.0 { 2.0 } else { 1.0 }
    }

    /// What ordering and factorising are likely to cost at the least, before the order is known.
    pub fn least_factorisation(self) -> f64 {
        ORDERINGS_PER_FACTOR * self.analysis()
    }

    /// Whether nested dissection is likely to save more than it costs on a factorisation of this `cost`.
    pub fn dissection_pays(self, cost: f64) -> bool {
        !self.by_host && cost > DISSECTION * self.ordering()
    }

    /// Factorising in that order, and all the solves. Reading the matrix is about a third of a setup.
    pub fn factorisation(self, ordering: &Ordering, is_symmetric: bool) -> f64 {
        let triangles = if is_symmetric { 1.0 } else { 2.0 };
        let reading = SETUP / 3.0 * ITERATION.over(self.rows, self.entries);
        // A host shares out the factor's entries too, though not evenly.
        let sharing = if self.by_host { self.ranks.sqrt() } else { 1.0 };
        let total = MULTIPLICATION * triangles * ordering.multiplications / self.ranks
            + (FACTOR_ENTRY * triangles * ordering.entries + reading) / sharing
            + self.solves * SUBSTITUTION * ordering.entries;
        if self.by_host { HOST_FACTOR * total } else { total }
    }
}
