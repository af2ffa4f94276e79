//! Claims that need more than an exact match, and addresses that the provider has not verified.

use pg_test::{ACCEPTED, Cluster, Key, Line, assert_mentions, claims};
use serde_json::{Value, json};

struct Site {
    cluster: Cluster,
    key: Key,
}

impl Site {
    fn start() -> Self {
        let key = Key::new("k", "ES256");
        let roles = ["readers", "ada@corp.example", "kim", "zoë"];
        let builder = Cluster::trusting(&key).roles(&roles).ident("people ada@corp.example readers");
        Self { cluster: builder.line(Line::default().delegated()).start(), key }
    }

    fn token(&self, changes: Value) -> String {
        self.key.sign(&claims(changes))
    }

    /// Under these settings, each row is a change to a valid token's claims, and the outcome for `role`.
    #[track_caller]
    fn check(&self, settings: &[(&str, &str)], role: &str, rows: &[(Value, &str)]) {
        self.cluster.reload_with(settings);
        let mut table = self.cluster.table();
        for (changes, expected) in rows {
            table.row(format!("{changes} under {settings:?}"), role, &self.token(changes.clone()), expected);
        }
    }
}

const NO_GRANT: &str = "role_not_granted";
const MISMATCH: &str = "claim_mismatch";

#[test]
fn scopes_as_roles_are_split_at_spaces() {
    let site = Site::start();
    for claim in ["scope", "scp", "/scope"] {
        let holding = |value: Value| json!({claim.trim_start_matches('/'): value});
        let rows = [
            (json!("db/read db/write"), ACCEPTED),
            (json!("openid  db/read "), ACCEPTED),
            (json!(["openid", "db/read"]), ACCEPTED),
            (json!("db/write db/reader"), NO_GRANT),
            (json!("db/write,db/read"), NO_GRANT),
            (json!("x\u{a0}db/read"), NO_GRANT),
            (json!(["openid db/read"]), NO_GRANT),
        ];
        let settings = [("roles_claim", claim), ("role_map", "db/read=readers")];
        site.check(&settings, "readers", &rows.map(|(value, outcome)| (holding(value), outcome)));
    }
    let rows = [(json!({"scope": "openid db"}), ACCEPTED), (json!({"scope": "openid db2"}), MISMATCH)];
    site.check(&[("require_claims", "scope=db")], "alice", &rows);
}

#[test]
fn roles_separator_splits_one_string_and_nothing_else() {
    let site = Site::start();
    let check = |separator, rows: &[(Value, &str)]| {
        let rows: Vec<_> =
            rows.iter().map(|(groups, outcome)| (json!({"groups": groups}), *outcome)).collect();
        site.check(&[("roles_claim", "groups"), ("roles_separator", separator)], "readers", &rows);
    };
    check("", &[(json!("staff,readers"), NO_GRANT), (json!("staff readers"), NO_GRANT)]);
    check(
        ",",
        &[
            (json!("staff,readers"), ACCEPTED),
            (json!(",staff, readers ,"), ACCEPTED),
            (json!("readers"), ACCEPTED),
            (json!(["staff", "readers"]), ACCEPTED),
            (json!("staff,readers2"), NO_GRANT),
            (json!("staff readers"), NO_GRANT),
            (json!(["staff,readers"]), NO_GRANT),
            (json!({"staff,readers": true}), NO_GRANT),
            (json!(","), NO_GRANT),
        ],
    );
    check(" ", &[(json!("staff readers"), ACCEPTED), (json!("staff,readers"), NO_GRANT)]);
    check("::", &[(json!("staff::readers"), ACCEPTED), (json!("staff:readers"), NO_GRANT)]);
}

#[test]
fn a_star_in_a_path_covers_every_element_of_an_array() {
    let site = Site::start();
    let groups = |groups: Value| json!({"groups": groups});
    let rows = |refused| {
        [
            (groups(json!([{"id": 1, "name": "staff"}, {"id": 2, "name": "readers"}])), ACCEPTED),
            (groups(json!([{"id": 1}, 7, null, {"name": null}, {"name": ["readers"]}])), ACCEPTED),
            (groups(json!([{"id": "readers", "name": "staff"}])), refused),
            (groups(json!([{"parent": {"name": "readers"}}])), refused),
            (groups(json!([[{"name": "readers"}]])), refused),
            (groups(json!({"one": {"name": "readers"}})), refused),
            (groups(json!(["readers"])), refused),
            (groups(json!([])), refused),
        ]
    };
    site.check(&[("require_claims", "/groups/*/name=readers")], "alice", &rows(MISMATCH));
    site.check(&[("match_claims", "/groups/*/name=read*")], "alice", &rows(MISMATCH));
    site.check(&[("roles_claim", "/groups/*/name")], "readers", &rows(NO_GRANT));

    let repeated = claims(groups(json!([{"name": "readers"}]))).to_string().replace("[{", r#"[{"name":"x","#);
    site.cluster.refuses("readers", &site.key.sign_raw(r#"{"alg":"ES256"}"#, repeated), "claim_repeated");

    let nested = json!({"orgs": [{"teams": []}, {"teams": [{"name": "readers"}]}]});
    site.check(&[("roles_claim", "/orgs/*/teams/*/name")], "readers", &[(nested, ACCEPTED)]);
    site.check(
        &[("identity_claim", "/groups/*")],
        "alice",
        &[(groups(json!(["alice"])), "identity_invalid")],
    );
}

#[test]
fn check_config_warns_of_a_star_that_cannot_work() {
    let cluster = Site::start().cluster;
    for (setting, wrong, right, words) in [
        ("identity_claim", "/ids/*", "/ids/0", "gives a list"),
        ("identity_claim", "/ids/*/id", "/ids/*x/id", "gives a list"),
        ("identity_claim", "ids/*", "ids", "one claim's name"),
        ("role_name_claim", "/names/*", "", "gives a list"),
        ("roles_claim", "groups/*/id", "/groups/*/id", "one claim's name"),
        ("roles_claim", "groups/*", "https://db.example/roles", "one claim's name"),
        ("require_claims", "groups/*/id=a", "/groups/*/id=a/*", "one claim's name"),
        ("match_claims", "groups/*/id=a*", "ref=refs/*", "one claim's name"),
    ] {
        cluster.reload_with(&[(setting, wrong)]);
        cluster.assert_finds("warning", &[setting, words]);
        cluster.reload_with(&[(setting, right)]);
        cluster.assert_finds_nothing();
    }
}

#[test]
fn match_claims_covers_the_whole_value_and_knows_only_the_star() {
    let site = Site::start();
    let check = |settings: &[(&str, &str)], admitted: Value, refused: Value| {
        let rows = [(admitted, ACCEPTED), (refused, MISMATCH)].into_iter().flat_map(|(values, outcome)| {
            values
                .as_array()
                .unwrap()
                .iter()
                .map(|value| (json!({"ref": value}), outcome))
                .collect::<Vec<_>>()
        });
        site.check(settings, "alice", &rows.collect::<Vec<_>>());
    };
    check(
        &[("match_claims", "ref=refs/tags/v*")],
        json!(["refs/tags/v1.2", "refs/tags/v", "refs/tags/v/a:b", ["other", "refs/tags/v2"]]),
        json!(["refs/heads/refs/tags/v1", "refs/tags/V1", "refs/tags/", "*", null, {"refs/tags/v1": 1}]),
    );
    check(
        &[("match_claims", "ref=*@acme.example")],
        json!(["zoë@acme.example"]),
        json!(["a@acme.example.test", "a@acmeXexample", "a@acme.example\n"]),
    );
    check(&[("match_claims", "ref=ab*b*ba")], json!(["abbba", "ab-b-ba"]), json!(["aba", "abba"]));
    check(&[("match_claims", "ref=v?[0-9], ref=4*")], json!(["v?[0-9]", 42]), json!(["v11", "v?[0-9]x", 24]));
    check(&[("match_claims", "ref=*")], json!(["", "x"]), json!([null, []]));
    check(&[("require_claims", "ref=v*")], json!(["v*"]), json!(["v1"]));
    check(
        &[("require_claims", "ref=v1, ref=x"), ("match_claims", "ref=v*")],
        json!(["v1"]),
        json!(["x", "v2"]),
    );
}

#[test]
fn lowercase_identity_changes_ascii_letters_of_the_identity_alone() {
    let site = Site::start();
    let (on, named) = ([("lowercase_identity", "on")], |name| json!({"sub": name}));
    let ada = site.token(named("Ada@Corp.example"));
    assert_mentions(
        &site.cluster.refuses("ada@corp.example", &ada, "identity_mismatch"),
        &["lowercase_identity"],
    );

    // Unicode's lower case of the Kelvin sign is "k".
    site.check(&on, "kim", &[(named("KIM"), ACCEPTED), (named("\u{212A}im"), "identity_mismatch")]);
    site.check(&on, "zoë", &[(named("ZOë"), ACCEPTED), (named("ZOË"), "identity_mismatch")]);
    assert_eq!(site.cluster.admits("ada@corp.example", &ada), "ada@corp.example");

    let rows = [(json!({"roles": "readers"}), ACCEPTED), (json!({"roles": "Readers"}), NO_GRANT)];
    site.check(&[on[0], ("roles_claim", "roles")], "readers", &rows);
    site.check(&[on[0], ("require_claims", "sub=kim")], "kim", &[(named("KIM"), MISMATCH)]);

    site.cluster.lines([Line::default().map("people")]).reload_with(&on);
    assert_eq!(site.cluster.admits("readers", &ada), "ada@corp.example");
}

#[test]
fn an_address_that_the_token_calls_unverified_is_nobodys_identity() {
    const ADA: &str = "ada@corp.example";
    let site = Site::start();
    let flagged = |flag: Value| json!({"email": ADA, "email_verified": flag});
    let yes = [json!(true), json!("true"), json!("True"), json!("1"), json!(null)];
    let no = [json!(false), json!("false"), json!(0), json!(""), json!([true]), json!({})];
    let mut rows = Vec::from(yes.map(|flag| (flagged(flag), ACCEPTED)));
    rows.extend(no.map(|flag| (flagged(flag), MISMATCH)));
    rows.push((json!({"email": ADA, "xms_edov": false}), MISMATCH));
    site.check(&[("identity_claim", "email")], ADA, &rows);
    let entry = site.cluster.refuses(ADA, &site.token(flagged(json!(false))), MISMATCH);
    assert_mentions(&entry, &["email_verified", "not verified", "require_claims"]);

    let under = |settings: &[(&str, &str)], role, outcomes: [&str; 3]| {
        let tokens = [json!(true), json!(false), json!(null)].map(flagged);
        site.check(settings, role, &tokens.into_iter().zip(outcomes).collect::<Vec<_>>());
    };
    let (by_email, guarded) = (("identity_claim", "email"), [ACCEPTED, MISMATCH, ACCEPTED]);
    under(&[("identity_claim", "/email")], ADA, guarded);
    under(&[("roles_claim", "email")], ADA, guarded);
    under(&[("match_claims", "email=*@corp.example")], "alice", guarded);
    under(&[by_email, ("require_claims", "sub=alice")], ADA, guarded);
    under(&[by_email, ("require_claims", "email_verified=true")], ADA, [ACCEPTED, MISMATCH, MISMATCH]);
    let either = ("require_claims", "email_verified=true, email_verified=false");
    under(&[by_email, either], ADA, [ACCEPTED, ACCEPTED, MISMATCH]);
    under(&[], "alice", [ACCEPTED; 3]);

    type Shape = fn(bool) -> Value;
    let others: [(&str, Shape); 3] = [
        ("/ext/email", |flag| json!({"ext": {"email": ADA, "email_verified": flag}})),
        (
            "https://x.example/email",
            |flag| json!({"https://x.example/email": ADA, "https://x.example/email_verified": flag}),
        ),
        ("phone_number", |flag| json!({"phone_number": ADA, "phone_number_verified": flag})),
    ];
    for (claim, shape) in others {
        site.check(&[("identity_claim", claim)], ADA, &[(shape(true), ACCEPTED), (shape(false), MISMATCH)]);
    }
}
