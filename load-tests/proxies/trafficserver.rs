//! How Traffic Server is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "trafficserver",
    protocols: &[
        ClientProtocol::Plain,
        ClientProtocol::Tls,
        ClientProtocol::Http2,
        ClientProtocol::Tunnel,
    ],
    has_disk: true,
    prepare,
};

fn prepare(setup: &ProxySetup) -> anyhow::Result<Vec<String>> {
    let (folder, capacity) = (setup.folder.display(), setup.capacity);
    let (ip, port) = (setup.listen.ip(), setup.listen.port());
    let (scheme, option) = match setup.protocol.is_secure() {
        true => ("https", ":ssl"),
        false => ("http", ""),
    };
    let records = format!(
        "http.server_ports STRING {port}:ip-in={ip}{option}
         exec_thread.autoconfig INT 0
         exec_thread.limit INT 1
         accept_threads INT 0
         admin.user_id STRING #-1
         crash_log_helper STRING NULL
         log.logging_enabled INT 0
         dns.nameservers STRING 127.0.0.1
         dns.resolv_conf STRING NULL
         http.wait_for_cache INT 1
         http.connect_ports STRING *
         http2.max_active_streams_in INT 0
         url_remap.remap_required INT 0
         cache.ram_cache.size INT {}
         cache.ram_cache_cutoff INT 4194304",
        capacity.bytes
    );
    let record = |line: &str| format!("CONFIG proxy.config.{}\n", line.trim());
    setup.write(
        "records.config",
        records.lines().map(record).collect::<String>(),
    )?;
    let remap = setup.origins.iter().map(|origin| {
        let (host, address) = (&origin.host, origin.address);
        format!("map {scheme}://{host}/ http://{address}/\n")
    });
    setup.write("remap.config", remap.collect::<String>())?;
    let (certificate, key) = setup.certificate()?;
    let identity = format!("dest_ip=* ssl_cert_name={certificate} ssl_key_name={key}\n");
    setup.write("ssl_multicert.config", identity)?;
    let volume = (capacity.bytes + capacity.disk).max(MIN_VOLUME_SIZE);
    setup.write("storage.config", format!("{folder} {volume}\n"))?;
    let loopback = "ip_allow: [{ apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL }]";
    setup.write("ip_allow.yaml", loopback)?;
    let places = "sysconfdir datadir localstatedir runtimedir logdir cachedir".split(' ');
    let layout: String = places.map(|place| format!("{place}: {folder}\n")).collect();
    let layout = setup.write("runroot.yaml", format!("prefix: /usr\n{layout}"))?;
    Ok(command_line([
        "traffic_server",
        &format!("--run-root={layout}"),
    ]))
}

/// Traffic Server also stores everything on a volume, which must fit one 128 MiB stripe.
const MIN_VOLUME_SIZE: u64 = 144 << 20;
