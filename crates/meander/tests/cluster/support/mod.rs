//! What the tests share.

mod cluster;
mod known;
mod places;
mod receiver;
mod workload;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use serde_json::Value;

pub use cluster::Cluster;
pub use known::{check_windows, hash_of, with_known_windows};
pub use places::Places;
pub use receiver::Receiver;
pub use workload::Workload;

/// The binary under test: the one that was just built, or any other, such as a release.
pub fn binary() -> PathBuf {
    std::env::var_os("MEANDER_TEST_BINARY").map_or(env!("CARGO_BIN_EXE_meander").into(), PathBuf::from)
}

pub fn meander() -> Command {
    let mut command = Command::new(binary());
    command.env_remove("MEANDER_CLUSTER").env_remove("MEANDER_TOKEN");
    command
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// Says that a test is skipped for want of something, which in CI is a failure.
pub fn skip(wanted: &str) {
    assert!(std::env::var_os("CI").is_none(), "CI lacks {wanted}");
    // The harness would hide what `eprintln!` says in a test that passes.
    writeln!(std::io::stderr(), "skipped: it needs {wanted}").ok();
}

/// Whether the binary under test is a debug build.
pub fn is_debug() -> bool {
    cfg!(debug_assertions) && std::env::var_os("MEANDER_TEST_BINARY").is_none()
}

/// Whether the binary can be stopped between two steps. A release cannot, and the test is then to be skipped.
pub fn has_failpoints() -> bool {
    if !is_debug() {
        skip("the failpoints of a debug build");
    }
    is_debug()
}

/// A path in the shared data, or nothing if that is absent and the test is to be skipped.
pub fn data(path: &str) -> Option<PathBuf> {
    let path = repository().join("../shared/data").join(path);
    path.canonicalize().inspect_err(|_| skip("../shared/data")).ok()
}

/// Whether a program is installed. If not, the test is to be skipped.
pub fn has_program(name: &str) -> bool {
    Command::new(name).arg("--version").output().inspect_err(|_| skip(name)).is_ok()
}

/// Whether Python can import these modules, separated by commas. If not, the test is to be skipped.
pub fn has_python_with(modules: &str) -> bool {
    let import = Command::new("python3").args(["-c", &format!("import {modules}")]).output();
    let found = import.is_ok_and(|output| output.status.success());
    if !found {
        skip(&format!("python3 with {modules}"));
    }
    found
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn strings(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap()).collect()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// The stdout of a command that must have worked.
#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}\n{}{}", output.status, text(&output.stdout), text(&output.stderr));
    text(&output.stdout)
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits for moves to begin, and repeats `work` until one has ended meanwhile.
#[track_caller]
pub fn amid_moves<T>(cluster: &Cluster, mut work: impl FnMut() -> T) {
    let done = || cluster.status()["moves"]["done"].clone();
    wait_until("moves have begun", || done() != 0);
    let before = done();
    wait_until("a move has ended amid the work", || {
        work();
        done() != before
    });
}

/// Sends a signal such as `TERM` to a process that the test started.
pub fn signal(process: u32, name: &str) {
    succeeded(Command::new("sh").args(["-c", &format!("kill -{name} {process}")]).output().unwrap());
}

/// A point as WKB.
pub fn point(x: f64, y: f64) -> Vec<u8> {
    [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &y.to_le_bytes()].concat()
}

/// Where `scattered` puts a point.
pub fn scattered_at(id: u32) -> [f64; 2] {
    [f64::from(id * 7919 % 35_999) / 100.0 - 180.0, f64::from(id * 613 % 17_989) / 100.0 - 90.0]
}

/// A CSV file's text: points with the ids `0..count`, spread over the world.
pub fn scattered(count: u32) -> String {
    let row = |id: u32| {
        let [lon, lat] = scattered_at(id);
        format!("{id},{lon},{lat},place {id}\n")
    };
    "id,lon,lat,name\n".to_string() + &(0..count).map(row).collect::<String>()
}

/// Text that hardly compresses, and needs no quotes in a CSV file.
pub fn noise(seed: u64, length: usize) -> String {
    use rand::{Rng, SeedableRng};
    let mut rng = rand::rngs::StdRng::seed_from_u64(seed);
    (0..length).map(|_| rng.random_range('-'..='~')).collect()
}

/// [`scattered`], with so much noise after each name.
pub fn scattered_with_noise(count: u32, length: usize) -> String {
    let row = |(at, line): (u64, &str)| format!("{line}{}\n", noise(at, if at == 0 { 0 } else { length }));
    (0..).zip(scattered(count).lines()).map(row).collect()
}

/// Every file under a folder.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

pub fn disk_use(folder: &Path) -> u64 {
    files(folder).iter().filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
}

/// Runs the calling test again in network and mount namespaces of its own, and says whether this is that run.
pub fn in_namespaces(test: &str) -> bool {
    const INSIDE: &str = "MEANDER_TEST_INSIDE";
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount"]);
        command
    };
    if std::env::var_os(INSIDE).is_some() {
        shell("ip link set lo up");
        return true;
    }
    if !unshare()
        .args(["sh", "-c", "ip link set lo up && nft list ruleset"])
        .output()
        .is_ok_and(|output| output.status.success())
    {
        // The harness would hide what `eprintln!` says in a test that passes.
        writeln!(std::io::stderr(), "skipped: it needs ip, nft and the right to make namespaces").ok();
        return false;
    }
    let output = unshare()
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", test, "--nocapture"])
        .env(INSIDE, "1")
        .output();
    let report = succeeded(output.unwrap());
    assert!(report.contains("1 passed"), "{report}");
    false
}

#[track_caller]
pub fn shell(script: &str) {
    succeeded(Command::new("sh").args(["-ec", script]).output().unwrap());
}
