//! Says what went wrong and what to do about it, in words for someone who does not run the proxy.

use http::StatusCode;

pub struct ErrorExplanation {
    pub problem: &'static str,
    pub advice: &'static str,
}

impl ErrorExplanation {
    /// `kind` is the error type of `Proxy-Status` (RFC 9209 §2.3).
    pub fn of(status: StatusCode, kind: &str) -> Self {
        const LATER: &str = "Try again in a few minutes.";
        const CHECK: &str = "Check the address for typing mistakes.";
        let (problem, advice) = match (status.as_u16(), kind) {
            (401 | 407, _) => (
                "You need to sign in to the proxy.",
                "Reload the page, and enter your user name and password.",
            ),
            (403, _) => (
                "The proxy's rules do not allow this request.",
                "Trying again will not help. If you need this site, ask for access.",
            ),
            (429, _) => (
                "A limit on your use of the proxy has been reached.",
                "Wait until the limit is renewed, or ask for a higher one.",
            ),
            (404, _) => ("The proxy has nothing at this address.", CHECK),
            (400..=499 | 501, _) => ("The proxy cannot accept this request.", CHECK),
            (_, "dns_error" | "destination_not_found") => {
                ("No site with this name was found.", CHECK)
            }
            (_, "connection_refused" | "destination_ip_unroutable") => (
                "The site is down, or the connection to it is not working.",
                LATER,
            ),
            (_, "tls_certificate_error" | "tls_protocol_error") => (
                "A secure connection to the site could not be made, so nothing was sent to it.",
                "The site's certificate may be wrong or out of date. Tell the site's owner.",
            ),
            (_, "connection_limit_reached") => {
                ("The proxy is too busy.", "Try again in a few seconds.")
            }
            (503, _) => (
                "This network's connection is not available. Its data may be used up.",
                "Pages that were saved earlier may still open. Try this one again later.",
            ),
            (500 | 508, _) | (_, "proxy_configuration_error") => (
                "The proxy has a fault, or is set up wrongly.",
                "The site itself may be working. Please report this.",
            ),
            (_, "proxy_internal_response") => (
                "The proxy has no saved copy of this page.",
                "Reload the page to fetch it.",
            ),
            (504, _) => ("The site did not answer in time.", LATER),
            (_, "destination_unavailable") => ("The site could not be reached.", LATER),
            _ => ("The site's answer was incomplete or damaged.", LATER),
        };
        Self { problem, advice }
    }
}
