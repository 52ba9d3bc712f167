//! The tests of instruments that version 1 lacks.

use serde::{Deserialize, Serialize};

use crate::{fit, variance};

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Instruments {
    cragg_donald: Option<RankTest>,
    kleibergen_paap: Option<RankTest>,
    effective_f: Option<EffectiveF>,
    hansen_j: Option<ChiSquared>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct RankTest {
    statistic: f64,
    p_value: f64,
    df: f64,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct EffectiveF {
    statistic: f64,
    critical_value: f64,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct ChiSquared {
    statistic: f64,
    p_value: f64,
    df: f64,
}

impl Instruments {
    /// `None` if the fit has none of them.
    pub(super) fn of(iv: &fit::Instrumented) -> Option<Self> {
        let rank = |fit::RankTest { statistic, p_value, df }| RankTest { statistic, p_value, df };
        let effective = |fit::EffectiveF { statistic, critical_value }| EffectiveF {
            statistic,
            critical_value,
        };
        let chi_squared = |variance::Test { statistic, p_value, df_num, .. }| ChiSquared {
            statistic,
            p_value,
            df: df_num,
        };
        let form = Self {
            cragg_donald: iv.cragg_donald.map(rank),
            kleibergen_paap: iv.kleibergen_paap.map(rank),
            effective_f: iv.effective_f.map(effective),
            hansen_j: iv.hansen_j.map(chi_squared),
        };
        (form != Self::default()).then_some(form)
    }

    pub(super) fn restore(self, iv: &mut fit::Instrumented) {
        let rank = |RankTest { statistic, p_value, df }| fit::RankTest { statistic, p_value, df };
        let effective = |EffectiveF { statistic, critical_value }| fit::EffectiveF {
            statistic,
            critical_value,
        };
        let chi_squared = |ChiSquared { statistic, p_value, df }| variance::Test {
            statistic,
            p_value,
            df_num: df,
            df_denom: None,
        };
        iv.cragg_donald = self.cragg_donald.map(rank);
        iv.kleibergen_paap = self.kleibergen_paap.map(rank);
        iv.effective_f = self.effective_f.map(effective);
        iv.hansen_j = self.hansen_j.map(chi_squared);
    }
}
