//! Noticing that a peer is paused or cut off, however long its calls would take.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use h2::{Ping, PingPong};
use meander_catalog::ClusterError;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::transport::coalesce::CoalescingSocket;

/// A peer that has calls to answer and has sent nothing for this long is pinged.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Default)]
pub(crate) struct Keepalive(Arc<State>);

#[derive(Default)]
struct State {
    open_calls: AtomicUsize,
    opened: Notify,
    has_timed_out: AtomicBool,
}

/// Counts as waiting for the peer until it is dropped.
pub(crate) struct OpenCall(Arc<State>);

impl Keepalive {
    pub fn open_call(&self) -> OpenCall {
        self.0.open_calls.fetch_add(1, Relaxed);
        self.0.opened.notify_one();
        OpenCall(self.0.clone())
    }

    /// Returns when the peer has stopped answering.
    pub async fn run(self, mut pings: PingPong, socket: CoalescingSocket) {
        loop {
            while let Some(left) = PING_INTERVAL.checked_sub(socket.silence()).filter(|left| !left.is_zero()) {
                sleep(left).await;
            }
            // A call that has been given up since the last look counts too, or short timeouts would never find a dead peer.
            if self.0.open_calls.load(Relaxed) == 0 {
                self.0.opened.notified().await;
            }
            if socket.silence() >= PING_INTERVAL && !answers(&mut pings, &socket).await {
                return self.0.has_timed_out.store(true, Relaxed);
            }
        }
    }
}

/// On a slow link the answer may wait behind other data, which shows as well that the peer is there.
async fn answers(pings: &mut PingPong, socket: &CoalescingSocket) -> bool {
    let (mut pong, mut left) = (pin!(pings.ping(Ping::opaque())), PING_TIMEOUT);
    while !left.is_zero() {
        if let Ok(pong) = timeout(left, &mut pong).await {
            return pong.is_ok();
        }
        left = PING_TIMEOUT.saturating_sub(socket.silence());
    }
    false
}

impl OpenCall {
    pub fn error(&self, cause: &h2::Error) -> ClusterError {
        match self.0.has_timed_out.load(Relaxed) {
            true => ClusterError::unavailable(format!("no answer to a ping in {PING_TIMEOUT:?}")),
            false => ClusterError::unavailable(cause),
        }
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.open_calls.fetch_sub(1, Relaxed);
    }
}
