//! A git host: `git http-backend` behind an origin, with an LFS server and an optional password.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::harness::*;

pub struct GitServer {
    pub origin: Origin,
    /// Holds the bare repository `app.git`, the work tree `work`, and LFS objects in `lfs`.
    pub desk: Desk,
    /// The `Authorization` values that are accepted. If there are none, anyone is.
    pub logins: Arc<Mutex<Vec<&'static str>>>,
}

impl GitServer {
    pub async fn start() -> Self {
        let (desk, logins) = (Desk::empty(), Arc::<Mutex<Vec<_>>>::default());
        desk.sh(
            "git init -q --bare -b main app.git; git init -q -b main work
                 git -C app.git config http.receivepack true
                 git -C app.git config uploadpack.allowFilter true
                 git -C app.git config uploadpack.allowAnySHA1InWant true
                 git config --global user.name ci; git config --global user.email ci@example",
        )
        .await;
        let (root, accepted) = (desk.path(""), logins.clone());
        let origin = Origin::setup().handling(move |request| {
            let (root, accepted) = (root.clone(), accepted.lock().unwrap().clone());
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.unwrap().to_bytes();
                let is_accepted =
                    accepted.is_empty() || accepted.contains(&header(&head, "authorization"));
                let answer = match head.uri.path() {
                    _ if !is_accepted => {
                        Answer::status(401).header("www-authenticate", "Basic realm=\"git\"")
                    }
                    path if path.ends_with("/objects/batch") => lfs_batch(&head, &body),
                    path if path.starts_with("/lfs/") => match std::fs::read(root.join(&path[1..]))
                    {
                        Ok(object) => Answer::ok(object),
                        Err(_) => Answer::status(404),
                    },
                    _ => http_backend(root, &head, body).await,
                };
                answer.into_response()
            }
        });
        Self {
            origin: origin.await,
            desk,
            logins,
        }
    }

    pub async fn commit(&self, file: &str, content: impl AsRef<[u8]>) {
        self.desk.write(&format!("work/{file}"), content);
        let commit = "cd work; git add -A; git commit -qm change; git push -q ../app.git main";
        self.desk.sh(commit).await;
    }
}

/// Grants every object, and repeats the client's credentials as some servers do.
fn lfs_batch(head: &Parts, body: &[u8]) -> Answer {
    let mut batch: Value = serde_json::from_slice(body).unwrap();
    for object in batch["objects"].as_array_mut().unwrap() {
        let oid = object["oid"].as_str().unwrap();
        let href = format!("http://{}/lfs/{oid}", header(head, "host"));
        let login = json!({ "Authorization": header(head, "authorization") });
        object["actions"] = json!({ "download": { "href": href, "header": login } });
    }
    let response = json!({ "objects": batch["objects"] }).to_string();
    Answer::ok(response).header("content-type", "application/vnd.git-lfs+json")
}

/// Runs it as a CGI program (RFC 3875).
async fn http_backend(root: PathBuf, head: &Parts, body: Bytes) -> Answer {
    let mut backend = tokio::process::Command::new("git")
        .arg("http-backend")
        .env("GIT_PROJECT_ROOT", root)
        .envs([
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("REQUEST_METHOD", head.method.as_str()),
            ("PATH_INFO", head.uri.path()),
            ("QUERY_STRING", head.uri.query().unwrap_or_default()),
            ("CONTENT_TYPE", header(head, "content-type")),
            ("HTTP_CONTENT_ENCODING", header(head, "content-encoding")),
            ("GIT_PROTOCOL", header(head, "git-protocol")),
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("git is installed");
    let mut input = backend.stdin.take().unwrap();
    tokio::spawn(async move { input.write_all(&body).await });
    let output = Bytes::from(backend.wait_with_output().await.unwrap().stdout);
    let end = memchr::memmem::find(&output, b"\r\n\r\n").expect("CGI headers");
    let lines = str::from_utf8(&output[..end]).unwrap().lines();
    let fields: Vec<_> = lines.filter_map(|line| line.split_once(": ")).collect();
    let status = fields.iter().find(|(name, _)| *name == "Status");
    let answer = Answer::status(status.map_or(200, |(_, it)| it[..3].parse().unwrap()));
    let answer = (fields.iter()).fold(answer, |answer, (name, value)| answer.header(name, value));
    answer.body(output.slice(end + 4..))
}

fn header<'a>(head: &'a Parts, name: &str) -> &'a str {
    head.headers.get(name).map_or("", |it| it.to_str().unwrap())
}
