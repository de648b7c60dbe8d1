//! What every host holds: one rank's preconditioner, on one thread or on several.
//!
//! Threads are ranks like any others. Each has a hierarchy for its share of the rows.

mod apply;
mod crew;
mod inspect;
mod loads;
#[cfg(test)]
mod tests;

pub use apply::Application;
pub use loads::Loads;

use crate::adapt::{self, Adapted, Experience};
use crate::distribute::{Division, Share};
use crate::error::{Error, Result};
use crate::matrix::{Csr, Operator};
use crate::memory::Collect;
use crate::multigrid::{Host, Unknowns};
use crate::options::Options;
use crate::parallel::{Communicator, Serial};
use crate::survey::{Candidates, Coordinates, Points, is_scattered};
use crew::{Crew, Scratch};
use std::sync::{Mutex, PoisonError};

/// A thread with fewer entries than this would spend what it gains on waiting for the others.
const ENTRIES_PER_THREAD: usize = 400_000;

/// One rank's rows of a matrix.
#[derive(Clone, Copy)]
pub enum Matrix<'a> {
    /// With their couplings to other ranks.
    Distributed(&'a Operator<'a>),
    /// On the only rank.
    Serial(&'a Csr<'a>),
}

impl<'a> Matrix<'a> {
    fn local(self) -> &'a Csr<'a> {
        match self {
            Self::Distributed(operator) => &operator.local,
            Self::Serial(matrix) => matrix,
        }
    }

    /// Lends `work` a thread's `share` of the rows, or all of them. Collective.
    fn with_operator<T>(
        self,
        comm: &dyn Communicator,
        share: Option<&Share>,
        work: impl FnOnce(&Operator<'_>) -> T,
    ) -> T {
        match (share, self) {
            (Some(share), _) => work(&share.operator(comm, self.local())),
            (None, Self::Distributed(operator)) => work(operator),
            (None, Self::Serial(matrix)) => work(&Operator::serial(matrix.borrowed())),
        }
    }
}

/// A preconditioner that is set up. Its methods are collective, and several threads may call them at once.
pub struct Solver {
    rows: usize,
    parts: Vec<Part>,
    /// The rows of each part, if there are several.
    division: Option<Division>,
    /// The threads that were asked for.
    threads: usize,
    idle: Mutex<Vec<Crew>>,
}

struct Part {
    adapted: Adapted,
    share: Option<Share>,
}

impl Solver {
    /// Sets up, and fails on every rank or none.
    pub fn new(
        host: &dyn Host,
        matrix: Matrix<'_>,
        unknowns: Unknowns<'_>,
        options: &Options,
    ) -> Result<Self> {
        Self::after_slow_solve(host, matrix, unknowns, options, 0)
    }

    /// Like [`Self::new`], after a solve that took this many `iterations` and so belied the last setup.
    pub fn after_slow_solve(
        host: &dyn Host,
        matrix: Matrix<'_>,
        unknowns: Unknowns<'_>,
        options: &Options,
        iterations: usize,
    ) -> Result<Self> {
        let (whole, threads) = (matrix.local(), options.threads.unwrap_or(1));
        let is_configured = host.sparse_solver().is_some_and(|solver| solver.is_configured());
        let useful = threads.min(whole.entry_count() / ENTRIES_PER_THREAD);
        let experience = |count: usize| {
            (0..count).map(|_| Experience { iterations, ..Experience::default() }).collect()
        };
        if useful > 1 && host.comm().size() == 1 && unknowns.cells.is_none() && !is_configured {
            let used = unknowns.for_options(whole.rows(), options)?;
            let points = used.points(&Serial, whole)?;
            let (has_points, point) =
                (used.coordinates.is_some() && !is_scattered(&Serial, whole, &points), |row| {
                    points.point(row)
                });
            let division = Division::compact(
                whole,
                useful,
                has_points.then_some(&point),
                points.component_count(),
            );
            match Self::build(host, matrix, unknowns, options, Some(division), experience(useful)) {
                Err(error) if is_interruption(&error) => return Err(Error::Interrupted),
                // One thread names the rows as the caller does, and needs less memory.
                Err(_) => {}
                solver => return solver,
            }
        }
        Self::build(host, matrix, unknowns, options, None, experience(1))
    }

    fn build(
        host: &dyn Host,
        matrix: Matrix<'_>,
        unknowns: Unknowns<'_>,
        options: &Options,
        division: Option<Division>,
        experience: Vec<Experience>,
    ) -> Result<Self> {
        let whole = matrix.local();
        let used = unknowns.for_options(whole.rows(), options);
        let points = division.as_ref().map(|_| used.clone()?.points(&Serial, whole)).transpose()?;
        let parts =
            Crew::new(experience.len()).run(host, experience, |host, thread, _, experience| {
                let share = division.as_ref().map(|division| Share::new(whole, division, thread));
                let own = division.as_ref().zip(points.as_ref()).map(|(division, points)| {
                    Selection::new(points, unknowns.near_null, division.threads.group(thread))
                });
                let unknowns = own
                    .as_ref()
                    .map_or(Ok(unknowns), |own| used.clone().map(|used| own.within(used)))?;
                let adapted = matrix.with_operator(host.comm(), share.as_ref(), |operator| {
                    adapt::set_up(host, operator, unknowns, options, experience)
                })?;
                Ok(Part { adapted, share })
            })?;
        Ok(Self {
            rows: whole.rows(),
            parts,
            division,
            threads: options.threads.unwrap_or(1),
            idle: Mutex::default(),
        })
    }

    /// Takes new values in the old pattern. If the hierarchy no longer fits them, a new one is built
    /// from the `unknowns`, which are asked for only then.
    pub fn refresh<'a>(
        self,
        host: &dyn Host,
        matrix: Matrix<'_>,
        options: &Options,
        unknowns: impl FnOnce() -> Result<Unknowns<'a>>,
    ) -> Result<Self> {
        let Self { rows, parts, division, threads, .. } = self;
        let outcome =
            Crew::new(parts.len()).run(host, parts, |host, _, _, Part { adapted, share }| {
                let refreshed = matrix.with_operator(host.comm(), share.as_ref(), |operator| {
                    adapted.refresh(host, operator)
                })?;
                Ok(refreshed.map(|adapted| Part { adapted, share }))
            });
        let outcomes = match outcome {
            Err(error) if is_interruption(&error) => return Err(Error::Interrupted),
            Err(_) if division.is_some() => return Self::new(host, matrix, unknowns()?, options),
            outcome => outcome?,
        };
        if outcomes[0].is_ok() {
            return Ok(Self {
                rows,
                parts: outcomes.into_iter().flatten().collect(),
                division,
                threads,
                idle: Mutex::default(),
            });
        }
        Self::build(
            host,
            matrix,
            unknowns()?,
            options,
            division,
            outcomes.into_iter().filter_map(Result::err).collect(),
        )
    }

    /// Whether a solve that took this many `iterations` calls for [`Self::after_slow_solve`].
    pub fn is_belied(&self, iterations: usize) -> bool {
        self.parts[0].adapted.is_belied(iterations / 2, iterations as f64)
    }

    /// The caller's number for each row of a `thread`, unless there is only one.
    fn rows_of(&self, thread: usize) -> Option<&[u32]> {
        self.division.as_ref().map(|division| division.threads.group(thread))
    }

    /// Runs `work` on each part, with the number of its thread.
    fn each<T: Send>(
        &self,
        host: &dyn Host,
        work: impl Fn(&dyn Host, usize, &mut Scratch, &Part) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let mut crew = idle().pop().unwrap_or_else(|| Crew::new(self.parts.len()));
        crew.run(host, &self.parts, work).inspect(|_| idle().push(crew))
    }
}

/// Ranks tell each other of an error by its text.
fn is_interruption(error: &Error) -> bool {
    error.to_string().ends_with(&Error::Interrupted.to_string())
}

/// What is known of one thread's unknowns.
struct Selection {
    dimension: usize,
    coordinates: Vec<f64>,
    components: Option<Vec<u8>>,
    near_null: Option<Candidates>,
}

impl Selection {
    fn new(points: &Points<'_>, near_null: Option<&Candidates>, rows: &[u32]) -> Self {
        let select = |values: &[f64], width: usize| {
            let mut selected = crate::memory::populated(rows.len() * width);
            rows.iter().for_each(|&row| {
                selected.extend_from_slice(&values[row as usize * width..][..width])
            });
            selected
        };
        let is_known = !points.components.is_empty() || points.coordinates.is_empty();
        Self {
            dimension: points.dimension,
            coordinates: select(&points.coordinates, points.coordinates.len() / points.rows),
            components: is_known
                .then(|| rows.iter().map(|&row| points.component(row as usize)).to_vec()),
            near_null: near_null
                .map(|all| Candidates { values: select(&all.values, all.count), ..*all }),
        }
    }

    fn within<'a>(&'a self, whole: Unknowns<'a>) -> Unknowns<'a> {
        Unknowns {
            coordinates: whole
                .coordinates
                .map(|_| Coordinates { dimension: self.dimension, values: &self.coordinates }),
            components: self.components.as_deref(),
            near_null: self.near_null.as_ref(),
            ..whole
        }
    }
}
