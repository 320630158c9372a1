//! Noticing that a peer is paused or cut off, however long its calls would take.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use h2::{Ping, PingPong};
use meander_catalog::ClusterError;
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
    has_timed_out: AtomicBool,
}

/// Counts as waiting for the peer until it is dropped.
pub(crate) struct OpenCall(Arc<State>);

impl Keepalive {
    pub fn open_call(&self) -> OpenCall {
        self.0.open_calls.fetch_add(1, Relaxed);
        OpenCall(self.0.clone())
    }

    /// Returns when the peer has stopped answering.
    pub async fn run(self, mut pings: PingPong, socket: CoalescingSocket) {
        loop {
            let silence = socket.silence();
            if silence < PING_INTERVAL {
                sleep(PING_INTERVAL - silence).await;
            } else if self.0.open_calls.load(Relaxed) == 0 {
                sleep(PING_INTERVAL).await;
            } else if !answers(&mut pings, &socket).await {
                return self.0.has_timed_out.store(true, Relaxed);
            }
        }
    }
}

/// On a slow link the answer may wait behind other data, which shows as well that the peer is there.
async fn answers(pings: &mut PingPong, socket: &CoalescingSocket) -> bool {
    let mut pong = pin!(pings.ping(Ping::opaque()));
    loop {
        match timeout(PING_TIMEOUT, &mut pong).await {
            Ok(pong) => return pong.is_ok(),
            Err(_) if socket.silence() >= PING_TIMEOUT => return false,
            Err(_) => {}
        }
    }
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
