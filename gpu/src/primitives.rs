//! Reductions, prefix sums and sorting.

use crate::device::Grid::{Blocks, Threads};
use crate::device::{Buffer, Device, launch};
use crate::error::{Error, Result};

/// The items that one thread takes in a prefix sum or a sort.
const CHUNK: usize = 64;
/// The bits that one pass of a sort takes.
const DIGIT_BITS: usize = 4;

/// What some numbers come to. Only their sum sees a NaN.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub sum: f64,
    pub least: f64,
    pub most: f64,
}

impl Summary {
    /// Of every `stride`th of `x`, each times its weight if there are `weights`.
    pub fn strided(x: &Buffer<f64>, stride: usize, weights: Option<&Buffer<f64>>) -> Result<Self> {
        let (device, count) = (x.device(), x.len().div_ceil(stride));
        let blocks = device.reducing_blocks(count);
        let partial = device.unset::<f64>(3 * blocks)?;
        launch!(device.setup()?, Blocks(blocks), summarise(count, stride, x, weights, &partial))?;
        let none = Self { sum: 0.0, least: f64::MAX, most: f64::MIN };
        Ok(partial.download()?.as_chunks().0.iter().fold(none, |all, &[sum, least, most]| Self {
            sum: all.sum + sum,
            least: all.least.min(least),
            most: all.most.max(most),
        }))
    }

    pub fn of(x: &Buffer<f64>) -> Result<Self> {
        Self::strided(x, 1, None)
    }

    pub fn largest_magnitude(self) -> f64 {
        self.most.max(-self.least).max(0.0)
    }
}

/// Replaces each of the `counts` by the sum of those before it, and returns the last such sum. If that
/// does not fit, the error has the `name` of what was counted.
pub(crate) fn scan(counts: &Buffer<i32>, name: &'static str) -> Result<usize> {
    scan_in_place(counts)?;
    match counts.item(counts.len() - 1)? {
        i32::MAX => Err(Error::TooLarge(name)),
        total => Ok(total as usize),
    }
}

fn scan_in_place(counts: &Buffer<i32>) -> Result<()> {
    let (device, count) = (counts.device(), counts.len());
    let (kernels, chunks) = (device.setup()?, count.div_ceil(CHUNK));
    let before = (chunks > 1).then(|| device.unset::<i32>(chunks)).transpose()?;
    if let Some(before) = &before {
        launch!(kernels, Threads(chunks), sum_chunks(count, CHUNK, counts, before))?;
        scan_in_place(before)?;
    }
    launch!(kernels, Threads(chunks), scan_chunks(count, CHUNK, before.as_ref(), counts))
}

/// The `keys`, which have this many `bits`, in ascending order, and where each was. Equal ones keep their order.
pub(crate) fn sort(mut keys: Buffer<u64>, bits: usize) -> Result<(Buffer<u64>, Buffer<i32>)> {
    let (device, count) = (keys.device(), keys.len());
    let (kernels, chunks) = (device.setup()?, count.div_ceil(CHUNK));
    let (places, mut spare_keys) =
        (device.unset::<i32>(chunks << DIGIT_BITS)?, device.unset(count)?);
    let (mut items, mut spare_items) = (device.unset::<i32>(count)?, device.unset(count)?);
    for shift in (0..bits.max(1)).step_by(DIGIT_BITS) {
        launch!(kernels, Threads(chunks), count_digits(count, CHUNK, shift, &keys, &places))?;
        scan_in_place(&places)?;
        let old = Some(&items).filter(|_| shift > 0);
        launch!(
            kernels,
            Threads(chunks),
            move_by_digit(count, CHUNK, shift, &places, &keys, old, &spare_keys, &spare_items)
        )?;
        std::mem::swap(&mut keys, &mut spare_keys);
        std::mem::swap(&mut items, &mut spare_items);
    }
    Ok((keys, items))
}

/// Items in numbered groups.
pub(crate) struct Groups {
    /// The first of each group's members, and the end of the last.
    pub starts: Buffer<i32>,
    /// They ascend within each group.
    pub members: Buffer<i32>,
}

impl Groups {
    /// The `count` groups that the items' `labels` name. A negative label names none.
    pub fn from_labels(labels: &Buffer<i32>, count: usize) -> Result<Self> {
        let (device, items) = (labels.device(), labels.len());
        let (kernels, keys) = (device.setup()?, device.unset::<u64>(items)?);
        launch!(kernels, Threads(items), label_keys(items, count, labels, &keys))?;
        let (keys, members) = sort(keys, (usize::BITS - count.leading_zeros()) as usize)?;
        let starts = device.unset(count + 1)?;
        launch!(kernels, Threads(count + 1), group_starts(items, count, &keys, &starts))?;
        Ok(Self { starts, members })
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }
}

impl Device {
    pub(crate) fn filled(self, value: i32, len: usize) -> Result<Buffer<i32>> {
        let items = self.unset(len)?;
        launch!(self.setup()?, Threads(len), fill(len, value, &items)).map(|()| items)
    }
}

/// The number of places at which two arrays of one length differ.
pub(crate) fn differences(a: &Buffer<i32>, b: &Buffer<i32>) -> Result<usize> {
    let (device, blocks) = (a.device(), a.device().reducing_blocks(a.len()));
    let partial = device.unset::<f64>(blocks)?;
    launch!(device.setup()?, Blocks(blocks), count_differences(a.len(), a, b, &partial))?;
    Ok(partial.download()?.iter().sum::<f64>() as usize)
}
