//! Every parameter of a fit, and which of their combinations the data identify.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use super::result::Live;
use crate::design::{Design, Layout};
use crate::error::Result;
use crate::index::{Codebook, Schema};
use crate::matrix::{Matrix, axpy};
use crate::model::Model;
use crate::parallel::those;
use crate::random::jitter;
use crate::regress::{Regression, System};

/// All that a prediction or a table of levels needs, whichever the standard errors.
pub(crate) struct Parameters {
    /// Of the regressors and the effects alone.
    pub(crate) schema: Arc<Schema>,
    pub(crate) codebook: Arc<Codebook>,
    pub(crate) layout: Layout,
    /// By coordinate: a row's product with these is its fitted value, or its linear predictor.
    pub(crate) values: Vec<f64>,
    /// The fitted value at every reference and with all regressors zero.
    pub(crate) intercept: f64,
    /// The effects' blocks, in the order that the model lists them.
    pub(crate) listed: Vec<usize>,
    /// By block, the coordinate of the reference. Slopes have none: see [`Self::origin`].
    pub(crate) references: Vec<usize>,
    /// By level: its observations, whether it is fixed at zero, and its component.
    pub(crate) counts: Vec<u64>,
    pub(crate) grounded: Vec<bool>,
    pub(crate) components: Arc<Vec<u32>>,
    /// Random vectors that the effects' indicators send to zero, beyond the trade of a constant
    /// between effects. What has a product with them is not identified. No rows if there are none.
    pub(crate) probes: Matrix,
    /// By coordinate, a random combination of what the model leaves of its dropped regressors. A row
    /// whose product with it exceeds one is unlike any that was fitted. Empty if none was dropped.
    pub(crate) aliases: Vec<f64>,
    /// By level, the size that its entries of the probes would have if nothing identified it. Empty
    /// if all are one, as they are without slopes.
    pub(crate) units: Vec<f64>,
    /// The coordinates of the slopes that their levels do not identify, in ascending order.
    pub(crate) vanished: Vec<usize>,
}

/// A new row keeps to a dependence within this share of the dropped regressor's spread, or this
/// multiple of the least that would have kept the regressor.
const KEEPS_TO: f64 = 1e-5;
const FLOOR_MARGIN: f64 = 30.0;

fn aliases(system: &System, regression: &Regression) -> Vec<f64> {
    if regression.dropped.is_empty() {
        return Vec::new();
    }
    let mut weights = vec![0.0; system.r.cols];
    for (&j, dependence) in regression.dropped.iter().zip(regression.dependences(system)) {
        let norm = (KEEPS_TO * system.norms[j].centred).max(FLOOR_MARGIN * system.floors[j]);
        let tolerance = match system.design.variables[j].is_indicator {
            true => KEEPS_TO,
            false => (norm / system.total_weight.sqrt()).max(1e-150),
        };
        let random = 1.0 + jitter(j, 0) / 4.0;
        axpy(&mut weights, random / tolerance, &dependence);
    }
    system.lift_vector(&weights)
}

/// A product with a probe, whose free entries are of order one, is rounding error below this.
const ORTHOGONAL: f64 = 1e-7;
/// For a row with slopes, this share of the terms' sizes is too.
const OF_SLOPES: f64 = 1e-10;

impl Parameters {
    /// `nulls` are the Schur complement's null vectors.
    pub(super) fn new(live: &Live<'_>, nulls: &Matrix) -> Result<Self> {
        let (problem, system, regression) = (&live.problem, live.system(), live.regression());
        let design = &system.design;
        let models: Vec<&Model> = problem.models.iter().collect();
        let (model, mut schema) = (models[live.member], (**live.rows.schema()).clone());
        let (mut numbers, mut factors) = Design::read_terms(
            model.regressors.iter().chain(&model.endogenous),
            &models,
            &mut schema,
        );
        factors.extend(design.layout.effects().iter().map(|effect| effect.factor));
        factors.extend(Design::cells(model, &mut schema));
        numbers.extend(model.offset.iter().map(|name| schema.number(name)));
        numbers.extend(design.layout.effects().iter().flat_map(|effect| &effect.scale));
        let schema = schema.only(&numbers, &factors);

        let mut values = regression.fitted(system);
        design.layout.report(&mut values, 1);
        if let Some(iterate) = &design.layout.working.iterate {
            axpy(&mut values, 1.0, &iterate.coefficients);
            if design.layout.has_slopes() {
                system.ground(&mut values, None, &live.control)?;
            }
        }

        let effects = design.layout.effects().iter();
        let references: Vec<usize> =
            effects.clone().zip(&design.references).map(|(e, &r)| e.offset + r as usize).collect();
        let origins = (0..design.layout.effects).filter_map(|block| design.origin(block));
        let mut parameters = Self {
            codebook: live.rows.codebook().only(&schema),
            layout: design.layout.only(&schema).reported(),
            schema: Arc::new(schema),
            intercept: origins.map(|origin| values[origin]).sum::<f64>()
                + regression.unshift(system),
            values,
            listed: design.listed.clone(),
            references,
            counts: effects
                .map(|effect| &problem.census.counts[effect.factor][..])
                .collect::<Vec<_>>()
                .concat(),
            grounded: system.effects.analysis().grounded().to_vec(),
            components: system.effects.analysis().components().clone(),
            probes: system.effects.null_vectors(nulls, &live.control)?,
            aliases: aliases(system, regression),
            units: Vec::new(),
            vanished: Vec::new(),
        };
        if design.layout.has_slopes() {
            parameters.report_slopes(system);
        }
        parameters.split_components();
        Ok(parameters)
    }

    /// The coordinate that the levels of a block are differences from. Slopes have none.
    pub(crate) fn origin(&self, block: usize) -> Option<usize> {
        (!self.layout.keyed[block].is_scaled()).then(|| self.references[block])
    }

    /// The references of all the effects that have intercepts.
    pub(super) fn origins(&self) -> impl Iterator<Item = usize> {
        (0..self.layout.effects).filter_map(|block| self.origin(block))
    }

    /// Splits the graph's components until, in each effect, two levels share one only if their
    /// difference is identified. A further effect can stand in for such a difference, as a route
    /// does for the one airline that flies it. The part with the most observations keeps the number.
    fn split_components(&mut self) {
        let count = self.components.iter().max().map_or(0, |&last| last as usize + 1);
        let mut fresh = count as u32..;
        for effect in self.layout.effects().iter().filter(|_| self.probes.rows > 0) {
            let comparable =
                |a: &usize, b: &usize| self.identifies([(*a, 1.0), (*b, -1.0)].into_iter());
            let mut levels = self.in_mixed_components(effect.range(), count, comparable);
            let key = |level: usize| (self.components[level], self.probes[(level, 0)]);
            levels.sort_by(|&a, &b| key(a).0.cmp(&key(b).0).then(key(a).1.total_cmp(&key(b).1)));
            let mut moved: Vec<&[usize]> = Vec::new();
            for component in levels.chunk_by(|&a, &b| key(a).0 == key(b).0) {
                let mut parts: Vec<&[usize]> = component.chunk_by(comparable).collect();
                let size =
                    |part: &[usize]| part.iter().map(|&level| self.counts[level]).sum::<u64>();
                parts.sort_by_cached_key(|part| (Reverse(size(part)), part.iter().min()));
                moved.extend(&parts[1..]);
            }
            for (part, number) in moved.into_iter().zip(&mut fresh) {
                let components = Arc::make_mut(&mut self.components);
                part.iter().for_each(|&level| components[level] = number);
            }
        }
    }

    /// The number of groups of an effect's levels whose differences are identified.
    pub(super) fn groups(&self, effect: usize) -> usize {
        if self.probes.rows == 0 {
            return 1;
        }
        let mut levels: Vec<usize> = self.layout.keyed[effect].range().collect();
        levels.retain(|&level| !self.vanishes(level));
        levels.sort_unstable_by(|&a, &b| self.probes[(a, 0)].total_cmp(&self.probes[(b, 0)]));
        levels.chunk_by(|&a, &b| self.identifies([(a, 1.0), (b, -1.0)].into_iter())).count()
    }

    /// Those of `levels` whose component, one of `count`, has two that are not `comparable`.
    fn in_mixed_components(
        &self,
        levels: Range<usize>,
        count: usize,
        comparable: impl Fn(&usize, &usize) -> bool + Sync,
    ) -> Vec<usize> {
        let component = |level: usize| self.components[level] as usize;
        let (mut firsts, mut mixed) = (vec![0; count], vec![false; count]);
        levels.clone().rev().for_each(|level| firsts[component(level)] = level);
        let strays = those(levels.clone(), |level| !comparable(&firsts[component(level)], &level));
        strays.into_iter().for_each(|level| mixed[component(level)] = true);
        those(levels, |level| mixed[component(level)])
    }

    /// Whether the data determine this weighted sum of levels, given that its weights on every
    /// effect have the same total.
    pub(super) fn identifies(&self, weights: impl Iterator<Item = (usize, f64)> + Clone) -> bool {
        (0..self.probes.cols).all(|j| {
            let (sum, size) = self.probe(j, weights.clone());
            sum.abs() <= ORTHOGONAL * size
        })
    }

    /// The same for a row's values in the blocks of the effects. A large variable of a slope cancels
    /// against the intercept, and must not hide what is left.
    pub(super) fn identifies_row(&self, row: impl Iterator<Item = (usize, f64)> + Clone) -> bool {
        (0..self.probes.cols).all(|j| {
            let (sum, size) = self.probe(j, row.clone());
            sum.abs() <= ORTHOGONAL * self.layout.effects as f64 + OF_SLOPES * size
        })
    }

    /// The product of some weights with a probe, and the size that its terms can have.
    fn probe(&self, j: usize, weights: impl Iterator<Item = (usize, f64)>) -> (f64, f64) {
        weights.fold((0.0, 0.0), |(sum, size), (level, weight)| {
            let unit = self.units.get(level).copied().unwrap_or(1.0);
            (sum + weight * self.probes[(level, j)], size + weight.abs() * unit)
        })
    }
}
