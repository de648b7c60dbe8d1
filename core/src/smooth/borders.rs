//! The order in which ranks share a sweep, so that it is a true Gauss-Seidel sweep of the whole level.
//!
//! A rank works in three *stages*. The first has no row that is coupled to an earlier rank, and the
//! last none that is coupled to a later one. It receives from the earlier ranks after the first
//! stage, and sends to the later ones after the second. Only rows between both kinds of neighbour
//! need be in the second, so the ranks do most of their work at the same time (after Adams, 2001).

use crate::agglomerate::{Agglomerates, Nodes};
use crate::matrix::Operator;
use crate::memory::{self, Collect};
use crate::parallel::{Colouring, Communicator, Side};
use std::ops::Range;

/// The sides of the ranks that some rows read or are read by, as a set of bits.
pub(super) type Sides = u8;

const EARLIER: Sides = 1 << Side::Earlier as u8;
const LATER: Sides = 1 << Side::Later as u8;

/// Where a level's rows meet those of other ranks.
#[derive(Default)]
pub(crate) struct Borders {
    pub(super) colouring: Colouring,
    /// For each row; empty if the rank has no neighbours.
    sides: Vec<Sides>,
}

impl Borders {
    /// Collective.
    pub fn new(comm: &dyn Communicator, operator: &Operator<'_>) -> Self {
        let colouring = Colouring::new(comm, &operator.halo);
        if operator.halo.neighbours().is_empty() {
            return Self { colouring, sides: Vec::new() };
        }
        let bit = |rank: usize| 1 << colouring.side(rank) as u8;
        let of_ghost = operator.ghosts.iter().map(|ghost| bit(ghost.rank as usize)).to_vec();
        let read = |row| operator.remote.entries(row).fold(0, |all, (j, _)| all | of_ghost[j]);
        let mut sides = (0..operator.rows()).map(read).to_vec();
        for (rank, rows) in operator.halo.readers() {
            rows.iter().for_each(|&row| sides[row as usize] |= bit(*rank));
        }
        Self { colouring, sides }
    }

    pub(super) fn of_rows(&self, rows: impl Iterator<Item = usize>) -> Sides {
        if self.sides.is_empty() {
            return 0;
        }
        rows.fold(0, |all, row| all | self.sides.get(row).unwrap_or(&0))
    }

    /// Puts `agglomerates` in the order of the stages.
    pub fn arrange(&self, agglomerates: &mut Agglomerates, nodes: &impl Nodes) {
        if !self.sides.is_empty() {
            let rows = |index| agglomerates.members(index).flat_map(|node| nodes.rows(node));
            let sides = (0..agglomerates.count()).map(|index| self.of_rows(rows(index))).to_vec();
            agglomerates.reorder(&order_by_stage(&sides));
        }
    }
}

/// An order of items with these `sides` that keeps the second stage short, and the others equal.
/// Within a stage the order stays as it was.
pub(super) fn order_by_stage(sides: &[Sides]) -> Vec<u32> {
    let count = |wanted: Sides| sides.iter().filter(|&&sides| sides == wanted).count();
    let mut early_interior = (count(0) + count(EARLIER)).saturating_sub(count(LATER)) / 2;
    let mut stage = |sides: Sides| match sides {
        0 if early_interior > 0 => {
            early_interior -= 1;
            0
        }
        LATER => 0,
        0 | EARLIER => 2,
        _ => 1,
    };
    let stages = sides.iter().map(|&sides| stage(sides)).to_vec();
    let mut order = memory::populated(sides.len());
    for stage in 0..3 {
        order.extend((0..sides.len() as u32).filter(|&item| stages[item as usize] == stage));
    }
    order
}

/// The three stages, as ranges of the blocks in a sweep.
pub(super) type Stages = [Range<usize>; 3];

/// The stages of blocks with these `sides`, which are sound in any order.
pub(super) fn stages(sides: &[Sides]) -> Stages {
    let must_receive = sides.iter().position(|sides| sides & EARLIER != 0).unwrap_or(sides.len());
    let may_send = sides.iter().rposition(|sides| sides & LATER != 0).map_or(0, |last| last + 1);
    // Where there is a choice, ranks meet half way, so that none waits for another.
    let first = must_receive.min(may_send.max(sides.len() / 2));
    let second = may_send.max(first);
    [0..first, first..second, second..sides.len()]
}
