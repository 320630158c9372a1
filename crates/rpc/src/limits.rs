//! What callers may take of a daemon. `docs/reference/limits.md` states each of these.

use std::time::Duration;

/// What one stream may have in flight, and so what a reader that has stopped holds.
pub const STREAM_WINDOW: u32 = 1 << 20;
/// Far above what streams use, so that stalled ones cannot hold up the others on their connection.
pub const CONNECTION_WINDOW: u32 = 1 << 30;
pub const FRAME_BYTES: u32 = 1 << 20;
pub const STREAMS_PER_CONNECTION: u32 = 1024;
/// An HTTP/1 request's line and headers.
pub const HEAD_BYTES: usize = 64 << 10;
/// For a TLS handshake, and for the head of an HTTP/1 request.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Routers' calls get this many times the permits of public ones, since each public call may make one at every node.
pub const ROUTED_SHARE: usize = 4;
/// Readers of the change feed get this many times the permits of other calls.
pub const LONG_LIVED_SHARE: usize = 2;
/// This many times the permits may wait for one, and for this long.
pub const QUEUE_SHARE: usize = 8;
pub const QUEUE_TIME: Duration = Duration::from_secs(2);
/// A call whose caller has neither read nor sent for this long gives way to one that waits.
pub const STALLED: Duration = Duration::from_secs(1);
/// After this long it is ended even if none does.
pub const ABANDONED: Duration = Duration::from_secs(300);
/// The sum of the request messages that are being received or worked on. Small ones are not counted.
pub const REQUEST_BYTES: usize = 384 << 20;
pub const SMALL_REQUEST_BYTES: usize = 64 << 10;
/// The most bytes in the body of a write by HTTP.
pub const HTTP_BODY_BYTES: usize = 16 << 20;
/// How long a daemon that is told to stop lets public calls finish.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

/// The limits that an operator can change.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// On each port.
    pub connections: usize,
    /// Public calls in progress.
    pub calls: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { connections: 4096, calls: 128 }
    }
}

/// How long a call that has been cancelled, or whose token has been dropped, has to say so to its caller.
pub(crate) const ENDING_GRACE: Duration = Duration::from_millis(500);
