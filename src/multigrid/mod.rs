//! The hierarchy: its setup, its cycle, and what it can tell about itself.

mod assemble;
mod builder;
mod cycle;
mod direct;
#[cfg(feature = "petsc")]
mod export;
mod host;
mod isolated;
#[cfg(feature = "petsc")]
mod picture;
mod read;
mod report;
mod setup;
mod stage;

pub(crate) use direct::{DirectSolver, Triplets};
#[cfg(feature = "petsc")]
pub(crate) use host::SparseSolver;
pub(crate) use host::{Host, Phase};
pub(crate) use setup::Problem;

use crate::agglomerate::Bounds;
use crate::coarsen::Prolongation;
use crate::error::Result;
use crate::matrix::{Aligned, Layout, Operator, Recording};
use crate::parallel::{Communicator, Migration};
use crate::presets::Settings;

/// A preconditioner, ready to apply. Every rank has every level, if only with no rows.
pub(crate) struct Hierarchy {
    settings: Settings,
    components: usize,
    isolated: isolated::Isolated,
    /// The levels see the matrix times this, which makes it positive and of unit size.
    factor: f64,
    /// From the finest to the coarsest; a level's place here is its *depth*.
    levels: Vec<Level>,
    applications: usize,
}

/// The part of a level that outlives a change of the matrix's values.
struct Plan {
    /// Moves the rows from where the caller, or the level above, numbered them.
    migration: Option<Migration>,
    layout: Layout,
    /// `None` on the coarsest level.
    coarsening: Option<Coarsening>,
    /// Kept if new values are expected.
    recording: Option<Recording>,
}

impl Plan {
    /// The level's matrix after its migration, if it has one.
    fn migrated(
        &self,
        comm: &dyn Communicator,
        operator: &Operator<'_>,
    ) -> Result<Option<Operator<'static>>> {
        self.migration.as_ref().map(|migration| operator.migrate(comm, migration)).transpose()
    }
}

struct Coarsening {
    prolongation: Prolongation,
    bounds: Vec<Bounds>,
    dropped: usize,
}

struct Level {
    plan: Plan,
    solver: Solver,
    /// This rank's entries in the level's matrix.
    entries: usize,
    /// How many cycles a call to this level runs.
    repeats: usize,

    /// The right-hand side and solution of the level below.
    coarse: [Vec<f64>; 2],
    /// The solution, before it migrates back.
    migrated: Vec<f64>,
}

enum Solver {
    /// Between the matrix's values changing and the new ones being read.
    Stale,
    Smoothed(Box<dyn stage::Stage>),
    /// With its right-hand side and solution.
    Direct(Box<dyn DirectSolver>, [Aligned<f64>; 2]),
}

impl Solver {
    fn into_stage(self) -> Option<Box<dyn stage::Stage>> {
        match self {
            Self::Smoothed(stage) => Some(stage),
            _ => None,
        }
    }
}

impl Hierarchy {
    pub fn level_count(&self) -> usize {
        self.levels.len()
    }

    /// The number of levels that work in single precision.
    pub fn single_levels(&self) -> usize {
        let single = |level: &&Level| match &level.solver {
            Solver::Smoothed(stage) => stage.footprint().single,
            _ => false,
        };
        self.levels.iter().filter(single).count()
    }

    /// Starts the counts of the report again. Those of the smoothers start with each setup.
    fn forget_traffic(&mut self) {
        self.applications = 0;
        for migration in self.levels.iter_mut().filter_map(|level| level.plan.migration.as_mut()) {
            migration.channel.traffic = Default::default();
        }
    }
}
