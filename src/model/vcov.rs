//! The choice of standard errors.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::index::{Schema, intern};

/// An estimator of the covariance. A cluster variable is a list of columns, which it combines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Vcov {
    /// No standard errors.
    None,
    /// Independent errors of equal variance.
    #[default]
    Iid,
    /// White's, with no small-sample factor.
    Hc0,
    /// White's, times N / (N - K).
    Hc1,
    /// Each squared residual is divided by one minus its leverage.
    Hc2,
    /// Each squared residual is divided by the square of one minus its leverage.
    Hc3,
    /// Clustered on one to four variables.
    Crv1(Vec<Vec<String>>),
    /// Bell and McCaffrey's, with Satterthwaite's degrees of freedom.
    Crv2(Vec<String>),
    /// The leave-one-cluster-out jackknife.
    Crv3(Vec<String>),
    /// Serial correlation within each panel, or within the one series.
    NeweyWest {
        /// The column of periods.
        time: String,
        /// The column of units.
        panel: Option<String>,
        /// In periods. The default is the fourth root of their number, rounded down.
        lag: Option<usize>,
    },
    /// Correlation across all units, and serial correlation.
    DriscollKraay {
        /// The column of periods.
        time: String,
        /// In periods. The default is the fourth root of their number, rounded down.
        lag: Option<usize>,
    },
    /// Correlation between all the rows within a distance of each other: see [`Self::conley`].
    #[non_exhaustive]
    Conley {
        /// The column of latitudes, in degrees.
        lat: String,
        /// The column of longitudes, in degrees.
        lon: String,
        /// In kilometres along the globe.
        cutoff: f64,
        /// How the weight of a pair falls with its distance.
        kernel: Kernel,
    },
}

/// The weight of two rows' scores in Conley's errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kernel {
    /// One, up to the cutoff.
    #[default]
    Uniform,
    /// Falling in a straight line from one to zero at the cutoff.
    Bartlett,
}

/// A [`Vcov`] without its columns, which is what a fit remembers of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VcovKind {
    None,
    Iid,
    Hc0,
    Hc1,
    Hc2,
    Hc3,
    Crv1,
    Crv2,
    Crv3,
    NeweyWest,
    DriscollKraay,
    Conley,
}

impl VcovKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Iid => "iid",
            Self::Hc0 => "HC0",
            Self::Hc1 => "HC1",
            Self::Hc2 => "HC2",
            Self::Hc3 => "HC3",
            Self::Crv1 => "CRV1",
            Self::Crv2 => "CRV2",
            Self::Crv3 => "CRV3",
            Self::NeweyWest => "NW",
            Self::DriscollKraay => "DK",
            Self::Conley => "Conley",
        }
    }

    /// Whether the slopes' errors rest on leverages, and so on the inverse of the effects' matrix.
    pub(crate) fn needs_leverages(self) -> bool {
        match self {
            Self::Hc2 | Self::Hc3 | Self::Crv2 | Self::Crv3 => true,
            Self::None | Self::Iid | Self::Hc0 | Self::Hc1 | Self::Crv1 => false,
            Self::NeweyWest | Self::DriscollKraay | Self::Conley => false,
        }
    }
}

/// A factor by whose levels the scores are summed, and the weight of their products in the meat.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grouping {
    pub(crate) factor: usize,
    pub(crate) weight: f64,
    /// Its number of levels in the sample, which the estimator fills in.
    pub(crate) levels: usize,
}

/// Inclusion and exclusion takes 2^n - 1 sums over the rows for n cluster variables.
const MOST_CLUSTER_VARIABLES: usize = 4;

impl Vcov {
    /// CRV1 on each of these columns.
    pub fn clustered(columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::Crv1(columns.into_iter().map(|column| vec![column.into()]).collect())
    }

    /// Conley's errors, from two columns of degrees and a cutoff in kilometres. In a panel, rows are
    /// correlated whatever their periods.
    pub fn conley(
        lat: impl Into<String>,
        lon: impl Into<String>,
        cutoff: f64,
        kernel: Kernel,
    ) -> Self {
        Self::Conley { lat: lat.into(), lon: lon.into(), cutoff, kernel }
    }

    pub(crate) fn kind(&self) -> VcovKind {
        match self {
            Self::None => VcovKind::None,
            Self::Iid => VcovKind::Iid,
            Self::Hc0 => VcovKind::Hc0,
            Self::Hc1 => VcovKind::Hc1,
            Self::Hc2 => VcovKind::Hc2,
            Self::Hc3 => VcovKind::Hc3,
            Self::Crv1(_) => VcovKind::Crv1,
            Self::Crv2(_) => VcovKind::Crv2,
            Self::Crv3(_) => VcovKind::Crv3,
            Self::NeweyWest { .. } => VcovKind::NeweyWest,
            Self::DriscollKraay { .. } => VcovKind::DriscollKraay,
            Self::Conley { .. } => VcovKind::Conley,
        }
    }

    /// The cluster variables.
    pub(crate) fn clusters(&self) -> &[Vec<String>] {
        match self {
            Self::Crv1(variables) => variables,
            Self::Crv2(variable) | Self::Crv3(variable) => std::slice::from_ref(variable),
            Self::None | Self::Iid | Self::Hc0 | Self::Hc1 | Self::Hc2 | Self::Hc3 => &[],
            Self::NeweyWest { .. } | Self::DriscollKraay { .. } | Self::Conley { .. } => &[],
        }
    }

    /// Refuses what has no definition, before any row is read.
    pub(crate) fn check(&self, instrumented: bool, in_memory: bool) -> Result<()> {
        let (name, clusters) = (self.kind().name(), self.clusters());
        let by_cluster = matches!(self, Self::Crv2(_) | Self::Crv3(_));
        let problem = if (matches!(self, Self::Crv1(_)) && clusters.is_empty())
            || clusters.iter().any(Vec::is_empty)
        {
            format!("{name} needs a column to cluster on")
        } else if clusters.len() > MOST_CLUSTER_VARIABLES {
            format!("{name} takes at most {MOST_CLUSTER_VARIABLES} cluster variables")
        } else if instrumented && self.kind().needs_leverages() {
            format!(
                "{name} rests on leverages, which two-stage least squares lacks; use HC1 or CRV1"
            )
        } else if by_cluster && !in_memory {
            format!(
                "{name} needs each cluster's rows together, so it cannot be streamed; use CRV1, \
                 or load the rows with stream=False and a memory_limit that holds them"
            )
        } else if matches!(self, Self::Conley { cutoff, .. } if !(cutoff.is_finite() && *cutoff > 0.0))
        {
            "the cutoff of Conley errors must be a positive number of kilometres".into()
        } else if matches!(self, Self::Conley { lat, lon, .. } if lat == lon) {
            "Conley errors need one column of latitudes and another of longitudes".into()
        } else {
            return Ok(());
        };
        Err(Error::Model(problem))
    }

    /// Every factor that it reads: its groupings, and their columns.
    pub(crate) fn factors(&self, schema: &mut Schema) -> Vec<usize> {
        let mut factors = Vec::new();
        for Grouping { factor, .. } in self.groupings(schema) {
            factors.push(factor);
            factors.extend(schema.parts(factor).into_iter().map(|(_, part)| part));
        }
        factors
    }

    /// The groupings, each weighted by its sign. Their factors are added to `schema`.
    ///
    /// With several cluster variables, the one at `mask - 1` combines those in the bit mask.
    pub(crate) fn groupings(&self, schema: &mut Schema) -> Vec<Grouping> {
        let only = |factor| vec![Grouping { factor, weight: 1.0, levels: 0 }];
        match self {
            Self::None | Self::Iid | Self::Hc0 | Self::Hc1 | Self::Hc2 | Self::Hc3 => Vec::new(),
            Self::NeweyWest { time, panel: Some(panel), .. } => only(schema.factor(&[panel, time])),
            Self::NeweyWest { time, panel: None, .. } | Self::DriscollKraay { time, .. } => {
                only(schema.factor(&[time]))
            }
            Self::Conley { lat, lon, .. } => only(schema.factor(&[lat, lon])),
            Self::Crv1(_) | Self::Crv2(_) | Self::Crv3(_) => {
                let variables = self.clusters();
                let intersection = |mask: usize| {
                    let mut columns = Vec::new();
                    for v in (0..variables.len()).filter(|v| mask >> v & 1 == 1) {
                        variables[v].iter().for_each(|column| _ = intern(&mut columns, column));
                    }
                    let sign = if mask.count_ones() % 2 == 1 { 1.0 } else { -1.0 };
                    Grouping { factor: schema.factor(&columns), weight: sign, levels: 0 }
                };
                (1..1 << variables.len()).map(intersection).collect()
            }
        }
    }
}

/// Which levels count towards K.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EffectCount {
    /// Those of the effects that are not nested in a cluster variable.
    #[default]
    NonNested,
    /// All of them.
    Full,
    /// None of them.
    None,
}

/// Whose G enters G / (G - 1) when there are several cluster variables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ClusterFactor {
    /// The smallest, for every term.
    #[default]
    Min,
    /// Each term's own.
    Conventional,
}

/// The small-sample corrections. Start from the default and change its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ssc {
    /// Whether to apply the factor in N - K.
    pub k_adj: bool,
    /// Which levels count towards K.
    pub k_fixef: EffectCount,
    /// Whether levels count by their exact rank, or as their number less one for each further effect.
    pub k_exact: bool,
    /// Whether to apply G / (G - 1).
    pub g_adj: bool,
    /// Whose G that is.
    pub g_df: ClusterFactor,
    /// Whether the negative eigenvalues of a multi-way or Conley covariance are set to zero.
    #[serde(default = "repairs_by_default")]
    pub vcov_fix: bool,
}

fn repairs_by_default() -> bool {
    true
}

impl Default for Ssc {
    fn default() -> Self {
        let (k_fixef, g_df) = Default::default();
        Self {
            k_adj: true,
            k_fixef,
            k_exact: true,
            g_adj: true,
            g_df,
            vcov_fix: repairs_by_default(),
        }
    }
}
