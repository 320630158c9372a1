//! A cluster of child processes on this machine. They stop when their parent does, however it ends.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use futures::future::{join_all, select_all};
use meander_catalog::ClusterErrorKind;
use meander_client::Client;
use meander_wire::v1::StatusRequest;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStdin, Command};

use crate::args::target::Target;
use crate::commands::daemons::{LISTENING, SERVING, SERVING_POSTGRES};
use crate::output;

const START: Duration = Duration::from_secs(60);
const STOP: Duration = Duration::from_secs(3);

pub struct LocalCluster {
    folder: PathBuf,
    /// Its one address is the coordinator's.
    pub target: Target,
    /// Whether they may listen beyond loopback.
    pub insecure: bool,
    /// The URL of the console, once a node serves it.
    pub console: Option<String>,
    /// The address of PostgreSQL's protocol, likewise.
    pub postgres: Option<String>,
    /// The coordinator, then the nodes.
    daemons: Vec<Daemon>,
}

/// Where a node is to listen, besides for gRPC.
#[derive(Default)]
pub struct PublicPorts {
    pub http: Option<String>,
    pub postgres: Option<String>,
}

pub struct Daemon {
    pub name: String,
    pub address: String,
    child: Child,
    /// Closing it stops the daemon.
    stdin: Option<ChildStdin>,
    log: PathBuf,
}

impl LocalCluster {
    pub fn new(folder: &Path, token: Option<String>) -> Self {
        Self {
            folder: folder.into(),
            target: Target { token, ..Target::default() },
            insecure: false,
            console: None,
            postgres: None,
            daemons: Vec::new(),
        }
    }

    pub async fn start_coordinator(&mut self, listen: &str) -> anyhow::Result<()> {
        let address = self.spawn("coordinator", &["coordinator", "--listen", listen], &PublicPorts::default()).await?;
        self.target.cluster = vec![address];
        Ok(())
    }

    pub async fn start_node(&mut self, listen: &str, ports: &PublicPorts) -> anyhow::Result<()> {
        let (name, join) = (format!("n{}", self.daemons.len()), self.target.cluster.join(","));
        self.spawn(&name, &["node", "--listen", listen, "--name", &name, "--join", &join], ports).await.map(drop)
    }

    pub fn nodes(&self) -> &[Daemon] {
        self.daemons.get(1..).unwrap_or_default()
    }

    async fn spawn(
        &mut self,
        name: &str,
        arguments: &[&str],
        PublicPorts { http, postgres }: &PublicPorts,
    ) -> anyhow::Result<String> {
        let log = self.folder.join(format!("{name}.log"));
        let file = std::fs::create_dir_all(&self.folder)
            .and_then(|()| std::fs::File::options().create(true).append(true).open(&log));
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments).arg("--attached").arg("--data").arg(self.folder.join(name));
        command.args(postgres.iter().flat_map(|own| ["--postgres", own]));
        command.args(http.iter().flat_map(|http| ["--http", http])).args(self.insecure.then_some("--insecure"));
        // What the environment says of some other daemon is not meant for these.
        let is_foreign = |name: &str| name.starts_with("MEANDER_") && !name.starts_with("MEANDER_LOG");
        std::env::vars_os()
            .filter(|(name, _)| name.to_str().is_some_and(is_foreign))
            .for_each(|(name, _)| _ = command.env_remove(name));
        command.envs(self.target.token.iter().map(|token| ("MEANDER_TOKEN", token)));
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(file.with_context(|| format!("cannot write {}", log.display()))?);
        // In a group of its own, it is not sent the terminal's Ctrl-C, and stops in its turn.
        let mut child = command.process_group(0).kill_on_drop(true).spawn().context("cannot start a daemon")?;
        let (stdin, stdout) = (child.stdin.take(), child.stdout.take().context("a daemon has no stdout")?);
        let mut daemon = Daemon { name: name.into(), address: String::new(), child, stdin, log };
        let mut lines = BufReader::new(stdout).lines();
        match lines.next_line().await?.as_deref().and_then(|line| line.strip_prefix(LISTENING)) {
            Some(address) => daemon.address = address.into(),
            None => return Err(daemon.ended().await),
        }
        if http.is_some() {
            let url = lines.next_line().await?;
            self.console = url.as_deref().and_then(|line| Some(format!("{}/console", line.strip_prefix(SERVING)?)));
        }
        if postgres.is_some() {
            self.postgres = lines.next_line().await?.and_then(|line| Some(line.strip_prefix(SERVING_POSTGRES)?.into()));
        }
        let address = daemon.address.clone();
        self.daemons.push(daemon);
        Ok(address)
    }

    /// Connects once every node is up, or is waiting for the operator, who is then told why.
    pub async fn connect(&mut self) -> anyhow::Result<Client> {
        let (target, started) = (self.target.clone(), Instant::now());
        let addresses: Vec<String> = self.nodes().iter().map(|node| node.address.clone()).collect();
        let all_up = async {
            let client = target.connect().await?;
            loop {
                let status = match client.cluster().call_leader(&StatusRequest {}).await {
                    Err(error) if error.kind == ClusterErrorKind::Damaged => {
                        output::notice(error);
                        return Ok(client);
                    }
                    status => status?,
                };
                let is_up =
                    |address: &String| status.nodes.iter().any(|node| node.address == *address && node.state != "down");
                let missing = addresses.iter().filter(|address| !is_up(address)).count();
                if missing == 0 && !status.needs_recovery {
                    client.cluster().refresh(Default::default(), None).await?;
                    return Ok(client);
                }
                if status.needs_recovery || missing <= status.nodes.iter().filter(|node| node.refusal.is_some()).count()
                {
                    status.notes.iter().for_each(output::notice);
                    return Ok(client);
                }
                if started.elapsed() > START {
                    bail!("the nodes did not join within {START:?}");
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            client = all_up => client,
            error = self.failure() => Err(error),
        }
    }

    /// Ends when a daemon does.
    pub async fn failure(&mut self) -> anyhow::Error {
        select_all(self.daemons.iter_mut().map(|daemon| Box::pin(daemon.ended()))).await.0
    }

    /// The nodes go first, while there is a coordinator to tell.
    pub async fn stop(mut self) {
        let nodes = self.daemons.split_off(self.daemons.len().min(1));
        for daemons in [nodes, self.daemons] {
            join_all(daemons.into_iter().map(Daemon::stop)).await;
        }
    }
}

impl Daemon {
    async fn ended(&mut self) -> anyhow::Error {
        let status = self.child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string());
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        let cause = log.lines().rev().take(2).find_map(|line| line.strip_prefix("error: "));
        anyhow::anyhow!("{} stopped: {}", self.name, cause.unwrap_or(&status))
    }

    async fn stop(mut self) {
        self.stdin.take();
        if tokio::time::timeout(STOP, self.child.wait()).await.is_err() {
            self.child.kill().await.ok();
        }
    }
}
