//! Container registries that give out a token for each pull, even to clients with no account.

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use serde_json::json;

use super::upstream::{OUTAGES, Outage, Upstream};
use super::{assert_bought_once, assert_downloads, get, mirror, other_payload, payload, sha256};
use crate::harness::*;

/// Tags an image with this layer as `NAME:1`. Only `member`'s tokens may read one named `private`.
fn publish(registry: &Upstream, name: &'static str, layer: Bytes) {
    let realm = format!(
        r#"Bearer realm="{}",service="r",scope="repository:{name}:pull""#,
        registry.url("/token")
    );
    registry.route("/token", |request| {
        let owner = request
            .header("authorization")
            .map_or("anyone", |_| "member");
        Answer::ok(json!({ "token": format!("{owner}-{}", request.index) }).to_string())
    });
    let serve = |path: &str, media_type: &'static str, body: Bytes| {
        let (realm, hash) = (realm.clone(), digest(&body));
        let accepted = if name == "private" {
            "Bearer member-"
        } else {
            "Bearer "
        };
        let (length, described) = (body.len(), hash.clone());
        registry.route(&path.replace("DIGEST", &hash), move |request| match request
            .header("authorization")
        {
            Some(token) if token.starts_with(accepted) => (Answer::file(request, &body))
                .header("content-type", media_type)
                .header("docker-content-digest", &hash),
            _ => Answer::status(401).header("www-authenticate", &realm),
        });
        json!({ "mediaType": media_type, "digest": described, "size": length })
    };
    serve("/v2/", "application/json", "{}".into());
    let blobs = format!("/v2/{name}/blobs/DIGEST");
    let layers = json!({ "type": "layers", "diff_ids": [digest(&layer)] });
    let config = json!({ "architecture": "amd64", "os": "linux", "rootfs": layers }).to_string();
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": MANIFEST,
        "config": serve(&blobs, "application/vnd.oci.image.config.v1+json", config.into()),
        "layers": [serve(&blobs, "application/vnd.oci.image.layer.v1.tar", layer)],
    });
    for reference in ["1", "DIGEST"] {
        serve(
            &format!("/v2/{name}/manifests/{reference}"),
            MANIFEST,
            manifest.to_string().into(),
        );
    }
}

fn skopeo(proxy: &Farthing, name: &str, flags: &str) -> String {
    format!(
        "skopeo --insecure-policy copy --src-tls-verify=false {flags} docker://{}/{name}:1 dir:out
         cp \"$(find out -size +1000k)\" layer",
        proxy.address()
    )
}

/// With a daemon of its own, whose files and socket are all in the client's folder.
fn containerd(proxy: &Farthing) -> String {
    format!(
        r#"cat > config.toml <<END
version = 2
root = "$PWD/root"
state = "$PWD/state"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
grpc = {{ address = "$PWD/socket", uid = $(id -u), gid = $(id -g) }}
ttrpc = {{ address = "$PWD/ttrpc", uid = $(id -u), gid = $(id -g) }}
END
           containerd --config config.toml 2> log &
           trap "kill $!; wait" EXIT
           until grep -q "successfully booted" log; do kill -0 $!; sleep 0.1; done
           ctr --address "$PWD/socket" content fetch --all-platforms --plain-http {}/coin:1
           cp "$(find root -path '*/blobs/*' -size +1000k)" layer"#,
        proxy.address()
    )
}

#[tokio::test]
async fn containerd_buys_a_layer_once_sees_a_tag_move_and_shares_an_outage_with_skopeo() {
    let mut registry = Upstream::start().await;
    publish(&registry, "coin", payload());
    let proxy = mirror("oci", registry.url("")).await;
    assert_bought_once(&proxy, &containerd(&proxy), "layer").await;
    publish(&registry, "coin", other_payload());
    assert_downloads(&containerd(&proxy), "layer", &other_payload()).await;

    registry.fail(Outage::Refusal).await;
    for pull in [containerd(&proxy), skopeo(&proxy, "coin", "")] {
        assert_downloads(&pull, "layer", &other_payload()).await;
    }
}

#[tokio::test]
async fn a_public_image_outlasts_each_kind_of_outage_and_a_private_one_stays_private() {
    let mut registry = Upstream::start().await;
    publish(&registry, "private", other_payload());
    publish(&registry, "coin", payload());
    let proxy = mirror("oci", registry.url("")).await;
    assert_downloads(
        &skopeo(&proxy, "private", "--src-creds a:b"),
        "layer",
        &other_payload(),
    )
    .await;
    assert_downloads(&skopeo(&proxy, "coin", ""), "layer", &payload()).await;
    let secret = |name| format!("/v2/{name}/blobs/{}", digest(&other_payload()));
    let anonymous = |path: &str| get(&proxy, path).header("authorization", "Bearer anyone-0");
    anonymous(&secret("private")).await.assert_status(401);
    anonymous(&secret("coin")).await.assert_status(404);

    for outage in OUTAGES {
        registry.fail(outage).await;
        assert_downloads(&skopeo(&proxy, "coin", ""), "layer", &payload()).await;
        if !matches!(outage, Outage::Hang) {
            for path in [
                &secret("private"),
                &secret("coin"),
                "/v2/private/manifests/1",
            ] {
                assert!(anonymous(path).await.status >= 400, "{path} in {outage:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_public_image_outlasts_its_token_service_and_a_private_one_stays_private() {
    let registry = Upstream::start().await;
    publish(&registry, "private", other_payload());
    publish(&registry, "coin", payload());
    let proxy = mirror("oci", registry.url("")).await;
    let private = skopeo(&proxy, "private", "--src-creds a:b");
    assert_downloads(&private, "layer", &other_payload()).await;
    assert_downloads(&skopeo(&proxy, "coin", ""), "layer", &payload()).await;

    registry.route("/token", |_| Answer::status(503));
    for pull in [containerd(&proxy), skopeo(&proxy, "coin", "")] {
        assert_downloads(&pull, "layer", &payload()).await;
    }
    let layer = format!("/v2/private/blobs/{}", digest(&other_payload()));
    for path in [&layer, "/v2/private/manifests/1"] {
        get(&proxy, path).await.assert_status(401);
    }

    // A service that refuses clients with no account is up.
    registry.route("/token", |_| Answer::status(401));
    get(&proxy, "/v2/").await.assert_status(401);
}

#[tokio::test]
async fn the_manifest_that_an_old_client_is_given_is_not_the_tag_for_everyone() {
    let mut registry = Upstream::start().await;
    registry.route("/v2/coin/manifests/1", |request| {
        let body = request.header("accept").unwrap().to_owned();
        Answer::ok(body.clone()).header("docker-content-digest", digest(body.as_bytes()))
    });
    let proxy = mirror("oci", registry.url("")).await;
    for _ in 0..2 {
        for accept in ["application/vnd.oci.image.index.v1+json", MANIFEST] {
            get(&proxy, "/v2/coin/manifests/1")
                .header("accept", accept)
                .await
                .assert_body(accept);
        }
        registry.fail(Outage::Status(503)).await;
    }
}

#[tokio::test]
async fn a_signed_schema_1_manifest_is_served_unless_more_than_its_signatures_were_added() {
    let (start, tail) = (r#"{"schemaVersion":1,"name":"coin""#, "\n}");
    let header = json!({ "formatLength": start.len(), "formatTail": BASE64URL_NOPAD.encode(tail.as_bytes()) });
    let signatures =
        json!([{ "protected": BASE64URL_NOPAD.encode(header.to_string().as_bytes()) }]);
    let path = format!(
        "/v2/coin/manifests/{}",
        digest([start, tail].concat().as_bytes())
    );
    let registry = Upstream::start().await;
    let proxy = mirror("oci", registry.url("")).await;
    for (addition, status) in [(r#","name":"evil""#, 502), ("", 200)] {
        registry.file(
            &path,
            format!(r#"{start}{addition},"signatures":{signatures}{tail}"#),
        );
        get(&proxy, &path).await.assert_status(status);
    }
    get(&proxy, &path).await.assert_hit();
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", sha256(bytes))
}

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
