//! Reads the header fields of a request or a response as text.

use http::HeaderMap;

pub trait Fields {
    fn headers(&self) -> &HeaderMap;

    /// The field's first line.
    fn header(&self, name: &str) -> Option<&str> {
        self.header_lines(name).first().copied()
    }

    fn header_lines(&self, name: &str) -> Vec<&str> {
        let lines = self.headers().get_all(name).iter();
        lines
            .map(|line| str::from_utf8(line.as_bytes()).expect("a field in UTF-8"))
            .collect()
    }
}

impl Fields for HeaderMap {
    fn headers(&self) -> &HeaderMap {
        self
    }
}

impl<B> Fields for http::Request<B> {
    fn headers(&self) -> &HeaderMap {
        self.headers()
    }
}
