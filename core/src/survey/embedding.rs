//! Coordinates made up from the matrix's graph.
//!
//! The polynomials need functions that are smooth and independent near each point, and not the true
//! shape. The graph is coarsened until each connected *body* is small and on one rank. There it is
//! laid out by its [`landmarks`](super::landmarks), and on the way back each finer graph takes its
//! points from the coarser one and averages them. So the work is linear, and the rounds of messages
//! grow only with the number of levels.

use super::Points;
use super::landmarks::LARGEST_BODY;
use super::landmarks::lay_out_small_bodies;
use super::smoothing::{
    Homogeneous, add_scaled, placed_rows, plain, relax, update_ghosts, weighted_sum,
};
use crate::matrix::simd::{Isa, vectorized};
use crate::matrix::{Groups, NO_GROUP, Operator, OperatorBuilder, RowBuffer};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::options::Kernels;
use crate::parallel::{Address, Communicator, Redistribution, partition};

/// The most neighbours that a node of a twice coarsened mesh has, in one and in two dimensions.
const MOST_NEIGHBOURS: [f64; 2] = [3.0, 9.0];
/// Coarsening has stalled at the ranks' borders if it keeps this share of the nodes.
const STALLED_GRAPH: f64 = 0.7;

/// Gives `points` their coordinates and dimension. Collective.
pub(crate) fn make_up_coordinates(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &mut Points<'_>,
    scale: &[f64],
) {
    let placed = placed_rows(comm, operator, scale);
    let mut embedding = Embedding { comm, coarsenings: 0, degree: 0.0 };
    let mut x = embedding.refine(operator, &placed);
    // The matrix's values smooth the points only if it takes constants for smooth.
    if points.vectors.count == 0 {
        relax(comm, operator, points, &placed, &mut x);
    }
    // The components at a point must agree on where it is, or the rotations are lost.
    for rows in points.blocks().iter().flat_map(Groups::iter) {
        let sum = rows.iter().fold([0.0; 4], |sum, &row| add_scaled(sum, 1.0, &x[row as usize]));
        rows.iter().for_each(|&row| x[row as usize] = sum.map(|total| total / sum[3].max(1.0)));
    }
    points.dimension = 1 + MOST_NEIGHBOURS.iter().filter(|&&most| embedding.degree > most).count();
    points.coordinates = points.flatten(|row| plain(x[row])).into();
}

struct Embedding<'a> {
    comm: &'a dyn Communicator,
    coarsenings: usize,
    /// That of an edge's usual end after two of those. Then the element no longer shows, and the
    /// degree tells the dimension.
    degree: f64,
}

impl Embedding<'_> {
    /// Points for the `wanted` nodes of a graph, from those of a coarser one.
    fn refine(&mut self, graph: &Operator<'_>, wanted: &[bool]) -> Vec<Homogeneous> {
        let (labels, count) = neighbourhoods(graph, wanted);
        let coarse = contract(self.comm, graph, &labels, count);
        let [before, after] = self.comm.totals([wanted.iter().filter(|&&is| is).count(), count]);
        self.note_coarsening(&coarse);
        let coarse = self.embed(&coarse, after as f64 > STALLED_GRAPH * before as f64);
        let mut x = memory::populated(graph.rows() + graph.ghosts.len());
        x.extend(
            labels.iter().map(|&label| coarse.get(label as usize).copied().unwrap_or([0.0; 4])),
        );
        average(self.comm, graph, wanted, &mut x);
        x
    }

    /// Points for all nodes of a coarse graph. If it is thinly spread, or coarsening has `stalled`
    /// at the ranks' borders, it first moves to fewer ranks.
    fn embed(&mut self, graph: &Operator<'_>, stalled: bool) -> Vec<Homogeneous> {
        let (comm, rows) = (self.comm, graph.rows());
        let [total, ranks] = comm.totals([rows, rows.min(1)]);
        let fewer = (total / LARGEST_BODY).max(1);
        if let Some(groups) = (fewer < ranks / 2 || fewer == 1)
            .then_some(fewer)
            .or(stalled.then_some(ranks / 2))
            .filter(|_| ranks > 1)
        {
            let owners = memory::filled(partition::join_ranks(comm, rows, groups), rows);
            let moved = Redistribution::new(comm, &owners);
            let x = self.embed_here(&graph.redistribute(comm, &moved));
            let axes = [0, 1, 2].map(|axis| moved.carry_back(comm, |row| x[row][axis].to_bits()));
            let point = |row: usize| {
                [0, 1, 2, 3].map(|k| axes.get(k).map_or(1.0, |axis| f64::from_bits(axis[row])))
            };
            return (0..rows).map(point).to_vec();
        }
        self.embed_here(graph)
    }

    fn embed_here(&mut self, graph: &Operator<'_>) -> Vec<Homogeneous> {
        let mut x = lay_out_small_bodies(graph);
        let laid_out = x.iter().map(|point| point[3] != 0.0).to_vec();
        average(self.comm, graph, &laid_out, &mut x);
        let rest = laid_out.iter().map(|&done| !done).to_vec();
        if self.comm.any(rest.contains(&true)) {
            for ((x, refined), &rest) in x.iter_mut().zip(self.refine(graph, &rest)).zip(&rest) {
                *x = if rest { refined } else { *x };
            }
        } else if self.coarsenings == 1 {
            let (labels, count) = neighbourhoods(graph, &laid_out);
            self.note_coarsening(&contract(self.comm, graph, &labels, count));
        }
        x
    }

    fn note_coarsening(&mut self, coarse: &Operator<'_>) {
        self.coarsenings += 1;
        if self.coarsenings == 2 {
            // Weighing by edges lets the part of the highest dimension decide.
            let degrees = (0..coarse.rows()).map(|row| coarse.row_length(row) as f64 - 1.0);
            let [squares, edges] =
                self.comm.sums([degrees.clone().map(|d| d * d).sum(), degrees.sum()]);
            self.degree = squares / edges.max(1.0);
        }
    }
}

/// Groups each `wanted` node that is still free with its free neighbours on this rank. Returns each
/// node's group, and the number of groups.
fn neighbourhoods(graph: &Operator<'_>, wanted: &[bool]) -> (Vec<u32>, usize) {
    let (mut labels, mut count) = (memory::filled(NO_GROUP, graph.rows()), 0);
    for root in 0..graph.rows() {
        if !wanted[root] || labels[root] != NO_GROUP {
            continue;
        }
        let (mut is_alone, mut taken) = (true, NO_GROUP);
        for node in graph.local.entries(root).map(|(node, _)| node) {
            if node != root && wanted[node] {
                is_alone &= labels[node] != NO_GROUP;
                labels[node] = labels[node].min(count);
                taken = labels[node];
            }
        }
        // A node whose neighbours are all taken joins one of them, so that stars shrink too.
        labels[root] = if is_alone && taken != NO_GROUP { taken } else { count };
        count += u32::from(labels[root] == count);
    }
    (labels, count as usize)
}

/// The graph of the `count` groups that `labels` name, each joined to itself too.
fn contract(
    comm: &dyn Communicator,
    graph: &Operator<'_>,
    labels: &[u32],
    count: usize,
) -> Operator<'static> {
    let foreign = graph.halo.fetch(comm, |row, words| words.add(labels[row].into()));
    let mut coarse = OperatorBuilder::new(comm, 8 * count);
    // The last group that met each group. The extra place is for the nodes that are in none.
    let (mut met_by, mut remote) = (memory::filled(NO_GROUP, count + 1), Vec::new());
    for (members, group) in Groups::from_labels(labels, count).iter().zip(0..) {
        (met_by[group as usize], met_by[count]) = (group, group);
        coarse.push(Address::new(comm.rank(), group as usize), 1.0);
        let mut previous = &[][..];
        for row in members.iter().map(|&row| row as usize) {
            let columns = graph.local.stored(row).0;
            // The rows inside a cell of high degree all have the same columns.
            if std::mem::replace(&mut previous, columns) != columns {
                for other in
                    graph.local.entries(row).map(|(node, _)| count.min(labels[node] as usize))
                {
                    if met_by[other] != group {
                        met_by[other] = group;
                        coarse.push(Address::new(comm.rank(), other), 1.0);
                    }
                }
            }
            let address =
                |ghost: usize| Address { index: foreign[ghost] as u32, ..graph.ghosts[ghost] };
            remote.add_all(graph.remote.entries(row).map(|(ghost, _)| address(ghost)));
        }
        remote.sort_unstable();
        remote.dedup();
        remote
            .drain(..)
            .filter(|other| other.index != NO_GROUP)
            .for_each(|other| coarse.push(other, 1.0));
        coarse.end_row();
    }
    coarse.finish(comm)
}

/// Moves each `wanted` node to the mean of its neighbours.
fn average(
    comm: &dyn Communicator,
    graph: &Operator<'_>,
    wanted: &[bool],
    x: &mut Vec<Homogeneous>,
) {
    let (rows, buffer) = (graph.rows(), &mut RowBuffer::default());
    update_ghosts(comm, graph, x);
    vectorized!(Isa::widest(Kernels::Avx2), f64, |_simd| for row in 0..rows {
        Prefetch::FORWARD.of(graph.local.stored(row).0);
        if !wanted[row] {
            continue;
        }
        let sum = weighted_sum(graph, row, x, buffer, |_, _| 1.0);
        x[row] = add_scaled([0.0; 4], sum[3].recip(), &sum);
        x[row][3] = 1.0;
    });
}
