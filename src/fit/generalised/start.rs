//! The coefficients of an iteration, where they start, and the moves that need no regression.

use std::sync::Arc;

use crate::control::Control;
use crate::design::Iterate;
use crate::error::Result;
use crate::family::{Information, Likelihood};
use crate::fit::problem::{Problem, Solved};
use crate::likelihood::{Balance, Point};
use crate::matrix::axpy;
use crate::model::Family;
use crate::regress::System;

/// The relative residual of the solve that grounds the levels. Later steps mend what it leaves.
const GROUNDING: f64 = 1e-4;

/// A reference with less than this share of the weight would cost the other levels their digits.
const TOO_LIGHT: f64 = 1e-10;

/// All the parameters of a model, or a step in them.
#[derive(Clone)]
pub(super) struct Coefficients {
    pub(super) by_coordinate: Vec<f64>,
    /// By variable. They are in `by_coordinate` too, where categorical ones may overlap.
    pub(super) slopes: Vec<f64>,
    pub(super) log_theta: f64,
}

pub(super) struct Heaviest {
    /// The block.
    pub(super) effect: usize,
    pub(super) code: u32,
}

impl Coefficients {
    /// Slopes of zero, and a constant that cancels the offset of a typical row.
    pub(super) fn start(problem: &Problem<'_>) -> Self {
        let (design, layout) = (problem.design(), &problem.design().layout);
        let mut start = Self {
            by_coordinate: vec![0.0; layout.order()],
            slopes: vec![0.0; design.variables.len()],
            log_theta: 0.0,
        };
        if let Some(offset) = design.offset {
            start.by_coordinate[layout.dense_offset + offset] = 1.0;
            let typical = problem.census.centres[layout.dense[offset].numbers[0]];
            start.add_constant(problem, -typical);
        }
        start
    }

    fn add_constant(&mut self, problem: &Problem<'_>, shift: f64) {
        let design = problem.design();
        if design.intercept {
            self.by_coordinate[design.layout.dense_offset] += shift;
            self.slopes[0] += shift;
        } else if let Some(&effect) = plain_effects(problem).first() {
            let levels = &mut self.by_coordinate[design.layout.keyed[effect].range()];
            levels.iter_mut().for_each(|level| *level += shift);
        }
    }

    pub(super) fn add(&mut self, share: f64, step: &Self) {
        axpy(&mut self.by_coordinate, share, &step.by_coordinate);
        axpy(&mut self.slopes, share, &step.slopes);
        self.log_theta += share * step.log_theta;
    }

    pub(super) fn point(&self, problem: &Problem<'_>, family: Family, by: Information) -> Point {
        let design = problem.design();
        let residual = design.variables[design.roles[0].outcome].coordinates[0];
        let iterate = Iterate {
            likelihood: Likelihood { family, theta: self.log_theta.exp() },
            information: by,
            coefficients: self.by_coordinate.clone(),
            outcome: problem.outcome(),
            residual: residual - design.layout.dense_offset,
            hinge: None,
        };
        let mut layout = design.layout.clone();
        layout.working = problem.observed_weights();
        Point { layout, iterate: Arc::new(iterate) }
    }

    /// Fits the levels of each effect in turn, the largest last, or else the intercept.
    ///
    /// Returns the heaviest level of each effect whose reference is too light.
    pub(super) fn balance(
        &mut self,
        problem: &Problem<'_>,
        family: Family,
        control: &Control,
    ) -> Result<Vec<Heaviest>> {
        let (design, rows, mut heaviest) = (problem.design(), &problem.rows, Vec::new());
        let pass = |at: &Self, effect| Balance {
            point: at.point(problem, family, Information::Observed),
            effect,
        };
        if design.intercept {
            let sums = rows.run(&pass(self, None), control)?;
            self.add_constant(problem, Balance::shifts(family, &sums).sum());
        }
        for effect in plain_effects(problem).into_iter().rev() {
            let sums = rows.run(&pass(self, Some(effect)), control)?;
            let levels = &mut self.by_coordinate[design.layout.keyed[effect].range()];
            levels.iter_mut().zip(Balance::shifts(family, &sums)).for_each(|(a, b)| *a += b);
            // A Poisson level's weight will be the sum of its outcomes.
            if family == Family::Poisson && effect > 0 {
                let weights = || sums.iter().step_by(2);
                if sums[2 * design.references[effect] as usize] < TOO_LIGHT * weights().sum::<f64>()
                {
                    let found = (0..).zip(weights()).max_by(|a, b| a.1.total_cmp(b.1));
                    heaviest.extend(found.map(|(code, _)| Heaviest { effect, code }));
                }
            }
        }
        self.zero_references(problem);
        Ok(heaviest)
    }

    /// Moves the value of each later effect's reference into the first effect.
    pub(super) fn zero_references(&mut self, problem: &Problem<'_>) {
        let design = problem.design();
        for effect in plain_effects(problem).into_iter().skip(1) {
            let levels = &mut self.by_coordinate[design.layout.keyed[effect].range()];
            let origin = levels[design.references[effect] as usize];
            levels.iter_mut().for_each(|level| *level -= origin);
            self.add_constant(problem, origin);
        }
    }

    /// Whether all that the regression fixes at zero is zero here. With slopes, what the solver
    /// fixes moves with the weights, so the levels are grounded once, when they are reported.
    pub(super) fn are_grounded(&self, Solved { system, regressions }: &Solved) -> bool {
        if system.design.layout.has_slopes() {
            let is_absorbed = system.design.intercept && !regressions[0].has_intercept(system);
            return !is_absorbed || self.slopes[0] == 0.0;
        }
        let grounded = system.effects.analysis().grounded().iter();
        grounded.zip(&self.by_coordinate).all(|(&is_fixed, &value)| !is_fixed || value == 0.0)
    }

    /// Makes it so, and moves no row.
    pub(super) fn ground(&mut self, system: &System, control: &Control) -> Result<()> {
        if !system.design.layout.has_slopes() {
            return system.ground(&mut self.by_coordinate, Some(GROUNDING), control);
        }
        let mut intercept = vec![0.0; self.slopes.len()];
        std::mem::swap(&mut intercept[0], &mut self.slopes[0]);
        let mut null = system.lift_vector(&intercept);
        system.design.layout.report(&mut null, 1);
        axpy(&mut self.by_coordinate, -1.0, &null);
        Ok(())
    }
}

/// The effects' blocks that are indicators alone.
fn plain_effects(problem: &Problem<'_>) -> Vec<usize> {
    let effects = problem.design().layout.effects();
    (0..effects.len()).filter(|&effect| effects[effect].scale.is_empty()).collect()
}
