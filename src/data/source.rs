//! Where rows come from: memory, batches that can be read again, or other machines.

use std::sync::Arc;

use super::Frame;
use crate::error::Result;

/// Rows that are read in batches, once for each pass.
pub trait Source: Send + Sync {
    /// Calls `each` on every batch. Every call must give the same rows, in any order or batching.
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()>;
}

impl Source for Frame<'_> {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        each(self)
    }
}

impl Source for Vec<Frame<'_>> {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        self.iter().try_for_each(each)
    }
}

/// Runs passes over rows that live elsewhere. See [`distributed`](crate::distributed).
pub trait Executor: Send + Sync {
    /// Has every part of the rows [`accumulate`](crate::distributed::accumulate) the task, and
    /// returns the [`merge`](crate::distributed::merge) of their sums.
    fn execute(&self, task: &[u8]) -> Result<Vec<u8>>;
}

/// The rows that a model is fitted to. A [`Frame`] converts into this.
#[derive(Clone)]
pub struct Data<'a>(pub(crate) Origin<'a>);

#[derive(Clone)]
pub(crate) enum Origin<'a> {
    Memory(Frame<'a>),
    Stream(Arc<dyn Source + 'a>),
    Remote(Arc<dyn Executor + 'a>),
}

impl<'a> Data<'a> {
    /// Rows that are read batch by batch, so that memory does not depend on their number.
    pub fn stream(source: impl Source + 'a) -> Self {
        Self(Origin::Stream(Arc::new(source)))
    }

    /// Rows that stay where they are, while their sums travel.
    pub fn remote(executor: impl Executor + 'a) -> Self {
        Self(Origin::Remote(Arc::new(executor)))
    }
}

impl<'a> From<Frame<'a>> for Data<'a> {
    fn from(frame: Frame<'a>) -> Self {
        Self(Origin::Memory(frame))
    }
}

impl<'a> From<&Frame<'a>> for Data<'a> {
    fn from(frame: &Frame<'a>) -> Self {
        frame.clone().into()
    }
}
