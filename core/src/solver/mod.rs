//! What every host holds: the one owner of the geometry, the present preconditioner, and what earlier
//! solves have shown.
//!
//! A [`Setup`] never changes. Each call works on the one that it began with, and an update or a repair
//! makes another, so no lock is held while any work is done.

mod apply;
mod compose;
mod crew;
mod device;
mod failure;
mod geometry;
mod inspect;
mod iterate;
mod lag;
mod loads;
mod matrix;
mod multigrid;
mod null_search;
mod null_space;
mod recycle;
mod setup;
mod solve;
#[cfg(test)]
mod tests;

pub use apply::Application;
pub use compose::{Edges, Transfer};
pub use geometry::KeptGeometry;
pub(crate) use iterate::Action;
pub use loads::Loads;
pub use matrix::{Matrix, Source};
pub(crate) use null_space::NullSpace;
pub use setup::Setup;
pub(crate) use solve::Request;

use crate::error::Result;
use crate::multigrid::Host;
use crate::options::Options;
use arc_swap::{ArcSwap, ArcSwapOption};
use lag::{Lag, Origin};
use recycle::Recycled;
use setup::Order;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A setup is not reused if it was chosen for this many times more or fewer solves than each matrix gets.
const MISJUDGED: usize = 4;

/// One rank's preconditioner. Its methods are collective, and several threads may call them at once.
pub struct Solver {
    options: Options,
    geometry: Arc<KeptGeometry>,
    /// What r3mg's own solver uses. A repair puts a better one in its place.
    present: ArcSwap<Setup>,
    /// The one that was first applied. The caller's own Krylov method needs it to stay the same.
    applied: ArcSwapOption<Setup>,
    /// The iterations of a solve that was slower than predicted. Later setups are the more careful for it.
    slow_iterations: AtomicUsize,
    /// The present matrix, while its setup is put off.
    lag: ArcSwapOption<Lag>,
    /// The solves that the present matrix has had.
    solves: AtomicUsize,
    /// The option, unless the last matrix had fewer.
    expected_solves: Option<usize>,
    recycled: Recycled,
}

impl Solver {
    /// Sets up, and fails on every rank or none.
    pub fn new(
        host: &dyn Host,
        source: Source<'_>,
        geometry: Arc<KeptGeometry>,
        options: &Options,
    ) -> Result<Self> {
        let setup = Setup::new(Order::new(host, &geometry, options, 0), source, None)?;
        let origin = Origin::new(source, options.expected_solves);
        Ok(Self::holding(Arc::new(Setup { origin, ..setup }), geometry, options))
    }

    fn holding(setup: Arc<Setup>, geometry: Arc<KeptGeometry>, options: &Options) -> Self {
        Self {
            options: options.clone(),
            geometry,
            present: ArcSwap::new(setup),
            applied: ArcSwapOption::empty(),
            slow_iterations: 0.into(),
            lag: ArcSwapOption::empty(),
            solves: 0.into(),
            expected_solves: options.expected_solves,
            recycled: Recycled::default(),
        }
    }

    /// Another holder of this one's setup, which has yet to solve. Updating it leaves this one as it is.
    fn share(&self) -> Self {
        Self {
            slow_iterations: self.slow_iterations.load(Relaxed).into(),
            expected_solves: self.expected_solves,
            ..Self::holding(self.setup(), self.geometry.clone(), &self.options)
        }
    }

    /// Takes a new matrix. If it `reuses`, only the values may be new, and the agglomerates are kept
    /// while they fit. Otherwise it is set up afresh, with what `geometry` makes of the old one.
    pub fn update(
        mut self,
        host: &dyn Host,
        source: Source<'_>,
        (options, reuses): (&Options, bool),
        geometry: impl FnOnce(Arc<KeptGeometry>) -> Result<Arc<KeptGeometry>>,
    ) -> Result<Self> {
        self.count_solves_of_last_matrix(options);
        let Self { geometry: kept, present, applied, slow_iterations, expected_solves, .. } = self;
        drop(applied);
        let (old, solves) = (present.into_inner(), expected_solves.unwrap_or(1));
        let made_for = old.origin.expected_solves;
        let old =
            Some(old).filter(|_| reuses && solves.max(made_for) < MISJUDGED * solves.min(made_for));
        let (setup, geometry, made_for) =
            match old.map_or(Ok(Err(None)), |old| old.refresh(host, source))? {
                Ok(refreshed) => (refreshed, kept, made_for),
                Err(remains) => {
                    let (geometry, options) =
                        (geometry(kept)?, &Options { expected_solves, ..options.clone() });
                    let order = Order::new(host, &geometry, options, slow_iterations.load(Relaxed));
                    (Setup::new(order, source, remains)?, geometry, solves)
                }
            };
        let setup = Arc::new(Setup { origin: Origin::new(source, Some(made_for)), ..setup });
        Ok(Self { slow_iterations, expected_solves, ..Self::holding(setup, geometry, options) })
    }

    /// A user may give the solves of a whole run, which Newton's method spreads over as many matrices.
    fn count_solves_of_last_matrix(&mut self, options: &Options) {
        let seen = match std::mem::take(self.solves.get_mut()) {
            _ if options.expected_solves != self.options.expected_solves => None,
            0 => self.expected_solves,
            solves => Some(solves),
        };
        self.expected_solves = options.expected_solves.map(|told| told.min(seen.unwrap_or(told)));
    }

    /// Counts a solve by the host's own Krylov method.
    pub fn count_solve(&self) {
        self.solves.fetch_add(1, Relaxed);
    }

    /// Takes the next update for a new setup of the same matrix, whose solves are not over.
    pub fn forget_solves(&self) {
        self.solves.store(0, Relaxed);
    }

    /// What was measured and chosen, and the tables of levels. It is the same on every rank.
    pub(crate) fn view(&self, host: &dyn Host) -> Result<Vec<String>> {
        let (is_lagging, setup) = (self.lag.load().is_some(), self.setup());
        let mut lines = Vec::from_iter(is_lagging.then(|| {
            "reused for new values as it is, until the extra iterations have paid for a setup"
                .into()
        }));
        lines.extend(setup.report(host, self.geometry.source)?);
        let count = if setup.is_exact() { 0 } else { self.options.recycled() };
        let megabytes = (2 * (count + 1) * setup.rows * size_of::<f64>()) as f64 / 1e6;
        lines.extend((count > 0).then(|| {
            format!("recycles up to {count} earlier solutions, in up to {megabytes:.1} MB")
        }));
        Ok(lines)
    }

    /// The present preconditioner.
    pub fn setup(&self) -> Arc<Setup> {
        self.present.load_full()
    }

    /// What is known of the unknowns.
    pub fn geometry(&self) -> &KeptGeometry {
        &self.geometry
    }

    /// Those that it was set up with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Notes a solve that has `done` these iterations and has so many `remaining`. Says whether that is
    /// so much slower than predicted that setting up again is worth it.
    pub fn observe(&self, done: usize, remaining: f64) -> bool {
        let is_slow = self.setup().prospect.is_slower_than_predicted(done, remaining);
        if is_slow {
            self.slow_iterations.store(done, Relaxed);
        }
        is_slow
    }

    fn applied(&self, host: &dyn Host) -> Result<Arc<Setup>> {
        if self.applied.load().is_none() {
            self.applied.compare_and_swap(&None::<Arc<Setup>>, Some(self.current(host)?));
        }
        Ok(self.applied.load_full().expect("it is never taken away"))
    }

    /// Sets each vector of `x` to one cycle's answer for that of `b`. It is the same operator for as
    /// long as this solver lives.
    pub fn apply(
        &self,
        host: &dyn Host,
        how: Application,
        b: (&[f64], Loads),
        x: (&mut [f64], Loads),
    ) -> Result<()> {
        let setup = self.applied(host)?;
        let Some(null_space) = &self.geometry.null_space else {
            return setup.apply(host, how, b, x);
        };
        let sides = setup.null_sides(how.transposed);
        let projected = sides.loads.then(|| null_space.projected(b.0, b.1));
        setup.apply(host, how, (projected.as_deref().unwrap_or(b.0), b.1), (x.0, x.1))?;
        if sides.solutions {
            null_space.project_all(x.0, x.1);
        }
        Ok(())
    }
}
