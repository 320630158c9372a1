//! The start of a connection: TLS, the token as the password, and the session's first settings.

use std::sync::Arc;

use bytes::BytesMut;
use meander_catalog::ClusterError;
use meander_rpc::Identity;
use meander_sql::Caller;
use pgwire::messages::cancel::CancelRequest;
use pgwire::messages::startup::{
    Authentication, BackendKeyData, GssEncRequest, NegotiateProtocolVersion, ParameterStatus, SecretKey, SslRequest,
    Startup,
};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};

use crate::cancel::{CancelKey, CancelKeys};
use crate::connection::Connection;
use crate::error::{Error, Result, protocol_violation};

const ROUTE: &str = "postgres/login";
/// The settings that a client is told without asking.
const REPORTED: [&str; 11] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "server_encoding",
    "server_version",
    "standard_conforming_strings",
    "TimeZone",
];

pub struct Login {
    pub identity: Identity,
    pub caller: Caller,
    pub key: CancelKey,
}

/// `None` if the connection is over.
pub async fn accept(mut connection: Connection, keys: &Arc<CancelKeys>) -> Option<(Connection, Login)> {
    let outcome = loop {
        let frame = match connection.receive_first().await {
            Ok(frame) => frame,
            Err(error) => break Err(error),
        };
        let wants_tls = SslRequest::is_ssl_request_packet(&frame);
        if wants_tls || GssEncRequest::is_gss_enc_request_packet(&frame) {
            let starts_tls = wants_tls && connection.admission.needs_tls();
            connection.output.push(if starts_tls { b'S' } else { b'N' });
            connection.flush().await.ok()?;
            if starts_tls {
                connection = connection.start_tls().await?;
            }
        } else if CancelRequest::is_cancel_request_packet(&frame) {
            let number = |at: usize| Some(i32::from_be_bytes(*frame.get(at..)?.first_chunk()?));
            keys.cancel([number(8)?, number(12)?]);
            return None;
        } else {
            break log_in(&mut connection, frame, keys).await;
        }
    };
    match outcome {
        Ok(login) => Some((connection, login)),
        Err(error) => {
            connection.send(error.into_fatal().response(None)?).ok()?;
            connection.flush().await.ok().and(None)
        }
    }
}

async fn log_in(connection: &mut Connection, mut frame: BytesMut, keys: &Arc<CancelKeys>) -> Result<Login> {
    let startup = Startup::decode(&mut frame, &DecodeContext::default())
        .ok()
        .flatten()
        .filter(|own| own.protocol_number_major == 3);
    let startup = startup.ok_or_else(|| protocol_violation("this port speaks version 3 of PostgreSQL's protocol"))?;
    let extensions = Vec::from_iter(startup.parameters.keys().filter(|own| own.starts_with("_pq_.")).cloned());
    if startup.protocol_number_minor > 0 || !extensions.is_empty() {
        connection.send(NegotiateProtocolVersion::new(ProtocolVersion::PROTOCOL3_0.into(), extensions))?;
    }
    let mut password = None;
    if connection.admission.needs_token() && !connection.admission.needs_tls() {
        connection.send(Authentication::CleartextPassword)?;
        connection.flush().await?;
        let PgWireFrontendMessage::PasswordMessageFamily(own) = connection.receive(false).await? else {
            return Err(protocol_violation("a password was asked for"));
        };
        password = Some(own.into_password().map_err(protocol_violation)?.password);
    }
    let refusal = |error: ClusterError| match password {
        Some(_) => Error::Fatal("28P01", error.about("password authentication failed")),
        None => Error::Fatal("28000", error),
    };
    let identity =
        connection.admission.authenticate(ROUTE, password.as_deref().map(str::as_bytes)).await.map_err(refusal)?;
    let (mut caller, key) = (caller(Caller::new(identity.role), &startup)?, keys.issue());
    caller.process = key.numbers[0];
    connection.send(Authentication::Ok)?;
    for (name, value) in caller.settings().into_iter().filter(|(name, _)| REPORTED.contains(&&**name)) {
        connection.send(ParameterStatus::new(name, value))?;
    }
    connection.send(BackendKeyData::new(key.numbers[0], SecretKey::I32(key.numbers[1])))?;
    Ok(Login { identity, caller, key })
}

fn caller(mut caller: Caller, Startup { parameters, .. }: &Startup) -> Result<Caller> {
    caller.user = parameters.get("user").cloned().unwrap_or(caller.user);
    caller.database = parameters.get("database").unwrap_or(&caller.user).clone();
    let options = parameters.get("options").into_iter().flat_map(|own| own.split_whitespace());
    let options = options.filter_map(|own| own.trim_start_matches("-c").trim_start_matches("--").split_once('='));
    for (name, value) in parameters.iter().map(|(name, value)| (&**name, &**value)).chain(options) {
        // Drivers send their machine's time zone and the like unasked, and go by what they are told in return.
        caller.set(name, Some(value)).or_else(|error| if name == "client_encoding" { Err(error) } else { Ok(()) })?;
    }
    Ok(caller)
}
