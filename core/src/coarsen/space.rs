//! The polynomials on a box, and their expression in the unknowns of the level above.

use crate::agglomerate::{Boxes, Nodes};
use crate::matrix::NO_ROW;
use crate::matrix::simd::{Lanes, WIDTH};
use crate::options::{MAX_DEGREE, SpaceType};
use crate::survey::{Bounds, Point, Points};

/// A side below this share of a box's longest has no extent.
const FLAT_SIDE: f64 = 1e-9;

const MOST: usize = MAX_DEGREE + 1;

/// Maps a box onto `[-1, 1]³`, and a side too thin to tell from rounding onto zero.
pub(crate) struct Frame {
    centre: Point,
    stretch: Point,
}

impl Frame {
    pub fn new(bounds: &Bounds) -> Self {
        let (centre, longest) = (bounds.centre(), bounds.side(bounds.longest_axis()));
        let stretch = std::array::from_fn(|axis| {
            let rounding =
                (FLAT_SIDE * longest).max(16.0 * f64::EPSILON * centre[axis].abs()).max(1e-300);
            if bounds.side(axis) > rounding { 2.0 / bounds.side(axis) } else { 0.0 }
        });
        Self { centre, stretch }
    }
}

/// Products of one-dimensional polynomials: monomials for a total degree, with the constant
/// first, or Lagrange polynomials on the Gauss-Lobatto nodes for a tensor product.
pub(crate) struct Space {
    pub kind: SpaceType,
    degree: usize,
    dimension: usize,
    /// Which one-dimensional polynomial each product takes along each axis.
    factors: Vec<[usize; 3]>,
    nodes: [f64; MOST],
    /// The candidate vectors that each polynomial multiplies, or zero for each component's constant.
    pub vectors: usize,
}

impl Space {
    pub fn new(kind: SpaceType, degree: usize, dimension: usize, vectors: usize) -> Self {
        let per_axis = degree + 1;
        let digits = |index: usize| [0, 1, 2].map(|axis| index / per_axis.pow(axis) % per_axis);
        let mut factors: Vec<_> = (0..per_axis.pow(dimension as u32)).map(digits).collect();
        if kind == SpaceType::Total {
            factors.retain(|powers| powers.iter().sum::<usize>() <= degree);
            factors.sort_by_key(|powers| powers.iter().sum::<usize>());
        }
        let (third, fourth) = (0.2_f64.sqrt(), (3.0_f64 / 7.0).sqrt());
        let nodes = match degree {
            0 => [0.0; MOST],
            1 => [-1.0, 1.0, 0.0, 0.0, 0.0],
            2 => [-1.0, 0.0, 1.0, 0.0, 0.0],
            3 => [-1.0, -third, third, 1.0, 0.0],
            _ => [-1.0, -fourth, 0.0, fourth, 1.0],
        };
        Self { kind, degree, dimension, factors, nodes, vectors }
    }

    /// The number of functions. Those of one polynomial are next to each other.
    pub fn size(&self) -> usize {
        self.factors.len() * self.vectors.max(1)
    }

    /// The one-dimensional polynomial `index` at `t`.
    #[inline(always)]
    fn factor<const N: usize>(&self, index: usize, t: [f64; N]) -> [f64; N] {
        let mut value = [1.0; N];
        for other in (0..=self.degree).filter(|&other| other != index) {
            let (root, weight) = match self.kind {
                SpaceType::Total if other > index => break,
                SpaceType::Total => (0.0, 1.0),
                SpaceType::Tensor => {
                    (self.nodes[other], 1.0 / (self.nodes[index] - self.nodes[other]))
                }
            };
            (0..N).for_each(|lane| value[lane] *= (t[lane] - root) * weight);
        }
        value
    }

    /// `result[b][a]` is the coefficient of polynomial `a` of `t` in polynomial `b` of `shift + ratio t`.
    fn embedding(&self, shift: f64, ratio: f64) -> [[f64; MOST]; MOST] {
        let mut result = [[0.0; MOST]; MOST];
        result[0][0] = 1.0;
        for b in 0..=self.degree {
            result[b] = match (self.kind, b) {
                (SpaceType::Tensor, _) => {
                    self.factor(b, self.nodes.map(|node| shift + ratio * node))
                }
                (SpaceType::Total, 0) => result[0],
                (SpaceType::Total, _) => std::array::from_fn(|a| {
                    shift * result[b - 1][a]
                        + if a > 0 { ratio * result[b - 1][a - 1] } else { 0.0 }
                }),
            };
        }
        result
    }
}

/// Nodes whose rows can represent any polynomial of a space on any box around them.
pub(crate) trait Sample: Nodes {
    /// Sets `values[p]` to the coefficients of polynomial `p` of `frame` on a panel's `rows`.
    /// Lanes that have no row get some finite value.
    fn sample(&self, space: &Space, frame: &Frame, rows: &Lanes<u32>, values: &mut [Lanes<f64>]);
}

impl Sample for Points<'_> {
    #[inline(always)]
    fn sample(&self, space: &Space, frame: &Frame, rows: &Lanes<u32>, values: &mut [Lanes<f64>]) {
        let mut local = [[0.0; WIDTH]; 3];
        for (lane, &row) in rows.iter().enumerate().filter(|&(_, &row)| row != NO_ROW) {
            for (axis, x) in self.smoothed_point(row as usize).into_iter().enumerate() {
                local[axis][lane] = (x - frame.centre[axis]) * frame.stretch[axis];
            }
        }
        for (value, factors) in values.iter_mut().zip(&space.factors) {
            *value = [1.0; WIDTH];
            for axis in 0..space.dimension {
                let factor = space.factor(factors[axis], local[axis]);
                (0..WIDTH).for_each(|lane| value[lane] *= factor[lane]);
            }
        }
        // Backward, so that each polynomial is read before it is overwritten.
        for at in (0..space.factors.len() * space.vectors).rev() {
            let polynomial = values[at / space.vectors];
            for (lane, &row) in rows.iter().enumerate() {
                let candidate = if row == NO_ROW {
                    0.0
                } else {
                    self.vectors.row(row as usize)[at % space.vectors]
                };
                values[at][lane] = polynomial[lane] * candidate;
            }
        }
    }
}

impl Sample for Boxes {
    /// The parent's polynomials are rewritten in each child's, which is exact.
    #[inline(always)]
    fn sample(&self, space: &Space, frame: &Frame, rows: &Lanes<u32>, values: &mut [Lanes<f64>]) {
        values.fill([0.0; WIDTH]);
        let (mut lane, filled) = (0, rows.iter().take_while(|&&row| row != NO_ROW).count());
        let node = |&row: &u32| self.node_of(row as usize);
        for run in rows[..filled].chunk_by(|a, b| node(a) == node(b)) {
            let child = Frame::new(&self.bounds[node(&run[0])]);
            let mut embeddings = [[[1.0; MOST]; MOST]; 3];
            for (axis, embedding) in embeddings.iter_mut().enumerate().take(space.dimension) {
                let shift = (child.centre[axis] - frame.centre[axis]) * frame.stretch[axis];
                let ratio = if child.stretch[axis] > 0.0 {
                    frame.stretch[axis] / child.stretch[axis]
                } else {
                    0.0
                };
                *embedding = space.embedding(shift, ratio);
            }
            let vectors = space.vectors.max(1);
            for index in 0..space.size() {
                let (a, values) = (space.factors[index / vectors], &mut values[index % vectors..]);
                let mut coefficients = [0.0; WIDTH];
                for (coefficient, &row) in coefficients[lane..].iter_mut().zip(run) {
                    *coefficient = self.coefficients(row as usize)[index];
                }
                for (value, b) in values.iter_mut().step_by(vectors).zip(&space.factors) {
                    let weight: f64 =
                        (0..3).map(|axis| embeddings[axis][b[axis]][a[axis]]).product();
                    (0..WIDTH).for_each(|lane| value[lane] += weight * coefficients[lane]);
                }
            }
            lane += run.len();
        }
    }
}
