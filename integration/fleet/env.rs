//! `farthing env`, and `farthing init ci`.

use super::get;
use crate::harness::*;

fn mirrors() -> Setup {
    let origin = |setup: Setup, keys: &str| setup.origin("*", keys.replace("; ", "\n"));
    [
        "path = '/pypi'; preset = 'pypi'; upstream = 'https://python.example'",
        "path = '/npm'; preset = 'npm'; upstream = 'https://node.example'",
        "path = '/cargo'; preset = 'cargo'; upstream = 'https://crates.example'",
        "path = '/git'; preset = 'git'; upstream = \"https://git.example/o'$HOME\"",
        "path = '/apt'; preset = 'apt'; upstream = 'http://deb.example/debian'",
        "preset = 'oci'; namespace = 'a.example'; upstream = 'https://a.example'",
        "preset = 'oci'; namespace = 'b.example'; upstream = 'https://b.example'",
    ]
    .into_iter()
    .fold(Farthing::setup(), origin)
}

#[tokio::test]
async fn the_command_the_proxy_and_the_config_give_the_same_settings() {
    let proxy = mirrors().start().await;
    let address = proxy.address().to_string();
    let served = get(&proxy, "/_farthing/env").await.text();

    assert_eq!(proxy.run(&["env", &address]).await.stdout, served);
    let offline = proxy
        .run(&["env", &address, "--config", "farthing.toml"])
        .await;
    assert_eq!(offline.stdout, served);
    let runner = Desk::empty();
    runner.write("env", served);
    let shown = runner
        .sh(". ./env; echo $PIP_INDEX_URL $GIT_CONFIG_VALUE_0")
        .await;
    assert_eq!(
        shown,
        format!("http://{address}/pypi/simple/ https://git.example/o'$HOME/")
    );

    let remotes = r#". ./env; git init -q; git remote add origin "${GIT_CONFIG_VALUE_0}app"
        git remote get-url origin; git remote get-url --push origin"#;
    let remotes = runner.sh(remotes).await;
    let (fetch, push) = remotes.split_once('\n').unwrap();
    assert!(fetch.starts_with(&format!("http://{address}/")), "{fetch}");
    assert_eq!(push, "https://git.example/o'$HOME/app");

    let file = get(&proxy, "/_farthing/env?format=env-file").await.text();
    assert_contains(
        &file,
        &format!("\nnpm_config_registry=http://{address}/npm/\n"),
    );
    let wrong = get(&proxy, "/_farthing/env?format=xml").await;
    assert_contains(&wrong.assert_status(400).text(), "shell, env-file");
}

#[tokio::test]
async fn a_file_of_the_users_own_is_left_as_it_is() {
    let (proxy, runner) = (mirrors().start().await, Desk::empty());
    let apply = format!(r#"eval "$(farthing env {})""#, proxy.address());
    assert_eq!(runner.try_sh(format!("{apply}; {apply}")).await.stderr, "");

    runner.write(".cargo/config.toml", "mine");
    runner
        .try_sh(apply)
        .await
        .assert_complains("is left as it is; add to it what farthing env --file cargo prints");
    assert_eq!(runner.read(".cargo/config.toml"), b"mine");
}

#[tokio::test]
async fn the_system_script_sets_up_containerd_and_only_the_mirrored_apt_sources() {
    let (proxy, machine) = (mirrors().start().await, Desk::empty());
    let address = proxy.address();
    let sources = "URIs: https://deb.example/debian\nURIs: http://deb.example/debian-other\n";
    machine.write("etc/apt/sources.list.d/debian.sources", sources);
    (machine.sh(format!(
        "farthing env {address} --format system | DESTDIR=$PWD sh -e"
    )))
    .await;

    let edited = machine.sh("cat etc/apt/sources.list.d/*").await;
    let expected = format!("URIs: http://{address}/apt\nURIs: http://deb.example/debian-other");
    assert_eq!(edited, expected);
    let hosts = machine
        .sh("cat etc/containerd/certs.d/b.example/hosts.toml")
        .await;
    let hosts: toml::Table = hosts.parse().unwrap();
    assert!(hosts["host"][format!("http://{address}")]["capabilities"].is_array());
    let docker = get(&proxy, "/_farthing/env?file=docker").await.json();
    assert_eq!(docker["registry-mirrors"][0], format!("http://{address}"));
}

#[tokio::test]
async fn a_client_is_told_only_of_what_it_may_use() {
    let teams = "access.clients = ['127.0.0.1', '127.0.0.2']
                 team = [{ name = 'ml', clients = ['127.0.0.2'] }]";
    let keys =
        "path = '/hf'\npreset = 'huggingface'\nupstream = 'https://hub.example'\nallow = 'ml'";
    let proxy = mirrors().toml(teams).origin("*", keys).start().await;
    let ask = |client| get(&proxy, "/_farthing/env").from(client);

    assert!(!ask("127.0.0.1").await.text().contains("HF_ENDPOINT"));
    assert_contains(&ask("127.0.0.2").await.text(), "HF_ENDPOINT");
    ask("127.0.0.3").await.assert_status(403);
}

#[tokio::test]
async fn a_client_gets_no_settings_for_a_way_in_that_would_refuse_it() {
    let access = "access = { clients = ['127.0.0.1'], users = [{ name = 'ann', password = 'a' }] }
                  team = [{ name = 'ml', clients = ['127.0.0.2'] }]";
    let keys = "path = '/hf'\npreset = 'huggingface'\nupstream = 'https://hub.example'\nallow = ['ml', 'ann']";
    let proxy = Farthing::setup()
        .toml(access)
        .origin("*", keys)
        .start()
        .await;
    let ask = |query, client| get(&proxy, &format!("/_farthing/env{query}")).from(client);

    let refused = proxy.run(&["env", &proxy.address().to_string()]).await;
    refused.assert_complains("no mirror serves this client");
    assert_eq!(refused.stdout, "");
    assert_contains(&ask("?via=proxy", "127.0.0.1").await.text(), "HTTPS_PROXY");
    ask("?via=proxy", "127.0.0.2").await.assert_status(403);
    assert_contains(
        &ask("?file=cargo", "127.0.0.2").await.text(),
        "need no file",
    );
    assert_contains(
        &ask("", "127.0.0.3").await.text(),
        "may not fetch the settings",
    );
    let user = ask("", "127.0.0.3").header("authorization", "Basic YW5uOmE=");
    assert_contains(&user.await.text(), "HF_ENDPOINT");
}

#[tokio::test]
async fn a_job_keeps_its_own_git_settings_and_lists() {
    let proxy = mirrors().start().await;
    let env = format!("farthing env {}", proxy.address());
    let own = "export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=user.name GIT_CONFIG_VALUE_0=ann";
    for apply in [
        format!(r#"eval "$({env})""#),
        format!(
            r#"{env} --format env-file >file; while read -r line; do export "$line"; done <file"#
        ),
    ] {
        let job =
            format!("{own}\n{apply}\ngit config user.name; git config --get-regexp '^url' | wc -l");
        assert_eq!(Desk::empty().sh(job).await, "ann\n2");
    }

    let job = format!(
        r#"export NO_PROXY=own.example JAVA_TOOL_OPTIONS=-Xmx1g
           eval "$({env} --via proxy)"; echo "$NO_PROXY $JAVA_TOOL_OPTIONS""#
    );
    let lists = Desk::empty().sh(job).await;
    assert_contains(&lists, "own.example,localhost,");
    assert_contains(&lists, " -Xmx1g -Dhttp.proxyHost=");
}

#[tokio::test]
async fn init_says_which_logins_it_did_not_copy() {
    let machine = Desk::empty();
    machine.write(
        ".npmrc",
        "registry=https://node.example/\n//node.example/:_authToken=hunter2\n",
    );
    let init = "export PIP_INDEX_URL='https://ci:1234(hunter2@python.example/simple/' GOPROXY=https://go.example
                farthing init ci; farthing check farthing.toml; cat farthing.toml";
    let run = machine.try_sh(init).await;
    (run.assert_success().assert_prints("not copied")).assert_prints(r#""https://python.example""#);
    for (preset, has_login) in [("pypi", true), ("npm", true), ("go", false)] {
        assert_eq!(
            run.stderr
                .contains(&format!("logs in to the {preset} upstream")),
            has_login
        );
    }
    assert!(!(run.stdout + &run.stderr).contains("hunter2"));
}

#[tokio::test]
async fn through_the_proxy_clients_trust_its_ca_beside_the_systems_roots() {
    let origin = Origin::setup()
        .tls(&["http/1.1"])
        .serving("/file", 1_000)
        .await;
    let setup = Farthing::setup().trust(&origin);
    setup.run(&["cert"]).await.assert_success();
    let intercept = format!(
        "intercept = {{ hosts = ['{}', 'node.example'], ca = 'certs' }}",
        origin.address()
    );
    let proxy = setup
        .toml(intercept)
        .upstream("node.example", &origin)
        .toml("pac.bypass = ['*.lan.example']")
        .start()
        .await;

    let runner = Desk::empty();
    // Left to itself, Java uses no proxy for any loopback address.
    let get_file = r#"import java.net.*;
        class Get { public static void main(String[] url) throws Exception {
            var address = new InetSocketAddress(
                System.getProperty("https.proxyHost"), Integer.getInteger("https.proxyPort"));
            var proxy = new Proxy(Proxy.Type.HTTP, address);
            new URL(url[0]).openConnection(proxy).getInputStream().readAllBytes();
        } }"#;
    runner.write("Get.java", get_file);
    let (address, url) = (proxy.address(), origin.url("/file"));
    let job = format!(
        r#"eval "$(curl -fsS http://{address}/_farthing/env)"
           curl -fsS -o file {url}
           python -c "import urllib.request; urllib.request.urlopen('{url}').read()"
           java Get.java {url}
           printf '%s\n' registry=https://node.example cafile=/etc/ssl/certs/ca-certificates.crt >.npmrc
           npm ping --no-update-notifier --fetch-retries 0 2>&1 | grep -q E404
           test "$(grep -c BEGIN "$SSL_CERT_FILE")" -gt 1
           test -z "$(grep -r PRIVATE .config)"
           echo $NO_PROXY"#
    );
    let no_proxy = runner.sh(job).await;
    assert_contains(&no_proxy, "169.254.169.254");
    assert!(no_proxy.ends_with(",.lan.example"), "{no_proxy}");
    let asked = Vec::from_iter(origin.requests().into_iter().map(|seen| seen.target));
    assert_eq!(asked, ["/file", "/-/ping"]);
}

#[tokio::test]
async fn init_finds_the_registry_that_yarn_uses() {
    for setting in [
        "export YARN_NPM_REGISTRY_SERVER=https://node.example",
        r#"echo 'npmRegistryServer: "https://node.example"' >~/.yarnrc.yml"#,
        r#"echo 'registry "https://node.example/"' >~/.yarnrc"#,
    ] {
        let init = format!("{setting}\nfarthing init ci --output -");
        let config = Desk::empty().sh(init).await;
        assert_contains(&config, "\nupstream = \"https://node.example\"");
    }
}

#[tokio::test]
async fn init_takes_upstreams_from_the_machines_settings_without_their_passwords() {
    let machine = Desk::empty();
    machine.write(
        ".npmrc",
        "@own:registry=https://no.example\nregistry=https://node.example/r/\n",
    );
    let cargo =
        "source.crates-io.replace-with = 'm'\nsource.m.registry = 'sparse+https://crates.example/'";
    machine.write(".cargo/config.toml", cargo);
    let maven =
        "<!-- <mirror><url>https://no.example</url> --><mirror><url>https://java.example/m2</url>";
    machine.write(".m2/settings.xml", maven);
    let init = "export PIP_INDEX_URL=https://ci:hunter2@python.example/simple/ GOPROXY=https://go.example,direct
                farthing init ci >/dev/null; farthing check --json farthing.toml";
    let checked: serde_json::Value = machine.sh(init).await.parse().unwrap();

    let routes = checked["routes"].as_array().unwrap();
    let upstream = |path| {
        routes
            .iter()
            .find(|it| it["path"] == path)
            .map(|it| &it["upstream"])
    };
    for (path, expected) in [
        ("/pypi", "https://python.example"),
        ("/npm", "https://node.example/r"),
        ("/cargo", "https://crates.example"),
        ("/maven", "https://java.example/m2"),
        ("/go", "https://go.example"),
    ] {
        assert_eq!(upstream(path).unwrap(), expected);
    }
    assert_eq!(upstream("/huggingface"), None);
    let env = machine
        .sh("farthing env cache.example:3128 --config farthing.toml")
        .await;
    assert_contains(&env, "GOPROXY='http://cache.example:3128/go,direct'");
}
