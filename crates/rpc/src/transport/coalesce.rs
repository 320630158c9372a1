//! One write to the socket for all that a connection has to say at a time.
//!
//! HTTP/2 flushes after nearly every frame, so a small call would take three writes and its answer two, each of which
//! wakes the other process. Here small writes are held until the task that made them has nothing more to do.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use meander_runtime::Instant;
use meander_runtime::net::Socket;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A larger write goes straight to the socket.
const HELD_BYTES: usize = 16 << 10;

/// A socket that must be written only by the future that runs in [`CoalescingSocket::drive`].
#[derive(Clone)]
pub(crate) struct CoalescingSocket(Arc<Mutex<State>>);

struct State {
    socket: Box<dyn Socket>,
    held: Vec<u8>,
    /// The task that asked for a flush, until it is done.
    flusher: Option<Waker>,
    last_read: Instant,
    /// Why a flush failed, for the next write to report.
    failure: Option<io::Error>,
}

impl State {
    fn write_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(cx, &self.held))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written => drop(self.held.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.write_held(cx))?;
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn end_turn(&mut self) {
        let Some(flusher) = self.flusher.take() else { return };
        match self.flush(&mut Context::from_waker(&flusher)) {
            Poll::Pending => self.flusher = Some(flusher),
            Poll::Ready(outcome) => self.failure = outcome.err(),
        }
    }
}

impl CoalescingSocket {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        let state = State { socket, held: Vec::new(), flusher: None, last_read: Instant::now(), failure: None };
        Self(Arc::new(Mutex::new(state)))
    }

    pub async fn drive<F: Future>(self, task: F) -> F::Output {
        let mut task = pin!(task);
        let turn = |cx: &mut Context<'_>| {
            let polled = task.as_mut().poll(cx);
            self.0.lock().end_turn();
            polled
        };
        std::future::poll_fn(turn).await
    }

    /// How long it is since anything arrived.
    pub fn silence(&self) -> Duration {
        self.0.lock().last_read.elapsed()
    }
}

impl AsyncRead for CoalescingSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        let outcome = ready!(Pin::new(&mut state.socket).poll_read(cx, buffer));
        state.last_read = Instant::now();
        Poll::Ready(outcome)
    }
}

impl AsyncWrite for CoalescingSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (mut state, length) = (self.0.lock(), slices.iter().map(|slice| slice.len()).sum::<usize>());
        state.failure.take().map_or(Ok(()), Err)?;
        if state.held.len() + length <= HELD_BYTES {
            slices.iter().for_each(|slice| state.held.extend_from_slice(slice));
            return Poll::Ready(Ok(length));
        }
        ready!(state.write_held(cx))?;
        Pin::new(&mut state.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().flusher.get_or_insert_with(|| cx.waker().clone());
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        ready!(state.flush(cx))?;
        Pin::new(&mut state.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn writes_of_every_size_arrive_in_order_through_a_narrow_socket_with_no_shutdown() {
        let (near, mut far) = tokio::io::duplex(1000);
        let lengths = [1, 9, HELD_BYTES, 3, 5 * HELD_BYTES, HELD_BYTES - 1, 2, 5000];
        let pieces: Vec<Vec<u8>> = lengths.into_iter().zip(1..).map(|(length, byte)| vec![byte; length]).collect();
        let (sent, mut coalescer) = (pieces.concat(), CoalescingSocket::new(Box::new(near)));
        tokio::spawn(coalescer.clone().drive(async move {
            for piece in pieces {
                coalescer.write_all(&piece).await.unwrap();
                coalescer.flush().await.unwrap();
            }
            std::future::pending::<()>().await;
        }));
        let mut received = vec![0; sent.len()];
        far.read_exact(&mut received).await.unwrap();
        assert!(received == sent);
    }

    #[tokio::test]
    async fn what_is_written_in_one_turn_is_held_until_its_end() {
        let (near, mut far) = tokio::io::duplex(1000);
        let mut coalescer = CoalescingSocket::new(Box::new(near));
        let mut received = Vec::with_capacity(100);
        let write = coalescer.clone().drive(async {
            for frame in [&b"headers, "[..], b"body"] {
                coalescer.write_all(frame).await.unwrap();
                coalescer.flush().await.unwrap();
                assert!(far.read_buf(&mut received).now_or_never().is_none());
            }
        });
        write.await;
        far.read_buf(&mut received).await.unwrap();
        assert_eq!(received, b"headers, body");
    }
}
