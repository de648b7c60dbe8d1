//! What can go wrong on a device, worded for the user: the cause, then the cure.

/// Why a device could not do its work.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The driver's library is missing.
    #[error("no CUDA driver was found: install NVIDIA's driver, or set the option device to cpu")]
    NoDriver,
    /// NVRTC's library is missing.
    #[error(
        "NVRTC, which compiles the kernels, was not found: pip install 'r3mg[cuda]', or put the \
         folder of libnvrtc.so on the library path"
    )]
    NoCompiler,
    /// The kernels did not compile.
    #[error("the kernels could not be compiled ({log}): {cure}")]
    Compiler {
        /// What the compiler said.
        log: String,
        /// What to do.
        cure: &'static str,
    },
    /// An allocation of this many bytes failed.
    #[error(
        "out of device memory, asking for {0} bytes: free some, such as another library's cache, \
         or set the option device to cpu"
    )]
    OutOfMemory(usize),
    /// The named array is not on the device.
    #[error("{name} is not in the memory of GPU {ordinal}: put all arrays on the matrix's GPU")]
    Elsewhere {
        /// The array.
        name: &'static str,
        /// The device.
        ordinal: usize,
    },
    /// The named count does not fit the indices.
    #[error(
        "there are too many {0} for the device's 32-bit indices: split the problem among ranks, \
         as under PCBJACOBI"
    )]
    TooLarge(&'static str),
    /// The arrays are not those of a square matrix.
    #[error(
        "the matrix's indices do not fit {rows} rows and {entries} entries: give row starts that \
         ascend from 0 to the entries, and columns from 0 to below the rows"
    )]
    Malformed {
        /// Its rows.
        rows: usize,
        /// Its entries.
        entries: usize,
    },
    /// A call to the driver failed.
    #[error(
        "{call} failed with {code}: check the GPU with nvidia-smi, or set the option device to cpu"
    )]
    Driver {
        /// The driver's function.
        call: &'static str,
        /// What it returned.
        code: String,
    },
}

/// A result whose error is a device's.
pub type Result<T, E = Error> = std::result::Result<T, E>;
