//! One rank's hierarchy on the host, on one thread or on several.
//!
//! Threads are ranks like any others. Each has a hierarchy for its share of the rows.

use super::Matrix;
use super::crew::{Crew, Scratch};
use super::geometry::Selection;
use super::setup::Order;
use crate::adapt::{self, Adapted, Experience, Legacy, Refreshed};
use crate::error::Result;
use crate::matrix::{Csr, Division, Share};
use crate::memory::Spare;
use crate::multigrid::Host;
use crate::parallel::{Pools, Serial};
use crate::survey::is_scattered;
use std::sync::Arc;

/// A thread with fewer entries than this would spend what it gains on waiting for the others.
pub(super) const ENTRIES_PER_THREAD: usize = 400_000;
/// With fewer rows than this, many lie at a border. Both sides store those couplings, and the first
/// coarse level has to move to fewer threads, so memory would grow faster than speed.
const ROWS_PER_THREAD: usize = 16_000;

/// Its methods are collective, and several threads may call them at once.
pub(super) struct Multigrid {
    pub(super) rows: usize,
    pub(super) parts: Vec<Part>,
    pub(super) threads: Threads,
    idle: Spare<Crew>,
}

pub(super) struct Part {
    pub adapted: Adapted,
    /// Its rows, unless it has them all.
    pub share: Option<Arc<Share>>,
}

#[derive(Clone)]
pub(super) struct Threads {
    pub asked: usize,
    /// The rows of each, if there are several.
    pub division: Option<Arc<Division>>,
    pools: Pools,
}

/// What is left of a setup that new values did not fit.
pub(super) struct Remains {
    threads: Threads,
    /// One for each thread.
    legacies: Vec<Legacy>,
}

impl Threads {
    /// As many of those that the `options` ask for as the matrix can keep busy, and the system can start.
    fn new(order: Order<'_>, whole: &Csr<'_>) -> Result<Self> {
        let (Order { host, geometry, options, .. }, unknowns) = (order, order.geometry.unknowns());
        let alone =
            Self { asked: options.threads.unwrap_or(1), division: None, pools: Pools::shared() };
        if let Some(owners) = &geometry.owners {
            let count = owners.iter().max().map_or(1, |&last| last as usize + 1);
            let division = (count > 1).then(|| Arc::new(Division::new(owners, count)));
            return Ok(Self { asked: count, division, ..alone });
        }
        let is_configured = host.sparse_solver().is_some_and(|solver| solver.is_configured());
        let useful = order.threads(whole).min(whole.rows().div_ceil(ROWS_PER_THREAD));
        if useful <= 1 || unknowns.cells.is_some() || is_configured {
            return Ok(alone);
        }
        let used = unknowns.for_options(whole.rows(), options)?;
        let points = used.points(&Serial, whole)?;
        let has_points = used.coordinates.is_some() && !is_scattered(&Serial, whole, &points);
        let point = |row| points.point(row);
        let division = Division::compact(
            whole,
            useful,
            has_points.then_some(&point),
            points.component_count(),
        );
        let can_start = alone.pools.lease(division.threads.count() - 1).is_ok();
        Ok(Self { division: can_start.then(|| Arc::new(division)), ..alone })
    }

    fn count(&self) -> usize {
        self.division.as_ref().map_or(1, |division| division.threads.count())
    }

    fn crew(&self) -> Crew {
        Crew::new(self.count(), self.pools.clone())
    }
}

impl Remains {
    fn none(threads: Threads) -> Self {
        Self { legacies: vec![Legacy::default(); threads.count()], threads }
    }

    /// A new setup on the same threads.
    fn rebuild(self, order: Order<'_>, matrix: Matrix<'_>) -> Result<Multigrid> {
        let Order { host, geometry, options, slow_iterations, care, .. } = order;
        let (Self { threads, legacies }, whole, unknowns) =
            (self, matrix.local(), geometry.unknowns());
        let division = threads.division.as_ref();
        let used = unknowns.for_options(whole.rows(), options);
        let points = division.map(|_| used.clone()?.points(&Serial, whole)).transpose()?;
        let parts = threads.crew().run(host, legacies, |host, thread, _, legacy| {
            let share =
                division.map(|division| Arc::new(Share::new(whole, division.clone(), thread)));
            let own = share.as_ref().zip(points.as_ref());
            let own =
                own.map(|(share, points)| Selection::new(points, unknowns.near_null, share.rows()));
            let unknowns = own
                .as_ref()
                .map_or(Ok(unknowns), |own| used.clone().map(|used| own.within(used)))?;
            let adapted = matrix.with_operator(host.comm(), share.as_ref(), |operator| {
                adapt::set_up(
                    host,
                    operator,
                    unknowns,
                    options,
                    Experience { slow_iterations, legacy },
                    care,
                )
            })?;
            Ok(Part { adapted, share })
        });
        Ok(Multigrid::of(
            whole.rows(),
            parts.map_err(|error| matrix.explain(host, error))?,
            threads,
        ))
    }
}

impl Multigrid {
    /// Fails on every rank or none.
    pub(super) fn new(
        order: Order<'_>,
        matrix: Matrix<'_>,
        remains: Option<Remains>,
    ) -> Result<Self> {
        let fresh = || Threads::new(order, matrix.local()).map(Remains::none);
        remains.map_or_else(fresh, Ok)?.rebuild(order, matrix)
    }

    fn of(rows: usize, parts: Vec<Part>, threads: Threads) -> Self {
        Self { rows, parts, threads, idle: Spare::default() }
    }

    /// All that outlives a change of values, shared with this one. It is of no use until it is refreshed.
    pub(super) fn skeleton(&self) -> Self {
        let part =
            |part: &Part| Part { adapted: part.adapted.skeleton(), share: part.share.clone() };
        Self::of(self.rows, self.parts.iter().map(part).collect(), self.threads.clone())
    }

    /// Takes new values in the old pattern, unless the hierarchy no longer fits them.
    pub(super) fn refresh(
        self,
        host: &dyn Host,
        matrix: Matrix<'_>,
    ) -> Result<Result<Self, Remains>> {
        let Self { rows, parts, threads, idle, .. } = self;
        drop(idle);
        let outcomes = threads.crew().run(host, parts, |host, _, _, Part { adapted, share }| {
            let refreshed = matrix.with_operator(host.comm(), share.as_ref(), |operator| {
                adapted.refresh(host, operator)
            });
            Ok((refreshed?, share))
        });
        // All threads decide alike, so one of these stays empty.
        let (mut parts, mut legacies) = (Vec::new(), Vec::new());
        for outcome in outcomes.map_err(|error| matrix.explain(host, error))? {
            match outcome {
                (Refreshed::Kept(adapted), share) => parts.push(Part { adapted: *adapted, share }),
                (Refreshed::Dropped(legacy), _) => legacies.push(legacy),
            }
        }
        Ok(match parts.is_empty() {
            true => Err(Remains { threads, legacies }),
            false => Ok(Self::of(rows, parts, threads)),
        })
    }

    /// The caller's number for each row of a `thread`, unless there is only one.
    pub(super) fn rows_of(&self, thread: usize) -> Option<&[u32]> {
        self.parts[thread].share.as_ref().map(|share| share.rows())
    }

    /// Runs `work` on each part, with the number of its thread.
    pub(super) fn each<T: Send>(
        &self,
        host: &dyn Host,
        work: impl Fn(&dyn Host, usize, &mut Scratch, &Part) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.idle.lend(|| Ok(self.threads.crew()), |crew| crew.run(host, &self.parts, work))
    }

    /// The barriers that the threads of the last call have passed, in it and in earlier ones.
    #[cfg(test)]
    pub(super) fn barriers(&self) -> usize {
        self.idle.lend(|| Ok(self.threads.crew()), |crew| Ok(crew.team.barriers())).unwrap()
    }
}
