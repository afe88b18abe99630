//! A real tonic client and server, with the tower layer between them.

use std::pin::Pin;

use futures_lite::{Stream, stream};
use tokenkeeper_tower::{AuthLayer, RequestBody};
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tonic::{Code, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::{Layer, ServiceExt};

use crate::rig::*;

struct Service(FakeServer);

impl Service {
    fn authenticate<T>(&self, request: &tonic::Request<T>) -> Result<(), Status> {
        let mut probe = post("/api", "");
        *probe.headers_mut() = request.metadata().clone().into_headers();
        let accepted = self.0.handle(&probe).unwrap().status() == 200;
        accepted.then_some(()).ok_or_else(|| Status::unauthenticated("expired"))
    }
}

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = Pin<Box<dyn Stream<Item = Result<HealthCheckResponse, Status>> + Send>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<HealthCheckResponse>, Status> {
        self.authenticate(&request)?;
        Ok(HealthCheckResponse { status: request.get_ref().service.len() as i32 }.into())
    }

    /// The token dies after the first message.
    async fn watch(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<Self::WatchStream>, Status> {
        self.authenticate(&request)?;
        self.0.kill_access_tokens();
        let items =
            [Ok(HealthCheckResponse { status: 1 }), Err(Status::unauthenticated("expired"))];
        Ok(tonic::Response::new(Box::pin(stream::iter(items))))
    }
}

/// A layer on a new server, and a channel to that.
fn connect(rig: &Rig) -> (AuthLayer, Channel) {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let origin = format!("http://{}", incoming.local_addr().unwrap());
    let service = HealthServer::new(Service(rig.server.clone()));
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));

    let builder = AuthLayer::builder(rig.provider(), crate::tower_layer::hyper()).origin(&origin);
    let layer = builder.seed(rig.server.sign_in()).build().unwrap();
    (layer, Channel::from_shared(origin).unwrap().connect_lazy())
}

#[tokio::test]
async fn a_keepers_error_and_a_timeout_are_statuses() {
    let rig = Rig::new();
    let (layer, channel) = connect(&rig);
    let channel = channel.map_request(|it: Request<RequestBody>| it.map(tonic::body::Body::new));
    let mut client = HealthClient::new(layer.layer(channel));
    let mut changes = layer.keeper().changes();
    rig.server.kill_access_tokens();
    rig.hold("/token");
    let mut timed = tonic::Request::new(HealthCheckRequest::default());
    timed.set_timeout(std::time::Duration::from_millis(300));
    let status = client.check(timed).await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Cancelled, "Timeout expired"));
    rig.release("/token");
    assert_eq!(changes.recv().await, Some(Change::Refreshed));

    rig.server.kill_access_tokens();
    rig.route("/token", |_| reply(503, &[], r#"{"error":"100% übel"}"#));
    let status = client.check(HealthCheckRequest::default()).await.unwrap_err();
    assert_eq!((status.code(), status.message().contains("100% übel")), (Code::Unavailable, true));
    layer.keeper().sign_out().await.unwrap();
    let status = client.watch(HealthCheckRequest::default()).await.unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::Unauthenticated, "sign in again: nobody is signed in")
    );
}

#[tokio::test]
async fn a_unary_call_is_replayed_and_a_stream_marks_the_token() {
    let rig = Rig::new();
    let (layer, channel) = connect(&rig);
    let channel = channel.map_request(|it: Request<RequestBody>| it.map(tonic::body::Body::new));
    let mut client = HealthClient::new(layer.layer(channel));
    let request = || HealthCheckRequest { service: "abc".into() };

    rig.server.kill_access_tokens();
    let call = |_| {
        let mut client = client.clone();
        async move { client.check(request()).await.unwrap().into_inner().status }
    };
    let calls: tokio::task::JoinSet<_> = (0..100).map(call).collect();
    assert_eq!((calls.join_all().await, rig.token_calls()), (vec![3; 100], 1));

    let before = rig.server.counters();
    let mut messages = client.watch(request()).await.unwrap().into_inner();
    assert_eq!(messages.message().await.unwrap().unwrap().status, 1);
    assert_eq!(messages.message().await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(layer.keeper().status().state, State::Empty);

    client.check(request()).await.unwrap();
    let after = rig.server.counters();
    assert_eq!(
        (after.accepted - before.accepted, after.rejected, rig.token_calls()),
        (2, before.rejected, 2)
    );
}
