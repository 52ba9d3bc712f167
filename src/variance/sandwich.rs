//! The covariance of any combinations of a model's parameters, under any estimator.
//!
//! With l a combination's weights on the levels and t those on the whitened slopes, a row moves
//! it by `w e (f' A⁻ l + z' t)`, where f is the row's levels, z its whitened regressors and A = F'WF.

use std::sync::Arc;

use super::covariance::{Combinations, Covariance};
use super::distribution::{Test, wald};
use super::estimator::{Adjustment, Estimator, Inference, Method};
use super::jackknife::jackknife;
use super::leverage::Leverage;
use super::meat::{self, Form, MeatOf};
use super::periods;
use super::reliance::{Evidence, Reliance, ReliancePass, Search};
use super::rounding::{self, DOUBTFUL};
use super::scores::{Cell, ClusterScores, GroupScores, Residual, RowScores, SquaredResidual};
use crate::control::Control;
use crate::design::padded;
use crate::error::{Error, Result};
use crate::linalg::product;
use crate::matrix::{Matrix, axpy};
use crate::model::{Family, Grouping, VcovKind};
use crate::regress::{Regression, System};
use crate::rows::Rows;
use crate::thresholds::Threshold;

/// Beyond this many combinations, sparse scores cost less than projecting every row.
const MANY_COMBINATIONS: Threshold = Threshold::new(128);
/// The same where the scores can be reduced, and projecting would take a dense row for each level.
const MANY_REDUCED: Threshold = Threshold::new(32);

#[derive(Clone, Copy)]
pub(crate) struct Sandwich<'s> {
    pub(crate) system: &'s System,
    pub(crate) regression: &'s Regression,
    pub(crate) rows: &'s Rows<'s>,
    pub(crate) estimator: &'s Estimator,
    pub(crate) control: &'s Control,
}

/// Under CRV2, so many slopes get a joint test unasked. Its cost grows with their square.
const FEW_SLOPES: usize = 64;

/// What a covariance is for.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// The combinations are the model's coefficients.
    Coefficients,
    /// They will be tested together.
    JointTest,
    Variances,
}

/// How each row moves some combinations, for a residual of one.
struct Influence {
    /// The weights on the variables, net of the effects.
    variables: Matrix,
    /// `A⁻ l`.
    levels: Option<Matrix>,
    /// Each combination's variance if the errors were iid with a variance of one.
    sizes: Vec<f64>,
}

impl Influence {
    fn select(&self, chosen: &[usize]) -> Self {
        Self {
            variables: self.variables.select(chosen),
            levels: self.levels.as_ref().map(|levels| levels.select(chosen)),
            sizes: chosen.iter().map(|&j| self.sizes[j]).collect(),
        }
    }
}

impl<'s> Sandwich<'s> {
    pub(crate) fn inference(&self) -> Inference {
        self.estimator.inference(self.regression.kept.len())
    }

    pub(crate) fn df_resid(&self) -> u64 {
        let rank = self.system.effects.analysis().rank() + self.regression.kept.len();
        self.estimator.observations.saturating_sub(rank as u64)
    }

    /// Whether the errors rest on residuals that are nothing but rounding error.
    pub(crate) fn lacks_noise(&self) -> bool {
        let needs_none = self.estimator.knows_dispersion && self.estimator.kind == VcovKind::Iid;
        self.regression.is_exact && !needs_none
    }

    /// The standard error of the logarithm of a negative binomial's θ.
    pub(crate) fn log_theta_error(&self) -> f64 {
        self.estimator
            .theta
            .as_ref()
            .map_or(f64::NAN, |theta| (self.scale() * theta.variance).sqrt())
    }

    /// What multiplies the inverse, or the sandwich. NaN if there is to be no standard error.
    pub(super) fn scale(&self) -> f64 {
        let has_noise = self.df_resid() > 0 && !self.lacks_noise();
        let k_factor = if !has_noise { f64::NAN } else { self.inference().k_factor };
        let working = &self.system.design.layout.working;
        match self.estimator.method {
            Method::None => f64::NAN,
            Method::Iid if self.estimator.knows_dispersion => k_factor / working.in_own_units(1.0),
            Method::Iid if working.family() == Some(Family::Gamma) => {
                k_factor * self.regression.rss / self.df_resid() as f64
            }
            Method::Iid => {
                k_factor * self.regression.rss / (self.estimator.observations - 1).max(1) as f64
            }
            Method::Heteroskedastic { .. } | Method::Clustered(_) => k_factor,
            Method::Adjusted { .. } | Method::Serial { .. } | Method::Spatial { .. } => k_factor,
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
            Method::Adjusted { adjustment: Adjustment::WeidnerZylkin, .. } => {
                "Weidner and Zylkin's adjustment has no form for levels or predictions".to_owned()
            }
            Method::None => "this fit has no standard errors".to_owned(),
            Method::Adjusted { .. } | Method::Serial { .. } | Method::Spatial { .. } => {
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

    /// The sandwich's variance that cannot be told from zero, for a combination of size one.
    pub(super) fn zero_variance(&self) -> f64 {
        match self.estimator.method {
            Method::None | Method::Iid => 0.0,
            Method::Heteroskedastic { .. }
            | Method::Clustered(_)
            | Method::Adjusted { .. }
            | Method::Serial { .. }
            | Method::Spatial { .. } => {
                rounding::zero_variance(self.system, self.regression, self.estimator.observations)
            }
        }
    }

    fn own_coefficients(&self) -> Combinations {
        Combinations { levels: None, slopes: self.regression.whitened_coefficients(self.system) }
    }

    /// The covariance of the model's coefficients.
    pub(crate) fn coefficients(&self) -> Result<Covariance> {
        let own = self.own_coefficients();
        self.repaired(self.checked(&own, Purpose::Coefficients)?, &own)
    }

    /// The covariance of any combinations. It is not repaired, so a variance may be negative.
    pub(crate) fn covariance(&self, of: &Combinations) -> Result<Covariance> {
        self.checked(of, Purpose::Variances)
    }

    /// The same, with all that [`wald_test`](Self::wald_test) needs.
    pub(crate) fn joint_covariance(&self, of: &Combinations) -> Result<Covariance> {
        self.checked(of, Purpose::JointTest)
    }

    /// The test that the `chosen` combinations, with these `values`, are all zero.
    ///
    /// `None` if their covariance is singular or missing, or was not made for a joint test.
    pub(crate) fn wald_test(
        &self,
        covariance: &Covariance,
        chosen: &[usize],
        values: &[f64],
    ) -> Result<Option<Test>> {
        let (count, matrix) = (chosen.len(), &covariance.matrix);
        if self.estimator.method.most_restrictions().is_some_and(|most| count > most) {
            return Ok(None);
        }
        let block = Matrix::from_fn(count, count, |a, b| matrix[(chosen[a], chosen[b])]);
        let Some(statistic) = wald(values, block, self.control)? else { return Ok(None) };
        Ok(match (&covariance.dfs, &covariance.loadings) {
            (None, _) => Some(Test::f(statistic, count, self.inference().df)),
            (Some(dfs), _) if count == 1 => Some(Test::f(statistic, 1, dfs[chosen[0]])),
            (Some(_), Some(loadings)) => {
                Some(Test::hotelling(statistic, count, loadings.joint_df(self, chosen)?))
            }
            (Some(_), None) => None,
        })
    }

    /// The covariance of `own` coefficients without its negative eigenvalues, unless they are to stay.
    fn repaired(&self, mut covariance: Covariance, own: &Combinations) -> Result<Covariance> {
        covariance.indefinite =
            self.estimator.method.may_be_indefinite() && covariance.is_indefinite(self.control)?;
        if covariance.indefinite && self.estimator.repairs {
            let count = own.slopes.rows;
            let slopes = Matrix::from_fn(count, count, |i, j| f64::from(i == j));
            let whitened = Combinations { levels: None, slopes };
            let matrix =
                self.unscaled(&whitened, &self.influence(&whitened)?, Purpose::Variances)?.matrix;
            covariance.clip(
                matrix.resized(count, count).symmetrised().scaled(self.scale()),
                &own.slopes,
                self.control,
            )?;
        }
        Ok(covariance)
    }

    /// The covariance, with NaN for a variance that is zero or missing.
    fn checked(&self, of: &Combinations, purpose: Purpose) -> Result<Covariance> {
        let count = of.slopes.cols;
        if of.levels.is_some() {
            self.require_levels()?;
        }
        if count == 0 || self.scale().is_nan() {
            return Ok(Matrix::from_fn(count, count, |_, _| f64::NAN).into());
        }
        let influence = self.influence(of)?;
        Ok(self.finish(self.unscaled(of, &influence, purpose)?, &influence))
    }

    fn finish(&self, mut covariance: Covariance, influence: &Influence) -> Covariance {
        let (count, scale) = (influence.sizes.len(), self.scale());
        covariance.matrix = covariance.matrix.resized(count, count).symmetrised().scaled(scale);
        let zero = scale * self.zero_variance();
        let floors: Vec<f64> = influence.sizes.iter().map(|size| zero * size).collect();
        covariance.blank_degenerate(&floors);
        covariance
    }

    /// Before the small-sample factor, and perhaps with padding.
    fn unscaled(
        &self,
        of: &Combinations,
        influence: &Influence,
        purpose: Purpose,
    ) -> Result<Covariance> {
        let mut covariance = self.at_known_theta(of, influence, purpose)?;
        if let Some(theta) = &self.estimator.theta {
            theta.add_to(&mut covariance.matrix, &influence.variables, influence.levels.as_ref());
        }
        Ok(covariance)
    }

    /// The same, without what a negative binomial's θ adds.
    fn at_known_theta(
        &self,
        of: &Combinations,
        influence: &Influence,
        purpose: Purpose,
    ) -> Result<Covariance> {
        let count = of.slopes.cols;
        Ok(match &self.estimator.method {
            Method::None => Matrix::from_fn(count, count, |_, _| f64::NAN).into(),
            Method::Iid => {
                let mut matrix = product(of.slopes.view().transpose(), of.slopes.view());
                if let (Some(levels), Some(solved)) = (&of.levels, &influence.levels) {
                    matrix.add_scaled(1.0, &product(levels.view().transpose(), solved.view()));
                }
                matrix.into()
            }
            &Method::Heteroskedastic { leverage_power } => {
                self.sandwich(MeatOf::Rows { leverage_power }, influence, None)?
            }
            Method::Clustered(groupings) => {
                let search = (purpose == Purpose::Coefficients).then(|| self.search());
                self.sandwich(MeatOf::Clusters(groupings), influence, search)?
            }
            &Method::Adjusted { clusters, adjustment } => {
                let joint = match purpose {
                    Purpose::Coefficients => count <= FEW_SLOPES,
                    Purpose::JointTest => true,
                    Purpose::Variances => false,
                };
                jackknife(self, clusters, adjustment, &of.slopes, joint && count > 1)?
            }
            &Method::Serial { cells, lag } => {
                let in_time = self.cells(cells.factor)?;
                self.scores(cells, influence)?.bartlett(&in_time, lag, self.control)?.into()
            }
            Method::Spatial { cells, places } => {
                self.scores(*cells, influence)?.conley(places, self.control)?.into()
            }
        })
    }

    /// For coefficients that rest on one cluster, or on a few.
    fn search(&self) -> Search {
        Search::sample(self.estimator.method.cluster_variables(), self.rows.count())
    }

    fn influence(&self, of: &Combinations) -> Result<Influence> {
        let mut sizes = of.slopes.squares(|_| 1.0);
        let mut levels = None;
        if let Some(weights) = &of.levels {
            let solved = levels.insert(self.system.effects.solve(weights, self.control)?);
            for l in 0..weights.rows {
                let terms = weights.row(l).iter().zip(solved.row(l));
                sizes.iter_mut().zip(terms).for_each(|(size, (weight, x))| *size += weight * x);
            }
        }
        let slopes = product(self.regression.root.view(), of.slopes.view());
        Ok(Influence {
            variables: self.regression.instruments(self.system, &slopes),
            levels,
            sizes,
        })
    }

    /// An influence by coordinate.
    fn lift(&self, variables: &Matrix, levels: Option<&Matrix>) -> Result<Matrix> {
        self.system.reserve_lifted(variables.cols, "each level's influence", self.control)?;
        let mut lifted = self.system.lift(variables);
        if let Some(levels) = levels {
            (0..levels.rows).for_each(|l| axpy(lifted.row_mut(l), 1.0, levels.row(l)));
        }
        Ok(lifted)
    }

    /// The same, with the residual in its padding if it has any.
    fn lift_with_residual(
        &self,
        Influence { variables, levels, .. }: &Influence,
    ) -> Result<(Matrix, Residual)> {
        let count = variables.cols;
        if count == padded(count) {
            let lifted = self.lift(variables, levels.as_ref())?;
            return Ok((lifted, Residual::Coefficients(self.residual())));
        }
        let residual = self.regression.residual(self.system);
        let both = variables.beside(&Matrix::from_fn(residual.len(), 1, |v, _| residual[v]));
        Ok((self.lift(&both, levels.as_ref())?, Residual::Projected(count)))
    }

    /// The sum of the products of the scores, by rows or by clusters.
    fn sandwich(
        &self,
        of: MeatOf<'_>,
        influence: &Influence,
        search: Option<Search>,
    ) -> Result<Covariance> {
        let (layout, width) = (&self.system.design.layout, padded(influence.variables.cols));
        let reduces = self.system.is_wide() && influence.levels.is_none();
        let many = if reduces { MANY_REDUCED } else { MANY_COMBINATIONS };
        if width <= many.get().max(2 * layout.dense.len())
            || meat::outgrows_driver(self, of, reduces)
        {
            return self.sum_scores(of, influence, search);
        }
        let mut covariance = self.through_meat(of, influence)?;
        if let Some(search) = search {
            // Projecting the rows on very many is what the meat avoids, so only their support is sought.
            let lifted = match width <= MANY_COMBINATIONS.get() {
                true => self.lift(&influence.variables, None)?,
                false => Matrix::zeros(layout.order(), 0),
            };
            let pass = ReliancePass { layout: layout.clone(), influence: lifted, search };
            let found = self.rows.run(&pass, self.control)?;
            let search = pass.search;
            drop(pass.influence);
            covariance = covariance.with_reliance(self.resting(&search, &found, influence)?);
        }
        Ok(covariance)
    }

    fn resting(
        &self,
        search: &Search,
        found: &[Evidence],
        influence: &Influence,
    ) -> Result<Reliance> {
        search.conclude(self, found, &influence.variables, &influence.sizes)
    }

    /// From each row's projection on the influence.
    fn sum_scores(
        &self,
        of: MeatOf<'_>,
        influence: &Influence,
        search: Option<Search>,
    ) -> Result<Covariance> {
        let (lifted, residual) = self.lift_with_residual(influence)?;
        match of {
            MeatOf::Rows { leverage_power } => {
                let (layout, squared) =
                    (self.system.design.layout.clone(), self.squared(residual, leverage_power)?);
                let (matrix, unit_leverage) = self
                    .rows
                    .run(&RowScores { layout, influence: lifted, squared }, self.control)?;
                Ok(Covariance { unit_leverage, ..matrix.into() })
            }
            MeatOf::Clusters(groupings) => {
                let pass = self.by_level(groupings, lifted, vec![residual], search.clone());
                let (mut meats, found) =
                    pass.meats(groupings, influence.sizes.len(), self.rows, self.control)?;
                let resting =
                    search.map(|search| self.resting(&search, &found, influence)).transpose()?;
                let sum = Covariance::from(meats.remove(0));
                Ok(sum.with_reliance(resting.unwrap_or_default()))
            }
        }
    }

    /// As `a'Ma`, but from the scores among any combinations for which that cancels.
    fn through_meat(&self, of: MeatOf<'_>, influence: &Influence) -> Result<Covariance> {
        let theta = self.system.theta();
        let (Form { mut matrix, magnitudes }, unit_leverage) = match theta.level_sums() {
            Some(sums) if influence.levels.is_none() => {
                meat::reduced_form(self, of, sums, &theta.lift_explicit(&influence.variables))?
            }
            _ => self.whole_form(of, influence)?,
        };
        let is_doubtful = |&j: &usize| rounding::doubt(matrix[(j, j)], magnitudes[j]) > DOUBTFUL;
        let doubtful: Vec<usize> = (0..influence.sizes.len()).filter(is_doubtful).collect();
        if !doubtful.is_empty() {
            let again = self.sum_scores(of, &influence.select(&doubtful), None)?.matrix;
            for (a, &i) in doubtful.iter().enumerate() {
                doubtful.iter().enumerate().for_each(|(b, &j)| matrix[(i, j)] = again[(a, b)]);
            }
        }
        Ok(Covariance { unit_leverage, ..matrix.into() })
    }

    /// `a'Ma` over all the coordinates, and the rows of leverage one.
    fn whole_form(&self, of: MeatOf<'_>, influence: &Influence) -> Result<(Form, u64)> {
        let lifted = self.lift(&influence.variables, influence.levels.as_ref())?;
        let meat::Built { meat, unit_leverage, .. } = meat::build(self, of, lifted.cols)?;
        let matrix = product(lifted.view().transpose(), meat.times(&lifted).view());
        let sizes = meat.sizes(lifted.rows);
        let magnitudes = lifted.squares(|coordinate| sizes[coordinate]);
        Ok((Form { matrix, magnitudes }, unit_leverage))
    }

    /// The pass that sums the scores of each of the residuals by the levels of each grouping.
    fn by_level(
        &self,
        groupings: &[Grouping],
        influence: Matrix,
        residuals: Vec<Residual>,
        search: Option<Search>,
    ) -> ClusterScores {
        let factors = groupings.iter().map(|grouping| grouping.factor).collect();
        let layout = self.system.design.layout.clone();
        ClusterScores { layout, influence, residuals, factors, search }
    }

    fn scores(&self, grouping: Grouping, influence: &Influence) -> Result<GroupScores> {
        let (lifted, residual) = self.lift_with_residual(influence)?;
        let pass = self.by_level(&[grouping], lifted, vec![residual], None);
        Ok(GroupScores { grouping, sums: self.rows.run(&pass, self.control)?.tables.remove(0) })
    }

    /// The covariance of each model's coefficients. Outcomes on one design under CRV1 differ only
    /// in their residuals, so they share one pass if there is room for all their scores.
    pub(crate) fn coefficients_of(all: &[Self]) -> Result<Vec<Covariance>> {
        let first @ Self { system, regression, estimator, control, rows } = all[0];
        let k = regression.kept.len();
        let alike = |one: &Self| {
            one.regression.kept == regression.kept
                && one.regression.stages.is_none()
                && !one.scale().is_nan()
        };
        let have_room = |groupings: &[Grouping]| {
            let clusters = groupings.iter().map(|grouping| grouping.levels);
            control.fits(16 * (all.len() * clusters.sum::<usize>() * padded(k)) as u64)
        };
        if let Method::Clustered(groupings) = &estimator.method
            && all.len() > 1
            && !system.is_wide()
            && (1..=MANY_COMBINATIONS.get()).contains(&k)
            && all.iter().all(alike)
            && have_room(groupings)
        {
            let (own, search) = (first.own_coefficients(), first.search());
            let influence = first.influence(&own)?;
            let residuals = all.iter().map(|one| Residual::Coefficients(one.residual())).collect();
            let lifted = system.lift(&influence.variables);
            let pass = first.by_level(groupings, lifted, residuals, Some(search.clone()));
            let (meats, found) = pass.meats(groupings, k, rows, control)?;
            let resting = first.resting(&search, &found, &influence)?;
            let conclude = |(one, meat): (&Self, Matrix)| {
                let sum = Covariance::from(meat).with_reliance(resting.clone());
                one.repaired(one.finish(sum, &influence), &own)
            };
            return all.iter().zip(meats).map(conclude).collect();
        }
        all.iter().map(Self::coefficients).collect()
    }

    /// The cell of each level of a time column, or of a pair of panel and time.
    pub(super) fn cells(&self, factor: usize) -> Result<Vec<Cell>> {
        let (schema, codebook) = (self.rows.schema(), self.rows.codebook());
        let places = periods::places(schema, &codebook, schema.last_part(factor))?;
        let cell = |level| match codebook.split(schema, factor, level)[..] {
            [series, time] => Cell { series, period: places[time] as usize },
            _ => Cell { series: 0, period: places[level] as usize },
        };
        Ok((0..codebook.len(factor)).map(cell).collect())
    }
}
