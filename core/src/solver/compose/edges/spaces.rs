//! The gradient and each axis's interpolation, as one matrix with a lane for each.
//!
//! They have nearly one pattern. So each pass over it, in the setup and in the cycle, serves them all.

use super::Edges;
use super::input::{GRADIENT, Ghosts, Input, LANES};
use crate::error::Result;
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Address, Channel, Communicator, Halo, Route, in_pieces};
use crate::survey::Coordinates;

pub(super) type Lanes = [f64; LANES];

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
        let (input, nodes, rows) = (
            Input::new(comm, edges, points, is_free.len())?,
            edges.gradient.width,
            0..is_free.len(),
        );
        let ghosts = Ghosts::among(
            comm,
            nodes,
            rows.clone().flat_map(|row| input.row(row)).map(|entry| entry.0),
        );
        let route = Halo::new(comm, &ghosts.addresses).route();

        // The gradient of a node on a fixed edge would be cut off, and so have a curl.
        let mut is_cut = memory::filled([0.0], nodes + ghosts.addresses.len());
        let fixed = rows.clone().filter(|&row| !is_free[row]).flat_map(|row| input.row(row));
        fixed
            .filter(|entry| entry.1 == GRADIENT)
            .for_each(|(node, ..)| is_cut[ghosts.number(node)] = [1.0]);
        let mut channel = route.open(comm);
        comm.checkpoint();
        add_up(&mut channel, &mut is_cut);
        spread(&mut channel, &mut is_cut);

        let (mut by_edge, mut entries) = (Rows::new(), Vec::new());
        for row in rows {
            let numbered =
                input.row(row).map(|(node, lane, value)| (ghosts.number(node), lane, value));
            entries.clear();
            entries.extend(numbered.filter(|&(node, lane, _)| {
                is_free[row] && (lane != GRADIENT || is_cut[node] == [0.0])
            }));
            entries.sort_unstable_by_key(|entry| entry.0);
            by_edge.add_row(entries.chunk_by(|a, b| a.0 == b.0).map(|run| {
                let mut lanes = [0.0; LANES];
                run.iter().for_each(|&(_, lane, value)| lanes[lane] += value);
                (run[0].0, lanes)
            }));
        }
        let by_node = by_edge.transpose(is_cut.len());
        Ok(Self { by_edge, by_node, nodes, ghosts: ghosts.addresses, route, axes: input.axes })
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
        add_up(channel, lanes);
    }

    /// Adds to `x` the images of all `lanes`.
    pub fn prolong(
        &self,
        threads: usize,
        channel: &mut Channel<LANES>,
        lanes: &mut [Lanes],
        x: &mut [f64],
    ) {
        spread(channel, lanes);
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

/// Adds the last entries of `values`, which are the ghosts', to those of their owners.
pub(super) fn add_up<const N: usize>(channel: &mut Channel<N>, values: &mut [[f64; N]]) {
    let ghosts = channel.ghosts();
    ghosts.copy_from_slice(&values[values.len() - ghosts.len()..]);
    for (node, more) in channel.scatter() {
        (0..N).for_each(|k| values[node][k] += more[k]);
    }
}

/// Sets them to those of their owners.
fn spread<const N: usize>(channel: &mut Channel<N>, values: &mut [[f64; N]]) {
    let (own, ghosts) = values.split_at_mut(values.len() - channel.ghosts().len());
    ghosts.copy_from_slice(channel.gather(|node| own[node]));
}
