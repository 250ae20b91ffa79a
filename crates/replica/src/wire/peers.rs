//! The calling side: the connections to each node, made when they are needed and again when they
//! break.
//!
//! A call has no deadline here. It lasts for as long as its connection answers pings.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryFutureExt};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tonic::client::Grpc;
use tonic::codegen::http::Request;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status, Streaming};
use tower::{ServiceExt, service_fn};

use super::calls::{Call, CallError};
use super::codec::{Raw, describe, root_cause};
use super::exchange::Exchange;
use super::locations::Locations;
use super::message::{Header, Outgoing};
use super::tls::Tls;
use super::{
    BULK_PING_TIMEOUT, CONNECTION_WINDOW, LARGEST_FRAME, PING_AFTER, PING_TIMEOUT, SHORT_MESSAGE,
    STREAM_WINDOW, same_user,
};
use crate::error::{ErrorKind, Result};
use crate::model::limits::MAX_MESSAGE;
use crate::model::{Address, ClusterId, ClusterName, decode};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Peers {
    name: ClusterName,
    id: Mutex<Option<ClusterId>>,
    tls: Option<Tls>,
    routes: Mutex<HashMap<Address, Arc<Route>>>,
    is_isolated: AtomicBool,
    pub(crate) locations: Locations,
}

/// Both connections to one node. If either fails, later calls get two new ones.
#[derive(Debug)]
struct Route {
    short: Exchange,
    bulk: Channel,
}

impl Peers {
    pub(crate) fn new(name: ClusterName, tls: Option<Tls>) -> Self {
        let (id, routes, is_isolated, locations) = Default::default();
        Self { name, id, tls, routes, is_isolated, locations }
    }

    /// From now on, a node of another cluster of the same name refuses our calls.
    pub(crate) fn set_cluster(&self, id: Option<ClusterId>) {
        *self.id.lock() = id;
    }

    /// From now on it makes no connection. A fuzzer would make up addresses.
    pub(crate) fn isolate(&self) {
        self.is_isolated.store(true, SeqCst);
    }

    pub(crate) async fn call<C: Call>(
        &self,
        node: &Address,
        call: &C,
    ) -> Result<C::Reply, CallError> {
        let message = self.message(call)?;
        if let [short] = message.pieces()
            && short.len() as u64 <= SHORT_MESSAGE
            && !call.has_long_reply()
        {
            return open::<C>(&self.route(node)?.short.call(C::PATH, short).await?);
        }
        let mut replies = pin!(self.call_in_bulk::<C>(node, message).await?);
        let reply = replies.next().await.unwrap_or_else(|| Err(CallError::lost("it has hung up")));
        // A stream that is dropped before its end is reset.
        replies.next().await;
        reply
    }

    /// For a call that has many replies.
    pub(crate) async fn stream<C: Call>(
        &self,
        node: &Address,
        call: &C,
    ) -> Result<impl Stream<Item = Result<C::Reply, CallError>> + use<C>, CallError> {
        self.call_in_bulk::<C>(node, self.message(call)?).await
    }

    fn message(&self, call: &impl Call) -> Result<Outgoing> {
        Outgoing::new(&Header { name: self.name.clone(), id: *self.id.lock() }, call.clone())
    }

    async fn call_in_bulk<C: Call>(
        &self,
        node: &Address,
        message: Outgoing,
    ) -> Result<impl Stream<Item = Result<C::Reply, CallError>> + use<C>, CallError> {
        let request = Request::post(C::PATH).body(message.into_body()).map_err(CallError::lost)?;
        let response = self.route(node)?.bulk.clone().oneshot(request).await.map_err(|error| {
            self.routes.lock().remove(node);
            CallError::Lost(root_cause(&error))
        })?;
        let (head, body) = response.into_parts();
        // Only a refusal has its status in the headers.
        Status::from_header_map(&head.headers).map_or(Ok(()), |it| Err(call_error(it)))?;
        let replies = Streaming::new_response(Raw, body, head.status, None, Some(MAX_MESSAGE));
        Ok(replies.map(|reply| open::<C>(&reply.map_err(call_error)?)))
    }

    fn route(&self, node: &Address) -> Result<Arc<Route>> {
        let mut routes = self.routes.lock();
        if let Some(route) = routes.get(node).filter(|route| !route.short.is_broken()) {
            return Ok(route.clone());
        }
        let endpoint = self.endpoint(node)?;
        let connect = |ping_timeout| {
            let (endpoint, address) =
                (endpoint.clone().keep_alive_timeout(ping_timeout), node.to_string());
            let same_user = move |_| same_user::connect(address.clone()).map_ok(TokioIo::new);
            match self.tls {
                Some(_) => endpoint.connect_lazy(),
                None => endpoint.connect_with_connector_lazy(service_fn(same_user)),
            }
        };
        let short = Grpc::new(connect(PING_TIMEOUT)).max_decoding_message_size(MAX_MESSAGE);
        let (short, bulk) = (Exchange::open(short), connect(BULK_PING_TIMEOUT));
        let route = Arc::new(Route { short, bulk });
        routes.insert(node.clone(), route.clone());
        Ok(route)
    }

    fn endpoint(&self, node: &Address) -> Result<Endpoint> {
        let endpoint = match &self.tls {
            _ if self.is_isolated.load(SeqCst) => {
                return Err(ErrorKind::Unavailable.because("this node is isolated"));
            }
            Some(tls) => {
                let config = tls.reload().for_client_of(node).timeout(CONNECT_TIMEOUT);
                Endpoint::from_shared(format!("https://{node}"))
                    .and_then(|it| it.tls_config(config))
            }
            None if node.is_loopback() => Endpoint::from_shared(format!("http://{node}")),
            None => {
                let why = format_args!("{node} is not on loopback, so it needs mutual TLS");
                return Err(ErrorKind::BadConfig.because(why));
            }
        };
        let endpoint = endpoint.map_err(|error| {
            ErrorKind::BadConfig.because(format_args!("{node}: {}", root_cause(&error)))
        })?;
        Ok(endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_AFTER)
            .max_frame_size(LARGEST_FRAME)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW))
    }
}

fn open<C: Call>(reply: &[u8]) -> Result<C::Reply, CallError> {
    decode(reply).map_err(CallError::lost)?
}

fn call_error(status: Status) -> CallError {
    match status.code() {
        Code::OutOfRange => ErrorKind::TooLarge.because(status.message()).into(),
        _ => CallError::Lost(describe(status)),
    }
}
