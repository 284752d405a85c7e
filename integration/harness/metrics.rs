//! A scrape of `/metrics`.

pub struct Metrics(pub String);

impl Metrics {
    /// The sum of the samples that `name` or `name{label="value",...}` selects, if there are any.
    pub fn get(&self, selector: &str) -> Option<f64> {
        let (name, labels) = split_series(selector);
        let samples = self.0.lines().filter_map(|line| line.rsplit_once(' '));
        samples
            .filter(|(series, _)| {
                let (its_name, its_labels) = split_series(series);
                its_name == name && labels.iter().all(|label| its_labels.contains(label))
            })
            .map(|(_, value)| value.parse::<f64>().expect("a number"))
            .reduce(|sum, value| sum + value)
    }

    /// Like `get`, but fails the test where nothing is selected.
    #[track_caller]
    pub fn sum(&self, selector: &str) -> f64 {
        let Some(sum) = self.get(selector) else {
            panic!("no {selector} in:\n{}", self.0);
        };
        sum
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    match series.split_once('{') {
        Some((name, labels)) => (name, labels.trim_end_matches('}').split(',').collect()),
        None => (series, Vec::new()),
    }
}
