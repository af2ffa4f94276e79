//! Several issuers on one server, each with a table of its own.

use pg_test::{
    ACCEPTED, AUDIENCE, Cluster, Key, Line, assert_mentions, claims, issuer, offline, talos_claims,
};
use serde_json::json;

fn tenant(name: &str) -> String {
    format!("{}/{name}", issuer())
}

fn table_for(name: &str, more: &str) -> String {
    format!("[issuer.\"{}\"]\nkeys = [\"{name}\"]\naudience = [\"{AUDIENCE}\"]\n{more}\n", tenant(name))
}

fn token(key: &Key, name: &str) -> String {
    key.sign(&claims(json!({"iss": tenant(name), "sub": name})))
}

/// Roles `a`, `b` and `c` each have a line and a key of that name, and the same `kid`. The settings
/// outside the file would admit `c`, and refuse every database, if they counted.
fn start(file: &str, preloaded: bool) -> (Cluster, [Key; 3]) {
    let keys = [(); 3].map(|()| Key::new("k", "ES256"));
    let policy = offline(&[("issuers_file", "issuers.toml"), ("keys", "c"), ("databases", "other")]);
    let mut builder = Cluster::builder().policy(&policy).file("issuers.toml", file).preloaded(preloaded);
    for (name, key) in ["a", "b", "c"].into_iter().zip(&keys) {
        let line = Line::new(tenant(name)).roles(name).delegated();
        builder = builder.roles(&[name]).line(line).file(&format!("{name}/k.pem"), key.public_pem());
    }
    (builder.start(), keys)
}

#[test]
fn nothing_passes_between_tables_or_in_from_the_other_settings() {
    for preloaded in [true, false] {
        let file = table_for("a", "require_claims = [\"sub=a\"]") + &table_for("b", "");
        let (cluster, [a, b, c]) = start(&file, preloaded);
        let mut table = cluster.table();
        table.row("a", "a", &token(&a, "a"), ACCEPTED);
        table.row("b", "b", &token(&b, "b"), ACCEPTED);
        table.row("a's key for b", "b", &token(&a, "b"), "signature_invalid");
        table.row("a's token on b's line", "b", &token(&a, "a"), "signature_invalid");
        table.row("b's key naming a", "b", &token(&b, "a"), "issuer_mismatch");
        table.row("the key in pg_bearer.keys", "a", &token(&c, "a"), "signature_invalid");
        table.row("a line with no table", "c", &token(&c, "c"), "issuer_unconfigured");
        let listed = cluster.sql("SELECT issuer, right(source, 7) FROM bearer.keys ORDER BY 1");
        assert_eq!(listed, format!("{}|a/k.pem\n{}|b/k.pem", tenant("a"), tenant("b")));
    }
}

#[test]
fn tables_take_the_same_settings_with_lists_as_arrays() {
    let talos = format!(
        r#"[issuer."{}"]
        profile = "talos"
        keys = ["talos"]
        databases = ["postgres", "one, two"]
        role_map = ["read_write=b"]
        clock_skew = "0s"
        allow_superuser = true"#,
        tenant("b")
    );
    let (cluster, [a, ..]) = start(&(table_for("a", "") + &talos), true);
    let key = Key::new("t", "RS256");
    cluster.write("talos/t.pem", key.public_pem());
    cluster.sql("ALTER ROLE a SUPERUSER; ALTER ROLE b SUPERUSER");
    cluster.sql(r#"CREATE DATABASE "one, two""#);
    cluster.reload();

    let grants = ["pg:postgres", "pg:one, two", "pg:template1"].map(|name| (name, "owner"));
    let talos_token = key.sign(&talos_claims("svc", &grants));
    assert_eq!(cluster.admits("b", &talos_token), "svc");
    cluster.admits(("b", "one, two"), &talos_token);
    cluster.refuses(("b", "template1"), &talos_token, "database_not_allowed");
    cluster.refuses("a", &token(&a, "a"), "superuser_not_allowed");
}

#[test]
fn a_broken_table_refuses_only_its_own_issuer() {
    let (cluster, [a, b, _]) = start("", false);
    let no_audience = format!("[issuer.\"{}\"]\nkeys = [\"a\"]\n", tenant("a"));
    for (broken, word) in [
        (table_for("a", "audiance = [\"x\"]"), "audiance"),
        (table_for("a", "clock_skew = \"1h\""), "clock_skew"),
        (table_for("a", "databases = { name = 1 }"), "databases"),
        (table_for("a", "issuers_file = \"other.toml\""), "issuers_file"),
        (no_audience, "audience"),
    ] {
        cluster.write("issuers.toml", broken + &table_for("b", ""));
        assert_mentions(&cluster.refuses("a", &token(&a, "a"), "config_invalid"), &[word]);
        cluster.admits("b", &token(&b, "b"));
    }
}

#[test]
fn a_broken_file_refuses_everyone_at_start_and_changes_nothing_at_reload() {
    let (cluster, [a, b, c]) = start("[issuer.\"unfinished", true);
    assert_mentions(&cluster.log(), &["WARNING:  pg_bearer found a problem", "issuers.toml"]);
    cluster.refuses("a", &token(&a, "a"), "config_invalid");
    cluster.refuses("c", &token(&c, "c"), "config_invalid");

    cluster.write("issuers.toml", table_for("a", "") + &table_for("b", ""));
    cluster.reload();
    for broken in ["[issuer.\"unfinished".to_owned(), table_for("a", "audiance = []") + &table_for("b", "")] {
        cluster.write("issuers.toml", broken);
        assert_mentions(&cluster.reload(), &["WARNING:  pg_bearer found a problem", "last good"]);
        cluster.admits("a", &token(&a, "a"));
    }
    cluster.remove("issuers.toml");
    assert_mentions(&cluster.reload(), &["issuers.toml", "last good"]);
    cluster.admits("a", &token(&a, "a"));

    cluster.write("issuers.toml", table_for("b", ""));
    cluster.reload();
    cluster.refuses("a", &token(&a, "a"), "issuer_unconfigured");
    cluster.admits("b", &token(&b, "b"));
}
