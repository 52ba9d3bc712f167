//! The graph of effects that have slopes, from that of their indicators alone.
//!
//! What leaves the rows unchanged without the slopes does so with them. And an eliminated level with
//! as many parameters as rows fits them whatever the other effects are, so it links nothing.

use hashbrown::HashMap;

use super::graph::Graph;
use super::matrix::{EffectsMatrix, pairs};
use super::sets::Partition;
use super::slopes::Slopes;
use crate::design::SharedVariable;
use crate::matrix::{Pattern, axpy};
use crate::parallel::map;

/// A level can fix a dependence if it has this share of the most that any has of it.
const HEAVY: f64 = 0.45;
/// A variable is surely no combination of earlier ones if they leave this share of its range.
const INDEPENDENT: f64 = 1e-6;

/// The rows of a table that pass `test`.
pub(super) fn some_rows(table: &Pattern, test: impl Fn(usize) -> bool) -> Pattern {
    let mut kept = Pattern::empty(0, table.cols);
    for i in (0..table.rows()).filter(|&i| table.columns(i).len() > 1 && test(i)) {
        kept.indices.extend(table.columns(i));
        kept.starts.push(kept.indices.len());
    }
    kept
}

/// The graph, and each level's component. `references` has one for each block. The levels that are
/// in no null vector of the graph form its last class.
pub(super) fn connect(
    matrix: &EffectsMatrix,
    slopes: &Slopes,
    references: &[u32],
) -> (Vec<u32>, Graph) {
    let Slopes { indicators, places, stacked, .. } = slopes;
    let block = |&place: &usize| if place == 0 { 0 } else { place + stacked - 1 };
    let references: Vec<u32> = places.iter().map(|place| references[block(place)]).collect();
    let whole = Graph::new(indicators, &references);
    let of_indicators = whole.components(indicators);

    let tables: Vec<_> = pairs(places.len()).zip(whole.partitions).collect();
    let linking = |((a, b), partition): ((usize, usize), Partition)| {
        if a > 0 || !slopes.eliminates_constant() || !slopes.levels.saturated.contains(&true) {
            return partition;
        }
        Partition::of_columns(&some_rows(indicators.table(a, b), |g| !slopes.is_saturated(g)))
    };
    let partitions = map(tables.into_iter(), linking).collect();
    let inner = Graph::from_partitions(indicators, &references, partitions);

    let eliminated = matrix.eliminated().len();
    let mut grounded = matrix.vanished()[eliminated..].to_vec();
    let mut classes = vec![inner.class_count as u32; grounded.len()];
    let (mut components, mut rest) = (vec![0; matrix.levels()], &of_indicators[..]);
    for (effect, span) in matrix.indicator_spans().into_iter().enumerate() {
        let own;
        (own, rest) = rest.split_at(indicators.weights(effect).len());
        let first = span.as_ref().map_or(0, |span| eliminated + span.start);
        components[first..][..own.len()].copy_from_slice(own);
        if let (Some(span), 1..) = (span, effect) {
            let within = indicators.spans()[effect - 1].clone();
            grounded[span.clone()].copy_from_slice(&inner.grounded[within.clone()]);
            classes[span].copy_from_slice(&inner.classes[within]);
        }
    }
    (components, Graph { grounded, classes, class_count: inner.class_count + 1, ..inner })
}

/// Grounds a level for each dependence that a shared variable brings, and so spares the solver the
/// search for it. `absorbed` are the levels that are null vectors by themselves.
///
/// A dependence that is passed over here is found by arithmetic.
pub(super) fn ground_shared(matrix: &EffectsMatrix, graph: &mut Graph, absorbed: &[usize]) {
    let Some(Slopes { stacked, levels, .. }) = matrix.slopes() else { return };
    let is_open =
        |graph: &Graph, j: usize| !graph.grounded[j] && absorbed.binary_search(&j).is_err();
    let span = |block: usize| Some(matrix.spans()[block.checked_sub(*stacked)?].clone());
    let structural = graph.grounded.clone();
    // The null vectors that lie on one effect's levels, in echelon form.
    let mut echelon: Vec<Echelon> = Vec::new();
    for SharedVariable { slopes, effect } in levels.shared.iter() {
        let is_eliminated = slopes[0] < *stacked;
        // The first slopes keep all their levels, unless an effect can give them up.
        let skipped = usize::from(is_eliminated || effect.is_none());
        for own in slopes[skipped..].iter().filter_map(|&block| span(block)) {
            let weights = matrix.remaining_weights();
            let open = || own.clone().filter(|&j| is_open(graph, j));
            let heaviest = open().map(|j| weights[j]).fold(0.0, f64::max);
            if let Some(j) = open().find(|&j| weights[j] > HEAVY * heaviest) {
                graph.grounded[j] = true;
            }
        }
        let Some((block, values)) = effect.as_ref().filter(|_| is_eliminated) else { continue };
        let Some(own) = span(*block) else { continue };
        let Some(mut values) =
            less_anchors(values, &graph.classes[own.clone()], &structural[own.clone()])
        else {
            continue;
        };
        let largest =
            |values: &[f64]| values.iter().fold(0.0, |most: f64, value| most.max(value.abs()));
        let before = largest(&values);
        for earlier in echelon.iter().filter(|earlier| earlier.block == *block) {
            let ratio = values[earlier.pivot] / earlier.values[earlier.pivot];
            axpy(&mut values, -ratio, &earlier.values);
        }
        own.clone()
            .zip(&mut values)
            .filter(|&(j, _)| !is_open(graph, j))
            .for_each(|(_, value)| *value = 0.0);
        let least = (HEAVY * largest(&values)).max(INDEPENDENT * before);
        if let Some(pivot) = values.iter().rposition(|value| value.abs() > least) {
            graph.grounded[own.start + pivot] = true;
            echelon.push(Echelon { block: *block, pivot, values });
        }
    }
}

/// A null vector on the levels of one effect, and the level that was grounded for it.
struct Echelon {
    block: usize,
    pivot: usize,
    values: Vec<f64>,
}

/// The `values` of an effect's levels less that of the grounded level of their class, unless a
/// class has none or several.
fn less_anchors(values: &[f64], classes: &[u32], grounded: &[bool]) -> Option<Vec<f64>> {
    let mut anchors = HashMap::new();
    for level in (0..values.len()).filter(|&level| grounded[level]) {
        if anchors.insert(classes[level], values[level]).is_some() {
            return None;
        }
    }
    values.iter().zip(classes).map(|(value, class)| Some(value - anchors.get(class)?)).collect()
}
