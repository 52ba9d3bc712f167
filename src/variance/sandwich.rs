//! The covariance of any combinations of a model's parameters, under any estimator.
//!
//! With l a combination's weights on the levels and t those on the whitened slopes, a row moves
//! it by `w e (f' A⁻ l + z' t)`, where f is the row's levels, z its whitened regressors and A = F'WF.

use std::sync::Arc;

use super::filling::Filling;
use super::inference::{Inference, Plan};
use super::jackknife::jackknife;
use super::leverage::Leverage;
use super::scores::{ClusterScores, Residual, RowScores, SquaredResidual, bartlett, products};
use crate::control::Control;
use crate::design::{Vcov, padded};
use crate::error::{Error, Result};
use crate::index::{Factor, Rows};
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::regress::{Regression, System};

/// Beyond this many combinations, sparse scores cost less than projecting every row.
const MANY_COMBINATIONS: usize = 128;

/// One combination in each column.
pub(crate) struct Combinations {
    /// The weights on the levels with the slopes held at zero, if any is not zero.
    pub(crate) levels: Option<Matrix>,
    /// The weights on the whitened slopes.
    pub(crate) slopes: Matrix,
}

#[derive(Default)]
pub(crate) struct Covariance {
    pub(crate) matrix: Matrix,
    /// Each combination's own degrees of freedom, under CRV2.
    pub(crate) dfs: Option<Vec<f64>>,
    pub(crate) unit_leverage: u64,
    /// Whether leaving some cluster out leaves a combination unidentified.
    pub(crate) rests_on_one_cluster: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Sandwich<'s> {
    pub(crate) system: &'s System,
    pub(crate) regression: &'s Regression,
    pub(crate) rows: &'s Rows<'s>,
    pub(crate) plan: &'s Plan,
    pub(crate) control: &'s Control,
}

impl Sandwich<'_> {
    pub(crate) fn inference(&self) -> Inference {
        self.plan.inference(self.regression.kept.len())
    }

    pub(crate) fn df_resid(&self) -> u64 {
        self.plan
            .observations
            .saturating_sub((self.system.effects.rank() + self.regression.kept.len()) as u64)
    }

    /// What multiplies the inverse, or the sandwich. NaN if there is to be no standard error.
    pub(super) fn scale(&self) -> f64 {
        match self.plan.vcov {
            _ if self.df_resid() == 0 => f64::NAN,
            Vcov::None => f64::NAN,
            Vcov::Iid => {
                self.inference().k_factor * self.regression.rss
                    / (self.plan.observations - 1).max(1) as f64
            }
            _ => self.inference().k_factor,
        }
    }

    /// Fails if the estimator is one that exists for the slopes only.
    pub(crate) fn require_levels(&self) -> Result<()> {
        let name = self.plan.vcov.name();
        let problem = match self.plan.vcov {
            Vcov::None => "this fit has no standard errors".to_owned(),
            Vcov::Crv2(_) | Vcov::Crv3(_) | Vcov::NeweyWest { .. } | Vcov::DriscollKraay { .. } => {
                format!("{name} has no form for levels or predictions")
            }
            _ => return Ok(()),
        };
        Err(Error::Model(format!("{problem}; use with_vcov to choose iid, HC0 to HC3 or CRV1")))
    }

    pub(super) fn residual(&self) -> Vec<f64> {
        self.system.lift_vector(&self.regression.residual(self.system))
    }

    pub(super) fn squared(&self, residual: Residual) -> Result<SquaredResidual> {
        let leverage = |power| {
            Leverage::new(self.system, self.regression, self.control).map(|h| (Arc::new(h), power))
        };
        let leverage = match self.plan.vcov {
            Vcov::Hc2 => Some(leverage(1)?),
            Vcov::Hc3 => Some(leverage(2)?),
            _ => None,
        };
        Ok(SquaredResidual { residual, leverage })
    }

    pub(super) fn factors(&self) -> Vec<usize> {
        self.plan.groupings.iter().map(|grouping| grouping.0).collect()
    }

    /// The covariance of the model's coefficients.
    pub(crate) fn coefficients(&self) -> Result<Covariance> {
        self.covariance(&Combinations {
            levels: None,
            slopes: self.regression.whitened_coefficients(self.system),
        })
    }

    pub(crate) fn covariance(&self, of: &Combinations) -> Result<Covariance> {
        let (count, scale) = (of.slopes.cols, self.scale());
        if of.levels.is_some() {
            self.require_levels()?;
        }
        if count == 0 || scale.is_nan() {
            return Ok(Covariance {
                matrix: Matrix::from_fn(count, count, |_, _| f64::NAN),
                ..Covariance::default()
            });
        }
        let solved =
            of.levels.as_ref().map(|l| self.system.effects.solve(l, self.control)).transpose()?;
        let mut covariance = match self.plan.vcov {
            Vcov::Iid => {
                let mut matrix = product(of.slopes.view().transpose(), of.slopes.view());
                if let (Some(levels), Some(solved)) = (&of.levels, &solved) {
                    matrix.add_scaled(1.0, &product(levels.view().transpose(), solved.view()));
                }
                Covariance { matrix, ..Covariance::default() }
            }
            Vcov::Crv2(_) | Vcov::Crv3(_) => jackknife(self, &of.slopes)?,
            _ => {
                let slopes = product(self.regression.root.view(), of.slopes.view());
                let weights = self.regression.instruments(self.system, &slopes);
                self.summed_scores(&weights, solved.as_ref())?
            }
        };
        covariance.matrix = covariance.matrix.resized(count, count).symmetrised().scaled(scale);
        Ok(covariance)
    }

    /// Lifts `weights`, and puts the residual in their padding if they have any.
    fn lift_with_residual(&self, weights: &Matrix) -> (Matrix, Residual) {
        let (system, count) = (self.system, weights.cols);
        if count == padded(count) {
            return (system.lift(weights), Residual::Coefficients(self.residual()));
        }
        let residual = self.regression.residual(system);
        let entry = |v, j| if j < count { weights[(v, j)] } else { residual[v] };
        (system.lift(&Matrix::from_fn(weights.rows, count + 1, entry)), Residual::Projected(count))
    }

    /// From each combination's influence: its `weights` on the variables, and its `solved` levels.
    fn summed_scores(&self, weights: &Matrix, solved: Option<&Matrix>) -> Result<Covariance> {
        let (layout, control, width) =
            (self.system.design.layout.clone(), self.control, padded(weights.cols));
        let with_levels = |mut influence: Matrix| {
            if let Some(solved) = solved {
                (0..solved.rows).for_each(|l| axpy(influence.row_mut(l), 1.0, solved.row(l)));
            }
            influence
        };
        if width > MANY_COMBINATIONS.max(2 * layout.dense.len()) && self.plan.lag.is_none() {
            let influence = with_levels(self.system.lift(weights));
            let Filling { meat, unit_leverage, .. } = self.meat(width)?;
            let matrix = product(influence.view().transpose(), meat.times(&influence).view());
            return Ok(Covariance { matrix, unit_leverage, ..Covariance::default() });
        }
        let (influence, residual) = self.lift_with_residual(weights);
        let influence = with_levels(influence);
        let (matrix, unit_leverage) = if self.plan.groupings.is_empty() {
            self.rows
                .run(&RowScores { layout, influence, squared: self.squared(residual)? }, control)?
        } else {
            (self.clustered(influence, vec![residual])?.remove(0), 0)
        };
        Ok(Covariance { matrix, unit_leverage, ..Covariance::default() })
    }

    /// The sums of products of the groupings' scores, for each of the residuals.
    fn clustered(&self, influence: Matrix, residuals: Vec<Residual>) -> Result<Vec<Matrix>> {
        let mut matrices = vec![Matrix::zeros(influence.cols, influence.cols); residuals.len()];
        let layout = self.system.design.layout.clone();
        let tables = self.rows.run(
            &ClusterScores { layout, influence, residuals, factors: self.factors() },
            self.control,
        )?;
        for (tables, &(factor, weight)) in tables.chunks(matrices.len()).zip(&self.plan.groupings) {
            for (matrix, scores) in matrices.iter_mut().zip(tables) {
                let term = match self.plan.lag {
                    Some(lag) => bartlett(scores, &self.periods(factor), lag, self.control)?,
                    None => products(scores, scores, self.control)?,
                };
                matrix.add_scaled(weight, &term);
            }
        }
        Ok(matrices)
    }

    /// The covariance of each model's coefficients. Outcomes on one design under CRV1 differ only
    /// in their residuals, so they share one pass if there is room for all their scores.
    pub(crate) fn coefficients_of(all: &[Self]) -> Result<Vec<Covariance>> {
        let Self { system, regression, plan, control, rows } = all[0];
        let k = regression.kept.len();
        let clusters: usize =
            plan.groupings.iter().map(|grouping| rows.codebook().len(grouping.0)).sum();
        let alike =
            |one: &Self| one.regression.kept == regression.kept && one.regression.stages.is_none();
        let together = all.len() > 1
            && matches!(plan.vcov, Vcov::Crv1(_))
            && (1..=MANY_COMBINATIONS).contains(&k)
            && all.iter().all(alike)
            && control.fits(16 * (all.len() * clusters * padded(k)) as u64);
        if !together {
            return all.iter().map(Self::coefficients).collect();
        }
        let slopes =
            product(regression.root.view(), regression.whitened_coefficients(system).view());
        let influence = system.lift(&regression.regressors(system, &slopes));
        let matrices = all[0].clustered(
            influence,
            all.iter().map(|one| Residual::Coefficients(one.residual())).collect(),
        )?;
        let finish = |matrix: Matrix| matrix.resized(k, k).symmetrised().scaled(all[0].scale());
        Ok(matrices
            .into_iter()
            .map(|matrix| Covariance { matrix: finish(matrix), ..Covariance::default() })
            .collect())
    }

    /// The series and the period of each level of a time column, or of a pair of panel and time.
    fn periods(&self, factor: usize) -> Vec<(usize, usize)> {
        let (schema, codebook) = (self.rows.schema(), self.rows.codebook());
        let time = if let Factor::Pair(_, time) = schema.factors[factor] { time } else { factor };
        let places = codebook.places(schema, time);
        let cell = |level| match codebook.split(schema, factor, level)[..] {
            [series, time] => (series, places[time] as usize),
            _ => (0, places[level] as usize),
        };
        (0..codebook.len(factor)).map(cell).collect()
    }
}

/// An eigenvalue of a matrix with unit diagonal is negative, and not rounding error, below this.
const NEGATIVE: f64 = -1e-10;

impl Covariance {
    /// Sets negative eigenvalues to zero, and says whether there were any. A variance of which
    /// nothing is then left becomes NaN, because zero would claim perfect precision.
    pub(crate) fn clip(&mut self) -> Result<bool> {
        let (order, matrix) = (self.matrix.rows, &mut self.matrix);
        if order == 0 || matrix.data.iter().any(|entry| !entry.is_finite()) {
            return Ok(false);
        }
        let sizes: Vec<f64> = matrix
            .diagonal()
            .iter()
            .map(|v| if *v == 0.0 { 1.0 } else { v.abs().sqrt() })
            .collect();
        let scaled = Matrix::from_fn(order, order, |i, j| matrix[(i, j)] / (sizes[i] * sizes[j]));
        let negative = scaled.eigen()?.0[0] < NEGATIVE;
        if negative {
            let (values, vectors) = matrix.eigen()?;
            let root =
                Matrix::from_fn(order, order, |i, j| vectors[(i, j)] * values[j].max(0.0).sqrt());
            *matrix = product(root.view(), root.view().transpose());
        }
        let lost: Vec<usize> =
            (0..order).filter(|&j| matrix[(j, j)] <= -NEGATIVE * sizes[j].powi(2)).collect();
        for &j in &lost {
            (0..order).for_each(|i| (matrix[(i, j)], matrix[(j, i)]) = (f64::NAN, f64::NAN));
        }
        Ok(negative || !lost.is_empty())
    }
}
