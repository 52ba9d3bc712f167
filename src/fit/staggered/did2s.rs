//! Gardner's two-stage estimator, with any regressors in its second stage.

use super::clusters::few_treated;
use super::two_stage::{self, Entry, FirstStage, Panel, Scored, table_of};
use crate::control::Control;
use crate::data::Frame;
use crate::design::{Design, RowBlock};
use crate::error::{Error, Result};
use crate::fit::result::Live;
use crate::fit::warnings::listed;
use crate::fit::{Fit, RowValue, fit_all};
use crate::index::Selection;
use crate::linalg::product;
use crate::model::{Model, Term, Vcov};
use crate::parallel::{BLOCK, blocks};
use crate::rows::{Rows, Sample};
use crate::variance::FEW_TREATED;

impl Model {
    /// Gardner's two-stage difference in differences. This model is fitted to the rows in which
    /// `treatment` is zero, and what it leaves of every outcome is regressed on `terms`, without a
    /// constant. Treated rows that it cannot predict are dropped and counted.
    ///
    /// The model must be clustered on one variable. The errors allow for the first stage, and have no
    /// small-sample factor. The result keeps no rows, and its levels and predictions are the first
    /// stage's.
    pub fn did2s(
        &self,
        treatment: &str,
        terms: impl IntoIterator<Item = impl Into<Term>>,
        frame: &Frame<'_>,
    ) -> Result<Fit<'static>> {
        let control = Control::default().limited_to(self.memory_limit);
        self.did2s_with(treatment, terms.into_iter().map(Into::into).collect(), frame, &control)
    }

    pub(crate) fn did2s_with(
        &self,
        treatment: &str,
        terms: Vec<Term>,
        frame: &Frame<'_>,
        control: &Control,
    ) -> Result<Fit<'static>> {
        two_stage::check(self)?;
        if terms.is_empty() || self.staggered.is_some() {
            return Err(Error::Model(
                "the second stage needs a regressor, and neither stage takes Sun and Abraham's"
                    .into(),
            ));
        }
        control.announce("indexing");
        let mut schema = Design::schema(&[self]);
        let number = schema.number(treatment);
        let rows = Rows::open(&frame.into(), schema, control)?;
        let panel = Panel::new(self, &rows, control)?;
        let treated = indicator(treatment, number, &rows, control)?;
        let untreated = panel.untreated(|row| treated[row] == 1.0);
        let first = FirstStage::new(self, frame, &panel, &untreated, control)?;
        if treated.iter().zip(&first.residuals).all(|(&d, residual)| d != 1.0 || residual.is_nan())
        {
            return Err(Error::Data(format!(
                "no row in which {treatment:?} is 1 has an outcome that the other rows can predict"
            )));
        }

        let model = Model {
            regressors: terms,
            weights: self.weights.clone(),
            memory_limit: self.memory_limit,
            ..Model::new(&self.outcome).intercept(false).vcov(Vcov::None)
        };
        let adjusted = frame.clone().with(&self.outcome, &first.residuals);
        let second = fit_all(&[model], adjusted, &control.monitor)?.remove(0);
        let residuals = second.row_values(RowValue::Residual)?;

        let is_used = |row: usize| treated[row] == 0.0 || !residuals[row].is_nan();
        let mut sample = Sample::of(&rows, 0);
        let gaps =
            (0..treated.len()).filter(|&row| !first.residuals[row].is_nan() && !is_used(row));
        sample.incomplete += gaps.count() as u64;
        add_gaps(&mut sample, &second.summary().sample, &rows);
        let mut summary = first.summary(sample, is_used);
        summary.dropped_terms.clone_from(&second.summary().dropped_terms);
        if !summary.dropped_terms.is_empty() {
            summary
                .warnings
                .push(format!("dropped as collinear: {}", listed(&summary.dropped_terms)));
        }
        let treated_rows = (0..treated.len()).filter(|&row| treated[row] == 1.0 && is_used(row));
        if (2..=FEW_TREATED as u64).contains(&panel.clusters_in(treated_rows)) {
            summary.warnings.push(few_treated(treatment));
        }
        Ok(first.conclude(summary, score(&first, &second, &residuals)?))
    }
}

/// A column of zeros and ones, by row of the frame.
fn indicator(name: &str, number: usize, rows: &Rows<'_>, control: &Control) -> Result<Vec<f64>> {
    let table = table_of(rows);
    let values = table.column(number, control)?;
    match values.iter().find(|&&value| value != 0.0 && value != 1.0) {
        None => Ok(table.to_frame_rows(values)),
        Some(other) => Err(Error::column(
            name,
            format!("must be 1 in the treated rows and 0 in the others, but holds {other}"),
        )),
    }
}

/// Adds the gaps of the columns that only the `second` stage reads.
fn add_gaps(sample: &mut Sample, second: &Sample, first: &Rows<'_>) {
    let is_new = |gap: &&(String, u64)| first.schema().columns().all(|name| name != gap.0);
    sample.missing.extend(second.missing.iter().filter(is_new).cloned());
    sample.infinite.extend(second.infinite.iter().filter(is_new).cloned());
}

fn score(first: &FirstStage<'_>, second: &Fit<'_>, residuals: &[f64]) -> Result<Scored> {
    let live = second.live("the second stage")?;
    let (entries, starts) = regressors(live, residuals)?;
    let names = second.summary().terms.clone();
    let mut sizes = vec![0.0; names.len()];
    entries.iter().for_each(|own| sizes[own.column] = own.value.abs().max(sizes[own.column]));
    let of_row =
        |row: usize, out: &mut Vec<Entry>| out.extend(&entries[starts[row]..starts[row + 1]]);
    let (sums, on_one_cluster) = first.scores(names.len(), of_row)?;

    let (root, working) = (live.regression().root.view(), &live.system().design.layout.working);
    let inverse = product(root, root.transpose()).scaled(working.in_own_units(1.0).recip());
    let values = second.coefficients().iter().map(|own| own.value).collect();
    Ok(Scored {
        names,
        values,
        sizes,
        scores: product(sums.view(), inverse.view()),
        on_one_cluster,
    })
}

/// The entries of a fit without effects or a constant, and where those of each row of the frame begin.
fn regressors(live: &Live<'_>, residuals: &[f64]) -> Result<(Vec<Entry>, Vec<usize>)> {
    let (design, table) = (&live.system().design, table_of(&live.rows));
    let layout = &design.layout;
    let mut columns = vec![Vec::new(); layout.order()];
    for (column, &variable) in live.regression().kept.iter().enumerate() {
        design.variables[variable].coordinates.iter().for_each(|&c| columns[c].push(column));
    }
    let most = table.rows * live.problem.models[live.member].regressors.len();
    let bytes = (2 * most * size_of::<Entry>()) as u64;
    live.control.reserve(bytes, "listing the second stage's regressors", "use fewer")?;

    let (mut entries, mut starts) = (Vec::new(), Vec::with_capacity(residuals.len() + 1));
    let mut block = RowBlock::new(layout, table);
    for rows in blocks(0..table.rows, BLOCK) {
        live.control.check()?;
        block.load(&Selection::Run(rows.clone()));
        for (i, row) in rows.map(|row| table.frame_row(row)).enumerate() {
            starts.resize(row + 1, entries.len());
            let keyed = layout.keyed.iter().zip(&block.keyed);
            let keyed =
                keyed.map(|(own, rows)| (own.offset + rows.codes[i] as usize, rows.scales[i]));
            let dense =
                (layout.dense_offset..layout.order()).zip(block.values.row(i).iter().copied());
            for (coordinate, value) in keyed.chain(dense).filter(|&(_, value)| value != 0.0) {
                let entry = |&column| Entry { column, value, residual: residuals[row] };
                entries.extend(columns[coordinate].iter().map(entry));
            }
        }
    }
    starts.resize(residuals.len() + 1, entries.len());
    Ok((entries, starts))
}
