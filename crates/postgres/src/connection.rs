//! A client's socket as messages. What is sent waits until the client is due to read it, so a request takes one write.

use bytes::{Buf, BytesMut};
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_rpc::{Admission, SessionCall};
use meander_runtime::net::Socket;
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::error::{Error, Result, protocol_violation, refusal};

/// What the metrics call everything from a request's first message until the session is ready for the next.
const ROUTE: &str = "postgres/query";
/// The most bytes in a message, before the client has logged in and after.
const LOGIN_BYTES: usize = 10_000;
pub const MESSAGE_BYTES: usize = 256 << 20;
/// So much is sent without waiting for the end of an answer, and is read ahead while a statement runs.
const BUFFER_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 4 << 10;

pub struct Connection {
    socket: Box<dyn Socket>,
    input: BytesMut,
    pub output: Vec<u8>,
    scratch: BytesMut,
    pub admission: Admission,
    call: Option<SessionCall>,
    /// Whether the request is a simple query, which no Sync follows.
    pub is_simple: bool,
}

/// A session does not outlast its token.
fn stopped(code: &'static str, error: ClusterError) -> Error {
    match error.kind {
        ClusterErrorKind::Unauthenticated => Error::Fatal("28000", error),
        _ => Error::Statement(code, error),
    }
}

impl Connection {
    pub fn new(socket: Box<dyn Socket>, admission: Admission) -> Self {
        Self {
            socket,
            input: BytesMut::new(),
            output: Vec::new(),
            scratch: BytesMut::new(),
            admission,
            call: None,
            is_simple: false,
        }
    }

    /// Anything that came before the handshake may have been put there by somebody else.
    pub async fn start_tls(mut self) -> Option<Self> {
        let socket = Some(self.socket).filter(|_| self.input.is_empty())?;
        Some(Self { socket: self.admission.start_tls(socket).await.ok()?, ..self })
    }

    /// Unless one is in progress.
    pub async fn begin_call(&mut self) -> Result<()> {
        if self.call.is_none() {
            self.call = Some(self.admission.begin(ROUTE).await.map_err(|error| stopped("53000", error))?);
        }
        Ok(())
    }

    /// Says what the call in progress runs.
    pub fn describe_call(&self, text: &str) {
        self.call.iter().for_each(|call| call.describe(text));
    }

    /// Completes if the call in progress is cancelled from outside, or its token is dropped.
    pub fn call_ended(&self) -> impl Future<Output = Error> + use<> {
        let ended = self.call.as_ref().map(SessionCall::ended);
        async move {
            let Some(ended) = ended else { return std::future::pending().await };
            stopped("57014", ended.await)
        }
    }

    pub fn note_failure(&mut self, error: &ClusterError) {
        self.call = self.call.take().map(|call| call.failed(error));
    }

    /// Sends the last of an answer. An idle connection keeps no large buffer.
    pub async fn end_call(&mut self) -> Result<()> {
        self.flush().await?;
        self.call = None;
        self.output.shrink_to(2 * BUFFER_BYTES);
        Ok(())
    }

    fn set_waiting(&self, is_waiting: bool) {
        self.call.iter().for_each(|call| call.set_waiting(is_waiting));
    }

    async fn read(&mut self) -> Result<()> {
        self.input.reserve(self.input.len().clamp(READ_BYTES, 16 * BUFFER_BYTES));
        if self.socket.read_buf(&mut self.input).await? == 0 { Err(Error::Closed) } else { Ok(()) }
    }

    async fn fill(&mut self, bytes: usize) -> Result<()> {
        while self.input.len() < bytes {
            self.set_waiting(true);
            self.read().await?;
            self.set_waiting(false);
        }
        Ok(())
    }

    /// Ends only if the client leaves.
    pub async fn closed(&mut self) -> Error {
        while self.input.len() < BUFFER_BYTES {
            if let Err(error) = self.read().await {
                return error;
            }
        }
        std::future::pending().await
    }

    /// One whole message, whose length stands after `offset` bytes.
    async fn frame(&mut self, offset: usize, least: usize, most: usize) -> Result<BytesMut> {
        self.fill(offset + size_of::<u32>()).await?;
        let length = (&self.input[offset..]).get_u32() as usize;
        if !(least..=most).contains(&length) {
            return Err(protocol_violation(format!(
                "a message must have from {least} to {most} bytes, and this has {length}"
            )));
        }
        if length > BUFFER_BYTES {
            self.begin_call().await.map_err(Error::into_fatal)?;
            self.call
                .iter()
                .try_for_each(|call| call.reserve(length as u32))
                .map_err(|error| Error::Fatal("53000", error))?;
        }
        self.fill(offset + length).await?;
        let frame = self.input.split_to(offset + length);
        if length > BUFFER_BYTES {
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(frame)
    }

    /// One of those that open a connection, which have no type.
    pub async fn receive_first(&mut self) -> Result<BytesMut> {
        self.frame(0, 2 * size_of::<u32>(), LOGIN_BYTES).await
    }

    pub async fn receive(&mut self, is_logged_in: bool) -> Result<PgWireFrontendMessage> {
        let mut frame = self.frame(1, size_of::<u32>(), if is_logged_in { MESSAGE_BYTES } else { LOGIN_BYTES }).await?;
        self.is_simple = frame[0] == b'Q' || self.is_simple && b"dcf".contains(&frame[0]);
        match check(frame[0], &frame[5..]) {
            None => {
                return Err(protocol_violation(format!(
                    "a message of the type {:?} is malformed",
                    char::from(frame[0])
                )));
            }
            Some(false) => return Err(not_utf8()),
            Some(true) => {}
        }
        let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
        (context.awaiting_frontend_ssl, context.awaiting_frontend_startup) = (false, false);
        let message = PgWireFrontendMessage::decode(&mut frame, &context).map_err(protocol_violation)?;
        message.ok_or_else(|| protocol_violation("a message is incomplete"))
    }

    pub fn send(&mut self, message: impl Message) -> Result<()> {
        self.scratch.clear();
        message.encode(&mut self.scratch).map_err(protocol_violation)?;
        self.output.extend_from_slice(&self.scratch);
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.output.len() >= BUFFER_BYTES
    }

    pub async fn flush(&mut self) -> Result<()> {
        let mut sent = 0;
        while sent < self.output.len() {
            self.set_waiting(true);
            sent +=
                Some(self.socket.write(&self.output[sent..]).await?).filter(|bytes| *bytes > 0).ok_or(Error::Closed)?;
            self.set_waiting(false);
        }
        self.output.clear();
        Ok(self.socket.flush().await?)
    }
}

pub fn not_utf8() -> Error {
    refusal("22021", "the text is not valid UTF-8")
}

/// Whether a message's texts are UTF-8, or `None` if it lacks a part. pgwire would replace bad letters, and read past the end.
fn check(kind: u8, mut body: &[u8]) -> Option<bool> {
    // A text, a byte, a number, a list of numbers of 2 or 4 bytes, and a list of values.
    let parts = match kind {
        b'Q' | b'f' | b'p' => "t",
        b'P' => "tt4",
        b'B' => "tt2v2",
        b'D' | b'C' => "bt",
        b'E' => "tn",
        _ => "",
    };
    let mut is_utf8 = true;
    for part in parts.chars() {
        let length = match part {
            't' => {
                let end = memchr::memchr(0, body)?;
                is_utf8 &= str::from_utf8(&body[..end]).is_ok();
                end + 1
            }
            'b' => 1,
            'n' => 4,
            'v' => {
                for _ in 0..body.try_get_u16().ok()? {
                    let length = body.try_get_i32().ok()?;
                    body = body.get(length.max(0) as usize..)?;
                }
                0
            }
            width => usize::from(body.try_get_u16().ok()?) * width.to_digit(10)? as usize,
        };
        body = body.get(length..)?;
    }
    Some(is_utf8)
}
