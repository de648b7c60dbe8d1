//! Whether the coefficient is rough anywhere.

use super::dominance::SMOOTHER_SUFFICES;
use crate::matrix::{Index, Operator};
use crate::memory::{self, prefetch};
use crate::parallel::Communicator;

/// The coefficient is rough if this share of rows has a mild jump, or this many rows
/// have a severe one (a single small island). A jump is a ratio of neighbouring diagonal entries
/// over the length of their rows. Lower bounds would send more problems to the costlier graph.
const MILD_JUMP: f64 = 1.5;
const MILD_JUMP_SHARE: f64 = 0.01;
const SEVERE_JUMP: f64 = 20.0;
const SEVERE_JUMP_ROWS: usize = 4;
/// Columns are asked for this many rows before they are read.
const AHEAD: usize = 24;

/// Compares the diagonal of every row with those of a few neighbours, so that no region is too
/// small to be seen. An element's own rows differ the more, the longer they are, so a *jump* is a
/// ratio of diagonal entries over the rows' length. `scale` is that of the classification. Collective.
pub(crate) fn is_rough(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    components: &[u8],
    scale: &[f64],
) -> bool {
    let (mut mild, mut severe, mut active) = (0, 0, 0);
    let is_kin = |row: usize, j: usize| components.get(j).is_none_or(|&own| own == components[row]);
    // A stiff row that a penalty or a mass holds in place makes no smooth error. Each is summed once.
    let mut held = memory::filled(None, operator.rows());
    let mut is_held = |row: usize| {
        let terms = operator.entries(row).filter(|&(j, _)| is_kin(row, j)).map(|(_, a)| a);
        let share = || terms.sum::<f64>() / operator.diagonal[row];
        *held[row].get_or_insert_with(|| share() > SMOOTHER_SUFFICES)
    };
    let places = |columns: &[Index]| [0, columns.len() / 2, columns.len().wrapping_sub(1)];
    for row in (0..operator.rows()).filter(|&row| scale[row] != 0.0) {
        let columns = operator.local.stored(row).0;
        let ahead = operator.local.stored((row + AHEAD).min(operator.rows() - 1)).0;
        places(ahead).into_iter().for_each(|at| prefetch(ahead.as_ptr().wrapping_add(at), 1));
        let mut jump = 0.0;
        for other in places(columns).into_iter().filter_map(|at| operator.local.number(columns[at]))
        {
            let (low, high) = (scale[row].min(scale[other]), scale[row].max(scale[other]));
            let exceeds = |length: usize| high * high > MILD_JUMP * length as f64 * low * low;
            let stiffer = if scale[row] == low { row } else { other };
            if exceeds(columns.len()) && low != 0.0 && is_kin(row, other) && !is_held(stiffer) {
                let length = operator.row_length(row).max(operator.row_length(other));
                jump = ((high / low).powi(2) / length as f64).max(jump);
            }
        }
        mild += usize::from(jump > MILD_JUMP);
        severe += usize::from(jump > SEVERE_JUMP);
        active += 1;
        if severe == SEVERE_JUMP_ROWS {
            break;
        }
    }
    let [mild, severe, active] = comm.totals([mild, severe, active]);
    severe >= SEVERE_JUMP_ROWS || mild as f64 > MILD_JUMP_SHARE * active as f64
}
