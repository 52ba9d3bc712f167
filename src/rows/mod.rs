//! The rows that enter a fit, wherever they are, and passes over them.

mod calendar;
mod census;
mod certificate;
mod changes;
mod cohorts;
mod connected;
mod lags;
mod mobility;
mod one_way;
mod outcomes;
mod pass;
mod places;
mod reader;
mod sample;
mod scan;
mod singletons;
mod subset;
mod table;
mod weight;

pub(crate) use calendar::periods_of_levels;
pub(crate) use census::{Census, CountLevels};
pub(crate) use certificate::{Certificate, Summand};
pub(crate) use cohorts::{Cohorts, EventTime, keep_comparable};
pub(crate) use connected::{ConnectedSet, FindMatches, Linked};
pub use lags::Lags;
pub(crate) use one_way::{Arcs, CountGraph, Ties};
pub(crate) use outcomes::Outcomes;
pub(crate) use pass::{Envelope, Pass, Task, decode, encode};
pub(crate) use reader::Rows;
pub use sample::Sample;
pub(crate) use sample::{settle, widen};
pub(crate) use scan::Precision;
pub(crate) use singletons::Links;
pub(crate) use table::Table;
pub(crate) use weight::TotalWeight;
