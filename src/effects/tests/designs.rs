//! Rows of levels with weights, and the block and right-hand sides that they give.

use std::collections::BTreeMap;

use crate::control::Control;
use crate::effects::{Effects, EffectsMatrix, SelectedInverse};
use crate::matrix::{Matrix, Sparse, SparseBuilder};
use crate::model::Solver;
use crate::random::jitter;

pub(super) struct Design {
    pub(super) name: String,
    pub(super) sizes: Vec<usize>,
    pub(super) rows: Vec<Vec<usize>>,
    pub(super) weights: Vec<f64>,
    pub(super) references: Vec<u32>,
}

fn uniform(row: usize, stream: usize) -> f64 {
    jitter(row, stream) / 12f64.sqrt() + 0.5
}

fn draw(row: usize, stream: usize, size: usize) -> usize {
    (uniform(row, stream) * size as f64) as usize
}

impl Design {
    /// Keeps the levels that occur, and puts the largest effect first.
    pub(super) fn new(name: impl Into<String>, rows: impl Iterator<Item = Vec<usize>>) -> Self {
        let rows: Vec<Vec<usize>> = rows.collect();
        let mut effects: Vec<(usize, Vec<usize>)> = (0..rows[0].len())
            .map(|e| {
                let mut levels: Vec<usize> = rows.iter().map(|row| row[e]).collect();
                levels.sort_unstable();
                levels.dedup();
                (e, levels)
            })
            .collect();
        effects.sort_by_key(|(_, levels)| std::cmp::Reverse(levels.len()));
        let code = |row: &Vec<usize>| {
            effects.iter().map(|(e, levels)| levels.binary_search(&row[*e]).unwrap()).collect()
        };
        let sizes: Vec<usize> = effects.iter().map(|(_, levels)| levels.len()).collect();
        Self {
            name: name.into(),
            references: sizes.iter().map(|&size| draw(rows.len(), size, size) as u32).collect(),
            weights: vec![1.0; rows.len()],
            rows: rows.iter().map(code).collect(),
            sizes,
        }
    }

    pub(super) fn random(seed: u64, rows: usize, sizes: &[usize]) -> Self {
        let row = |i| (8 * seed as usize..).zip(sizes).map(|(e, &size)| draw(i, e, size)).collect();
        Self::new(format!("{rows} rows of {sizes:?}, seed {seed}"), (0..rows).map(row))
    }

    /// Each year every worker is at one of the `reach` firms that follow its home on a ring.
    pub(super) fn panel(
        seed: usize,
        workers: usize,
        firms: usize,
        years: usize,
        reach: usize,
    ) -> Self {
        let row = |i: usize| vec![i / years, (i / years + draw(i, seed, reach)) % firms, i % years];
        Self::new("a panel", (0..workers * years).map(row))
    }

    /// Markets of `firms` each. With `linked`, a few workers join each market to the next. With
    /// `aged`, a further effect has a trend that the others explain, though the pattern hides it.
    pub(super) fn markets(count: usize, firms: usize, linked: bool, aged: bool) -> Self {
        let row = |i: usize| {
            let (worker, crosses) = (i / 4, linked && i.is_multiple_of(194));
            let market = (worker + usize::from(crosses)) % count;
            let (firm, year) = (market * firms + draw(i, 0, firms), draw(i, 1, 3));
            [worker, firm, year].into_iter().chain(aged.then_some(firm % 4 + year)).collect()
        };
        Self::new("markets", (0..6 * count * firms).map(row))
    }

    /// Pupils, who seldom change school; teachers, who all but never do; and school-years.
    pub(super) fn schools(count: usize) -> Self {
        let row = |i: usize| {
            let (pupil, year) = (i / 3, draw(i / 3, 0, 4) + i % 3);
            let school = if uniform(i, 1) < 0.01 { draw(i, 2, count) } else { pupil % count };
            let staff = if uniform(i, 3) < 0.002 { draw(i, 4, count) } else { school };
            vec![pupil, 8 * staff + draw(i, 5, 8), 6 * school + year]
        };
        Self::new("schools", (0..240 * count).map(row))
    }

    /// Islands, each with ages, periods and cohorts of its own, and so with a hidden trend.
    pub(super) fn islands_of_cohorts(count: usize) -> Self {
        let island = Self::cohorts(4, 3);
        let copy = |c: usize| {
            island.rows.iter().map(move |row| row.iter().map(|level| 8 * c + level).collect())
        };
        Self::new("islands of cohorts", (0..count).flat_map(copy))
    }

    /// Firms in a line, each linked to the next by one worker.
    pub(super) fn chain(firms: usize) -> Self {
        let movers = (0..firms - 1).flat_map(|i| [vec![i, i], vec![i, i + 1]]);
        let stayers = (0..2 * firms).map(|i| vec![firms + i / 2, i / 2]);
        Self::new("a chain", movers.chain(stayers))
    }

    pub(super) fn cohorts(ages: usize, periods: usize) -> Self {
        let row = |i: usize| vec![i / periods, i % periods, ages + i % periods - i / periods];
        Self::new("cohorts", (0..ages * periods).map(row))
    }

    /// Gives the rows weights whose logarithms are uniform between those of 1 and `spread`.
    pub(super) fn weighted(mut self, spread: f64) -> Self {
        self.weights = (0..self.rows.len()).map(|i| spread.powf(uniform(i, 99))).collect();
        self.name += &format!(", weights to {spread}");
        self
    }

    pub(super) fn starts(&self) -> Vec<usize> {
        (0..=self.sizes.len()).map(|e| self.sizes[..e].iter().sum()).collect()
    }

    /// Each row's coordinates and weight.
    pub(super) fn coordinates(&self) -> impl Iterator<Item = (Vec<usize>, f64)> {
        let starts = self.starts();
        let shift =
            move |row: &Vec<usize>| row.iter().zip(&starts).map(|(j, start)| start + j).collect();
        self.rows.iter().map(shift).zip(self.weights.iter().copied())
    }

    pub(super) fn matrix(&self) -> EffectsMatrix {
        let (mut weights, mut tables) = (Vec::new(), Vec::new());
        for (a, &size) in self.sizes.iter().enumerate() {
            let mut totals = vec![0.0; size];
            self.rows.iter().zip(&self.weights).for_each(|(row, weight)| totals[row[a]] += weight);
            weights.push(totals);
            for (b, &cols) in self.sizes.iter().enumerate().skip(a + 1) {
                let mut cells = vec![BTreeMap::new(); size];
                for (row, weight) in self.rows.iter().zip(&self.weights) {
                    *cells[row[a]].entry(row[b]).or_insert(0.0) += weight;
                }
                let mut table = SparseBuilder::new(cols);
                cells.into_iter().for_each(|row| table.push(row));
                tables.push(if table.values.iter().all(|&value| value == f64::from(value as u8)) {
                    let counts = table.values.iter().map(|&value| value as u8).collect();
                    Sparse::counts(table.pattern, counts)
                } else {
                    table.finish()
                });
            }
        }
        EffectsMatrix::new(weights, tables)
    }

    /// `F'W y`, for `y(row, its coordinates, column)`.
    pub(super) fn sums(&self, columns: usize, y: impl Fn(usize, &[usize], usize) -> f64) -> Matrix {
        let mut sums = Matrix::zeros(self.sizes.iter().sum(), columns);
        for (i, (levels, weight)) in self.coordinates().enumerate() {
            for k in 0..columns {
                let value = weight * y(i, &levels, k);
                levels.iter().for_each(|&j| sums[(j, k)] += value);
            }
        }
        sums
    }

    /// Noise, except that the second column is constant within the levels of the first effect.
    pub(super) fn rhs(&self, columns: usize) -> Matrix {
        self.sums(columns, |i, levels, k| {
            jitter(levels.first().filter(|_| k == 1).map_or(i, |&g| g), 50 + k)
        })
    }

    pub(super) fn solve(&self, rhs: &Matrix, solver: Solver) -> (Effects, Matrix) {
        Effects::analyse(self.matrix(), &self.references, rhs, solver, &Control::default())
            .unwrap_or_else(|error| panic!("{solver:?} on {}: {error}", self.name))
    }
}

/// The coordinates and value of each stored entry.
pub(super) fn entries(inverse: &SelectedInverse) -> impl Iterator<Item = (usize, usize, f64)> {
    let start = |e: usize| inverse.diagonal[..e].iter().map(Vec::len).sum::<usize>();
    let effects = inverse.diagonal.len();
    let pairs = (0..effects).flat_map(move |a| (a + 1..effects).map(move |b| (start(a), start(b))));
    let above = pairs.zip(&inverse.tables).flat_map(|((top, left), table)| {
        (0..table.rows())
            .flat_map(move |i| table.entries(i).map(move |(l, value)| (top + i, left + l, value)))
    });
    inverse.diagonal.iter().flatten().enumerate().map(|(j, &value)| (j, j, value)).chain(above)
}
