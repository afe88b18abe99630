//! From the config's JSON to a client.

use std::collections::BTreeMap;

use serde::Deserialize;
use tokenkeeper::store::EncryptionKey;
use tokenkeeper::{Audience, BodyFormat, ClientAuth, Provider, secret};
use tokenkeeper_suite::{AnyClient, Kind, Options, Place};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Deserialize)]
struct Config {
    client: Kind,
    token_endpoint: Option<String>,
    issuer: Option<String>,
    resource_url: Option<String>,
    client_metadata_url: Option<String>,
    #[serde(default)]
    client_id: String,
    client_secret: Option<String>,
    client_secret_file: Option<String>,
    scopes: Option<Vec<String>>,
    params: Option<BTreeMap<String, String>>,
    body: Option<String>,
    auth_method: Option<String>,
    grant: Option<String>,
    origin: Option<String>,
    preset: Option<String>,
    store: Option<String>,
    key_file: Option<String>,
    resources: Option<BTreeMap<String, BTreeMap<String, Option<String>>>>,
    dpop: Option<bool>,
}

pub fn connect(json: &[u8]) -> Result<AnyClient, BoxError> {
    let config: Config = serde_json::from_slice(json)?;
    let urls = [&config.token_endpoint, &config.issuer, &config.origin, &config.resource_url];
    let further = config.resources.iter().flat_map(BTreeMap::keys);
    let https = urls.into_iter().flatten().chain(further).any(|url| !url.starts_with("http:"));
    let read_key = |path| -> Result<_, BoxError> { Ok(EncryptionKey::new(std::fs::read(path)?)?) };
    let key = config.key_file.as_ref().map(read_key).transpose()?;
    let store = config.store.as_deref().map(Place::parse).transpose()?;
    let options = Options::new(config.provider()?, config.origin);
    Ok(Options { store, key, https, ..options }.build(config.client)?)
}

impl Config {
    fn provider(&self) -> Result<Provider, BoxError> {
        let id = &self.client_id;
        let mut provider = match (self.preset.as_deref(), &self.token_endpoint, &self.issuer) {
            (None, _, issuer) if self.resource_url.is_some() => {
                let provider = Provider::resource(self.resource_url.as_deref().unwrap_or_default())
                    .client_id(id);
                issuer.iter().fold(provider, Provider::expected_issuer)
            }
            (None, url, Some(issuer)) => {
                let provider = Provider::issuer(issuer, id);
                let registers = id.is_empty() && self.auth_method.is_none();
                let provider = if registers { provider.register("interop") } else { provider };
                url.iter().fold(provider, Provider::token_endpoint)
            }
            (None, Some(url), None) => Provider::oauth2(url, id),
            (Some("salesforce"), Some(url), _) => Provider::salesforce(url, id),
            (None, None, None) => return Err("give token_endpoint, issuer or resource_url".into()),
            (Some(_), ..) => return Err("preset must be salesforce, with a token_endpoint".into()),
        };
        provider = self.client_secret.iter().fold(provider, Provider::client_secret);
        provider = self
            .client_secret_file
            .iter()
            .map(secret::file)
            .fold(provider, Provider::client_secret);
        provider = self.client_metadata_url.iter().fold(provider, Provider::client_metadata_url);
        provider = provider.scopes(self.scopes.iter().flatten());
        provider =
            self.params.iter().flatten().fold(provider, |to, (name, value)| to.param(name, value));
        for (origin, params) in self.resources.iter().flatten() {
            let params = params.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
            let audience = Audience::new(origin).origin(origin);
            provider =
                provider.audience(params.fold(audience, |to, (name, value)| to.param(name, value)));
        }
        provider = if self.dpop == Some(true) { provider.dpop() } else { provider };
        provider = match self.body.as_deref() {
            None | Some("form") => provider,
            Some("json") => provider.body_format(BodyFormat::Json),
            Some(_) => return Err("body must be form or json".into()),
        };
        provider = match self.auth_method.as_deref() {
            None => provider,
            Some("none") => provider.client_auth(ClientAuth::None),
            Some("client_secret_basic") => provider.client_auth(ClientAuth::Basic),
            Some("client_secret_post") => provider.client_auth(ClientAuth::Post),
            Some(_) => {
                return Err(
                    "auth_method must be none, client_secret_basic or client_secret_post".into()
                );
            }
        };
        match self.grant.as_deref() {
            None | Some("refresh_token") => Ok(provider),
            Some("client_credentials") => Ok(provider.client_credentials()),
            Some(_) => Err("grant must be refresh_token or client_credentials".into()),
        }
    }
}
