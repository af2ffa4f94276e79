//! A cached plan, a call site or a parallel worker never serves another token's values.

use crate::*;

#[test]
fn cached_plans_and_call_sites_follow_the_token() {
    let site = Site::start(|builder| builder);
    let mut session = site.alice(Route::OAuth);
    session.sql(&format!(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE state AS {STATE};
         CREATE FUNCTION pg_temp.simple() RETURNS text LANGUAGE plpgsql STABLE AS $$ BEGIN
             RETURN format('%s|%s|%s|', bearer.identity(), bearer.claim('tenant'), bearer.claims() ->> 'tenant')
                 || coalesce((SELECT string_agg(id::text, ',' ORDER BY id) FROM invoices), '');
         END $$;
         CREATE FUNCTION pg_temp.tenant() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN bearer.claim(''tenant''); END';
         CREATE FUNCTION pg_temp.read(path text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN bearer.claim(path); END'"
    ));
    let check = |session: &mut Session, state: &str| {
        assert_eq!(session.sql("EXECUTE state; SELECT pg_temp.simple()"), format!("{state}\n{state}"));
        let read = session.sql("SELECT pg_temp.read('sub'), pg_temp.read('tenant'), pg_temp.tenant()");
        assert_eq!(read, state.rsplit_once('|').unwrap().0);
    };
    for scan in ["SET enable_indexscan = off", "RESET enable_indexscan; SET enable_seqscan = off"] {
        session.sql(&format!("{scan}; DISCARD PLANS; BEGIN"));
        for state in [BOB, CAROL, BOB] {
            session.sql(&site.using(state));
            check(&mut session, state);
        }
        session.sql("COMMIT");
        check(&mut session, ALICE);
    }

    let tokens = [BOB, CAROL, ALICE].map(|state| site.token(state)).join(",");
    let each = "SELECT bearer.use_token(token), bearer.claim('tenant') FROM string_to_table($1, ',') token";
    assert_eq!(
        session.query(each, &[&tokens]).unwrap(),
        [["bob", "globex"], ["carol", "initech"], ["alice", "acme"]]
    );
    assert_eq!(
        session.sql("SELECT bearer.claim(path) FROM unnest('{sub,tenant}'::text[]) path"),
        "alice\nacme"
    );
}

#[test]
fn parallel_workers_and_indexes_serve_the_policy() {
    let fill = "INSERT INTO invoices SELECT id, CASE WHEN id % 100 = 0 THEN 'globex' ELSE 't' || id % 100 END
        FROM generate_series(101, 20000) id; ANALYZE invoices";
    for site in Site::preloaded_and_not(|builder| builder.sql(fill)) {
        for route in Route::BOTH {
            let mut session = site.alice(route);
            assert_mentions(&session.sql("EXPLAIN TABLE invoices"), &["Index Cond: (tenant = bearer.claim("]);
            session.sql(
                "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
                 SET enable_indexscan = off; SET enable_bitmapscan = off;
                 PREPARE tally AS SELECT count(*), min(bearer.identity()), min(bearer.claims() ->> 'tenant') FROM invoices",
            );
            for leader in ["on", "off"] {
                session.sql(&format!("SET parallel_leader_participation = {leader}"));
                let plan = session.sql("EXPLAIN ANALYZE EXECUTE tally");
                assert_mentions(&plan, &["Parallel Seq Scan", "Workers Launched"]);
                assert_omits(&plan, &["Workers Launched: 0"]);
                session.sql(&format!("BEGIN; {}; SAVEPOINT a", site.using(BOB)));
                assert_eq!(session.sql("EXECUTE tally"), "200|bob|globex");
                assert_eq!(use_token(&mut session, "nonsense"), "token_malformed");
                assert_eq!(session.sql("ROLLBACK TO a; EXECUTE tally"), "0||");
                assert_eq!(session.sql("COMMIT; EXECUTE tally"), "2|alice|acme");
            }
        }
    }
}
