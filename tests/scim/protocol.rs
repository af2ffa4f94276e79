//! SCIM as clients speak it: an independent tester, and the requests that Okta and Entra ID document.

use pg_test::Cluster;
use pg_test::programs::{exchange_json, python};
use pg_test::scim::{self, Created, ENTERPRISE, GROUP, Server, USER};
use serde_json::{Value, json};

fn can_log_in(cluster: &Cluster, role: &str) -> bool {
    cluster.sql(&format!("SELECT rolcanlogin FROM pg_roles WHERE rolname = '{role}'")) == "t"
}

/// The roles that PostgreSQL says have the group's privileges.
fn members(cluster: &Cluster, group: &str) -> String {
    cluster.sql(&format!(
        "SELECT string_agg(rolname, ' ' ORDER BY rolname) FROM pg_roles \
         WHERE NOT rolsuper AND rolname <> '{group}' AND pg_has_role(oid, '{group}', 'USAGE')"
    ))
}

fn ids(list: &Value) -> Vec<&str> {
    list["Resources"].as_array().unwrap().iter().map(|resource| resource["id"].as_str().unwrap()).collect()
}

#[test]
fn scim2_tester_finds_no_fault() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let input = json!({"url": server.url, "token": server.token, "seed": 7});
    let report = exchange_json(python("scim_compliance.py"), &input);
    let results = report.as_array().unwrap();

    let faults: Vec<_> = results.iter().filter(|result| result["status"] != "SUCCESS").collect();
    assert!(faults.is_empty(), "{faults:#?}");
    for check in ["object_creation", "object_replacement", "check_remove_attribute", "object_deletion"] {
        assert!(results.iter().any(|result| result["check"] == check), "{check} did not run");
    }
}

#[test]
fn okta_provisions_a_user_and_pushes_a_group() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let lookup = "/Users?filter=userName%20eq%20%22ada%40corp.example%22&startIndex=1&count=100";
    let none = server.get(lookup).is(200);
    assert_eq!((&none["totalResults"], &none["Resources"]), (&json!(0), &json!([])));

    // Okta sends a password even when it is told not to sync them.
    let ada = server.create(
        "/Users",
        json!({
            "schemas": [USER], "userName": "ada@corp.example", "externalId": "00u1", "active": true,
            "name": {"givenName": "Ada", "familyName": "King"}, "locale": "en-GB", "groups": [],
            "emails": [{"primary": true, "value": "ada@corp.example", "type": "work"}], "password": "placeholder9",
        }),
    );
    assert_eq!(ids(&server.get(lookup).is(200)), [&ada.id]);
    assert_eq!(cluster.sql("SELECT rolcanlogin, rolpassword FROM pg_authid WHERE rolname ~ '^ada'"), "t|");
    for place in [ada.body.to_string(), cluster.sql("TABLE bearer.scim_store"), server.log(), cluster.log()] {
        assert!(!place.contains("placeholder9"), "{place}");
    }

    // It updates by sending back what it read, changed.
    let mut profile = server.get(&ada.path).is(200);
    profile["name"]["middleName"] = "Augusta".into();
    profile.as_object_mut().unwrap().remove("locale");
    let updated = server.put(&ada.path, profile.clone()).is(200);
    assert_eq!((&updated["name"]["middleName"], updated.get("locale")), (&json!("Augusta"), None));
    assert_ne!(updated["meta"]["lastModified"], ada.body["meta"]["lastModified"]);
    assert_eq!(server.put(&ada.path, profile.clone()).is(200), updated, "nothing changed the second time");

    assert_eq!(
        server.patch(&ada.path, json!([{"op": "replace", "value": {"active": false}}])).is(200)["active"],
        false
    );
    assert!(!can_log_in(&cluster, "ada@corp.example"));
    server.put(&ada.path, profile.clone()).is(200);
    assert!(can_log_in(&cluster, "ada@corp.example"));
    profile["active"] = false.into();
    server.put(&ada.path, profile).is(200);
    assert!(!can_log_in(&cluster, "ada@corp.example"));

    let (bo, group) = (server.user("bo"), server.group("Data Team", &[]));
    assert!(!can_log_in(&cluster, "Data Team"));
    let member = |user: &Created| json!({"value": user.id, "display": user.body["userName"]});
    server
        .patch(&group.path, json!([{"op": "replace", "value": {"id": group.id, "displayName": "data"}}]))
        .is(204);
    server.patch(&group.path, json!([{"op": "add", "path": "members", "value": [member(&ada)]}])).is(204);
    assert_eq!(members(&cluster, "data"), "ada@corp.example");
    let swap = json!([
        {"op": "remove", "path": format!("members[value eq \"{}\"]", ada.id)},
        {"op": "add", "path": "members", "value": [member(&bo)]},
    ]);
    for _retry in 0..2 {
        server.patch(&group.path, swap.clone()).is(204);
        assert_eq!(members(&cluster, "data"), "bo");
    }
    let both = json!([member(&ada), member(&bo)]);
    server.patch(&group.path, json!([{"op": "replace", "path": "members", "value": both}])).is(204);
    assert_eq!(members(&cluster, "data"), "ada@corp.example bo");
    assert_eq!(server.get(&bo.path).is(200)["groups"][0]["display"], "data");
    server
        .put(&group.path, json!({"schemas": [GROUP], "displayName": "data", "members": [member(&bo)]}))
        .is(200);
    assert_eq!(members(&cluster, "data"), "bo");
    server.delete(&group.path).is(204);
    assert_eq!(cluster.sql("SELECT to_regrole('data')"), "");
}

#[test]
fn entra_provisions_a_user() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let name = "grace.hopper@research.corp.example";
    let user = server.create(
        "/Users",
        json!({
            "schemas": [USER, ENTERPRISE], "externalId": "grace", "userName": name, "active": "True",
            "emails": [{"primary": true, "type": "work", "value": "g@corp.example"}], "roles": [], "title": null,
            "meta": {"resourceType": "User"}, "name": {"familyName": "Hopper", "givenName": "Grace"},
        }),
    );
    let path = format!("{}?aadOptscim062020", user.path);
    let operations = json!([
        {"op": "Replace", "path": "emails[type eq \"work\"].value", "value": "gh@corp.example"},
        {"op": "Add", "path": "emails[type eq \"other\"].Value", "value": "home@example.org"},
        {"op": "Add", "path": "addresses[type eq \"work\"].postalCode", "value": "10001"},
        {"op": "Add", "path": "roles[primary eq \"True\"].value", "value": "admiral"},
        {"op": "Replace", "path": "name.familyName", "value": "Murray"},
        {"op": "Add", "path": format!("{ENTERPRISE}:manager"), "value": "m1"},
        {"op": "Add", "path": "urn:ietf:params:scim:schemas:extension:Corp:2.0:User:badge", "value": "7"},
        {"op": "replace", "value": {"name.givenName": "G.", format!("{ENTERPRISE}:employeeNumber"): "42"}},
        {"op": "rEmOvE", "path": "externalId"},
    ]);
    let mut patched = server.patch(&path, operations).is(200);
    assert_eq!(patched, server.get(&path).is(200));
    patched.as_object_mut().unwrap().remove("meta");
    let expected = json!({
        "schemas": [USER, ENTERPRISE], "id": user.id, "userName": name, "active": true,
        "name": {"familyName": "Murray", "givenName": "G."},
        "emails": [
            {"primary": true, "type": "work", "value": "gh@corp.example"},
            {"type": "other", "value": "home@example.org"},
        ],
        "addresses": [{"type": "work", "postalCode": "10001"}],
        "roles": [{"primary": true, "value": "admiral"}],
        ENTERPRISE: {"employeeNumber": "42", "manager": {"value": "m1"}},
    });
    assert_eq!(patched, expected);

    for (text, active) in [("False", false), ("True", true)] {
        let reply = server.patch(&path, json!([{"op": "Replace", "path": "active", "value": text}]));
        assert_eq!((reply.is(200)["active"].as_bool(), can_log_in(&cluster, name)), (Some(active), active));
    }

    // A deleted user's name gains 32 digits, which makes this one too long for a role.
    let rename = |name: &str, active: &str| {
        let operations = json!([
            {"op": "Replace", "path": "userName", "value": name},
            {"op": "Replace", "path": "active", "value": active},
        ]);
        server.patch(&path, operations)
    };
    let tombstone = format!("{}{name}", "f".repeat(32));
    assert_eq!(rename(&tombstone, "False").is(200)["userName"], tombstone);
    assert_eq!(
        cluster.sql("SELECT rolname, rolcanlogin FROM pg_roles WHERE rolname ~ 'grace'"),
        format!("{name}|f")
    );
    rename(&tombstone, "True").fails(400, "invalidValue");
    assert!(!can_log_in(&cluster, name));
    rename(name, "True").is(200);
    assert!(can_log_in(&cluster, name));

    server.delete(&user.path).is(204);
    server.get(&user.path).fails(404, "");
}

#[test]
fn entra_removes_only_the_members_that_it_names() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let [a, b, c] = ["a", "b", "c"].map(|name| server.user(name));
    let schemas = [GROUP, "http://schemas.microsoft.com/2006/11/ResourceManagement/ADSCIM/2.0/Group"];
    let group =
        server.create("/Groups", json!({"schemas": schemas, "externalId": "8a", "displayName": "staff"}));
    let change = |op: &str, users: &[&Created]| {
        let value: Vec<_> = users.iter().map(|user| json!({"$ref": null, "value": user.id})).collect();
        server.patch(&group.path, json!([{"op": op, "path": "members", "value": value}])).is(204);
        members(&cluster, "staff")
    };
    assert_eq!(change("Add", &[&a, &b, &c]), "a b c");
    assert_eq!(change("Remove", &[]), "a b c");
    assert_eq!(change("Remove", &[&b]), "a c");

    let found = server.get("/Groups?excludedAttributes=members&filter=displayName+eq+%22staff%22").is(200);
    assert_eq!((ids(&found), found["Resources"][0].get("members")), (vec![&*group.id], None));
    for (user, count) in [(&a, 1), (&b, 0)] {
        for test in [format!("members eq \"{}\"", user.id), format!("members[value eq \"{}\"]", user.id)] {
            let found = server.find("/Groups", &format!("id eq \"{}\" and {test}", group.id)).is(200);
            assert_eq!(found["totalResults"], count, "{test}");
        }
    }

    let outer = server.group("everyone", &[&group]);
    assert_eq!(members(&cluster, "everyone"), "a c staff");
    let cycle = json!([{"op": "Add", "path": "members", "value": [{"value": outer.id}]}]);
    server.patch(&group.path, cycle).fails(400, "invalidValue");
    server.patch(&group.path, json!([{"op": "Remove", "path": "members"}])).is(204);
    assert_eq!(members(&cluster, "staff"), "");
}

#[test]
fn filters_and_pages() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let ada = server.create(
        "/Users",
        json!({
            "USERNAME": "Ada", "externalId": "X1", "name": {"GivenName": "O'Ada"}, ENTERPRISE: {"department": "R&D"},
            "emails": [{"type": "work", "value": "w@x.example"}, {"type": "home", "value": "h@x.example"}],
        }),
    );
    let group = server.group("team", &[&ada]);
    let others: Vec<_> = (0..204).map(|n| server.user(&format!("user{n}"))).collect();
    server.set_active(&others[0], false).is(200);

    let (only_ada, nobody) = (vec![&*ada.id], vec![]);
    for (filter, expected) in [
        (r#"userName eq "ADA""#, &only_ada),
        (r#"USERNAME EQ "ada""#, &only_ada),
        (&format!(r#"{USER}:userName eq "ada""#), &only_ada),
        (r#"userName eq "ad""#, &nobody),
        (r#"userName eq "team""#, &nobody),
        (r#"userName eq "x' OR true --""#, &nobody),
        (r#"userName eq "Ada\u0000""#, &nobody),
        (r#"externalId eq "X1""#, &only_ada),
        (r#"externalId eq "x1""#, &nobody),
        (r#"id eq "not an id""#, &nobody),
        (r#"name.givenName eq "o'ada""#, &only_ada),
        (&format!(r#"{ENTERPRISE}:department eq "R&D""#), &only_ada),
        (r#"emails.value eq "h@x.example""#, &only_ada),
        (r#"emails[type eq "work"].value eq "w@x.example""#, &only_ada),
        (r#"emails[type eq "work"].value eq "h@x.example""#, &nobody),
        (&format!(r#"groups.value eq "{}""#, group.id), &only_ada),
        (r#"userName eq "ada" and active eq false"#, &nobody),
        (r#"userName eq "ada" or active eq false"#, &vec![&*ada.id, &*others[0].id]),
    ] {
        assert_eq!(&ids(&server.find("/Users", filter).is(200)), expected, "{filter}");
    }
    let deep = format!("{}userName eq \"a\"{}", "(".repeat(2000), ")".repeat(2000));
    for filter in [r#"userName co "a""#, "title pr", r#"shoeSize eq "9""#, "userName eq", "", &deep] {
        server.find("/Users", filter).fails(400, "invalidFilter");
    }
    let search =
        json!({"filter": "displayName eq \"team\" or externalId eq \"X1\"", "attributes": ["externalId"]});
    let found = server.post("/.search", search).is(200);
    assert_eq!(ids(&found), [&ada.id, &group.id]);
    assert_eq!(
        found["Resources"][0],
        json!({"schemas": [USER, ENTERPRISE], "id": ada.id, "externalId": "X1"})
    );

    let all: Vec<&str> = [&ada].into_iter().chain(&others).map(|user| &*user.id).collect();
    for (query, start, range) in [
        ("startIndex=1&count=100", 1, 0..100),
        ("startIndex=101&count=100", 101, 100..200),
        ("startIndex=201&count=100", 201, 200..205),
        ("startIndex=206", 206, 0..0),
        ("startIndex=-5&count=1", 1, 0..1),
        ("count=0", 1, 0..0),
        ("count=1000", 1, 0..200),
    ] {
        let page = server.get(&format!("/Users?{query}")).is(200);
        assert_eq!(
            [&page["totalResults"], &page["startIndex"], &page["itemsPerPage"]],
            [205, start, range.len()]
        );
        assert_eq!(ids(&page), all[range], "{query}");
    }
    server.get("/Users?count=many").fails(400, "invalidValue");
}

#[test]
fn a_bad_patch_changes_nothing() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let user = server.user("ada");
    let rename = json!({"op": "replace", "path": "userName", "value": "renamed"});
    for (operation, scim_type) in [
        (json!({"op": "move", "path": "title", "value": "x"}), "invalidSyntax"),
        (json!({"op": "add", "path": "title"}), "invalidValue"),
        (json!({"op": "add", "path": "title", "value": {"a": 5}}), "invalidValue"),
        (json!({"op": "add", "path": "title", "value": "nul\0"}), "invalidValue"),
        (json!({"op": "add", "path": "title", "value": "x".repeat(70_000)}), "invalidValue"),
        (json!({"op": "replace", "path": "active", "value": "no"}), "invalidValue"),
        (json!({"op": "replace", "path": "activ", "value": false}), "invalidPath"),
        (json!({"op": "replace", "path": "emails[", "value": "x"}), "invalidPath"),
        (json!({"op": "replace", "path": "emails[type co \"w\"].value", "value": "x"}), "invalidFilter"),
        (json!({"op": "replace", "path": "id", "value": "x"}), "mutability"),
        (json!({"op": "add", "path": "groups", "value": [{"value": user.id}]}), "mutability"),
        (json!({"op": "remove", "path": "userName"}), "mutability"),
        (json!({"op": "remove"}), "noTarget"),
    ] {
        server.patch(&user.path, json!([rename, operation])).fails(400, scim_type);
    }
    server.patch(&user.path, json!(vec![&rename; 1001])).fails(400, "invalidSyntax");
    assert_eq!(server.get(&user.path).is(200), user.body);
    server.patch(&user.path, json!(vec![&rename; 1000])).is(200);

    // The member is found wanting only after the role has been renamed.
    let group = server.group("whole", &[]);
    let cycle = json!([{"value": user.id}, {"value": group.id}]);
    server.put(&group.path, json!({"displayName": "half", "members": cycle})).fails(400, "invalidValue");
    assert_eq!(cluster.sql("SELECT to_regrole('half')"), "");
    assert_eq!(members(&cluster, "whole"), "");
    assert!(!server.log().contains("renamed to \"half"), "{}", server.log());
}

#[test]
fn a_new_primary_value_replaces_the_old_and_repeats_count_once() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let user =
        server.create("/Users", json!({"userName": "ada", "emails": [{"value": "old", "primary": true}]}));
    let add = json!([{"op": "add", "path": "emails", "value": [{"value": "new", "primary": true}]}]);
    for _retry in 0..2 {
        let emails = &server.patch(&user.path, add.clone()).is(200)["emails"];
        assert_eq!(emails, &json!([{"value": "old", "primary": false}, {"value": "new", "primary": true}]));
    }
}

#[test]
fn discovery_claims_only_what_works() {
    let cluster = scim::cluster().start();
    let server = Server::start(&cluster);
    let config = server.get("/ServiceProviderConfig").is(200);
    let supported =
        ["patch", "filter", "bulk", "sort", "etag", "changePassword"].map(|name| &config[name]["supported"]);
    assert_eq!(supported, [true, true, false, false, false, false]);
    assert_eq!(config["filter"]["maxResults"], 200);
    assert_eq!(ids(&server.get("/Schemas").is(200)), [USER, ENTERPRISE, GROUP]);
    let user = server.get(&format!("/Schemas/{}", USER.replace(':', "%3A"))).is(200);
    assert!(user["attributes"].as_array().unwrap().iter().all(|attribute| attribute["name"] != "password"));
    assert_eq!(ids(&server.get("/ResourceTypes").is(200)), ["User", "Group"]);
    server.find("/Schemas", "id eq \"x\"").fails(403, "");
    server.post("/Bulk", json!({})).fails(501, "");
    let refused = server.delete("/Users");
    assert_eq!(refused.headers["allow"], "GET, POST");
    refused.fails(405, "");
}
