//! PETSc's functions, and those of `shim.h`, as bindgen reads them from the PETSc at hand.

#![allow(warnings, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/petsc.rs"));
