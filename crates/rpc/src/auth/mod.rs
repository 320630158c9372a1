//! Who may call: what a process presents to others, and what a daemon demands.

pub mod identity;
pub mod named;

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_wire::Role;
use subtle::ConstantTimeEq;

use self::identity::{CALLER, Identity};
use self::named::NamedTokens;
use crate::Tls;

/// A process's credentials. It has no `Debug`, so that a token cannot reach a log.
#[derive(Clone, Default)]
pub struct Access {
    bearer: Option<HeaderValue>,
    /// With none, no token is demanded.
    accepted: Vec<(Arc<str>, Role)>,
    pub(crate) tls: Option<Tls>,
}

impl Access {
    /// `token` is presented to others, and a daemon accepts it as the administrator's.
    pub fn new(token: Option<&str>, tls: Option<Tls>) -> Result<Self, ClusterError> {
        let mut access = Self { tls, ..Self::default() };
        if let Some(token) = token {
            access.accept(token, Role::Admin)?;
            let mut bearer = HeaderValue::try_from(format!("Bearer {token}")).map_err(ClusterError::invalid)?;
            bearer.set_sensitive(true);
            access.bearer = Some(bearer);
        }
        Ok(access)
    }

    /// Has a daemon accept one more token.
    pub fn accept(&mut self, token: &str, role: Role) -> Result<(), ClusterError> {
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ClusterError::invalid("a token must be printable ASCII with no spaces"));
        }
        if self.accepted.iter().any(|(known, held)| **known == *token && *held != role) {
            return Err(ClusterError::invalid("one token is given for two roles: each role needs its own"));
        }
        self.accepted.push((token.into(), role));
        Ok(())
    }

    pub(crate) fn has_token(&self) -> bool {
        self.bearer.is_some()
    }

    pub(crate) fn present(&self, headers: &mut HeaderMap) {
        headers.extend(self.bearer.clone().map(|bearer| (AUTHORIZATION, bearer)));
    }

    pub(crate) fn needs_token(&self) -> bool {
        !self.accepted.is_empty()
    }

    /// Says who makes a call. A member has an administrator's token from the daemon's flags and, where there is TLS, has shown a
    /// certificate from the cluster's authority. Only a member is believed when it says whom it calls for.
    pub(crate) async fn identify(
        &self,
        named: &NamedTokens,
        headers: &HeaderMap,
        certified: bool,
    ) -> Result<Identity, ClusterError> {
        let token = headers.get(AUTHORIZATION).map(|own| token_in(own).unwrap_or_default());
        let mut identity = self.authenticate(named, token.as_deref()).await?;
        if identity.role != Role::Admin || identity.is_named() || !(certified || self.tls.is_none()) {
            return Ok(identity);
        }
        identity.role = Role::Member;
        match headers.get(CALLER) {
            Some(caller) => identity.acting_for(named, caller).await,
            None => Ok(identity),
        }
    }

    pub(crate) async fn authenticate(
        &self,
        named: &NamedTokens,
        token: Option<&[u8]>,
    ) -> Result<Identity, ClusterError> {
        if !self.needs_token() {
            return Ok(Identity::own("-", Role::Admin));
        }
        let missing = "the cluster needs a token: give --token or set MEANDER_TOKEN";
        let given = token.ok_or_else(|| ClusterError::new(ClusterErrorKind::Unauthenticated, missing))?;
        match self.accepted.iter().enumerate().find(|(_, (token, _))| bool::from(token.as_bytes().ct_eq(given))) {
            Some((0, (_, role))) if self.has_token() => Ok(Identity::own("--token", *role)),
            Some((_, (_, role))) => Ok(Identity::of_flag(*role)),
            None => named.by_secret(given).await,
        }
    }
}

pub fn check_role(held: Role, needed: Role) -> Result<(), ClusterError> {
    let why = match needed {
        _ if held >= needed => return Ok(()),
        Role::Member => "only the cluster's own daemons may make this call".into(),
        _ => format!("this needs a token with the {needed} role, and the one given has the {held} role"),
    };
    Err(ClusterError::new(ClusterErrorKind::Forbidden, why))
}

/// A bearer token, or the password of basic authentication, which is all that browsers and some map programs can send.
fn token_in(header: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, value) = header.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = BASE64_STANDARD.decode(value).ok()?;
        return pair.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from);
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.into())
}
