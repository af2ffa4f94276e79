//! Macaroons where Talos is asked. It verifies the chain, and then answers from the first caveat alone.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE};
use pg_test::macaroons::{bytes_of, macaroons};
use pg_test::scripted::Reply;
use pg_test::{ACCEPTED, base64url, now, patched};
use serde_json::{Value, json};

use super::{SECRET, Talos, VERIFY, writer_at};

/// What Talos says of any macaroon whose first caveat has both scopes.
fn valid(changes: Value) -> Reply {
    let answer = json!({
        "is_valid": true, "key_id": "key-1", "actor_id": "billing", "scopes": ["db:write", "db:read"],
        "visibility": "KEY_VISIBILITY_SECRET", "expire_time": "2099-01-01T00:00:00Z",
    });
    Reply::json(&patched(answer, changes))
}

#[test]
fn later_caveats_bind_under_every_validation() {
    let talos = Talos::start();
    talos.server.on(VERIFY, valid(json!({})));
    let cluster = talos.cluster(true).set("pg_bearer.online_cache_ttl", "1h").start();
    let first = |changes| talos.claims(patched(json!({"scp": ["db:write", "db:read"]}), changes));
    // Talos refuses a caveat without its issuer.
    let later = |caveat| patched(json!({"iss": talos.server.url("")}), caveat);
    let any = || json!({});
    let rows = [
        (any(), any(), ACCEPTED),
        (any(), json!({"scp": ["db:write"]}), ACCEPTED),
        (any(), json!({"scp": ["db:read"]}), "role_not_granted"),
        (any(), json!({"exp": now() - 60}), "token_expired"),
        (any(), json!({"nbf": now() + 900}), "token_not_yet_valid"),
        (any(), json!({"acl": ["127.0.0.0/24"]}), ACCEPTED),
        (any(), json!({"acl": ["10.0.0.0/8"]}), "address_not_allowed"),
        (json!({"acl": ["10.0.0.0/8"]}), json!({"acl": ["0.0.0.0/0"]}), "address_not_allowed"),
        (json!({"jti": "stolen"}), any(), "token_denied"),
        (any(), json!({"iss": "another-talos"}), "caveat_invalid"),
        (any(), json!({"act": "admin"}), "caveat_invalid"),
        (any(), json!({"third_party": "auditor"}), "caveat_invalid"),
    ];
    let tokens = macaroons(SECRET, rows.iter().map(|(a, b, _)| vec![first(a.clone()), later(b.clone())]));
    let mut table = cluster.table();
    for validation in ["both", "online"] {
        cluster.set("pg_bearer.validation", validation).reload();
        for ((first, later, expected), token) in rows.iter().zip(&tokens) {
            table.row(format!("{validation}: {first}, then {later}"), "app_rw", token, expected);
        }
    }

    cluster.unset("pg_bearer.macaroon_secrets_file").unset("pg_bearer.online_cache_ttl").reload();
    table.row("what is left of the scopes", "app_ro", &tokens[2], ACCEPTED);
    table.row("another prefix", "app_rw", &tokens[2].replacen("mc", "acme", 1), "role_not_granted");
    table.row("outside the appended range", writer_at("127.0.1.1"), &tokens[5], "address_not_allowed");
    talos.server.on(VERIFY, valid(json!({"expire_time": null})));
    table.row("an answer with no expiry", "app_rw", &tokens[3], "token_expired");
    talos.server.on(VERIFY, valid(json!({"is_valid": false})));
    table.row("Talos's no", "app_rw", &tokens[0], "token_inactive");
}

/// The older binary form: packets that begin with their own length in four hex digits.
fn version_1(caveats: &[Value], signature: &[u8]) -> Vec<u8> {
    let packet = |name: &str, data: &[u8]| {
        [format!("{:04x}{name} ", name.len() + data.len() + 6).as_bytes(), data, b"\n"].concat()
    };
    let caveats = caveats.iter().flat_map(|caveat| packet("cid", caveat.to_string().as_bytes())).collect();
    [
        packet("location", b"talos"),
        packet("identifier", br#"{"jti":"t1"}"#),
        caveats,
        packet("signature", signature),
    ]
    .concat()
}

#[test]
fn no_other_encoding_takes_a_macaroon_past_its_caveats_as_an_api_key() {
    let talos = Talos::start();
    talos.server.on(VERIFY, valid(json!({})));
    let cluster = talos.cluster(true).start();
    let caveats = vec![talos.claims(json!({})), json!({"iss": talos.server.url(""), "scp": []})];
    let bytes = bytes_of(&macaroons(SECRET, [caveats.clone()])[0]);
    // The location is not signed, so a holder can give it any length and content.
    let rest = bytes.strip_prefix(b"\x02\x01\x05talos").unwrap();
    let located = |location: &[u8]| [&[2, 1, location.len() as u8], location, rest].concat();
    let uneven = (0..3).map(|n| located(&[0xFF; 8][n..])).find(|bytes| bytes.len() % 3 == 1).unwrap();
    let mut spare_bits = base64url(&uneven).into_bytes();
    *spare_bits.last_mut().unwrap() += 1;

    let mut encodings = vec![
        ("version 1", base64url(version_1(&caveats, &bytes[bytes.len() - 32..]))),
        ("a length of four bytes", base64url([b"\x02\x01\x85\x80\x80\x00talos", rest].concat())),
        ("spare bits set", String::from_utf8(spare_bits).unwrap()),
        ("padding", URL_SAFE.encode(&uneven)),
        ("the other alphabet", STANDARD_NO_PAD.encode(&uneven)),
    ];
    encodings
        .extend((0..3).map(|n| ("trailing bytes", base64url([located(&b"abc"[n..]), vec![0]].concat()))));
    let mut table = cluster.table();
    for validation in ["", "online", "both"] {
        cluster.set("pg_bearer.validation", validation).reload();
        table.row("Talos's own", "app_rw", &format!("acme_v1_{}", base64url(&uneven)), "role_not_granted");
        let asked = talos.server.count(VERIFY);
        for (name, encoded) in &encodings {
            table.row(
                format!("{name}, {validation:?}"),
                "app_rw",
                &format!("acme_v1_{encoded}"),
                "token_malformed",
            );
        }
        assert_eq!(talos.server.count(VERIFY), asked);
    }
}
