//! Which effects are nested in the clusters, and how many parameters the others add to K.

use serde::{Deserialize, Serialize};

use crate::control::Control;
use crate::effects::rank_of;
use crate::error::Result;
use crate::index::{Code, Codebook, Codes, Schema, with_codes};
use crate::parallel::each;
use crate::regress::System;
use crate::rows::{Pass, Rows, Table};

/// The effects, by their places in the layout, each of whose levels lies in one cluster of some
/// cluster variable. Slopes are never among them.
pub(super) fn nested_effects(
    system: &System,
    variables: &[usize],
    rows: &Rows<'_>,
    control: &Control,
) -> Result<Vec<usize>> {
    let effects = system.design.layout.effects();
    let (mut nested, open): (Vec<usize>, Vec<usize>) = (0..effects.len())
        .filter(|&e| !effects[e].is_scaled())
        .partition(|&e| variables.contains(&effects[e].factor));
    if !open.is_empty() && !variables.is_empty() {
        let pairs = |&e: &usize| variables.iter().map(move |&cluster| (effects[e].factor, cluster));
        let owners = rows.run(&Nesting(open.iter().flat_map(pairs).collect()), control)?;
        for (e, owners) in open.into_iter().zip(owners.chunks(variables.len())) {
            nested.extend(owners.iter().any(Option::is_some).then_some(e));
        }
    }
    Ok(nested)
}

/// What the effects that are not `nested` add to K: their rank if it is to be `exact`.
///
/// Slopes count as regressors do, by what they add to all the indicators.
pub(super) fn counted_levels(
    system: &System,
    nested: &[usize],
    exact: bool,
    control: &Control,
) -> Result<usize> {
    let (blocks, rank) = (system.design.layout.effects(), system.effects.analysis().rank());
    if exact && nested.is_empty() {
        return Ok(rank);
    }
    let matrix = system.effects.matrix().indicators();
    let effects: Vec<usize> = (0..blocks.len()).filter(|&e| !blocks[e].is_scaled()).collect();
    let of_slopes = if exact && system.design.layout.has_slopes() {
        let all: Vec<usize> = (0..effects.len()).collect();
        rank.saturating_sub(rank_of(matrix.of_effects(&all), control)?)
    } else {
        system.design.layout.levels() - matrix.levels()
    };
    let counted: Vec<usize> =
        (0..effects.len()).filter(|&e| !nested.contains(&effects[e])).collect();
    let levels: usize = counted.iter().map(|&e| matrix.weights(e).len()).sum();
    // One level that meets every level of a second effect connects the two, as is usual in a panel.
    let is_connected = |a, b| {
        let table = matrix.table(a, b);
        table.starts.windows(2).any(|row| row[1] - row[0] == table.cols)
    };
    let of_indicators = match counted[..] {
        [] => Ok(usize::from(!effects.is_empty())),
        _ if !exact || counted.len() == 1 => Ok(levels + 1 - counted.len()),
        [a, b] if is_connected(a, b) => Ok(levels - 1),
        _ if let [effect] = *nested
            && let Some(rank) = system.effects.rank_without(effect) =>
        {
            Ok(rank)
        }
        _ => rank_of(matrix.of_effects(&counted), control),
    };
    Ok(of_slopes + of_indicators?)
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
