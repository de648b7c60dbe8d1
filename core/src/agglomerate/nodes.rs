//! The things that a level agglomerates: points on the finest level, boxes on the others.

use crate::matrix::{NO_GROUP, span};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Communicator, Redistribution, Words};
use crate::survey::{Bounds, Points};
use std::ops::Range;

/// A level's rows, as runs of consecutive rows that have one place and are never parted.
pub(crate) trait Nodes: Sized {
    fn count(&self) -> usize;
    fn rows(&self, node: usize) -> Range<usize>;
    fn node_of(&self, row: usize) -> usize;
    fn bounds(&self, node: usize) -> Bounds;
    fn component(&self, row: usize) -> u8;
    /// A row's coefficient in the function that is one everywhere.
    fn constant(&self, row: usize) -> f64;
    /// The sum of the finest level's diagonal over the node, given this level's row `scale`.
    fn mass(&self, node: usize, scale: &[f64]) -> f64;
    /// The factor that gives a row's basis function values of about one.
    fn amplitude(&self, row: usize, scale: &[f64]) -> f64;
    /// The group of rows at one place that each row is in, and the number of such *point blocks*.
    fn point_blocks(&self, scale: &[f64]) -> (Vec<u32>, usize);
    /// A row's coefficients in the candidate vectors, if there are any.
    fn candidates(&self, row: usize) -> &[f64];
    /// The nodes that `redistribution` brings to this rank.
    fn redistribute(&self, comm: &dyn Communicator, redistribution: &Redistribution) -> Self;
}

/// Like [`Nodes::point_blocks`], where the rows at a point need not stay together.
pub(crate) fn single_rows(scale: &[f64]) -> (Vec<u32>, usize) {
    let mut count = 0;
    let label = |&scale: &f64| {
        count += u32::from(scale != 0.0);
        if scale != 0.0 { count - 1 } else { NO_GROUP }
    };
    (scale.iter().map(label).to_vec(), count as usize)
}

impl Nodes for Points<'_> {
    fn count(&self) -> usize {
        self.rows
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
        Points::component(self, row)
    }
    #[inline(always)]
    fn constant(&self, _: usize) -> f64 {
        1.0
    }
    #[inline(always)]
    fn mass(&self, node: usize, scale: &[f64]) -> f64 {
        scale[node].powi(-2)
    }
    #[inline(always)]
    fn amplitude(&self, _: usize, _: &[f64]) -> f64 {
        1.0
    }

    fn point_blocks(&self, scale: &[f64]) -> (Vec<u32>, usize) {
        Points::point_blocks(self, scale)
    }

    #[inline(always)]
    fn candidates(&self, row: usize) -> &[f64] {
        self.vectors.row(row)
    }

    fn redistribute(&self, comm: &dyn Communicator, redistribution: &Redistribution) -> Self {
        Points::redistribute(self, comm, redistribution)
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
    pub constants: Vec<f64>,
    /// For each row, its coefficient in each of the `polynomials` of its box.
    pub coefficients: Vec<f64>,
    pub polynomials: usize,
}

impl Boxes {
    /// None yet, with room for this many `boxes` and `rows`.
    pub fn reserved(polynomials: usize, boxes: usize, rows: usize) -> Self {
        Self {
            starts: vec![0],
            bounds: memory::reserved(boxes),
            masses: memory::reserved(boxes),
            owners: memory::reserved(rows),
            components: memory::reserved(rows),
            constants: memory::reserved(rows),
            coefficients: memory::reserved(rows * polynomials),
            polynomials,
        }
    }

    /// Adds a row to the box that the next [`Self::end_box`] ends.
    pub fn push_row(
        &mut self,
        component: u8,
        constant: f64,
        coefficients: impl Iterator<Item = f64>,
    ) {
        self.owners.add(self.bounds.len() as u32);
        self.components.add(component);
        self.constants.add(constant);
        self.coefficients.add_all(coefficients);
    }

    pub fn end_box(&mut self, bounds: Bounds, mass: f64) {
        self.starts.add(self.owners.len() as u32);
        self.bounds.add(bounds);
        self.masses.add(mass);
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
    fn constant(&self, row: usize) -> f64 {
        self.constants[row]
    }
    fn mass(&self, node: usize, _: &[f64]) -> f64 {
        self.masses[node]
    }
    fn amplitude(&self, row: usize, scale: &[f64]) -> f64 {
        scale[row] * self.masses[self.node_of(row)].sqrt()
    }

    fn point_blocks(&self, _: &[f64]) -> (Vec<u32>, usize) {
        (self.owners.iter().copied().to_vec(), self.count())
    }

    fn candidates(&self, row: usize) -> &[f64] {
        self.coefficients(row)
    }

    fn redistribute(&self, comm: &dyn Communicator, redistribution: &Redistribution) -> Self {
        let records = redistribution.halo.fetch(comm, |row, words| {
            let node = self.node_of(row);
            let last = row + 1 == self.rows(node).end;
            words.add_all([
                self.components[row].into(),
                u64::from(last),
                self.constants[row].to_bits(),
            ]);
            words.add_all(self.coefficients(row).iter().map(|x| x.to_bits()));
            if last {
                let Bounds { low, high } = self.bounds[node];
                words.add_all(
                    low.into_iter().chain(high).chain([self.masses[node]]).map(f64::to_bits),
                );
            }
        });
        let (mut boxes, mut words) =
            (Self::reserved(self.polynomials, 0, redistribution.origins.len()), Words(&records));
        for _ in &redistribution.origins {
            let (component, last) = (words.word() as u8, words.word() != 0);
            let constant = words.real();
            boxes.push_row(component, constant, (0..self.polynomials).map(|_| words.real()));
            if last {
                let [low, high] = [(); 2].map(|()| [(); 3].map(|()| words.real()));
                boxes.end_box(Bounds { low, high }, words.real());
            }
        }
        boxes
    }
}
