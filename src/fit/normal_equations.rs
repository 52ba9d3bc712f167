//! X'WX and X'Wy of the regression on explicit indicators, and how sparse they are.

use super::result::Fit;
use crate::design::Layout;
use crate::error::{Error, Result};
use crate::normal::{CrossProducts, Gram, NonZeros};

/// The normal equations, with a column for each of the fit's [`parameters`](Fit::parameters).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NormalEquations {
    /// The columns' names.
    pub names: Vec<String>,
    /// The non-zero entries of X'WX as row, column and value: both triangles, sorted.
    pub xtx: Vec<(u32, u32, f64)>,
    /// X'Wy.
    pub xty: Vec<f64>,
    /// The share of the entries of X that are not zero.
    pub matrix_density: f64,
    /// The share of the operations of a dense X'X that have no zero operand.
    pub operation_density: f64,
}

impl Fit<'_> {
    /// The normal equations of the columns as the user gave them. This reads the rows twice.
    pub fn normal_equations(&self) -> Result<NormalEquations> {
        let (live, parameters) = (self.live("the normal equations")?, &self.estimates.parameters);
        if live.glm.is_some() {
            return Err(Error::Model("a generalised model has no normal equations".into()));
        }
        live.control.announce("building the normal equations");
        let design = &live.system().design;
        let mut layout = design.layout.reported();
        layout.working.exponent = 0;
        layout.dense.iter_mut().for_each(|product| product.shift = 0.0);

        let (mut names, mut members) = (Vec::new(), vec![Vec::new(); layout.order()]);
        let mut column = |name: String, coordinates: &[usize]| {
            coordinates.iter().for_each(|&c| members[c].push(names.len() as u32));
            names.push(name);
        };
        if layout.has_indicators() {
            column("Intercept".to_owned(), &[layout.dense_offset]);
        }
        for variable in live.regression().kept.iter().map(|&j| &design.variables[j]) {
            column(variable.name.clone(), &variable.coordinates);
        }
        for (name, level) in
            parameters.listed.iter().flat_map(|&block| parameters.free_levels(block))
        {
            column(name, &[level]);
        }

        let gather = |gram: &Gram| {
            let bytes = 48 * gram.table_entries() as u64;
            live.control.reserve(bytes, "listing the normal equations", "fit fewer levels")?;
            Ok(entries(gram, &layout, &members))
        };
        let counts = gather(&live.rows.run(&NonZeros(layout.clone()), &live.control)?)?;
        let (n, p) = (self.summary().nobs as f64, names.len() as f64);
        let matrix_density =
            counts.iter().filter(|e| e.0 == e.1).map(|e| e.2).sum::<f64>() / (n * p);
        // An entry with m rows in common takes m products and m - 1 sums.
        let operation_density =
            counts.into_iter().map(|e| 2.0 * e.2 - 1.0).sum::<f64>() / ((2.0 * n - 1.0) * p * p);

        let gram = live.rows.run(&CrossProducts(layout.clone()), &live.control)?;
        let (outcome, mut xty) =
            (design.variables[live.regression().outcome].coordinates[0], vec![0.0; names.len()]);
        gram.for_each(&layout, |i, j, value| {
            members[i]
                .iter()
                .filter(|_| j == outcome)
                .for_each(|&column| xty[column as usize] += value);
        });
        Ok(NormalEquations { names, xtx: gather(&gram)?, xty, matrix_density, operation_density })
    }
}

/// The entries by column, where `members` lists the columns that each coordinate is part of.
fn entries(gram: &Gram, layout: &Layout, members: &[Vec<u32>]) -> Vec<(u32, u32, f64)> {
    let mut entries = Vec::new();
    gram.for_each(layout, |i, j, value| {
        entries.extend(
            members[i].iter().flat_map(|&row| members[j].iter().map(move |&col| (row, col, value))),
        );
    });
    entries.sort_by_key(|entry| (entry.0, entry.1));
    entries.dedup_by(|next, kept| {
        let same = (next.0, next.1) == (kept.0, kept.1);
        kept.2 += if same { next.2 } else { 0.0 };
        same
    });
    entries.retain(|entry| entry.2 != 0.0);
    entries
}
