//! PostgreSQL's wire protocol, in front of the SQL engine. `docs/internals/postgres.md` is the guide.
//!
//! pgwire reads and writes the messages. What a session does with them is here: logging in, prepared statements and
//! cursors, COPY, and what stands in for transactions.

mod cancel;
mod connection;
mod copy;
mod error;
mod login;
mod portal;
mod session;
mod transaction;
mod values;

use std::sync::Arc;

use futures::FutureExt;
use meander_rpc::{ForCaller, SessionHandler};
use meander_sql::Engine;

use self::cancel::CancelKeys;
use self::connection::Connection;
use self::login::Login;
use self::session::Session;

/// What serves a node's PostgreSQL port.
pub fn handler(engine: Engine) -> SessionHandler {
    let keys = Arc::new(CancelKeys::default());
    Arc::new(move |socket, admission| {
        let (engine, keys) = (engine.clone(), keys.clone());
        let serve = async move {
            let login = login::accept(Connection::new(socket, admission), &keys);
            if let Ok(Some((connection, Login { identity, caller, key }))) =
                tokio::time::timeout(meander_rpc::HANDSHAKE_TIMEOUT, login).await
            {
                Session::new(engine.for_caller(&identity), connection, caller, key).serve().await;
            }
        };
        serve.boxed()
    })
}
