//! A node's calls to other nodes while it runs a SQL statement.

pub use crate::method::generated::{RunFragmentRequest, RunFragmentResponse};
use crate::method::messages;
use crate::{BULK, methods};

methods!("meander.internal.v1.Sql" { RunFragment(RunFragmentRequest) -> RunFragmentResponse: Member, BULK; });

messages!(RunFragmentRequest, RunFragmentResponse);
