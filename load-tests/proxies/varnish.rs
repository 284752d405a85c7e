//! How Varnish is set up.

use super::{ClientProtocol, ProxySetup, ProxyUnderTest, command_line};

pub const PROXY: ProxyUnderTest = ProxyUnderTest {
    name: "varnish",
    protocols: &[ClientProtocol::Plain],
    has_disk: false,
    prepare,
};

fn prepare(setup: &ProxySetup) -> anyhow::Result<Vec<String>> {
    let (listen, memory) = (setup.listen, setup.capacity.bytes);
    let mut config = String::from("vcl 4.1;\nimport std;\n");
    for (index, origin) in setup.origins.iter().enumerate() {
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
    let config = setup.write("default.vcl", config)?;
    let work = setup.folder.join("work").display().to_string();
    let options = format!(
        "varnishd -F -T none -a {listen} -s malloc,{memory} -p thread_pools=1 -p nuke_limit=100000"
    );
    let paths = ["-f", &config, "-n", &work];
    Ok(command_line(options.split(' ').chain(paths)))
}
