//! Levels as differences from their mean, their covariance, and each row's effects.

use std::collections::HashMap;
use std::sync::Arc;

use super::levels::Level;
use super::parameters::Parameters;
use super::predict::Unidentified;
use super::result::{Fit, locked, offer_tolerance};
use crate::control::Control;
use crate::data::Frame;
use crate::design::EffectValues;
use crate::error::Result;
use crate::index::Label;
use crate::matrix::tabulate;
use crate::rows::Table;
use crate::variance::{
    Center, Costs, Differences, LevelCovariance, LevelErrors, LevelVariances, Note, Origins,
    Tolerance,
};

/// The errors of centred levels that have been computed: for each mean the exact ones, or else the
/// last that were simulated. They are not saved.
#[derive(Default)]
pub(crate) struct CentredErrors(Vec<(Center, Option<Tolerance>, Arc<LevelErrors>)>);

impl CentredErrors {
    pub(super) fn get(&self, center: Center, asked: Option<Tolerance>) -> Option<Arc<LevelErrors>> {
        let answers = |tolerance: Option<Tolerance>| tolerance.is_none() || tolerance == asked;
        let mut known = self.0.iter().filter(|known| known.0 == center && answers(known.1));
        known.next().map(|known| known.2.clone())
    }

    fn insert(&mut self, center: Center, asked: Option<Tolerance>, errors: Arc<LevelErrors>) {
        let tolerance = asked.filter(|_| !errors.simulation_errors.is_empty());
        // A request that was simulated keeps its answer when the exact errors arrive.
        self.0.retain(|known| known.0 != center || known.1.is_some() != tolerance.is_some());
        self.0.push((center, tolerance, errors));
    }
}

impl Parameters {
    /// The means of each component, or else the references.
    pub(super) fn origins_for(&self, center: Option<Center>) -> Origins {
        let effects = self.layout.effects().iter().map(|effect| effect.range());
        let component = |level: usize| center.map_or(0, |_| self.components[level] as usize);
        let references: Vec<usize> = self.origins().collect();
        let weight = |level: usize| match center {
            None => f64::from(references.contains(&level)),
            _ if self.vanishes(level) => 0.0,
            Some(Center::Mean) => 1.0,
            Some(Center::Weighted) => self.counts[level] as f64,
        };
        Origins::new(effects, component, weight)
    }

    /// Every level's estimate, as a difference from its origin. NaN for a slope that vanishes.
    pub(super) fn differences(&self, origins: &Origins) -> Vec<f64> {
        let mut values = self.values[..origins.levels()].to_vec();
        origins.subtract(&mut values, 1);
        self.vanished.iter().for_each(|&slope| values[slope] = f64::NAN);
        values
    }

    /// The coordinates of a block's levels, in the order that users see.
    pub(super) fn in_order(&self, block: usize) -> Vec<usize> {
        let effect = &self.layout.keyed[block];
        let codes = self.codebook.order(&self.schema, effect.factor);
        codes.into_iter().map(|code| effect.offset + code as usize).collect()
    }

    /// The coordinates of the levels of a block that have these values, or these texts.
    fn find_levels(&self, block: usize, labels: &[Label]) -> Result<Vec<usize>> {
        let Self { codebook, schema, .. } = self;
        let effect = &self.layout.keyed[block];
        let text = |code: usize| (codebook.text(schema, effect.factor, code), code);
        let by_text: HashMap<String, usize> = (0..effect.levels).rev().map(text).collect();
        let find = |label: &Label| match by_text.get(&label.to_string()) {
            Some(&code) => Ok(code),
            None => codebook.find(schema, effect.factor, label),
        };
        labels.iter().map(|label| Ok(effect.offset + find(label)?)).collect()
    }

    /// For each effect as the model lists them, its part of each row of the table's frame.
    fn effects_of_rows(
        &self,
        table: &Table<'_>,
        values: &[f64],
        control: &Control,
    ) -> Result<Vec<Vec<f64>>> {
        let rows = EffectValues::new(&self.layout, table, control)?;
        let of_block = |&block: &usize| {
            let of_row = |row: usize| values[rows.level(block, row)] * rows.value(block, row);
            table.to_frame_rows(tabulate(table.rows, of_row))
        };
        Ok(self.listed.iter().map(of_block).collect())
    }
}

impl Fit<'_> {
    pub(crate) fn centred_errors(
        &self,
        center: Center,
        tolerance: Option<Tolerance>,
    ) -> Result<Arc<LevelErrors>> {
        if let Some(known) = locked(&self.estimates.centred_errors).get(center, tolerance) {
            return Ok(known);
        }
        let live = self.live("the standard errors of centred levels")?;
        live.control.announce("computing the levels' standard errors");
        let (parameters, costs) = (&self.estimates.parameters, Costs::of_levels(live.sandwich())?);
        let compute = || {
            let allowed = tolerance.filter(|&tolerance| !costs.rule_out(tolerance));
            let variances = LevelVariances::within(live.sandwich(), allowed)?;
            let origins = parameters.origins_for(Some(center));
            Differences::new(&variances, &origins).errors(&parameters.counts)
        };
        let errors = Arc::new(match tolerance {
            Some(_) => compute()?,
            None => compute().map_err(offer_tolerance)?,
        });
        locked(&self.estimates.centred_errors).insert(center, tolerance, errors.clone());
        Ok(errors)
    }

    pub(crate) fn centred_table(
        &self,
        block: usize,
        center: Center,
        errors: Option<&LevelErrors>,
    ) -> Vec<Level<'_>> {
        let parameters = &self.estimates.parameters;
        let origins = parameters.origins_for(Some(center));
        let values = parameters.differences(&origins);
        let mut levels = self.level_table(block, errors);
        for (level, coordinate) in levels.iter_mut().zip(parameters.in_order(block)) {
            level.estimate.value = values[coordinate];
            level.is_reference = origins.is_own(coordinate);
            // A difference within a component does not rest on any normalisation.
            if level.note == Some(Note::Normalised) {
                level.note = errors.and_then(|errors| errors.notes[coordinate]);
            }
        }
        levels
    }

    /// Every level of an effect as a difference from the mean of its component, without standard
    /// errors. Only a level that is alone in its component [is a reference](Level::is_reference).
    pub fn centered_levels(&self, effect: &str, center: Center) -> Result<Vec<Level<'_>>> {
        Ok(self.centred_table(self.effect(effect)?, center, None))
    }

    /// The same with the standard errors of those differences. They are exact unless a `tolerance`
    /// allows simulation, and the first call computes them for all the effects.
    ///
    /// ```
    /// # use fextx::{Center, Frame, Model};
    /// # let (pay, firm) = ([10.0, 12.0, 21.0, 23.0], ["north", "north", "south", "south"]);
    /// # let frame = Frame::new().with("pay", &pay).with("firm", &firm);
    /// let fit = Model::new("pay").effect("firm").fit(&frame)?;
    /// let north = fit.centered_levels_with_errors("firm", Center::Mean, None)?[0].estimate;
    /// assert!((north.value + 5.5).abs() < 1e-12);
    /// assert!((north.std_error - 0.5f64.sqrt()).abs() < 1e-12);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn centered_levels_with_errors(
        &self,
        effect: &str,
        center: Center,
        tolerance: Option<Tolerance>,
    ) -> Result<Vec<Level<'_>>> {
        let block = self.effect(effect)?;
        Ok(self.centred_table(block, center, Some(&*self.centred_errors(center, tolerance)?)))
    }

    /// Of the levels at some coordinates.
    pub(super) fn covariance_at(
        &self,
        chosen: &[usize],
        center: Option<Center>,
    ) -> Result<LevelCovariance> {
        let (live, parameters) =
            (self.live("the covariance of levels")?, &self.estimates.parameters);
        live.control.announce("computing the levels' covariance");
        let variances = LevelVariances::for_columns(live.sandwich(), chosen.len())?;
        let origins = parameters.origins_for(center);
        Differences::new(&variances, &origins).covariance(chosen, &parameters.counts)
    }

    pub(crate) fn noted_covariance(
        &self,
        effect: &str,
        levels: Option<&[Label]>,
        center: Option<Center>,
    ) -> Result<LevelCovariance> {
        let (block, parameters) = (self.effect(effect)?, &self.estimates.parameters);
        let chosen = match levels {
            Some(labels) => parameters.find_levels(block, labels)?,
            None => parameters.in_order(block),
        };
        self.covariance_at(&chosen, center)
    }

    /// The covariance matrix, row by row, of the `levels` of an effect that have these values or
    /// texts, or else of all its levels in order.
    ///
    /// They are differences from the reference, or from the mean of their whole component if there
    /// is a `center`. A level without a standard error has NaN in its row and its column.
    pub fn level_covariance(
        &self,
        effect: &str,
        levels: Option<&[Label]>,
        center: Option<Center>,
    ) -> Result<Vec<f64>> {
        Ok(self.noted_covariance(effect, levels, center)?.matrix.data.into_vec())
    }

    /// For each of the summary's `effects`, the estimate of each row's level: from the reference, or
    /// from the mean if there is a `center`. A slope is multiplied by the row's variable, and adds
    /// nothing if it is not identified.
    ///
    /// The rows are those of `frame`, which needs what [`predict`](Self::predict) does, or else the
    /// fit's own. One that was dropped, or has a missing value or an unknown level, is NaN.
    pub fn row_effects(
        &self,
        frame: Option<&Frame<'_>>,
        center: Option<Center>,
    ) -> Result<Vec<Vec<f64>>> {
        let parameters = &self.estimates.parameters;
        let mut values = parameters.differences(&parameters.origins_for(center));
        parameters.vanished.iter().for_each(|&slope| values[slope] = 0.0);
        if let Some(frame) = frame {
            let table = parameters.table(frame, &mut Unidentified::default(), &self.control())?;
            return parameters.effects_of_rows(&table, &values, &self.control());
        }
        let live = self.live("values for its own rows")?;
        let mut all = vec![Vec::new(); parameters.listed.len()];
        live.rows.for_each_table(&live.control, &mut |table| {
            let parts = parameters.effects_of_rows(table, &values, &live.control)?;
            all.iter_mut().zip(parts).for_each(|(column, part)| column.extend(part));
            Ok(())
        })?;
        Ok(all)
    }

    /// For each row of the data, whether it is in the sample.
    pub fn used_rows(&self) -> Result<Vec<bool>> {
        let (live, mut used) = (self.live("values for its own rows")?, Vec::new());
        live.rows.for_each_table(&live.control, &mut |table| {
            let marks = table.to_frame_rows(vec![0.0; table.rows]);
            used.extend(marks.iter().map(|mark| !mark.is_nan()));
            Ok(())
        })?;
        Ok(used)
    }
}
