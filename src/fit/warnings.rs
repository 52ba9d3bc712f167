//! What a reader of a fit's results should be told.

use super::instruments::Instrumented;
use super::result::Live;
use super::staggered::is_averaged_cell;
use super::summary::Summary;
use crate::error::Result;
use crate::index::Factor;
use crate::model::{Term, VcovKind};
use crate::rows::Sample;
use crate::variance::{Covariance, FEW_TREATED};

/// A regressor within this factor of being dropped is as likely to be rounding error as signal.
const NEARLY: f64 = 300.0;
/// The same for one of single precision, whose floor is its real rounding and has no margin.
const NEARLY_SINGLE: f64 = 10.0;
/// The relative error of an unrefined factor that is worth a warning.
const DOUBTFUL: f64 = 1e-8;
/// With fewer clusters than this, no estimator of a clustered variance can be relied on.
const FEW_CLUSTERS: u64 = FEW_TREATED as u64 + 1;
/// Staiger and Stock's rule of thumb, for the F statistics that have no critical value of their own.
const WEAK_F: f64 = 10.0;
/// A test of the instruments' rank that does not reject at this level leaves identification in doubt.
const LEVEL: f64 = 0.05;

pub(super) fn warnings(
    live: &Live<'_>,
    summary: &Summary,
    covariance: &Covariance,
) -> Result<Vec<String>> {
    let mut warnings = of_data(live, summary);
    warnings.extend(of_separation(summary));
    warnings.extend(live.problem.warnings.iter().cloned());
    warnings.extend(of_regressors(live, summary));
    warnings.extend(of_slopes(live));
    warnings.extend(of_instruments(live)?);
    warnings.extend(summary.iv.as_ref().and_then(of_weakness));
    warnings.extend(of_errors(live, summary, covariance));
    Ok(warnings)
}

pub(super) fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    const SHOWN: usize = 8;
    let names: Vec<&str> = names.into_iter().map(String::as_str).collect();
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The count and the words that agree with it.
pub(super) fn agreeing(count: u64, singular: &str, plural: &str) -> String {
    format!("{count} {}", if count == 1 { singular } else { plural })
}

pub(super) fn infinite_columns(sample: &Sample) -> Vec<String> {
    let infinite = |(name, rows): &(String, u64)| {
        let rows = agreeing(*rows, "row, which was", "rows, which were");
        format!("{name:?} is infinite in {rows} dropped")
    };
    sample.infinite.iter().map(infinite).collect()
}

fn of_data(live: &Live<'_>, summary: &Summary) -> Vec<String> {
    let mut warnings = infinite_columns(&summary.sample);
    for (f, factor) in live.rows.schema().factors.iter().enumerate() {
        if let (Factor::Column(name), Some(power)) =
            (factor, live.rows.codebook().rounded_beyond(f))
        {
            warnings.push(format!(
                "{name:?} holds floats beyond 2^{power}, where distinct ids round to one value, so \
                 levels may have merged; read it as integers or text"
            ));
        }
    }
    warnings
}

fn of_separation(summary: &Summary) -> Option<String> {
    let separated = Some(summary.sample.separated).filter(|&rows| rows > 0)?;
    let lost = summary.separated_terms();
    let consequence = match lost.is_empty() {
        true => String::new(),
        false => format!("; that leaves no estimate for {}", listed(lost)),
    };
    Some(format!(
        "the regressors and effects predict {:?} perfectly in {} dropped (separation){consequence}",
        summary.outcome,
        agreeing(separated, "row, which was", "rows, which were")
    ))
}

fn of_regressors(live: &Live<'_>, summary: &Summary) -> Vec<String> {
    let (system, regression, mut warnings) = (live.system(), live.regression(), Vec::new());
    let separated: hashbrown::HashSet<&String> = summary.separated_terms().iter().collect();
    let collinear: Vec<_> =
        summary.dropped_terms.iter().filter(|own| !separated.contains(own)).collect();
    if !collinear.is_empty() {
        warnings.push(format!("dropped as collinear: {}", listed(collinear)));
    }
    let is_weak = |&j: &usize| {
        let variable = regression.kept[j];
        let margin =
            if system.design.variables[variable].is_single { NEARLY_SINGLE } else { NEARLY };
        1.0 / regression.root[(j, j)].abs() < margin * system.floors[variable]
    };
    let weak: Vec<_> =
        (0..summary.terms.len()).filter(is_weak).map(|j| &summary.terms[j]).collect();
    if !weak.is_empty() {
        warnings.push(format!(
            "nearly collinear, so rounding in the data may decide the estimates: {}",
            listed(weak)
        ));
    }
    if let Some(doubt) = system.doubt.filter(|&doubt| doubt > DOUBTFUL) {
        warnings.push(format!(
            "the regressors are ill-conditioned and too many to refine; expect relative errors \
             near {doubt:.0e}"
        ));
    }
    warnings
}

fn of_slopes(live: &Live<'_>) -> Vec<String> {
    let (design, vanished) = (&live.system().design, live.system().effects.analysis().vanished());
    let warning = |&block: &usize| {
        let slopes = &design.layout.keyed[block];
        let count = vanished.get(slopes.range())?.iter().filter(|&&vanishes| vanishes).count();
        (count > 0).then(|| {
            format!(
                "{} no slope in {:?}: the variable is constant there, or collinear with the \
                 level's other slopes",
                agreeing(count as u64, "level has", "levels have"),
                slopes.name(live.rows.schema())
            )
        })
    };
    design.listed.iter().filter_map(warning).collect()
}

fn of_instruments(live: &Live<'_>) -> Result<Vec<String>> {
    let (system, model) = (live.system(), &live.problem.models[live.member]);
    let Some(first) = &live.regression().stages else { return Ok(Vec::new()) };
    let mut warnings = Vec::new();
    for &variable in &first.roles.endogenous {
        if first.regression(system, variable, &live.control)?.is_exact {
            warnings.push(format!(
                "the instruments determine {:?} exactly, so it is its own instrument and is in \
                 effect treated as exogenous",
                system.design.variables[variable].name
            ));
        }
    }
    let holds = |term: &Term, inner: &Term| {
        inner.sources().all(|source| term.sources().any(|own| own == source))
    };
    for term in model.regressors.iter().chain(&model.instruments) {
        if let Some(endogenous) = model.endogenous.iter().find(|inner| holds(term, inner)) {
            warnings.push(format!(
                "{:?} is treated as exogenous, but is made from the columns of the endogenous {:?}; \
                 if it is endogenous too, list it so and give it an instrument",
                term.name(),
                endogenous.name()
            ));
        }
    }
    Ok(warnings)
}

fn of_weakness(iv: &Instrumented) -> Option<String> {
    let (name, statistic, least) = match (iv.effective_f, iv.kleibergen_paap) {
        (Some(effective), _) => ("effective", effective.statistic, effective.critical_value),
        (None, Some(robust)) => ("Kleibergen-Paap", robust.statistic, WEAK_F),
        (None, None) => ("Cragg-Donald", iv.cragg_donald?.statistic, WEAK_F),
    };
    let is_in_doubt =
        iv.kleibergen_paap.or(iv.cragg_donald).is_some_and(|test| test.p_value > LEVEL);
    let doubt = match iv.first_stage.len() {
        _ if !is_in_doubt => "",
        1 => ", and the model may not be identified at all",
        _ => ", and the model may not be identified at all, whatever each first stage's F is",
    };
    (statistic < least).then(|| {
        format!(
            "the instruments are weak: the {name} F is {statistic:.2}, below {least:.1}{doubt}; the \
             estimates may be biased and their intervals too narrow, so use anderson_rubin"
        )
    })
}

fn of_errors(live: &Live<'_>, summary: &Summary, covariance: &Covariance) -> Vec<String> {
    let Summary { outcome, terms, inference, .. } = summary;
    let (system, regression, estimator) = (live.system(), live.regression(), &inference.name);
    if summary.df_resid == 0 {
        return vec![format!(
            "{} no degrees of freedom, so there are no standard errors",
            agreeing(summary.nobs, "observation leaves", "observations leave")
        )];
    }
    if live.sandwich().lacks_noise() {
        let cause = match live.glm.is_none() && system.absorbs(regression.outcome) {
            true if system.norms[regression.outcome].centred == 0.0 => {
                format!("{outcome:?} is constant")
            }
            true => format!("the effects absorb {outcome:?}"),
            false => format!("the model fits {outcome:?} exactly"),
        };
        let of_terms =
            if terms.is_empty() { String::new() } else { format!(" for {}", listed(terms)) };
        return vec![format!(
            "{cause}: the residuals are rounding error, so there are no standard errors{of_terms}"
        )];
    }

    let mut warnings = Vec::new();
    if let Some(names) = named(live, terms, covariance.degenerate.iter()) {
        warnings.push(format!(
            "the {estimator} variance is zero by construction, or lost in rounding, so there is no \
             standard error for {names}"
        ));
    }
    if covariance.indefinite {
        let kind = if inference.cutoff.is_some() { "Conley" } else { "multi-way" };
        let consequence = match inference.clipped {
            true => "negative eigenvalues were set to zero, and a term left with no variance",
            false => "it is left as computed, and a term with a negative variance",
        };
        warnings.push(format!(
            "the {kind} covariance was not positive semi-definite: {consequence} has no standard error"
        ));
    }
    if inference.unit_leverage > 0 {
        warnings.push(format!(
            "{} a leverage of one, and {estimator} leaves such rows out",
            agreeing(inference.unit_leverage, "row has", "rows have")
        ));
    }
    warnings.extend(of_clusters(live, summary, covariance));
    warnings
}

/// The terms at these positions, if there are any but a staggered treatment's cells.
fn named<'a>(
    live: &Live<'_>,
    terms: &[String],
    positions: impl Iterator<Item = &'a usize>,
) -> Option<String> {
    let names = positions.map(|&j| &terms[j]).filter(|term| !is_averaged_cell(live, term));
    Some(listed(names)).filter(|names| !names.is_empty())
}

/// Of too few independent draws: clusters, periods or neighbourhoods.
fn of_clusters(live: &Live<'_>, summary: &Summary, covariance: &Covariance) -> Vec<String> {
    let Summary { terms, inference, .. } = summary;
    let (estimator, mut warnings) = (&inference.name, Vec::new());
    let with_errors = |found: &[usize]| {
        named(live, terms, found.iter().filter(|j| !covariance.degenerate.contains(j)))
    };
    if let Some(names) = with_errors(&covariance.on_one_cluster) {
        warnings.push(format!(
            "a coefficient rests on a single cluster, whose own noise {estimator} cannot see: \
             {names}; its standard error is too small, so judge it against placebo estimates that \
             put each other cluster in that one's place"
        ));
    }
    let is_one_way = live.estimator.method.cluster_variables().len() == 1;
    let has_remedies = is_one_way && summary.glm.is_none() && summary.iv.is_none();
    let scarce: Vec<_> = inference.clusters.iter().filter(|own| own.1 < FEW_CLUSTERS).collect();
    if let Some(names) = with_errors(&covariance.on_few_clusters).filter(|_| scarce.is_empty()) {
        let advice = if has_remedies { ", so use CRV2 or wildboottest" } else { "" };
        warnings.push(format!(
            "a regressor has few treated clusters, being constant outside {FEW_TREATED} or fewer: \
             {names}; its {estimator} standard error is too small{advice}"
        ));
    }
    // Newey-West sums within units, so its periods are not its independent draws.
    for (name, count) in scarce.iter().filter(|_| live.estimator.kind != VcovKind::NeweyWest) {
        let what = if inference.lag.is_some() { "periods" } else { "clusters" };
        let advice =
            if has_remedies { "; try wildboottest, with CRV1 and Webb's weights" } else { "" };
        warnings.push(format!(
            "{name:?} has only {count} {what}, too few for {estimator} errors to be reliable{advice}"
        ));
    }
    let share = live.estimator.method.places().map(|places| places.share_of_pairs());
    if let Some(share) = share.filter(|share| share.recip() < FEW_CLUSTERS as f64) {
        warnings.push(format!(
            "the cutoff joins about {:.0}% of all pairs of places, which leaves too few independent \
             areas for Conley errors to be reliable",
            100.0 * share
        ));
    }
    warnings
}
