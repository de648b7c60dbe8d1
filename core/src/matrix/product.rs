//! Multiplying a matrix, as it is stored, by a batch of vectors.
//!
//! Reading one triangle of the caller's rows in place would save nothing: the processor fetches the other anyway.

use super::simd::{Batch, Isa, Simd, vectorized};
use super::{Csr, Index, Operator};
use crate::memory::{self, Prefetch};
use crate::options::Kernels;
use crate::parallel::{Channel, Communicator, in_pieces};
use std::cell::UnsafeCell;
use std::sync::Arc;

pub(crate) struct Product<'a, const N: usize> {
    isa: Isa,
    local: &'a Csr<'a>,
    others: Others<'a, N>,
}

/// The way to the entries of `x` that other ranks have.
enum Others<'a, const N: usize> {
    None,
    ByMessage {
        remote: &'a Csr<'a>,
        channel: Channel<N>,
    },
    /// `local` has whole rows of a matrix that threads share, and this thread works on these `rows`.
    InMemory {
        comm: &'a dyn Communicator,
        rows: &'a [u32],
        board: Board<N>,
    },
}

/// Two whole vectors, in which threads post their rows of `x` for each other. They take them in turn,
/// so that one barrier to a product is enough.
#[derive(Clone)]
pub(crate) struct Board<const N: usize> {
    vectors: Arc<[Posted<N>; 2]>,
    turn: usize,
}

struct Posted<const N: usize>(Vec<UnsafeCell<[f64; N]>>);

// SAFETY: only `Board::post` uses it, which keeps the writes apart from each other and from the reads.
unsafe impl<const N: usize> Sync for Posted<N> {}

impl<const N: usize> Board<N> {
    /// For a matrix with this many `rows` in all. Collective.
    pub fn new(comm: &dyn Communicator, rows: usize) -> Self {
        let posted = || {
            let mut entries = memory::populated(rows);
            entries.resize_with(rows, || UnsafeCell::new([0.0; N]));
            Posted(entries)
        };
        Self { vectors: comm.made_by_first(|| [posted(), posted()]), turn: 0 }
    }

    /// The whole vector, of which this thread has the entries `x` in these `rows`. Collective.
    fn post(&mut self, comm: &dyn Communicator, rows: &[u32], x: &[[f64; N]]) -> &[[f64; N]] {
        self.turn ^= 1;
        let whole = &self.vectors[self.turn].0;
        for (&row, &entry) in rows.iter().zip(x) {
            // SAFETY: each row is one thread's. All have stopped reading this vector, since they have
            // come to a barrier since: that of the last product, or that in making this `Product`.
            unsafe { *whole[row as usize].get() = entry };
        }
        comm.checkpoint();
        // SAFETY: the cells have their contents' layout, and none is written before the next barrier.
        unsafe { std::slice::from_raw_parts(whole.as_ptr().cast(), whole.len()) }
    }
}

impl<'a, const N: usize> Product<'a, N> {
    /// Collective.
    pub fn new(comm: &'a dyn Communicator, operator: &'a Operator<'a>, kernels: Kernels) -> Self {
        let Operator { local, remote, halo, .. } = operator;
        let others = match &local.window {
            Some(window) => {
                let board = Board::new(comm, local.starts.len() - 1);
                Others::InMemory { comm, rows: window.share.rows(), board }
            }
            None => Others::ByMessage { remote, channel: halo.route().open(comm) },
        };
        Self { isa: Isa::widest(kernels), local, others }
    }

    /// With a `whole` matrix, on one thread.
    pub fn serial(whole: &'a Csr<'a>, kernels: Kernels) -> Self {
        Self { isa: Isa::widest(kernels), local: whole, others: Others::None }
    }

    /// With one thread's `rows` of it. No other product may use the `board` while this one lives.
    pub fn on_thread(self, comm: &'a dyn Communicator, rows: &'a [u32], board: Board<N>) -> Self {
        comm.checkpoint();
        Self { others: Others::InMemory { comm, rows, board }, ..self }
    }

    /// `y = A x`. Collective.
    pub fn apply(&mut self, x: &[[f64; N]], y: &mut [[f64; N]]) {
        let (local, mut remote, mut chosen) = (self.local, None, None);
        let x = match &mut self.others {
            Others::None => x,
            Others::ByMessage { remote: part, channel } => {
                remote =
                    Some((*part, channel.gather(|row| x[row]))).filter(|part| !part.1.is_empty());
                x
            }
            Others::InMemory { comm, rows, board } => {
                chosen = Some(*rows).filter(|_| local.window.is_none());
                board.post(*comm, rows, x)
            }
        };
        vectorized!(self.isa, f64, |simd| for (row, y) in y.iter_mut().enumerate() {
            *y = row_product(simd, local.stored(chosen.map_or(row, |rows| rows[row] as usize)), x);
            if let Some((remote, ghosts)) = remote
                && !remote.span(row).is_empty()
            {
                let more = row_product(simd, remote.stored(row), ghosts);
                (0..N).for_each(|k| y[k] += more[k]);
            }
        });
    }
}

impl Csr<'_> {
    /// `y = A x` for whole vectors, on up to this many `threads`.
    pub(crate) fn multiply(&self, threads: usize, x: &[f64], y: &mut [f64]) {
        let (isa, x) = (Isa::widest(Kernels::preferred()), x.as_chunks::<1>().0);
        in_pieces(threads, y, |first, y| {
            vectorized!(isa, f64, |simd| for (row, y) in y.iter_mut().enumerate() {
                [*y] = row_product(simd, self.stored(first + row), x);
            });
        });
    }
}

#[inline(always)]
fn row_product<const N: usize>(
    simd: impl Simd<f64>,
    (columns, values): (&[Index], &[f64]),
    x: &[[f64; N]],
) -> [f64; N] {
    Prefetch::NEAR.of(values);
    Prefetch::NEAR.of(columns);
    let ((column_groups, columns), (value_groups, values)) =
        (columns.as_chunks::<4>(), values.as_chunks::<4>());
    // Four running sums, so that the additions overlap.
    if N == 1 {
        let mut sums = [0.0; 4];
        for (columns, values) in column_groups.iter().zip(value_groups) {
            (0..4).for_each(|k| sums[k] += values[k] * x[columns[k] as usize][0]);
        }
        for (&column, value) in columns.iter().zip(values) {
            sums[0] += value * x[column as usize][0];
        }
        return [(sums[0] + sums[1]) + (sums[2] + sums[3]); N];
    }
    let mut sums = [simd.zero(); 4];
    for (columns, values) in column_groups.iter().zip(value_groups) {
        for k in 0..4 {
            sums[k] = simd.mul_add(
                simd.splat(values[k]),
                simd.load_slot(&x[columns[k] as usize]),
                sums[k],
            );
        }
    }
    for (&column, &value) in columns.iter().zip(values) {
        sums[0] = simd.mul_add(simd.splat(value), simd.load_slot(&x[column as usize]), sums[0]);
    }
    simd.end_inner(simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3])))
}
