//! Small problems on regular grids.

use super::gold::Matrix;
use crate::matrix::{Csr, CsrBuilder, Operator};
use crate::multigrid::{Hierarchy, Plan, Unknowns};
use crate::options::Options;
use crate::parallel::Serial;
use crate::survey::Coordinates;

#[derive(Clone)]
pub(crate) struct Grid {
    pub matrix: Matrix,
    pub dimension: usize,
    /// Empty if they are to be made up.
    pub points: Vec<f64>,
}

impl Grid {
    /// Diffusion between each node and all that touch it, in a box whose surroundings are zero.
    /// `pull` gives the weight of the second node in the first one's row.
    pub fn new(dimension: usize, side: usize, pull: impl Fn([f64; 3], [f64; 3]) -> f64) -> Self {
        let digits = |number: usize, base: usize| {
            [0, 1, 2].map(|axis| (number / base.pow(axis) % base) as i32)
        };
        let rows = side.pow(dimension as u32);
        let (mut entries, mut points) = (sprs::TriMat::new((rows, rows)), Vec::new());
        for row in 0..rows {
            let here = digits(row, side);
            points.extend(here[..dimension].iter().map(|&x| f64::from(x)));
            for step in (0..3_usize.pow(dimension as u32)).map(|step| digits(step, 3)) {
                let there = [0, 1, 2].map(|k| here[k] + step[k] - i32::from(k < dimension));
                let weight = pull(here.map(f64::from), there.map(f64::from));
                if there != here && weight != 0.0 {
                    entries.add_triplet(row, row, weight);
                    if there.iter().all(|x| (0..side as i32).contains(x)) {
                        let column = there.iter().rfold(0, |sum, &x| sum * side + x as usize);
                        entries.add_triplet(row, column, -weight);
                    }
                }
            }
        }
        Self { matrix: entries.to_csr(), dimension, points }
    }

    pub fn uniform(dimension: usize, side: usize) -> Self {
        Self::new(dimension, side, |_, _| 1.0)
    }

    /// A square with a small patch whose conductivity is `contrast` times the rest's.
    pub fn with_island(side: usize, contrast: f64) -> Self {
        let is_inside = |node: [f64; 3]| node[..2].iter().all(|x| (9.0..12.0).contains(x));
        Self::new(2, side, |a, b| if is_inside(a) && is_inside(b) { contrast } else { 1.0 })
    }

    pub fn without_points(self) -> Self {
        Self { points: Vec::new(), ..self }
    }

    /// With each diagonal entry multiplied by the `factor` of its row.
    pub fn stiffened(mut self, factor: impl Fn(usize) -> f64) -> Self {
        (0..self.matrix.rows()).for_each(|row| self.matrix[[row, row]] *= factor(row));
        self
    }

    pub fn operator(&self) -> Operator<'static> {
        let mut csr = CsrBuilder::new(0, 0);
        for row in self.matrix.outer_iterator() {
            row.iter().for_each(|(column, &value)| csr.push(column, value));
            csr.end_row();
        }
        Operator::new(&Serial, csr.finish(), Csr::empty(), Vec::new())
    }

    pub fn unknowns(&self) -> Unknowns<'_> {
        let coordinates = Coordinates { dimension: self.dimension, values: &self.points };
        Unknowns {
            coordinates: (!self.points.is_empty()).then_some(coordinates),
            block_size: 1,
            ..Unknowns::default()
        }
    }

    /// The first guess, with `options` as for [`parsed`].
    pub fn hierarchy(&self, options: &str) -> Hierarchy {
        let plan = Plan { options: parsed(options), ..Plan::default() };
        Hierarchy::new(&Serial, &self.operator(), self.unknowns(), &plan)
            .expect("the matrix is definite")
    }
}

/// Options from `name=value`, between spaces.
pub(crate) fn parsed(options: &str) -> Options {
    let mut parsed = Options::default();
    for (name, value) in options.split_whitespace().filter_map(|word| word.split_once('=')) {
        parsed.set(name, value).expect("the option exists");
    }
    parsed
}
