//! rmcp's client, on ours, against rmcp's server behind a token check.

use std::sync::Arc;

use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use rmcp::model::{CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig as Config;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::{StreamableHttpClientTransport, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler, ServiceExt};
use serde_json::json;
use tokenkeeper::http::{self, StatusCode};
use tokenkeeper_adopters::rmcp::SignedIn;
use tokenkeeper_reqwest::{Client, Provider};
use tokenkeeper_test::{FakeServer, Loopback};
use tokio::task::JoinSet;

struct Echo;

impl ServerHandler for Echo {
    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        Ok(CallToolResult::success(vec![ContentBlock::text(call.name)]).into())
    }
}

fn issuer(server: &FakeServer) -> Loopback {
    let server = server.clone();
    Loopback::serve(move |request| {
        let at = |path: &str| format!("http://{}{path}", request.headers()["host"].to_str().unwrap());
        let tokens = |it: tokenkeeper::Tokens| json!({ "access_token": it.access_token(), "refresh_token": it.refresh_token() });
        let json = match request.uri().path() {
            "/.well-known/oauth-authorization-server" => json!({
                "issuer": at(""), "authorization_endpoint": at("/authorize"), "token_endpoint": at("/token"),
                "registration_endpoint": at("/register"), "code_challenge_methods_supported": ["S256"],
            }),
            "/register" => json!({ "client_id": "registered" }),
            _ if String::from_utf8_lossy(request.body()).contains("code=good") => tokens(server.sign_in()),
            _ => return server.handle(&request),
        };
        Some(http::Response::new(json.to_string().into()))
    })
    .unwrap()
}

async fn resource(server: FakeServer, issuer: String) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/mcp", listener.local_addr().unwrap());
    let metadata = json!({ "resource": url, "authorization_servers": [issuer] }).to_string();
    let check = move |request: Request, next: Next| {
        let mut head = http::Request::new(Vec::new());
        *head.headers_mut() = request.headers().clone();
        let is_good = server.handle(&head).unwrap().status() == 200;
        async move {
            if is_good { next.run(request).await } else { StatusCode::UNAUTHORIZED.into_response() }
        }
    };
    let service = StreamableHttpService::new(
        || Ok(Echo),
        Arc::new(LocalSessionManager::default()),
        Default::default(),
    );
    let router = axum::Router::new().nest_service("/mcp", service).layer(from_fn(check));
    let router = router.route(
        "/.well-known/oauth-protected-resource/mcp",
        axum::routing::get(async move || metadata),
    );
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

#[tokio::test(flavor = "multi_thread")]
async fn tool_calls_go_on_through_a_token_s_death() {
    let server = FakeServer::new();
    let issuer = issuer(&server);
    let url = resource(server.clone(), issuer.url("")).await;
    let client = Client::builder(Provider::resource(&url)).build().unwrap();
    let connect = || {
        ().serve(StreamableHttpClientTransport::with_client(
            SignedIn(client.clone()),
            Config::with_uri(&*url),
        ))
    };
    let refusal = connect().await.err().unwrap();
    assert!(format!("{refusal:?}").contains("AuthRequired"), "{refusal:?}");

    let begun = client.keeper().begin_web_sign_in("https://app.test/done").await.unwrap();
    let state = begun.url().split('&').find(|it| it.starts_with("state=")).unwrap();
    client.keeper().finish_web_sign_in(begun.kept(), &format!("{state}&code=good")).await.unwrap();
    let mcp = connect().await.unwrap();
    for round in 1..=3 {
        server.kill_access_tokens();
        let call = |index| {
            let peer = mcp.peer().clone();
            async move {
                (index, peer.call_tool(CallToolRequestParams::new(format!("tool{index}"))).await)
            }
        };
        for (index, result) in JoinSet::from_iter((0..20).map(call)).join_all().await {
            assert_eq!(result.unwrap().content[0].as_text().unwrap().text, format!("tool{index}"));
        }
        assert_eq!(server.counters().refreshes, round);
    }
    mcp.cancel().await.unwrap();
}
