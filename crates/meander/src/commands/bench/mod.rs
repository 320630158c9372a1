//! `meander bench`: each client sends one request at a time, and steps through every feature of the answer.

mod feed;

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use futures::future::try_join_all;
use meander_client::{Batch, Client, Id, Query, Value, Writes};
use meander_geometry::Rect;
use serde_json::json;

use crate::args::parse;
use crate::args::target::Target;
use crate::output::{self, number};

const WARM_UP: usize = 10;
const BATCH: i64 = 1000;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("work").required(true))]
pub struct Args {
    collection: String,
    /// A file with one W,S,E,N a line
    #[arg(long, value_name = "FILE", group = "work")]
    windows: Option<PathBuf>,
    /// A file with one filter a line, or W,S,E,N, a tab and a filter
    #[arg(long, value_name = "FILE", group = "work")]
    filters: Option<PathBuf>,
    /// A file with one id a line, to get
    #[arg(long, value_name = "FILE", group = "work")]
    ids: Option<PathBuf>,
    /// A file with one X,Y a line, for nearest searches
    #[arg(long, value_name = "FILE", group = "work", requires = "k")]
    points: Option<PathBuf>,
    /// How many of the nearest
    #[arg(long, conflicts_with_all = ["windows", "filters", "ids", "upserts"])]
    k: Option<u64>,
    /// Write random points with the ids 0 to N - 1, in place of any features with those ids
    #[arg(long, value_name = "N", group = "work", value_parser = clap::value_parser!(i64).range(1..=20_000_000))]
    upserts: Option<i64>,
    /// How many points go in one write [default: 1000]. With it, the rate is of features and not of requests
    #[arg(long, value_name = "B", conflicts_with_all = ["windows", "filters", "ids", "points"], value_parser = clap::value_parser!(i64).range(1..=100_000))]
    batch: Option<i64>,
    /// Begin at most this many requests a second
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Also time each write from its acknowledgement to a reader of the change feed
    #[arg(long, conflicts_with_all = ["windows", "filters", "ids", "points"])]
    watch: bool,
    /// That reader takes the events of these zones
    #[arg(long, value_name = "COLLECTION", requires = "watch")]
    zones: Option<String>,
    /// How many clients ask at once, each over its own connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    clients: u16,
}

enum Request {
    Query(Box<Query>),
    Get(String, Id<'static>),
    Write(String, Writes),
}

impl From<Query> for Request {
    fn from(query: Query) -> Self {
        Self::Query(query.into())
    }
}

#[derive(Clone, Copy)]
struct Sample {
    /// The request's position.
    number: usize,
    features: u64,
    sent: Instant,
    answered: Instant,
}

pub fn run(target: &Target, args: Args) -> anyhow::Result<()> {
    let query = || Query::new(&args.collection);
    let filtered = |line: &str| match line.split_once('\t').filter(|(first, _)| Rect::parse(first).is_some()) {
        Some((window, filter)) => Ok(query().window(parse::rect(window)?).filter(filter).into()),
        None => Ok(query().filter(line).into()),
    };
    let requests = match &args {
        Args { windows: Some(path), .. } => read(path, |line| Ok(query().window(parse::rect(line)?).into()))?,
        Args { points: Some(path), .. } => read(path, |line| Ok(query().nearest(parse::point(line)?, args.k).into()))?,
        Args { filters: Some(path), .. } => read(path, filtered)?,
        Args { ids: Some(path), .. } => {
            read(path, |line| Ok(Request::Get(args.collection.clone(), line.to_owned().into())))?
        }
        _ => upserts(&args.collection, args.upserts.unwrap_or(0), args.batch.unwrap_or(BATCH))?,
    };
    let clients = usize::from(args.clients);
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(clients);
    let (next, warm) = (AtomicUsize::new(0), Barrier::new(threads));
    // A thread runs its clients and their connections itself, so that no answer waits to change threads.
    let work = |thread: usize| -> anyhow::Result<Vec<Sample>> {
        let ready = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(anyhow::Error::from)
            .and_then(|runtime| {
                let own = runtime
                    .block_on(try_join_all((thread..clients).step_by(threads).map(|_| warm_up(target, &requests))))?;
                Ok((runtime, own))
            });
        warm.wait();
        let (runtime, own) = ready?;
        Ok(runtime
            .block_on(try_join_all(own.iter().map(|client| drive(client, &requests, &next, args.rate))))?
            .concat())
    };
    let (finished, arrivals) = std::thread::scope(|scope| {
        let reader = args.watch.then(|| feed::Reader::start(scope, target, &args.collection, args.zones.as_deref()));
        let workers: Vec<_> = (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        let finished = workers.into_iter().map(|worker| worker.join().map_err(|_| anyhow!("a client failed"))?);
        anyhow::Ok((finished.collect::<anyhow::Result<Vec<_>>>()?, reader.map(feed::Reader::finish).transpose()?))
    })?;
    let mut samples = finished.concat();
    samples.sort_by_key(|sample| sample.number);
    let delay = |(id, arrived): (i64, Instant)| {
        let sample = samples.get(usize::try_from(id / args.batch.unwrap_or(BATCH)).ok()?)?;
        Some(arrived.saturating_duration_since(sample.answered))
    };
    report(&samples, arrivals.map(|own| own.into_iter().filter_map(delay).collect()), args.batch.is_some())
}

fn read(path: &Path, to_request: impl Fn(&str) -> Result<Request, String>) -> anyhow::Result<Vec<Request>> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let lines = text.trim_start_matches('\u{feff}').lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
    let queries = lines.map(|(line, number): (&str, u64)| {
        to_request(line).map_err(|why| anyhow!("{} line {number}: {why}", path.display()))
    });
    let queries = queries.collect::<anyhow::Result<Vec<_>>>()?;
    ensure!(!queries.is_empty(), "{} has no queries in it", path.display());
    Ok(queries)
}

fn upserts(collection: &str, count: i64, size: i64) -> anyhow::Result<Vec<Request>> {
    let batch = |first: i64| {
        let mut writes = Writes::default();
        for id in first..count.min(first + size) {
            let (x, y): (f64, f64) = (rand::random_range(-180.0..180.0), rand::random_range(-90.0..90.0));
            let point = [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &y.to_le_bytes()].concat();
            writes.put(id, &point, [("speed", Value::Float(rand::random())), ("stop", Value::Integer(id % 1000))])?;
        }
        Ok(Request::Write(collection.into(), writes))
    };
    (0..count).step_by(size as usize).map(batch).collect()
}

async fn warm_up(target: &Target, requests: &[Request]) -> anyhow::Result<Client> {
    let client = target.connect().await?;
    for request in requests.iter().take(WARM_UP).filter(|request| !matches!(request, Request::Write(..))) {
        receive(&client, request).await?;
    }
    Ok(client)
}

async fn drive(
    client: &Client,
    requests: &[Request],
    next: &AtomicUsize,
    rate: Option<u32>,
) -> anyhow::Result<Vec<Sample>> {
    let (mut samples, started) = (Vec::new(), tokio::time::Instant::now());
    loop {
        let number = next.fetch_add(1, Ordering::Relaxed);
        let Some(request) = requests.get(number) else { return Ok(samples) };
        if let Some(rate) = rate {
            tokio::time::sleep_until(started + Duration::from_secs(number as u64) / rate).await;
        }
        let sent = Instant::now();
        samples.push(Sample { number, features: receive(client, request).await?, sent, answered: Instant::now() });
    }
}

async fn receive(client: &Client, request: &Request) -> anyhow::Result<u64> {
    let query = match request {
        Request::Query(query) => query,
        Request::Get(collection, id) => return step_through(&client.get(collection, std::slice::from_ref(id)).await?),
        Request::Write(collection, writes) => {
            return Ok(client.write(collection, writes).await.map(|_| writes.len() as u64)?);
        }
    };
    let (mut features, mut count) = (client.query(query).await?, 0);
    while let Some(batch) = features.next().await? {
        count += step_through(&batch)?;
    }
    Ok(count)
}

fn step_through(batch: &Batch) -> anyhow::Result<u64> {
    for feature in batch.iter() {
        let feature = feature?;
        black_box((feature.id(), feature.geometry()));
        for property in feature.properties() {
            black_box(property?);
        }
    }
    Ok(batch.len() as u64)
}

/// The median and the 99th percentile, in milliseconds.
fn percentiles(mut times: Vec<Duration>) -> [f64; 2] {
    times.sort();
    let time = |percent: usize| times.get((times.len() * percent).div_ceil(100).saturating_sub(1));
    [50, 99].map(|percent| time(percent).map_or(0.0, |time| time.as_nanos() as f64 / 1e6))
}

fn report(samples: &[Sample], delays: Option<Vec<Duration>>, counts_features: bool) -> anyhow::Result<()> {
    let (queries, features) = (samples.len(), samples.iter().map(|sample| sample.features).sum::<u64>());
    let (first, last) = (samples.iter().map(|own| own.sent).min(), samples.iter().map(|own| own.answered).max());
    let elapsed = first.zip(last).map(|(first, last)| last - first).unwrap_or_default();
    let [p50, p99] = percentiles(samples.iter().map(|sample| sample.answered - sample.sent).collect());
    let per_second = if counts_features { features as f64 } else { queries as f64 } / elapsed.as_secs_f64();
    let mut json =
        json!({"queries": queries, "features": features, "p50_ms": p50, "p99_ms": p99, "per_second": per_second});
    let mut text = format!(
        "{} requests, {} features: median {p50:.3} ms, p99 {p99:.3} ms, {per_second:.0} a second",
        number(queries as u64),
        number(features)
    );
    if let Some((read, [p50, p99])) = delays.map(|delays| (delays.len() as u64, percentiles(delays))) {
        json["watch"] = json!({"read": read, "p50_ms": p50, "p99_ms": p99});
        text += &format!(
            "\n{} read from the feed: median {p50:.3} ms after the acknowledgement, p99 {p99:.3} ms",
            number(read)
        );
    }
    output::show(json, text)
}
