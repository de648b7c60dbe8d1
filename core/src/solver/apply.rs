//! Cycles and whole solves, on any number of vectors.

use super::crew::{Bench, Scratch};
use super::loads::{Shared, Window};
use super::{Loads, Matrix, Part, Solver};
use crate::distribute::Share;
use crate::error::Result;
use crate::krylov::{self, Progress, Report, Stopping, System};
use crate::matrix::Operator;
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
fn batches(columns: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut next = columns.start;
    std::iter::from_fn(move || {
        let (first, left) = (next, columns.end - next);
        next += if left > FEW { left.min(WIDTH) } else { left.min(1) };
        (left > 0).then_some(first..next)
    })
}

/// The right-hand sides and the solutions of one call.
#[derive(Clone, Copy)]
struct Vectors<'a> {
    b: &'a [f64],
    steps: [usize; 2],
    x: Shared<'a>,
}

impl<const N: usize> Bench<N> {
    fn read(
        &mut self,
        host: &dyn Host,
        rows: usize,
        window: &Window<'_>,
        vectors: Vectors<'_>,
    ) -> Result<()> {
        if self.batches[1].len() != rows.max(1) {
            host.comm().together(|| {
                self.batches.iter_mut().for_each(|batch| batch.resize_to(rows.max(1), [0.0; N]));
                Ok(())
            })?;
        }
        let Vectors { b, steps, .. } = vectors;
        window.read(
            |row, column| b[row * steps[0] + column * steps[1]],
            &mut self.batches[0][..rows],
        );
        Ok(())
    }
}

impl Solver {
    /// Sets each vector of `x` to one cycle's answer for that of `b`.
    pub fn apply(
        &self,
        host: &dyn Host,
        how: Application,
        b: (&[f64], Loads),
        x: (&mut [f64], Loads),
    ) -> Result<()> {
        if self.division.is_none() && b.1.count == 1 {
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
        let [b, x] = &mut bench.batches;
        hierarchy.apply(host, &mut bench.workspace, how.transposed, &b[..rows], &mut x[..rows])?;
        window.write(&x[..rows], vectors.x);
        Ok(())
    }

    /// Solves for each of the `loads` in `b` that has no converged report yet, from its `x`. Those that
    /// have a history go on with it. If it `watches`, it stops where mending would pay, and then says
    /// after how many iterations. The matrix may have any pattern, unless it `is_familiar`.
    pub(crate) fn solve(
        &self,
        host: &dyn Host,
        (matrix, is_familiar, watches): (Matrix<'_>, bool, bool),
        (b, x, loads): (&[f64], &mut [f64], Loads),
        stopping: Stopping,
        reports: &mut [Report],
    ) -> Result<Option<usize>> {
        let steps = loads.steps(self.rows);
        let (vectors, earlier) = (Vectors { b, steps, x: Shared::new(x, steps) }, &*reports);
        let first = earlier.iter().take_while(|report| report.converged).count();
        let mut progress = self.each(host, |host, thread, scratch, part| {
            let other = self
                .division
                .as_ref()
                .filter(|_| !is_familiar)
                .map(|division| Share::new(matrix.local(), division, thread));
            matrix.with_operator(host.comm(), other.as_ref().or(part.share.as_ref()), |operator| {
                let mut all = Progress { reports: Vec::new(), is_slow: false };
                for columns in batches(first..loads.count) {
                    let solve = if columns.len() == 1 {
                        Self::solve_batch::<1>
                    } else {
                        Self::solve_batch::<WIDTH>
                    };
                    let task = (&earlier[columns.clone()], stopping, watches);
                    let Progress { reports, is_slow } = solve(
                        self,
                        host,
                        (thread, scratch),
                        operator,
                        columns.clone(),
                        vectors,
                        task,
                    )?;
                    all.reports.extend(reports.into_iter().take(columns.len()));
                    all.is_slow = is_slow;
                    if is_slow {
                        break;
                    }
                }
                Ok(all)
            })
        })?;
        let Progress { reports: new, is_slow } = progress.swap_remove(0);
        let iterations = new.iter().map(|report| report.iterations).max();
        reports[first..].iter_mut().zip(new).for_each(|(report, new)| *report = new);
        Ok(iterations.filter(|_| is_slow))
    }

    fn solve_batch<const N: usize>(
        &self,
        host: &dyn Host,
        (thread, scratch): (usize, &mut Scratch),
        operator: &Operator<'_>,
        columns: Range<usize>,
        vectors: Vectors<'_>,
        (earlier, stopping, watches): (&[Report], Stopping, bool),
    ) -> Result<Progress> {
        let (adapted, window, rows) = (
            &self.parts[thread].adapted,
            Window { rows: self.rows_of(thread), columns },
            operator.rows(),
        );
        let bench = scratch.bench::<N>(host.comm(), &adapted.hierarchy, true)?;
        bench.read(host, rows, &window, vectors)?;
        let [b, x] = &mut bench.batches;
        window.read(|row, column| vectors.x.get(row, column), &mut x[..rows]);
        let mut system = System::new(host, operator, &adapted.hierarchy, &mut bench.workspace);
        let is_slow = |done: usize, left: f64| watches && adapted.is_belied(done, left);
        let progress =
            krylov::solve(&mut system, (&b[..rows], &mut x[..rows]), stopping, earlier, &is_slow)?;
        window.write(&x[..rows], vectors.x);
        Ok(progress)
    }
}
