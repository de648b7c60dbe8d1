//! A whole solve, judged by its true residual.
//!
//! Rows that their diagonal solves are solved first. They may make up nearly all of the load's norm,
//! as under a penalty, so the tolerance must hold for the system that they leave as well as the whole.

use super::gmres::{Gmres, RESTART};
use super::{ConjugateGradient, System, add_scaled};
use crate::error::Result;
use crate::memory::Collect;
use crate::parallel::Communicator;
use std::array::from_fn;

/// A method starts again only while each start cuts the true residual to this share.
const RESTART_GAIN: f64 = 0.5;
/// A whole cycle of GMRES has stalled if it leaves this share.
const STALLED: f64 = 0.999;
/// A vector is null if its energy is below this share of its diagonal's.
const NULL_ENERGY: f64 = 1e-14;

/// When a solve ends: once the residual is within either tolerance, or else after the iterations.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stopping {
    /// The tolerance relative to the load's norm.
    pub rtol: f64,
    /// The absolute tolerance.
    pub atol: f64,
    /// The most iterations.
    pub iterations: usize,
}

impl Default for Stopping {
    fn default() -> Self {
        Self { rtol: 1e-8, atol: 0.0, iterations: 1000 }
    }
}

/// How a solve went. Residuals are Euclidean norms, relative to that of the right-hand side.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Whether the true residual is within the tolerance, with and without the rows that their
    /// diagonal solves.
    pub converged: bool,
    /// The number of iterations.
    pub iterations: usize,
    /// The true residual of the solution.
    pub residual: f64,
    /// The method's own residual, at the start and after each iteration.
    pub history: Vec<f64>,
    /// If it did not converge, the likely cause and its cure.
    pub failure: Option<&'static str>,
}

/// How far a batch has come.
pub(crate) struct Progress {
    pub reports: Vec<Report>,
    /// It was broken off, since the preconditioner is worth mending first.
    pub is_slow: bool,
}

/// Solves for the loads `b`, from the `x` given, and goes on with any `earlier` reports. `is_slow`
/// is asked with the iterations done and those that seem to be left. Collective.
pub(crate) fn solve<const N: usize>(
    system: &mut System<'_, N>,
    (b, x): (&[[f64; N]], &mut [[f64; N]]),
    stopping: Stopping,
    earlier: &[Report],
    is_slow: &dyn Fn(usize, f64) -> bool,
) -> Result<Progress> {
    let mut run = Run::new(system, (b, x), stopping);
    for (own, earlier) in
        run.reports.iter_mut().zip(earlier).filter(|(_, earlier)| earlier.iterations > 0)
    {
        own.history.clone_from(&earlier.history);
    }
    let mut cg = run.system.hierarchy.is_symmetric.then(|| ConjugateGradient::new(run.system));
    let (mut stalled, mut is_stopped, mut slow) = ([false; N], false, false);
    loop {
        let mut active: [bool; N] = from_fn(|k| !run.has_converged(k) && !stalled[k]);
        if is_stopped || !active.contains(&true) {
            break;
        }
        // The method's residual drifts from the true one, so it starts again while that helps.
        let (before, mut steps) = (run.norms, 0);
        let mut gmres =
            cg.is_none().then(|| Gmres::new(run.system, run.r.iter().copied().to_vec()));
        while active.contains(&true) && (gmres.is_none() || steps < RESTART) {
            let (done, residual, left) = run.outlook(active);
            slow = is_slow(done, left);
            is_stopped = slow
                || run.system.host.comm().any(!run.system.host.allows_iteration(done, residual))
                || done >= stopping.iterations;
            if is_stopped {
                break;
            }
            let mut lengths = [1.0; N];
            if let Some(gmres) = &mut gmres {
                run.norms = gmres.step(run.system, active)?;
            } else if let Some(cg) = &mut cg {
                cg.turn(run.system, &run.r)?;
                lengths = cg.step(run.system, active, &mut run.r);
                run.norms = run.system.dot(&run.r, &run.r).map(f64::sqrt);
                add_scaled(run.x, from_fn(|k| lengths[k] * run.units[k]), &cg.direction);
            }
            for k in 0..N {
                if active[k] {
                    run.reports[k].history.push(run.norms[k] / run.sizes[k]);
                    run.is_indefinite[k] |= lengths[k] < 0.0;
                    active[k] = run.norms[k] > run.targets[k] && lengths[k] != 0.0;
                }
            }
            steps += 1;
        }
        gmres.into_iter().for_each(|gmres| gmres.finish(run.x, run.units));
        run.measure();
        for k in 0..N {
            let gain = if active[k] { STALLED } else { RESTART_GAIN };
            stalled[k] |= run.norms[k].is_nan() || run.norms[k] >= gain * before[k];
        }
        if let Some(cg) = cg.as_mut().filter(|_| (0..N).any(|k| !run.has_converged(k))) {
            cg.restart();
        }
    }
    Ok(Progress { reports: run.finish(is_stopped), is_slow: slow })
}

struct Run<'r, 's, const N: usize> {
    system: &'r mut System<'s, N>,
    b: &'r [[f64; N]],
    x: &'r mut [[f64; N]],
    /// The residual, less its fixed rows, in `units` that keep its squares in range.
    r: Vec<[f64; N]>,
    units: [f64; N],
    /// In those units, the norms of the loads, of `r`, and of the whole true residual.
    sizes: [f64; N],
    norms: [f64; N],
    whole_norms: [f64; N],
    /// What those two must reach.
    targets: [f64; N],
    whole_targets: [f64; N],
    is_indefinite: [bool; N],
    reports: [Report; N],
}

impl<'r, 's, const N: usize> Run<'r, 's, N> {
    fn new(
        system: &'r mut System<'s, N>,
        (b, x): (&'r [[f64; N]], &'r mut [[f64; N]]),
        stopping: Stopping,
    ) -> Self {
        let (comm, diagonal) = (system.host.comm(), &system.product.operator.diagonal);
        let largest = |vectors: &[[f64; N]]| {
            let larger = |most: f64, x: f64| if x.abs() > most { x.abs() } else { most };
            let mut most =
                vectors.iter().fold([0.0; N], |most, x| from_fn(|k| larger(most[k], x[k])));
            comm.max(&mut most);
            most
        };
        // The load that the other rows have once the fixed ones are solved.
        let (of_load, mut r) = (largest(b), system.zeros());
        let mut fixed = system.fixed.iter().map(|&row| row as usize);
        if comm.any(fixed.any(|row| b[row] != [0.0; N])) {
            let mut boundary = system.zeros();
            for row in system.fixed.iter().map(|&row| row as usize) {
                boundary[row] = b[row].map(|b| b / diagonal[row]);
                x[row] = boundary[row];
            }
            system.multiply(&boundary, &mut r);
        }
        r.iter_mut().zip(b).for_each(|(r, b)| *r = from_fn(|k| b[k] - r[k]));
        system.clear_fixed(&mut r);
        let of_rest = largest(&r);
        let units = from_fn(|k| {
            [of_rest[k], of_load[k]].into_iter().find(|&size| size > 0.0).unwrap_or(1.0)
        });
        r.iter_mut().for_each(|r| *r = from_fn(|k| r[k] / units[k]));
        let norms = system.dot(&r, &r).map(f64::sqrt);
        let sizes = norms_of(comm, b.iter().copied());
        let sizes: [f64; N] = from_fn(|k| sizes[k] / units[k]);
        // Without a load, the solution is zero.
        for k in (0..N).filter(|&k| of_load[k] == 0.0) {
            x.iter_mut().for_each(|x| x[k] = 0.0);
        }
        let target = |k: usize, size: f64| (stopping.rtol * size).max(stopping.atol / units[k]);
        let targets: [f64; N] =
            from_fn(|k| target(k, if norms[k] > 0.0 { norms[k] } else { sizes[k] }));
        let whole_targets = from_fn(|k| target(k, sizes[k]));
        let sizes = sizes.map(|size| if size > 0.0 { size } else { 1.0 });
        let targets = from_fn(|k| f64::min(targets[k], whole_targets[k]));
        let (is_indefinite, reports) = ([false; N], from_fn(|_| Report::default()));
        let mut run = Self {
            system,
            b,
            x,
            r,
            units,
            sizes,
            norms,
            whole_norms: norms,
            targets,
            whole_targets,
            is_indefinite,
            reports,
        };
        if comm.any(run.x.iter().any(|x| *x != [0.0; N])) {
            run.measure();
        }
        for k in 0..N {
            run.reports[k].history.push(run.whole_norms[k] / run.sizes[k]);
        }
        run
    }

    /// Solves the fixed rows for the others' present values, and forms the true residual.
    fn measure(&mut self) {
        let Self { system, b, x, r, units, .. } = self;
        let operator = system.product.operator;
        // A penalised row has neighbours, and needs them. Most have none.
        let is_coupled = |&row: &u32| operator.is_coupled(row as usize, 0.0);
        let is_exact = |&row: &u32| {
            x[row as usize] == b[row as usize].map(|b| b / operator.diagonal[row as usize])
        };
        if system.host.comm().any(system.fixed.iter().any(|row| is_coupled(row) || !is_exact(row)))
        {
            system.product.apply(x, r);
            for row in system.fixed.iter().map(|&row| row as usize) {
                x[row] = from_fn(|k| x[row][k] + (b[row][k] - r[row][k]) / operator.diagonal[row]);
            }
        }
        system.product.apply(x, r);
        r.iter_mut().zip(*b).for_each(|(r, b)| *r = from_fn(|k| (b[k] - r[k]) / units[k]));
        let on_fixed =
            norms_of(system.host.comm(), system.fixed.iter().map(|&row| r[row as usize]));
        system.clear_fixed(r);
        self.norms = system.dot(r, r).map(f64::sqrt);
        self.whole_norms = from_fn(|k| self.norms[k].hypot(on_fixed[k]));
    }

    fn has_converged(&self, k: usize) -> bool {
        self.norms[k] <= self.targets[k] && self.whole_norms[k] <= self.whole_targets[k]
    }

    /// For the `active` vectors: the iterations done, the largest residual, and the iterations that
    /// are left at the pace of the later half of those.
    fn outlook(&self, active: [bool; N]) -> (usize, f64, f64) {
        (0..N).filter(|&k| active[k]).fold((0, 0.0, 0.0), |(done, residual, left), k| {
            let history = &self.reports[k].history;
            let (own, last) = (history.len() - 1, history[history.len() - 1]);
            let pace = (history[own / 2] / last).ln().max(0.0) / (own - own / 2).max(1) as f64;
            (
                done.max(own),
                last.max(residual),
                ((self.norms[k] / self.targets[k]).ln() / pace).max(left),
            )
        })
    }

    fn finish(self, is_stopped: bool) -> Vec<Report> {
        let converged: [bool; N] = from_fn(|k| self.has_converged(k));
        let Self { system, x, mut r, mut reports, .. } = self;
        let mut is_null = [false; N];
        // A load that a singular matrix cannot bear drives the solution along a null vector.
        if converged.contains(&false) {
            system.product.apply(x, &mut r);
            let energy = system.dot(x, &r);
            let diagonal = &system.product.operator.diagonal;
            r.iter_mut()
                .zip(&*x)
                .zip(diagonal)
                .for_each(|((r, x), diagonal)| *r = x.map(|x| x * diagonal.abs()));
            let size = system.dot(x, &r);
            is_null = from_fn(|k| energy[k].abs() < NULL_ENERGY * size[k]);
        }
        for (k, report) in reports.iter_mut().enumerate() {
            (report.converged, report.iterations) = (converged[k], report.history.len() - 1);
            report.residual = self.whole_norms[k] / self.sizes[k];
            report.failure = (!converged[k]).then_some(if is_null[k] && report.residual > 1e-3 {
                "the matrix seems singular, and the load is not in its range: fix an unknown of each body, or balance the load"
            } else if self.is_indefinite[k] {
                "the matrix seems indefinite: use a solver for such systems, or r3mg on a definite part"
            } else if is_stopped {
                "the iterations ran out: raise rtol or maxiter, or set the option direct to always"
            } else {
                "rounding keeps the residual from falling further: raise rtol"
            });
        }
        reports.into()
    }
}

/// The norms of vectors with these `rows`, whose squares may be out of range. Collective.
fn norms_of<const N: usize>(
    comm: &dyn Communicator,
    rows: impl Iterator<Item = [f64; N]> + Clone,
) -> [f64; N] {
    let mut largest =
        rows.clone().fold([f64::MIN_POSITIVE; N], |most, x| from_fn(|k| x[k].abs().max(most[k])));
    comm.max(&mut largest);
    let units = largest.map(f64::recip);
    let squares = comm
        .sums::<N>(rows.fold([0.0; N], |sums, x| from_fn(|k| sums[k] + (x[k] * units[k]).powi(2))));
    from_fn(|k| largest[k] * squares[k].sqrt())
}
