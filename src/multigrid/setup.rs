//! Building a hierarchy.

use super::isolated::{self, Classification};
use super::read::{Reader, diagnosed};
use super::{Coarsening, Hierarchy, Host, Level, Phase, Plan, Solver, direct};
use crate::agglomerate::{Agglomerates, Boxes, Cells, Nodes, Planter, Points, Tree, survey};
use crate::coarsen::{Coarsened, Sample, Space, coarsen};
use crate::error::{Error, Result};
use crate::matrix::simd::Isa;
use crate::matrix::{Layout, Operator};
use crate::options::{Agglomeration, CycleType, Options};
use crate::parallel::{Communicator, Migration, partition};
use crate::presets::Settings;

/// Coarsening has stalled when a level keeps more than this share of its rows: with the usual
/// threshold, and with a higher one.
const STALLED: [f64; 2] = [0.7, 0.55];

/// With this many pieces to a box, the boxes have outgrown the shape of the domain or of the
/// coefficient, and further levels add many iterations.
const SHATTERED: f64 = 1.5;

/// A W-cycle stops doubling where a level would cost more than this many finest levels.
const COSTLIEST_LEVEL: usize = 3;

/// One rank's share of what a hierarchy is built from.
#[derive(Clone, Copy)]
pub(crate) struct Problem<'a> {
    pub operator: &'a Operator<'a>,
    pub dimension: usize,
    /// One point per row, or per block of rows.
    pub coordinates: &'a [f64],
    pub components: Option<&'a [u8]>,
    pub cells: Option<&'a Cells>,
}

impl Hierarchy {
    /// Collective, and fails on every rank or none.
    pub fn new(host: &dyn Host, problem: Problem<'_>, options: &Options) -> Result<Self> {
        diagnosed(host, problem.operator, Self::build(host, problem, options))
    }

    fn build(host: &dyn Host, problem: Problem<'_>, options: &Options) -> Result<Self> {
        let (comm, given) = (host.comm(), problem.operator);
        let cells = problem.cells.filter(|_| options.agglomeration == Some(Agglomeration::Cell));
        let (mut points, Classification { mut scale, isolated, sign, contrast }) =
            host.timed(Phase::Survey, || {
                let points = comm.agree(|| check(problem, options))?;
                Ok::<_, Error>((points, isolated::classify(comm, given, options.adapts())?))
            })?;
        // A rank with no rows may have been told any dimension.
        let dimension =
            comm.largest(if given.rows() > 0 { points.dimension as f64 } else { 1.0 }) as usize;
        if comm.any(given.rows() > 0 && dimension != points.dimension) {
            return Err(Error::Input(
                "the ranks' coordinates differ in dim: give the same on all".into(),
            ));
        }
        points.dimension = dimension;

        let active_rows = comm.total(scale.len() - isolated.len());

        let new_owners = match Settings::ends_at_finest(options, active_rows) {
            true => (comm.size() > 1 && active_rows <= direct::affordable_rows(host))
                .then(|| vec![0; given.rows()]),
            false if options.adapts() && cells.is_none() => compact_owners(comm, given, &points),
            false => None,
        };
        let moved = new_owners
            .map(|owners| migrate(host, &owners, given, &mut points, &mut scale))
            .transpose()?;
        let (migration, moved) = moved.unzip();
        let operator = moved.as_ref().unwrap_or(given);

        let (character, metric) = host.timed(Phase::Survey, || {
            points.settle_components(comm, operator);
            survey(comm, operator, &points, &scale, options.adapts())
        });
        let settings = Settings::new(options, character);
        let mut builder = Builder {
            host,
            planter: Planter { settings: &settings, metric, dimension },
            space: Space::new(settings.space, settings.degree, dimension),
            components: points.component_count,
            reader: Reader::new(host, &settings, sign, contrast),
            levels: Vec::new(),
        };
        let plant = |planter: &Planter<'_>, scale: &[f64]| {
            planter.over_points(operator, &points, scale, cells)
        };
        let mut next = builder.add_level(operator, &points, scale, migration, plant)?;
        drop((moved, points));
        while let Some(level) = next {
            next = builder.add_coarse_level(level)?;
        }
        let Builder { mut levels, components, reader, .. } = builder;
        let isolated = reader.finish(&mut levels, given, isolated)?;
        choose_repeats(comm, &settings, &mut levels);
        Ok(Self { settings, components, isolated, factor: sign, levels, applications: 0 })
    }
}

fn check<'a>(problem: Problem<'a>, options: &Options) -> Result<Points<'a>> {
    options.validate()?;
    if options.agglomeration == Some(Agglomeration::Cell) && problem.cells.is_none() {
        return Err(Error::Input(
            "cell agglomeration needs the cells: give them, or agglomerate points".into(),
        ));
    }
    Points::new(problem.operator, problem.dimension, problem.coordinates, problem.components)
}

/// A new owner for each row, if the ranks' rows are so entangled in space that it pays to move them.
fn compact_owners(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &Points<'_>,
) -> Option<Vec<u32>> {
    let cut = comm.total(operator.remote.values.len());
    if 8 * cut <= comm.total(operator.entry_count()) {
        return None;
    }
    let owners = partition::compact_parts(comm, operator.rows(), |row| points.point(row));
    let of_column = operator.per_column(comm, |row| owners[row].into());
    let crossing =
        |row: usize| operator.entries(row).filter(|&(j, _)| of_column[j] != of_column[row]).count();
    (3 * comm.total((0..operator.rows()).map(crossing).sum()) < 2 * cut).then_some(owners)
}

/// Moves a level's `nodes` and `scale` to their new `owners`, and returns the moved matrix.
fn migrate<N: Nodes>(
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

/// Visits each coarse level twice as often as the one above, as long as that stays affordable.
fn choose_repeats(comm: &dyn Communicator, settings: &Settings, levels: &mut [Level]) {
    let entries: Vec<usize> = levels.iter().map(|level| comm.total(level.entries)).collect();
    let mut visits = 1;
    for depth in 1..levels.len().saturating_sub(1) {
        if settings.cycle_type == CycleType::W
            && 2 * visits * entries[depth] <= COSTLIEST_LEVEL * entries[0]
        {
            levels[depth].repeats = 2;
            visits *= 2;
        }
    }
}

/// A coarse level, as the level above leaves it.
struct Pending {
    operator: Operator<'static>,
    boxes: Boxes,
    scale: Vec<f64>,
    tree: Tree,
}

struct Builder<'a> {
    host: &'a dyn Host,
    planter: Planter<'a>,
    space: Space,
    components: usize,
    reader: Reader<'a>,
    levels: Vec<Level>,
}

impl Builder<'_> {
    /// Adds a coarse level, on fewer ranks if it is spread too thinly.
    fn add_coarse_level(&mut self, level: Pending) -> Result<Option<Pending>> {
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
    fn add_level(
        &mut self,
        operator: &Operator<'_>,
        nodes: &impl Sample,
        mut scale: Vec<f64>,
        migration: Option<Migration>,
        plant: impl FnOnce(&Planter<'_>, &[f64]) -> Tree,
    ) -> Result<Option<Pending>> {
        let (host, comm, settings) = (self.host, self.host.comm(), self.planter.settings);
        let rows = comm.total(scale.iter().filter(|&&scale| scale != 0.0).count());
        let mut coarsened = None;
        if self.levels.len() + 1 < settings.levels && rows > settings.coarse_eq_limit {
            let tree =
                host.timed(Phase::Agglomerate, || comm.agree(|| Ok(plant(&self.planter, &scale))))?;
            coarsened = self.coarsen(operator, nodes, &mut scale, tree, rows)?;
        }
        let (layout, coarsening, next) = match coarsened {
            Some((layout, coarsening, next)) => (layout, Some(coarsening), Some(next)),
            None => (comm.agree(|| Layout::one_block(scale))?, None, None),
        };
        let plan = Plan { migration, layout, coarsening };
        let (solver, coarse) =
            self.reader.read(self.levels.len(), &plan, operator, Solver::Stale)?;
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
    #[allow(clippy::type_complexity)]
    fn coarsen(
        &self,
        operator: &Operator<'_>,
        nodes: &impl Sample,
        scale: &mut Vec<f64>,
        tree: Tree,
        rows: usize,
    ) -> Result<Option<(Layout, Coarsening, (Boxes, Vec<f64>, Tree))>> {
        let (host, comm, settings) = (self.host, self.host.comm(), self.planter.settings);
        let (block_size, mut threshold) = match self.levels.len() {
            0 => (settings.smoother_block_size, settings.threshold),
            _ => (settings.coarse_block_size, settings.coarse_threshold),
        };
        let boxes = comm.total(tree.boxes().filter(|members| !members.is_empty()).count());
        if boxes == comm.total(tree.order.len()) && !comm.any(tree.depths.len() > 1) {
            return Ok(None);
        }
        loop {
            let (agglomerates, layout) = host.timed(Phase::Agglomerate, || {
                comm.agree(|| {
                    let all = Agglomerates::new(&tree, nodes, operator, scale, threshold);
                    let runs = (0..all.count())
                        .map(|index| all.members(index).map(|node| nodes.rows(node)));
                    let layout = Layout::new(std::mem::take(scale), block_size, runs)?;
                    Ok((all, layout))
                })
            })?;
            let Coarsened { prolongation, boxes: coarse, scale: coarse_scale, dropped } = host
                .timed(Phase::Prolongation, || {
                    host.add_flops(2 * operator.rows() * self.space.size().pow(2));
                    let isa = Isa::widest(settings.kernels);
                    comm.agree(|| {
                        Ok(coarsen(
                            isa,
                            &self.space,
                            nodes,
                            &agglomerates,
                            &layout,
                            self.components,
                        ))
                    })
                })?;
            let eager = threshold > settings.threshold;
            let stalled =
                comm.total(coarse_scale.len()) as f64 > STALLED[usize::from(eager)] * rows as f64;
            let pieces = comm.total(agglomerates.count());
            let shattered = !self.levels.is_empty() && pieces as f64 > SHATTERED * boxes as f64;
            if pieces > boxes && (stalled || shattered) && rows <= direct::affordable_rows(host) {
                *scale = layout.scale;
                return Ok(None);
            }
            if !stalled || pieces == boxes {
                let next = (coarse, coarse_scale, tree.above(&agglomerates.made));
                return Ok(Some((
                    layout,
                    Coarsening { prolongation, bounds: agglomerates.bounds, dropped },
                    next,
                )));
            }
            // The pieces will not merge, and are too many to solve for directly.
            *scale = layout.scale;
            threshold = if eager { settings.threshold } else { 0.0 };
        }
    }
}
