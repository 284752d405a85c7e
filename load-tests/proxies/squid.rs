//! How Squid is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "squid",
    protocols: &[
        ClientProtocol::Plain,
        ClientProtocol::Tls,
        ClientProtocol::Tunnel,
    ],
    has_disk: false,
    prepare,
};

fn prepare(setup: &ProxySetup) -> anyhow::Result<Vec<String>> {
    let (listen, memory) = (setup.listen, setup.capacity.bytes);
    let (certificate, key) = setup.certificate()?;
    let port = match setup.protocol {
        ClientProtocol::Plain => format!("http_port {listen} accel"),
        ClientProtocol::Tunnel => format!("http_port {listen}\nalways_direct allow all"),
        ClientProtocol::Tls | ClientProtocol::Http2 => {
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
    for (index, origin) in setup.origins.iter().enumerate() {
        let (host, ip, port) = (&origin.host, origin.address.ip(), origin.address.port());
        config += &format!(
            "cache_peer {ip} parent {port} 0 name=b{index} \
                 originserver no-query no-digest no-netdb-exchange
             acl b{index} dstdomain -n {host}
             cache_peer_access b{index} allow b{index}\n"
        );
    }
    let config = setup.write("squid.conf", config + "never_direct allow all\n")?;
    Ok(command_line(["squid", "-N", "-d", "1", "-f", &config]))
}
