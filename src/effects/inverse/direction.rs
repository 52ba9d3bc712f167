//! A direction `M` in which `A` moves, and the direction `Ṡ` in which its Schur complement follows.
//!
//! With `T = [-D⁻¹B; I]`, `Ṡ = T'MT`. So a term `pq' + qp'` of `M` gives `ab' + ba'`, with the
//! *reduced* vectors `a = T'p` and `b = T'q`. Forming `Ṡ` costs one operation for each pair of
//! levels in a reduced term. A term that lies within one row of `B` stays on the pattern of `S`.

use std::ops::Range;

use crate::control::Control;
use crate::effects::schur::{Assembled, Eliminated, Schur, stack};
use crate::error::Result;
use crate::matrix::{Matrix, Pattern, Sparse, SparseBuilder};
use crate::parallel::{blocks, split};

/// The entries of a term's two vectors at one level.
#[derive(Clone, Copy)]
pub(crate) struct TermEntry {
    pub(crate) level: usize,
    pub(crate) values: [f64; 2],
}

/// A symmetric matrix over the levels: a sum of sparse terms `pq' + qp'`, and a rest that lies among
/// the levels that are not eliminated.
pub(crate) trait Direction: Sync {
    fn terms(&self) -> usize;

    /// Appends the entries of a term, in ascending order of level.
    fn read_term(&self, term: usize, entries: &mut Vec<TermEntry>);

    /// Visits the levels and values in one row of the rest, from its diagonal on.
    fn visit_rest(&self, level: usize, visit: impl FnMut(usize, f64));
}

/// How many runs to cut work into. No sum depends on the cuts.
fn run_count() -> usize {
    8 * crate::parallel::threads()
}

/// Consecutive runs of `count` terms.
pub(super) fn runs(count: usize) -> Vec<Range<usize>> {
    blocks(0..count, count.div_ceil(run_count()).max(1)).collect()
}

/// A sparse vector over the levels of `S` while it is summed.
struct Accumulator<T> {
    sums: Vec<T>,
    is_touched: Vec<bool>,
    touched: Vec<u32>,
}

impl<T: Copy + Default> Accumulator<T> {
    fn new(order: usize) -> Self {
        let sums = vec![T::default(); order];
        Self { sums, is_touched: vec![false; order], touched: Vec::new() }
    }

    #[inline(always)]
    fn at(&mut self, j: usize) -> &mut T {
        if !std::mem::replace(&mut self.is_touched[j], true) {
            self.touched.push(j as u32);
        }
        &mut self.sums[j]
    }

    /// Takes out the sums, in the order of `touched`.
    fn drain(&mut self) -> impl Iterator<Item = (usize, T)> {
        self.touched.drain(..).map(|j| {
            self.is_touched[j as usize] = false;
            (j as usize, std::mem::take(&mut self.sums[j as usize]))
        })
    }
}

/// Adds the reduced vectors of a term.
fn reduce(eliminated: &Eliminated, term: &[TermEntry], sums: &mut Accumulator<[f64; 2]>) {
    for &TermEntry { level, values: [p, q] } in term {
        let mut add = |j: usize, scale: f64| {
            let [a, b] = sums.at(j);
            *a += scale * p;
            *b += scale * q;
        };
        match eliminated.weights().get(level) {
            Some(total) => eliminated.entries(level).for_each(|(j, part)| add(j, -part / total)),
            None => add(level - eliminated.len(), 1.0),
        }
    }
}

/// The entries of `B` that reducing every term reads.
pub(super) fn count_reads(
    eliminated: &Eliminated,
    direction: &impl Direction,
    control: &Control,
) -> Result<f64> {
    let counts = eliminated.map_tasks(runs(direction.terms()), |terms| {
        let (mut entries, mut reads) = (Vec::new(), 0);
        for term in terms {
            control.check()?;
            direction.read_term(term, &mut entries);
            for entry in entries.drain(..).filter(|entry| entry.level < eliminated.len()) {
                let lengths = eliminated.links().iter().map(|link| link.table.columns(entry.level));
                reads += lengths.map(<[u32]>::len).sum::<usize>();
            }
        }
        Ok(reads)
    });
    Ok(counts.into_iter().sum::<Result<usize>>()? as f64)
}

/// The size of a reduced term.
#[derive(Clone, Copy)]
pub(super) struct TermSize {
    /// Its levels, and how many of them lie before the border.
    pub(super) levels: u32,
    pub(super) in_core: u32,
    /// The eliminated levels that it had.
    pub(super) members: u32,
}

/// Finds the size of every reduced term, and keeps none of them.
pub(super) fn measure(
    schur: &Schur,
    direction: &impl Direction,
    control: &Control,
) -> Result<Vec<TermSize>> {
    let eliminated = schur.eliminated();
    let sizes = eliminated.map_tasks(runs(direction.terms()), |terms| {
        let (mut entries, mut sums) = (Vec::new(), Accumulator::new(schur.order()));
        let size = |term| {
            control.check()?;
            direction.read_term(term, &mut entries);
            reduce(eliminated, &entries, &mut sums);
            let members = entries.drain(..).filter(|entry| entry.level < eliminated.len()).count();
            let levels = sums.touched.len() as u32;
            let in_core = sums.drain().filter(|&(j, _)| j < schur.core_order()).count();
            Ok(TermSize { levels, in_core: in_core as u32, members: members as u32 })
        };
        terms.map(size).collect::<Result<Vec<_>>>()
    });
    Ok(sizes.into_iter().collect::<Result<Vec<_>>>()?.concat())
}

/// A direction with the reduced vectors of all its terms.
pub(super) struct ReducedTerms<'a, D> {
    pub(super) direction: &'a D,
    eliminated: &'a Eliminated,
    /// Terms by the levels of `S`.
    pattern: Pattern,
    values: Vec<[f64; 2]>,
}

/// For each level of `S`, the terms that have it.
struct TermsByLevel {
    starts: Vec<usize>,
    terms: Vec<usize>,
}

impl TermsByLevel {
    fn new(pattern: &Pattern) -> Self {
        let mut starts = vec![0; pattern.cols + 1];
        pattern.indices.iter().for_each(|&j| starts[j as usize + 1] += 1);
        (0..pattern.cols).for_each(|j| starts[j + 1] += starts[j]);
        let (mut next, mut terms) = (starts.clone(), vec![0; pattern.entry_count()]);
        for term in 0..pattern.rows() {
            for &j in pattern.columns(term) {
                terms[next[j as usize]] = term;
                next[j as usize] += 1;
            }
        }
        Self { starts, terms }
    }

    fn of(&self, j: usize) -> &[usize] {
        &self.terms[self.starts[j]..self.starts[j + 1]]
    }

    /// Consecutive runs of the levels, with about as many terms in each.
    fn runs(&self) -> Vec<Range<usize>> {
        let (order, count) = (self.starts.len() - 1, run_count());
        let share = self.terms.len().div_ceil(count);
        let first = |run: usize| self.starts[..order].partition_point(|&at| at < run * share);
        let end = |run: usize| if run + 1 == count { order } else { first(run + 1) };
        (0..count).map(|run| first(run)..end(run)).collect()
    }
}

impl<'a, D: Direction> ReducedTerms<'a, D> {
    /// The memory for each entry of a reduced term, while `Ṡ` is formed.
    pub(super) const ENTRY_BYTES: f64 = 28.0;

    pub(super) fn new(
        schur: &'a Schur,
        direction: &'a D,
        sizes: &[TermSize],
        control: &Control,
    ) -> Result<Self> {
        let (eliminated, mut starts) = (schur.eliminated(), vec![0; sizes.len() + 1]);
        for (term, size) in sizes.iter().enumerate() {
            starts[term + 1] = starts[term] + size.levels as usize;
        }
        let count = starts[sizes.len()];
        let (mut indices, mut values) = (vec![0; count], vec![[0.0; 2]; count]);
        let runs = runs(sizes.len());
        let lengths = || runs.iter().map(|terms| starts[terms.end] - starts[terms.start]);
        let places = split(&mut indices, lengths()).into_iter().zip(split(&mut values, lengths()));
        let tasks = runs.iter().cloned().zip(places).collect();
        let outcomes = eliminated.map_tasks(tasks, |(terms, (indices, values))| {
            let (mut entries, mut sums) = (Vec::new(), Accumulator::new(schur.order()));
            let mut places = indices.iter_mut().zip(values);
            for term in terms {
                control.check()?;
                entries.clear();
                direction.read_term(term, &mut entries);
                reduce(eliminated, &entries, &mut sums);
                sums.touched.sort_unstable();
                for ((j, sum), (index, value)) in sums.drain().zip(&mut places) {
                    (*index, *value) = (j as u32, sum);
                }
            }
            Ok(())
        });
        outcomes.into_iter().collect::<Result<()>>()?;
        let pattern = Pattern { cols: schur.order(), starts, indices };
        Ok(Self { direction, eliminated, pattern, values })
    }

    /// The levels of a reduced term, in ascending order, and its two vectors there.
    pub(super) fn term(&self, term: usize) -> (&[u32], &[[f64; 2]]) {
        let levels = self.pattern.columns(term);
        (levels, &self.values[self.pattern.starts[term]..][..levels.len()])
    }

    /// Visits the summands in row `j` of `Ṡ`, from its diagonal on. `terms` are those that have `j`.
    #[inline(always)]
    fn visit_row(&self, j: usize, terms: &[usize], mut visit: impl FnMut(usize, f64)) {
        for &term in terms {
            let (levels, values) = self.term(term);
            let at = levels.partition_point(|&l| (l as usize) < j);
            let [own_a, own_b] = values[at];
            for (&l, [a, b]) in levels[at..].iter().zip(&values[at..]) {
                visit(l as usize, own_a * b + own_b * a);
            }
        }
        let first = self.eliminated.len();
        self.direction.visit_rest(first + j, |level, value| visit(level - first, value));
    }

    /// The upper triangle of `Ṡ`.
    pub(super) fn sum_dense(&self, control: &Control) -> Result<Matrix> {
        let (order, by_level) = (self.pattern.cols, TermsByLevel::new(&self.pattern));
        let (mut sum, runs) = (Matrix::zeros(order, order), by_level.runs());
        let parts = split(&mut sum.data, runs.iter().map(|rows| rows.len() * order));
        let tasks = runs.into_iter().zip(parts).collect();
        let outcomes = self.eliminated.map_tasks(tasks, |(rows, part)| {
            rows.zip(part.chunks_mut(order.max(1))).try_for_each(|(j, row)| {
                self.visit_row(j, by_level.of(j), |l, value| row[l] += value);
                control.check()
            })
        });
        outcomes.into_iter().collect::<Result<()>>()?;
        Ok(sum)
    }

    /// `Ṡ` on the pattern `upper` of `S`, widened by the entries that it has elsewhere.
    pub(super) fn sum_sparse(&self, upper: &Pattern, control: &Control) -> Result<Assembled> {
        let (order, by_level) = (self.pattern.cols, TermsByLevel::new(&self.pattern));
        let parts = self.eliminated.map_tasks(by_level.runs(), |rows| {
            let (mut diagonal, mut above) = (Vec::new(), SparseBuilder::new(order));
            let mut row = Accumulator::new(order);
            for j in rows {
                control.check()?;
                *row.at(j) = 0.0;
                upper.columns(j).iter().for_each(|&l| *row.at(l as usize) = 0.0);
                self.visit_row(j, by_level.of(j), |l, value| *row.at(l) += value);
                row.touched.sort_unstable();
                let mut entries = row.drain();
                diagonal.extend(entries.next().map(|(_, value)| value));
                above.push(entries);
            }
            Ok((diagonal, above))
        });
        let (diagonals, above): (Vec<_>, Vec<_>) = parts.into_iter().collect::<Result<_>>()?;
        let SparseBuilder { pattern, values } = stack(order, above);
        Ok(Assembled { diagonal: diagonals.concat(), upper: Sparse::floats(pattern, values) })
    }
}
