//! The degrees of freedom of CRV2: Satterthwaite's for one combination, and for several those of
//! Pustejovsky and Tipton's approximate Hotelling test.
//!
//! Under iid normal errors, entry (s, t) of the estimated covariance of q combinations is a quadratic
//! form in the clusters' scores. With aᵢ the weights of cluster i's residuals, Tᵢ = Uᵢ'aᵢ their
//! loadings on the parameters and Σ the inverse of X'WX, those scores have the q-by-q covariances
//!
//! ```text
//! Bᵢⱼ = δᵢⱼ aᵢ'aᵢ - Tᵢ'Σ Tⱼ
//! ```
//!
//! Once the combinations are scaled so that `Σᵢ Bᵢᵢ = I`, the Wishart matrix with the same total
//! variance has `q (q + 1) / Σᵢⱼ [tr(Bᵢⱼ²) + tr(Bᵢⱼ)²]` degrees of freedom. The sum over pairs of
//! clusters is taken as it stands, or over pairs of parameters if those are fewer.
//!
//! Either way is quadratic. But with `W = Σᵢ (tᵢₛ tᵢₜ' + tᵢₜ tᵢₛ') / 2` that sum is twice the sum of
//! `tr(Σ W Σ W)` over s and t. Where the largest effect is nested in the clusters, the derivative of
//! the inverse gives each trace for a few times the cost of the factor.

use std::ops::Range;

use faer::MatRef;

use super::meat::{Meat, SparseScores};
use super::sandwich::Sandwich;
use crate::effects::{Direction, TABLE_ENTRY, TermEntry, sandwich_trace, solve_cost};
use crate::error::Result;
use crate::linalg::{cholesky_dropping, invert_upper, product};
use crate::matrix::{Matrix, Pattern, Sparse, axpy, dot};
use crate::parallel::{blocks, map};
use crate::thresholds::Threshold;

/// The columns that are solved for at a time.
const WIDTH: usize = 32;
/// Solves that take less than this, in nanoseconds, are not worth replacing by a derivative.
const TRIFLING: Threshold = Threshold::new(10_000_000);
/// How many times as long as the solves a derivative may take.
const ALLOWANCE: Threshold = Threshold::new(1).lowered_to(1_000_000);
/// The pairs of combinations whose squares are held at a time. It cannot follow the threads, since
/// the room for them decides how the sum is taken.
const PAIRS_AT_ONCE: usize = 8;

/// The clusters' loadings, for several combinations.
pub(super) struct Loadings {
    combinations: usize,
    /// The levels that each cluster meets.
    levels: Pattern,
    /// Each cluster's T: a row for each of its levels and then for each whitened slope.
    values: Vec<f64>,
    /// By combination, the sums over clusters of `Bᵢᵢ`, and of its square less that of `Tᵢ'Σ Tᵢ`.
    traces: Vec<f64>,
    squares: Vec<f64>,
    /// For a joint test, each cluster's `aᵢ'aᵢ` and `Tᵢ'Σ Tᵢ`.
    own_terms: Option<Vec<[Matrix; 2]>>,
}

impl Loadings {
    pub(super) fn new(combinations: usize, jointly: bool) -> Self {
        Self {
            combinations,
            levels: Pattern::empty(0, 0),
            values: Vec::new(),
            traces: vec![0.0; combinations],
            squares: vec![0.0; combinations],
            own_terms: jointly.then(Vec::new),
        }
    }

    /// Adds a cluster. `transposed` is T', and `a` is in the basis in which the cluster's part of the
    /// hat matrix is diagonal, with these `leverages`.
    pub(super) fn push(
        &mut self,
        levels: &[u32],
        transposed: MatRef<f64>,
        a: &Matrix,
        leverages: &[f64],
    ) {
        self.levels.indices.extend(levels);
        self.levels.starts.push(self.levels.indices.len());
        transposed.col_iter().for_each(|row_of_t| self.values.extend(row_of_t.iter()));
        let (own, fitted) = (a.squares(|_| 1.0), a.squares(|i| leverages[i]));
        for j in 0..self.combinations {
            self.traces[j] += own[j] - fitted[j];
            self.squares[j] += (own[j] - fitted[j]).powi(2) - fitted[j].powi(2);
        }
        if let Some(own_terms) = &mut self.own_terms {
            let weighted = Matrix::from_fn(a.rows, a.cols, |i, j| leverages[i] * a[(i, j)]);
            own_terms.push([a, &weighted].map(|right| product(a.view().transpose(), right.view())));
        }
    }

    /// Adds the clusters that follow these.
    pub(super) fn append(&mut self, other: Self) {
        let before = self.levels.entry_count();
        self.levels.starts.extend(other.levels.starts[1..].iter().map(|end| before + end));
        self.levels.indices.extend(other.levels.indices);
        self.values.extend(other.values);
        axpy(&mut self.traces, 1.0, &other.traces);
        axpy(&mut self.squares, 1.0, &other.squares);
        if let (Some(own), Some(other)) = (&mut self.own_terms, other.own_terms) {
            own.extend(other);
        }
    }

    /// Satterthwaite's degrees of freedom of each combination.
    pub(super) fn dfs(&self, sandwich: &Sandwich<'_>) -> Result<Vec<f64>> {
        let stack = Stack::new(self, sandwich);
        let df = |j: usize| {
            let across = stack.single_norm(self.all_rows().subcols(j, 1))?;
            Ok(self.traces[j].powi(2) / (self.squares[j] + across))
        };
        (0..self.combinations).map(df).collect()
    }

    /// The degrees of freedom of the covariance of the `chosen` combinations.
    pub(super) fn joint_df(&self, sandwich: &Sandwich<'_>, chosen: &[usize]) -> Result<f64> {
        let own_terms = self.own_terms.as_ref().expect("they are kept for every joint test");
        let q = chosen.len();
        let entry = |[own, fitted]: &[Matrix; 2], a: usize, b: usize| {
            own[(chosen[a], chosen[b])] - fitted[(chosen[a], chosen[b])]
        };
        let mut mean =
            Matrix::from_fn(q, q, |a, b| own_terms.iter().map(|each| entry(each, a, b)).sum());
        if cholesky_dropping(&mut mean, f64::EPSILON, sandwich.control)?.contains(&true) {
            return Ok(0.0);
        }
        // From the combinations to those that are chosen and scaled.
        let (root, mut scaling) =
            (invert_upper(&mean, sandwich.control)?, Matrix::zeros(self.combinations, q));
        chosen
            .iter()
            .enumerate()
            .for_each(|(a, &j)| scaling.row_mut(j).copy_from_slice(root.row(a)));
        let scaled = |square: &Matrix| {
            product(scaling.view().transpose(), product(square.view(), scaling.view()).view())
        };

        let mut total =
            Stack::new(self, sandwich).joint_norm(&product(self.all_rows(), scaling.view()))?;
        for [own, fitted] in own_terms {
            let (mut own, fitted) = (scaled(own), scaled(fitted));
            own.add_scaled(-1.0, &fitted);
            total += variance_term(own.view()) - variance_term(fitted.view());
        }
        Ok((q * (q + 1)) as f64 / total)
    }

    /// Every cluster's T, one above the other.
    fn all_rows(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(
            &self.values,
            self.values.len() / self.combinations,
            self.combinations,
        )
    }
}

/// `tr(B²) + tr(B)²`.
fn variance_term(b: MatRef<f64>) -> f64 {
    let range = || 0..b.nrows();
    let of_square: f64 = range().flat_map(|s| range().map(move |t| b[(s, t)] * b[(t, s)])).sum();
    of_square + range().map(|s| b[(s, s)]).sum::<f64>().powi(2)
}

/// Where the rows of the stacked loadings lie among the parameters: the levels, then the slopes.
struct Stack<'a> {
    sandwich: &'a Sandwich<'a>,
    levels: &'a Pattern,
    slopes: Range<usize>,
    /// The parameters that any cluster meets.
    used: Vec<usize>,
}

impl<'a> Stack<'a> {
    fn new(loadings: &'a Loadings, sandwich: &'a Sandwich<'a>) -> Self {
        let first = sandwich.system.design.layout.levels();
        let slopes = first..first + sandwich.regression.kept.len();
        let mut is_met = vec![false; first];
        loadings.levels.indices.iter().for_each(|&level| is_met[level as usize] = true);
        let used = (0..first).filter(|&level| is_met[level]).chain(slopes.clone()).collect();
        Self { sandwich, levels: &loadings.levels, slopes, used }
    }

    fn clusters(&self) -> usize {
        self.levels.rows()
    }

    /// Each of a cluster's rows in the stack, with its parameter.
    fn rows(&self, cluster: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
        let first = self.levels.starts[cluster] + cluster * self.slopes.len();
        let levels = self.levels.columns(cluster).iter().map(|&level| level as usize);
        (first..).zip(levels.chain(self.slopes.clone()))
    }

    /// `Σ z`.
    fn times_inverse(&self, mut z: Matrix) -> Result<Matrix> {
        let Sandwich { system, control, .. } = *self.sandwich;
        let solved = system.effects.solve(&z.resized(self.slopes.start, z.cols), control)?;
        z.data[..solved.data.len()].copy_from_slice(&solved.data);
        control.check().map(|()| z)
    }

    fn units(&self, parameters: &[usize]) -> Matrix {
        Matrix::from_fn(self.slopes.end, parameters.len(), |i, j| f64::from(i == parameters[j]))
    }

    /// The nanoseconds for so many solves, each with a product by the loadings.
    fn cost_of(&self, solves: f64) -> f64 {
        let solve = solve_cost(&self.sandwich.system.effects).unwrap_or(0.0);
        solves * (solve + TABLE_ENTRY * self.levels.entry_count() as f64)
    }

    /// `tr(Σ W Σ W)` for two stacked columns, if the derivative gives it within the `budget`.
    fn trace_by_derivative(&self, columns: [MatRef<f64>; 2], budget: f64) -> Result<Option<f64>> {
        let Sandwich { system, control, .. } = *self.sandwich;
        let eliminated = self.slopes.start - system.effects.report().schur_order;
        let is_nested = self.used.first().is_some_and(|&first| first >= eliminated);
        if !is_nested || budget <= TRIFLING.get() as f64 {
            return Ok(None);
        }
        let (w, budget) = (OfLoadings { stack: self, columns }, budget * ALLOWANCE.get() as f64);
        let Some(among_levels) = sandwich_trace(&system.effects, &w, budget, control)? else {
            return Ok(None);
        };
        // Σ is the identity among the whitened slopes, so their columns of W give the rest.
        let (first, [p, q]) = (self.slopes.start, columns);
        let mut with_slopes = Matrix::zeros(self.slopes.end, self.slopes.len());
        for rows in (0..self.clusters()).map(|cluster| self.rows(cluster)) {
            for (other, slope) in rows.clone().filter(|&(_, parameter)| parameter >= first) {
                for (row, parameter) in rows.clone() {
                    with_slopes[(parameter, slope - first)] +=
                        (p[(row, 0)] * q[(other, 0)] + q[(row, 0)] * p[(other, 0)]) / 2.0;
                }
            }
        }
        let solved = self.times_inverse(with_slopes.clone())?;
        let (crossed, own) = with_slopes.data.split_at(first * with_slopes.cols);
        Ok(Some(among_levels + 2.0 * dot(crossed, &solved.data) + dot(own, own)))
    }

    /// `Σᵢⱼ (tᵢ'Σ tⱼ)²` for one stacked column.
    fn single_norm(&self, column: MatRef<f64>) -> Result<f64> {
        let (clusters, order) = (self.clusters(), self.slopes.end);
        let solves = clusters.min(2 * self.used.len());
        if let Some(norm) = self.trace_by_derivative([column; 2], self.cost_of(solves as f64))? {
            return Ok(norm);
        }
        let (mut at_levels, mut dense) = (Vec::new(), Matrix::zeros(clusters, self.slopes.len()));
        for cluster in 0..clusters {
            for (row, parameter) in self.rows(cluster) {
                match parameter.checked_sub(self.slopes.start) {
                    None => at_levels.push(column[(row, 0)]),
                    Some(slope) => dense[(cluster, slope)] = column[(row, 0)],
                }
            }
        }
        let tables = vec![(0, Sparse::floats(self.levels.clone(), at_levels))];
        let scores = SparseScores { tables, dense, dense_range: self.slopes.clone() };
        if clusters <= 2 * self.used.len() {
            let part = |some| {
                let mut sum = 0.0;
                let solved = self.times_inverse(scores.columns(some, order))?;
                scores.times(&solved, |_, row| sum += dot(row, row));
                Ok(sum)
            };
            return map(blocks(0..clusters, WIDTH), part).sum();
        }
        let meat = Meat::Clusters(vec![(1.0, scores)])
            .ready_for(2 * self.used.len(), self.sandwich.control)?;
        let part = |parameters: &[usize]| {
            let units = self.units(parameters);
            let left = self.times_inverse(meat.times(&units))?;
            Ok(dot(&left.data, &meat.times(&self.times_inverse(units)?).data))
        };
        map(self.used.chunks(WIDTH), part).sum()
    }

    /// The sum of [`variance_term`] of every `Tᵢ'Σ Tⱼ`.
    fn joint_norm(&self, t: &Matrix) -> Result<f64> {
        let (clusters, parameters) = (self.clusters() as f64, self.used.len() as f64);
        // For each pair of combinations, in steps of a sparse product. A dense flop is far cheaper.
        let by_clusters = clusters * t.rows as f64;
        let by_parameters = (t.rows as f64).powi(2) / clusters + parameters.powi(3) / 8.0;
        let bytes = 32 * (self.used.len().pow(2) * pairs(t.cols).len().min(PAIRS_AT_ONCE)) as u64;
        let is_by_parameters = by_parameters < by_clusters && self.sandwich.control.fits(bytes);
        // A cluster takes a solve for each combination, and a product for each pair of them.
        let budget = match is_by_parameters {
            true => TABLE_ENTRY * by_parameters,
            false => self.cost_of(clusters / t.cols as f64) + TABLE_ENTRY * by_clusters,
        };
        match self.joint_norm_by_derivative(t, budget)? {
            Some(norm) => Ok(norm),
            None if is_by_parameters => self.joint_norm_by_parameters(t),
            None => self.joint_norm_by_clusters(t),
        }
    }

    /// `budget` is for each pair of combinations.
    fn joint_norm_by_derivative(&self, t: &Matrix, budget: f64) -> Result<Option<f64>> {
        let mut sum = 0.0;
        for (s, u) in pairs(t.cols) {
            let columns = [s, u].map(|j| t.view().subcols(j, 1));
            let Some(trace) = self.trace_by_derivative(columns, budget)? else { return Ok(None) };
            sum += if s == u { 2.0 * trace } else { 4.0 * trace };
        }
        Ok(Some(sum))
    }

    fn joint_norm_by_clusters(&self, t: &Matrix) -> Result<f64> {
        let q = t.cols;
        let part = |some: Range<usize>| {
            let mut z = Matrix::zeros(self.slopes.end, some.len() * q);
            for (place, cluster) in some.clone().enumerate() {
                for (row, parameter) in self.rows(cluster) {
                    z.row_mut(parameter)[place * q..][..q].copy_from_slice(t.row(row));
                }
            }
            let z = self.times_inverse(z)?;
            let (mut products, mut sum) = (Matrix::zeros(q, z.cols), 0.0);
            for cluster in 0..self.clusters() {
                products.data.fill(0.0);
                for (row, parameter) in self.rows(cluster) {
                    (0..q).for_each(|s| axpy(products.row_mut(s), t[(row, s)], z.row(parameter)));
                }
                let term = |place: usize| variance_term(products.view().subcols(place * q, q));
                sum += (0..some.len()).map(term).sum::<f64>();
            }
            Ok(sum)
        };
        map(blocks(0..self.clusters(), WIDTH.div_ceil(q)), part).sum()
    }

    /// With `Wₛₜ = Σᵢ tᵢₛ tᵢₜ'`, it is the sum of `tr(Σ W Σ W) + tr(Σ W Σ W')` over s and t.
    fn joint_norm_by_parameters(&self, t: &Matrix) -> Result<f64> {
        let order = self.used.len();
        let mut inverse = Matrix::zeros(order, order);
        for some in blocks(0..order, WIDTH) {
            let solved = self.times_inverse(self.units(&self.used[some.clone()]))?;
            for (a, &parameter) in self.used.iter().enumerate() {
                inverse.row_mut(a)[some.clone()].copy_from_slice(solved.row(parameter));
            }
        }
        let mut places = vec![0; self.slopes.end];
        self.used.iter().enumerate().for_each(|(a, &parameter)| places[parameter] = a);
        let part = |(s, u): (usize, usize)| {
            let mut w = Matrix::zeros(order, order);
            for rows in (0..self.clusters()).map(|cluster| self.rows(cluster)) {
                for (row, parameter) in rows.clone() {
                    let sums = w.row_mut(places[parameter]);
                    rows.clone()
                        .for_each(|(other, at)| sums[places[at]] += t[(row, s)] * t[(other, u)]);
                }
            }
            self.sandwich.control.check()?;
            let enclosed = product(product(inverse.view(), w.view()).view(), inverse.view());
            let both_ways = 2.0 * dot(&enclosed.data, &w.symmetrised().data);
            Ok(if s == u { both_ways } else { 2.0 * both_ways })
        };
        pairs(t.cols).chunks(PAIRS_AT_ONCE).flat_map(|some| map(some.iter().copied(), &part)).sum()
    }
}

/// Each pair of so many combinations once, and each with itself.
fn pairs(count: usize) -> Vec<(usize, usize)> {
    (0..count).flat_map(|s| (s..count).map(move |u| (s, u))).collect()
}

/// The levels' part of W for two stacked columns. Each cluster has a term.
struct OfLoadings<'a> {
    stack: &'a Stack<'a>,
    columns: [MatRef<'a, f64>; 2],
}

impl Direction for OfLoadings<'_> {
    fn terms(&self) -> usize {
        self.stack.clusters()
    }

    fn read_term(&self, cluster: usize, entries: &mut Vec<TermEntry>) {
        let [p, q] = self.columns;
        let levels = self.stack.rows(cluster).take(self.stack.levels.columns(cluster).len());
        entries.extend(
            levels
                .map(|(row, level)| TermEntry { level, values: [p[(row, 0)], q[(row, 0)] / 2.0] }),
        );
    }

    fn visit_rest(&self, _: usize, _: impl FnMut(usize, f64)) {}
}
