//! Exact linear regression with very large fixed effects, with a standard error for every level.
//!
//! The levels are indexed, X'X is built from counts and sums without expanding the design, and the
//! result is factored. Nothing is iterated away, so the rank, the leverages and the levels' own
//! standard errors are exact.
//!
//! ```
//! use fextx::{Frame, Model, Reference, Vcov};
//!
//! let pay = [10.1, 12.0, 13.8, 21.2, 22.9, 25.1];
//! let tenure = [0, 1, 2, 0, 1, 2];
//! let firm = ["north", "north", "north", "south", "south", "south"];
//! let frame = Frame::new().with("pay", &pay).with("tenure", &tenure).with("firm", &firm);
//!
//! let fit = Model::new("pay")
//!     .regressor("tenure")
//!     .effect("firm")
//!     .reference("firm", Reference::level("south"))
//!     .vcov(Vcov::Hc1)
//!     .fit(&frame)?;
//!
//! assert!((fit.coefficient("tenure")?.value - 1.9).abs() < 1e-12);
//! for level in fit.levels_with_errors("firm")? {
//!     println!("{}: {:.2} ({:.2})", level.text(), level.estimate.value, level.estimate.std_error);
//! }
//! # Ok::<(), fextx::Error>(())
//! ```
//!
//! Work runs in the current rayon pool, and gives the same bits on any number of threads. Rows that
//! do not fit in memory come from a [`Source`], and rows on other machines from an [`Executor`].

// The layers, each of which imports only from those before it.
mod error;

mod control;
mod matrix;
mod parallel;

mod data;
pub mod linalg;

mod index;
mod solve;

mod design;

mod normal;

mod regress;

mod variance;

pub mod distributed;
mod fit;

#[cfg(feature = "python")]
mod python;

pub use control::Monitor;
pub use data::{Column, Data, Executor, Frame, Source};
pub use design::{ClusterFactor, EffectCount, Model, Reference, Ssc, Term, Vcov};
pub use error::{Error, Result};
pub use fit::{
    Fit, Instrumented, Level, NormalEquations, Predictions, RowValue, SolverReport, Summary,
    SumsOfProducts, fit_all, sums_of_products,
};
pub use index::{Label, Sample};
pub use solve::Solver;
pub use variance::{Estimate, Inference, Note, Test};
