//! What a node offers to programs that do no routing of their own. All of it is built on the client.

mod grpc;

pub use grpc::add_routes;
