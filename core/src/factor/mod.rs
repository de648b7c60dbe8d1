//! Sparse factorisations on one rank, by faer.

mod cholesky;
mod lu;
mod ordering;

pub(crate) use ordering::Ordering;

use crate::error::{Error, Result};
use crate::matrix::{Csr, Layout, SYMMETRIC, noise};
use crate::memory::{self, Grow};
use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::sparse::{FaerError, SparseColMatRef, SymbolicSparseColMatRef};
use faer::{MatMut, Par};
use std::mem::MaybeUninit;

/// A factorisation of fewer entries than this is over before further threads would have started.
const THREADED_ENTRIES: usize = 2_000_000;

/// The factors of a scaled matrix. A null pivot counts as one, which pins a null vector and gives a
/// generalised inverse that is definite.
pub(crate) enum Factor {
    Cholesky(Box<cholesky::Cholesky>),
    Lu(Box<lu::Lu>),
}

impl Factor {
    /// Factors `factor S A S`, whose rows the slots of `layout` put in a good order, on up to `threads`.
    pub fn new(matrix: &Csr<'_>, layout: &Layout, factor: f64, threads: usize) -> Result<Self> {
        let (lower, skew) = Rows::read(matrix, layout, factor, false)?;
        if skew.abs() <= SYMMETRIC * (layout.active_rows() as f64).sqrt() {
            return cholesky::Cholesky::new(&lower, threads).map(Box::new).map(Self::Cholesky);
        }
        drop(lower);
        Ok(Self::Lu(Box::new(lu::Lu::new(Rows::read(matrix, layout, factor, true)?.0, threads)?)))
    }

    /// Solves in place for this many `columns`, stored row by row.
    pub fn solve(
        &self,
        transposed: bool,
        columns: usize,
        x: &mut [f64],
        scratch: &mut [MaybeUninit<u8>],
    ) {
        let (rows, stack) = (x.len() / columns, MemStack::new(scratch));
        let x = match columns {
            1 => MatMut::from_column_major_slice_mut(x, rows, 1),
            _ => MatMut::from_row_major_slice_mut(x, rows, columns),
        };
        match self {
            Self::Cholesky(own) => own.solve(x, stack),
            Self::Lu(own) => own.solve(transposed, x, stack),
        }
    }

    /// The bytes of scratch that [`Self::solve`] needs.
    pub fn scratch(&self, columns: usize) -> usize {
        let wanted = match self {
            Self::Cholesky(own) => own.scratch(columns),
            Self::Lu(own) => own.scratch(columns),
        };
        wanted.unaligned_bytes_required()
    }

    pub fn facts(&self) -> Facts {
        match self {
            Self::Cholesky(own) => own.facts,
            Self::Lu(own) => own.facts,
        }
    }
}

/// What a direct solver has found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// The solver's name, for the view.
    pub name: &'static str,
    /// The entries that it keeps on this rank, as far as it knows.
    pub entries: usize,
    /// Whether the matrix is not symmetric.
    pub is_unsymmetric: bool,
    /// Whether it has a null vector.
    pub is_singular: bool,
    /// Whether it is symmetric, and has a negative pivot.
    pub is_indefinite: bool,
}

/// Scaled rows in the order of elimination, which faer reads as the columns of the transpose.
struct Rows {
    starts: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Rows {
    /// The lower triangle or, if `whole`, all; and `gᵀ (L - U) g` for a random `g`.
    fn read(matrix: &Csr<'_>, layout: &Layout, factor: f64, whole: bool) -> Result<(Self, f64)> {
        let (count, room) = (
            layout.active_rows(),
            matrix.entry_count() / if whole { 1 } else { 2 } + matrix.rows(),
        );
        if room > i32::MAX as usize {
            return Err(Error::TooLarge("entries in a factorised level"));
        }
        let mut rows = Self {
            starts: memory::populated(count + 1),
            columns: memory::populated(room),
            values: memory::populated(room),
        };
        rows.starts.push(0);
        let mut skew = 0.0;
        for (&row, own) in layout.rows.as_flattened()[..count].iter().zip(0..) {
            let (unit, mut sum) = (factor * layout.scale[row as usize], 0.0);
            for (column, value) in
                matrix.entries(row as usize).filter(|&(j, a)| a != 0.0 && layout.scale[j] != 0.0)
            {
                let (slot, value) = (layout.slots[column], unit * value * layout.scale[column]);
                sum += f64::from(own.cmp(&slot) as i8) * value * noise(slot);
                if whole || slot <= own {
                    rows.columns.add(slot);
                    rows.values.add(value);
                }
            }
            skew += sum * noise(own);
            rows.starts.push(rows.columns.len() as u32);
        }
        if !skew.is_finite() {
            return Err(Error::CoarseSolver("it has entries that are not finite".into()));
        }
        Ok((rows, skew))
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    fn view(&self) -> SparseColMatRef<'_, u32, f64> {
        let pattern = SymbolicSparseColMatRef::new_unsorted_checked(
            self.count(),
            self.count(),
            &self.starts,
            None,
            &self.columns,
        );
        SparseColMatRef::new(pattern, &self.values)
    }
}

fn translated(error: FaerError) -> Error {
    match error {
        FaerError::OutOfMemory => Error::OutOfMemory { bytes: 0 },
        _ => Error::TooLarge("entries in a factor"),
    }
}

fn buffer(wanted: StackReq) -> Result<MemBuffer> {
    MemBuffer::try_new(wanted).map_err(|_| Error::OutOfMemory { bytes: wanted.size_bytes() })
}

/// Runs `work` for a factor of this many `entries`, on threads that end with it.
fn in_parallel<T: Send>(threads: usize, entries: usize, work: impl FnOnce(Par) -> T + Send) -> T {
    let mut work = Some(work);
    let mut run = |par: Par| work.take().expect("it runs once")(par);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
    let threaded = (threads > 1 && entries >= THREADED_ENTRIES).then(|| {
        pool.build_scoped(rayon::ThreadBuilder::run, |pool| {
            pool.install(|| run(Par::rayon(threads)))
        })
        .ok()
    });
    threaded.flatten().unwrap_or_else(|| run(Par::Seq))
}
