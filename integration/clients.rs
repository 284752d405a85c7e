//! Everyday programs find the proxy by their environment, for http and https alike.

use crate::harness::*;
use crate::presets::packages::{apt_download, pip_install, publish_deb, publish_wheel};
use crate::presets::payload;

#[tokio::test]
async fn curl_wget_git_pip_and_apt_follow_the_proxy_variables() {
    let site = Desk::empty();
    site.write("payload", payload());
    publish_deb(&site, &payload()).await;
    publish_wheel(&site, &site, "").await;
    site.sh("git init -q work; cp payload work; cd work; git add .
         git -c user.name=test -c user.email=test@farthing.example commit -qm first
         git clone -q --bare . ../coin.git; git -C ../coin.git update-server-info")
        .await;
    let plain = site.serve().await;
    let secure = site.serve_as(Origin::setup().tls(&["http/1.1"])).await;
    let proxy = Farthing::start().await;
    let through = format!("http://{}", proxy.address());
    site.write("root.pem", secure.certificate());
    let root = site.path("root.pem").display().to_string();
    // curl, wget and apt read only the lower-case `http_proxy`.
    let environment = format!(
        "export http_proxy={through} https_proxy={through} CURL_CA_BUNDLE={root} \
           GIT_SSL_CAINFO={root} PIP_CERT={root}
         mkdir -p etc/apt/apt.conf.d
         echo 'Acquire::https::CAInfo \"{root}\";' > etc/apt/apt.conf.d/root"
    );

    for origin in [&plain, &secure] {
        let (url, host) = (origin.url(""), origin.address());
        let pip = pip_install(&format!("{url}/simple --trusted-host {host}"));
        for command in [
            format!("curl -fO {url}/payload"),
            format!("wget --ca-certificate {root} {url}/payload"),
            format!("git clone {url}/coin.git; cp coin/payload ."),
            format!("{pip}; cp site/coin/payload ."),
            apt_download(&url),
        ] {
            let (client, before) = (Desk::empty(), proxy.downloaded().await);
            client.sh(format!("{environment}\n{command}")).await;
            assert!(client.read("payload") == payload(), "{command}");
            assert!(proxy.downloaded().await > before, "{command}");
        }
    }
}
