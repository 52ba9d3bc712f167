//! Staggered treatment: the averages of Sun and Abraham's cells, the estimators that impute the
//! untreated outcome, and the event study over them all.

mod aggregates;
mod clusters;
mod did2s;
mod event_study;
mod events;
mod imputation;
mod two_stage;

pub use event_study::{EventEstimator, EventStudy, EventStudyFit};
pub(crate) use events::{EventTerm, Events};
pub(super) use events::{describe, is_averaged_cell};
