//! Sets the machines up under turmoil, and runs one scenario from start to end.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use meander_catalog::Version;
use meander_router::{Cluster, Router};
use meander_rpc::{Access, Peers, Ports};
use meander_runtime::simulation::run_on;
use meander_wire::v1;
use tokio::time::sleep;
use turmoil::Sim;

use crate::determinism::{self, millis, random};
use crate::machine::{Machine, Process};
use crate::network::{self, address};
use crate::scenario::Scenario;
use crate::workloads::{self, Workload};
use crate::{faults, settle, trace};

/// One step of the simulation, and the least that a message takes.
const TICK: Duration = Duration::from_millis(5);
/// The calls that each client has under way at once.
const CALLS: usize = 3;

pub struct World {
    pub scenario: Scenario,
    pub coordinators: Vec<Arc<Machine>>,
    /// The last is down until it joins.
    pub nodes: Vec<Arc<Machine>>,
    pub clients: Vec<Arc<Machine>>,
    workload: Box<dyn Workload>,
    is_working: Cell<bool>,
    calls_under_way: Cell<usize>,
}

pub fn run(seed: u64) {
    trace::start();
    let scenario = Scenario::draw();
    tracing::info!("seed {seed}: {scenario:?}");
    let mut sim = turmoil::Builder::new()
        .rng_seed(random(0..=u64::MAX))
        .enable_random_order()
        .tick_duration(TICK)
        .max_message_latency(scenario.latency)
        .simulation_duration(Duration::from_secs(900))
        .tcp_capacity(4096)
        .ephemeral_ports(8000..=65535)
        .build();
    let machines = |prefix: &str, count: usize| -> Vec<_> {
        (1..=count).map(|number| Machine::new(format!("{prefix}{number}"), scenario.has_bad_clocks)).collect()
    };
    let world = Rc::new(World {
        coordinators: machines("c", scenario.coordinators),
        nodes: machines("n", scenario.nodes + 1),
        clients: machines("client", scenario.clients),
        scenario,
        workload: workloads::of_seed(seed),
        is_working: Cell::new(false),
        calls_under_way: Cell::new(0),
    });
    for machine in world.daemons() {
        let (world, machine) = (world.clone(), machine.clone());
        sim.host(machine.name, move || run_on(machine.clone(), daemon(world.clone(), machine.clone())));
    }
    for (number, machine) in world.clients.iter().cloned().enumerate() {
        let world = world.clone();
        sim.host(machine.name, move || run_on(machine.clone(), client(world.clone(), number)));
    }
    let operator = Machine::new("operator".into(), false);
    operator.state().resume();
    sim.client(operator.name, run_on(operator, operate(world.clone())));
    while !sim.step().unwrap() {
        determinism::set_elapsed(sim.elapsed());
        world.machines().for_each(|machine| start_or_take_down(&mut sim, &world, machine));
    }
    tracing::info!("every check has passed");
    // Taking the daemons down in order would show nothing.
    std::process::exit(0);
}

impl World {
    pub fn daemons(&self) -> impl Iterator<Item = &Arc<Machine>> {
        self.coordinators.iter().chain(&self.nodes)
    }

    pub fn machines(&self) -> impl Iterator<Item = &Arc<Machine>> {
        self.daemons().chain(&self.clients)
    }

    fn coordinator_addresses(&self) -> Vec<String> {
        self.coordinators.iter().map(|machine| address(machine.name)).collect()
    }

    async fn connect(&self) -> Router {
        loop {
            match Cluster::connect(Peers::new(Access::default()), self.coordinator_addresses()).await {
                Ok(cluster) => return Router::new(Arc::new(cluster)),
                Err(error) => assert!(error.is_retryable(), "cannot connect: {error}"),
            }
        }
    }
}

/// turmoil can do these only between its steps.
fn start_or_take_down(sim: &mut Sim<'_>, world: &World, machine: &Machine) {
    let mut state = machine.state();
    match std::mem::replace(&mut state.process, Process::Down) {
        Process::Starting => {
            state.resume();
            drop(state);
            network::set_refusing(machine.name, false);
            sim.bounce(machine.name);
        }
        Process::Killed => {
            drop(state);
            sim.crash(machine.name);
            network::set_refusing(machine.name, true);
        }
        Process::LostPower(since, image) if sim.elapsed() > since + world.scenario.latency => {
            drop(state);
            // It closes no connection, and refuses none.
            let others = || world.machines().map(|other| other.name).filter(|name| *name != machine.name);
            others().for_each(|other| sim.partition_oneway(machine.name, other));
            sim.crash(machine.name);
            others().for_each(|other| sim.repair_oneway(machine.name, other));
            machine.state().disk.restore(image);
        }
        unchanged => state.process = unchanged,
    }
}

async fn daemon(world: Rc<World>, machine: Arc<Machine>) -> turmoil::Result {
    let (name, coordinators) = (machine.name, world.coordinator_addresses());
    let listen = format!("0.0.0.0:{}", network::PORT);
    let ports = Ports { listen, advertise: Some(address(name)), insecure: true, ..Ports::default() };
    let (data, stop) = (name.into(), machine.terminate.notified());
    let outcome = if world.coordinators.iter().any(|own| own.name == name) {
        let peers = if coordinators.len() > 1 { coordinators } else { Vec::new() };
        meander_coordinator::run(meander_coordinator::Config { data, ports, peers }, |_| {}, stop).await
    } else {
        let config = meander_node::Config {
            data,
            ports,
            postgres: None,
            join: coordinators,
            name: Some(name.into()),
            weight: None,
            zone: None,
        };
        meander_node::run(config, |_| {}, stop).await
    };
    if let Err(error) = outcome {
        assert!(!machine.is_running(), "{name} has exited: {error}");
    }
    machine.state().kill();
    // turmoil would leave the other tasks of a host whose main one has ended.
    std::future::pending().await
}

async fn client(world: Rc<World>, number: usize) -> turmoil::Result {
    world.calls_under_way.update(|calls| calls + CALLS);
    let router = world.connect().await;
    let work = async |_| {
        while world.is_working.get() {
            world.workload.call(number, &router).await;
            sleep(millis(0..500)).await;
        }
        world.calls_under_way.update(|calls| calls - 1);
    };
    futures::future::join_all((0..CALLS).map(work)).await;
    std::future::pending().await
}

/// The operator's own machine and links never fail.
async fn operate(world: Rc<World>) -> turmoil::Result {
    let scenario = &world.scenario;
    let start = |machine: &Arc<Machine>| machine.state().process = Process::Starting;
    world.coordinators.iter().chain(&world.nodes[..scenario.nodes]).for_each(start);
    let router = world.connect().await;
    settle::await_nodes(&router, scenario.nodes).await;
    while !router.cluster().map().roster.has_commit_times {
        sleep(Duration::from_millis(50)).await;
        router.cluster().refresh(Version(0), None).await?;
    }
    let grace = format!("{}s", scenario.grace.as_secs());
    let replicas = scenario.replicas.to_string();
    for (key, value) in [("balance.floor", "1KiB"), ("replicas.grace", &grace), ("replicas.default", &replicas)] {
        let request = v1::SetSettingRequest { key: key.into(), value: value.into() };
        router.cluster().call_leader(&request).await?;
    }
    world.workload.prepare(&router).await;

    world.is_working.set(true);
    world.clients.iter().for_each(start);
    faults::run(&world, &router).await;
    tracing::info!("the faults have stopped");
    world.is_working.set(false);
    while world.calls_under_way.get() > 0 {
        sleep(Duration::from_millis(50)).await;
    }

    settle::check(&world, &router).await;
    world.workload.check(&router).await;
    for own in router.cluster().map().published().filter(|own| own.is_unwritten) {
        let count = router.count(&meander_router::Query::new(&own.name)).await?.features;
        assert_eq!(count, 0, "{} has features, and a load may still take its place", own.name);
    }
    Ok(())
}
