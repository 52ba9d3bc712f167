//! A least-squares fit, step by step.

use std::sync::Arc;

use super::generalised;
use super::parameters::Parameters;
use super::problem::{Clock, Indexed, Problem};
use super::result::{Fit, Live};
use crate::control::{Control, Monitor};
use crate::data::{Data, Origin};
use crate::error::{Error, Result};
use crate::index::intern;
use crate::matrix::Matrix;
use crate::model::{Model, Ssc, Vcov};
use crate::parallel::both;
use crate::rows::{FactorUses, widen};
use crate::variance::{Covariance, Estimator, Sandwich};

impl Model {
    /// Fits the model, in the current rayon pool. The result borrows the data, to answer later
    /// questions about its rows.
    pub fn fit<'a>(&self, data: impl Into<Data<'a>>) -> Result<Fit<'a>> {
        Ok(fit_all(std::slice::from_ref(self), data, &Monitor::new())?.remove(0))
    }
}

/// Fits several models to the same data, while `monitor` can watch or cancel.
///
/// Each result equals that of its own [`Model::fit`]. Models that differ only in their outcomes and
/// terms, and lose the same rows, share the indexing, the normal equations and the factor.
pub fn fit_all<'a>(
    models: &[Model],
    data: impl Into<Data<'a>>,
    monitor: &Monitor,
) -> Result<Vec<Fit<'a>>> {
    let data = data.into();
    for model in models {
        model.check(matches!(data.0, Origin::Memory(_)))?;
    }
    check_references(models)?;
    // A generalised model has weights of its own, and may lose rows for its outcome.
    let setting = |&i: &usize| match models[i].family {
        None => models.iter().position(|other| other.has_setting_of(&models[i])),
        Some(_) => Some(i),
    };
    let mut pending = partition((0..models.len()).collect(), setting);
    let mut fits = Vec::new();
    while let Some(members) = pending.pop() {
        let group: Vec<&Model> = members.iter().map(|&i| &models[i]).collect();
        let control = Control::new(monitor, group[0].memory_limit);
        let mut clock = Clock::start(&control, "indexing");
        let indexed = Indexed::new(&group, &data, &control)?;

        // Models that lose different rows are indexed again, apart.
        let incomplete = indexed.incomplete_columns();
        let gaps = |&i: &usize| -> Vec<bool> {
            let reads = |name: &String| models[i].variable_columns().any(|own| own == name);
            incomplete.iter().map(reads).collect()
        };
        let samples = partition(members, gaps);
        match &samples[..] {
            [members] => {
                fits.extend(members.iter().copied().zip(fit_group(&group, indexed, &mut clock)?));
                control.keep();
            }
            _ => pending.extend(samples),
        }
    }
    fits.sort_by_key(|&(position, _)| position);
    Ok(fits.into_iter().map(|(_, fit)| fit).collect())
}

/// Fits models that have one setting and one sample.
fn fit_group<'a>(
    models: &[&Model],
    indexed: Indexed<'a>,
    clock: &mut Clock<'_>,
) -> Result<Vec<Fit<'a>>> {
    let (setting, control) = (models[0], clock.control);
    if let Some(family) = setting.family {
        return Ok(vec![generalised::fit(setting, family, indexed, clock)?]);
    }
    let mut problem = Problem::prepare(models, indexed, control)?;

    clock.next("index", "building the normal equations");
    let solved = problem.solve(problem.observed_weights(), None, clock)?;

    clock.next("solve", "computing standard errors");
    let observations = problem.census.observations;
    let estimator = Estimator::new(
        &setting.vcov,
        setting.ssc,
        observations,
        &solved.system,
        &problem.rows,
        control,
    )?;
    conclude(Live::of_each_model(problem, solved, estimator, control), clock)
}

/// The fits of models that were solved together.
fn conclude<'a>(lives: Vec<Live<'a>>, clock: &mut Clock<'_>) -> Result<Vec<Fit<'a>>> {
    let (covariances, null_vectors) = covariances_and_null_vectors(&lives)?;
    // These are as large as what the errors needed, and would add to the peak beside them.
    let parameters = lives.iter().map(|live| Parameters::new(live, &null_vectors));
    let parameters = parameters.collect::<Result<Vec<_>>>()?;

    clock.next("variance", "summarising");
    let mut fits = Vec::new();
    for ((live, covariance), parameters) in lives.into_iter().zip(covariances).zip(parameters) {
        fits.push(Fit::conclude(live, covariance, Arc::new(parameters), clock.laps.clone())?);
    }
    Ok(fits)
}

/// Each model's covariance, and the null vectors that tell which levels can be compared.
pub(super) fn covariances_and_null_vectors(
    lives: &[Live<'_>],
) -> Result<(Vec<Covariance>, Matrix)> {
    let sandwiches: Vec<Sandwich<'_>> = lives.iter().map(Live::sandwich).collect();
    let Sandwich { system, rows, estimator, control, .. } = sandwiches[0];
    let covariances = || Sandwich::coefficients_of(&sandwiches);
    let null_vectors = || system.effects.schur_null_vectors(&system.design.references, control);
    // A source is read on the caller's thread. And two jobs that may each make a factor take turns,
    // or the bits would depend on which came first.
    if rows.table.is_some() && !estimator.kind.needs_leverages() {
        both(covariances, null_vectors)
    } else {
        Ok((covariances()?, null_vectors()?))
    }
}

impl<'a> Fit<'a> {
    /// The same fit with other standard errors. Nothing is solved again.
    pub fn with_vcov(&self, vcov: Vcov, ssc: Ssc) -> Result<Self> {
        self.with_vcov_from(None, vcov, ssc)
    }

    /// The same, where `vcov` names columns that the data did not have: `data` has the same rows,
    /// with the model's columns and the new ones.
    pub fn with_vcov_on(&self, data: impl Into<Data<'a>>, vcov: Vcov, ssc: Ssc) -> Result<Self> {
        self.with_vcov_from(Some(data.into()), vcov, ssc)
    }

    /// For each endogenous regressor that was kept, its regression on the other regressors, the
    /// instruments and the effects. Each has this fit's rows, weights and errors.
    pub fn first_stages(&self) -> Result<Vec<Self>> {
        let live = self.live("its first stages")?;
        let Some(tests) = self.summary().iv.as_ref().map(|iv| &iv.first_stage) else {
            return Err(Error::Model("the model has no instruments, and so no first stage".into()));
        };
        let clock = &mut Clock::start(&live.control, "building the normal equations");
        let mut problem = live.problem.first_stages(live.member)?;
        let solved = problem.solve(problem.observed_weights(), None, clock)?;

        clock.next("solve", "computing standard errors");
        let estimator = Estimator::clone(&live.estimator);
        let mut lives = Live::of_each_model(problem, solved, estimator, &live.control);
        lives.retain(|stage| {
            let outcome = &stage.system().design.variables[stage.regression().outcome];
            tests.iter().any(|(name, _)| *name == outcome.name)
        });
        lives.iter_mut().for_each(|stage| stage.rows = live.rows.clone());
        conclude(lives, clock)
    }

    fn with_vcov_from(&self, data: Option<Data<'a>>, vcov: Vcov, ssc: Ssc) -> Result<Self> {
        let mut live = self.live("other standard errors")?.clone();
        let (control, problem) = (&live.control, &live.problem);
        let mut clock = Clock::start(control, "computing standard errors");
        problem.models[live.member].check_family(vcov.kind())?;
        vcov.check(live.regression().stages.is_some(), live.rows.table.is_some())?;
        let mut schema = (**live.rows.schema()).clone();
        let (factors, codebook) = (vcov.factors(&mut schema), live.rows.codebook());
        let is_held = factors.iter().all(|&factor| live.rows.has(factor));
        let uses = match vcov {
            Vcov::Crv1(_) => {
                FactorUses { listed: Vec::new(), clusters: (0..schema.factors.len()).collect() }
            }
            _ => FactorUses { listed: factors, clusters: Vec::new() },
        };
        if !is_held || !uses.listed.iter().all(|&factor| codebook.has(factor)) {
            let data = data.as_ref().unwrap_or(&live.rows.data);
            live.rows =
                Arc::new(widen(&live.rows, data, schema, uses, problem.sample.used, control)?);
        }
        live.estimator = Arc::new(Estimator::new(
            &vcov,
            ssc,
            problem.census.observations,
            live.system(),
            &live.rows,
            control,
        )?);
        live.estimator = live.with_theta_share()?;
        if let Some(correction) = live.glm.as_mut().and_then(|glm| glm.bias_correction.as_mut()) {
            correction.adjusted_errors = false;
        }
        clock.laps.clone_from(&self.summary().timings);
        clock.laps.pop();
        let covariance = live.sandwich().coefficients()?;
        clock.next("variance", "summarising");
        let laps = clock.laps;
        Self::conclude(live, covariance, self.estimates.parameters.clone(), laps)
    }
}

/// A reference for something that no model has is a misspelling.
fn check_references(models: &[Model]) -> Result<()> {
    let mut known = Vec::new();
    for model in models {
        let labels = model.terms().flat_map(|term| term.labels()).map(str::to_owned);
        for name in model.effects.iter().map(|columns| columns.join("^")).chain(labels) {
            intern(&mut known, name);
        }
    }
    match models.iter().flat_map(|model| model.references.keys()).find(|name| !known.contains(name))
    {
        Some(name) => Err(Error::not_found("effect or categorical regressor", name, known)),
        None => Ok(()),
    }
}

/// The members in classes of equal key.
fn partition<K: PartialEq>(members: Vec<usize>, key: impl Fn(&usize) -> K) -> Vec<Vec<usize>> {
    let (mut keys, mut classes) = (Vec::new(), Vec::new());
    for member in members {
        let class = intern(&mut keys, key(&member));
        classes.resize(keys.len(), Vec::new());
        classes[class].push(member);
    }
    classes
}
