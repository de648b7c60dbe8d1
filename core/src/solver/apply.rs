//! Cycles on any number of vectors.

use super::crew::{Bench, Scratch};
use super::loads::{Shared, Window};
use super::multigrid::{Multigrid, Part};
use super::setup::Engine;
use super::{Loads, Setup};
use crate::error::Result;
use crate::matrix::simd::WIDTH;
use crate::memory::Grow;
use crate::multigrid::Host;
use std::ops::Range;

/// Up to this many vectors are quicker one by one than as a batch of eight.
const FEW: usize = 2;

/// How the preconditioner is to be applied. It must be the same on every rank.
#[derive(Clone, Copy, Default)]
pub struct Application {
    /// With its transpose.
    pub transposed: bool,
    /// In single precision where the levels are stored so, which is not quite linear.
    pub single: bool,
}

/// The columns of each batch. One that has a single column takes the kernels for one vector.
pub(super) fn batches(columns: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut next = columns.start;
    std::iter::from_fn(move || {
        let (first, left) = (next, columns.end - next);
        next += if left > FEW { left.min(WIDTH) } else { left.min(1) };
        (left > 0).then_some(first..next)
    })
}

/// The right-hand sides and the solutions of one call.
#[derive(Clone, Copy)]
pub(super) struct Vectors<'a> {
    pub b: &'a [f64],
    /// Those of `b`, from one row and from one vector to the next.
    pub steps: [usize; 2],
    pub x: Shared<'a>,
}

impl<const N: usize> Bench<N> {
    /// Sizes the batches for this many `rows`, and reads the right-hand sides. Collective.
    pub fn read(
        &mut self,
        host: &dyn Host,
        rows: usize,
        window: &Window<'_>,
        vectors: Vectors<'_>,
    ) -> Result<()> {
        if self.x.capacity() == 0 {
            host.comm().together(|| {
                self.b.resize_to(rows, [0.0; N]);
                self.x.make_room(rows.max(1));
                self.x.resize(rows, [0.0; N]);
                Ok(())
            })?;
        }
        let Vectors { b, steps, .. } = vectors;
        window.read(|row, column| b[row * steps[0] + column * steps[1]], &mut self.b);
        Ok(())
    }
}

impl Setup {
    /// Sets each vector of `x` to one cycle's answer for that of `b`.
    pub(super) fn apply(
        &self,
        host: &dyn Host,
        how: Application,
        b: (&[f64], Loads),
        x: (&mut [f64], Loads),
    ) -> Result<()> {
        match &self.engine {
            Engine::Host(multigrid) => multigrid.apply(host, how, b, x),
            Engine::Composed(own) => (0..b.1.count).try_for_each(|column| {
                let b = b.1.vector(b.0, self.rows, column);
                x.1.change(x.0, self.rows, column, |x| own.apply(host, how, &b, x))
            }),
            Engine::Device(own) => {
                let (device, mut cycle) =
                    (own.hierarchy.device(), self.cycle_on_device(host, how)?);
                let mut answer = device.zeros(self.rows)?;
                (0..b.1.count).try_for_each(|column| {
                    cycle(&device.upload(&b.1.vector(b.0, self.rows, column))?, &mut answer)?;
                    x.1.set_column(x.0, column, &answer.download()?);
                    Ok(())
                })
            }
        }
    }
}

impl Multigrid {
    fn apply(
        &self,
        host: &dyn Host,
        how: Application,
        b: (&[f64], Loads),
        x: (&mut [f64], Loads),
    ) -> Result<()> {
        if self.parts.len() == 1 && b.1.count == 1 {
            let x = std::sync::Mutex::new(&mut x.0[..self.rows]);
            let cycle = self.each(host, |host, _, scratch, Part { adapted, .. }| {
                let workspace =
                    &mut scratch.bench::<1>(host.comm(), &adapted.hierarchy, how.single)?.workspace;
                let mut x = x.lock().expect("only this thread has it");
                adapted.hierarchy.apply(
                    host,
                    workspace,
                    how.transposed,
                    b.0[..self.rows].as_chunks().0,
                    x.as_chunks_mut().0,
                )
            });
            return cycle.map(drop);
        }
        let (count, vectors) = (
            b.1.count,
            Vectors {
                b: b.0,
                steps: b.1.steps(self.rows),
                x: Shared::new(x.0, x.1.steps(self.rows)),
            },
        );
        let cycles = self.each(host, |host, thread, scratch, _| {
            batches(0..count).try_for_each(|columns| {
                let cycle =
                    if columns.len() == 1 { Self::cycle::<1> } else { Self::cycle::<WIDTH> };
                cycle(self, host, (thread, scratch), how, columns, vectors)
            })
        });
        cycles.map(drop)
    }

    fn cycle<const N: usize>(
        &self,
        host: &dyn Host,
        (thread, scratch): (usize, &mut Scratch),
        how: Application,
        columns: Range<usize>,
        vectors: Vectors<'_>,
    ) -> Result<()> {
        let (hierarchy, window) =
            (&self.parts[thread].adapted.hierarchy, Window { rows: self.rows_of(thread), columns });
        let (bench, rows) = (
            scratch.bench::<N>(host.comm(), hierarchy, how.single)?,
            window.rows.map_or(self.rows, <[u32]>::len),
        );
        bench.read(host, rows, &window, vectors)?;
        hierarchy.apply(host, &mut bench.workspace, how.transposed, &bench.b, &mut bench.x)?;
        window.write(&bench.x, vectors.x);
        Ok(())
    }
}
