//! What the estimators share that fit the untreated rows first.
//!
//! The first stage regresses y on Z, the effects and controls, in the untreated rows. The second
//! regresses `ỹ = y - Zγ` on X in all rows. With W the weights, W₀ the same but zero where treated,
//! and e the second stage's residual, a cluster moves `X'Wỹ` by its *score*
//!
//! ```text
//! s = Σ w e x - Σ w₀ ỹ Γ'z        Γ = (Z'W₀Z)⁻ Z'WX
//! ```
//!
//! X is sparse, so Z'WX takes a few additions a row. Γ is one solve with the first stage's factor
//! for each column of X, and the second sum is one pass over the untreated rows.

use crate::control::Control;
use crate::data::Frame;
use crate::design::RowBlock;
use crate::error::{Error, Result};
use crate::fit::result::Live;
use crate::fit::warnings::{agreeing, infinite_columns, listed};
use crate::fit::{Fit, Summary, Unidentified, fit_all};
use crate::index::{MISSING, Selection};
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::model::{Model, Vcov};
use crate::normal::{RowLoop, Target};
use crate::parallel::{BLOCK, blocks};
use crate::rows::{Rows, Sample, Table};
use crate::variance::{Estimate, Inference, Residual};

/// A standard error below this share of the largest outcome is rounding error.
const ROUNDING: f64 = 1e-13;

pub(super) fn check(model: &Model) -> Result<()> {
    let problem = if model.family.is_some() || !model.endogenous.is_empty() {
        "need least squares, without a family or instruments"
    } else if !matches!(&model.vcov, Vcov::Crv1(variables) if variables.len() == 1) {
        "need errors that are clustered on one variable"
    } else {
        return model.check(true);
    };
    Err(Error::Model(format!("the two-stage and imputation estimators {problem}")))
}

pub(super) fn table_of<'r>(rows: &'r Rows<'r>) -> &'r Table<'r> {
    rows.table.as_ref().expect("the rows were opened from a frame")
}

/// A factor's code in each row of the frame, and [`MISSING`] in those that the table dropped.
pub(super) fn codes_by_frame_row(rows: &Rows<'_>, factor: usize) -> Vec<u32> {
    let (table, mut codes) = (table_of(rows), vec![MISSING; rows.count() as usize]);
    (0..table.rows)
        .for_each(|row| codes[table.frame_row(row)] = table.codes[factor].get(row) as u32);
    codes
}

/// What both stages read of each row of the frame.
pub(super) struct Panel {
    /// NaN outside the sample.
    outcomes: Vec<f64>,
    weights: Option<Vec<f64>>,
    has_frequencies: bool,
    clusters: Vec<u32>,
    cluster_count: usize,
}

impl Panel {
    /// The `rows` have the model's columns.
    pub(super) fn new(model: &Model, rows: &Rows<'_>, control: &Control) -> Result<Self> {
        let (table, mut schema) = (table_of(rows), (**rows.schema()).clone());
        if table.rows == 0 {
            return Err(Sample::of(rows, 0).exhausted());
        }
        let column = |number| table.column(number, control).map(|own| table.to_frame_rows(own));
        let clusters = schema.factor(&model.vcov.clusters()[0]);
        Ok(Self {
            outcomes: column(schema.number(&model.outcome))?,
            weights: schema.weight.map(column).transpose()?,
            has_frequencies: schema.frequency,
            clusters: codes_by_frame_row(rows, clusters),
            cluster_count: table.codebook.len(clusters),
        })
    }

    pub(super) fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The observations that a row stands for.
    pub(super) fn copies(&self, row: usize) -> f64 {
        if self.has_frequencies { self.weight(row) } else { 1.0 }
    }

    pub(super) fn clusters_in(&self, rows: impl Iterator<Item = usize>) -> u64 {
        let mut occupied = vec![false; self.cluster_count];
        rows.for_each(|row| occupied[self.clusters[row] as usize] = true);
        occupied.into_iter().filter(|&occupied| occupied).count() as u64
    }

    /// The weighted mean and variance of the outcome in some rows.
    fn moments(&self, rows: impl Iterator<Item = usize> + Clone) -> (f64, f64) {
        let weighted = || rows.clone().map(|row| (self.weight(row), self.outcomes[row]));
        let (weight, total) =
            weighted().fold((0.0, 0.0), |sums, (w, y)| (sums.0 + w, sums.1 + w * y));
        let mean = total / weight;
        (mean, weighted().map(|(w, y)| w * (y - mean).powi(2)).sum::<f64>() / weight)
    }

    /// The outcomes, with NaN where `is_treated`, which is asked of the sample's rows alone.
    pub(super) fn untreated(&self, is_treated: impl Fn(usize) -> bool) -> Vec<f64> {
        let masked =
            |(row, &y): (usize, &f64)| if y.is_nan() || is_treated(row) { f64::NAN } else { y };
        self.outcomes.iter().enumerate().map(masked).collect()
    }

    /// For each cluster, the sum of `w e Γ'z` over the rows of a clustered fit to this panel.
    /// `influence` is Γ, by coordinate and padded.
    pub(super) fn scores(&self, live: &Live<'_>, influence: &Matrix) -> Result<Matrix> {
        let (system, table) = (live.system(), table_of(&live.rows));
        let factor = live.estimator.method.cluster_variables()[0];
        let mut own = Matrix::zeros(table.codebook.len(factor), influence.cols);
        let residual = system.lift_vector(&live.regression().residual(system));
        let row_loop = RowLoop {
            table,
            layout: &system.design.layout,
            projection: Some(influence),
            multiplier: Some(&Residual::Coefficients(residual)),
            control: &live.control,
        };
        row_loop.run(vec![Target { factor, scaled_by: None, sums: &mut own.data }], None)?;

        let mut clusters = vec![0; own.rows];
        for row in 0..table.rows {
            clusters[table.codes[factor].get(row)] = self.clusters[table.frame_row(row)];
        }
        let mut scores = Matrix::zeros(self.cluster_count, influence.cols);
        for (code, &cluster) in clusters.iter().enumerate() {
            scores.row_mut(cluster as usize).copy_from_slice(own.row(code));
        }
        Ok(scores)
    }
}

/// A regressor of the second stage that is not zero in some row, and the residual that goes with it.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) column: usize,
    pub(super) value: f64,
    pub(super) residual: f64,
}

/// Estimates with what each cluster adds to their errors.
pub(super) struct Scored {
    pub(super) names: Vec<String>,
    pub(super) values: Vec<f64>,
    /// The largest magnitude of each one's regressor, which takes it to the outcome's units.
    pub(super) sizes: Vec<f64>,
    /// A row for each cluster, and a column for each estimate.
    pub(super) scores: Matrix,
    pub(super) on_one_cluster: Vec<bool>,
}

pub(super) struct FirstStage<'f> {
    panel: &'f Panel,
    fit: Fit<'f>,
    /// All the rows that have its levels, under its codes.
    table: Table<'f>,
    /// ỹ by row of the frame. It is NaN outside the sample, and where Zγ is not identified.
    pub(super) residuals: Vec<f64>,
    /// The rows of the sample for which it is not.
    not_imputed: u64,
}

impl<'f> FirstStage<'f> {
    /// `untreated` comes from [`Panel::untreated`].
    pub(super) fn new(
        model: &Model,
        frame: &Frame<'f>,
        panel: &'f Panel,
        untreated: &'f [f64],
        control: &Control,
    ) -> Result<Self> {
        if untreated.iter().all(|y| y.is_nan()) {
            return Err(Error::Data("every row is treated, so the first stage has none".into()));
        }
        // A unit's only untreated row is what its treated ones are imputed from.
        let model = Model { staggered: None, ..model.clone() }.drop_singletons(false);
        let masked = frame.clone().with(&model.outcome, untreated);
        let fit = fit_all(&[model], masked, &control.monitor)?.remove(0);

        control.announce("imputing the untreated outcomes");
        let (parameters, causes) = (&fit.estimates.parameters, &mut Unidentified::default());
        let table = parameters.table(frame, causes, control)?;
        let mut residuals = table.to_frame_rows(parameters.predict(&table, causes, control)?);
        let mut not_imputed = 0;
        for (own, outcome) in residuals.iter_mut().zip(&panel.outcomes) {
            not_imputed += u64::from(own.is_nan() && !outcome.is_nan());
            *own = outcome - *own;
        }
        Ok(Self { panel, fit, table, residuals, not_imputed })
    }

    /// The scores of `X'Wỹ`, and whether each column's rows lie in one cluster. `entries` lists
    /// those of a row of the frame that has a residual.
    pub(super) fn scores(
        &self,
        width: usize,
        entries: impl Fn(usize, &mut Vec<Entry>),
    ) -> Result<(Matrix, Vec<bool>)> {
        let (live, panel) = (self.fit.live("the second stage")?, self.panel);
        let (layout, control) =
            (live.system().design.layout.only(&self.table.schema), &live.control);
        control.announce("computing standard errors");
        let bytes = 32 * ((layout.order() + panel.cluster_count) * width) as u64;
        control.reserve(bytes, &format!("the errors of {width} effects"), "bin some periods")?;

        let mut sums = Matrix::zeros(layout.order(), width);
        let mut scores = Matrix::zeros(panel.cluster_count, width);
        let (mut seen, mut on_one_cluster) = (vec![MISSING; width], vec![true; width]);
        let (mut block, mut own) = (RowBlock::new(&layout, &self.table), Vec::new());
        for rows in blocks(0..self.table.rows, BLOCK) {
            control.check()?;
            block.load(&Selection::Run(rows.clone()));
            for (i, row) in rows.map(|row| self.table.frame_row(row)).enumerate() {
                if !self.residuals[row].is_nan() {
                    entries(row, &mut own);
                }
                for Entry { column, value, residual } in own.drain(..) {
                    let (weighted, cluster) = (panel.weight(row) * value, panel.clusters[row]);
                    scores[(cluster as usize, column)] += weighted * residual;
                    on_one_cluster[column] &= [MISSING, cluster].contains(&seen[column]);
                    seen[column] = cluster;
                    for (keyed, rows) in layout.keyed.iter().zip(&block.keyed) {
                        sums[(keyed.offset + rows.codes[i] as usize, column)] +=
                            weighted * rows.scales[i];
                    }
                    for (j, z) in block.values.row(i)[..layout.dense.len()].iter().enumerate() {
                        sums[(layout.dense_offset + j, column)] += weighted * z;
                    }
                }
            }
        }
        let untreated = panel.scores(live, &solve(live, &sums)?)?;
        scores.update_rows(|cluster, own| axpy(own, -1.0, untreated.row(cluster)));
        Ok((scores, on_one_cluster))
    }

    /// A summary without terms. `sample` is the panel's, and `is_used` tells the rows of either stage
    /// among those that have a residual.
    pub(super) fn summary(&self, mut sample: Sample, is_used: impl Fn(usize) -> bool) -> Summary {
        let (first, panel) = (self.fit.summary(), self.panel);
        let used =
            || (0..self.residuals.len()).filter(|&i| !self.residuals[i].is_nan() && is_used(i));
        sample.used = used().count() as u64;
        let nobs: f64 = used().map(|row| panel.copies(row)).sum();
        let clusters = panel.clusters_in(used());
        let (mean, variance) = panel.moments(used());

        let mut warnings = infinite_columns(&sample);
        warnings.extend(first.warnings.iter().map(|own| format!("in the first stage, {own}")));
        sample.without_controls += self.not_imputed;
        if self.not_imputed > 0 {
            warnings.push(format!(
                "{} dropped, because the untreated rows do not determine the outcome there, as for \
                 a unit or a period that has none",
                agreeing(self.not_imputed, "treated row was", "treated rows were")
            ));
        }
        let inference = Inference {
            df: clusters as f64 - 1.0,
            clusters: vec![(first.inference.clusters[0].0.clone(), clusters)],
            k_factor: 1.0,
            g_factor: 1.0,
            ..first.inference.clone()
        };
        Summary {
            terms: Vec::new(),
            dropped_terms: Vec::new(),
            nobs: nobs as u64,
            outcome_mean: Some(mean),
            outcome_sd: Some((variance * nobs / (nobs - 1.0)).sqrt()),
            r2: f64::NAN,
            adj_r2: f64::NAN,
            r2_within: None,
            f_test: None,
            sample,
            inference,
            warnings,
            ..first.clone()
        }
    }

    /// The estimates as a fit without rows, whose levels and predictions are the first stage's.
    pub(super) fn conclude(&self, mut summary: Summary, scored: Scored) -> Fit<'static> {
        let Scored { names, values, sizes, scores, on_one_cluster } = scored;
        let mut covariance = product(scores.view().transpose(), scores.view()).symmetrised();
        let floor = ROUNDING * self.panel.outcomes.iter().fold(0.0, |most, y| y.abs().max(most));
        let (mut degenerate, mut resting) = (Vec::new(), Vec::new());
        for (j, name) in names.iter().enumerate() {
            if covariance[(j, j)].sqrt() * sizes[j] <= floor {
                degenerate.push(name);
                (0..names.len())
                    .for_each(|i| (covariance[(i, j)], covariance[(j, i)]) = (f64::NAN, f64::NAN));
            } else if on_one_cluster[j] {
                resting.push(name);
            }
        }
        if !degenerate.is_empty() {
            summary.warnings.push(format!(
                "the variance is zero by construction, or lost in rounding, so there is no standard \
                 error for {}",
                listed(degenerate)
            ));
        }
        if !resting.is_empty() {
            summary.warnings.push(format!(
                "a coefficient rests on a single cluster, whose own noise the errors cannot see: {}; \
                 its standard error is too small",
                listed(resting)
            ));
        }
        let df = summary.inference.df;
        let estimate =
            |(j, value)| Estimate { value, std_error: f64::sqrt(covariance[(j, j)]), df };
        let coefficients = values.into_iter().enumerate().map(estimate).collect();
        self.fit.with_coefficients(Summary { terms: names, ..summary }, coefficients, covariance)
    }
}

/// `(Z'WZ)⁻ sums`, by coordinate and padded.
fn solve(live: &Live<'_>, sums: &Matrix) -> Result<Matrix> {
    let (system, regression, control) = (live.system(), live.regression(), &live.control);
    let by_level = sums.resized(system.design.layout.levels(), sums.cols);
    let mut net = system.theta().transposed_times(&by_level, sums.cols, control)?.scaled(-1.0);
    for (j, variable) in system.design.variables.iter().enumerate() {
        variable.coordinates.iter().for_each(|&c| axpy(net.row_mut(j), 1.0, sums.row(c)));
    }
    let whitened = regression.regressors(system, &regression.root);
    let slopes = product(whitened.view(), product(whitened.view().transpose(), net.view()).view());
    let (mut solution, levels) = (system.lift(&slopes), system.effects.solve(&by_level, control)?);
    (0..levels.rows).for_each(|level| axpy(solution.row_mut(level), 1.0, levels.row(level)));
    Ok(solution)
}
