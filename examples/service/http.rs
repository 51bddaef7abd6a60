//! Just enough HTTP for loopback. A real service would use a client such as `reqwest`.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub struct Server {
    pub address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<io::Result<()>>,
}

impl Server {
    /// Serves `routes` on a free port.
    pub async fn start(routes: Router) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let server = axum::serve(listener, routes).with_graceful_shutdown(async {
            _ = stopped.await;
        });
        Ok(Self { address, stop, task: tokio::spawn(server.into_future()) })
    }

    /// Takes no more requests, and waits for those in progress.
    pub async fn stop(self) -> io::Result<()> {
        drop(self.stop);
        self.task.await?
    }
}

/// Sends one request, and returns the status and body of the response.
pub async fn send(
    to: SocketAddr,
    method: &str,
    path: &str,
    body: &str,
) -> io::Result<(u16, String)> {
    send_with_headers(to, method, path, "", body).await
}

/// Sends a `GET` request with a bearer token.
pub async fn get_with_token(to: SocketAddr, path: &str, token: &str) -> io::Result<(u16, String)> {
    send_with_headers(to, "GET", path, &format!("Authorization: Bearer {token}\r\n"), "").await
}

async fn send_with_headers(
    to: SocketAddr,
    method: &str,
    path: &str,
    headers: &str,
    body: &str,
) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect(to).await?;
    let headers =
        format!("{headers}Host: {to}\r\nConnection: close\r\nContent-Length: {}", body.len());
    stream
        .write_all(format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes())
        .await?;

    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let status = response.split(' ').nth(1).and_then(|status| status.parse().ok());
    let body = response.split_once("\r\n\r\n").map(|(_, body)| body.to_owned());
    status.zip(body).ok_or_else(|| io::Error::other("the response is not HTTP"))
}
