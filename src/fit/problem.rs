//! A problem that is prepared once, and then solved for any weights.

use std::sync::Arc;
use std::time::Instant;

use super::generalised::Separation;
use crate::control::Control;
use crate::data::Data;
use crate::design::{Design, Roles, Working};
use crate::effects::{Analysis, Warm};
use crate::error::{Error, Result};
use crate::model::{Connected, Model, Term};
use crate::normal::{Gram, KnownCells, orthogonalise};
use crate::regress::{Regression, Start, System};
use crate::rows::{self, Census, ConnectedSet, CountLevels, Linked, Outcomes, Rows, Sample};

/// Rows that have been indexed for some models, before their sample is settled.
pub(super) struct Indexed<'a> {
    rows: Rows<'a>,
    census: Census,
}

impl<'a> Indexed<'a> {
    /// The models differ only in their outcomes and terms.
    pub(super) fn new(models: &[&Model], data: &Data<'a>, control: &Control) -> Result<Self> {
        let mut schema = Design::schema(models);
        let clusters = Design::clusters_alone(models, &schema);
        let count = CountLevels::new(Design::counted(models, &mut schema));
        let rows = Rows::open(data, schema, control)?;
        let census = rows.run(&count.sparing(clusters, &rows), control)?;
        Ok(Self { rows, census })
    }

    /// The columns that have a missing or infinite value.
    pub(super) fn incomplete_columns(&self) -> Vec<String> {
        let Sample { missing, infinite, .. } = Sample::of(&self.rows, self.census.rows);
        missing.into_iter().chain(infinite).map(|(name, _)| name).collect()
    }
}

/// All that the weights do not change, for models that share one setting and one sample.
#[derive(Clone)]
pub(super) struct Problem<'a> {
    pub(super) models: Vec<Model>,
    pub(super) rows: Arc<Rows<'a>>,
    pub(super) census: Census,
    pub(super) sample: Sample,
    /// The effects of a leave-one-out set.
    pub(super) linked: Option<Linked>,
    /// The regressors that had an estimate before separated rows were dropped, if any were.
    pub(super) earlier_terms: Vec<String>,
    /// The weight of the rows that were dropped for being fitted perfectly, or separated.
    pub(super) perfect_weight: f64,
    design: Design,
    /// If the models are first stages, the terms whose variables take the place of their outcomes.
    explained: Vec<Term>,
    /// The effects' pattern, graph, ordering and rank, which the first solve finds on its way.
    analysis: Option<Arc<Analysis>>,
    /// What a generalised model's steps share, while they last.
    pub(super) cells: KnownCells,
    pub(super) warnings: Vec<String>,
}

/// The least-squares solution of each of a problem's models, under one set of weights.
pub(super) struct Solved {
    pub(super) system: System,
    pub(super) regressions: Vec<Regression>,
}

impl<'a> Problem<'a> {
    /// Settles the sample, and lays out the design.
    pub(super) fn prepare(
        models: &[&Model],
        Indexed { mut rows, census }: Indexed<'a>,
        control: &Control,
    ) -> Result<Self> {
        let setting = models[0];
        let effects = Design::effects(setting, &mut (**rows.schema()).clone());
        let peeled = if setting.drop_singletons { &effects[..] } else { &[] };
        let (census, uncompared) = match &setting.staggered {
            Some(treatment) => rows::keep_comparable(treatment, census, &mut rows, control)?,
            None => (census, Sample::default()),
        };
        let mut linked = None;
        // A graph needs rows that are coded, and this says why there are none.
        let census = match setting.connected {
            Connected::All => census,
            _ => rows::settle(census, &mut rows, &[], control)?.0,
        };
        let set = match setting.connected {
            Connected::All => None,
            Connected::Largest => Some(ConnectedSet::Largest(&effects)),
            Connected::LeaveOut => {
                let (named, schema) = (&setting.decomposed, rows.schema());
                linked = Linked::to_leave_out(named, &effects, schema, &census.codebook)?;
                linked.map(ConnectedSet::LeaveOut)
            }
        };
        let narrow = |census, rows: &mut Rows<'_>| match set {
            Some(set) => set.settle(census, rows, peeled, control),
            None => rows::settle(census, rows, peeled, control),
        };
        let mut perfect_weight = 0.0;
        let (census, mut sample) = match setting.family {
            Some(family) => {
                let outcome = (**rows.schema()).clone().number(&setting.outcome);
                let outcomes = Outcomes { family, outcome, effects: effects.clone() };
                outcomes.settle(census, &mut rows, narrow, &mut perfect_weight, control)?
            }
            None => narrow(census, &mut rows)?,
        };
        sample.include(&uncompared);
        let design = Design::new(models, rows.schema(), &census)?;
        let mut wanted = setting.vcov.factors(&mut (**rows.schema()).clone());
        wanted.extend(design.layout.keyed.iter().map(|block| block.factor));
        rows.shed_parts(&wanted);
        let models = models.iter().map(|&model| model.clone()).collect();
        Ok(Self {
            models,
            rows: Arc::new(rows),
            census,
            sample,
            linked,
            earlier_terms: Vec::new(),
            perfect_weight,
            design,
            explained: Vec::new(),
            analysis: None,
            cells: KnownCells::default(),
            warnings: Vec::new(),
        })
    }

    /// The same models without the separated rows, and what is dropped once those are gone.
    pub(super) fn without_rows(self, separation: Separation, control: &Control) -> Result<Self> {
        let weight = self.perfect_weight + self.census.weight(&self.rows, control)?;
        let Self { models, rows, mut sample, earlier_terms, .. } = self;
        let mut rows = Arc::unwrap_or_clone(rows);
        rows.exclude(separation.certificate, control)?;
        let census = Census::occurring(&mut rows, control)?;
        if census.rows == 0 {
            return Err(Error::Data(format!(
                "no rows are left: the regressors and effects predict {:?} perfectly in every row \
                 (complete separation)",
                models[0].outcome
            )));
        }
        if census.rows >= sample.used {
            return Err(Error::Changed);
        }
        sample.separated += sample.used - census.rows;
        let perfect_weight = weight - census.weight(&rows, control)?;
        let models: Vec<&Model> = models.iter().collect();
        let mut problem = Self::prepare(&models, Indexed { rows, census }, control)?;
        problem.sample.include(&sample);
        problem.perfect_weight += perfect_weight;
        problem.earlier_terms =
            if earlier_terms.is_empty() { separation.terms } else { earlier_terms };
        Ok(problem)
    }

    /// The same models on the same rows, without one effect or one effect's slopes on a variable.
    pub(super) fn without(&self, effect: &str) -> Result<Self> {
        let mut models = self.models.clone();
        for model in &mut models {
            model.intercept |= !model.effects.is_empty();
            model.effects.retain(|columns| columns.join("^") != effect);
            model.slopes.retain(|slope| slope.name() != effect);
        }
        self.with_models(models, self.explained.clone())
    }

    /// On the same rows, a regression of each of one model's endogenous variables on all that is exogenous.
    pub(super) fn first_stages(&self, member: usize) -> Result<Self> {
        let mut stage = self.models[member].clone();
        stage.regressors.append(&mut stage.instruments);
        let explained = std::mem::take(&mut stage.endogenous);
        self.with_models(vec![stage; self.design.roles[member].endogenous.len()], explained)
    }

    fn with_models(&self, models: Vec<Model>, explained: Vec<Term>) -> Result<Self> {
        let lay_out = |models: &[&Model]| Design::new(models, self.rows.schema(), &self.census);
        let design = if explained.is_empty() {
            lay_out(&models.iter().collect::<Vec<_>>())?
        } else {
            // An endogenous variable may be a product or an indicator, which no outcome can name.
            let mut design =
                lay_out(&[&Model { endogenous: explained.clone(), ..models[0].clone() }])?;
            let Roles { exogenous, endogenous, .. } = design.roles.remove(0);
            let stage =
                |outcome| Roles { outcome, exogenous: exogenous.clone(), ..Roles::default() };
            design.roles = endogenous.into_iter().map(stage).collect();
            design
        };
        let cells = KnownCells::default();
        Ok(Self { models, design, explained, analysis: None, cells, ..self.clone() })
    }

    pub(super) fn design(&self) -> &Design {
        &self.design
    }

    /// Measures an effect's levels from the one with this code, unless the model names a reference.
    pub(super) fn replace_light_reference(&mut self, effect: usize, code: u32) {
        let (schema, factor) = (self.rows.schema(), self.design.layout.keyed[effect].factor);
        let (name, level) =
            (schema.name(factor), self.census.codebook.text(schema, factor, code as usize));
        if !self.models[0].references.contains_key(&name) {
            self.design.references[effect] = code;
            self.warnings.push(format!(
                "the outcomes of the first level of {name:?} are too small to measure the other \
                 levels from, so its reference is {level:?}"
            ));
        }
    }

    /// The first model's outcome, among the columns of numbers.
    pub(super) fn outcome(&self) -> usize {
        (**self.rows.schema()).clone().number(&self.models[0].outcome)
    }

    /// The weights that the models name.
    pub(super) fn observed_weights(&self) -> Working {
        Working::observed(self.rows.schema(), &self.census)
    }

    /// Solves under `working` weights. An iteration begins at the solution `warm`, if there is one.
    pub(super) fn solve(
        &mut self,
        working: Working,
        warm: Option<&Warm>,
        clock: &mut Clock<'_>,
    ) -> Result<Solved> {
        let (mut design, control) = (self.design.weighted(working), clock.control);
        orthogonalise(&mut design, &self.rows, control)?;
        self.design.slope_levels.clone_from(&design.slope_levels);
        let gram = match (&self.rows.table, &design.layout.working.iterate) {
            (Some(table), Some(_)) => {
                Gram::of_recurring(table, &design.layout, &mut self.cells, control)?
            }
            _ => System::cross_products(&design, &self.rows, control)?,
        };

        control.settle(|| self.rows.bytes() + gram.bytes());

        clock.next("normal", "solving");
        let start = match self.analysis.clone() {
            Some(analysis) => Start::Analysed(analysis, warm),
            None => Start::Afresh(self.models[0].solver),
        };
        let system = System::new(design, gram, start, &self.rows, control)?;
        self.analysis = Some(system.effects.analysis().clone());
        let regress = |roles| Regression::new(&system, roles, control);
        let regressions = system.design.roles.iter().map(regress).collect::<Result<_>>()?;
        Ok(Solved { system, regressions })
    }
}

/// Times the stages, and tells the monitor of each.
pub(super) struct Clock<'c> {
    pub(super) control: &'c Control,
    since: Instant,
    pub(super) laps: Vec<(String, f64)>,
}

impl<'c> Clock<'c> {
    pub(super) fn start(control: &'c Control, stage: &'static str) -> Self {
        control.announce(stage);
        Self { control, since: Instant::now(), laps: Vec::new() }
    }

    pub(super) fn next(&mut self, finished: &str, stage: &'static str) {
        let seconds = self.since.elapsed().as_secs_f64();
        match self.laps.iter_mut().find(|lap| lap.0 == finished) {
            Some(lap) => lap.1 += seconds,
            None => self.laps.push((finished.to_owned(), seconds)),
        }
        self.since = Instant::now();
        self.control.announce(stage);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Frame;
    use crate::model::Solver;

    #[test]
    fn one_analysis_serves_other_weights_and_a_warm_start_saves_steps() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut draw = |most: u32| (0..6_000).map(|_| rng.u32(..most)).collect::<Vec<_>>();
        let (worker, firm, year, y, x, noise) =
            (draw(900), draw(200), draw(8), draw(1000), draw(1000), draw(100));
        // Ages hide a dependence that only arithmetic finds.
        let age: Vec<u32> =
            worker.iter().zip(&year).map(|(worker, year)| worker % 9 + year).collect();
        let first: Vec<f64> = x.iter().map(|&x| 1.0 + f64::from(x % 7)).collect();
        let second: Vec<f64> =
            first.iter().zip(&noise).map(|(w, &e)| w * (1.0 + 1e-4 * f64::from(e))).collect();
        let frame = [
            ("worker", &worker),
            ("firm", &firm),
            ("year", &year),
            ("age", &age),
            ("y", &y),
            ("x", &x),
        ]
        .into_iter()
        .fold(Frame::new(), |frame, (name, column)| frame.with(name, column))
        .with("first", &first)
        .with("second", &second);
        let control = Control::default();
        let clock = &mut Clock::start(&control, "");
        for solver in [Solver::Cholesky, Solver::Qr, Solver::Sparse, Solver::Iterative] {
            let model = Model::new("y").regressor("x").regressor("second").solver(solver);
            let model = ["worker", "firm", "year", "age"].into_iter().fold(model, Model::effect);
            let models = [&model.clone().analytic_weights("first")];
            let indexed = Indexed::new(&models, &(&frame).into(), &control).unwrap();
            let mut problem = Problem::prepare(&models, indexed, &control).unwrap();
            let column = Some((**problem.rows.schema()).clone().number("second"));
            let other = Working { column, ..problem.observed_weights() };

            let observed = problem.solve(problem.observed_weights(), None, clock).unwrap();
            let cold = problem.solve(other.clone(), None, clock).unwrap();
            let warm = problem.solve(other, Some(&observed.system.warm()), clock).unwrap();

            for (solved, weights) in [(&observed, "first"), (&cold, "second"), (&warm, "second")] {
                let effects = &solved.system.effects;
                assert!(Arc::ptr_eq(effects.analysis(), observed.system.effects.analysis()));
                let patterns =
                    [effects, &observed.system.effects].map(|e| e.matrix().table(0, 1).pattern());
                assert!(Arc::ptr_eq(patterns[0], patterns[1]));

                let alone = model.clone().analytic_weights(weights).fit(&frame).unwrap();
                let regression = &solved.regressions[0];
                assert_eq!(effects.analysis().rank() + 2, alone.summary().rank);
                assert!((regression.rss / alone.summary().rss - 1.0).abs() < 1e-12);
                for (slope, expected) in regression.slopes.iter().zip(alone.coefficients()) {
                    assert!((slope - expected.value).abs() < 1e-9 * expected.std_error);
                }
            }
            let steps = |solved: &Solved| solved.system.effects.report().iterations;
            assert!(solver != Solver::Iterative || steps(&warm) < steps(&cold));
        }
    }
}
