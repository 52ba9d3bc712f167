//! The part of a fit that has no rows in it, and its saved form.
//!
//! The saved form is MessagePack with named fields: a header, then [`Estimates`]. Files outlive
//! releases, so a field of any type reached from here keeps its name, and a new one needs a default.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::result::{Fit, Live};
use super::summary::Summary;
use crate::design::{Design, Layout, Model};
use crate::error::{Error, Result};
use crate::index::{Codebook, Schema};
use crate::matrix::Matrix;
use crate::parallel::those;
use crate::variance::{Estimate, LevelErrors};

const MAGIC: &str = "fextx fit";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Estimates {
    pub(super) summary: Summary,
    pub(super) coefficients: Vec<Estimate>,
    pub(super) covariance: Matrix,
    pub(super) parameters: Arc<Parameters>,
    /// Computed when first asked for.
    pub(super) level_errors: Mutex<Option<Arc<LevelErrors>>>,
}

/// All that a prediction or a table of levels needs, whichever the standard errors.
#[derive(Serialize, Deserialize)]
pub(super) struct Parameters {
    /// Of the regressors and the effects alone.
    pub(super) schema: Arc<Schema>,
    pub(super) codebook: Arc<Codebook>,
    pub(super) layout: Layout,
    /// By coordinate: a row's product with these is its fitted value.
    pub(super) values: Vec<f64>,
    /// The fitted value at every reference and with all regressors zero.
    pub(super) intercept: f64,
    /// The effects' blocks, in the order that the model lists them.
    pub(super) listed: Vec<usize>,
    /// By block, the coordinate of the reference.
    pub(super) references: Vec<usize>,
    /// By level: its observations, whether it is fixed at zero, and its component.
    pub(super) counts: Vec<u64>,
    pub(super) grounded: Vec<bool>,
    pub(super) components: Vec<u32>,
    /// Random vectors that the effects' indicators send to zero, beyond the trade of a constant
    /// between effects. What has a product with them is not identified. No rows if there are none.
    pub(super) probes: Matrix,
}

/// A product with a probe, whose free entries are of order one, is rounding error below this.
const ORTHOGONAL: f64 = 1e-7;

impl Parameters {
    /// `nulls` are the reduced system's null vectors.
    pub(super) fn new(live: &Live<'_>, nulls: &Matrix) -> Result<Self> {
        let (group, regression) = (&live.group, &live.regression);
        let (system, design) = (&group.system, &group.system.design);
        let models: Vec<&Model> = group.models.iter().collect();
        let (model, mut schema) = (models[live.member], (**live.rows.schema()).clone());
        let (numbers, mut factors) = Design::read_terms(
            model.regressors.iter().chain(&model.endogenous),
            &models,
            &mut schema,
        );
        factors.extend(design.layout.effects().iter().map(|effect| effect.factor));
        let schema = schema.only(&numbers, &factors);

        // The fitted value is the outcome less the residual.
        let mut values = system.lift_vector(&regression.residual(system));
        values.iter_mut().for_each(|value| *value = 0.0 - *value);
        let outcome = &design.variables[regression.outcome];
        values[outcome.coordinates[0]] += 1.0;
        values[design.layout.dense_offset] += outcome.shift;

        let effects = design.layout.effects().iter();
        let references: Vec<usize> =
            effects.clone().zip(&design.references).map(|(e, &r)| e.offset + r as usize).collect();
        let mut parameters = Self {
            codebook: live.rows.codebook().only(&schema),
            layout: design.layout.only(&schema),
            schema: Arc::new(schema),
            intercept: references.first().map_or(0.0, |&base| values[base])
                + regression.unshift(system),
            values,
            listed: design.listed.clone(),
            references,
            counts: effects
                .map(|effect| &group.census.counts[effect.factor][..])
                .collect::<Vec<_>>()
                .concat(),
            grounded: system.effects.grounded().to_vec(),
            components: system.effects.components().to_vec(),
            probes: system.effects.null_vectors(nulls, &live.control)?,
        };
        parameters.split_components();
        Ok(parameters)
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
                part.iter().for_each(|&level| self.components[level] = number);
            }
        }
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
            let terms = weights.clone().map(|(level, weight)| (weight, self.probes[(level, j)]));
            let (sum, size) =
                terms.fold((0.0, 0.0), |(sum, size), (w, probe)| (sum + w * probe, size + w.abs()));
            sum.abs() <= ORTHOGONAL * size
        })
    }
}

fn encode(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    rmp_serde::encode::write_named(bytes, value).map_err(|error| Error::Format(error.to_string()))
}

/// Reads one value from the front of `bytes`.
fn decode<T: serde::de::DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    rmp_serde::from_read(bytes)
        .map_err(|error| Error::Format(format!("the saved fit is damaged: {error}")))
}

impl Fit<'_> {
    /// The fit without its rows, with the levels' errors if they have been computed.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        encode(&mut bytes, &(MAGIC, VERSION))?;
        encode(&mut bytes, &*self.estimates)?;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, in this release or an earlier one.
    ///
    /// The result has its tables and predicts. Whatever needs the rows is an error.
    pub fn from_bytes(bytes: &[u8]) -> Result<Fit<'static>> {
        let (content, checksum) = bytes.split_last_chunk().unwrap_or((&[], &[0; 4]));
        let mut rest = content;
        let problem = match decode::<(String, u32)>(&mut rest) {
            Ok((magic, version)) if magic == MAGIC && version > VERSION => {
                format!(
                    "the fit is in format {version}, and this fextx reads up to {VERSION}; upgrade it"
                )
            }
            Ok((magic, _))
                if magic == MAGIC && crc32fast::hash(content) == u32::from_le_bytes(*checksum) =>
            {
                return Ok(Fit { estimates: Arc::new(decode(&mut rest)?), live: None });
            }
            Ok((magic, _)) if magic == MAGIC => "the saved fit is truncated or damaged".to_owned(),
            _ => "these bytes are not a saved fit".to_owned(),
        };
        Err(Error::Format(problem))
    }
}
