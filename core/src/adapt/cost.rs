//! Estimates of time, from counts alone, so that runs repeat and ranks agree.
//!
//! The unit is about a nanosecond of one core. Only ratios matter, and only to within a factor of two.

use crate::factor::Ordering;
use crate::multigrid::Size;
use crate::presets::Settings;

/// The cost of a pass over a matrix.
#[derive(Clone, Copy)]
struct Pass {
    row: f64,
    entry: f64,
}

/// A Krylov iteration apart from its cycle, the setup of a level, making up points, and agglomerating
/// by the graph.
const KRYLOV: Pass = Pass { row: 4.0, entry: 0.5 };
const LEVEL: Pass = Pass { row: 60.0, entry: 2.5 };
const EMBEDDING: Pass = Pass { row: 80.0, entry: 3.5 };
const PAIRING: Pass = Pass { row: 50.0, entry: 2.0 };
/// Boxes take this share of the time that the graph takes for each entry.
const BOXES: f64 = 0.6;
/// Ordering reads each entry once, and then works on a graph with fewer rows and entries.
const ORDERING_READ: f64 = 1.5;
const ORDERING: Pass = Pass { row: 100.0, entry: 15.0 };
/// The fill is estimated from this many times the root of that graph's edges. More cost more, and err less.
const SAMPLED: f64 = 24.0;
/// Nested dissection of that graph, and the share of a large factorisation and its solves that it saves.
const DISSECTION: Pass = Pass { row: 6000.0, entry: 400.0 };
const DISSECTION_GAIN: f64 = 0.4;
/// A whole factorisation costs this many times that or more: nine times on a large plane mesh.
const ANALYSES_PER_FACTOR: f64 = 6.0;
/// The cost of each row of a level in one visit, and of each byte that the visit reads.
const VISITED_ROW: f64 = 3.0;
const VISITED_BYTE: f64 = 0.035;
/// The cost of a multiplication in a factorisation, and of an entry of the factor.
const MULTIPLICATION: f64 = 0.03;
const FACTOR_ENTRY: f64 = 9.0;
/// A solve with a factor, for each of its entries. Ill-conditioned matrices take two.
const SUBSTITUTION: f64 = 1.5;
/// A host's parallel factorisation takes this many times as long as r3mg's would on as many threads.
const HOST_FACTOR: f64 = 3.0;
/// `L D U` has twice the entries of Cholesky's factor, and takes this many times as long to multiply.
const LU_WORK: f64 = 3.0;
/// Overlapping blocks multiply the cost of a setup and of an iteration by this.
pub(super) const OVERLAP: f64 = 5.0;
/// A batch of eight vectors costs as much as this many single ones.
const BATCH: f64 = 3.5;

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
    pub fn times(self, factor: f64) -> Self {
        Self { setup: factor * self.setup, iteration: factor * self.iteration }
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
    fn of_matrix(self, pass: Pass) -> f64 {
        pass.row * self.rows + pass.entry * self.entries
    }

    fn of_graph(self, pass: Pass) -> f64 {
        pass.row * self.distinct * self.rows + pass.entry * self.edges()
    }

    /// One iteration with a hierarchy of these `sizes`.
    pub fn iteration(self, sizes: &[Size]) -> f64 {
        let visit = |size: &Size| {
            size.visits as f64
                * (VISITED_ROW * size.rows as f64 + VISITED_BYTE * size.bytes_read as f64)
        };
        (self.of_matrix(KRYLOV) + sizes.iter().map(visit).sum::<f64>()) / self.ranks
    }

    /// The setup of such a hierarchy.
    pub fn setup(self, sizes: &[Size], settings: &Settings) -> f64 {
        let levels = sizes
            .iter()
            .map(|size| LEVEL.row * size.rows as f64 + LEVEL.entry * size.entries as f64);
        let embedding = if settings.features.made_up { self.of_matrix(EMBEDDING) } else { 0.0 };
        let pairing = if settings.by_graph() { self.of_matrix(PAIRING) } else { 0.0 };
        (levels.sum::<f64>() + embedding + pairing) / self.ranks
    }

    /// What a hierarchy on the graph would cost to set up, and for each iteration, before there is one.
    pub fn forecast(self, makes_up_points: bool) -> Price {
        let embedding = if makes_up_points { self.of_matrix(EMBEDDING) } else { 0.0 };
        Price {
            setup: (2.0 * self.of_matrix(LEVEL) + self.of_matrix(PAIRING) + embedding) / self.ranks,
            iteration: 5.0 * self.of_matrix(KRYLOV) / self.ranks,
        }
    }

    /// Likewise for boxes, whose coarse levels have few entries.
    pub fn forecast_for_boxes(self) -> Price {
        Self { entries: BOXES * self.entries, ..self }.forecast(false)
    }

    /// A pass that improves this many `vectors`, with a hierarchy whose `iteration` costs so
    /// much, and builds and probes another; and each iteration of that one.
    pub fn learning(self, vectors: usize, iteration: f64) -> Price {
        let cycles = if vectors == 1 { 1.0 } else { BATCH * vectors.div_ceil(8) as f64 };
        let dense = 0.5 * self.rows * vectors.pow(2) as f64 / self.ranks;
        let Price { setup, iteration: next } = self.forecast(false);
        let setup = if vectors == 1 { setup } else { 2.0 * setup };
        Price {
            setup: (learning_steps(vectors) / 3 + 1) as f64 * (cycles * iteration + dense)
                + setup
                + 3.0 * next,
            iteration: next,
        }
    }

    /// The edges of the graph that is ordered, in which rows with the same columns are one node.
    fn edges(self) -> f64 {
        self.entries * self.distinct.powi(2)
    }

    /// The share of the rows from which the fill is estimated. It falls as the graph grows.
    pub fn sampled_share(self) -> f64 {
        (SAMPLED / self.edges().sqrt()).min(1.0)
    }

    /// Finding the order, which one rank does alone.
    pub fn analysis(self) -> f64 {
        (ORDERING_READ * self.entries + self.of_graph(ORDERING))
            * if self.ranks > 1.0 { 2.0 } else { 1.0 }
    }

    /// What ordering and factorising are likely to cost at the least, before the order is known.
    pub fn least_factorisation(self) -> f64 {
        ANALYSES_PER_FACTOR * self.analysis()
    }

    /// Whether nested dissection is likely to save more than it costs on a factorisation of this `cost`.
    pub fn dissection_pays(self, cost: f64) -> bool {
        !self.by_host && DISSECTION_GAIN * cost > self.of_graph(DISSECTION)
    }

    /// Factorising in that order, and all the solves.
    pub fn factorisation(self, ordering: &Ordering, is_symmetric: bool) -> f64 {
        let (triangles, work) = if is_symmetric { (1.0, 1.0) } else { (2.0, LU_WORK) };
        let entries = triangles * ordering.entries;
        // A host shares out the factor's entries too, though not evenly.
        let sharing = if self.by_host { self.ranks.sqrt() } else { 1.0 };
        let serial = (FACTOR_ENTRY * entries + self.of_matrix(LEVEL)) / sharing;
        let total = MULTIPLICATION * work * ordering.multiplications / self.ranks
            + serial
            + self.solves * SUBSTITUTION * ordering.entries;
        if self.by_host { HOST_FACTOR * total } else { total }
    }
}
