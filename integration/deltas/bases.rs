//! Which file a delta is based on, and who may use it.

use serde_json::json;

use super::*;

fn mirror(preset: &str, origin: &Origin) -> String {
    let upstream = origin.url("");
    format!("[[origin]]\nhost = 'cache.example'\npreset = '{preset}'\nupstream = '{upstream}'")
}

fn digest(blob: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, blob);
    format!("sha256:{}", data_encoding::HEXLOWER.encode(digest.as_ref()))
}

#[tokio::test]
async fn each_layer_of_a_private_image_is_based_on_its_own_in_the_previous_tag() {
    // Five layers of about one size, which have nothing in common with each other.
    let image = |version| [0, 2, 4, 6, 8].map(|layer| package(SIZE / 4 + layer, version));
    let images = [image(1), image(2)];
    let mut files = HashMap::new();
    for (tag, layers) in images.iter().enumerate() {
        let list = layers
            .each_ref()
            .map(|it| json!({ "digest": digest(it), "size": it.len() }));
        let manifest = json!({ "schemaVersion": 2, "layers": list }).to_string();
        files.insert(format!("/v2/app/manifests/tag{tag}"), manifest.into());
        files.extend(
            layers
                .clone()
                .map(|it| (format!("/v2/app/blobs/{}", digest(&it)), it)),
        );
    }
    let registry = Origin::answering(move |request| match request.header("authorization") {
        Some(_) => Answer::file(request, &files[request.target.as_str()]).without("cache-control"),
        None => Answer::status(401),
    })
    .await;
    let pair = Pair::start(&mirror("oci", &registry)).await;

    for (tag, layers) in images.iter().enumerate() {
        let get = |path: String| {
            let call = pair
                .child
                .get(format!("http://cache.example/v2/app/{path}"));
            call.header("authorization", format!("Bearer pull-{tag}"))
        };
        get(format!("manifests/tag{tag}")).await.assert_status(200);
        for layer in layers {
            let share = pair
                .share(get(format!("blobs/{}", digest(layer))), layer)
                .await;
            assert!(
                if tag == 0 {
                    share > WHOLE
                } else {
                    share < DELTA
                },
                "{share}"
            );
        }
    }
}

#[tokio::test]
async fn a_private_package_is_a_base_only_for_the_credentials_that_fetched_it() {
    let origin = Origin::answering(|request| match request.header("authorization") {
        Some(_) => {
            let version = request
                .target
                .as_str()
                .bytes()
                .find(u8::is_ascii_digit)
                .unwrap()
                - b'0';
            Answer::file(request, &package(SIZE, version.into())).without("cache-control")
        }
        None => Answer::status(401),
    })
    .await;
    let pair = Pair::start(&mirror("npm", &origin)).await;
    let get = async |user: &str, version| {
        let url = format!("http://cache.example/tool/-/tool-{version}.0.0.tgz");
        let reply = pair
            .child
            .get(url)
            .header("authorization", format!("Bearer {user}"))
            .await;
        is_delta(reply.assert_body(package(SIZE, version)))
    };

    assert!(!get("alice", 1).await);
    assert!(!get("bob", 2).await);
    assert!(get("alice", 3).await);
}

#[tokio::test]
async fn a_file_of_another_origin_is_no_base() {
    let [old, new] = [1, 2].map(|version| package(SIZE, version));
    let first = serving(&[("/tool-1.tgz", &old)]).await;
    let second = serving(&[("/tool-2.tgz", &new)]).await;
    let pair = Pair::start("").await;
    pair.get(first.url("/tool-1.tgz"), &old).await;
    assert!(pair.get(second.url("/tool-2.tgz"), &new).await > WHOLE);
}

#[tokio::test]
async fn a_base_that_either_end_has_lost_gives_way_to_the_next_or_to_none() {
    let versions = [0, 1, 2, 3].map(|version| package(SIZE, version));
    let paths = ["/t-0.tgz", "/t-1.tgz", "/t-2.tgz", "/t-3.tgz"];
    let origin = serving(&paths.into_iter().zip(&versions).collect::<Vec<_>>()).await;
    let pair = Pair::start("").await;
    let get = async |version: usize| {
        pair.get(origin.url(paths[version]), &versions[version])
            .await
    };
    let purge = async |node: &Farthing, version: usize| {
        node.command(&["purge", &origin.url(paths[version])])
            .await
            .assert_success();
    };
    get(0).await;
    get(1).await;

    purge(&pair.parent, 1).await;
    assert!(get(2).await < DELTA);
    purge(&pair.parent, 2).await;
    purge(&pair.child, 0).await;
    assert!(get(3).await > WHOLE);
}
