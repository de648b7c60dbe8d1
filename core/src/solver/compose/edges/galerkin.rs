//! The nodal matrices `Tᵀ A T`, for all the lanes of `T` in one pass.

use super::input::{GRADIENT, LANES};
use super::spaces::{Lanes, Rows, Spaces, add_up};
use crate::matrix::simd::{Isa, vectorized};
use crate::matrix::{Csr, Operator, OperatorBuilder};
use crate::memory::{self, Collect, Grow};
use crate::options::Kernels;
use crate::parallel::{Address, Communicator, Halo, Words, in_pieces};
use std::array::from_fn;
use std::collections::BTreeMap;

/// A nodal function with less than this share of the energy that the diagonal gives it has only what
/// rounding has left, as a gradient has where nothing conducts. It is left out.
const NULL_ENERGY: f64 = 1e-13;
/// Each diagonal entry is raised by the first share of that energy, so that rounding leaves it definite.
/// Beside a function that is left out it is the second, or a floating conductor's potential would blow
/// up the residual's rounding errors.
const SHIFTS: [f64; 2] = [1e-14, 1e-9];
/// Below this share, the matrix nearly annihilates a function.
const SMALL_ENERGY: f64 = 0.1;

/// A sparse vector that is being added up.
struct Accumulator {
    sums: Vec<Lanes>,
    is_touched: Vec<bool>,
    /// The first `count` are in use.
    touched: Vec<u32>,
    count: usize,
}

impl Accumulator {
    fn new(len: usize) -> Self {
        let (sums, is_touched) = (memory::filled([0.0; LANES], len), memory::filled(false, len));
        Self { sums, is_touched, touched: memory::filled(0, len + 1), count: 0 }
    }

    #[inline(always)]
    fn add(&mut self, index: usize, term: Lanes) {
        self.touched[self.count] = index as u32;
        self.count += usize::from(!std::mem::replace(&mut self.is_touched[index], true));
        let sum = &mut self.sums[index];
        *sum = from_fn(|k| sum[k] + term[k]);
    }

    #[inline(always)]
    fn drain(&mut self) -> impl Iterator<Item = (usize, Lanes)> {
        self.touched[..std::mem::take(&mut self.count)].iter().map(|&index| {
            self.is_touched[index as usize] = false;
            (index as usize, std::mem::take(&mut self.sums[index as usize]))
        })
    }
}

/// This rank's numbers for nodes: its own, and then others' as they are met.
struct Numbering {
    rank: u32,
    addresses: Vec<Address>,
    ghosts: BTreeMap<Address, usize>,
}

impl Numbering {
    fn number(&mut self, node: Address) -> usize {
        if node.rank == self.rank {
            return node.index as usize;
        }
        *self.ghosts.entry(node).or_insert_with(|| {
            self.addresses.add(node);
            self.addresses.len() - 1
        })
    }

    fn write<'a>(
        &self,
        row: impl ExactSizeIterator<Item = (usize, &'a Lanes)>,
        words: &mut Vec<u64>,
    ) {
        words.add(row.len() as u64);
        for (node, values) in row {
            words.add(self.addresses[node].to_word());
            words.add_all(values.map(f64::to_bits));
        }
    }

    fn read(&mut self, words: &mut Words<'_>) -> Vec<(usize, Lanes)> {
        let count = words.count();
        (0..count)
            .map(|_| (self.number(Address::from_word(words.word())), from_fn(|_| words.real())))
            .to_vec()
    }
}

/// The rows of `Tᵀ A T`, as the parts that this rank and others have added up.
struct Product {
    numbering: Numbering,
    /// This rank's, in pieces of this `length`, one from each thread.
    pieces: Vec<Rows>,
    length: usize,
    /// By ascending node.
    received: Vec<(usize, Vec<(usize, Lanes)>)>,
}

impl Product {
    fn new(
        comm: &dyn Communicator,
        threads: usize,
        operator: &Operator<'_>,
        matrix: &Csr<'_>,
        spaces: &Spaces,
    ) -> Self {
        let addresses = (0..spaces.nodes).map(|node| Address::new(comm.rank(), node)).to_vec();
        let mut numbering =
            Numbering { rank: comm.rank() as u32, addresses, ghosts: BTreeMap::new() };
        spaces.ghosts.iter().for_each(|&ghost| _ = numbering.number(ghost));
        let write = |edge, words: &mut _| numbering.write(spaces.by_edge.row(edge), words);
        let (records, mut of_ghosts) = (operator.halo.fetch(comm, write), Rows::new());
        let mut words = Words(&records);
        operator.ghosts.iter().for_each(|_| of_ghosts.add_row(numbering.read(&mut words)));

        let length = spaces.width().div_ceil(threads).max(1);
        let mut pieces: Vec<Rows> = (0..threads).map(|_| Rows::new()).collect();
        in_pieces(threads, &mut pieces, |first, pieces| {
            for (rows, piece) in pieces.iter_mut().zip(first..) {
                let own = piece * length..spaces.width().min((piece + 1) * length);
                multiply(matrix, spaces, &of_ghosts, own, numbering.addresses.len(), rows);
            }
        });
        let mut product = Self { numbering, pieces, length, received: Vec::new() };
        product.send_to_owners(comm, spaces);
        product
    }

    fn part(&self, node: usize) -> impl ExactSizeIterator<Item = (usize, &Lanes)> {
        self.pieces[node / self.length].row(node % self.length)
    }

    fn send_to_owners(&mut self, comm: &dyn Communicator, spaces: &Spaces) {
        let mut sent = BTreeMap::<usize, Vec<u64>>::new();
        for (ghost, node) in spaces.ghosts.iter().zip(spaces.nodes..) {
            let words = sent.entry(ghost.rank as usize).or_default();
            words.add(ghost.index.into());
            self.numbering.write(self.part(node), words);
        }
        for (_, record) in comm.exchange(sent.into_iter().collect()) {
            let mut words = Words(&record);
            while !words.0.is_empty() {
                self.received.add((words.count(), self.numbering.read(&mut words)));
            }
        }
        self.received.sort_by_key(|row| row.0);
    }

    /// Those of all parts of an owned row.
    fn entries(&self, node: usize) -> impl Iterator<Item = (usize, &Lanes)> {
        let rows = &self.received[self.received.partition_point(|row| row.0 < node)..];
        let others = rows.iter().take_while(move |row| row.0 == node).flat_map(|row| &row.1);
        self.part(node).chain(others.map(|(column, own)| (*column, own)))
    }

    /// The `values` of this rank's nodes, followed by those of all others that it has met.
    fn with_ghosts(&self, comm: &dyn Communicator, mut values: Vec<Lanes>) -> Vec<Lanes> {
        let Numbering { addresses, ghosts, .. } = &self.numbering;
        let halo = Halo::new(comm, &ghosts.keys().copied().to_vec());
        let fetched = halo.fetch_rows(comm, values.as_flattened(), LANES);
        values.resize_to(addresses.len(), [0.0; LANES]);
        ghosts.values().zip(fetched.as_chunks().0).for_each(|(&node, own)| values[node] = *own);
        values
    }
}

/// The matrix of each lane, and the share of the gradients that the matrix nearly annihilates. `matrix`
/// has the rows of the `operator`, with its ghosts' columns after their own. Collective, as is all here.
pub(super) fn products(
    comm: &dyn Communicator,
    threads: usize,
    operator: &Operator<'_>,
    matrix: &Csr<'_>,
    spaces: &Spaces,
) -> (Vec<Operator<'static>>, f64) {
    let product = Product::new(comm, threads, operator, matrix, spaces);
    let usual = diagonal_energies(comm, operator, spaces);
    let share = |node: usize| -> Lanes {
        let diagonal = || product.entries(node).filter(|own| own.0 == node);
        from_fn(|k| diagonal().map(|own| own.1[k]).sum::<f64>() / usual[node][k])
    };
    let shares = product.with_ghosts(comm, (0..spaces.nodes).map(share).to_vec());
    let of_gradients =
        shares[..spaces.nodes].iter().map(|own| own[GRADIENT]).filter(|own| own.is_finite());
    let [small, all] = comm.totals([
        of_gradients.clone().filter(|&own| own < SMALL_ENERGY).count(),
        of_gradients.count(),
    ]);

    let expected = product.pieces.iter().map(|own| own.columns.len()).sum();
    let mut built: Vec<_> =
        (0..=spaces.axes).map(|_| OperatorBuilder::new(comm, expected)).collect();
    let mut row = Accumulator::new(shares.len());
    for node in 0..spaces.nodes {
        let mut borders_null = [false; LANES];
        for (column, &values) in product.entries(node) {
            row.add(column, values);
            (0..LANES).for_each(|k| borders_null[k] |= shares[column][k] <= NULL_ENERGY);
        }
        row.add(node, from_fn(|k| SHIFTS[usize::from(borders_null[k])] * usual[node][k]));
        row.touched[..row.count].sort_unstable();
        for (column, values) in row.drain() {
            for (k, built) in built.iter_mut().enumerate() {
                if shares[node][k] > NULL_ENERGY && shares[column][k] > NULL_ENERGY {
                    built.push(product.numbering.addresses[column], values[k]);
                }
            }
        }
        built.iter_mut().for_each(OperatorBuilder::end_row);
    }
    (built.into_iter().map(|own| own.finish(comm)).collect(), small as f64 / all as f64)
}

/// The energy that each nodal function would have if the matrix were its diagonal.
fn diagonal_energies(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    spaces: &Spaces,
) -> Vec<Lanes> {
    let add = |sum: Lanes, (edge, own): (usize, &Lanes)| {
        from_fn(|k| sum[k] + own[k] * own[k] * operator.diagonal[edge])
    };
    let mut energies =
        (0..spaces.width()).map(|node| spaces.by_node.row(node).fold([0.0; LANES], add)).to_vec();
    let mut channel = spaces.route.open(comm);
    comm.checkpoint();
    add_up(&mut channel, &mut energies);
    energies
}

/// Adds to `rows` those of these `nodes`, one at a time, so that `A T` is never stored. `of_ghosts` has
/// the rows of `T` for other ranks' edges, and both have this `width`.
fn multiply(
    matrix: &Csr<'_>,
    spaces: &Spaces,
    of_ghosts: &Rows,
    nodes: std::ops::Range<usize>,
    width: usize,
    rows: &mut Rows,
) {
    let edges = matrix.rows();
    let (mut image, mut row) =
        (Accumulator::new(edges + of_ghosts.count()), Accumulator::new(width));
    vectorized!(Isa::widest(Kernels::preferred()), f64, |_simd| for node in nodes.clone() {
        for (edge, own) in spaces.by_node.row(node) {
            let (columns, values) = matrix.stored(edge);
            for (&column, value) in columns.iter().zip(values) {
                image.add(column as usize, from_fn(|k| own[k] * value));
            }
        }
        for (edge, sum) in image.drain() {
            let (part, edge) =
                if edge < edges { (&spaces.by_edge, edge) } else { (of_ghosts, edge - edges) };
            for (column, own) in part.row(edge) {
                row.add(column, from_fn(|k| sum[k] * own[k]));
            }
        }
        rows.add_row(row.drain());
    });
}
