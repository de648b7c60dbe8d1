//! All of a hierarchy that outlives a change of the matrix's values.
//!
//! A level is given by each row's agglomerate, the functions on it, and the smoother's blocks. The
//! device makes those for a plain problem, and the host for any other.

use crate::device::{Buffer, Device, GALERKIN_ROOM};
use crate::error::{Error, Result};
use crate::galerkin::coarse_pattern;
use crate::matrix::{Matrix, Pattern};
use crate::primitives::Groups;
use crate::smoother::Blocks;
use crate::vector::Vector;

/// What a cycle does on a level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Effort {
    /// The degree of Chebyshev's polynomial, before and after each correction.
    pub steps: usize,
    /// The cycles that each visit runs.
    pub repeats: usize,
    /// The factor on the coarse correction.
    pub weight: f64,
}

/// A level as the host has made it.
pub struct HostLevel {
    /// There are none on a last level that is left to its smoother.
    pub functions: Option<Functions>,
    /// The first member of each of the smoother's blocks, and the end of the last.
    pub block_starts: Vec<i32>,
    /// The rows of each block, in ascending order. Blocks may overlap.
    pub block_members: Vec<i32>,
    /// What a cycle does here.
    pub effort: Effort,
}

/// A prolongation. Function `k` of agglomerate `a` is row `a * width + k` of the next level, and an
/// agglomerate that has fewer is padded with zeros. On a coarse level, those rows must have one owner.
pub struct Functions {
    /// The number of agglomerates.
    pub count: usize,
    /// The most functions on one.
    pub width: usize,
    /// Each row's agglomerate, or -1.
    pub owners: Vec<i32>,
    /// The functions of each row's agglomerate at that row.
    pub values: Vec<f64>,
}

/// The levels from the finest down. Below the last is one that is solved directly, unless the last has no prolongation.
pub struct Skeleton {
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) levels: Vec<SymbolicLevel>,
}

pub(crate) struct SymbolicLevel {
    pub coarsening: Option<Coarsening>,
    /// Without them the smoother's blocks are those of the matrix, which are identities.
    pub blocks: Option<Blocks>,
    pub effort: Effort,
}

/// As [`Functions`].
pub(crate) struct Coarsening {
    pub width: usize,
    pub owners: Buffer<i32>,
    pub agglomerates: Groups,
    pub functions: Vector,
}

impl Coarsening {
    /// With `functions` that have yet to be set.
    pub fn new(owners: Buffer<i32>, count: usize, width: usize) -> Result<Self> {
        if width > GALERKIN_ROOM || count * width >= i32::MAX as usize {
            return Err(Error::TooLarge("coarse functions"));
        }
        let (agglomerates, functions) =
            (Groups::from_labels(&owners, count)?, owners.device().unset(owners.len() * width)?);
        Ok(Self { width, owners, agglomerates, functions })
    }

    pub fn coarse_rows(&self) -> usize {
        self.width * self.agglomerates.count()
    }
}

impl Skeleton {
    /// With no level but that of the `matrix`, which is solved directly.
    pub(crate) fn new(matrix: &Matrix) -> Result<Self> {
        Ok(Self { patterns: vec![matrix.pattern.kept()?], levels: Vec::new() })
    }

    /// The host's `levels` for this `matrix`.
    pub fn upload(matrix: &Matrix, levels: impl Iterator<Item = HostLevel>) -> Result<Self> {
        let (mut skeleton, device) = (Self::new(matrix)?, matrix.device());
        for HostLevel { functions, block_starts, block_members, effort } in levels {
            let rows = skeleton.last().rows();
            let blocks = Some(Blocks::upload(device, rows, &block_starts, &block_members)?);
            let coarsening = functions.map(|own| upload(device, rows, &own)).transpose()?;
            skeleton.push(SymbolicLevel { coarsening, blocks, effort })?;
        }
        Ok(skeleton)
    }

    pub(crate) fn last(&self) -> &Pattern {
        &self.patterns[self.patterns.len() - 1]
    }

    pub(crate) fn push(&mut self, level: SymbolicLevel) -> Result<()> {
        if let Some(coarsening) = &level.coarsening {
            self.patterns.push(coarse_pattern(self.last(), coarsening)?);
        }
        self.levels.push(level);
        Ok(())
    }
}

fn upload(device: Device, rows: usize, given: &Functions) -> Result<Coarsening> {
    assert!(given.owners.len() == rows && given.owners.iter().all(|&own| own < given.count as i32));
    let coarsening = Coarsening::new(device.upload(&given.owners)?, given.count, given.width)?;
    coarsening.functions.write(&given.values).map(|()| coarsening)
}
