//! The things that a level agglomerates: points on the finest level, boxes on the others.

use super::{Bounds, Point};
use crate::matrix::span;
use crate::parallel::{Communicator, Migration, Words};
use std::borrow::Cow;
use std::ops::Range;

/// A level's rows, as runs of consecutive rows that have one place and are never parted.
pub(crate) trait Nodes: Sized {
    fn count(&self) -> usize;
    fn rows(&self, node: usize) -> Range<usize>;
    fn node_of(&self, row: usize) -> usize;
    fn bounds(&self, node: usize) -> Bounds;
    fn component(&self, row: usize) -> u8;
    /// The sum of the finest level's diagonal over the node, given this level's row `scale`.
    fn mass(&self, node: usize, scale: &[f64]) -> f64;
    /// The factor that gives a row's basis function values of about one.
    fn amplitude(&self, row: usize, scale: &[f64]) -> f64;
    /// The nodes that `migration` brings to this rank.
    fn migrate(&self, comm: &dyn Communicator, migration: &Migration) -> Self;
}

/// One point for each row.
pub(crate) struct Points<'a> {
    pub dimension: usize,
    /// `dimension` numbers for each row.
    pub coordinates: Cow<'a, [f64]>,
    /// The component of each row; empty if there is just one or they are not known yet.
    pub components: Cow<'a, [u8]>,
    pub component_count: usize,
}

impl Points<'_> {
    #[inline(always)]
    pub fn point(&self, row: usize) -> Point {
        match self.coordinates[row * self.dimension..][..self.dimension] {
            [x, y, z] => [x, y, z],
            [x, y] => [x, y, 0.0],
            [x, ..] => [x, 0.0, 0.0],
            [] => [0.0; 3],
        }
    }
}

impl Nodes for Points<'_> {
    fn count(&self) -> usize {
        self.coordinates.len() / self.dimension
    }
    #[inline(always)]
    fn rows(&self, node: usize) -> Range<usize> {
        node..node + 1
    }
    #[inline(always)]
    fn node_of(&self, row: usize) -> usize {
        row
    }
    #[inline(always)]
    fn bounds(&self, node: usize) -> Bounds {
        Bounds::at(self.point(node))
    }
    #[inline(always)]
    fn component(&self, row: usize) -> u8 {
        self.components.get(row).copied().unwrap_or(0)
    }
    #[inline(always)]
    fn mass(&self, node: usize, scale: &[f64]) -> f64 {
        scale[node].powi(-2)
    }
    #[inline(always)]
    fn amplitude(&self, _: usize, _: &[f64]) -> f64 {
        1.0
    }

    fn migrate(&self, comm: &dyn Communicator, migration: &Migration) -> Self {
        let records = migration.halo.fetch(comm, |row, words| {
            words.push(self.component(row).into());
            words.extend(self.point(row)[..self.dimension].iter().map(|x| x.to_bits()));
        });
        let records = records.chunks(1 + self.dimension);
        let components = records.clone().map(|record| record[0] as u8).collect();
        let coordinates =
            records.flat_map(|record| &record[1..]).map(|&x| f64::from_bits(x)).collect();
        Self { coordinates, components, ..*self }
    }
}

/// The agglomerates of the level above, each with one row for each of its basis functions.
pub(crate) struct Boxes {
    /// The first row of each box, and the end of the last.
    pub starts: Vec<u32>,
    pub bounds: Vec<Bounds>,
    pub masses: Vec<f64>,
    /// The box of each row.
    pub owners: Vec<u32>,
    pub components: Vec<u8>,
    /// For each row, its coefficient in each of the `polynomials` of its box.
    pub coefficients: Vec<f64>,
    pub polynomials: usize,
}

impl Boxes {
    pub fn new(polynomials: usize) -> Self {
        let (bounds, masses, owners, components, coefficients) = Default::default();
        Self { starts: vec![0], bounds, masses, owners, components, coefficients, polynomials }
    }

    /// Adds a row to the box that the next [`Self::end_box`] ends.
    pub fn push_row(&mut self, component: u8, coefficients: impl Iterator<Item = f64>) {
        self.owners.push(self.bounds.len() as u32);
        self.components.push(component);
        self.coefficients.extend(coefficients);
    }

    pub fn end_box(&mut self, bounds: Bounds, mass: f64) {
        self.starts.push(self.owners.len() as u32);
        self.bounds.push(bounds);
        self.masses.push(mass);
    }

    pub fn coefficients(&self, row: usize) -> &[f64] {
        &self.coefficients[row * self.polynomials..][..self.polynomials]
    }
}

impl Nodes for Boxes {
    fn count(&self) -> usize {
        self.bounds.len()
    }
    fn rows(&self, node: usize) -> Range<usize> {
        span(&self.starts, node)
    }
    fn node_of(&self, row: usize) -> usize {
        self.owners[row] as usize
    }
    fn bounds(&self, node: usize) -> Bounds {
        self.bounds[node]
    }
    fn component(&self, row: usize) -> u8 {
        self.components[row]
    }
    fn mass(&self, node: usize, _: &[f64]) -> f64 {
        self.masses[node]
    }
    fn amplitude(&self, row: usize, scale: &[f64]) -> f64 {
        scale[row] * self.masses[self.node_of(row)].sqrt()
    }

    fn migrate(&self, comm: &dyn Communicator, migration: &Migration) -> Self {
        let records = migration.halo.fetch(comm, |row, words| {
            let node = self.node_of(row);
            let last = row + 1 == self.rows(node).end;
            words.extend([self.components[row].into(), u64::from(last)]);
            words.extend(self.coefficients(row).iter().map(|x| x.to_bits()));
            if last {
                let Bounds { low, high } = self.bounds[node];
                words.extend(
                    low.into_iter().chain(high).chain([self.masses[node]]).map(f64::to_bits),
                );
            }
        });
        let (mut boxes, mut words) = (Self::new(self.polynomials), Words(&records));
        for _ in &migration.origins {
            let (component, last) = (words.word() as u8, words.word() != 0);
            boxes.push_row(component, (0..self.polynomials).map(|_| words.real()));
            if last {
                let [low, high] = [(); 2].map(|()| [(); 3].map(|()| words.real()));
                boxes.end_box(Bounds { low, high }, words.real());
            }
        }
        boxes
    }
}
