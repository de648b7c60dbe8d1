//! First guesses from earlier solutions, by projection onto their span (Fischer, 1998).
//!
//! The guess has the least error in energy if the matrix is definite, and else the least residual.

use crate::error::Result;
use crate::krylov::{Linear, Vector};
use crate::options::Options;
use faer::Mat;
use r3mg_gpu as gpu;
use std::collections::VecDeque;
use std::sync::Mutex;

/// The solutions that are kept where many solves are expected. A source that moves smoothly gains
/// little from more, and each costs ten passes over a vector in every solve.
const USUAL: usize = 16;

impl Options {
    /// The number of earlier solutions to keep.
    pub(crate) fn recycled(&self) -> usize {
        let earlier = self.expected_solves.map_or(0, |solves| solves - 1);
        self.recycle.unwrap_or(earlier.min(USUAL))
    }
}

/// The earlier solutions on the host, and on a device. No lock is waited for: a solve that finds its
/// basis in use does without.
#[derive(Default)]
pub(super) struct Recycled {
    pub on_host: Mutex<Basis<[[f64; 1]]>>,
    pub on_device: Mutex<Basis<gpu::Vector>>,
}

impl Recycled {
    /// Gives them up, to the solver of a new matrix.
    pub fn hand_on(&self) -> Self {
        fn taken<V: ?Sized>(own: &Mutex<Basis<V>>) -> Mutex<Basis<V>> {
            let basis = own.try_lock().map(|mut own| std::mem::take(&mut *own));
            Mutex::new(Basis { is_stale: true, ..basis.unwrap_or_default() })
        }
        Self { on_host: taken(&self.on_host), on_device: taken(&self.on_device) }
    }
}

/// An orthonormal basis of the latest solutions.
pub(super) struct Basis<V: ?Sized> {
    pairs: Vec<Pair<V>>,
    /// Each solution's coefficients, oldest first. Those that are left out are zero.
    solutions: VecDeque<Vec<f64>>,
    /// The inner product is that of the matrix times this sign, or without one that of the images.
    sign: Option<f64>,
    /// The matrix has changed since the images were formed.
    is_stale: bool,
}

struct Pair<V: ?Sized> {
    x: Box<V>,
    /// `A x`.
    image: Box<V>,
}

impl<V: ?Sized> Default for Basis<V> {
    fn default() -> Self {
        Self { pairs: Vec::new(), solutions: VecDeque::new(), sign: None, is_stale: true }
    }
}

fn dot<V: Vector<1> + ?Sized>(a: &V, b: &V) -> f64 {
    a.local_dot(b)[0]
}

fn copy<V: Vector<1> + ?Sized>(x: &V) -> Box<V> {
    let mut copy = x.zeros_like();
    copy.assign(x);
    copy
}

impl<V: Vector<1> + ?Sized> Basis<V> {
    /// Those of the vector whose `image` this is.
    fn coefficients(&self, image: &V) -> Vec<f64> {
        let along = |pair: &Pair<V>| match self.sign {
            Some(sign) => sign * dot(&*pair.x, image),
            None => dot(&*pair.image, image),
        };
        self.pairs.iter().map(along).collect()
    }

    /// Adds these multiples of the basis to `x`, and of its images to `image`.
    fn combine(&self, factors: &[f64], unit: f64, x: Option<&mut V>, image: Option<&mut V>) {
        let terms = || self.pairs.iter().zip(factors).map(|(pair, factor)| (pair, [unit * factor]));
        x.into_iter().for_each(|x| terms().for_each(|(own, c)| x.add_scaled(c, &own.x)));
        image.into_iter().for_each(|y| terms().for_each(|(own, c)| y.add_scaled(c, &own.image)));
    }

    /// Forms the images again if they are stale, for a matrix that `is_definite` or not.
    pub fn follow(&mut self, multiply: &mut Linear<'_, V>, is_definite: bool) -> Result<()> {
        if !self.is_stale && self.sign.is_some() == is_definite {
            return Ok(());
        }
        let Self { pairs, solutions, .. } = std::mem::take(self);
        self.sign = is_definite.then_some(1.0);
        let columns = pairs.into_iter().map(|old| self.absorb(multiply, old.x));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        for old in solutions {
            let mut new = vec![0.0; self.pairs.len()];
            for (column, factor) in columns.iter().zip(old) {
                new.iter_mut().zip(column).for_each(|(sum, entry)| *sum += factor * entry);
            }
            self.solutions.push_back(new);
        }
        self.is_stale = false;
        Ok(())
    }

    /// Improves the guess `x` for the load `b`, unless that would raise its residual.
    pub fn improve(&self, multiply: &mut Linear<'_, V>, b: &V, x: &mut V) -> Result<()> {
        if self.pairs.is_empty() {
            return Ok(());
        }
        let mut r = b.zeros_like();
        if x.local_largest() != [0.0] {
            multiply(x, &mut r)?;
        }
        r.blend([-1.0], [1.0], b);
        let (before, factors) = (dot(&*r, &r), self.coefficients(&r));
        self.combine(&factors, -1.0, None, Some(&mut r));
        if dot(&*r, &r) < before {
            self.combine(&factors, 1.0, Some(x), None);
        }
        Ok(())
    }

    /// Takes in the solution `x` of the load `b`, and forgets all but the latest `most`.
    pub fn add(&mut self, multiply: &mut Linear<'_, V>, b: &V, x: &V, most: usize) -> Result<()> {
        // Only the part that is new is multiplied, or cancellation would spoil its image.
        let (known, mut new) = (self.coefficients(b), copy(x));
        self.combine(&known, -1.0, Some(&mut new), None);
        let mut all = self.absorb(multiply, new)?;
        all.iter_mut().zip(known).for_each(|(sum, known)| *sum += known);
        if all.iter().all(|entry| entry.is_finite()) {
            self.solutions.push_back(all);
        }
        self.solutions.drain(..self.solutions.len().saturating_sub(most));
        if self.pairs.len() > most {
            self.drop_one();
        }
        Ok(())
    }

    /// Extends the basis by what is new in `x`, and returns the coefficients of that vector.
    fn absorb(&mut self, multiply: &mut Linear<'_, V>, mut x: Box<V>) -> Result<Vec<f64>> {
        let mut image = x.zeros_like();
        multiply(&x, &mut image)?;
        if self.pairs.is_empty() {
            self.sign = self.sign.map(|_| dot(&*x, &image).signum());
        }
        let mut factors = self.coefficients(&image);
        self.combine(&factors, -1.0, Some(&mut x), Some(&mut image));
        let square = self.sign.map_or_else(|| dot(&*image, &image), |sign| sign * dot(&*x, &image));
        // What has all but cancelled is no longer orthogonal to the rest.
        if square.is_normal() && square > 1e-8 * factors.iter().map(|own| own * own).sum::<f64>() {
            x.scale([square.sqrt().recip()]);
            image.scale([square.sqrt().recip()]);
            factors.push(square.sqrt());
            self.pairs.push(Pair { x, image });
        }
        Ok(factors)
    }

    /// Reflects the basis so that its last vector is in none of the solutions, and drops that.
    fn drop_one(&mut self) {
        let (count, last) = (self.pairs.len(), self.pairs.len() - 1);
        self.solutions.iter_mut().for_each(|own| own.resize(count, 0.0));
        let all = Mat::from_fn(count, self.solutions.len(), |i, j| self.solutions[j][i]);
        let mut normal: Vec<f64> = all.qr().compute_Q().col(last).iter().copied().collect();
        normal[last] += normal[last].signum();
        let factor = -2.0 / normal.iter().map(|entry| entry * entry).sum::<f64>();
        let [mut x, mut image] = [(); 2].map(|()| self.pairs[0].x.zeros_like());
        self.combine(&normal, factor, Some(&mut x), Some(&mut image));
        self.pairs.pop();
        for (pair, &entry) in self.pairs.iter_mut().zip(&normal) {
            pair.x.add_scaled([entry], &x);
            pair.image.add_scaled([entry], &image);
        }
        for own in &mut self.solutions {
            let overlap = factor * own.iter().zip(&normal).map(|(a, b)| a * b).sum::<f64>();
            own.iter_mut().zip(&normal).for_each(|(own, entry)| *own += overlap * entry);
            own.pop();
        }
    }
}
