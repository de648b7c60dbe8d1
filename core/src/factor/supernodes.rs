//! The pattern of a factor, as faer finds it.

use super::translated;
use crate::error::Result;
use faer::Side;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use std::ops::Range;

pub(super) struct Supernodes(pub SymbolicCholesky<u32>);

/// Consecutive columns with one pattern. Their values are a dense matrix by columns, whose rows are
/// first those columns' own and then the ones `below`.
#[derive(Clone)]
pub(super) struct Supernode<'a> {
    pub columns: Range<usize>,
    /// Ascending.
    pub below: &'a [u32],
    /// The place of its first value.
    pub start: usize,
}

impl Supernode<'_> {
    #[inline(always)]
    pub fn height(&self) -> usize {
        self.columns.len() + self.below.len()
    }

    #[inline(always)]
    pub fn values(&self) -> Range<usize> {
        self.start..self.start + self.height() * self.columns.len()
    }

    /// The place of a `row` among the supernode's, which must have it.
    #[inline(always)]
    pub fn place(&self, row: usize) -> usize {
        if row < self.columns.end {
            row - self.columns.start
        } else {
            self.columns.len() + self.below.partition_point(|&other| (other as usize) < row)
        }
    }

    /// The places of its pivots among the factor's values.
    #[inline(always)]
    pub fn pivots(&self) -> impl Iterator<Item = usize> + use<> {
        (self.start..).step_by(self.height() + 1).take(self.columns.len())
    }
}

impl Supernodes {
    /// From the rows of a lower `triangle`. Unless it `may_group` them, each column is by itself, and
    /// the factorisation needs no products of matrices.
    pub fn new(triangle: SymbolicSparseColMatRef<'_, u32>, may_group: bool) -> Result<Self> {
        let mut parameters = CholeskySymbolicParams::default();
        if !may_group {
            parameters.supernodal_flop_ratio_threshold = SupernodalThreshold::FORCE_SIMPLICIAL;
        }
        factorize_symbolic_cholesky(triangle, Side::Upper, SymmetricOrdering::Identity, parameters)
            .map(Self)
            .map_err(translated)
    }

    pub fn rows(&self) -> usize {
        self.0.nrows()
    }

    pub fn entries(&self) -> usize {
        self.0.len_val()
    }

    pub fn count(&self) -> usize {
        match self.0.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => columns.ncols(),
            SymbolicCholeskyRaw::Supernodal(nodes) => nodes.n_supernodes(),
        }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Supernode<'_> {
        match self.0.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => {
                let [start, end] = [index, index + 1].map(|at| columns.col_ptr()[at] as usize);
                let below = &columns.row_idx()[start + 1..end];
                Supernode { columns: index..index + 1, below, start }
            }
            SymbolicCholeskyRaw::Supernodal(nodes) => Supernode {
                columns: nodes.supernode_begin()[index] as usize
                    ..nodes.supernode_end()[index] as usize,
                below: nodes.supernode(index).pattern(),
                start: nodes.col_ptr_for_val()[index] as usize,
            },
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Supernode<'_>> {
        (0..self.count()).map(|index| self.get(index))
    }

    /// The supernode that has a `column`.
    #[inline(always)]
    pub fn owner(&self, column: usize) -> usize {
        match self.0.raw() {
            SymbolicCholeskyRaw::Simplicial(_) => column,
            SymbolicCholeskyRaw::Supernodal(nodes) => {
                nodes.supernode_end().partition_point(|&end| end as usize <= column)
            }
        }
    }

    /// Those of the pattern.
    pub fn bytes(&self) -> usize {
        match self.0.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => size_of_val(columns.row_idx()),
            SymbolicCholeskyRaw::Supernodal(nodes) => 2 * size_of_val(nodes.row_idx()),
        }
    }
}
