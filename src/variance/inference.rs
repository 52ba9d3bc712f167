//! K, G, the small-sample factors and the degrees of freedom.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::design::{ClusterFactor, EffectCount, Ssc, Vcov};
use crate::error::{Error, Result};
use crate::index::{Code, Codebook, Codes, Pass, Rows, Schema, Table, with_codes};
use crate::parallel::each;
use crate::regress::System;

/// How the standard errors were computed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inference {
    /// The estimator, such as `iid`, `HC1` or `CRV1`.
    pub name: String,
    /// The parameters that the small-sample factor counts.
    pub k: u64,
    /// The degrees of freedom of t and F tests. Under CRV2 each slope has its own.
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
}

/// An estimator, with what it needs to know about one sample and its effects.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) vcov: Vcov,
    pub(crate) ssc: Ssc,
    /// The factors whose levels' scores are summed, each with its sign and its factor in G.
    pub(crate) groupings: Vec<(usize, f64)>,
    clusters: Vec<(String, u64)>,
    g_factor: f64,
    pub(crate) lag: Option<usize>,
    /// What the effects add to K.
    levels: usize,
    pub(crate) observations: u64,
}

impl Plan {
    pub(crate) fn new(
        vcov: &Vcov,
        ssc: Ssc,
        observations: u64,
        system: &System,
        rows: &Rows<'_>,
        control: &Control,
    ) -> Result<Self> {
        let (mut schema, codebook) = (Schema::clone(rows.schema()), rows.codebook());
        let mut groupings = vcov.groupings(&mut schema);
        let variables: Vec<usize> =
            (0..vcov.clusters().len()).map(|v| groupings[(1 << v) - 1].0).collect();
        let (counted, lag) = match vcov {
            Vcov::NeweyWest { time, lag, .. } | Vcov::DriscollKraay { time, lag } => {
                let time = schema.factor(&[time]);
                (vec![time], Some(lag.unwrap_or(codebook.len(time).isqrt().isqrt())))
            }
            _ => (variables.clone(), None),
        };
        let clusters: Vec<_> =
            counted.iter().map(|&f| (schema.name(f), codebook.len(f) as u64)).collect();
        if let Some((name, _)) = clusters.iter().find(|cluster| cluster.1 < 2) {
            let what = if lag.is_some() { "period" } else { "cluster" };
            return Err(Error::column(
                name,
                format!("has one {what} only, and {} needs two or more", vcov.name()),
            ));
        }

        let factor = |g: f64| match vcov {
            Vcov::Crv2(_) => 1.0,
            Vcov::Crv3(_) => (g - 1.0) / g,
            _ if ssc.g_adj => g / (g - 1.0),
            _ => 1.0,
        };
        let g_factor =
            clusters.iter().map(|cluster| cluster.1).min().map_or(1.0, |g| factor(g as f64));
        let own = ssc.g_df == ClusterFactor::Conventional && lag.is_none();
        for (f, weight) in &mut groupings {
            *weight *= if own { factor(codebook.len(*f) as f64) } else { g_factor };
        }
        let levels = counted_levels(ssc, &variables, system, rows, control)?;
        Ok(Self {
            vcov: vcov.clone(),
            ssc,
            groupings,
            clusters,
            g_factor,
            lag,
            levels,
            observations,
        })
    }

    /// For a model that kept this many slopes.
    pub(crate) fn inference(&self, slopes: usize) -> Inference {
        let (n, k) = (self.observations as f64, (self.levels + slopes) as f64);
        let k_factor = match self.vcov {
            Vcov::None | Vcov::Hc0 | Vcov::Hc2 | Vcov::Hc3 | Vcov::Crv2(_) | Vcov::Crv3(_) => 1.0,
            _ if !self.ssc.k_adj => 1.0,
            _ if n <= k => f64::NAN,
            Vcov::Hc1 => n / (n - k),
            _ => (n - 1.0) / (n - k),
        };
        let fewest = self.clusters.iter().map(|cluster| cluster.1).min();
        Inference {
            name: self.vcov.name().to_owned(),
            k: k as u64,
            df: fewest.map_or((n - k).max(0.0), |g| g as f64 - 1.0),
            clusters: self.clusters.clone(),
            k_factor,
            g_factor: self.g_factor,
            lag: self.lag,
            unit_leverage: 0,
            clipped: false,
        }
    }
}

fn counted_levels(
    ssc: Ssc,
    clusters: &[usize],
    system: &System,
    rows: &Rows<'_>,
    control: &Control,
) -> Result<usize> {
    let effects = system.design.layout.effects();
    if effects.is_empty() || ssc.k_fixef == EffectCount::None {
        return Ok(0);
    }
    let mut counted: Vec<usize> = (0..effects.len()).collect();
    if ssc.k_fixef == EffectCount::NonNested && !clusters.is_empty() {
        counted.retain(|&e| !clusters.contains(&effects[e].factor));
        let pairs =
            counted.iter().flat_map(|&e| clusters.iter().map(move |&c| (effects[e].factor, c)));
        let pass = Nesting(pairs.collect());
        let owners = if counted.is_empty() { Vec::new() } else { rows.run(&pass, control)? };
        let mut owners = owners.chunks(clusters.len());
        counted.retain(|_| owners.next().is_some_and(|owners| owners.iter().all(Option::is_none)));
    }
    let levels: usize = counted.iter().map(|&e| effects[e].levels).sum();
    match counted.len() {
        0 => Ok(1),
        count if !ssc.k_exact || count == 1 => Ok(levels + 1 - count),
        count if count == effects.len() => Ok(system.effects.rank()),
        _ => subset_rank(system.effects.block(), &counted, control),
    }
}

fn subset_rank(block: &crate::solve::Block, chosen: &[usize], control: &Control) -> Result<usize> {
    let count = block.diagonal.len();
    let pairs = (0..count).flat_map(|a| (a + 1..count).map(move |b| (a, b))).zip(&block.pairs);
    let pairs: Vec<_> =
        pairs.filter(|((a, b), _)| chosen.contains(a) && chosen.contains(b)).map(|p| p.1).collect();
    // One level that meets every level of a second effect connects the two, as is usual in a panel.
    if let [table] = pairs[..]
        && table.starts.windows(2).any(|row| row[1] - row[0] == table.cols)
    {
        return Ok(table.rows() + table.cols - 1);
    }
    let diagonal = chosen.iter().map(|&e| block.diagonal[e].clone()).collect();
    crate::solve::rank_of(
        crate::solve::Block { diagonal, pairs: pairs.into_iter().cloned().collect() },
        control,
    )
}

/// The pass that finds, for each listed effect and cluster variable, whether the first is nested.
#[derive(Serialize, Deserialize)]
pub(crate) struct Nesting(Vec<(usize, usize)>);

/// Records that a level lies in `cluster`, plus one, or zero if unknown. False on a contradiction.
#[inline(always)]
fn claim(owner: &mut u32, cluster: u32) -> bool {
    let agrees = *owner == 0 || cluster == 0 || *owner == cluster;
    *owner = cluster.max(*owner);
    agrees
}

impl Pass for Nesting {
    const NAME: &'static str = "nesting";
    /// Each level's cluster, until a level is seen in two.
    type Sums = Vec<Option<Vec<u32>>>;

    fn zero(&self, codebook: &Codebook, _: &Control) -> Result<Self::Sums> {
        Ok(self.0.iter().map(|pair| Some(vec![0; codebook.len(pair.0)])).collect())
    }

    fn add(&self, sums: &mut Self::Sums, table: &Table<'_>, control: &Control) -> Result<()> {
        each(sums.iter_mut().zip(&self.0), |(owners, &(effect, cluster))| {
            owners.take_if(|owners| {
                with_codes!(&table.codes[effect], levels => with_codes!(&table.codes[cluster], clusters => {
                    !levels.iter().zip(clusters).all(|(l, c)| claim(&mut owners[l.index()], c.index() as u32 + 1))
                }))
            });
        });
        control.check()
    }

    fn merge(&self, sums: &mut Self::Sums, other: Self::Sums, _: &Schema) -> Result<()> {
        for (own, other) in sums.iter_mut().zip(other) {
            own.take_if(|own| {
                other.is_none_or(|other| !own.iter_mut().zip(other).all(|(a, b)| claim(a, b)))
            });
        }
        Ok(())
    }
}
