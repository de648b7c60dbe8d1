//! The level at which a hierarchy ends with a direct solver.

use super::Host;
use crate::error::{Error, Result};
use crate::factor::{Factor, Facts, Ordering};
use crate::matrix::simd::{Batch, Isa, WIDTH, panels_mut, slots, vectorized};
use crate::matrix::{Aligned, Block, Layout, Operator, Triplets, noise};
use crate::memory::{self, Collect, Prefetch};
use crate::parallel::{Communicator, Redistribution};
use crate::presets::Settings;
use std::mem::MaybeUninit;

/// The rows up to which a level goes to one rank, and is factorised there rather than coarsened badly.
pub(super) const AFFORDABLE_ROWS: usize = 5000;
/// The rows up to which the inverse is formed, since a W-cycle applies it many times.
const DENSE_ROWS: usize = 400;

/// A level that a host has factorised.
pub trait DirectSolver: Send + Sync {
    /// Solves for this rank's rows. Collective.
    fn solve(
        &self,
        transposed: bool,
        b: &mut dyn Iterator<Item = f64>,
        x: &mut dyn Iterator<Item = &mut f64>,
    ) -> Result<()>;
}

enum Method {
    Inverse(Isa, Aligned<f64>),
    Factor(Factor),
    Host(Box<dyn DirectSolver>),
}

/// A level that is solved directly. Its layout is one block.
pub(super) struct DirectLevel {
    method: Method,
    /// Its flags are the same on every rank.
    pub facts: Facts,
}

pub(super) struct DirectScratch {
    b: Aligned<f64>,
    x: Aligned<f64>,
    stack: Vec<MaybeUninit<u8>>,
}

/// The order that one rank would give the rows with a non-zero `scale`, were they gathered there.
/// All ranks get its estimates. Collective.
pub(crate) fn analyse(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
) -> Result<Ordering> {
    let own = if comm.total(scale.len().min(1)) > 1 {
        let gather = Redistribution::new(comm, &memory::filled(0, scale.len()));
        Ordering::new(&operator.redistribute(comm, &gather).local, &gather.carry(comm, scale))?
    } else {
        Ordering::new(&operator.local, scale)?
    };
    let [entries, multiplications] = comm.sums([own.entries, own.multiplications]);
    Ok(Ordering { entries, multiplications, ..own })
}

/// Whether a level, of which this rank has this many `rows`, is for r3mg to factorise, and not for
/// its host. Collective.
pub(super) fn is_own(host: &dyn Host, rows: usize) -> bool {
    let ranks = host.comm().total(rows.min(1));
    ranks == 0 || host.sparse_solver().is_none_or(|solver| ranks == 1 && !solver.is_configured())
}

impl DirectLevel {
    /// Factors `factor S A S`. `restrict` takes a vector of the finest level to this one. Collective.
    pub fn new(
        host: &dyn Host,
        settings: &Settings,
        (operator, layout, factor): (&Operator<'_>, &Layout, f64),
        restrict: impl Fn(Vec<f64>) -> Vec<f64>,
    ) -> Result<Self> {
        let (comm, rows) = (host.comm(), layout.active_rows());
        let Some(sparse) = host.sparse_solver().filter(|_| !is_own(host, layout.slots.len()))
        else {
            return Self::own(host, Isa::widest(settings.kernels), (operator, layout, factor));
        };
        let slot = |row: usize| Some(layout.slots[row] as usize).filter(|&slot| slot < rows);
        let mut matrix = Triplets::of_operator(comm, operator, rows, slot, |row| layout.scale[row]);
        matrix.entries.iter_mut().for_each(|entry| entry.2 *= factor);
        if matrix.entries.iter().any(|entry| !entry.2.is_finite()) {
            return Err(Error::CoarseSolver("it has entries that are not finite".into()));
        }
        let by_slot = |vector: Vec<f64>| {
            let mut slots = memory::filled(0.0, rows);
            for (row, value) in vector.iter().enumerate() {
                slot(row).into_iter().for_each(|slot| slots[slot] = value / layout.scale[row]);
            }
            slots
        };
        let null_space = sparse.null_space()?.into_iter().map(restrict).map(by_slot).collect();
        let (solver, facts) = sparse.factor(&matrix, null_space)?;
        Ok(Self { method: Method::Host(solver), facts })
    }

    fn own(
        host: &dyn Host,
        isa: Isa,
        (operator, layout, factor): (&Operator<'_>, &Layout, f64),
    ) -> Result<Self> {
        let (comm, rows) = (host.comm(), layout.active_rows());
        let factor = (rows > 0)
            .then(|| Factor::new(&operator.local, layout, factor, host.threads()))
            .transpose()?;
        let own = factor.as_ref().map(Factor::facts).unwrap_or_default();
        host.add_flops(own.entries.pow(2) / rows.max(1));
        let flags = [own.is_unsymmetric, own.is_singular, own.is_indefinite];
        let [is_unsymmetric, is_singular, is_indefinite] = flags.map(|flag| comm.any(flag));
        let is_small = comm.total(rows) <= DENSE_ROWS;
        // Only the smoothest errors reach so small a level, and they have negative energy.
        if is_indefinite && is_small {
            return Err(Error::Indefinite("the coarsest level has a negative pivot".into()));
        }
        let name = if is_unsymmetric {
            "sparse LU"
        } else if is_small {
            "dense inverse"
        } else {
            "sparse Cholesky"
        };
        let method = match factor {
            Some(factor) if is_unsymmetric || !is_small => Method::Factor(factor),
            factor => {
                let (mut inverse, width) =
                    (Aligned::zeros(Block::detached(rows).storage()), rows.next_multiple_of(WIDTH));
                let entries = inverse.as_flattened_mut();
                (0..rows).for_each(|row| entries[row * width + row] = 1.0);
                if let Some(factor) = factor {
                    factor.solve(
                        false,
                        width,
                        entries,
                        &mut memory::filled(MaybeUninit::uninit(), factor.scratch(width)),
                    );
                }
                Method::Inverse(isa, inverse)
            }
        };
        Ok(Self {
            method,
            facts: Facts { name, is_unsymmetric, is_singular, is_indefinite, ..own },
        })
    }

    pub fn scratch<const N: usize>(&self, layout: &Layout) -> DirectScratch {
        let bytes = if let Method::Factor(factor) = &self.method { factor.scratch(N) } else { 0 };
        let b = if matches!(self.method, Method::Factor(_)) {
            Aligned::default()
        } else {
            layout.batch::<f64, N>()
        };
        DirectScratch {
            b,
            x: layout.batch::<f64, N>(),
            stack: memory::filled(MaybeUninit::uninit(), bytes),
        }
    }

    /// `x = factor S (factor S A S)⁻¹ S b`.
    pub fn solve<const N: usize>(
        &self,
        (layout, factor): (&Layout, f64),
        scratch: &mut DirectScratch,
        transposed: bool,
        b: &[[f64; N]],
        x: &mut [[f64; N]],
    ) -> Result<()> {
        layout.load(
            b,
            [1.0; N],
            if scratch.b.is_empty() { &mut scratch.x } else { &mut scratch.b },
        );
        self.solve_scaled::<N>(layout.active_rows(), scratch, transposed)?;
        layout.store(&scratch.x, [factor; N], x);
        Ok(())
    }

    /// Solves for the scratch's `b` or, if it has none, in place.
    fn solve_scaled<const N: usize>(
        &self,
        rows: usize,
        scratch: &mut DirectScratch,
        transposed: bool,
    ) -> Result<()> {
        let DirectScratch { b, x, stack } = scratch;
        match &self.method {
            Method::Inverse(isa, inverse) => {
                let block = Block::detached(rows);
                vectorized!(*isa, f64, |simd| for panel in block.panels() {
                    let product =
                        block.multiply(simd, inverse, panel, slots::<f64, N>(b), Prefetch::NEAR);
                    simd.store_panel(product, &mut panels_mut(x)[panel]);
                });
            }
            Method::Factor(factor) => {
                factor.solve(transposed, N, &mut x.as_flattened_mut()[..N * rows], stack)
            }
            Method::Host(solver) => {
                for column in 0..N {
                    let mut b = b.as_flattened()[column..].iter().step_by(N).take(rows).copied();
                    solver.solve(
                        transposed,
                        &mut b,
                        &mut x.as_flattened_mut()[column..].iter_mut().step_by(N).take(rows),
                    )?;
                }
            }
        }
        Ok(())
    }

    /// The norm of the scaled matrix's inverse, by two steps of the power method. Collective.
    pub fn amplification(&self, comm: &dyn Communicator, layout: &Layout) -> Result<f64> {
        let (rows, mut scratch) = (layout.active_rows(), self.scratch::<1>(layout));
        let (mut vector, mut norms) = ((0..rows as u32).map(noise).to_vec(), [0.0; 2]);
        comm.checkpoint();
        for norm in &mut norms {
            let load = if scratch.b.is_empty() { &mut scratch.x } else { &mut scratch.b };
            load.as_flattened_mut()[..rows].copy_from_slice(&vector);
            self.solve_scaled::<1>(rows, &mut scratch, false)?;
            vector.copy_from_slice(&scratch.x.as_flattened()[..rows]);
            *norm = comm.largest(vector.iter().fold(0.0, |norm, x| x.abs().max(norm)));
        }
        Ok(norms[1] / norms[0])
    }
}
