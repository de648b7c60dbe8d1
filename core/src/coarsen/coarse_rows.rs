//! The coarse matrix, collected from dense blocks one agglomerate's rows at a time.

use crate::matrix::{Csr, CsrBuilder, Index};
use crate::memory::{Collect, Grow};
use std::ops::Range;

pub(super) const ABSENT: u32 = u32::MAX;
/// The rows of a block are summed in groups of this many.
pub(super) const GROUP: usize = 4;

/// An agglomerate of this rank or, after those, of another.
#[derive(Clone, Copy)]
struct Neighbour {
    /// Its first coarse row, or first coarse ghost.
    first: u32,
    functions: u32,
    /// Its first column in `sums`, if the current agglomerate has met it.
    place: u32,
    /// The last of the `mirrors` that wait for its rows.
    mirror: u32,
}

/// A finished block right of the diagonal, whose transpose belongs in later rows.
#[derive(Clone, Copy)]
struct Mirror {
    /// The agglomerate in whose rows it is.
    agglomerate: u32,
    previous: u32,
    /// Its first value, and the length of its rows.
    at: usize,
    stride: usize,
}

/// A dense block by columns, `stride` apart, and the coarse columns that it has.
struct Columns {
    numbers: Range<u32>,
    at: usize,
    stride: usize,
}

pub(super) struct CoarseRows {
    neighbours: Vec<Neighbour>,
    own_count: usize,
    /// The local blocks that are added make up `M`, and the result is `M + Mᵀ`.
    mirrored: bool,
    mirrors: Vec<Mirror>,
    /// The places in `mirrors` that are free again.
    spent: Vec<u32>,
    /// The current agglomerate's rows by columns, and the neighbours in them, itself first.
    sums: Vec<[f64; GROUP]>,
    met: Vec<u32>,
    blocks: Vec<Columns>,
    local: CsrBuilder,
    remote: CsrBuilder,
}

impl CoarseRows {
    /// This rank's agglomerates begin at the rows `starts`, and others' have the `foreign` ghosts.
    pub fn new(starts: &[u32], foreign: &[Range<u32>], mirrored: bool) -> Self {
        let own = starts.windows(2).map(|ends| ends[0]..ends[1]);
        let neighbours: Vec<_> = (own.chain(foreign.iter().cloned()))
            .map(|rows| Neighbour {
                first: rows.start,
                functions: rows.len() as u32,
                place: ABSENT,
                mirror: ABSENT,
            })
            .to_vec();
        // Room that stays untouched costs nothing, and growing would copy.
        let room =
            |power: u32| neighbours.iter().map(|n| 40 * n.functions.pow(power) as usize).sum();
        let (local, remote) = (CsrBuilder::new(room(1), room(2)), CsrBuilder::new(0, 0));
        let (mirrors, spent, sums, met, blocks) = Default::default();
        Self {
            neighbours,
            own_count: starts.len() - 1,
            mirrored,
            mirrors,
            spent,
            sums,
            met,
            blocks,
            local,
            remote,
        }
    }

    /// The current rows' block for a neighbour, by columns of `groups` groups.
    #[inline(always)]
    pub fn block(&mut self, index: u32, groups: usize) -> &mut [[f64; GROUP]] {
        let neighbour = &mut self.neighbours[index as usize];
        let length = neighbour.functions as usize * groups;
        if neighbour.place == ABSENT {
            neighbour.place = self.sums.len() as u32;
            self.sums.resize_to(self.sums.len() + length, [0.0; GROUP]);
            self.met.add(index);
        }
        &mut self.sums[neighbour.place as usize..][..length]
    }

    /// Moves the current agglomerate's rows to the result.
    pub fn end_agglomerate(&mut self) {
        let own = self.met[0] as usize;
        let rows = self.neighbours[own].functions as usize;
        let height = rows.next_multiple_of(GROUP);
        if self.mirrored {
            let sums = self.sums.as_flattened_mut();
            for (i, j) in (0..rows).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let sum = sums[i * height + j] + sums[j * height + i];
                (sums[i * height + j], sums[j * height + i]) = (sum, sum);
            }
        }
        self.list_blocks(height, true);
        append(&mut self.remote, rows, self.sums.as_flattened(), &self.blocks, self.blocks.len());
        self.list_blocks(height, false);
        let summed = self.blocks.len();
        self.list_mirrors(own);
        let at = self.local.values.len();
        let length = append(&mut self.local, rows, self.sums.as_flattened(), &self.blocks, summed);
        if self.mirrored {
            self.leave_mirrors(own, at + rows, length);
        }
        for index in self.met.drain(..) {
            self.neighbours[index as usize].place = ABSENT;
        }
        self.sums.clear();
    }

    /// Lists the blocks in `sums` of either the `foreign` neighbours or the others.
    fn list_blocks(&mut self, height: usize, foreign: bool) {
        let met = self.met.iter().filter(|&&index| (index as usize >= self.own_count) == foreign);
        self.blocks.clear();
        self.blocks.add_all(met.map(|&index| self.neighbours[index as usize]).map(|n| Columns {
            numbers: n.first..n.first + n.functions,
            at: n.place as usize * GROUP,
            stride: height,
        }));
    }

    /// Adds to the list the blocks that earlier rows have left for those of `own`.
    fn list_mirrors(&mut self, own: usize) {
        let mut next = self.neighbours[own].mirror;
        while let Some(&Mirror { agglomerate, previous, at, stride }) =
            self.mirrors.get(next as usize)
        {
            let Neighbour { first, functions, .. } = self.neighbours[agglomerate as usize];
            self.blocks.add(Columns { numbers: first..first + functions, at, stride });
            self.spent.add(std::mem::replace(&mut next, previous));
        }
    }

    /// Notes the blocks right of the diagonal in the rows of `own`, the first of which is `at`.
    fn leave_mirrors(&mut self, own: usize, mut at: usize, stride: usize) {
        for &index in self.met[1..].iter().filter(|&&index| (index as usize) < self.own_count) {
            let neighbour = &mut self.neighbours[index as usize];
            let mirror = Mirror { agglomerate: own as u32, previous: neighbour.mirror, at, stride };
            neighbour.mirror = self.spent.pop().unwrap_or(self.mirrors.len() as u32);
            match self.mirrors.get_mut(neighbour.mirror as usize) {
                Some(spent) => *spent = mirror,
                None => self.mirrors.add(mirror),
            }
            at += neighbour.functions as usize;
        }
    }

    /// The local and remote parts.
    pub fn finish(self) -> (Csr<'static>, Csr<'static>) {
        (self.local.finish(), self.remote.finish())
    }
}

/// Appends `rows` rows made of `blocks`, and returns their length. The values of the first
/// `summed` blocks are in `sums`, and those of the rest in the result's earlier rows.
fn append(
    result: &mut CsrBuilder,
    rows: usize,
    sums: &[f64],
    blocks: &[Columns],
    summed: usize,
) -> usize {
    let before = result.columns.len();
    for block in blocks {
        result.columns.add_all(block.numbers.clone().map(|column| column as Index));
    }
    let length = result.columns.len() - before;
    let (earlier, new) = result.add_rows(rows, length);
    let mut column = 0;
    for (index, block) in blocks.iter().enumerate() {
        let source = &(if index < summed { sums } else { earlier })[block.at..];
        let (width, target) = (block.numbers.len(), &mut new[column..]);
        // The usual shapes get loops of known lengths.
        match (rows, width) {
            (3, 3) => transpose([3, 3], source, block.stride, target, length),
            (4, 4) => transpose([4, 4], source, block.stride, target, length),
            (6, 6) => transpose([6, 6], source, block.stride, target, length),
            _ => transpose([rows, width], source, block.stride, target, length),
        }
        column += width;
    }
    length
}

/// Copies a block from columns that are `stride` apart to rows that are `length` apart.
#[inline(always)]
fn transpose(
    [rows, width]: [usize; 2],
    source: &[f64],
    stride: usize,
    target: &mut [f64],
    length: usize,
) {
    for row in 0..rows {
        for (column, value) in target[row * length..][..width].iter_mut().enumerate() {
            *value = source[column * stride..][..rows][row];
        }
    }
}
