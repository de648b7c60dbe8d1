//! The graph of a level's strong couplings.
//!
//! A *vertex* is the rows at one point, or of one box. An edge's *weight* is the energy that it costs
//! to give its two ends different constants, and a vertex's *mass* is its share of the diagonal.

use super::{Nodes, Ungrouped};
use crate::matrix::simd::{Isa, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Groups, NO_GROUP, RowBuffer, span};
use crate::memory::{self, Collect, Grow};
use crate::options::Kernels;
use crate::presets::Strength;
use std::hint::select_unpredictable;
use std::iter::once;

/// An edge is dropped below this share of its vertex's strongest: as a rule, and between the
/// blocks of a rough vector problem. Weaker edges cost time and lead pairs astray, but fewer strand vertices.
const WEAKEST_EDGE: f64 = 0.25;
const WEAKEST_BLOCK_EDGE: f64 = 0.45;
/// It is also dropped below this multiple of the vertex's largest positive entry, unless it has this
/// share of the strongest. That keeps pairs from crossing the weak direction of thin cells.
const CANCELLED_EDGE: f64 = 1.3;
const SURE_EDGE: f64 = 0.6;

/// Candidates agree fully once the squared sine of their angle is below this, as rounding has it.
const ALIGNED: f32 = 1e-6;

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub to: u32,
    pub weight: f32,
}

/// An edge that matters to only one of its ends may be listed only there.
pub(super) struct Graph {
    starts: Vec<u32>,
    edges: Vec<Edge>,
    pub masses: Vec<f32>,
}

/// Sums numbers by vertex, one row of a graph at a time.
struct Accumulator {
    /// Where each vertex is in `sums`, if it is there.
    places: Vec<u32>,
    /// Those beyond the first `count` mean nothing.
    sums: Vec<(u32, f64)>,
    count: usize,
}

impl Accumulator {
    fn new(vertices: usize) -> Self {
        Self { places: memory::filled(0, vertices), sums: Vec::new(), count: 0 }
    }

    /// Lends the next places, for this many terms.
    #[inline(always)]
    fn room(&mut self, terms: usize) -> &mut [(u32, f64)] {
        if self.sums.len() < self.count + terms {
            self.sums.resize_to(self.count + terms, (NO_GROUP, 0.0));
        }
        &mut self.sums[self.count..][..terms]
    }

    /// Adds up to `most` of these `terms`, without branches: whether a vertex is new is a coin toss.
    #[inline(always)]
    fn add(&mut self, most: usize, terms: impl Iterator<Item = (u32, f64)>) {
        self.room(most);
        let (places, sums, mut count) = (&mut self.places[..], &mut self.sums[..], self.count);
        for (vertex, value) in terms {
            sums[count] = (vertex, 0.0);
            let place = count.min(places[vertex as usize] as usize);
            let place = select_unpredictable(sums[place].0 == vertex, place, count);
            sums[place].1 += value;
            places[vertex as usize] = place as u32;
            count += usize::from(place == count);
        }
        self.count = count;
    }

    /// The sums, in the order in which their vertices came. The next row starts afresh.
    #[inline(always)]
    fn take(&mut self) -> &mut [(u32, f64)] {
        &mut self.sums[..std::mem::take(&mut self.count)]
    }
}

impl Graph {
    fn reserved(vertices: usize, edges: usize) -> Self {
        let mut starts = memory::populated(vertices + 1);
        starts.push(0);
        Self { starts, edges: memory::reserved(edges), masses: memory::populated(vertices) }
    }

    /// The graph of this rank's `vertices`, which are groups of rows; `vertex_of` is each row's.
    pub fn new(
        level: &Ungrouped<'_, impl Nodes>,
        vertices: &Groups,
        vertex_of: &[u32],
        strength: Strength,
    ) -> Self {
        match strength {
            Strength::Pull | Strength::BlockNorm => {
                Self::of_constants(level, vertices, vertex_of, strength == Strength::BlockNorm)
            }
            _ => Self::of_candidates(level, vertices, vertex_of, strength == Strength::Affinity),
        }
    }

    fn of_constants(
        level: &Ungrouped<'_, impl Nodes>,
        vertices: &Groups,
        vertex_of: &[u32],
        by_norm: bool,
    ) -> Self {
        let Ungrouped { operator, nodes, .. } = *level;
        let rows = || vertices.items.iter().map(|&row| row as usize);
        let energy = |row: usize| operator.diagonal[row] * nodes.constant(row).powi(2);
        let largest = rows()
            .map(energy)
            .fold(0.0, |most: f64, e| if e.abs() > most.abs() { e } else { most });
        // The weight is the negative part of the entry, since a positive one pulls nothing together.
        let has_several = |rows: &[u32]| {
            rows.iter()
                .any(|&row| nodes.component(row as usize) != nodes.component(rows[0] as usize))
        };
        let by_norm = by_norm
            && 2 * vertices.iter().filter(|rows| has_several(rows)).count() > vertices.count();
        let mut graph = Self::reserved(vertices.count(), operator.local.entry_count() / 4);
        let mut sums = Accumulator::new(vertices.count());
        let is_plain = vertices.items.len() == vertices.count();
        let weakest = if by_norm { WEAKEST_BLOCK_EDGE } else { WEAKEST_EDGE };
        let mut buffer = RowBuffer::default();
        for (rows, vertex) in vertices.iter().zip(0..) {
            for row in rows.iter().map(|&row| row as usize) {
                let (unit, component) = (nodes.constant(row) / largest, nodes.component(row));
                let (columns, values) = operator.local.read(row, &mut buffer);
                let length = columns.len();
                let weights = columns.iter().zip(values).map(|(&column, value)| {
                    let column = column as usize;
                    let counts = vertex_of[column] != NO_GROUP
                        && (by_norm || nodes.component(column) == component);
                    (
                        vertex_of[column],
                        if counts { -unit * value * nodes.constant(column) } else { 0.0 },
                    )
                });
                if is_plain {
                    sums.room(length).iter_mut().zip(weights).for_each(|(sum, term)| *sum = term);
                    sums.count = length;
                } else {
                    let terms = weights.filter(|entry| entry.1 != 0.0);
                    sums.add(
                        length,
                        terms.map(|(other, w)| (other, if by_norm { w * w } else { w })),
                    );
                }
            }
            let sums = sums.take();
            if by_norm {
                sums.iter_mut().for_each(|(_, sum)| *sum = sum.sqrt());
            }
            let (mut mass, mut cancelled, mut strongest) = (0.0, 0.0, 0.0);
            for (other, w) in sums.iter_mut() {
                if *other == vertex {
                    mass = std::mem::take(w).abs();
                }
                cancelled = if *w < cancelled { *w } else { cancelled };
                strongest = if *w > strongest { *w } else { strongest };
            }
            // A negative entry that is no larger than the row's positive ones is an echo of the mass
            // matrix across a weak direction. Summed over a group, such entries cancel.
            let floor =
                (-CANCELLED_EDGE * cancelled).max(weakest * strongest).min(SURE_EDGE * strongest);
            graph.push(mass as f32, sums, floor);
        }
        graph
    }

    /// A coupling, at unit diagonal, counts the more the better the candidates agree across it.
    fn of_candidates(
        level: &Ungrouped<'_, impl Nodes>,
        vertices: &Groups,
        vertex_of: &[u32],
        by_affinity: bool,
    ) -> Self {
        let Ungrouped { operator, nodes, .. } = *level;
        let unit = operator.diagonal.iter().map(|entry| entry.abs().sqrt().recip()).to_vec();
        let (mut directions, mut height) = (Aligned::<f32>::default(), 0);
        for row in (0..operator.rows()).filter(|_| by_affinity) {
            let candidates = nodes.candidates(row);
            let length =
                candidates.iter().map(|x| x * x).sum::<f64>().sqrt().max(f64::MIN_POSITIVE);
            height = candidates.len().div_ceil(WIDTH);
            for part in candidates.chunks(WIDTH) {
                directions
                    .append(&[std::array::from_fn(|k| part.get(k).map_or(0.0, |x| x / length))], 0);
            }
        }
        let mut graph = Self::reserved(vertices.count(), operator.local.entry_count() / 4);
        let (mut sums, mut terms) = (Accumulator::new(vertices.count()), Vec::new());
        vectorized!(Isa::widest(Kernels::Avx2), f32, |simd| for (rows, vertex) in
            vertices.iter().zip(0..)
        {
            for row in rows.iter().map(|&row| row as usize) {
                let own = &directions[row * height..][..height];
                for (column, value) in operator.local.entries(row) {
                    let other = vertex_of[column];
                    if other != vertex && other != NO_GROUP {
                        let cosine: f32 = simd.dot(own, &directions[column * height..][..height]);
                        let coupling = value * unit[row] * unit[column];
                        let apart = (1.0 + ALIGNED - cosine * cosine).max(ALIGNED);
                        let term = coupling * coupling / f64::from(apart);
                        match terms.last_mut() {
                            Some((last, sum)) if *last == other => *sum += term,
                            _ => terms.add((other, term)),
                        }
                    }
                }
                sums.add(terms.len(), terms.drain(..));
            }
            let sums = sums.take();
            sums.iter_mut().for_each(|(_, sum)| *sum = sum.sqrt());
            let weights = sums.iter().map(|entry| entry.1);
            let (total, strongest) = (weights.clone().sum::<f64>(), weights.fold(0.0, f64::max));
            graph.push(total as f32, sums, WEAKEST_EDGE * strongest);
        });
        graph
    }

    /// Adds a vertex with those of the `sums` that exceed `floor` for edges.
    #[inline(always)]
    fn push(&mut self, mass: f32, sums: &mut [(u32, f64)], floor: f64) {
        let mut kept = 0;
        for at in 0..sums.len() {
            let sum = sums[at];
            sums[kept] = sum;
            kept += usize::from(sum.1 > floor);
        }
        self.edges
            .add_all(sums[..kept].iter().map(|&(to, weight)| Edge { to, weight: weight as f32 }));
        memory::grown(&self.edges, self.edges.capacity(), kept);
        self.starts.push(self.edges.len() as u32);
        self.masses.push(mass.max(f32::MIN_POSITIVE));
    }

    pub fn count(&self) -> usize {
        self.masses.len()
    }

    pub fn share_without_edges(&self) -> f64 {
        self.starts.windows(2).filter(|ends| ends[0] == ends[1]).count() as f64
            / self.count() as f64
    }

    #[inline(always)]
    pub fn edges(&self, vertex: usize) -> &[Edge] {
        &self.edges[span(&self.starts, vertex)]
    }

    /// The graph of `groups` of vertices, with weights and masses summed. `labels` is each one's group.
    pub fn contract(&self, groups: &Groups, labels: &[u32]) -> Self {
        let mut graph = Self::reserved(groups.count(), self.edges.len() + groups.count());
        let mut sums = Accumulator::new(groups.count());
        for (members, group) in groups.iter().zip(0..) {
            sums.add(1, once((group, 0.0)));
            for edges in members.iter().map(|&vertex| self.edges(vertex as usize)) {
                let terms = edges.iter().map(|edge| (labels[edge.to as usize], edge.weight.into()));
                sums.add(edges.len(), terms);
            }
            graph.push(
                members.iter().map(|&vertex| self.masses[vertex as usize]).sum(),
                &mut sums.take()[1..],
                0.0,
            );
        }
        graph
    }
}
