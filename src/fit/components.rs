//! The variance of the outcome, decomposed into one or two effects.

use std::sync::Arc;

use super::predict::products;
use super::result::{Fit, Live, offer_tolerance};
use crate::components::{
    Bias, Goal, LeaveOut, Moments, Panel, PanelBuilder, Side, Statistic, covariance_of_moments,
    exact_bias, simulate_bias,
};
use crate::control::Monitor;
use crate::data::{Data, Origin};
use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::model::{Connected, Model};
use crate::rows::Linked;
use crate::variance::Tolerance;

/// Parameters that count as known get a warning if they are more than so many, and more than this
/// share of a decomposed effect's levels. Their noise is then no longer small beside the correction.
const MANY_KNOWN: usize = 100;
const KNOWN_SHARE: f64 = 0.02;

/// What [`Model::variance_components`] is asked for.
///
/// The defaults are the model's first two effects, matches left out, exactly and without errors.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Decomposition {
    of: Vec<String>,
    leave_out: LeaveOut,
    standard_errors: bool,
    tolerance: Option<Tolerance>,
    monitor: Monitor,
}

impl Decomposition {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// One or two of the model's effects. One is estimated together with the model's largest effect,
    /// if that is another.
    pub fn of(self, effects: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { of: effects.into_iter().map(Into::into).collect(), ..self }
    }

    /// What is left out.
    pub fn leave_out(self, leave_out: LeaveOut) -> Self {
        Self { leave_out, ..self }
    }

    /// Whether the leave-out estimates get standard errors.
    pub fn standard_errors(self, standard_errors: bool) -> Self {
        Self { standard_errors, ..self }
    }

    /// Allows simulation where that is quicker.
    pub fn tolerance(self, tolerance: Tolerance) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// Lets `monitor` watch or cancel the work.
    pub fn watched_by(self, monitor: &Monitor) -> Self {
        Self { monitor: monitor.clone(), ..self }
    }
}

/// A variance, covariance or correlation of effects over the rows, by three estimators.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct VarianceComponent {
    /// Such as `var(firm)`, `cov(worker, firm)` or `corr(worker, firm)`.
    pub name: String,
    /// Of the estimated effects, whose noise biases it.
    pub plug_in: f64,
    /// Corrected for noise that is independent and equally large in every row.
    pub homoskedastic: f64,
    /// Corrected for noise of any size that is independent between the units left out.
    pub leave_out: f64,
    /// Of `leave_out`, and on the large side. NaN if it was not asked for or does not exist.
    pub std_error: f64,
    /// The standard deviation of `leave_out` between seeds, as a share of it. Zero if it is exact.
    pub simulation_error: f64,
}

/// The table of a decomposition, and what it rests on.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ComponentsSummary {
    /// Each effect's variance, and for two effects their covariance and correlation.
    pub components: Vec<VarianceComponent>,
    /// The variance of the outcome, less what the controls and further effects explain.
    pub outcome_variance: f64,
    /// What was left out. A lone effect has no matches, so that is always a row.
    pub leave_out: LeaveOut,
    /// The effect whose levels move, and the one that they move between. `None` for a lone effect.
    pub linked: Option<(String, String)>,
    /// The levels of the first of those that have rows in several of the second.
    pub movers: u64,
    /// The pairs of their levels that share a row.
    pub matches: u64,
    /// The random draws, of which there are none if the result is exact.
    pub draws: usize,
    /// What a reader of the table should be told, beside the fit's own warnings.
    pub warnings: Vec<String>,
}

/// The result of [`Model::variance_components`]. Cloning it is cheap.
#[derive(Clone)]
pub struct VarianceComponents<'a> {
    pub(super) decomposer: Decomposer<'a>,
    pub(super) bias: Arc<Bias>,
    summary: ComponentsSummary,
}

impl<'a> VarianceComponents<'a> {
    /// The table, and what it rests on.
    pub fn summary(&self) -> &ComponentsSummary {
        &self.summary
    }

    /// One row of the table, by a name such as `var(firm)`.
    pub fn component(&self, name: &str) -> Result<&VarianceComponent> {
        let all = &self.summary.components;
        let names = all.iter().map(|component| &component.name);
        let found = all.iter().find(|component| component.name == name);
        found.ok_or_else(|| Error::not_found("component", name, names))
    }

    /// The fit on the leave-one-out connected set.
    pub fn fit(&self) -> &Fit<'a> {
        &self.decomposer.fit
    }

    /// The same result, whose further work `monitor` watches.
    #[must_use]
    pub fn watched_by(&self, monitor: &Monitor) -> Self {
        Self { decomposer: self.decomposer.watched_by(monitor), ..self.clone() }
    }
}

impl std::fmt::Debug for VarianceComponents<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("VarianceComponents").field("summary", &self.summary).finish()
    }
}

impl Model {
    /// The variances and the covariance of one or two effects, corrected for the noise in their
    /// estimates. The model is fitted to their [leave-one-out set](Connected::LeaveOut) without
    /// singletons, whatever it says of those two. Regressors and further effects count as known.
    ///
    /// ```
    /// use fextx::{Decomposition, Frame, Model};
    ///
    /// let (score, teacher) = ([1.0, 3.0, 6.0, 8.0], ["a", "a", "b", "b"]);
    /// let frame = Frame::new().with("score", &score).with("teacher", &teacher);
    /// let model = Model::new("score").effect("teacher");
    /// let result = model.variance_components(&frame, &Decomposition::new())?;
    /// let variance = result.component("var(teacher)")?;
    /// assert!((variance.plug_in - 25.0 / 3.0).abs() < 1e-12);
    /// assert!((variance.leave_out - 23.0 / 3.0).abs() < 1e-12);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn variance_components<'a>(
        &self,
        data: impl Into<Data<'a>>,
        request: &Decomposition,
    ) -> Result<VarianceComponents<'a>> {
        let mut decomposed = request.of.clone();
        if decomposed.is_empty() {
            decomposed.extend(self.effects.iter().take(2).map(|columns| columns.join("^")));
        }
        let model = Self {
            decomposed,
            connected: Connected::LeaveOut,
            drop_singletons: true,
            ..self.clone()
        };
        if model.decomposed.is_empty() {
            return Err(Error::Model("variance components need an effect in the model".into()));
        }
        let fit = super::fit_all(&[model], data, &request.monitor)?.remove(0);
        Decomposer::new(fit, request.leave_out)?
            .estimate(request.standard_errors, request.tolerance)
    }
}

/// A decomposition whose rows have been summed, and whose long work is still to come.
#[derive(Clone)]
pub(crate) struct Decomposer<'a> {
    pub(super) fit: Fit<'a>,
    pub(super) panel: Arc<Panel>,
    /// The names of the workers' effect and, unless that is alone, of the firms'.
    pub(super) names: Vec<String>,
    leave_out: LeaveOut,
}

impl<'a> Decomposer<'a> {
    /// `fit` is of a model that names the effects to decompose.
    pub(crate) fn new(fit: Fit<'a>, leave_out: LeaveOut) -> Result<Self> {
        let live = fit.live("variance components")?;
        if let Origin::Remote(_) = live.rows.data.0 {
            return Err(Error::Model("variance components need the rows on this machine".into()));
        }
        let name = |factor: usize| live.rows.schema().name(factor);
        let names = match live.problem.linked {
            Some(Linked { workers, firms }) => vec![name(workers), name(firms)],
            None => live.problem.models[live.member].decomposed.clone(),
        };
        for name in &names {
            if let groups @ 2.. = fit.level_groups(name)? {
                return Err(Error::NotIdentified(format!(
                    "the variance of {name:?} is not identified: a further effect absorbs the \
                     differences between {groups} groups of its levels. List first the two \
                     effects to decompose, or drop the further one, or use one that its levels \
                     cut across"
                )));
            }
        }
        let blocks = names.iter().map(|name| fit.effect(name)).collect::<Result<Vec<_>>>()?;
        let leave_out = if blocks.len() == 2 { leave_out } else { LeaveOut::Row };
        let panel = Arc::new(sum_rows(live, &fit.estimates.parameters.values, &blocks, leave_out)?);
        Ok(Self { fit, panel, names, leave_out })
    }

    pub(crate) fn watched_by(&self, monitor: &Monitor) -> Self {
        Self { fit: self.fit.watched_by(monitor), ..self.clone() }
    }

    /// The rows themselves are not read again, so it does not matter whether they have changed.
    pub(super) fn live(&self) -> &Live<'a> {
        self.fit.live.as_ref().expect("the rows were summed from it")
    }

    /// The seconds that the exact components will take, unless that is surely less than `least`.
    #[cfg(feature = "python")]
    pub(crate) fn exact_seconds(&self, least: f64) -> Result<f64> {
        let (panel, control) = (&self.panel, &self.live().control);
        let threads = rayon::current_num_threads() as f64;
        let seconds = || crate::components::exact_cost(panel, control) / 1e9 / threads;
        if seconds() >= least {
            panel.effects.plan_inversion(control).map_err(advise)?;
        }
        Ok(seconds())
    }

    /// The rows of the table, and their names.
    fn statistics(&self) -> Vec<(Statistic, String)> {
        let of = &self.live().problem.models[self.live().member].decomposed;
        let variance = |name: &String| match *name == self.names[0] {
            true => (Statistic::WorkerVariance, format!("var({name})")),
            false => (Statistic::FirmVariance, format!("var({name})")),
        };
        let mut rows: Vec<_> = of.iter().map(variance).collect();
        if let [a, b] = &of[..] {
            rows.push((Statistic::Covariance, format!("cov({a}, {b})")));
            rows.push((Statistic::Correlation, format!("corr({a}, {b})")));
        }
        rows
    }

    /// Whether some workers are left out row by row, although matches were asked for.
    pub(super) fn has_stayers_by_row(&self) -> bool {
        self.leave_out == LeaveOut::Match && self.panel.movers() < self.panel.table().rows()
    }

    pub(crate) fn estimate(
        &self,
        with_errors: bool,
        tolerance: Option<Tolerance>,
    ) -> Result<VarianceComponents<'a>> {
        let (live, panel) = (self.live(), &*self.panel);
        let (rss, control) = (live.regression().rss, &live.control);
        if self.fit.summary().df_resid == 0 {
            return Err(Error::NotIdentified(
                "the model leaves no degrees of freedom, so its noise cannot be estimated".into(),
            ));
        }
        let (statistics, names): (Vec<_>, Vec<_>) = self.statistics().into_iter().unzip();
        let sigma2 = rss / (self.fit.summary().nobs - panel.rank() as u64) as f64;
        let simulate = |tolerance| {
            let goal = Goal { tolerance, statistics: &statistics, sigma2, with_errors };
            simulate_bias(panel, &goal, control)
        };
        let bias = match tolerance.map(simulate).transpose()?.flatten() {
            Some(simulated) => simulated,
            None => exact_bias(panel, control).map_err(advise)?,
        };
        let covariance =
            with_errors.then(|| covariance_of_moments(panel, &bias, control)).transpose()?;

        let plug_in = panel.plug_in();
        let homoskedastic = plug_in - bias.homoskedastic(panel, sigma2);
        let leave_out = plug_in - bias.leave_out(panel);
        let row = |(statistic, name): (Statistic, String)| {
            // The noise that a stayer's rows share cannot be told from the effect.
            let is_bound = self.has_stayers_by_row()
                && matches!(statistic, Statistic::WorkerVariance | Statistic::Correlation);
            let value = statistic.of(leave_out);
            VarianceComponent {
                name,
                plug_in: statistic.of(plug_in),
                homoskedastic: statistic.of(homoskedastic),
                leave_out: value,
                std_error: (covariance.filter(|_| !is_bound))
                    .map_or(f64::NAN, |covariance| covariance.deviation(statistic, leave_out)),
                simulation_error: (bias.simulation).map_or(0.0, |error| {
                    error.leave_out.deviation(statistic, leave_out) / value.abs()
                }),
            }
        };
        let linked = self.names.get(1).map(|firms| (self.names[0].clone(), firms.clone()));
        let summary = ComponentsSummary {
            warnings: self.warnings(&statistics, &names, leave_out),
            components: statistics.iter().copied().zip(names).map(row).collect(),
            outcome_variance: panel.outcome_variance(rss),
            leave_out: self.leave_out,
            movers: panel.movers() as u64,
            matches: if linked.is_some() { panel.table().entry_count() as u64 } else { 0 },
            linked,
            draws: bias.simulation.map_or(0, |error| error.draws),
        };
        Ok(VarianceComponents { decomposer: self.clone(), bias: Arc::new(bias), summary })
    }

    fn warnings(
        &self,
        statistics: &[Statistic],
        names: &[String],
        moments: Moments,
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        for (&statistic, name) in statistics.iter().zip(names) {
            match (statistic, statistic.of(moments)) {
                (Statistic::WorkerVariance | Statistic::FirmVariance, ..0.0) => warnings.push(format!(
                    "the leave-out {name} is negative: the estimated levels vary less than their \
                     noise alone would make them, so the data show no sign that the true ones differ"
                )),
                (Statistic::Correlation, value) if value.abs() > 1.0 => warnings.push(format!(
                    "the leave-out {name} lies outside -1 to 1: its variances are too noisy to divide by"
                )),
                _ => {}
            }
        }
        let levels = [Side::Workers, Side::Firms].map(|side| self.panel.weights(side).len());
        let known = self.fit.summary().rank.saturating_sub(self.panel.rank());
        let fewest = levels[..self.names.len()].iter().min().copied().unwrap_or_default();
        if known > MANY_KNOWN && known as f64 > KNOWN_SHARE * fewest as f64 {
            warnings.push(format!(
                "the controls and further effects have {known} parameters, which count as known, so \
                 their noise is not corrected for and inflates the variances{}",
                if self.names.len() == 1 { "; name a second effect to have it corrected" } else { "" }
            ));
        }
        warnings
    }
}

/// Makes the refusal of a factor say what would work here.
fn advise(mut error: Error) -> Error {
    if let Error::Resource { advice, .. } = &mut error {
        *advice = "allow more memory".into();
    }
    offer_tolerance(error)
}

/// One pass over the rows. `blocks` are the workers' and perhaps the firms', in the fit's layout.
fn sum_rows(
    live: &Live<'_>,
    values: &[f64],
    blocks: &[usize],
    leave_out: LeaveOut,
) -> Result<Panel> {
    let (system, control) = (live.system(), &live.control);
    control.announce("summing the matches");
    let (layout, matrix) = (&system.design.layout, system.effects.matrix());
    let (workers, firms) = (&layout.keyed[blocks[0]], blocks.get(1).map(|&b| &layout.keyed[b]));
    let pattern = match *blocks {
        [a, b] if a < b => matrix.table(a, b).pattern().clone(),
        [a, b] => matrix.table(b, a).transposed().pattern().clone(),
        _ => {
            let starts = (0..=workers.levels).collect();
            Arc::new(Pattern { cols: 1, starts, indices: vec![0; workers.levels] })
        }
    };
    let (census, working) = (&live.problem.census, &layout.working);
    let is_analytic = working.is_weighted() && !working.frequency;
    let mut builder = PanelBuilder::new(pattern, leave_out, is_analytic, census.rows, control)?;
    let residual = system.lift_vector(&live.regression().residual(system));
    live.rows.for_each_table(control, &mut |table| {
        let residuals = products(table, layout, &residual, control)?;
        let (of_workers, of_firms) =
            (&table.codes[workers.factor], firms.map(|firms| &table.codes[firms.factor]));
        let weights = layout.weights(table, control)?;
        builder.add(of_workers, of_firms, &residuals, weights.as_deref(), control)
    })?;
    let effects =
        [&values[workers.range()], firms.map_or(&[0.0][..], |firms| &values[firms.range()])];
    builder.finish(effects, census.observations, live.problem.models[0].solver, control)
}
