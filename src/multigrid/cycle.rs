//! Applying the preconditioner. Nothing here allocates.

use super::stage::Visit;
use super::{Hierarchy, Host, Level, Phase, Solver};
use crate::error::{Error, Result};
use crate::matrix::Layout;

impl Hierarchy {
    /// `x = B b`, or `Bᵀ b` if `transposed`.
    pub fn apply(
        &mut self,
        host: &dyn Host,
        transposed: bool,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        self.applications += 1;
        let cycle = Cycle { host, transposed };
        self.isolated
            .around(transposed, b, x, |b, x| cycle.enter(&mut self.levels, Some(self.factor), b, x))
    }
}

#[derive(Clone, Copy)]
struct Cycle<'a> {
    host: &'a dyn Host,
    transposed: bool,
}

impl Cycle<'_> {
    /// Approximately solves the first of `levels`, for vectors numbered as before its migration.
    /// Only the finest level has a `factor`.
    fn enter(
        self,
        levels: &mut [Level],
        factor: Option<f64>,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        let Some(mut migration) = levels[0].plan.migration.take() else {
            return self.solve(levels, factor, b, x);
        };
        let mut migrated = std::mem::take(&mut levels[0].migrated);
        migration.channel.send(|row| b[row]);
        let outcome = self.solve(levels, factor, migration.channel.receive(), &mut migrated);
        migration.channel.send_back(|row| migrated[row]);
        migration.channel.receive_back().for_each(|(row, value)| x[row] = value);
        (levels[0].plan.migration, levels[0].migrated) = (Some(migration), migrated);
        outcome
    }

    fn solve(
        self,
        levels: &mut [Level],
        factor: Option<f64>,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        let Self { host, transposed } = self;
        let (level, coarser) =
            levels.split_first_mut().expect("the coarsest level does not descend");
        let layout = &level.plan.layout;
        let unit = factor.map_or(1.0, |_| self.unit(layout, b));
        let factor = factor.unwrap_or(1.0) * unit;
        match (&mut level.solver, &level.plan.coarsening) {
            (Solver::Smoothed(stage), Some(coarsening)) => {
                let visit =
                    Visit { host, layout, prolongation: &coarsening.prolongation, transposed };
                let [coarse_b, coarse_x] = &mut level.coarse;
                stage.load(layout, b, unit.recip());
                for repeat in 0..level.repeats {
                    stage.descend(visit, repeat == 0, coarse_b);
                    self.enter(coarser, None, coarse_b, coarse_x)?;

                    stage.ascend(visit, coarse_x);
                }
                stage.store(layout, factor, x);
            }
            (Solver::Direct(solver, [slot_b, slot_x]), _) => {
                let rows = layout.active_rows();
                layout.load(b, unit.recip(), slot_b);
                host.timed(Phase::CoarseSolve, || {
                    host.add_flops(solver.flops());
                    solver.solve(
                        transposed,
                        &slot_b.as_flattened()[..rows],
                        &mut slot_x.as_flattened_mut()[..rows],
                    )
                })?;
                layout.store(slot_x, factor, x);
            }
            _ => return Err(Error::Internal("a level was applied before it was set up".into())),
        }
        Ok(())
    }

    /// A power of two near the size of the scaled `b`, which keeps it in the range of `f32`.
    fn unit(self, layout: &Layout, b: &[f64]) -> f64 {
        let norm = self.host.comm().largest(layout.scaled_norm(b));
        if norm.is_normal() { norm.log2().floor().exp2() } else { 1.0 }
    }
}
