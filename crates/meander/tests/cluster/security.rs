//! TLS, tokens and roles.

use std::collections::BTreeMap;
use std::path::Path;

use meander_catalog::ClusterErrorKind;
use meander_rpc::{Access, Peers, Tls};
use meander_wire::Packet;

use crate::support::{Cluster, has_program, in_namespaces, json_lines, meander, scattered, text};

const ROLES: [&str; 4] = ["read", "write", "admin", "member"];

/// Every route that a daemon has, and the role that it needs (of a page, for one of its methods), as the daemon lists them when it starts.
pub fn routes(cluster: &Cluster, name: &str) -> BTreeMap<String, String> {
    let lines = json_lines(&cluster.log(name)).into_iter().filter(|line| line["message"] == "serving");
    lines.map(|line| (line["route"].as_str().unwrap().into(), line["role"].as_str().unwrap().into())).collect()
}

/// The methods that the proto files declare.
fn declared() -> Vec<String> {
    let mut paths = Vec::new();
    for file in crate::support::files(&crate::support::repository().join("proto")) {
        let (mut package, mut service) = (String::new(), String::new());
        for line in std::fs::read_to_string(file).unwrap_or_default().lines() {
            match line.trim().split([' ', '(', ';']).collect::<Vec<_>>()[..] {
                ["package", name, ..] => package = name.into(),
                ["service", name, ..] => service = name.into(),
                ["rpc", name, ..] => paths.push(format!("/{package}.{service}/{name}")),
                _ => {}
            }
        }
    }
    paths
}

#[test]
fn every_call_and_page_refuses_no_token_a_wrong_one_and_too_weak_a_role() {
    if !has_program("curl") {
        return;
    }
    let cluster = Cluster::secured(1);
    let file = |name| Path::new(cluster.variable(name).unwrap());
    let user = |token| Peers::new(Access::new(token, Tls::client(file("MEANDER_TLS_CA")).ok()).unwrap());
    let daemon = Tls::daemon(file("MEANDER_TLS_CA"), file("MEANDER_TLS_CERT"), file("MEANDER_TLS_KEY")).ok();
    let strangers = [
        user(None),
        user(Some("wrong-secret")),
        Peers::new(Access::new(None, daemon).unwrap()),
        Peers::new(Access::new(Some("admin-secret"), None).unwrap()),
    ];
    let users = [user(Some("read-secret")), user(Some("write-secret")), user(Some("admin-secret"))];
    let mut unserved = declared();
    assert!(unserved.len() > 50);
    for name in ["c1", "n1"] {
        let refusal = |peers: &Peers, path: &str| {
            let call = peers.relay(cluster.address(name), path.to_string().leak(), Packet::default());
            cluster.runtime.block_on(call).err().map(|error| error.kind)
        };
        let is_method = |path: &str| path.split('/').nth(1).is_some_and(|service| service.contains('.'));
        let (methods, pages): (Vec<_>, Vec<_>) =
            routes(&cluster, name).into_iter().partition(|(path, _)| is_method(path));
        let reflection =
            ["v1", "v1alpha"].map(|own| format!("/grpc.reflection.{own}.ServerReflection/ServerReflectionInfo"));
        for (path, role) in methods.into_iter().chain(reflection.map(|path| (path, "read".into()))) {
            unserved.retain(|own| *own != path);
            assert_eq!(path.starts_with("/meander.internal."), role == "member", "{path}");
            for stranger in &strangers {
                assert_eq!(refusal(stranger, &path), Some(ClusterErrorKind::Unauthenticated), "{name} {path}");
            }
            for weak in &users[..ROLES.iter().position(|own| *own == role).unwrap()] {
                assert_eq!(refusal(weak, &path), Some(ClusterErrorKind::Forbidden), "{name} {path}");
            }
            let reads = [
                "Get",
                "List",
                "Query",
                "Count",
                "Aggregate",
                "Join",
                "Status",
                "Plan",
                "Advise",
                "Await",
                "DoGet",
                "DoExchange",
                "Watch",
                "History",
                "Server",
            ];
            let method = path.rsplit('/').next().unwrap();
            let only_reads = path.contains(".Queries/")
                || path.contains(".Changes/")
                || ["Scan", "Tally", "Locate", "Lookup"].contains(&method);
            // These carry reads and writes alike. test_sql.py sends a reader's writes through each.
            let checks_itself = ["Execute", "DoAction", "DoPut", "CancelQuery"].contains(&method);
            let is_read = only_reads || reads.iter().any(|start| method.starts_with(start));
            assert!(role != "read" || is_read || checks_itself, "{path}");
        }
        assert_eq!(refusal(&strangers[0], "/grpc.health.v1.Health/Check"), None);

        assert!(pages.iter().any(|(path, _)| path == "/metrics"));
        for (path, _) in pages {
            let url = format!("{}{}", cluster.url(name), path.replace(['{', '}'], ""));
            let status = |flags: &[&str]| cluster.fetch(&url, flags).0;
            assert_eq!(
                [status(&[]), status(&["--oauth2-bearer", "wrong"]), status(&["-u", "a:wrong"])],
                [401; 3],
                "{url}"
            );
            let allowed = [status(&["--oauth2-bearer", "read-secret"]), status(&["-u", "a:older-secret"])];
            assert!(allowed.iter().all(|status| [200, 400, 404].contains(status)), "{url} {allowed:?}");
            assert_eq!(cluster.fetch(&url.replace("https", "http"), &["--oauth2-bearer", "read-secret"]).0, 401);
        }
        assert_eq!(cluster.fetch(&format!("{}/healthz", cluster.url(name)), &[]).0, 200);
    }
    assert_eq!(unserved, [""; 0]);
    assert!(["c1", "n1"].iter().all(|name| !cluster.log(name).contains("secret")));
}

#[test]
fn each_role_can_do_its_own_work_and_only_members_can_join() {
    let cluster = Cluster::secured(2);
    cluster.file("a.csv", scattered(3000));
    cluster.fails(&["load", "c", "a.csv", "--token", "read-secret"], "the write role");
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--replicas", "2", "--token", "write-secret"]);
    cluster.ok(&["delete", "c", "7", "--token", "write-secret"]);
    assert_eq!(cluster.ok(&["join", "c", "c", "--count", "--token", "read-secret"]), "2999\n");
    cluster.ok(&["backup", "saved", "--token", "read-secret"]);
    cluster.fails(&["balance", "off", "--token", "write-secret"], "the admin role");
    cluster.settle();

    let plain = cluster.command(&["status"]).env_remove("MEANDER_TLS_CA").output().unwrap();
    assert!(text(&plain.stderr).contains("--tls-ca"), "{plain:?}");
    cluster.ok(&["certs", "other"]);
    cluster.fails(&["status", "--tls-ca", "other/ca.crt"], "certificate");
    cluster.fails(&["certs", "other"], "exists already");
    let node = ["node", "--data", "intruder", "--listen", "127.0.0.1:0", "--join", cluster.address("c1")];
    cluster.fails(&[&node[..], &["--token", "guess"]].concat(), "does not accept this token");
    cluster.fails(
        &[&node[..], &["--tls-cert", "other/localhost.crt", "--tls-key", "other/localhost.key"]].concat(),
        "not a daemon's certificate from",
    );
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_daemon_listens_beyond_loopback_only_with_credentials() {
    if !in_namespaces("security::a_daemon_listens_beyond_loopback_only_with_credentials") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    // The namespace does not have this address, so a daemon that is allowed to try gets as far as failing to bind it.
    let said = |flags: &[&str]| {
        text(&meander().args(flags).arg("--data").arg(folder.path().join(flags[0])).output().unwrap().stderr)
    };
    for daemon in ["node", "coordinator"] {
        assert!(said(&[daemon, "--listen", "192.0.2.1:0"]).contains("--insecure"));
        assert!(said(&[daemon, "--listen", "192.0.2.1:0", "--token", "t"]).contains("--insecure"));
        assert!(said(&[daemon, "--listen", "127.0.0.1:0", "--http", "192.0.2.1:0"]).contains("--insecure"));
        assert!(said(&[daemon, "--listen", "192.0.2.1:0", "--insecure"]).contains("cannot listen"));
    }
}
