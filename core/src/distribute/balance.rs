//! Which ranks should work on a level.

use super::Distributed;
use super::clusters::{Connections, cluster_owners};
use crate::agglomerate::{Boxes, Nodes};
use crate::matrix::{Operator, noise};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Communicator, partition};
use crate::presets::Clusters;
use crate::survey::{Bounds, Metric, Points};

/// Rows are partitioned anew if this share of the entries crosses ranks, as in a random order, and
/// the new cut is at most this share of the old.
const ENTANGLED: f64 = 0.125;
const WORTH_MOVING: f64 = 2.0 / 3.0;
/// Parts grow from this many seeds a rank, and the chance of a new seed by this factor each round.
const SEEDS_PER_RANK: f64 = 2.0;
const SEED_GROWTH: f64 = 1.15;
/// A partition is ragged if its ranks' boxes add up to this many times the whole one.
const RAGGED: f64 = 1.2;
/// A connection has this share of the strongest entry of both its rows: on the finest level, and
/// below. Lower shares keep more together, in clusters that may grow too large to move.
const FINEST_CONNECTION: f64 = 0.5;
const COARSE_CONNECTION: f64 = 0.25;

/// Moves a coarse level to fewer ranks if it is spread too thinly, and joins the stiff islands that
/// were too large to move on the finer levels.
pub(crate) fn settle_coarse(
    comm: &dyn Communicator,
    clusters: Clusters,
    level: &mut Distributed<'_, Boxes>,
) {
    let rows = level.scale.len();
    let [total, ranks] = comm.totals([rows, rows.min(1)]);
    if let Some(groups) = partition::fewer_ranks(total, ranks) {
        level.move_to(comm, &memory::filled(partition::join_ranks(comm, rows, groups), rows));
    }
    if comm.size() > 1
        && clusters.coarse
        && let (owners, 1..) = cluster_owners(
            comm,
            (level.operator(), &level.nodes, &level.scale),
            Connections::Strong(COARSE_CONNECTION),
        )
    {
        level.move_to(comm, &owners);
    }
}

/// Moves rows so that no small group of strongly coupled ones is split between ranks.
pub(crate) fn join_clusters(
    comm: &dyn Communicator,
    clusters: Clusters,
    metric: Metric,
    level: &mut Distributed<'_, Points<'_>>,
) {
    let join = |level: &Distributed<'_, Points<'_>>, connections| {
        cluster_owners(comm, (level.operator(), &level.nodes, &level.scale), connections)
    };
    if clusters.boxes && is_ragged(comm, &level.nodes) {
        level.move_to(
            comm,
            &partition::compact_parts(comm, level.scale.len(), |row| level.nodes.point(row)),
        );
    }
    if clusters.finest {
        let connections = if clusters.by_jumps {
            Connections::Jumps(FINEST_CONNECTION)
        } else if clusters.by_component {
            Connections::Lines(FINEST_CONNECTION)
        } else {
            Connections::Strong(FINEST_CONNECTION)
        };
        let (mut owners, mut moved) = join(level, connections);
        // A cut that runs against the grain everywhere would leave the ranks' rows interleaved.
        if clusters.by_points && moved as f64 > ENTANGLED * level.active_rows(comm) as f64 {
            let point = |row: usize| metric.apply(level.nodes.point(row));
            level.move_to(comm, &partition::compact_parts(comm, level.scale.len(), point));
            (owners, moved) = join(level, connections);
        }
        if moved > 0 {
            level.move_to(comm, &owners);
        }
    }
    if clusters.ties
        && let (owners, 1..) = join(level, Connections::Ties)
    {
        level.move_to(comm, &owners);
    }
}

/// Whether the ranks' bounding boxes overlap, so that whole boxes of points cannot tile them.
fn is_ragged(comm: &dyn Communicator, points: &Points<'_>) -> bool {
    let own = Bounds::around((0..points.rows).map(|row| points.bounds(row)));
    let low = own.low.map(|x| comm.smallest(x));
    let all = Bounds { low, high: own.high.map(|x| comm.largest(x)) };
    let shares = (0..3)
        .filter(|&axis| all.side(axis) > 0.0)
        .map(|axis| own.side(axis).max(0.0) / all.side(axis));
    comm.sums([shares.product()])[0] > RAGGED
}

/// New owners, if the ranks' rows are so entangled that it pays to move them into compact parts.
pub(crate) fn compact_owners(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: Option<&Points<'_>>,
) -> Option<Vec<u32>> {
    let [cut, entries] = comm.totals([operator.remote.entry_count(), operator.entry_count()]);
    if cut as f64 <= ENTANGLED * entries as f64 {
        return None;
    }
    let owners = match points {
        Some(points) => partition::compact_parts(comm, operator.rows(), |row| points.point(row)),
        None => grow_parts(comm, operator),
    };
    let of_column = operator.per_column(comm, |row| owners[row].into());
    let crossing =
        |row: usize| operator.entries(row).filter(|&(j, _)| of_column[j] != of_column[row]).count();
    let new_cut = comm.total((0..operator.rows()).map(crossing).sum());
    (new_cut as f64 <= WORTH_MOVING * cut as f64).then_some(owners)
}

/// Compact parts without coordinates. Each rank sows a few seeds, whose parts grow by one layer of
/// neighbours in each round. Ever more rows that are still free become seeds too (after Miller, Peng
/// and Xu, 2013), so the rounds grow only with the logarithm of the size.
fn grow_parts(comm: &dyn Communicator, operator: &Operator<'_>) -> Vec<u32> {
    const FREE: u32 = u32::MAX;
    let (rows, first) = (operator.rows(), comm.count_before(operator.rows()));
    let mut chance = SEEDS_PER_RANK * comm.size() as f64 / comm.total(rows) as f64;
    let (mut owners, mut free) = (memory::filled(FREE, rows), (0..rows).to_vec());
    let mut ranks = (0..).map(|seed: usize| ((comm.rank() + seed) % comm.size()) as u32);
    while comm.any(!free.is_empty()) {
        let ghosts = operator.halo.fetch(comm, |row, words| words.add(owners[row].into()));
        let owner_of = |j: usize| owners.get(j).copied().unwrap_or_else(|| ghosts[j - rows] as u32);
        let mut claim = |row: usize| {
            let is_seed = noise((first + row) as u32).abs() < chance;
            let reached =
                operator.entries(row).map(|(j, _)| owner_of(j)).find(|&owner| owner != FREE);
            reached.or_else(|| ranks.next().filter(|_| is_seed)).unwrap_or(FREE)
        };
        let claims = free.iter().map(|&row| claim(row)).to_vec();
        free.iter().zip(claims).for_each(|(&row, owner)| owners[row] = owner);
        free.retain(|&row| owners[row] == FREE);
        chance *= SEED_GROWTH;
    }
    owners
}
