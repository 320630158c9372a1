//! `/metrics`, for Prometheus: the daemon's own counts, and the state of the whole cluster as its leader sees it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use meander_catalog::ClusterError;
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse, Metrics, RELEASE, Routes};
use meander_wire::v1::{StatusRequest, StatusResponse};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

/// Enough for the leader to give up on a silent node, and less than Prometheus waits.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);

pub fn add_route(routes: &mut Routes, router: &Router) {
    routes.endpoints.add("/metrics", &(router.clone(), routes.metrics.clone()), metrics);
}

async fn metrics((router, own): (Router, Arc<Metrics>), _: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let mut registry = Registry::with_prefix("meander");
    // A gauge, since tools that read only Prometheus's older format refuse the type `info`.
    let build = Family::<[(&str, &str); 1], Gauge>::default();
    build.get_or_create(&[("release", RELEASE)]).set(1);
    registry.register("build_info", "This daemon's release", build);
    own.register(&mut registry);
    let status =
        tokio::time::timeout(STATUS_TIMEOUT, router.cluster().try_leader(&StatusRequest {}, STATUS_TIMEOUT)).await;
    let status = status.ok().and_then(Result::ok);
    let reached = ConstGauge::new(i64::from(status.is_some()));
    registry.register("leader_reachable", "Whether this daemon got the cluster's state from a leader", reached);
    status.iter().for_each(|status| register(&mut registry, status));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(ClusterError::internal)?;
    Ok(meander_rpc::http_response("application/openmetrics-text; version=1.0.0; charset=utf-8", text))
}

fn register(registry: &mut Registry, status: &StatusResponse) {
    let (moves, balancer) = (status.moves.unwrap_or_default(), status.balancer.unwrap_or_default());
    for (name, help, value) in [
        ("skew", "The largest gap between a node's volume and its fair share, as a part of that share", status.skew),
        ("skew_threshold", "The skew at which balancing starts", balancer.threshold),
        ("balancer_enabled", "Whether skew starts moves", balancer.enabled.into()),
        ("balancer_settled", "Whether no move, split or repair is running or due", balancer.settled.into()),
        ("moves_active", "Moves under way", moves.active as f64),
        ("leader_failing_jobs", "The leader's background jobs that keep failing", status.failing_jobs as f64),
        ("needs_recovery", "Whether the nodes have a newer map than the coordinators", status.needs_recovery.into()),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    registry.register("moves", "Moves since the cluster was made", ConstCounter::new(moves.done));
    registry.register("moved_bytes", "The volume of those moves", ConstCounter::new(moves.bytes));

    let mut nodes = Gauges { registry, label: "node", items: &status.nodes, name: |node| &node.name };
    nodes.add("up", "Whether it holds a lease", |node| (node.state != "down").into());
    nodes.add("bytes", "Its volume", |node| node.bytes as f64);
    nodes.add("fair_bytes", "Its fair share", |node| node.fair_bytes as f64);
    nodes.add("features", "The features of its replicas", |node| node.features as f64);
    nodes.add("partitions", "Its replicas", |node| node.partitions as f64);
    nodes.add("read_bytes_per_second", "What queries have lately taken from it", |node| {
        node.read_bytes_per_second as f64
    });
    nodes.add("disk_full", "Whether its disk has no room for more", |node| node.disk_full.into());
    nodes.add("damaged_partitions", "Its copies that are known to be damaged", |node| node.damaged_partitions as f64);
    nodes.add("failing_jobs", "Its background jobs that keep failing", |node| node.failing_jobs as f64);
    nodes.add("quarantined_folders", "The folders of files that it has set aside", |node| {
        node.quarantined_folders as f64
    });

    let mut collections = Gauges { registry, label: "collection", items: &status.collections, name: |own| &own.name };
    collections.add("bytes", "The volume of one copy", |own| own.bytes as f64);
    collections.add("features", "Its features", |own| own.features as f64);
    collections.add("skew", "How unevenly it is spread", |own| own.skew);
    collections.add("replicas", "The copies that it is to have", |own| own.replicas.into());
    collections.add("short_partitions", "Partitions with too few live copies", |own| own.short_partitions as f64);
    collections.add("unreachable_partitions", "Partitions with no live copy", |own| own.unreachable_partitions as f64);

    let mut hooks = Gauges { registry, label: "hook", items: &status.hooks, name: |own| &own.name };
    hooks
        .add("lag_seconds", "How long its oldest change that has not been delivered has waited", |own| own.lag_seconds);
    hooks.add("failures", "The tries that have failed since one last succeeded", |own| own.failures as f64);
    let errors = Family::<[(&str, String); 2], Gauge>::default();
    for (name, error) in status.hooks.iter().filter_map(|own| Some((&own.name, own.last_error.as_ref()?))) {
        errors.get_or_create(&[("hook", name.clone()), ("error", error.clone())]).set(1);
    }
    registry.register("hook_last_error", "Why a try of the hook last failed", errors);

    let mut coordinators =
        Gauges { registry, label: "coordinator", items: &status.coordinators, name: |own| &own.address };
    coordinators.add("up", "Whether the leader reaches it", |own| (own.state != "unreachable").into());
}

/// Gauges that have a value for each of some items.
struct Gauges<'a, T> {
    registry: &'a mut Registry,
    label: &'static str,
    items: &'a [T],
    name: fn(&T) -> &String,
}

impl<T> Gauges<'_, T> {
    fn add(&mut self, name: &str, help: &str, value: fn(&T) -> f64) {
        let family = Family::<[(&'static str, String); 1], Gauge<f64, AtomicU64>>::default();
        for item in self.items {
            family.get_or_create(&[(self.label, (self.name)(item).clone())]).set(value(item));
        }
        self.registry.register(format!("{}_{name}", self.label), help, family);
    }
}
