//! Between the crate's types and those of version 1.

use std::sync::{Arc, PoisonError};

use super::*;
use crate::error::{Error, Result};
use crate::model::VcovKind;
use crate::saved::damaged;
use crate::{data, design, fit, index, matrix, model, rows, variance};

/// A type of the crate that has a saved form.
trait Saved {
    type Form;

    fn save(&self) -> Self::Form;

    fn load(form: Self::Form) -> Self;
}

impl Saved for u32 {
    type Form = Self;

    fn save(&self) -> Self {
        *self
    }

    fn load(form: Self) -> Self {
        form
    }
}

impl<T: Saved> Saved for Vec<T> {
    type Form = Vec<T::Form>;

    fn save(&self) -> Self::Form {
        self.iter().map(T::save).collect()
    }

    fn load(form: Self::Form) -> Self {
        form.into_iter().map(T::load).collect()
    }
}

impl<T: Saved> Saved for Option<T> {
    type Form = Option<T::Form>;

    fn save(&self) -> Self::Form {
        self.as_ref().map(T::save)
    }

    fn load(form: Self::Form) -> Self {
        form.map(T::load)
    }
}

impl<T: Saved> Saved for Arc<T> {
    type Form = T::Form;

    fn save(&self) -> Self::Form {
        T::save(self)
    }

    fn load(form: Self::Form) -> Self {
        Self::new(T::load(form))
    }
}

impl<T: Saved> Saved for (String, T) {
    type Form = (String, T::Form);

    fn save(&self) -> Self::Form {
        (self.0.clone(), self.1.save())
    }

    fn load((name, form): Self::Form) -> Self {
        (name, T::load(form))
    }
}

/// Implements [`Saved`] for a struct: its `copied` fields have the same types in both forms, its
/// `converted` ones are [`Saved`] themselves, and its `unsaved` ones take their defaults.
macro_rules! by_fields {
    ($own:ty => $form:ident, copied [$($copied:ident),*]
        $(, converted [$($converted:ident),*])? $(, unsaved [$($unsaved:ident),*])?) => {
        impl Saved for $own {
            type Form = $form;

            fn save(&self) -> $form {
                $form {
                    $($copied: self.$copied.to_owned(),)*
                    $($($converted: self.$converted.save(),)*)?
                }
            }

            fn load(form: $form) -> Self {
                Self {
                    $($copied: form.$copied,)*
                    $($($converted: Saved::load(form.$converted),)*)?
                    $($($unsaved: Default::default(),)*)?
                }
            }
        }
    };
}

/// Implements [`Saved`] for an enum whose variants have the same names and fields in both forms.
macro_rules! by_variants {
    ($own:ty => $form:ident, $($variant:ident$(($($field:ident),*))?),*) => {
        impl Saved for $own {
            type Form = $form;

            fn save(&self) -> $form {
                match self.clone() {
                    $(Self::$variant$(($($field),*))? => $form::$variant$(($($field),*))?,)*
                }
            }

            fn load(form: $form) -> Self {
                match form {
                    $($form::$variant$(($($field),*))? => Self::$variant$(($($field),*))?,)*
                }
            }
        }
    };
}

by_fields!(fit::Summary => Summary,
    copied [outcome, terms, dropped_terms, effects, components, nobs, rank, df_resid, rss, sigma2,
        residual_sd, outcome_mean, outcome_sd, r2, adj_r2, r2_within, timings, warnings],
    converted [f_test, iv, sample, inference, solver], unsaved [glm, events]);
by_fields!(variance::Test => Test, copied [statistic, p_value, df_num, df_denom]);
by_fields!(fit::Instrumented => Instrumented,
    copied [], converted [first_stage, sargan, wu_hausman],
    unsaved [cragg_donald, kleibergen_paap, effective_f, hansen_j]);
by_fields!(rows::Sample => Sample,
    copied [rows, used, missing, infinite, incomplete, zero_weight, singletons],
    unsaved [excluded, disconnected, perfect_fit, separated, treated_throughout, without_controls,
        never_treated]);
by_fields!(variance::Inference => Inference,
    copied [name, k, df, clusters, k_factor, g_factor, lag, unit_leverage, clipped, nested],
    unsaved [cutoff, kernel]);
by_fields!(fit::SolverReport => SolverReport,
    copied [residual, iterations, eliminated, reduced_order], converted [name]);
by_fields!(variance::Estimate => Estimate, copied [value, std_error, df]);
by_fields!(fit::Parameters => Parameters,
    copied [values, intercept, listed, references, counts, grounded, aliases],
    converted [schema, codebook, layout, components, probes], unsaved [units, vanished]);
by_fields!(index::Codebook => Codebook, copied [], converted [levels, declared], unsaved [uncatalogued]);
by_fields!(index::Declared => Declared, copied [positions], converted [levels]);
by_fields!(design::Layout => Layout,
    copied [effects, dense_offset], converted [keyed, dense], unsaved [working, bases]);
by_fields!(design::Keyed => Keyed, copied [factor, scale, offset, levels]);
by_fields!(design::Product => Product, copied [numbers, shift]);

by_variants!(model::Solver => Solver, Auto, Cholesky, Qr, Sparse, Iterative);
by_variants!(data::Kind => Kind, Bool, Signed, Unsigned, Float, Time(tick));

impl Saved for index::Factor {
    type Form = Factor;

    fn save(&self) -> Factor {
        match self.clone() {
            // Version 2 says which column holds cohorts.
            Self::Column(name) | Self::Cohort(name) => Factor::Column(name),
            Self::Pair(left, right) => Factor::Pair(left, right),
            Self::Unused => Factor::Unused,
        }
    }

    fn load(form: Factor) -> Self {
        match form {
            Factor::Column(name) => Self::Column(name),
            Factor::Pair(left, right) => Self::Pair(left, right),
            Factor::Unused => Self::Unused,
        }
    }
}

impl Saved for matrix::Matrix {
    type Form = Matrix;

    fn save(&self) -> Matrix {
        Matrix { rows: self.rows, cols: self.cols, data: self.data.to_vec() }
    }

    fn load(Matrix { rows, cols, data }: Matrix) -> Self {
        Self { rows, cols, data: data.into() }
    }
}

impl Saved for index::Schema {
    type Form = Schema;

    fn save(&self) -> Schema {
        let (numbers, factors) = (self.numbers.clone(), self.factors.save());
        Schema { numbers, factors, weight: None, frequency: false }
    }

    fn load(form: Schema) -> Self {
        Self { numbers: form.numbers, factors: Saved::load(form.factors), ..Self::default() }
    }
}

impl Saved for index::Levels {
    type Form = Levels;

    fn save(&self) -> Levels {
        match self {
            Self::Keys(kind, keys) => Levels::Keys(kind.save(), keys.clone()),
            Self::Text(texts) => Levels::Text(texts.clone()),
        }
    }

    fn load(form: Levels) -> Self {
        match form {
            Levels::Keys(kind, keys) => Self::Keys(Saved::load(kind), keys),
            Levels::Text(texts) => Self::Text(texts),
        }
    }
}

impl Saved for variance::LevelErrors {
    type Form = LevelErrors;

    fn save(&self) -> LevelErrors {
        let mut form = LevelErrors {
            std_errors: self.std_errors.clone(),
            notes: self.notes.iter().map(|_| None).collect(),
            intercept: self.intercept,
            leverage_one: Vec::new(),
            below_rounding: Vec::new(),
        };
        for (level, note) in self.notes.iter().enumerate() {
            match note {
                // Those of estimates follow from the parameters.
                None | Some(variance::Note::NotIdentified | variance::Note::Normalised) => {}
                Some(variance::Note::OneRow) => form.notes[level] = Some(Note::OneRow),
                Some(variance::Note::OneCluster) => form.notes[level] = Some(Note::OneCluster),
                Some(variance::Note::LeverageOne) => form.leverage_one.push(level),
                Some(variance::Note::BelowRounding) => form.below_rounding.push(level),
            }
        }
        form
    }

    fn load(form: LevelErrors) -> Self {
        let note = |(level, note): (usize, &Option<Note>)| match note {
            Some(Note::OneRow) => Some(variance::Note::OneRow),
            Some(Note::OneCluster) => Some(variance::Note::OneCluster),
            None if form.leverage_one.binary_search(&level).is_ok() => {
                Some(variance::Note::LeverageOne)
            }
            None => form
                .below_rounding
                .binary_search(&level)
                .ok()
                .map(|_| variance::Note::BelowRounding),
        };
        let notes = form.notes.iter().enumerate().map(note).collect();
        Self {
            std_errors: form.std_errors,
            notes,
            intercept: form.intercept,
            simulation_errors: Vec::new(),
        }
    }
}

impl From<&fit::Estimates> for Estimates {
    fn from(own: &fit::Estimates) -> Self {
        Self {
            summary: own.summary.save(),
            coefficients: own.coefficients.save(),
            covariance: own.covariance.save(),
            parameters: own.parameters.save(),
            level_errors: own.level_errors.lock().unwrap_or_else(PoisonError::into_inner).save(),
        }
    }
}

impl TryFrom<Estimates> for fit::Estimates {
    type Error = Error;

    fn try_from(form: Estimates) -> Result<Self> {
        let vcov = match form.summary.inference.name.as_str() {
            "none" => VcovKind::None,
            "iid" => VcovKind::Iid,
            "HC0" => VcovKind::Hc0,
            "HC1" => VcovKind::Hc1,
            "HC2" => VcovKind::Hc2,
            "HC3" => VcovKind::Hc3,
            "CRV1" => VcovKind::Crv1,
            "CRV2" => VcovKind::Crv2,
            "CRV3" => VcovKind::Crv3,
            "NW" => VcovKind::NeweyWest,
            "DK" => VcovKind::DriscollKraay,
            "Conley" => VcovKind::Conley,
            other => return Err(damaged(format!("there are no errors called {other:?}"))),
        };
        Ok(Self {
            summary: Saved::load(form.summary),
            vcov,
            coefficients: Saved::load(form.coefficients),
            covariance: Saved::load(form.covariance),
            parameters: Saved::load(form.parameters),
            level_errors: Option::load(form.level_errors).into(),
            simulated_errors: Default::default(),
            centred_errors: Default::default(),
        })
    }
}
