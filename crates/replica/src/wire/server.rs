//! The answering side.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use tonic::body::Body;
use tonic::codec::EncodeBody;
use tonic::codegen::http;
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::{Request, Response, Status, Streaming};
use tower::service_fn;

use super::calls::{Call, CallError};
use super::codec::{Raw, root_cause};
use super::connections::{Connections, Usage};
use super::exchange::{self, MAX_CALLS};
use super::message::{Incoming, receive};
use super::tls::Tls;
use super::{
    BULK_PING_TIMEOUT, CONNECTION_WINDOW, LARGEST_FRAME, PING_AFTER, STREAM_WINDOW, same_user,
};
use crate::error::{ErrorKind, Result};
use crate::model::encode;
use crate::model::limits::MAX_MESSAGE;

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

impl Incoming {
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
            .max_concurrent_streams(MAX_CALLS as u32)
            // After a pause, all the calls that were given up arrive at once.
            .http2_max_pending_accept_reset_streams(Some(MAX_CALLS))
            .http2_keepalive_interval(Some(2 * PING_AFTER))
            .http2_keepalive_timeout(Some(BULK_PING_TIMEOUT))
            .max_frame_size(LARGEST_FRAME)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let serving = async {
            let socket = tokio::net::TcpListener::from_std(self.socket)?;
            let connections = Arc::new(Connections::within_process_limit()?);
            let check = |stream: &_| match self.tls {
                Some(_) => Ok(()),
                None => same_user::check(stream),
            };
            let incoming = || {
                stream::repeat(()).then(|()| async {
                    let accepted = connections.accept(&socket, check).await;
                    if accepted.is_err() {
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                    accepted
                })
            };
            let connections = connections.clone();
            let handler = service_fn(move |request: http::Request<Body>| {
                let usage = request.extensions().get::<Arc<Usage>>().expect("tonic passes it on");
                let (service, connections) = (service.clone(), connections.clone());
                handle(Arc::new(Caller { service, connections, usage: usage.clone() }), request)
            });
            loop {
                // The connections that were accepted with the old certificates stay open.
                let (server, outdated) = match &self.tls {
                    Some(tls) => {
                        let files = tls.reload();
                        (
                            server.clone().tls_config(files.for_server())?,
                            tls.replaces(files).boxed(),
                        )
                    }
                    None => (server.clone(), std::future::pending().boxed()),
                };
                server
                    .serve_with_incoming(handler.clone(), incoming().take_until(outdated))
                    .await?;
            }
        };
        let Err(error): Result<Infallible, tower::BoxError> = serving.await;
        format!("its socket has failed: {}", root_cause(&*error))
    }
}

/// A connection, as the source of calls.
struct Caller<S> {
    service: Arc<S>,
    connections: Arc<Connections>,
    usage: Arc<Usage>,
}

impl<S: Service> Caller<S> {
    async fn call(
        self: Arc<Self>,
        path: String,
        message: Bytes,
    ) -> impl Stream<Item = Bytes> + Unpin {
        let busy = self.connections.start_call(self.usage.clone());
        // The call lasts until its last reply is sent.
        answer(self.service.clone(), path, message).await.inspect(move |_| _ = &busy)
    }
}

/// The encoded replies to a message, whatever that is.
pub(crate) async fn answer(
    service: Arc<impl Service>,
    path: String,
    message: Bytes,
) -> BoxStream<'static, Bytes> {
    let replies = async { service.answer(Incoming::open(path, message)?).await }.await;
    replies.unwrap_or_else(|failure| Replies::one(&Err::<(), _>(failure))).0
}

async fn handle(
    caller: Arc<Caller<impl Service>>,
    request: http::Request<Body>,
) -> Result<http::Response<Body>, Infallible> {
    let limit = Some(MAX_MESSAGE);
    let (path, _busy) =
        (request.uri().path().to_owned(), caller.connections.start_call(caller.usage.clone()));
    if path == exchange::PATH {
        let method = service_fn(move |request: Request<Streaming<Bytes>>| {
            let caller = caller.clone();
            let replies = exchange::answer_all(request.into_inner(), move |path, message| {
                let replies = caller.clone().call(path.to_owned(), message);
                async { replies.await.next().await.unwrap_or_default() }
            });
            std::future::ready(Ok::<_, Status>(Response::new(replies.map(Ok).boxed())))
        });
        let mut grpc = Grpc::new(Raw).apply_max_message_size_config(limit, limit);
        return Ok(grpc.streaming(method, request).await);
    }
    let message = match receive(request.into_body()).await {
        Ok(message) => message,
        Err(status) => return Ok(status.into_http()),
    };
    // On the wire, one reply is a stream of one.
    let replies = caller.call(path, message).await.map(Ok);
    let replies = EncodeBody::new_server(Raw, replies, None, Default::default(), limit);
    Ok(http::Response::new(Body::new(replies)))
}

#[cfg(test)]
mod tests {
    use tonic::Code;
    use tonic::transport::Endpoint;

    use super::*;
    use crate::model::decode;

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
