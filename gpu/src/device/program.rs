//! The kernels' text, the cache of its compiled forms, and launching.

use super::{Address, BLOCK, Buffer, Device};
use crate::error::{Error, Result};
use std::collections::HashMap;
use std::ffi::c_void;
use std::io;
use std::path::{Path, PathBuf};

/// The numbers that a block of the Galerkin product has in shared memory.
pub(crate) const GALERKIN_ROOM: usize = 4096;
/// The most blocks of a reduction. The host adds up their parts.
const REDUCING_BLOCKS: usize = 512;

/// The precision of stored numbers, or of arithmetic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precision {
    /// 32 bits.
    Single,
    /// 64 bits.
    Double,
}

impl Precision {
    pub(crate) fn bytes(self) -> usize {
        if self == Self::Single { size_of::<f32>() } else { size_of::<f64>() }
    }

    fn c_type(self) -> &'static str {
        if self == Self::Single { "float" } else { "double" }
    }
}

/// Kernels that are compiled together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kernels {
    Setup,
    Cycle { stored: Precision, vectors: Precision },
}

impl Kernels {
    pub const ALL: [Self; 4] = [
        Self::Setup,
        Self::uniform(Precision::Single),
        Self::uniform(Precision::Double),
        Self::Cycle { stored: Precision::Single, vectors: Precision::Double },
    ];

    pub const fn uniform(precision: Precision) -> Self {
        Self::Cycle { stored: precision, vectors: precision }
    }

    fn text(self) -> &'static str {
        macro_rules! files {
            ($($name:literal),*) => { concat!($(include_str!(concat!("../../kernels/", $name))),*) };
        }
        match self {
            Self::Setup => files!(
                "prelude.h",
                "primitives.cu",
                "matrix.cu",
                "boxes.cu",
                "galerkin.cu",
                "dense.cu"
            ),
            Self::Cycle { .. } => files!("prelude.h", "cycle.cu"),
        }
    }

    pub fn source(self) -> String {
        let own = match self {
            Self::Setup => format!("#define GALERKIN_ROOM {GALERKIN_ROOM}"),
            Self::Cycle { stored, vectors } => {
                format!("#define STORED {}\n#define REAL {}", stored.c_type(), vectors.c_type())
            }
        };
        format!("#define BLOCK {BLOCK}\n{own}\n{}", self.text())
    }

    pub fn names(self) -> Vec<&'static str> {
        let name = |line: &'static str| line.strip_prefix("KERNEL ")?.split('(').next();
        self.text().lines().filter_map(name).collect()
    }
}

/// The file that `make` fills for this `key`, which it does only once for each user. Without a cache
/// that can be written, the file lasts as long as the folder that comes with it.
pub(super) fn cached(
    key: &str,
    make: impl FnOnce(&Path) -> Result<()>,
) -> Result<(PathBuf, Option<tempfile::TempDir>)> {
    let name = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(key.as_bytes()));
    let kept = dirs::cache_dir().map(|cache| cache.join("r3mg").join(&name));
    if let Some(path) = kept.clone().filter(|path| path.exists()) {
        return Ok((path, None));
    }
    let beside = kept.as_deref().and_then(Path::parent).and_then(|folder| {
        std::fs::create_dir_all(folder).and_then(|()| tempfile::tempdir_in(folder)).ok()
    });
    let folder = beside.map_or_else(tempfile::tempdir, Ok).map_err(unwritable)?;
    let made = folder.path().join(name);
    make(&made)?;
    // Other processes see the whole file or none.
    Ok((kept.filter(|kept| std::fs::rename(&made, kept).is_ok()).unwrap_or(made), Some(folder)))
}

pub(super) fn unwritable(error: io::Error) -> Error {
    Error::Compiler { log: error.to_string(), cure: "set XDG_CACHE_HOME to a folder with room" }
}

pub(super) type Table = HashMap<&'static str, usize>;

/// Kernels that are ready to launch.
#[derive(Clone, Copy)]
pub(crate) struct Program {
    device: Device,
    kernels: &'static Table,
}

/// How many threads a launch has.
#[derive(Clone, Copy)]
pub(crate) enum Grid {
    /// At least this many.
    Threads(usize),
    Blocks(usize),
}

/// A kernel's argument, in the first bytes of a word.
#[derive(Clone, Copy)]
pub(crate) struct Argument {
    bytes: [u8; 8],
    /// A letter for a number. For an address, the digit of its items' size.
    kind: u8,
}

impl Argument {
    fn address(address: Address, item_bytes: usize) -> Self {
        Self { bytes: (address as u64).to_ne_bytes(), kind: b'0' + item_bytes as u8 }
    }
}

impl From<i32> for Argument {
    fn from(number: i32) -> Self {
        let [a, b, c, d] = number.to_ne_bytes();
        Self { bytes: [a, b, c, d, 0, 0, 0, 0], kind: b'i' }
    }
}

impl From<usize> for Argument {
    fn from(count: usize) -> Self {
        i32::try_from(count).expect("counts are checked where they arise").into()
    }
}

impl From<i64> for Argument {
    fn from(number: i64) -> Self {
        Self { bytes: number.to_ne_bytes(), kind: b'l' }
    }
}

impl From<f64> for Argument {
    fn from(number: f64) -> Self {
        Self { bytes: number.to_ne_bytes(), kind: b'd' }
    }
}

impl<T> From<&Buffer<T>> for Argument {
    fn from(buffer: &Buffer<T>) -> Self {
        Self::address(buffer.address, buffer.item_bytes)
    }
}

/// A null pointer stands for none.
impl<T> From<Option<&Buffer<T>>> for Argument {
    fn from(buffer: Option<&Buffer<T>>) -> Self {
        buffer.map_or(Self::address(0, size_of::<T>()), Self::from)
    }
}

/// Launches a kernel of a program on a grid. The emulation checks the arguments against its parameters.
macro_rules! launch {
    ($program:expr, $grid:expr, $kernel:ident($($argument:expr),* $(,)?)) => {
        $program.launch(stringify!($kernel), $grid, [$($crate::device::Argument::from($argument)),*])
    };
}
pub(crate) use launch;

impl Device {
    /// They are compiled when they are first wanted.
    pub(crate) fn program(self, kernels: Kernels) -> Result<Program> {
        let index = Kernels::ALL.iter().position(|&own| own == kernels);
        let table = &self.0.programs[index.expect("no arithmetic is coarser than its matrix")];
        if let Some(kernels) = table.get() {
            return Ok(Program { device: self, kernels });
        }
        let names = kernels.names();
        let handles = self.0.backend.load(&kernels.source(), &names)?;
        let kernels = table.get_or_init(|| names.into_iter().zip(handles).collect());
        Ok(Program { device: self, kernels })
    }

    pub(crate) fn setup(self) -> Result<Program> {
        self.program(Kernels::Setup)
    }

    /// The blocks of a reduction over this many items.
    pub(crate) fn reducing_blocks(self, count: usize) -> usize {
        count.div_ceil(4 * BLOCK).clamp(1, REDUCING_BLOCKS)
    }
}

impl Program {
    pub fn launch<const N: usize>(
        self,
        name: &str,
        grid: Grid,
        arguments: [Argument; N],
    ) -> Result<()> {
        let backend = &self.device.0.backend;
        let blocks = match grid {
            Grid::Threads(threads) => threads.div_ceil(backend.block()),
            Grid::Blocks(blocks) => blocks,
        };
        let blocks = i32::try_from(blocks).map_err(|_| Error::TooLarge("threads"))?;
        if blocks == 0 {
            return Ok(());
        }
        let mut words = arguments.map(|argument| u64::from_ne_bytes(argument.bytes));
        let mut places = words.each_mut().map(|word| std::ptr::from_mut(word).cast::<c_void>());
        let kinds = arguments.map(|argument| argument.kind);
        // SAFETY: each caller passes what its kernel takes, with buffers as long as the counts say.
        // The tests hold them all to that, under the emulation's checks and a sanitizer.
        unsafe { backend.launch(self.kernels[name], blocks as u32, &mut places, &kinds) }
    }
}
