//! Adding, listing and dropping named tokens.

use std::sync::Arc;

use meander_catalog::{ClusterError, Command, Token, TokenChange};
use meander_router::Role;
use meander_rpc::{new_token_secret, token_hash};
use meander_wire::v1;

use crate::leader::state::LeaderState;

pub async fn add(leader: Arc<LeaderState>, request: v1::AddTokenRequest) -> Result<v1::AddTokenResponse, ClusterError> {
    let v1::AddTokenRequest { name, role, collections, secret } = request;
    if !leader.peers.has_token() {
        return Err(ClusterError::conflict(
            "this cluster asks nobody for a token, so a named one would restrict nobody: start every daemon with --token",
        ));
    }
    let role = role.parse::<Role>()?.into();
    let secret = secret.unwrap_or_else(new_token_secret);
    let unfit = || ClusterError::invalid("a token's secret is mdr_ and 64 random hexadecimal digits");
    let hash = token_hash(secret.as_bytes()).ok_or_else(unfit)?;
    let collections = (!collections.is_empty()).then(|| collections.into_iter().collect());
    let token = Token { name, role, collections, added: meander_runtime::unix_micros() / 1000 };
    leader.require_upgrade("a named token").await?;
    leader.announce(Command::Tokens(TokenChange::Add { hash, token })).await?;
    Ok(v1::AddTokenResponse { secret })
}

pub async fn list(leader: Arc<LeaderState>, _: v1::ListTokensRequest) -> Result<v1::ListTokensResponse, ClusterError> {
    let describe = |token: &Arc<Token>| v1::Token {
        name: token.name.clone(),
        role: token.role.to_string(),
        collections: token.collections.iter().flatten().cloned().collect(),
        added_ms: token.added,
    };
    let mut tokens = Vec::from_iter(leader.catalog().map.roster.tokens.values().map(describe));
    tokens.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(v1::ListTokensResponse { tokens })
}

pub async fn drop(
    leader: Arc<LeaderState>,
    v1::DropTokenRequest { name }: v1::DropTokenRequest,
) -> Result<v1::DropTokenResponse, ClusterError> {
    leader.announce(Command::Tokens(TokenChange::Drop { name })).await.map(|_| v1::DropTokenResponse {})
}
