//! The dashboard's files, which are built into the binary and served as they are written.
//!
//! Invariant: the page loads nothing from other sites, and no string becomes markup or script. The
//! browser enforces this through `CSP`.

/// The content type and body of the file at `path`.
pub fn file(path: &str) -> Option<(&'static str, &'static str)> {
    Some(match path {
        "/" => INDEX,
        "/dashboard/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/dashboard/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/dashboard/advice.mjs" => (SCRIPT, include_str!("advice.mjs")),
        "/dashboard/api.mjs" => (SCRIPT, include_str!("api.mjs")),
        "/dashboard/chart.mjs" => (SCRIPT, include_str!("chart.mjs")),
        "/dashboard/dom.mjs" => (SCRIPT, include_str!("dom.mjs")),
        "/dashboard/errors.mjs" => (SCRIPT, include_str!("errors.mjs")),
        "/dashboard/format.mjs" => (SCRIPT, include_str!("format.mjs")),
        "/dashboard/links.mjs" => (SCRIPT, include_str!("links.mjs")),
        "/dashboard/lookup.mjs" => (SCRIPT, include_str!("lookup.mjs")),
        "/dashboard/main.mjs" => (SCRIPT, include_str!("main.mjs")),
        "/dashboard/panels.mjs" => (SCRIPT, include_str!("panels.mjs")),
        "/dashboard/peers.mjs" => (SCRIPT, include_str!("peers.mjs")),
        "/dashboard/problems.mjs" => (SCRIPT, include_str!("problems.mjs")),
        "/dashboard/sign_in.mjs" => (SCRIPT, include_str!("sign_in.mjs")),
        "/dashboard/teams.mjs" => (SCRIPT, include_str!("teams.mjs")),
        _ => return None,
    })
}

pub const INDEX: (&str, &str) = ("text/html; charset=utf-8", include_str!("index.html"));

/// The Content-Security-Policy. With no trusted types allowed, `innerHTML` and its like throw.
pub const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";
