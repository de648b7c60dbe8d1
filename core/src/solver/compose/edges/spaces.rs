//! The gradient and each axis's interpolation, as one matrix with a lane for each.
//!
//! They have nearly one pattern. So each pass over it, in the setup and in the cycle, serves them all.

use super::Edges;
use crate::error::{Error, Result};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Address, Channel, Communicator, Halo, Route, in_pieces};
use crate::survey::Coordinates;

pub(super) const LANES: usize = 4;
/// The gradient's lane. The axes follow it.
pub(super) const GRADIENT: usize = 0;
pub(super) type Lanes = [f64; LANES];

/// Some libraries store all of a cell's couplings. Below this share of a row's largest, they are rounded zeros.
const ROUNDED: f64 = 1e-11;

/// Compressed rows.
pub(super) struct Rows {
    starts: Vec<usize>,
    pub columns: Vec<u32>,
    values: Vec<Lanes>,
}

impl Rows {
    pub fn new() -> Self {
        Self { starts: vec![0], columns: Vec::new(), values: Vec::new() }
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> impl ExactSizeIterator<Item = (usize, &Lanes)> {
        let span = self.starts[row]..self.starts[row + 1];
        self.columns[span.clone()].iter().map(|&column| column as usize).zip(&self.values[span])
    }

    pub fn add_row(&mut self, entries: impl IntoIterator<Item = (usize, Lanes)>) {
        for (column, values) in entries {
            self.columns.add(column as u32);
            self.values.add(values);
        }
        self.starts.add(self.columns.len());
    }

    fn transpose(&self, width: usize) -> Self {
        let mut next = memory::filled(0, width + 1);
        self.columns.iter().for_each(|&column| next[column as usize + 1] += 1);
        (0..width).for_each(|column| next[column + 1] += next[column]);
        let (starts, entries) = (next.iter().copied().to_vec(), self.columns.len());
        let (mut columns, mut values) =
            (memory::filled(0, entries), memory::filled([0.0; LANES], entries));
        for row in 0..self.count() {
            for (column, &own) in self.row(row) {
                (columns[next[column]], values[next[column]]) = (row as u32, own);
                next[column] += 1;
            }
        }
        Self { starts, columns, values }
    }
}

/// One rank's rows. Its columns are the rank's own nodes, and then the `ghosts`.
pub(super) struct Spaces {
    pub by_edge: Rows,
    pub by_node: Rows,
    pub nodes: usize,
    pub ghosts: Vec<Address>,
    pub route: Route,
    pub axes: usize,
}

impl Spaces {
    /// With zeros in the rows that are not free. Collective, as are all that follow.
    pub fn new(
        comm: &dyn Communicator,
        edges: &Edges,
        points: Option<Coordinates<'_>>,
        is_free: &[bool],
    ) -> Result<Self> {
        let (Edges { gradient, interpolation, .. }, rows) = (edges, is_free.len());
        let nodes = gradient.width;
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
            if interpolation.is_empty() { tangents(comm, edges, points)? } else { Vec::new() };
        let axes = tangents.len().max(interleaved * interpolation.len());
        if !(2..LANES).contains(&axes)
            || interpolation.iter().any(|own| own.width != interleaved * nodes)
        {
            return Err(Error::Input(format!(
                "the interpolation or the points do not fit the gradient's {all_nodes} columns: give 2 or 3 \
                 axes, and for each as many columns, in one matrix or in one for each"
            )));
        }

        let ghosts = ghosts_of(
            comm,
            [gradient]
                .into_iter()
                .flat_map(|own| (0..rows).flat_map(|row| own.row(row)))
                .map(|entry| entry.0)
                .chain(
                    interpolation
                        .iter()
                        .flat_map(|own| (0..rows).flat_map(|row| own.row(row)))
                        .map(|entry| node_of(entry.0, interleaved)),
                ),
        );
        let (mut by_edge, mut entries, mut merged) =
            (Rows::new(), Vec::new(), Vec::<(usize, Lanes)>::new());
        let number = |address| number(comm, nodes, &ghosts, address);
        // The gradient of a node on a fixed edge would be cut off, and so have a curl.
        let (route, mut is_cut) =
            (Halo::new(comm, &ghosts).route(), memory::filled(0.0, nodes + ghosts.len()));
        let fixed =
            (0..rows).filter(|&row| !is_free[row]).flat_map(|row| significant(gradient.row(row)));
        fixed.for_each(|(node, _)| is_cut[number(node)] = 1.0);
        let mut channel = route.open::<1>(comm);
        channel.ghosts().as_flattened_mut().copy_from_slice(&is_cut[nodes..]);
        comm.checkpoint();
        channel.scatter().for_each(|(node, [flag])| is_cut[node] += flag);
        let (own, others) = is_cut.split_at_mut(nodes);
        others.copy_from_slice(channel.gather(|node| [own[node]]).as_flattened());
        for row in 0..rows {
            let own = significant(gradient.row(row));
            entries.extend(
                own.clone()
                    .map(|(node, value)| (number(node), GRADIENT, value))
                    .filter(|entry| is_cut[entry.0] == 0.0),
            );
            for (axis, tangent) in tangents.iter().enumerate() {
                entries.extend(
                    own.clone().map(|(node, _)| (number(node), 1 + axis, tangent[row] / 2.0)),
                );
            }
            let largest = interpolation.iter().map(|own| largest(own.row(row))).fold(0.0, f64::max);
            for (first, transfer) in interpolation.iter().enumerate() {
                for &(column, value) in
                    transfer.row(row).iter().filter(|own| own.1.abs() > ROUNDED * largest)
                {
                    let axis = first + column.index as usize % interleaved;
                    entries.push((number(node_of(column, interleaved)), 1 + axis, value));
                }
            }
            entries.sort_unstable_by_key(|entry| entry.0);
            for (node, lane, value) in entries.drain(..).filter(|_| is_free[row]) {
                if merged.last().is_none_or(|last| last.0 != node) {
                    merged.push((node, [0.0; LANES]));
                }
                merged.last_mut().expect("it has just been pushed").1[lane] += value;
            }
            by_edge.add_row(merged.drain(..));
        }
        let by_node = by_edge.transpose(nodes + ghosts.len());
        Ok(Self { by_edge, by_node, nodes, ghosts, route, axes })
    }

    pub fn width(&self) -> usize {
        self.nodes + self.ghosts.len()
    }

    /// Each lane's transpose times `r`.
    pub fn restrict(
        &self,
        threads: usize,
        channel: &mut Channel<LANES>,
        r: &[f64],
        lanes: &mut [Lanes],
    ) {
        in_pieces(threads, lanes, |first, piece| {
            for (sum, node) in piece.iter_mut().zip(first..) {
                let add = |sum: Lanes, (edge, own): (usize, &Lanes)| {
                    std::array::from_fn(|k| sum[k] + own[k] * r[edge])
                };
                *sum = self.by_node.row(node).fold([0.0; LANES], add);
            }
        });
        channel.ghosts().copy_from_slice(&lanes[self.nodes..]);
        for (node, more) in channel.scatter() {
            (0..LANES).for_each(|k| lanes[node][k] += more[k]);
        }
    }

    /// Adds to `x` the images of all `lanes`.
    pub fn prolong(
        &self,
        threads: usize,
        channel: &mut Channel<LANES>,
        lanes: &mut [Lanes],
        x: &mut [f64],
    ) {
        let (own, ghosts) = lanes.split_at_mut(self.nodes);
        ghosts.copy_from_slice(channel.gather(|node| own[node]));
        in_pieces(threads, x, |first, piece| {
            for (x, edge) in piece.iter_mut().zip(first..) {
                let add = |sum: Lanes, (node, own): (usize, &Lanes)| {
                    std::array::from_fn(|k| sum[k] + own[k] * lanes[node][k])
                };
                *x += self.by_edge.row(edge).fold([0.0; LANES], add).iter().sum::<f64>();
            }
        });
    }
}

/// The node of a column, where each has this many in a row.
fn node_of(column: Address, interleaved: usize) -> Address {
    Address::new(column.rank as usize, column.index as usize / interleaved)
}

/// Those of the `nodes` that other ranks own, in order.
fn ghosts_of(comm: &dyn Communicator, nodes: impl Iterator<Item = Address>) -> Vec<Address> {
    let rank = comm.rank() as u32;
    let mut ghosts = nodes.filter(|node| node.rank != rank).to_vec();
    ghosts.sort_unstable();
    ghosts.dedup();
    ghosts
}

fn number(comm: &dyn Communicator, nodes: usize, ghosts: &[Address], node: Address) -> usize {
    match ghosts.is_empty() || node.rank as usize == comm.rank() {
        true => node.index as usize,
        false => nodes + ghosts.partition_point(|&ghost| ghost < node),
    }
}

fn largest(row: &[(Address, f64)]) -> f64 {
    row.iter().fold(0.0, |most, entry| entry.1.abs().max(most))
}

fn significant(row: &[(Address, f64)]) -> impl Iterator<Item = (Address, f64)> + Clone {
    let least = ROUNDED * largest(row);
    row.iter().copied().filter(move |entry| entry.1.abs() > least)
}

/// At the lowest degree, a field's coefficient is the edge's vector times the mean of its two ends.
/// These are that vector's components.
fn tangents(
    comm: &dyn Communicator,
    edges: &Edges,
    points: Option<Coordinates<'_>>,
) -> Result<Vec<Vec<f64>>> {
    let (gradient, rows) = (&edges.gradient, 0..edges.gradient.rows());
    let ends = |row: usize| significant(gradient.row(row));
    if rows.clone().any(|row| ends(row).count() > 2) {
        return Err(Error::Input(
            "the gradient has a row of more than two entries, so its degree is not the lowest: give the interpolation too".into(),
        ));
    } else if edges.tangents.iter().any(|own| own.len() != rows.len()) {
        return Err(Error::Input(
            "a constant field does not fit the matrix's rows: create it with MatCreateVecs".into(),
        ));
    } else if !edges.tangents.is_empty() {
        return Ok(edges.tangents.iter().map(|own| own.iter().copied().to_vec()).collect());
    }
    let Some(Coordinates { dimension, values }) = points else {
        return Err(Error::Coordinates(
            "there is only a gradient: give the vertices' points, or the interpolation".into(),
        ));
    };
    let dimension = comm.largest(if values.is_empty() { 0.0 } else { dimension as f64 }) as usize;
    let ghosts = ghosts_of(comm, rows.clone().flat_map(ends).map(|entry| entry.0));
    let fetched = Halo::new(comm, &ghosts).fetch_rows(comm, values, dimension);
    let coordinate = |node: Address, axis: usize| {
        let at = number(comm, gradient.width, &ghosts, node) * dimension + axis;
        values.get(at).copied().unwrap_or_else(|| fetched[at - values.len()])
    };
    // An edge that has lost an end to the boundary is left to the smoother.
    let component = |row: usize, axis: usize| match ends(row).count() {
        2 => ends(row).map(|(node, value)| value * coordinate(node, axis)).sum(),
        _ => 0.0,
    };
    Ok((0..dimension).map(|axis| rows.clone().map(|row| component(row, axis)).to_vec()).collect())
}
