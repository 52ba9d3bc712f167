//! What centring adds to a level's variance: `a'Ca - 2 (Ca)_j`, with a the shares of its group and
//! `C = A⁻MA⁻`, or A⁻ under iid errors.
//!
//! That is one product with C for each group, which would be thousands in a register. But the
//! components of the first two effects, the *islands*, are linked only through the r levels of the
//! further effects, and through clusters. With G the inverse for the first two effects alone,
//!
//! ```text
//! A⁻ = G + PP'        C = GMG + (TP' + PT') / 2        T = PP'MP + 2 GMP
//! ```
//!
//! where P has r columns. G links no two islands, and nor does GMG once M is cut to the islands. So
//! one product serves a group of every island, and the rest costs r solves, or 2r with a meat.
//! With slopes in the effects, each group has a product to itself.

use crate::control::Control;
use crate::design::Layout;
use crate::effects::Effects;
use crate::error::Result;
use crate::linalg::{cholesky_dropping, invert_upper, product, update};
use crate::matrix::{Matrix, axpy, dot, tabulate};
use crate::parallel::{blocks, those};
use crate::thresholds::Threshold;
use crate::variance::meat::Meat;
use crate::variance::origins::Origins;

/// The groups' columns that are solved for at a time.
const WIDTH: usize = 16;
/// What a further level costs, in such columns.
const FURTHER_LEVEL: Threshold = Threshold::new(2);

/// C, as something to multiply by.
#[derive(Clone, Copy)]
pub(super) struct Covariance<'c> {
    pub(super) effects: &'c Effects,
    pub(super) meat: Option<&'c Meat>,
    /// If effects have slopes. C is then that of the reported coefficients.
    pub(super) bases: Option<&'c Layout>,
    pub(super) control: &'c Control,
}

/// The column of a product in which each group has its shares, if it is in any.
struct Columns {
    of_group: Vec<Option<usize>>,
    count: usize,
}

impl Columns {
    /// For the groups among some `levels`. Those of different islands share columns.
    fn new(
        origins: &Origins,
        levels: std::ops::Range<usize>,
        island: impl Fn(usize) -> usize,
    ) -> Self {
        let mut of_group = vec![None; origins.group_count()];
        let mut taken = vec![0; levels.clone().map(&island).max().unwrap_or(0) + 1];
        for level in levels.filter(|&level| origins.is_pooled(level)) {
            of_group[origins.group(level)].get_or_insert_with(|| {
                taken[island(level)] += 1;
                taken[island(level)] - 1
            });
        }
        Self { of_group, count: taken.into_iter().max().unwrap_or(0) }
    }

    /// Sets each of their levels' entry of its group's shares, once `times` has multiplied them.
    fn multiply(
        &self,
        origins: &Origins,
        times: impl Fn(Matrix) -> Result<Matrix>,
        entries: &mut [f64],
    ) -> Result<()> {
        for columns in blocks(0..self.count, WIDTH) {
            let column = |level: usize| {
                let own = self.of_group[origins.group(level)]?;
                columns.contains(&own).then(|| own - columns.start)
            };
            let mut shares = Matrix::zeros(origins.levels(), columns.len());
            shares.update_rows(|level, row| {
                column(level).into_iter().for_each(|j| row[j] = origins.share(level));
            });
            let image = times(shares)?;
            for (level, entry) in entries.iter_mut().enumerate() {
                column(level).into_iter().for_each(|j| *entry = image[(level, j)]);
            }
        }
        Ok(())
    }
}

impl Covariance<'_> {
    pub(super) fn times(&self, x: Matrix) -> Result<Matrix> {
        let mut image = self.effects.solve(&self.in_bases(x), self.control)?;
        if let Some(meat) = self.meat {
            image = self.effects.solve(&meat.times_at_levels(image), self.control)?;
        }
        self.bases.iter().for_each(|layout| layout.report(&mut image.data, image.cols));
        Ok(image)
    }

    /// Columns of `weights` on the reported coefficients, as weights on those of the levels' bases.
    pub(super) fn in_bases(&self, weights: Matrix) -> Matrix {
        let Some(layout) = self.bases else { return weights };
        let mut loaded = Matrix::zeros(weights.rows, weights.cols);
        for level in 0..weights.rows {
            for (own, loading) in layout.loadings(level) {
                axpy(loaded.row_mut(own), loading, weights.row(level));
            }
        }
        loaded
    }

    /// Announces so many products.
    pub(super) fn prepare(&self, columns: usize) -> Result<()> {
        if columns <= 2 * WIDTH {
            return Ok(());
        }
        self.effects.prepare(columns * (1 + usize::from(self.meat.is_some())), self.control)
    }

    /// For each level, what its variance gains when it is measured from its group's mean.
    pub(super) fn of_centring(&self, origins: &Origins) -> Result<Vec<f64>> {
        let with_mean = self.with_means(origins)?;
        let of_mean = origins.means(&with_mean, 1).data;
        Ok(tabulate(origins.levels(), |l| of_mean[origins.group(l)] - 2.0 * with_mean[l]))
    }

    /// Each level's covariance with its group's mean.
    fn with_means(&self, origins: &Origins) -> Result<Vec<f64>> {
        let (matrix, analysis) = (self.effects.matrix(), self.effects.analysis());
        let levels = matrix.levels();
        let in_islands = (0..matrix.effects().min(2)).map(|e| matrix.weights(e).len()).sum();
        let further = those(in_islands..levels, |level| !analysis.grounded()[level]);
        let plain = Columns::new(origins, 0..levels, |_| 0);
        let shared = Columns::new(origins, 0..in_islands, |l| analysis.components()[l] as usize);
        let later = Columns::new(origins, in_islands..levels, |_| 0);

        let mut entries = vec![0.0; levels];
        let by_islands = shared.count + later.count + FURTHER_LEVEL.get() * further.len();
        let bytes = 8 * (4 * levels * further.len()) as u64;
        if plain.count <= by_islands || self.bases.is_some() || !self.control.fits(bytes) {
            self.prepare(plain.count)?;
            plain.multiply(origins, |x| self.times(x), &mut entries)?;
            return Ok(entries);
        }
        self.prepare(by_islands)?;
        let links = self.links(&further)?;
        let islands = &analysis.components()[..in_islands];
        let within_islands = |x: Matrix| {
            let solved = self.solve_islands(&x, &links)?;
            match self.meat {
                Some(meat) => self.solve_islands(&meat.times_within(&solved, islands), &links),
                None => Ok(solved),
            }
        };
        shared.multiply(origins, within_islands, &mut entries)?;

        let paired = self.meat.map(|meat| self.paired(meat, &links)).transpose()?;
        let paired = paired.as_ref().unwrap_or(&links);
        let [mean_links, mean_paired] = [&links, paired].map(|of| origins.means(&of.data, of.cols));
        for (level, entry) in entries[..in_islands].iter_mut().enumerate() {
            let group = origins.group(level);
            let both_ways = dot(links.row(level), mean_paired.row(group))
                + dot(paired.row(level), mean_links.row(group));
            *entry += both_ways / 2.0;
        }
        later.multiply(origins, |x| self.times(x), &mut entries)?;
        Ok(entries)
    }

    /// P, from the columns of A⁻ at the `further` levels.
    fn links(&self, further: &[usize]) -> Result<Matrix> {
        let mut units = Matrix::zeros(self.effects.matrix().levels(), further.len());
        if further.is_empty() {
            return Ok(units);
        }
        further.iter().enumerate().for_each(|(j, &level)| units[(level, j)] = 1.0);
        let columns = self.effects.solve(&units, self.control)?;
        drop(units);
        let among = Matrix::from_fn(further.len(), further.len(), |i, j| columns[(further[i], j)]);
        let mut factor = among.symmetrised();
        cholesky_dropping(&mut factor, f64::EPSILON, self.control)?;
        Ok(product(columns.view(), invert_upper(&factor, self.control)?.view()))
    }

    /// `G x`.
    fn solve_islands(&self, x: &Matrix, links: &Matrix) -> Result<Matrix> {
        let mut solved = self.effects.solve(x, self.control)?;
        if links.cols > 0 {
            let parts = product(links.view().transpose(), x.view());
            update(solved.view_mut(), -1.0, (links.view(), parts.view()));
        }
        Ok(solved)
    }

    /// T, as `2 A⁻MP - PP'MP`.
    fn paired(&self, meat: &Meat, links: &Matrix) -> Result<Matrix> {
        if links.cols == 0 {
            return Ok(links.clone());
        }
        let image = meat.times_at_levels(links.clone());
        let among = product(links.view().transpose(), image.view());
        let mut paired = self.effects.solve(&image, self.control)?.scaled(2.0);
        update(paired.view_mut(), -1.0, (links.view(), among.view()));
        Ok(paired)
    }
}
