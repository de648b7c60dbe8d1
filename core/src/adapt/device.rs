//! The same policy for a device. Its first guess is made there, and probed as any other is. Where that
//! is poor, the host's search makes the agglomerates and their functions, and the device does the rest.

use super::policy::CONTENT;
use super::probe::{MOST_ITERATIONS, Patience, probe_on_device};
use super::{Adapted, Note, Prospect, note_reuse};
use crate::error::{Error, Result};
use crate::matrix::dense::ROUNDED_ENERGY;
use crate::matrix::{SYMMETRIC, WEAK};
use crate::memory::Collect;
use crate::multigrid::{COSTLIEST_LEVEL, Host, OVERCORRECTION, Phase, Unknowns};
use crate::options::{Options, Policy, Precision};
use crate::presets::{bears_single, keeps_single};
use r3mg_gpu as gpu;
use std::sync::Arc;

/// The most rows of a coarsest level, whose dense inverse takes their cube in work.
const MOST_DENSE_ROWS: usize = 2500;

/// Deeper levels are too small to fill a GPU, so more visits there would only add launches.
const DOUBLED_LEVELS: usize = 3;

/// Boxes are halved until they fit, so most hold a half to the whole of these. Larger ones make the
/// coarse levels cheaper, and need more steps of the smoother.
fn shape(dimension: usize, components: usize) -> gpu::Shape {
    let (points, children, degree) = if dimension == 3 { (64, 12, 1) } else { (48, 8, 2) };
    gpu::Shape { points, children, degree, coarsest_rows: 400 * components.min(2) }
}

/// The steps of the smoother on the finest level, and on the others.
fn steps(depth: usize) -> usize {
    if depth == 0 { 4 } else { 3 }
}

/// A hierarchy on a device, and how it came to be chosen.
pub(crate) struct OnDevice {
    pub hierarchy: gpu::Hierarchy,
    pub notes: Vec<Note>,
    pub prospect: Prospect,
    /// Whether the host has made its agglomerates and their functions.
    pub is_from_host: bool,
}

impl OnDevice {
    /// Boxes that the device makes itself, if such a guess `is_trusted`, or else `None` with the reason among the `notes`.
    pub fn guess(
        host: &dyn Host,
        matrix: &gpu::Matrix,
        unknowns: Unknowns<'_>,
        options: &Options,
        is_trusted: bool,
        notes: &mut Vec<Note>,
    ) -> Result<Option<Self>> {
        let unknowns = unknowns.for_options(matrix.rows(), options)?;
        let built = boxes(host, matrix, unknowns, options, is_trusted)?;
        let why = match built {
            Ok(hierarchy) => {
                let measured = probe_on_device(host, matrix, &hierarchy, Patience::Short)?;
                let predicted = measured.iterations;
                notes.push(Note::Probed { name: "the device's boxes", measured });
                if predicted <= CONTENT {
                    let prospect =
                        Prospect { predicted: Some(predicted), may_be_repaired: true, price: 0.0 };
                    let notes = std::mem::take(notes);
                    return Ok(Some(Self { hierarchy, notes, prospect, is_from_host: false }));
                }
                "those converge slowly"
            }
            Err(why) => why,
        };
        notes.push(Note::NotPlain(why));
        Ok(None)
    }

    /// The hierarchy that the host has `adapted`, built again on the device; or why it has to stay.
    pub fn adopt(
        host: &dyn Host,
        matrix: &gpu::Matrix,
        adapted: &Adapted,
    ) -> Result<Result<Self, &'static str>> {
        let own = &adapted.hierarchy;
        if own.is_exact() {
            return Ok(Err("the matrix is factorised"));
        } else if !own.is_symmetric {
            return Ok(Err("the matrix is not symmetric"));
        } else if own.dense_rows() > MOST_DENSE_ROWS {
            return Ok(Err("the coarsest level needs a sparse factor"));
        }
        let rows = gpu::Rows::with_stages(matrix, WEAK, &own.stages())?;
        let skeleton =
            host.timed(Phase::Prolongation, || gpu::Skeleton::upload(matrix, own.for_device()))?;
        let Some(hierarchy) = numeric(host, matrix, rows, Arc::new(skeleton), own.is_single())?
        else {
            return Ok(Err("rounding makes a coarse level indefinite"));
        };
        let measured = probe_on_device(host, matrix, &hierarchy, Patience::Short)?;
        let (predicted, mut notes) = (measured.iterations, adapted.notes.clone());
        if predicted >= MOST_ITERATIONS && adapted.prospect.predicted < Some(MOST_ITERATIONS) {
            return Ok(Err("only the host's smoother converges"));
        }
        notes.push(Note::Probed { name: "that hierarchy on the device", measured });
        let prospect = Prospect { predicted: Some(predicted), ..adapted.prospect };
        Ok(Ok(Self { hierarchy, notes, prospect, is_from_host: true }))
    }

    /// Takes new values in the old pattern, on the device alone, unless the agglomerates no longer fit them.
    pub fn refreshed(&self, host: &dyn Host, matrix: &gpu::Matrix) -> Result<Option<Self>> {
        let old = &self.hierarchy;
        let rows = host.timed(Phase::Survey, || old.rows.refreshed(matrix))?;
        let Some(rows) = rows.filter(is_symmetric_with_one_sign) else { return Ok(None) };
        let may_be_single = old.precision == gpu::Precision::Single;
        let Some(hierarchy) = numeric(host, matrix, rows, old.skeleton.clone(), may_be_single)?
        else {
            return Ok(None);
        };
        let now = probe_on_device(host, matrix, &hierarchy, Patience::Short)?.iterations;
        let mut notes = self.notes.clone();
        note_reuse(&mut notes, Some(now));
        Ok((!self.prospect.has_worsened(now)).then_some(Self { hierarchy, notes, ..*self }))
    }
}

fn is_symmetric_with_one_sign(rows: &gpu::Rows) -> bool {
    rows.sign != 0.0 && rows.skew.abs() <= SYMMETRIC * (rows.scale.len() as f64).sqrt()
}

/// The hierarchy of a plain problem, or why this is none.
fn boxes(
    host: &dyn Host,
    matrix: &gpu::Matrix,
    unknowns: Unknowns<'_>,
    options: &Options,
    is_trusted: bool,
) -> Result<Result<gpu::Hierarchy, &'static str>> {
    let is_open = options.adapts()
        && !options.shapes_the_hierarchy()
        && options.direct != Some(Policy::Always)
        && is_trusted;
    let Some(coordinates) = unknowns.coordinates.filter(|_| matrix.rows() > 0) else {
        return Ok(Err("there are no points"));
    };
    if !is_open {
        return Ok(Err("the options or a slow solve rule out the device's boxes"));
    }
    let rows_per_point = coordinates.rows_per_point(matrix.rows())?;
    let components = unknowns.components.map(|all| all.iter().map(|&own| i32::from(own)).to_vec());
    if components.as_ref().is_some_and(|all| all.len() != matrix.rows()) {
        return Ok(Err("the components do not fit"));
    }
    let rows = host.timed(Phase::Survey, || gpu::Rows::new(matrix, WEAK))?;
    if !is_symmetric_with_one_sign(&rows) {
        return Ok(Err("the matrix is not plainly symmetric and definite"));
    } else if !bears_single(rows.contrast) {
        return Ok(Err("the diagonal varies widely"));
    }
    let named = components.as_ref().and_then(|all| all.iter().max());
    let points = gpu::Points {
        dimension: coordinates.dimension,
        coordinates: coordinates.values,
        components: components.as_deref(),
        component_count: named.map_or(rows_per_point, |&last| last as usize + 1),
    };
    // As on the host, a level is visited twice as often as the one above while that stays affordable.
    let (mut depth, mut visits, finest) = (0, 1, matrix.arrays().2.len() as f64);
    let effort = |entries: usize| {
        let doubles = (1..=DOUBLED_LEVELS).contains(&depth)
            && (2 * visits * entries) as f64 <= COSTLIEST_LEVEL * finest;
        let (repeats, weight) = if doubles { (2, OVERCORRECTION) } else { (1, 1.0) };
        let effort = gpu::Effort { steps: steps(depth), repeats, weight };
        (depth, visits) = (depth + 1, visits * repeats);
        effort
    };
    let shape = shape(points.dimension, points.component_count);
    let skeleton = host.timed(Phase::Agglomerate, || {
        gpu::Skeleton::of_boxes(matrix, &rows, &points, shape, effort)
    })?;
    let Some(skeleton) = skeleton else { return Ok(Err("boxes do not coarsen these points")) };
    let may_be_single = options.precision != Some(Precision::Double);
    let hierarchy = numeric(host, matrix, rows, Arc::new(skeleton), may_be_single)?;
    Ok(hierarchy.ok_or("a coarse level is indefinite"))
}

/// In single precision if that `may_be` and proves safe. There is none if a level is indefinite.
fn numeric(
    host: &dyn Host,
    matrix: &gpu::Matrix,
    rows: gpu::Rows,
    skeleton: Arc<gpu::Skeleton>,
    may_be_single: bool,
) -> Result<Option<gpu::Hierarchy>, Error> {
    let is_single = may_be_single && bears_single(rows.contrast);
    let precision = if is_single { gpu::Precision::Single } else { gpu::Precision::Double };
    let built =
        host.timed(Phase::Galerkin, || gpu::Hierarchy::new(matrix, rows, skeleton, precision))?;
    if is_single && !keeps_single(1.0, built.findings.amplification) {
        let (rows, skeleton) = (built.rows.clone(), built.skeleton.clone());
        drop(built);
        return numeric(host, matrix, rows, skeleton, false);
    }
    Ok((built.findings.least_energy >= ROUNDED_ENERGY).then_some(built))
}
