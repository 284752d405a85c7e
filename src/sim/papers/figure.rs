//! A table of percentages, by parameter value and series, that can be printed or plotted.

use super::statistics::largest;
use crate::sim::plot::{self, Axis, DataPoint, Series};
use crate::sim::stats::Estimate;

pub struct Figure {
    /// Unique among all experiments, and usable as a file name.
    pub name: &'static str,
    pub title: String,
    /// The name of the parameter that is varied.
    pub parameter: &'static str,
    values: ParameterValues,
    /// Each series has a name, and an estimate for every parameter value.
    pub series: Vec<(String, Vec<Estimate>)>,
}

pub enum ParameterValues {
    Named(Vec<String>),
    Linear(Vec<f64>),
    Log(Vec<f64>),
}

impl ParameterValues {
    pub fn named(names: impl IntoIterator<Item = impl ToString>) -> Self {
        Self::Named(names.into_iter().map(|name| name.to_string()).collect())
    }
}

impl Figure {
    pub fn new(
        name: &'static str,
        title: impl Into<String>,
        parameter: &'static str,
        settings: ParameterValues,
    ) -> Self {
        Self {
            name,
            title: title.into(),
            parameter,
            values: settings,
            series: Vec::new(),
        }
    }

    pub fn add(&mut self, name: impl ToString, estimates: impl IntoIterator<Item = Estimate>) {
        self.series
            .push((name.to_string(), estimates.into_iter().collect()));
    }

    /// The highest estimate of any series.
    pub fn peak(&self) -> Estimate {
        largest(
            self.series
                .iter()
                .flat_map(|(_, estimates)| estimates)
                .copied(),
        )
    }

    pub fn values(&self) -> Vec<String> {
        match &self.values {
            ParameterValues::Named(names) => names.clone(),
            ParameterValues::Linear(values) | ParameterValues::Log(values) => {
                values.iter().map(f64::to_string).collect()
            }
        }
    }

    pub fn svg(&self) -> String {
        let percent = Axis::linear("percent");
        let lines = |x: Axis, values| plot::lines(&self.title, &x, &percent, &self.plotted(values));
        match &self.values {
            ParameterValues::Named(names) => {
                plot::bars(&self.title, &percent, &self.plotted(names))
            }
            ParameterValues::Linear(values) => lines(Axis::linear(self.parameter), values),
            ParameterValues::Log(values) => lines(Axis::log(self.parameter), values),
        }
    }

    fn plotted<X: Clone>(&self, settings: &[X]) -> Vec<Series<X>> {
        let point = |(x, estimate): (&X, &Estimate)| DataPoint {
            x: x.clone(),
            y: estimate.mean,
            margin: estimate.margin,
        };
        let series = self.series.iter().map(|(name, estimates)| Series {
            name: name.clone(),
            points: settings.iter().zip(estimates).map(point).collect(),
        });
        series.collect()
    }
}
