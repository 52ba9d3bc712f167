//! Average partial effects, and their errors by the delta method over all the parameters.

use std::sync::Arc;

use serde::Deserialize;

use super::result::{Fit, Live};
use crate::data::Data;
use crate::design::{BinnedLevels, Iterate, Layout, Recoding, Setting, Varied};
use crate::error::{Error, Result};
use crate::family::{Information, Likelihood};
use crate::index::{MISSING, Schema, intern};
use crate::likelihood::{Change, NonBinary, PartialEffects, PartialSums, Point};
use crate::matrix::{Matrix, dot};
use crate::model::{
    Coding, Expression, Family, LevelChoice, Model, Part, Reference, Transform, VcovKind,
};
use crate::rows::{FactorUses, Rows, widen};
use crate::variance::{Combinations, Estimate};

/// The average change in the outcome's mean when one column changes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct AverageEffect {
    /// The column's name, or for one level of a categorical a name like `sex[T.F]`.
    pub term: String,
    /// NaN if the data do not determine it.
    pub estimate: Estimate,
}

/// A column to change.
#[derive(Deserialize)]
pub(crate) struct Variation {
    column: String,
    term: String,
    /// The model's columns that were computed from it.
    transforms: Vec<Transform<String>>,
    /// A column of levels that was computed from it too, and that a difference would leave behind.
    left_behind: Option<String>,
}

impl Model {
    fn parts(&self) -> impl Iterator<Item = &Part> {
        self.regressors.iter().chain(&self.endogenous).flat_map(|term| &term.parts)
    }

    /// The regressors' columns, with those that they were `computed` from in their place.
    fn varied_columns<'c>(&'c self, computed: &'c [(&str, Expression)]) -> Result<Vec<&'c str>> {
        let of_slopes = || self.slopes.iter().map(|slope| slope.column.as_str());
        let numeric = self.parts().filter(|part| part.coding == Coding::Numeric);
        let numbers: Vec<_> = numeric.map(|part| part.column.as_str()).chain(of_slopes()).collect();
        for (name, _) in computed {
            if !numbers.contains(name) {
                return Err(Error::not_found("numeric regressor", name, numbers));
            }
            if computed.iter().any(|(_, how)| how.columns().any(|own| own == *name)) {
                let problem = "is computed itself; write the others in the data's own columns";
                return Err(Error::column(name, problem));
            }
        }
        let mut columns = Vec::new();
        for column in self.parts().map(|part| part.column.as_str()).chain(of_slopes()) {
            match computed.iter().find(|(name, _)| *name == column) {
                Some((_, how)) => how.columns().for_each(|own| _ = intern(&mut columns, own)),
                None => _ = intern(&mut columns, column),
            }
        }
        Ok(columns)
    }

    /// Why a column cannot change while all else stays as it is.
    fn obstacle(&self, column: &str) -> Option<&'static str> {
        let has_role = |is_numeric: bool| {
            let mut own = self.parts().filter(|part| part.column == column);
            own.any(|part| (part.coding == Coding::Numeric) == is_numeric)
        };
        let has_slopes = self.slopes.iter().any(|slope| slope.column == column);
        let effects = self.effects.iter().chain(self.slopes.iter().map(|slope| &slope.effect));
        if effects.flatten().any(|own| own == column) {
            Some("it is part of a fixed effect")
        } else if (has_role(true) || has_slopes) && has_role(false) {
            Some("it enters both as a number and as a categorical")
        } else {
            None
        }
    }
}

impl<'a> Fit<'a> {
    /// The average partial effect of each of these columns, or with none of every regressor's that
    /// has one. It runs through all the terms that the column is part of.
    ///
    /// It is the derivative of the mean, or the difference in it for a column of zeros and ones. A
    /// categorical has a difference for each level, from the reference. Rows that were dropped for
    /// being fitted perfectly count as zeros. The errors include the uncertainty of the effects.
    ///
    /// ```
    /// use fextx::{Family, Frame, Model};
    ///
    /// let frame = Frame::new().with("visits", &[1, 3, 4, 6]).with("insured", &[0, 0, 1, 1]);
    /// let fit = Model::new("visits").regressor("insured").family(Family::Poisson).fit(&frame)?;
    /// assert!((fit.average_effects(&["insured"])?[0].estimate.value - 3.0).abs() < 1e-9);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn average_effects(&self, columns: &[&str]) -> Result<Vec<AverageEffect>> {
        self.average_effects_through(columns, &[])
    }

    /// The same, where some of the model's columns were `computed` from columns of the data and move
    /// with them. Each expression must give the values that its column holds.
    ///
    /// ```
    /// use fextx::{Expression, Frame, Model};
    ///
    /// let frame = Frame::new().with("y", &[1, 9, 9, 21]).with("x", &[1, 2, 3, 4]);
    /// let frame = frame.with("square", &[1, 4, 9, 16]);
    /// let fit = Model::new("y").regressor("x").regressor("square").fit(&frame)?;
    /// let computed = [("square", Expression::column("x").powf(2.0))];
    /// let effects = fit.average_effects_through(&["x"], &computed)?;
    /// assert!((effects[0].estimate.value - 6.0).abs() < 1e-9);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn average_effects_through(
        &self,
        columns: &[&str],
        computed: &[(&str, Expression)],
    ) -> Result<Vec<AverageEffect>> {
        let live = self.live("average effects")?;
        let model = &live.problem.models[live.member];
        let mut known = model.varied_columns(computed)?;
        if let Some(name) = columns.iter().find(|name| !known.contains(name)) {
            return Err(Error::not_found("regressor's column", name, known));
        }
        known.retain(|column| model.obstacle(column).is_none());
        let variation = |&column: &&str| {
            let users = computed.iter().filter(|(_, how)| how.columns().any(|own| own == column));
            Variation {
                column: column.to_owned(),
                term: column.to_owned(),
                transforms: users.map(|(name, how)| how.of(name)).collect(),
                left_behind: None,
            }
        };
        let chosen = if columns.is_empty() { &known[..] } else { columns };
        self.average_effects_of(&chosen.iter().map(variation).collect::<Vec<_>>(), None)
    }

    /// The same for any variations. `data` is the fit's rows, with any further columns that they read.
    pub(crate) fn average_effects_of(
        &self,
        variations: &[Variation],
        data: Option<Data<'a>>,
    ) -> Result<Vec<AverageEffect>> {
        let live = self.live("average effects")?;
        let (control, model) = (&live.control, &live.problem.models[live.member]);
        control.announce("computing average effects");
        let mut schema = (**live.rows.schema()).clone();
        let mut numeric = Vec::new();
        for variation in variations {
            if let Some(obstacle) = model.obstacle(&variation.column) {
                return Err(variation.refusal(obstacle));
            }
            numeric.push(
                variation.categorical(model).is_none().then(|| variation.varied(&mut schema)),
            );
        }
        let mut rows = live.rows.clone();
        if schema != **rows.schema() {
            let (data, used) = (data.as_ref().unwrap_or(&live.rows.data), live.problem.sample.used);
            rows = Arc::new(widen(&live.rows, data, schema, FactorUses::default(), used, control)?);
        }

        let point = self.fitted_point(live);
        let numbers = numeric.iter().flatten().map(|varied| varied.number).collect();
        let mut others =
            rows.run(&NonBinary { point: point.clone(), numbers }, control)?.into_iter();
        let mut named = Vec::new();
        for (variation, varied) in variations.iter().zip(numeric) {
            if let Some(varied) = varied {
                let is_binary = others.next() == Some(0.0);
                named.push((variation.term.clone(), variation.change(varied, is_binary)?));
            } else if let Some(part) = variation.categorical(model) {
                named.extend(differences(live, &point.layout, part)?);
            }
        }
        let (terms, changes): (Vec<_>, Vec<_>) = named.into_iter().unzip();
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        let estimates = self.average(live, &rows, point, changes)?;
        let effects = terms.into_iter().zip(estimates);
        Ok(effects.map(|(term, estimate)| AverageEffect { term, estimate }).collect())
    }

    /// The estimates, under the user's weights. A linear model is a Gaussian one.
    pub(super) fn fitted_point(&self, live: &Live<'_>) -> Point {
        let parameters = &self.estimates.parameters;
        let iterate = Iterate {
            likelihood: Likelihood::of(
                live.glm.as_ref().map_or(Family::Gaussian, |glm| glm.family),
            ),
            information: Information::Expected,
            coefficients: parameters.values.clone(),
            outcome: live.problem.outcome(),
            residual: 0,
            hinge: None,
        };
        let layout =
            Layout { working: live.problem.observed_weights(), ..parameters.layout.clone() };
        Point { layout, iterate: Arc::new(iterate) }
    }

    fn average(
        &self,
        live: &Live<'_>,
        rows: &Rows<'_>,
        point: Point,
        changes: Vec<Change>,
    ) -> Result<Vec<Estimate>> {
        let (control, working) = (&live.control, point.layout.working.clone());
        reserve(live, changes.len())?;
        let noise = self.noise_of_levels(live)?;
        let aliases = self.estimates.parameters.aliases.clone();
        let incidental = noise.as_ref().map(|noise| noise.incidental.clone());
        let pass = PartialEffects { point, changes, aliases, incidental };
        let sums = rows.run(&pass, control)?;
        let all: Vec<PartialSums<'_>> = pass.each(&sums).collect();
        let total = all[0].weight + live.problem.perfect_weight / working.in_own_units(1.0);

        // Only a slope's variable takes a row outside what the fitted rows say of the levels.
        let parameters = &self.estimates.parameters;
        let is_known = |own: &PartialSums<'_>| {
            let levels =
                own.gradient[..live.system().design.layout.levels()].iter().copied().enumerate();
            own.effect.is_finite()
                && (!parameters.layout.has_slopes() || parameters.identifies(levels))
        };
        let known: Vec<usize> = (0..all.len()).filter(|&j| is_known(&all[j])).collect();
        let gradients: Vec<&[f64]> = known.iter().map(|&j| all[j].gradient).collect();
        let covariance = match self.estimates.vcov {
            VcovKind::None => None,
            _ => Some(live.sandwich().covariance(&combinations(live, &gradients)?)?),
        };
        let df = self.summary().inference.df;
        let mut estimates = vec![Estimate { value: f64::NAN, std_error: f64::NAN, df }; all.len()];
        for (at, &j) in known.iter().enumerate() {
            let (own, estimate) = (&all[j], &mut estimates[j]);
            let through_levels = |levels: &[f64]| dot(&own.gradient[..levels.len()], levels);
            let bias =
                noise.as_ref().map_or(0.0, |noise| own.noise + through_levels(&noise.biases));
            estimate.value = (own.effect - bias) / total;
            if let Some(covariance) = &covariance {
                estimate.std_error = covariance.matrix[(at, at)].sqrt() / total;
                estimate.df = covariance.dfs.as_ref().map_or(df, |dfs| dfs[at]);
            }
        }
        Ok(estimates)
    }
}

impl Variation {
    fn refusal(&self, obstacle: &str) -> Error {
        Error::Model(format!("{:?} has no average effect: {obstacle}", self.term))
    }

    fn categorical<'m>(&self, model: &'m Model) -> Option<&'m Part> {
        let own =
            || model.parts().filter(|p| p.column == self.column && p.coding != Coding::Numeric);
        own().find(|part| part.reference.is_some()).or_else(|| own().next())
    }

    fn varied(&self, schema: &mut Schema) -> Varied {
        let number = schema.number(&self.column);
        let transforms =
            self.transforms.iter().map(|each| each.renamed(|name| schema.number(name)));
        Varied { number, transforms: transforms.collect() }
    }

    fn change(&self, varied: Varied, is_binary: bool) -> Result<Change> {
        match &self.left_behind {
            _ if !is_binary => Ok(Change::Derivative(varied)),
            Some(other) => Err(self.refusal(&format!("the levels of {other:?} are made from it"))),
            None => Ok(Change::Difference {
                from: Setting::Number(varied.clone(), 0.0),
                to: Setting::Number(varied, 1.0),
            }),
        }
    }
}

fn reserve(live: &Live<'_>, effects: usize) -> Result<()> {
    let bytes = 48 * (effects * live.system().design.layout.order()) as u64;
    live.control.reserve(bytes, &format!("averaging {effects} effects"), "ask for fewer terms")
}

/// The change from a categorical's reference to each of its other levels, by name.
fn differences(live: &Live<'_>, layout: &Layout, part: &Part) -> Result<Vec<(String, Change)>> {
    let (schema, census) = (live.problem.rows.schema(), &live.problem.census);
    let (codebook, factor) = (&census.codebook, (**schema).clone().factor(&[&part.column]));
    reserve(live, codebook.len(factor))?;
    let (model, unbinned) = (&live.problem.models[live.member], LevelChoice::default());
    // A bin's members are alike only if no other term tells them apart.
    let agrees = model.parts().all(|own| own.column != part.column || own.levels == part.levels);
    let levels =
        BinnedLevels::new(census, schema, factor, if agrees { &part.levels } else { &unbinned })?;
    let of_model = model.references.get(&part.column);
    let choice = part.reference.as_ref().or(of_model).or(part.gives_way.as_ref());
    let (left_out, shown): (Vec<_>, Vec<_>) =
        levels.in_order().into_iter().partition(|&level| levels.is_left_out(level));
    let reference = match (choice, left_out.first()) {
        (None, Some(&level)) => level,
        _ => levels.reference(choice.unwrap_or(&Reference::First))?,
    };

    let mut settings = vec![Vec::new(); codebook.len(factor)];
    for (block, keyed) in layout.keyed.iter().enumerate() {
        let columns = schema.parts(keyed.factor);
        let Some(position) = columns.iter().position(|column| column.1 == factor) else { continue };
        let split = |cell| codebook.split(schema, keyed.factor, cell);
        let cells: hashbrown::HashMap<Vec<usize>, u32> =
            (0..keyed.levels).map(split).zip(0..).collect();
        for (level, recodings) in settings.iter_mut().enumerate() {
            live.control.check()?;
            let moved = |cell| {
                let mut codes = split(cell);
                codes[position] = level;
                cells.get(&codes).copied().unwrap_or(MISSING)
            };
            recodings.push(Recoding { block, codes: (0..keyed.levels).map(moved).collect() });
        }
    }
    let coding = if part.coding == Coding::Full { Coding::Treatment } else { part.coding };
    let named = Part { coding, ..part.clone() };
    let difference = |level: usize| {
        let [from, to] = [reference, level].map(|own| Setting::Level(settings[own].clone()));
        (named.name(&levels.text(level)), Change::Difference { from, to })
    };
    Ok(shown.into_iter().filter(|&level| level != reference).map(difference).collect())
}

/// Gradients by coordinate, as weights on the levels and on the whitened slopes.
fn combinations(live: &Live<'_>, gradients: &[&[f64]]) -> Result<Combinations> {
    let (system, regression) = (live.system(), live.regression());
    let layout = &system.design.layout;
    let mut slopes = Matrix::zeros(gradients.len(), regression.kept.len());
    let mut levels = Matrix::zeros(layout.levels(), gradients.len());
    for (i, reported) in gradients.iter().enumerate() {
        let mut gradient = reported.to_vec();
        gradient[..layout.levels()].fill(0.0);
        for (level, weight) in reported[..layout.levels()].iter().enumerate() {
            layout.loadings(level).for_each(|(own, share)| gradient[own] += weight * share);
        }
        (0..layout.levels()).for_each(|level| levels[(level, i)] = gradient[level]);
        let by_variable = system.net_of_effects(&gradient, &live.control)?;
        let own: Vec<f64> = regression.kept.iter().map(|&j| by_variable[j]).collect();
        slopes.row_mut(i).copy_from_slice(&regression.whiten(&own));
    }
    let levels = Some(levels).filter(|levels| levels.data.iter().any(|&weight| weight != 0.0));
    Ok(Combinations { levels, slopes: slopes.transposed() })
}
