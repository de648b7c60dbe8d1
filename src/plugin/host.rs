//! A PC as the hierarchy's host: its ranks, its log, and its direct solver.

use super::coarse::{CoarseKsp, CoarseSolver};
use super::comm::Mpi;
use super::{call, get, sys};
use r3mg_core::host::{Communicator, Host, Phase, Result, SparseSolver};
use std::ffi::CStr;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

const EVENT_NAMES: [(Phase, &CStr); 12] = [
    (Phase::Coordinates, c"PCR3MGCoords"),
    (Phase::Survey, c"PCR3MGSurvey"),
    (Phase::Agglomerate, c"PCR3MGTree"),
    (Phase::Prolongation, c"PCR3MGProlong"),
    (Phase::Galerkin, c"PCR3MGGalerkin"),
    (Phase::Redistribute, c"PCR3MGMigrate"),
    (Phase::Factor, c"PCR3MGFactor"),
    (Phase::Probe, c"PCR3MGProbe"),
    (Phase::Learn, c"PCR3MGLearn"),
    (Phase::Smooth, c"PCR3MGSmooth"),
    (Phase::Transfer, c"PCR3MGTransfer"),
    (Phase::CoarseSolve, c"PCR3MGCoarse"),
];

static EVENTS: [AtomicI32; EVENT_NAMES.len()] = [const { AtomicI32::new(0) }; EVENT_NAMES.len()];

/// PETSc gives a name that it knows its old number, so this can be repeated.
pub(super) fn register_events() -> Result<()> {
    for (phase, name) in EVENT_NAMES {
        EVENTS[phase as usize].store(get!(r3mg_register_event(name.as_ptr()))?, Relaxed);
    }
    Ok(())
}

pub(super) struct PcHost<'a> {
    pub pc: sys::PC,
    pub mpi: Mpi,
    coarse: CoarseSolver<'a>,
}

impl<'a> PcHost<'a> {
    pub fn new(pc: sys::PC, coarse: &'a CoarseKsp) -> Result<Self> {
        Ok(Self { pc, mpi: Mpi::of(pc)?, coarse: CoarseSolver { pc, ksp: coarse } })
    }
}

// A log that cannot be written is no reason to stop solving, so those failures are dropped.
impl Host for PcHost<'_> {
    fn comm(&self) -> &dyn Communicator {
        self.mpi.ranks()
    }

    fn sparse_solver(&self) -> Option<&dyn SparseSolver> {
        Some(&self.coarse)
    }

    fn begin(&self, phase: Phase) {
        let _ = call!(r3mg_event_begin(EVENTS[phase as usize].load(Relaxed), self.pc));
    }

    fn end(&self, phase: Phase) {
        let _ = call!(r3mg_event_end(EVENTS[phase as usize].load(Relaxed), self.pc));
    }

    fn add_flops(&self, flops: usize) {
        let _ = call!(r3mg_log_flops(flops as f64));
    }
}
