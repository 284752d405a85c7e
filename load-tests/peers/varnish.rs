//! How Varnish is set up.

use super::{Peer, Setting, Wire, words};

pub const PEER: Peer = Peer {
    name: "varnish",
    wires: &[Wire::Plain],
    has_disk: false,
    prepare,
};

fn prepare(setting: &Setting) -> anyhow::Result<Vec<String>> {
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
    // Varnish aborts a download that does not fit in its storage.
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
