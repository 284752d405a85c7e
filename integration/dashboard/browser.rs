//! Chromium, driven through WebDriver. It resolves no name, so it reaches only loopback.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::browsers::CHROMIUM_FLAGS;
use crate::harness::*;

pub struct Browser {
    address: SocketAddr,
    /// The path of the session's commands.
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub const TAB: &str = "\u{e004}";
    pub const ENTER: &str = "\u{e007}";

    pub async fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut chromedriver = Command::new("chromedriver");
        // Left to itself, it picks a port that is free for IPv6, and fails if IPv4's is taken.
        let (_reserved, address) = reserved_port();
        chromedriver.arg(format!("--port={}", address.port()));
        chromedriver.env("TMPDIR", profile.path());
        let driver = Process::start(chromedriver);
        driver.wait_for_output("successfully on port").await;
        let mut browser = Self {
            address,
            session: "/session".to_owned(),
            _driver: driver,
            _profile: profile,
        };
        let session = browser.post("", capabilities()).await;
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.visit(url).await;
        browser
    }

    pub async fn visit(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    /// Waits until the first element that `selector` finds shows `part`.
    pub async fn sees(&self, selector: &str, part: &str) {
        let what = format!("`{part}` in {selector}");
        let mut shown = String::new();
        eventually(&what, async || {
            let text = self.text(selector).await;
            // A failing test's output then tells what the page said instead.
            if std::mem::replace(&mut shown, text) != shown {
                println!("{selector}: {shown}");
            }
            shown.contains(part)
        })
        .await;
    }

    /// Empty if the element is missing or hidden.
    pub async fn text(&self, selector: &str) -> String {
        let found = format!("document.querySelector({})", json!(selector));
        let text = format!("{found}?.checkVisibility() ? {found}.innerText : ''");
        self.evaluate(&text)
            .await
            .as_str()
            .unwrap()
            .replace('\u{a0}', " ")
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        let script = json!({ "script": format!("return {expression}"), "args": [] });
        self.post("/execute/sync", script).await
    }

    /// Types at whatever has the focus.
    pub async fn press(&self, keys: &str) {
        let stroke = |key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let strokes: Vec<_> = keys.chars().flat_map(stroke).collect();
        let keyboard = json!({ "type": "key", "id": "keyboard", "actions": strokes });
        self.post("/actions", json!({ "actions": [keyboard] }))
            .await;
    }

    /// Presses Tab until the element that `selector` finds has the focus.
    pub async fn tab_to(&self, selector: &str) {
        let has_focus = format!("document.activeElement.matches({})", json!(selector));
        eventually(selector, async || {
            self.press(Self::TAB).await;
            self.evaluate(&has_focus).await == true
        })
        .await;
    }

    /// Runs a command of the DevTools protocol.
    pub async fn devtools(&self, command: &str, parameters: Value) {
        let command = json!({ "cmd": command, "params": parameters });
        self.post("/goog/cdp/execute", command).await;
    }

    /// No exception, no breach of the Content-Security-Policy and no failed request.
    pub async fn assert_quiet_console(&self) {
        let log = self.post("/se/log", json!({ "type": "browser" })).await;
        assert_eq!(log, json!([]));
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let call = Call::direct(self.address, "POST", &format!("{}{path}", self.session));
        let reply = call.body(body.to_string()).await;
        let value = reply.json()["value"].take();
        assert!(value.get("error").is_none(), "{path}: {value:#}");
        value
    }
}

fn capabilities() -> Value {
    let mut flags: Vec<_> = CHROMIUM_FLAGS.split_whitespace().collect();
    flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    flags.push("--no-proxy-server");
    // Chromium exits when this pipe closes, so it does not outlive a driver that is killed.
    flags.push("--remote-debugging-pipe");
    if rustix::process::geteuid().is_root() {
        flags.push("--no-sandbox");
    }
    json!({ "capabilities": { "alwaysMatch": {
        "goog:chromeOptions": { "args": flags },
        "goog:loggingPrefs": { "browser": "WARNING" },
    } } })
}
