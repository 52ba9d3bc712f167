//! A model of some of the data's rows.

use super::description::Model;
use crate::index::{Label, Levels, Subset};

impl Model {
    /// Fits only the rows in which this column is true, or one. Where it is missing they go too.
    ///
    /// Results for each row still have an entry for every row of the data.
    ///
    /// ```
    /// use fextx::{Frame, Model};
    ///
    /// let frame = Frame::new().with("pay", &[1, 3, 50]).with("adult", &[true, true, false]);
    /// let fit = Model::new("pay").subset("adult").fit(&frame)?;
    /// assert!((fit.coefficient("Intercept")?.value - 2.0).abs() < 1e-12);
    /// assert_eq!(fit.summary().sample.excluded, 1);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn subset(self, column: impl Into<String>) -> Self {
        Self { subset: Some(column.into()), ..self }
    }

    /// Fits only the rows in which `column` has this level. [`split`](Self::split) lists them all.
    pub fn within(self, column: impl Into<String>, level: impl Into<Label>) -> Self {
        Self { within: Some((column.into(), level.into())), ..self }
    }

    pub(crate) fn chosen_rows(&self) -> Subset {
        let level = |(column, level): &(String, Label)| (column.clone(), Levels::one(level));
        Subset { condition: self.subset.clone(), level: self.within.as_ref().map(level) }
    }
}
