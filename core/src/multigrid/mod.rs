//! The hierarchy: its setup, its cycle, and what it can tell about itself.

mod assemble;
mod complexity;
mod cycle;
mod direct;
mod evidence;
mod excluded;
mod export;
mod finest;
mod for_device;
mod host;
mod numeric;
mod picture;
mod plan;
mod report;
mod reuse;
mod scaling;
mod setup;
mod smoothed;
#[cfg(test)]
pub(crate) mod tests;
mod workspace;

pub(crate) use cycle::OVERCORRECTION;
pub use direct::DirectSolver;
pub(crate) use direct::{analyse, dissect, estimate};
pub use host::{Host, Phase, SparseSolver};
pub use plan::Unknowns;
pub(crate) use plan::{End, Limits, Plan};
pub(crate) use report::aligned;
pub(crate) use setup::COSTLIEST_LEVEL;
pub(crate) use workspace::Workspace;

use crate::coarsen::Prolongation;
use crate::factor::{Analysis, Facts};
use crate::matrix::{Layout, Operator, Pruning, ScatterMap};
use crate::memory::Collect;
use crate::parallel::{Communicator, Redistribution};
use crate::presets::Settings;
use crate::smooth::Borders;
use crate::survey::{Bounds, Isolation, Point};
use std::sync::{Arc, Mutex};

/// A preconditioner, ready to apply. Every rank has every level, if only with no rows.
pub(crate) struct Hierarchy {
    pub settings: Settings,
    /// The share of boxes that the first coarse level casts doubt on, if the problem seemed plain.
    pub suspect_boxes: Option<f64>,
    /// Whether the rows in the hierarchy are symmetric.
    pub is_symmetric: bool,
    scaling: Option<Arc<scaling::Scaling>>,
    isolation: Isolation,
    excluded: Arc<excluded::ExcludedRows>,
    /// The levels see the matrix times this, which makes it positive and of unit size.
    factor: f64,
    /// From the finest to the coarsest; a level's place here is its *depth*.
    levels: Vec<Level>,
    /// The point of each of the caller's rows, if the problem asked for them to be kept.
    points: Arc<Vec<Point>>,
}

/// The size of a level, on all ranks, and what one cycle does there.
#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub rows: usize,
    pub visits: usize,
    /// The bytes of matrices and factors that one visit reads.
    pub bytes_read: usize,
}

/// The part of a level that outlives a change of the matrix's values.
struct SymbolicLevel {
    /// One after another, these move the rows from where the caller or the level above had them.
    redistributions: Vec<Redistribution>,
    /// The stored zeros that are then left out.
    pruning: Option<Pruning>,
    borders: Borders,
    layout: Layout,
    role: Role,
    /// Kept if new values are expected. A setup that finds it in use does without.
    scatter_map: Option<Mutex<ScatterMap>>,
}

/// How a level is solved.
enum Role {
    /// By its smoother and a coarser level.
    Coarsened(Coarsening),
    /// By its smoother alone, which suffices for the function with these coefficients.
    Smoothed { constant: Vec<f64> },
    /// By a factorisation, which must keep within this memory.
    Direct { most_bytes: f64, analysis: Analysis },
}

struct Coarsening {
    prolongation: Prolongation,
    /// The box of each agglomerate.
    bounds: Vec<Bounds>,
    /// The number of polynomials that were dependent.
    dropped: usize,
    /// The number of agglomerates that came of splitting boxes.
    splits: usize,
    /// The coefficient of each agglomerate's first function in the constant, if there will be evidence.
    constants: Vec<f32>,
}

impl SymbolicLevel {
    fn coarsening(&self) -> Option<&Coarsening> {
        match &self.role {
            Role::Coarsened(coarsening) => Some(coarsening),
            _ => None,
        }
    }

    fn prolongation(&self) -> Option<&Prolongation> {
        self.coarsening().map(|coarsening| &coarsening.prolongation)
    }

    /// The level's matrix on the ranks that work on it, if those are not the ones that have it.
    fn redistribute<'a>(
        &self,
        comm: &dyn Communicator,
        operator: &Operator<'a>,
    ) -> Option<Operator<'a>> {
        self.redistributions.iter().fold(None, |moved: Option<Operator<'a>>, redistribution| {
            Some(moved.as_ref().unwrap_or(operator).redistribute(comm, redistribution))
        })
    }

    /// Likewise, one value for each row.
    fn carry(&self, comm: &dyn Communicator, values: Vec<f64>) -> Vec<f64> {
        self.redistributions.iter().fold(values, |values, moved| moved.carry(comm, &values))
    }

    /// The reverse of [`Self::carry`].
    fn carry_back(&self, comm: &dyn Communicator, words: Vec<u64>) -> Vec<u64> {
        self.redistributions
            .iter()
            .rfold(words, |words, moved| moved.carry_back(comm, |row| words[row]))
    }
}

struct Level {
    symbolic: Arc<SymbolicLevel>,
    solver: Solver,
    /// Sixteen bits were not enough for the level's earlier values.
    needs_floats: bool,
    /// This rank's entries in the level's matrix.
    entries: usize,
    /// How many cycles a call to this level runs.
    repeats: usize,
}

enum Solver {
    /// Between the matrix's values changing and the new ones being read.
    Stale,
    Smoothed(Box<smoothed::SmoothedLevel>),
    Direct(direct::DirectLevel),
}

impl Level {
    fn smoothed(&self) -> Option<&smoothed::SmoothedLevel> {
        match &self.solver {
            Solver::Smoothed(level) => Some(level),
            _ => None,
        }
    }
}

impl Hierarchy {
    pub fn level_count(&self) -> usize {
        self.levels.len()
    }

    /// What the direct solver has found, unless the smoother has the last level.
    pub fn direct(&self) -> Option<Facts> {
        match &self.levels.last()?.solver {
            Solver::Direct(level) => Some(level.facts),
            _ => None,
        }
    }

    /// Whether the finest level is factorised.
    pub fn is_exact(&self) -> bool {
        self.levels.len() == 1 && self.direct().is_some()
    }

    /// The sign of the matrix's diagonal.
    pub fn sign(&self) -> f64 {
        self.factor.signum()
    }

    /// `|a_ii|^(-1/2)` for each of the caller's rows that is in the hierarchy, and zero for the others.
    pub fn scale(&self, operator: &Operator<'_>) -> Vec<f64> {
        let mut scale = operator.diagonal.iter().map(|entry| entry.abs().sqrt().recip()).to_vec();
        self.excluded.rows().for_each(|row| scale[row] = 0.0);
        scale
    }

    /// Whether some rows were zeroed while their columns were not. The same on every rank.
    pub fn has_zeroed_rows(&self) -> bool {
        self.excluded.has_zeroed_rows()
    }

    /// Whether the matrix differs from its transpose only where [`Self::is_symmetric`] says so.
    pub fn has_symmetric_surroundings(&self) -> bool {
        self.excluded.are_symmetric()
    }

    /// The Dirichlet lifting: each row that its diagonal solves, with the reciprocal of that.
    pub fn lifting(&self) -> impl Iterator<Item = (usize, f64)> {
        let unit =
            |row: usize| self.scaling.as_ref().map_or(1.0, |own| own.left[row] * own.right[row]);
        self.excluded.isolated().map(move |(row, reciprocal)| (row, reciprocal * unit(row)))
    }

    /// From the finest level down. Collective.
    pub fn sizes(&self, comm: &dyn Communicator) -> Vec<Size> {
        let mut visits = 1;
        let size = |level: &Level| {
            visits *= level.repeats;
            let transfers = 2 * level.symbolic.prolongation().map_or(0, Prolongation::bytes);
            let own = match &level.solver {
                Solver::Smoothed(level) => 2 * level.figures.bytes_read,
                Solver::Direct(level) => 2 * size_of::<f64>() * level.facts.entries,
                Solver::Stale => 0,
            };
            let [rows, bytes_read] =
                comm.totals([level.symbolic.layout.active_rows(), own + transfers]);
            Size { rows, visits, bytes_read }
        };
        self.levels.iter().map(size).collect()
    }
}
