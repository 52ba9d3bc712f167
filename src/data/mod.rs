//! Borrowed columns, and the three places that rows can come from.

mod column;
mod frame;
mod source;
mod values;

pub use column::Column;
pub use frame::Frame;
pub(crate) use source::Origin;
pub use source::{Data, Executor, Source};
#[cfg(feature = "python")]
pub(crate) use values::{Bits, Chunk, Validity, Values};
pub(crate) use values::{Kind, Word, is_short};
