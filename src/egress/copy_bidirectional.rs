//! Copies a tunnel's bytes both ways.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::{Instant, sleep_until};

/// Runs until both sides have closed, either is reset, or no bytes have been copied for `idle`.
/// When one side closes, the other may keep sending. Returns the bytes sent to the client.
pub async fn copy_bidirectional(
    client: impl AsyncRead + AsyncWrite,
    origin: impl AsyncRead + AsyncWrite,
    idle: Duration,
) -> u64 {
    let (from_client, to_client) = split(client);
    let (from_origin, to_origin) = split(origin);
    let last_activity = Mutex::new(Instant::now());
    let (mut sent, mut received) = (0, 0);
    let up = copy_one_way(from_client, to_origin, &mut sent, &last_activity);
    let down = copy_one_way(from_origin, to_client, &mut received, &last_activity);
    tokio::select! {
        _ = async { tokio::try_join!(up, down) } => {}
        () = idle_timeout(&last_activity, idle) => {}
    }
    received
}

async fn copy_one_way(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    total: &mut u64,
    last_activity: &Mutex<Instant>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(INITIAL_BUFFER_LEN);
    while from.read_buf(&mut buffer).await? > 0 {
        *last_activity.lock() = Instant::now();
        // Not an error: a side that has stopped reading may still have data to send.
        if to.write_all(&buffer).await.is_err() || to.flush().await.is_err() {
            return Ok(());
        }
        *total += buffer.len() as u64;
        let wanted = (2 * buffer.len()).min(MAX_BUFFER_LEN);
        buffer.clear();
        buffer.reserve_exact(wanted);
    }
    let _ = to.shutdown().await;
    Ok(())
}

async fn idle_timeout(last_activity: &Mutex<Instant>, idle: Duration) {
    let deadline = || *last_activity.lock() + idle;
    while deadline() > Instant::now() {
        sleep_until(deadline()).await;
    }
}

/// Most tunnels are idle, so a buffer grows only when reads fill it.
const INITIAL_BUFFER_LEN: usize = 2 * 1024;
const MAX_BUFFER_LEN: usize = 64 * 1024;

#[cfg(test)]
mod tests {
    use tokio::io::duplex;
    use tokio::time::sleep;

    use super::*;

    const IDLE: Duration = Duration::from_secs(900);

    #[tokio::test(start_paused = true)]
    async fn a_response_still_arrives_after_the_client_half_closes() {
        let ((mut client, near), (far, mut origin)) = (duplex(1 << 20), duplex(1 << 20));
        let tunnel = tokio::spawn(copy_bidirectional(near, far, IDLE));
        let answer: Vec<u8> = (0..300_000_u32).map(|n| (n % 251) as u8).collect();

        client.write_all(b"ask").await.unwrap();
        client.shutdown().await.unwrap();
        assert_eq!(origin.read_to_end(&mut Vec::new()).await.unwrap(), 3);
        origin.write_all(&answer).await.unwrap();
        drop(origin);

        let mut received = Vec::new();
        client.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, answer);
        assert_eq!(tunnel.await.unwrap(), 300_000);
    }

    #[tokio::test(start_paused = true)]
    async fn bytes_in_one_direction_keep_a_tunnel_open_until_the_idle_timeout() {
        let ((_client, near), (far, mut origin)) = (duplex(64), duplex(64));
        let start = Instant::now();
        let tunnel = tokio::spawn(copy_bidirectional(near, far, IDLE));
        for _ in 0..4 {
            sleep(IDLE / 2).await;
            origin.write_all(b".").await.unwrap();
        }
        assert_eq!(tunnel.await.unwrap(), 4);
        assert_eq!(start.elapsed(), 3 * IDLE);
    }
}
