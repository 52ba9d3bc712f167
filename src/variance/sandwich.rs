//! The covariance of any combinations of a model's parameters, under any estimator.
//!
//! With l a combination's weights on the levels and t those on the whitened slopes, a row moves
//! it by `w e (f' A⁻ l + z' t)`, where f is the row's levels, z its whitened regressors and A = F'WF.

use std::sync::Arc;

use super::estimator::{Estimator, Inference, Method};
use super::jackknife::jackknife;
use super::leverage::Leverage;
use super::meat::{self, MeatOf};
use super::scores::{Cell, ClusterScores, GroupScores, Residual, RowScores, SquaredResidual};
use crate::control::Control;
use crate::design::padded;
use crate::error::{Error, Result};
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::model::Grouping;
use crate::regress::{Regression, System};
use crate::rows::Rows;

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
    pub(crate) estimator: &'s Estimator,
    pub(crate) control: &'s Control,
}

/// How each row moves some combinations, for a residual of one.
struct Influence {
    /// The weights on the variables, net of the effects.
    variables: Matrix,
    /// `A⁻ l`.
    levels: Option<Matrix>,
}

impl<'s> Sandwich<'s> {
    pub(crate) fn inference(&self) -> Inference {
        self.estimator.inference(self.regression.kept.len())
    }

    pub(crate) fn df_resid(&self) -> u64 {
        let rank = self.system.effects.analysis().rank() + self.regression.kept.len();
        self.estimator.observations.saturating_sub(rank as u64)
    }

    /// What multiplies the inverse, or the sandwich. NaN if there is to be no standard error.
    pub(super) fn scale(&self) -> f64 {
        let k_factor = if self.df_resid() == 0 { f64::NAN } else { self.inference().k_factor };
        match self.estimator.method {
            Method::None => f64::NAN,
            Method::Iid => {
                k_factor * self.regression.rss / (self.estimator.observations - 1).max(1) as f64
            }
            Method::Heteroskedastic { .. } | Method::Clustered(_) => k_factor,
            Method::Adjusted { .. } | Method::Serial { .. } => k_factor,
        }
    }

    /// The meat that the levels' errors have, which is none under iid errors. Fails if the
    /// estimator is one that exists for the slopes only.
    pub(super) fn meat_of_levels(&self) -> Result<Option<MeatOf<'s>>> {
        let problem = match &self.estimator.method {
            Method::Iid => return Ok(None),
            &Method::Heteroskedastic { leverage_power } => {
                return Ok(Some(MeatOf::Rows { leverage_power }));
            }
            Method::Clustered(groupings) => return Ok(Some(MeatOf::Clusters(groupings))),
            Method::None => "this fit has no standard errors".to_owned(),
            Method::Adjusted { .. } | Method::Serial { .. } => {
                format!("{} has no form for levels or predictions", self.estimator.kind.name())
            }
        };
        Err(Error::Model(format!("{problem}; use with_vcov to choose iid, HC0 to HC3 or CRV1")))
    }

    /// Fails if the estimator is one that exists for the slopes only.
    pub(crate) fn require_levels(&self) -> Result<()> {
        self.meat_of_levels().map(drop)
    }

    /// The coefficients by coordinate that give the residual.
    pub(super) fn residual(&self) -> Vec<f64> {
        self.system.lift_vector(&self.regression.residual(self.system))
    }

    pub(super) fn squared(&self, residual: Residual, power: i32) -> Result<SquaredResidual> {
        let leverage = || Leverage::new(self.system, self.regression, self.control);
        let leverage = (power > 0).then(leverage).transpose()?;
        Ok(SquaredResidual { residual, leverage: leverage.map(|h| (Arc::new(h), power)) })
    }

    /// The covariance of the model's coefficients.
    pub(crate) fn coefficients(&self) -> Result<Covariance> {
        self.covariance(&Combinations {
            levels: None,
            slopes: self.regression.whitened_coefficients(self.system),
        })
    }

    pub(crate) fn covariance(&self, of: &Combinations) -> Result<Covariance> {
        let (count, scale, control) = (of.slopes.cols, self.scale(), self.control);
        if of.levels.is_some() {
            self.require_levels()?;
        }
        let missing = || Covariance::from(Matrix::from_fn(count, count, |_, _| f64::NAN));
        if count == 0 || scale.is_nan() {
            return Ok(missing());
        }
        let mut covariance = match &self.estimator.method {
            Method::None => missing(),
            Method::Iid => self.inverse(of)?.into(),
            &Method::Heteroskedastic { leverage_power } => {
                self.sandwich(MeatOf::Rows { leverage_power }, &self.influence(of)?)?
            }
            Method::Clustered(groupings) => {
                self.sandwich(MeatOf::Clusters(groupings), &self.influence(of)?)?
            }
            &Method::Adjusted { clusters, adjustment } => {
                jackknife(self, clusters, adjustment, &of.slopes)?
            }
            &Method::Serial { cells, lag } => {
                let (influence, residual) = self.lift_with_residual(&self.influence(of)?);
                let scores = self.scores(&[cells], influence, vec![residual])?;
                scores[0][0].bartlett(&self.cells(cells.factor), lag, control)?.into()
            }
        };
        covariance.matrix = covariance.matrix.resized(count, count).symmetrised().scaled(scale);
        Ok(covariance)
    }

    /// The combinations' part of the inverse of X'WX.
    fn inverse(&self, of: &Combinations) -> Result<Matrix> {
        let mut matrix = product(of.slopes.view().transpose(), of.slopes.view());
        if let Some(levels) = &of.levels {
            let solved = self.system.effects.solve(levels, self.control)?;
            matrix.add_scaled(1.0, &product(levels.view().transpose(), solved.view()));
        }
        Ok(matrix)
    }

    fn influence(&self, of: &Combinations) -> Result<Influence> {
        let slopes = product(self.regression.root.view(), of.slopes.view());
        let solve = |levels| self.system.effects.solve(levels, self.control);
        Ok(Influence {
            variables: self.regression.instruments(self.system, &slopes),
            levels: of.levels.as_ref().map(solve).transpose()?,
        })
    }

    /// An influence by coordinate.
    fn lift(&self, variables: &Matrix, levels: Option<&Matrix>) -> Matrix {
        let mut lifted = self.system.lift(variables);
        if let Some(levels) = levels {
            (0..levels.rows).for_each(|l| axpy(lifted.row_mut(l), 1.0, levels.row(l)));
        }
        lifted
    }

    /// The same, with the residual in its padding if it has any.
    fn lift_with_residual(
        &self,
        Influence { variables, levels }: &Influence,
    ) -> (Matrix, Residual) {
        let count = variables.cols;
        if count == padded(count) {
            return (
                self.lift(variables, levels.as_ref()),
                Residual::Coefficients(self.residual()),
            );
        }
        let residual = self.regression.residual(self.system);
        let both = variables.beside(&Matrix::from_fn(residual.len(), 1, |v, _| residual[v]));
        (self.lift(&both, levels.as_ref()), Residual::Projected(count))
    }

    /// The sum of the products of the scores, by rows or by clusters.
    fn sandwich(&self, of: MeatOf<'_>, influence: &Influence) -> Result<Covariance> {
        let (layout, width) = (&self.system.design.layout, padded(influence.variables.cols));
        if width > MANY_COMBINATIONS.max(2 * layout.dense.len()) {
            let lifted = self.lift(&influence.variables, influence.levels.as_ref());
            let built = meat::build(self, of, width)?;
            let matrix = product(lifted.view().transpose(), built.meat.times(&lifted).view());
            return Ok(Covariance { unit_leverage: built.unit_leverage, ..matrix.into() });
        }
        let (influence, residual) = self.lift_with_residual(influence);
        match of {
            MeatOf::Rows { leverage_power } => {
                let squared = self.squared(residual, leverage_power)?;
                let pass = RowScores { layout: layout.clone(), influence, squared };
                let (matrix, unit_leverage) = self.rows.run(&pass, self.control)?;
                Ok(Covariance { unit_leverage, ..matrix.into() })
            }
            MeatOf::Clusters(groupings) => {
                let scores = self.scores(groupings, influence, vec![residual])?;
                Ok(self.sum_of_products(&scores[0])?.into())
            }
        }
    }

    /// For each of the residuals, the scores of each grouping.
    fn scores(
        &self,
        groupings: &[Grouping],
        influence: Matrix,
        residuals: Vec<Residual>,
    ) -> Result<Vec<Vec<GroupScores>>> {
        let mut scores: Vec<Vec<GroupScores>> = residuals.iter().map(|_| Vec::new()).collect();
        let factors = groupings.iter().map(|grouping| grouping.factor).collect();
        let layout = self.system.design.layout.clone();
        let pass = ClusterScores { layout, influence, residuals, factors };
        let mut tables = self.rows.run(&pass, self.control)?.into_iter();
        for &grouping in groupings {
            for (own, sums) in scores.iter_mut().zip(&mut tables) {
                own.push(GroupScores { grouping, sums });
            }
        }
        Ok(scores)
    }

    fn sum_of_products(&self, terms: &[GroupScores]) -> Result<Matrix> {
        let mut sum = terms[0].products(self.control)?;
        for term in &terms[1..] {
            sum.add_scaled(1.0, &term.products(self.control)?);
        }
        Ok(sum)
    }

    /// The covariance of each model's coefficients. Outcomes on one design under CRV1 differ only
    /// in their residuals, so they share one pass if there is room for all their scores.
    pub(crate) fn coefficients_of(all: &[Self]) -> Result<Vec<Covariance>> {
        let first @ Self { system, regression, estimator, control, rows } = all[0];
        let k = regression.kept.len();
        let alike =
            |one: &Self| one.regression.kept == regression.kept && one.regression.stages.is_none();
        let have_room = |groupings: &[Grouping]| {
            let clusters = groupings.iter().map(|grouping| rows.codebook().len(grouping.factor));
            control.fits(16 * (all.len() * clusters.sum::<usize>() * padded(k)) as u64)
        };
        if let Method::Clustered(groupings) = &estimator.method
            && all.len() > 1
            && (1..=MANY_COMBINATIONS).contains(&k)
            && all.iter().all(alike)
            && have_room(groupings)
        {
            let slopes = regression.whitened_coefficients(system);
            let influence = first.influence(&Combinations { levels: None, slopes })?;
            let residuals = all.iter().map(|one| Residual::Coefficients(one.residual())).collect();
            let scores = first.scores(groupings, system.lift(&influence.variables), residuals)?;
            let finish = |terms: &Vec<GroupScores>| {
                let sum = first.sum_of_products(terms)?;
                Ok(sum.resized(k, k).symmetrised().scaled(first.scale()).into())
            };
            return scores.iter().map(finish).collect();
        }
        all.iter().map(Self::coefficients).collect()
    }

    /// The cell of each level of a time column, or of a pair of panel and time.
    fn cells(&self, factor: usize) -> Vec<Cell> {
        let (schema, codebook) = (self.rows.schema(), self.rows.codebook());
        let places = codebook.places(schema, schema.last_part(factor));
        let cell = |level| match codebook.split(schema, factor, level)[..] {
            [series, time] => Cell { series, period: places[time] as usize },
            _ => Cell { series: 0, period: places[level] as usize },
        };
        (0..codebook.len(factor)).map(cell).collect()
    }
}

impl From<Matrix> for Covariance {
    fn from(matrix: Matrix) -> Self {
        Self { matrix, ..Self::default() }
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
