//! Applying the preconditioner. Nothing here allocates.

use super::smoothed::{Arithmetic, SmoothedLevel};
use super::{Hierarchy, Host, Level, Phase, Solver, SymbolicLevel};
use crate::error::{Error, Result};
use crate::matrix::simd::vectorized;
use crate::parallel::{Channel, Reduction};
use crate::smooth::Visit;
use crate::tuning::{OVERCORRECTION, SINGLE_RANGE};

/// How the preconditioner is to be applied. It must be the same on every rank.
#[derive(Clone, Copy, Default)]
pub(crate) struct Application {
    pub transposed: bool,
    /// Levels that are stored in single precision compute in it too. That is faster, but leaves the
    /// cycle linear only to single precision, which few Krylov methods can bear.
    pub narrow: bool,
}

impl Hierarchy {
    /// `x = B b`.
    pub fn apply(
        &mut self,
        host: &dyn Host,
        how: Application,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        self.applications += 1;
        let cycle = Cycle { host, how, factor: Some(self.factor) };
        self.excluded.around(how.transposed, b, x, |b, x| cycle.enter(&mut self.levels, b, x))
    }
}

#[derive(Clone, Copy)]
struct Cycle<'a> {
    host: &'a dyn Host,
    how: Application,
    /// On the finest level, what its matrix was multiplied by.
    factor: Option<f64>,
}

impl Cycle<'_> {
    /// Runs `repeats` multigrid cycles for `A x = b` from a zero `x`.
    fn run<T: Arithmetic>(
        self,
        (symbolic, level, repeats): (&SymbolicLevel, &mut SmoothedLevel, usize),
        coarser: &mut [Level],
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        let (host, layout, isa, flops) =
            (self.host, &symbolic.layout, level.isa, level.figures.flops);
        let (smoother, vectors, [coarse_b, coarse_x]) = level.parts::<T>(layout);
        let visit = Visit { layout, transposed: self.how.transposed };
        let weight = if repeats == 2 { OVERCORRECTION } else { 1.0 };

        let unit = self.unit::<T>(layout.load(b, 1.0, &mut vectors.b));
        if unit != 1.0 {
            layout.load(b, unit.recip(), &mut vectors.b);
        }
        for repeat in 0..repeats {
            host.counted(Phase::Smooth, flops, || smoother.presmooth(visit, vectors, repeat == 0));
            if let Some(p) = symbolic.prolongation() {
                host.counted(Phase::Transfer, 2 * p.stored(), || {
                    vectorized!(isa, T, |simd| p.restrict(
                        simd,
                        layout,
                        &vectors.residual,
                        coarse_b
                    ));
                });
                Self { factor: None, ..self }.enter(coarser, coarse_b, coarse_x)?;
                host.counted(Phase::Transfer, 2 * p.stored(), || {
                    vectorized!(isa, T, |simd| p.prolong(
                        simd,
                        layout,
                        weight,
                        coarse_x,
                        &mut vectors.x
                    ));
                });
            }
            host.counted(Phase::Smooth, flops, || smoother.postsmooth(visit, vectors));
        }
        layout.store(&vectors.x, self.factor.unwrap_or(1.0) * unit, x);
        Ok(())
    }

    /// Approximately solves the first of `levels`, for vectors as the level above numbers them.
    fn enter(self, levels: &mut [Level], b: &[f64], x: &mut [f64]) -> Result<()> {
        let (level, coarser) =
            levels.split_first_mut().expect("the coarsest level does not descend");
        let Level { symbolic, solver, repeats, transits, .. } = level;
        in_transit(transits, b, x, &mut |b, x| match solver {
            Solver::Smoothed(level) if level.is_narrow() && self.how.narrow => {
                self.run::<f32>((symbolic, level, *repeats), coarser, b, x)
            }
            Solver::Smoothed(level) => self.run::<f64>((symbolic, level, *repeats), coarser, b, x),
            Solver::Direct(level) => {
                self.host.counted(Phase::CoarseSolve, level.solver.flops(), || {
                    level.solve(
                        &symbolic.layout,
                        self.how.transposed,
                        self.factor.unwrap_or(1.0),
                        b,
                        x,
                    )
                })
            }
            Solver::Stale => {
                Err(Error::Internal("a level was applied before it was set up".into()))
            }
        })
    }

    /// What to divide the finest right-hand side by, given its `size`, to keep it in the range of `T`.
    fn unit<T>(self, size: f64) -> f64 {
        if self.factor.is_none() || size_of::<T>() == size_of::<f64>() {
            return 1.0;
        }
        let mut size = [size];
        self.host.comm().reduce(&mut size, Reduction::Max);
        let is_extreme = size[0].is_normal() && !SINGLE_RANGE.contains(&size[0]);
        if is_extreme { size[0].log2().floor().exp2() } else { 1.0 }
    }
}

/// Takes `b` to the ranks that `solve`, and brings `x` back.
fn in_transit(
    transits: &mut [(Channel, Vec<f64>)],
    b: &[f64],
    x: &mut [f64],
    solve: &mut impl FnMut(&[f64], &mut [f64]) -> Result<()>,
) -> Result<()> {
    let Some(((channel, moved_x), further)) = transits.split_first_mut() else {
        return solve(b, x);
    };
    in_transit(further, channel.gather(|row| b[row]), moved_x, solve)?;
    channel.ghosts().copy_from_slice(moved_x);
    channel.scatter().for_each(|(row, value)| x[row] = value);
    Ok(())
}
