//! `L U` with partial pivoting, for a matrix that is only nearly symmetric.

use super::{Facts, Rows, buffer, in_parallel, translated};
use crate::error::{Error, Result};
use crate::matrix::dense::NULL_PIVOT;
use crate::matrix::{noise, span};
use crate::memory::{Collect, Grow};
use faer::dyn_stack::{MemStack, StackReq};
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::lu::{LuRef, NumericLu, SymbolicLu, factorize_symbolic_lu};
use faer::{Conj, MatMut, Par};

/// The most null vectors that are pinned, each at the price of a further factorisation.
const MOST_NULL_VECTORS: usize = 64;
/// faer does not tell the factors' size, so it is taken for this many times the matrix's.
const USUAL_FILL: usize = 10;

pub(crate) struct Lu {
    symbolic: SymbolicLu<u32>,
    numeric: NumericLu<u32, f64>,
    pub(super) facts: Facts,
}

impl Lu {
    pub(super) fn new(mut rows: Rows, threads: usize) -> Result<Self> {
        // faer's column ordering cannot take unsorted rows.
        let mut entries = Vec::new();
        for row in 0..rows.count() {
            let span = span(&rows.starts, row);
            entries.clear();
            span.clone().for_each(|at| entries.add((rows.columns[at], rows.values[at])));
            entries.sort_unstable_by_key(|entry| entry.0);
            span.zip(&entries).for_each(|(at, &entry)| (rows.columns[at], rows.values[at]) = entry);
        }
        let symbolic = factorize_symbolic_lu(rows.view().symbolic(), Default::default())
            .map_err(translated)?;
        let entries = (USUAL_FILL * rows.values.len()).min(rows.count().pow(2));
        let facts = Facts { entries, is_unsymmetric: true, ..Facts::default() };
        let mut lu = Self { symbolic, numeric: NumericLu::new(), facts };
        let add_to_diagonal = |rows: &mut Rows, row: usize, shift: f64| {
            let own = span(&rows.starts, row).find(|&at| rows.columns[at] as usize == row);
            own.into_iter().for_each(|at| rows.values[at] += shift);
        };
        // No more than rounding, but it keeps a null pivot from being exactly zero.
        (0..rows.count()).for_each(|row| add_to_diagonal(&mut rows, row, 4.0 * f64::EPSILON));
        for _ in 0..=MOST_NULL_VECTORS {
            lu.factorise(&rows, threads)?;
            match lu.null_row(rows.count())? {
                Some(row) => add_to_diagonal(&mut rows, row, 1.0),
                None => return Ok(lu),
            }
            lu.facts.is_singular = true;
        }
        Err(Error::CoarseSolver("it is unsymmetric, and has many null vectors".into()))
    }

    fn factorise(&mut self, rows: &Rows, threads: usize) -> Result<()> {
        in_parallel(threads, self.facts.entries, |par| {
            let mut scratch =
                buffer(self.symbolic.factorize_numeric_lu_scratch::<f64>(par, Default::default()))?;
            let stack = MemStack::new(&mut scratch);
            match self.symbolic.factorize_numeric_lu(
                &mut self.numeric,
                rows.view(),
                par,
                stack,
                Default::default(),
            ) {
                Ok(_) => Ok(()),
                Err(LuError::Generic(error)) => Err(translated(error)),
                Err(_) => Err(Error::CoarseSolver("it has an empty column".into())),
            }
        })
    }

    /// The row in which a null vector is largest, if two steps of inverse iteration find one.
    fn null_row(&self, rows: usize) -> Result<Option<usize>> {
        let (mut x, mut scratch) = ((0..rows as u32).map(noise).to_vec(), buffer(self.scratch(1))?);
        let mut largest = (0, 0.0);
        for _ in 0..2 {
            self.solve(
                false,
                MatMut::from_column_major_slice_mut(&mut x, rows, 1),
                MemStack::new(&mut scratch),
            );
            largest = x
                .iter()
                .map(|x| x.abs())
                .enumerate()
                .max_by(|a, b| a.1.total_cmp(&b.1))
                .unwrap_or(largest);
            x.iter_mut().for_each(|x| *x /= largest.1);
        }
        Ok((largest.1.is_nan() || largest.1 * NULL_PIVOT > 1.0).then_some(largest.0))
    }

    /// The factors are those of the transpose.
    pub(super) fn solve(&self, transposed: bool, x: MatMut<'_, f64>, stack: &mut MemStack) {
        let factors = LuRef::new_unchecked(&self.symbolic, &self.numeric);
        match transposed {
            true => factors.solve_in_place_with_conj(Conj::No, x, Par::Seq, stack),
            false => factors.solve_transpose_in_place_with_conj(Conj::No, x, Par::Seq, stack),
        }
    }

    pub(super) fn scratch(&self, columns: usize) -> StackReq {
        let (own, par) = (&self.symbolic, Par::Seq);
        own.solve_in_place_scratch::<f64>(columns, par)
            .or(own.solve_transpose_in_place_scratch::<f64>(columns, par))
    }
}
