//! Recognises a notice, such as a login form or an API's error, that stands in for a file.
//!
//! It looks for signs of a notice and not for those of the file, since servers label files loosely.

use http::HeaderValue;

use super::mirror_rule::MirrorRule;

impl MirrorRule {
    /// Whether the URL is of a file, and its name is not that of a page.
    pub fn cannot_be_web_page(&self) -> bool {
        let is_page =
            |name: &str| name.is_empty() || name.ends_with(".html") || name.ends_with(".htm");
        self.is_file() && !is_page(self.file_name())
    }

    pub(super) fn is_notice_type(&self, media_type: Option<&HeaderValue>) -> bool {
        let media_type = media_type.and_then(|it| it.to_str().ok()?.split(';').next());
        let media_type = media_type.unwrap_or_default().trim().to_ascii_lowercase();
        let is_data = media_type.ends_with("json") || media_type.ends_with("xml");
        (media_type == "text/html" && self.cannot_be_web_page()) || (is_data && self.is_binary())
    }

    pub fn is_start_of_notice(&self, body: &[u8]) -> bool {
        let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let starts_with = |sign: &str| {
            let start = text.trim_ascii_start().get(..sign.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(sign.as_bytes()))
        };
        // Random bytes may start like JSON, but do not go on as text.
        let is_text = || {
            text.iter()
                .take(64)
                .all(|it| it.is_ascii_graphic() || it.is_ascii_whitespace())
        };
        let is_html = ["<!doctype html", "<html", "<head>", "<body"]
            .into_iter()
            .any(starts_with);
        let is_data = ["{", "<?xml"].into_iter().any(starts_with) && is_text();
        (is_html && self.cannot_be_web_page()) || (is_data && self.is_binary())
    }

    /// Whether the name is that of an archive, of a model's weights, or of a chunk.
    fn is_binary(&self) -> bool {
        let name = self.file_name();
        let ending = name.rsplit('.').next().unwrap_or_default();
        let is_hash = name.len() >= 32 && name.bytes().all(|it| it.is_ascii_hexdigit());
        self.is_file()
            && !self.preset.is_registry
            && (is_hash
                || BINARY_ENDINGS
                    .split(' ')
                    .any(|it| it.eq_ignore_ascii_case(ending)))
    }

    fn file_name(&self) -> &str {
        let path = self.url_key.as_str().split('?').next().unwrap_or_default();
        path.rsplit('/').next().unwrap_or_default()
    }
}

/// A crate's URL ends in `download`.
const BINARY_ENDINGS: &str = "aar apk bin bz2 conda crate deb download ear egg exe gguf gz jar \
                              onnx rpm safetensors tar tgz war whl xz zip zst";
