//! The solves, with the matrix or with the caller's operator, and what they report.

use crate::boundary::{Failure, Outcome, array, boundary, count, present};
use crate::matrix::Description;
use crate::{Built, Handle, TRANSPOSED};
use r3mg_core::{Error, Operator, Solve};
use std::cell::RefCell;
use std::ffi::{c_int, c_void};

/// The header's `r3mg_csr_report`.
#[repr(C)]
struct Report {
    converged: i32,
    iterations: i32,
    residual: f64,
}

/// The header's `r3mg_csr_operator`.
type Multiply = unsafe extern "C" fn(*mut c_void, i32, *const f64, *mut f64) -> c_int;

thread_local!(static LAST: RefCell<Vec<r3mg_core::Report>> = const { RefCell::new(Vec::new()) });

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_solve(
    solver: Option<&Handle>,
    loads: i64,
    b: *const f64,
    x: *mut f64,
    rtol: f64,
    atol: f64,
    iterations: i32,
    reports: *mut Report,
) -> c_int {
    let none = std::ptr::null_mut();
    // SAFETY: the header asks the same of both functions' arguments.
    unsafe {
        r3mg_csr_solve_operator(solver, None, none, 0, loads, b, x, rtol, atol, iterations, reports)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_solve_operator(
    solver: Option<&Handle>,
    multiply: Option<Multiply>,
    context: *mut c_void,
    flags: i32,
    loads: i64,
    b: *const f64,
    x: *mut f64,
    rtol: f64,
    atol: f64,
    iterations: i32,
    reports: *mut Report,
) -> c_int {
    boundary(|| {
        LAST.take();
        let solver = present(solver, "the handle")?;
        let (built, mut how) = (solver.built()?, Solve::default());
        if flags & !TRANSPOSED != 0 {
            return Err(Error::Input(format!(
                "the flags cannot be {flags}: give 0, or R3MG_CSR_TRANSPOSED"
            ))
            .into());
        }
        how.transpose = flags == TRANSPOSED;
        (how.stopping.rtol, how.stopping.atol) = (rtol, atol);
        how.stopping.iterations = count(iterations.into(), "iterations")?;
        let mut function = multiply.map(|multiply| {
            // SAFETY: the header says what the function is given.
            move |transposed: bool, x: &[f64], y: &mut [f64]| match unsafe {
                multiply(context, transposed.into(), x.as_ptr(), y.as_mut_ptr())
            } {
                0 => Ok(()),
                code => Err(Error::Operator(format!("it returned {code}"))),
            }
        });
        // SAFETY: the header binds the caller to the arrays' lengths, and to keep those of the matrix.
        let all = unsafe {
            match solver.device_vectors(loads, b, x)?.zip(solver.device_matrix(&built.description)?) {
                Some(_) if function.is_some() => Err(Error::Input(
                    "an operator of your own needs vectors on the host: give those, or a null operator".into(),
                )),
                Some(((b, x, loads), matrix)) => {
                    how.loads = loads;
                    built.preconditioner.solve_on_device(matrix, &b, &x, how)
                }
                None => {
                    let (b, x, loads) = built.vectors(loads, b, x)?;
                    let operator = match &mut function {
                        Some(function) => Operator::Function(function),
                        None => Operator::Matrix(built.matrix()?),
                    };
                    how.loads = loads;
                    built.preconditioner.solve_with(operator, b, x, how)
                }
            }
        }?;
        for (column, own) in all.iter().enumerate().filter(|_| !reports.is_null()) {
            let report = Report {
                converged: own.converged.into(),
                iterations: own.iterations as i32,
                residual: own.residual,
            };
            // SAFETY: the header asks for room for each load's report.
            unsafe { reports.add(column).write(report) };
        }
        let mut loads = all.iter().zip(built.description.base as usize..);
        let failure = loads.find_map(|(report, number)| Some((number, report.failure?)));
        LAST.set(all);
        failure.map_or(Ok(()), |(number, why)| Err(Failure::not_converged(number, why)))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_estimated_errors(loads: i64, errors: *mut f64) -> c_int {
    // SAFETY: the header asks for room for this many.
    unsafe { of_last_solve(loads, errors, |report| report.error) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_found_indefinite(loads: i64, flags: *mut i32) -> c_int {
    // SAFETY: the header asks for room for this many.
    unsafe { of_last_solve(loads, flags, |report| report.is_indefinite.into()) }
}

/// # Safety
/// `into` must be null, or have room for this many `loads`.
unsafe fn of_last_solve<T>(
    loads: i64,
    into: *mut T,
    figure: impl Fn(&r3mg_core::Report) -> T,
) -> c_int {
    boundary(|| {
        let loads = count(loads, "loads")?;
        // SAFETY: the caller's promise.
        unsafe { array(into.cast_const(), loads, "the array") }?;
        LAST.with_borrow(|own| match own.len() {
            last if last != loads => Err(Error::Input(format!(
                "this thread's last solve had {last} loads, not {loads}: give that number"
            ))
            .into()),
            _ => {
                // SAFETY: as above, and the pointer has just been checked.
                own.iter()
                    .enumerate()
                    .for_each(|(load, report)| unsafe { into.add(load).write(figure(report)) });
                Ok(())
            }
        })
    })
}

impl Built {
    /// # Safety
    /// The arrays of the description must be as they were at the setup.
    unsafe fn matrix(&self) -> Outcome<&r3mg_core::SparseMatrix<'static>> {
        // SAFETY: the caller's promise.
        let read = || unsafe {
            let read = if self.is_complex { Description::read_complex } else { Description::read };
            read(&self.description).map(|matrix| self.matrix.get_or_init(|| matrix))
        };
        self.matrix.get().map_or_else(read, Ok)
    }
}
