//! All that a cycle writes to, so that a hierarchy can serve several at once.

use super::direct::DirectScratch;
use super::excluded::ExcludedScratch;
use super::{Hierarchy, Solver};
use crate::memory;
use crate::parallel::{Channel, Communicator, Traffic};
use crate::smooth::Vectors;

/// The vectors and message buffers for cycles on a batch of `N` vectors.
pub(crate) struct Workspace<const N: usize> {
    /// Levels that are stored in single precision compute in it too. That is faster, but leaves the
    /// cycle linear only to single precision, which few Krylov methods can bear.
    pub single: bool,
    pub(super) levels: Vec<LevelScratch<N>>,
    pub(super) excluded: ExcludedScratch<N>,
    /// The right-hand side in the hierarchy's units, if it has some.
    pub(super) rescaled: Vec<[f64; N]>,
    pub(super) cycles: usize,
}

pub(super) struct LevelScratch<const N: usize> {
    /// For each redistribution, its channel and the solution on its way back.
    pub transits: Vec<(Channel<N>, Vec<[f64; N]>)>,
    pub own: SolverScratch<N>,
    /// The right-hand side and solution of the level below.
    pub coarse: [Vec<[f64; N]>; 2],
}

pub(super) enum SolverScratch<const N: usize> {
    Single(Vectors<f32, N>),
    Double(Vectors<f64, N>),
    Direct(DirectScratch<N>),
}

impl<const N: usize> Workspace<N> {
    /// Collective.
    pub fn new(comm: &dyn Communicator, hierarchy: &Hierarchy, single: bool) -> Self {
        let zeros = |rows: usize| memory::filled([0.0; N], rows);
        let levels = hierarchy.levels.iter().map(|level| {
            let (layout, moves) = (&level.symbolic.layout, level.symbolic.redistributions.iter());
            LevelScratch {
                transits: moves
                    .map(|moved| (moved.halo.route().open(comm), zeros(moved.origins.len())))
                    .collect(),
                own: match &level.solver {
                    Solver::Smoothed(own) if single && own.allows_single() => {
                        SolverScratch::Single(own.vectors(comm, layout))
                    }
                    Solver::Smoothed(own) => SolverScratch::Double(own.vectors(comm, layout)),
                    Solver::Direct(own) => SolverScratch::Direct(own.scratch::<N>(layout)),
                    Solver::Stale => unreachable!("a setup leaves no level without its solver"),
                },
                coarse: [(); 2]
                    .map(|()| zeros(level.symbolic.prolongation().map_or(0, |p| p.coarse_rows()))),
            }
        });
        let (levels, excluded) = (levels.collect(), hierarchy.excluded.scratch(comm));
        let rescaled = zeros(hierarchy.scaling.as_ref().map_or(0, |scaling| scaling.left.len()));
        comm.checkpoint();
        Self { single, levels, excluded, rescaled, cycles: 0 }
    }

    /// What this rank has sent for the level at `depth` in all cycles, and their number.
    pub(super) fn traffic(&self, depth: usize) -> (Traffic, usize) {
        let LevelScratch { transits, own, .. } = &self.levels[depth];
        let mut traffic = match own {
            SolverScratch::Single(vectors) => vectors.traffic(),
            SolverScratch::Double(vectors) => vectors.traffic(),
            SolverScratch::Direct(_) => Traffic::default(),
        };
        transits.iter().for_each(|(channel, _)| traffic += channel.traffic);
        (traffic, self.cycles)
    }

    pub(super) fn bytes(&self, depth: usize) -> usize {
        3 * match &self.levels[depth].own {
            SolverScratch::Single(vectors) => size_of_val(&*vectors.x),
            SolverScratch::Double(vectors) => size_of_val(&*vectors.x),
            SolverScratch::Direct(_) => 0,
        }
    }
}
