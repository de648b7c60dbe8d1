//! Building a hierarchy.
//!
//! The survey settles what the presets leave open. Then each level in turn takes the paper's steps:
//! agglomerates, polynomials on those, and the Galerkin product, which is the next level's matrix.

use super::balance::{self, Distributed};
use super::numeric::{NumericSetup, diagnosed};
use super::{Coarsening, Hierarchy, Host, Level, Phase, Role, Solver, SymbolicLevel, direct};
use crate::agglomerate::{Agglomerates, Boxes, Cells, Nodes, Tree, Ungrouped, agglomerator};
use crate::coarsen::{Coarsened, Sample, Space, coarsen};
use crate::error::{Error, Result};
use crate::matrix::simd::{Isa, WIDTH};
use crate::matrix::{Layout, Operator, ScatterMap};
use crate::memory::{self, Collect};
use crate::options::{Agglomeration, CoordinateSource, CycleType, Options};
use crate::parallel::Communicator;
use crate::presets::{Features, Settings};
use crate::smooth::{Borders, Method};
use crate::survey::{self, Coordinates, Metric, Point, Points};
use crate::tuning::{COSTLIEST_LEVEL, MOST_GATHERED_VISITS};

/// One rank's share of what a hierarchy is built from.
#[derive(Clone, Copy)]
pub(crate) struct Problem<'a> {
    pub operator: &'a Operator<'a>,
    /// Given on every rank or on none.
    pub coordinates: Option<Coordinates<'a>>,
    pub components: Option<&'a [u8]>,
    /// The matrix's, which tells the components if nothing else does.
    pub block_size: usize,
    pub cells: Option<&'a Cells>,
    /// Whether the hierarchy is to be drawn.
    pub keep_points: bool,
}

/// A level's matrix and nodes, as the level above leaves them, and the tree over those nodes.
type CoarseProblem = (Distributed<'static, Boxes>, Option<Tree>);

impl Hierarchy {
    /// Collective, and fails on every rank or none.
    pub fn new(host: &dyn Host, problem: Problem<'_>, options: &Options) -> Result<Self> {
        diagnosed(host, problem.operator, || Self::build(host, problem, options))
    }

    fn build(host: &dyn Host, problem: Problem<'_>, options: &Options) -> Result<Self> {
        let (comm, problem) = (host.comm(), check(problem, options)?);
        let Problem { operator, coordinates, components, block_size, cells, .. } = problem;
        let (points, mut rows) = host.timed(Phase::Survey, || {
            let points = Points::new(comm, operator, coordinates, components, block_size)?;
            Ok::<_, Error>((points, survey::classify(comm, operator, options.adapts())?))
        })?;
        let mut finest = Distributed::borrowing(operator, points, std::mem::take(&mut rows.scale));
        let ending = ending(host, options, &Features::default(), 0, &finest);
        let (settings, metric) = survey_finest(host, problem, options, &mut finest, ending)?;
        let points = if problem.keep_points { callers_points(comm, &finest) } else { Vec::new() };

        let dimension = finest.nodes.dimension;
        let agglomerator = agglomerator(&settings, metric, dimension, cells);
        let mut builder = LevelBuilder {
            host,
            settings: &settings,
            space: Space::new(settings.space, settings.degree, dimension),
            numeric: NumericSetup::new(host, &settings, rows.sign, rows.contrast),
            levels: Vec::new(),
        };
        let mut next = builder.add_level(finest, ending, |level| agglomerator.finest(level))?;
        while let Some((mut coarse, tree)) = next {
            host.timed(Phase::Redistribute, || {
                balance::settle_coarse(comm, &settings, &mut coarse)
            })?;
            let tree = tree.filter(|_| coarse.redistributions.is_empty());
            let ending =
                self::ending(host, options, &settings.features, builder.levels.len(), &coarse);
            next = builder.add_level(coarse, ending, |level| agglomerator.coarse(level, tree))?;
        }

        let LevelBuilder { mut levels, numeric, .. } = builder;
        let factor = rows.sign;
        let excluded = numeric.finish(&mut levels, operator, rows)?;
        choose_repeats(comm, &settings, &mut levels);
        drop(agglomerator);
        Ok(Self { settings, excluded, factor, levels, points, applications: 0 })
    }
}

/// Checks that `options` can be met, and drops from `problem` what they do not use.
fn check<'a>(mut problem: Problem<'a>, options: &Options) -> Result<Problem<'a>> {
    options.validate()?;
    match options.source() {
        CoordinateSource::Required if problem.coordinates.is_none() => {
            return Err(Error::Coordinates(
                "no coordinates were given or found, and the option coordinate_source or the preset \
                 requires them: give them, or set that option to auto"
                    .into(),
            ));
        }
        CoordinateSource::Matrix => {
            // The points still tell how many rows share each.
            let points = problem
                .coordinates
                .take()
                .map_or(0, |given| given.values.len() / given.dimension.max(1));
            let block_size = problem.operator.rows().checked_div(points).unwrap_or(1);
            problem.block_size = problem.block_size.max(block_size);
        }
        _ => {}
    }
    if options.agglomeration != Some(Agglomeration::Cell) {
        problem.cells = None;
    } else if problem.cells.is_none() {
        return Err(Error::Cells(
            "cell agglomeration needs the cells: give them, or agglomerate points".into(),
        ));
    }
    Ok(problem)
}

/// How the hierarchy ends at a level.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Direct,
    Smoothed,
}

/// `None` if the level at `depth` should have a coarser one.
fn ending(
    host: &dyn Host,
    options: &Options,
    features: &Features,
    depth: usize,
    level: &Distributed<'_, impl Nodes>,
) -> Option<Ending> {
    let comm = host.comm();
    host.timed(Phase::Survey, || {
        if !options.coarsens(depth, level.active_rows(comm), features) {
            return Some(Ending::Direct);
        }
        let suffices =
            || survey::smoother_suffices(comm, level.operator(), |row| level.constant(row));
        (options.may_end_with_smoother() && suffices()).then_some(Ending::Smoothed)
    })
}

/// Brings the finest level to the ranks that will work on it, gives it points if it lacks them, and
/// chooses the settings by what it then shows.
fn survey_finest(
    host: &dyn Host,
    problem: Problem<'_>,
    options: &Options,
    finest: &mut Distributed<'_, Points<'_>>,
    ending: Option<Ending>,
) -> Result<(Settings, Metric)> {
    let (comm, has_points) = (host.comm(), problem.coordinates.is_some());
    let scattered = has_points
        && host
            .timed(Phase::Survey, || survey::is_scattered(comm, finest.operator(), &finest.nodes));
    let may_move = ending.is_none() && options.adapts() && problem.cells.is_none();
    host.timed(Phase::Redistribute, || {
        let owners = if may_move {
            balance::compact_owners(
                comm,
                finest.operator(),
                Some(&finest.nodes).filter(|_| has_points && !scattered),
            )
        } else {
            let gathers = ending == Some(Ending::Direct)
                && comm.size() > 1
                && finest.active_rows(comm) <= direct::affordable_rows(host);
            gathers.then(|| memory::filled(0, finest.nodes.rows))
        };
        owners.map_or(Ok(()), |owners| finest.move_to(comm, &owners))
    })?;

    let (operator, points, scale) = finest.parts();
    let made_up = !has_points && ending.is_none();
    let meshless = made_up
        && !host.timed(Phase::Coordinates, || {
            survey::make_up_coordinates(comm, operator, points, scale)
        })?;
    let (features, metric) = host.timed(Phase::Survey, || {
        if !has_points && !made_up {
            return (
                Features {
                    dimension: 1,
                    components: points.component_count(),
                    ..Default::default()
                },
                Metric::default(),
            );
        }
        points.guess_components(comm, operator);
        let (features, metric) =
            survey::features(comm, operator, points, scale, options.adapts(), made_up);
        let rough = ending.is_none() && survey::is_rough(comm, operator, &points.components, scale);
        (Features { rough, made_up, scattered, meshless, ..features }, metric)
    });
    let settings = Settings::new(options, features);
    if may_move && comm.size() > 1 {
        host.timed(Phase::Redistribute, || balance::heal_finest(comm, &settings, metric, finest))?;
    }
    if settings.smooths_coordinates() {
        let (operator, points, scale) = finest.parts();
        host.timed(Phase::Coordinates, || {
            survey::smooth_coordinates(comm, operator, points, scale)
        });
    }
    Ok((settings, metric))
}

/// The points of the finest level, in the caller's numbering.
fn callers_points(comm: &dyn Communicator, finest: &Distributed<'_, Points<'_>>) -> Vec<Point> {
    let points = &finest.nodes;
    let axes = [0, 1, 2].map(|axis| {
        let coordinate =
            |row: usize| if points.coordinates.is_empty() { 0.0 } else { points.point(row)[axis] };
        let words = (0..points.rows).map(|row| coordinate(row).to_bits()).to_vec();
        finest
            .redistributions
            .iter()
            .rfold(words, |words, moved| moved.carry_back(comm, |row| words[row]))
    });
    (0..axes[0].len()).map(|row| axes.each_ref().map(|axis| f64::from_bits(axis[row]))).to_vec()
}

/// Adds the levels of a hierarchy, one after another.
struct LevelBuilder<'a> {
    host: &'a dyn Host,
    settings: &'a Settings,
    space: Space,
    numeric: NumericSetup<'a>,
    levels: Vec<Level>,
}

impl LevelBuilder<'_> {
    /// Adds a level, and returns the next one unless this is the coarsest.
    fn add_level<N: Sample>(
        &mut self,
        mut level: Distributed<'_, N>,
        ending: Option<Ending>,
        agglomerate: impl FnOnce(&Ungrouped<'_, N>) -> Option<Agglomerates>,
    ) -> Result<Option<CoarseProblem>> {
        let Self { host, settings, ref space, .. } = *self;
        let (comm, components) = (host.comm(), settings.features.components);
        let block_size = Method::new(settings, self.levels.len()).blocks().0;

        // 1. Agglomerates, and the order that they give the rows.
        let (agglomerates, borders, layout) = host.timed(Phase::Agglomerate, || {
            let (operator, nodes, scale) = (level.operator(), &level.nodes, &level.scale[..]);
            let agglomerates = match ending {
                Some(Ending::Direct) => None,
                Some(Ending::Smoothed) => {
                    Some(Agglomerates::consecutive(nodes, scale, block_size.max(WIDTH)))
                }
                None => {
                    let affordable = level.active_rows(comm) <= direct::affordable_rows(host);
                    agglomerate(&Ungrouped {
                        comm,
                        operator,
                        nodes,
                        scale,
                        functions: space.size() * components,
                        affordable,
                    })
                }
            };
            let Some(mut all) = agglomerates else {
                return Ok((
                    None,
                    Borders::default(),
                    Layout::one_block(std::mem::take(&mut level.scale))?,
                ));
            };
            let borders = Borders::new(comm, operator);
            borders.arrange(&mut all, nodes);
            let runs =
                (0..all.count()).map(|index| all.members(index).map(|node| level.nodes.rows(node)));
            let layout = Layout::new(std::mem::take(&mut level.scale), block_size, runs)?;
            Ok::<_, Error>((Some(all), borders, layout))
        })?;

        // 2. Polynomials on each agglomerate, which make the prolongation.
        let (role, coarse_nodes) = match agglomerates {
            None => (Role::Direct, None),
            Some(_) if ending.is_some() => {
                let constant = |row: usize| {
                    if layout.scale[row] == 0.0 { 0.0 } else { level.nodes.constant(row) }
                };
                (Role::Smoothed { constant: (0..layout.scale.len()).map(constant).to_vec() }, None)
            }
            Some(agglomerates) => {
                let flops = 2 * layout.scale.len() * space.size().pow(2);
                let Coarsened { prolongation, boxes, scale, dropped } =
                    host.counted(Phase::Prolongation, flops, || {
                        coarsen(
                            Isa::widest(settings.kernels),
                            space,
                            &level.nodes,
                            &agglomerates,
                            &layout,
                            components,
                        )
                    });
                let coarsening = Coarsening { prolongation, bounds: agglomerates.bounds, dropped };
                (Role::Coarsened(coarsening), Some((boxes, scale, agglomerates.tree)))
            }
        };

        // 3. The smoother, and the Galerkin product. The nodes make room for them.
        let (operator, redistributions) = level.into_matrix();
        // Coarse levels have too few distinct rows of columns to gain from a scatter map.
        let is_mapped = settings.options.reuse_interpolation == Some(true)
            && self.levels.is_empty()
            && !matches!(role, Role::Direct);
        let scatter_map = is_mapped.then(|| ScatterMap::new(&layout, operator.local.values.len()));
        let transits = (redistributions.iter())
            .map(|moved| (moved.channel(comm), memory::filled(0.0, moved.origins.len())))
            .collect();
        let symbolic = SymbolicLevel { redistributions, borders, layout, role, scatter_map };
        let mut added = Level {
            symbolic,
            solver: Solver::Stale,
            entries: operator.entry_count(),
            repeats: 1,
            transits,
        };
        let coarse =
            self.numeric.solver_and_galerkin_product(&self.levels, &mut added, &operator)?;
        self.levels.push(added);
        Ok(coarse.zip(coarse_nodes).map(|(operator, (boxes, scale, tree))| {
            (Distributed::owning(operator, boxes, scale), tree)
        }))
    }
}

/// Visits each coarse level twice as often as the one above, as long as that stays affordable.
///
/// Once levels move to fewer ranks they no longer shrink on each, so their visits stop doubling
/// until one rank has them all.
fn choose_repeats(comm: &dyn Communicator, settings: &Settings, levels: &mut [Level]) {
    let sizes: Vec<_> =
        levels.iter().map(|level| comm.totals([level.entries, level.entries.min(1)])).collect();
    let [finest_entries, finest_ranks] = sizes[0];
    let mut visits = 1;
    for depth in 1..levels.len().saturating_sub(1) {
        let [entries, ranks] = sizes[depth];
        let is_gathering = (2..finest_ranks).contains(&ranks);
        if settings.cycle_type == CycleType::W
            && (2 * visits * entries) as f64 <= COSTLIEST_LEVEL * finest_entries as f64
            && (!is_gathering || 2 * visits <= MOST_GATHERED_VISITS)
        {
            levels[depth].repeats = 2;
            visits *= 2;
        }
    }
}
