//! What every host holds: the one owner of the geometry, the present preconditioner, and what earlier
//! solves have shown.
//!
//! A [`Setup`] never changes. Each call works on the one that it began with, and an update or a repair
//! makes another, so no lock is held while any work is done.

mod apply;
mod crew;
mod device;
mod failure;
mod geometry;
mod inspect;
mod iterate;
mod loads;
mod matrix;
mod multigrid;
mod null_search;
mod null_space;
mod setup;
mod solve;
#[cfg(test)]
mod tests;

pub use apply::Application;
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
use setup::Order;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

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
}

impl Solver {
    /// Sets up, and fails on every rank or none.
    pub fn new(
        host: &dyn Host,
        source: Source<'_>,
        geometry: Arc<KeptGeometry>,
        options: &Options,
    ) -> Result<Self> {
        let setup = Setup::new(
            Order { host, geometry: &geometry, options, slow_iterations: 0 },
            source,
            None,
        )?;
        Ok(Self::holding(Arc::new(setup), geometry, options, 0))
    }

    fn holding(
        setup: Arc<Setup>,
        geometry: Arc<KeptGeometry>,
        options: &Options,
        slow_iterations: usize,
    ) -> Self {
        let (present, applied) = (ArcSwap::new(setup), ArcSwapOption::empty());
        Self {
            options: options.clone(),
            geometry,
            present,
            applied,
            slow_iterations: slow_iterations.into(),
        }
    }

    /// Another holder of all that this one has. Updating it leaves this one as it is.
    pub(crate) fn share(&self) -> Self {
        let slow_iterations = self.slow_iterations.load(Relaxed);
        Self::holding(self.setup(), self.geometry.clone(), &self.options, slow_iterations)
    }

    /// Takes a new matrix. If it `reuses`, only the values may be new, and the agglomerates are kept
    /// while they fit. Otherwise it is set up afresh, with what `geometry` makes of the old one.
    pub fn update(
        self,
        host: &dyn Host,
        source: Source<'_>,
        (options, reuses): (&Options, bool),
        geometry: impl FnOnce(Arc<KeptGeometry>) -> Result<Arc<KeptGeometry>>,
    ) -> Result<Self> {
        let Self { geometry: kept, present, applied, slow_iterations, .. } = self;
        drop(applied);
        let (old, slow_iterations) =
            (Some(present.into_inner()).filter(|_| reuses), slow_iterations.into_inner());
        let (setup, geometry) = match old.map_or(Ok(Err(None)), |old| old.refresh(host, source))? {
            Ok(refreshed) => (refreshed, kept),
            Err(remains) => {
                let geometry = geometry(kept)?;
                let order = Order { host, geometry: &geometry, options, slow_iterations };
                (Setup::new(order, source, remains)?, geometry)
            }
        };
        Ok(Self::holding(Arc::new(setup), geometry, options, slow_iterations))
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

    fn applied(&self) -> Arc<Setup> {
        if self.applied.load().is_none() {
            self.applied.compare_and_swap(&None::<Arc<Setup>>, Some(self.setup()));
        }
        self.applied.load_full().expect("it is never taken away")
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
        let setup = self.applied();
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
