//! Contrasts and tests, on slopes and levels alike.

use std::collections::BTreeMap;

use super::result::{Fit, Live};
use crate::control::Control;
use crate::design::Design;
use crate::error::{Error, Result};
use crate::index::Label;
use crate::linalg::product;
use crate::matrix::{Matrix, axpy, dot};
use crate::model::{Model, VcovKind};

use crate::regress::{Regression, Start, System, Triangle};
use crate::variance::{Combinations, Covariance, Estimate, Test, wald};

/// A restriction repeats the others when less than this share of its weights is left.
const REPEATED: f64 = 1e-10;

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
    fn combination(&self, weights: &[(impl AsRef<str>, f64)]) -> Result<Combination> {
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
            } else if name == "Intercept" && !parameters.references.is_empty() {
                sum.intercept += weight;
            } else {
                let (block, level) = self.level_named(name)?;
                *sum.levels.entry(level).or_default() += weight;
                *sum.levels.entry(parameters.references[block]).or_default() -= weight;
            }
        }
        for &reference in &parameters.references {
            *sum.levels.entry(reference).or_default() += sum.intercept;
        }
        sum.levels.retain(|_, weight| *weight != 0.0);
        if !parameters.identifies(sum.levels.iter().map(|(&level, &weight)| (level, weight))) {
            let names: Vec<&str> = weights.iter().take(6).map(|weight| weight.0.as_ref()).collect();
            return Err(Error::NotIdentified(format!(
                "this combination of {} is not identified: the levels lie in different components, or \
                 other effects can stand in for them",
                names.join(", ")
            )));
        }
        Ok(sum)
    }

    /// The block and the coordinate of a name like `occ[T.00303]`.
    fn level_named(&self, name: &str) -> Result<(usize, usize)> {
        let parameters = &self.estimates.parameters;
        for ((effect, _), &block) in self.summary().effects.iter().zip(&parameters.listed) {
            let text = name
                .strip_prefix(effect.as_str())
                .and_then(|rest| rest.strip_prefix("[T.")?.strip_suffix(']'));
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
        let base = parameters
            .references
            .first()
            .map_or(0.0, |&base| parameters.intercept - parameters.values[base]);
        slopes.chain(levels).sum::<f64>() + of.intercept * base
    }

    /// The covariance of the combinations, and the degrees of freedom of a test of them.
    fn covariance_of(&self, all: &[Combination]) -> Result<(Matrix, f64)> {
        let inference = &self.summary().inference;
        if self.estimates.vcov == VcovKind::None {
            return Err(Error::Model(
                "this fit has no standard errors; use with_vcov to choose some".into(),
            ));
        }
        let weights =
            Matrix::from_fn(all.len(), self.coefficients().len(), |i, j| all[i].coefficients[j]);
        let used: Vec<usize> = (0..weights.cols)
            .filter(|&j| all.iter().any(|one| one.coefficients[j] != 0.0))
            .collect();
        let with_levels = all.iter().any(|one| !one.levels.is_empty());
        let own_df = all.len() == 1 && used.len() > 1 && self.estimates.vcov == VcovKind::Crv2;
        if with_levels || own_df {
            let Covariance { matrix, dfs, .. } =
                from_rows(self.live("this test")?, all, &weights, with_levels)?;
            return Ok((matrix, dfs.map_or(inference.df, |dfs| dfs[0])));
        }
        let known = Matrix::from_fn(used.len(), used.len(), |i, j| {
            self.estimates.covariance[(used[i], used[j])]
        });
        let weights = weights.select(&used);
        let matrix =
            product(product(weights.view(), known.view()).view(), weights.view().transpose());
        Ok((
            matrix.symmetrised(),
            if let [only] = used[..] { self.coefficients()[only].df } else { inference.df },
        ))
    }

    /// A weighted sum of any of the [`parameters`](Self::parameters); a reference counts as zero.
    /// One that the data do not determine is an error.
    pub fn contrast(&self, weights: &[(impl AsRef<str>, f64)]) -> Result<Estimate> {
        let combination = [self.combination(weights)?];
        let (variance, df) = self.covariance_of(&combination)?;
        Ok(Estimate { value: self.value(&combination[0]), std_error: variance.data[0].sqrt(), df })
    }

    /// The F test that each weighted sum of parameters equals its value. Restrictions that follow
    /// from earlier ones do not count.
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

    fn test(&self, all: &[Combination], gaps: &[f64]) -> Result<Test> {
        let (covariance, df) = self.covariance_of(all)?;
        wald(gaps, covariance, df, &Control::default())?.ok_or_else(|| {
            Error::NotIdentified(format!(
                "the {} covariance of these {} restrictions is singular, as when they outnumber the \
                 clusters or are nested in them; test fewer, or use other errors",
                self.summary().inference.name,
                all.len()
            ))
        })
    }

    /// The test that all levels of an effect are equal: the classical F test under iid errors, and
    /// otherwise a Wald test.
    pub fn effect_test(&self, effect: &str) -> Result<Test> {
        let (block, live) = (self.effect(effect)?, self.live("this test")?);
        live.control.announce("testing an effect");
        let nothing = || {
            Error::NotIdentified(format!(
                "{effect:?} adds no parameter to the model, so there is nothing to test"
            ))
        };
        if self.estimates.vcov == VcovKind::Iid && live.regression().stages.is_none() {
            let (summary, (rank, rss)) = (self.summary(), without(live, effect)?);
            let restrictions = Some(summary.rank.saturating_sub(rank))
                .filter(|&count| count > 0)
                .ok_or_else(nothing)?;
            let statistic = (rss - summary.rss).max(0.0) / restrictions as f64 / summary.sigma2;
            return Ok(Test::f(statistic, restrictions, summary.df_resid as f64));
        }
        live.sandwich().require_levels()?;
        let parameters = &self.estimates.parameters;
        let (levels, reference) =
            (parameters.layout.keyed[block].range(), parameters.references[block]);
        let bytes = 48 * (parameters.layout.order() * levels.len()) as u64;
        live.control.reserve(
            bytes,
            &format!("the covariance of all the levels of {effect:?}"),
            "test under iid errors",
        )?;
        let difference = |level| Combination {
            coefficients: vec![0.0; self.coefficients().len()],
            levels: [(level, 1.0), (reference, -1.0)].into(),
            intercept: 0.0,
        };
        let all: Vec<_> = levels.filter(|&level| level != reference).map(difference).collect();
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

/// The covariance of combinations from a pass over the rows. `weights` has their coefficients.
fn from_rows(
    live: &Live<'_>,
    all: &[Combination],
    weights: &Matrix,
    with_levels: bool,
) -> Result<Covariance> {
    let (system, regression) = (live.system(), live.regression());
    let mut slopes =
        product(weights.view(), regression.whitened_coefficients(system).view().transpose());
    let mut levels = with_levels.then(|| Matrix::zeros(system.theta.rows, all.len()));
    let shifts = regression.shifts(system);
    for (i, one) in all.iter().enumerate() {
        // A level is estimated net of its regressors, so it moves against the slopes.
        let mut against: Vec<f64> = shifts.iter().map(|shift| one.intercept * shift).collect();
        for (&level, &weight) in &one.levels {
            against
                .iter_mut()
                .zip(&regression.kept)
                .for_each(|(sum, &j)| *sum += weight * system.theta[(level, j)]);
            levels.iter_mut().for_each(|levels| levels[(level, i)] = weight);
        }
        axpy(slopes.row_mut(i), -1.0, &regression.whiten(&against));
    }
    live.sandwich().covariance(&Combinations { levels, slopes: slopes.transposed() })
}

/// The rank and the residual sum of squares of the model without one effect, on the same rows.
fn without(live: &Live<'_>, effect: &str) -> Result<(usize, f64)> {
    let Live { problem, rows, control, .. } = live;
    let mut models = problem.models.clone();
    for model in &mut models {
        model.effects.retain(|columns| columns.join("^") != effect);
        model.intercept = true;
    }
    let design =
        Design::new(&models.iter().collect::<Vec<&Model>>(), rows.schema(), &problem.census)?;
    let design = design.weighted(live.system().design.layout.working.clone());
    let gram = System::cross_products(&design, rows, control)?;
    let system = System::new(design, gram, Start::Afresh(models[0].solver), rows, control)?;
    let regression = Regression::new(&system, &system.design.roles[live.member], control)?;
    Ok((system.effects.analysis().rank() + regression.kept.len(), regression.rss))
}
