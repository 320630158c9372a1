//! A daemon's calls to itself, which need no socket, no HTTP/2 and, while the answer is short, no task of their own.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use meander_catalog::ClusterError;
use meander_wire::{Method, Packet};
use tokio::sync::mpsc;

use crate::RequestId;
use crate::limits::ABANDONED;
use crate::server::routes::{CallContext, Handler};
use crate::transport::codec::Messages;

/// So many replies are made by the caller's own task. Any more are made ahead of it, as another process would.
const INLINE_REPLIES: usize = 2;

pub(crate) type Handlers = HashMap<&'static str, Handler>;
type Stream = BoxStream<'static, Result<Bytes, ClusterError>>;

pub(crate) struct InProcess {
    pub address: String,
    /// They hold the daemon's state, which holds this.
    pub handlers: Weak<Handlers>,
}

fn joined(Packet { head, tail }: Packet) -> Bytes {
    if tail.is_empty() { head.into() } else { [&head[..], &tail].concat().into() }
}

impl InProcess {
    pub fn handler<M: Method>(&self, address: &str) -> Option<Handler> {
        Some(&self.handlers)
            .filter(|_| self.address == address)?
            .upgrade()
            .and_then(|own: Arc<_>| own.get(M::PATH).cloned())
    }
}

pub(crate) async fn call(handler: Handler, request: Packet) -> Result<Messages, ClusterError> {
    let replies = handler(Messages::of(stream::iter([Ok(joined(request))]).boxed()), CallContext::default()).await?;
    let next = |(mut replies, count): (Stream, usize)| async move {
        let reply = replies.next().await?;
        Some((reply, (if count + 1 == INLINE_REPLIES { made_ahead(replies) } else { replies }, count + 1)))
    };
    Ok(Messages::of(stream::unfold((replies.map_ok(joined).boxed(), 0), next).boxed()))
}

/// It breaks off if it is left unread for as long as ends any other call.
fn made_ahead(mut replies: Stream) -> Stream {
    let (sender, mut receiver) = mpsc::channel(2);
    let make = async move {
        // Each takes a bounded time to make, so it soon notices that the caller has left.
        while let Some(reply) = replies.next().await {
            if sender.send_timeout(reply, ABANDONED).await.is_err() {
                return Err(ClusterError::unavailable("the answer was left unread for too long"));
            }
        }
        Ok(())
    };
    let made = meander_runtime::spawn(RequestId::current().scope(make));
    let failure =
        stream::once(made).filter_map(async |made| made.map_err(ClusterError::internal).flatten().err().map(Err));
    stream::poll_fn(move |context| receiver.poll_recv(context)).chain(failure).boxed()
}
