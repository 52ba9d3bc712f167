//! Exact regression with very large fixed effects, with a standard error for every level. A model is
//! linear, or has a [`Family`] such as the Poisson or the logit.
//!
//! The levels are indexed, X'X is built from counts and sums without expanding the design, and that
//! system is solved: by a factor, or by conjugate gradients where those are quicker. The effects stay
//! in the model, so the rank, the leverages and the levels' own standard errors are exact.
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

mod machine;

mod ledger;

mod control;
mod random;
mod thresholds;

mod parallel;

mod matrix;

mod data;
pub mod linalg;

mod index;

mod meter;
mod model;

mod family;
mod rows;

mod design;
mod effects;

mod normal;

mod likelihood;
mod regress;

mod variance;

mod components;

pub mod distributed;
mod fit;

mod saved;

#[cfg(feature = "python")]
mod python;

pub use components::LeaveOut;
pub use control::Monitor;
pub use data::{Column, Data, Executor, Frame, Source};

pub use error::{Error, Result};
pub use fit::{AndersonRubin, BootstrapTest, EffectiveF, RankTest, WildBootstrap};
pub use fit::{
    AverageEffect, BiasCorrection, ComponentsSummary, Decomposition, Projection, VarianceComponent,
    VarianceComponents,
};
pub use fit::{EventEstimator, EventStudy, EventStudyFit};
pub use fit::{
    Fit, Glm, Instrumented, Level, NormalEquations, Parameter, Predictions, RowValue, Scale,
    SolverReport, Summary, SumsOfProducts, Unidentified, fit_all, sums_of_products,
};
pub use fit::{RankedLevel, Shrink, Shrinkage, ShrunkLevel};
pub use index::Label;
pub use model::Expression;
pub use model::Kernel;
pub use model::{Aggregate, SunAbraham};
pub use model::{
    ClusterFactor, Connected, EffectCount, Family, Model, Reference, Solver, Ssc, Term, Vcov,
};
pub use rows::{Lags, Sample};
pub use variance::{Center, Estimate, Inference, Note, Test, Tolerance, WildWeights};
