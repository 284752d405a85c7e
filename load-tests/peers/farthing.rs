//! How farthing is set up.

use super::{Peer, Setting, Wire, words};

pub const PEER: Peer = Peer {
    name: "farthing",
    wires: &[Wire::Plain, Wire::Tls, Wire::Http2, Wire::Tunnel],
    has_disk: true,
    prepare,
};

fn prepare(setting: &Setting) -> anyhow::Result<Vec<String>> {
    let Setting {
        listen,
        admin,
        room,
        tables,
        ..
    } = setting;
    let (memory, disk, routes) = (room.bytes, room.disk, setting.origins.routes());
    let ports = if setting.wire.is_secure() {
        let (certificate, key) = setting.certificate()?;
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
         {tables}"
    );
    let config = setting.write("farthing.toml", config)?;
    let program = setting.farthing.display().to_string();
    Ok(words([&program, "serve", "--config", &config]))
}
