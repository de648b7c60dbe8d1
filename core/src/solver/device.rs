//! Cycles and solves on vectors that lie on a device.

use super::iterate::{Batch, Iteration};
use super::setup::Engine;
use super::solve::Solving;
use super::{Action, Application, Loads, NullSpace, Request, Setup, Solver};
use crate::error::{Raise, Result};
use crate::krylov::{Ending, Linear, Outlook, Progress, Report, Vector};
use crate::multigrid::Host;
use r3mg_gpu as gpu;
use std::cell::RefCell;

impl Loads {
    /// Lends `work` one of these vectors in one piece, and takes back a copy if it `is_changed`.
    fn lend<T>(
        self,
        (all, rows, column): (&gpu::Vector, usize, usize),
        is_changed: bool,
        work: impl FnOnce(&mut gpu::Vector) -> Result<T>,
    ) -> Result<T> {
        let [down, across] = self.steps(rows);
        let mut stretch = all.part(column * across, (rows * down + 1).saturating_sub(down));
        if down == 1 {
            return work(&mut stretch);
        }
        let mut copy = all.device().zeros(rows)?;
        copy.copy_strided(1, &stretch, down)?;
        let outcome = work(&mut copy)?;
        if is_changed {
            stretch.copy_strided(down, &copy, 1)?;
        }
        Ok(outcome)
    }
}

/// Takes null spaces out of a device's vectors. Each is uploaded when it is first met.
#[derive(Default)]
struct Projector(RefCell<Vec<(*const NullSpace, Vec<gpu::Vector>)>>);

impl Projector {
    fn project(&self, null_space: &NullSpace, x: &gpu::Vector) -> gpu::Result<()> {
        // Only a failed solve finds a null space of several bodies, and that is rare.
        if !null_space.has_one_body() {
            return x.write(&null_space.projected(&x.download()?, Loads::ONE));
        }
        let mut known = self.0.borrow_mut();
        let at =
            known.iter().position(|own| std::ptr::eq(own.0, null_space)).unwrap_or(known.len());
        if at == known.len() {
            let uploaded = null_space.vectors().iter().map(|vector| x.device().upload(vector));
            known.push((null_space, uploaded.collect::<gpu::Result<_>>()?));
        }
        known[at].1.iter().try_for_each(|vector| x.blend(1.0, -vector.dot(x)?, vector))
    }

    /// A copy of `x` without the null space, or else `x` itself.
    fn projected(&self, null_space: Option<&NullSpace>, x: &gpu::Vector) -> Result<gpu::Vector> {
        let Some(null_space) = null_space else { return Ok(x.clone()) };
        let copy = x.copied()?;
        Ok(self.project(null_space, &copy).map(|()| copy)?)
    }
}

impl Setup {
    /// The cycle for a device's vectors. They go through the host if the hierarchy is not there.
    pub(super) fn cycle_on_device<'a>(
        &'a self,
        host: &'a dyn Host,
        how: Application,
    ) -> Result<Box<Linear<'a, gpu::Vector>>> {
        let mut own = match &self.engine {
            Engine::Device(own) => Some((&own.hierarchy, own.hierarchy.workspace(how.single)?)),
            _ => None,
        };
        Ok(Box::new(move |b, x| match &mut own {
            Some((hierarchy, workspace)) if hierarchy.device() == b.device() => {
                Ok(hierarchy.apply(workspace, how.transposed, b, x)?)
            }
            _ => {
                let (load, mut answer) = (b.download()?, crate::memory::filled(0.0, b.len()));
                self.apply(host, how, (&load, Loads::ONE), (&mut answer, Loads::ONE))?;
                Ok(x.write(&answer)?)
            }
        }))
    }

    /// As [`Self::iterate`], for one load.
    pub(super) fn iterate_on_device(
        &self,
        host: &dyn Host,
        matrix: &gpu::Matrix,
        how: Iteration<'_>,
        b: &gpu::Vector,
        x: &mut gpu::Vector,
        progress: &mut Progress,
    ) -> Result<Option<Outlook>> {
        let lift = |r: &gpu::Vector, x: &gpu::Vector| -> Result<()> {
            if let Engine::Device(own) = &self.engine
                && own.hierarchy.device() == x.device()
            {
                let change = r.zeros_like();
                own.hierarchy.rows.divide(gpu::ISOLATED, r, &change)?;
                return Ok(x.blend(1.0, 1.0, &change)?);
            }
            let (r, mut own) = (r.download()?, x.download()?);
            self.lifting()?
                .into_iter()
                .for_each(|(row, reciprocal)| own[row] += reciprocal * r[row]);
            Ok(x.write(&own)?)
        };
        let projector = Projector::default();
        let batch = Batch {
            host,
            b,
            x,
            needs_lifting: true,
            lift: &|r, x| lift(r, x).unwrap_or_else(|error| error.raise()),
            project: &|null_space, x| projector.project(null_space, x).or_raise(),
            weigh: None,
        };
        let cycle = Application { transposed: how.transposed, single: true };
        self.run(
            batch,
            &mut |x, y| Ok(matrix.multiply(x, y)?),
            &mut self.cycle_on_device(host, cycle)?,
            how,
            std::array::from_mut(progress),
        )
    }
}

impl Solver {
    /// As [`Self::apply`]. The work is done when it returns.
    pub fn apply_on_device(
        &self,
        host: &dyn Host,
        how: Application,
        b: (&gpu::Vector, Loads),
        x: (&gpu::Vector, Loads),
    ) -> Result<()> {
        let (setup, projector) = (self.applied(host)?, Projector::default());
        let (mut cycle, sides) =
            (setup.cycle_on_device(host, how)?, setup.null_sides(how.transposed));
        let null_space = |is_wanted| self.geometry.null_space.as_ref().filter(|_| is_wanted);
        for column in 0..b.1.count {
            let project = |b: &mut gpu::Vector| projector.projected(null_space(sides.loads), b);
            let b = b.1.lend((b.0, setup.rows, column), false, project)?;
            x.1.lend((x.0, setup.rows, column), true, |x| {
                cycle(&b, x)?;
                Ok(null_space(sides.solutions).map_or(Ok(()), |own| projector.project(own, x))?)
            })?;
        }
        Ok(x.0.device().synchronise()?)
    }

    /// As [`Self::solve`], for an operator on the vectors' device. Only a load that is slow or fails is
    /// brought to the host, which has the remedies.
    pub(crate) fn solve_on_device(
        &self,
        host: &dyn Host,
        request: Request<'_>,
        (b, x, loads): (&gpu::Vector, &gpu::Vector, Loads),
    ) -> Result<Vec<Report>> {
        let Action::Device(matrix) = request.action else { unreachable!("the caller has checked") };
        let (mut solving, projector) = (Solving::new(self, host, request)?, Projector::default());
        let (rows, mut reports) = (matrix.rows(), Vec::new());
        let mut basis = solving.recycled(&self.recycled.on_device, loads.count);
        let multiply: &mut Linear<'_, gpu::Vector> = &mut |x, y| Ok(matrix.multiply(x, y)?);
        basis.iter_mut().try_for_each(|own| own.follow(multiply, solving.is_definite()))?;
        for column in 0..loads.count {
            let project = |b: &mut gpu::Vector| projector.projected(solving.how.of_residuals, b);
            let (b, mut progress) =
                (loads.lend((b, rows, column), false, project)?, Progress::default());
            loads.lend((x, rows, column), true, |x| {
                basis.iter().try_for_each(|own| own.improve(multiply, &b, x))?;
                let slow = solving.setup.iterate_on_device(
                    host,
                    matrix,
                    solving.how,
                    &b,
                    x,
                    &mut progress,
                )?;
                if progress.ending == Ending::Converged {
                    progress.is_indefinite |= solving.setup.character.is_indefinite;
                    let report = progress.report(None);
                    if let Some(own) = basis.as_mut().filter(|_| report.is_news()) {
                        own.add(multiply, &b, x, self.options.recycled())?;
                    }
                    reports.push(report);
                    return Ok(());
                }
                let (b, mut own) = (b.download()?, x.download()?);
                reports.extend(solving.settle(slow, (&b, &mut own, Loads::ONE), vec![progress])?);
                Ok(x.write(&own)?)
            })?;
        }
        x.device().synchronise()?;
        Ok(reports)
    }
}
