//! One thread's rows of a matrix. It reads their values where they are, except at its borders.

use super::Division;
use crate::matrix::{Csr, Index, Operator, Starts};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Address, Communicator};

/// The lists of columns that are remembered, for later rows to share.
const RECENT_PATTERNS: usize = 1 << 14;

/// The pattern of one thread's rows, in its own numbering.
pub(crate) struct Share {
    local: Pattern,
    remote: Pattern,
    /// Where each row's local columns and values start. Only rows at a border have values of their own.
    patterns: Vec<usize>,
    places: Vec<usize>,
    /// The caller's numbers for the rows at a border, and whether each of their entries is remote.
    border: Vec<u32>,
    is_remote: Vec<bool>,
    ghosts: Vec<Address>,
}

struct Pattern {
    starts: Vec<i64>,
    columns: Vec<Index>,
}

impl Pattern {
    fn reserved(rows: usize, columns: usize) -> Self {
        let mut starts = memory::populated(rows + 1);
        starts.push(0);
        Self { starts, columns: memory::reserved(columns) }
    }

    fn end_row(&mut self, length: usize) {
        self.starts.push(self.starts[self.starts.len() - 1] + length as i64);
    }

    fn with(&self, values: Vec<f64>) -> Csr<'_> {
        Csr::new(Starts::Long(self.starts[..].into()), self.columns[..].into(), values.into())
    }
}

impl Share {
    pub fn new(whole: &Csr<'_>, division: &Division, thread: usize) -> Self {
        let Division { threads, places: place_of } = division;
        let (rows, first) = (threads.group(thread), threads.starts[thread]);
        let entries = rows.iter().map(|&row| whole.span(row as usize).len()).sum();
        let (mut local, mut remote) =
            (Pattern::reserved(rows.len(), entries), Pattern::reserved(rows.len(), 0));
        let (mut patterns, mut places) =
            (memory::populated(rows.len()), memory::populated(rows.len()));
        let (mut border, mut is_remote) = (Vec::new(), Vec::new());
        let is_foreign = |number: Index| number as u32 >= rows.len() as u32;
        // Rows within one cell, face or node have the same columns, and share one list.
        let mut recent = memory::filled((&[][..], 0), RECENT_PATTERNS);
        for &row in rows {
            let (columns, mut place) = (whole.row(row as usize).0, whole.span(row as usize).start);
            let (mut start, mut length) = (local.columns.len(), columns.len());
            let key = columns.last().map_or(0, |&last| last as usize) + 7919 * length;
            let known = &mut recent[key % RECENT_PATTERNS];
            if known.0.first() == columns.first() && known.0 == columns {
                start = known.1;
            } else {
                let number = |&j: &Index| place_of[j as usize].wrapping_sub(first) as Index;
                local.columns.extend(columns.iter().map(number));
                memory::grown(&local.columns, local.columns.capacity(), length);
                let numbers = &local.columns[start..];
                if numbers.iter().fold(false, |any, &number| any | is_foreign(number)) {
                    place = whole.values.len() + is_remote.len() - remote.columns.len();
                    border.add(row);
                    is_remote.add_all(numbers.iter().copied().map(is_foreign));
                    let foreign = local.columns.extract_if(start.., |number| is_foreign(*number));
                    remote
                        .columns
                        .add_all(foreign.map(|number| number.wrapping_add(first as Index)));
                    length = local.columns.len() - start;
                } else {
                    *known = (columns, start);
                }
            }
            local.end_row(length);
            remote.end_row(columns.len() - length);
            patterns.push(start);
            places.push(place);
        }
        let address = |place: Index| {
            let thread = threads.starts.partition_point(|&start| start <= place as u32) - 1;
            Address::new(thread, place as usize - threads.starts[thread] as usize)
        };
        let ghosts =
            renumber(&mut remote.columns, place_of.len()).into_iter().map(address).to_vec();
        Self { local, remote, patterns, places, border, is_remote, ghosts }
    }

    /// This thread's rows of `whole`, which must have the pattern that the share was made from. Collective.
    pub fn operator<'a>(&'a self, comm: &dyn Communicator, whole: &'a Csr<'_>) -> Operator<'a> {
        let foreign = self.remote.columns.len();
        let mut values = [self.is_remote.len() - foreign, foreign].map(memory::populated);
        let mut sides = self.is_remote.iter();
        for &row in &self.border {
            for (&value, &is_remote) in whole.row(row as usize).1.iter().zip(&mut sides) {
                values[usize::from(is_remote)].push(value);
            }
        }
        let ([own, foreign], patterns) = (values, self.patterns[..].into());
        let local =
            Csr { patterns, places: &self.places, larger: &whole.values, ..self.local.with(own) };
        Operator::new(comm, local, self.remote.with(foreign), self.ghosts.iter().copied().to_vec())
    }
}

/// Lists the distinct `numbers`, all below `end`, in ascending order, and replaces each by its place there.
fn renumber(numbers: &mut [Index], end: usize) -> Vec<Index> {
    let mut marks = memory::filled(0_u64, end.div_ceil(64));
    numbers.iter().for_each(|&number| marks[number as usize / 64] |= 1 << (number % 64));
    let (mut distinct, mut before) = (Vec::new(), memory::populated(marks.len()));
    for (&word, first) in marks.iter().zip((0..).step_by(64)) {
        before.push(distinct.len() as Index);
        let bits = 0..64 - word.leading_zeros() as Index;
        distinct.add_all(bits.filter(|bit| word >> bit & 1 == 1).map(|bit| first + bit));
    }
    for number in numbers {
        let word = *number as usize / 64;
        *number = before[word] + (marks[word] & ((1 << (*number % 64)) - 1)).count_ones() as Index;
    }
    distinct
}
