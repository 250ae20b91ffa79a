//! The calling side: one connection to each node, made when it is needed and again when it breaks.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryFutureExt};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tower::service_fn;

use super::calls::{Call, CallError};
use super::codec::{Header, Raw, root_cause};
use super::tls::Tls;
use super::{CONNECTION_WINDOW, PING_AFTER, PING_TIMEOUT, STREAM_WINDOW, same_user};
use crate::error::{ErrorKind, Result};
use crate::model::limits::{MAX_MESSAGE, at_most};
use crate::model::{Address, ClusterId, ClusterName, decode, encode};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Peers {
    name: ClusterName,
    id: Mutex<Option<ClusterId>>,
    tls: Option<Tls>,
    channels: Mutex<HashMap<Address, Channel>>,
}

impl Peers {
    pub(crate) fn new(name: ClusterName, tls: Option<Tls>) -> Self {
        Self { name, id: None.into(), tls, channels: Mutex::default() }
    }

    /// From now on, a node of another cluster of the same name refuses our calls.
    pub(crate) fn set_cluster(&self, id: Option<ClusterId>) {
        *self.id.lock() = id;
    }

    pub(crate) async fn call<C: Call>(
        &self,
        node: &Address,
        call: &C,
    ) -> Result<C::Reply, CallError> {
        let (request, path) = (self.request(call)?, PathAndQuery::from_static(C::PATH));
        let reply = self.connect(node).await?.unary(request, path, Raw).await;
        open::<C>(reply.map(|reply| reply.into_inner()))
    }

    /// For a call that has many replies.
    pub(crate) async fn stream<C: Call>(
        &self,
        node: &Address,
        call: &C,
    ) -> Result<impl Stream<Item = Result<C::Reply, CallError>> + use<C>, CallError> {
        let (request, path) = (self.request(call)?, PathAndQuery::from_static(C::PATH));
        let replies = self.connect(node).await?.server_streaming(request, path, Raw).await;
        Ok(replies.map_err(call_error)?.into_inner().map(open::<C>))
    }

    fn request(&self, call: &impl Call) -> Result<Request<Bytes>> {
        let header = Header { name: self.name.clone(), id: *self.id.lock() };
        let message = encode(&(header, call));
        at_most(MAX_MESSAGE as u64, message.len() as u64, "bytes in one message")?;
        Ok(Request::new(message.into()))
    }

    async fn connect(&self, node: &Address) -> Result<Grpc<Channel>, CallError> {
        let mut grpc = Grpc::new(self.channel(node)?).max_decoding_message_size(MAX_MESSAGE);
        grpc.ready().await.map_err(|error| CallError::Lost(root_cause(&error)))?;
        Ok(grpc)
    }

    fn channel(&self, node: &Address) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(node) {
            return Ok(channel.clone());
        }
        let endpoint = match &self.tls {
            Some(tls) => Endpoint::from_shared(format!("https://{node}"))
                .and_then(|it| it.tls_config(tls.for_client_of(node).timeout(CONNECT_TIMEOUT))),
            None if node.is_loopback() => Endpoint::from_shared(format!("http://{node}")),
            None => {
                let why = format_args!("{node} is not on loopback, so it needs mutual TLS");
                return Err(ErrorKind::BadConfig.because(why));
            }
        };
        let endpoint = endpoint.map_err(|error| {
            ErrorKind::BadConfig.because(format_args!("{node}: {}", root_cause(&error)))
        })?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let address = node.to_string();
        let same_user = move |_| same_user::connect(address.clone()).map_ok(TokioIo::new);
        let channel = match self.tls {
            Some(_) => endpoint.connect_lazy(),
            None => endpoint.connect_with_connector_lazy(service_fn(same_user)),
        };
        Ok(channels.entry(node.clone()).or_insert(channel).clone())
    }
}

fn open<C: Call>(reply: Result<Bytes, Status>) -> Result<C::Reply, CallError> {
    decode(&reply.map_err(call_error)?).map_err(CallError::lost)?
}

fn call_error(status: Status) -> CallError {
    match (status.code(), std::error::Error::source(&status)) {
        (Code::OutOfRange, _) => ErrorKind::TooLarge.because(status.message()).into(),
        (_, Some(cause)) => CallError::Lost(root_cause(cause)),
        (code, None) => CallError::lost(format_args!("{code}: {}", status.message())),
    }
}
