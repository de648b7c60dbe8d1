//! The level at which a hierarchy ends with a direct solver.

use super::Host;
use crate::error::{Error, Result};
use crate::factor::{self, Analysis, Factor, Facts, Ordering, Resources, Scaled};
use crate::matrix::simd::{Batch, Isa, WIDTH, panels_mut, slots, slots_mut, vectorized};
use crate::matrix::{Aligned, Block, Csr, Layout, Operator, Triplets, noise};
use crate::memory::{self, Collect, Prefetch};
use crate::parallel::{Communicator, Redistribution};
use crate::presets::Settings;
use std::array::from_fn;

/// The rows up to which a level goes to one rank, and is factorised there rather than coarsened badly.
pub(super) const AFFORDABLE_ROWS: usize = 5000;
/// The rows up to which the inverse is formed, since a W-cycle applies it many times.
const DENSE_ROWS: usize = 400;

/// A matrix with no more entries than this is gathered to be ordered without further ado.
const GATHERED_ENTRIES: usize = 1_000_000;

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
    Factor(Box<Factor>),
    Host(Box<dyn DirectSolver>),
}

/// A level that is solved directly. Its layout is one block.
pub(super) struct DirectLevel {
    method: Method,
    /// Its flags are the same on every rank.
    pub facts: Facts,
}

pub(super) struct DirectScratch<const N: usize> {
    b: Aligned<f64>,
    x: Aligned<f64>,
    substitution: Option<factor::Scratch<N>>,
}

/// The order that one rank would give the rows with a non-zero `scale`, were they gathered there. All
/// ranks get its counts. Collective.
///
/// Gathering takes memory that grows with the whole matrix. So each rank first orders its own rows,
/// and unless the factor that this suggests fits `most_bytes` and `is_wanted`, that guess is the answer.
pub(crate) fn analyse(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
    most_bytes: f64,
    is_wanted: impl Fn(&Ordering) -> bool,
) -> Result<Ordering> {
    let [ranks, rows, entries] =
        comm.totals([scale.len().min(1), scale.len(), operator.entry_count()]);
    let least = Ordering::at_best(rows as f64, entries as f64);
    if entries > GATHERED_ENTRIES {
        if least.bytes(true) > most_bytes {
            return Ok(least);
        } else if ranks > 1 {
            let own = Ordering::new(&operator.local, scale, most_bytes)?;
            // The rows at a border end up dense. A ragged one says more of the partition than of the matrix.
            let border = operator.ghosts.len() as f64;
            let [entries, multiplications] = comm.sums([
                own.entries + own.entries.min(border.powi(2) / 2.0),
                own.multiplications + own.multiplications.min(border.powi(3) / 6.0),
            ]);
            let guess = Ordering { entries, multiplications, ..least };
            if guess.bytes(true) > most_bytes || !is_wanted(&guess) {
                return Ok(guess);
            }
        }
    }
    on_one_rank(comm, operator, scale, |matrix, scale| Ordering::new(matrix, scale, most_bytes))
}

/// An estimate of the counts of [`analyse`], from this `share` of each rank's rows. Collective.
pub(crate) fn estimate(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    share: f64,
) -> Result<Ordering> {
    let [rows, entries] = comm.totals([operator.rows(), operator.entry_count()]).map(|n| n as f64);
    let own = Ordering::estimate(&operator.local, (share * rows) as usize, rows)?;
    let mut counts = [own.entries, own.multiplications];
    comm.max(&mut counts);
    Ok(Ordering {
        entries: counts[0],
        multiplications: counts[1],
        ..Ordering::at_best(rows, entries)
    })
}

/// That `ordering`, or a better one that takes longer to find. Collective.
pub(crate) fn dissect(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
    ordering: Ordering,
) -> Result<Ordering> {
    on_one_rank(comm, operator, scale, |matrix, scale| ordering.or_dissected(matrix, scale))
}

fn on_one_rank(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
    order: impl FnOnce(&Csr<'_>, &[f64]) -> Result<Ordering>,
) -> Result<Ordering> {
    let own = if comm.total(scale.len().min(1)) > 1 {
        let gather = Redistribution::new(comm, &memory::filled(0, scale.len()));
        order(&operator.redistribute(comm, &gather).local, &gather.carry(comm, scale))?
    } else {
        order(&operator.local, scale)?
    };
    let mut counts = [own.entries, own.multiplications, own.overhead];
    comm.max(&mut counts);
    let [entries, multiplications, overhead] = counts;
    Ok(Ordering { entries, multiplications, overhead, ..own })
}

/// Whether a level, of which this rank has this many `rows`, is for r3mg to factorise, and not for
/// its host. Collective.
pub(super) fn is_own(host: &dyn Host, rows: usize) -> bool {
    let ranks = host.comm().total(rows.min(1));
    ranks == 0 || host.sparse_solver().is_none_or(|solver| ranks == 1 && !solver.is_configured())
}

impl DirectLevel {
    /// Factors `factor S A S`, within `most_bytes`. `restrict` takes a vector of the finest level to this one. Collective.
    pub fn new(
        host: &dyn Host,
        settings: &Settings,
        (operator, layout, factor): (&Operator<'_>, &Layout, f64),
        (most_bytes, analysis): (f64, &Analysis),
        restrict: impl Fn(Vec<f64>) -> Vec<f64>,
    ) -> Result<Self> {
        let (comm, rows) = (host.comm(), layout.active_rows());
        let Some(sparse) = host.sparse_solver().filter(|_| !is_own(host, layout.slots.len()))
        else {
            let (isa, threads) = (Isa::widest(settings.kernels), host.threads());
            let matrix = Scaled { matrix: &operator.local, layout, factor, analysis };
            return Self::own(host, matrix, Resources { isa, threads, bytes: most_bytes });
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

    fn own(host: &dyn Host, matrix: Scaled<'_>, resources: Resources) -> Result<Self> {
        let (comm, rows) = (host.comm(), matrix.layout.active_rows());
        let factor = (rows > 0).then(|| Factor::new(matrix, resources)).transpose()?;
        let own = factor.as_ref().map(|factor| factor.facts).unwrap_or_default();
        host.add_flops(own.entries.pow(2) / rows.max(1));
        let flags = [own.is_unsymmetric, own.is_singular, own.is_rounded, own.is_indefinite];
        let [is_unsymmetric, is_singular, is_rounded, is_indefinite] =
            flags.map(|flag| comm.any(flag));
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
            Some(factor) if is_unsymmetric || !is_small => Method::Factor(Box::new(factor)),
            factor => Method::Inverse(
                resources.isa,
                factor.map(|own| inverse(&own, rows)).unwrap_or_default(),
            ),
        };
        let facts = Facts { name, is_unsymmetric, is_singular, is_rounded, is_indefinite, ..own };
        Ok(Self { method, facts })
    }

    pub fn scratch<const N: usize>(&self, layout: &Layout) -> DirectScratch<N> {
        let (b, substitution) = match &self.method {
            Method::Factor(factor) => (Aligned::default(), Some(factor::Scratch::new(factor))),
            _ => (layout.batch::<f64, N>(), None),
        };
        DirectScratch { b, x: layout.batch::<f64, N>(), substitution }
    }

    /// `x = factor S (factor S A S)⁻¹ S b`.
    pub fn solve<const N: usize>(
        &self,
        (layout, factor): (&Layout, f64),
        scratch: &mut DirectScratch<N>,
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
        scratch: &mut DirectScratch<N>,
        transposed: bool,
    ) -> Result<()> {
        let DirectScratch { b, x, substitution } = scratch;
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
                let scratch = substitution.as_mut().expect("the scratch is this level's");
                factor.solve(transposed, &mut slots_mut::<f64, N>(x)[..rows], scratch);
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

/// The inverse of a matrix with this many `rows`, stored as a block is.
fn inverse(factor: &Factor, rows: usize) -> Aligned<f64> {
    let (block, mut scratch) = (Block::detached(rows), factor::Scratch::<WIDTH>::new(factor));
    let mut inverse = Aligned::zeros(block.storage());
    for panel in block.panels() {
        let mut x = (0..rows).map(|row| from_fn(|k| f64::from(row == WIDTH * panel + k))).to_vec();
        factor.solve(false, &mut x, &mut scratch);
        inverse[panel..]
            .iter_mut()
            .step_by(block.panels().len())
            .zip(x)
            .for_each(|(own, x)| *own = x);
    }
    inverse
}
