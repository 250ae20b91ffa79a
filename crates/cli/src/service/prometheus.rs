//! Answers `GET /metrics`, for Prometheus.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bluestore_nbd::Lender;
use socket2::Socket;

use super::listener::{Listener, Peer};
use super::slot::Slot;

const MAX_REQUEST: usize = 8 << 10;
const MAX_SCRAPERS: usize = 64;
/// The time for sending a request, and for taking the answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// Answers scrapes while `work` runs.
pub(crate) fn during<T>(
    slot: &Slot,
    listener: Option<TcpListener>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let Some(socket) = listener.map(Socket::from) else { return work() };
    // Prometheus runs as a user of its own, and the figures have no names and no data.
    let is_allowed = |_: &Socket| true;
    let listener = Listener { socket, name: "prometheus", max_peers: MAX_SCRAPERS, is_allowed };
    listener.during(&|scraper| answer(slot, scraper), work)
}

fn answer(slot: &Slot, scraper: &Peer) -> Result<()> {
    let mut socket = &scraper.socket;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let request = asks_for_metrics(socket);
    scraper.set_active();
    let (status, body) = match request {
        Ok(true) => match slot.lend().and_then(|store| Ok((store.metrics(), store.statfs()?))) {
            Ok((mut metrics, space)) => {
                metrics.add_gauge("total_bytes", "The space for data.", space.total);
                metrics.add_gauge("free_bytes", "The space that holds no data.", space.free);
                metrics.add_gauge("objects", "How many objects there are.", space.objects);
                ("200 OK", metrics.to_prometheus())
            }
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        Ok(false) => ("404 Not Found", "only GET /metrics is served\n".into()),
        Err(error) => ("400 Bad Request", format!("{error}\n")),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(socket.write_all((head + &body).as_bytes())?)
}

fn asks_for_metrics(mut socket: &Socket) -> Result<bool> {
    let (mut bytes, mut filled, started) = ([0; MAX_REQUEST], 0, Instant::now());
    loop {
        let count = socket.read(&mut bytes[filled..])?;
        ensure!(
            count > 0 && started.elapsed() < PATIENCE,
            "the request is unfinished, or too long"
        );
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..filled])?.is_complete() {
            let path = request.path.and_then(|path| path.split('?').next());
            return Ok((request.method, path) == (Some("GET"), Some("/metrics")));
        }
    }
}
