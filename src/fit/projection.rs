//! The regression of an estimated effect on covariates, with leave-out errors.
//!
//! Its coefficients are weighted sums of the effect's levels. The regression itself is an ordinary
//! fit, to the data with one more column. Rows are matched to levels by their labels, and never by
//! their position.

use std::sync::Arc;

use super::components::VarianceComponents;
use super::result::{Fit, Live};
use super::warnings::listed;
use crate::components::{Side, variances_of_sums};
use crate::data::{Data, Frame, Origin, Source};
use crate::design::RowBlock;
use crate::error::{Error, Result};
use crate::index::Selection;
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::model::{Model, Term, Vcov};
use crate::parallel::{BLOCK, blocks};
use crate::rows::Table;
use crate::variance::Estimate;

/// The names of the added columns, which no term can be confused with.
const EFFECT: &str = "\0the effect";
const LEVEL: &str = "\0the level";

/// A regression of an effect on covariates, over the rows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Projection {
    /// The intercept, and the covariates that were kept.
    pub terms: Vec<String>,
    /// The coefficient of each term.
    pub coefficients: Vec<Estimate>,
    /// What a reader of the results should be told.
    pub warnings: Vec<String>,
}

/// The data with each row's level and its effect, which are missing outside the sample.
#[derive(Clone, Copy)]
struct WithEffect<'s> {
    source: &'s dyn Source,
    live: &'s Live<'s>,
    factor: usize,
    effects: &'s [f64],
}

impl Source for WithEffect<'_> {
    fn read(&self, each: &mut dyn FnMut(&Frame<'_>) -> Result<()>) -> Result<()> {
        let (rows, control) = (&self.live.rows, &self.live.control);
        let mut used = 0;
        self.source.read(&mut |frame| {
            if frame.rows(rows.schema().columns())? == 0 {
                return Ok(());
            }
            let mut table = Table::index(frame, rows.schema(), control)?.0;
            table.recode(&rows.codebook())?;
            used += table.rows as u64;
            let codes = || (0..table.rows).map(|row| table.codes[self.factor].get(row));
            let levels = table.to_frame_rows(codes().map(|code| code as f64).collect());
            let effects = table.to_frame_rows(codes().map(|code| self.effects[code]).collect());
            each(&frame.clone().with(LEVEL, &levels).with(EFFECT, &effects))
        })?;
        if used == self.live.problem.sample.used { Ok(()) } else { Err(Error::Changed) }
    }
}

impl WithEffect<'_> {
    /// For each level, its weight in each coefficient of `fit`: the sum of `w z'(Z'WZ)⁻¹` over its rows.
    fn weights_of_levels(&self, fit: &Fit<'_>) -> Result<Matrix> {
        let (live, control) = (fit.live("a projection")?, &self.live.control);
        let (system, regression) = (live.system(), live.regression());
        let (levels, terms) = (self.effects.len(), regression.kept.len());
        control.reserve(8 * (levels * terms) as u64, "the projection", "use fewer covariates")?;
        let inverse =
            product(regression.root.view(), regression.whitened_coefficients(system).view());
        let coefficients = system.lift(&regression.regressors(system, &inverse));
        let mut schema = (**live.rows.schema()).clone();
        let (level, schema) = (schema.number(LEVEL), Arc::new(schema));
        let mut weights = Matrix::zeros(levels, terms);
        self.read(&mut |frame| {
            let mut table = Table::index(frame, &schema, control)?.0;
            table.recode(&live.rows.codebook())?;
            let mut block = RowBlock::new(&system.design.layout, &table);
            let (mut projected, mut buffer) = (Matrix::default(), [0.0; BLOCK]);
            for rows in blocks(0..table.rows, BLOCK).map(Selection::Run) {
                control.check()?;
                block.load(&rows);
                block.project(&coefficients, &mut projected);
                for (i, &code) in table.numbers(level, &rows, &mut buffer).iter().enumerate() {
                    axpy(weights.row_mut(code as usize), block.weights[i], projected.row(i));
                }
            }
            Ok(())
        })?;
        Ok(weights)
    }
}

impl VarianceComponents<'_> {
    /// Regresses an effect, less its mean, on an intercept and `terms`, over the rows and with the
    /// model's weights. `data` has the same rows as before, with the model's columns and the terms'.
    pub fn project<'d>(
        &self,
        effect: &str,
        terms: impl IntoIterator<Item = impl Into<Term>>,
        data: impl Into<Data<'d>>,
    ) -> Result<Projection> {
        let (decomposer, data) = (&self.decomposer, data.into());
        let (live, names) = (decomposer.live(), &decomposer.names);
        let side = match names.iter().position(|name| name == effect) {
            Some(0) => Side::Workers,
            Some(_) => Side::Firms,
            None => return Err(Error::not_found("decomposed effect", effect, names)),
        };
        let source: &dyn Source = match &data.0 {
            Origin::Memory(frame) => frame,
            Origin::Stream(source) => source.as_ref(),
            Origin::Remote(_) => {
                return Err(Error::Model("a projection needs the rows on this machine".into()));
            }
        };
        let original = &live.problem.models[live.member];
        let model = Model {
            regressors: terms.into_iter().map(Into::into).collect(),
            weights: original.weights.clone(),
            memory_limit: original.memory_limit,
            ..Model::new(EFFECT).vcov(Vcov::None)
        };
        if model.regressors.is_empty() {
            return Err(Error::Model("a projection needs at least one covariate".into()));
        }
        let factor = live.system().design.layout.keyed[decomposer.fit.effect(effect)?].factor;
        let source = WithEffect { source, live, factor, effects: decomposer.panel.centred(side) };
        let fitted = super::fit_all(&[model], Data::stream(source), &live.control.monitor);
        let fit = fitted.map_err(without_added_columns)?.remove(0);

        let weights = source.weights_of_levels(&fit)?;
        let variances =
            variances_of_sums(&decomposer.panel, &self.bias, side, &weights, &live.control)?;
        let estimate = |(own, variance): (&Estimate, &f64)| Estimate {
            value: own.value,
            std_error: variance.sqrt(),
            df: self.fit().summary().df_resid as f64,
        };
        Ok(Projection {
            terms: fit.summary().terms.clone(),
            coefficients: fit.coefficients().iter().zip(&variances).map(estimate).collect(),
            warnings: self.projection_warnings(&fit, side, &variances),
        })
    }

    fn projection_warnings(&self, fit: &Fit<'_>, side: Side, variances: &[f64]) -> Vec<String> {
        let (summary, mut warnings) = (fit.summary(), Vec::new());
        if let lost @ 1.. = self.fit().summary().sample.used - summary.sample.used {
            warnings.push(format!(
                "a covariate is missing or infinite in {lost} of the rows, which the projection \
                 leaves out"
            ));
        }
        if !summary.dropped_terms.is_empty() {
            warnings.push(format!("dropped as collinear: {}", listed(&summary.dropped_terms)));
        }
        let negative = summary.terms.iter().zip(variances).filter(|term| *term.1 < 0.0);
        let negative: Vec<&String> = negative.map(|term| term.0).collect();
        if !negative.is_empty() {
            warnings.push(format!(
                "too few units inform the leave-out variance, which is negative, so there is no \
                 standard error for {}",
                listed(negative)
            ));
        }
        if side == Side::Workers && self.decomposer.has_stayers_by_row() {
            warnings.push(format!(
                "the levels of {:?} that never move are left out row by row, so these errors miss \
                 any noise that their rows share",
                self.decomposer.names[0]
            ));
        }
        warnings
    }
}

/// The fit's account of why no row is left would name the added column.
fn without_added_columns(error: Error) -> Error {
    match error {
        Error::Data(message) if message.starts_with("no rows are left") => {
            Error::Data("no row of the leave-one-out set has all the covariates".into())
        }
        other => other,
    }
}
