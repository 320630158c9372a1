//! gRPC as Meander uses it: [`Routes`] to serve methods and [`Peers`] to call them, with TLS, roles and limits.
//!
//! On the wire every method is a stream of messages each way, so both sides are written once, for bytes, and the
//! types of the `wire` crate are put on at the edge. Errors become gRPC and HTTP codes here and nowhere else.

mod auth;
mod client;
mod failpoint;
mod in_process;
mod limits;
mod protocol;
mod request_id;
mod server;
mod status;
mod transport;

pub use auth::identity::{ForCaller, Identity};
pub use auth::named::{MapSource, new_token_secret, token_hash};
pub use auth::{Access, check_role};
pub use client::connect::check_address;
pub use client::http::HttpClient;
pub use client::peers::Peers;
pub use failpoint::failpoint;
pub use limits::{HANDSHAKE_TIMEOUT, Limits};
pub use protocol::RELEASE;
pub use request_id::RequestId;
pub use server::endpoints::{Endpoints, EventStream, HttpRequest, HttpResponse, LAST_EVENT_ID, http_response};
pub use server::metrics::Metrics;
pub use server::routes::Routes;
pub use server::running::RunningCalls;
pub use server::session::{Admission, SessionCall, SessionHandler};
pub use server::{Listener, Ports};
pub use transport::codec::Inbound;
pub use transport::tls::Tls;
