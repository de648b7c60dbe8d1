//! A null space, and the projection that keeps it out of vectors.

use super::{Action, Loads};
use crate::error::{Error, Result};
use crate::krylov::vectors::norms;
use crate::matrix::{NO_GROUP, noise};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Communicator, Serial};

/// A vector is dependent when the others explain all but this much of it.
const DEPENDENT: f64 = 1e-8;
/// A vector that is given as null may have an image of this size, against that of a random one. Entries
/// with six digits leave less.
const ROUNDED_IMAGE: f64 = 3e-5;

/// Vectors over all rows. Their parts on each *body* count as vectors of their own, and are
/// orthonormal or zero, so a few hold the null spaces of thousands of bodies.
#[derive(Clone)]
pub(crate) struct NullSpace {
    /// The body of each row, unless there is only one.
    bodies: Vec<u32>,
    body_count: usize,
    vectors: Vec<Vec<f64>>,
    rows: usize,
}

impl NullSpace {
    /// With no vectors yet, for rows in these `bodies` or else in one.
    pub(super) fn empty(rows: usize, bodies: Option<(Vec<u32>, usize)>) -> Self {
        let (bodies, body_count) = bodies.filter(|bodies| bodies.1 > 1).unwrap_or((Vec::new(), 1));
        Self { bodies, body_count, vectors: Vec::new(), rows }
    }

    /// The span of the user's vectors, which lie in `values` as `layout` says.
    pub fn given(rows: usize, values: &[f64], layout: Loads) -> Result<Self> {
        let mut space = Self::empty(rows, None);
        for column in 0..layout.count {
            let mut vector = layout.vector(values, rows, column).iter().copied().to_vec();
            if !vector.iter().all(|entry| entry.is_finite()) {
                return Err(Error::NearNull(
                    "a null vector is not finite: check how it is filled".into(),
                ));
            }
            let largest =
                vector.iter().fold(f64::MIN_POSITIVE, |most, entry| entry.abs().max(most));
            vector.iter_mut().for_each(|entry| *entry /= largest);
            if space.orthonormalise(&mut vector) {
                space.vectors.push(vector);
            }
        }
        Ok(space)
    }

    /// That of a complex matrix with these real null vectors.
    pub fn complexified(&self) -> Self {
        let spread = |(vector, part): (&Vec<f64>, usize)| {
            vector.iter().flat_map(|&entry| [[entry, 0.0], [0.0, entry]][part]).to_vec()
        };
        let vectors =
            self.vectors.iter().flat_map(|own| [(own, 0), (own, 1)]).map(spread).collect();
        Self { vectors, ..Self::empty(2 * self.rows, None) }
    }

    pub fn vectors(&self) -> &[Vec<f64>] {
        &self.vectors
    }

    /// Whether each vector counts as a whole.
    pub(super) fn has_one_body(&self) -> bool {
        self.body_count == 1
    }

    #[inline(always)]
    fn body(&self, row: usize) -> usize {
        self.bodies.get(row).map_or(0, |&body| body as usize)
    }

    /// The dot product on each body.
    pub(super) fn dots(&self, a: &[f64], b: &[f64]) -> Vec<f64> {
        let mut sums = memory::filled(0.0, self.body_count);
        a.iter().zip(b).enumerate().for_each(|(row, (a, b))| sums[self.body(row)] += a * b);
        sums
    }

    fn scale(&self, vector: &mut [f64], factor: impl Fn(usize) -> f64) {
        vector.iter_mut().enumerate().for_each(|(row, entry)| *entry *= factor(self.body(row)));
    }

    /// On each body, makes `vector` orthogonal to this space and of unit length, or zero if it lies in
    /// it. Says whether any of it is left.
    pub(super) fn orthonormalise(&self, vector: &mut [f64]) -> bool {
        let before = self.dots(vector, vector);
        (0..2).for_each(|_| self.project_all(vector, Loads::ONE));
        let factor = |(after, before): (f64, f64)| {
            if after > DEPENDENT.powi(2) * before { after.sqrt().recip() } else { 0.0 }
        };
        let factors = self.dots(vector, vector).into_iter().zip(before).map(factor).to_vec();
        self.scale(vector, |body| factors[body]);
        factors.iter().any(|&factor| factor > 0.0)
    }

    /// Adds the parts of an orthonormalised `vector` on the bodies where it `is_null`. Says whether there were any.
    pub(super) fn add(&mut self, mut vector: Vec<f64>, is_null: impl Fn(usize) -> bool) -> bool {
        self.scale(&mut vector, |body| is_null(body).into());
        let is_new = vector.iter().any(|&entry| entry != 0.0);
        self.vectors.extend(is_new.then_some(vector));
        is_new
    }

    /// Whether an operator annihilates these vectors, as far as its entries' precision may show.
    pub fn is_null_for(&self, action: &mut Action<'_>) -> Result<bool> {
        let [mut sum, mut image] = [(); 2].map(|()| memory::filled(0.0, self.rows));
        for (vector, seed) in self.vectors.iter().zip(0..) {
            sum.iter_mut().zip(vector).for_each(|(sum, entry)| *sum += (2.0 + noise(seed)) * entry);
        }
        let mut size = |vector: &[f64]| action.apply(1, vector, &mut image).map(|()| norm(&image));
        // Entries that are not finite are for the setup to name.
        let is_large = size(&sum)? > ROUNDED_IMAGE * size(&scrambled(&sum))?;
        Ok(!is_large)
    }

    /// Takes the null space out of a thread's `rows` of a batch, or out of all. `sums` is scratch. Collective.
    pub(super) fn project<const N: usize>(
        &self,
        comm: &dyn Communicator,
        rows: Option<&[u32]>,
        x: &mut [[f64; N]],
        sums: &mut Vec<[f64; N]>,
    ) {
        let number = |row: usize| rows.map_or(row, |rows| rows[row] as usize);
        sums.clear();
        sums.resize_to(self.vectors.len() * self.body_count, [0.0; N]);
        for (vector, sums) in self.vectors.iter().zip(sums.chunks_mut(self.body_count)) {
            for (row, x) in x.iter().enumerate().map(|(row, x)| (number(row), x)) {
                let sum = &mut sums[self.body(row)];
                (0..N).for_each(|k| sum[k] += vector[row] * x[k]);
            }
        }
        comm.sum(sums.as_flattened_mut());
        for (vector, sums) in self.vectors.iter().zip(sums.chunks(self.body_count)) {
            for (row, x) in x.iter_mut().enumerate().map(|(row, x)| (number(row), x)) {
                (0..N).for_each(|k| x[k] -= vector[row] * sums[self.body(row)][k]);
            }
        }
    }

    /// Takes it out of each of the caller's `vectors`.
    pub(super) fn project_all(&self, vectors: &mut [f64], loads: Loads) {
        for column in 0..loads.count {
            loads.change(vectors, self.rows, column, |own| {
                self.project::<1>(&Serial, None, own.as_chunks_mut().0, &mut Vec::new());
            });
        }
    }

    /// Likewise, out of a copy.
    pub(super) fn projected(&self, vectors: &[f64], loads: Loads) -> Vec<f64> {
        let mut copy = vectors.iter().copied().to_vec();
        self.project_all(&mut copy, loads);
        copy
    }
}

/// Each entry times a random number. Its energy is then about that of the diagonal alone, in any units.
pub(super) fn scrambled(vector: &[f64]) -> Vec<f64> {
    vector.iter().zip(0..).map(|(entry, row)| entry * noise(NO_GROUP - row)).to_vec()
}

pub(super) fn norm(vector: &[f64]) -> f64 {
    norms(&Serial, [true], vector.as_chunks::<1>().0)[0]
}
