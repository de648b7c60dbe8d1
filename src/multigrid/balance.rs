//! Which ranks should work on a level.

use super::healing::{Bonds, healed_owners};
use crate::agglomerate::{Boxes, Nodes};
use crate::error::Result;
use crate::matrix::{Operator, noise};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Communicator, Redistribution, partition};
use crate::presets::{Features, Settings};
use crate::survey::{Bounds, Metric, Points};
use crate::tuning::{BOND, ENTANGLED, RAGGED, SEED_GROWTH, SEEDS_PER_RANK, WORTH_MOVING};
use std::ops::Deref;

/// A level's matrix: the caller's, or one of r3mg's own.
pub(super) enum Held<'a> {
    Borrowed(&'a Operator<'a>),
    Owned(Box<Operator<'a>>),
}

impl<'a> Deref for Held<'a> {
    type Target = Operator<'a>;

    fn deref(&self) -> &Operator<'a> {
        match self {
            Self::Borrowed(operator) => operator,
            Self::Owned(operator) => operator,
        }
    }
}

/// A level's matrix and nodes, on whichever ranks have them so far.
pub(super) struct Distributed<'a, N> {
    operator: Held<'a>,
    pub nodes: N,
    pub scale: Vec<f64>,
    pub redistributions: Vec<Redistribution>,
}

impl<'a, N: Nodes> Distributed<'a, N> {
    pub fn borrowing(operator: &'a Operator<'a>, nodes: N, scale: Vec<f64>) -> Self {
        Self { operator: Held::Borrowed(operator), nodes, scale, redistributions: Vec::new() }
    }

    pub fn owning(operator: Operator<'a>, nodes: N, scale: Vec<f64>) -> Self {
        Self {
            operator: Held::Owned(Box::new(operator)),
            nodes,
            scale,
            redistributions: Vec::new(),
        }
    }

    pub fn operator(&self) -> &Operator<'a> {
        &self.operator
    }

    pub fn into_matrix(self) -> (Held<'a>, Vec<Redistribution>) {
        (self.operator, self.redistributions)
    }

    /// The number of rows, on all ranks, that are not left out.
    pub fn active_rows(&self, comm: &dyn Communicator) -> usize {
        comm.total(self.scale.iter().filter(|&&scale| scale != 0.0).count())
    }

    /// A row's coefficient in the function that is one on the active rows.
    pub fn constant(&self, row: usize) -> f64 {
        if self.scale[row] == 0.0 { 0.0 } else { self.nodes.constant(row) }
    }

    /// The matrix, with the nodes and the scale free to change.
    pub fn parts(&mut self) -> (&Operator<'a>, &mut N, &mut Vec<f64>) {
        (&self.operator, &mut self.nodes, &mut self.scale)
    }

    /// Moves each row to its rank in `owners`. Collective.
    pub fn move_to(&mut self, comm: &dyn Communicator, owners: &[u32]) -> Result<()> {
        let redistribution = Redistribution::new(comm, owners);
        self.nodes = self.nodes.redistribute(comm, &redistribution);
        self.scale = redistribution.carry(comm, &self.scale);
        self.operator = Held::Owned(Box::new(self.operator.redistribute(comm, &redistribution)?));
        self.redistributions.push(redistribution);
        Ok(())
    }
}

/// Moves a coarse level to fewer ranks if it is spread too thinly, and mends the stiff islands that
/// were too large to move on the finer levels.
pub(super) fn settle_coarse(
    comm: &dyn Communicator,
    settings: &Settings,
    level: &mut Distributed<'_, Boxes>,
) -> Result<()> {
    let rows = level.scale.len();
    let [total, ranks] = comm.totals([rows, rows.min(1)]);
    if let Some(groups) = partition::fewer_ranks(total, ranks) {
        level.move_to(comm, &memory::filled(partition::join_ranks(comm, rows, groups), rows))?;
    }
    if comm.size() > 1
        && settings.options.adapts()
        && settings.features.rough
        && let (owners, 1..) = healed_owners(
            comm,
            (level.operator(), &level.nodes, &level.scale),
            Bonds::Strong(BOND[1]),
        )
    {
        level.move_to(comm, &owners)?;
    }
    Ok(())
}

/// Moves rows so that no small group of strongly coupled ones is split between ranks.
pub(super) fn heal_finest(
    comm: &dyn Communicator,
    settings: &Settings,
    metric: Metric,
    level: &mut Distributed<'_, Points<'_>>,
) -> Result<()> {
    let Features {
        stretched, anisotropic, discontinuous, scattered, wide_support, made_up, ..
    } = settings.features;
    let heal = |level: &Distributed<'_, Points<'_>>, bonds| {
        healed_owners(comm, (level.operator(), &level.nodes, &level.scale), bonds)
    };
    if wide_support && !made_up && !scattered && is_ragged(comm, &level.nodes) {
        level.move_to(
            comm,
            &partition::compact_parts(comm, level.scale.len(), |row| level.nodes.point(row)),
        )?;
    }
    if settings.by_graph() || stretched || anisotropic || discontinuous {
        let bonds = if discontinuous { Bonds::Jumps(BOND[0]) } else { Bonds::Strong(BOND[0]) };
        let (mut owners, mut moved) = heal(level, bonds);
        // A cut that runs against the grain everywhere would leave the ranks' rows interleaved.
        if !scattered && moved as f64 > ENTANGLED * level.active_rows(comm) as f64 {
            let point = |row: usize| metric.apply(level.nodes.point(row));
            level.move_to(comm, &partition::compact_parts(comm, level.scale.len(), point))?;
            (owners, moved) = heal(level, bonds);
        }
        if moved > 0 {
            level.move_to(comm, &owners)?;
        }
    }
    if settings.expects_ties()
        && let (owners, 1..) = heal(level, Bonds::Ties)
    {
        level.move_to(comm, &owners)?;
    }
    Ok(())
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
pub(super) fn compact_owners(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: Option<&Points<'_>>,
) -> Option<Vec<u32>> {
    let [cut, entries] = comm.totals([operator.remote.values.len(), operator.entry_count()]);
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
