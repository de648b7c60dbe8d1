//! Every threshold of the method. Where an experiment chose one, its case is named: the systems are
//! those of `testbed/problems.py` and `testbed/field.py`. The others are cautious round numbers.
//!
//! A *coupling* is an entry of the matrix once that is scaled to a unit diagonal.

use std::ops::Range;

// ---- Rows that need no hierarchy ----

/// A row is isolated when its diagonal is this many times the sum of its other entries, as under
/// a Dirichlet penalty of 1e9.
pub(crate) const DOMINANT: f64 = 1e5;
/// The longest chain of constraints on constraints that is followed.
pub(crate) const CONSTRAINT_DEPTH: usize = 4;
/// A level needs no coarser one when constants have this share of the diagonal's energy, as in a
/// short time step.
pub(crate) const SMOOTHER_SUFFICES: f64 = 0.1;

// ---- The survey ----

/// The rows of each rank that are sampled for a mean, and for a plain majority.
pub(crate) const SAMPLE: usize = 300;
pub(crate) const SMALL_SAMPLE: usize = 63;
/// A sampled row counts as no longer than this, so that a dense one cannot spoil the mean.
pub(crate) const WIDEST_STENCIL: usize = 10_000;
/// Linear elements in the plane have fewer neighbours than this.
pub(crate) const NARROW_STENCIL: f64 = 9.0;
/// Elements of degree 2 and more in space have more neighbours than this.
pub(crate) const WIDE_STENCIL: f64 = 40.0;
/// Rows at one point are one discontinuous field, and not components, if they pull on each other
/// this strongly (`interior_penalty`).
pub(crate) const DISCONTINUOUS_PULL: f64 = 0.1;
/// Points are the same if they differ by this share of a stencil's reach.
pub(crate) const SAME_POINT: f64 = 1e-10;
/// A row that sums to less than this share of its diagonal has no boundary or mass term.
pub(crate) const CONSERVATIVE: f64 = 0.05;
/// A row's diffusion tensor is noise if its terms cancel to less than this share of their size, and
/// the metric needs this share of rows where they do not (`aquifer`, on several ranks).
pub(crate) const SOUND_TRACE: f64 = 1e-3;
pub(crate) const SOUND_SHARE: f64 = 0.05;
/// Diffusion that differs between directions by less than this counts as isotropic.
pub(crate) const ANISOTROPY: f64 = 4.0;
/// The metric follows no larger ratio than this.
pub(crate) const MOST_ANISOTROPY: f64 = 1e8;
/// A tensor this nearly diagonal keeps the coordinate axes, along which grids are cut cleanly.
pub(crate) const AXIS_ALIGNED: f64 = 0.05;
/// A stencil is flat if no offset has this share of its square along the normal, and the domain is a
/// surface if this share of stencils is flat.
pub(crate) const IN_PLANE: f64 = 0.25;
pub(crate) const SURFACE_SHARE: f64 = 0.8;
/// Cells are stretched from this ratio of their sides, and matter from this share of the rows
/// (`boundary_layer`).
pub(crate) const STRETCH: f64 = 8.0;
pub(crate) const STRETCHED_SHARE: f64 = 0.01;
/// The coefficient is rough if this share of rows has a mild jump (`lognormal`), or this many rows
/// have a severe one (a single small island). A jump is a ratio of neighbouring diagonal entries
/// over the length of their rows.
pub(crate) const MILD_JUMP: f64 = 1.5;
pub(crate) const MILD_JUMP_SHARE: f64 = 0.01;
pub(crate) const SEVERE_JUMP: f64 = 20.0;
pub(crate) const SEVERE_JUMP_ROWS: usize = 4;
/// Most rows have a positive coupling above this in a nearly dependent basis (triangles of degree 8,
/// but not 6, where overlap costs more than it saves).
pub(crate) const NEARLY_DEPENDENT: f64 = 0.5;
/// Likewise for functions of wide support, which belong to no cell (`splines`).
pub(crate) const WIDE_SUPPORT: f64 = 0.3;
/// A row is tied if it has a positive coupling above this, and a neighbour whose diagonal differs by
/// this contrast. It takes in `contact` and `finite_cell`, and leaves out `inclusions`.
pub(crate) const TIED_COUPLING: f64 = 0.17;
pub(crate) const TIED_CONTRAST: f64 = 100.0;
/// Coordinates look wrong if neighbours are this share as far apart as random rows. Only a rank with
/// room for this many stencils can tell.
pub(crate) const SCATTERED: f64 = 0.5;
pub(crate) const JUDGED_STENCILS: usize = 50;
/// In a near-null space, a vector whose square falls to this share is dependent.
pub(crate) const RIGID_RANK: f64 = 1e-12;

// ---- Coordinates that are smoothed or made up ----

/// Sweeps by the matrix over the coordinates (`lognormal`: 14 iterations without, 9 with).
pub(crate) const COORDINATE_SWEEPS: usize = 4;
/// A row with this many times the mean number of entries has no place of its own.
pub(crate) const DENSE_ROW: usize = 30;
/// A row that reaches this many times as far as most stays put, as on a periodic seam.
pub(crate) const LONG_COUPLING: f64 = 5.0;
/// Sweeps that average made-up points: on the matrix's graph, and on coarser ones.
pub(crate) const AVERAGING_SWEEPS: [usize; 2] = [1, 2];
/// The most neighbours that a node of a twice coarsened mesh has, in each dimension. A graph with
/// more is no mesh.
pub(crate) const MOST_NEIGHBOURS: [f64; 3] = [3.0, 9.0, 80.0];
/// A graph needs this many nodes for their degree to tell its dimension.
pub(crate) const TELLING_NODES: usize = 40;
/// The largest body that is laid out at once, and the landmarks by which it is.
pub(crate) const LARGEST_BODY: usize = 5000;
pub(crate) const LANDMARKS: usize = 8;

// ---- Agglomerates ----

/// Coarsening has stalled if it keeps this share of the rows: as a rule, and under the eager
/// threshold of a rough coefficient.
pub(crate) const STALLED: [f64; 2] = [0.7, 0.55];
/// The points in a finest box for each of its polynomials, in scalar and vector problems, and the
/// least in each dimension (the benchmark).
pub(crate) const POINTS_PER_FUNCTION: [usize; 2] = [6, 5];
pub(crate) const LEAST_BOX_POINTS: [usize; 3] = [12, 30, 27];
/// Plain problems in the plane bear larger boxes of quadratics (`2d-q3`), and need them under a
/// narrow stencil (`2d-q1`).
pub(crate) const PLANE_QUADRATIC_POINTS: [usize; 2] = [48, 90];
/// A problem that fills fewer than about a hundred of those largest boxes keeps small, linear ones.
pub(crate) const LARGE_BOX_ROWS: usize = 10_000;
/// The points in an agglomerate of functions with wide support (`splines`).
pub(crate) const WIDE_SUPPORT_POINTS: usize = 125;
/// A box is cut while it holds more than this many times the size wanted.
pub(crate) const BOX_SLACK: f64 = 1.5;
/// Cuts by length make no promise of balance; past this many in a row, they go by count.
pub(crate) const MOST_CUTS: usize = 150;
/// Cuts are moved by this share of a side, so that they miss the lines of a regular grid.
pub(crate) const OFF_GRID: f64 = 1.3e-4;
/// Boxes are split along entries below this share of the diagonal (`slits-2d-p3`), and coarse ones
/// along stronger entries if the coefficient is rough (`jumps-2d-p3`).
pub(crate) const SPLIT_THRESHOLD: f64 = 1e-3;
pub(crate) const ROUGH_COARSE_THRESHOLD: f64 = 3e-2;
/// With this many pieces to a box, the boxes have outgrown the shape of the domain or of the
/// coefficient, and further levels add many iterations.
pub(crate) const SHATTERED: f64 = 1.5;
/// The points in a graph agglomerate (`walker`), and under a smooth, wide, scalar stencil (`3d-q4`).
pub(crate) const GRAPH_AGGLOMERATE_POINTS: [usize; 2] = [12, 20];
/// Pairing stops once the mean group is within this factor of that size, and no group may outgrow it
/// by more than this one.
pub(crate) const SIZE_SLACK: f64 = 1.3;
pub(crate) const LARGEST_GROUP: f64 = 3.0;
/// An edge is dropped below this share of its vertex's strongest: as a rule, and between the
/// blocks of a rough vector problem (`inclusions`: 44 iterations with the first, 27 with the second).
pub(crate) const WEAKEST_EDGE: [f64; 2] = [0.25, 0.45];
/// It is also dropped below this multiple of the vertex's largest positive entry, unless it has this
/// share of the strongest (`aquifer` without coordinates).
pub(crate) const CANCELLED_EDGE: f64 = 1.3;
pub(crate) const SURE_EDGE: f64 = 0.6;
/// No pair of a lower quality is merged at first (`walker`: 22 iterations without, 14 with). Where
/// pairing stalls the floor is halved, down to the last.
pub(crate) const LEAST_QUALITY: f32 = 0.2;
pub(crate) const LAST_QUALITY: f32 = 0.002;
/// Pairing has stalled if it keeps this share of the vertices.
pub(crate) const STALLED_PAIRING: f64 = 0.95;
/// Under a rough coefficient the floor falls only while groups are this many times too small.
pub(crate) const TINY_GROUPS: f64 = 2.5;
/// A free partner must be this good, against the best neighbour, whose group is joined otherwise.
pub(crate) const FAIR_PARTNER: f32 = 0.25;

// ---- Polynomials ----

/// A polynomial is dropped when the earlier ones explain all but this much of it.
pub(crate) const DEPENDENT: f64 = 1e-6;
/// A side below this share of a box's longest has no extent.
pub(crate) const FLAT_SIDE: f64 = 1e-9;

// ---- Smoothers ----

/// The most rows in a block that is a whole agglomerate (`walker` takes 27 iterations with 8).
pub(crate) const AGGLOMERATE_BLOCK_ROWS: usize = 200;
/// The rows in a block along stretched cells, on the finest level and below (`boundary_layer`).
pub(crate) const LARGE_BLOCK_ROWS: [usize; 2] = [64, 32];
/// The coupling above which a patch takes in a row, around tied rows (`contact`) and around nearly
/// dependent ones (`splines`), and the most rows that it takes.
pub(crate) const TIED_OVERLAP: f64 = 0.003;
pub(crate) const DEPENDENT_OVERLAP: f64 = 0.3;
pub(crate) const MOST_OVERLAP_ROWS: usize = 128;
/// The polynomial damps the eigenvalues of `D⁻¹ A` in `[λ / RANGE, λ]`, where `λ` is `SAFETY` times
/// an estimate from this many Lanczos steps. These reproduce the paper's tables.
pub(crate) const CHEBYSHEV_RANGE: f64 = 20.0;
pub(crate) const CHEBYSHEV_SAFETY: f64 = 1.2;
pub(crate) const LANCZOS_STEPS: usize = 20;
/// Lanczos has found an invariant subspace when its next vector is this short.
pub(crate) const LANCZOS_BREAKDOWN: f64 = 1e-6;

// ---- The cycle and its coarsest level ----

/// The jumps between agglomerates stiffen a coarse level, so its correction falls short. A level
/// that is cycled twice can make up for that: with any factor below 2, its error only shrinks.
pub(crate) const OVERCORRECTION: f64 = 1.3;
/// A W-cycle stops doubling where a level would cost more than this many finest levels.
pub(crate) const COSTLIEST_LEVEL: f64 = 3.0;
/// The rows at which coarsening stops: as a rule, and where large boxes fit badly (`cantilever`).
pub(crate) const COARSEST_ROWS: [usize; 2] = [200, 1000];
pub(crate) const REFERENCE_COARSEST_ROWS: usize = 2000;
/// The rows that a direct solver takes on if coarsening goes badly, without and with a sparse one.
pub(crate) const AFFORDABLE_ROWS: [usize; 2] = [1000, 5000];
/// The rows up to which a dense inverse is preferred, and up to which it is allowed.
pub(crate) const DENSE_ROWS: [usize; 2] = [400, 3000];

// ---- Rounding ----

/// In a scaled matrix, whose entries carry rounding errors near 1e-16, a pivot below this is zero.
pub(crate) const NULL_PIVOT: f64 = 1e-12;
/// A pivot below this is no rounding error: the matrix is indefinite.
pub(crate) const NEGATIVE_PIVOT: f64 = -1e-9;
/// A scaled matrix whose skew is below this, per root of its rows, is symmetric.
pub(crate) const SYMMETRIC: f64 = 1e-11;
/// A unit vector whose product is shorter than this is a null vector.
pub(crate) const NULL_VECTOR: f64 = 1e-7;
/// Single precision is tried on a matrix whose diagonal varies by less than this.
pub(crate) const SINGLE_CONTRAST: f64 = 1e4;
/// It is kept on all levels if the coarsest inverse is below the first of these, and on the finest
/// alone below the second: rounding errors are amplified by about as much (long, thin domains).
pub(crate) const SINGLE_AMPLIFICATION: [f64; 2] = [3e6, 1e8];
/// The least pivot of a block that single precision bears (`finite_cell`), and that 16 bits do.
pub(crate) const SINGLE_PIVOT: f64 = 1e-6;
pub(crate) const FIXED_PIVOT: f64 = 0.02;
/// A right-hand side of another size than this is rescaled before it is narrowed.
pub(crate) const SINGLE_RANGE: Range<f64> = 1e-12..1e12;

// ---- Reuse ----

/// An old hierarchy is not reused once the diagonal has changed this unevenly: over the whole level,
/// or within one graph agglomerate.
pub(crate) const REUSE_DRIFT: f64 = 1e4;
pub(crate) const GRAPH_REUSE_DRIFT: f64 = 10.0;

// ---- Ranks ----

/// A level whose ranks average fewer rows than this spends its time on messages.
pub(crate) const FEWEST_ROWS_PER_RANK: usize = 1000;
/// The most visits of a W-cycle to a level that is on its way to one rank.
pub(crate) const MOST_GATHERED_VISITS: usize = 4;
/// Rows are partitioned anew if this share of the entries crosses ranks, as in a random order, and
/// the new cut is at most this share of the old.
pub(crate) const ENTANGLED: f64 = 0.125;
pub(crate) const WORTH_MOVING: f64 = 2.0 / 3.0;
/// Parts grow from this many seeds a rank, and the chance of a new seed by this factor each round.
pub(crate) const SEEDS_PER_RANK: f64 = 2.0;
pub(crate) const SEED_GROWTH: f64 = 1.15;
/// A partition is ragged if its ranks' boxes add up to this many times the whole one.
pub(crate) const RAGGED: f64 = 1.2;
/// A bond has this share of the strongest entry of both its rows: on the finest level (`aquifer`),
/// and below (`jumps-3d-q2`).
pub(crate) const BOND: [f64; 2] = [0.5, 0.25];
/// A fragment is torn if this share of its energy lies in bonds to other ranks.
pub(crate) const TORN: f64 = 0.7;
/// The most rows in a fragment that moves: of strong bonds, and of ties (`contact`).
pub(crate) const LARGEST_FRAGMENT: [usize; 2] = [100, 5000];
/// The most ranks across which a group of fragments is followed.
pub(crate) const HEALING_ROUNDS: usize = 16;

// ---- The conjugate gradient method of the Rust interface ----

pub(crate) const MOST_ITERATIONS: usize = 1000;
/// It starts again only while each start cuts the true residual to this share.
pub(crate) const RESTART_GAIN: f64 = 0.5;
