//! Answers `GET /metrics`, for Prometheus.

use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluestore::txn::Metrics;
use bluestore::{Result, Store};
use socket2::Socket;

use crate::listener::Connection;
use crate::server::{Host, Server};

const MAX_REQUEST: usize = 8 << 10;
const MAX_SCRAPERS: usize = 64;
/// The time for sending a request, and for taking the answer.
const TIMEOUT: Duration = Duration::from_secs(2);

impl Server {
    /// Answers `GET /metrics` for Prometheus, with the store's figures and health, and what `more`
    /// adds. Whoever can connect gets them. They have no names and no data.
    pub fn prometheus(
        host: Arc<dyn Host>,
        listener: TcpListener,
        more: impl Fn(&mut Metrics) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let figures = move || host.clone().store().map(|store| figures(&store, &more));
        let talk = move |scraper: &Connection<'_>| answer(&figures, scraper);
        Self::spawn(listener.into(), "prometheus", MAX_SCRAPERS, |_| Ok(()), talk)
    }
}

/// A store that has stopped has no figures of space, and its health says why.
fn figures(store: &Store, more: &dyn Fn(&mut Metrics)) -> Metrics {
    let mut metrics = store.metrics();
    if let Ok(space) = store.statfs() {
        metrics.add_gauge("total_bytes", "The space for data.", space.total);
        metrics.add_gauge("free_bytes", "The space that holds no data.", space.free);
        metrics.add_gauge("objects", "How many objects there are.", space.objects);
        metrics.add_gauge(
            "spilled_bytes",
            "Metadata that the db device lacks room for.",
            space.metadata_spilled,
        );
    }
    store.health().add_to(&mut metrics);
    more(&mut metrics);
    metrics
}

fn answer(figures: &dyn Fn() -> Result<Metrics>, scraper: &Connection<'_>) -> io::Result<()> {
    let mut socket = scraper.socket();
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    let request = asks_for_metrics(socket);
    scraper.end_handshake();
    let (status, body) = match request {
        Ok(true) => match figures() {
            Ok(metrics) => ("200 OK", metrics.to_prometheus()),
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
    socket.write_all((head + &body).as_bytes())
}

fn asks_for_metrics(mut socket: &Socket) -> io::Result<bool> {
    let (mut bytes, mut filled, started) = ([0; MAX_REQUEST], 0, Instant::now());
    loop {
        let count = socket.read(&mut bytes[filled..])?;
        if count == 0 || started.elapsed() >= TIMEOUT {
            return Err(io::Error::other("the request is unfinished, or too long"));
        }
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..filled]).map_err(io::Error::other)?.is_complete() {
            let path = request.path.and_then(|path| path.split('?').next());
            return Ok((request.method, path) == (Some("GET"), Some("/metrics")));
        }
    }
}
