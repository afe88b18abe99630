//! G13: one sign-in for several APIs.

use std::{fs, pin::pin, thread, time::Duration};

use futures_lite::future::{block_on, poll_once};
use serde_json::json;
use tokenkeeper::{Audience, SignInFlow};
use tokenkeeper_suite::runtime;

use crate::host::Host;
use crate::issuer::*;
use crate::rig::*;

on_every_adapter!(
    four_processes_and_three_audiences_make_three_exchanges,
    each_hop_of_a_redirect_gets_its_own_token,
    a_redirect_is_not_followed_to_another_audience_as_another_sign_in,
    a_sign_out_ends_every_audience,
);

/// A host whose server has two further APIs.
struct Apis {
    host: Host,
    further: [Rig; 2],
}

impl Apis {
    fn new() -> Self {
        let (host, further) = (Host::new(), [Rig::new(), Rig::new()]);
        for (rig, name) in further.iter().zip(["urn:a", "b.read"]) {
            let server = host.rig.server.clone();
            server.add_audience(&rig.url(""), name);
            rig.route("/", move |request| server.handle(request).unwrap());
        }
        Self { host, further }
    }

    fn signed_in() -> Self {
        let apis = Self::new();
        apis.start(Kind::Ureq).keeper().sign_in_blocking(apis.host.rig.server.sign_in()).unwrap();
        apis
    }

    fn provider(&self) -> Provider {
        let main = self
            .host
            .rig
            .provider()
            .scopes(["main.read"])
            .param("resource", "urn:main")
            .param("tenant", "t");
        main.audience(Audience::new("a").origin(self.further[0].url("")).param("resource", "urn:a"))
            .audience(Audience::new("b").origin(self.further[1].url("")).scopes(["b.read"]))
    }

    fn start(&self, kind: Kind) -> AnyClient {
        Options { provider: self.provider(), ..self.host.options() }.build(kind).unwrap()
    }

    fn urls(&self) -> [String; 3] {
        [&self.host.rig, &self.further[0], &self.further[1]].map(|rig| rig.url("/api"))
    }

    #[track_caller]
    fn assert_all_served(&self, client: &AnyClient) {
        assert_eq!(self.urls().map(|url| status(client.get(&url))), [200; 3]);
    }

    /// The token endpoint gives `answer` for the audience `a`, after spending the token or not.
    fn refuse_a(&self, answer: &'static str, spends: bool) {
        let server = self.host.rig.server.clone();
        self.host.rig.route("/token", move |request| {
            let is_a = form(request, "resource").as_deref() == Some("urn:a");
            let served = (spends || !is_a).then(|| server.handle(request).unwrap());
            served.filter(|_| !is_a).unwrap_or_else(|| reply(400, &[], answer))
        });
    }
}

fn four_processes_and_three_audiences_make_three_exchanges(kind: Kind) {
    let apis = Apis::signed_in();
    let (server, mut clients) = (&apis.host.rig.server, [(); 4].map(|()| apis.start(kind)));
    for round in 1..=3 {
        server.kill_access_tokens();
        thread::scope(|scope| {
            for (client, url) in clients.iter().flat_map(|it| apis.urls().map(move |url| (it, url)))
            {
                let request = Request::get(url).body(Vec::new()).unwrap();
                scope.spawn(move || {
                    let outcomes = client.send_many(5, 5, move |_| request.clone());
                    assert!(outcomes.into_iter().all(|it| status(it) == 200));
                });
            }
        });
        assert_eq!((server.counters().token_calls, server.counters().replays), (3 * round, 0));
        clients[round] = apis.start(kind);
    }
}

#[test]
fn an_audience_s_parameters_replace_the_main_one_s() {
    let apis = Apis::signed_in();
    let client = apis.start(Kind::Ureq);
    apis.host.rig.server.kill_access_tokens();
    apis.assert_all_served(&client);
    let sent = apis.host.rig.seen("/token").into_iter().map(|it| {
        ["refresh_token", "scope", "resource", "tenant"]
            .map(|name| form(&it, name).unwrap_or_default())
            .join(",")
    });
    assert!(sent.eq([
        "refresh-0,main.read,urn:main,t",
        "refresh-1,,urn:a,t",
        "refresh-2,b.read,,t"
    ]));
}

#[test]
fn each_token_has_its_own_lifetime_and_backoff_with_or_without_a_store() {
    for has_store in [false, true] {
        let apis = Apis::new();
        let (rig, mut options) = (&apis.host.rig, apis.host.options());
        (options.provider, options.seed) = (apis.provider(), Some(rig.server.sign_in()));
        options.store.take_if(|_| !has_store);
        let client = options.build(Kind::Ureq).unwrap();
        let a = client.keeper().audience("a").unwrap();
        assert_eq!(access_token(&client), "access-0");
        rig.advance(1000);
        assert_eq!(a.token_blocking().unwrap().access_token(), Some("access-1"));
        let left = [client.keeper(), &a]
            .map(|it| it.load_status_blocking().expires_in.unwrap().as_secs_f64().round());
        assert_eq!((left, access_token(&client)), ([2600.0, 3600.0], "access-0".into()));

        rig.server.script([Fault::Reply(reply(400, &[], r#"{"error":"invalid_scope"}"#))]);
        client.keeper().refresh_blocking().unwrap_err();
        a.refresh_blocking().unwrap();
        assert_eq!(
            [client.keeper(), &a].map(|it| it.load_status_blocking().state),
            [State::Failed, State::Valid]
        );
        assert_says(&client.keeper().audience("c").unwrap_err(), "no audience \"c\"");
    }
}

fn each_hop_of_a_redirect_gets_its_own_token(kind: Kind) {
    let (apis, foreign) = (Apis::signed_in(), Rig::new());
    let ([a, b], main) = (&apis.further, &apis.host.rig);
    for (from, to) in [(main, a), (a, b), (b, &foreign)] {
        let (server, next) = (main.server.clone(), to.url("/hop"));
        from.route("/hop", move |request| match server.handle(request).unwrap() {
            refused if refused.status() == 401 => refused,
            _ => reply(307, &[("location", &next)], ""),
        });
    }
    let back = a.url("/api");
    foreign.route("/hop", move |_| reply(307, &[("location", &back)], ""));
    let client = apis.start(kind);
    for _ in 0..2 {
        // A stranger has chosen the last hop, so it has no token.
        assert_eq!(status(client.get("/hop")), 401);
        main.server.kill_access_tokens();
    }
    let tokens = |rig: &Rig, path| {
        Vec::from_iter(
            rig.seen(path)
                .iter()
                .map(|it| header(it, "authorization").replace("Bearer access-", "")),
        )
    };
    assert_eq!(
        [main, a, b].map(|it| tokens(it, "/hop")),
        [["0", "0", "3"], ["1", "1", "4"], ["2", "2", "5"]]
    );
    assert_eq!([tokens(&foreign, "/hop"), tokens(a, "/api")].concat().concat(), "");
}

fn a_redirect_is_not_followed_to_another_audience_as_another_sign_in(kind: Kind) {
    for is_by_sibling in [false, true] {
        let apis = Apis::signed_in();
        let (client, main, a) = (apis.start(kind), &apis.host.rig, &apis.further[0]);
        let next = a.url("/api");
        main.route("/hop", move |_| reply(307, &[("location", &next)], ""));
        main.hold("/hop");
        let request = in_background(&client, "/hop");
        main.wait_for("/hop", 1);
        let signer = if is_by_sibling { apis.start(Kind::Ureq) } else { client.clone() };
        signer.keeper().sign_in_blocking(main.server.sign_in()).unwrap();
        let mut changes = client.keeper().changes();
        main.release("/hop");

        assert_says(&error(request.join().unwrap()), "the sign-in changed");
        assert!(a.seen("/api").is_empty());
        // The audience that was behind catches up, so a new request works.
        if is_by_sibling {
            assert!(matches!(runtime().block_on(changes.recv()), Some(Change::SignedIn)));
        }
        assert_eq!(status(client.get("/hop")), 200);
    }
}

#[test]
fn audiences_agree_on_the_sign_in_in_an_own_format_that_cannot_name_it() {
    for has_seed in [false, true] {
        let apis = Apis::new();
        let (main, [a, b]) = (&apis.host.rig, &apis.further);
        for from in [main, a] {
            let next = b.url("/api");
            from.route("/hop", move |_| reply(307, &[("location", &next)], ""));
        }
        let builder = tokenkeeper_ureq::Client::builder(apis.provider());
        let seed = has_seed.then(|| main.server.sign_in());
        let options = Options { seed, ..apis.host.options() };
        let client = options.finish(builder.store_format(crate::own_format::format(false)));
        let client = AnyClient::Ureq(client.unwrap());
        let sign_in = || client.keeper().sign_in_blocking(main.server.sign_in()).unwrap();
        if !has_seed {
            sign_in();
        }
        let hops = || [a, main].map(|from| status(client.get(&from.url("/hop"))));
        assert_eq!(hops(), [200; 2]);

        a.hold("/hop");
        thread::scope(|scope| {
            let request = scope.spawn(|| client.get(&a.url("/hop")));
            a.wait_for("/hop", 2);
            sign_in();
            a.release("/hop");
            assert_says(&error(request.join().unwrap()), "the sign-in changed");
        });
        assert_eq!(hops(), [200; 2]);
    }
}

#[test]
fn a_seed_is_followed_to_another_audience_unless_a_sibling_has_saved_another() {
    for has_sibling in [false, true] {
        let apis = Apis::new();
        let (main, next) = (&apis.host.rig, apis.further[0].url("/api"));
        let seeded = || {
            let (provider, seed) = (apis.provider(), Some(main.server.sign_in()));
            Options { provider, seed, ..apis.host.options() }.build(Kind::Ureq).unwrap()
        };
        main.route("/hop", move |_| reply(307, &[("location", &next)], ""));
        let client = seeded();
        assert_eq!(status(client.get("/api")), 200);
        if has_sibling {
            seeded().keeper().refresh_blocking().unwrap();
            assert_says(&error(client.get("/hop")), "the sign-in changed");
        } else {
            assert_eq!([(); 2].map(|()| status(client.get("/hop"))), [200; 2]);
        }
    }
}

#[test]
fn a_refusal_of_one_audience_leaves_the_grant_and_the_others() {
    for (answer, kind) in [
        (r#"{"error":"invalid_target"}"#, ErrorKind::Misconfigured),
        (r#"{"error":"consent_required"}"#, ErrorKind::NeedsReauth),
        (r#"{"error":"invalid_grant","message":"AADSTS53003: blocked"}"#, ErrorKind::NeedsReauth),
        (r#"{"error":"invalid_grant","suberror":"consent_required"}"#, ErrorKind::NeedsReauth),
    ] {
        let apis = Apis::signed_in();
        let (client, [main, a, b]) = (apis.start(Kind::Ureq), apis.urls());
        apis.refuse_a(answer, false);
        for _ in 0..3 {
            let error = error(client.get(&a));
            assert_eq!(error.kind(), kind);
            assert_says(&error, "for the audience \"a\"");
        }
        assert!(apis.host.rig.token_calls() == 1 && apis.host.record()["refusal"].is_null());
        apis.host.rig.server.kill_access_tokens();
        assert_eq!([main, b].map(|url| status(client.get(&url))), [200; 2]);

        apis.host.rig.server.set_revoked(true);
        assert!(!error(client.get("/api")).message().contains("audience"));
    }
}

#[test]
fn a_token_that_a_refusal_has_spent_is_put_down_to_that_audience_in_any_process() {
    let apis = Apis::signed_in();
    apis.refuse_a(r#"{"error":"invalid_target"}"#, true);
    assert_eq!(error(apis.start(Kind::Ureq).get(&apis.urls()[1])).kind(), ErrorKind::Misconfigured);
    let error = apis.start(Kind::Ureq).keeper().refresh_blocking().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NeedsReauth);
    assert_says(&error, "had just refused the audience \"a\"");
}

#[test]
fn a_dead_grant_that_a_further_audience_finds_is_announced_by_the_main_one() {
    let apis = Apis::signed_in();
    let client = apis.start(Kind::Ureq);
    assert_eq!(status(client.get("/api")), 200);
    let mut changes = client.keeper().changes();
    apis.host.rig.server.set_revoked(true);
    assert_eq!(error(client.get(&apis.urls()[1])).kind(), ErrorKind::NeedsReauth);
    assert!(matches!(runtime().block_on(changes.recv()), Some(Change::NeedsReauth(_))));
    assert_eq!(apis.urls().map(|url| error(client.get(&url)).kind()), [ErrorKind::NeedsReauth; 3]);
    assert_eq!(apis.host.rig.token_calls(), 1);
}

fn a_sign_out_ends_every_audience(kind: Kind) {
    let apis = Apis::signed_in();
    let (client, rig) = (apis.start(kind), &apis.host.rig);
    apis.assert_all_served(&client);
    let a = client.keeper().audience("a").unwrap();
    rig.hold("/token");
    thread::scope(|scope| {
        let refresh = scope.spawn(|| a.refresh_blocking().unwrap_err());
        rig.wait_for("/token", 3);
        client.keeper().audience("b").unwrap().sign_out_blocking().unwrap();
        rig.release("/token");
        assert_eq!(refresh.join().unwrap().kind(), ErrorKind::NeedsReauth);
    });
    assert_eq!(apis.urls().map(|url| error(client.get(&url)).kind()), [ErrorKind::NeedsReauth; 3]);
    assert!(!fs::read_to_string(&apis.host.path).unwrap().contains("access-"));

    a.sign_in_blocking(rig.server.sign_in()).unwrap();
    apis.assert_all_served(&client);
    assert_eq!(rig.server.counters().rejected, 0);
}

#[test]
fn a_sign_out_that_cannot_be_saved_still_ends_them_here() {
    let apis = Apis::signed_in();
    let client = apis.start(Kind::Ureq);
    apis.assert_all_served(&client);
    fs::create_dir(apis.host.path.with_extension("json.tmp")).unwrap();
    assert_eq!(client.keeper().sign_out_blocking().unwrap_err().kind(), ErrorKind::Store);
    let (url, theirs) = (apis.urls()[1].clone(), client.clone());
    let request = thread::spawn(move || theirs.get(&url));
    while !request.is_finished() {
        apis.host.rig.server.clock().advance(std::time::Duration::from_millis(10));
    }
    assert_eq!(error(request.join().unwrap()).kind(), ErrorKind::Store);
    fs::remove_dir(apis.host.path.with_extension("json.tmp")).unwrap();
}

#[test]
fn an_audience_s_keeper_outlives_the_client_and_keeps_its_account_in_memory() {
    let apis = Apis::new();
    let accounts = apis.host.rig.service(Kind::Ureq, apis.provider()).keeper().accounts(1);
    let [ann, bob] = ["ann", "bob"].map(|key| {
        accounts.get(key).sign_in_blocking(apis.host.rig.server.sign_in()).unwrap();
        accounts.get(key).audience("a").unwrap()
    });
    ann.sign_out_blocking().unwrap();
    assert!(!accounts.evict("ann") && ann.token_blocking().is_err());
    drop(accounts);
    assert_eq!(bob.token_blocking().unwrap().access_token(), Some("access-2"));
    assert_eq!(form(&apis.host.rig.seen("/token")[0], "refresh_token").unwrap(), "refresh-1");
}

#[test]
fn a_changed_audience_never_gets_the_old_token() {
    let apis = Apis::new();
    let start = |value| {
        let provider = apis
            .host
            .rig
            .provider()
            .client_credentials()
            .audience(Audience::new("a").param("audience", value));
        Options { provider, ..apis.host.options() }
            .build(Kind::Ureq)
            .unwrap()
            .keeper()
            .audience("a")
            .unwrap()
    };
    let tokens =
        ["x", "y", "x"].map(|value| json!(start(value).token_blocking().unwrap().access_token()));
    assert_eq!(tokens, ["access-0", "access-1", "access-0"]);
}

#[test]
fn a_sign_in_asks_for_every_resource_and_redeems_the_main_one() {
    let apis = Apis::new();
    let rig = &apis.host.rig;
    take_codes(rig);
    let client =
        rig.service(Kind::Ureq, apis.provider().authorization_endpoint(rig.url("/authorize")));
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    assert_says(&sign_in.url(), "scope=main.read+b.read&resource=urn%3Amain&resource=urn%3Aa");
    visit(&callback(sign_in.url(), "code=good"));
    assert_eq!(
        ["scope", "resource"].map(|it| form(&rig.seen("/token")[0], it).unwrap()),
        ["main.read", "urn:main"]
    );
    apis.assert_all_served(&client);
}

#[test]
fn audiences_that_cannot_be_told_apart_are_refused() {
    let rig = Rig::new();
    let named = |name| Audience::new(name).scopes(["s"]);
    for (provider, phrase) in [
        (rig.provider().audience(Audience::new("a")), "a scope or a parameter"),
        (rig.provider().audience(named("a")).audience(named("a")), "a name of its own"),
        (rig.provider().audience(named("a").origin(rig.url(""))), "named for two audiences"),
        (Provider::login(rig.url("/")).audience(named("a")), "only OAuth"),
    ] {
        assert_says(&rig.options(provider).build(Kind::Ureq).err().unwrap(), phrase);
    }
    let borrowed = Options {
        keeper: Some(rig.client(Kind::Ureq).keeper().clone()),
        ..rig.options(rig.provider().audience(named("a")))
    };
    assert_says(&borrowed.build(Kind::Ureq).err().unwrap(), "its keeper has no such one");
}

#[test]
fn a_sign_in_s_token_that_has_a_further_scope_is_not_the_main_api_s() {
    let apis = Apis::new();
    let rig = &apis.host.rig;
    let provider =
        apis.provider().scopes(["declined"]).authorization_endpoint(rig.url("/authorize"));
    let client = rig.service(Kind::Ureq, provider);
    let sign_in = client.keeper().begin_sign_in_blocking(SignInFlow::Browser).unwrap();
    serve(
        rig,
        "/token",
        json!({ "access_token": "wide", "refresh_token": "r", "scope": "main.read b.read" }),
    );
    visit(&callback(sign_in.url(), "code=good"));
    serve(rig, "/token", json!({ "access_token": "narrow" }));
    assert_eq!(access_token(&client), "narrow");
    assert_eq!(form(&rig.seen("/token")[1], "scope").unwrap(), "main.read");
}

#[test]
fn the_main_api_s_token_is_not_taken_for_another_and_its_rotation_is_kept() {
    use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

    let apis = Apis::signed_in();
    let jwt = format!("h.{}.s", URL_SAFE_NO_PAD.encode(r#"{"aud":["urn:main","userinfo"]}"#));
    serve(&apis.host.rig, "/token", json!({ "access_token": jwt, "refresh_token": "next" }));
    assert_says(&error(apis.start(Kind::Ureq).get(&apis.urls()[1])), "sent the main API's token");
    assert!(apis.further[0].seen("/api").is_empty());
    assert_eq!(apis.host.record()["credential"]["refresh_token"], "next");
}

#[test]
fn a_record_that_is_lost_costs_no_audience_a_spent_token() {
    let apis = Apis::signed_in();
    let server = apis.host.rig.server.clone();
    let send = move |request| std::future::ready(Ok(server.handle(&request).unwrap()));
    let client = tokenkeeper::FnClient::builder(apis.provider(), send).origin("https://api.test");
    // Each renewal, and all that it leads to, is over before the call that began it returns.
    let client =
        client.runtime(apis.host.rig.server.clock().runtime(futures_lite::future::block_on));
    let client = client.store(tokenkeeper::FileStore::new(&apis.host.path)).build().unwrap();
    client.keeper().token_blocking().unwrap();
    client.keeper().audience("b").unwrap().token_blocking().unwrap();
    fs::remove_file(&apis.host.path).unwrap();
    assert_eq!(client.keeper().refresh_blocking().unwrap().refresh_token(), Some("refresh-2"));
}

#[test]
fn a_process_with_no_audiences_never_adopts_its_dead_token_again() {
    let apis = Apis::signed_in();
    let rig = &apis.host.rig;
    let provider = rig.provider().scopes(["main.read"]).param("resource", "urn:main");
    let plain = Options { provider, ..apis.host.options() }.build(Kind::Ureq).unwrap();
    assert_eq!(status(plain.get("/api")), 200);
    rig.server.kill_access_tokens();
    assert_eq!(status(apis.start(Kind::Ureq).get(&apis.urls()[1])), 200);
    assert_eq!((status(plain.get("/api")), rig.seen("/api").len()), (200, 3));
}

#[test]
fn a_common_word_does_not_make_a_dead_grant_one_audience_s_refusal() {
    for (description, is_dead) in [
        ("the grant (a code, resource owner credentials) is expired or revoked", true),
        ("the user has withdrawn consent to every scope and audience", true),
        ("login_required", true),
        ("the user may not use urn:a", false),
        ("AADSTS50076: you must use multi-factor authentication", false),
    ] {
        let apis = Apis::signed_in();
        let (client, rig) = (apis.start(Kind::Ureq), &apis.host.rig);
        let body =
            json!({ "error": "invalid_grant", "error_description": description }).to_string();
        rig.route("/token", move |_| reply(400, &[], body.clone()));
        assert_eq!(error(client.get(&apis.urls()[1])).kind(), ErrorKind::NeedsReauth);
        client.keeper().audience("a").unwrap().load_status_blocking();
        assert_eq!(apis.host.record()["refusal"].is_object(), is_dead, "{description}");
    }
}

#[test]
fn tokens_go_from_the_store_with_the_key_that_they_are_bound_to() {
    let host = Host::new();
    let count = std::sync::atomic::AtomicUsize::new(0);
    host.rig.route("/token", move |_| {
        let token = format!("bought-{}", count.fetch_add(1, std::sync::atomic::Ordering::SeqCst));
        reply(200, &[], json!({ "access_token": token, "token_type": "DPoP" }).to_string())
    });
    let start = |subject: &str| {
        let provider = host.rig.provider().token_exchange(subject).dpop();
        let provider = provider.audience(Audience::new("a").scopes(["a"]));
        Options { provider, ..host.options() }.build(Kind::Ureq).unwrap()
    };
    let further = |client: AnyClient| {
        json!(client.keeper().audience("a").unwrap().token_blocking().unwrap().access_token())
    };
    assert_eq!(access_token(&start("ann")), "bought-0");
    assert_eq!(further(start("ann")), "bought-1");
    assert_eq!(access_token(&start("bob")), "bought-2");
    assert_eq!(further(start("ann")), "bought-3");
}

#[test]
fn an_audience_that_waits_for_another_s_save_leaves_the_slot_to_other_accounts() {
    let apis = Apis::new();
    let (rig, mut options) = (&apis.host.rig, apis.host.options());
    options.policy.max_concurrent_exchanges = 1;
    (options.policy.save_patience, options.policy.retry_delay) =
        (Duration::from_secs(10), Duration::ZERO);
    let client = Options { provider: apis.provider(), ..options }.build(Kind::Ureq).unwrap();
    let accounts = client.keeper().accounts(10);
    let [ann, bob] = ["ann", "bob"].map(|name| accounts.get(name));
    ann.sign_in_blocking(rig.server.sign_in()).unwrap();
    let hash = accounts.list_blocking(None, 1).unwrap().accounts[0].hash().to_owned();
    let path = apis.host.path.with_extension("json.accounts").join(hash).with_extension("json");
    bob.sign_in_blocking(rig.server.sign_in()).unwrap();
    let [a, b] = ["a", "b"].map(|name| ann.audience(name).unwrap());
    b.load_status_blocking();

    rig.hold("/token");
    let (mut first, mut second) = (pin!(a.refresh()), pin!(b.refresh()));
    assert!(block_on(poll_once(&mut first)).is_none());
    rig.wait_for("/token", 1);
    assert!(block_on(poll_once(&mut second)).is_none());
    let record = fs::read(&path).unwrap();
    fs::write(&path, r#"{"version": 99}"#).unwrap();
    rig.release("/token");
    // No time passes, so these would wait for ever behind a slot that was kept.
    for _ in 0..20 {
        bob.refresh_blocking().unwrap();
    }

    fs::write(&path, record).unwrap();
    block_on(first).and(block_on(second)).unwrap();
    assert_eq!((rig.token_calls(), rig.server.counters().replays), (22, 0));
}
