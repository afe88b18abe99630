//! The client that MCP's conformance suite runs. It knows MCP and its own credentials, and no OAuth.
//!
//! It gets the server's URL as its last argument, and plays the browser with one GET.

use std::env;

use serde_json::{Value, json};
use tokenkeeper_reqwest::{
    Client, Error, ErrorKind, PrivateKey, Provider, SignInFlow, reqwest, secret,
};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
/// From this version on, a request stands alone and there is no handshake.
const STATELESS: &str = "2026-07-28";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = env::args().next_back().ok_or("usage: mcp_client URL")?;
    let scenario = env::var("MCP_CONFORMANCE_SCENARIO")?;
    let context = env::var("MCP_CONFORMANCE_CONTEXT").map_or(Ok(Value::Null), |it| it.parse())?;
    let version = env::var("MCP_CONFORMANCE_PROTOCOL_VERSION").unwrap_or("2025-11-25".into());
    let client = Client::builder(provider(&url, &scenario, &context).await?).build()?;
    let server = Server { client, url, version };

    if *server.version < *STATELESS {
        let params =
            json!({ "protocolVersion": server.version, "capabilities": {}, "clientInfo": info() });
        server.call("initialize", params).await?;
    }
    server.call("tools/list", json!({})).await?;
    server.call("tools/call", json!({ "name": "test-tool", "arguments": {} })).await
}

/// What a user would configure, given what the scenario hands out.
async fn provider(url: &str, scenario: &str, context: &Value) -> Result<Provider, BoxError> {
    let given = |name: &str| context[name].as_str();
    let mut provider = Provider::resource(url).register("Conformance client");
    provider = given("client_id").into_iter().fold(provider, Provider::client_id);
    provider = given("client_secret").into_iter().fold(provider, Provider::client_secret);
    provider = given("issuer").into_iter().fold(provider, Provider::expected_issuer);
    if let Some(pem) = given("private_key_pem") {
        provider = provider.private_key_jwt(PrivateKey::from_pem(pem)?);
    }
    if let Some(jwt) = given("valid_jwt") {
        provider = provider.grant_type(JWT_BEARER).secret_param("assertion", jwt);
    }
    if let (Some(endpoint), Some(id), Some(id_token)) =
        (given("idp_token_endpoint"), given("idp_client_id"), given("idp_id_token"))
    {
        let issuer = Client::builder(provider.clone()).build()?.keeper().issuer().await?;
        let company = Provider::oauth2(endpoint, id)
            .token_exchange(id_token)
            .param("subject_token_type", "urn:ietf:params:oauth:token-type:id_token")
            .param("requested_token_type", "urn:ietf:params:oauth:token-type:id-jag")
            .param("audience", issuer.unwrap_or_default())
            .param("resource", url);
        let grant =
            secret::from_keeper(Client::builder(company.base_url(url)).build()?.keeper().clone());
        provider = provider.grant_type(JWT_BEARER).secret_param("assertion", grant);
    }
    Ok(match scenario {
        "auth/basic-cimd" => {
            provider.client_metadata_url("https://conformance-test.local/client-metadata.json")
        }
        _ if scenario.contains("client-credentials") => provider.client_credentials(),
        _ if scenario.contains("dpop") => provider.dpop(),
        _ => provider,
    })
}

struct Server {
    client: Client,
    url: String,
    version: String,
}

impl Server {
    /// Signs in for as long as the library says to.
    async fn call(&self, method: &str, mut params: Value) -> Result<(), BoxError> {
        if *self.version >= *STATELESS {
            params["_meta"] = json!({
                "io.modelcontextprotocol/protocolVersion": self.version,
                "io.modelcontextprotocol/clientInfo": info(),
                "io.modelcontextprotocol/clientCapabilities": {},
            });
        }
        let message = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let keeper = self.client.keeper();
        loop {
            let request = self
                .client
                .post(&self.url)
                .json(&message)
                .header("accept", "application/json, text/event-stream")
                .header("mcp-protocol-version", &self.version)
                .header("mcp-method", method);
            let request = params["name"]
                .as_str()
                .into_iter()
                .fold(request, |to, name| to.header("mcp-name", name));
            match request.send().await {
                Err(Error::Keeper(error)) if error.kind() == ErrorKind::NeedsReauth => {}
                Ok(reply) if keeper.sign_in_may_help(reply.status(), reply.headers()) => {}
                reply => {
                    let reply = reply?;
                    println!("{method}: {} {}", reply.status(), reply.text().await?);
                    return Ok(());
                }
            }
            let sign_in = keeper.begin_sign_in(SignInFlow::Browser).await?;
            reqwest::Client::builder().no_proxy().build()?.get(sign_in.url()).send().await?;
            sign_in.finish().await?;
        }
    }
}

fn info() -> Value {
    json!({ "name": "tokenkeeper", "version": "0" })
}
