//! The description of one regression.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::connected::Connected;
use super::family::{Convergence, Family};
use super::slope::Slope;
use super::solver::Solver;
use super::staggered::SunAbraham;
use super::term::{Reference, Term};
use super::vcov::{Ssc, Vcov, VcovKind};
use crate::error::{Error, Result};
use crate::index::Label;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Weights {
    Analytic(String),
    Frequency(String),
}

/// A regression and its options, built up by name and then [fitted](Self::fit).
///
/// The defaults are an intercept, iid errors, singletons dropped and first levels as references.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[must_use]
pub struct Model {
    pub(crate) outcome: String,
    pub(crate) intercept: bool,
    pub(crate) regressors: Vec<Term>,
    pub(crate) endogenous: Vec<Term>,
    pub(crate) instruments: Vec<Term>,
    pub(crate) effects: Vec<Vec<String>>,
    #[serde(default)]
    pub(crate) slopes: Vec<Slope>,
    #[serde(default)]
    pub(crate) staggered: Option<SunAbraham>,
    /// A column that is one in the rows to fit.
    #[serde(default)]
    pub(crate) subset: Option<String>,
    /// A column, and its level in the rows to fit.
    #[serde(default)]
    pub(crate) within: Option<(String, Label)>,
    pub(crate) weights: Option<Weights>,
    pub(crate) vcov: Vcov,
    pub(crate) ssc: Ssc,
    pub(crate) drop_singletons: bool,
    #[serde(default)]
    pub(crate) connected: Connected,
    /// The effects whose variance is wanted, which then decide the leave-one-out set.
    #[serde(default)]
    pub(crate) decomposed: Vec<String>,
    pub(crate) references: BTreeMap<String, Reference>,
    pub(crate) solver: Solver,
    pub(crate) memory_limit: Option<u64>,
    #[serde(default)]
    pub(crate) family: Option<Family>,
    #[serde(default)]
    pub(crate) offset: Option<String>,
    #[serde(default)]
    pub(crate) convergence: Convergence,
    #[serde(default)]
    pub(crate) keep_separated: bool,
}

impl Model {
    /// A regression of this column on a constant.
    pub fn new(outcome: impl Into<String>) -> Self {
        Self {
            outcome: outcome.into(),
            intercept: true,
            regressors: Vec::new(),
            endogenous: Vec::new(),
            instruments: Vec::new(),
            effects: Vec::new(),
            slopes: Vec::new(),
            staggered: None,
            subset: None,
            within: None,
            weights: None,
            vcov: Vcov::default(),
            ssc: Ssc::default(),
            drop_singletons: true,
            connected: Connected::default(),
            decomposed: Vec::new(),
            references: BTreeMap::new(),
            solver: Solver::default(),
            memory_limit: None,
            family: None,
            offset: None,
            convergence: Convergence::default(),
            keep_separated: false,
        }
    }

    /// Adds a regressor. Of regressors that are collinear, the later one is dropped.
    pub fn regressor(mut self, term: impl Into<Term>) -> Self {
        self.regressors.push(term.into());
        self
    }

    /// Adds a regressor to be instrumented, which makes the fit two-stage least squares.
    pub fn endogenous(mut self, term: impl Into<Term>) -> Self {
        self.endogenous.push(term.into());
        self
    }

    /// Adds an excluded instrument.
    pub fn instrument(mut self, term: impl Into<Term>) -> Self {
        self.instruments.push(term.into());
        self
    }

    /// Adds a fixed effect.
    pub fn effect(self, column: impl Into<String>) -> Self {
        self.combined_effect([column])
    }

    /// Adds an effect for each combination of the columns' levels. Its name is like `a^b`.
    pub fn combined_effect(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.effects.push(columns.into_iter().map(Into::into).collect());
        self
    }

    /// Whether there is an intercept. Effects always imply one, but their slopes alone do not.
    pub fn intercept(self, intercept: bool) -> Self {
        Self { intercept, ..self }
    }

    /// Weights in inverse proportion to each row's variance.
    pub fn analytic_weights(self, column: impl Into<String>) -> Self {
        Self { weights: Some(Weights::Analytic(column.into())), ..self }
    }

    /// Weights that say how many times each row was observed.
    pub fn frequency_weights(self, column: impl Into<String>) -> Self {
        Self { weights: Some(Weights::Frequency(column.into())), ..self }
    }

    /// The standard errors.
    pub fn vcov(self, vcov: Vcov) -> Self {
        Self { vcov, ..self }
    }

    /// The small-sample corrections.
    pub fn ssc(self, ssc: Ssc) -> Self {
        Self { ssc, ..self }
    }

    /// Whether rows that are alone in a level are dropped, repeatedly.
    pub fn drop_singletons(self, drop_singletons: bool) -> Self {
        Self { drop_singletons, ..self }
    }

    /// Which connected set of the two largest effects to keep.
    pub fn connected(self, connected: Connected) -> Self {
        Self { connected, ..self }
    }

    /// The reference level of an effect or a categorical regressor.
    pub fn reference(mut self, name: impl Into<String>, reference: Reference) -> Self {
        self.references.insert(name.into(), reference);
        self
    }

    /// How the effects are solved for.
    pub fn solver(self, solver: Solver) -> Self {
        Self { solver, ..self }
    }

    /// The bytes that any one table of sums, or the solver, may take. More is an error.
    pub fn memory_limit(self, bytes: u64) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// Makes it a generalised model, fitted by maximum likelihood.
    ///
    /// ```
    /// use fextx::{Family, Frame, Model};
    ///
    /// let (visits, insured) = ([0, 0, 0, 2, 3, 4], [0, 1, 0, 1, 0, 1]);
    /// let person = ["a", "a", "b", "b", "c", "c"];
    /// let frame = Frame::new().with("visits", &visits).with("insured", &insured).with("person", &person);
    /// let model = Model::new("visits").regressor("insured").effect("person");
    /// let fit = model.family(Family::Poisson).fit(&frame)?;
    ///
    /// assert!((fit.coefficient("insured")?.value - 2f64.ln()).abs() < 1e-12);
    /// assert_eq!(fit.summary().sample.perfect_fit, 2);
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn family(self, family: Family) -> Self {
        Self { family: Some(family), ..self }
    }

    /// Adds a column to a generalised model's linear predictor, with a coefficient of one.
    pub fn offset(self, column: impl Into<String>) -> Self {
        Self { offset: Some(column.into()), ..self }
    }

    /// A generalised model has converged when a step moves no row's linear predictor by more than
    /// this. The default is 1e-8.
    pub fn iwls_tolerance(mut self, tolerance: f64) -> Self {
        self.convergence.tolerance = tolerance;
        self
    }

    /// The steps after which it is [`Error::NotConverged`]. The default is 100.
    pub fn iwls_max_steps(mut self, steps: usize) -> Self {
        self.convergence.most_steps = steps;
        self
    }

    /// Whether rows that a combination of regressors and effects predicts perfectly are dropped, as
    /// they are by default. Otherwise they are [`Error::NotConverged`]. Levels whose outcomes are all
    /// zero, or all one, are dropped either way.
    pub fn separation_check(self, check: bool) -> Self {
        Self { keep_separated: !check, ..self }
    }

    pub(crate) fn terms(&self) -> impl Iterator<Item = &Term> {
        self.regressors.iter().chain(&self.instruments).chain(&self.endogenous)
    }

    /// The columns that the outcome and the terms read.
    pub(crate) fn variable_columns(&self) -> impl Iterator<Item = &str> {
        let parts = self.terms().flat_map(|term| &term.parts);
        parts.map(|part| part.column.as_str()).chain([self.outcome.as_str()])
    }

    /// Whether the two differ in nothing but their outcomes and terms.
    pub(crate) fn has_setting_of(&self, other: &Self) -> bool {
        let setting = |model: &Self| Self {
            outcome: String::new(),
            regressors: Vec::new(),
            endogenous: Vec::new(),
            instruments: Vec::new(),
            ..model.clone()
        };
        setting(self) == setting(other)
    }

    fn check_decomposed(&self) -> Result<()> {
        let effects = || self.effects.iter().map(|columns| columns.join("^"));
        if let Some(name) = self.decomposed.iter().find(|&name| effects().all(|own| own != *name)) {
            return Err(Error::not_found("effect", name, effects()));
        }
        let problem = match &self.decomposed[..] {
            [] => return Ok(()),
            [_, _, _, ..] => "are of one or two effects",
            [a, b] if a == b => "are of two different effects",
            _ if !self.slopes.is_empty() => "allow no slopes in the effects",
            _ if self.family.is_some() => "need least squares, without a family",
            _ if !self.endogenous.is_empty() => "need least squares, without instruments",
            _ => return Ok(()),
        };
        Err(Error::Model(format!("variance components {problem}")))
    }

    /// Refuses what has no definition, before any row is read.
    pub(crate) fn check(&self, in_memory: bool) -> Result<()> {
        if self.effects.iter().any(Vec::is_empty) || self.terms().any(|term| term.parts.is_empty())
        {
            return Err(Error::Model("an effect or a term has no columns".into()));
        }
        self.check_slopes()?;
        self.staggered.iter().try_for_each(|treatment| treatment.check(self))?;
        if self.endogenous.is_empty() && !self.instruments.is_empty() {
            return Err(Error::Model("there are instruments but no endogenous regressor".into()));
        }
        if let Some(term) = self.endogenous.iter().find(|term| self.regressors.contains(term)) {
            let name = &term.parts[0].label;
            return Err(Error::Model(format!(
                "{name:?} is listed as both exogenous and endogenous"
            )));
        }
        self.check_family(self.vcov.kind())?;
        self.check_decomposed()?;
        self.vcov.check(!self.endogenous.is_empty(), in_memory)
    }

    /// Refuses what only a linear model has, or only a generalised one, under errors of this kind.
    pub(crate) fn check_family(&self, errors: VcovKind) -> Result<()> {
        let Convergence { tolerance, most_steps } = self.convergence;
        let adjusts_clusters = matches!(errors, VcovKind::Crv2 | VcovKind::Crv3);
        let has_theta = self.family == Some(Family::NegativeBinomial);
        let problem = match self.family.map(Family::name) {
            None if self.offset.is_some() => {
                "an offset needs a family, such as the Gaussian".into()
            }
            Some(name) if !self.endogenous.is_empty() => {
                format!("a {name} model cannot have instruments")
            }
            Some(name) if adjusts_clusters || (has_theta && errors.needs_leverages()) => {
                format!("{} has no form for a {name} model; use HC1 or CRV1", errors.name())
            }
            Some(_) if !(tolerance > 0.0 && tolerance < 1.0) || most_steps == 0 => {
                "the iteration needs a tolerance between 0 and 1, and at least one step".into()
            }
            _ => return Ok(()),
        };
        Err(Error::Model(problem))
    }
}
