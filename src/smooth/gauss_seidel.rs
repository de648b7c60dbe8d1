//! Block Gauss-Seidel, at one pass over one triangle for each sweep.
//!
//! A sweep gathers `L x` from a block's panels, solves for the block, and while the panels are
//! still in cache scatters their transposes. So it ends with `U x`, which the next forward sweep
//! needs. After a forward sweep the residual is `U x_old - U x`, which costs nothing more.
//!
//! Where blocks must overlap, [`Patches`] are swept first in presmoothing, and last in postsmoothing.

use super::borders::{self, Stages};
use super::patches::{Overlap, Patches};
use super::{Figures, LevelMatrix, Smooth, Smoother, Source, Vectors, Visit};
use crate::matrix::simd::{Lanes, Real, Simd, Stored, WIDTH, vectorized};
use crate::matrix::{Block, PanelsView};
use crate::memory::{Collect, Prefetch};
use crate::options::Options;
use crate::parallel::Side;
use crate::presets::Settings;
use crate::tuning;
use std::any::Any;

#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    steps: usize,
    pub(super) block_size: usize,
    overlap: Option<Overlap>,
}

impl Parameters {
    pub(super) fn new(settings: &Settings, depth: usize) -> Self {
        let Settings { options, features, .. } = settings;
        let (adapts, is_finest) = (options.adapts(), depth == 0);
        let block_size = if settings.by_graph() || (adapts && is_finest && features.wide_support) {
            tuning::AGGLOMERATE_BLOCK_ROWS
        } else if adapts && (features.stretched || (is_finest && features.discontinuous)) {
            tuning::LARGE_BLOCK_ROWS[usize::from(!is_finest)]
        } else {
            WIDTH
        };
        // A second sweep saves about what it costs, and leaves room for bad meshes. On the dense
        // coarse levels of quadratics it only pays if the problem is hard.
        let is_hard = features.rough || features.stretched || features.discontinuous;
        let is_dense = !is_finest && settings.degree > 1 && !features.has_narrow_stencil();
        Self {
            steps: options.smoother_steps.unwrap_or(if adapts && is_dense && !is_hard {
                1
            } else {
                2
            }),
            block_size: options.smoother_block_size.filter(|_| is_finest).unwrap_or(block_size),
            overlap: Overlap::new(settings).filter(|_| is_finest),
        }
    }

    pub(super) fn describe(self, options: &mut Options) {
        options.smoother_steps = Some(self.steps);
        options.smoother_block_size = Some(self.block_size);
        options.smoother_overlap = Some(self.overlap.map_or(1.0, |overlap| overlap.threshold));
    }

    pub(super) fn set_up<V: Stored>(
        self,
        level: &Source<'_>,
        matrix: LevelMatrix<V>,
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
            matrix,
        }
    }
}

pub(super) struct GaussSeidel<V: Stored> {
    matrix: LevelMatrix<V>,
    steps: usize,
    stages: Stages,
    largest_block: usize,
    patches: Option<Patches<V::Floating>>,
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
    fn sweep<T: Real>(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>, kind: Kind) {
        let isa = self.matrix.isa;
        let ([lower, upper], off_rank) = self.matrix.parts(visit.transposed);
        let from = if matches!(kind, Kind::Forward { .. }) { Side::Earlier } else { Side::Later };
        if !matches!(kind, Kind::Forward { from_zero: true, .. }) {
            off_rank.update(&[from.opposite()], visit.transposed, vectors, false);
        }
        let mut inverses = &lower.diagonal[..];
        off_rank.sweep(from, visit.transposed, &self.stages, vectors, |blocks, vectors| {
            // One length for all spares all but one check of each index.
            let length = vectors.b.len();
            let sweep = Sweep {
                lower: lower.lower.view(),
                upper: upper.lower.view(),
                inverses,
                b: &vectors.b,
                x: &mut vectors.x[..length],
                sums: &mut vectors.residual[..length],
                local: &mut vectors.scratch,
            };
            let blocks = &visit.layout.blocks[blocks];
            inverses = vectorized!(isa, T, |simd| match kind {
                Kind::Forward { from_zero, last } => sweep.forward(simd, blocks, from_zero, last),
                Kind::Backward { last } => sweep.backward(simd, blocks, last),
            });
        });
    }

    /// Forms `U x` for an `x` that the patches have left.
    fn multiply_upper<T: Real>(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>) {
        let (isa, upper) = (self.matrix.isa, self.matrix.parts(visit.transposed).0[1].lower.view());
        vectors.residual.fill([T::ZERO; WIDTH]);
        let (x, sums) = (&vectors.x[..visit.layout.panels()], vectors.residual.as_flattened_mut());
        vectorized!(isa, T, |simd| for (panel, x) in x.iter().enumerate() {
            if x.iter().any(|x| x.widen() != 0.0) {
                upper.scatter(simd, panel, simd.load(x), sums, Prefetch::FORWARD);
            }
        });
    }
}

impl<V: Stored, T: Real> Smooth<T> for GaussSeidel<V> {
    fn presmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>, mut from_zero: bool) {
        if from_zero {
            self.matrix.off_rank.reset();
        }
        if let Some(patches) = &self.patches {
            if std::mem::take(&mut from_zero) {
                vectors.x.fill([T::ZERO; WIDTH]);
            }
            patches.sweep(Side::Earlier, visit.transposed, &mut self.matrix.off_rank, vectors);
            self.multiply_upper(visit, vectors);
        }
        for step in 1..=self.steps {
            let kind =
                Kind::Forward { from_zero: from_zero && step == 1, last: step == self.steps };
            self.sweep(visit, vectors, kind);
        }
        self.matrix.off_rank.update(&[Side::Later], visit.transposed, vectors, true);
    }

    fn postsmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>) {
        vectors.residual.fill([T::ZERO; WIDTH]);
        for step in 1..=self.steps {
            self.sweep(visit, vectors, Kind::Backward { last: step == self.steps });
        }
        if let Some(patches) = &self.patches {
            patches.sweep(Side::Later, visit.transposed, &mut self.matrix.off_rank, vectors);
        }
    }
}

impl<V: Stored> Smoother for GaussSeidel<V> {
    fn figures(&self) -> Figures {
        let own = self.matrix.figures(self.steps);
        let patches = self.patches.as_ref().map(Patches::figures).unwrap_or_default();
        Figures {
            bytes: own.bytes + patches.bytes,
            flops: own.flops + patches.flops,
            scratch_panels: self.largest_block.max(patches.scratch_panels),
            overlapping: patches.overlapping,
            ..own
        }
    }

    fn smallest_pivot(&self) -> f64 {
        self.patches.as_ref().map_or(1.0, |patches| patches.smallest_pivot)
    }

    fn forget_traffic(&mut self) {
        self.matrix.off_rank.forget_traffic();
    }

    fn into_triangle(self: Box<Self>) -> Box<dyn Any> {
        Box::new(self.matrix.lower)
    }
}

/// All that a sweep touches, as plain slices.
struct Sweep<'m, 'v, V: Stored, T> {
    lower: PanelsView<'m, V>,
    upper: PanelsView<'m, V>,
    /// Those of the blocks that the sweep has yet to reach.
    inverses: &'m [Lanes<V::Floating>],
    b: &'v [Lanes<T>],
    x: &'v mut [Lanes<T>],
    /// Where the products with `U` are summed.
    sums: &'v mut [Lanes<T>],
    /// The right-hand side of one block.
    local: &'v mut [Lanes<T>],
}

impl<'m, V: Stored, T: Real> Sweep<'m, '_, V, T> {
    /// Solves `(D + L) x = b - U x_old` on `blocks`, and returns the inverses that remain.
    #[inline(always)]
    fn forward(
        mut self,
        simd: impl Simd<T>,
        blocks: &[Block],
        from_zero: bool,
        last: bool,
    ) -> &'m [Lanes<V::Floating>] {
        let sign = T::narrow(if last { -1.0 } else { 1.0 });
        for &block in blocks {
            let inverse =
                self.inverses.split_off(..block.storage()).expect("a block has an inverse");
            self.relax(
                simd,
                block,
                inverse,
                Prefetch::FORWARD,
                sign,
                [!from_zero, last && !from_zero],
            );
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
            self.relax(simd, block, inverse, Prefetch::BACKWARD, T::narrow(1.0), [true, last]);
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
        sign: T,
        own_sums: [bool; 2],
    ) {
        // The usual block of one panel stays in registers.
        if block.rows() <= WIDTH {
            let panel = block.panels().start;
            let local = self.remainder(simd, panel, ahead, own_sums);
            ahead.of(inverse);
            return self.accept(simd, panel, simd.combine(inverse, &local), ahead, sign);
        }
        for (within, panel) in block.panels().enumerate() {
            self.local[within] = self.remainder(simd, panel, ahead, own_sums);
        }
        for (within, panel) in block.panels().enumerate() {
            let solved = block.multiply(simd, inverse, within, self.local.as_flattened(), ahead);
            self.accept(simd, panel, solved, ahead, sign);
        }
    }

    /// A panel of `b - L x`, less its sums if they are `valid`. Those are then cleared unless `kept`.
    #[inline(always)]
    fn remainder(
        &mut self,
        simd: impl Simd<T>,
        panel: usize,
        ahead: Prefetch,
        [valid, kept]: [bool; 2],
    ) -> Lanes<T> {
        let sums = if valid { simd.load(&self.sums[panel]) } else { simd.zero() };
        if !kept {
            self.sums[panel] = [T::ZERO; WIDTH];
        }
        let left = self.lower.gather(simd, panel, self.x.as_flattened(), ahead);
        simd.lanes(simd.sub(simd.sub(simd.load(&self.b[panel]), sums), left))
    }

    #[inline(always)]
    fn accept<S: Simd<T>>(
        &mut self,
        simd: S,
        panel: usize,
        solved: S::Vector,
        ahead: Prefetch,
        sign: T,
    ) {
        self.x[panel] = simd.lanes(solved);
        let signed = simd.mul(solved, simd.splat(sign));
        self.upper.scatter(simd, panel, signed, self.sums.as_flattened_mut(), ahead);
    }
}
