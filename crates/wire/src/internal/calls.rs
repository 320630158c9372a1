//! The leader's calls to a node about the calls that it is serving.

pub use crate::method::generated::{ListCallsRequest, ListCallsResponse, RunningCall};
use crate::method::messages;
use crate::methods;

methods!("meander.internal.v1.Calls" { ListCalls(ListCallsRequest) -> ListCallsResponse: Member; });

messages!(ListCallsRequest, ListCallsResponse);
