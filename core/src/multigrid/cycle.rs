//! Applying the preconditioner to a batch of vectors. Nothing here allocates.

use super::workspace::{LevelScratch, SolverScratch};
use super::{Hierarchy, Host, Level, Phase, Solver, Workspace};
use crate::error::Result;
use crate::matrix::simd::{Real, panels, panels_mut, vectorized};
use crate::parallel::Channel;
use crate::smooth::{Pass, Vectors, Visit};
use std::ops::Range;

/// The jumps between agglomerates stiffen a coarse level, so its correction falls short. A level
/// that is cycled twice can make up for that: with any factor below 2, its error only shrinks.
pub(crate) const OVERCORRECTION: f64 = 1.3;
/// A right-hand side of another size than this is rescaled before it is rounded.
const SINGLE_RANGE: Range<f64> = 1e-12..1e12;

impl Hierarchy {
    /// `x = B b`, or with the transpose of `B`. Collective.
    pub fn apply<const N: usize>(
        &self,
        host: &dyn Host,
        workspace: &mut Workspace<N>,
        transposed: bool,
        b: &[[f64; N]],
        x: &mut [[f64; N]],
    ) -> Result<()> {
        let Workspace { levels, excluded, rescaled, cycles, .. } = workspace;
        *cycles += 1;
        let (before, after) = match self.scaling.as_deref() {
            Some(scaling) if transposed => (&scaling.right[..], &scaling.left[..]),
            Some(scaling) => (&scaling.left[..], &scaling.right[..]),
            None => Default::default(),
        };
        for ((rescaled, b), unit) in rescaled.iter_mut().zip(b).zip(before) {
            *rescaled = b.map(|b| b * unit);
        }
        let b = if self.scaling.is_some() { rescaled } else { b };
        let cycle = Cycle { host, transposed, factor: Some(self.factor) };
        self.excluded
            .around(excluded, transposed, b, x, |b, x| cycle.enter(&self.levels, levels, b, x))?;
        x.iter_mut().zip(after).for_each(|(x, unit)| *x = x.map(|x| x * unit));
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Cycle<'a> {
    host: &'a dyn Host,
    transposed: bool,
    /// On the finest level, what its matrix was multiplied by.
    factor: Option<f64>,
}

impl Cycle<'_> {
    /// Runs the cycles of the first of `levels` for `A x = b`, from a zero `x`.
    fn run<T: Real, const N: usize>(
        self,
        levels: &[Level],
        (vectors, [coarse_b, coarse_x]): (&mut Vectors<T, N>, &mut [Vec<[f64; N]>; 2]),
        coarser: &mut [LevelScratch<N>],
        b: &[[f64; N]],
        x: &mut [[f64; N]],
    ) -> Result<()> {
        let (Level { symbolic, repeats, .. }, host) = (&levels[0], self.host);
        let level = levels[0].smoothed().expect("the workspace is this hierarchy's");
        let (layout, isa) = (&symbolic.layout, level.isa);
        let visit = Visit { layout, transposed: self.transposed };
        let weight = if *repeats == 2 { OVERCORRECTION } else { 1.0 };
        let smooth = |pass: Pass, vectors: &mut Vectors<T, N>| {
            host.counted(Phase::Smooth, N * level.figures.flops, || {
                level.smooth(visit, pass, vectors)
            });
        };
        let load = |factors: [f64; N], vectors: &mut Vectors<T, N>| {
            vectorized!(isa, T, |_simd| layout.load(b, factors, &mut vectors.b))
        };

        let sizes = self.sizes::<T, N>(load([1.0; N], vectors));
        if sizes != [1.0; N] {
            load(sizes.map(f64::recip), vectors);
        }
        for repeat in 0..*repeats {
            smooth(Pass::Before { from_zero: repeat == 0 }, vectors);
            if let Some(p) = symbolic.prolongation() {
                host.counted(Phase::Transfer, 2 * N * p.stored(), || {
                    vectorized!(isa, T, |simd| p.restrict(
                        simd,
                        layout,
                        panels(&vectors.residual),
                        coarse_b
                    ));
                });
                Self { factor: None, ..self }.enter(&levels[1..], coarser, coarse_b, coarse_x)?;
                host.counted(Phase::Transfer, 2 * N * p.stored(), || {
                    vectorized!(isa, T, |simd| p.prolong(
                        simd,
                        layout,
                        weight,
                        coarse_x,
                        panels_mut(&mut vectors.x)
                    ));
                });
            }
            smooth(Pass::After, vectors);
        }
        let factors = sizes.map(|size| size * self.factor.unwrap_or(1.0));
        vectorized!(isa, T, |_simd| layout.store(&vectors.x, factors, x));
        Ok(())
    }

    /// Approximately solves the first of `levels`, for vectors as the level above numbers them.
    fn enter<const N: usize>(
        self,
        levels: &[Level],
        scratch: &mut [LevelScratch<N>],
        b: &[[f64; N]],
        x: &mut [[f64; N]],
    ) -> Result<()> {
        let (LevelScratch { transits, own, coarse }, coarser) =
            scratch.split_first_mut().expect("the coarsest level does not descend");
        in_transit(transits, b, x, &mut |b, x| match (&mut *own, &levels[0].solver) {
            (SolverScratch::Single(vectors), _) => {
                self.run(levels, (vectors, coarse), coarser, b, x)
            }
            (SolverScratch::Double(vectors), _) => {
                self.run(levels, (vectors, coarse), coarser, b, x)
            }
            (SolverScratch::Direct(scratch), Solver::Direct(level)) => {
                let (layout, factor) = (&levels[0].symbolic.layout, self.factor.unwrap_or(1.0));
                self.host.counted(Phase::CoarseSolve, 4 * N * level.facts.entries, || {
                    level.solve((layout, factor), scratch, self.transposed, b, x)
                })
            }
            _ => unreachable!("the workspace is this hierarchy's"),
        })
    }

    /// What to divide the finest right-hand sides by, given their `largest` entries, to keep them in
    /// the range of `T`.
    fn sizes<T, const N: usize>(self, mut largest: [f64; N]) -> [f64; N] {
        if self.factor.is_none() || size_of::<T>() == size_of::<f64>() {
            return [1.0; N];
        }
        match &mut largest[..] {
            [only] => *only = self.host.comm().largest(*only),
            all => self.host.comm().max(all),
        }
        let is_extreme = |size: f64| size.is_normal() && !SINGLE_RANGE.contains(&size);
        largest.map(|size| if is_extreme(size) { size.log2().floor().exp2() } else { 1.0 })
    }
}

/// Takes `b` to the ranks that `solve`, and brings `x` back.
fn in_transit<const N: usize>(
    transits: &mut [(Channel<N>, Vec<[f64; N]>)],
    b: &[[f64; N]],
    x: &mut [[f64; N]],
    solve: &mut impl FnMut(&[[f64; N]], &mut [[f64; N]]) -> Result<()>,
) -> Result<()> {
    let Some(((channel, moved_x), further)) = transits.split_first_mut() else {
        return solve(b, x);
    };
    in_transit(further, channel.gather(|row| b[row]), moved_x, solve)?;
    channel.ghosts().copy_from_slice(moved_x);
    channel.scatter().for_each(|(row, value)| x[row] = value);
    Ok(())
}
