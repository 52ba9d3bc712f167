//! Version 1 of the format: these structs, as MessagePack with named fields.
//!
//! They are frozen. No name, type or meaning here may change, and a field may be added only if a
//! file without it still means what it did, and a reader that skips it loses nothing that it had.

mod convert;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Estimates {
    summary: Summary,
    coefficients: Vec<Estimate>,
    covariance: Matrix,
    parameters: Parameters,
    level_errors: Option<LevelErrors>,
}

#[derive(Serialize, Deserialize)]
struct Summary {
    outcome: String,
    terms: Vec<String>,
    dropped_terms: Vec<String>,
    effects: Vec<(String, usize)>,
    components: usize,
    nobs: u64,
    rank: usize,
    df_resid: u64,
    rss: f64,
    sigma2: f64,
    #[serde(default)]
    residual_sd: Option<f64>,
    #[serde(default)]
    outcome_mean: Option<f64>,
    #[serde(default)]
    outcome_sd: Option<f64>,
    r2: f64,
    adj_r2: f64,
    r2_within: Option<f64>,
    f_test: Option<Test>,
    iv: Option<Instrumented>,
    sample: Sample,
    inference: Inference,
    solver: SolverReport,
    timings: Vec<(String, f64)>,
    warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Test {
    statistic: f64,
    p_value: f64,
    df_num: f64,
    df_denom: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct Instrumented {
    first_stage: Vec<(String, Test)>,
    sargan: Option<Test>,
    wu_hausman: Option<Test>,
}

#[derive(Serialize, Deserialize)]
struct Sample {
    rows: u64,
    used: u64,
    missing: Vec<(String, u64)>,
    infinite: Vec<(String, u64)>,
    incomplete: u64,
    zero_weight: u64,
    singletons: u64,
}

#[derive(Serialize, Deserialize)]
struct Inference {
    name: String,
    k: u64,
    df: f64,
    clusters: Vec<(String, u64)>,
    k_factor: f64,
    g_factor: f64,
    lag: Option<usize>,
    unit_leverage: u64,
    clipped: bool,
    #[serde(default)]
    nested: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct SolverReport {
    name: Solver,
    residual: f64,
    iterations: usize,
    eliminated: Option<String>,
    reduced_order: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Solver {
    Auto,
    Cholesky,
    Qr,
    Sparse,
    Iterative,
}

#[derive(Serialize, Deserialize)]
struct Estimate {
    value: f64,
    std_error: f64,
    df: f64,
}

#[derive(Serialize, Deserialize)]
struct Matrix {
    rows: usize,
    cols: usize,
    data: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
struct Parameters {
    schema: Schema,
    codebook: Codebook,
    layout: Layout,
    values: Vec<f64>,
    intercept: f64,
    listed: Vec<usize>,
    references: Vec<usize>,
    counts: Vec<u64>,
    grounded: Vec<bool>,
    components: Vec<u32>,
    probes: Matrix,
    #[serde(default)]
    aliases: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
struct Schema {
    numbers: Vec<Option<String>>,
    factors: Vec<Factor>,
    /// Always nil and false: a prediction reads no weights.
    weight: Option<usize>,
    frequency: bool,
}

#[derive(Serialize, Deserialize)]
enum Factor {
    Column(String),
    Pair(usize, usize),
    Unused,
}

#[derive(Serialize, Deserialize)]
struct Codebook {
    levels: Vec<Levels>,
    declared: Vec<Option<Declared>>,
}

#[derive(Serialize, Deserialize)]
enum Levels {
    Keys(Kind, Vec<u64>),
    Text(Vec<String>),
}

#[derive(Serialize, Deserialize)]
enum Kind {
    Bool,
    Signed,
    Unsigned,
    Float,
    Time(i64),
}

#[derive(Serialize, Deserialize)]
struct Declared {
    levels: Levels,
    positions: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
struct Layout {
    keyed: Vec<Keyed>,
    effects: usize,
    dense: Vec<Product>,
    dense_offset: usize,
}

#[derive(Serialize, Deserialize)]
struct Keyed {
    factor: usize,
    scale: Vec<usize>,
    offset: usize,
    levels: usize,
}

#[derive(Serialize, Deserialize)]
struct Product {
    numbers: Vec<usize>,
    shift: f64,
}

#[derive(Serialize, Deserialize)]
struct LevelErrors {
    std_errors: Vec<f64>,
    notes: Vec<Option<Note>>,
    intercept: f64,
    /// The levels with the notes that `Note` lacks.
    #[serde(default)]
    leverage_one: Vec<usize>,
    #[serde(default)]
    below_rounding: Vec<usize>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Note {
    OneRow,
    OneCluster,
}
