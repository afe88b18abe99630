//! Where the token goes, and where it does not.

use tokenkeeper::Public;
use tokenkeeper_suite::OneShot;

use crate::rig::*;

on_every_adapter!(
    another_origin_gets_no_token_and_causes_no_refresh,
    a_url_that_only_resembles_the_origin_gets_no_token,
    no_secret_follows_a_redirect_abroad,
    a_rejection_after_a_redirect_resends_only_that_hop,
    a_second_named_origin_gets_the_token,
    a_prefix_and_a_second_header_apply_only_below_their_paths,
    no_credential_follows_a_foreign_hosts_redirect,
    redirects_change_the_method_as_browsers_do,
    redirects_that_cannot_be_followed_reach_the_caller,
    a_redirect_loop_ends,
    the_token_endpoints_redirect_is_not_followed,
    a_callers_own_authorization_is_left_alone,
    public_routes_get_no_token_and_need_no_sign_in,
);

fn redirect(rig: &Rig, from: &str, status: u16, to: String) {
    rig.route(from, move |_| reply(status, &[("location", &to)], "moved"));
}

fn another_origin_gets_no_token_and_causes_no_refresh(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    assert_eq!(status(rig.client(kind).get(&other.url("/api"))), 401);
    assert_eq!((header(&other.seen("/api")[0], "authorization"), rig.token_calls()), ("", 0));
}

fn a_url_that_only_resembles_the_origin_gets_no_token(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    let client = rig.client(kind);
    let elsewhere = &other.url("/api")["http://".len()..];
    assert_eq!(status(client.get(&rig.url(&format!("@{elsewhere}")))), 401);
    assert_eq!(status(client.get(&format!("//{elsewhere}"))), 200);
    let [only] = other.seen("/api").try_into().unwrap();
    assert!(!header(&only, "authorization").contains("access"));
}

fn no_secret_follows_a_redirect_abroad(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    redirect(&rig, "/leave", 307, other.url("/one").replace("//", "//user:password@"));
    redirect(&other, "/one", 302, "/two".into());
    let custom = rig.client_of(kind, rig.provider().token_header("x-token", ""));
    for client in [rig.client(kind), custom] {
        let request = Request::get("/leave").header("cookie", "a=b").header("x-plain", "1");
        assert_eq!(status(client.send(request.body(vec![]).unwrap())), 401);
    }
    let abroad = [other.seen("/one"), other.seen("/two")].concat();
    assert_eq!((abroad.len(), rig.token_calls()), (4, 0));
    for request in &abroad {
        let headers =
            ["authorization", "x-token", "cookie", "x-plain"].map(|it| header(request, it));
        assert_eq!(headers, ["", "", "", "1"]);
    }
}

fn a_rejection_after_a_redirect_resends_only_that_hop(kind: Kind) {
    let rig = Rig::new();
    redirect(&rig, "/old/", 308, "../new".into());
    assert_eq!(rig.stale_client(kind).send(post("/old/x", "order")).unwrap().body(), b"order");
    assert_eq!([rig.seen("/old/x").len(), rig.seen("/new").len(), rig.token_calls()], [1, 2, 1]);
}

fn a_second_named_origin_gets_the_token(kind: Kind) {
    let rig = Rig::new();
    let mirror = rig.server.listen().unwrap();
    redirect(&rig, "/leave", 302, mirror.url("/api"));
    let mut options = Options { seed: Some(rig.server.sign_in()), ..rig.options(rig.provider()) };
    options.origins.push(mirror.url("/"));
    assert_eq!(status(options.build(kind).unwrap().get("/leave")), 200);
}

fn a_prefix_and_a_second_header_apply_only_below_their_paths(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    let provider =
        rig.provider().api_prefix(other.url("/v1/")).token_header_below("/old/", "x-old");
    let client = rig.client_of(kind, provider);
    for server in [&rig, &other] {
        server.route("/", |it| {
            reply(200, &[], [header(it, "authorization"), header(it, "x-old")].join("|"))
        });
    }
    let urls = [rig.url("/old/a"), rig.url("/new"), other.url("/v1/a"), other.url("/v1/../old/a")];
    let sent = urls.map(|url| String::from_utf8(client.get(&url).unwrap().into_body()).unwrap());
    assert_eq!(sent, ["Bearer access-0|access-0", "Bearer access-0|", "Bearer access-0|", "|"]);
}

fn no_credential_follows_a_foreign_hosts_redirect(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    redirect(&other, "/hook", 307, rig.url("/delete"));
    redirect(&other, "/twice", 307, rig.url("/onward"));
    redirect(&rig, "/onward", 307, "/delete".into());
    redirect(&rig, "/leave", 307, other.url("/hook"));
    let client = rig.client(kind);
    for url in [other.url("/hook"), other.url("/twice"), rig.url("/leave")] {
        assert_eq!(status(client.send(post(&url, "all"))), 401);
    }
    let own = Request::get("/leave").header("authorization", "Bearer mine").header("cookie", "a=b");
    assert_eq!(status(client.send(own.body(vec![]).unwrap())), 401);

    let seen = rig.seen("/delete");
    let sent = seen.iter().map(|it| [header(it, "authorization"), header(it, "cookie")]);
    assert_eq!((Vec::from_iter(sent), rig.token_calls()), (vec![["", ""]; 4], 0));
}

fn redirects_change_the_method_as_browsers_do(kind: Kind) {
    let cases =
        [(301, "POST", "GET"), (302, "PUT", "PUT"), (303, "PUT", "GET"), (307, "POST", "POST")];
    for (code, before, after) in cases {
        let rig = Rig::new();
        redirect(&rig, "/from", code, "/to".into());
        let request = Request::builder().method(before).uri("/from").header("content-type", "a/b");
        assert_eq!(status(rig.client(kind).send(request.body("x".into()).unwrap())), 200);
        let arrived = &rig.seen("/to")[0];
        let content = if after == "GET" { ("", &b""[..]) } else { ("a/b", &b"x"[..]) };
        assert_eq!(arrived.method(), after);
        assert_eq!((header(arrived, "content-type"), &arrived.body()[..]), content);
    }
}

fn redirects_that_cannot_be_followed_reach_the_caller(kind: Kind) {
    let rig = Rig::new();
    redirect(&rig, "/keep-body", 307, "/api".into());
    rig.route("/nowhere", |_| reply(302, &[], ""));
    let client = rig.client(kind);
    let one_shot = Request::post("/keep-body").extension(OneShot).body("x".into()).unwrap();
    assert_eq!([status(client.send(one_shot)), status(client.get("/nowhere"))], [307, 302]);

    let mut options = Options { seed: Some(rig.server.sign_in()), ..rig.options(rig.provider()) };
    options.policy.max_redirects = 0;
    assert_eq!(status(options.build(kind).unwrap().get("/keep-body")), 307);
}

fn a_redirect_loop_ends(kind: Kind) {
    let rig = Rig::new();
    redirect(&rig, "/loop", 302, "/loop".into());
    redirect(&rig, "/file", 302, "file:///secrets".into());
    let client = rig.client(kind);
    assert_says(&error(client.get("/loop")), "too many redirects");
    assert_says(&error(client.get("/file")), "not HTTP");
    assert_eq!(rig.seen("/loop").len(), 11);
}

fn the_token_endpoints_redirect_is_not_followed(kind: Kind) {
    let (rig, other) = (Rig::new(), Rig::new());
    redirect(&rig, "/token", 307, other.url("/token"));
    let error = error(rig.stale_client(kind).get("/api"));
    assert_eq!((error.kind(), other.token_calls()), (ErrorKind::Misconfigured, 0));
}

fn a_callers_own_authorization_is_left_alone(kind: Kind) {
    let rig = Rig::new();
    let request = Request::get("/api").header("authorization", "Bearer mine").body(vec![]).unwrap();
    assert_eq!((status(rig.client(kind).send(request)), rig.token_calls()), (401, 0));
    let [only] = rig.seen("/api").try_into().unwrap();
    assert_eq!(header(&only, "authorization"), "Bearer mine");
}

fn public_routes_get_no_token_and_need_no_sign_in(kind: Kind) {
    let rig = Rig::new();
    let provider =
        rig.provider().public_route(Method::POST, "/login").public_route(Method::GET, "/docs/*");
    let client = rig.options(provider).build(kind).unwrap();
    assert_eq!(error(client.get("/login")).kind(), ErrorKind::NeedsReauth);
    for _ in 0..2 {
        let marked = Request::get("/api").extension(Public).body(vec![]).unwrap();
        let outcomes =
            [client.send(post("/login?a=b", "")), client.get("/docs/a/b"), client.send(marked)];
        assert_eq!(outcomes.map(status), [401; 3]);
        client.keeper().sign_in_blocking(rig.server.sign_in()).unwrap();
    }
    assert_eq!([client.get("/login"), client.send(post("/login2", ""))].map(status), [200; 2]);
    assert_eq!(rig.token_calls(), 0);
}
