//! How nginx is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "nginx",
    protocols: &[
        ClientProtocol::Plain,
        ClientProtocol::Tls,
        ClientProtocol::Http2,
    ],
    has_disk: true,
    prepare: |setup| prepare(setup, "off"),
};

/// `tcp_nopush` helps some workloads and hurts others, so nginx runs both ways.
pub const WITH_NOPUSH: ProxyUnderTest = ProxyUnderTest {
    name: "nginx-nopush",
    prepare: |setup| prepare(setup, "on"),
    ..PROXY
};

fn prepare(setup: &ProxySetup, nopush: &str) -> anyhow::Result<Vec<String>> {
    let (listen, capacity) = (setup.listen, setup.capacity);
    // `max_size` is enforced only every ten seconds, in which a load test overshoots it many
    // times over. A full key zone evicts at once: 128 bytes a key, after two pages of its own.
    let keys = ((capacity.bytes + capacity.disk) / capacity.object_size).max(64) * 128 + 8192;
    let (certificate, key) = setup.certificate()?;
    let protocol = if setup.protocol.is_secure() {
        "ssl http2"
    } else {
        ""
    };
    let mut config = format!(
        "daemon off; worker_processes 1; pid nginx.pid; error_log stderr crit;
         worker_rlimit_nofile 20000; events {{ worker_connections 4096; }}
         http {{
           access_log off; sendfile on; tcp_nopush {nopush}; keepalive_requests 1000000000;
           open_file_cache max=15000;
           ssl_certificate {certificate}; ssl_certificate_key {key}; ssl_protocols TLSv1.3;
           client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
           scgi_temp_path temp; uwsgi_temp_path temp;
           proxy_cache_path cache keys_zone=cache:{keys} inactive=1d use_temp_path=off;
           proxy_cache cache; proxy_http_version 1.1; proxy_set_header Connection '';\n"
    );
    for origin in setup.origins.iter() {
        let (host, address) = (&origin.host, origin.address);
        config += &format!(
            "upstream {host} {{ server {address}; keepalive 64; keepalive_requests 1000000000; }}
             server {{
               listen {listen} {protocol}; server_name {host};
               location / {{ proxy_pass http://{host}; }}
             }}\n"
        );
    }
    let config = setup.write("nginx.conf", config + "}")?;
    let folder = setup.folder.display().to_string();
    Ok(command_line([
        "nginx", "-e", "stderr", "-p", &folder, "-c", &config,
    ]))
}
