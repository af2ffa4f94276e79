//! Tokens and revocations through a crash, a rename, a dump, an upgrade and replication.

use pg_test::{ACCEPTED, assert_omits};

use crate::*;

/// A token in each state, and what it should get.
struct Estate(Vec<(&'static str, Token, &'static str)>);

impl Estate {
    fn found(cluster: &Cluster) -> Self {
        let mut admin = cluster.admin("postgres");
        admin.sql("SELECT bearer.create_service_account('deputy', 'alice')");
        admin.sql("SELECT bearer.create_service_account('stranded', 'bob'); ALTER ROLE bob NOLOGIN");
        let rows = vec![
            ("bot", admin.issue(r"'bot', name => 'it''s \ é'"), ACCEPTED),
            ("bot", admin.issue("'bot'"), "token_revoked"),
            ("bot", admin.issue("'bot', '1 ms'"), "token_expired"),
            ("alice", admin.issue("'alice', allowed_from => '{::1}'"), "address_not_allowed"),
            ("deputy", admin.issue("'deputy'"), ACCEPTED),
            ("stranded", admin.issue("'stranded'"), "role_disabled"),
        ];
        admin.revoke(&rows[1].1);
        Self(rows)
    }

    fn active(&self) -> &Token {
        &self.0[0].1
    }

    #[track_caller]
    fn assert_holds_on(&self, cluster: &Cluster) {
        let mut table = cluster.table();
        for (role, token, expected) in &self.0 {
            table.row(role, *role, &token.text, expected);
        }
    }

    /// Also that tokens can be issued and revoked there.
    #[track_caller]
    fn assert_lives_on(&self, cluster: &Cluster) {
        self.assert_holds_on(cluster);
        let (mut admin, open) = (cluster.admin("postgres"), sessions(cluster, "bot", self.active()));
        admin.revoke(self.active());
        assert_end(cluster, open, "token_revoked");
        cluster.admits("bot", &admin.issue("'bot'").text);
    }
}

fn keyed(builder: Builder) -> Builder {
    builder.file("secrets", "s".repeat(32)).set("pg_bearer.hmac_secrets_file", "secrets")
}

/// A cluster and an empty one to copy it to.
fn source_and_target() -> (Cluster, Cluster) {
    (keyed(staffed()).start(), keyed(empty()).without_extension().start())
}

#[test]
fn they_survive_a_crash_even_without_synchronous_commit() {
    let cluster = keyed(staffed()).set("synchronous_commit", "off").set("wal_writer_delay", "10s").start();
    let estate = Estate::found(&cluster);
    let mut unfinished = cluster.admin("postgres");
    unfinished.sql("BEGIN");
    unfinished.revoke(estate.active());
    cluster.crash();
    cluster.start();
    assert_mentions(&cluster.log(), &["automatic recovery"]);
    estate.assert_lives_on(&cluster);
}

#[test]
fn they_follow_a_renamed_role() {
    let cluster = staffed().start();
    let estate = Estate::found(&cluster);
    let mut open = sessions(&cluster, "bot", estate.active());
    cluster.sql("ALTER ROLE bot RENAME TO robot; CREATE ROLE bot LOGIN");
    cluster.sql("ALTER ROLE alice RENAME TO alicia; CREATE ROLE alice NOLOGIN");
    cluster.refuses("bot", &estate.active().text, "token_unknown");
    assert_eq!(cluster.admits("robot", &estate.active().text), "robot");
    let renamed = |(role, token, expected)| match role {
        "bot" => ("robot", token, expected),
        "alice" => ("alicia", token, expected),
        _ => (role, token, expected),
    };
    let estate = Estate(estate.0.into_iter().map(renamed).collect());
    estate.assert_holds_on(&cluster);
    assert_stay(&mut open);
    cluster.admin("postgres").revoke(estate.active());
    assert_end(&cluster, open, "token_revoked");
}

#[test]
fn they_survive_pg_dumpall_and_restore() {
    let (source, target) = source_and_target();
    let estate = Estate::found(&source);
    let dump = source.dump();
    assert_omits(&dump, &[&estate.active().text[9..]]);
    target.restore(&dump);
    let listing = "TABLE bearer.tokens ORDER BY 1; TABLE bearer.service_accounts ORDER BY 1";
    assert_eq!(target.sql(listing), source.sql(listing));
    estate.assert_lives_on(&target);
}

#[test]
fn they_survive_pg_upgrade() {
    let (old, new) = source_and_target();
    let estate = Estate::found(&old);
    new.upgrade_from(&old);
    estate.assert_lives_on(&new);
}

#[test]
fn they_hold_on_a_standby_and_after_its_promotion() {
    let (primary, standby) = source_and_target();
    standby.follow(&primary);
    let (mut admin, catch_up) = (primary.admin("postgres"), || standby.catch_up(&primary));
    let (estate, doomed) = (Estate::found(&primary), admin.issue("'bot'"));
    catch_up();
    estate.assert_holds_on(&standby);
    standby.admin("postgres").cannot("issue_token('bot')", "25006", "read-only");
    standby.admin("postgres").cannot("revoke_tokens('bot')", "25006", "read-only");

    let (open, mut spared) = (sessions(&standby, "bot", &doomed), sessions(&standby, "bot", estate.active()));
    admin.revoke(&doomed);
    catch_up();
    assert_end(&standby, open, "token_revoked");
    standby.refuses("bot", &doomed.text, "token_revoked");

    primary.crash();
    assert_eq!(standby.sql("SELECT pg_promote()"), "t");
    assert_stay(&mut spared);
    standby.refuses("bot", &doomed.text, "token_revoked");
    estate.assert_lives_on(&standby);
    assert_end(&standby, spared, "token_revoked");
}
