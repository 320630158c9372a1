//! Disks that are damaged or full, and disk space that is given back.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::support::{
    Cluster, disk_use, files, in_namespaces, scattered, scattered_at, scattered_with_noise, shell, wait_until,
};

/// Among decimals, such a number is stored as it is, so it can be found in a file.
const ODD: f64 = 1.234_567_890_123_456_7e-200;

/// Points, of which the one with the id 1234 has the longitude [`ODD`].
fn with_an_odd_point() -> String {
    let row = |id: u32| {
        let [lon, lat] = scattered_at(id).map(f64::round);
        format!("{id},{:e},{lat},place {id}\n", if id == 1234 { ODD } else { lon })
    };
    "id,lon,lat,name\n".to_string() + &(0..3000).map(row).collect::<String>()
}

/// Changes one bit of that longitude on the node, and gives the file that it was in.
fn damage(cluster: &Cluster, node: &str) -> PathBuf {
    for file in files(&cluster.path(node).join("runs")) {
        let mut bytes = std::fs::read(&file).unwrap();
        if let Some(at) = bytes.windows(8).position(|window| window == ODD.to_le_bytes()) {
            bytes[at] ^= 1;
            std::fs::write(&file, bytes).unwrap();
            return file;
        }
    }
    panic!("it is not on {node}");
}

#[test]
fn a_damaged_page_is_an_error_that_names_it() {
    let cluster = Cluster::start(1);
    cluster.file("a.csv", with_an_odd_point());
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    let file = damage(&cluster, "n1");
    let name = file.file_name().unwrap().to_str().unwrap();
    for command in [&["query", "c"][..], &["get", "c", "1234"], &["verify"]] {
        assert!(cluster.fails(command, name).contains(", page "));
    }
    assert!(cluster.ok(&["status"]).contains("is damaged on node n1"));
}

#[test]
fn a_damaged_page_is_repaired_from_a_sound_copy() {
    let cluster = Cluster::start(2);
    cluster.file("a.csv", with_an_odd_point());
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--replicas", "2"]);
    let rows = || cluster.ok(&["query", "c", "--format", "csv"]).lines().map(String::from).collect::<BTreeSet<_>>();
    let whole = rows();
    for node in ["n1", "n2"] {
        damage(&cluster, node);
        assert!(rows() == whole);
        // On a backup only this meets the damage.
        cluster.run(&["verify"]);
        cluster.settle();
    }
}

#[test]
fn moves_deletes_and_drops_give_space_back() {
    let mut cluster = Cluster::start(1);
    cluster.file("a.csv", scattered_with_noise(20_000, 500));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    // sled holds no features, and its few megabytes would hide what so little data gives back.
    let (node, sled) = (cluster.path("n1"), cluster.path("n1/sled"));
    let used = || disk_use(&node).saturating_sub(disk_use(&sled));
    let mut before = used();
    cluster.add_nodes(1);
    for command in [&["balance", "wait"][..], &["delete", "c", "--bbox", "-180,-90,0,90"], &["drop", "c"]] {
        cluster.ok(command);
        wait_until(&format!("{command:?} has freed space"), || used() < before * 3 / 4);
        cluster.settle();
        assert!(disk_use(&sled) < 32 << 20);
        before = used();
    }
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_gets_no_partitions() {
    if !in_namespaces("disks::a_full_disk_refuses_writes_serves_reads_and_gets_no_partitions") {
        return;
    }
    let mut cluster = Cluster::start(1);
    let small = cluster.path("n2");
    shell(&format!("mkdir {0}; mount -t tmpfs -o size=200m none {0}", small.display()));
    cluster.add_nodes(1);
    cluster.file("a.csv", scattered(6000));
    cluster.file("more.csv", scattered(9000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "8KiB"]);
    shell(&format!("cat /dev/zero > {}/filler || true", small.display()));

    cluster.fails(&["load", "c", "more.csv", "--id", "id"], "is full");
    wait_until("the coordinator knows", || cluster.node_status("n2")["disk_full"] == true);
    assert!(cluster.count("c") >= 6000);
    let elsewhere = cluster.partitions("c").into_iter().find(|partition| partition["nodes"][0] == "n1").unwrap();
    cluster.fails(&["balance", "move", &elsewhere["id"].to_string(), "n2"], "full");

    std::fs::remove_file(small.join("filler")).unwrap();
    wait_until("there is room again", || cluster.node_status("n2")["disk_full"] == false);
    cluster.ok(&["load", "c", "more.csv", "--id", "id"]);
    cluster.settle();
    assert_eq!(cluster.count("c"), 9000);
    cluster.kill("n2");
    shell(&format!("umount {}", small.display()));
}
