//! Against a server that behaves as Salesforce's documentation says.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tokenkeeper::{Public, Reply, Verdict};

use crate::keys;
use crate::rig::*;

on_every_adapter!(
    each_grant_serves_a_burst_with_one_refresh,
    a_retry_follows_the_org_to_its_new_instance,
    the_identity_and_bulk_apis_report_expiry_in_their_own_ways,
    a_soap_envelope_is_rebuilt_with_the_new_token,
    an_unsafe_instance_url_is_refused_and_the_token_kept,
    an_assumed_lifetime_refreshes_ahead_of_a_refusal,
    set_up_mistakes_are_named,
    a_401_is_refreshed_unless_no_token_could_cure_it,
    a_sites_url_gets_the_token_path,
);

const TOKEN: &str = "/services/oauth2/token";
const DATA: &str = "/services/data/v60.0/limits";

struct Org {
    login: Rig,
    instances: [Rig; 2],
    state: Arc<Mutex<Sessions>>,
}

#[derive(Default)]
struct Sessions {
    issued: u32,
    alive: Option<String>,
    instance_url: String,
    rotation: bool,
    refresh_token: String,
}

impl Org {
    fn new() -> Self {
        let (login, instances) = (Rig::new(), [Rig::new(), Rig::new()]);
        let (instance_url, refresh_token) = (instances[0].url(""), "rt-0".into());
        let state =
            Arc::new(Mutex::new(Sessions { instance_url, refresh_token, ..Default::default() }));
        let sessions = state.clone();
        login.route(TOKEN, move |call| sessions.lock().unwrap().token(call));
        let sessions = state.clone();
        login.route("/id/", move |request| {
            let sessions = sessions.lock().unwrap();
            sessions.api(&sessions.instance_url, request)
        });
        for instance in &instances {
            let (sessions, url) = (state.clone(), instance.url(""));
            instance.route("/", move |request| sessions.lock().unwrap().api(&url, request));
        }
        Self { login, instances, state }
    }

    fn provider(&self) -> Provider {
        Provider::salesforce(self.login.url(""), "key")
    }

    /// No origin is named, and the session has expired.
    fn options(&self, provider: Provider) -> Options {
        let url = self.instances[0].url("");
        let seed =
            json!({ "access_token": "00D!old", "refresh_token": "rt-0", "instance_url": url });
        Options { origins: vec![], seed: Some(tokens(seed)), ..self.login.options(provider) }
    }

    fn client(&self, kind: Kind) -> AnyClient {
        self.options(self.provider().client_secret("secret")).build(kind).unwrap()
    }

    fn expire(&self) {
        self.state.lock().unwrap().alive = None;
    }
}

impl Sessions {
    fn token(&mut self, call: &Req) -> Res {
        let field = |name| form(call, name).unwrap_or_default();
        let knows_client = field("client_id") == "key" && field("client_secret") == "secret";
        let grant = field("grant_type");
        let (granted, refusal) = match grant.as_str() {
            _ if call.uri().query().is_some() => (false, "credentials in the URL"),
            "refresh_token" => {
                (field("refresh_token") == self.refresh_token, "expired access/refresh token")
            }
            "client_credentials" => (true, ""),
            "password" => (
                field("username") == "u@x.com" && field("password") == " pwTOKEN",
                "authentication failure",
            ),
            _ => {
                let [_, claims] = keys::verify_rs256(&field("assertion")).unwrap();
                assert_eq!([&claims["iss"], &claims["sub"]], ["key", "u@x.com"]);
                assert!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap() <= 180);
                (claims["aud"] == "https://login.salesforce.com", "audience is invalid")
            }
        };
        if !granted || !(knows_client || grant.ends_with("jwt-bearer")) {
            return reply(
                400,
                &[],
                json!({ "error": "invalid_grant", "error_description": refusal }).to_string(),
            );
        }
        self.issued += 1;
        self.alive = Some(format!("00D!session{}", self.issued));
        let mut body = json!({ "access_token": self.alive, "instance_url": self.instance_url, "issued_at": "1767225600000" });
        if self.rotation && grant == "refresh_token" {
            self.refresh_token = format!("rt-{}", self.issued);
            body["refresh_token"] = self.refresh_token.clone().into();
        }
        reply(200, &[], body.to_string())
    }

    fn api(&self, instance: &str, request: &Req) -> Res {
        let body = String::from_utf8_lossy(request.body());
        let bearer = header(request, "authorization").trim_start_matches("Bearer ");
        let (sent, status, refusal) = match request.uri().path() {
            path if path.starts_with("/id/") => (bearer, 403, "Bad_OAuth_Token"),
            path if path.starts_with("/services/async/") => (
                header(request, "x-sfdc-session"),
                400,
                "<error><exceptionCode>InvalidSessionId</exceptionCode></error>",
            ),
            path if path.starts_with("/services/Soap/") => (
                body.trim_start_matches("<sessionId>"),
                500,
                "<s:Fault><faultcode>ns1:INVALID_SESSION_ID</faultcode></s:Fault>",
            ),
            _ => (
                bearer,
                401,
                r#"[{"message":"Session expired or invalid","errorCode":"INVALID_SESSION_ID"}]"#,
            ),
        };
        let served = self.alive.as_deref() == Some(sent) && self.instance_url == instance;
        if served { reply(200, &[], "{}") } else { reply(status, &[], refusal) }
    }
}

fn each_grant_serves_a_burst_with_one_refresh(kind: Kind) {
    for case in 0..5 {
        let org = Org::new();
        org.state.lock().unwrap().rotation = case == 1;
        let confidential = org.provider().client_secret("secret");
        let provider = match case {
            0 | 1 => confidential,
            2 => confidential.client_credentials(),
            3 => confidential.password("u@x.com", " pw\n").security_token("TOKEN\r\n"),
            _ => org.provider().jwt_bearer("u@x.com", keys::rsa_key()),
        };
        let mut options = org.options(provider);
        options.seed.take_if(|_| case >= 2);
        let client = options.build(kind).unwrap();
        for round in 1..=2 {
            assert_burst_succeeds(&client, DATA);
            assert_eq!(org.login.seen(TOKEN).len(), round);
            org.expire();
        }
        let [first, second] = org.login.seen(TOKEN).try_into().unwrap();
        assert_eq!(first.body() == second.body(), !matches!(case, 1 | 4), "case {case}");
    }
}

fn a_retry_follows_the_org_to_its_new_instance(kind: Kind) {
    for absolute in [false, true] {
        let org = Org::new();
        org.state.lock().unwrap().instance_url = org.instances[1].url("");
        let url = if absolute { org.instances[0].url(DATA) } else { DATA.into() };
        assert_burst_succeeds(&org.client(kind), &format!("{url}?q=a"));
        assert_eq!((org.login.seen(TOKEN).len(), org.instances[1].seen(DATA).len()), (1, 100));
        assert!(
            org.instances[0]
                .seen(DATA)
                .iter()
                .all(|it| header(it, "authorization") == "Bearer 00D!old")
        );
        assert_eq!(org.instances[1].seen(DATA)[0].uri().query(), Some("q=a"));
    }
}

fn the_identity_and_bulk_apis_report_expiry_in_their_own_ways(kind: Kind) {
    let org = Org::new();
    let client = org.client(kind);
    for (round, url) in [(1, org.login.url("/id/00D/005")), (2, "/services/async/60.0/job".into())]
    {
        assert_burst_succeeds(&client, &url);
        assert_eq!(org.login.seen(TOKEN).len(), round);
        org.expire();
    }
    client.get(&org.login.url("/other")).unwrap();
    assert_eq!(header(&org.login.seen("/other")[0], "authorization"), "");
}

fn a_soap_envelope_is_rebuilt_with_the_new_token(kind: Kind) {
    let org = Org::new();
    let client = org.client(kind);
    let call = |token: tokenkeeper::Token<Tokens>| {
        let envelope = format!("<sessionId>{}", token.access_token().unwrap());
        let request = Request::post("/services/Soap/u/60.0").extension(Public);
        client.send(request.body(envelope.into()).unwrap()).unwrap()
    };
    let is_rejected = |it: &Res| {
        client.session().judge(&Reply::new(it.status(), it.headers(), it.body()))
            == Verdict::Refresh
    };
    std::thread::scope(|scope| {
        for _ in 0..100 {
            scope.spawn(|| {
                assert_eq!(client.keeper().run_blocking(call, is_rejected).unwrap().status(), 200)
            });
        }
    });
    assert_eq!(org.login.seen(TOKEN).len(), 1);
}

fn an_unsafe_instance_url_is_refused_and_the_token_kept(kind: Kind) {
    for unsafe_url in ["http://acme.my.salesforce.invalid", "ftp://acme.invalid", "nonsense"] {
        let org = Org::new();
        let client = org.client(kind);
        *org.state.lock().unwrap() = Sessions {
            instance_url: unsafe_url.into(),
            rotation: true,
            refresh_token: "rt-0".into(),
            ..Default::default()
        };
        let error = error(client.get(DATA));
        assert_eq!(error.kind(), ErrorKind::Misconfigured);
        assert_says(&error, "instance_url");
        assert_eq!(client.keeper().token_blocking().unwrap().refresh_token(), Some("rt-1"));

        org.state.lock().unwrap().instance_url = org.instances[0].url("");
        client.keeper().refresh_blocking().unwrap();
        assert_eq!(status(client.get(DATA)), 200);
    }
}

fn an_assumed_lifetime_refreshes_ahead_of_a_refusal(kind: Kind) {
    let org = Org::new();
    let mut options = org.options(org.provider().client_secret("secret"));
    options.policy.assumed_lifetime = Some(Duration::from_secs(7200));
    let client = options.build(kind).unwrap();
    org.login.advance(7200);
    assert_eq!((status(client.get(DATA)), org.instances[0].seen(DATA).len()), (200, 1));
}

fn set_up_mistakes_are_named(kind: Kind) {
    let org = Org::new();
    let fails = |provider| {
        error(Options { seed: None, ..org.options(provider) }.build(kind).unwrap().get(DATA))
    };
    let confidential = org.provider().client_secret("secret");
    let wrong_audience = org.provider().jwt_bearer("u@x.com", keys::rsa_key()).claim("aud", "x");
    assert_says(&fails(wrong_audience), "wrong audience");
    assert_says(&fails(confidential.clone().password("u@x.com", " pw")), "security token");

    let body =
        r#"{"error":"invalid_grant","error_description":"request not supported on this domain"}"#;
    org.login.route(TOKEN, move |_| reply(400, &[], body));
    assert_says(&fails(confidential.client_credentials()), "wrong login host");

    let client = org.client(kind);
    let no_refresh_token = json!({ "access_token": "a", "instance_url": org.instances[0].url("") });
    client.keeper().sign_in_blocking(tokens(no_refresh_token)).unwrap();
    assert_says(&error(client.get(DATA)), "offline_access");
}

fn a_401_is_refreshed_unless_no_token_could_cure_it(kind: Kind) {
    let cases = [
        ("INVALID_AUTH_HEADER", "INVALID_HEADER_TYPE", 1),
        ("INVALID_JWT_FORMAT", "", 1),
        ("SOMETHING_NEW", "", 1),
        ("INVALID_SESSION_ID", "Connected app is not attached to Agent", 0),
        ("INVALID_SESSION_ID", "BlackTab users cannot perform API operations", 0),
    ];
    for (code, message, refreshes) in cases {
        let org = Org::new();
        let body = json!([{ "errorCode": code, "message": message }]).to_string();
        org.instances[0].route(DATA, move |_| reply(401, &[], body.clone()));
        assert_eq!(status(org.client(kind).get(DATA)), 401);
        assert_eq!(org.login.seen(TOKEN).len(), refreshes, "{code} {message}");
    }
}

fn a_sites_url_gets_the_token_path(kind: Kind) {
    let site = "/partners/services/oauth2/token";
    for (given, path) in
        [("/partners", site), ("/partners/", site), (site, site), ("/token/", "/token/")]
    {
        let rig = Rig::new();
        rig.route(path, |_| reply(200, &[], r#"{"access_token":"a"}"#));
        let client = rig.client_of(kind, Provider::salesforce(rig.url(given), "key"));
        client.keeper().refresh_blocking().unwrap();
        assert_eq!(rig.seen(path).len(), 1);
    }
}

#[test]
fn a_record_bound_to_a_sites_url_as_given_opens_and_stays_so() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("tokens.json");
    let start = |provider| {
        let store = Some(tokenkeeper_suite::Place::File(path.clone()));
        Options { store, ..rig.options(provider) }.build(Kind::Ureq).unwrap()
    };
    let as_given = || start(Provider::oauth2(rig.url("/partners"), "key"));
    as_given().keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
    rig.route("/partners/services/oauth2/token", |_| reply(200, &[], r#"{"access_token":"new"}"#));
    start(Provider::salesforce(rig.url("/partners"), "key")).keeper().refresh_blocking().unwrap();
    assert_eq!(as_given().keeper().token_blocking().unwrap().access_token(), Some("new"));
}
