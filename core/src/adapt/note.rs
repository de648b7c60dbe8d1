//! What a setup has measured, tried and chosen. The view prints it.

use super::probe::{MOST_ITERATIONS, Measurement, Patience};
use crate::error::Error;
use std::fmt;

#[derive(Clone)]
pub(crate) enum Note {
    NotProbed,
    Probed {
        name: &'static str,
        measured: Measurement,
    },
    /// A step failed, and the setup went on without it.
    GaveUp {
        name: &'static str,
        error: Error,
    },
    RuledOutFactor(Error),
    PassedOverFactor(Reason),
    Chose {
        name: &'static str,
    },
    ChoseFactor(Reason),
    Slow {
        cause: Cause,
        may_factorise: bool,
    },
    /// With the iterations that the probe predicts for the new values, if it ran.
    Reused {
        predicted: Option<f64>,
    },
    /// Why the host has made the agglomerates for a device.
    NotPlain(&'static str),
    /// Why all the work is done on the host, though a device was wanted.
    LeftOnHost(&'static str),
    /// How that showed, and the shift of the neighbour whose hierarchy stands in, if one does.
    Indefinite {
        error: Error,
        shift: Option<f64>,
    },
    DoubtsGradient,
}

/// Why to factorise, or not to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    Asked,
    NothingKnownSmooth,
    LittleFill,
    ManySolves,
    NotDefinite,
    /// What it costs, in iterations.
    Cost(f64),
}

/// The likely cause of slow convergence.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Unsymmetric,
    NothingKnownSmooth,
    RoughErrors,
}

impl fmt::Display for Note {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotProbed => write!(out, "not probed, since every box shows a plain problem"),
            Self::Probed { name, measured: Measurement { reductions, iterations } } => {
                let shown = reductions.iter().take(Patience::Long.steps());
                let shown: Vec<_> = shown.map(|reduction| format!("{reduction:.2}")).collect();
                write!(
                    out,
                    "probed {name}: its steps leave {}, which predicts ",
                    shown.join(", ")
                )?;
                match *iterations < MOST_ITERATIONS {
                    true => write!(out, "about {iterations:.0} iterations"),
                    false => write!(out, "no convergence"),
                }
            }
            Self::GaveUp { name, error } => write!(out, "gave up {name}: {error}"),
            Self::RuledOutFactor(error) => write!(out, "ruled out a factorisation: {error}"),
            Self::PassedOverFactor(why) => {
                write!(out, "passed over a factorisation, because {why}")
            }
            Self::Chose { name } => write!(out, "chose {name}, the quickest that was measured"),
            Self::ChoseFactor(why) => write!(out, "chose to factorise, because {why}"),
            Self::Slow { cause, may_factorise } => {
                let first = if *may_factorise { "raise factor_memory, and " } else { "" };
                write!(
                    out,
                    "warning: this will be slow, as {cause}: to factorise instead, {first}set direct to always"
                )
            }
            Self::NotPlain(why) => {
                write!(out, "searched for agglomerates on the host, because {why}")
            }
            Self::LeftOnHost(why) => {
                write!(out, "device: not used for the setup or the cycle, because {why}")
            }
            Self::Indefinite { shift: None, .. } => write!(out, "the matrix is indefinite"),
            Self::Indefinite { shift: Some(shift), .. } => write!(
                out,
                "the matrix is indefinite, so the levels are those of a definite one whose diagonal is larger by {:.0e} of itself",
                2.0 * shift
            ),
            Self::DoubtsGradient => write!(
                out,
                "warning: the matrix is far from annihilating the gradient's columns: check that the gradient has the matrix's order of rows, and its edges' directions"
            ),
            Self::Reused { predicted: None } => write!(out, "reused for new values"),
            Self::Reused { predicted: Some(count) } => {
                write!(
                    out,
                    "reused for new values, for which the probe predicts about {count:.0} iterations"
                )
            }
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Asked => write!(out, "the option asks for it"),
            Self::NothingKnownSmooth => {
                write!(out, "that is cheap, and nothing shows which errors are smooth")
            }
            Self::LittleFill => write!(out, "it has little fill"),
            Self::NotDefinite => write!(out, "that is cheap, and the matrix is not definite"),
            Self::ManySolves => write!(out, "the solves that are expected pay for it"),
            Self::Cost(iterations) => {
                write!(out, "that costs about as much as {iterations:.1} iterations")
            }
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Unsymmetric => "the matrix is far from symmetric",
            Self::NothingKnownSmooth => "its smooth errors are not known, which points or near-null vectors would tell",
            Self::RoughErrors => "it has errors of little energy that are not smooth, as thin or incompressible solids do",
        })
    }
}
