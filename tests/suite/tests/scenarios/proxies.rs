//! Proxies that come from the environment. That is the whole process's, so a child makes the calls.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::Command;

use tokenkeeper_reqwest::reqwest;
use tokenkeeper_ureq::ureq;

use crate::rig::*;

const NAME: &str = "proxies::loopback_bypasses_an_ambient_proxy_and_nothing_else_does";
const IS_CHILD: &str = "TOKENKEEPER_TEST_CHILD";

#[test]
fn loopback_bypasses_an_ambient_proxy_and_nothing_else_does() {
    if std::env::var_os(IS_CHILD).is_some() {
        return make_calls();
    }
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("http://user:pw@{}", proxy.local_addr().unwrap());
    let (sender, seen) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for stream in proxy.incoming().map(Result::unwrap) {
            let head = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|it| !it.is_empty());
            sender.send(Vec::from_iter(head).join("\n")).unwrap();
        }
    });
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", NAME]).env_clear().env(IS_CHILD, "1").env("http_proxy", &address);
    let output = child.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));

    let seen = Vec::from_iter(seen.try_iter());
    let targets =
        seen.iter().map(|head| ["remote.invalid", "127.0.0.1"].map(|it| head.contains(it)));
    assert_eq!(
        Vec::from_iter(targets),
        [[[true, false]; 3].as_slice(), &[[false, true]; 2]].concat()
    );
    assert!(seen.iter().all(|head| head.contains("Basic dXNlcjpwdw==")), "{seen:?}");
}

fn make_calls() {
    let rig = Rig::new();
    let options = rig.options(rig.provider().client_credentials());
    let reqwest = || tokenkeeper_reqwest::Client::builder(options.provider.clone());
    let ureq = || tokenkeeper_ureq::Client::builder(options.provider.clone());
    let plain = options.clone().finish(reqwest()).unwrap();
    let ours = [
        AnyClient::Reqwest(plain.clone()),
        AnyClient::Middleware(plain.clone(), plain.with_middleware(|stack| stack)),
        AnyClient::Ureq(options.clone().finish(ureq()).unwrap()),
    ];
    for client in ours {
        assert_eq!(status(client.get("/api")), 200);
        client.get("http://remote.invalid/").unwrap_err();
    }

    let address = std::env::var("http_proxy").unwrap();
    let http = reqwest::Client::builder().proxy(reqwest::Proxy::all(&address).unwrap());
    let agent = ureq::Agent::config_builder().proxy(ureq::Proxy::new(&address).ok()).build();
    let chosen = [
        AnyClient::Reqwest(options.clone().finish(reqwest().http(http)).unwrap()),
        AnyClient::Ureq(options.clone().finish(ureq().http(agent.new_agent())).unwrap()),
    ];
    for client in chosen {
        client
            .send(Request::get("/api").extension(tokenkeeper::Public).body(vec![]).unwrap())
            .unwrap_err();
    }
}
