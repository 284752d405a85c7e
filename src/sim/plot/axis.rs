//! Fits an axis to its values, with ticks at round numbers.

/// An axis's label, scale type and number format.
#[derive(Clone, Debug)]
pub struct Axis {
    pub(super) label: String,
    logarithmic: bool,
    write: fn(f64) -> String,
}

impl Axis {
    pub fn linear(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            logarithmic: false,
            write: format_number,
        }
    }

    pub fn log(label: impl Into<String>) -> Self {
        Self {
            logarithmic: true,
            ..Self::linear(label)
        }
    }

    /// Sets the number format, for example to add a unit.
    pub fn with_format(self, write: fn(f64) -> String) -> Self {
        Self { write, ..self }
    }

    pub(super) fn write(&self, value: f64) -> String {
        (self.write)(value)
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        // The bound leaves room to subtract any two values, and to round them outwards.
        value.abs() < 1e100 && (value > 0.0 || !self.logarithmic)
    }

    /// Maps the axis onto the pixels from `start` to `end`, with a range that covers all the
    /// values.
    pub(super) fn scale(
        &self,
        values: impl Iterator<Item = f64>,
        start: f64,
        end: f64,
    ) -> AxisScale<'_> {
        let transformed = values
            .filter(|&value| self.can_show(value))
            .map(|value| self.transform(value));
        let (low, high) = transformed
            .map(|value| (value, value))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or((0.0, 1.0));
        let step = self.step(low, high);
        let first = (low / step + EPSILON).floor();
        let steps = ((high / step - EPSILON).ceil() - first).max(1.0);
        let labels = (0..=steps as u32)
            .map(|index| (first + f64::from(index)) * step)
            .map(|tick| {
                self.write(if self.logarithmic {
                    10_f64.powf(tick)
                } else {
                    tick
                })
            })
            .collect();
        AxisScale {
            axis: self,
            low: first * step,
            span: steps * step,
            start,
            end,
            labels,
        }
    }

    fn transform(&self, value: f64) -> f64 {
        if self.logarithmic {
            value.max(f64::MIN_POSITIVE).log10()
        } else {
            value
        }
    }

    /// The distance between ticks: whole decades, or 1, 2 or 5 times a power of ten.
    fn step(&self, low: f64, high: f64) -> f64 {
        if self.logarithmic {
            return ((high - low) / MAX_STEPS).ceil().max(1.0);
        }
        // Ticks any closer than this would get identical labels.
        let span = (high - low).max(high.abs() / 10.0);
        let min_step = if span > 1e-300 { span / MAX_STEPS } else { 1.0 };
        let decade = 10_f64.powf(min_step.log10().floor());
        let mut round = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
        round
            .find(|&step| step >= min_step)
            .unwrap_or(10.0 * decade)
    }
}

/// An axis's mapping from values to pixels.
pub(super) struct AxisScale<'a> {
    axis: &'a Axis,
    low: f64,
    span: f64,
    start: f64,
    end: f64,
    /// One label for each tick. Ticks are evenly spaced from end to end; there are at least two.
    labels: Vec<String>,
}

impl AxisScale<'_> {
    /// The pixel of a value, clamped to the ends of the axis.
    pub fn position(&self, value: f64) -> f64 {
        self.along(((self.axis.transform(value) - self.low) / self.span).clamp(0.0, 1.0))
    }

    pub fn middle(&self) -> f64 {
        self.along(0.5)
    }

    pub fn ticks(&self) -> impl Iterator<Item = (f64, &str)> {
        let steps = (self.labels.len() - 1) as f64;
        let labels = self.labels.iter().enumerate();
        labels.map(move |(index, label)| (self.along(index as f64 / steps), label.as_str()))
    }

    fn along(&self, fraction: f64) -> f64 {
        self.start + fraction * (self.end - self.start)
    }
}

/// Three significant digits, with an exponent only for the very large and the very small.
fn format_number(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    if rounded == 0.0 {
        "0".to_owned()
    } else if (1e-4..1e6).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}

const MAX_STEPS: f64 = 7.0;
/// Stops floating-point error from adding a step when a value lies on a tick.
const EPSILON: f64 = 1e-9;
