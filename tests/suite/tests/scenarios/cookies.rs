//! Sessions whose tokens are httpOnly cookies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tokenkeeper_suite::runtime;

use crate::rig::*;

on_every_adapter!(
    a_burst_shares_one_refresh_and_is_resent_with_the_new_cookies,
    an_expired_access_cookie_is_replaced_before_it_is_sent,
    a_refresh_can_delete_and_scope_cookies,
    a_session_that_has_ended_needs_a_sign_in,
    cookies_stay_at_home,
    a_date_is_read_as_browsers_read_it,
    a_staging_gates_password_goes_beside_the_cookies,
);

struct Site {
    rig: Rig,
    /// The serial of the one access cookie that works.
    access: Arc<AtomicU32>,
}

fn set_cookies(n: u32) -> Res {
    let access = format!("access=a{n}; Path=/; Max-Age=900; HttpOnly; Secure");
    // With no Path, a cookie gets the folder of the URL that set it: /auth.
    reply(200, &[("set-cookie", &access), ("set-cookie", &format!("refresh=r{n}; HttpOnly"))], "")
}

fn welcome() -> Res {
    let mut redirect = reply(303, &[("location", "/home")], "");
    redirect.headers_mut().extend(set_cookies(0).into_parts().0.headers);
    redirect
}

fn has_cookie(request: &Req, pair: &str) -> bool {
    header(request, "cookie").split("; ").any(|it| it == pair)
}

impl Site {
    fn new() -> Self {
        let (rig, access, refresh) = (Rig::new(), Arc::new(AtomicU32::new(0)), AtomicU32::new(0));
        let good = access.clone();
        rig.route("/", move |request| {
            let is_good = has_cookie(request, &format!("access=a{}", good.load(SeqCst)));
            reply(if is_good { 200 } else { 401 }, &[], header(request, "cookie"))
        });
        rig.route("/auth/login", |it| {
            if it.body() == b"right" { welcome() } else { reply(401, &[], "") }
        });
        let good = access.clone();
        rig.route("/auth/refresh", move |call| {
            if !has_cookie(call, &format!("refresh=r{}", refresh.fetch_add(1, SeqCst))) {
                return reply(401, &[], "");
            }
            good.store(refresh.load(SeqCst), SeqCst);
            set_cookies(refresh.load(SeqCst))
        });
        Self { rig, access }
    }

    fn client(&self, kind: Kind) -> AnyClient {
        let provider = Provider::cookie_session(self.rig.url("/auth/refresh"), "access")
            .public_route(Method::POST, "/auth/login");
        let client = self.rig.options(provider).build(kind).unwrap();
        assert_eq!(self.log_in(&client, "wrong"), Err(Some(ErrorKind::NeedsReauth)));
        self.log_in(&client, "right").unwrap();
        client
    }

    fn log_in(&self, client: &AnyClient, password: &'static str) -> Result<(), Option<ErrorKind>> {
        match client {
            AnyClient::Ureq(client) => client
                .sign_in_with(client.post("/auth/login").send(password).unwrap())
                .map_err(|it| it.kind()),
            AnyClient::Reqwest(client) | AnyClient::Middleware(client, _) => {
                runtime().block_on(async {
                    let login = client.post("/auth/login").body(password).send().await.unwrap();
                    client.sign_in_with(login).await.map_err(|it| it.kind())
                })
            }
            AnyClient::Tower(..) => {
                let login = client.send(post("/auth/login", password)).unwrap();
                let login = tokenkeeper::Reply::new(login.status(), login.headers(), login.body());
                let tokens = client.session().read_sign_in(&self.rig.url("/auth/login"), &login);
                tokens
                    .and_then(|it| client.keeper().sign_in_blocking(it))
                    .map_err(|it| Some(it.kind()))
            }
        }
    }
}

fn cookies_sent(client: &AnyClient, path: &str) -> String {
    String::from_utf8(client.get(path).unwrap().into_body()).unwrap()
}

fn a_burst_shares_one_refresh_and_is_resent_with_the_new_cookies(kind: Kind) {
    let site = Site::new();
    let client = site.client(kind);
    for round in 1..=2 {
        site.access.store(99, SeqCst);
        assert_burst_succeeds(&client, "/api");
        assert_eq!(site.rig.seen("/auth/refresh").len(), round);
    }
    let sent = ["/api", "/authors", "/auth/me"].map(|path| cookies_sent(&client, path));
    assert_eq!(sent, ["access=a2", "access=a2", "refresh=r2; access=a2"]);

    let own =
        Request::get("/api").header("cookie", "access=stale; theme=dark").body(vec![]).unwrap();
    assert_eq!(client.send(own).unwrap().body(), b"access=a2; theme=dark");
}

fn an_expired_access_cookie_is_replaced_before_it_is_sent(kind: Kind) {
    let site = Site::new();
    let client = site.client(kind);
    site.rig.advance(900);
    assert_eq!(
        (cookies_sent(&client, "/api"), site.rig.seen("/api").len()),
        ("access=a1".into(), 1)
    );
    assert_eq!(header(&site.rig.seen("/auth/refresh")[0], "cookie"), "refresh=r0");
}

fn a_refresh_can_delete_and_scope_cookies(kind: Kind) {
    let site = Site::new();
    let client = site.client(kind);
    let refresh_sets = |cookies: &[&str]| {
        let date = [("date", "Sun, 06 Nov 1994 08:49:37 GMT"), ("set-cookie", "access=a0; Path=/")];
        let headers = Vec::from_iter(cookies.iter().map(|it| ("set-cookie", *it)).chain(date));
        let response = reply(204, &headers, "");
        site.rig.route("/auth/refresh", move |_| response.clone());
        client.keeper().refresh_blocking().unwrap();
    };
    refresh_sets(&[
        "a=1; Path=/",
        "b=1; Path=/",
        "brief=1; Path=/; Expires=Sun, 06 Nov 1994 08:49:47 GMT",
        "foreign=1; Path=/; Domain=example.com",
        "garbage",
    ]);
    assert_eq!(cookies_sent(&client, "/api"), "a=1; b=1; brief=1; access=a0");
    refresh_sets(&["a=; Path=/; Max-Age=0", "b=x; Path=/; Expires=Thu, 01 Jan 1970 00:00:00 GMT"]);
    site.rig.advance(10);
    assert_eq!(cookies_sent(&client, "/auth/me"), "refresh=r0; access=a0");
}

fn a_session_that_has_ended_needs_a_sign_in(kind: Kind) {
    let deleted = reply(200, &[("set-cookie", "access=; Path=/; Max-Age=0")], "");
    let cases = [
        (reply(401, &[], ""), ErrorKind::NeedsReauth),
        (deleted, ErrorKind::NeedsReauth),
        (reply(200, &[], "<html>"), ErrorKind::Transient),
    ];
    for (response, expected) in cases {
        let site = Site::new();
        let client = site.client(kind);
        site.rig.route("/auth/refresh", move |_| response.clone());
        site.access.store(99, SeqCst);
        assert_eq!(error(client.get("/api")).kind(), expected);
    }
}

fn cookies_stay_at_home(kind: Kind) {
    // A browser would send them: cookies ignore the port.
    let (site, other) = (Site::new(), Site::new());
    let to = other.rig.url("/api");
    site.rig.route("/leave", move |_| reply(302, &[("location", &to)], ""));
    assert_eq!(cookies_sent(&site.client(kind), "/leave"), "");
}

fn a_date_is_read_as_browsers_read_it(kind: Kind) {
    let deletes = [
        "Thu, 01 Jan 1970 00:00:00 -0000",
        "Thu, 01 Jan 1970 00:00:00 UTC",
        "Thu, 1 Jan 1970 00:00:01 GMT",
        "Thursday, 01-Jan-70 0:0:1 GMT",
        "1 january 1601 00:00:00",
        "Mon Jan 01 2001 00:00:00 GMT+0100 (CET)",
        "Sun, 01 Jan 1970 00:00:00 GMT",
        "never; expires = 31 Dec 25 23:59:59",
    ];
    let keeps = [
        "01 Jan 69 00:00:00 GMT",
        "30 Feb 1970 00:00:00 GMT",
        "01 Jan 1600 00:00:00 GMT",
        "01 Jan 1970 24:00:00 GMT",
        "01 Jan 1970",
        "01 Jan 1970 00:00:00 GMT; Max-Age=60",
    ];
    let site = Site::new();
    let client = site.client(kind);
    for date in deletes.into_iter().chain(keeps) {
        let cookies = ["access=a0; Path=/", "x=1; Path=/", &format!("x=2; Path=/; Expires={date}")];
        let response = reply(200, &cookies.map(|it| ("set-cookie", it)), "");
        site.rig.route("/auth/refresh", move |_| response.clone());
        let kept = client.keeper().refresh_blocking().unwrap().cookie("x").is_some();
        assert_eq!(kept, keeps.contains(&date), "{date}");
    }
}

fn a_staging_gates_password_goes_beside_the_cookies(kind: Kind) {
    let site = Site::new();
    let client = site.client(kind);
    site.access.store(99, SeqCst);
    let request = Request::get("/api").header("authorization", "Basic Z2F0ZQ==");
    assert_eq!(client.send(request.body(vec![]).unwrap()).unwrap().body(), b"access=a1");
    assert_eq!(header(&site.rig.seen("/api")[1], "authorization"), "Basic Z2F0ZQ==");
    let with_password = site.rig.url("/api").replace("//", "//user:gate@");
    assert_eq!(cookies_sent(&client, &with_password), "access=a1");
}
