//! Summaries of measured values.

pub(super) fn greatest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NEG_INFINITY, f64::max)
}

pub(super) fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// The values as `show` writes them, separated by commas.
pub(super) fn list(values: impl IntoIterator<Item = f64>, show: impl Fn(f64) -> String) -> String {
    values.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

/// The standard deviation of a whole population.
pub(super) fn standard_deviation(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count;
    variance.sqrt()
}
