//! The answering side.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::{Request, Response, Status};
use tower::service_fn;

use super::calls::{Call, CallError};
use super::codec::{Header, Raw, root_cause};
use super::connections::{Busy, Connections, Usage};
use super::tls::Tls;
use super::{CONNECTION_WINDOW, PING_AFTER, PING_TIMEOUT, STREAM_WINDOW, same_user};
use crate::error::{ErrorKind, Result};
use crate::model::limits::MAX_MESSAGE;
use crate::model::{decode, encode};

const CALLS_PER_CONNECTION: u32 = 4096;

/// After a failure to accept, such as a lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// Encoded replies. Most calls have one.
pub(crate) struct Replies(BoxStream<'static, Bytes>);

pub(crate) trait Service: Send + Sync + 'static {
    fn answer(
        self: Arc<Self>,
        incoming: Incoming,
    ) -> impl Future<Output = Result<Replies, CallError>> + Send;
}

/// A request whose header has been read.
pub(crate) struct Incoming {
    uri: http::Uri,
    pub(crate) header: Header,
    call: Bytes,
}

impl Incoming {
    fn open(uri: http::Uri, message: Bytes) -> Result<Self, CallError> {
        let (header, call) = postcard::take_from_bytes(&message).map_err(malformed)?;
        Ok(Self { uri, header, call: message.slice_ref(call) })
    }

    pub(crate) fn path(&self) -> &str {
        self.uri.path()
    }

    pub(crate) async fn reply<C: Call, F: Future<Output = Result<C::Reply, CallError>>>(
        self,
        answer: impl FnOnce(C) -> F,
    ) -> Result<Replies, CallError> {
        Ok(Replies::one(&answer(self.into_call()?).await))
    }

    pub(crate) async fn stream<C: Call + 'static, F>(
        self,
        answer: impl FnOnce(C) -> F,
    ) -> Result<Replies, CallError>
    where
        F: Future<Output = Result<BoxStream<'static, Result<C::Reply, CallError>>, CallError>>,
    {
        Ok(Replies(answer(self.into_call()?).await?.map(|reply| encode(&reply).into()).boxed()))
    }

    fn into_call<C: Call>(self) -> Result<C, CallError> {
        decode(&self.call).map_err(malformed)
    }
}

fn malformed(_: impl std::error::Error) -> CallError {
    ErrorKind::Invalid.because("the request is malformed, or from a later release").into()
}

impl Replies {
    fn one(reply: &Result<impl serde::Serialize, CallError>) -> Self {
        Self(stream::iter([encode(reply).into()]).boxed())
    }
}

/// A socket that is listening.
pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    tls: Option<Tls>,
}

pub(crate) fn bind(address: SocketAddr, tls: Option<Tls>) -> Result<Listener> {
    let refusal = |why: &dyn std::fmt::Display| {
        ErrorKind::BadConfig.because(format_args!("cannot listen on {address}: {why}"))
    };
    if tls.is_none() && !address.ip().to_canonical().is_loopback() {
        return Err(refusal(&"any address but loopback needs mutual TLS"));
    }
    let socket = TcpListener::bind(address).map_err(|error| refusal(&error))?;
    let address =
        socket.set_nonblocking(true).and(socket.local_addr()).map_err(|it| refusal(&it))?;
    if tls.is_none() {
        same_user::check_support(address).map_err(|error| refusal(&error))?;
    }
    Ok(Listener { socket, address, tls })
}

impl Listener {
    /// Ends only if it fails, and says why.
    pub(crate) async fn serve(self, service: Arc<impl Service>) -> String {
        let server = Server::builder()
            .max_concurrent_streams(CALLS_PER_CONNECTION)
            // After a partition, all the heartbeats that were given up arrive at once.
            .http2_max_pending_accept_reset_streams(Some(CALLS_PER_CONNECTION as usize))
            .http2_keepalive_interval(Some(PING_AFTER))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let serving = async {
            let server = match &self.tls {
                Some(tls) => server.tls_config(tls.for_server())?,
                None => server,
            };
            let socket = tokio::net::TcpListener::from_std(self.socket)?;
            let connections = Arc::new(Connections::within_process_limit()?);
            let check = |stream: &_| match self.tls {
                Some(_) => Ok(()),
                None => same_user::check(stream),
            };
            let incoming = stream::repeat(()).then(|()| async {
                let accepted = connections.accept(&socket, check).await;
                if accepted.is_err() {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
                accepted
            });
            let connections = connections.clone();
            let handler = service_fn(move |request: http::Request<Body>| {
                let usage = request.extensions().get::<Arc<Usage>>().expect("tonic passes it on");
                handle(service.clone(), connections.start_call(usage.clone()), request)
            });
            Ok(server.serve_with_incoming(handler, incoming).await?)
        };
        let ended: Result<(), tower::BoxError> = serving.await;
        let why = ended.map_or_else(|error| root_cause(&*error), |()| "closed".into());
        format!("its socket has failed: {why}")
    }
}

/// On the wire, one reply is a stream of one.
async fn handle(
    service: Arc<impl Service>,
    busy: Busy,
    request: http::Request<Body>,
) -> Result<http::Response<Body>, Infallible> {
    let (uri, busy) = (request.uri().clone(), Arc::new(busy));
    let method = service_fn(move |request: Request<Bytes>| {
        let (service, incoming) =
            (service.clone(), Incoming::open(uri.clone(), request.into_inner()));
        let busy = busy.clone();
        async move {
            let replies = async { service.answer(incoming?).await }.await;
            let Replies(replies) =
                replies.unwrap_or_else(|failure| Replies::one(&Err::<(), _>(failure)));
            // The call lasts until its last reply is sent.
            let replies = replies.inspect(move |_| _ = &busy);
            Ok::<_, Status>(Response::new(replies.map(Ok)))
        }
    });
    let mut grpc =
        Grpc::new(Raw).apply_max_message_size_config(Some(MAX_MESSAGE), Some(MAX_MESSAGE));
    Ok(grpc.server_streaming(method, request).await)
}

#[cfg(test)]
mod tests {
    use tonic::Code;
    use tonic::transport::Endpoint;

    use super::*;

    struct Unreached;

    impl Service for Unreached {
        async fn answer(self: Arc<Self>, _: Incoming) -> Result<Replies, CallError> {
            panic!("a bad message has got through")
        }
    }

    #[tokio::test]
    async fn a_message_that_is_too_large_or_malformed_is_refused() -> anyhow::Result<()> {
        let listener = bind(([127, 0, 0, 1], 0).into(), None)?;
        let endpoint = Endpoint::from_shared(format!("http://{}", listener.address))?;
        tokio::spawn(listener.serve(Arc::new(Unreached)));
        let mut client = tonic::client::Grpc::new(endpoint.connect().await?);
        let mut send = async |len| {
            client.ready().await.unwrap();
            let message = Request::new(vec![0xff; len].into());
            client.unary(message, "/any".parse().unwrap(), Raw).await
        };

        assert_eq!(send(MAX_MESSAGE + 1).await.unwrap_err().code(), Code::OutOfRange);
        let reply: Result<(), CallError> = decode(send(100).await?.get_ref())?;
        assert!(reply.unwrap_err().to_string().contains("malformed"));
        Ok(())
    }
}
