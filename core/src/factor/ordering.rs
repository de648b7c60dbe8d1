//! A fill-reducing order, which gives a factor's size and work before any arithmetic.

use super::{buffer, translated};
use crate::error::{Error, Result};
use crate::matrix::{Csr, Groups, NO_GROUP};
use crate::memory::{self, Collect, Grow};
use crate::survey::identical_rows;
use faer::dyn_stack::MemStack;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

#[derive(Clone, Default)]
pub(crate) struct Ordering {
    /// The rows, in the order of their elimination.
    pub rows: Vec<u32>,
    /// Estimates of the Cholesky factor's entries, and of the multiplications that form it.
    pub entries: f64,
    pub multiplications: f64,
}

impl Ordering {
    /// Orders the rows with a non-zero `scale` by approximate minimum degree. Consecutive rows with
    /// the same columns go as one, which makes it many times as quick on vector problems.
    pub fn new(matrix: &Csr<'_>, scale: &[f64]) -> Result<Self> {
        let (mut count, mut last) = (0, NO_GROUP);
        let node = |(run, &scale): (u32, &f64)| {
            if scale == 0.0 {
                return NO_GROUP;
            }
            count += u32::from(std::mem::replace(&mut last, run) != run);
            count - 1
        };
        let node_of = identical_rows(matrix).zip(scale).map(node).to_vec();
        let nodes = Groups::from_labels(&node_of, count as usize);
        let (mut starts, mut neighbours) = (vec![0_u32], Vec::new());
        for rows in nodes.iter() {
            let first = neighbours.len();
            let columns = matrix.row(rows[0] as usize).0;
            neighbours.add_all(columns.iter().map(|&column| node_of[column as usize]));
            neighbours[first..].sort_unstable();
            let mut end = first;
            for at in first..neighbours.len() {
                let is_new = neighbours[at] != NO_GROUP
                    && (end == first || neighbours[at] != neighbours[end - 1]);
                neighbours[end] = neighbours[at];
                end += usize::from(is_new);
            }
            neighbours.truncate(end);
            starts.add(
                u32::try_from(end)
                    .ok()
                    .filter(|&end| end < 1 << 30)
                    .ok_or(Error::TooLarge("entries to order"))?,
            );
        }
        let count = nodes.count();
        let graph = SymbolicSparseColMatRef::new_checked(count, count, &starts, None, &neighbours);
        let [mut order, mut inverse] = [(); 2].map(|()| memory::filled(0_u32, count));
        let mut scratch = buffer(amd::order_scratch::<u32>(count, 2 * neighbours.len()))?;
        let work = amd::order(
            &mut order,
            &mut inverse,
            graph,
            Default::default(),
            MemStack::new(&mut scratch),
        )
        .map_err(translated)?;
        let mut rows = memory::populated(nodes.items.len());
        order.iter().for_each(|&node| rows.extend(nodes.group(node as usize)));
        // The last nodes have most of the work, and in a high-order mesh they are the smaller ones.
        let tail = &order[count - count.div_ceil(8)..];
        let size = tail.iter().map(|&node| nodes.group(node as usize).len()).sum::<usize>() as f64
            / tail.len().max(1) as f64;
        Ok(Self {
            entries: (work.n_div * size * size).max(matrix.entry_count() as f64 / 2.0),
            multiplications: (work.n_mult_subs_ldl + work.n_div) * size.powi(3),
            rows,
        })
    }
}
