//! The caches that can be measured, and how each is set up.
//!
//! Each is a reverse proxy on loopback with one worker, kept-alive origin connections, no access
//! log, and the same room for objects.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Context;
use farthing::demo::Origins;

pub const PEERS: &[Peer] = &[
    Peer::new("farthing", farthing),
    Peer::new("nginx", nginx),
    Peer::new("varnish", varnish),
    Peer::new("squid", squid),
];

pub struct Peer {
    pub name: &'static str,
    /// Writes its config, and returns the command that runs it in the foreground.
    pub prepare: fn(&Setting) -> std::io::Result<Vec<String>>,
}

impl Peer {
    const fn new(
        name: &'static str,
        prepare: fn(&Setting) -> std::io::Result<Vec<String>>,
    ) -> Self {
        Self { name, prepare }
    }

    pub fn named(name: &str) -> anyhow::Result<&'static Self> {
        let names: Vec<_> = PEERS.iter().map(|peer| peer.name).collect();
        let peer = PEERS.iter().find(|peer| peer.name == name);
        peer.with_context(|| format!("the servers are {}", names.join(", ")))
    }
}

/// What every peer is told.
pub struct Setting<'a> {
    pub farthing: &'a Path,
    pub folder: &'a Path,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub origins: &'a Origins,
    pub room: Room,
}

/// How much a cache may hold.
#[derive(Clone, Copy)]
pub struct Room {
    pub bytes: u64,
    /// The mean size of an object, for a cache that can only be bounded by their number.
    pub object_size: u64,
}

impl Setting<'_> {
    /// Returns the file's path.
    fn write(&self, name: &str, text: String) -> std::io::Result<String> {
        let path = self.folder.join(name);
        fs::write(&path, text)?;
        Ok(path.display().to_string())
    }
}

fn farthing(setting: &Setting) -> std::io::Result<Vec<String>> {
    let Setting { listen, admin, .. } = setting;
    let (memory, routes) = (setting.room.bytes, setting.origins.routes());
    let config = format!(
        "state_dir = 'state'
         listen = {{ proxy = '{listen}', admin = '{admin}' }}
         cache = {{ memory = '{memory}B' }}
         {routes}"
    );
    let config = setting.write("farthing.toml", config)?;
    let program = setting.farthing.display().to_string();
    Ok(words([&program, "serve", "--config", &config]))
}

fn nginx(setting: &Setting) -> std::io::Result<Vec<String>> {
    let (listen, room) = (setting.listen, setting.room);
    // `max_size` is enforced only every ten seconds, in which a load test overshoots it many
    // times over. A full key zone evicts at once: 128 bytes a key, after two pages of its own.
    let keys = room.bytes / room.object_size * 128 + 8192;
    let mut config = format!(
        "daemon off; worker_processes 1; pid nginx.pid; error_log stderr crit;
         events {{ worker_connections 4096; }}
         http {{
           access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000;
           open_file_cache max=512;
           client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
           scgi_temp_path temp; uwsgi_temp_path temp;
           proxy_cache_path cache keys_zone=cache:{keys} inactive=1d use_temp_path=off;
           proxy_cache cache; proxy_http_version 1.1; proxy_set_header Connection '';\n"
    );
    for origin in setting.origins.iter() {
        let (host, address) = (&origin.host, origin.address);
        config += &format!(
            "upstream {host} {{ server {address}; keepalive 64; keepalive_requests 1000000000; }}
             server {{
               listen {listen}; server_name {host};
               location / {{ proxy_pass http://{host}; }}
             }}\n"
        );
    }
    let config = setting.write("nginx.conf", config + "}")?;
    let folder = setting.folder.display().to_string();
    Ok(words([
        "nginx", "-e", "stderr", "-p", &folder, "-c", &config,
    ]))
}

fn varnish(setting: &Setting) -> std::io::Result<Vec<String>> {
    let (listen, memory) = (setting.listen, setting.room.bytes);
    let mut config = String::from("vcl 4.1;\nimport std;\n");
    for (index, origin) in setting.origins.iter().enumerate() {
        let (host, address) = (&origin.host, origin.address);
        config += &format!(
            r#"backend b{index} {{ .host = "{address}"; }}
               sub vcl_recv {{ if (req.http.host == "{host}") {{ set req.backend_hint = b{index}; }} }}
            "#
        );
    }
    // Varnish breaks off a download that it finds no room for.
    config += &format!(
        "sub vcl_backend_response {{
           if (std.integer(beresp.http.content-length, 0) > {}) {{ return (pass(1d)); }}
         }}",
        memory / 2
    );
    let config = setting.write("default.vcl", config)?;
    let work = setting.folder.join("work").display().to_string();
    let options = format!(
        "varnishd -F -T none -a {listen} -s malloc,{memory} -p thread_pools=1 -p nuke_limit=100000"
    );
    let paths = ["-f", &config, "-n", &work];
    Ok(words(options.split(' ').chain(paths)))
}

fn squid(setting: &Setting) -> std::io::Result<Vec<String>> {
    let (listen, memory) = (setting.listen, setting.room.bytes);
    let mut config = format!(
        "http_port {listen} accel
         http_access allow localhost
         memory_replacement_policy heap LFUDA
         cache_mem {memory} bytes
         maximum_object_size {memory} bytes
         maximum_object_size_in_memory {memory} bytes
         access_log none
         cache_log /dev/null
         pid_filename none
         netdb_filename none
         visible_hostname squid.example
         dns_nameservers 127.0.0.1
         pinger_enable off
         digest_generation off
         max_filedescriptors 4096
         shutdown_lifetime 0 seconds\n"
    );
    for (index, origin) in setting.origins.iter().enumerate() {
        let (host, ip, port) = (&origin.host, origin.address.ip(), origin.address.port());
        config += &format!(
            "cache_peer {ip} parent {port} 0 name=b{index} \
                 originserver no-query no-digest no-netdb-exchange
             acl b{index} dstdomain -n {host}
             cache_peer_access b{index} allow b{index}\n"
        );
    }
    let config = setting.write("squid.conf", config + "never_direct allow all\n")?;
    Ok(words(["squid", "-N", "-d", "1", "-f", &config]))
}

fn words<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    words.into_iter().map(String::from).collect()
}
