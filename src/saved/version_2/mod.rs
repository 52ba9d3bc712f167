//! Version 2 of the format: these structs, as MessagePack with named fields.
//!
//! It holds all of version 1, and beside it what a reader of version 1 could not skip without
//! misreading the fit. A fit that has none of that is written in version 1.
//!
//! The structs are frozen. No name, type or meaning here may change, and a field may be added only if
//! a file without it still means what it did, and a reader that skips it loses nothing that it had.

mod instruments;
mod staggered;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::instruments::Instruments;
use self::staggered::Staggered;
use super::{damaged, version_1};
use crate::error::{Error, Result};
use crate::{fit, model};

#[derive(Serialize, Deserialize)]
pub(super) struct Estimates {
    /// For a generalised model, its `values` give the linear predictor.
    pub(super) linear: version_1::Estimates,
    glm: Option<Glm>,
    /// There if an effect has slopes. They are the effects' blocks that have a scale.
    slopes: Option<Slopes>,
    #[serde(default)]
    staggered: Option<Staggered>,
    /// The rows outside the subset.
    #[serde(default)]
    excluded: u64,
    #[serde(default)]
    conley: Option<Conley>,
    #[serde(default)]
    instruments: Option<Instruments>,
    /// The rows outside the connected set.
    #[serde(default)]
    disconnected: u64,
}

#[derive(Serialize, Deserialize)]
struct Conley {
    cutoff: f64,
    kernel: Kernel,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kernel {
    Uniform,
    Bartlett,
}

#[derive(Serialize, Deserialize)]
struct Slopes {
    units: Vec<f64>,
    vanished: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
struct Glm {
    family: Family,
    loglik: f64,
    loglik_null: f64,
    deviance: f64,
    pearson: f64,
    pseudo_r2: f64,
    dispersion: f64,
    theta: Option<f64>,
    theta_std_error: Option<f64>,
    iterations: usize,
    is_count: bool,
    perfect_fit: u64,
    #[serde(default)]
    separated: u64,
    #[serde(default)]
    bias_correction: Option<BiasCorrection>,
    #[serde(default)]
    separated_terms: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct BiasCorrection {
    lags: usize,
    unit: Option<String>,
    #[serde(default)]
    adjusted_errors: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Family {
    Gaussian,
    Poisson,
    Logit,
    Probit,
    Negbin,
    Gamma,
}

impl Estimates {
    /// Whether version 1 holds all of it.
    pub(super) fn fits_version_1(&self) -> bool {
        self.excluded == 0
            && self.glm.is_none()
            && self.slopes.is_none()
            && self.staggered.is_none()
            && self.conley.is_none()
            && self.instruments.is_none()
            && self.disconnected == 0
    }
}

impl From<&fit::Estimates> for Estimates {
    fn from(own: &fit::Estimates) -> Self {
        let save = |glm: &fit::Glm| Glm {
            family: match glm.family {
                model::Family::Gaussian => Family::Gaussian,
                model::Family::Poisson => Family::Poisson,
                model::Family::Logit => Family::Logit,
                model::Family::Probit => Family::Probit,
                model::Family::NegativeBinomial => Family::Negbin,
                model::Family::Gamma => Family::Gamma,
            },
            loglik: glm.loglik,
            loglik_null: glm.loglik_null,
            deviance: glm.deviance,
            pearson: glm.pearson,
            pseudo_r2: glm.pseudo_r2,
            dispersion: glm.dispersion,
            theta: glm.theta,
            theta_std_error: glm.theta_std_error,
            iterations: glm.iterations,
            is_count: glm.is_count,
            perfect_fit: own.summary.sample.perfect_fit,
            separated: own.summary.sample.separated,
            separated_terms: glm.separated_terms.clone(),
            bias_correction: glm.bias_correction.clone().map(
                |fit::BiasCorrection { lags, unit, adjusted_errors }| BiasCorrection {
                    lags,
                    unit,
                    adjusted_errors,
                },
            ),
        };
        let fit::Parameters { layout, units, vanished, .. } = &*own.parameters;
        let slopes = || Slopes { units: units.clone(), vanished: vanished.clone() };
        let inference = &own.summary.inference;
        let kernel = inference.kernel.map(|kernel| match kernel {
            model::Kernel::Uniform => Kernel::Uniform,
            model::Kernel::Bartlett => Kernel::Bartlett,
        });
        Self {
            linear: own.into(),
            conley: inference.cutoff.zip(kernel).map(|(cutoff, kernel)| Conley { cutoff, kernel }),
            glm: own.summary.glm.as_ref().map(save),
            slopes: layout.has_slopes().then(slopes),
            staggered: Staggered::of(own),
            excluded: own.summary.sample.excluded,
            instruments: own.summary.iv.as_ref().and_then(Instruments::of),
            disconnected: own.summary.sample.disconnected,
        }
    }
}

impl TryFrom<Estimates> for fit::Estimates {
    type Error = Error;

    fn try_from(form: Estimates) -> Result<Self> {
        let mut own = Self::try_from(form.linear)?;
        own.summary.sample.excluded = form.excluded;
        own.summary.sample.disconnected = form.disconnected;
        if let (Some(instruments), Some(iv)) = (form.instruments, &mut own.summary.iv) {
            instruments.restore(iv);
        }
        if let Some(glm) = form.glm {
            own.summary.sample.perfect_fit = glm.perfect_fit;
            own.summary.sample.separated = glm.separated;
            own.summary.glm = Some(glm.try_into()?);
        }
        if let Some(Conley { cutoff, kernel }) = form.conley {
            own.summary.inference.cutoff = Some(cutoff);
            own.summary.inference.kernel = Some(match kernel {
                Kernel::Uniform => model::Kernel::Uniform,
                Kernel::Bartlett => model::Kernel::Bartlett,
            });
        }
        if let Some(Slopes { units, vanished }) = form.slopes {
            let parameters = Arc::get_mut(&mut own.parameters).expect("they were just read");
            (parameters.units, parameters.vanished) = (units, vanished);
        }
        if let Some(staggered) = form.staggered {
            staggered.restore(&mut own)?;
        }
        Ok(own)
    }
}

impl TryFrom<Glm> for fit::Glm {
    type Error = Error;

    fn try_from(form: Glm) -> Result<Self> {
        if form.theta.is_some() != matches!(form.family, Family::Negbin) {
            return Err(damaged("its theta does not fit its family"));
        }
        Ok(Self {
            family: match form.family {
                Family::Gaussian => model::Family::Gaussian,
                Family::Poisson => model::Family::Poisson,
                Family::Logit => model::Family::Logit,
                Family::Probit => model::Family::Probit,
                Family::Negbin => model::Family::NegativeBinomial,
                Family::Gamma => model::Family::Gamma,
            },
            loglik: form.loglik,
            loglik_null: form.loglik_null,
            deviance: form.deviance,
            pearson: form.pearson,
            pseudo_r2: form.pseudo_r2,
            dispersion: form.dispersion,
            theta: form.theta,
            theta_std_error: form.theta_std_error,
            iterations: form.iterations,
            is_count: form.is_count,
            separated_terms: form.separated_terms,
            histories: None,
            outcome_mean: None,
            bias_correction: form.bias_correction.map(
                |BiasCorrection { lags, unit, adjusted_errors }| fit::BiasCorrection {
                    lags,
                    unit,
                    adjusted_errors,
                },
            ),
        })
    }
}
