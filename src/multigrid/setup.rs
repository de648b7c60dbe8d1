//! Building a hierarchy: from the caller's input to settings, and from those to levels.

use super::builder::{Builder, migrate};
use super::isolated::{self, Classification};
use super::read::{Reader, diagnosed};
use super::{Hierarchy, Host, Level, Phase, direct};
use crate::agglomerate::{Cells, Planter, Points, survey};
use crate::coarsen::Space;
use crate::error::{Error, Result};
use crate::matrix::Operator;
use crate::options::{Agglomeration, CycleType, Options};
use crate::parallel::{Communicator, partition};
use crate::presets::Settings;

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
