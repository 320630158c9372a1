//! Breaks things at random, several at once, and mends each after a while.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use meander_catalog::Version;
use meander_router::Router;
use meander_wire::v1;
use tokio::time::sleep;

use crate::determinism::{chance, choose, elapsed, millis, random};
use crate::machine::{Machine, Process};
use crate::scenario::Fault;
use crate::world::World;
use crate::{network, settle};

/// The milliseconds of a fault that outlasts a lease and the failover after it.
const LONG: std::ops::Range<u64> = 7000..14_000;

/// Returns when the last fault has been mended.
pub async fn run(world: &World, router: &Router) {
    let (injector, end) = (Injector { world, router }, elapsed() + world.scenario.duration);
    let mut active = FuturesUnordered::new();
    while elapsed() < end {
        let fault = *choose(&world.scenario.faults);
        if matches!(fault, Fault::LostDisk | Fault::OldDirectory) {
            // Together with another fault these can take the last copy of a write, which no promise covers.
            while active.next().await.is_some() {}
            injector.inject(fault).await;
        } else {
            active.push(injector.inject(fault));
        }
        let mut gap = std::pin::pin!(sleep(millis(200..4000)));
        while tokio::select! { () = &mut gap => false, Some(()) = active.next() => true } {}
    }
    while active.next().await.is_some() {}
}

/// How long a fault lasts: a moment, about as long as a lease, or long enough for a failover.
fn span() -> Duration {
    millis(choose(&[50..1500, 3000..7000, LONG]).clone())
}

struct Injector<'a> {
    world: &'a World,
    router: &'a Router,
}

impl Injector<'_> {
    async fn inject(&self, fault: Fault) {
        let World { coordinators, nodes, scenario, .. } = self.world;
        let daemons: Vec<_> = self.world.daemons().cloned().collect();
        match fault {
            Fault::CutLink | Fault::LateLink => {
                let all: Vec<_> = self.world.machines().collect();
                let (one, other) = (choose(&daemons).name, choose(&all).name);
                match fault {
                    _ if one == other => {}
                    Fault::CutLink => cut(one, &[other]).await,
                    _ => delay(one, other).await,
                }
            }
            Fault::Isolation => {
                let (one, others) = (choose(&daemons).name, if chance(0.5) { coordinators } else { &daemons });
                cut(one, &others.iter().map(|own| own.name).filter(|name| *name != one).collect::<Vec<_>>()).await;
            }
            Fault::Split => {
                let side = [choose(&nodes[..scenario.nodes]).name, self.world.clients[0].name];
                let rest = self.world.machines().map(|own| own.name).filter(|name| !side.contains(name));
                let links = rest.flat_map(|other| side.map(|own| [(own, other), (other, own)])).flatten();
                cut_links(links.collect(), millis(LONG)).await;
            }
            Fault::Failover => with_one(nodes, async |machine| fail_over(machine, &daemons).await).await,
            Fault::Pause => with_one(&self.world.machines().cloned().collect::<Vec<_>>(), pause).await,
            Fault::Restart => with_one(&daemons, restart).await,
            Fault::PowerLoss => with_one(&daemons, lose_power_again_and_again).await,
            Fault::PowerLossEverywhere => {
                let everywhere = daemons.iter().map(std::slice::from_ref);
                futures::future::join_all(
                    everywhere.map(|one| with_one(one, async |own| lose_power(own, 0, span()).await)),
                )
                .await;
            }
            Fault::FullDisk => with_one(nodes, fill_disk).await,
            Fault::SlowDisk => slow_disk(choose(&daemons).as_ref()).await,
            Fault::LostDisk | Fault::OldDirectory if scenario.replicas == 1 => {}
            Fault::LostDisk => with_one(nodes, async |machine| self.replace_directory(machine, None).await).await,
            Fault::OldDirectory => {
                let spared = if coordinators.len() > 1 { &daemons } else { nodes };
                with_one(spared, async |machine| self.put_back(machine).await).await;
            }
            Fault::Join => {
                let newcomer = &nodes[scenario.nodes];
                if newcomer.is_down() && !newcomer.state().is_claimed {
                    tracing::info!("FAULT {} joins", newcomer.name);
                    match scenario.faults.contains(&Fault::FullDisk) {
                        true => join_with_full_disk(newcomer, coordinators).await,
                        false => start(newcomer).await,
                    }
                }
            }
            Fault::Drain => self.drain(choose(&nodes[..scenario.nodes]).name).await,
            Fault::Move => self.move_partition().await,
        }
    }

    /// A snapshot is taken while the daemon is down, and put back some seconds later.
    async fn put_back(&self, machine: &Machine) {
        let snapshot = PathBuf::from(format!("snapshot-{}", elapsed().as_millis()));
        tracing::info!("FAULT {} is killed, and its directory is copied", machine.name);
        machine.state().kill();
        await_down(machine).await;
        machine.state().disk.copy_to(&snapshot);
        start(machine).await;
        sleep(millis(500..5000)).await;
        self.replace_directory(machine, Some(snapshot)).await;
    }

    async fn replace_directory(&self, machine: &Machine, snapshot: Option<PathBuf>) {
        // What was just restarted takes a moment to be missed.
        sleep(Duration::from_secs(1)).await;
        settle::await_redundancy(self.world, self.router).await;
        tracing::info!("FAULT {} is killed, and its directory is replaced by {snapshot:?}", machine.name);
        machine.state().kill();
        await_down(machine).await;
        machine.state().disk.replace(snapshot.as_deref());
        sleep(span()).await;
        start(machine).await;
        sleep(Duration::from_secs(1)).await;
        settle::await_redundancy(self.world, self.router).await;
    }

    async fn drain(&self, name: &str) {
        let set = async |drained| {
            let request = v1::UpdateNodeRequest { name: name.into(), weight: None, drained: Some(drained) };
            let outcome = self.router.cluster().call_leader(&request).await;
            tracing::info!("FAULT {name} is drained: {drained}: {outcome:?}");
            outcome.is_ok()
        };
        set(true).await;
        sleep(span()).await;
        while !set(false).await {
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn move_partition(&self) {
        let cluster = self.router.cluster();
        cluster.refresh(Version(0), None).await.ok();
        let map = cluster.map();
        let features: Vec<_> = map.partitions().filter(|(table, _)| !table.is_directory()).collect();
        let (partition, nodes) = (choose(&features).1, Vec::from_iter(map.nodes()));
        let (from, to) = (Some(map.node_name(*choose(&partition.nodes)).into()), choose(&nodes).name.clone());
        let request = v1::MovePartitionRequest { partition: partition.id.0, to, from };
        tracing::info!("FAULT {request:?}");
        // It may well be refused, or be undone by another fault.
        cluster.try_leader(&request, Duration::from_secs(5)).await.ok();
    }
}

/// Does something to one of the processes, unless another fault has that one.
async fn with_one(machines: &[Arc<Machine>], fault: impl AsyncFnOnce(&Machine)) {
    let machine = choose(machines);
    if machine.is_running() && !std::mem::replace(&mut machine.state().is_claimed, true) {
        fault(machine).await;
        machine.state().is_claimed = false;
    }
}

async fn cut(one: &str, others: &[&str]) {
    let (outward, inward) = *choose(&[(true, true), (true, true), (true, false), (false, true)]);
    let both_ways = others.iter().flat_map(|other| [outward.then_some((one, *other)), inward.then_some((*other, one))]);
    cut_links(both_ways.flatten().collect(), span()).await;
}

async fn cut_links(links: Vec<(&str, &str)>, span: Duration) {
    tracing::info!("FAULT these links are cut: {links:?}");
    links.iter().for_each(|(from, to)| network::cut(from, to));
    sleep(span).await;
    tracing::info!("FAULT these links are repaired: {links:?}");
    links.iter().for_each(|(from, to)| network::repair(from, to));
}

async fn fail_over(machine: &Machine, daemons: &[Arc<Machine>]) {
    let others = daemons.iter().map(|other| other.name).filter(|name| *name != machine.name);
    cut_links(others.map(|other| (machine.name, other)).collect(), millis(100..1500)).await;
    lose_power(machine, 0, millis(LONG)).await;
}

async fn delay(one: &str, other: &str) {
    tracing::info!("FAULT messages between {one} and {other} are held up");
    turmoil::hold(one, other);
    sleep(span()).await;
    tracing::info!("FAULT messages between {one} and {other} arrive");
    turmoil::release(one, other);
}

async fn pause(machine: &Machine) {
    tracing::info!("FAULT {} is paused", machine.name);
    machine.state().process = Process::Paused;
    sleep(span()).await;
    tracing::info!("FAULT {} goes on", machine.name);
    machine.state().resume();
}

async fn restart(machine: &Machine) {
    if chance(0.3) {
        tracing::info!("FAULT {} is asked to stop", machine.name);
        machine.terminate.notify_one();
    } else {
        tracing::info!("FAULT {} is killed", machine.name);
        machine.state().kill();
    }
    await_down(machine).await;
    sleep(span()).await;
    start(machine).await;
}

/// With `syncs` above 0 the power fails in the middle of some work, just before what it wrote would be durable.
async fn lose_power(machine: &Machine, syncs: u32, outage: Duration) {
    if syncs > 0 {
        machine.state().syncs_before_power_loss = Some(syncs - 1);
        tokio::time::timeout(Duration::from_secs(2), await_down(machine)).await.ok();
    }
    tracing::info!("FAULT {} has lost power", machine.name);
    machine.state().lose_power();
    await_down(machine).await;
    sleep(outage).await;
    start(machine).await;
}

/// A later loss may fall in the recovery from an earlier one.
async fn lose_power_again_and_again(machine: &Machine) {
    for _ in 0..random(0..4) {
        lose_power(machine, random(0..40), millis(0..300)).await;
    }
    lose_power(machine, random(0..40), span()).await;
}

/// Down to less than the store's headroom, or to the last byte.
async fn fill_disk(machine: &Machine) {
    let free = *choose(&[0, 100 << 20]);
    tracing::info!("FAULT {} has {free} bytes free", machine.name);
    machine.state().free_bytes = Some(free);
    sleep(span()).await;
    tracing::info!("FAULT {} has room again", machine.name);
    machine.state().free_bytes = None;
}

/// The disk fills after the node has made its directory, and before a coordinator has let it in.
async fn join_with_full_disk(newcomer: &Arc<Machine>, coordinators: &[Arc<Machine>]) {
    let links = coordinators.iter().map(|other| (newcomer.name, other.name)).collect();
    let fill = async {
        start(newcomer).await;
        sleep(Duration::from_secs(1)).await;
        with_one(std::slice::from_ref(newcomer), fill_disk).await;
    };
    tokio::join!(cut_links(links, Duration::from_millis(1200)), fill);
}

async fn slow_disk(machine: &Machine) {
    tracing::info!("FAULT {} has a slow disk", machine.name);
    machine.state().is_disk_slow = true;
    sleep(span()).await;
    machine.state().is_disk_slow = false;
}

async fn await_down(machine: &Machine) {
    while !machine.is_down() {
        sleep(Duration::from_millis(5)).await;
    }
}

async fn start(machine: &Machine) {
    tracing::info!("FAULT {} starts", machine.name);
    machine.state().process = Process::Starting;
    while !machine.is_running() {
        sleep(Duration::from_millis(5)).await;
    }
}
