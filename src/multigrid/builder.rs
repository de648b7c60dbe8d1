//! Adding the levels of a hierarchy, one after another.

use super::read::Reader;
use super::{Coarsening, Host, Level, Phase, Plan, Solver, direct};
use crate::agglomerate::{Agglomerates, Boxes, Nodes, Planter, Tree};
use crate::coarsen::{Coarsened, Sample, Space, coarsen};
use crate::error::Result;
use crate::matrix::simd::Isa;
use crate::matrix::{Layout, Operator, Recording};
use crate::parallel::{Migration, partition};

/// Coarsening has stalled when a level keeps more than this share of its rows: with the usual
/// threshold, and with a higher one.
const STALLED: [f64; 2] = [0.7, 0.55];

/// With this many pieces to a box, the boxes have outgrown the shape of the domain or of the
/// coefficient, and further levels add many iterations.
const SHATTERED: f64 = 1.5;

/// A coarse level, as the level above leaves it.
pub(super) struct Pending {
    operator: Operator<'static>,
    boxes: Boxes,
    scale: Vec<f64>,
    tree: Tree,
}

/// One way to coarsen a level.
struct Attempt {
    agglomerates: Agglomerates,
    layout: Layout,
    coarsened: Coarsened,
}

pub(super) struct Builder<'a> {
    pub host: &'a dyn Host,
    pub planter: Planter<'a>,
    pub space: Space,
    pub components: usize,
    pub reader: Reader<'a>,
    pub levels: Vec<Level>,
}

impl Builder<'_> {
    /// Adds a coarse level, on fewer ranks if it is spread too thinly.
    pub fn add_coarse_level(&mut self, level: Pending) -> Result<Option<Pending>> {
        let Pending { mut operator, mut boxes, mut scale, tree } = level;
        let (comm, rows) = (self.host.comm(), operator.rows());
        let Some(groups) = partition::fewer_ranks(comm.total(rows), comm.total(rows.min(1))) else {
            return self.add_level(&operator, &boxes, scale, None, |_, _| tree);
        };
        let owners = vec![partition::join_ranks(comm, rows, groups); rows];
        let migration;
        (migration, operator) = migrate(self.host, &owners, &operator, &mut boxes, &mut scale)?;
        self.add_level(&operator, &boxes, scale, Some(migration), |planter, _| {
            planter.over_boxes(&boxes)
        })
    }

    /// Adds a level, and returns the next one unless this is the coarsest.
    pub fn add_level(
        &mut self,
        operator: &Operator<'_>,
        nodes: &impl Sample,
        mut scale: Vec<f64>,
        migration: Option<Migration>,
        plant: impl FnOnce(&Planter<'_>, &[f64]) -> Tree,
    ) -> Result<Option<Pending>> {
        let (host, comm, settings) = (self.host, self.host.comm(), self.planter.settings);
        let rows = comm.total(scale.iter().filter(|&&scale| scale != 0.0).count());
        let mut chosen = None;
        if self.levels.len() + 1 < settings.levels && rows > settings.coarse_eq_limit {
            let tree =
                host.timed(Phase::Agglomerate, || comm.agree(|| Ok(plant(&self.planter, &scale))))?;
            let attempt = self.agglomerate(operator, nodes, &mut scale, &tree, rows)?;
            chosen = attempt.map(|attempt| (tree.above(&attempt.agglomerates.made), attempt));
        }
        let (layout, coarsening, next) = match chosen {
            Some((tree, Attempt { agglomerates, layout, coarsened })) => {
                let Coarsened { prolongation, boxes, scale, dropped } = coarsened;
                let coarsening = Coarsening { prolongation, bounds: agglomerates.bounds, dropped };
                (layout, Some(coarsening), Some((boxes, scale, tree)))
            }
            None => (comm.agree(|| Layout::one_block(scale))?, None, None),
        };
        // Coarse levels have too few distinct rows of columns to gain from a recording.
        let records = settings.reuse_interpolation && self.levels.is_empty() && next.is_some();
        let recording = comm
            .agree(|| Ok(records.then(|| Recording::new(&layout, operator.local.values.len()))))?;
        let mut plan = Plan { migration, layout, coarsening, recording };
        let (solver, coarse) =
            self.reader.read(self.levels.len(), &mut plan, operator, Solver::Stale)?;
        let coarse_rows = coarse.as_ref().map_or(0, Operator::rows);
        self.levels.push(Level {
            migrated: vec![0.0; plan.migration.as_ref().map_or(0, |_| operator.rows())],
            coarse: [vec![0.0; coarse_rows], vec![0.0; coarse_rows]],
            entries: operator.entry_count(),
            repeats: 1,
            plan,
            solver,
        });
        Ok(coarse.zip(next).map(|(operator, (boxes, scale, tree))| Pending {
            operator,
            boxes,
            scale,
            tree,
        }))
    }

    /// Agglomerates a level of `rows` rows and takes its `scale`, unless it is best solved directly.
    fn agglomerate(
        &self,
        operator: &Operator<'_>,
        nodes: &impl Sample,
        scale: &mut Vec<f64>,
        tree: &Tree,
        rows: usize,
    ) -> Result<Option<Attempt>> {
        let (comm, settings, is_finest) =
            (self.host.comm(), self.planter.settings, self.levels.is_empty());
        let boxes = comm.total(tree.boxes().filter(|members| !members.is_empty()).count());
        if boxes == comm.total(tree.order.len()) && !comm.any(tree.depths.len() > 1) {
            return Ok(None);
        }
        let mut threshold = if is_finest { settings.threshold } else { settings.coarse_threshold };
        loop {
            let attempt = self.attempt(operator, nodes, std::mem::take(scale), tree, threshold)?;
            let (pieces, eager) =
                (comm.total(attempt.agglomerates.count()), threshold > settings.threshold);
            let kept = comm.total(attempt.coarsened.scale.len()) as f64 / rows as f64;
            let stalled = pieces > boxes && kept > STALLED[usize::from(eager)];
            let shattered = !is_finest && pieces as f64 > SHATTERED * boxes as f64;
            let gives_up = (stalled || shattered) && rows <= direct::affordable_rows(self.host);
            if !stalled && !gives_up {
                return Ok(Some(attempt));
            }
            *scale = attempt.layout.scale;
            if gives_up {
                return Ok(None);
            }
            // The pieces will not merge, and are too many to solve for directly.
            threshold = if eager { settings.threshold } else { 0.0 };
        }
    }

    /// Splits the boxes of `tree` at `threshold`, and puts polynomials on the pieces.
    fn attempt(
        &self,
        operator: &Operator<'_>,
        nodes: &impl Sample,
        scale: Vec<f64>,
        tree: &Tree,
        threshold: f64,
    ) -> Result<Attempt> {
        let Self { host, components, ref space, .. } = *self;
        let (comm, settings) = (host.comm(), self.planter.settings);
        let block_size = if self.levels.is_empty() {
            settings.smoother_block_size
        } else {
            settings.coarse_block_size
        };
        let (agglomerates, layout) = host.timed(Phase::Agglomerate, || {
            comm.agree(|| {
                let all = Agglomerates::new(tree, nodes, operator, &scale, threshold);
                let runs =
                    (0..all.count()).map(|index| all.members(index).map(|node| nodes.rows(node)));
                let layout = Layout::new(scale, block_size, runs)?;
                Ok((all, layout))
            })
        })?;
        let coarsened = host.timed(Phase::Prolongation, || {
            host.add_flops(2 * operator.rows() * space.size().pow(2));
            let isa = Isa::widest(settings.kernels);
            comm.agree(|| Ok(coarsen(isa, space, nodes, &agglomerates, &layout, components)))
        })?;
        Ok(Attempt { agglomerates, layout, coarsened })
    }
}

/// Moves a level's `nodes` and `scale` to their new `owners`, and returns the moved matrix.
pub(super) fn migrate<N: Nodes>(
    host: &dyn Host,
    owners: &[u32],
    operator: &Operator<'_>,
    nodes: &mut N,
    scale: &mut Vec<f64>,
) -> Result<(Migration, Operator<'static>)> {
    host.timed(Phase::Migrate, || {
        let migration = Migration::new(host.comm(), owners);
        *nodes = nodes.migrate(host.comm(), &migration);
        *scale = migration.carry(host.comm(), scale);
        operator.migrate(host.comm(), &migration).map(|operator| (migration, operator))
    })
}
