//! The choice of a connected set.

use serde::{Deserialize, Serialize};

/// Which rows to keep, by the graph whose nodes are the levels of the two largest effects and whose
/// edges are the rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Connected {
    /// All of them, however many components they form.
    #[default]
    All,
    /// The component with the most rows.
    Largest,
    /// A component that stays connected without any one level of the larger effect, such as a
    /// worker, and so without any one match or row.
    LeaveOut,
}
