//! From a resource's URL alone, against oidc-provider.

use std::fs;

use serde_json::{Value, json};

use crate::oidc::{Oidc, assert_served};
use crate::process::Process;
use crate::sign_in::sign_in;

fn config(oidc: &Oidc, client: &str, folder: &tempfile::TempDir) -> Value {
    let store = format!("file:{}", folder.path().join("tokens.json").display());
    json!({ "client": client, "resource_url": format!("{}/mcp", oidc.second_origin), "store": store })
}

#[test]
#[ignore = "needs Node and Chromium; tests/run real"]
fn four_processes_share_a_registration_a_pushed_sign_in_and_one_refresh_a_round() {
    for has_dpop in [false, true] {
        let (oidc, folder) = (Oidc::with("REQUIRE_PAR", "1"), tempfile::tempdir().unwrap());
        let key = folder.path().join("key");
        fs::write(&key, [7; 32]).unwrap();
        let mut processes = ["reqwest", "ureq", "middleware", "tower"].map(|client| {
            let mut config = config(&oidc, client, &folder);
            (config["dpop"], config["key_file"]) = (json!(has_dpop), json!(key));
            Process::interop(&config)
        });
        assert_eq!(
            processes[0].ask(json!({ "op": "request", "url": "/mcp" }))["outcome"],
            "reauth"
        );
        sign_in(&oidc, &mut processes[0], "browser");
        for round in 1..=5 {
            oidc.kill_access_tokens();
            let burst = json!({ "op": "send", "url": "/mcp", "count": 50, "concurrency": 50 });
            processes.iter_mut().for_each(|process| process.say(&burst));
            processes.iter_mut().for_each(|process| assert_served(&process.json(), 50));
            assert_eq!(oidc.refreshes_and_replays(), (round, 0));
        }

        assert_eq!(
            processes[1].ask(json!({ "op": "sign_out", "revoke": true })),
            json!({ "ok": true })
        );
        sign_in(&oidc, &mut processes[2], "browser");
        let reply = processes[2]
            .ask(json!({ "op": "request", "url": "/mcp", "method": "POST", "body": "{}" }));
        assert_eq!((&reply["status"], &reply["needs_sign_in"]), (&json!(200), &json!(false)));
        assert_eq!(reply["body"].as_str().unwrap().contains("DPoP"), has_dpop);
        assert_eq!(
            ["/registrations", "/pushes", "/grants_revoked"].map(|it| oidc.count(it)),
            [1, 2, 1]
        );
    }
}

#[test]
#[ignore = "needs Node and Chromium; tests/run real"]
fn a_plain_issuer_registers_a_client_for_either_flow() {
    for flow in ["browser", "device"] {
        let (oidc, folder) = (Oidc::start(3600), tempfile::tempdir().unwrap());
        let mut config = crate::sign_in::config(&oidc, "ureq", &folder);
        config["client_id"] = json!("");
        sign_in(&oidc, &mut Process::interop(&config), flow);
        oidc.kill_access_tokens();
        assert_served(&Process::interop(&config).ask(oidc.burst(20)), 20);
        assert_eq!((oidc.count("/registrations"), oidc.refreshes_and_replays()), (1, (1, 0)));
    }
}

#[test]
#[ignore = "needs Node and Chromium; tests/run real"]
fn earlier_releases_leave_a_resource_s_record_alone() {
    let (oidc, folder) = (Oidc::start(3600), tempfile::tempdir().unwrap());
    let config = config(&oidc, "ureq", &folder);
    sign_in(&oidc, &mut Process::interop(&config), "browser");
    let read = || fs::read(folder.path().join("tokens.json")).unwrap();
    let (record, old) = (read(), oidc.config("ureq", config["store"].as_str()));
    for mut process in [Process::first_release(&old), Process::second_release(&old)] {
        assert_eq!(process.ask(json!({ "op": "token" }))["outcome"], "store");
        assert_eq!(read(), record);
    }
}
