//! `L D Lᵀ` for a symmetric matrix, by faer.

use super::pivots::PINNED;
use super::{Scaled, Supernodes, buffer};
use crate::error::{Error, Result};
use crate::matrix::dense::NULL_PIVOT;
use crate::memory;
use faer::dyn_stack::{MemStack, StackReq};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Par, Side};

/// The rows of a lower triangle, which faer reads as the columns of the upper one.
pub(super) struct Triangle {
    starts: Vec<u32>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

impl Triangle {
    /// That of a `matrix`, where it has this many `entries`.
    pub fn read(matrix: Scaled<'_>, entries: usize) -> Self {
        let mut starts = memory::filled(0, matrix.rows() + 1);
        let (mut columns, mut values) = (memory::populated(entries), memory::populated(entries));
        matrix.for_each(|row, column, value| {
            if column <= row {
                columns.push(column);
                values.push(value);
                starts[row as usize + 1] += 1;
            }
        });
        (1..starts.len()).for_each(|row| starts[row] += starts[row - 1]);
        Self { starts, columns, values }
    }

    pub fn view(&self) -> SparseColMatRef<'_, u32, f64> {
        let (rows, starts) = (self.starts.len() - 1, &self.starts);
        let pattern =
            SymbolicSparseColMatRef::new_unsorted_checked(rows, rows, starts, None, &self.columns);
        SparseColMatRef::new(pattern, &self.values)
    }

    /// Its own bytes, and those of faer's scratch.
    pub fn working_bytes(&self, supernodes: &Supernodes) -> usize {
        size_of_val(&*self.columns)
            + size_of_val(&*self.values)
            + scratch(supernodes, Par::Seq).size_bytes()
    }

    pub fn factorise(&self, supernodes: &Supernodes, values: &mut [f64], par: Par) -> Result<()> {
        let pinning = LdltRegularization {
            dynamic_regularization_signs: None,
            dynamic_regularization_delta: PINNED,
            dynamic_regularization_epsilon: NULL_PIVOT,
        };
        let mut scratch = buffer(scratch(supernodes, par))?;
        let (matrix, stack) = (self.view(), MemStack::new(&mut scratch));
        (supernodes.0)
            .factorize_numeric_ldlt(
                values,
                matrix,
                Side::Upper,
                pinning,
                par,
                stack,
                Default::default(),
            )
            .map(drop)
            .map_err(|_| Error::CoarseSolver("a pivot is not finite".into()))
    }
}

fn scratch(supernodes: &Supernodes, par: Par) -> StackReq {
    supernodes.0.factorize_numeric_ldlt_scratch::<f64>(par, Default::default())
}
