//! Every level's estimate and standard error.

use std::sync::Arc;

use super::parameters::Parameters;
use super::result::{Estimates, Fit, cached, locked, offer_tolerance};
use crate::error::{Error, Result};
use crate::index::{Factor, Label};
use crate::model::VcovKind;
use crate::variance::{Costs, Estimate, LevelErrors, LevelVariances, Note, Tolerance};

/// One level of an effect.
#[derive(Clone, Copy)]
pub struct Level<'f> {
    /// The difference from the effect's reference, or the level's own slope. Its standard error is
    /// NaN unless asked for.
    pub estimate: Estimate,
    /// Its rows, or the sum of their frequency weights.
    pub observations: u64,
    /// Whether it is fixed at zero: as the reference, or because the data cannot place it.
    pub is_reference: bool,
    /// Two levels of an effect can be compared only if they share this. The heaviest is zero.
    pub component: u32,
    /// Why its standard error, or a slope's estimate, should not be trusted.
    pub note: Option<Note>,
    /// The relative standard deviation of a simulated standard error. Zero if it is not simulated.
    pub simulation_error: f64,
    parameters: &'f Parameters,
    factor: usize,
    code: usize,
}

/// One coefficient of the regression on explicit indicators.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Parameter {
    /// `Intercept`, a term, a level such as `occ[T.00303]`, or a slope such as `state[[t]][TX]`.
    pub name: String,
    /// Its value and standard error.
    pub estimate: Estimate,
    /// The relative standard deviation of a simulated standard error. Zero if it is not simulated.
    pub simulation_error: f64,
}

const NOT_SAVED: &str = "the levels' standard errors, which were not computed before it was saved (simulated ones are not kept)";

fn simulation_error(errors: Option<&LevelErrors>, level: usize) -> f64 {
    errors.and_then(|errors| errors.simulation_errors.get(level)).copied().unwrap_or(0.0)
}

impl Level<'_> {
    /// Its value in each of the effect's columns.
    pub fn labels(&self) -> Vec<Label> {
        let Parameters { schema, codebook, .. } = self.parameters;
        if let Factor::Column(_) = schema.factors[self.factor] {
            return vec![codebook.levels[self.factor].label(self.code)];
        }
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
        (self.grounded[level] && !self.vanishes(level)) || Some(level) == self.origin(0)
    }

    /// What comes before a level's text in its name, which ends with a bracket.
    pub(super) fn prefix(&self, block: usize) -> String {
        let treatment = if self.origin(block).is_some() { "T." } else { "" };
        format!("{}[{treatment}", self.layout.keyed[block].name(&self.schema))
    }

    /// The name and the coordinate of each level of an effect that is not a reference, in order.
    pub(super) fn free_levels(&self, block: usize) -> impl Iterator<Item = (String, usize)> {
        let (effect, schema) = (&self.layout.keyed[block], &self.schema);
        let prefix = self.prefix(block);
        let codes =
            self.codebook.order(schema, effect.factor).into_iter().map(|code| code as usize);
        let is_free = |level| !self.is_reference(level) && !self.vanishes(level);
        codes.filter(move |code| is_free(effect.offset + code)).map(move |code| {
            (
                format!("{prefix}{}]", self.codebook.text(schema, effect.factor, code)),
                effect.offset + code,
            )
        })
    }
}

impl Fit<'_> {
    /// The block of the effect with this name.
    pub(crate) fn effect(&self, name: &str) -> Result<usize> {
        let names = self.summary().effects.iter().map(|effect| &effect.0);
        let position = names.clone().position(|known| known == name);
        Ok(self.estimates.parameters.listed
            [position.ok_or_else(|| Error::not_found("effect", name, names))?])
    }

    pub(crate) fn level_errors(&self, tolerance: Option<Tolerance>) -> Result<Arc<LevelErrors>> {
        let Estimates { level_errors: exact, simulated_errors, parameters, .. } = &*self.estimates;
        let compute = |tolerance: Option<Tolerance>| {
            let live = self.live(NOT_SAVED)?;
            live.control.announce("computing the levels' standard errors");
            let costs = Costs::of_levels(live.sandwich())?;
            let tolerance = tolerance.filter(|&tolerance| !costs.rule_out(tolerance));
            LevelVariances::within(live.sandwich(), tolerance)?.level_errors(&parameters.counts)
        };
        let Some(tolerance) = tolerance else {
            return cached(exact, || compute(None).map_err(offer_tolerance));
        };
        let repeated = locked(simulated_errors).clone().filter(|known| known.0 == tolerance);
        let known = repeated.map(|known| known.1).or_else(|| locked(exact).clone());
        if let Some(known) = known {
            return Ok(known);
        }
        let errors = Arc::new(compute(Some(tolerance))?);
        if errors.simulation_errors.is_empty() {
            *locked(exact) = Some(errors.clone());
        } else {
            *locked(simulated_errors) = Some((tolerance, errors.clone()));
        }
        Ok(errors)
    }

    /// The seconds that the levels' exact errors will take, unless that is surely less than `least`.
    #[cfg(feature = "python")]
    pub(crate) fn seconds_for_level_errors(
        &self,
        center: Option<crate::Center>,
        least: f64,
    ) -> Result<f64> {
        let is_known = match center {
            Some(center) => locked(&self.estimates.centred_errors).get(center, None).is_some(),
            None => locked(&self.estimates.level_errors).is_some(),
        };
        let live = self.live.as_ref().filter(|_| !is_known);
        // An estimator that levels do not have is refused by the request itself.
        let costs = live.and_then(|live| Costs::of_levels(live.sandwich()).ok());
        costs.map_or(Ok(0.0), |costs| costs.exact_seconds(least).map_err(offer_tolerance))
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
        let parameters = &*self.estimates.parameters;
        let origin = parameters.origin(block).map_or(0.0, |origin| parameters.values[origin]);
        let std_error = errors.map_or(f64::NAN, |errors| errors.std_errors[level]);
        Estimate {
            value: if parameters.vanishes(level) {
                f64::NAN
            } else {
                parameters.values[level] - origin
            },
            std_error,
            df: self.summary().inference.df,
        }
    }

    pub(crate) fn level_table(&self, block: usize, errors: Option<&LevelErrors>) -> Vec<Level<'_>> {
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
                note: parameters
                    .slope_note(block, level)
                    .or(errors.and_then(|errors| errors.notes[level])),
                simulation_error: simulation_error(errors, level),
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
        Ok(self.level_table(self.effect(effect)?, Some(&*self.level_errors(None)?)))
    }

    /// The same, with errors that are simulated where that is quicker. The first call with a
    /// tolerance and a seed computes them for all the effects.
    ///
    /// ```
    /// # use fextx::{Frame, Model, Tolerance};
    /// # let (pay, firm) = ([10.1, 12.0, 21.2, 22.9], ["north", "north", "south", "south"]);
    /// # let frame = Frame::new().with("pay", &pay).with("firm", &firm);
    /// let fit = Model::new("pay").effect("firm").fit(&frame)?;
    /// for level in fit.levels_within("firm", Tolerance::new(0.02)?.seed(7))? {
    ///     println!("{} ± {:.0}%", level.estimate.std_error, 100.0 * level.simulation_error);
    /// }
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn levels_within(&self, effect: &str, tolerance: Tolerance) -> Result<Vec<Level<'_>>> {
        Ok(self.level_table(self.effect(effect)?, Some(&*self.level_errors(Some(tolerance))?)))
    }

    /// The coefficients of the regression on explicit indicators: `Intercept`, the slopes, and each
    /// level that is not a reference, named like `occ[T.00303]`.
    ///
    /// The levels have no standard errors if the fit has none, or was saved without them.
    pub fn parameters(&self) -> Result<Vec<(String, Estimate)>> {
        Ok(self.all_parameters(None)?.into_iter().map(|each| (each.name, each.estimate)).collect())
    }

    /// The same, with the levels' errors simulated where that is quicker.
    pub fn parameters_within(&self, tolerance: Tolerance) -> Result<Vec<Parameter>> {
        self.all_parameters(Some(tolerance))
    }

    pub(crate) fn all_parameters(&self, tolerance: Option<Tolerance>) -> Result<Vec<Parameter>> {
        let parameters = &self.estimates.parameters;
        let exact = |(name, estimate)| Parameter { name, estimate, simulation_error: 0.0 };
        let slopes = self.summary().terms.iter().cloned().zip(self.coefficients().iter().copied());
        if parameters.listed.is_empty() {
            return Ok(slopes.map(exact).collect());
        }
        let errors = match &self.live {
            Some(_) if self.estimates.vcov != VcovKind::None => Some(self.level_errors(tolerance)?),
            _ => self.level_errors(tolerance).ok(),
        };
        let errors = errors.as_deref();
        let std_error = errors.map_or(f64::NAN, |errors| errors.intercept);
        let intercept =
            Estimate { value: parameters.intercept, std_error, df: self.summary().inference.df };
        let intercept = parameters.layout.has_indicators().then(|| ("Intercept".into(), intercept));
        let mut all: Vec<_> = intercept.into_iter().chain(slopes).map(exact).collect();
        for &block in &parameters.listed {
            all.extend(parameters.free_levels(block).map(|(name, level)| Parameter {
                name,
                estimate: self.level_estimate(block, level, errors),
                simulation_error: simulation_error(errors, level),
            }));
        }
        Ok(all)
    }
}
