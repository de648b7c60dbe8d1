//! The probe: a few steps of CG on a random load, which tell how many a solve will take.
//!
//! It watches `√(rᵀ M r)`. The plain norm of `r` does not tell, as it may grow at first. An
//! unsymmetric matrix would throw CG off, so there it watches the norm of `M r` under GMRES.

use crate::error::Result;
use crate::krylov::vectors::{norms, zeros};
use crate::krylov::{ConjugateGradient, Gmres, Method, RESTART, System, Vector};
use crate::matrix::dense::eigen_pairs;
use crate::matrix::{Operator, Product, noise};
use crate::memory::Collect;
use crate::multigrid::{Hierarchy, Host, Phase, Workspace};
use faer::Mat;
use r3mg_gpu as gpu;

/// The reduction for which iterations are predicted, and the most that are.
const TOLERANCE: f64 = 1e-8;
pub(super) const MOST_ITERATIONS: f64 = 1000.0;
/// The probe may end early once a step is this good. The first says little, as it takes out the
/// smoothest errors, which may hide all others.
const QUICK: f64 = 0.2;
/// If it is not to end early, its steps must also have left this share together.
const ENOUGH: f64 = 1e-6;
/// CG's residual may rest for some steps and then fall again, so a long probe that ends at this pace
/// gets as many steps more. A lower bound would spend them on methods that are plainly slow.
const PLATEAU: f64 = 0.9;

#[derive(Clone)]
pub(crate) struct Measurement {
    /// The share that each step left.
    pub reductions: Vec<f64>,
    /// The iterations that a solve seems to need.
    pub iterations: f64,
}

/// How long a probe goes on, unless the method is quick.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Patience {
    /// For polynomials, whose failures show early.
    Short,
    /// For learned vectors. They are made from what such steps leave, so the first flatter them.
    Long,
    /// For tied components with agglomerates of their own. An error that spans two shows only late.
    Longest,
    /// For half of these iterations, which a real solve has taken.
    Solve(usize),
}

impl Patience {
    pub fn steps(self) -> usize {
        match self {
            Self::Short => 5,
            Self::Long => 8,
            Self::Longest => 2 * Self::Long.steps(),
            Self::Solve(iterations) => Self::Long.steps().max(iterations / 2),
        }
    }

    /// Whether the probe ends after steps that have left these shares.
    fn is_over(self, reductions: &[f64], is_singular: bool) -> bool {
        let is_quick = matches!(*reductions, [only] if only < TOLERANCE)
            || matches!(*reductions, [_, .., last] if last < QUICK);
        let is_enough = self == Self::Short || reductions.iter().product::<f64>() < ENOUGH;
        let steps = self.steps() + usize::from(is_singular);
        let is_resting = self == Self::Long && later_pace(reductions) > PLATEAU;
        (reductions.len() == steps && !is_resting)
            || reductions.len() == 2 * steps
            || (is_quick && is_enough)
    }
}

/// Collective.
pub(super) fn probe(
    host: &dyn Host,
    operator: &Operator<'_>,
    hierarchy: &Hierarchy,
    patience: Patience,
) -> Result<Measurement> {
    host.timed(Phase::Probe, || measure(host, operator, hierarchy, patience))
}

fn measure(
    host: &dyn Host,
    operator: &Operator<'_>,
    hierarchy: &Hierarchy,
    patience: Patience,
) -> Result<Measurement> {
    let comm = host.comm();
    let mut workspace = Workspace::<1>::new(comm, hierarchy, true);
    let mut matrix = Product::new(comm, operator, hierarchy.settings.kernels);
    let mut multiply = |x: &[[f64; 1]], y: &mut [[f64; 1]]| {
        host.poll();
        matrix.apply(x, y);
        Ok(())
    };
    let mut cycle =
        |r: &[[f64; 1]], z: &mut [[f64; 1]]| hierarchy.apply(host, &mut workspace, false, r, z);
    let (scale, first) = (hierarchy.scale(operator), comm.count_before(operator.rows()));
    let load = |(row, &scale): (usize, &f64)| {
        [if scale == 0.0 { 0.0 } else { noise((first + row) as u32) / scale }]
    };
    let mut r = scale.iter().enumerate().map(load).to_vec();
    // A singular matrix needs a load in its range. That has less of the slow errors, so it takes longer.
    let facts = hierarchy.direct().unwrap_or_default();
    let is_singular = facts.is_singular || facts.is_rounded;
    let mut x = zeros(if is_singular || !hierarchy.is_symmetric { r.len() } else { 0 });
    comm.checkpoint();
    if facts.is_rounded {
        // The cycle would blow up the vectors that are null but for rounding.
        x.iter_mut().zip(&r).zip(&scale).for_each(|((x, r), scale)| x[0] = scale * (scale * r[0]));
        multiply(&x, &mut r)?;
    } else if is_singular {
        cycle(&r, &mut x)?;
        multiply(&x, &mut r)?;
    }
    let is_over = |reductions: &[f64]| patience.is_over(reductions, is_singular);
    let (reductions, lengths) = if hierarchy.is_symmetric {
        let mut system =
            System { comm, operator: &mut multiply, preconditioner: &mut cycle, weigh: None };
        conjugate_gradients::<[[f64; 1]]>(&mut system, &mut r, is_over)?
    } else {
        // Preconditioned on the left, so that the residual is `M r`.
        cycle(&r, &mut x)?;
        let operator = &mut |x: &[[f64; 1]], y: &mut [[f64; 1]]| {
            multiply(x, &mut r).and_then(|()| cycle(&r, y))
        };
        let preconditioner = &mut |r: &[[f64; 1]], z: &mut [[f64; 1]]| {
            z.copy_from_slice(r);
            Ok(())
        };
        (
            minimal_residuals(
                &mut System { comm, operator, preconditioner, weigh: None },
                &mut x,
                is_over,
            )?,
            Vec::new(),
        )
    };
    Ok(Measurement { iterations: predict(&reductions, &lengths), reductions })
}

/// Likewise for a hierarchy on a device, which is symmetric.
pub(super) fn probe_on_device(
    host: &dyn Host,
    matrix: &gpu::Matrix,
    hierarchy: &gpu::Hierarchy,
    patience: Patience,
) -> Result<Measurement> {
    host.timed(Phase::Probe, || {
        let (mut workspace, mut r) = (hierarchy.workspace(true)?, hierarchy.rows.random_load()?);
        let is_singular = hierarchy.findings.is_singular;
        if is_singular {
            let x = r.zeros_like();
            hierarchy.apply(&mut workspace, false, &r, &x)?;
            matrix.multiply(&x, &r)?;
        }
        let mut system = System::<gpu::Vector> {
            comm: host.comm(),
            operator: &mut |x, y| Ok(matrix.multiply(x, y)?),
            preconditioner: &mut |r, z| Ok(hierarchy.apply(&mut workspace, false, r, z)?),
            weigh: None,
        };
        let is_over = |reductions: &[f64]| patience.is_over(reductions, is_singular);
        let (reductions, lengths) = conjugate_gradients(&mut system, &mut r, is_over)?;
        Ok(Measurement { iterations: predict(&reductions, &lengths), reductions })
    })
}

/// The share that each step leaves of the residual `r`, and its length. No solution is formed.
fn conjugate_gradients<V: Vector<1> + ?Sized>(
    system: &mut System<'_, V>,
    r: &mut V,
    is_over: impl Fn(&[f64]) -> bool,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let (mut reductions, mut lengths) = (Vec::new(), Vec::new());
    let mut cg = ConjugateGradient::for_symmetric(r);
    system.comm.checkpoint();
    let [mut rho] = cg.precondition(system, [false], r)?.rho;
    while !is_over(&reductions) {
        let [length] = cg.step(system, [true], r)?.alpha;
        let [next] = cg.precondition(system, [false], r)?.rho;
        let reduction = (next / std::mem::replace(&mut rho, next)).abs().sqrt();
        // Only a residual that is zero already leaves no step.
        reductions.push(if length == 0.0 && next == 0.0 { 0.0 } else { reduction });
        lengths.push(length);
    }
    Ok((reductions, lengths))
}

/// The share that each step leaves of the residual `r`. Shorter recurrences stall where rows differ
/// much in scale, however good the preconditioner is.
fn minimal_residuals(
    system: &mut System<'_, [[f64; 1]]>,
    r: &mut [[f64; 1]],
    is_over: impl Fn(&[f64]) -> bool,
) -> Result<Vec<f64>> {
    let (mut gmres, mut reductions) = (Gmres::new(r), Vec::new());
    let [mut norm] = norms(system.comm, [true], r);
    while !is_over(&reductions) && reductions.len() < RESTART {
        gmres.precondition(system, [false], r)?;
        gmres.step(system, [true], r)?;
        let [next] = norms(system.comm, [true], r);
        reductions.push(next / std::mem::replace(&mut norm, next).max(f64::MIN_POSITIVE));
    }
    Ok(reductions)
}

/// The mean share that a step of the second half leaves.
fn later_pace(reductions: &[f64]) -> f64 {
    let later = &reductions[reductions.len() / 2..];
    later.iter().product::<f64>().powf((later.len() as f64).recip())
}

/// By the pace of the later steps, or by the condition number that CG's step `lengths` show, whichever
/// is worse. Both are too hopeful, and the more so the smaller the share of a solve that they have seen.
fn predict(reductions: &[f64], lengths: &[f64]) -> f64 {
    let mut pace = later_pace(reductions);
    if !lengths.is_empty() && pace > TOLERANCE {
        let lanczos = Mat::from_fn(lengths.len(), lengths.len(), |i, j| match i.checked_sub(j) {
            Some(0) => {
                lengths[i].recip()
                    + if i > 0 { reductions[i - 1].powi(2) / lengths[i - 1] } else { 0.0 }
            }
            Some(1) => reductions[j] / lengths[j],
            _ => 0.0,
        });
        let values = eigen_pairs(lanczos.as_ref()).0;
        let root = (values[values.len() - 1] / values[0]).sqrt();
        pace = if values[0] > 0.0 { pace.max((root - 1.0) / (root + 1.0)) } else { 1.0 };
    }
    let iterations = TOLERANCE.ln() / pace.ln();
    if pace < 1.0 {
        let seen = reductions.len().max(Patience::Short.steps()) as f64 / iterations;
        (iterations * (1.0 + 0.05 / seen)).clamp(1.0, MOST_ITERATIONS)
    } else {
        MOST_ITERATIONS
    }
}
