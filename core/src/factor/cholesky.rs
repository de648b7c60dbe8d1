//! `L D Lᵀ`, for a symmetric matrix.

use super::{Facts, Rows, buffer, in_parallel, translated};
use crate::error::{Error, Result};
use crate::matrix::dense::{NEGATIVE_PIVOT, NULL_PIVOT};
use crate::memory::{self, Collect};
use faer::dyn_stack::{MemStack, StackReq};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::linalg::cholesky::{
    LdltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::{Conj, MatMut, Par, Side};

/// What faer puts for a null pivot. It is about one, and no true pivot of a unit diagonal is as large.
const PINNED: f64 = 1.0 + 1.0 / 1024.0;

pub(crate) struct Cholesky {
    symbolic: SymbolicCholesky<u32>,
    values: Vec<f64>,
    pub(super) facts: Facts,
}

impl Cholesky {
    pub(super) fn new(lower: &Rows, threads: usize) -> Result<Self> {
        let (matrix, order) = (lower.view(), SymmetricOrdering::Identity);
        let symbolic =
            factorize_symbolic_cholesky(matrix.symbolic(), Side::Upper, order, Default::default())
                .map_err(translated)?;
        let mut values = memory::filled(0.0, symbolic.len_val());
        in_parallel(threads, values.len(), |par| {
            let mut scratch =
                buffer(symbolic.factorize_numeric_ldlt_scratch::<f64>(par, Default::default()))?;
            let pinning = LdltRegularization {
                dynamic_regularization_signs: None,
                dynamic_regularization_delta: PINNED,
                dynamic_regularization_epsilon: NULL_PIVOT,
            };
            let stack = MemStack::new(&mut scratch);
            let outcome = symbolic.factorize_numeric_ldlt(
                &mut values,
                matrix,
                Side::Upper,
                pinning,
                par,
                stack,
                Default::default(),
            );
            outcome.map(drop).map_err(|_| Error::CoarseSolver("a pivot is not finite".into()))
        })?;
        let mut facts = Facts { entries: values.len(), ..Facts::default() };
        // The rounding in a null pivot grows with the size.
        let negative = NEGATIVE_PIVOT * (lower.count() as f64 / 1000.0).max(1.0);
        for place in pivots(&symbolic) {
            let pivot = &mut values[place];
            if pivot.abs() == PINNED || (negative..0.0).contains(pivot) {
                (*pivot, facts.is_singular) = (1.0, true);
            }
            facts.is_indefinite |= *pivot < 0.0;
        }
        Ok(Self { symbolic, values, facts })
    }

    pub(super) fn solve(&self, x: MatMut<'_, f64>, stack: &mut MemStack) {
        LdltRef::new(&self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            stack,
        );
    }

    pub(super) fn scratch(&self, columns: usize) -> StackReq {
        self.symbolic.solve_in_place_scratch::<f64>(columns, Par::Seq)
    }
}

/// The places of `D` among the factor's values.
fn pivots(symbolic: &SymbolicCholesky<u32>) -> Vec<usize> {
    match symbolic.raw() {
        SymbolicCholeskyRaw::Simplicial(columns) => {
            columns.col_ptr()[..columns.ncols()].iter().map(|&start| start as usize).to_vec()
        }
        SymbolicCholeskyRaw::Supernodal(nodes) => {
            let of_node = |node: usize| {
                let width = (nodes.supernode_end()[node] - nodes.supernode_begin()[node]) as usize;
                let (start, height) = (
                    nodes.col_ptr_for_val()[node] as usize,
                    width + nodes.supernode(node).pattern().len(),
                );
                (0..width).map(move |column| start + column * (height + 1))
            };
            (0..nodes.n_supernodes()).flat_map(of_node).to_vec()
        }
    }
}
