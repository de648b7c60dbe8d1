//! The part of a PCFIELDSPLIT's geometry that belongs to one of its splits.
//!
//! A split's PC has no way back to the PC around it, and is often handed no DM. So PCFIELDSPLIT's
//! constructor and destructor are wrapped, to keep a list in which to look that PC up.

use crate::plugin::inputs::{Coordinates, Geometry};
use crate::plugin::matrix::operators;
use crate::plugin::{boundary, call, get, slice, sys};
use r3mg_core::host::{Collect, Communicator, MAX_COMPONENTS, Result, memory};
use std::sync::{Mutex, MutexGuard, PoisonError};
use sys::{PC, PetscErrorCode};

/// PETSc's own methods, and the address of each PC that is now a field split.
struct Tracked {
    constructor: sys::R3MGMethod,
    destructor: sys::R3MGMethod,
    live: Vec<usize>,
}

fn tracked() -> MutexGuard<'static, Tracked> {
    static TRACKED: Mutex<Tracked> =
        Mutex::new(Tracked { constructor: None, destructor: None, live: Vec::new() });
    TRACKED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// To be called once after each `PetscInitialize`.
pub(in crate::plugin) fn track_field_splits() -> Result<()> {
    *tracked() = Tracked {
        constructor: get!(r3mg_find_constructor(c"fieldsplit".as_ptr()))?,
        destructor: None,
        live: Vec::new(),
    };
    call!(PCRegister(c"fieldsplit".as_ptr(), Some(create)))
}

extern "C" fn create(pc: PC) -> PetscErrorCode {
    boundary(c"PCCreate_FieldSplit", || {
        let constructor = tracked().constructor;
        call!(r3mg_call(constructor, pc))?;
        let mut tracked = tracked();
        // SAFETY: the PC is live.
        tracked.destructor = unsafe { sys::r3mg_swap_destructor(pc, Some(destroy)) };
        tracked.live.push(pc.expose_provenance());
        Ok(())
    })
}

extern "C" fn destroy(pc: PC) -> PetscErrorCode {
    boundary(c"PCDestroy_FieldSplit", || {
        tracked().live.retain(|&other| other != pc.addr());
        let destructor = tracked().destructor;
        call!(r3mg_call(destructor, pc))
    })
}

/// One split of an `outer` PC.
pub(super) struct Part {
    pub outer: PC,
    rows: sys::IS,
}

impl Part {
    /// The split that `pc` solves, if any.
    pub fn of(pc: PC) -> Result<Option<Self>> {
        let live = tracked().live.clone();
        for outer in live.into_iter().map(std::ptr::with_exposed_provenance_mut) {
            let rows = get!(r3mg_rows_of_split(outer, pc))?;
            if !rows.is_null() {
                return Ok(Some(Self { outer, rows }));
            }
        }
        Ok(None)
    }

    fn outer_range(&self) -> Result<std::ops::Range<sys::PetscInt>> {
        let mut first = 0;
        get!(MatGetOwnershipRange(operators(self.outer)[0], &mut first)).map(|end| first..end)
    }

    pub fn outer_rows(&self) -> Result<usize> {
        self.outer_range().map(|range| (range.end - range.start) as usize)
    }

    /// This split's share of the `whole` geometry, if it has this many `rows` and each rank's are among
    /// its own. Collective.
    pub fn select(
        &self,
        comm: &dyn Communicator,
        whole: &Geometry,
        rows: usize,
    ) -> Result<Option<Geometry>> {
        let Some(Ok(coordinates)) = &whole.coordinates else { return Ok(None) };
        let components = whole.components.as_ref().and_then(|known| known.as_ref().ok());
        let (range, count) = (self.outer_range()?, get!(ISGetLocalSize(self.rows))? as usize);
        let mut members = memory::reserved(count);
        let mut indices = get!(ISGetIndices(self.rows))?;
        // SAFETY: PETSc has just returned this many indices.
        let own = unsafe { slice(indices, count) }.iter().filter(|row| range.contains(row));
        members.extend(own.map(|row| (row - range.start) as usize));
        call!(ISRestoreIndices(self.rows, &mut indices))?;
        if comm.any(members.len() != rows || count != rows) {
            return Ok(None);
        }
        // The split's components are numbered from zero.
        let mut present = [0.0; MAX_COMPONENTS];
        let component = |row: usize| components.map_or(0, |all| usize::from(all[row]));
        members.iter().for_each(|&row| present[component(row)] = 1.0);
        comm.max(&mut present);
        let numbers: [u8; MAX_COMPONENTS] =
            std::array::from_fn(|old| present[..old].iter().sum::<f64>() as u8);
        let Coordinates { dimension, ref values } = *coordinates;
        let block = (self.outer_rows()? * dimension).checked_div(values.len()).unwrap_or(1);
        let values = (0..rows * dimension)
            .map(|at| values[members[at / dimension] / block * dimension + at % dimension]);
        Ok(Some(Geometry {
            coordinates: Some(Ok(Coordinates::new(dimension, values.to_vec()))),
            components: components
                .map(|_| Ok(members.iter().map(|&row| numbers[component(row)]).to_vec())),
            cells: None,
        }))
    }
}
