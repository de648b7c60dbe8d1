//! A device: its memory, its kernels, and the one queue in which all its work is done.

mod buffer;
mod cuda;
mod emulated;
mod program;

pub(crate) use buffer::Reals;
pub use buffer::{Address, Buffer};
#[cfg(test)]
pub(crate) use cuda::compile;
pub use program::Precision;
pub(crate) use program::{Argument, GALERKIN_ROOM, Grid, Kernels, Program, launch};

use crate::error::Result;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

/// The threads in a block, and those that a lane sum can span.
pub(crate) const BLOCK: usize = 256;
const WARP: usize = 32;
/// Each thread that shares a row should get at least this many of its entries.
const ENTRIES_PER_LANE: usize = 4;

/// A `cudaStream_t` or `CUstream`. Zero is the default stream.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stream(pub usize);

/// All that differs between a GPU and its emulation. Work is done in the order of the calls.
trait Backend: Send + Sync {
    fn name(&self) -> &str;
    /// The threads in a block: [`BLOCK`], or one.
    fn block(&self) -> usize;
    /// Not zero bytes. Their contents are undefined.
    fn allocate(&self, bytes: usize) -> Result<Address>;
    /// Gives the memory that is free back to the system.
    fn trim(&self) {}
    /// Whether a kernel can read the caller's array at this address.
    fn holds(&self, address: Address) -> bool;
    /// A handle for each of the kernels with these `names`.
    fn load(&self, source: &str, names: &[&str]) -> Result<Vec<usize>>;
    fn stream(&self) -> Stream {
        Stream(0)
    }
    /// Makes later work wait for all that is in the caller's stream now.
    fn follow(&self, _: Stream) -> Result<()> {
        Ok(())
    }
    fn synchronise(&self) -> Result<()> {
        Ok(())
    }
    /// # Safety
    /// The allocation must be this backend's, and not be used again.
    unsafe fn free(&self, address: Address);
    /// # Safety
    /// The bytes must be on the device.
    unsafe fn zero(&self, address: Address, bytes: usize) -> Result<()>;
    /// # Safety
    /// The bytes must exist, on the device or the host. The host's must last until it is synchronised.
    unsafe fn copy(&self, to: Address, from: Address, bytes: usize) -> Result<()>;
    /// # Safety
    /// The `arguments` must point to what the `kernel` takes, and be of these `kinds`.
    unsafe fn launch(
        &self,
        kernel: usize,
        blocks: u32,
        arguments: &mut [*mut c_void],
        kinds: &[u8],
    ) -> Result<()>;
}

/// A GPU, or an emulation of one. It is opened once, and any thread may use it.
#[derive(Clone, Copy)]
pub struct Device(&'static Opened);

struct Opened {
    backend: Box<dyn Backend>,
    choice: Choice,
    programs: [OnceLock<program::Table>; Kernels::ALL.len()],
    /// The bytes that are allocated now, and the most that have been.
    bytes: AtomicUsize,
    peak: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Choice {
    Cuda { ordinal: usize },
    Emulated { block: usize },
}

impl Device {
    /// The GPU with this number, or else the one that is current on this thread, or else the first.
    pub fn cuda(ordinal: Option<usize>) -> Result<Self> {
        Self::open(Choice::Cuda { ordinal: ordinal.map_or_else(cuda::current, Ok)? })
    }

    /// The GPU that has the memory at this `address`.
    pub fn holding(address: Address, name: &'static str) -> Result<Self> {
        let device = Self::cuda(cuda::ordinal_of(address)?)?;
        device.check(address, name).map(|()| device)
    }

    /// The kernels on the host, with one thread in a block. Its memory is the host's.
    pub fn emulated() -> Result<Self> {
        Self::open(Choice::Emulated { block: 1 })
    }

    /// Likewise with whole blocks, so that barriers and lane sums do their work. It is far slower.
    pub fn emulated_in_full() -> Result<Self> {
        Self::open(Choice::Emulated { block: BLOCK })
    }

    fn open(choice: Choice) -> Result<Self> {
        static OPENED: Mutex<BTreeMap<Choice, Device>> = Mutex::new(BTreeMap::new());
        let mut opened = OPENED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&device) = opened.get(&choice) {
            return Ok(device);
        }
        let backend: Box<dyn Backend> = match choice {
            Choice::Cuda { ordinal } => Box::new(cuda::Cuda::new(ordinal)?),
            Choice::Emulated { block } => Box::new(emulated::Emulated::new(block)),
        };
        let (programs, bytes, peak) = Default::default();
        let device = Self(Box::leak(Box::new(Opened { backend, choice, programs, bytes, peak })));
        opened.insert(choice, device);
        Ok(device)
    }

    /// The stream that does its work. A DLPack producer makes this wait for its own.
    pub fn stream(self) -> Stream {
        self.0.backend.stream()
    }

    /// Makes later work wait for all that is in the caller's `stream` now.
    pub fn follow(self, stream: Stream) -> Result<()> {
        self.0.backend.follow(stream)
    }

    /// Waits until all work is done.
    pub fn synchronise(self) -> Result<()> {
        self.0.backend.synchronise()
    }

    /// The most bytes that have been allocated at once since this was last called.
    pub fn take_peak(self) -> usize {
        self.0.peak.swap(self.0.bytes.load(Relaxed), Relaxed)
    }

    fn check(self, address: Address, name: &'static str) -> Result<()> {
        match self.0.choice {
            Choice::Cuda { ordinal } if !self.0.backend.holds(address) => {
                Err(crate::Error::Elsewhere { name, ordinal })
            }
            _ => Ok(()),
        }
    }

    /// The threads that should share each of `rows` rows with these `entries` in all.
    pub(crate) fn lanes(self, entries: usize, rows: usize) -> usize {
        let wanted = (entries / rows.max(1) / ENTRIES_PER_LANE).max(2);
        (1 << wanted.ilog2()).min(WARP).min(self.0.backend.block())
    }
}

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        self.0.choice == other.0.choice
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0.backend.name())
    }
}
