//! Block Gauss-Seidel, at one pass over one triangle for each sweep.
//!
//! A sweep gathers `L x` from a block's panels, solves for the block, and while the panels are
//! still in cache scatters their transposes. So it ends with `U x`, which the next forward sweep
//! needs. After a forward sweep the residual is `U x_old - U x`, which costs nothing more.
//!
//! Where blocks must overlap, [`Patches`] are swept first in presmoothing, and last in postsmoothing.

use super::borders::{self, Stages};
use super::patches::Patches;
use super::{Figures, LevelMatrix, Pass, Source, Vectors, Visit};
use crate::matrix::simd::{
    Batch, Lanes, Real, Simd, Stored, WIDTH, panels, panels_mut, slots, slots_mut, vectorized,
};
use crate::matrix::{Block, PanelsView};
use crate::memory::{Collect, Prefetch};
use crate::options::Options;
use crate::parallel::Side;
use crate::presets::Sweeps;

impl Sweeps {
    pub(super) fn describe(self, options: &mut Options) {
        options.smoother_steps = Some(self.steps);
        options.smoother_block_size = Some(self.block_size);
        options.smoother_overlap = Some(self.overlap.map_or(1.0, |overlap| overlap.threshold));
    }

    pub(super) fn set_up<V: Stored>(
        self,
        level: &Source<'_>,
        matrix: &LevelMatrix<V>,
    ) -> GaussSeidel<V> {
        let layout = level.layout;
        let sides = layout.blocks.iter().map(|&block| level.borders.of_rows(layout.rows_of(block)));
        let is_symmetric = matrix.upper.is_none();
        GaussSeidel {
            steps: self.steps,
            stages: borders::stages(&sides.to_vec()),
            largest_block: layout.largest_block(),
            patches: self
                .overlap
                .and_then(|overlap| Patches::new(matrix.isa, level, overlap, is_symmetric)),
        }
    }
}

pub(super) struct GaussSeidel<V: Stored> {
    steps: usize,
    stages: Stages,
    largest_block: usize,
    pub(super) patches: Option<Patches<V::Floating>>,
}

/// What a sweep finds in [`Vectors::residual`], and what it leaves there.
#[derive(Clone, Copy)]
enum Kind {
    /// Finds `U x`, unless `from_zero`. Leaves the residual if it is the `last`, and else `U x`.
    Forward { from_zero: bool, last: bool },
    /// Finds zeros. Leaves `U x` if it is the `last`, and else zeros.
    Backward { last: bool },
}

impl<V: Stored> GaussSeidel<V> {
    pub fn smooth<T: Real, const N: usize>(
        &self,
        matrix: &LevelMatrix<V>,
        visit: Visit<'_>,
        pass: Pass,
        vectors: &mut Vectors<T, N>,
    ) {
        let Pass::Before { mut from_zero } = pass else {
            vectors.residual.fill([T::ZERO; WIDTH]);
            for step in 1..=self.steps {
                self.sweep(matrix, visit, vectors, Kind::Backward { last: step == self.steps });
            }
            if let Some(patches) = &self.patches {
                patches.sweep(Side::Later, visit.transposed, &matrix.off_rank, vectors);
            }
            return;
        };
        if let Some(patches) = &self.patches {
            if std::mem::take(&mut from_zero) {
                vectors.x.fill([T::ZERO; WIDTH]);
            }
            patches.sweep(Side::Earlier, visit.transposed, &matrix.off_rank, vectors);
            multiply_upper(matrix, visit, vectors);
        }
        for step in 1..=self.steps {
            let kind =
                Kind::Forward { from_zero: from_zero && step == 1, last: step == self.steps };
            self.sweep(matrix, visit, vectors, kind);
        }
        matrix.off_rank.update(&[Side::Later], visit.transposed, vectors, true);
    }

    #[inline(never)]
    fn sweep<T: Real, const N: usize>(
        &self,
        matrix: &LevelMatrix<V>,
        visit: Visit<'_>,
        vectors: &mut Vectors<T, N>,
        kind: Kind,
    ) {
        let ([lower, upper], off_rank) = (matrix.triangles(visit.transposed), &matrix.off_rank);
        let from = if matches!(kind, Kind::Forward { .. }) { Side::Earlier } else { Side::Later };
        if !matches!(kind, Kind::Forward { from_zero: true, .. }) {
            off_rank.update(&[from.opposite()], visit.transposed, vectors, false);
        }
        let mut inverses = &lower.diagonal[..];
        off_rank.sweep(from, visit.transposed, &self.stages, vectors, &mut |blocks, vectors| {
            // One length for all spares all but one check of each index.
            let b = panels::<T, N>(&vectors.b);
            let sweep = Sweep {
                lower: lower.lower.view(),
                upper: upper.lower.view(),
                inverses,
                b,
                x: &mut panels_mut(&mut vectors.x)[..b.len()],
                sums: &mut panels_mut(&mut vectors.residual)[..b.len()],
                local: &mut vectors.scratch,
            };
            let blocks = &visit.layout.blocks[blocks];
            inverses = vectorized!(matrix.isa, T, |simd| match kind {
                Kind::Forward { from_zero, last } => sweep.forward(simd, blocks, from_zero, last),
                Kind::Backward { last } => sweep.backward(simd, blocks, last),
            });
        });
    }

    pub fn figures(&self, matrix: &LevelMatrix<V>) -> Figures {
        let own = matrix.figures(self.steps);
        let patches = self.patches.as_ref().map(Patches::figures).unwrap_or_default();
        Figures {
            bytes: own.bytes + patches.bytes,
            flops: own.flops + patches.flops,
            bytes_read: own.bytes_read + patches.bytes_read,
            scratch_panels: self.largest_block.max(patches.scratch_panels),
            ..patches
        }
    }
}

/// Forms `U x` for an `x` that the patches have left.
fn multiply_upper<V: Stored, T: Real, const N: usize>(
    matrix: &LevelMatrix<V>,
    visit: Visit<'_>,
    vectors: &mut Vectors<T, N>,
) {
    let upper = matrix.triangles(visit.transposed)[1].lower.view();
    vectors.residual.fill([T::ZERO; WIDTH]);
    let (x, sums) =
        (&panels::<T, N>(&vectors.x)[..visit.layout.panels()], slots_mut(&mut vectors.residual));
    vectorized!(matrix.isa, T, |simd| for (panel, x) in x.iter().enumerate() {
        if x.as_flattened().iter().any(|x| x.to_f64() != 0.0) {
            upper.scatter(simd, panel, simd.load_panel(x), sums, Prefetch::FORWARD);
        }
    });
}

/// All that a sweep touches, as plain slices.
struct Sweep<'m, 'v, V: Stored, T, const N: usize> {
    lower: PanelsView<'m, V>,
    upper: PanelsView<'m, V>,
    /// Those of the blocks that the sweep has yet to reach.
    inverses: &'m [Lanes<V::Floating>],
    b: &'v [[Lanes<T>; N]],
    x: &'v mut [[Lanes<T>; N]],
    /// Where the products with `U` are summed.
    sums: &'v mut [[Lanes<T>; N]],
    /// The right-hand side of one block.
    local: &'v mut [Lanes<T>],
}

impl<'m, V: Stored, T: Real, const N: usize> Sweep<'m, '_, V, T, N> {
    /// Solves `(D + L) x = b - U x_old` on `blocks`, and returns the inverses that remain.
    #[inline(always)]
    fn forward(
        mut self,
        simd: impl Simd<T>,
        blocks: &[Block],
        from_zero: bool,
        last: bool,
    ) -> &'m [Lanes<V::Floating>] {
        let sign = if last { -1.0 } else { 1.0 };
        let own_sums = OwnSums { are_valid: !from_zero, are_kept: last && !from_zero };
        for &block in blocks {
            let inverse =
                self.inverses.split_off(..block.storage()).expect("a block has an inverse");
            self.relax(simd, block, inverse, Prefetch::FORWARD, sign, own_sums);
        }
        self.inverses
    }

    /// Solves `(D + U) x = b - L x_old` on `blocks`, and returns the inverses that remain.
    #[inline(always)]
    fn backward(
        mut self,
        simd: impl Simd<T>,
        blocks: &[Block],
        last: bool,
    ) -> &'m [Lanes<V::Floating>] {
        for &block in blocks.iter().rev() {
            let rest = self.inverses.len() - block.storage();
            let inverse = self.inverses.split_off(rest..).expect("a block has an inverse");
            self.relax(
                simd,
                block,
                inverse,
                Prefetch::BACKWARD,
                1.0,
                OwnSums { are_valid: true, are_kept: last },
            );
        }
        self.inverses
    }

    /// Solves for one block, and adds `sign` times its columns of `U x` to the sums.
    #[inline(always)]
    fn relax(
        &mut self,
        simd: impl Simd<T>,
        block: Block,
        inverse: &[Lanes<V::Floating>],
        ahead: Prefetch,
        sign: f64,
        own_sums: OwnSums,
    ) {
        // The usual block of one panel stays in registers.
        if N == 1 && block.rows() <= WIDTH {
            let panel = block.panels().start;
            let local = simd.lanes(self.remainder(simd, panel, ahead, own_sums)[0]);
            ahead.of(inverse);
            return self.accept(simd, panel, [simd.combine(inverse, &local); N], ahead, sign);
        }
        for step in 0..block.panels().len() {
            let within = if ahead.is_backward() { block.panels().len() - 1 - step } else { step };
            let panel = block.panels().start + within;
            let remainder = self.remainder(simd, panel, ahead, own_sums);
            simd.store_panel(remainder, &mut panels_mut(self.local)[within]);
        }
        for (within, panel) in block.panels().enumerate() {
            let solved = block.multiply(simd, inverse, within, slots(self.local), ahead);
            self.accept(simd, panel, solved, ahead, sign);
        }
    }

    /// A panel of `b - L x`, less its sums.
    #[inline(always)]
    fn remainder<S: Simd<T>>(
        &mut self,
        simd: S,
        panel: usize,
        ahead: Prefetch,
        OwnSums { are_valid, are_kept }: OwnSums,
    ) -> [S::Vector; N] {
        // A backward sweep reads and adds to earlier rows long before it comes to them.
        if ahead.is_backward() {
            ahead.of(&self.x[panel]);
            ahead.of(&self.sums[panel]);
            ahead.of(&self.b[panel]);
        }
        let left = self.lower.gather(simd, panel, slots(self.x.as_flattened()), ahead);
        let sums = if are_valid { simd.load_panel(&self.sums[panel]) } else { [simd.zero(); N] };
        if !are_kept {
            self.sums[panel] = [[T::ZERO; WIDTH]; N];
        }
        simd.sub_panels(simd.sub_panels(simd.load_panel(&self.b[panel]), sums), left)
    }

    #[inline(always)]
    fn accept<S: Simd<T>>(
        &mut self,
        simd: S,
        panel: usize,
        solved: [S::Vector; N],
        ahead: Prefetch,
        sign: f64,
    ) {
        simd.store_panel(solved, &mut self.x[panel]);
        let sums = slots_mut(self.sums.as_flattened_mut());
        self.upper.scatter(simd, panel, simd.scale_panel(solved, sign), sums, ahead);
    }
}

/// What a sweep does with the sums `U x` of the panel that it relaxes.
#[derive(Clone, Copy)]
struct OwnSums {
    /// Otherwise they count as zero.
    are_valid: bool,
    /// Otherwise they are cleared once they have been read.
    are_kept: bool,
}
