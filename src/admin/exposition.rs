//! Writes Prometheus's text format.

use std::fmt::{Display, Write};

/// Samples belong to the family that was last begun.
#[derive(Default)]
pub struct MetricsWriter {
    pub text: String,
    family: &'static str,
}

impl MetricsWriter {
    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "counter", help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "gauge", help)
    }

    pub fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        let _ = writeln!(
            self.text,
            "# HELP farthing_{name} {help}\n# TYPE farthing_{name} {kind}"
        );
        self
    }

    pub fn value(&mut self, value: impl Display) {
        self.sample(&[], value);
    }

    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    pub fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, text): &(&str, &str)| {
            let text = text
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n");
            format!("{name}=\"{text}\"")
        };
        let labels = match labels {
            [] => String::new(),
            _ => format!(
                "{{{}}}",
                labels.iter().map(label).collect::<Vec<_>>().join(",")
            ),
        };
        let _ = writeln!(
            self.text,
            "farthing_{}{suffix}{labels} {value}",
            self.family
        );
    }
}
