//! Everything that can go wrong, worded for the user: the cause, then the cure.

/// Why a preconditioner could not be built.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The number of points fits neither the rows nor whole blocks of rows.
    #[error(
        "got {points} points for {rows} local rows: give the coordinates of one point per row, \
         or of one point per block of rows"
    )]
    #[non_exhaustive]
    PointCount {
        /// The number of points given.
        points: usize,
        /// The number of rows.
        rows: usize,
    },
    /// Points must have one, two or three coordinates.
    #[error("the coordinates have dim = {0}: give points of dimension 1, 2 or 3")]
    Dimension(i64),
    /// A coordinate of this point is infinite or NaN.
    #[error("a coordinate of local point {0} is not finite: check how the coordinates are filled")]
    NonFiniteCoordinate(usize),
    /// The matrix has these numbers of rows and columns.
    #[error("the matrix is not square ({0} rows, {1} columns): give each row one unknown")]
    NotSquare(usize, usize),
    /// An option is out of range.
    #[error("option {name} cannot be {value}: use {expected}")]
    #[non_exhaustive]
    Option {
        /// The option's name.
        name: &'static str,
        /// The value given.
        value: String,
        /// The values allowed.
        expected: String,
    },
    /// The coordinates cannot be used.
    #[error("{0}")]
    Coordinates(String),
    /// The components cannot be used.
    #[error("{0}")]
    Components(String),
    /// The near-null vectors cannot be used.
    #[error("{0}")]
    NearNull(String),
    /// The cells cannot be used.
    #[error("{0}")]
    Cells(String),
    /// An allocation failed.
    #[error("out of memory, {}: free some, or use more machines",
        if *bytes > 0 { format!("asking for {bytes} bytes") } else { "in the host library".into() })]
    #[non_exhaustive]
    OutOfMemory {
        /// The size that was wanted, or zero if only the host library knows it.
        bytes: usize,
    },
    /// Any other input that cannot be used.
    #[error("{0}")]
    Input(String),
    /// The named count does not fit the internal index type.
    #[error("too many {0} on one rank for r3mg's 32-bit local indices: use more ranks")]
    TooLarge(&'static str),
    /// A factorisation would take more memory than it may.
    #[error("it needs about {:.0} MB, and factor_memory is {:.0}", needed / 1e6, allowed / 1e6)]
    #[non_exhaustive]
    #[doc(hidden)]
    FactorTooLarge { needed: f64, allowed: f64 },
    /// This row holds an infinite or NaN entry.
    #[error("row {0} of the matrix has an entry that is NaN or infinite: check the assembly")]
    NonFiniteEntry(usize),
    /// This row is coupled to others but has no diagonal entry.
    #[error(
        "row {0} has a zero diagonal but is coupled to other rows: r3mg needs a definite matrix, \
         so apply it to the definite block of a saddle-point system"
    )]
    ZeroDiagonal(usize),
    /// The matrix is neither positive nor negative definite; the text says how that showed.
    #[error(
        "the matrix is indefinite ({0}): use MINRES or GMRES, or build r3mg from the \
         elliptic part of the operator"
    )]
    Indefinite(String),
    /// The direct solver failed on the coarsest level.
    #[error("the coarsest level could not be factorised ({0}): check that the matrix is definite")]
    CoarseSolver(String),
    /// Another rank failed, and this one stops with it.
    #[error("on rank {rank}: {message}")]
    #[non_exhaustive]
    OnRank {
        /// The lowest rank that failed.
        rank: usize,
        /// Its message.
        message: String,
        /// See [`Error::is_numerical`].
        numerical: bool,
        #[doc(hidden)]
        fault: Fault,
        /// The error itself, where the ranks share their memory.
        #[doc(hidden)]
        original: Option<Box<Error>>,
    },
    /// The caller asked for the work to stop.
    #[error("the work was interrupted")]
    Interrupted,
    /// The caller's operator failed, and gave this reason.
    #[error("the operator failed: {0}")]
    Operator(String),
    /// A GPU could not be used.
    #[error("{message}")]
    #[non_exhaustive]
    Device {
        /// The cause, and the cure.
        message: String,
        #[doc(hidden)]
        fault: Fault,
    },
    /// A call into the host library failed with this code, and the host has reported why.
    #[error("a call into the host library failed with error code {0}")]
    Host(i32),
    /// A bug in r3mg.
    #[error("internal error in r3mg, please report it: {0}")]
    Internal(String),
}

/// What is to blame for an error. Hosts choose their error codes and hints by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The matrix's values.
    Values,
    /// The coordinates.
    Coordinates,
    /// The components.
    Components,
    /// The cells.
    Cells,
    /// Some other argument of a call.
    Call,
    /// An option or a size that is out of range.
    Range,
    /// A lack of memory.
    Memory,
    /// Nothing: the caller asked for the work to stop.
    Interruption,
    /// The caller's operator.
    Operator,
    /// r3mg, or a library beneath it.
    Internal,
}

impl Fault {
    /// In the order of their discriminants, by which ranks tell each other of them.
    pub(crate) const ALL: [Self; 10] = {
        use Fault::*;
        [
            Values,
            Coordinates,
            Components,
            Cells,
            Call,
            Range,
            Memory,
            Interruption,
            Operator,
            Internal,
        ]
    };
}

impl Error {
    /// Whether the matrix's values are at fault, as opposed to the way the call was made.
    pub fn is_numerical(&self) -> bool {
        self.fault() == Fault::Values
    }

    #[doc(hidden)]
    pub fn fault(&self) -> Fault {
        match self {
            Self::NonFiniteEntry(_)
            | Self::ZeroDiagonal(_)
            | Self::Indefinite(_)
            | Self::CoarseSolver(_) => Fault::Values,
            Self::PointCount { .. }
            | Self::Dimension(_)
            | Self::NonFiniteCoordinate(_)
            | Self::Coordinates(_) => Fault::Coordinates,
            Self::Components(_) => Fault::Components,
            Self::Cells(_) => Fault::Cells,
            Self::NotSquare(..) | Self::Input(_) | Self::NearNull(_) => Fault::Call,
            Self::Interrupted => Fault::Interruption,
            Self::Operator(_) => Fault::Operator,
            Self::Option { .. } | Self::TooLarge(_) | Self::FactorTooLarge { .. } => Fault::Range,
            Self::OutOfMemory { .. } => Fault::Memory,
            Self::Host(_) | Self::Internal(_) => Fault::Internal,
            Self::OnRank { fault, .. } | Self::Device { fault, .. } => *fault,
        }
    }

    /// The error as it first arose, if another thread has passed it on.
    pub(crate) fn original(self) -> Self {
        match self {
            Self::OnRank { original: Some(error), .. } => *error,
            error => error,
        }
    }

    /// Unwinds to the nearest [`catching`], and prints nothing. This is for the failures that any
    /// line can meet: a lack of memory, a failure of MPI, and an error on another rank.
    #[doc(hidden)]
    pub fn raise(self) -> ! {
        std::panic::resume_unwind(Box::new(self))
    }
}

#[doc(hidden)]
impl From<r3mg_gpu::Error> for Error {
    fn from(error: r3mg_gpu::Error) -> Self {
        let fault = match error {
            r3mg_gpu::Error::OutOfMemory(_) => Fault::Memory,
            r3mg_gpu::Error::TooLarge(_) => Fault::Range,
            _ => Fault::Call,
        };
        Self::Device { message: error.to_string(), fault }
    }
}

/// For the work of a device, where it stands in for arithmetic that cannot fail.
pub(crate) trait Raise<T> {
    fn or_raise(self) -> T;
}

impl<T> Raise<T> for r3mg_gpu::Result<T> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| Error::from(error).raise())
    }
}

/// A result whose error is r3mg's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Runs `work`, turning a raised error or a panic into a returned error.
pub fn catching<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied());
        let error = payload.downcast_ref::<Error>().cloned();
        Err(error.unwrap_or_else(|| Error::Internal(text.unwrap_or("panic").into())))
    })
}
