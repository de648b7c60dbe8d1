//! What the user tells of edge elements.

use crate::error::{Error, Result, catching};
use crate::memory::Collect;
use crate::parallel::{Address, Communicator, Halo};
use crate::survey::Coordinates;
use sprs::SpIndex;
use std::sync::Arc;

/// The nodal spaces are numbered: first the gradients, and then the fields along each axis.
pub(super) const GRADIENT: usize = 0;
pub(super) const LANES: usize = 4;
/// Some libraries store all of a cell's couplings. Below this share of a row's largest, they are rounded zeros.
const ROUNDED: f64 = 1e-11;

/// A matrix that takes nodal functions to edge elements, such as the discrete gradient.
#[derive(Clone, PartialEq)]
pub struct Transfer {
    /// The columns that this rank owns.
    pub(super) width: usize,
    starts: Arc<Vec<usize>>,
    entries: Arc<Vec<(Address, f64)>>,
}

impl Transfer {
    /// A copy of a matrix of this `width`, whose row `i` has the `columns` and `values` from `starts[i]`
    /// up to `starts[i + 1]`.
    ///
    /// # Errors
    /// If the slices are not those of such a matrix.
    pub fn from_csr<Iptr: SpIndex, I: SpIndex>(
        starts: &[Iptr],
        columns: &[I],
        values: &[f64],
        width: usize,
    ) -> Result<Self, Error> {
        catching(|| {
            let starts = starts.iter().map(|own| own.try_index().unwrap_or(usize::MAX)).to_vec();
            let fits = |column: &I| column.try_index().is_some_and(|own| own < width);
            if (starts.first(), starts.last()) != (Some(&0), Some(&values.len()))
                || !starts.is_sorted()
                || columns.len() != values.len()
                || width > i32::MAX as usize
                || !columns.iter().all(fits)
            {
                return Err(Error::Input(format!(
                    "the gradient or the interpolation is malformed: give row starts that ascend to its {} \
                     entries, and column numbers within its {width} columns",
                    values.len()
                )));
            }
            let entries = columns.iter().zip(values).map(|(j, &a)| (Address::new(0, j.index()), a));
            Ok(Self::distributed(width, starts, entries.to_vec()))
        })
    }

    /// From one rank's rows, which are known to be sound. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn distributed(width: usize, starts: Vec<usize>, entries: Vec<(Address, f64)>) -> Self {
        Self { width, starts: starts.into(), entries: entries.into() }
    }

    fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    fn row(&self, row: usize) -> &[(Address, f64)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    fn largest(&self, row: usize) -> f64 {
        self.row(row).iter().fold(0.0, |most, entry| entry.1.abs().max(most))
    }

    /// The entries of a `row` that are not rounded zeros, beside one that is the `largest`.
    fn significant(&self, row: usize, largest: f64) -> impl Iterator<Item = (Address, f64)> {
        self.row(row).iter().copied().filter(move |entry| entry.1.abs() > ROUNDED * largest)
    }

    /// Fails unless it has these `rows`, and is finite.
    fn check(&self, name: &str, rows: usize) -> Result<()> {
        if self.rows() != rows {
            let (given, width) = (self.rows(), self.width);
            Err(Error::Input(format!(
                "the {name} has {given} local rows and {width} columns: give it the matrix's {rows} rows, \
                 and the nodes as its columns"
            )))
        } else if !self.entries.iter().all(|entry| entry.1.is_finite()) {
            Err(Error::Input(format!("the {name} is not finite: check how it is assembled")))
        } else {
            Ok(())
        }
    }
}

impl std::fmt::Debug for Transfer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Transfer")
            .field("rows", &self.rows())
            .field("width", &self.width)
            .finish()
    }
}

/// One rank's part of what ties edge elements to nodal ones.
#[derive(Clone)]
pub struct Edges {
    /// The discrete gradient.
    pub gradient: Transfer,
    /// From nodal vector fields: one for each axis, or one with the axes interleaved. The lowest degree needs none.
    pub interpolation: Vec<Transfer>,
    /// For the lowest degree without points: the gradient times each coordinate.
    pub tangents: Vec<Vec<f64>>,
}

impl Edges {
    /// The gradient's entries in a `row`.
    fn ends(&self, row: usize) -> impl Iterator<Item = (Address, f64)> {
        self.gradient.significant(row, self.gradient.largest(row))
    }

    /// At the lowest degree, a field's coefficient is the edge's vector times the mean of its two ends.
    /// These are that vector's components. Collective.
    fn tangents(
        &self,
        comm: &dyn Communicator,
        points: Option<Coordinates<'_>>,
    ) -> Result<Vec<Vec<f64>>> {
        let rows = 0..self.gradient.rows();
        if rows.clone().any(|row| self.ends(row).count() > 2) {
            return Err(Error::Input(
                "the gradient has a row of more than two entries, so its degree is not the lowest: give the interpolation too".into(),
            ));
        } else if self.tangents.iter().any(|own| own.len() != rows.len()) {
            return Err(Error::Input(
                "a constant field does not fit the matrix's rows: create it with MatCreateVecs"
                    .into(),
            ));
        } else if !self.tangents.is_empty() {
            return Ok(self.tangents.iter().map(|own| own.iter().copied().to_vec()).collect());
        }
        let Some(Coordinates { dimension, values }) = points else {
            return Err(Error::Coordinates(
                "there is only a gradient: give the vertices' points, or the interpolation".into(),
            ));
        };
        // A rank with no nodes may have been told any dimension.
        let axes = comm.largest(if values.is_empty() { 0.0 } else { dimension as f64 }) as usize;
        if values.len() != axes * self.gradient.width {
            return Err(Error::Coordinates(
                "the ranks' coordinates differ in dim: give the same on all".into(),
            ));
        }
        let ghosts = Ghosts::among(
            comm,
            self.gradient.width,
            rows.clone().flat_map(|row| self.ends(row)).map(|end| end.0),
        );
        let fetched = Halo::new(comm, &ghosts.addresses).fetch_rows(comm, values, axes);
        let all = values.iter().copied().chain(fetched).to_vec();
        // An edge that has lost an end to the boundary is left to the smoother.
        let component = |row: usize, axis: usize| match self.ends(row).count() {
            2 => self
                .ends(row)
                .map(|(node, sign)| sign * all[ghosts.number(node) * axes + axis])
                .sum(),
            _ => 0.0,
        };
        Ok((0..axes).map(|axis| rows.clone().map(|row| component(row, axis)).to_vec()).collect())
    }
}

/// The user's matrices, checked, in whichever form they came.
pub(super) struct Input<'a> {
    edges: &'a Edges,
    /// Only where there is no interpolation.
    tangents: Vec<Vec<f64>>,
    /// The columns that each node has in each interpolation.
    interleaved: usize,
    pub axes: usize,
}

impl<'a> Input<'a> {
    /// For a matrix with this many `rows` on this rank. Collective.
    pub fn new(
        comm: &dyn Communicator,
        edges: &'a Edges,
        points: Option<Coordinates<'_>>,
        rows: usize,
    ) -> Result<Self> {
        let (Edges { gradient, interpolation, .. }, nodes) = (edges, edges.gradient.width);
        gradient.check("gradient", rows)?;
        interpolation.iter().try_for_each(|own| own.check("interpolation", rows))?;
        if let Some(own) = points.filter(|own| own.values.len() != own.dimension * nodes) {
            return Err(Error::Coordinates(format!(
                "got {} points, and the gradient has {nodes} local columns: give the point of each of those nodes",
                own.values.len() / own.dimension.max(1)
            )));
        }
        points.map(|own| own.rows_per_point(nodes)).transpose()?;
        let [width, all_nodes] =
            comm.totals([interpolation.iter().map(|own| own.width).sum(), nodes]);
        let interleaved = if interpolation.len() == 1 { width / all_nodes.max(1) } else { 1 };
        let tangents =
            if interpolation.is_empty() { edges.tangents(comm, points)? } else { Vec::new() };
        let axes = tangents.len().max(interleaved * interpolation.len());
        if !(2..LANES).contains(&axes)
            || interpolation.iter().any(|own| own.width != interleaved * nodes)
        {
            return Err(Error::Input(format!(
                "the interpolation or the points do not fit the gradient's {all_nodes} columns: give 2 or 3 \
                 axes, and for each as many columns, in one matrix or in one for each"
            )));
        }
        Ok(Self { edges, tangents, interleaved, axes })
    }

    /// The node, the lane and the value of each entry in a `row`.
    pub fn row(&self, row: usize) -> impl Iterator<Item = (Address, usize, f64)> {
        let (Self { edges, tangents, .. }, step) = (self, self.interleaved);
        let of_ends = edges.ends(row).flat_map(move |(node, value)| {
            let halves = tangents.iter().map(move |tangent| tangent[row] / 2.0);
            [value]
                .into_iter()
                .chain(halves)
                .zip(GRADIENT..)
                .map(move |(own, lane)| (node, lane, own))
        });
        let largest = edges.interpolation.iter().map(|own| own.largest(row)).fold(0.0, f64::max);
        let of_fields =
            edges.interpolation.iter().zip(GRADIENT + 1..).flat_map(move |(own, first)| {
                own.significant(row, largest).map(move |(Address { rank, index }, value)| {
                    (
                        Address { rank, index: index / step as u32 },
                        first + index as usize % step,
                        value,
                    )
                })
            });
        of_ends.chain(of_fields)
    }
}

/// Other ranks' nodes, which are numbered after this rank's own.
pub(super) struct Ghosts {
    rank: u32,
    first: usize,
    /// Ascending.
    pub addresses: Vec<Address>,
}

impl Ghosts {
    /// Those among the `nodes`, on a rank that `owns` this many.
    pub fn among(
        comm: &dyn Communicator,
        owns: usize,
        nodes: impl Iterator<Item = Address>,
    ) -> Self {
        let (rank, is_alone) = (comm.rank() as u32, comm.size() == 1);
        let mut addresses =
            if is_alone { Vec::new() } else { nodes.filter(|node| node.rank != rank).to_vec() };
        addresses.sort_unstable();
        addresses.dedup();
        Self { rank, first: owns, addresses }
    }

    pub fn number(&self, node: Address) -> usize {
        match node.rank == self.rank {
            true => node.index as usize,
            false => self.first + self.addresses.partition_point(|&ghost| ghost < node),
        }
    }
}
