//! The user's options, each declared once.

use crate::error::{Error, Result};

/// The values that an option takes.
#[derive(Clone, Copy, Debug)]
enum Domain {
    Choice(&'static [&'static str]),
    Integer(usize, usize),
    Real(f64, f64),
    Flag,
}

/// An option's value as a number, the form in which hosts pass every option.
trait Value: Copy {
    fn number(self) -> f64;
    fn from_number(number: f64) -> Self;
}

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($(#[$vdoc:meta])* $variant:ident = $word:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name { $($(#[$vdoc])* $variant,)* }

        impl $name {
            const DOMAIN: Domain = Domain::Choice(&[$($word),*]);
        }

        impl Value for $name {
            fn number(self) -> f64 {
                f64::from(self as u8)
            }
            fn from_number(number: f64) -> Self {
                [$(Self::$variant),*][number as usize]
            }
        }
    )*};
}

choices! {
    /// A set of defaults for the other options.
    Preset {
        /// Tuned for time to solution, with nothing to set.
        Fast = "fast",
        /// The method as published.
        Reference = "reference",
    }
    /// How the unknowns are grouped.
    Agglomeration {
        /// By a tree over the unknowns' points.
        Point = "point",
        /// By a tree over the cells' bounding boxes.
        Cell = "cell",
        /// By the strength of the matrix's couplings.
        Graph = "graph",
    }
    /// Where the coordinates may come from.
    CoordinateSource {
        /// Those given, else those found, else made up from the matrix.
        Auto = "auto",
        /// Those given or found. It is an error if there are none.
        Required = "required",
        /// Always made up from the matrix.
        Matrix = "matrix",
    }
    /// How the tree is built.
    TreeType {
        /// Recursive cuts along the longest side.
        Bisection = "bisection",
        /// A top-down packed R-tree.
        Packed = "packed",
        /// An R-tree built by R* insertion.
        RStar = "rstar",
    }
    /// The polynomials on each box.
    SpaceType {
        /// Bounded total degree, orthonormalised.
        Total = "total",
        /// Bounded degree in each coordinate, in the Lagrange basis.
        Tensor = "tensor",
    }
    /// How often a cycle visits the coarse levels.
    CycleType {
        /// Once.
        V = "v",
        /// Twice as often as the level above.
        W = "w",
    }
    /// The smoother on every level.
    SmootherType {
        /// Block Gauss-Seidel: forward before the coarse correction, backward after it.
        GaussSeidel = "gauss_seidel",
        /// Chebyshev-accelerated Jacobi.
        Chebyshev = "chebyshev",
    }
    /// How the smoothers store their matrices.
    Precision {
        /// Single precision or 16 bits, on the levels where that is safe.
        Mixed = "mixed",
        /// Double precision throughout.
        Double = "double",
    }
    /// Whether a remedy is used.
    Policy {
        /// Where it is measured and estimated to save time.
        Auto = "auto",
        /// Nowhere.
        Never = "never",
        /// Everywhere.
        Always = "always",
    }
    /// Where the setup and the cycle run.
    Device {
        /// Where the matrix lies.
        Auto = "auto",
        /// On the host.
        Cpu = "cpu",
        /// On a GPU, to which a matrix on the host is copied.
        Cuda = "cuda",
        /// The GPU's kernels on the host, for tests.
        Emulated = "emulated",
    }
    /// The widest instruction set that the kernels may use.
    Kernels {
        /// Whatever the compiler makes of plain loops.
        Portable = "portable",
        /// AVX2 and FMA.
        Avx2 = "avx2",
        /// AVX-512.
        Avx512 = "avx512",
    }
}

impl Value for usize {
    fn number(self) -> f64 {
        self as f64
    }
    fn from_number(number: f64) -> Self {
        number as usize
    }
}

impl Value for f64 {
    fn number(self) -> f64 {
        self
    }
    fn from_number(number: f64) -> Self {
        number
    }
}

impl Value for bool {
    fn number(self) -> f64 {
        f64::from(self)
    }
    fn from_number(number: f64) -> Self {
        number != 0.0
    }
}

/// One option, for hosts that list, parse and print them.
pub struct Declaration {
    /// Its name, without any prefix.
    pub name: &'static str,
    help: &'static str,
    domain: Domain,
    /// Its value as a number, if it is set.
    pub get: fn(&Options) -> Option<f64>,
    put: fn(&mut Options, f64),
}

macro_rules! options {
    ($($name:ident: $type:ty = $domain:expr, $help:literal;)*) => {
        /// The options. `None` leaves the choice to the preset.
        ///
        /// ```
        /// # use r3mg_core as r3mg;
        /// let mut options = r3mg::Options::default();
        /// options.cycle_type = Some(r3mg::CycleType::V);
        /// ```
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        pub struct Options {
            $(#[doc = $help] pub $name: Option<$type>,)*
        }

        /// All the options.
        pub const DECLARATIONS: &[Declaration] = &[$(Declaration {
            name: stringify!($name),
            help: $help,
            domain: $domain,
            get: |options| options.$name.map(Value::number),
            put: |options, number| options.$name = Some(Value::from_number(number)),
        },)*];
    };
}

pub(crate) const MAX_DEGREE: usize = 4;
pub(crate) const MAX_LEVELS: usize = 64;

options! {
    preset: Preset = Preset::DOMAIN, "Defaults for the other options";
    agglomeration: Agglomeration = Agglomeration::DOMAIN, "How the unknowns are grouped";
    coordinate_source: CoordinateSource = CoordinateSource::DOMAIN, "Where coordinates may come from";
    tree: TreeType = TreeType::DOMAIN, "How the tree is built";
    min_entries: usize = Domain::Integer(2, 64), "Order m of the packed and rstar trees";
    skip_leaves: bool = Domain::Flag, "Start above the leaves of the packed and rstar trees";
    agglomerate_size: usize = Domain::Integer(2, 4096), "Points per bisection leaf or graph agglomerate";
    degree: usize = Domain::Integer(0, MAX_DEGREE), "Degree of the polynomials on each box";
    space: SpaceType = SpaceType::DOMAIN, "Family of the polynomials on each box";
    levels: usize = Domain::Integer(1, MAX_LEVELS), "Most levels, counting the finest";
    coarse_eq_limit: usize = Domain::Integer(1, i32::MAX as usize), "Stop at this many rows";
    cycle_type: CycleType = CycleType::DOMAIN, "Shape of the cycle";
    smoother: SmootherType = SmootherType::DOMAIN, "Smoother on every level";
    smoother_steps: usize = Domain::Integer(1, 100), "Steps before and after each correction";
    smoother_block_size: usize = Domain::Integer(1, 256), "Most rows in a fine Gauss-Seidel block";
    smoother_overlap: f64 = Domain::Real(0.0, 1.0), "Fine blocks take in rows coupled by more than this";
    chebyshev_degree: usize = Domain::Integer(1, 100), "Degree of each Chebyshev step";
    precision: Precision = Precision::DOMAIN, "Precision in which the smoothers store their matrices";
    threshold: f64 = Domain::Real(0.0, 1.0), "Split boxes along couplings weaker than this";
    reuse_interpolation: bool = Domain::Flag, "Keep tree and prolongations when only values change";
    kernels: Kernels = Kernels::DOMAIN, "Widest instruction set to use";
    direct: Policy = Policy::DOMAIN, "Whether to factorise in place of coarsening";
    factor_memory: usize = Domain::Integer(0, i32::MAX as usize), "Most megabytes for such a factor";
    learn: Policy = Policy::DOMAIN, "Whether to learn the coarse spaces from the matrix";
    expected_solves: usize = Domain::Integer(1, i32::MAX as usize), "Solves over which the setup is spread";
    guess: bool = Domain::Flag, "Start from a guess at the kind of problem";
    threads: usize = Domain::Integer(1, 1024), "Most threads, on one rank";
    device: Device = Device::DOMAIN, "Where the setup and the cycle run";
    recycle: usize = Domain::Integer(0, 64), "Earlier solutions that r3mg's own solver keeps";
}

impl Declaration {
    /// What it does, and the values that it takes.
    pub fn help(&self) -> String {
        format!("{}: {}", self.help, self.domain.describe())
    }

    /// Sets this option, if `number` is in its domain.
    pub fn set(&self, options: &mut Options, number: f64) -> Result<()> {
        let (low, high) = match self.domain {
            Domain::Choice(words) => (0.0, (words.len() - 1) as f64),
            Domain::Integer(low, high) => (low as f64, high as f64),
            Domain::Real(low, high) => (low, high),
            Domain::Flag => (0.0, 1.0),
        };
        if !(low..=high).contains(&number) {
            return Err(self.refuse(number.to_string()));
        }
        (self.put)(options, number);
        Ok(())
    }

    /// Sets this option from the `word` that a user typed.
    pub fn parse(&self, options: &mut Options, word: &str) -> Result<()> {
        let lower = word.to_lowercase();
        let number = match self.domain {
            Domain::Choice(words) => {
                words.iter().position(|&choice| choice == lower).map(|index| index as f64)
            }
            Domain::Integer(..) => lower.parse().ok().filter(|number: &f64| number.fract() == 0.0),
            Domain::Real(..) => lower.parse().ok(),
            Domain::Flag => match lower.as_str() {
                "" | "1" | "true" | "yes" | "on" => Some(1.0),
                "0" | "false" | "no" | "off" => Some(0.0),
                _ => None,
            },
        };
        self.set(options, number.ok_or_else(|| self.refuse(format!("'{word}'")))?)
    }

    /// The error for a `value` outside the domain.
    fn refuse(&self, value: String) -> Error {
        let (name, expected) = (self.name, self.domain.describe());
        Error::Option { name, value, expected }
    }

    /// The option's value in `options`, as a user would type it.
    pub fn show(&self, options: &Options) -> Option<String> {
        (self.get)(options).map(|number| match self.domain {
            Domain::Choice(words) => words[number as usize].into(),
            Domain::Flag => (number != 0.0).to_string(),
            Domain::Integer(..) | Domain::Real(..) => number.to_string(),
        })
    }
}

impl Domain {
    fn describe(self) -> String {
        match self {
            Self::Choice(words) => format!("one of {}", words.join(", ")),
            Self::Integer(low, high) => format!("{low} to {high}"),
            Self::Real(low, high) => format!("{low} to {high}"),
            Self::Flag => "true or false".into(),
        }
    }
}

impl Kernels {
    /// The widest instructions that pay. Skylake's AVX-512 lowers the clock, and loses more by
    /// that than it gains. Ice Lake, Zen 4 and their successors are told from it by VBMI2.
    pub(crate) fn preferred() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512vbmi2") {
            return Self::Avx512;
        }
        Self::Avx2
    }
}

impl Options {
    /// Sets an option by its name, from text as on PETSc's command line.
    ///
    /// # Errors
    /// If there is no such option, or it does not take this value.
    ///
    /// ```
    /// # use r3mg_core as r3mg;
    /// let mut options = r3mg::Options::default();
    /// options.set("cycle_type", "v")?;
    /// assert_eq!(options.cycle_type, Some(r3mg::CycleType::V));
    /// # Ok::<(), r3mg::Error>(())
    /// ```
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Error> {
        let unknown = || {
            let names: Vec<_> = DECLARATIONS.iter().map(|option| option.name).collect();
            Error::Input(format!("there is no option {name}: use one of {}", names.join(", ")))
        };
        let option = DECLARATIONS.iter().find(|option| option.name == name);
        option.ok_or_else(unknown)?.parse(self, value)
    }

    /// Checks every value that is set against its domain.
    pub(crate) fn validate(&self) -> Result<()> {
        let mut copy = Self::default();
        for option in DECLARATIONS {
            (option.get)(self).map_or(Ok(()), |number| option.set(&mut copy, number))?;
        }
        match (self.tree, self.min_entries) {
            (Some(TreeType::RStar), Some(m)) if m > 8 => Err(Error::Option {
                name: "min_entries",
                value: m.to_string(),
                expected: "2 to 8 with the rstar tree".into(),
            }),
            _ => Ok(()),
        }
    }
}
