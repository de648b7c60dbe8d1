//! A fill-reducing order, which gives a factor's size and work before any arithmetic.

use super::{ROW_BYTES, buffer, translated};
use crate::error::{Error, Result};
use crate::matrix::{Csr, Groups, NO_GROUP};
use crate::memory::{self, Collect, Grow};
use faer::dyn_stack::MemStack;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

/// The bytes for each entry of a factor, with the zeros that fill its supernodes, and for each entry
/// of the matrix while it is factorised.
const FACTOR_ENTRY_BYTES: f64 = 9.0;
const MATRIX_ENTRY_BYTES: f64 = 12.0;
/// The bytes that nested dissection may take for each edge and node of its graph.
const DISSECTION_BYTES: usize = 80;

#[derive(Clone, Default)]
pub(crate) struct Ordering {
    /// The rows, in the order of their elimination. It is empty if the counts are only guessed.
    pub rows: Vec<u32>,
    /// The Cholesky factor's entries, and the multiplications that form it.
    pub entries: f64,
    pub multiplications: f64,
    /// The bytes that a factorisation takes beside the factor.
    pub overhead: f64,
}

impl Ordering {
    /// The least that a matrix with this many `rows` and `entries` takes, in any order.
    pub fn at_best(rows: f64, entries: f64) -> Self {
        let overhead = ROW_BYTES * rows + MATRIX_ENTRY_BYTES * entries;
        Self { entries: entries / 2.0, overhead, ..Self::default() }
    }

    /// The peak of a factorisation.
    pub fn bytes(&self, is_symmetric: bool) -> f64 {
        FACTOR_ENTRY_BYTES * self.entries * if is_symmetric { 1.0 } else { 2.0 } + self.overhead
    }

    /// Orders the rows with a non-zero `scale` by approximate minimum degree. Counting the factor's
    /// entries takes time too, so beyond `most_bytes` they are only known to be too many.
    pub fn new(matrix: &Csr<'_>, scale: &[f64], most_bytes: f64) -> Result<Self> {
        Self::of_graph(Graph::new(matrix, active(scale))?, most_bytes)
    }

    /// The counts for these `rows` alone, which are ascending.
    pub(super) fn of_part(matrix: &Csr<'_>, rows: &[u32]) -> Result<Self> {
        Self::of_graph(Graph::new(matrix, rows.iter().map(|&row| row as usize))?, f64::INFINITY)
    }

    fn of_graph(graph: Graph, most_bytes: f64) -> Result<Self> {
        let (count, Groups { starts, items }) = (graph.nodes.count(), &graph.neighbours);
        let pattern = SymbolicSparseColMatRef::new_checked(count, count, starts, None, items);
        let [mut order, mut inverse] = [(); 2].map(|()| memory::filled(0_u32, count));
        let mut scratch = buffer(amd::order_scratch::<u32>(count, 2 * items.len()))?;
        let work = amd::order(
            &mut order,
            &mut inverse,
            pattern,
            Default::default(),
            MemStack::new(&mut scratch),
        )
        .map_err(translated)?;
        drop(scratch);
        // The algorithm's own counts are right if all nodes have one size, and else too low.
        let size = graph.nodes.iter().map(<[u32]>::len).min().unwrap_or(1);
        let is_uniform = size * count == graph.nodes.items.len();
        let (size, count) = (size as f64, count as f64);
        let ordering = Self {
            entries: work.n_div * size * size + count * size * (size + 1.0) / 2.0,
            multiplications: (work.n_mult_subs_ldl + work.n_div) * size.powi(3),
            ..graph.ordering(&order)
        };
        Ok(if is_uniform || ordering.bytes(true) > most_bytes {
            ordering
        } else {
            graph.counted(&order, ordering)
        })
    }

    /// The order by nested dissection, where that beats this one. It takes some twenty times as long
    /// to find, and in a solid it about halves the factor.
    pub fn or_dissected(self, matrix: &Csr<'_>, scale: &[f64]) -> Result<Self> {
        let graph = Graph::new(matrix, active(scale))?;
        let Groups { starts, items } = &graph.neighbours;
        let is_answered = |(others, node): (&[u32], u32)| {
            others
                .iter()
                .all(|&other| graph.neighbours.group(other as usize).binary_search(&node).is_ok())
        };
        // The library needs a symmetric pattern, and aborts if it runs out of memory.
        let has_room = Vec::<u8>::new()
            .try_reserve_exact(DISSECTION_BYTES * (items.len() + starts.len()))
            .is_ok();
        if !has_room || !graph.neighbours.iter().zip(0..).all(is_answered) {
            return Ok(self);
        }
        let [starts, items] =
            [starts, items].map(|all| all.iter().map(|&number| number as i32).to_vec());
        let order = feral_metis::CscPattern::new(graph.nodes.count(), &starts, &items)
            .map(|pattern| feral_metis::metis_order(&pattern).map_err(|error| error.to_string()))
            .unwrap_or(Err("a graph is malformed".into()))
            .map_err(Error::Internal)?;
        memory::give_back();
        let order = order.into_iter().map(|node| node as u32).to_vec();
        let dissected = graph.counted(&order, graph.ordering(&order));
        Ok(if dissected.entries < self.entries { dissected } else { self })
    }
}

fn active(scale: &[f64]) -> impl Iterator<Item = usize> {
    (0..scale.len()).filter(|&row| scale[row] != 0.0)
}

/// Consecutive rows with the same columns are one node, which makes ordering many times as quick
/// on vector problems.
struct Graph {
    nodes: Groups,
    /// Ascending.
    neighbours: Groups,
    overhead: f64,
}

impl Graph {
    /// That of some `rows`, which are ascending.
    fn new(matrix: &Csr<'_>, rows: impl Iterator<Item = usize>) -> Result<Self> {
        let mut nodes = Groups { items: Vec::new(), starts: Vec::new() };
        let (mut node_of, mut last) = (memory::filled(NO_GROUP, matrix.rows()), None);
        for row in rows {
            let columns = Some(matrix.stored(row).0);
            if std::mem::replace(&mut last, columns) != columns {
                nodes.starts.add(nodes.items.len() as u32);
            }
            node_of[row] = nodes.starts.len() as u32 - 1;
            nodes.items.add(row as u32);
        }
        nodes.starts.add(nodes.items.len() as u32);
        let (mut neighbours, mut own) = (Groups { items: Vec::new(), starts: vec![0] }, Vec::new());
        for rows in nodes.iter() {
            own.clear();
            matrix.entries(rows[0] as usize).for_each(|(column, _)| own.add(node_of[column]));
            own.sort_unstable();
            own.dedup();
            own.pop_if(|last| *last == NO_GROUP);
            neighbours.items.add_all(own.iter().copied());
            if neighbours.items.len() >= 1 << 30 {
                return Err(Error::TooLarge("entries to order"));
            }
            neighbours.starts.add(neighbours.items.len() as u32);
        }
        let overhead =
            Ordering::at_best(matrix.rows() as f64, matrix.entry_count() as f64).overhead;
        Ok(Self { nodes, neighbours, overhead })
    }

    /// The rows in the `order` of their nodes, without counts.
    fn ordering(&self, order: &[u32]) -> Ordering {
        let mut rows = memory::populated(self.nodes.items.len());
        order.iter().for_each(|&node| rows.extend(self.nodes.group(node as usize)));
        Ordering { rows, overhead: self.overhead, ..Ordering::default() }
    }

    /// That `ordering` with exact counts. A row of the factor has the nodes on the ways from its
    /// neighbours up the elimination tree (Liu, 1990).
    fn counted(&self, order: &[u32], ordering: Ordering) -> Ordering {
        #[derive(Clone, Copy)]
        struct Column {
            parent: u32,
            last_row: u32,
            height: u32,
        }
        let size = |place: usize| self.nodes.group(order[place] as usize).len() as u32;
        let mut places = memory::filled(0, order.len());
        order.iter().zip(0..).for_each(|(&node, place)| places[node as usize] = place);
        let mut columns =
            memory::filled(Column { parent: NO_GROUP, last_row: NO_GROUP, height: 0 }, order.len());
        for (&node, row) in order.iter().zip(0..) {
            let rows = size(row as usize);
            for mut at in
                self.neighbours.group(node as usize).iter().map(|&other| places[other as usize])
            {
                while at < row && columns[at as usize].last_row != row {
                    let column = &mut columns[at as usize];
                    *column = Column {
                        parent: column.parent.min(row),
                        last_row: row,
                        height: column.height + rows,
                    };
                    at = column.parent;
                }
            }
        }
        let (mut entries, mut multiplications) = (0.0, 0.0);
        for (place, column) in columns.iter().enumerate() {
            let size = f64::from(size(place));
            let mean_height = f64::from(column.height) + (size + 1.0) / 2.0;
            entries += size * mean_height;
            multiplications += size * mean_height * mean_height / 2.0;
        }
        Ordering { entries, multiplications, ..ordering }
    }
}
