//! Logins with real psql and a real OpenID provider, npm's `oidc-provider`, over TLS with a private CA.

use pg_test::device_flow::{self, Run};
use pg_test::oidc::{DISCOVERY, Format, INTROSPECTION, JWKS, Provider, SCOPE, SERVICE_CLIENT};
use pg_test::recipe::Recipe;
use pg_test::{AUDIENCE, Authority, Builder, Cluster, Line, Route, preloaded_and_not, wait_until};
use serde_json::json;

preloaded_and_not!(
    psql_logs_in_as_a_role_that_a_talos_token_grants,
    psql_logs_in_with_discovered_keys,
    psql_logs_in_with_an_opaque_token,
    a_new_key_works_at_once_and_a_withdrawn_one_stops_at_the_next_refresh,
    a_revoked_token_is_refused_at_the_next_login,
);

fn psql_logs_in_as_a_role_that_a_talos_token_grants(preloaded: bool) {
    let grants = json!({"resource_access": {"postgres.stg:postgres": {"roles": ["read_write"]}}});
    let provider = Provider::builder(Format::Talos).claims("billing-service", grants).start();
    let key = provider.first_key();
    let cluster = Cluster::builder()
        .preloaded(preloaded)
        .policy(&[("profile", "talos"), ("keys", "keys")])
        .file(&format!("keys/{}.pem", key.kid), &key.pem)
        .line(Line::new(provider.issuer()).delegated())
        .roles(&["owner", "read_write"])
        .start();

    let sql = "SELECT system_user, current_user, current_setting('application_name')";
    let run = psql(&cluster, &provider, "billing-service", "read_write", sql);
    assert_eq!(run.output, "oauth:billing-service|read_write|billing-service\n", "{run:?}");
    assert!(run.prompt.contains(provider.issuer()), "{run:?}");

    let run = psql(&cluster, &provider, "billing-service", "owner", sql);
    assert!(!run.success && run.errors.contains("OAuth bearer authentication failed"), "{run:?}");
    assert!(!run.errors.contains("role_not_granted"), "{run:?}");
    // psql's tokenless first connections are not refusals.
    assert_eq!(cluster.log().matches("pg_bearer refused").count(), 1);
    assert!(cluster.log().contains(r#"refused a token for role "owner": role_not_granted"#));
    assert_eq!(provider.count(JWKS), 0);
}

fn psql_logs_in_with_discovered_keys(preloaded: bool) {
    let (provider, cluster) = by_recipe("Any OpenID provider", Format::Rfc9068, preloaded);
    let tokens = provider.user_tokens("alice", "openid db");
    assert_eq!(cluster.admits("app_rw", &tokens.access), "alice");
    assert_eq!([DISCOVERY, JWKS, INTROSPECTION].map(|path| provider.count(path)), [1, 1, 0]);

    cluster.refuses("app_ro", &tokens.access, "identity_mismatch");
    cluster.refuses("app_rw", &tokens.id.unwrap(), "audience_mismatch");
    cluster.refuses("app_rw", &tokens.refresh, "token_malformed");
    cluster.refuses("app_rw", &provider.service_token(""), "scope_missing");
    assert_eq!(psql(&cluster, &provider, "alice", "app_rw", "SELECT system_user").output, "oauth:alice\n");
}

fn psql_logs_in_with_an_opaque_token(preloaded: bool) {
    let (provider, cluster) = by_recipe("Opaque tokens", Format::Opaque, preloaded);
    assert_eq!(psql(&cluster, &provider, "alice", "app_rw", "SELECT system_user").output, "oauth:alice\n");
    assert_eq!(provider.count(INTROSPECTION), 1);
    cluster.refuses("app_rw", &provider.user_tokens("bob", SCOPE).access, "identity_mismatch");
}

fn a_new_key_works_at_once_and_a_withdrawn_one_stops_at_the_next_refresh(preloaded: bool) {
    let (provider, builder) = start(Format::Rfc9068, preloaded);
    let cluster = builder.start();
    let old_token = provider.service_token(SCOPE);
    assert_eq!(cluster.admits(SERVICE_CLIENT, &old_token), SERVICE_CLIENT);

    provider.rotate();
    let new_token = provider.service_token(SCOPE);
    cluster.admits(SERVICE_CLIENT, &new_token);
    assert_eq!(provider.count(JWKS), 2);

    provider.withdraw(&provider.first_key().kid);
    cluster.admits(SERVICE_CLIENT, &old_token);
    cluster.set("pg_bearer.key_refresh", "1s").reload();
    wait_until("the old key is refused", || cluster.login(Route::OAuth, SERVICE_CLIENT, &old_token).is_err());
    cluster.refuses(SERVICE_CLIENT, &old_token, "key_unknown");
    cluster.admits(SERVICE_CLIENT, &new_token);
}

fn a_revoked_token_is_refused_at_the_next_login(preloaded: bool) {
    let (provider, builder) = start(Format::Opaque, preloaded);
    let cluster = builder.introspecting("online").start();
    let [kept, revoked] = [(); 2].map(|()| provider.user_tokens("alice", SCOPE).access);
    cluster.admits("alice", &revoked);
    provider.revoke(&revoked);
    cluster.refuses("alice", &revoked, "token_inactive");
    cluster.admits("alice", &kept);
}

#[test]
fn a_refresh_token_is_refused_although_the_provider_calls_it_active() {
    let (provider, builder) = start(Format::Opaque, true);
    let cluster = builder.introspecting("online").start();
    let tokens = provider.user_tokens("alice", SCOPE);
    assert_eq!(provider.introspect(&tokens.refresh)["active"], true);
    cluster.refuses("alice", &tokens.refresh, "audience_mismatch");

    cluster.set("pg_bearer.audience", "unchecked").reload();
    cluster.refuses("alice", &tokens.refresh, "token_type_refused");
    cluster.admits("alice", &provider.refresh(&tokens.refresh).access);
}

#[test]
fn an_opaque_token_of_a_service_names_only_its_client() {
    let (provider, builder) = start(Format::Opaque, true);
    let cluster = builder.introspecting("online").start();
    let token = provider.service_token(SCOPE);
    cluster.refuses(SERVICE_CLIENT, &token, "identity_invalid");
    cluster.set("pg_bearer.identity_claim", "client_id").reload();
    assert_eq!(cluster.admits(SERVICE_CLIENT, &token), SERVICE_CLIENT);

    cluster.write("client-secret", "not the secret");
    cluster.reload();
    let entry = cluster.refuses(SERVICE_CLIENT, &token, "provider_unavailable");
    assert!(entry.contains("401"), "{entry}");
}

fn start(format: Format, preloaded: bool) -> (Provider, Builder) {
    let ca = Authority::new();
    let provider = Provider::builder(format).tls(&ca).start();
    let builder = Cluster::builder()
        .preloaded(preloaded)
        .policy(&[("audience", AUDIENCE)])
        .trusting(&ca.pem())
        .line(Line::new(provider.issuer()).scope(SCOPE))
        .roles(&["alice", SERVICE_CLIENT]);
    (provider, builder)
}

fn by_recipe(heading: &str, format: Format, preloaded: bool) -> (Provider, Cluster) {
    let ca = Authority::new();
    let provider = Provider::builder(format).tls(&ca).start();
    let recipe = Recipe::read("tasks/providers.md", heading, provider.issuer());
    (provider, recipe.cluster(&ca.pem()).preloaded(preloaded).start())
}

/// Runs `sql` as `role`, after a device flow that `user` approves.
fn psql(cluster: &Cluster, provider: &Provider, user: &str, role: &str, sql: &str) -> Run {
    let target = format!("host=127.0.0.1 sslmode=disable user={role} {}", device_flow::parameters(provider));
    let mut psql = cluster.command("psql");
    psql.args(["-XAt", "-c", sql, &target]);
    device_flow::run(psql, provider, user)
}
