//! A resource that names its issuer, and issuers that hold a client to what it has registered.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use tokenkeeper::{Error, SignInFlow};

use crate::issuer::*;
use crate::rig::*;

pub const METADATA: &str = "/.well-known/oauth-protected-resource";
pub const RFC_8414: &str = "/.well-known/oauth-authorization-server";

pub struct Issuer {
    pub rig: Rig,
    state: Arc<Mutex<IssuerState>>,
}

#[derive(Default)]
pub struct IssuerState {
    pub document: Value,
    /// What it adds to each registration.
    pub extra: Value,
    pub clients: HashMap<String, Value>,
    /// The scopes of the last sign-in that was approved.
    pub scope: String,
}

pub struct Mcp {
    pub rig: Rig,
    issuer: Arc<Mutex<Arc<Issuer>>>,
}

impl Issuer {
    pub fn new() -> Arc<Self> {
        let (rig, state) = (Rig::new(), Arc::<Mutex<IssuerState>>::default());
        let mut document = metadata(&rig, "");
        document["registration_endpoint"] = json!(rig.url("/register"));
        document["code_challenge_methods_supported"] = json!(["S256"]);
        state.lock().unwrap().document = document;
        let theirs = state.clone();
        rig.route(RFC_8414, move |_| reply(200, &[], theirs.lock().unwrap().document.to_string()));
        let (theirs, ids) = (state.clone(), Mutex::new(1..));
        let port = rig.url("").rsplit(':').next().unwrap().to_owned();
        rig.route("/register", move |request| {
            let (mut client, mut state) = (json_body(request), theirs.lock().unwrap());
            let id = format!("{port}-{}", ids.lock().unwrap().next().unwrap());
            (client["client_id"], client["client_secret"]) =
                (json!(id), json!(format!("secret-{id}")));
            client["token_endpoint_auth_method"] = json!("client_secret_post");
            state
                .extra
                .as_object()
                .into_iter()
                .flatten()
                .for_each(|(name, it)| client[name] = it.clone());
            state.clients.insert(id, client.clone());
            reply(201, &[], client.to_string())
        });
        let (theirs, server) = (state.clone(), rig.server.clone());
        rig.route("/token", move |request| match form(request, "code") {
            _ if !theirs.lock().unwrap().knows(request) => {
                reply(401, &[], r#"{"error":"invalid_client"}"#)
            }
            Some(_) => {
                let mut tokens: Value = serde_json::from_slice(granted(&server).body()).unwrap();
                tokens["expires_in"] = json!(3600);
                reply(200, &[], tokens.to_string())
            }
            None => server.handle(request).unwrap(),
        });
        rig.route("/revoke", |_| reply(200, &[], ""));
        Arc::new(Self { rig, state })
    }

    pub fn state(&self) -> MutexGuard<'_, IssuerState> {
        self.state.lock().unwrap()
    }

    pub fn add_client(&self, id: &str, secret: &str) {
        let client =
            json!({ "client_secret": secret, "token_endpoint_auth_method": "client_secret_basic" });
        self.state().clients.insert(id.into(), client);
    }

    pub fn registrations(&self) -> usize {
        self.rig.seen("/register").len()
    }

    /// Plays the user and the browser. It compares the redirect URI as text, port and all.
    pub fn approve(&self, url: &str) {
        assert!(url.starts_with(&self.rig.url("/authorize")), "{url}");
        let mut state = self.state();
        let uris = &state.clients[&query(url, "client_id").unwrap()]["redirect_uris"];
        assert!(uris.is_null() || *uris == json!([query(url, "redirect_uri")]), "{uris} {url}");
        state.scope = query(url, "scope").unwrap_or_default();
        drop(state);
        visit(&callback(url, "code=good"));
    }
}

impl IssuerState {
    fn knows(&self, request: &Req) -> bool {
        let basic = header(request, "authorization").strip_prefix("Basic ");
        let basic = basic.map(|it| String::from_utf8(STANDARD.decode(it).unwrap()).unwrap());
        let (method, id, secret) = match basic.as_deref().and_then(|it| it.split_once(':')) {
            Some((id, secret)) => ("client_secret_basic", Some(id.into()), Some(secret.into())),
            None => match form(request, "client_secret") {
                None => ("none", form(request, "client_id"), None),
                secret => ("client_secret_post", form(request, "client_id"), secret),
            },
        };
        id.and_then(|id: String| self.clients.get(&id)).is_some_and(|client| {
            client["token_endpoint_auth_method"] == method
                && (method == "none" || client["client_secret"] == json!(secret))
        })
    }
}

impl Mcp {
    /// `/mcp` needs a token, `/mcp/open` needs none, and `/mcp/needs/SCOPE` needs that scope too.
    pub fn new() -> Self {
        let (rig, issuer) = (Rig::new(), Arc::new(Mutex::new(Issuer::new())));
        let (theirs, url) = (issuer.clone(), rig.url("/mcp"));
        rig.route(&format!("{METADATA}/mcp"), move |_| {
            let issuers = [theirs.lock().unwrap().rig.url("")];
            let document = json!({ "resource": url, "authorization_servers": issuers, "scopes_supported": ["read"] });
            reply(200, &[], document.to_string())
        });
        let theirs = issuer.clone();
        rig.route("/mcp", move |request| {
            let (issuer, path) = (theirs.lock().unwrap().clone(), request.uri().path());
            if path != "/mcp/open" && issuer.rig.server.handle(request).unwrap().status() != 200 {
                return reply(401, &[("www-authenticate", "Bearer")], "");
            }
            match path.strip_prefix("/mcp/needs/") {
                Some(scope) if issuer.state().scope.split(' ').all(|it| it != scope) => {
                    insufficient(scope)
                }
                _ => reply(200, &[], ""),
            }
        });
        Self { rig, issuer }
    }

    pub fn issuer(&self) -> Arc<Issuer> {
        self.issuer.lock().unwrap().clone()
    }

    pub fn move_to(&self, issuer: &Arc<Issuer>) {
        *self.issuer.lock().unwrap() = issuer.clone();
    }

    pub fn provider(&self) -> Provider {
        Provider::resource(self.rig.url("/mcp"))
    }

    pub fn options(&self, provider: Provider) -> Options {
        Options { origins: Vec::new(), ..self.rig.options(provider) }
    }

    pub fn client(&self, provider: Provider) -> AnyClient {
        self.options(provider).build(Kind::Ureq).unwrap()
    }

    /// A process whose store is in `folder`.
    pub fn process(&self, provider: Provider, folder: &tempfile::TempDir) -> AnyClient {
        let store = Some(tokenkeeper_suite::Place::File(folder.path().join("tokens.json")));
        Options { store, ..self.options(provider) }.build(Kind::Ureq).unwrap()
    }

    /// Returns the URL that the browser was sent to.
    pub fn sign_in(&self, client: &AnyClient) -> Result<String, Error> {
        let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser)?;
        self.issuer().approve(sign_in.url());
        sign_in.finish_blocking().map(|()| sign_in.url().into())
    }
}

pub fn insufficient(scope: &str) -> Res {
    let challenge = format!(r#"Bearer error="insufficient_scope", scope="{scope}""#);
    reply(403, &[("www-authenticate", &challenge)], "")
}
