//! The debug build is linked by GNU ld with the release build's options; see `build/linking.rs`.

use std::process::Command;

use pg_test::command::Runs;
use pg_test::{Cluster, Key, Line, assert_omits, claims};
use serde_json::json;

use crate::packages::installed;

#[test]
fn the_library_works_when_gnu_ld_has_linked_it() {
    let (postgres, key) = (installed(), Key::new("key", "RS256"));
    // Each of the other linkers signs its work.
    let library = postgres.folder("--pkglibdir").join("pg_bearer.so");
    let marks =
        Command::new("readelf").args(["--notes", "--string-dump=.comment"]).arg(library).run().exits(0);
    assert_omits(&marks.out, &["LLD", "gold", "mold"]);

    for preloaded in [true, false] {
        let builder = Cluster::trusting(&key).installed_in(&postgres.pg_config).preloaded(preloaded);
        let cluster = builder.line(Line::default()).start();
        assert_eq!(cluster.admits("alice", &key.sign(&claims(json!({})))), "alice");
        cluster.refuses("alice", &key.sign(&claims(json!({"aud": "other"}))), "audience_mismatch");

        // An error unwinds through the library, which a bad link would turn into an abort.
        let mut admin = cluster.admin("postgres");
        admin.try_sql("SELECT bearer.issue_token('nobody')").unwrap_err();
        assert!(admin.is_alive());
    }
}
