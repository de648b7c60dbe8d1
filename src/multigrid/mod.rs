//! The hierarchy: its setup, its cycle, and what it can tell about itself.

mod assemble;
mod balance;
mod cycle;
mod direct;
mod excluded;
mod export;

mod healing;
mod host;
mod numeric;
mod picture;
mod report;
mod reuse;
mod setup;
mod smoothed;
#[cfg(test)]
mod tests;

pub(crate) use cycle::Application;
pub(crate) use direct::{DirectSolver, Triplets};
#[cfg(feature = "petsc")]
pub(crate) use host::SparseSolver;
pub(crate) use host::{Host, Phase};

pub(crate) use setup::Problem;

use crate::coarsen::Prolongation;
use crate::error::Result;
use crate::matrix::{Layout, Operator, ScatterMap};
use crate::parallel::{Channel, Communicator, Redistribution};
use crate::presets::Settings;
use crate::smooth::Borders;
use crate::survey::{Bounds, Point};

/// A preconditioner, ready to apply. Every rank has every level, if only with no rows.
pub(crate) struct Hierarchy {
    settings: Settings,
    excluded: excluded::ExcludedRows,
    /// The levels see the matrix times this, which makes it positive and of unit size.
    factor: f64,
    /// From the finest to the coarsest; a level's place here is its *depth*.
    levels: Vec<Level>,
    /// The point of each of the caller's rows, if the problem asked for them to be kept.
    points: Vec<Point>,
    applications: usize,
}

/// The part of a level that outlives a change of the matrix's values.
struct SymbolicLevel {
    /// One after another, these move the rows from where the caller or the level above had them.
    redistributions: Vec<Redistribution>,
    borders: Borders,
    layout: Layout,
    role: Role,
    /// Kept if new values are expected.
    scatter_map: Option<ScatterMap>,
}

/// How a level is solved.
enum Role {
    /// By its smoother and a coarser level.
    Coarsened(Coarsening),
    /// By its smoother alone, which suffices for the function with these coefficients.
    Smoothed {
        constant: Vec<f64>,
    },
    Direct,
}

struct Coarsening {
    prolongation: Prolongation,
    /// The box of each agglomerate.
    bounds: Vec<Bounds>,
    /// The number of polynomials that were dependent.
    dropped: usize,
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
    fn redistribute(
        &self,
        comm: &dyn Communicator,
        operator: &Operator<'_>,
    ) -> Result<Option<Operator<'static>>> {
        self.redistributions.iter().try_fold(None, |moved: Option<Operator<'_>>, redistribution| {
            moved.as_ref().unwrap_or(operator).redistribute(comm, redistribution).map(Some)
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
    symbolic: SymbolicLevel,
    solver: Solver,
    /// This rank's entries in the level's matrix.
    entries: usize,
    /// How many cycles a call to this level runs.
    repeats: usize,
    /// For each redistribution, its channel and the solution on its way back.
    transits: Vec<(Channel, Vec<f64>)>,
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
}
