//! `farthing init deltas`: both ends of a priced link, with a new secret and a certificate.

use std::path::Path;

use anyhow::ensure;
use data_encoding::HEXLOWER;

use super::write_new;
use crate::certs::{CertAuthority, ServerHost};
use crate::cli::output::print;

pub fn write(near: &Path, far_host: ServerHost) -> anyhow::Result<()> {
    ensure!(
        near != Path::new("-"),
        "this writes several files; name the near end's with --output"
    );
    let far = near.with_extension("far.toml");
    for file in [near, &far] {
        ensure!(
            !file.exists(),
            "{} exists; name another file with --output",
            file.display()
        );
    }
    let authority = CertAuthority::open(&near.with_file_name("certs"))?;
    let host = match far_host.to_string() {
        ipv6 if ipv6.contains(':') => format!("[{ipv6}]"),
        other => other,
    };
    let server = authority.issue(&[far_host], CERTIFICATE_DAYS, false)?;
    let name = |path: &Path| path.file_name().unwrap_or_default().display().to_string();
    let secret = HEXLOWER.encode(&rand::random::<[u8; 24]>());
    for (file, template) in [(near, NEAR), (&far, FAR)] {
        let config = (template.replace("{secret}", &secret))
            .replace("{far_host}", &host)
            .replace("{certificate}", &name(&server.certificate))
            .replace("{key}", &name(&server.key));
        write_new(file, &(config + ORIGINS), 0o600)?;
    }
    let [near, far, ca, certificate, key] = [
        near,
        &far,
        &authority.files.certificate,
        &server.certificate,
        &server.key,
    ]
    .map(Path::display);
    print(format_args!(
        "Wrote {near} and {far}. Put in your own hosts and prices.\n\
         Copy {far}, {certificate} and {key} to {host}, and there run:\n  \
         farthing serve --config {far}\n\
         At the near end, which needs {ca}, run:\n  \
         farthing serve --config {near}"
    ))
}

const NEAR: &str = include_str!("near.toml");
const FAR: &str = include_str!("far.toml");
const ORIGINS: &str = include_str!("origins.toml");
const CERTIFICATE_DAYS: u16 = 825;
