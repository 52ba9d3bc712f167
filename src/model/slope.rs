//! Slopes that vary with the levels of an effect.

use serde::{Deserialize, Serialize};

use super::description::Model;
use crate::error::{Error, Result};

/// The most slopes that one effect can have.
pub(crate) const MOST_SLOPES: usize = 15;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slope {
    /// The columns whose combinations are the levels.
    pub(crate) effect: Vec<String>,
    pub(crate) column: String,
}

/// The name that results give to the slopes of an effect's levels on a column.
pub(crate) fn slope_name(effect: &str, column: &str) -> String {
    format!("{effect}[[{column}]]")
}

impl Slope {
    pub(crate) fn name(&self) -> String {
        slope_name(&self.effect.join("^"), &self.column)
    }
}

impl Model {
    /// Gives each level of `effect` a slope of its own on `column`. They are listed as the levels
    /// of an effect named like `state[[year]]`.
    ///
    /// The levels have intercepts too only if [`effect`](Self::effect) adds them.
    ///
    /// ```
    /// # use fextx::{Frame, Model};
    /// # let state = ["ME", "ME", "ME", "TX", "TX", "TX"];
    /// # let (year, pay) = ([1, 2, 3, 1, 2, 3], [5.0, 6.5, 7.0, 4.0, 7.5, 10.0]);
    /// # let frame = Frame::new().with("pay", &pay).with("year", &year).with("state", &state);
    /// let fit = Model::new("pay").effect("state").slope("state", "year").fit(&frame)?;
    /// let trends = fit.levels_with_errors("state[[year]]")?;
    /// assert!((trends[1].estimate.value - 3.0).abs() < 1e-12);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn slope(self, effect: impl Into<String>, column: impl Into<String>) -> Self {
        self.combined_slope([effect], column)
    }

    /// The same for each combination of some columns' levels. The name is like `a^b[[year]]`.
    pub fn combined_slope(
        mut self,
        effect: impl IntoIterator<Item = impl Into<String>>,
        column: impl Into<String>,
    ) -> Self {
        let effect = effect.into_iter().map(Into::into).collect();
        let slope = Slope { effect, column: column.into() };
        if !self.slopes.contains(&slope) {
            self.slopes.push(slope);
        }
        self
    }

    pub(super) fn check_slopes(&self) -> Result<()> {
        for Slope { effect, column } in &self.slopes {
            if effect.is_empty() {
                return Err(Error::Model(format!("the slopes on {column:?} have no effect")));
            }
            if self.slopes.iter().filter(|other| other.effect == *effect).count() > MOST_SLOPES {
                let name = effect.join("^");
                return Err(Error::Model(format!(
                    "{name:?} has more than {MOST_SLOPES} slopes; make the others regressors"
                )));
            }
        }
        Ok(())
    }
}
