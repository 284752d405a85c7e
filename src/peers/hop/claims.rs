//! The name-value pairs in a hop token or a response signature, encoded like a URL query.
//!
//! A reader ignores unknown names, so different versions can work together.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Claims(String);

impl Claims {
    pub fn with(mut self, name: &str, value: impl fmt::Display) -> Self {
        form_urlencoded::Serializer::new(&mut self.0).append_pair(name, &value.to_string());
        self
    }

    pub fn with_some(self, name: &str, value: Option<impl fmt::Display>) -> Self {
        value
            .into_iter()
            .fold(self, |it, value| it.with(name, value))
    }

    /// `None` if the claim is missing or does not parse as `T`.
    pub fn get<T: FromStr>(&self, name: &str) -> Option<T> {
        let mut pairs = form_urlencoded::parse(self.0.as_bytes());
        pairs.find(|(key, _)| key == name)?.1.parse().ok()
    }

    pub(super) fn from_text(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Display for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
