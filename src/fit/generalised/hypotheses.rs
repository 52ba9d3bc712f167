//! The likelihood-ratio test of an effect.

use super::newton::{UNOPPOSED, maximise};
use super::statistics::Glm;
use crate::error::{Error, Result};
use crate::fit::problem::Clock;
use crate::fit::result::Live;
use crate::variance::Test;

impl Live<'_> {
    /// Compares the fit with that of the same rows without `effect`. `None` if that adds no parameter.
    pub(in crate::fit) fn likelihood_ratio(&self, glm: &Glm, effect: &str) -> Result<Option<Test>> {
        if glm.bias_correction.is_some() {
            let cause = "a corrected fit is no maximum of the likelihood; test the uncorrected one";
            return Err(Error::Model(cause.into()));
        }
        let mut problem = self.problem.without(effect)?;
        let mut clock = Clock::start(&self.control, "testing an effect");
        let maximum = maximise(&mut problem, glm.family, UNOPPOSED, &mut clock)?;
        let restricted = Glm::new(&problem, &maximum, &self.control)?;
        let (system, regression) = (&maximum.solved.system, &maximum.solved.regressions[0]);
        let own_rank = self.system().effects.analysis().rank() + self.regression().kept.len();
        let rank = system.effects.analysis().rank() + regression.kept.len();
        let test = |count: usize| match glm.family.has_dispersion() {
            true => {
                let gain = (restricted.deviance - glm.deviance).max(0.0) / count as f64;
                let dispersion = if self.regression().is_exact { f64::NAN } else { glm.dispersion };
                Test::f(gain / dispersion, count, self.sandwich().df_resid() as f64)
            }
            false => Test::chi_squared(2.0 * (glm.loglik - restricted.loglik).max(0.0), count),
        };
        Ok(Some(own_rank.saturating_sub(rank)).filter(|&count| count > 0).map(test))
    }
}
