//! A link to a server that holds back the first response of each connection.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;

use super::listener::{Listener, own_address};

pub struct SlowLink(Listener);

impl SlowLink {
    pub async fn to(server: SocketAddr, delay: Duration) -> Self {
        let serve = move |client, _| async move { drop(relay(client, server, delay).await) };
        Self(Listener::start(own_address(), serve).await)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }
}

async fn relay(mut client: TcpStream, server: SocketAddr, delay: Duration) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let (mut requests, mut to_client) = client.split();
    let (mut responses, mut to_server) = server.split();
    let late_responses = async {
        responses.peek(&mut [0]).await?;
        tokio::time::sleep(delay).await;
        tokio::io::copy(&mut responses, &mut to_client).await
    };
    let requests = tokio::io::copy(&mut requests, &mut to_server);
    tokio::try_join!(requests, late_responses).map(drop)
}
