//! The two presets: what each option becomes when the user leaves it unset.
//!
//! The `reference` preset is the published method, whatever the problem. The `fast` preset chooses
//! by the problem's [`Features`]. Each smoother settles its own parameters, in `smooth/`.

use crate::options::{
    Agglomeration, CoordinateSource, CycleType, Kernels, MAX_LEVELS, Options, Policy, Precision,
    Preset, SmootherType, SpaceType, TreeType,
};

/// Linear elements in the plane have fewer neighbours than this.
const LOW_ORDER_STENCIL: f64 = 9.0;
/// Elements of degree 2 and more in space have more neighbours than this.
const WIDE_STENCIL: f64 = 40.0;
/// The points in a finest box for each of its polynomials, in scalar and in vector problems.
const POINTS_PER_FUNCTION: usize = 6;
const POINTS_PER_VECTOR_FUNCTION: usize = 5;
/// The least in one, two and three dimensions (the benchmark).
const LEAST_BOX_POINTS: [usize; 3] = [12, 30, 27];
/// Plain problems in the plane bear larger boxes of quadratics (`2d-q3`), and need them under a
/// low-order stencil (`2d-q1`).
const PLANE_QUADRATIC_POINTS: usize = 48;
const PLANE_LOW_ORDER_POINTS: usize = 90;
/// A problem that fills fewer than about a hundred of those largest boxes keeps small, linear ones.
const LARGE_BOX_ROWS: usize = 10_000;
/// The points in an agglomerate of functions with wide support (`splines`).
const WIDE_SUPPORT_POINTS: usize = 125;
/// Boxes are split along entries below this share of the diagonal (`slits-2d-p3`), and coarse ones
/// along stronger entries if the coefficient is rough (`jumps-2d-p3`).
const SPLIT_THRESHOLD: f64 = 1e-3;
const ROUGH_COARSE_THRESHOLD: f64 = 3e-2;
/// The points in a graph agglomerate (`walker`), and under a smooth, wide, scalar stencil (`3d-q4`).
const GRAPH_AGGLOMERATE_POINTS: usize = 12;
const WIDE_AGGLOMERATE_POINTS: usize = 20;
/// The rows at which coarsening stops: as a rule, and where large boxes fit badly (`cantilever`).
const COARSEST_ROWS: usize = 200;
const HARD_COARSEST_ROWS: usize = 1000;
const REFERENCE_COARSEST_ROWS: usize = 2000;

/// The rows in an agglomerate, for each vector that is learned (`rescaled`, `cantilever`).
const LEARNED_ROWS_PER_VECTOR: usize = 4;
/// The user's vectors are multiplied by linear polynomials if that gives no more functions than this.
const MOST_FUNCTIONS: usize = 24;

/// What the survey has learnt of a problem. It is the same on every rank.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Features {
    /// The dimension of the domain, which for a surface is less than that of its points.
    pub dimension: usize,
    /// The mean number of points that a point is coupled to.
    pub stencil: f64,
    pub components: usize,
    /// The number of rows on all ranks.
    pub rows: usize,
    /// Some cells are long and thin, as the operator measures them.
    pub stretched: bool,
    /// Somewhere, neighbouring rows differ in size by more than their element explains.
    pub rough: bool,
    /// Some of those rows are tied by penalties or cut cells.
    pub tied: bool,
    /// The basis functions overlap widely and belong to no cells, as splines of high degree do.
    pub wide_support: bool,
    /// Most basis functions are nearly combinations of their neighbours, so that all rows look tied.
    pub nearly_dependent: bool,
    /// Scalar unknowns share their points, as in a discontinuous Galerkin method.
    pub discontinuous: bool,
    /// The coordinates were made up from the matrix.
    pub made_up: bool,
    /// Coupled rows are no nearer to each other than random ones.
    pub scattered: bool,
    /// The matrix's graph is like that of no mesh.
    pub meshless: bool,
    /// Most rows' entries show the diffusion tensor of an operator of second order.
    pub diffusive: bool,
    /// The number of candidate vectors, or zero if the candidates are each component's constant.
    pub vectors: usize,
    /// Those vectors were learned.
    pub learned: bool,
}

impl Features {
    /// Whether this is smooth, scalar diffusion, on fair cells and in a fair basis.
    pub fn is_plain(&self) -> bool {
        let is_hard = self.stretched || self.rough || self.nearly_dependent || self.wide_support;
        self.components == 1 && self.vectors == 0 && !is_hard
    }

    /// Whether several vectors were learned. They are only right as a whole, and need no polynomials.
    pub fn has_learned_batch(&self) -> bool {
        self.learned && self.vectors > 1
    }

    /// These features, less those that are only guesses at what will converge.
    pub fn without_guesses(self) -> Self {
        let Self { dimension, stencil, components, rows, made_up, vectors, learned, .. } = self;
        Self { dimension, stencil, components, rows, made_up, vectors, learned, ..Self::default() }
    }

    /// Whether the stencil is that of linear elements or finite differences in the plane.
    pub fn has_low_order_stencil(&self) -> bool {
        self.stencil < LOW_ORDER_STENCIL
    }
}

/// Every choice that the pipeline makes.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// What the user asked for.
    pub options: Options,
    pub features: Features,
    pub agglomeration: Agglomeration,
    /// Why the unknowns are agglomerated in that way.
    pub reason: &'static str,
    pub tree: TreeType,
    pub min_entries: usize,
    pub skip_leaves: bool,
    /// The number of points in an agglomerate of the finest level.
    pub agglomerate_size: usize,
    /// The number of agglomerates that make one of the next level.
    pub fan_out: usize,
    pub degree: usize,
    pub space: SpaceType,
    pub cycle_type: CycleType,
    pub smoother: SmootherType,
    pub precision: Precision,
    pub threshold: f64,
    /// The threshold that is tried first below the finest level.
    pub coarse_threshold: f64,
    pub kernels: Kernels,
}

impl Settings {
    pub fn new(options: &Options, features: Features) -> Self {
        macro_rules! choose {
            ($name:ident, $fast:expr, $reference:expr) => {
                options.$name.unwrap_or(if options.adapts() { $fast } else { $reference })
            };
        }
        let (agglomeration, reason) = choose_agglomeration(options, &features);
        let by_graph = agglomeration == Agglomeration::Graph;
        let solid = features.dimension == 3;
        let degree = choose!(degree, fast_degree(&features, by_graph), 1);
        let space = choose!(space, SpaceType::Total, SpaceType::Tensor);
        let points = if features.has_learned_batch() {
            LEARNED_ROWS_PER_VECTOR * features.vectors / features.components
        } else if features.wide_support {
            WIDE_SUPPORT_POINTS
        } else if by_graph {
            let is_wide =
                !features.rough && features.components == 1 && features.stencil > WIDE_STENCIL;
            if is_wide { WIDE_AGGLOMERATE_POINTS } else { GRAPH_AGGLOMERATE_POINTS }
        } else if features.is_plain()
            && features.dimension == 2
            && degree == 2
            && space == SpaceType::Total
        {
            if features.has_low_order_stencil() {
                PLANE_LOW_ORDER_POINTS
            } else {
                PLANE_QUADRATIC_POINTS
            }
        } else {
            let per_function = if features.components > 1 {
                POINTS_PER_VECTOR_FUNCTION
            } else {
                POINTS_PER_FUNCTION
            };
            (per_function * space.size(degree, features.dimension))
                .max(LEAST_BOX_POINTS[features.dimension - 1])
        };
        let threshold = choose!(threshold, SPLIT_THRESHOLD, 0.0);
        let coarse_threshold = if features.rough { ROUGH_COARSE_THRESHOLD } else { threshold };
        Self {
            options: options.clone(),
            features,
            agglomeration,
            reason,
            tree: choose!(tree, TreeType::Bisection, TreeType::Packed),
            min_entries: options.min_entries.unwrap_or(if solid { 4 } else { 2 }),
            skip_leaves: options.skip_leaves.unwrap_or(true),
            agglomerate_size: options.agglomerate_size.unwrap_or(points),
            fan_out: if solid && !features.has_learned_batch() { 8 } else { 4 },
            degree,
            space,
            cycle_type: choose!(cycle_type, CycleType::W, CycleType::V),
            smoother: choose!(smoother, SmootherType::GaussSeidel, SmootherType::Chebyshev),
            precision: choose!(precision, Precision::Mixed, Precision::Double),
            threshold,
            coarse_threshold: choose!(threshold, coarse_threshold, 0.0),
            kernels: options.kernels.unwrap_or_else(Kernels::preferred),
        }
    }

    pub fn by_graph(&self) -> bool {
        self.agglomeration == Agglomeration::Graph
    }

    /// Whether the polynomials follow a rough coefficient. The true points of a vector problem must
    /// stay as they are, or its rotations are lost; made-up ones have been smoothed already.
    pub fn smooths_coordinates(&self) -> bool {
        let Features { rough, components, made_up, vectors, .. } = self.features;
        let is_scalar = components == 1 && vectors == 0;
        self.by_graph() && self.options.adapts() && rough && is_scalar && !made_up
    }

    /// Whether constants are the only functions whose energy comes of much cancellation, so that
    /// rounding which keeps each row's sum does no harm. Every block's pivots are checked too.
    pub fn bears_sixteen_bits(&self) -> bool {
        let has_plain_blocks =
            self.smoother == SmootherType::GaussSeidel && self.options.smoother_overlap.is_none();
        self.options.adapts() && self.features.is_plain() && has_plain_blocks
    }

    /// Whether the first coarse level can show that the problem is as plain as it seems.
    pub fn has_evidence(&self) -> bool {
        let features = &self.features;
        let has_true_boxes =
            !self.by_graph() && !features.made_up && self.space == SpaceType::Total;
        self.options.adapts() && has_true_boxes && features.is_plain() && features.diffusive
    }

    /// Whether the smoother should have blocks around the rows that are tied.
    pub fn expects_ties(&self) -> bool {
        self.features.tied && self.options.smoother_overlap.is_none()
    }

    /// These settings as options, for reports. Those that have no effect are left out.
    pub fn as_options(&self) -> Options {
        let boxes = !self.by_graph();
        let r_tree = boxes && self.tree != TreeType::Bisection;
        Options {
            preset: Some(self.options.preset.unwrap_or(Preset::Fast)),
            agglomeration: Some(self.agglomeration),
            tree: boxes.then_some(self.tree),
            min_entries: r_tree.then_some(self.min_entries),
            skip_leaves: r_tree.then_some(self.skip_leaves),
            agglomerate_size: (!r_tree).then_some(self.agglomerate_size),
            degree: Some(self.degree),
            space: Some(self.space),
            coarse_eq_limit: Some(self.options.coarsest_rows(&self.features)),
            cycle_type: Some(self.cycle_type),
            smoother: Some(self.smoother),
            precision: Some(self.precision),
            threshold: boxes.then_some(self.threshold),
            kernels: Some(self.kernels),
            ..Options::default()
        }
    }
}

/// Boxes are the quicker to build, and serve wherever the matrix agrees with the geometry.
fn choose_agglomeration(options: &Options, features: &Features) -> (Agglomeration, &'static str) {
    use Agglomeration::{Graph, Point};
    match options.agglomeration {
        Some(chosen) => (chosen, "the option asks for it"),
        None if !options.adapts() => (Point, "the preset is the published method"),
        None if options.shapes_the_tree() => (Point, "a tree option was given"),
        None if features.learned => (Graph, "the coarse spaces are learned"),
        None if features.rough => (Graph, "the coefficient is rough"),
        None if features.made_up => (Graph, "there are no true coordinates"),
        None if features.scattered => (Graph, "the coordinates do not fit the matrix"),
        None => (Point, "they are the quickest to build"),
    }
}

/// Quadratics pay on plane boxes. Under a low-order stencil they need boxes so large that only a large,
/// plain problem bears them. Where there is no geometry, only constants mean anything.
fn fast_degree(features: &Features, by_graph: bool) -> usize {
    match features.dimension {
        _ if features.meshless || features.has_learned_batch() => 0,
        _ if features.vectors > 0 => {
            usize::from(features.vectors * (features.dimension + 1) <= MOST_FUNCTIONS)
        }
        1 | 2 if !by_graph && !features.has_low_order_stencil() => 2,
        2 if !by_graph && features.is_plain() && features.rows >= LARGE_BOX_ROWS => 2,
        _ => 1,
    }
}

impl Options {
    /// Whether the hierarchy adapts to the matrix and to its partition. The published method does not.
    pub(crate) fn adapts(&self) -> bool {
        self.preset != Some(Preset::Reference)
    }

    /// Whether the user has said anything about levels or smoothers, which a factor would overrule.
    pub(crate) fn shapes_the_hierarchy(&self) -> bool {
        let shaping = Self {
            preset: None,
            coordinate_source: None,
            precision: None,
            reuse_interpolation: None,
            kernels: None,
            direct: None,
            factor_memory: None,
            learn: self.learn.filter(|&learn| learn == Policy::Always),
            expected_solves: None,
            guess: None,
            threads: None,
            device: None,
            recycle: None,
            ..self.clone()
        };
        shaping != Self::default()
    }

    /// Whether the preset is free to choose between boxes and the graph.
    pub(crate) fn leaves_agglomeration_open(&self) -> bool {
        self.adapts() && self.agglomeration.is_none() && !self.shapes_the_tree()
    }

    fn shapes_the_tree(&self) -> bool {
        self.tree.is_some()
            || self.min_entries.is_some()
            || self.skip_leaves.is_some()
            || self.agglomerate_size.is_some()
            || self.threshold.is_some()
    }

    #[doc(hidden)]
    pub fn source(&self) -> CoordinateSource {
        let usual = if self.adapts() { CoordinateSource::Auto } else { CoordinateSource::Required };
        self.coordinate_source.unwrap_or(usual)
    }

    /// The number of rows at which coarsening stops.
    pub(crate) fn coarsest_rows(&self, features: &Features) -> usize {
        // Polynomials on large boxes bend badly, and do not follow thin cells.
        let is_hard = features.components > 1 || features.vectors > 0 || features.stretched;
        self.coarse_eq_limit.unwrap_or(match self.levels {
            // A number of levels that was asked for is not cut short by the preset's limit.
            Some(_) => 1,
            None if self.adapts() && is_hard => HARD_COARSEST_ROWS,
            None if self.adapts() => COARSEST_ROWS,
            None => REFERENCE_COARSEST_ROWS,
        })
    }

    /// Whether a level with this many `rows`, below `depth` finer ones, gets a coarser one.
    pub(crate) fn coarsens(&self, depth: usize, rows: usize, features: &Features) -> bool {
        depth + 1 < self.levels.unwrap_or(MAX_LEVELS) && rows > self.coarsest_rows(features)
    }

    /// Whether coarsening may stop early, at a level that its smoother can solve alone.
    pub(crate) fn may_end_with_smoother(&self) -> bool {
        self.adapts() && self.levels.is_none() && self.coarse_eq_limit.is_none()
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
