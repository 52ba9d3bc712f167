//! What can go wrong, as values that a caller can match on.

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a model could not be fitted, or a question about it not answered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The model names a column, level, term or effect that does not exist.
    #[error("there is no {what} {name:?}{}", suggest(.nearest))]
    NotFound {
        /// What was looked for, such as `column`.
        what: String,
        /// The name as given.
        name: String,
        /// The most similar names that do exist.
        nearest: Vec<String>,
    },
    /// A column cannot play the role that the model gives it.
    #[error("column {name:?} {problem}")]
    Column {
        /// The column's name.
        name: String,
        /// What is wrong with it.
        problem: String,
    },
    /// The rows cannot support the model, as when none is left.
    #[error("{0}")]
    Data(String),
    /// The options contradict each other, or ask for something that has no definition.
    #[error("{0}")]
    Model(String),
    /// The data do not determine what was asked for.
    #[error("{0}")]
    NotIdentified(String),
    /// A factorisation or an iteration failed.
    #[error("{0}")]
    Solver(String),
    /// The iteration of a generalised model did not reach a maximum of the likelihood.
    #[error("the model did not converge, and was given up at step {steps}: {cause}")]
    #[non_exhaustive]
    NotConverged {
        /// The steps that were begun.
        steps: usize,
        /// Why, and what to do.
        cause: String,
    },
    /// A step would need more memory than the limit or the machine leaves.
    #[error("{step} needs {}; {advice}", shortfall(*.needed, *.available))]
    Resource {
        /// The step that was refused.
        step: String,
        /// Its estimated size in bytes.
        needed: u64,
        /// The bytes that it could have had.
        available: u64,
        /// What would work instead.
        advice: String,
    },
    /// The rows are no longer the ones that an earlier pass read.
    #[error(
        "the data changed after it was first read; fit the model again on data that stays fixed"
    )]
    Changed,
    /// Saved or transmitted bytes are damaged, foreign or too new.
    #[error("{0}")]
    Format(String),
    /// The caller's source of rows failed.
    #[error(transparent)]
    Source(Box<dyn std::error::Error + Send + Sync>),
    /// [`Monitor::cancel`](crate::Monitor::cancel) was called.
    #[error("the computation was cancelled")]
    Cancelled,
}

impl Error {
    pub(crate) fn not_found(
        what: impl Into<String>,
        name: &str,
        known: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let wanted = name.to_lowercase();
        let mut scored: Vec<(f64, String)> = known
            .into_iter()
            .map(Into::into)
            .map(|known| (strsim::jaro_winkler(&wanted, &known.to_lowercase()), known))
            .collect();
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        Self::NotFound {
            what: what.into(),
            name: name.to_owned(),
            nearest: scored.into_iter().take(3).map(|(_, name)| name).collect(),
        }
    }

    pub(crate) fn column(name: &str, problem: impl Into<String>) -> Self {
        Self::Column { name: name.to_owned(), problem: problem.into() }
    }
}

fn suggest(nearest: &[String]) -> String {
    if nearest.is_empty() {
        return String::new();
    }
    let quoted: Vec<String> = nearest.iter().map(|name| format!("{name:?}")).collect();
    format!("; the nearest are {}", quoted.join(", "))
}

fn shortfall(needed: u64, available: u64) -> String {
    match (size(needed), size(available)) {
        (needed, available) if needed == available => {
            format!("more than the {available} available")
        }
        (needed, available) => format!("about {needed}, but {available} is available"),
    }
}

fn size(bytes: u64) -> String {
    match bytes as f64 {
        b if b >= 1e9 => format!("{:.1} GB", b / 1e9),
        b if b >= 1e6 => format!("{:.0} MB", b / 1e6),
        b => format!("{:.0} kB", b / 1e3),
    }
}
