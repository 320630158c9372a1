//! Adding, listing and dropping named tokens.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use meander_catalog::ClusterError;
use meander_wire::v1;

use crate::{Error, Router};

/// What a token may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

#[doc(hidden)]
impl From<Role> for meander_catalog::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Read => Self::Read,
            Role::Write => Self::Write,
            Role::Admin => Self::Admin,
        }
    }
}

impl FromStr for Role {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = [Self::Read, Self::Write, Self::Admin].into_iter().find(|role| role.name() == name);
        found.ok_or_else(|| ClusterError::invalid(format!("a role is read, write or admin, not {name:?}")).into())
    }
}

/// A named token. Its secret is not kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TokenInfo {
    pub name: String,
    pub role: Role,
    /// The only collections that exist for it. Empty: all of them.
    pub collections: Vec<String>,
    pub added: SystemTime,
}

impl TokenInfo {
    #[doc(hidden)]
    pub fn to_json(&self) -> serde_json::Value {
        let added = humantime::format_rfc3339_seconds(self.added).to_string();
        serde_json::json!({"name": self.name, "role": self.role.name(), "collections": self.collections, "added": added})
    }
}

impl Router {
    /// Gives the secret.
    pub async fn add_token(&self, name: &str, role: Role, collections: Vec<String>) -> Result<String, Error> {
        let (name, role, secret) = (name.into(), role.name().into(), Some(meander_rpc::new_token_secret()));
        Ok(self.cluster.call_leader(&v1::AddTokenRequest { name, role, collections, secret }).await?.secret)
    }

    pub async fn tokens(&self) -> Result<Vec<TokenInfo>, Error> {
        let info = |v1::Token { name, role, collections, added_ms }| {
            let added = SystemTime::UNIX_EPOCH + Duration::from_millis(added_ms);
            Ok(TokenInfo { name, role: role.parse()?, collections, added })
        };
        self.cluster.call_leader(&v1::ListTokensRequest {}).await?.tokens.into_iter().map(info).collect()
    }

    pub async fn drop_token(&self, name: &str) -> Result<(), Error> {
        self.cluster.call_leader(&v1::DropTokenRequest { name: name.into() }).await?;
        Ok(())
    }
}
