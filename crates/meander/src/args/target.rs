//! The flags that say which cluster to call, and as whom.

use std::path::PathBuf;

use meander_client::{Client, ErrorKind, Options};

use super::parse;

/// Which cluster, and as whom.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Everywhere")]
pub struct Target {
    /// Any coordinators or nodes of the cluster
    #[arg(long, global = true, env = "MEANDER_CLUSTER", default_value = "127.0.0.1:7400", value_name = "ADDR", value_delimiter = ',', value_parser = parse::address)]
    pub cluster: Vec<String>,
    /// The token to present; a daemon also demands it, as the administrator's
    #[arg(long, global = true, env = "MEANDER_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    pub token: Option<String>,
    /// Use TLS, and trust the authority whose certificate is in this file
    #[arg(long, global = true, env = "MEANDER_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

impl Target {
    pub async fn connect(&self) -> anyhow::Result<Client> {
        let options = self.token.iter().fold(Options::default(), Options::token);
        let advice = "Start one with `meander local`, or give its gRPC address with --cluster or MEANDER_CLUSTER.";
        Client::connect(&self.cluster, self.tls_ca.iter().fold(options, Options::tls_ca)).await.map_err(|error| {
            match error.kind() {
                ErrorKind::Unavailable => anyhow::anyhow!("{error}. {advice}"),
                _ => error.into(),
            }
        })
    }
}
