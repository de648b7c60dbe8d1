//! An independent basis for the polynomials, or other candidates, on each agglomerate.
//!
//! For each agglomerate and component the polynomials' values `V` (rows by polynomials, weighted
//! by the inverse of the level's scale) are factored as `V = P C`. `P` goes into the prolongation,
//! and `C` lets the next level express its own polynomials in `P`'s columns.

use super::space::Frame;
use super::{Prolongation, Sample, Space};
use crate::agglomerate::{Agglomerates, Boxes};
use crate::matrix::dense::eigen_pairs;
use crate::matrix::simd::{Isa, Lanes, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Layout, NO_ROW, span};
use crate::memory::{self, Grow};
use crate::options::SpaceType;
use faer::Mat;

/// A polynomial is dropped when the earlier ones explain all but this much of it.
const DEPENDENT: f64 = 1e-6;

/// The next coarser level, short of its matrix.
pub(crate) struct Coarsened {
    pub prolongation: Prolongation,
    pub boxes: Boxes,
    /// The reciprocal of each basis function's weighted norm.
    pub scale: Vec<f64>,
    /// The number of polynomials that were dependent.
    pub dropped: usize,
}

/// Each agglomerate keeps the `leading` few functions, or else all that are independent.
pub(crate) fn coarsen(
    isa: Isa,
    space: &Space,
    nodes: &impl Sample,
    agglomerates: &Agglomerates,
    layout: &Layout,
    components: usize,
    leading: Option<usize>,
) -> Coarsened {
    // Candidate vectors have all their components at once.
    let components = if space.vectors > 0 { 1 } else { components };
    let values = Aligned::reserved(layout.panels() * space.size() * components);
    let prolongation = Prolongation { values, offsets: vec![0], starts: vec![0] };
    let most_rows = (agglomerates.count() * space.size() * components).min(layout.slots.len());
    let boxes = Boxes::reserved(space.size(), agglomerates.count(), most_rows);
    let mut result =
        Coarsened { prolongation, boxes, scale: memory::reserved(most_rows), dropped: 0 };
    let mut factoring = Factoring::default();
    for (index, bounds) in agglomerates.bounds.iter().enumerate() {
        let (rows, frame) = (&layout.rows[span(&layout.agglomerates, index)], Frame::new(bounds));
        for component in 0..components as u8 {
            vectorized!(isa, f64, |simd| if factoring
                .sample(space, &frame, nodes, layout, rows, component)
            {
                factoring.append(simd, space, component, leading, &mut result);
            });
        }
        factoring.move_basis(rows.len(), &mut result.prolongation.values);
        let mass = agglomerates.members(index).map(|node| nodes.mass(node, &layout.scale)).sum();
        result.boxes.end_box(*bounds, mass);
        result.prolongation.offsets.add(result.prolongation.values.len());
        result.prolongation.starts.add(result.scale.len() as u32);
    }
    result
}

#[derive(Default)]
struct Factoring {
    /// `V` by columns; then, in the columns that are kept, `Q`.
    values: Aligned<f64>,
    original: Aligned<f64>,
    panel: Aligned<f64>,
    kept: Vec<usize>,
    /// One row for each column kept.
    coefficients: Vec<f64>,
    /// The functions of the agglomerate's components so far, one after another.
    basis: Vec<Lanes<f64>>,
}

impl Factoring {
    /// Fills `values` on the agglomerate's `rows` of one component, and says whether it has any.
    #[inline(always)]
    fn sample(
        &mut self,
        space: &Space,
        frame: &Frame,
        nodes: &impl Sample,
        layout: &Layout,
        rows: &[Lanes<u32>],
        component: u8,
    ) -> bool {
        let (height, mut present) = (rows.len(), false);
        self.values.resize(height * space.size());
        self.panel.resize(space.size());
        for (panel, rows) in rows.iter().enumerate() {
            let mut scale = [f64::INFINITY; WIDTH];
            for (scale, &row) in scale.iter_mut().zip(rows) {
                if row != NO_ROW
                    && (space.vectors > 0 || nodes.component(row as usize) == component)
                {
                    (*scale, present) = (layout.scale[row as usize], true);
                }
            }
            let weights = scale.map(f64::recip);
            nodes.sample(space, frame, rows, &mut self.panel);
            for (column, values) in self.panel.iter().enumerate() {
                self.values[column * height + panel] =
                    std::array::from_fn(|lane| values[lane] * weights[lane]);
            }
        }
        present
    }

    /// Factors `values`, and appends the functions to `basis` and their rows to `result`.
    #[inline(always)]
    fn append(
        &mut self,
        simd: impl Simd<f64>,
        space: &Space,
        component: u8,
        leading: Option<usize>,
        result: &mut Coarsened,
    ) {
        let (size, height) = (space.size(), self.values.len() / space.size());
        let nodal = space.kind == SpaceType::Tensor && space.vectors == 0;
        if nodal {
            self.original.resize(self.values.len());
            self.original.copy_from_slice(&self.values);
        }
        match leading {
            Some(most) => self.keep_leading(simd, size, most),
            None => self.orthonormalise(simd, size),
        }
        if self.kept.is_empty() {
            self.keep_first_row(size);
        }
        if nodal && self.kept.len() == size {
            self.restore_lagrange(size);
        } else if nodal {
            self.interpolate_at_rows(size);
        }
        for (&column, coefficients) in self.kept.iter().zip(self.coefficients.chunks(size)) {
            let function = &self.values[column * height..][..height];
            result.scale.add(if nodal { simd.dot(function, function).sqrt().recip() } else { 1.0 });
            self.basis.add_all(function.iter().copied());
            // Lagrange polynomials sum to one, and the first monomial is one.
            let constant = if nodal { coefficients.iter().sum() } else { coefficients[0] };
            result.boxes.push_row(component, constant, coefficients.iter().copied());
        }
        result.dropped += size - self.kept.len();
    }

    /// Appends `basis`, whose functions have `height` panels, to `into` panel by panel.
    fn move_basis(&mut self, height: usize, into: &mut Aligned<f32>) {
        let functions = self.basis.len() / height;
        self.panel.resize(functions);
        for panel in 0..height {
            for (function, lanes) in self.panel.iter_mut().enumerate() {
                *lanes = self.basis[function * height + panel];
            }
            into.append(&self.panel, 0);
        }
        self.basis.clear();
    }

    /// Modified Gram-Schmidt, passing over dependent columns.
    #[inline(always)]
    fn orthonormalise(&mut self, simd: impl Simd<f64>, size: usize) {
        let height = self.values.len() / size;
        let negligible = DEPENDENT.powi(2) * simd.dot(&self.values, &self.values);
        self.kept.clear();
        self.coefficients.clear();
        for column in 0..size {
            let (current, later) = self.values[column * height..].split_at_mut(height);
            let square = simd.dot(current, current);
            if square <= negligible {
                continue;
            }
            let norm = square.sqrt();
            let factor = simd.splat(norm.recip());
            for lanes in current.iter_mut() {
                *lanes = simd.lanes(simd.mul(simd.load(lanes), factor));
            }
            self.kept.push(column);
            self.coefficients.extend(std::iter::repeat_n(0.0, column).chain([norm]));
            for other in later.chunks_exact_mut(height) {
                let overlap = simd.dot(current, other);
                simd.axpy(-overlap, current, other);
                self.coefficients.push(overlap);
            }
        }
    }

    /// Keeps the leading left singular vectors, which come closest to all the columns at once.
    #[inline(always)]
    fn keep_leading(&mut self, simd: impl Simd<f64>, size: usize, most: usize) {
        let height = self.values.len() / size;
        std::mem::swap(&mut self.values, &mut self.original);
        let column = |index: usize| &self.original[index * height..][..height];
        let mut gram = Mat::zeros(size, size);
        for j in 0..size {
            for i in j..size {
                gram[(i, j)] = simd.dot(column(i), column(j));
            }
        }
        let (squares, right) = eigen_pairs(gram.as_ref());
        let floor = DEPENDENT.powi(2) * squares[size - 1];
        self.values.resize(0);
        self.values.resize(size * height);
        self.kept.clear();
        self.coefficients.clear();
        for index in (0..size).rev().take(most).filter(|&index| squares[index] > floor) {
            let (singular, function) =
                (squares[index].sqrt(), &mut self.values[self.kept.len() * height..][..height]);
            for k in 0..size {
                simd.axpy(right[(k, index)] / singular, column(k), function);
                self.coefficients.push(right[(k, index)] * singular);
            }
            self.kept.push(self.kept.len());
        }
    }

    /// Where all candidates vanish, any one function keeps the agglomerate in the hierarchy.
    fn keep_first_row(&mut self, size: usize) {
        self.values.fill([0.0; WIDTH]);
        self.values[0][0] = 1.0;
        self.kept.push(0);
        self.coefficients.resize(size, 0.0);
    }

    /// Goes back from `Q` to the Lagrange polynomials, since point Jacobi depends on the basis.
    fn restore_lagrange(&mut self, size: usize) {
        std::mem::swap(&mut self.values, &mut self.original);
        for (at, entry) in self.coefficients.iter_mut().enumerate() {
            *entry = f64::from(at / size == at % size);
        }
    }

    /// Where the Lagrange polynomials are dependent, turns `Q` into the basis that interpolates at
    /// some of the rows, chosen by pivoting. It too is well conditioned and sums to one.
    fn interpolate_at_rows(&mut self, size: usize) {
        let length = self.values.len() / size * WIDTH;
        let (values, original) = (self.values.as_flattened_mut(), self.original.as_flattened());
        for (k, &column) in self.kept.iter().enumerate() {
            let function = &mut values[column * length..][..length];
            let larger = |&a: &usize, &b: &usize| function[a].abs().total_cmp(&function[b].abs());
            let slot = (0..length).max_by(larger).expect("a kept function has rows");
            let one: f64 = original[slot..].iter().step_by(length).sum();
            let factor = function[slot] / one;
            function.iter_mut().for_each(|value| *value /= factor);
            self.coefficients[k * size..][..size].iter_mut().for_each(|entry| *entry *= factor);
            for (j, &other) in self.kept.iter().enumerate().filter(|&(j, _)| j != k) {
                let factor = values[other * length + slot] / one;
                for at in 0..length {
                    values[other * length + at] -= factor * values[column * length + at];
                }
                for at in 0..size {
                    self.coefficients[k * size + at] += factor * self.coefficients[j * size + at];
                }
            }
        }
    }
}
