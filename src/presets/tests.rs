use std::io::Write;

use bytes::Bytes;
use flate2::write::GzEncoder;
use http::Response;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::rule::CacheMode;
use super::*;
use crate::http_cache::{Overrides, RequestUrl};

fn plan(preset: &str, url: &str) -> MirrorRule {
    let preset = PRESETS.iter().find(|it| it.name == preset).unwrap();
    let setting = MirrorOptions {
        overrides: &Overrides::default(),
        mirrors: None,
    };
    MirrorRule::new(preset, &url.parse().unwrap(), &setting)
}

fn site(url: &str) -> MirrorUrls {
    MirrorUrls {
        target: url.parse().unwrap(),
        upstream: "https://index.example/base".parse().ok(),
        signer: LinkSigner::new(b"secret", "cache.example"),
    }
}

fn rewritten(preset: &str, media_type: &str, gzip: bool, page: &[u8], piece: usize) -> Vec<u8> {
    let url = "http://cache.example/coin/";
    let mut head = Response::builder().header("content-type", media_type);
    let mut page = page.to_vec();
    if gzip {
        head = head.header("content-encoding", "gzip");
        let mut encoder = GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(&page).unwrap();
        page = encoder.finish().unwrap();
    }
    let (mut head, ()) = head.body(()).unwrap().into_parts();
    let mut rewriter = Rewriter::new(&plan(preset, url), site(url), &mut head).unwrap();
    let mut output = Vec::new();
    for mut input in page.chunks(piece).map(Bytes::copy_from_slice) {
        while !input.is_empty() {
            output.extend(rewriter.step(&mut input).unwrap());
        }
    }
    [output, rewriter.finish().unwrap()].concat()
}

#[test]
fn each_path_gets_the_cache_mode_of_its_protocol() {
    let hash = "0".repeat(64);
    for (preset, path, keep) in [
        (
            "oci",
            &*format!("/v2/a/b/blobs/sha256:{hash}"),
            CacheMode::Immutable,
        ),
        ("oci", "/v2/a/manifests/latest", CacheMode::HeadChecked),
        ("oci", "/v2/a/blobs/uploads/", CacheMode::Never),
        (
            "apt",
            "/debian/dists/stable/InRelease",
            CacheMode::Revalidated,
        ),
        (
            "apt",
            &format!("/d/by-hash/SHA256/{hash}"),
            CacheMode::Immutable,
        ),
        ("pypi", "/simple/coin/", CacheMode::Revalidated),
        ("npm", "/@mint/coin/-/coin-1.0.0.tgz", CacheMode::Immutable),
        ("npm", "/-/whoami", CacheMode::Never),
        ("cargo", "/do/wn/download", CacheMode::Revalidated),
        (
            "cargo",
            "/api/v1/crates/coin/1.0.0/download",
            CacheMode::Immutable,
        ),
        (
            "huggingface",
            "/mint/coin/resolve/main/a.bin",
            CacheMode::HeadChecked,
        ),
        ("s3", "/mint/coin?partNumber=1", CacheMode::Never),
        ("games", "/tpr/versions", CacheMode::Revalidated),
    ] {
        let plan = plan(preset, &format!("http://cache.example{path}"));
        assert_eq!(plan.rule.cache_mode, keep, "{preset} {path}");
    }
}

#[test]
fn a_signature_is_valid_only_for_its_own_link() {
    let (site, page) = (site("http://cache.example/"), "https://index.example/base/");
    let page: RequestUrl = page.parse().unwrap();
    let opens = |url: &str| {
        site.signer
            .verify(&plan("cargo", url).external_url.unwrap())
    };
    let file = site.rewrite_url(&page, "https://files.example/a.crate", false);
    let (file, start) = (file.unwrap(), "https://files.example/dl");
    let start = site.rewrite_url(&page, start, true).unwrap();

    assert!(opens(&file) && opens(&format!("{start}/a/1.0/download")));
    let odd = site.rewrite_url(&page, "https://files.example:8443/a+b.crate", false);
    let odd = odd.unwrap().replace(":8443", "%3A8443");
    assert!(opens(&odd.replace('+', "%2B")));
    assert!(!opens(&file.replace("a.crate", "b.crate")));
    assert!(!opens(&file.replace("files.", "other.")));
    assert!(!opens(&format!("{start}/%2e%2e/private")));
}

#[test]
fn only_download_urls_are_rewritten() {
    let page = r#"{"readme":{"tarball":"https://a.example/x.tgz"},
        "versions":{"1":{"dist":{"tarball":"https://index.example/base/y.tgz"}}}}"#;
    let output = rewritten("npm", "application/json", false, page.as_bytes(), 7);
    let expected = page.replace("https://index.example/base", "http://cache.example");
    assert_eq!(String::from_utf8(output).unwrap(), expected);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_page_is_rewritten_alike_in_any_pieces(
        page in r#"(<a href="https://f\.example/a\.whl">|\{"files":\[\{"url":"//f/b"|[<>"'=\\{}\[\],:aé ]){0,40}"#,
        media_type in "text/html|application/json",
        gzip: bool,
        piece in 1..20_usize,
    ) {
        let whole = rewritten("pypi", &media_type, false, page.as_bytes(), usize::MAX);
        prop_assert_eq!(rewritten("pypi", &media_type, gzip, page.as_bytes(), piece), &*whole);
        prop_assert!(page.contains(['f']) || whole == page.as_bytes());
    }
}
