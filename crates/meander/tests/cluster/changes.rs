//! The change feed and zone events.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use meander_client::{Client, ErrorKind, Value as Property, Writes};
use meander_rpc::{Access, Peers};
use meander_wire::v1;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::support::{Cluster, Receiver, json_lines, point, scattered, text, wait_until};

pub fn put(cluster: &Cluster, collection: &str, id: &str, [x, y]: [f64; 2], speed: u32) {
    cluster.file("one.csv", format!("id,lon,lat,speed\n{id},{x},{y},{speed}\n"));
    cluster.ok(&["load", collection, "one.csv", "--id", "id"]);
}

/// What a watch until now prints besides its cursors, and the last of those.
pub fn watched(cluster: &Cluster, collection: &str, from: &str, flags: &[&str]) -> (Vec<Value>, String) {
    let mut lines = json_lines(&cluster.ok(&[&["watch", collection, "--from", from, "--until-now"], flags].concat()));
    let cursor = lines.last().unwrap()["cursor"].as_str().unwrap().into();
    lines.retain(|line| line.get("cursor").is_none());
    (lines, cursor)
}

/// Such as `put 7` or `enter 7 depot`.
pub fn summaries(lines: &[Value]) -> Vec<String> {
    let words = |line: &Value| {
        let members = ["change", "event", "id", "zone"].into_iter().filter_map(|name| line.get(name));
        Vec::from_iter(members.map(|own| own.as_str().map_or(own.to_string(), String::from))).join(" ")
    };
    lines.iter().map(words).collect()
}

/// A `meander watch` that has printed its first cursor.
struct Watcher(Child, Lines<BufReader<ChildStdout>>);

impl Watcher {
    fn start(cluster: &Cluster, arguments: &[&str]) -> Self {
        let mut command = cluster.command(&[&["watch"], arguments].concat());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.next().unwrap().unwrap().starts_with(r#"{"cursor":"#));
        Self(child, lines)
    }

    fn take(&mut self, count: usize) -> Vec<String> {
        let lines = (&mut self.1).take(200 + count).map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        summaries(&Vec::from_iter(lines.filter(|line| line.get("cursor").is_none()).take(count)))
    }

    #[track_caller]
    fn fails(&mut self, expected: &str) {
        let said = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        assert!(self.0.wait().unwrap().code() == Some(1) && said.contains(expected), "{said}");
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn square(id: impl Into<Value>, [x, y]: [f64; 2], side: f64) -> String {
    let ring = [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]];
    json!({"type": "Feature", "id": id.into(), "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}).to_string() + "\n"
}

#[test]
fn every_kind_of_write_is_in_the_feed_by_every_door() {
    let cluster = Cluster::start(2);
    cluster.file("first.csv", "id,lon,lat,speed\n1,1,1,10\n2,2,2,20\n");
    cluster.ok(&["load", "fleet", "first.csv", "--id", "id", "--keep-changes", "1h"]);
    let (loaded, start) = watched(&cluster, "fleet", "start", &[]);
    assert_eq!(loaded, [] as [Value; 0]);
    let mut live = Watcher::start(&cluster, &["fleet"]);
    put(&cluster, "fleet", "3", [3.0, 3.0], 30);
    put(&cluster, "fleet", "1", [50.0, 1.0], 10);
    cluster.ok(&["update", "fleet", "1", "--add", "speed=5"]);
    cluster.ok(&["delete", "fleet", "--where", "speed = 20"]);
    cluster.ok(&["delete", "fleet", "404"]);

    let (changes, end) = watched(&cluster, "fleet", &start, &[]);
    let mut all = summaries(&changes);
    assert_eq!(live.take(4), all);
    all.sort();
    assert_eq!(all, ["delete 2", "put 1", "put 1", "put 3"]);
    let history = json_lines(&cluster.ok(&["history", "fleet", "1"]));
    assert!(history.iter().eq(changes.iter().filter(|change| change["id"] == 1)));
    assert_eq!(cluster.json(&["history", "fleet", "1"]), json!(history));
    assert_eq!(cluster.json(&["history", "fleet", "404"]), json!([]));
    let mut now = json_lines(&cluster.ok(&["get", "fleet", "1", "--versions"])).remove(0);
    assert_eq!(now.as_object_mut().unwrap().shift_remove("version").unwrap(), history[1]["version"]);
    assert_eq!((&history[1]["after"], &history[1]["before"]), (&now, &history[0]["after"]));
    assert_eq!(history[0]["before"]["geometry"]["coordinates"], json!([1.0, 1.0]));
    assert!(humantime::parse_rfc3339(history[0]["time"].as_str().unwrap()).unwrap().elapsed().unwrap().as_secs() < 600);
    assert_eq!(watched(&cluster, "fleet", &end, &[]).0, [] as [Value; 0]);

    let chosen = |flags: &[&str]| summaries(&watched(&cluster, "fleet", "start", flags).0);
    assert_eq!(chosen(&["--bbox", "0,0,1.5,1.5"]), ["put 1"]);
    assert_eq!(chosen(&["--where", "speed = 10"]), ["put 1", "put 1"]);
    assert_eq!(chosen(&["--where", "speed > 12", "--bbox", "0,0,2,2"]), ["delete 2"]);

    let url = format!("{}/collections/fleet/changes?from=start&until-now=true", cluster.url("n1"));
    let events = |flags: &[&str]| text(&cluster.fetch(&url, flags).1);
    let data = |events: &str| {
        let lines =
            events.lines().filter_map(|line| line.strip_prefix("data: ")).filter(|own| !own.starts_with(r#"{"cursor"#));
        Vec::from_iter(lines.map(|own| serde_json::from_str::<Value>(own).unwrap()))
    };
    let whole = events(&[]);
    assert_eq!(data(&whole), changes);
    put(&cluster, "fleet", "4", [4.0, 4.0], 40);
    let last = whole.lines().rev().find_map(|line| line.strip_prefix("id: ")).unwrap();
    assert_eq!(summaries(&data(&events(&["-H", &format!("Last-Event-ID: {last}")]))), ["put 4"]);

    let by_grpc = cluster.runtime.block_on(async {
        let request =
            v1::WatchRequest { collection: "fleet".into(), start: end, until_now: true, ..Default::default() };
        let (mut replies, mut all) =
            (Peers::new(Access::default()).open(cluster.address("n2"), &request).await.unwrap(), Vec::new());
        while let Some(reply) = replies.next().await.unwrap() {
            all.push(reply);
        }
        all
    });
    assert_eq!(by_grpc[0].fields.len(), 2);
    let [change] = &by_grpc.iter().flat_map(|reply| &reply.changes).collect::<Vec<_>>()[..] else {
        panic!("{by_grpc:?}")
    };
    assert_eq!((change.kind(), &change.before), (v1::ChangeKind::Put, &None));
    assert_eq!(change.after.as_ref().unwrap().geometry, point(4.0, 4.0));

    cluster.ok(&["alter", "fleet", "--drop-field", "id", "--rename-field", "speed=pace", "--rename", "cars"]);
    cluster.ok(&["update", "cars", "4", "--set", "pace=41"]);
    assert_eq!(live.take(2), ["put 4", "put 4"]);
    let paces =
        json_lines(&cluster.ok(&["history", "cars", "4"])).into_iter().map(|own| own["after"]["properties"].clone());
    assert_eq!(Vec::from_iter(paces), [json!({"pace": 40}), json!({"pace": 41})]);
    cluster.settle();
    cluster.ok(&["backup", "saved"]);
    cluster.ok(&["restore", "saved", "--replace"]);
    assert_eq!(
        (cluster.count("cars"), &cluster.json(&["collections", "cars"])["keep_changes_seconds"]),
        (3, &json!(3600.0))
    );
}

#[test]
fn a_reader_that_would_miss_changes_gets_an_error() {
    let cluster = Cluster::start(2);
    cluster.file("some.csv", scattered(50));
    cluster.ok(&["load", "c", "some.csv", "--id", "id"]);
    cluster.fails(&["watch", "c"], "does not keep its changes");
    cluster.ok(&["alter", "c", "--keep-changes", "1s"]);
    cluster.fails(&["watch", "c", "--where", "nme = 'a'"], "did you mean \"name\"");
    cluster.fails(&["watch", "c", "--zones", "c"], "another collection");
    assert_eq!(cluster.run(&["alter", "c", "--keep-changes", "0"]).status.code(), Some(2));
    let (_, old) = watched(&cluster, "c", "now", &[]);
    cluster.fails(&["watch", "c", "--from", &format!("1{old}")], "not a cursor");
    cluster.ok(&["load", "c", "some.csv"]);
    let (_, idle) = watched(&cluster, "c", "now", &[]);
    let from_old = ["watch", "c", "--from", &old, "--until-now"];
    wait_until("the changes are trimmed", || !cluster.run(&from_old).status.success());
    cluster.fails(&from_old, "fallen behind");
    cluster.settle();
    // A cursor is good at any age if nothing after it has been trimmed.
    assert_eq!([watched(&cluster, "c", &idle, &[]).0.len(), watched(&cluster, "c", "start", &[]).0.len()], [0, 0]);

    let mut live = Watcher::start(&cluster, &["c"]);
    cluster.ok(&["alter", "c", "--keep-changes", "off"]);
    live.fails("does not keep its changes");
    cluster.ok(&["alter", "c", "--keep-changes", "1h"]);
    cluster.fails(&["watch", "c", "--from", &idle], "started afresh");
    let (mut live, (_, cursor)) = (Watcher::start(&cluster, &["c"]), watched(&cluster, "c", "now", &[]));
    cluster.ok(&["load", "c", "some.csv", "--replace"]);
    live.fails("replaced or dropped");
    cluster.fails(&["watch", "c", "--from", &cursor], "replaced or dropped");
    let mut live = Watcher::start(&cluster, &["c", "--from", "start"]);
    cluster.ok(&["drop", "c"]);
    live.fails("replaced or dropped");
}

#[test]
fn events_follow_the_zones_as_they_are_edited_and_replaced() {
    let cluster = Cluster::start(2);
    cluster.file("zones.geojsonl", square("depot", [0.0, 0.0], 2.0) + &square("town", [1.0, 1.0], 8.0));
    cluster.ok(&["load", "zones", "zones.geojsonl"]);
    cluster.ok(&["create", "fleet", "--keep-changes", "1h"]);
    let mut live = Watcher::start(&cluster, &["fleet", "--zones", "zones", "--where", "speed > 0"]);
    put(&cluster, "fleet", "7", [0.5, 0.5], 1);
    put(&cluster, "fleet", "8", [0.5, 0.5], 0);
    put(&cluster, "fleet", "7", [1.0, 1.0], 1);
    put(&cluster, "fleet", "7", [5.0, 5.0], 1);
    assert_eq!(live.take(3), ["enter 7 depot", "enter 7 town", "exit 7 depot"]);

    cluster.file("more.geojsonl", square("port", [20.0, 20.0], 1.0));
    cluster.ok(&["load", "zones", "more.geojsonl"]);
    put(&cluster, "fleet", "7", [20.5, 20.5], 1);
    assert_eq!(live.take(2), ["exit 7 town", "enter 7 port"]);
    cluster.file("other.geojsonl", square(99, [20.0, 20.0], 5.0));
    cluster.ok(&["load", "zones", "other.geojsonl", "--replace"]);
    cluster.ok(&["delete", "fleet", "7"]);
    assert_eq!(live.take(1), ["exit 7 99"]);
    let (events, _) = watched(&cluster, "fleet", "start", &["--zones", "zones"]);
    assert_eq!(summaries(&events), ["enter 7 99", "exit 7 99"]);
    assert_eq!(events[1]["feature"]["geometry"]["coordinates"], json!([20.5, 20.5]));
}

#[test]
fn large_features_are_logged_whole_and_a_stopped_reader_holds_no_writer_up() {
    let cluster = Cluster::start(2);
    cluster.ok(&["create", "c", "--keep-changes", "1h", "--replicas", "2"]);
    let (client, stopped) = (cluster.client(), Watcher::start(&cluster, &["c"]));
    for size in [1 << 20, 0] {
        let mut writes = Writes::default();
        (0..40).for_each(|id| {
            writes.put(id, &point(1.0, 2.0), [("text", Property::Text("x".repeat(size).into()))]).unwrap()
        });
        cluster.runtime.block_on(client.write("c", &writes)).unwrap();
    }
    let length = |feature: &Value| feature["properties"]["text"].as_str().map(str::len);
    let sizes = watched(&cluster, "c", "start", &[])
        .0
        .into_iter()
        .map(|own| (own["id"].as_i64(), length(&own["before"]), length(&own["after"])));
    let expected = (0..40).flat_map(|id| [(Some(id), None, Some(1 << 20)), (Some(id), Some(1 << 20), Some(0))]);
    let mut sizes = Vec::from_iter(sizes);
    sizes.sort();
    assert_eq!(sizes, Vec::from_iter(expected));
    drop(stopped);
}

const IDS: i64 = 3000;
const WRITERS: i64 = 3;

/// Where each write put an id, by the write's number. A write is repeated until it is acknowledged.
type Track = Vec<(u64, Option<[f64; 2]>)>;

async fn drive(
    client: Client,
    writer: i64,
    is_over: Arc<AtomicBool>,
    writes_made: Arc<AtomicUsize>,
) -> BTreeMap<i64, Track> {
    let (mut rng, mut tracks) = (StdRng::seed_from_u64(writer as u64), BTreeMap::<i64, Track>::new());
    for turn in (0..).take_while(|_| !is_over.load(Ordering::SeqCst)) {
        let size = [1, 8, 60][writer as usize];
        let (ids, mut writes) = (
            BTreeSet::from_iter((0..size).map(|_| rng.random_range(0..IDS / WRITERS) * WRITERS + writer)),
            Writes::default(),
        );
        for id in ids {
            let track = tracks.entry(id).or_default();
            let is_deleted = rng.random_bool(0.1) && track.last().is_some_and(|(_, place)| place.is_some());
            let place = (!is_deleted).then(|| [(); 2].map(|()| f64::from(rng.random_range(0..400)) / 10.0));
            match place {
                Some([x, y]) => writes.put(id, &point(x, y), [("turn", Property::Integer(turn as i64))]).unwrap(),
                None => writes.delete(id),
            }
            track.push((turn, place));
        }
        while let Err(error) = client.write("fleet", &writes).await {
            assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
        }
        writes_made.fetch_add(1, Ordering::SeqCst);
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    tracks
}

/// Each id's events as `summaries` gives them, those of one change in the order of the alphabet. Repeats are left out.
fn events_by_id(lines: &[Value]) -> BTreeMap<i64, Vec<String>> {
    let (mut seen, mut by_id) = (BTreeSet::new(), BTreeMap::<i64, Vec<(String, String)>>::new());
    for (line, summary) in lines.iter().zip(summaries(lines)) {
        let event = (line["version"].to_string(), summary);
        by_id.entry(line["id"].as_i64().unwrap()).or_default().extend(seen.insert(event.clone()).then_some(event));
    }
    let sorted = |mut events: Vec<(String, String)>| {
        events.chunk_by_mut(|a, b| a.0 == b.0).for_each(<[_]>::sort);
        events.into_iter().map(|(_, summary)| summary).collect()
    };
    by_id.into_iter().map(|(id, events)| (id, sorted(events))).collect()
}

#[test]
fn readers_and_a_hook_miss_nothing_through_kills_and_growth() {
    let kills = if std::env::var_os("MEANDER_TEST_BINARY").is_some() { 30 } else { 6 };
    let mut cluster = Cluster::with_coordinators(3, 3);
    cluster.set("balance.floor", "1KiB");
    cluster.set("hooks.allow", "127.0.0.1");
    let corners: Vec<[f64; 2]> = (0..64).map(|at| [f64::from(at % 8 * 5), f64::from(at / 8 * 5)]).collect();
    cluster.file(
        "zones.geojsonl",
        String::from_iter(corners.iter().enumerate().map(|(id, corner)| square(id, *corner, 6.0))),
    );
    cluster.ok(&["load", "zones", "zones.geojsonl", "--replicas", "2"]);
    cluster.ok(&["create", "fleet", "--replicas", "2", "--partition-bytes", "8KiB", "--keep-changes", "1h"]);
    let mut rng = StdRng::seed_from_u64(1);
    let receiver = Receiver::start(|call| if StdRng::seed_from_u64(call as u64).random_bool(0.3) { 500 } else { 200 });
    cluster.ok(&["hook", "add", "fences", "fleet", &receiver.url, "--zones", "zones"]);

    let (is_over, writes_made) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let writers =
        Vec::from_iter((0..WRITERS).map(|writer| {
            cluster.runtime.spawn(drive(cluster.client(), writer, is_over.clone(), writes_made.clone()))
        }));
    let mut readers = [&[][..], &["--zones", "zones"]].map(|flags| (flags, "start".to_string(), Vec::new()));
    for kill in 0..kills {
        if kill == kills / 3 || kill == kills / 2 {
            cluster.add_nodes(1);
        }
        // They are cut short at any moment, as by a crash.
        let running = readers.iter().zip(0..).map(|((flags, cursor, _), at)| {
            let output = std::fs::File::create(cluster.path(&format!("reader{at}"))).unwrap();
            cluster.command(&[&["watch", "fleet", "--from", cursor], *flags].concat()).stdout(output).spawn().unwrap()
        });
        let running: Vec<Child> = running.collect();
        let runner = cluster.json(&["hook", "list"])[0]["node"].as_str().map(String::from);
        let victim = match kill % 6 {
            1 => cluster.leader(),
            0 | 3 if let Some(runner) = runner => runner,
            _ => cluster.nodes().choose(&mut rng).unwrap().clone(),
        };
        cluster.kill(&victim);
        if kill % 6 == 3 {
            cluster.await_state(&victim, "down");
        }
        cluster.restart(&victim);
        let before = writes_made.load(Ordering::SeqCst);
        wait_until("writes go on", || writes_made.load(Ordering::SeqCst) > before + 40);
        for ((mut child, (_, cursor, lines)), at) in running.into_iter().zip(&mut readers).zip(0..) {
            child.kill().and_then(|()| child.wait()).unwrap();
            let printed = std::fs::read_to_string(cluster.path(&format!("reader{at}"))).unwrap();
            for line in json_lines(printed.rsplit_once('\n').unwrap_or_default().0) {
                match line["cursor"].as_str() {
                    Some(own) => *cursor = own.into(),
                    None => lines.push(line),
                }
            }
        }
    }
    is_over.store(true, Ordering::SeqCst);
    let tracks: BTreeMap<i64, Track> =
        writers.into_iter().flat_map(|own| cluster.runtime.block_on(own).unwrap()).collect();
    assert!(cluster.settle()["moves"]["done"] != 0);
    let [changes, events] =
        readers.map(|(flags, cursor, lines)| [lines, watched(&cluster, "fleet", &cursor, flags).0].concat());

    let (mut rebuilt, mut turns, mut seen) =
        (BTreeMap::new(), BTreeMap::<i64, Vec<Option<u64>>>::new(), BTreeSet::new());
    for change in changes.iter().filter(|own| seen.insert((own["id"].as_i64(), own["version"].to_string()))) {
        let id = change["id"].as_i64().unwrap();
        assert_eq!(
            rebuilt.insert(id, change["after"].clone()).unwrap_or_default(),
            change["before"],
            "a gap before {change}"
        );
        turns.entry(id).or_default().push(change["after"]["properties"]["turn"].as_u64());
    }
    rebuilt.retain(|_, feature| !feature.is_null());
    let stored = json_lines(&cluster.ok(&["query", "fleet"])).into_iter().map(|own| (own["id"].as_i64().unwrap(), own));
    assert!(rebuilt == stored.collect(), "the changes do not add up to the collection");

    let mut expected = BTreeMap::<i64, Vec<String>>::new();
    for (id, track) in &tracks {
        // A write that failed may have been made, and is then made again.
        let mut logged = turns.remove(id).unwrap_or_default();
        logged.dedup();
        assert_eq!(logged, Vec::from_iter(track.iter().map(|(turn, place)| place.map(|_| *turn))), "id {id}");
        let mut inside = BTreeSet::new();
        for (_, place) in track {
            let has = |corner: &[f64; 2]| {
                place.is_some_and(|own| (0..2).all(|axis| (corner[axis]..=corner[axis] + 6.0).contains(&own[axis])))
            };
            let now: BTreeSet<usize> = (0..corners.len()).filter(|zone| has(&corners[*zone])).collect();
            let entered = now.difference(&inside).map(|zone| format!("enter {id} {zone}"));
            let events: BTreeSet<String> =
                entered.chain(inside.difference(&now).map(|zone| format!("exit {id} {zone}"))).collect();
            expected.entry(*id).or_default().extend(events);
            inside = now;
        }
    }
    assert!(turns.is_empty() && events_by_id(&events) == expected, "the zone events are not those of the writes");
    wait_until("the hook has had every event", || events_by_id(&receiver.taken()) == expected);
    eprintln!("{kills} kills, {} changes, {} events, {} calls", seen.len(), events.len(), receiver.paths().len());
}
