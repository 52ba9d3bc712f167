//! Contrasts and tests, on slopes and levels alike.

use std::collections::BTreeMap;

use super::result::{Fit, Live};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::Label;
use crate::linalg::product;
use crate::matrix::{Matrix, axpy, dot};
use crate::model::VcovKind;
use crate::normal::orthogonalise;
use crate::regress::{Regression, Start, System, Triangle};
use crate::variance::{Combinations, Estimate, Test, wald};

/// A restriction repeats the others when less than this share of its weights is left.
const REPEATED: f64 = 1e-10;
/// A combination's variance that is this small a share of its terms is computed from the rows.
const CANCELLED: f64 = 1e-7;
/// And if the rows cannot serve, one below this share is taken for rounding error.
const LOST: f64 = 1e-13;

/// A weighted sum of the reported parameters.
#[derive(Default)]
struct Combination {
    coefficients: Vec<f64>,
    /// By coordinate, with each level's weight taken off its effect's reference.
    levels: BTreeMap<usize, f64>,
    /// The weight on the intercept of a model with effects.
    intercept: f64,
}

impl Fit<'_> {
    /// Whether or not the data determine it.
    fn weighted_sum(&self, weights: &[(impl AsRef<str>, f64)]) -> Result<Combination> {
        let parameters = &self.estimates.parameters;
        let mut sum = Combination {
            coefficients: vec![0.0; self.coefficients().len()],
            ..Combination::default()
        };
        for (name, weight) in weights.iter().map(|(name, weight)| (name.as_ref(), *weight)) {
            if !weight.is_finite() {
                return Err(Error::Model(format!("the weight on {name:?} is {weight}")));
            }
            if let Some(j) = self.term(name)? {
                sum.coefficients[j] += weight;
            } else if let Some(shares) = self.average_named(name) {
                shares.into_iter().for_each(|(j, share)| sum.coefficients[j] += weight * share);
            } else if name == "Intercept" && parameters.layout.has_indicators() {
                sum.intercept += weight;
            } else {
                let (block, level) = self.level_named(name)?;
                *sum.levels.entry(level).or_default() += weight;
                if let Some(origin) = parameters.origin(block) {
                    *sum.levels.entry(origin).or_default() -= weight;
                }
            }
        }
        for reference in parameters.origins() {
            *sum.levels.entry(reference).or_default() += sum.intercept;
        }
        sum.levels.retain(|_, weight| *weight != 0.0);
        Ok(sum)
    }

    fn combination(&self, weights: &[(impl AsRef<str>, f64)]) -> Result<Combination> {
        let (sum, parameters) = (self.weighted_sum(weights)?, &self.estimates.parameters);
        if !parameters.identifies(sum.levels.iter().map(|(&level, &weight)| (level, weight))) {
            let names: Vec<&str> = weights.iter().take(6).map(|weight| weight.0.as_ref()).collect();
            return Err(Error::NotIdentified(format!(
                "this combination of {} is not identified: the levels lie in different components, or \
                 other effects or slopes can stand in for them",
                names.join(", ")
            )));
        }
        Ok(sum)
    }

    /// A weighted sum of slopes, as its weights on the whitened ones.
    pub(super) fn on_whitened_slopes(
        &self,
        live: &Live<'_>,
        weights: &[(impl AsRef<str>, f64)],
    ) -> Result<Vec<f64>> {
        let sum = self.combination(weights)?;
        if !sum.levels.is_empty() || sum.coefficients.iter().all(|&weight| weight == 0.0) {
            return Err(Error::Model(
                "this test takes a restriction on the slopes alone; to test an effect's levels, \
                 list it among the regressors"
                    .into(),
            ));
        }
        Ok(in_whitened_terms(live, &[sum]).slopes.data.into_vec())
    }

    /// The block and the coordinate of a name like `occ[T.00303]` or `state[[t]][TX]`.
    fn level_named(&self, name: &str) -> Result<(usize, usize)> {
        let parameters = &self.estimates.parameters;
        for &block in &parameters.listed {
            let text = name
                .strip_prefix(&parameters.prefix(block))
                .and_then(|rest| rest.strip_suffix(']'));
            let Some(text) = text else { continue };
            let keyed = &parameters.layout.keyed[block];
            let numeric =
                matches!(parameters.codebook.levels[keyed.factor].label(0), Label::Int(_));
            let label =
                text.parse().ok().filter(|_| numeric).map_or_else(|| text.into(), Label::Int);
            return Ok((
                block,
                keyed.offset
                    + parameters.codebook.find(&parameters.schema, keyed.factor, &label)?,
            ));
        }
        let examples =
            parameters.listed.iter().flat_map(|&block| parameters.free_levels(block).take(1000));
        Err(Error::not_found(
            "term",
            name,
            self.summary().terms.iter().cloned().chain(examples.map(|level| level.0)),
        ))
    }

    fn value(&self, of: &Combination) -> f64 {
        let parameters = &self.estimates.parameters;
        let slopes =
            self.coefficients().iter().zip(&of.coefficients).map(|(c, weight)| c.value * weight);
        let levels = of.levels.iter().map(|(&level, weight)| parameters.values[level] * weight);
        let origins = parameters.origins().map(|origin| parameters.values[origin]);
        let base = parameters.intercept - origins.sum::<f64>();
        slopes.chain(levels).sum::<f64>() + of.intercept * base
    }

    /// The covariance of the combinations from that of the coefficients, or `None` if it has to come
    /// from the rows.
    fn known_covariance(&self, all: &[Combination]) -> Result<Option<Matrix>> {
        if self.estimates.vcov == VcovKind::None {
            return Err(Error::Model(
                "this fit has no standard errors; use with_vcov to choose some".into(),
            ));
        }
        if all.iter().any(|one| !one.levels.is_empty()) {
            return Ok(None);
        }
        let (used, covariance) = (self.terms_in(all), &self.estimates.covariance);
        let known = Matrix::from_fn(used.len(), used.len(), |i, j| covariance[(used[i], used[j])]);
        let weights = Matrix::from_fn(all.len(), used.len(), |i, j| all[i].coefficients[used[j]]);
        let mut matrix =
            product(product(weights.view(), known.view()).view(), weights.view().transpose())
                .symmetrised();
        // The rows give the covariance as it was before any repair.
        let rows_serve = self.live.is_some() && !self.summary().inference.clipped && used.len() > 1;
        for i in 0..all.len() {
            let terms: f64 = (0..used.len()).map(|j| weights[(i, j)].powi(2) * known[(j, j)]).sum();
            let share = matrix[(i, i)] / terms;
            if rows_serve && (share.is_nan() || share < CANCELLED) {
                return Ok(None);
            } else if share < LOST {
                matrix[(i, i)] = f64::NAN;
            }
        }
        Ok(Some(matrix))
    }

    /// The coefficients that any of the combinations has a weight on.
    fn terms_in(&self, all: &[Combination]) -> Vec<usize> {
        (0..self.coefficients().len())
            .filter(|&j| all.iter().any(|one| one.coefficients[j] != 0.0))
            .collect()
    }

    /// The fewest degrees of freedom among the coefficients in the combinations.
    fn fewest_df(&self, all: &[Combination]) -> f64 {
        let dfs = self.terms_in(all).into_iter().map(|j| self.coefficients()[j].df);
        dfs.reduce(f64::min).unwrap_or(self.summary().inference.df)
    }

    /// Whether the combinations have degrees of freedom of their own, which only the rows tell.
    fn have_own_df(&self, all: &[Combination]) -> bool {
        self.estimates.vcov == VcovKind::Crv2 && self.terms_in(all).len() > 1
    }

    /// A weighted sum of any of the [`parameters`](Self::parameters); a reference counts as zero.
    /// One that the data do not determine is an error, and one whose variance is zero by construction
    /// has no standard error.
    pub fn contrast(&self, weights: &[(impl AsRef<str>, f64)]) -> Result<Estimate> {
        let combination = [self.combination(weights)?];
        let (variance, df) = match self.known_covariance(&combination)? {
            Some(known) if !self.have_own_df(&combination) => {
                (known.data[0], self.fewest_df(&combination))
            }
            _ => {
                let live = self.live("this test")?;
                let covariance =
                    live.sandwich().covariance(&in_whitened_terms(live, &combination))?;
                (
                    covariance.matrix.data[0],
                    covariance.dfs.map_or(self.summary().inference.df, |dfs| dfs[0]),
                )
            }
        };
        Ok(Estimate { value: self.value(&combination[0]), std_error: variance.sqrt(), df })
    }

    /// A smooth function of the named parameters, with its error by the delta method. `function` is
    /// given their estimates, and returns its value and its derivative in each.
    pub fn delta_method(
        &self,
        names: &[impl AsRef<str>],
        function: impl FnOnce(&[f64]) -> (f64, Vec<f64>),
    ) -> Result<Estimate> {
        let estimate = |name| Ok(self.value(&self.weighted_sum(&[(name, 1.0)])?));
        let (value, gradient) = function(&names.iter().map(estimate).collect::<Result<Vec<_>>>()?);
        let problem = if gradient.len() != names.len() {
            "it needs one derivative for each parameter"
        } else if !(value.is_finite() && gradient.iter().all(|slope| slope.is_finite())) {
            "the function or its derivative is not finite at the estimates"
        } else if gradient.iter().all(|&slope| slope == 0.0) {
            "the function does not vary with any parameter at the estimates"
        } else {
            let weights: Vec<_> = names.iter().zip(gradient).collect();
            return Ok(Estimate { value, ..self.contrast(&weights)? });
        };
        Err(Error::Model(format!("the delta method does not apply: {problem}")))
    }

    /// The F test that each weighted sum of parameters equals its value. Restrictions that follow
    /// from earlier ones do not count.
    ///
    /// Under CRV2 it is the approximate Hotelling test, which is NaN if the clusters are too few for
    /// the restrictions. A saved fit lacks the rows that its degrees of freedom need, and puts the
    /// fewest of any term in their place.
    pub fn wald_test<S: AsRef<str>>(
        &self,
        restrictions: &[(impl AsRef<[(S, f64)]>, f64)],
    ) -> Result<Test> {
        let all = restrictions
            .iter()
            .map(|r| self.combination(r.0.as_ref()))
            .collect::<Result<Vec<_>>>()?;
        let mut levels: Vec<usize> =
            all.iter().flat_map(|one| one.levels.keys().copied()).collect();
        levels.sort_unstable();
        levels.dedup();
        let rank = |with_values: bool| {
            let k = self.coefficients().len();
            let rows = Matrix::from_fn(all.len(), k + levels.len() + 1, |i, j| {
                match levels.get(j.wrapping_sub(k)) {
                    _ if j < k => all[i].coefficients[j],
                    Some(level) => all[i].levels.get(level).copied().unwrap_or_default(),
                    None => restrictions[i].1 * f64::from(with_values),
                }
            });
            let size = |i| dot(&rows.row(i)[..rows.cols - 1], &rows.row(i)[..rows.cols - 1]).sqrt();
            let floors: Vec<f64> = (0..rows.rows).map(|i| REPEATED * size(i)).collect();
            Triangle::new(rows, &floors).kept
        };
        let kept = rank(false);
        if kept.is_empty()
            || rank(true).len() > kept.len()
            || restrictions.iter().any(|r| !r.1.is_finite())
        {
            return Err(Error::Model(
                "the restrictions contradict each other, or restrict nothing".into(),
            ));
        }
        let gaps: Vec<f64> =
            kept.iter().map(|&i| self.value(&all[i]) - restrictions[i].1).collect();
        let all: Vec<_> = all
            .into_iter()
            .enumerate()
            .filter(|one| kept.contains(&one.0))
            .map(|one| one.1)
            .collect();
        self.test(&all, &gaps)
    }

    /// Whether there are too few clusters for the covariance of so many restrictions to be regular.
    fn outnumber_clusters(&self, restrictions: usize) -> bool {
        let clusters = &self.summary().inference.clusters;
        let limits_rank = matches!(self.estimates.vcov, VcovKind::Crv1 | VcovKind::DriscollKraay);
        matches!(clusters[..], [(_, count)] if limits_rank && restrictions as u64 >= count)
    }

    fn test(&self, all: &[Combination], gaps: &[f64]) -> Result<Test> {
        let (count, own_df) = (all.len(), self.have_own_df(all));
        let is_saved_and_joint = self.live.is_none() && count > 1;
        let test = match self.known_covariance(all)? {
            Some(_) if self.outnumber_clusters(count) => None,
            Some(known) if !own_df || is_saved_and_joint => {
                let conclude = if own_df { Test::hotelling } else { Test::f };
                wald(gaps, known, &Control::default())?
                    .map(|statistic| conclude(statistic, count, self.fewest_df(all)))
            }
            _ => {
                let live = self.live("this test")?;
                let covariance = live.sandwich().joint_covariance(&in_whitened_terms(live, all))?;
                live.sandwich().wald_test(&covariance, &(0..count).collect::<Vec<_>>(), gaps)?
            }
        };
        test.ok_or_else(|| {
            Error::NotIdentified(format!(
                "the {} covariance of these {} restrictions is singular, as when they outnumber the \
                 clusters, are nested in them or have no variance; test fewer, or use other errors",
                self.summary().inference.name,
                all.len()
            ))
        })
    }

    /// The test that all levels of an effect are equal, or that all their slopes are zero: the
    /// classical F test under iid errors, and otherwise a Wald test. A generalised model with iid
    /// errors compares the two likelihoods. Slopes of which only the differences are identified are
    /// tested for being equal.
    pub fn effect_test(&self, effect: &str) -> Result<Test> {
        let (block, live) = (self.effect(effect)?, self.live("this test")?);
        live.control.announce("testing an effect");
        let nothing = || {
            Error::NotIdentified(format!(
                "{effect:?} adds no parameter to the model, so there is nothing to test"
            ))
        };
        if let (VcovKind::Iid, Some(glm)) = (self.estimates.vcov, &live.glm) {
            return live.likelihood_ratio(glm, effect)?.ok_or_else(nothing);
        }
        if self.estimates.vcov == VcovKind::Iid && live.regression().stages.is_none() {
            let (summary, (rank, rss)) = (self.summary(), without(live, effect)?);
            let restrictions = Some(summary.rank.saturating_sub(rank))
                .filter(|&count| count > 0)
                .ok_or_else(nothing)?;
            let own = live.regression();
            let sigma2 = if own.is_exact { f64::NAN } else { own.rss / summary.df_resid as f64 };
            let statistic = (rss - own.rss).max(0.0) / restrictions as f64 / sigma2;
            return Ok(Test::f(statistic, restrictions, summary.df_resid as f64));
        }
        live.sandwich().require_levels()?;
        let parameters = &self.estimates.parameters;
        let levels = parameters.layout.keyed[block].range();
        let levels: Vec<usize> = levels.filter(|&level| !parameters.vanishes(level)).collect();
        let normalised =
            || levels.iter().copied().find(|&l| parameters.slope_note(block, l).is_some());
        let reference = parameters.origin(block).or_else(normalised);
        let bytes = 48 * (parameters.layout.order() * levels.len()) as u64;
        live.control.reserve(
            bytes,
            &format!("the covariance of all the levels of {effect:?}"),
            "test under iid errors",
        )?;
        let difference = |level| Combination {
            coefficients: vec![0.0; self.coefficients().len()],
            levels: reference
                .map(|other| (other, -1.0))
                .into_iter()
                .chain([(level, 1.0)])
                .collect(),
            intercept: 0.0,
        };
        let all: Vec<_> =
            levels.into_iter().filter(|&level| Some(level) != reference).map(difference).collect();
        if !all.iter().all(|one| parameters.identifies(one.levels.iter().map(|(&l, &w)| (l, w)))) {
            return Err(Error::NotIdentified(format!(
                "not all differences between the levels of {effect:?} are identified; test it under iid errors"
            )));
        }
        if all.is_empty() {
            return Err(nothing());
        }
        self.test(&all, &all.iter().map(|one| self.value(one)).collect::<Vec<_>>())
    }
}

/// The combinations as weights on the levels and on the whitened slopes.
fn in_whitened_terms(live: &Live<'_>, all: &[Combination]) -> Combinations {
    let (system, regression) = (live.system(), live.regression());
    let weights = Matrix::from_fn(all.len(), regression.kept.len(), |i, j| all[i].coefficients[j]);
    let mut slopes =
        product(weights.view(), regression.whitened_coefficients(system).view().transpose());
    let with_levels = all.iter().any(|one| !one.levels.is_empty());
    let mut levels = with_levels.then(|| Matrix::zeros(system.design.layout.levels(), all.len()));
    let (shifts, theta) = (regression.shifts(system), system.theta());
    for (i, one) in all.iter().enumerate() {
        // A level is estimated net of its regressors, so it moves against the slopes.
        let mut against: Vec<f64> = shifts.iter().map(|shift| one.intercept * shift).collect();
        let in_basis = one.levels.iter().flat_map(|(&level, &weight)| {
            system.design.layout.loadings(level).map(move |(own, share)| (own, weight * share))
        });
        for (level, weight) in in_basis {
            let effects = theta.row(level);
            against
                .iter_mut()
                .zip(&regression.kept)
                .for_each(|(sum, &j)| *sum += weight * effects[j]);
            levels.iter_mut().for_each(|levels| levels[(level, i)] += weight);
        }
        axpy(slopes.row_mut(i), -1.0, &regression.whiten(&against));
    }
    Combinations { levels, slopes: slopes.transposed() }
}

/// The rank and the residual sum of squares of the model without one effect, on the same rows.
fn without(live: &Live<'_>, effect: &str) -> Result<(usize, f64)> {
    let Live { problem, rows, control, .. } = live;
    let working = live.system().design.layout.working.clone();
    let mut design = problem.without(effect)?.design().weighted(working);
    orthogonalise(&mut design, rows, control)?;
    let gram = System::cross_products(&design, rows, control)?;
    let system = System::new(design, gram, Start::Afresh(problem.models[0].solver), rows, control)?;
    let regression = Regression::new(&system, &system.design.roles[live.member], control)?;
    Ok((system.effects.analysis().rank() + regression.kept.len(), regression.rss))
}
