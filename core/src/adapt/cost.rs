//! Estimates of time, from counts alone, so that runs repeat and ranks agree.
//!
//! The unit is about a nanosecond of one core. Only ratios matter, and only to within a factor of two.

use crate::factor::Ordering;
use crate::multigrid::Size;
use crate::presets::Settings;

/// The cost of each row and each entry: in a Krylov iteration apart from its cycle, in the setup of
/// a level, in making up points, and in agglomerating by the graph.
const KRYLOV: [f64; 2] = [4.0, 0.5];
const LEVEL: [f64; 2] = [60.0, 2.5];
const EMBEDDING: [f64; 2] = [80.0, 3.5];
const PAIRING: [f64; 2] = [50.0, 2.0];
/// The cost of ordering: for each entry, and for each node and edge of the graph that it works on.
const ORDERING: [f64; 3] = [1.5, 100.0, 15.0];
/// A whole factorisation costs this many times that or more: nine times on a large plane mesh.
const ANALYSES_PER_FACTOR: f64 = 6.0;
/// The cost of each row of a level in one visit, and of each byte that the visit reads.
const VISIT: [f64; 2] = [3.0, 0.035];
/// The cost of a multiplication in a factorisation, and of an entry of the factor.
const MULTIPLICATION: f64 = 0.03;
const FACTOR_ENTRY: f64 = 9.0;
/// A solve with a factor, for each of its entries. Ill-conditioned matrices take two.
const SUBSTITUTION: f64 = 1.5;
/// A host's parallel factorisation takes this many times as long as r3mg's would on as many threads.
const HOST_FACTOR: f64 = 3.0;
/// `L U` with pivoting has this many times the entries of Cholesky's factor, and the square of it the work.
pub(super) const LU_FILL: f64 = 3.0;
/// Overlapping blocks multiply the cost of a setup and of an iteration by these.
pub(super) const OVERLAP: [f64; 2] = [6.0, 5.0];
/// Likewise for graph agglomerates in a vector problem, whose coarse levels are large and dense.
pub(super) const VECTOR_GRAPH: [f64; 2] = [4.0, 2.0];
/// A batch of eight vectors costs as much as this many single ones.
const BATCH: f64 = 3.5;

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
    fn of_matrix(self, [row, entry]: [f64; 2]) -> f64 {
        row * self.rows + entry * self.entries
    }

    /// One iteration with a hierarchy of these `sizes`.
    pub fn iteration(self, sizes: &[Size]) -> f64 {
        let visit = |size: &Size| {
            size.visits as f64 * (VISIT[0] * size.rows as f64 + VISIT[1] * size.bytes_read as f64)
        };
        (self.of_matrix(KRYLOV) + sizes.iter().map(visit).sum::<f64>()) / self.ranks
    }

    /// The setup of such a hierarchy.
    pub fn setup(self, sizes: &[Size], settings: &Settings) -> f64 {
        let levels =
            sizes.iter().map(|size| LEVEL[0] * size.rows as f64 + LEVEL[1] * size.entries as f64);
        let embedding = if settings.features.made_up { self.of_matrix(EMBEDDING) } else { 0.0 };
        let pairing = if settings.by_graph() { self.of_matrix(PAIRING) } else { 0.0 };
        (levels.sum::<f64>() + embedding + pairing) / self.ranks
    }

    /// What a hierarchy on the graph would cost to set up, and for each iteration, before there is one.
    pub fn forecast(self, makes_up_points: bool) -> [f64; 2] {
        let embedding = if makes_up_points { self.of_matrix(EMBEDDING) } else { 0.0 };
        [
            2.0 * self.of_matrix(LEVEL) + self.of_matrix(PAIRING) + embedding,
            5.0 * self.of_matrix(KRYLOV),
        ]
        .map(|cost| cost / self.ranks)
    }

    /// A pass that improves this many `vectors` by `steps`, with a hierarchy whose `iteration` costs so
    /// much, and builds and probes another; and each iteration of that one.
    pub fn learning(self, vectors: usize, steps: usize, iteration: f64) -> [f64; 2] {
        let cycles = if vectors == 1 { 1.0 } else { BATCH * vectors.div_ceil(8) as f64 };
        let dense = 0.5 * self.rows * vectors.pow(2) as f64 / self.ranks;
        let [setup, next] = self.forecast(false);
        let setup = if vectors == 1 { setup } else { 2.0 * setup };
        [(steps + 1) as f64 * (cycles * iteration + dense) + setup + 3.0 * next, next]
    }

    /// The edges of the graph that is ordered, in which rows with the same columns are one node.
    pub fn edges(self) -> f64 {
        self.entries * self.distinct.powi(2)
    }

    /// Finding the order, which one rank does alone.
    pub fn analysis(self) -> f64 {
        let [entry, node, edge] = ORDERING;
        (entry * self.entries + node * self.distinct * self.rows + edge * self.edges())
            * if self.ranks > 1.0 { 2.0 } else { 1.0 }
    }

    /// What ordering and factorising are likely to cost at the least, before the order is known.
    pub fn least_factorisation(self) -> f64 {
        ANALYSES_PER_FACTOR * self.analysis()
    }

    /// Factorising in that order, with `fill` times its entries, and all the solves.
    pub fn factorisation(self, ordering: &Ordering, fill: f64) -> f64 {
        let entries = fill * ordering.entries;
        // A host shares out the factor's entries too, though not evenly.
        let sharing = if self.by_host { self.ranks.sqrt() } else { 1.0 };
        let serial = (FACTOR_ENTRY * entries + self.of_matrix(LEVEL)) / sharing;
        let total = MULTIPLICATION * fill * fill * ordering.multiplications / self.ranks
            + serial
            + self.solves * SUBSTITUTION * entries;
        if self.by_host { HOST_FACTOR * total } else { total }
    }

    /// The multiplications of a factorisation that `time` would pay for, with half to spare for the rest.
    pub fn multiplications(self, time: f64) -> f64 {
        time * self.ranks / MULTIPLICATION / 2.0 / if self.by_host { HOST_FACTOR } else { 1.0 }
    }
}
