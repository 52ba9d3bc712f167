//! The estimator of the variance, resolved for one sample: its method, K, G, the small-sample
//! factors and the degrees of freedom.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::nesting::{Clustering, counted_levels};
use super::places::Places;
use super::theta::ThetaShare;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::index::Schema;
use crate::model::{ClusterFactor, EffectCount, Grouping, Kernel, Ssc, Vcov, VcovKind};
use crate::regress::System;
use crate::rows::Rows;

/// How the standard errors were computed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inference {
    /// The estimator, such as `iid`, `HC1` or `CRV1`.
    pub name: String,
    /// The parameters that the small-sample factor counts.
    pub k: u64,
    /// The degrees of freedom of t and F tests. Under CRV2 each slope and each test has its own.
    /// They are infinite, for z and chi-squared tests, in a family that has no dispersion.
    pub df: f64,
    /// Each cluster variable and its number of clusters; or the time column and its periods.
    pub clusters: Vec<(String, u64)>,
    /// The factor in N and K that was applied.
    pub k_factor: f64,
    /// The factor in G that was applied, from the smallest G.
    pub g_factor: f64,
    /// The lag of Newey-West or Driscoll-Kraay errors.
    pub lag: Option<usize>,
    /// Rows with a leverage of one, which HC2 and HC3 leave out.
    pub unit_leverage: u64,
    /// Whether a negative eigenvalue of the slopes' covariance was set to zero.
    pub clipped: bool,
    /// The effects that are nested in the clusters, and whose levels `k` leaves out.
    #[serde(default)]
    pub nested: Vec<String>,
    /// The cutoff of Conley errors, in kilometres.
    #[serde(default)]
    pub cutoff: Option<f64>,
    /// Their kernel.
    #[serde(default)]
    pub kernel: Option<Kernel>,
}

/// How the covariance is computed.
#[derive(Clone, Debug)]
pub(crate) enum Method {
    None,
    Iid,
    /// Each squared residual is divided by this power of one minus its leverage.
    Heteroskedastic {
        leverage_power: i32,
    },
    /// CRV1: a term for each intersection of the cluster variables.
    Clustered(Vec<Grouping>),
    /// CRV2 and CRV3.
    Adjusted {
        clusters: Grouping,
        adjustment: Adjustment,
    },
    /// Newey-West and Driscoll-Kraay, on the scores of each cell of a series and a period.
    Serial {
        cells: Grouping,
        lag: usize,
    },
    /// Conley's, on the scores of each place.
    Spatial {
        cells: Grouping,
        places: Arc<Places>,
    },
}

/// What multiplies a cluster's residuals, where H is its part of the hat matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Adjustment {
    /// The root of `(I - H)⁺`.
    BellMcCaffrey,
    /// `(I - H)⁺`.
    Jackknife,
    /// `(I - H)⁺` on one side of their outer product alone.
    WeidnerZylkin,
}

#[derive(Clone)]
pub(crate) struct Estimator {
    pub(crate) kind: VcovKind,
    pub(crate) method: Method,
    /// Each cluster variable, or the time column, and its number of levels.
    clusters: Vec<(String, u64)>,
    g_factor: f64,
    adjusts_for_k: bool,
    /// Whether negative eigenvalues are set to zero.
    pub(super) repairs: bool,
    /// What the effects add to K.
    levels: usize,
    nested: Vec<String>,
    pub(crate) observations: u64,
    /// Whether the family fixes the dispersion at one.
    pub(crate) knows_dispersion: bool,
    pub(crate) theta: Option<Arc<ThetaShare>>,
}

/// The factor in G for so many clusters or periods.
fn g_factor(kind: VcovKind, ssc: Ssc, g: usize) -> f64 {
    let g = g as f64;
    match kind {
        VcovKind::Crv1 | VcovKind::NeweyWest | VcovKind::DriscollKraay => {
            if ssc.g_adj {
                g / (g - 1.0)
            } else {
                1.0
            }
        }
        VcovKind::Crv3 => (g - 1.0) / g,
        VcovKind::Crv2 | VcovKind::None | VcovKind::Iid | VcovKind::Conley => 1.0,
        VcovKind::Hc0 | VcovKind::Hc1 | VcovKind::Hc2 | VcovKind::Hc3 => 1.0,
    }
}

/// The factor of each cluster variable by itself, among the groupings of all their intersections.
pub(super) fn cluster_variables(groupings: &[Grouping]) -> impl Iterator<Item = usize> {
    let count = (groupings.len() + 1).ilog2();
    (0..count).map(|variable| groupings[(1 << variable) - 1].factor)
}

impl Method {
    /// With the signs of the groupings as their weights.
    fn new(vcov: &Vcov, rows: &Rows<'_>, control: &Control) -> Result<Self> {
        let mut schema = Schema::clone(rows.schema());
        let groupings = vcov.groupings(&mut schema);
        let adjusted = |adjustment| Self::Adjusted { clusters: groupings[0], adjustment };
        Ok(match vcov {
            Vcov::None => Self::None,
            Vcov::Iid => Self::Iid,
            Vcov::Hc0 | Vcov::Hc1 => Self::Heteroskedastic { leverage_power: 0 },
            Vcov::Hc2 => Self::Heteroskedastic { leverage_power: 1 },
            Vcov::Hc3 => Self::Heteroskedastic { leverage_power: 2 },
            Vcov::Crv1(_) => Self::Clustered(groupings),
            Vcov::Crv2(_) => adjusted(Adjustment::BellMcCaffrey),
            Vcov::Crv3(_) => adjusted(Adjustment::Jackknife),
            Vcov::NeweyWest { time, lag, .. } | Vcov::DriscollKraay { time, lag } => {
                let periods = rows.codebook().len(schema.factor(&[time]));
                Self::Serial { cells: groupings[0], lag: lag.unwrap_or(periods.isqrt().isqrt()) }
            }
            &Vcov::Conley { cutoff, kernel, .. } => {
                let places = Places::new(rows, groupings[0].factor, cutoff, kernel, control)?;
                Self::Spatial { cells: groupings[0], places: Arc::new(places) }
            }
        })
    }

    fn groupings_mut(&mut self) -> &mut [Grouping] {
        match self {
            Self::Clustered(groupings) => groupings,
            Self::Adjusted { clusters: only, .. }
            | Self::Serial { cells: only, .. }
            | Self::Spatial { cells: only, .. } => std::slice::from_mut(only),
            Self::None | Self::Iid | Self::Heteroskedastic { .. } => &mut [],
        }
    }

    /// The factor of each cluster variable.
    pub(crate) fn cluster_variables(&self) -> Vec<usize> {
        match self {
            Self::Clustered(groupings) => cluster_variables(groupings).collect(),
            Self::Adjusted { clusters, .. } => vec![clusters.factor],
            Self::None | Self::Iid | Self::Heteroskedastic { .. } => Vec::new(),
            Self::Serial { .. } | Self::Spatial { .. } => Vec::new(),
        }
    }

    /// The greatest rank that the covariance can have, if the number of clusters or periods limits it.
    pub(crate) fn most_restrictions(&self) -> Option<usize> {
        match self {
            // The scores add up to zero.
            Self::Clustered(groupings) if groupings.len() == 1 => Some(groupings[0].levels - 1),
            Self::Serial { cells, .. } | Self::Spatial { cells, .. } => Some(cells.levels - 1),
            Self::Adjusted { clusters, .. } => Some(clusters.levels),
            Self::None | Self::Iid | Self::Heteroskedastic { .. } | Self::Clustered(_) => None,
        }
    }

    /// The places of Conley errors.
    pub(crate) fn places(&self) -> Option<&Places> {
        if let Self::Spatial { places, .. } = self { Some(places) } else { None }
    }

    /// Whether the meat can have negative eigenvalues. Neither kernel rules them out on a sphere.
    pub(super) fn may_be_indefinite(&self) -> bool {
        self.is_multi_way() || self.places().is_some()
    }

    /// Whether the meat is a difference, which can have negative eigenvalues.
    pub(crate) fn is_multi_way(&self) -> bool {
        self.cluster_variables().len() > 1
    }
}

impl Estimator {
    pub(crate) fn new(
        vcov: &Vcov,
        ssc: Ssc,
        observations: u64,
        system: &System,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Self> {
        let (kind, schema) = (vcov.kind(), rows.schema());
        let mut method = Method::new(vcov, rows, control)?;
        let variables = method.cluster_variables();
        let nesting = match ssc.k_fixef {
            EffectCount::NonNested => &variables[..],
            EffectCount::Full | EffectCount::None => &[],
        };
        let factors: Vec<usize> = method.groupings_mut().iter().map(|each| each.factor).collect();
        let Clustering { nested, sizes } =
            Clustering::new(system, nesting, &factors, rows, control)?;
        method.groupings_mut().iter_mut().for_each(|each| each.levels = sizes[each.factor]);
        let (counted, what) = match method {
            Method::Serial { cells, .. } => (vec![schema.last_part(cells.factor)], "period"),
            Method::Clustered(_) | Method::Adjusted { .. } => (variables.clone(), "cluster"),
            Method::None | Method::Iid | Method::Heteroskedastic { .. } => (Vec::new(), ""),
            Method::Spatial { .. } => (Vec::new(), ""),
        };
        if let Some(&lone) = counted.iter().find(|&&factor| sizes[factor] < 2) {
            let problem = format!("has one {what} only, and {} needs two or more", kind.name());
            return Err(Error::column(&schema.name(lone), problem));
        }

        let fewest = counted.iter().map(|&factor| sizes[factor]).min();
        let common = fewest.map_or(1.0, |g| g_factor(kind, ssc, g));
        match &mut method {
            Method::Clustered(groupings) => {
                for grouping in groupings {
                    grouping.weight *= match ssc.g_df {
                        ClusterFactor::Min => common,
                        ClusterFactor::Conventional => g_factor(kind, ssc, grouping.levels),
                    };
                }
            }
            Method::Adjusted { clusters: only, .. } | Method::Serial { cells: only, .. } => {
                only.weight *= common;
            }
            Method::None
            | Method::Iid
            | Method::Heteroskedastic { .. }
            | Method::Spatial { .. } => {}
        }

        let levels = match ssc.k_fixef {
            EffectCount::NonNested | EffectCount::Full => {
                counted_levels(system, &nested, ssc.k_exact, control)?
            }
            EffectCount::None => 0,
        };
        let (design, effects) = (&system.design, system.design.layout.effects());
        let nested = design.listed.iter().filter(|e| nested.contains(e));
        let nested = nested.map(|&e| schema.name(effects[e].factor)).collect();
        let size = |&factor: &usize| (schema.name(factor), sizes[factor] as u64);
        Ok(Self {
            kind,
            method,
            clusters: counted.iter().map(size).collect(),
            g_factor: common,
            adjusts_for_k: ssc.k_adj,
            repairs: ssc.vcov_fix,
            levels,
            nested,
            observations,
            knows_dispersion: design.layout.working.family().is_some_and(|f| !f.has_dispersion()),
            theta: None,
        })
    }

    /// One-way CRV1 with Weidner and Zylkin's adjustment, and with the same small-sample factors.
    pub(crate) fn adjusted_for_leverage(&self) -> Option<Self> {
        let Method::Clustered(groupings) = &self.method else { return None };
        let &[clusters] = &groupings[..] else { return None };
        let method = Method::Adjusted { clusters, adjustment: Adjustment::WeidnerZylkin };
        Some(Self { method, ..self.clone() })
    }

    /// The same sandwich with no small-sample factor.
    pub(crate) fn without_factors(&self) -> Self {
        let mut plain = Self { adjusts_for_k: false, g_factor: 1.0, ..self.clone() };
        match &mut plain.method {
            Method::Clustered(groupings) => {
                groupings.iter_mut().for_each(|one| one.weight = one.weight.signum());
            }
            Method::Adjusted { clusters: only, .. } | Method::Serial { cells: only, .. } => {
                only.weight = 1.0;
            }
            Method::None
            | Method::Iid
            | Method::Heteroskedastic { .. }
            | Method::Spatial { .. } => {}
        }
        plain
    }

    /// For a model that kept this many slopes.
    pub(crate) fn inference(&self, slopes: usize) -> Inference {
        let (n, k) = (self.observations as f64, (self.levels + slopes) as f64);
        let over_n_less_k = |above: f64| match self.adjusts_for_k {
            false => 1.0,
            true if n <= k => f64::NAN,
            true => above / (n - k),
        };
        let k_factor = match self.kind {
            VcovKind::Hc1 | VcovKind::Conley => over_n_less_k(n),
            VcovKind::Iid | VcovKind::Crv1 => over_n_less_k(n - 1.0),
            VcovKind::NeweyWest | VcovKind::DriscollKraay => over_n_less_k(n - 1.0),
            VcovKind::None | VcovKind::Hc0 | VcovKind::Hc2 | VcovKind::Hc3 => 1.0,
            VcovKind::Crv2 | VcovKind::Crv3 => 1.0,
        };
        let fewest = self.clusters.iter().map(|&(_, count)| count).min();
        let df = fewest.map_or((n - k).max(0.0), |g| g as f64 - 1.0);
        Inference {
            name: self.kind.name().to_owned(),
            k: k as u64,
            df: if self.knows_dispersion { f64::INFINITY } else { df },
            clusters: self.clusters.clone(),
            k_factor,
            g_factor: self.g_factor,
            lag: if let Method::Serial { lag, .. } = self.method { Some(lag) } else { None },
            unit_leverage: 0,
            clipped: false,
            nested: self.nested.clone(),
            cutoff: self.method.places().map(|places| places.cutoff),
            kernel: self.method.places().map(|places| places.kernel),
        }
    }
}
