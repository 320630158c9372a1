//! The command line as a newcomer and a script meet it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::{
    Cluster, data, files, has_python_with, json_lines, meander, repository, scattered, signal, succeeded, text,
    wait_until,
};

/// Whether any process names `folder` on its command line.
fn is_used(folder: &std::path::Path) -> bool {
    succeeded(Command::new("ps").args(["-A", "-ww", "-o", "args"]).output().unwrap()).contains(folder.to_str().unwrap())
}

#[test]
fn each_common_mistake_gets_one_clear_line() {
    let mut cluster = Cluster::start(1);
    cluster.ok(&["create", "c"]);
    let (free, taken) = (cluster.free_address("spare"), cluster.address("n1"));
    let mistakes: [(&[&str], i32, &str); 12] = [
        (&["node", "--data", "n1", "--listen", &free], 1, "n1 is in use by another process"),
        (&["node", "--data", "other", "--listen", taken], 1, "the port is in use"),
        (&["coordinator", "--data", "another", "--listen", taken], 1, "the port is in use"),
        (&["status", "--cluster", &free], 1, "cannot reach a cluster at"),
        (&["query", "nowhere"], 1, "there is no collection \"nowhere\""),
        (&["query", "c", "--bbox", "1,2,3"], 2, "W,S,E,N"),
        (&["query", "c", "--bbox", "0,5,1,-5"], 2, "W,S,E,N"),
        (&["query", "c", "--bbox", "NaN,0,1,1"], 2, "W,S,E,N"),
        (&["query", "c", "--json", "--format", "ids"], 2, "leave out --format"),
        (&["node", "--data", "other", "--listen", &free, "--read-token", "t"], 2, "needs --token"),
        (&["config", "set", "balance.rate", "0"], 1, "or unlimited"),
        (&["config", "set", "balance.threshold", "-1"], 1, "above 0"),
    ];
    for (arguments, code, expected) in mistakes {
        let output = cluster.run(arguments);
        let said = text(&output.stderr);
        assert!(
            output.status.code() == Some(code) && said.contains(expected) && said.lines().count() == 1,
            "{arguments:?}: {output:?}"
        );
    }
    cluster.kill("c1");
    cluster.fails(&["node", "--data", "c1", "--listen", &free], "a coordinator's directory");
}

#[test]
fn a_query_is_limited_counted_explained_and_piped() {
    let cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    assert_eq!(json_lines(&cluster.ok(&["query", "c", "--limit", "12345"])).len(), 12_345);
    assert_eq!(cluster.ok(&["query", "c", "--limit", "0"]), "");
    assert_eq!(cluster.json(&["query", "c", "--limit", "3"])["features"].as_array().unwrap().len(), 3);

    let across = ["query", "c", "--bbox", "170,-90,-170,90"];
    let count: u64 = cluster.ok(&[&across[..], &["--count"]].concat()).trim().parse().unwrap();
    let explained = cluster.json(&[&across[..], &["--explain"]].concat());
    let given: u64 = explained["nodes"].as_array().unwrap().iter().map(|node| node["features"].as_u64().unwrap()).sum();
    assert!((1000..1200).contains(&count) && explained["features"] == count && given == count, "{explained}");

    cluster.file("windows.txt", "170,-90,-170,90\n-1,-1,-1,-1\n");
    let bench = cluster.json(&["bench", "c", "--windows", "windows.txt", "--clients", "3"]);
    assert_eq!((&bench["queries"], &bench["features"]), (&2.into(), &count.into()));

    let mut piped = cluster.command(&["query", "c"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    BufReader::new(piped.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let output = piped.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn the_demo_rebalances_draws_its_map_and_cleans_up() {
    let file = data("real/us_counties_2016_500k.shp.zip");
    let folder = tempfile::tempdir().unwrap();
    let output = meander()
        .args(["demo", "--json"])
        .args(file)
        .current_dir(&folder)
        .env("TMPDIR", folder.path())
        .output()
        .unwrap();
    let (story, summary) = (text(&output.stderr), json_lines(&succeeded(output)));
    assert!(story.contains("n5") && summary.len() == 1 && summary[0]["queries"].as_u64() > Some(0), "{story}");
    assert!(story.lines().count() <= 30 && story.contains("van 1 entered the depot, then van 1 left"), "{story}");
    assert_eq!(files(folder.path()), [folder.path().join("meander-demo.svg")]);
    assert!(std::fs::read_to_string(folder.path().join("meander-demo.svg")).unwrap().contains("<polygon"));
    assert!(!is_used(folder.path()));
}

#[test]
fn the_demo_leaves_no_process_however_it_is_stopped() {
    for (stop, at) in [("INT", "Loading"), ("INT", "Adding"), ("KILL", "Loading")] {
        let folder = tempfile::tempdir().unwrap();
        let mut demo = meander()
            .arg("demo")
            .current_dir(&folder)
            .env("TMPDIR", folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
        lines.find(|line| line.as_ref().unwrap().contains(at)).unwrap().unwrap();
        assert!(is_used(folder.path()));
        signal(demo.id(), stop);
        demo.wait().unwrap();
        assert!(stop == "KILL" || (!is_used(folder.path()) && files(folder.path()).is_empty()), "{stop} at {at}");
        wait_until("the daemons have stopped", || !is_used(folder.path()));
    }
}

#[test]
fn a_local_cluster_demands_its_token_and_keeps_its_data() {
    let folder = tempfile::tempdir().unwrap();
    for command in [&["create", "c"][..], &["query", "c", "--count"]] {
        let arguments = ["local", "--nodes", "2", "--cluster", "127.0.0.1:0", "--token", "s3cret", "--json", "--data"];
        let mut local = meander().args(arguments).arg(folder.path()).stdout(Stdio::piped()).spawn().unwrap();
        let started =
            json_lines(&BufReader::new(local.stdout.take().unwrap()).lines().next().unwrap().unwrap()).remove(0);
        for address in [&started["cluster"], &started["nodes"][1]["address"]] {
            let refused = meander()
                .args(command)
                .args(["--cluster", address.as_str().unwrap(), "--token", "guess"])
                .output()
                .unwrap();
            assert!(text(&refused.stderr).contains("token") && refused.status.code() == Some(1), "{refused:?}");
        }
        succeeded(
            meander()
                .args(["--token", "s3cret", "--cluster", started["nodes"][0]["address"].as_str().unwrap()])
                .args(command)
                .output()
                .unwrap(),
        );
        signal(local.id(), "INT");
        assert!(local.wait().unwrap().success() && !is_used(folder.path()));
    }
}

#[test]
fn a_python_client_generated_from_the_proto_files_reads_and_writes_through_one_node() {
    if !has_python_with("grpc_tools, grpc_health, grpc_reflection") {
        return;
    }
    let cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(5000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "8KiB"]);
    let python = |script: &str, arguments: &[&str]| {
        let mut command = Command::new("python3");
        command.arg("-B").arg(repository().join(script)).arg(cluster.address("n2")).args(arguments);
        succeeded(command.env("no_grpc_proxy", cluster.address("n2").split(':').next().unwrap()).output().unwrap())
    };
    let sorted = |lines: String| {
        lines.lines().map(|line| line.split(' ').next().unwrap().to_string()).collect::<std::collections::BTreeSet<_>>()
    };
    let found = sorted(python("examples/range_query.py", &["c", "-100,-50,100,50"]));
    assert!(
        found.len() > 1000
            && found == sorted(cluster.ok(&["query", "c", "--bbox", "-100,-50,100,50", "--format", "ids"]))
    );
    python("tests/grpc_client.py", &[]);
    cluster.settle();
}

#[test]
fn a_flag_goes_before_the_environment_and_that_before_the_config_file() {
    let cluster = Cluster::start(0);
    let config = format!(
        "data = 'from-file'\nlisten = '127.0.0.1:0'\njoin = ['{}']\nname = 'file'\nzone = 'file'\nweight = 2.5\ninsecure = false\n",
        cluster.address("c1")
    );
    cluster.file("node.toml", config);
    let mut command = cluster.command(&["node", "--config", "node.toml", "--name", "flag", "--attached"]);
    command
        .envs([("MEANDER_NAME", "variable"), ("MEANDER_ZONE", "variable")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut node = command.stderr(Stdio::null()).spawn().unwrap();
    assert!(BufReader::new(node.stdout.take().unwrap()).lines().next().is_some());
    cluster.await_state("flag", "up");
    let status = cluster.node_status("flag");
    assert!(status["zone"] == "variable" && status["weight"] == 2.5 && cluster.path("from-file").is_dir(), "{status}");
    assert!(node.wait().unwrap().success());

    let mistakes =
        [("lisen = 1", "\"lisen\""), ("\ntoken = \"secret", "line 2"), ("token = 'a secret'\ndata = 'd'", "no spaces")];
    for (config, expected) in mistakes {
        cluster.file("bad.toml", config);
        let said = text(&cluster.run(&["node", "--config", "bad.toml"]).stderr);
        assert!(said.contains(expected) && !said.contains("secret"), "{said}");
    }
}

#[test]
fn completions_know_the_flags() {
    assert!(text(&meander().args(["completions", "bash"]).output().unwrap().stdout).contains("--partition-bytes"));
}
