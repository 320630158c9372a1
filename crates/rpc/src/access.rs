//! Who may call: what a process presents to others, and what a daemon demands.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use meander_catalog::{Fault, FaultKind};
use meander_wire::Role;
use subtle::ConstantTimeEq;
use tonic::metadata::{Ascii, MetadataValue};

/// A process's credentials. It has no `Debug`, so that a token cannot reach a log.
#[derive(Clone, Default)]
pub struct Access {
    bearer: Option<MetadataValue<Ascii>>,
}

impl Access {
    pub fn new(token: Option<&str>) -> Result<Self, Fault> {
        let bearer = token.map(|token| {
            let printable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
            let bearer = MetadataValue::try_from(format!("Bearer {token}")).ok().filter(|_| printable);
            let mut bearer = bearer.ok_or_else(|| Fault::invalid("a token must be printable ASCII with no spaces"))?;
            bearer.set_sensitive(true);
            Ok::<_, Fault>(bearer)
        });
        Ok(Self { bearer: bearer.transpose()? })
    }

    pub(crate) fn present<T>(&self, request: &mut tonic::Request<T>) {
        if let Some(bearer) = &self.bearer {
            request.metadata_mut().insert("authorization", bearer.clone());
        }
    }

    /// Admits a caller that needs `role`. The daemon's own token has every role.
    pub fn admit(&self, headers: &HeaderMap, _role: Role) -> Result<(), Fault> {
        let Some(bearer) = &self.bearer else { return Ok(()) };
        let refuse = |why: &str| Err(Fault::new(FaultKind::Unauthenticated, why));
        match headers.get(AUTHORIZATION) {
            None => refuse("the cluster needs a token: give --token or set MEANDER_TOKEN"),
            Some(given) if bool::from(given.as_bytes().ct_eq(bearer.as_bytes())) => Ok(()),
            Some(_) => refuse("the cluster does not accept this token"),
        }
    }
}
