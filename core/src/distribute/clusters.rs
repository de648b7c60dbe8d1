//! Bringing together rows that a partition has cut apart.
//!
//! A partitioner sees the graph and not its weights, so it cuts columns of thin cells, stiff islands
//! and the rows that a penalty ties. Neither a block nor an agglomerate reaches across ranks.
//! A *cluster* is a set of one rank's rows that strong connections join. One that is small, and connected to
//! another rank, joins its partners there.

use crate::agglomerate::{Nodes, single_rows};
use crate::matrix::{Groups, NO_GROUP, Operator, noise};
use crate::memory::{self, Collect, Grow};
use crate::parallel::Communicator;
use crate::survey::TIED_OVERLAP;
use crate::survey::is_tied;

/// A cluster is cut if this share of its energy lies in connections to other ranks. Moving more of them
/// would make the borders ragged.
const CUT_ENERGY: f64 = 0.7;
/// The most rows in a cluster that moves: of strong connections, and of ties. Larger ones would
/// unbalance the ranks.
const LARGEST_CLUSTER: usize = 100;
const LARGEST_TIED_CLUSTER: usize = 5000;
/// The tied rows that any rank may take in: those on both sides of a contact.
const MOST_ARRIVALS: usize = 2 * LARGEST_TIED_CLUSTER;
/// The most ranks across which a group of clusters is followed.
const CLUSTER_ROUNDS: usize = 16;

/// The label of a row whose cluster stays where it is.
const ANCHORED: u32 = NO_GROUP - 1;

/// Which couplings are strong connections.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Connections {
    /// Those that have this share of the strongest of both their rows.
    Strong(f64),
    /// The same, where each component follows its own, and leaves the others at its point behind.
    Lines(f64),
    /// The same in a discontinuous field. They join the rows at a point, which must share a block.
    Jumps(f64),
    /// Those that a smoother's patch would follow from a tied row.
    Ties,
}

/// New owners that keep each cluster on one rank, with the number of rows that move. Collective.
pub(super) fn cluster_owners(
    comm: &dyn Communicator,
    (operator, nodes, scale): (&Operator<'_>, &impl Nodes, &[f64]),
    connections: Connections,
) -> (Vec<u32>, usize) {
    let graph = StrongGraph::new(comm, operator, nodes, scale, connections);
    let (labels, count) = graph.cut_clusters();
    if comm.total(count) == 0 {
        return (Vec::new(), 0);
    }
    // Each group goes to its member of the highest claim. An anchored one outranks all others, and
    // the rest are scrambled, so that the ranks gain about as much as they lose.
    let claim = |priority: u32| u64::from(priority) << 32 | comm.rank() as u64;
    let first = comm.count_before(count);
    let scrambled = |cluster: usize| (noise((first + cluster) as u32).abs() * 1e9) as u32;
    let mut claims = (0..count).map(|cluster| claim(scrambled(cluster))).to_vec();
    let cut = (0..labels.len()).filter(|&row| labels[row] < ANCHORED).to_vec();
    for _ in 0..CLUSTER_ROUNDS {
        let of_row =
            |row: usize| claims.get(labels[row] as usize).copied().unwrap_or(claim(u32::MAX));
        let ghosts = operator.halo.fetch(comm, |row, words| words.add(of_row(row)));
        let mut is_changed = false;
        for &row in &cut {
            let offers = graph
                .connected(row)
                .filter_map(|(j, _)| Some(ghosts[j.checked_sub(labels.len())?]));
            let own = &mut claims[labels[row] as usize];
            let best = offers.fold(*own, u64::max);
            is_changed |= std::mem::replace(own, best) != best;
        }
        if !comm.any(is_changed) {
            break;
        }
    }
    let owner =
        |&label: &u32| claims.get(label as usize).map_or(comm.rank() as u32, |&claim| claim as u32);
    let mut owners = labels.iter().map(owner).to_vec();
    if connections == Connections::Ties {
        spare_crowded_ranks(comm, &mut owners);
    }
    let moved = comm.total(owners.iter().filter(|&&owner| owner as usize != comm.rank()).count());
    (owners, moved)
}

/// Cancels the moves to a rank that would gain more than both the mean load and [`MOST_ARRIVALS`],
/// as where ties run through the whole domain. Collective.
fn spare_crowded_ranks(comm: &dyn Communicator, owners: &mut [u32]) {
    let (rank, mut arrivals) = (comm.rank() as u32, vec![0.0; comm.size()]);
    owners.iter().filter(|&&to| to != rank).for_each(|&to| arrivals[to as usize] += 1.0);
    comm.sum(&mut arrivals);
    let [rows, ranks] = comm.totals([owners.len(), owners.len().min(1)]);
    let most = MOST_ARRIVALS.max(rows / ranks.max(1)) as f64;
    owners.iter_mut().filter(|to| arrivals[**to as usize] > most).for_each(|to| *to = rank);
}

struct StrongGraph<'a> {
    operator: &'a Operator<'a>,
    connections: Connections,
    /// These four go by column.
    scale: Vec<f64>,
    components: Vec<u64>,
    /// Connections are between constant functions, whose coefficients these are.
    constants: Vec<f64>,
    /// The size above which a row takes one of its entries for a connection.
    bars: Vec<f64>,
    /// The rows at each point, which stay together, and each row's point.
    point_blocks: Groups,
    point_block_of: Vec<u32>,
}

impl<'a> StrongGraph<'a> {
    fn new(
        comm: &dyn Communicator,
        operator: &'a Operator<'a>,
        nodes: &impl Nodes,
        scale: &[f64],
        connections: Connections,
    ) -> Self {
        let (point_block_of, count) = match connections {
            Connections::Lines(_) => single_rows(scale),
            _ => nodes.point_blocks(scale),
        };
        let components = operator.per_column(comm, |row| nodes.component(row).into());
        let scale = operator.real_per_column(comm, |row| scale[row]);
        let constants = operator.real_per_column(comm, |row| nodes.constant(row));
        let bar = |row: usize| match connections {
            Connections::Strong(share) | Connections::Lines(share) | Connections::Jumps(share) => {
                let sign = -operator.diagonal[row].signum();
                let pulls =
                    operator.entries(row).map(|(j, a)| sign * constants[row] * a * constants[j]);
                share * pulls.fold(0.0, |most, pull| if pull > most { pull } else { most })
            }
            Connections::Ties if is_tied(operator, row, |column| scale[column]) => TIED_OVERLAP,
            Connections::Ties => f64::INFINITY,
        };
        let bars = operator.real_per_column(comm, bar);
        Self {
            operator,
            connections,
            scale,
            components,
            constants,
            bars,
            point_blocks: Groups::from_labels(&point_block_of, count),
            point_block_of,
        }
    }

    /// A row's entries, as couplings between constants.
    fn couplings(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let constants = &self.constants;
        self.operator.entries(row).map(move |(j, a)| (j, constants[row] * a * constants[j]))
    }

    /// Those that are connections.
    fn connected(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let Self { operator, connections, scale, components, bars, .. } = self;
        let sign = -operator.diagonal[row].signum();
        self.couplings(row).filter(move |&(j, value)| {
            let is_strong = match connections {
                Connections::Strong(_) | Connections::Lines(_) | Connections::Jumps(_) => {
                    sign * value > bars[row].max(bars[j]) && components[j] == components[row]
                }
                Connections::Ties => (scale[row] * value * scale[j]).abs() > bars[row].min(bars[j]),
            };
            is_strong && scale[j] != 0.0 && scale[row] != 0.0
        })
    }

    /// Each row's cluster, if that is one of those which should move, and their number.
    fn cut_clusters(&self) -> (Vec<u32>, usize) {
        let rows = self.operator.rows();
        let largest = if self.connections == Connections::Ties {
            LARGEST_TIED_CLUSTER
        } else {
            LARGEST_CLUSTER
        };
        let (mut labels, mut count, mut members) = (memory::filled(NO_GROUP, rows), 0, Vec::new());
        let join = |row: usize, count: u32, labels: &mut [u32], members: &mut Vec<usize>| {
            for &row in self.point_blocks.group(self.point_block_of[row] as usize) {
                labels[row as usize] = count;
                members.add(row as usize);
            }
        };
        for seed in (0..rows).filter(|&row| !self.operator.remote.span(row).is_empty()) {
            if labels[seed] != NO_GROUP || !self.connected(seed).any(|(j, _)| j >= rows) {
                continue;
            }
            join(seed, count, &mut labels, &mut members);
            let (mut next, mut is_large) = (0, false);
            while next < members.len() && !is_large {
                for (j, _) in self.connected(members[next]).filter(|&(j, _)| j < rows) {
                    is_large |= labels[j] == ANCHORED;
                    if labels[j] == NO_GROUP {
                        join(j, count, &mut labels, &mut members);
                    }
                }
                is_large |= members.len() > largest;
                next += 1;
            }
            if !is_large
                && (!matches!(self.connections, Connections::Strong(_) | Connections::Lines(_))
                    || self.hangs_on_other_ranks(&members, &labels))
            {
                count += 1;
            } else {
                members.iter().for_each(|&row| labels[row] = ANCHORED);
            }
            members.clear();
        }
        (labels, count as usize)
    }

    /// Whether a constant on a cluster's `members` owes most of its energy to connections with other ranks.
    /// Then the whole group can move at little cost, and no smoother on its parts will find that out.
    fn hangs_on_other_ranks(&self, members: &[usize], labels: &[u32]) -> bool {
        let (mut energy, mut across) = (0.0, 0.0);
        for &row in members {
            let is_kin = |j: usize| {
                labels.get(j) == Some(&labels[row]) && self.components[j] == self.components[row]
            };
            energy +=
                self.couplings(row).filter(|&(j, _)| is_kin(j)).map(|entry| entry.1).sum::<f64>();
            across -= self
                .connected(row)
                .filter(|&(j, _)| j >= labels.len())
                .map(|entry| entry.1)
                .sum::<f64>();
        }
        across.abs() > CUT_ENERGY * energy.abs()
    }
}
