//! The presets.

use super::rule::{Edit, Keep, Naming, Preset, RELAYED, Rule};

pub static PRESETS: [Preset; 8] = [OCI, APT, PYPI, NPM, CARGO, HUGGINGFACE, S3, GAMES];

const OCI: Preset = Preset {
    name: "oci",
    rules: &[
        Rule {
            paths: &["blobs/{digest}"],
            naming: Naming::Digest,
            ..FILE
        },
        Rule {
            paths: &["manifests/sha256:{digest}", "manifests/sha512:{digest}"],
            naming: Naming::UrlWithDigest,
            ..FILE
        },
        Rule {
            paths: &["manifests/*"],
            keep: Keep::Checked,
            negotiated: true,
            ..FILE
        },
        // Every pull starts with this request, so it must also work during an outage.
        Rule {
            paths: &["/v2/"],
            ..INDEX
        },
    ],
    has_repositories: true,
    ..PLAIN
};

const APT: Preset = Preset {
    name: "apt",
    rules: &[
        Rule {
            paths: &["by-hash/*/{digest}"],
            naming: Naming::UrlWithDigest,
            ..FILE
        },
        // A package may be rebuilt under its old name.
        Rule {
            paths: &["pool/**", "*.deb", "*.udeb", "*.ddeb"],
            keep: Keep::Checked,
            ..FILE
        },
        Rule {
            follows: true,
            ..INDEX
        },
    ],
    ..PLAIN
};

const PYPI: Preset = Preset {
    name: "pypi",
    rules: &[
        Rule {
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
        Rule {
            negotiated: true,
            edits: &[
                ("/files/url", Edit::Link),
                ("/urls/url", Edit::Link),
                ("/releases/*/url", Edit::Link),
            ],
            ..INDEX
        },
    ],
    ..PLAIN
};

const NPM: Preset = Preset {
    name: "npm",
    rules: &[
        Rule {
            paths: &["*/*.tgz"],
            ..FILE
        },
        // Logins, searches and audits.
        Rule {
            paths: &["/-/**"],
            ..RELAYED
        },
        Rule {
            negotiated: true,
            edits: &[
                ("/versions/*/dist/tarball", Edit::Link),
                ("/dist/tarball", Edit::Link),
            ],
            ..INDEX
        },
    ],
    ..PLAIN
};

const CARGO: Preset = Preset {
    name: "cargo",
    rules: &[
        Rule {
            paths: &["config.json"],
            edits: &[("/dl", Edit::Prefix)],
            ..INDEX
        },
        // The dots in a version distinguish a download from the index of a crate named `download`.
        Rule {
            paths: &["*.*/download", "*.crate"],
            ..FILE
        },
        Rule {
            paths: &["api/v1/**"],
            ..RELAYED
        },
        Rule {
            follows: true,
            ..INDEX
        },
    ],
    ..PLAIN
};

/// A client that learns a file's Xet hash fetches it from other hosts, by another protocol.
const HUGGINGFACE: Preset = Preset {
    name: "huggingface",
    rules: &[
        Rule {
            paths: &["/api/*/*/tree/**", "/api/*/*/*/tree/**"],
            edits: &[("/xetHash", Edit::Null)],
            ..INDEX
        },
        Rule {
            paths: &[
                "/*/resolve/{hash}/**",
                "/*/*/resolve/{hash}/**",
                "/*/*/*/resolve/{hash}/**",
            ],
            ..FILE
        },
        Rule {
            paths: &["resolve/*/**"],
            keep: Keep::Checked,
            ..FILE
        },
    ],
    dropped: &["x-xet-hash", "x-xet-refresh-route"],
    ..PLAIN
};

const S3: Preset = Preset {
    name: "s3",
    rules: &[INDEX],
    is_signed: true,
    // The first selects a range without `Range`. The second marks an encrypted object, which must
    // not be stored decrypted.
    relayed_with: &["partNumber", "x-amz-server-side-encryption-customer-key"],
    ..PLAIN
};

const GAMES: Preset = Preset {
    name: "games",
    rules: &[
        Rule {
            paths: &["{hash}"],
            naming: Naming::Path,
            ..FILE
        },
        // Files that name the current build, or give the status of a server or a certificate.
        Rule {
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
    refetch: Some("nocache=1"),
    ..PLAIN
};

const PLAIN: Preset = Preset {
    name: "",
    rules: &[],
    is_signed: false,
    has_repositories: false,
    refetch: None,
    relayed_with: &[],
    dropped: &[],
};

const FILE: Rule = Rule {
    keep: Keep::Forever,
    follows: true,
    ..RELAYED
};

const INDEX: Rule = Rule {
    keep: Keep::Revalidated,
    ..RELAYED
};
