//! How Traffic Server is set up.

use super::{Peer, Setting, Wire, words};

pub const PEER: Peer = Peer {
    name: "trafficserver",
    wires: &[Wire::Plain, Wire::Tls, Wire::Http2, Wire::Tunnel],
    has_disk: true,
    prepare,
};

fn prepare(setting: &Setting) -> anyhow::Result<Vec<String>> {
    let (folder, room) = (setting.folder.display(), setting.room);
    let (ip, port) = (setting.listen.ip(), setting.listen.port());
    let (scheme, option) = match setting.wire.is_secure() {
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
        room.bytes
    );
    let record = |line: &str| format!("CONFIG proxy.config.{}\n", line.trim());
    setting.write(
        "records.config",
        records.lines().map(record).collect::<String>(),
    )?;
    let remap = setting.origins.iter().map(|origin| {
        let (host, address) = (&origin.host, origin.address);
        format!("map {scheme}://{host}/ http://{address}/\n")
    });
    setting.write("remap.config", remap.collect::<String>())?;
    let (certificate, key) = setting.certificate()?;
    let identity = format!("dest_ip=* ssl_cert_name={certificate} ssl_key_name={key}\n");
    setting.write("ssl_multicert.config", identity)?;
    let volume = (room.bytes + room.disk).max(SMALLEST_VOLUME);
    setting.write("storage.config", format!("{folder} {volume}\n"))?;
    let loopback = "ip_allow: [{ apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL }]";
    setting.write("ip_allow.yaml", loopback)?;
    let places = "sysconfdir datadir localstatedir runtimedir logdir cachedir".split(' ');
    let layout: String = places.map(|place| format!("{place}: {folder}\n")).collect();
    let layout = setting.write("runroot.yaml", format!("prefix: /usr\n{layout}"))?;
    Ok(words(["traffic_server", &format!("--run-root={layout}")]))
}

/// Traffic Server also stores everything on a volume, which must fit one 128 MiB stripe.
const SMALLEST_VOLUME: u64 = 144 << 20;
