//! The fit, step by step.

use std::sync::Arc;
use std::time::Instant;

use super::estimates::Parameters;
use super::result::{Fit, Group, Live};
use crate::control::{Control, Monitor};
use crate::data::{Data, Origin};
use crate::design::{Design, Model, Vcov};
use crate::error::{Error, Result};
use crate::index::{Census, Rows, Sample, Survey, intern};
use crate::normal::Normal;
use crate::parallel::both;
use crate::regress::{Regression, System};
use crate::variance::{Plan, Sandwich};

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
    let setting = |&i: &usize| models.iter().position(|other| other.has_setting_of(&models[i]));
    let mut pending = partition((0..models.len()).collect(), setting);
    let mut fits = Vec::new();
    while let Some(members) = pending.pop() {
        let group: Vec<&Model> = members.iter().map(|&i| &models[i]).collect();
        let control = Control { monitor: monitor.clone(), memory_limit: group[0].memory_limit };
        let mut clock = Clock::start(&control, "indexing");
        let mut schema = Design::schema(&group);
        let survey = Survey { counted: Design::counted(&group, &mut schema) };
        let rows = Rows::open(&data, schema, &control)?;
        let census = rows.run(&survey, &control)?;

        let sample = Sample::of(&rows, census.rows);
        let gaps = |&i: &usize| -> Vec<bool> {
            let columns = sample.missing.iter().chain(&sample.infinite);
            columns.map(|(name, _)| models[i].variable_columns().any(|own| own == name)).collect()
        };
        match partition(members, gaps) {
            parts if parts.len() > 1 => pending.extend(parts),
            parts => fits
                .extend(parts[0].iter().copied().zip(fit_group(&group, rows, census, &mut clock)?)),
        }
    }
    fits.sort_by_key(|fit| fit.0);
    Ok(fits.into_iter().map(|fit| fit.1).collect())
}

/// Fits models that have one setting and one sample, whose rows have been surveyed.
fn fit_group<'a>(
    models: &[&Model],
    mut rows: Rows<'a>,
    census: Census,
    clock: &mut Clock<'_>,
) -> Result<Vec<Fit<'a>>> {
    let (setting, control) = (models[0], clock.control);
    let mut effects = Design::effects(setting, &mut (**rows.schema()).clone());
    effects.retain(|_| setting.drop_singletons);
    let (census, sample) = census.settle(&mut rows, &effects, control)?;
    let design = Design::new(models, rows.schema(), &census)?;

    clock.next("index", "building the normal equations");
    let gram = rows.run(&Normal(design.layout.clone()), control)?;

    clock.next("normal", "solving");
    let system = System::new(design, gram, setting.solver, &rows, control)?;
    let regress = |roles| Regression::new(&system, roles, control).map(Arc::new);
    let regressions = system.design.roles.iter().map(regress).collect::<Result<Vec<_>>>()?;

    clock.next("solve", "computing standard errors");
    let plan = Arc::new(Plan::new(
        &setting.vcov,
        setting.ssc,
        census.observations,
        &system,
        &rows,
        control,
    )?);
    let models = models.iter().map(|&model| model.clone()).collect();
    let (group, rows) = (Arc::new(Group { models, census, sample, system }), Arc::new(rows));
    let live = |(member, regression)| {
        let (group, rows, plan, control) =
            (group.clone(), rows.clone(), plan.clone(), control.clone());
        Live { group, member, regression, rows, plan, control, leverage: Arc::default() }
    };
    let lives: Vec<Live<'a>> = regressions.into_iter().enumerate().map(live).collect();
    let covariances =
        || Sandwich::coefficients_of(&lives.iter().map(Live::sandwich).collect::<Vec<_>>());
    let System { effects, design, .. } = &group.system;
    let nulls = || effects.reduced_null_vectors(&design.references, control);
    // A source is read on the caller's thread. And two jobs that may each make a factor take turns,
    // or the bits would depend on which came first.
    let (covariances, nulls) = if rows.table.is_some() && !setting.vcov.needs_leverages() {
        both(covariances, nulls)?
    } else {
        (covariances()?, nulls()?)
    };
    // These are as large as what the errors needed, and would add to the peak beside them.
    let parameters = lives.iter().map(|live| Parameters::new(live, &nulls).map(Arc::new));
    let parameters = parameters.collect::<Result<Vec<_>>>()?;

    clock.next("variance", "summarising");
    let conclude = |((live, covariance), parameters)| {
        Fit::conclude(live, covariance, parameters, clock.laps.clone())
    };
    lives.into_iter().zip(covariances).zip(parameters).map(conclude).collect()
}

impl<'a> Fit<'a> {
    /// The same fit with other standard errors. Nothing is solved again.
    pub fn with_vcov(&self, vcov: Vcov, ssc: crate::Ssc) -> Result<Self> {
        self.with_vcov_from(None, vcov, ssc)
    }

    /// The same, where `vcov` names columns that the data did not have: `data` has the same rows,
    /// with the model's columns and the new ones.
    pub fn with_vcov_on(
        &self,
        data: impl Into<Data<'a>>,
        vcov: Vcov,
        ssc: crate::Ssc,
    ) -> Result<Self> {
        self.with_vcov_from(Some(data.into()), vcov, ssc)
    }

    fn with_vcov_from(&self, data: Option<Data<'a>>, vcov: Vcov, ssc: crate::Ssc) -> Result<Self> {
        let mut live = self.live("other standard errors")?.clone();
        let (control, group) = (&live.control, &live.group);
        let mut clock = Clock::start(control, "computing standard errors");
        vcov.check(live.regression.stages.is_some(), live.rows.table.is_some())?;
        let mut schema = (**live.rows.schema()).clone();
        vcov.groupings(&mut schema);
        if schema != **live.rows.schema() {
            let data = data.as_ref().unwrap_or(&live.rows.data);
            live.rows = Arc::new(live.rows.widen(data, schema, group.sample.used, control)?);
        }
        live.plan = Arc::new(Plan::new(
            &vcov,
            ssc,
            group.census.observations,
            &group.system,
            &live.rows,
            control,
        )?);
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

/// Times the stages, and tells the monitor of each.
struct Clock<'c> {
    control: &'c Control,
    since: Instant,
    laps: Vec<(String, f64)>,
}

impl<'c> Clock<'c> {
    fn start(control: &'c Control, stage: &'static str) -> Self {
        control.announce(stage);
        Self { control, since: Instant::now(), laps: Vec::new() }
    }

    fn next(&mut self, finished: &str, stage: &'static str) {
        self.laps.push((finished.to_owned(), self.since.elapsed().as_secs_f64()));
        self.since = Instant::now();
        self.control.announce(stage);
    }
}
