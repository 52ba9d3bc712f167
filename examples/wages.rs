//! Fits wages with worker and firm effects, and prints the firms that pay best.
//!
//! Run it with `cargo run --release --example wages`.

use fextx::{Frame, Model, Reference, Result, Vcov};

fn main() -> Result<()> {
    let (rows, firms) = (200_000u32, 40);
    let mut random = fastrand::Rng::with_seed(1);
    let worker: Vec<u32> = (0..rows).map(|row| row / 8).collect();
    let firm_number: Vec<u32> = (0..rows).map(|_| random.u32(..firms)).collect();
    let firm: Vec<String> = firm_number.iter().map(|number| format!("firm {number:02}")).collect();
    let tenure: Vec<f64> = (0..rows).map(|_| 20.0 * random.f64()).collect();
    let wage: Vec<f64> = (0..rows as usize)
        .map(|row| {
            let effects = f64::from(worker[row] % 7) / 10.0 + f64::from(firm_number[row]) / 100.0;
            0.02 * tenure[row] + effects + random.f64()
        })
        .collect();

    let frame = Frame::new()
        .with("wage", &wage)
        .with("tenure", &tenure)
        .with("worker", &worker)
        .with("firm", &firm);
    let fit = Model::new("wage")
        .regressor("tenure")
        .effect("worker")
        .effect("firm")
        .reference("firm", Reference::level("firm 00"))
        .vcov(Vcov::clustered(["worker"]))
        .fit(&frame)?;

    let slope = fit.coefficient("tenure")?;
    println!("tenure   {:.5} ({:.5})", slope.value, slope.std_error);

    let gap = fit.contrast(&[("firm[T.firm 39]", 1.0), ("firm[T.firm 38]", -1.0)])?;
    println!("39 - 38  {:.5} ({:.5})", gap.value, gap.std_error);

    let robust = fit.with_vcov(Vcov::Hc1, fextx::Ssc::default())?;
    let mut levels = robust.levels_with_errors("firm")?;
    levels.sort_by(|a, b| b.estimate.value.total_cmp(&a.estimate.value));
    for level in &levels[..3] {
        let (low, high) = level.estimate.interval(0.05)?;
        println!("{}  {:.3} [{low:.3}, {high:.3}]", level.text(), level.estimate.value);
    }
    Ok(())
}
