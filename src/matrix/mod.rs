//! Sparse matrices as they arrive and as the kernels want them.

mod csr;
pub(crate) mod dense;
mod layout;
pub(crate) mod memory;
mod operator;
mod panels;
mod reader;
mod recording;
pub(crate) mod simd;
mod symmetry;
#[cfg(test)]
mod tests;
mod triangle;

pub(crate) use csr::{Csr, CsrBuilder, Index};
pub(crate) use layout::{Block, Layout, NO_ROW};
pub(crate) use memory::{Aligned, Lookahead};
pub(crate) use operator::{DOMINANT, Operator};
pub(crate) use panels::{Panels, PanelsView};
pub(crate) use reader::{Columns, Panel, PanelReader, Parts};
pub(crate) use recording::Recording;
pub(crate) use symmetry::SymmetryProbe;
pub(crate) use triangle::{Triangle, TriangleBuilder};

/// A fixed pseudo-random number in [-1, 1) for each index.
#[inline(always)]
pub(crate) const fn noise(index: u32) -> f64 {
    let mixed = index.wrapping_add(1).wrapping_mul(0x9E37_79B9);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x85EB_CA6B) as i32 as f64 / 2_147_483_648.0
}

/// The range of item `index` in a list of offsets.
#[inline(always)]
pub(crate) fn span(offsets: &[u32], index: usize) -> std::ops::Range<usize> {
    offsets[index] as usize..offsets[index + 1] as usize
}
