//! What centred levels say about the true effects: their shrunken estimates, and their ranks.

use std::collections::BTreeSet;

use super::levels::Level;
use super::result::{Fit, offer_tolerance};
use crate::error::{Error, Result};
use crate::model::VcovKind;
use crate::variance::{
    Center, DegreesOfFreedom, Estimate, Note, Posterior, Ranking, Tolerance, check_alpha,
};

/// The most levels whose whole covariance is formed and factored. Ranks then take some seconds.
const MOST_LEVELS: usize = 5_000;
/// HC0 and HC1 errors miss about one part in n of the noise of a level with n rows.
const FEW_ROWS: u64 = 10;

/// Which errors shrinkage takes into account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shrink {
    /// The whole covariance of the levels. Unless errors are iid and no effect has slopes, this is
    /// for up to 5,000 levels.
    Jointly,
    /// Each level's own standard error alone.
    LevelByLevel,
}

/// An effect's levels, drawn towards the mean of their component by empirical Bayes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shrinkage<'f> {
    /// The variance of the true effects: that of the estimates, less what their errors add. If it is
    /// not positive, every level is shrunk to zero.
    pub variance: f64,
    /// The variance of the centred estimates.
    pub raw_variance: f64,
    /// In the order of [`Fit::levels`].
    pub levels: Vec<ShrunkLevel<'f>>,
    /// What a reader must be told.
    pub warnings: Vec<String>,
}

/// One level, before and after shrinkage.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ShrunkLevel<'f> {
    /// As a difference from the plain mean, with its standard error.
    pub level: Level<'f>,
    /// The mean of its true effect, given the data.
    pub shrunk: f64,
    /// The standard deviation of the same. NaN if the level is alone in its component, or the
    /// true effects show no variance.
    pub shrunk_sd: f64,
    /// The share of the estimate's variance that is not noise. NaN if the level is alone.
    pub reliability: f64,
}

/// A level's rank in its component, where one is the largest.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RankedLevel<'f> {
    /// As a difference from the plain mean, with its standard error.
    pub level: Level<'f>,
    /// The rank of its estimate.
    pub rank: usize,
    /// The best rank in its confidence set.
    pub rank_low: usize,
    /// The worst.
    pub rank_high: usize,
}

impl Fit<'_> {
    /// Refuses `levels` whose errors would give a misleading `answer`.
    fn require_sound_errors(&self, levels: &[Level<'_>], answer: &str) -> Result<()> {
        let name = &self.summary().inference.name;
        let is_unsound = |level: &&Level<'_>| {
            let Estimate { value, std_error, .. } = level.estimate;
            !value.is_nan() && (level.note.is_some() || std_error.is_nan())
        };
        let Some(first) = levels.iter().find(is_unsound) else { return Ok(()) };
        let count = levels.iter().filter(is_unsound).count();
        let (cause, advice) = match first.note {
            Some(Note::OneRow) => ("has one row", "use iid errors, or drop the singletons"),
            Some(Note::OneCluster) => (
                "lies in one cluster",
                "use iid or robust errors, or clusters that cross the levels",
            ),
            Some(Note::LeverageOne) => (
                "is tied to the others by a row of leverage one",
                "use iid errors, or drop the levels that fixef marks with a note",
            ),
            _ if levels.iter().all(|level| level.estimate.std_error.is_nan()) => {
                return Err(Error::NotIdentified(format!(
                    "{answer} needs the levels' standard errors, and this fit has none; its \
                     warnings say why"
                )));
            }
            _ => ("has a variance that is zero, negative or lost in rounding", "use iid errors"),
        };
        Err(Error::NotIdentified(format!(
            "{answer} needs errors that show each level's own noise, and {name} errors miss it in \
             {count} of {} levels: {:?} {cause}; {advice}",
            levels.len(),
            first.text()
        )))
    }

    /// Refuses an `answer` that needs the whole covariance of so many `levels`.
    fn require_covariance(&self, levels: usize, answer: &str, advice: &str) -> Result<()> {
        let inference = &self.summary().inference;
        if levels > MOST_LEVELS {
            return Err(Error::Model(format!(
                "{answer} takes at most {MOST_LEVELS} levels, and there are {levels}; {advice}"
            )));
        }
        match inference.clusters.iter().find(|&&(_, count)| count < levels as u64) {
            None => Ok(()),
            Some((name, count)) => Err(Error::NotIdentified(format!(
                "{answer} needs the covariance of {levels} levels, which the {count} clusters of \
                 {name:?} are too few to estimate; {advice}"
            ))),
        }
    }

    /// A warning that the errors of these `levels` are too small, if they are.
    pub(crate) fn doubt_of_small_levels<'l>(
        &self,
        levels: impl Iterator<Item = &'l Level<'l>>,
    ) -> Option<String> {
        let small = levels.filter(|level| !level.is_reference && level.observations < FEW_ROWS);
        let (count, name) = (small.count(), &self.summary().inference.name);
        let uses_plain_residuals =
            matches!(self.estimates.vcov, VcovKind::Hc0 | VcovKind::Hc1 | VcovKind::Crv1);
        (uses_plain_residuals && count > 0).then(|| {
            format!(
                "{name} errors are too small at a level with few rows, and {count} of the levels \
                 have fewer than {FEW_ROWS}. They will seem more precise than they are; HC2 and iid \
                 errors do not have this bias."
            )
        })
    }

    /// Shrinks an effect's levels towards the mean of their component, by empirical Bayes.
    ///
    /// The true effects are taken to have one variance, whatever their precision. A `tolerance`
    /// allows simulation of the standard errors and of `shrunk_sd`. It fails under errors that miss
    /// a level's own noise, as those clustered on the effect itself do.
    ///
    /// ```
    /// # use fextx::{Frame, Model, Shrink};
    /// # let (pay, firm) = ([10.0, 12.0, 21.0, 23.0], ["north", "north", "south", "south"]);
    /// # let frame = Frame::new().with("pay", &pay).with("firm", &firm);
    /// let fit = Model::new("pay").effect("firm").fit(&frame)?;
    /// let shrinkage = fit.shrink("firm", Shrink::Jointly, None)?;
    /// assert!((shrinkage.variance - 59.5).abs() < 1e-9);
    /// assert!(shrinkage.levels.iter().all(|firm| firm.shrunk.abs() < 5.5));
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn shrink(
        &self,
        effect: &str,
        how: Shrink,
        tolerance: Option<Tolerance>,
    ) -> Result<Shrinkage<'_>> {
        let (block, parameters) = (self.effect(effect)?, &self.estimates.parameters);
        self.live("shrunken levels")?.sandwich().require_levels()?;
        let origins = parameters.origins_for(Some(Center::Mean));
        let all = parameters.layout.keyed[block].range();
        let pooled: Vec<usize> = all.clone().filter(|&level| origins.is_pooled(level)).collect();
        let known = all.clone().filter(|&level| !parameters.vanishes(level));
        let groups = known.clone().map(|level| origins.group(level)).collect::<BTreeSet<_>>().len();
        let differences = known.count() - groups;
        if pooled.is_empty() {
            return Err(Error::NotIdentified(format!(
                "no two levels of {effect:?} can be compared, so there is nothing to shrink"
            )));
        }
        let errors = self.centred_errors(Center::Mean, tolerance)?;
        let levels = self.centred_table(block, Center::Mean, Some(&errors));
        self.require_sound_errors(&levels, "shrinkage")?;

        let estimates = &parameters.differences(&origins)[all.clone()];
        let std_errors = &errors.std_errors[all.clone()];
        let mean_square = |values: &[f64]| {
            pooled.iter().map(|level| values[level - all.start].powi(2)).sum::<f64>()
                / differences as f64
        };
        let raw_variance = mean_square(estimates);
        let variance = raw_variance - mean_square(std_errors);
        let posterior = match how {
            _ if variance <= 0.0 => None,
            Shrink::LevelByLevel => {
                Some(Posterior::level_by_level(estimates, std_errors, variance))
            }
            Shrink::Jointly => Some(self.joint_posterior(block, estimates, variance, tolerance)?),
        };

        let mut warnings: Vec<String> =
            self.doubt_of_small_levels(levels.iter()).into_iter().collect();
        if posterior.is_none() {
            warnings.push(format!(
                "The levels of {effect:?} vary no more than their errors would make them: the \
                 variance of the true effects is estimated as {variance:.3e}. All are shrunk to zero."
            ));
        }
        if how == Shrink::Jointly && self.estimates.vcov == VcovKind::Crv1 {
            warnings.push(
                "A clustered covariance of many levels is noisy, so shrunk_sd may be too small. \
                 Shrinking level by level uses each level's own error alone."
                    .to_owned(),
            );
        }
        if groups > 1 {
            warnings.push(format!(
                "The levels of {effect:?} lie in {groups} components, which cannot be compared. Each \
                 is shrunk towards the mean of its own, and the variance is that within them."
            ));
        }
        let shrunk = |(level, coordinate): (Level<'_>, usize)| {
            let j = coordinate - all.start;
            match &posterior {
                _ if level.estimate.value.is_nan() => [f64::NAN; 3],
                _ if level.is_reference => [0.0, f64::NAN, f64::NAN],
                None => [0.0, f64::NAN, 0.0],
                Some(Posterior { means, variances }) => {
                    [means[j], variances[j].sqrt(), variance / (variance + std_errors[j].powi(2))]
                }
            }
        };
        let levels = levels.into_iter().zip(parameters.in_order(block)).map(|pair| {
            let [shrunk, shrunk_sd, reliability] = shrunk(pair);
            ShrunkLevel { level: pair.0, shrunk, shrunk_sd, reliability }
        });
        Ok(Shrinkage { variance, raw_variance, levels: levels.collect(), warnings })
    }

    /// For the centred `estimates` of a block, by code.
    fn joint_posterior(
        &self,
        block: usize,
        estimates: &[f64],
        prior: f64,
        tolerance: Option<Tolerance>,
    ) -> Result<Posterior> {
        let (live, parameters) = (self.live("shrunken levels")?, &self.estimates.parameters);
        let origins = parameters.origins_for(Some(Center::Mean));
        let has_slopes = parameters.layout.has_slopes();
        if self.estimates.vcov == VcovKind::Iid && !has_slopes {
            let of_effect = (block, estimates);
            return Posterior::from_ridge(live.sandwich(), &origins, of_effect, prior, tolerance)
                .map_err(|error| if tolerance.is_none() { offer_tolerance(error) } else { error });
        }
        let all = parameters.layout.keyed[block].range();
        let pooled: Vec<usize> = all.clone().filter(|&level| origins.is_pooled(level)).collect();
        let (case, advice) = match has_slopes {
            true => ("with slopes in the effects".into(), "shrink level by level"),
            false => (
                format!("under {} errors", self.summary().inference.name),
                "shrink level by level, or use iid errors",
            ),
        };
        self.require_covariance(pooled.len(), &format!("joint shrinkage {case}"), advice)?;
        let covariance = self.covariance_at(&pooled, Some(Center::Mean))?.matrix;
        let own: Vec<f64> = pooled.iter().map(|&level| estimates[level - all.start]).collect();
        let found = Posterior::from_covariance(&own, covariance, prior, &live.control)?;
        let by_code = |values: Vec<f64>| {
            let mut by_code = vec![0.0; all.len()];
            pooled.iter().zip(values).for_each(|(level, value)| by_code[level - all.start] = value);
            by_code
        };
        Ok(Posterior { means: by_code(found.means), variances: by_code(found.variances) })
    }

    /// The ranks of an effect's levels, in the order of [`levels`](Self::levels), with confidence
    /// sets that all hold the true ranks at once with probability `1 - alpha`.
    ///
    /// Ranks exist only within a component, so an effect with several needs a `component`. It may
    /// have up to 5,000 levels, and a slope that is not identified is left out. `seed` fixes the draws that give the critical values.
    pub fn ranks(
        &self,
        effect: &str,
        component: Option<u32>,
        alpha: f64,
        seed: u64,
    ) -> Result<Vec<RankedLevel<'_>>> {
        check_alpha(alpha)?;
        let (block, parameters) = (self.effect(effect)?, &self.estimates.parameters);
        let live = self.live("ranks")?;
        live.sandwich().require_levels()?;
        let all = self
            .centred_table(block, Center::Mean, None)
            .into_iter()
            .zip(parameters.in_order(block));
        let all = all.filter(|(level, _)| !level.estimate.value.is_nan());
        let component = choose_component(
            effect,
            all.clone().map(|pair| pair.0.component).collect(),
            component,
        )?;
        let (mut levels, chosen): (Vec<Level<'_>>, Vec<usize>) =
            all.filter(|(level, _)| level.component == component).unzip();
        let advice = "use the levels' intervals or their shrinkage";
        self.require_covariance(chosen.len(), "ranking", advice)?;

        let covariance = self.covariance_at(&chosen, Some(Center::Mean))?;
        for (j, level) in levels.iter_mut().enumerate() {
            level.estimate.std_error = covariance.matrix[(j, j)].sqrt();
            level.note = covariance.notes[j];
        }
        self.require_sound_errors(&levels, "ranking")?;
        live.control.announce("simulating the ranks");
        let estimates: Vec<f64> = levels.iter().map(|level| level.estimate.value).collect();
        let of_fit = self.summary().inference.df;
        let of_level = |level: &Level<'_>| (level.observations as f64 - 1.0).min(of_fit).max(1.0);
        let df = match self.estimates.vcov {
            VcovKind::Iid => DegreesOfFreedom::Shared(of_fit),
            _ => DegreesOfFreedom::ByLevel(levels.iter().map(of_level).collect()),
        };
        let ranking = Ranking { estimates: &estimates, covariance: covariance.matrix, df };
        let ranked = levels.into_iter().zip(ranking.sets(alpha, seed, &live.control)?);
        let ranked = ranked.map(|(level, set)| RankedLevel {
            level,
            rank: set.rank,
            rank_low: set.low,
            rank_high: set.high,
        });
        Ok(ranked.collect())
    }
}

/// The component that was `asked` for, or else the only one, if it has two levels to compare.
/// `components` has each level's.
fn choose_component(effect: &str, mut components: Vec<u32>, asked: Option<u32>) -> Result<u32> {
    components.sort_unstable();
    let groups: Vec<&[u32]> = components.chunk_by(u32::eq).collect();
    let largest = groups.iter().rev().max_by_key(|group| group.len());
    let Some(largest) = largest.filter(|group| group.len() > 1) else {
        return Err(Error::NotIdentified(format!(
            "no two levels of {effect:?} can be compared, so they have no ranks"
        )));
    };
    let instead = format!("component={} has the most, {}", largest[0], largest.len());
    match asked.map(|asked| (asked, groups.iter().find(|group| group[0] == asked))) {
        None if groups.len() == 1 => Ok(largest[0]),
        None => Err(Error::NotIdentified(format!(
            "the {} levels of {effect:?} lie in {} components, and a rank across components is not \
             identified; rank the levels of one: {instead}",
            components.len(),
            groups.len()
        ))),
        Some((asked, Some(group))) if group.len() > 1 => Ok(asked),
        Some((asked, _)) => Err(Error::Model(format!(
            "component {asked} has fewer than two levels of {effect:?}; {instead}"
        ))),
    }
}
