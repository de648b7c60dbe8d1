//! Work without the GIL, and its errors as exceptions.

use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use r3mg_core::Error;
use r3mg_core::host::Fault;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

/// Looking for Ctrl-C takes the GIL, so it is done no more often than this.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) fn exception(error: impl Into<Error>) -> PyErr {
    let error = error.into();
    match error.fault() {
        Fault::Memory => PyMemoryError::new_err(error.to_string()),
        Fault::Internal => PyRuntimeError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

/// Python's say in work that runs without the GIL.
pub(crate) struct Interpreter {
    last_look: Cell<Instant>,
    raised: RefCell<Option<PyErr>>,
}

impl Interpreter {
    /// Runs `work` without the GIL. An exception that Python code raised meanwhile goes before its own error.
    pub fn detached<T: Send>(
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        py.detach(|| {
            let python = Self { last_look: Instant::now().into(), raised: None.into() };
            let outcome = work(&python);
            python.raised.take().map_or(outcome.map_err(exception), Err)
        })
    }

    /// Runs Python code unless some has raised an exception, and says whether none has.
    pub fn call(&self, code: impl FnOnce(Python<'_>) -> PyResult<()>) -> bool {
        if self.raised.borrow().is_none() {
            self.raised.replace(Python::attach(code).err());
        }
        self.raised.borrow().is_none()
    }

    pub fn is_interrupted(&self) -> bool {
        if self.last_look.get().elapsed() < SIGNAL_INTERVAL {
            return self.raised.borrow().is_some();
        }
        self.last_look.set(Instant::now());
        !self.call(|py| py.check_signals())
    }
}
