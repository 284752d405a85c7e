//! Socket activation by systemd's own tool, and the notifications that systemd would receive.

use tokio::net::{TcpStream, UnixDatagram};

use super::*;

const ANY_PORTS: &str = "listen = { proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }";

async fn activate(desk: &Desk, options: String, first: std::net::SocketAddr) -> Process {
    let serve = "\"$(command -v farthing)\" serve --config farthing.toml";
    let process = desk.start(format!("exec systemd-socket-activate {options} {serve}"));
    let connects = async || TcpStream::connect(first).await.is_ok();
    eventually("systemd to listen", connects).await;
    process
}

#[tokio::test]
async fn activated_sockets_are_matched_by_name_or_by_port_and_outlast_an_upgrade() {
    let origin = Origin::serving("/", 10).await;
    for is_named in [true, false] {
        let (desk, proxy, admin) = (Desk::empty(), closed_port(), closed_port());
        let by_port = format!("listen = {{ proxy = '{proxy}', admin = '{admin}' }}");
        desk.write("farthing.toml", if is_named { ANY_PORTS } else { &by_port });
        let names = if is_named { "--fdname=admin:proxy" } else { "" };
        let mut process = activate(&desk, format!("-l {admin} -l {proxy} {names}"), proxy).await;

        let get = || Call::through(proxy, "GET", &origin.url("/"));
        get().await.assert_body(content(10));
        let new = upgrade(&process).await;
        exited(&mut process).await;
        get().await.assert_body(content(10));
        let status = Call::direct(admin, "GET", "/api/status").await.json();
        assert_eq!(status["pid"], new.pid);
    }
}

#[tokio::test]
async fn a_socket_that_matches_no_key_is_named() {
    let (desk, proxy, stray) = (Desk::empty(), closed_port(), closed_port());
    desk.write("farthing.toml", ANY_PORTS);
    let mut process = activate(&desk, format!("-l {proxy} -l {stray}"), proxy).await;
    let run = process.exit().await;
    run.assert_exit(1)
        .assert_complains(&format!("a socket on {stray}"));
}

#[tokio::test]
async fn systemd_is_told_which_process_serves() {
    let desk = Desk::empty();
    desk.write("farthing.toml", ANY_PORTS);
    let socket = UnixDatagram::bind(desk.path("notify")).unwrap();
    let expect = async |state: &str| {
        let mut message = Vec::with_capacity(200);
        soon(state, socket.recv_buf(&mut message)).await.unwrap();
        assert_contains(str::from_utf8(&message).unwrap(), state);
    };
    let process = desk.start("NOTIFY_SOCKET=$PWD/notify exec farthing serve -c farthing.toml");
    expect(&format!("MAINPID={}\nREADY=1", process.id())).await;
    process.signal(Signal::HUP);
    expect("RELOADING=1\nMONOTONIC_USEC=").await;
    expect("READY=1").await;

    let new = upgrade(&process).await;
    for _process in ["old", "new"] {
        expect(&format!("MAINPID={}\nREADY=1", new.pid)).await;
    }
    new.stop().await;
    expect("STOPPING=1").await;
}
