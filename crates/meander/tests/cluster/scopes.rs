//! Every gRPC method, called with a token for one collection and aimed at another. `python/tests/test_scopes.py` does the same
//! for HTTP, Flight and SQL.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use meander_catalog::{ClusterError, ClusterErrorKind, CollectionId, CollectionSpec, Map, ReadContext};
use meander_feature::{KeyRange, Position, RangeSet};
use meander_geometry::{Predicate, Rect};
use meander_query::JoinCondition;
use meander_rpc::{Access, Peers, Tls};
use meander_vector_tile::Viewport;
use meander_wire::internal;
use meander_wire::{Method, Payload, v1};

use crate::security::routes;
use crate::support::{Cluster, json_lines, scattered, text};

/// The other collection's name, its field, its value and its hook all have this word.
const HIDDEN: &str = "vault";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    /// With no word of the other collection.
    Answered,
    /// As for a name that no collection has.
    NoSuchName,
    /// As for an id that no collection has.
    NoSuchId,
    Forbidden,
}

struct Case<'a> {
    path: &'static str,
    expected: Outcome,
    call: Box<dyn Fn(&'a Peers, &'a str) -> Replies<'a> + 'a>,
}

/// All of them, end to end.
type Replies<'a> = LocalBoxFuture<'a, Result<String, ClusterError>>;

fn case<'a, M: Method + Clone>(expected: Outcome, request: M) -> Case<'a> {
    let call = move |peers: &'a Peers, address: &'a str| {
        let request = request.clone();
        let call = async move {
            let (mut replies, mut all) = (peers.open(address, &request).await?, String::new());
            while let Some(reply) = replies.next().await? {
                let packet = reply.to_packet()?;
                all += &(String::from_utf8_lossy(&packet.head) + String::from_utf8_lossy(&packet.tail));
            }
            Ok(all)
        };
        call.boxed_local()
    };
    Case { path: M::PATH, expected, call: Box::new(call) }
}

/// A message with some of its fields.
macro_rules! with {
    ($request:ident $(, $field:ident: $value:expr)*) => {{
        #[allow(unused_mut)]
        let mut request = v1::$request::default();
        $(request.$field = $value.into();)*
        request
    }};
}

fn public_cases<'a>(map: &Map) -> Vec<Case<'a>> {
    use Outcome::*;
    let partition = map.table(map.collection_named(HIDDEN).unwrap().id.features()).unwrap().partitions()[0].id.0;
    let other = || HIDDEN.to_string();
    macro_rules! by_name {
        ($($request:ident),*) => { [$(case(NoSuchName, with!($request, collection: HIDDEN))),*] };
    }
    macro_rules! plain {
        ($expected:expr => $($request:ident),*) => { [$(case($expected, with!($request))),*] };
    }
    let write = with!(WriteRequest, collection: HIDDEN).to_packet().unwrap();
    let mut cases = vec![
        case(NoSuchName, with!(JoinRequest, left: "towns", right: HIDDEN)),
        case(NoSuchName, with!(JoinRequest, left: HIDDEN, right: "towns")),
        case(NoSuchName, with!(WatchRequest, collection: "towns", zones: other())),
        case(NoSuchName, with!(AddHookRequest, name: "h", watch: with!(WatchRequest, collection: HIDDEN))),
        case(NoSuchName, with!(AddHookRequest, watch: with!(WatchRequest, collection: "towns", zones: other()))),
        case(NoSuchName, with!(DropHookRequest, name: HIDDEN)),
        case(NoSuchName, with!(MovePartitionRequest, partition: partition, to: "n1")),
        case(NoSuchName, with!(CancelQueryRequest, id: "1")),
        // On its list, absent, and one letter from the other's name.
        case(NoSuchName, with!(DropCollectionRequest, collection: "vaul")),
        case(NoSuchName, with!(CountRequest, collection: "vaul")),
        case(Forbidden, with!(CreateCollectionRequest, name: HIDDEN)),
        case(Forbidden, with!(CreateCollectionRequest, name: "fresh")),
        case(Forbidden, with!(AlterCollectionRequest, collection: "towns", name: "fresh".to_string())),
        case(Answered, with!(SqlRequest, sql: "SELECT * FROM information_schema.columns")),
        Case {
            path: v1::WriteRequest::STREAM_PATH,
            expected: NoSuchName,
            call: Box::new(move |peers, address| {
                let call = peers.relay(address, v1::WriteRequest::STREAM_PATH, write.clone());
                call.map(|reply| reply.map(|own| text(&own))).boxed_local()
            }),
        },
    ];
    cases.extend(by_name!(QueryRequest, CountRequest, AggregateRequest, GetRequest, HistoryRequest, WatchRequest));
    cases.extend(by_name!(WriteRequest, WriteIfRequest, UpdateRequest, DeleteRequest, AlterCollectionRequest));
    cases.extend(by_name!(DropCollectionRequest, UpdateCollectionRequest, ListPartitionsRequest, AdviseSizeRequest));
    cases.extend(by_name!(AddIndexRequest, ListIndexesRequest, DropIndexRequest));
    cases.extend(plain!(Answered => ListCollectionsRequest, StatusRequest, ListSettingsRequest, VerifyRequest));
    cases.extend(plain!(Answered => PlanBalanceRequest, AwaitBalanceRequest, ListHistoryRequest, ListHooksRequest));
    cases.extend(plain!(Answered => ListQueriesRequest));
    cases.extend(plain!(Forbidden => SetSettingRequest, RunBalanceRequest, UpdateNodeRequest, RemoveNodeRequest));
    cases.extend(plain!(Forbidden => PromoteNodeRequest, UpdateCoordinatorsRequest, RecoverRequest));
    cases.extend(plain!(Forbidden => AddTokenRequest, ListTokensRequest, DropTokenRequest));
    cases
}

/// What a client that had somehow got the whole map could send.
fn routing_cases<'a>(map: &Map) -> Vec<Case<'a>> {
    use Outcome::*;
    use internal::*;
    fn any<T: Default>() -> T {
        T::default()
    }
    let (hidden, towns) = (map.collection_named(HIDDEN).unwrap(), map.collection_named("towns").unwrap());
    let (version, collection, table) = (map.version, hidden.id, hidden.id.features());
    let seen = ReadContext { cluster: map.cluster, version, ..any() };
    let scope = || ReadScope { seen, table, ranges: vec![KeyRange::ALL], time: None };
    let side = |name: &str, collection: CollectionId| JoinSide { name: name.into(), collection, selection: any() };
    let pair = |right| JoinFragmentRequest {
        version,
        left: side("towns", towns.id),
        right,
        keys: RangeSet::all(),
        most: 10,
        condition: JoinCondition::Predicate(Predicate::Intersects),
        output: JoinOutput::Pairs,
        allow_partial: false,
        allow_stale: false,
        tile: None,
        time: None,
    };
    let draft = |name: &str| CollectionSpec::new(name, hidden.crs.clone(), hidden.layout.clone());
    let (selection, projection, attempt) = (any, any, any());
    let viewport = Viewport::Plane(Rect::new(-180.0, -90.0, 180.0, 90.0));
    let by_id = [
        case(
            NoSuchId,
            ScanRequest {
                scope: scope(),
                selection: selection(),
                projection: projection(),
                limit: None,
                nodes: 1,
                blocks: false,
            },
        ),
        case(NoSuchId, CountRequest { scope: scope(), selection: selection(), only_times: false, only_written: false }),
        case(
            NoSuchId,
            NearestRequest {
                scope: scope(),
                selection: selection(),
                projection: projection(),
                point: any(),
                room: 9,
                after: None,
                cut_off: None,
            },
        ),
        case(
            NoSuchId,
            SortRequest {
                scope: scope(),
                selection: selection(),
                projection: projection(),
                order: any(),
                room: 9,
                after: None,
            },
        ),
        case(NoSuchId, AggregateRequest { scope: scope(), selection: selection(), aggregation: any() }),
        case(NoSuchId, SampleRequest { scope: scope(), selection: selection(), fraction: 1.0 }),
        case(
            NoSuchId,
            RenderTileRequest { scope: scope(), selection: selection(), projection: projection(), viewport },
        ),
        case(NoSuchId, LocateRequest { version, collection, ids: vec![1.into()], marked: any(), with_features: true }),
        case(NoSuchId, LookupRequest { version, table, keys: any(), as_stored: false }),
        case(NoSuchId, GetVersionsRequest { version, collection, ids: vec![1.into()], with_features: true }),
        case(
            NoSuchId,
            WriteRequest {
                attempt,
                version,
                collection,
                altered: None,
                request: None,
                deletes: vec![1.into()],
                puts: any(),
            },
        ),
        case(
            NoSuchId,
            EditRequest {
                attempt,
                version,
                collection,
                targets: any(),
                guard: EditGuard::Present,
                patch: None,
                edit: None,
                request: None,
                records: any(),
            },
        ),
        case(NoSuchId, UploadRequest { version, table, range: None, indexed: any(), changes: any() }),
        case(
            NoSuchId,
            ReadChangesRequest {
                version,
                collection,
                partitions: any(),
                after: any(),
                at_least: any(),
                selection: selection(),
                id: None,
            },
        ),
        case(NoSuchId, LogSpanRequest { version: version.0, collection: collection.0, partitions: any() }),
        case(NoSuchId, AwaitChangesRequest { collection: collection.0, after: None }),
        case(NoSuchId, pair(side("towns", collection))),
        case(NoSuchName, pair(side(HIDDEN, towns.id))),
    ];
    let loading = [
        case(Answered, GetMapRequest::default()),
        case(Forbidden, OpenLoadRequest { draft: draft(HIDDEN), append_to: None }),
        case(NoSuchId, OpenLoadRequest { draft: draft("towns"), append_to: Some(collection) }),
        case(
            NoSuchId,
            OpenLoadRequest { draft: CollectionSpec { beside: Some(collection), ..draft("towns") }, append_to: None },
        ),
        case(NoSuchId, RenewLoadRequest { collection }),
        case(NoSuchId, AbandonLoadRequest { collection }),
        case(NoSuchId, PublishRequest::append(collection, towns.id, any(), any())),
        case(NoSuchId, PublishRequest::append(towns.id, collection, any(), any())),
        case(
            NoSuchId,
            AddFieldsRequest {
                collection,
                fields: any(),
                text_ids: true,
                id_column: None,
                times: any(),
                altered: None,
            },
        ),
    ];
    by_id.into_iter().chain(loading).collect()
}

fn judge(answer: &Result<String, ClusterError>) -> Option<Outcome> {
    match answer {
        Ok(replies) => (!replies.contains(HIDDEN)).then_some(Outcome::Answered),
        Err(error) if error.message.contains("did you mean") => None,
        Err(error) => match error.kind {
            ClusterErrorKind::NotFound if error.message.contains(" lists them") => Some(Outcome::NoSuchName),
            ClusterErrorKind::Stale(_) => Some(Outcome::NoSuchId),
            ClusterErrorKind::Forbidden => Some(Outcome::Forbidden),
            _ => None,
        },
    }
}

#[test]
fn no_method_shows_a_token_another_collection_and_each_has_a_case() {
    let cluster = Cluster::secured(2);
    cluster.file("towns.csv", scattered(2000));
    cluster.file("other.csv", format!("id,lon,lat,{HIDDEN}_field\n1,2,3,{HIDDEN}_value\n"));
    cluster.ok(&["load", HIDDEN, "other.csv", "--id", "id", "--keep-changes", "1h", "--index", "vault_field"]);
    cluster.ok(&["load", "towns", "towns.csv", "--id", "id", "--keep-changes", "1h", "--beside", HIDDEN]);
    cluster.set("hooks.allow", "127.0.0.1");
    let receiver = crate::support::Receiver::start(|_| 200);
    cluster.ok(&["hook", "add", HIDDEN, HIDDEN, &receiver.url]);
    cluster.ok(&["token", "add", "vault-team", "--role", "read", "--collection", HIDDEN]);
    let secret =
        cluster.ok(&["token", "add", "team", "--role", "admin", "--collection", "towns", "--collection", "vaul"]);
    cluster.set("balance.enabled", "false");
    let partition = cluster.partitions(HIDDEN).remove(0);
    let target = if partition["nodes"][0] == "n1" { "n2" } else { "n1" };
    cluster.ok(&["balance", "move", &partition["id"].to_string(), target]);

    // It even has a daemon's certificate.
    let file = |name| Path::new(cluster.variable(name).unwrap());
    let tls = || Tls::daemon(file("MEANDER_TLS_CA"), file("MEANDER_TLS_CERT"), file("MEANDER_TLS_KEY")).ok();
    let [team, admin] =
        [secret.trim(), "admin-secret"].map(|token| Peers::new(Access::new(Some(token), tls()).unwrap()));
    let whole = cluster.runtime.block_on(admin.call(cluster.address("c1"), &internal::GetMapRequest::default()));
    let map = Map::default().updated(whole.unwrap().update).unwrap();
    let cases = Vec::from_iter(public_cases(&map).into_iter().chain(routing_cases(&map)));
    let before = cluster.ok(&["query", HIDDEN]);

    for daemon in ["c1", "n1"] {
        let (address, served) = (cluster.address(daemon), routes(&cluster, daemon));
        let (closed, open): (Vec<_>, Vec<_>) =
            served.iter().filter(|(path, _)| path.starts_with("/meander.")).partition(|(_, role)| *role == "member");
        let walked = BTreeSet::from_iter(cases.iter().map(|case| case.path));
        let unwalked = Vec::from_iter(open.iter().filter(|(path, _)| !walked.contains(path.as_str())));
        assert!(unwalked.is_empty(), "these need a case here: {unwalked:?}");
        let calls = cases.iter().filter(|case| served.contains_key(case.path)).map(|case| async {
            let answer = tokio::time::timeout(Duration::from_secs(60), (case.call)(&team, address)).await.unwrap();
            assert_eq!(judge(&answer), Some(case.expected), "{daemon} {}: {answer:?}", case.path);
        });
        assert!(cluster.runtime.block_on(join_all(calls)).len() > 30);
        for (path, _) in closed {
            let refusal = cluster.runtime.block_on(team.relay(address, path.clone().leak(), Default::default()));
            assert_eq!(refusal.unwrap_err().kind, ClusterErrorKind::Forbidden, "{path}");
        }
    }
    // The listings do have something to hide.
    let listings = cases.iter().filter(|case| case.expected == Outcome::Answered);
    let shown = listings
        .filter(|case| cluster.runtime.block_on((case.call)(&admin, cluster.address("n1"))).unwrap().contains(HIDDEN));
    let shown = BTreeSet::from_iter(shown.map(|case| case.path.rsplit('/').next().unwrap()));
    assert!(shown.is_superset(&["Execute", "ListCollections", "Status", "ListHistory", "ListHooks", "GetMap"].into()));
    // Nor does it reach the other collection through the id of a request, or through the nodes' clocks.
    for (peers, collection) in [(&admin, HIDDEN), (&team, "towns")] {
        let retention = v1::Retention { keep_changes_seconds: Some(60.0), expire_after_seconds: None };
        let alter = with!(AlterCollectionRequest, collection: collection, request_id: 1, retention: retention);
        cluster.runtime.block_on(peers.call(cluster.address("n1"), &alter)).unwrap();
    }
    let kept = [0, 1].map(|at| cluster.json(&["collections"])[at]["keep_changes_seconds"].clone());
    assert!(kept[0] == kept[1] && kept[0].to_string().contains("60"), "{kept:?}");
    let (table, time) =
        (map.collection_named("towns").unwrap().id.features(), Position { version: 1, micros: 1 << 55 });
    let seen = ReadContext { cluster: map.cluster, version: map.version, ..Default::default() };
    let scope = internal::ReadScope { seen, table, ranges: Vec::new(), time: Some(time) };
    let count = internal::CountRequest { scope, selection: Default::default(), only_times: false, only_written: false };
    let refusal = cluster.runtime.block_on(team.call(cluster.address("n1"), &count)).unwrap_err();
    assert!(refusal.message.contains("no clock"), "{refusal}");

    assert_eq!(cluster.ok(&["query", HIDDEN]), before);
    let refusals = json_lines(&cluster.log("n1")).into_iter().filter(|line| line["message"] == "refused");
    let reasons =
        Vec::from_iter(refusals.filter(|line| line["token"] == "team").map(|line| line["reason"].to_string()));
    assert!(reasons.len() > 30 && reasons.iter().any(|reason| reason.contains("by its id")), "{reasons:?}");
}
