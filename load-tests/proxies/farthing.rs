//! How farthing is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "farthing",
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
    let ProxySetup {
        listen,
        admin,
        capacity,
        extra_config,
        ..
    } = setup;
    let (memory, disk, routes) = (capacity.bytes, capacity.disk, setup.origins.routes());
    let ports = if setup.protocol.is_secure() {
        let (certificate, key) = setup.certificate()?;
        format!(
            "listen = {{ proxy = '127.0.0.1:0', tls = '{listen}', admin = '{admin}' }}
             tls.certificates = [{{ certificate = '{certificate}', key = '{key}' }}]"
        )
    } else {
        format!("listen = {{ proxy = '{listen}', admin = '{admin}' }}")
    };
    let config = format!(
        "state_dir = 'state'
         {ports}
         cache = {{ memory = '{memory}B', disk = '{disk}B' }}
         {routes}
         {extra_config}"
    );
    let config = setup.write("farthing.toml", config)?;
    let program = setup.farthing.display().to_string();
    Ok(command_line([&program, "serve", "--config", &config]))
}
