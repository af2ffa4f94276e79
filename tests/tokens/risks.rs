//! `check_config()` warns of set-ups that admit a stranger. The core's tests hold the whole table.

use pg_test::{AUDIENCE, Cluster, Key, Line, claims, issuer, patched};
use serde_json::json;

#[test]
fn each_warning_is_of_a_login_that_does_get_in() {
    let key = Key::new("k", "ES256");
    let cluster = Cluster::trusting(&key).line(Line::default().delegated()).start();
    cluster.assert_finds_nothing();
    // Only compared with a token's "iss", and never contacted.
    let github = "https://token.actions.githubusercontent.com";
    for (settings, stranger, words) in [
        (&[("identity_claim", "nickname")][..], json!({"nickname": "alice"}), "users choose"),
        (&[("identity_claim", "email")], json!({"email": "alice"}), "email_verified=true"),
        (&[("roles_claim", "scope")], json!({"scope": "openid alice"}), "any scope"),
        (&[("audience", "account")], json!({"aud": "account", "sub": "alice"}), "other services"),
        (
            &[("token_issuers", github), ("roles_claim", "environment")],
            json!({"iss": github, "environment": "alice"}),
            "anybody's workflow",
        ),
    ] {
        cluster.reload_with(settings);
        cluster.admits("alice", &key.sign(&patched(claims(json!({"sub": "mallory"})), stranger)));
        cluster.assert_finds("warning", &["pg_hba.conf", words]);
    }

    cluster.lines([Line::new(issuer()).scope("openid profile")]).reload_with(&[("profile", "entra")]);
    cluster.assert_finds("warning", &["pg_hba.conf", "Microsoft Graph"]);
    cluster.lines([Line::new(issuer()).scope(&format!("openid api://{AUDIENCE}/db"))]).reload();
    cluster.assert_finds_nothing();
}
