//! The upstream of one preset: a web server, git's own HTTP backend, or the reference OCI registry.

use std::net::SocketAddr;

use serde_json::json;
use tokio::net::TcpStream;

use super::git_server::GitServer;
use super::packages::{Packages, Publisher, write_image};
use crate::harness::*;

pub struct Registry {
    preset: &'static str,
    server: RegistryServer,
}

enum RegistryServer {
    /// The second origin is another host, for files.
    Web(Desk, Box<[Origin; 2]>),
    Git(Box<GitServer>),
    Oci(Desk, SocketAddr, Process),
}

impl Registry {
    pub async fn start(preset: &'static str, setup: impl Fn() -> OriginSetup) -> Self {
        let desk = Desk::empty();
        let server = match preset {
            "git" => RegistryServer::Git(GitServer::start().await.into()),
            "oci" => {
                let address = closed_port();
                let storage = json!({ "filesystem": { "rootdirectory": desk.path("storage") } });
                let config =
                    json!({ "version": 0.1, "storage": storage, "http": { "addr": address } });
                desk.write("registry.yml", config.to_string());
                let process = desk.start("exec docker-registry serve registry.yml");
                let is_open = async || TcpStream::connect(address).await.is_ok();
                eventually("the registry to listen", is_open).await;
                RegistryServer::Oci(desk, address, process)
            }
            _ => {
                let origins = [desk.serve_as(setup()).await, desk.serve_as(setup()).await];
                RegistryServer::Web(desk, origins.into())
            }
        };
        Self { preset, server }
    }

    pub fn url(&self) -> String {
        match &self.server {
            RegistryServer::Web(_, origins) => url_of(&origins[0]),
            RegistryServer::Git(server) => server.origin.url(""),
            RegistryServer::Oci(_, address, _) => format!("http://{address}"),
        }
    }

    /// The web servers, if it has any.
    pub fn origins(&self) -> &[Origin] {
        match &self.server {
            RegistryServer::Web(_, origins) => &origins[..],
            _ => &[],
        }
    }

    /// For git, each package is a commit in `app.git`. For OCI, it is a layer of `app:1`.
    pub async fn publish(&self, client: &str, packages: Packages) {
        let packages = packages.each(client);
        match &self.server {
            RegistryServer::Web(desk, origins) => {
                let publisher = Publisher {
                    desk,
                    index_url: url_of(&origins[0]),
                    files_url: url_of(&origins[1]),
                };
                for (name, payload) in packages {
                    match self.preset {
                        "pypi" => publisher.wheel(&name, payload).await,
                        "npm" => publisher.npm(&name, payload).await,
                        "cargo" => publisher.cargo(&name, payload).await,
                        "apt" => publisher.deb(&name, payload).await,
                        "go" => publisher.go_module(&name, payload).await,
                        "maven" => publisher.jar(&name, payload).await,
                        "conda" => publisher.conda(&name, payload).await,
                        other => panic!("no packages for `{other}`"),
                    }
                }
            }
            RegistryServer::Git(server) => {
                for (name, payload) in packages {
                    server.commit(&name, payload).await;
                }
            }
            RegistryServer::Oci(desk, address, _) => {
                write_image(desk, "amd64", &Vec::from_iter(packages.map(|(_, it)| it)));
                let copy =
                    "skopeo --insecure-policy copy --dest-tls-verify=false --preserve-digests";
                (desk.sh(format!("{copy} dir:image docker://{address}/app:1"))).await;
            }
        }
    }

    pub async fn stop(&mut self) {
        match &mut self.server {
            RegistryServer::Web(_, origins) => {
                for origin in origins.iter_mut() {
                    origin.stop().await;
                }
            }
            RegistryServer::Git(server) => server.origin.stop().await,
            RegistryServer::Oci(_, _, process) => {
                process.signal(Signal::KILL);
                process.exit().await;
            }
        }
    }
}

/// By name where there is one: through a proxy, Node.js rejects a certificate for an address.
fn url_of(origin: &Origin) -> String {
    origin.url("").replace("//127.0.0.1:", "//localhost:")
}
