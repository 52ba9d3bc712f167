//! `A` with a ridge that draws one effect's levels towards the means of their groups.
//!
//! The penalty `λ Σ (ψ_j - μ_c)²`, with a free μ for each group, is the sum of squares of further
//! rows whose outcome is zero. So the penalised matrix is again that of some effects, and every
//! solver takes it as it is. Each μ is a new level, the group's *hub*.
//!
//! | The effect is | Each of its levels gets | The hubs join |
//! | --- | --- | --- |
//! | the eliminated one | a row of weight λ, with its hub | the second effect |
//! | any other | a new eliminated level with two rows of weight 2λ: one at itself, one at its hub | the effect itself |
//!
//! In the other effects these rows have the reference, which cancels. `S` gains only the hubs' rows.

use std::ops::Range;

use super::matrix::{EffectsMatrix, pairs};
use super::solve::Effects;
use crate::control::Control;
use crate::error::Result;
use crate::matrix::{Matrix, Sparse, SparseBuilder};
use crate::random::jitter;

pub(crate) struct Ridge {
    pub(crate) effects: Effects,
    /// For each effect of `A`, the coordinates that its levels have here.
    pub(crate) places: Vec<Range<usize>>,
    rows: Rows,
}

/// The further rows.
struct Rows {
    /// For each effect, each row's level.
    codes: Vec<Vec<u32>>,
    weight: f64,
}

impl Rows {
    /// For effects of these `sizes`, of which there are at least two.
    fn new(sizes: &[usize], references: &[u32], effect: usize, hubs: &[u32], ridge: f64) -> Self {
        let copies = if effect == 0 { 1 } else { 2 };
        let mut codes: Vec<Vec<u32>> =
            references.iter().map(|&reference| vec![reference; copies * hubs.len()]).collect();
        let levels = 0..hubs.len() as u32;
        let hubs_after = |e: usize| hubs.iter().map(move |hub| sizes[e] as u32 + hub);
        if effect == 0 {
            codes[0] = levels.collect();
            codes[1] = hubs_after(1).collect();
        } else {
            let links = levels.clone().map(|level| sizes[0] as u32 + level);
            codes[0] = links.clone().chain(links).collect();
            codes[effect] = levels.chain(hubs_after(effect)).collect();
        }
        Self { codes, weight: copies as f64 * ridge }
    }

    fn for_each(&self, penalised: &EffectsMatrix, mut visit: impl FnMut(usize, usize)) {
        for (codes, levels) in self.codes.iter().zip(penalised.ranges()) {
            (0..).zip(codes).for_each(|(row, &code)| visit(row, levels.start + code as usize));
        }
    }

    /// The `weights` of an effect's levels with these rows.
    fn added_to_weights(&self, effect: usize, weights: &[f64]) -> Vec<f64> {
        let codes = &self.codes[effect];
        let size = codes.iter().max().map_or(0, |&last| last as usize + 1).max(weights.len());
        let mut rows = vec![0.0; size];
        codes.iter().for_each(|&code| rows[code as usize] += 1.0);
        let own = weights.iter().chain(std::iter::repeat(&0.0));
        rows.iter().zip(own).map(|(rows, own)| own + rows * self.weight).collect()
    }

    /// The `table` of two effects with these rows, which give it a new `shape`.
    fn added_to_table(&self, (a, b): (usize, usize), table: &Sparse, shape: [usize; 2]) -> Sparse {
        let mut cells: Vec<(u32, u32)> =
            self.codes[a].iter().copied().zip(self.codes[b].iter().copied()).collect();
        cells.sort_unstable();
        let mut cells = cells.chunk_by(|left, right| left == right).peekable();
        let (mut sum, mut further) = (SparseBuilder::new(shape[1]), SparseBuilder::new(shape[1]));
        for i in 0..shape[0] {
            sum.push((i < table.rows()).then(|| table.entries(i)).into_iter().flatten());
            let in_row = std::iter::from_fn(|| cells.next_if(|cell| cell[0].0 as usize == i));
            further.push(in_row.map(|cell| (cell[0].1 as usize, cell.len() as f64 * self.weight)));
        }
        let mut sum = Sparse::floats(sum.pattern, sum.values);
        sum.add(Sparse::floats(further.pattern, further.values));
        sum
    }
}

/// A lone effect, with a constant as its second.
fn with_constant(weights: &[f64]) -> EffectsMatrix {
    let mut table = SparseBuilder::new(1);
    weights.iter().for_each(|&weight| table.push([(0, weight)]));
    let both = vec![weights.to_vec(), vec![weights.iter().sum()]];
    EffectsMatrix::new(both, vec![Sparse::floats(table.pattern, table.values)])
}

impl Ridge {
    /// With the penalty `ridge` on one `effect`. `hubs` has each of its levels' group, from zero up.
    pub(crate) fn new(
        plain: &Effects,
        references: &[u32],
        (effect, hubs): (usize, &[u32]),
        ridge: f64,
        control: &Control,
    ) -> Result<Self> {
        let own = plain.matrix();
        let bytes = own.tables().map(|table| table.bytes_as_floats()).sum::<u64>()
            + (64 * own.effects() * hubs.len()) as u64;
        control.reserve(bytes, "joint shrinkage", "shrink level by level")?;
        let constant = (own.effects() == 1).then(|| with_constant(own.weights(0)));
        let matrix = constant.as_ref().unwrap_or(own);
        let mut references = references.to_vec();
        references.resize(matrix.effects(), 0);

        let effects = 0..matrix.effects();
        let sizes: Vec<usize> = effects.clone().map(|e| matrix.weights(e).len()).collect();
        let rows = Rows::new(&sizes, &references, effect, hubs, ridge);
        let weights: Vec<Vec<f64>> =
            effects.map(|e| rows.added_to_weights(e, matrix.weights(e))).collect();
        let table = |(a, b): (usize, usize)| {
            control.check()?;
            let shape = [weights[a].len(), weights[b].len()];
            Ok(rows.added_to_table((a, b), matrix.table(a, b), shape))
        };
        let tables = pairs(weights.len()).map(table).collect::<Result<_>>()?;
        let penalised = EffectsMatrix::new(weights, tables);
        let starts = penalised.ranges().map(|levels| levels.start);
        let places = starts.zip(&sizes[..own.effects()]).map(|(at, size)| at..at + size).collect();

        // The first solve shows how hard the system is, so its right-hand side is a typical one.
        let mut sums = Matrix::zeros(penalised.levels(), 1);
        rows.for_each(&penalised, |row, level| sums.data[level] += jitter(row, 0));
        let asked = plain.analysis().asked;
        let (effects, _) = Effects::analyse(penalised, &references, &sums, asked, control)?;
        Ok(Self { effects, places, rows })
    }

    /// The weight of each further row.
    pub(crate) fn row_weight(&self) -> f64 {
        self.rows.weight
    }

    /// Calls `visit` with the number of each further row, and each of its coordinates.
    pub(crate) fn for_each_row(&self, visit: impl FnMut(usize, usize)) {
        self.rows.for_each(self.effects.matrix(), visit);
    }
}
