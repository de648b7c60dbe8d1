//! The kernels on the host, compiled by its C++ compiler. `CXX` and `CXXFLAGS` are honoured.

use super::program::{cached, unwritable};
use super::{Address, BLOCK, Backend};
use crate::error::{Error, Result};
use std::ffi::{CString, c_char, c_void};
use std::process::Command;
use std::sync::{Mutex, PoisonError};

type Launch = unsafe extern "C" fn(u32, u32, *mut *mut c_void, *const c_char) -> i32;

unsafe extern "C" {
    safe fn malloc(bytes: usize) -> *mut u8;
    fn free(address: *mut u8);
}

/// A kernel's place in its grid is a global variable, so only one runs at a time.
static RUNNING: Mutex<()> = Mutex::new(());

pub(super) struct Emulated {
    block: usize,
}

impl Emulated {
    pub fn new(block: usize) -> Self {
        Self { block }
    }
}

fn pointer(address: Address) -> *mut u8 {
    std::ptr::with_exposed_provenance_mut(address)
}

fn failure(log: impl ToString) -> Error {
    let cure = "the emulated device needs a C++17 compiler for Linux, as c++ or in CXX";
    Error::Compiler { log: log.to_string(), cure }
}

impl Backend for Emulated {
    fn name(&self) -> &str {
        "emulated"
    }

    fn block(&self) -> usize {
        self.block
    }

    fn allocate(&self, bytes: usize) -> Result<Address> {
        let start = malloc(bytes);
        if start.is_null() {
            return Err(Error::OutOfMemory(bytes));
        }
        // A kernel that reads what was never set then meets a NaN, or an index of -1.
        // SAFETY: the bytes have just been allocated.
        unsafe { start.write_bytes(0xff, bytes) };
        Ok(start.expose_provenance())
    }

    fn holds(&self, _: Address) -> bool {
        true
    }

    fn load(&self, source: &str, names: &[&str]) -> Result<Vec<usize>> {
        let exports: String = names.iter().map(|name| format!("EXPORT({name})\n")).collect();
        let emulation = include_str!("../../kernels/emulation.h");
        let text = format!("#define BLOCK {BLOCK}\n{emulation}{source}{exports}");
        let compiler = std::env::var("CXX").unwrap_or("c++".into());
        let flags = std::env::var("CXXFLAGS").unwrap_or_default();
        let command = format!("{compiler} -std=c++17 -O2 -shared -fPIC {flags}");
        let key = format!("{} {command}\n{text}", std::env::consts::ARCH);
        let (path, _folder) = cached(&key, |library| {
            let file = library.with_extension("cc");
            std::fs::write(&file, &text).map_err(unwritable)?;
            let mut words = command.split_whitespace();
            let mut compiler = Command::new(words.next().unwrap_or_default());
            let done = compiler.args(words).arg(file).arg("-o").arg(library).output();
            let done = done.map_err(failure)?;
            done.status
                .success()
                .then_some(())
                .ok_or(failure(String::from_utf8_lossy(&done.stderr)))
        })?;
        // SAFETY: the library is made of the text above, which runs nothing as it is loaded.
        let library =
            Box::leak(Box::new(unsafe { libloading::Library::new(path) }.map_err(failure)?));
        // SAFETY: `EXPORT` defines a function of this type.
        let find = |name| unsafe { library.get::<Launch>(format!("launch_{name}")) };
        names.iter().map(|name| find(name).map(|own| *own as usize).map_err(failure)).collect()
    }

    unsafe fn free(&self, address: Address) {
        // SAFETY: the caller's promise.
        unsafe { free(pointer(address)) }
    }

    unsafe fn zero(&self, address: Address, bytes: usize) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe { pointer(address).write_bytes(0, bytes) };
        Ok(())
    }

    unsafe fn copy(&self, to: Address, from: Address, bytes: usize) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe { pointer(to).copy_from(pointer(from), bytes) };
        Ok(())
    }

    unsafe fn launch(
        &self,
        kernel: usize,
        blocks: u32,
        arguments: &mut [*mut c_void],
        kinds: &[u8],
    ) -> Result<()> {
        let kinds = CString::new(kinds).expect("kinds are letters and digits");
        let _turn = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the handle is from `load`, and the function checks the kinds of the arguments.
        let outcome = unsafe {
            let launch = std::mem::transmute::<usize, Launch>(kernel);
            launch(blocks, self.block as u32, arguments.as_mut_ptr(), kinds.as_ptr())
        };
        assert!(outcome != 1, "a kernel does not take the arguments {kinds:?}");
        assert!(outcome == 0, "some threads of a kernel missed a barrier");
        Ok(())
    }
}
