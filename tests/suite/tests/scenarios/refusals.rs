//! Who must act on a token endpoint's refusal.

use ErrorKind::*;

use crate::rig::*;

on_every_adapter!(
    a_wrong_secret_is_misconfigured_however_it_is_worded,
    a_code_counts_in_any_field_that_holds_it_alone,
    a_code_inside_a_sentence_does_not_count,
);

#[track_caller]
fn assert_kinds(
    kind: Kind,
    provider: impl Fn(Provider) -> Provider,
    cases: &[(u16, &'static str, ErrorKind)],
) {
    let rig = Rig::new();
    let client = rig.client_of(kind, provider(rig.provider()));
    for &(status, body, expected) in cases {
        rig.route("/token", move |_| reply(status, &[], body));
        let error = client.keeper().refresh_blocking().unwrap_err();
        assert_eq!(error.kind(), expected, "{status} {body}");
    }
}

fn a_wrong_secret_is_misconfigured_however_it_is_worded(kind: Kind) {
    let cases = [
        (401, r#"{"error":"access_denied","error_description":"Unauthorized"}"#, Misconfigured),
        (403, r#"{"error":"access_denied"}"#, Misconfigured),
        (401, "", Misconfigured),
        (401, "<html>401 Authorization Required</html>", Misconfigured),
        (401, r#"{"error":"deleted_client"}"#, Misconfigured),
        (400, r#"{"error":"admin_policy_enforced"}"#, Misconfigured),
        (400, r#"{"error":"invalid_dpop_proof"}"#, Misconfigured),
        (400, r#"{"status":400,"message":"invalid client secret"}"#, Misconfigured),
        (415, "", Misconfigured),
        (401, r#"{"error":"temporarily_unavailable"}"#, Transient),
        (400, r#"{"error":"Access Denied"}"#, Transient),
        (403, "", Transient),
        (400, "", Transient),
    ];
    assert_kinds(kind, |it| it.client_secret("wrong").client_credentials(), &cases);
    assert_kinds(kind, |it| it.client_secret("wrong"), &cases);
}

fn a_code_counts_in_any_field_that_holds_it_alone(kind: Kind) {
    let cases = [
        (400, r#"{"message":"invalid_grant","reason":"","status":"Bad Request"}"#, NeedsReauth),
        (400, r#"{"error":"Bad Request","error_description":"invalid_grant"}"#, NeedsReauth),
        (400, r#"{"status":"BAD_REFRESH_TOKEN","message":"none was given"}"#, NeedsReauth),
        (400, r#"{"error":{"message":"TOKEN_EXPIRED","status":"INVALID_ARGUMENT"}}"#, NeedsReauth),
        (400, r#"{"error":{"code":400,"message":"USER_DISABLED"}}"#, NeedsReauth),
        (400, r#"{"error":"invalid_request","reason":"Invalid Token!"}"#, NeedsReauth),
        (400, r#"{"status":400,"message":"Invalid refresh token"}"#, NeedsReauth),
        (400, r#"{"error_code":"session_not_found"}"#, NeedsReauth),
        (401, r#"{"error":"token_inactive"}"#, NeedsReauth),
        (401, r#"{"errcode":"M_UNKNOWN_TOKEN","error":"It is not known here."}"#, NeedsReauth),
        (400, "status=failed&why=invalid_grant", NeedsReauth),
        (400, "invalid_grant", NeedsReauth),
        (400, r#""invalid_grant""#, NeedsReauth),
        (400, r#"{"detail":"invalid_client"}"#, Misconfigured),
        (400, r#"{"error":"invalid_client","message":"invalid_grant"}"#, Misconfigured),
        (400, r#"{"error":"server_error","message":"token_expired"}"#, Transient),
    ];
    assert_kinds(kind, |it| it, &cases);
}

fn a_code_inside_a_sentence_does_not_count(kind: Kind) {
    let bodies = [
        r#"{"message":"the upstream said invalid_grant, so retry"}"#,
        r#"{"message":"not invalid_grant"}"#,
        r#"{"message":"bad gateway for client"}"#,
        r#"{"error":"client sent invalid date"}"#,
        r#"{"message":"refresh token store disabled"}"#,
        r#"{"link":"https://docs.example/invalid_refresh_token"}"#,
        r#"{"host":"client-bad-7"}"#,
    ];
    assert_kinds(kind, |it| it, &bodies.map(|body| (400, body, Transient)));
}
