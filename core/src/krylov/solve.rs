//! A whole solve by any of the methods, under one stopping rule.
//!
//! A small residual says little when a few rows carry most of the load's norm, as under a penalty. But
//! `M r` estimates the error, and every method has it at hand. So both must be small.

use super::vectors::{largest, norms, roots};
use super::{Ending, Kind, Method, Preconditioned, Progress, Stopping, System, Vector};
use crate::error::Result;
use std::array::from_fn;

/// A method starts again only while each start cuts the distance from the tolerances to this share.
const RESTART_GAIN: f64 = 0.5;
/// The method's residual speaks for the true one while that is no more than this many times as large.
const DRIFT: f64 = 2.0;
/// `rᵀ M r` cannot grow by more than the condition number, unless the system has no solution.
const RUNAWAY: f64 = 1e6;
/// The methods that minimise a residual level off there instead: it stays within this share for so many steps.
const LEVEL: f64 = 1e-3;
const LEVEL_STEPS: usize = 6;
/// A solve that fails returns its best iterate, if the last has this many times its residual.
const MUCH_WORSE: f64 = 4.0;

/// How a batch is to be solved.
pub(crate) struct Task<'a> {
    /// The method to begin with. Another takes over if the system proves not to suit it.
    pub kind: Kind,
    pub stopping: Stopping,
    /// Whether to give up on a load whose residual runs away or levels off, as it does if the operator is singular.
    pub may_be_singular: bool,
    /// The share of the error that a step is known to leave, which spares measuring it after the first.
    pub known_share: Option<f64>,
    /// Asked before each iteration. The solve ends if it says no on any rank.
    pub proceed: &'a mut dyn FnMut(Outlook) -> bool,
}

/// Where the slowest of a batch's loads stand.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outlook {
    pub done: usize,
    pub residual: f64,
    /// The iterations that are left, at the pace of the later half of those done.
    pub remaining: f64,
    pub is_indefinite: bool,
}

/// Solves for the loads `b` from the `x` given, and goes on with their `progress`. Collective.
pub(crate) fn solve<V: Vector<N> + ?Sized, const N: usize>(
    system: &mut System<'_, V>,
    b: &V,
    x: &mut V,
    task: Task<'_>,
    progress: &mut [Progress; N],
) -> Result<()> {
    let mut run = Run::new(system, b, x, task, progress)?;
    // The method's residual drifts from the true one, so it starts again while that helps.
    while run.begin()? {
        run.iterate()?;
        run.true_residual()?;
    }
    run.finish()
}

/// One load's figures. The norms of loads and residuals are in its `unit`.
#[derive(Clone, Copy)]
struct Load {
    /// The load's largest entry. Dividing by it keeps the squares in range.
    unit: f64,
    size: f64,
    residual: f64,
    /// The relative error, as last estimated. It is infinite while the residual is far from its target.
    error: f64,
    /// `‖M r‖` and the residual when the preconditioner was last applied, and the share of `‖M r‖`
    /// that the step before had left.
    correction: f64,
    corrected_residual: f64,
    pace: f64,
    /// [`Self::distance`] at the last start.
    at_start: f64,
    least_rho: f64,
    /// The least residual so far, and whether that iterate is the present one or has been saved.
    least_residual: f64,
    is_best: bool,
    is_stuck: bool,
    /// Until this is known, the load is being worked on.
    ending: Option<Ending>,
}

impl Load {
    fn target(&self, stopping: Stopping) -> f64 {
        (stopping.rtol * self.size).max(stopping.atol / self.unit)
    }

    /// The tolerances in its unit.
    fn tolerances(&self, stopping: Stopping) -> Stopping {
        Stopping { atol: stopping.atol / self.unit, ..stopping }
    }

    fn distance(&self, stopping: Stopping) -> f64 {
        self.tolerances(stopping).distance(self.residual, self.size, self.error)
    }

    fn has_converged(&self, stopping: Stopping) -> bool {
        self.tolerances(stopping).is_met(self.residual, self.size, self.error)
    }
}

struct Run<'r, 's, 't, V: ?Sized, const N: usize> {
    system: &'r mut System<'s, V>,
    task: Task<'t>,
    method: Box<dyn Method<V, N>>,
    b: &'r V,
    x: &'r mut V,
    r: Box<V>,
    /// The best iterates. There are none until a residual first rises.
    best: Option<Box<V>>,
    loads: [Load; N],
    progress: &'r mut [Progress; N],
    is_stopped: bool,
}

impl<'r, 's, 't, V: Vector<N> + ?Sized, const N: usize> Run<'r, 's, 't, V, N> {
    fn new(
        system: &'r mut System<'s, V>,
        b: &'r V,
        x: &'r mut V,
        task: Task<'t>,
        progress: &'r mut [Progress; N],
    ) -> Result<Self> {
        let (comm, mut r) = (system.comm, b.zeros_like());
        let entries = largest(comm, b);
        let is_loaded = entries.map(|entry| entry > 0.0);
        // Without a load, the solution is zero.
        if is_loaded.contains(&false) {
            x.scale(is_loaded.map(f64::from));
        }
        let units =
            entries.map(|entry| if entry > 0.0 { entry.max(f64::MIN_POSITIVE) } else { 1.0 });
        r.add_scaled(units.map(f64::recip), b);
        let sizes = norms(comm, is_loaded, &*r);
        let loads = from_fn(|k| Load {
            unit: units[k],
            size: if is_loaded[k] { sizes[k] } else { 1.0 },
            residual: sizes[k],
            error: if is_loaded[k] { f64::INFINITY } else { 0.0 },
            correction: f64::NAN,
            corrected_residual: f64::NAN,
            pace: f64::NAN,
            at_start: f64::INFINITY,
            least_rho: f64::INFINITY,
            least_residual: f64::INFINITY,
            is_best: true,
            is_stuck: false,
            ending: (!is_loaded[k]).then_some(Ending::Converged),
        });
        let (method, best) = (task.kind.method(b), None);
        let mut run =
            Self { system, task, method, b, x, r, best, loads, progress, is_stopped: false };
        if largest(comm, run.x) != [0.0; N] {
            run.true_residual()?;
        }
        for (load, progress) in run.loads.iter_mut().zip(&mut *run.progress) {
            load.least_residual = load.residual;
            if progress.history.is_empty() {
                progress.history.push(load.residual / load.size);
            }
        }
        Ok(run)
    }

    fn open(&self) -> [bool; N] {
        self.loads.map(|load| load.ending.is_none())
    }

    /// Forms `r` from `x`, and returns its norms.
    fn residuals(&mut self, wanted: [bool; N]) -> Result<[f64; N]> {
        (self.system.operator)(self.x, &mut self.r)?;
        self.r.blend([-1.0; N], [1.0; N], self.b);
        self.r.scale(self.loads.map(|load| load.unit.recip()));
        Ok(norms(self.system.comm, wanted, &*self.r))
    }

    /// Puts the true residual in the place of the method's. Where the two agree, its verdict stands.
    fn true_residual(&mut self) -> Result<()> {
        let (residuals, stopping) = (self.residuals(self.open())?, self.task.stopping);
        for (load, residual) in self.loads.iter_mut().zip(residuals) {
            if load.ending.is_none() {
                // After an exact step both are only rounding, and need not agree.
                let agrees = residual <= DRIFT * load.residual || self.task.known_share.is_some();
                load.residual = residual;
                load.least_residual = if load.is_best { residual } else { load.least_residual };
                if agrees && load.error.is_finite() && load.has_converged(stopping) {
                    load.ending = Some(Ending::Converged);
                }
            }
        }
        Ok(())
    }

    /// Starts the method from the true residual, and ends the loads that are done. Says whether any is left.
    fn begin(&mut self) -> Result<bool> {
        let (open, stopping) = (self.open(), self.task.stopping);
        if !open.contains(&true) {
            return Ok(false);
        }
        self.method.restart();
        self.loads.iter_mut().for_each(|load| load.correction = f64::NAN);
        let Preconditioned { rho, .. } = self.precondition(open)?;
        self.estimate_errors(open, self.loads.map(|load| load.correction));
        for (load, rho) in self.loads.iter_mut().zip(rho).filter(|(load, _)| load.ending.is_none())
        {
            let distance = load.distance(stopping);
            let has_gained = distance <= RESTART_GAIN * load.at_start;
            load.ending = match load.has_converged(stopping) {
                true => Some(Ending::Converged),
                false if self.is_stopped => Some(Ending::Stopped),
                false if load.is_stuck || distance.is_nan() => Some(Ending::Stalled),
                false => (!has_gained).then_some(Ending::Rounding),
            };
            // Any step is a gain on a first guess of zero.
            load.at_start =
                if load.error.is_finite() { distance.min(f64::MAX) } else { f64::INFINITY };
            load.least_rho = rho.abs();
        }
        Ok(self.open().contains(&true))
    }

    fn precondition(&mut self, active: [bool; N]) -> Result<Preconditioned<N>> {
        let seen = self.method.precondition(self.system, active, &self.r)?;
        for (k, load) in self.loads.iter_mut().enumerate().filter(|&(k, _)| active[k]) {
            load.pace = seen.norm[k] / load.correction;
            (load.correction, load.corrected_residual) = (seen.norm[k], load.residual);
        }
        Ok(seen)
    }

    /// Sets the errors of the `wanted` loads from the norms of their `corrections`.
    fn estimate_errors(&mut self, wanted: [bool; N], corrections: [f64; N]) {
        if wanted.contains(&true) {
            let sizes = norms(self.system.comm, wanted, self.x);
            for (k, load) in self.loads.iter_mut().enumerate().filter(|&(k, _)| wanted[k]) {
                let error = corrections[k] / (sizes[k] / load.unit);
                load.error = if error.is_nan() { f64::INFINITY } else { error };
            }
        }
    }

    /// Takes the loads that have converged, by these `corrections`, out of the `active` ones.
    fn retire(&mut self, active: &mut [bool; N], corrections: [f64; N]) {
        let stopping = self.task.stopping;
        let is_near =
            from_fn(|k| active[k] && self.loads[k].residual <= self.loads[k].target(stopping));
        (0..N).filter(|&k| active[k]).for_each(|k| self.loads[k].error = f64::INFINITY);
        self.estimate_errors(is_near, corrections);
        (0..N).for_each(|k| active[k] &= !self.loads[k].has_converged(stopping));
    }

    /// Steps until each load seems to have converged, or the method can do no more for it.
    fn iterate(&mut self) -> Result<()> {
        let mut active = self.open();
        while active.contains(&true) {
            let outlook = self.outlook(active);
            let stops = !(self.task.proceed)(outlook);
            if outlook.done >= self.task.stopping.iterations {
                self.is_stopped = true;
                break;
            }
            let step = self.method.step(self.system, active, &mut self.r)?;
            // The wish to stop rides along with the residual, which spares a reduction.
            let mut sums = [self.r.local_dot(&self.r), [f64::from(stops); N]];
            self.system.comm.sum(sums.as_flattened_mut());
            if sums[1][0] > 0.0 {
                self.is_stopped = true;
                break;
            }
            self.advance(active, step.alpha, roots(self.system.comm, active, &*self.r, sums[0]));
            if let Some(kind) = step.successor {
                self.hand_over(active, kind);
                break;
            }
            // The last `M r` and the pace may settle it already, and so spare a cycle.
            let predicted = self.loads.map(|load| match load.residual / load.corrected_residual {
                share if load.pace.is_nan() => {
                    load.correction * self.task.known_share.unwrap_or(1.0).max(share)
                }
                share => load.correction * load.pace.max(share),
            });
            self.retire(&mut active, predicted);
            if !active.contains(&true) {
                break;
            }
            let Preconditioned { rho, norm } = self.precondition(active)?;
            self.retire(&mut active, norm);
            for k in 0..N {
                let is_lost = step.is_stuck[k] || !rho[k].is_finite();
                if active[k] && (is_lost || self.seems_singular(k, rho[k].abs())) {
                    (self.loads[k].is_stuck, active[k]) = (true, false);
                }
            }
        }
        (0..N).filter(|&k| active[k]).for_each(|k| self.loads[k].error = f64::INFINITY);
        Ok(())
    }

    /// Whether load `k`, with this new `rho`, behaves as one does that has no solution.
    fn seems_singular(&mut self, k: usize, rho: f64) -> bool {
        let (load, history) = (&mut self.loads[k], &self.progress[k].history);
        load.least_rho = load.least_rho.min(rho);
        let is_level = |last: &[f64; LEVEL_STEPS]| {
            last.iter().all(|each| (each / last[0] - 1.0).abs() < LEVEL)
        };
        self.task.may_be_singular
            && match self.task.kind {
                Kind::ConjugateGradient => rho > RUNAWAY * load.least_rho,
                _ => history.last_chunk().is_some_and(is_level),
            }
    }

    /// Moves `x` by a step that leaves these `residuals`. An iterate is saved only when it is the best
    /// and the next is worse, so a solve that goes well copies nothing.
    fn advance(&mut self, active: [bool; N], alpha: [f64; N], residuals: [f64; N]) {
        let is_best: [bool; N] = from_fn(|k| residuals[k] <= self.loads[k].least_residual);
        let is_peak = from_fn(|k| active[k] && self.loads[k].is_best && !is_best[k]);
        if is_peak.contains(&true) {
            self.best.get_or_insert_with(|| self.x.zeros_like()).assign_some(is_peak, self.x);
        }
        self.x.add_scaled(from_fn(|k| alpha[k] * self.loads[k].unit), self.method.direction());
        for (k, load) in self.loads.iter_mut().enumerate().filter(|&(k, _)| active[k]) {
            (load.residual, load.is_best) = (residuals[k], is_best[k]);
            load.least_residual = load.least_residual.min(residuals[k]);
            self.progress[k].history.push(residuals[k] / load.size);
        }
    }

    fn hand_over(&mut self, active: [bool; N], kind: Kind) {
        (self.task.kind, self.method) = (kind, kind.method(self.b));
        for k in (0..N).filter(|&k| active[k]) {
            self.loads[k].at_start = f64::INFINITY;
            self.progress[k].is_indefinite |= kind == Kind::Minres;
        }
    }

    fn outlook(&self, active: [bool; N]) -> Outlook {
        (0..N).filter(|&k| active[k]).fold(Outlook::default(), |slowest, k| {
            let (history, load) = (&self.progress[k].history, &self.loads[k]);
            let (done, residual) = (history.len() - 1, history[history.len() - 1]);
            let pace =
                (history[done / 2] / residual).ln().max(0.0) / (done - done / 2).max(1) as f64;
            let distance = match load.error {
                f64::INFINITY => load.residual / load.target(self.task.stopping),
                _ => load.distance(self.task.stopping),
            };
            Outlook {
                done: done.max(slowest.done),
                residual: residual.max(slowest.residual),
                remaining: (distance.ln() / pace).max(slowest.remaining),
                is_indefinite: slowest.is_indefinite || self.progress[k].is_indefinite,
            }
        })
    }

    fn finish(mut self) -> Result<()> {
        let is_worse = self.loads.map(|load| {
            let is_near_best = load.residual <= MUCH_WORSE * load.least_residual;
            load.ending != Some(Ending::Converged) && !load.is_best && !is_near_best
        });
        if let Some(best) = self.best.as_ref().filter(|_| is_worse.contains(&true)) {
            self.x.assign_some(is_worse, best);
            let residuals = self.residuals(is_worse)?;
            (0..N).filter(|&k| is_worse[k]).for_each(|k| self.loads[k].residual = residuals[k]);
            self.method.restart();
            let Preconditioned { norm, .. } = self.precondition(is_worse)?;
            self.estimate_errors(is_worse, norm);
        }
        for (load, progress) in self.loads.iter().zip(self.progress) {
            (progress.residual, progress.error) = (load.residual / load.size, load.error);
            progress.ending = load.ending.unwrap_or_default();
        }
        Ok(())
    }
}
