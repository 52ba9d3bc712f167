//! Sums for only those clusters that some rows meet, each under a key that every machine shares.

use serde::{Deserialize, Serialize};

use super::table::Table;
use crate::control::Control;
use crate::data::Column;
use crate::error::Result;
use crate::index::{Codes, Key, index_column, with_codes};
use crate::matrix::{Matrix, Sparse, SparseBuilder};
use crate::parallel::add;

/// The clusters that a batch meets.
pub(crate) struct Met {
    /// A factor that was added to the batch, and that numbers these clusters alone.
    pub(crate) factor: usize,
    pub(crate) keys: Vec<Key>,
}

impl Met {
    /// Those of `factor`.
    pub(super) fn add_to(table: &mut Table<'_>, factor: usize, control: &Control) -> Result<Self> {
        let column = with_codes!(&table.codes[factor], codes => Column::from(codes));
        let (codes, occurring, _) = index_column("", &column, control)?;
        let key = |at| {
            let code = occurring.label(at).number().expect("codes are numbers");
            table.key(factor, code as usize)
        };
        let keys = (0..occurring.len()).map(key).collect();
        table.codes.push(codes);
        Ok(Self { factor: table.codes.len() - 1, keys })
    }
}

/// A row for each key, in a dense matrix and in any number of sparse ones.
#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterRows {
    pub(crate) keys: Vec<Key>,
    pub(crate) dense: Matrix,
    pub(crate) tables: Vec<Sparse>,
}

/// Where a key has a row.
#[derive(Clone, Copy)]
struct Place {
    key: Key,
    term: usize,
    row: usize,
}

impl ClusterRows {
    pub(super) fn bytes(&self) -> u64 {
        let own = size_of_val(&self.keys[..]) + size_of_val(&self.dense.data[..]);
        own as u64 + self.tables.iter().map(Sparse::bytes).sum::<u64>()
    }

    /// The sum of one or more `terms`, for the keys that are `kept`, in ascending order of those.
    pub(super) fn sum(terms: &[Self], kept: impl Fn(Key) -> bool) -> Self {
        let mut places = Vec::new();
        for (term, rows) in terms.iter().enumerate() {
            let own = rows.keys.iter().enumerate().filter(|(_, key)| kept(**key));
            places.extend(own.map(|(row, &key)| Place { key, term, row }));
        }
        // This merges the terms that are sorted already, and fixes the order of adding.
        places.sort_by_key(|place| place.key);
        let clusters = || places.chunk_by(|a, b| a.key == b.key);

        let keys: Vec<Key> = clusters().map(|places| places[0].key).collect();
        let mut dense = Matrix::zeros(keys.len(), terms[0].dense.cols);
        for (cluster, places) in clusters().enumerate() {
            for place in places {
                add(dense.row_mut(cluster), terms[place.term].dense.row(place.row));
            }
        }
        let table = |(t, first): (usize, &Sparse)| {
            let (mut table, mut entries) = (SparseBuilder::new(first.cols), Vec::new());
            for places in clusters() {
                entries.clear();
                entries
                    .extend(places.iter().flat_map(|at| terms[at.term].tables[t].entries(at.row)));
                entries.sort_by_key(|&(column, _)| column);
                let cells = entries.chunk_by(|a, b| a.0 == b.0);
                table.push(cells.map(|cell| (cell[0].0, cell.iter().map(|entry| entry.1).sum())));
            }
            table.finish()
        };
        Self { keys, dense, tables: terms[0].tables.iter().enumerate().map(table).collect() }
    }
}
