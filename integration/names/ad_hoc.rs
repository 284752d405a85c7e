//! Ad hoc mode, between machines that have link-local addresses and nothing else.

use super::machine::Machine;
use super::site::{SUFFIX, Site};
use crate::harness::*;

#[tokio::test]
async fn neighbours_share_a_name_over_ipv4() {
    share_a_name(|host| format!("169.254.7.{host}/16"), "0.0.0.0:8080").await;
}

#[tokio::test]
async fn neighbours_share_a_name_over_ipv6() {
    share_a_name(|host| format!("fe80::{host}/64 nodad"), "[::]:8080").await;
}

async fn share_a_name(address: fn(u8) -> String, listen: &str) {
    let site = Site::new().await;
    let file = content(mebibytes(2) + 5);
    site.write("news", &file);
    let radio = Machine::with_a_bridge().await;
    let [author, alice, bob] = [
        radio.join(1, &address(1)).await,
        radio.join(2, &address(2)).await,
        radio.join(3, &address(3)).await,
    ];
    let publish = format!(
        "publish site --key key.pem --label www --listen {listen} --ad-hoc air --max-age 0s"
    );
    let publisher = author.start(site.command(&publish));
    publisher.wait_for_output("http://www.").await;
    let edge = async |machine: &Machine, keys: &str| {
        std::fs::write(
            site.path("edge.toml"),
            format!("[names]\nsuffix = '{SUFFIX}'\n{keys}"),
        )
        .unwrap();
        let edge = machine.start(site.command("serve --config edge.toml"));
        edge.wait_for_log("ready").await;
        edge
    };
    let reads_the_news = async |machine: &Machine| {
        let get = format!("get {} -o copy --proxy 127.0.0.1:3128", site.url("/news"));
        let is_saved = machine
            .start(site.command(&get))
            .exit()
            .await
            .status
            .success();
        is_saved && std::fs::read(site.path("copy")).unwrap() == file
    };

    let by_default = edge(&alice, "").await;
    assert!(!reads_the_news(&alice).await);
    drop(by_default);
    let _alices_edge = edge(&alice, "ad_hoc = 'air'").await;
    eventually("Alice to find the author", async || {
        reads_the_news(&alice).await
    })
    .await;

    drop(publisher);
    let _bobs_edge = edge(&bob, "ad_hoc = 'air'").await;
    eventually("Bob to find Alice's copy", async || {
        reads_the_news(&bob).await
    })
    .await;

    let get = |path| site.command(&format!("get {} -o copy --ad-hoc air", site.url(path)));
    let finds_a_copy = async || author.start(get("/news")).exit().await.status.success();
    eventually("`get` to find a copy by itself", finds_a_copy).await;
    author
        .start(get("/other"))
        .exit()
        .await
        .assert_exit(1)
        .assert_complains("504");
}
