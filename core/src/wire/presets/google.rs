use crate::wire::{ClientAuth, Provider};

const TOKEN_ENDPOINT: &str = "https://oauth2.googleapis.com/token";

/// A Google user's tokens. Google wants the client's secret even from a desktop app, and refuses
/// the scope `offline_access`: this preset asks for a refresh token in Google's own way.
///
/// Revoking ends the user's grant to every client of your Google Cloud project.
pub fn google(client_id: impl AsRef<str>) -> Provider {
    Provider::oauth2(TOKEN_ENDPOINT, client_id)
        .default_client_auth(ClientAuth::Post)
        // Without both of these, a web app gets no refresh token for a user who has been before.
        .sign_in_param("access_type", "offline")
        .sign_in_param("prompt", "consent")
        .expected_issuer("https://accounts.google.com")
        .authorization_endpoint("https://accounts.google.com/o/oauth2/v2/auth")
        .device_authorization_endpoint("https://oauth2.googleapis.com/device/code")
        .revocation_endpoint("https://oauth2.googleapis.com/revoke")
}

/// A Google service account, from the content of its JSON key file. With `user`, it acts as that
/// user by domain-wide delegation. The signed assertion goes to the file's `token_uri`.
#[cfg(feature = "jwt")]
pub fn google_service_account(
    key_file: impl AsRef<[u8]>,
    scopes: impl IntoIterator<Item = impl AsRef<str>>,
    user: Option<&str>,
) -> Provider {
    use crate::wire::{PrivateKey, decode_text};

    let invalid = |why: &str| Provider::external().invalid(format!("Google's key file: {why}"));
    let file = decode_text(key_file.as_ref()).and_then(|text| serde_json::from_str(&text).ok());
    let Some(file @ serde_json::Value::Object(_)) = file else {
        return invalid("it is not a JSON object; pass its content, not its path");
    };
    let field = |name: &str| file[name].as_str();
    let (Some(email), Some(pem)) = (field("client_email"), field("private_key")) else {
        return invalid("it has no client_email or private_key; make a service account's key");
    };
    let key = match PrivateKey::from_pem(pem) {
        Ok(key) => match field("private_key_id") {
            Some(id) => key.key_id(id),
            None => key,
        },
        Err(error) => return invalid(error.message()),
    };
    let scopes = Vec::from_iter(scopes.into_iter().map(|it| it.as_ref().to_owned())).join(" ");
    Provider::oauth2(field("token_uri").unwrap_or(TOKEN_ENDPOINT), email)
        .jwt_bearer(user.unwrap_or_default(), key)
        .assertion_audience(TOKEN_ENDPOINT)
        .bound_to("scopes", &scopes)
        .claim("scope", scopes)
}
