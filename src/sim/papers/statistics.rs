//! Summarises runs as percentages with confidence intervals.

use crate::sim::stats::Estimate;

/// The mean over the runs of a fraction, in percent.
pub fn percent<T>(runs: &[T], fraction: impl Fn(&T) -> f64) -> Estimate {
    Estimate::of(runs.iter().map(|run| 100.0 * fraction(run)))
}

/// The mean over several settings. It is taken within each run, because the settings share
/// their seeds and so are not independent samples.
pub fn percent_overall<T>(settings: &[Vec<T>], fraction: impl Fn(&T) -> f64) -> Estimate {
    let of_run = |run: usize| {
        settings
            .iter()
            .map(|runs| 100.0 * fraction(&runs[run]))
            .sum::<f64>()
    };
    let runs = settings.first().map_or(0, Vec::len);
    Estimate::of((0..runs).map(|run| of_run(run) / settings.len() as f64))
}

/// The estimate with the highest mean.
pub fn largest(estimates: impl IntoIterator<Item = Estimate>) -> Estimate {
    let largest = estimates
        .into_iter()
        .max_by(|a, b| a.mean.total_cmp(&b.mean));
    largest.expect("every experiment has a setting")
}

/// The relative reduction from `before` to `after`.
pub fn saving(before: f64, after: f64) -> f64 {
    (before - after) / before
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_that_share_seeds_do_not_narrow_the_interval() {
        let runs = vec![0.1, 0.2, 0.3];
        let overall = percent_overall(&[runs.clone(), runs.clone()], |&fraction| fraction);

        assert_eq!(overall, percent(&runs, |&fraction| fraction));
        assert_eq!(overall.mean, 20.0);
    }
}
