//! The two presets: what each option becomes when the user leaves it unset.
//!
//! The `reference` preset is the published method, whatever the problem. The `fast` preset chooses
//! by the problem's [`Features`], and by the [`Choices`] of the search. The mechanisms read only the
//! [`Settings`] that result.

mod features;
mod open;
mod pairing;
mod precision;
mod ranks;
mod smoothing;

pub(crate) use features::Features;
pub(crate) use pairing::{Pairing, Strength};
pub(crate) use precision::{bears_single, keeps_single};
pub(crate) use ranks::Clusters;
pub(crate) use smoothing::{Overlap, Sweeps};

use crate::options::{
    Agglomeration, CycleType, Kernels, Options, Precision, Preset, SmootherType, SpaceType,
    TreeType,
};

// Larger agglomerates make the coarse levels cheaper, and take more iterations.

/// The points in a finest box for each of its polynomials, and the least in each dimension.
const POINTS_PER_FUNCTION: usize = 6;
const LEAST_BOX_POINTS: [usize; 3] = [12, 30, 27];
/// Plain problems in the plane bear larger boxes of quadratics, and need them under a low-order stencil.
const PLANE_QUADRATIC_POINTS: usize = 48;
const PLANE_LOW_ORDER_POINTS: usize = 90;
/// A problem that fills fewer than about a hundred of those largest boxes keeps small, linear ones.
const LARGE_BOX_ROWS: usize = 10_000;
/// The points in an agglomerate of functions with wide support, which must hold a whole support.
const WIDE_SUPPORT_POINTS: usize = 125;
/// The points in a graph agglomerate: as a rule, and under a smooth scalar stencil of more neighbours
/// than this, whose coarse level would be dense.
const GRAPH_AGGLOMERATE_POINTS: usize = 12;
const WIDE_AGGLOMERATE_POINTS: usize = 20;
const WIDE_STENCIL: f64 = 40.0;
/// The rows in an agglomerate, for each vector that is learned.
const LEARNED_ROWS_PER_VECTOR: usize = 4;

/// Boxes are split along entries below this share of the diagonal. More would follow milder jumps, in
/// more pieces.
const SPLIT_THRESHOLD: f64 = 1e-3;
/// The user's vectors are multiplied by linear polynomials if that gives no more functions than this.
/// A coarse level's entries grow with their square.
const MOST_FUNCTIONS: usize = 24;

/// What the search has decided, where the user's options leave it open.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Choices {
    /// The survey's guesses are ignored, since they read the matrix as if constants were smooth.
    pub is_unguessed: bool,
    pub by_graph: bool,
    /// Points are made up from the matrix, though some are given.
    pub makes_up_points: bool,
    /// Ties outside a solid are left to each component's own agglomerates. Those cost far less
    /// than overlapping blocks, but fail where ties join two components, so a remedy must be at hand.
    pub parts_ties: bool,
    /// No level is left to its smoother, even if that seems to suffice.
    pub must_coarsen: bool,
    /// Agglomerates have no polynomials, which would make the levels too dense.
    pub constants_only: bool,
}

/// Every choice that the pipeline makes.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// What the user asked for.
    pub options: Options,
    pub choices: Choices,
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
    pub kernels: Kernels,
}

impl Settings {
    pub fn new(options: &Options, choices: Choices, features: Features) -> Self {
        macro_rules! choose {
            ($name:ident, $fast:expr, $reference:expr) => {
                options.$name.unwrap_or(if options.adapts() { $fast } else { $reference })
            };
        }
        let (agglomeration, reason) = choose_agglomeration(options, choices, &features);
        let by_graph = agglomeration == Agglomeration::Graph;
        let solid = features.dimension == 3;
        let usual = if choices.constants_only { 0 } else { fast_degree(&features, by_graph) };
        let degree = choose!(degree, usual, 1);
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
            (POINTS_PER_FUNCTION * space.size(degree, features.dimension))
                .max(LEAST_BOX_POINTS[features.dimension - 1])
        };
        Self {
            options: options.clone(),
            choices,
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
            threshold: choose!(threshold, SPLIT_THRESHOLD, 0.0),
            kernels: options.kernels.unwrap_or_else(Kernels::preferred),
        }
    }

    pub fn by_graph(&self) -> bool {
        self.agglomeration == Agglomeration::Graph
    }

    /// Whether the polynomials follow the coefficient. The true points of a vector problem must
    /// stay as they are, or its rotations are lost; made-up ones have been smoothed already.
    pub fn smooths_coordinates(&self) -> bool {
        let Features { rough, crossed, components, made_up, vectors, .. } = self.features;
        let is_scalar = components == 1 && vectors == 0;
        self.by_graph() && self.options.adapts() && (rough || crossed) && is_scalar && !made_up
    }

    /// Whether the first coarse level can show that the problem is as plain as it seems.
    pub fn has_evidence(&self) -> bool {
        let features = &self.features;
        let has_true_boxes =
            !self.by_graph() && !features.made_up && self.space == SpaceType::Total;
        self.options.adapts() && has_true_boxes && features.is_plain() && features.diffusive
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
fn choose_agglomeration(
    options: &Options,
    choices: Choices,
    features: &Features,
) -> (Agglomeration, &'static str) {
    use Agglomeration::{Graph, Point};
    match options.agglomeration {
        Some(chosen) => (chosen, "the option asks for it"),
        None if !options.adapts() => (Point, "the preset is the published method"),
        None if options.shapes_the_tree() => (Point, "a tree option was given"),
        None if choices.by_graph => (Graph, "that was measured to converge faster"),
        None if features.learned => (Graph, "the coarse spaces are learned"),
        None if features.rough && !features.is_solid() => (Graph, "the coefficient is rough"),
        None if features.crossed => (Graph, "the stiff direction differs from row to row"),
        None if features.made_up => (Graph, "there are no true coordinates"),
        None if features.scattered => (Graph, "the coordinates do not fit the matrix"),
        None => (Point, "they are the quickest to build"),
    }
}

/// Quadratics pay on plane boxes. Under a low-order stencil they need boxes so large that only a large,
/// plain problem bears them.
fn fast_degree(features: &Features, by_graph: bool) -> usize {
    match features.dimension {
        _ if features.has_learned_batch() => 0,
        _ if features.vectors > 0 => {
            usize::from(features.vectors * (features.dimension + 1) <= MOST_FUNCTIONS)
        }
        1 | 2 if !by_graph && !features.has_low_order_stencil() => 2,
        2 if !by_graph && features.is_plain() && features.rows >= LARGE_BOX_ROWS => 2,
        _ => 1,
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
