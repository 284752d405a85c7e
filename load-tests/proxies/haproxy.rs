//! How HAProxy is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "haproxy",
    protocols: &[ClientProtocol::Plain],
    has_disk: false,
    prepare,
};

fn prepare(setup: &ProxySetup) -> anyhow::Result<Vec<String>> {
    let (listen, capacity) = (setup.listen, setup.capacity);
    let (mebibytes, largest) = (capacity.bytes >> 20, capacity.bytes / 4);
    let mut config = format!(
        "global\n nbthread 1\n maxconn 4096\n\
         defaults\n mode http\n http-reuse always\n\
         timeout connect 10s\n timeout client 1m\n timeout server 1m\n\
         cache objects\n total-max-size {mebibytes}\n max-object-size {largest}\n max-age 86400\n\
         frontend clients\n bind {listen}\n use_backend %[req.hdr(host),field(1,:)]\n"
    );
    for origin in setup.origins.iter() {
        let (host, address) = (&origin.host, origin.address);
        config += &format!(
            "backend {host}\n server origin {address}\n\
             http-request cache-use objects\n http-response cache-store objects\n"
        );
    }
    let config = setup.write("haproxy.cfg", config)?;
    Ok(command_line(["haproxy", "-db", "-f", &config]))
}
