//! The point and the component of each row of the finest level.

use super::SMALL_SAMPLE;
use super::{Candidates, Point};
use crate::error::{Error, Result};
use crate::matrix::{Csr, sample};
use crate::memory::{Collect, Grow};
use crate::parallel::{Communicator, Redistribution};
use std::borrow::Cow;

/// The most components of a vector problem.
pub const MAX_COMPONENTS: usize = 32;

/// One rank's points, as the caller has them: one for each row, or for each block of rows.
#[derive(Clone, Copy)]
pub struct Coordinates<'a> {
    /// The numbers for each point.
    pub dimension: usize,
    /// One point after another.
    pub values: &'a [f64],
}

impl Coordinates<'_> {
    /// Checks the coordinates of this many `rows`, and returns the number that share each point.
    pub fn rows_per_point(self, rows: usize) -> Result<usize> {
        let Self { dimension, values: coordinates } = self;
        if !(1..=3).contains(&dimension) {
            return Err(Error::Dimension(dimension as i64));
        }
        let count = coordinates.len() / dimension;
        let block = rows.checked_div(count).unwrap_or(1);
        if count * block != rows
            || !(1..=MAX_COMPONENTS).contains(&block)
            || count * dimension != coordinates.len()
        {
            return Err(Error::PointCount { points: count, rows });
        }
        match coordinates.iter().position(|x| !x.is_finite()) {
            Some(at) => Err(Error::NonFiniteCoordinate(at / dimension)),
            None => Ok(block),
        }
    }
}

pub(crate) struct Points<'a> {
    pub rows: usize,
    pub dimension: usize,
    /// `dimension` numbers for each row; empty until they are made up, if none were given.
    pub coordinates: Cow<'a, [f64]>,
    /// If not empty, the polynomials are evaluated at these coordinates instead.
    pub smoothed: Vec<f64>,
    /// The component of each row; empty if all have the first.
    pub components: Cow<'a, [u8]>,
    /// Candidates for the smooth errors, in place of each component's constant.
    pub vectors: Cow<'a, Candidates>,
    /// `None` until the components are known.
    pub(super) counted: Option<usize>,
}

impl<'a> Points<'a> {
    /// Checks the caller's input. Without `coordinates`, the matrix's `block_size` tells the
    /// components apart, unless they are given. Collective.
    pub fn new(
        comm: &dyn Communicator,
        matrix: &Csr<'_>,
        coordinates: Option<Coordinates<'a>>,
        components: Option<&'a [u8]>,
        block_size: usize,
    ) -> Result<Self> {
        let rows = matrix.rows();
        if let Some(given) = components.map(<[u8]>::len).filter(|&given| given != rows) {
            return Err(Error::Components(format!(
                "got {given} components for {rows} local rows: give one per row"
            )));
        }
        let mut points = Self {
            rows,
            dimension: coordinates.map_or(1, |given| given.dimension),
            coordinates: coordinates.map_or(&[][..], |given| given.values).into(),
            smoothed: Vec::new(),
            components: components.unwrap_or_default().into(),
            vectors: Cow::default(),
            counted: None,
        };
        if let Some(given) = coordinates {
            points.expand(matrix, given.rows_per_point(rows)?);
        }
        if coordinates.is_none() && !comm.any(components.is_some()) {
            points.components = super::components_of_matrix(comm, matrix, block_size).into();
        }
        // A rank with no rows may have been told any dimension.
        let dimension = comm.largest(if rows > 0 { points.dimension as f64 } else { 1.0 }) as usize;
        if rows > 0 && dimension != points.dimension {
            return Err(Error::Coordinates(
                "the ranks' coordinates differ in dim: give the same on all".into(),
            ));
        }
        let named = points.components.iter().max().map_or(0, |&last| usize::from(last) + 1);
        let named = comm.largest(named as f64) as usize;
        let counted = (named > 0 || coordinates.is_none()).then_some(named.max(1));
        Ok(Self { dimension, counted, ..points })
    }

    /// Repeats each point for the `block` rows that share it.
    fn expand(&mut self, matrix: &Csr<'_>, block: usize) {
        if block == 1 {
            return;
        }
        let (rows, count) = (self.rows, self.rows / block);
        let interleaved = |row: usize| (row / block, row % block);
        let stacked = |row: usize| (row % count, row / count);
        // Of the two usual orders, the true one puts coupled rows close together.
        let reach = |place: &dyn Fn(usize) -> (usize, usize)| -> f64 {
            let pairs = sample(rows, SMALL_SAMPLE)
                .flat_map(|row| matrix.entries(row).map(move |(j, _)| (row, j)));
            let ends = pairs.map(|(i, j)| (self.point(place(i).0), self.point(place(j).0)));
            ends.map(|(a, b)| (0..3).map(|axis| (a[axis] - b[axis]).powi(2)).sum::<f64>()).sum()
        };
        let place: &dyn Fn(usize) -> (usize, usize) =
            if reach(&stacked) < reach(&interleaved) { &stacked } else { &interleaved };
        self.coordinates = self.flatten(|row| self.point(place(row).0)).into();
        if self.components.is_empty() {
            self.components = (0..rows).map(|row| place(row).1 as u8).to_vec().into();
        }
    }

    /// Each row's `point`, in the form of [`Self::coordinates`].
    pub(super) fn flatten(&self, point: impl Fn(usize) -> Point) -> Vec<f64> {
        let mut all = crate::memory::populated(self.rows * self.dimension);
        (0..self.rows).for_each(|row| all.extend(point(row).into_iter().take(self.dimension)));
        all
    }

    #[inline(always)]
    fn pad(&self, coordinates: &[f64], row: usize) -> Point {
        match *coordinates.get(row * self.dimension..(row + 1) * self.dimension).unwrap_or_default()
        {
            [x, y, z] => [x, y, z],
            [x, y] => [x, y, 0.0],
            [x, ..] => [x, 0.0, 0.0],
            [] => [0.0; 3],
        }
    }

    #[inline(always)]
    pub fn point(&self, row: usize) -> Point {
        self.pad(&self.coordinates, row)
    }

    /// Where a row's polynomials are evaluated.
    #[inline(always)]
    pub fn smoothed_point(&self, row: usize) -> Point {
        self.pad(if self.smoothed.is_empty() { &self.coordinates } else { &self.smoothed }, row)
    }

    #[inline(always)]
    pub fn component(&self, row: usize) -> u8 {
        self.components.get(row).copied().unwrap_or(0)
    }

    pub fn component_count(&self) -> usize {
        self.counted.unwrap_or(1)
    }

    /// The points that `redistribution` brings to this rank.
    pub fn redistribute(&self, comm: &dyn Communicator, redistribution: &Redistribution) -> Self {
        let carry = |numbers: &[f64]| {
            let words = redistribution.halo.fetch(comm, |row, words| {
                let point = numbers.iter().skip(row * self.dimension).take(self.dimension);
                words.add_all(point.map(|x| x.to_bits()));
            });
            words.into_iter().map(f64::from_bits).to_vec()
        };
        let components =
            redistribution.halo.fetch(comm, |row, words| words.add(self.component(row).into()));
        Self {
            rows: redistribution.origins.len(),
            coordinates: carry(&self.coordinates).into(),
            smoothed: carry(&self.smoothed),
            components: components.into_iter().map(|word| word as u8).to_vec().into(),
            vectors: Cow::Owned(Candidates {
                values: redistribution.halo.fetch_rows(
                    comm,
                    &self.vectors.values,
                    self.vectors.count,
                ),
                ..*self.vectors
            }),
            ..*self
        }
    }
}
