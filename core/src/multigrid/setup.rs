//! Building a hierarchy.
//!
//! The survey settles what the presets leave open. Then each level in turn takes the paper's steps:
//! agglomerates, polynomials on those, and the Galerkin product, which is the next level's matrix.

use super::complexity::coarse_entries;
use super::direct::{self, AFFORDABLE_ROWS};
use super::finest::{callers_points, survey_finest};
use super::numeric::{Findings, NumericSetup, diagnosed};
use super::scaling::Scaling;
use super::{
    Coarsening, End, Hierarchy, Host, Level, Phase, Plan, Role, Solver, SymbolicLevel, Unknowns,
};
use crate::agglomerate::{Agglomerates, Boxes, Nodes, Tree, Ungrouped, agglomerator};
use crate::coarsen::{Coarsened, Sample, Space, coarsen};
use crate::distribute::{self, Distributed, Held};
use crate::error::{Error, Result};
use crate::factor::Ordering;
use crate::matrix::simd::{Isa, WIDTH};
use crate::matrix::{Layout, Operator, ScatterMap};
use crate::memory::{self, Collect};
use crate::options::CycleType;
use crate::parallel::Communicator;
use crate::presets::{Choices, Features, Settings};
use crate::smooth::{Borders, Method};
use crate::survey;
use std::borrow::Cow;
use std::sync::Arc;

/// A W-cycle stops doubling where a level would cost more than this many finest levels.
pub(crate) const COSTLIEST_LEVEL: f64 = 3.0;
/// The most visits of a W-cycle to a level that is on its way to one rank.
const MOST_GATHERED_VISITS: usize = 4;

/// What follows a level.
enum Next {
    /// Another, as this one leaves it, and the tree over its nodes.
    Level(Box<Distributed<'static, Boxes>>, Option<Tree>),
    Nothing,
    /// The next would have too many entries with these polynomials.
    TooDense,
}

impl Hierarchy {
    /// Collective, and fails on every rank or none.
    pub fn new(
        host: &dyn Host,
        operator: &Operator<'_>,
        unknowns: Unknowns<'_>,
        plan: &Plan,
    ) -> Result<Self> {
        diagnosed(host, operator, || {
            let scaling = Scaling::of(plan, operator.rows()).map(Arc::new);
            let rescaled = scaling.as_ref().map(|scaling| scaling.apply(host.comm(), operator));
            let mut unknowns = unknowns.for_options(operator.rows(), &plan.options)?;
            if plan.choices.makes_up_points {
                unknowns = unknowns.without_points(operator.rows());
            }
            let operator = rescaled.as_ref().unwrap_or(operator);
            let mut choices = plan.choices;
            loop {
                match Self::build(host, operator, unknowns, plan, choices, scaling.clone())? {
                    Some(built) => break Ok(built),
                    // Constants add no entry that the matrix has not.
                    None => choices.constants_only = true,
                }
            }
        })
    }

    /// `None` if the polynomials that these `choices` give would break the limit on entries.
    fn build(
        host: &dyn Host,
        operator: &Operator<'_>,
        unknowns: Unknowns<'_>,
        plan: &Plan,
        choices: Choices,
        scaling: Option<Arc<Scaling>>,
    ) -> Result<Option<Self>> {
        let (comm, isolation) = (host.comm(), plan.isolation());
        let (points, mut rows) = host.timed(Phase::Survey, || {
            let mut points = unknowns.points(comm, &operator.local)?;
            points.vectors = Cow::Borrowed(&plan.candidates);
            Ok::<_, Error>((points, survey::classify(comm, operator, isolation)?))
        })?;
        let scale = std::mem::take(&mut rows.scale);
        let mut finest = Distributed::new(Held::Borrowed(operator), points, scale);
        let features = Features { vectors: plan.candidates.count, ..Features::default() };
        let ending = ending(host, plan, &features, 0, &finest)?;
        let (settings, metric) =
            survey_finest(host, unknowns, &plan.options, choices, &mut finest, ending.is_some());
        let points = if unknowns.keep_points { callers_points(comm, &finest) } else { Vec::new() };

        let dimension = finest.nodes.dimension;
        let agglomerator = agglomerator(&settings, metric, dimension, unknowns.cells);
        let mut builder = LevelBuilder {
            host,
            plan,
            settings: &settings,
            space: Space::new(settings.space, settings.degree, dimension, plan.candidates.count),
            numeric: NumericSetup::new(host, &settings, rows.sign, rows.contrast),
            levels: Vec::new(),
        };
        builder.numeric.scaling = scaling.as_deref();
        let mut next = builder.add_level(finest, ending, |level| agglomerator.finest(level))?;
        while let Next::Level(coarse, tree) = next {
            let mut coarse = *coarse;
            host.timed(Phase::Redistribute, || {
                distribute::settle_coarse(comm, settings.clusters(), &mut coarse)
            });
            let tree = tree.filter(|_| coarse.redistributions.is_empty());
            let ending =
                self::ending(host, plan, &settings.features, builder.levels.len(), &coarse)?;
            next = builder.add_level(coarse, ending, |level| agglomerator.coarse(level, tree))?;
        }
        if matches!(next, Next::TooDense) {
            return Ok(None);
        }

        let (LevelBuilder { mut levels, numeric, .. }, factor) = (builder, rows.sign);
        let Findings { excluded, suspect_boxes, is_symmetric } =
            numeric.finish(&mut levels, operator, rows)?;
        choose_repeats(comm, &settings, &mut levels);
        drop(agglomerator);
        let (excluded, points) = (Arc::new(excluded), Arc::new(points));
        Ok(Some(Self {
            settings,
            suspect_boxes,
            is_symmetric,
            scaling,
            isolation,
            excluded,
            factor,
            levels,
            points,
        }))
    }
}

/// How the hierarchy ends at a level.
enum Ending<'a> {
    /// With a factorisation, whose order may be known already.
    Direct {
        ordering: Option<Cow<'a, Ordering>>,
        most_bytes: f64,
    },
    Smoothed,
}

/// `None` if the level at `depth` should have a coarser one.
fn ending<'a>(
    host: &dyn Host,
    plan: &'a Plan,
    features: &Features,
    depth: usize,
    level: &Distributed<'_, impl Nodes>,
) -> Result<Option<Ending<'a>>> {
    let (comm, options) = (host.comm(), &plan.options);
    let most_bytes = plan.limits.factor_bytes;
    match &plan.end {
        End::Finest(ordering) => {
            let ordering = Some(Cow::Borrowed(ordering));
            return Ok(Some(Ending::Direct { ordering, most_bytes }));
        }
        End::Smoother => return Ok(Some(Ending::Smoothed)),
        _ if !options.coarsens(depth, level.active_rows(comm), features) => {
            return Ok(Some(Ending::Direct { ordering: None, most_bytes: f64::INFINITY }));
        }
        End::Usual => {}
    }
    let suffices = || survey::smoother_suffices(comm, level.operator(), |row| level.constant(row));
    let may_end =
        options.may_end_with_smoother() && !plan.choices.must_coarsen && features.vectors == 0;
    Ok((may_end && host.timed(Phase::Survey, suffices)).then_some(Ending::Smoothed))
}

/// Adds the levels of a hierarchy, one after another.
struct LevelBuilder<'a> {
    host: &'a dyn Host,
    plan: &'a Plan,
    settings: &'a Settings,
    space: Space,
    numeric: NumericSetup<'a>,
    levels: Vec<Level>,
}

impl LevelBuilder<'_> {
    /// Adds a level, unless what follows it is too dense.
    fn add_level<N: Sample>(
        &mut self,
        mut level: Distributed<'_, N>,
        ending: Option<Ending<'_>>,
        agglomerate: impl FnOnce(&Ungrouped<'_, N>) -> Option<Agglomerates>,
    ) -> Result<Next> {
        let Self { host, settings, ref space, .. } = *self;
        let (comm, components) = (host.comm(), settings.features.components);
        if let Some(ending) = ending {
            return self.add_last(level, ending).map(|()| Next::Nothing);
        }

        // 1. Agglomerates, and the order that they give the rows.
        let (operator, nodes, scale) = (level.operator(), &level.nodes, &level.scale[..]);
        let is_single = space.vectors > 0 || settings.parts_components();
        let functions = space.size() * if is_single { 1 } else { components };
        let affordable = level.active_rows(comm) <= AFFORDABLE_ROWS;
        let ungrouped = Ungrouped { comm, operator, nodes, scale, functions, affordable };
        let entries =
            self.levels.iter().map(|level| level.entries).sum::<usize>() + operator.entry_count();
        let room = self.plan.limits.entries - comm.total(entries) as f64;
        let leading = self.plan.leading.filter(|_| self.levels.is_empty());
        let agglomerates = host.timed(Phase::Agglomerate, || agglomerate(&ungrouped));
        let is_too_dense = agglomerates.as_ref().filter(|_| room.is_finite()).is_some_and(|own| {
            let functions = leading.unwrap_or(functions);
            host.timed(Phase::Agglomerate, || coarse_entries(comm, operator, nodes, own, functions))
                > room
        });
        if is_too_dense && settings.degree > 0 {
            return Ok(Next::TooDense);
        }
        let Some(mut agglomerates) = agglomerates.filter(|_| !is_too_dense) else {
            let ending = self.ending_for_want_of_agglomerates(&level, affordable, room)?;
            return self.add_last(level, ending).map(|()| Next::Nothing);
        };
        let (borders, layout) =
            host.timed(Phase::Agglomerate, || self.lay_out(&mut level, &mut agglomerates))?;

        // 2. Functions on each agglomerate, which make the prolongation.
        let (isa, flops) =
            (Isa::widest(settings.kernels), 2 * layout.scale.len() * space.size().pow(2));
        let Coarsened { prolongation, boxes, scale, dropped } =
            host.counted(Phase::Prolongation, flops, || {
                coarsen(isa, space, &level.nodes, &agglomerates, &layout, components, leading)
            });
        let Agglomerates { bounds, tree, splits, .. } = agglomerates;
        let witnesses =
            if self.levels.is_empty() && settings.has_evidence() { bounds.len() } else { 0 };
        let constants =
            (0..witnesses).map(|index| boxes.constant(boxes.rows(index).start) as f32).to_vec();
        let role = Role::Coarsened(Coarsening { prolongation, bounds, dropped, splits, constants });

        // 3. The smoother, and the Galerkin product.
        let coarse = self.push(level, borders, layout, role)?;
        let coarse = coarse.expect("a level with a prolongation has a Galerkin product");
        let coarse = Distributed::new(Held::Owned(Box::new(coarse)), boxes, scale);
        Ok(Next::Level(Box::new(coarse), tree))
    }

    /// A level that cannot be coarsened is factorised if that leaves the hierarchy within its `room`
    /// for entries. A large one must keep to the limit on factors too.
    fn ending_for_want_of_agglomerates(
        &self,
        level: &Distributed<'_, impl Nodes>,
        is_small: bool,
        room: f64,
    ) -> Result<Ending<'static>> {
        let (host, is_lean) = (self.host, |ordering: &Ordering| ordering.entries <= room);
        let most_bytes = if is_small { f64::INFINITY } else { self.plan.limits.factor_bytes };
        let ordering = host.timed(Phase::Factor, || {
            direct::analyse(host.comm(), level.operator(), &level.scale, most_bytes, is_lean)
        })?;
        // The symmetry is not known yet, and here a factor that proved too large would end the setup.
        Ok(if is_lean(&ordering) && ordering.bytes(false) <= most_bytes {
            Ending::Direct { ordering: Some(Cow::Owned(ordering)), most_bytes: f64::INFINITY }
        } else {
            Ending::Smoothed
        })
    }

    fn add_last(
        &mut self,
        mut level: Distributed<'_, impl Nodes>,
        ending: Ending<'_>,
    ) -> Result<()> {
        let (host, comm) = (self.host, self.host.comm());
        let Ending::Direct { ordering, most_bytes } = ending else {
            let length = Method::new(self.settings, self.levels.len()).blocks().0.max(WIDTH);
            let mut runs = Agglomerates::consecutive(&level.nodes, &level.scale, length);
            let constant = (0..level.scale.len()).map(|row| level.constant(row)).to_vec();
            let (borders, layout) =
                host.timed(Phase::Agglomerate, || self.lay_out(&mut level, &mut runs))?;
            return self.push(level, borders, layout, Role::Smoothed { constant }).map(drop);
        };
        if level.active_rows(comm) <= AFFORDABLE_ROWS || host.sparse_solver().is_none() {
            host.timed(Phase::Redistribute, || level.gather(comm));
        }
        let scale = std::mem::take(&mut level.scale);
        let order = match ordering {
            _ if !direct::is_own(host, scale.len()) => {
                (0..scale.len() as u32).filter(|&row| scale[row as usize] != 0.0).to_vec()
            }
            Some(known) => known.rows.iter().copied().to_vec(),
            None => {
                host.timed(Phase::Factor, || Ordering::new(&level.operator().local, &scale, 0.0))?
                    .rows
            }
        };
        self.push(
            level,
            Borders::default(),
            Layout::one_block(scale, &order)?,
            Role::Direct { most_bytes, analysis: Default::default() },
        )
        .map(drop)
    }

    /// Puts the `agglomerates` in the order of a sweep, and their rows in slots. Takes the level's scale.
    fn lay_out(
        &self,
        level: &mut Distributed<'_, impl Nodes>,
        agglomerates: &mut Agglomerates,
    ) -> Result<(Borders, Layout)> {
        let borders = Borders::new(self.host.comm(), level.operator());
        borders.arrange(agglomerates, &level.nodes);
        let block_size = Method::new(self.settings, self.levels.len()).blocks().0;
        let runs = (0..agglomerates.count())
            .map(|index| agglomerates.members(index).map(|node| level.nodes.rows(node)));
        Ok((borders, Layout::new(std::mem::take(&mut level.scale), block_size, runs)?))
    }

    /// Gives a level its solver, for which its nodes make room. Returns its Galerkin product, if any.
    fn push(
        &mut self,
        level: Distributed<'_, impl Nodes>,
        borders: Borders,
        layout: Layout,
        role: Role,
    ) -> Result<Option<Operator<'static>>> {
        let (operator, redistributions, pruning) = level.into_matrix();
        // Each thread has a heap of its own, whose gaps are too small for the arrays that come next.
        if self.host.threads() > 1 && self.levels.len() < 2 {
            self.host.comm().checkpoint();
            if self.host.comm().rank() == 0 {
                memory::give_back();
            }
        }
        // Coarse levels have too few distinct rows of columns to gain from a scatter map.
        let is_mapped = self.settings.options.reuse_interpolation == Some(true)
            && self.levels.is_empty()
            && !matches!(role, Role::Direct { .. });
        let scatter_map =
            is_mapped.then(|| ScatterMap::new(&layout, operator.local.entry_count()).into());
        let symbolic = Arc::new(SymbolicLevel {
            redistributions,
            pruning,
            borders,
            layout,
            role,
            scatter_map,
        });
        let mut added = Level {
            symbolic,
            solver: Solver::Stale,
            needs_floats: false,
            entries: operator.entry_count(),
            repeats: 1,
        };
        let coarse =
            self.numeric.solver_and_galerkin_product(&self.levels, &mut added, &operator)?;
        self.levels.push(added);
        Ok(coarse)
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
