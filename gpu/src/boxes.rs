//! Boxes and polynomials for a plain problem, made on the device from one sort of the points.

use crate::device::Grid::Threads;
use crate::device::{Buffer, Device, launch};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::primitives::{Summary, differences, scan, sort};
use crate::rows::{ISOLATED, Rows};
use crate::skeleton::{Coarsening, Effort, Skeleton, SymbolicLevel};
use crate::vector::Vector;

/// The bits of a Morton key, which the axes share.
const KEY_BITS: usize = 48;
/// No box is thinner than this share of the domain. Across a flat one, functions are then dependent.
const THINNEST: f64 = 1e-9;

/// Where the unknowns lie. The coordinates must be finite.
pub struct Points<'a> {
    /// From one to three.
    pub dimension: usize,
    /// A point for each row, or for each block of rows.
    pub coordinates: &'a [f64],
    /// Each row's component. Without them, the rows of a point count up from zero.
    pub components: Option<&'a [i32]>,
    /// The number of components.
    pub component_count: usize,
}

/// The boxes that are wanted.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The most points in a box of the finest level, and the most boxes in a later one.
    pub points: usize,
    /// Likewise.
    pub children: usize,
    /// The total degree of the polynomials.
    pub degree: usize,
    /// Coarsening stops at this many rows.
    pub coarsest_rows: usize,
}

/// The middle and the half width of each box along each axis. Points have no width.
struct Frames {
    middles: Vector,
    halves: Option<Vector>,
}

impl Skeleton {
    /// Boxes of this `shape`, unless a level would keep more than half of the rows above. `effort` is asked
    /// for each level, from the finest down, with its number of entries.
    pub fn of_boxes(
        matrix: &Matrix,
        rows: &Rows,
        points: &Points<'_>,
        shape: Shape,
        mut effort: impl FnMut(usize) -> Effort,
    ) -> Result<Option<Self>> {
        let (device, mut skeleton) = (matrix.device(), Self::new(matrix)?);
        let (kernels, dimension) = (device.setup()?, points.dimension);
        let rows_per_point = matrix.rows() / (points.coordinates.len() / dimension).max(1);
        assert_eq!(matrix.rows() * dimension, rows_per_point * points.coordinates.len());
        let powers = powers(dimension, shape.degree);
        let (monomials, powers) = (powers.len() / dimension, device.upload(&powers)?);
        let width = monomials * points.component_count;
        let mut frames = Frames { middles: device.upload(points.coordinates)?, halves: None };
        let (mut keys, order, side) =
            sorted(device, rows, &frames.middles, dimension, rows_per_point)?;

        while skeleton.last().rows() > shape.coarsest_rows {
            let (fine_rows, is_finest) = (skeleton.last().rows(), frames.halves.is_none());
            let (size, rows_per_key, rows_per_frame) = match is_finest {
                true => (shape.points * points.component_count, 1, rows_per_point),
                false => (shape.children, width, width),
            };
            let (count, before) = (keys.len(), device.zeros::<i32>(keys.len() + 1)?);
            launch!(kernels, Threads(count), cut(count, size, &keys, &before))?;
            let boxes = scan(&before, "boxes")?;
            if boxes == 0 || 2 * boxes * width > fine_rows {
                return Ok(None);
            }
            let (owners, box_keys) = (device.filled(-1, fine_rows)?, device.unset(boxes)?);
            let order = Some(&order).filter(|_| is_finest);
            launch!(
                kernels,
                Threads(count),
                assign(count, rows_per_key, &before, order, &keys, &owners, &box_keys)
            )?;
            let coarsening = Coarsening::new(owners, boxes, width)?;
            let Coarsening { owners, agglomerates, functions, .. } = &coarsening;
            let (middles, halves) =
                (device.unset(boxes * dimension)?, device.unset(boxes * dimension)?);
            launch!(
                kernels,
                Threads(boxes * dimension),
                enclose(
                    boxes,
                    dimension,
                    rows_per_frame,
                    THINNEST * side,
                    &agglomerates.starts,
                    &agglomerates.members,
                    &frames.middles,
                    frames.halves.as_ref(),
                    &middles,
                    &halves
                )
            )?;
            let grid = Threads(fine_rows * width);
            if let Some(own_halves) = &frames.halves {
                launch!(
                    kernels,
                    grid,
                    expand(
                        fine_rows,
                        dimension,
                        monomials,
                        width,
                        &powers,
                        owners,
                        &frames.middles,
                        own_halves,
                        &middles,
                        &halves,
                        functions
                    )
                )?;
            } else {
                let components = points.components.map(|all| device.upload(all)).transpose()?;
                assert!(components.as_ref().is_none_or(|all| all.len() == fine_rows));
                launch!(
                    kernels,
                    grid,
                    evaluate(
                        fine_rows,
                        rows_per_point,
                        dimension,
                        monomials,
                        width,
                        &powers,
                        components.as_ref(),
                        owners,
                        &frames.middles,
                        &middles,
                        &halves,
                        functions
                    )
                )?;
            }
            (keys, frames) = (box_keys, Frames { middles, halves: Some(halves) });
            let effort = effort(skeleton.last().entries());
            skeleton.push(SymbolicLevel { coarsening: Some(coarsening), blocks: None, effort })?;
        }
        Ok(Some(skeleton))
    }
}

/// The active rows' Morton keys in ascending order, the row of each, and the side of the cube that they divide.
fn sorted(
    device: Device,
    rows: &Rows,
    points: &Vector,
    dimension: usize,
    rows_per_point: usize,
) -> Result<(Buffer<u64>, Buffer<i32>, f64)> {
    let along = |axis| Summary::strided(&points.part(axis, points.len() - axis), dimension, None);
    let ranges = (0..dimension).map(along).collect::<Result<Vec<_>>>()?;
    let corner = device.upload(&ranges.iter().map(|range| range.least).collect::<Vec<_>>())?;
    // A little more, so that the farthest point is inside.
    let side = 1.000001 * ranges.iter().fold(1e-290, |side, own| (own.most - own.least).max(side));
    let (count, bits) = (rows.stages.len(), KEY_BITS / dimension);
    let keys = device.unset(count)?;
    launch!(
        device.setup()?,
        Threads(count),
        morton_keys(
            count,
            rows_per_point,
            dimension,
            bits,
            points,
            &corner,
            side,
            &rows.stages,
            &keys
        )
    )?;
    let (keys, order) = sort(keys, KEY_BITS + 1)?;
    let active = differences(&rows.stages, &device.filled(ISOLATED, count)?)?;
    Ok((keys.part(0, active), order, side))
}

/// The power along each axis of each monomial up to this total `degree`, from the lowest degree up.
fn powers(dimension: usize, degree: usize) -> Vec<i32> {
    let (base, axes) = (degree as i32 + 1, 0..dimension as u32);
    let digits = |number: i32| axes.clone().map(|axis| number / base.pow(axis) % base).collect();
    let mut all: Vec<Vec<i32>> = (0..base.pow(dimension as u32)).map(digits).collect();
    all.retain(|powers| powers.iter().sum::<i32>() < base);
    all.sort_by_key(|powers| powers.iter().sum::<i32>());
    all.concat()
}
