//! The presets.

use super::rule::{CacheMode, JsonEdit, KeyBy, PASS, PathRule, Preset};

pub static PRESETS: [Preset; 8] = [OCI, APT, PYPI, NPM, CARGO, HUGGINGFACE, S3, GAMES];

const OCI: Preset = Preset {
    name: "oci",
    rules: &[
        PathRule {
            paths: &["blobs/{digest}"],
            key_by: KeyBy::Digest,
            ..FILE
        },
        PathRule {
            paths: &["manifests/sha256:{digest}", "manifests/sha512:{digest}"],
            key_by: KeyBy::UrlWithDigest,
            ..FILE
        },
        PathRule {
            paths: &["manifests/*"],
            cache_mode: CacheMode::HeadChecked,
            varies_by_accept: true,
            ..FILE
        },
        // Every pull starts with this request, so it must also work during an outage.
        PathRule {
            paths: &["/v2/"],
            ..INDEX
        },
    ],
    has_repositories: true,
    ..DEFAULTS
};

const APT: Preset = Preset {
    name: "apt",
    rules: &[
        PathRule {
            paths: &["by-hash/*/{digest}"],
            key_by: KeyBy::UrlWithDigest,
            ..FILE
        },
        // A package may be rebuilt under its old name.
        PathRule {
            paths: &["pool/**", "*.deb", "*.udeb", "*.ddeb"],
            cache_mode: CacheMode::HeadChecked,
            ..FILE
        },
        PathRule {
            follows_redirects: true,
            ..INDEX
        },
    ],
    ..DEFAULTS
};

const PYPI: Preset = Preset {
    name: "pypi",
    rules: &[
        PathRule {
            paths: &[
                "*.whl",
                "*.metadata",
                "*.tar.gz",
                "*.tar.bz2",
                "*.tar.xz",
                "*.tgz",
                "*.zip",
                "*.egg",
            ],
            ..FILE
        },
        PathRule {
            varies_by_accept: true,
            edits: &[
                ("/files/url", JsonEdit::Link),
                ("/urls/url", JsonEdit::Link),
                ("/releases/*/url", JsonEdit::Link),
            ],
            ..INDEX
        },
    ],
    ..DEFAULTS
};

const NPM: Preset = Preset {
    name: "npm",
    rules: &[
        PathRule {
            paths: &["*/*.tgz"],
            ..FILE
        },
        // Logins, searches and audits.
        PathRule {
            paths: &["/-/**"],
            ..PASS
        },
        PathRule {
            varies_by_accept: true,
            edits: &[
                ("/versions/*/dist/tarball", JsonEdit::Link),
                ("/dist/tarball", JsonEdit::Link),
            ],
            ..INDEX
        },
    ],
    ..DEFAULTS
};

const CARGO: Preset = Preset {
    name: "cargo",
    rules: &[
        PathRule {
            paths: &["config.json"],
            edits: &[("/dl", JsonEdit::Prefix)],
            ..INDEX
        },
        // The dots in a version distinguish a download from the index of a crate named `download`.
        PathRule {
            paths: &["*.*/download", "*.crate"],
            ..FILE
        },
        PathRule {
            paths: &["api/v1/**"],
            ..PASS
        },
        PathRule {
            follows_redirects: true,
            ..INDEX
        },
    ],
    ..DEFAULTS
};

/// A client that learns a file's Xet hash fetches it from other hosts, by another protocol.
const HUGGINGFACE: Preset = Preset {
    name: "huggingface",
    rules: &[
        PathRule {
            paths: &["/api/*/*/tree/**", "/api/*/*/*/tree/**"],
            edits: &[("/xetHash", JsonEdit::Null)],
            ..INDEX
        },
        PathRule {
            paths: &[
                "/*/resolve/{hash}/**",
                "/*/*/resolve/{hash}/**",
                "/*/*/*/resolve/{hash}/**",
            ],
            ..FILE
        },
        PathRule {
            paths: &["resolve/*/**"],
            cache_mode: CacheMode::HeadChecked,
            ..FILE
        },
    ],
    dropped_headers: &["x-xet-hash", "x-xet-refresh-route"],
    ..DEFAULTS
};

const S3: Preset = Preset {
    name: "s3",
    rules: &[INDEX],
    is_signed: true,
    // The first selects a range without `Range`. The second marks an encrypted object, which must
    // not be stored decrypted.
    pass_with: &["partNumber", "x-amz-server-side-encryption-customer-key"],
    ..DEFAULTS
};

const GAMES: Preset = Preset {
    name: "games",
    rules: &[
        PathRule {
            paths: &["{hash}"],
            key_by: KeyBy::Path,
            ..FILE
        },
        // Files that name the current build, or give the status of a server or a certificate.
        PathRule {
            paths: &[
                "",
                "versions",
                "cdns",
                "bgdl",
                "latest*",
                "releaselisting*",
                "server-status",
                "*.version",
                "*.json",
                "*.xml",
                "*.crl",
                "*stl.cab",
            ],
            ..INDEX
        },
        FILE,
    ],
    refetch_param: Some("nocache=1"),
    ..DEFAULTS
};

const DEFAULTS: Preset = Preset {
    name: "",
    rules: &[],
    is_signed: false,
    has_repositories: false,
    refetch_param: None,
    pass_with: &[],
    dropped_headers: &[],
};

const FILE: PathRule = PathRule {
    cache_mode: CacheMode::Immutable,
    follows_redirects: true,
    ..PASS
};

const INDEX: PathRule = PathRule {
    cache_mode: CacheMode::Revalidated,
    ..PASS
};
