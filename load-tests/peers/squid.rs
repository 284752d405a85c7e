//! How Squid is set up.

use super::{Peer, Setting, Wire, words};

pub const PEER: Peer = Peer {
    name: "squid",
    wires: &[Wire::Plain, Wire::Tls, Wire::Tunnel],
    has_disk: false,
    prepare,
};

fn prepare(setting: &Setting) -> anyhow::Result<Vec<String>> {
    let (listen, memory) = (setting.listen, setting.room.bytes);
    let (certificate, key) = setting.certificate()?;
    let port = match setting.wire {
        Wire::Plain => format!("http_port {listen} accel"),
        Wire::Tunnel => format!("http_port {listen}\nalways_direct allow all"),
        Wire::Tls | Wire::Http2 => {
            format!("https_port {listen} accel tls-cert={certificate} tls-key={key}")
        }
    };
    let mut config = format!(
        "{port}
         read_ahead_gap 256 KB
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
