//! Every level's estimate and standard error.

use std::sync::Arc;

use super::parameters::Parameters;
use super::result::{Fit, cached};
use crate::error::{Error, Result};
use crate::index::Label;
use crate::model::VcovKind;
use crate::variance::{Estimate, LevelErrors, LevelVariances, Note};

/// One level of an effect.
#[derive(Clone, Copy)]
pub struct Level<'f> {
    /// The difference from the effect's reference. Its standard error is NaN unless asked for.
    pub estimate: Estimate,
    /// Its rows, or the sum of their frequency weights.
    pub observations: u64,
    /// Whether it is fixed at zero: as the reference, or because the data cannot place it.
    pub is_reference: bool,
    /// Two levels of an effect can be compared only if they share this. The heaviest is zero.
    pub component: u32,
    /// Why its standard error should not be trusted.
    pub note: Option<Note>,
    parameters: &'f Parameters,
    factor: usize,
    code: usize,
}

impl Level<'_> {
    /// Its value in each of the effect's columns.
    pub fn labels(&self) -> Vec<Label> {
        let Parameters { schema, codebook, .. } = self.parameters;
        let codes = codebook.split(schema, self.factor, self.code);
        schema
            .parts(self.factor)
            .iter()
            .zip(codes)
            .map(|(part, code)| codebook.levels[part.1].label(code))
            .collect()
    }

    /// Its name. The parts of a combined level are joined with `^`.
    pub fn text(&self) -> String {
        self.parameters.codebook.text(&self.parameters.schema, self.factor, self.code)
    }
}

impl std::fmt::Debug for Level<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Level")
            .field("text", &self.text())
            .field("estimate", &self.estimate)
            .finish_non_exhaustive()
    }
}

impl Parameters {
    pub(super) fn is_reference(&self, level: usize) -> bool {
        self.grounded[level] || level == self.references[0]
    }

    /// The name and the coordinate of each level of an effect that is not a reference, in order.
    pub(super) fn free_levels(&self, block: usize) -> impl Iterator<Item = (String, usize)> {
        let (effect, schema) = (&self.layout.keyed[block], &self.schema);
        let name = schema.name(effect.factor);
        let codes =
            self.codebook.order(schema, effect.factor).into_iter().map(|code| code as usize);
        codes.filter(|code| !self.is_reference(effect.offset + code)).map(move |code| {
            (
                format!("{name}[T.{}]", self.codebook.text(schema, effect.factor, code)),
                effect.offset + code,
            )
        })
    }
}

impl Fit<'_> {
    /// The block of the effect with this name.
    pub(super) fn effect(&self, name: &str) -> Result<usize> {
        let names = self.summary().effects.iter().map(|effect| &effect.0);
        let position = names.clone().position(|known| known == name);
        Ok(self.estimates.parameters.listed
            [position.ok_or_else(|| Error::not_found("effect", name, names))?])
    }

    fn level_errors(&self) -> Result<Arc<LevelErrors>> {
        cached(&self.estimates.level_errors, || {
            let live = self
                .live("the levels' standard errors, which were not computed before it was saved")?;
            live.control.announce("computing the levels' standard errors");
            LevelVariances::new(live.sandwich())?.level_errors(&self.estimates.parameters.counts)
        })
    }

    #[cfg(feature = "python")]
    pub(crate) fn compute_level_errors(&self) -> Result<()> {
        self.level_errors().map(drop)
    }

    /// The columns whose values [`Level::labels`] gives for this effect.
    pub fn effect_columns(&self, effect: &str) -> Result<Vec<&str>> {
        let Parameters { schema, layout, .. } = &*self.estimates.parameters;
        Ok(schema
            .parts(layout.keyed[self.effect(effect)?].factor)
            .into_iter()
            .map(|part| part.0)
            .collect())
    }

    fn level_estimate(&self, block: usize, level: usize, errors: Option<&LevelErrors>) -> Estimate {
        let Parameters { values, references, .. } = &*self.estimates.parameters;
        let std_error = errors.map_or(f64::NAN, |errors| errors.std_errors[level]);
        Estimate {
            value: values[level] - values[references[block]],
            std_error,
            df: self.summary().inference.df,
        }
    }

    fn level_table(&self, block: usize, errors: Option<&LevelErrors>) -> Vec<Level<'_>> {
        let parameters = &*self.estimates.parameters;
        let (factor, offset) =
            (parameters.layout.keyed[block].factor, parameters.layout.keyed[block].offset);
        let level = |code: u32| {
            let (code, level) = (code as usize, offset + code as usize);
            Level {
                estimate: self.level_estimate(block, level, errors),
                observations: parameters.counts[level],
                is_reference: parameters.is_reference(level),
                component: parameters.components[level],
                note: errors.and_then(|errors| errors.notes[level]),
                parameters,
                factor,
                code,
            }
        };
        parameters.codebook.order(&parameters.schema, factor).into_iter().map(level).collect()
    }

    /// The number of groups into which an effect's levels fall, such that two levels can be compared
    /// only within one.
    pub fn level_groups(&self, effect: &str) -> Result<usize> {
        Ok(self.estimates.parameters.groups(self.effect(effect)?))
    }

    /// Every level of an effect, in order, without standard errors.
    pub fn levels(&self, effect: &str) -> Result<Vec<Level<'_>>> {
        Ok(self.level_table(self.effect(effect)?, None))
    }

    /// The same with standard errors, which the first call computes for all the effects.
    pub fn levels_with_errors(&self, effect: &str) -> Result<Vec<Level<'_>>> {
        Ok(self.level_table(self.effect(effect)?, Some(&*self.level_errors()?)))
    }

    /// The coefficients of the regression on explicit indicators: `Intercept`, the slopes, and each
    /// level that is not a reference, named like `occ[T.00303]`.
    ///
    /// The levels have no standard errors if the fit has none, or was saved without them.
    pub fn parameters(&self) -> Result<Vec<(String, Estimate)>> {
        let parameters = &self.estimates.parameters;
        let slopes = self.summary().terms.iter().cloned().zip(self.coefficients().iter().copied());
        if parameters.listed.is_empty() {
            return Ok(slopes.collect());
        }
        let errors = match &self.live {
            Some(_) if self.estimates.vcov != VcovKind::None => Some(self.level_errors()?),
            _ => self.level_errors().ok(),
        };
        let std_error = errors.as_ref().map_or(f64::NAN, |errors| errors.intercept);
        let intercept =
            Estimate { value: parameters.intercept, std_error, df: self.summary().inference.df };
        let mut all: Vec<_> =
            [("Intercept".to_owned(), intercept)].into_iter().chain(slopes).collect();
        for &block in &parameters.listed {
            let estimate =
                |(name, level)| (name, self.level_estimate(block, level, errors.as_deref()));
            all.extend(parameters.free_levels(block).map(estimate));
        }
        Ok(all)
    }
}
