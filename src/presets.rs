//! The two presets: what each option becomes when the user leaves it unset.

use crate::matrix::simd::Isa;
use crate::options::{
    Agglomeration, CycleType, Kernels, MAX_LEVELS, Options, Precision, Preset, SmootherType,
    SpaceType, TreeType,
};

/// What the presets know of a problem. It is the same on every rank.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Character {
    /// The dimension of the domain, which for a surface is less than that of its points.
    pub dimension: usize,
    /// The mean number of points that a point is coupled to.
    pub stencil: f64,
    /// The share of the cells that are long and thin, as the operator measures them.
    pub stretched: f64,
    pub components: usize,
    /// Neighbouring rows differ in size by orders of magnitude.
    pub jumps: bool,
}

/// Every choice that the pipeline makes.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub preset: Preset,
    /// That of the domain.
    pub dimension: usize,
    pub agglomeration: Agglomeration,
    pub tree: TreeType,
    pub min_entries: usize,
    pub skip_leaves: bool,
    pub agglomerate_size: usize,
    /// The number of boxes that the bisection tree groups into one.
    pub fan_out: usize,
    pub degree: usize,
    pub space: SpaceType,
    pub levels: usize,
    pub coarse_eq_limit: usize,
    pub cycle_type: CycleType,
    pub smoother: SmootherType,
    pub smoother_steps: usize,
    /// The smoothing steps below the finest level.
    coarse_steps: usize,
    pub smoother_block_size: usize,
    /// The most rows in a Gauss-Seidel block below the finest level.
    pub coarse_block_size: usize,
    pub chebyshev_degree: usize,
    pub precision: Precision,
    pub threshold: f64,
    /// The threshold that is tried first below the finest level.
    pub coarse_threshold: f64,
    pub kernels: Kernels,
    pub reuse_interpolation: bool,
}

impl Settings {
    pub fn new(options: &Options, problem: Character) -> Self {
        let preset = options.preset.unwrap_or(Preset::Fast);
        let fast = preset == Preset::Fast;
        macro_rules! choose {
            ($name:ident, $fast:expr, $reference:expr) => {
                options.$name.unwrap_or(if fast { $fast } else { $reference })
            };
        }
        let stretched = problem.stretched > 0.01;
        let solid = problem.dimension == 3;
        // Quadratics would give a narrow stencil a coarse level with more entries than its own.
        let degree = choose!(degree, if solid || problem.stencil < 9.0 { 1 } else { 2 }, 1);
        let space = choose!(space, SpaceType::Total, SpaceType::Tensor);
        let functions = space.size(degree, problem.dimension);
        // The gradients of a vector problem are harder to follow than a scalar's.
        let per_function = if problem.components > 1 { 5 } else { 6 };
        let points = (per_function * functions).max([12, 30, 27][problem.dimension - 1]);
        let threshold = choose!(threshold, 1e-3, 0.0);
        // A second sweep saves about what it costs, and leaves room for bad meshes. On the dense
        // coarse levels of quadratics it only pays if the problem is hard.
        let light = degree > 1 && !problem.jumps && !stretched;
        let (levels, coarse_eq_limit) = Self::limits(options);
        Self {
            preset,
            dimension: problem.dimension,
            agglomeration: options.agglomeration.unwrap_or(Agglomeration::Point),
            tree: choose!(tree, TreeType::Bisection, TreeType::Packed),
            min_entries: options.min_entries.unwrap_or(if solid { 4 } else { 2 }),
            skip_leaves: options.skip_leaves.unwrap_or(true),
            agglomerate_size: options.agglomerate_size.unwrap_or(points),
            fan_out: if solid { 8 } else { 4 },
            degree,
            space,
            levels,
            coarse_eq_limit,
            cycle_type: choose!(cycle_type, CycleType::W, CycleType::V),
            smoother: choose!(smoother, SmootherType::GaussSeidel, SmootherType::Chebyshev),
            smoother_steps: options.smoother_steps.unwrap_or(2),
            coarse_steps: choose!(smoother_steps, if light { 1 } else { 2 }, 2),
            smoother_block_size: choose!(smoother_block_size, if stretched { 64 } else { 8 }, 8),
            coarse_block_size: if stretched { 32 } else { 8 },
            chebyshev_degree: options.chebyshev_degree.unwrap_or(3),
            precision: choose!(precision, Precision::Mixed, Precision::Double),
            threshold,
            // Islands that touch at a point or an edge are best kept apart.
            coarse_threshold: choose!(threshold, if problem.jumps { 3e-2 } else { threshold }, 0.0),
            kernels: options.kernels.unwrap_or_else(Isa::default_limit),
            reuse_interpolation: options.reuse_interpolation == Some(true),
        }
    }

    /// The smoothing steps on the level that has `depth` finer ones.
    pub fn steps_at(&self, depth: usize) -> usize {
        if depth == 0 { self.smoother_steps } else { self.coarse_steps }
    }

    /// The most levels, and the number of rows at which to stop.
    fn limits(options: &Options) -> (usize, usize) {
        let rows = match (options.levels, options.preset) {
            // A number of levels that was asked for is not cut short by the preset's limit.
            (Some(_), _) => 1,
            (None, Some(Preset::Reference)) => 2000,
            (None, _) => 200,
        };
        (options.levels.unwrap_or(MAX_LEVELS), options.coarse_eq_limit.unwrap_or(rows))
    }

    /// Whether a matrix with this many active `rows` gets no coarse level.
    pub fn ends_at_finest(options: &Options, rows: usize) -> bool {
        let (levels, limit) = Self::limits(options);
        levels == 1 || rows <= limit
    }

    /// These settings as options, for reports.
    pub fn as_options(&self) -> Options {
        let r_tree = self.tree != TreeType::Bisection;
        let chebyshev = self.smoother == SmootherType::Chebyshev;
        Options {
            preset: Some(self.preset),
            agglomeration: Some(self.agglomeration),
            tree: Some(self.tree),
            min_entries: r_tree.then_some(self.min_entries),
            skip_leaves: r_tree.then_some(self.skip_leaves),
            agglomerate_size: (!r_tree).then_some(self.agglomerate_size),
            degree: Some(self.degree),
            space: Some(self.space),
            coarse_eq_limit: Some(self.coarse_eq_limit),
            cycle_type: Some(self.cycle_type),
            smoother: Some(self.smoother),
            smoother_steps: Some(self.smoother_steps),
            smoother_block_size: (!chebyshev).then_some(self.smoother_block_size),
            chebyshev_degree: chebyshev.then_some(self.chebyshev_degree),
            precision: Some(self.precision),
            threshold: Some(self.threshold),
            kernels: Some(self.kernels),
            ..Options::default()
        }
    }
}

impl Options {
    /// Whether the hierarchy adapts to the matrix: isolated rows stay out of it, boxes follow the
    /// operator's metric, and a scattered partition is redone. The published method does none.
    pub(crate) fn adapts(&self) -> bool {
        self.preset != Some(Preset::Reference)
    }
}

impl SpaceType {
    /// The number of polynomials in `dimension` variables.
    fn size(self, degree: usize, dimension: usize) -> usize {
        match self {
            Self::Tensor => (degree + 1).pow(dimension as u32),
            Self::Total => (1..=dimension).fold(1, |size, axis| size * (degree + axis) / axis),
        }
    }
}
