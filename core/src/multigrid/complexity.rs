//! The size of a Galerkin product, before it is formed.
//!
//! On a mesh an agglomerate has few neighbours, so each level has fewer entries than the last. On a graph
//! with long links nearly every entry joins another pair of them, and becomes a dense block.

use crate::agglomerate::{Agglomerates, Nodes};
use crate::matrix::{Operator, sample};
use crate::memory::{self, Grow};
use crate::parallel::Communicator;

/// The agglomerates of each rank whose neighbours are counted.
const SAMPLE: usize = 100;

/// About how many entries the next level has on all ranks, with up to this many `functions` on each
/// agglomerate. Collective.
pub(super) fn coarse_entries(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    nodes: &impl Nodes,
    agglomerates: &Agglomerates,
    functions: usize,
) -> f64 {
    const LEFT_OUT: u32 = u32::MAX;
    let rows = |index: usize| agglomerates.members(index).flat_map(|node| nodes.rows(node));
    let (mut owners, mut sizes) =
        (memory::filled(LEFT_OUT, operator.rows()), memory::populated(agglomerates.count()));
    for index in 0..agglomerates.count() {
        sizes
            .push(rows(index).inspect(|&row| owners[row] = index as u32).count().min(functions)
                as u64);
    }
    // An agglomerate goes by one word, with its number above and its functions below.
    let word = |row: usize| {
        sizes.get(owners[row] as usize).map_or(0, |size| u64::from(owners[row]) << 32 | size)
    };
    let of_ghosts = operator.halo.fetch(comm, |row, words| words.add(word(row)));
    let (mut neighbours, mut entries) = (Vec::new(), 0.0);
    for index in sample(agglomerates.count(), SAMPLE) {
        let mut meet = |neighbour: (usize, u64)| {
            if neighbours.last() != Some(&neighbour) {
                neighbours.add(neighbour);
            }
        };
        for row in rows(index) {
            operator.local.entries(row).for_each(|(column, _)| meet((comm.rank(), word(column))));
            operator
                .remote
                .entries(row)
                .for_each(|(j, _)| meet((operator.ghosts[j].rank as usize, of_ghosts[j])));
        }
        neighbours.sort_unstable();
        neighbours.dedup();
        let columns: u64 = neighbours.drain(..).map(|(_, word)| word & u64::from(u32::MAX)).sum();
        entries += (sizes[index] * columns) as f64;
    }
    comm.sums([entries * (agglomerates.count() as f64 / SAMPLE as f64).max(1.0)])[0]
}
