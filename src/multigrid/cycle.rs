//! Applying the preconditioner. Nothing here allocates.

use super::stage::Visit;
use super::{Hierarchy, Host, Level, Phase, Solver};
use crate::error::{Error, Result};

/// The jumps between agglomerates stiffen a coarse level, so its correction falls short. A level
/// that is cycled twice can make up for that: with any factor below 2, its error only shrinks.
const OVERCORRECTION: f64 = 1.3;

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

        match (&mut level.solver, &level.plan.coarsening) {
            (Solver::Smoothed(stage), Some(coarsening)) => {
                let visit =
                    Visit { host, layout, prolongation: &coarsening.prolongation, transposed };
                let [coarse_b, coarse_x] = &mut level.coarse;
                let size = stage.load(layout, b, 1.0);
                let unit = factor.map_or(1.0, |_| self.unit(size));
                if unit != 1.0 {
                    stage.load(layout, b, unit.recip());
                }
                for repeat in 0..level.repeats {
                    stage.descend(visit, repeat == 0, coarse_b);
                    self.enter(coarser, None, coarse_b, coarse_x)?;
                    if level.repeats == 2 {
                        coarse_x.iter_mut().for_each(|x| *x *= OVERCORRECTION);
                    }
                    stage.ascend(visit, coarse_x);
                }
                stage.store(layout, factor.unwrap_or(1.0) * unit, x);
            }
            (Solver::Direct(solver, [slot_b, slot_x]), _) => {
                let rows = layout.active_rows();
                layout.load(b, 1.0, slot_b);
                host.timed(Phase::CoarseSolve, || {
                    host.add_flops(solver.flops());
                    solver.solve(
                        transposed,
                        &slot_b.as_flattened()[..rows],
                        &mut slot_x.as_flattened_mut()[..rows],
                    )
                })?;
                layout.store(slot_x, factor.unwrap_or(1.0), x);
            }
            _ => return Err(Error::Internal("a level was applied before it was set up".into())),
        }
        Ok(())
    }

    /// What to divide a right-hand side of this `size` by, to keep it well in the range of `f32`.
    fn unit(self, size: f64) -> f64 {
        let size = self.host.comm().largest(size);
        let is_extreme = size.is_normal() && !(1e-12..1e12).contains(&size);
        if is_extreme { size.log2().floor().exp2() } else { 1.0 }
    }
}
