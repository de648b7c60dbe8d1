//! One thread's rows of a matrix that all threads can read. No entry is copied: columns are given the
//! thread's own numbers as they are read.

use super::{Csr, Groups, Index, Operator};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Address, Communicator, Redistribution};
use std::ops::Range;
use std::sync::Arc;

/// The rows of each thread.
pub(crate) struct Division {
    pub threads: Groups,
    /// The place of each row in `threads`.
    places: Vec<u32>,
}

impl Division {
    pub fn new(owners: &[u32], threads: usize) -> Self {
        Self::of_groups(Groups::from_labels(owners, threads))
    }

    fn of_groups(threads: Groups) -> Self {
        let mut places = memory::filled(0, threads.items.len());
        threads.items.iter().zip(0..).for_each(|(&row, place)| places[row as usize] = place);
        Self { threads, places }
    }

    /// The division once the rows have moved. Collective.
    fn after(&self, comm: &dyn Communicator, redistribution: &Redistribution) -> Arc<Self> {
        let row = |from: &Address| self.threads.group(from.rank as usize)[from.index as usize];
        let rows = redistribution.origins.iter().map(|from| row(from).into()).to_vec();
        let lists = comm.exchange(vec![(0, rows)]);
        comm.made_by_first(|| {
            let mut threads =
                Groups { items: memory::populated(self.places.len()), starts: vec![0] };
            for (_, rows) in lists {
                threads.items.extend(rows.into_iter().map(|row| row as u32));
                threads.starts.push(threads.items.len() as u32);
            }
            Self::of_groups(threads)
        })
    }
}

/// How one thread's rows divide into a local and a remote part.
pub(crate) struct Share {
    division: Arc<Division>,
    /// The places of the thread's rows.
    own: Range<u32>,
    /// The entries before each row, and in all, in the two parts.
    local_starts: Vec<usize>,
    remote_starts: Vec<usize>,
    /// For each 64 places: a bit for each that is a ghost, and the number of ghosts before them.
    marks: Vec<(u64, u32)>,
}

impl Share {
    pub fn new(whole: &Csr<'_>, division: Arc<Division>, thread: usize) -> Self {
        let Division { threads, places } = &*division;
        let (rows, own) =
            (threads.group(thread), threads.starts[thread]..threads.starts[thread + 1]);
        let [mut local_starts, mut remote_starts] =
            [(); 2].map(|()| memory::populated(rows.len() + 1));
        let mut marks = memory::filled((0_u64, 0), places.len().div_ceil(64));
        let (mut local, mut remote, mut foreign, mut previous) = (0, 0, 0, &[][..]);
        let is_foreign = |place: u32| place.wrapping_sub(own.start) >= rows.len() as u32;
        for &row in rows {
            local_starts.push(local);
            remote_starts.push(remote);
            let columns = whole.stored(row as usize).0;
            // Rows within one cell, face or node have the same columns.
            if std::mem::replace(&mut previous, columns) != columns {
                let of_row = || columns.iter().map(|&column| places[column as usize]);
                foreign = of_row().filter(|&place| is_foreign(place)).count();
                for place in of_row().filter(|&place| is_foreign(place)).take(foreign) {
                    marks[place as usize / 64].0 |= 1 << (place % 64);
                }
            }
            (local, remote) = (local + columns.len() - foreign, remote + foreign);
        }
        local_starts.push(local);
        remote_starts.push(remote);
        marks.iter_mut().fold(0, |ghosts, (bits, before)| {
            *before = ghosts;
            ghosts + bits.count_ones()
        });
        Self { division, own, local_starts, remote_starts, marks }
    }

    /// The whole matrix's number for each of the thread's rows.
    #[inline(always)]
    pub fn rows(&self) -> &[u32] {
        &self.division.threads.items[self.own.start as usize..self.own.end as usize]
    }

    fn ghosts(&self) -> Vec<Address> {
        let (starts, mut ghosts) = (&self.division.threads.starts, Vec::new());
        for (&(bits, _), first) in self.marks.iter().zip((0..).step_by(64)) {
            for bit in (0..64 - bits.leading_zeros()).filter(|bit| bits >> bit & 1 == 1) {
                let thread = starts.partition_point(|&start| start <= first + bit) - 1;
                ghosts.add(Address::new(thread, (first + bit - starts[thread]) as usize));
            }
        }
        ghosts
    }

    /// This thread's rows of `whole`, which must have the pattern that the share was made from. Collective.
    pub fn operator<'a>(
        self: &Arc<Self>,
        comm: &dyn Communicator,
        whole: &Csr<'a>,
    ) -> Operator<'a> {
        let [local, remote] =
            [false, true].map(|is_remote| whole.through(Window { share: self.clone(), is_remote }));
        Operator::new(comm, local, remote, self.ghosts())
    }
}

/// The local or the remote part of a share.
#[derive(Clone)]
pub(crate) struct Window {
    pub share: Arc<Share>,
    is_remote: bool,
}

impl Window {
    /// The places of a row's entries, were this part stored by itself.
    #[inline(always)]
    pub fn span(&self, row: usize) -> Range<usize> {
        let starts =
            if self.is_remote { &self.share.remote_starts } else { &self.share.local_starts };
        starts[row]..starts[row + 1]
    }

    /// This part's number for a `column` of the whole matrix, if it has that column.
    #[inline(always)]
    pub fn number(&self, column: Index) -> Option<usize> {
        let Share { division, own, marks, .. } = &*self.share;
        let place = division.places[column as usize];
        if !self.is_remote {
            return own.contains(&place).then(|| (place - own.start) as usize);
        }
        let ((bits, before), bit) = (marks[place as usize / 64], 1 << (place % 64));
        (bits & bit != 0).then(|| (before + (bits & (bit - 1)).count_ones()) as usize)
    }

    /// Puts this part's `length` entries of a `stored` row into `buffer`, where it cannot lend them.
    #[inline]
    pub fn select<'s>(
        &self,
        stored: (&[Index], &'s [f64]),
        length: usize,
        buffer: &'s mut RowBuffer,
    ) -> (&'s [Index], &'s [f64]) {
        let (Share { division, own, .. }, RowBuffer { columns, values }) = (&*self.share, buffer);
        if columns.len() <= length {
            columns.resize_to(length + 1, 0);
            values.resize_to(length + 1, 0.0);
        }
        let local = |column: Index| division.places[column as usize].wrapping_sub(own.start);
        if length == 0 {
            return (&[], &[]);
        } else if length == stored.0.len() && !self.is_remote {
            columns
                .iter_mut()
                .zip(stored.0)
                .for_each(|(own, &column)| *own = local(column) as Index);
            return (&columns[..length], stored.1);
        }
        // Without branches: which side of the border a column is on is a coin toss.
        let mut count = 0;
        for (&column, &value) in stored.0.iter().zip(stored.1) {
            let number = local(column);
            (columns[count], values[count]) =
                (if self.is_remote { column } else { number as Index }, value);
            count += usize::from((number >= own.len() as u32) == self.is_remote);
        }
        if self.is_remote {
            let ghost = |column: Index| self.number(column).expect("a remote column is a ghost");
            columns[..length].iter_mut().for_each(|column| *column = ghost(*column) as Index);
        }
        (&columns[..length], &values[..length])
    }

    /// The matrix with its rows where `redistribution` takes them, which is only another division. Collective.
    pub fn redistribute<'a>(
        &self,
        comm: &dyn Communicator,
        whole: &Csr<'a>,
        redistribution: &Redistribution,
    ) -> Operator<'a> {
        let division = self.share.division.after(comm, redistribution);
        Arc::new(Share::new(whole, division, comm.rank())).operator(comm, whole)
    }
}

/// Room for one row, for [`Csr::read`].
#[derive(Default)]
pub(crate) struct RowBuffer {
    columns: Vec<Index>,
    values: Vec<f64>,
}
