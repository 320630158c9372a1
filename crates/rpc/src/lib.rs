//! gRPC as Meander uses it: [`Routes`] to serve methods and [`Peers`] to call them.
//!
//! On the wire every method is a stream of messages each way, so both sides are written once, for bytes, and the
//! types of the `wire` crate are put on at the edge. Faults become gRPC codes here and nowhere else.

mod access;
mod codec;
mod deadline;
mod hold;
mod peers;
mod routes;
mod server;
mod status;

pub use access::Access;
pub use codec::Inbound;
pub use hold::hold_at;
pub use peers::{Peers, check_address};
pub use routes::Routes;
pub use server::Listener;
