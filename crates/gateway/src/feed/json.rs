//! Changes and zone events as JSON objects, each on one line.

use std::io::Write;

use meander_catalog::{ClusterError, Version};
use meander_crs::LonLat;
use meander_feature::{Field, Id, Record};
use meander_formats::GeoJsonEncoder;
use meander_geometry::wkb::Builder;
use meander_router::{Change, ChangeBatch, ChangeCursor, ZoneEvent};

pub struct ChangeEncoder {
    features: GeoJsonEncoder,
    /// When the names that `features` remembers were last altered.
    altered: Version,
    lon_lat: Option<LonLat>,
    image: Builder,
}

impl ChangeEncoder {
    /// With `lon_lat`, geometries are given in degrees.
    pub fn new(lon_lat: Option<LonLat>) -> Self {
        Self { features: GeoJsonEncoder::lines(), altered: Version(0), lon_lat, image: Builder::default() }
    }

    /// Appends an object for each change or event, with `before` and `after` around it.
    pub fn write(
        &mut self,
        batch: &ChangeBatch,
        [before, after]: [&str; 2],
        out: &mut Vec<u8>,
    ) -> Result<(), ClusterError> {
        if std::mem::replace(&mut self.altered, batch.collection().altered) != self.altered {
            self.features = GeoJsonEncoder::lines();
        }
        for change in batch.iter() {
            let change = change?;
            out.extend_from_slice(before.as_bytes());
            let failed = |error| ClusterError::conflict(format!("feature {}: {error}", change.id()));
            self.object(batch.fields(), &change, out).map_err(failed)?;
            out.extend_from_slice(after.as_bytes());
        }
        Ok(())
    }

    /// Appends them as one array.
    pub(crate) fn write_array(&mut self, batch: &ChangeBatch, out: &mut Vec<u8>) -> Result<(), ClusterError> {
        out.push(b'[');
        self.write(batch, ["", ","], out)?;
        out.pop_if(|last| *last == b',');
        out.push(b']');
        Ok(())
    }

    pub fn cursor(cursor: ChangeCursor) -> String {
        format!(r#"{{"cursor":"{cursor}"}}"#)
    }

    fn object(&mut self, fields: &[Field], change: &Change<'_>, out: &mut Vec<u8>) -> Result<(), Failure> {
        let (key, name, zone) = match change.event() {
            None => ("change", change.kind().name(), None),
            Some(ZoneEvent::Enter(zone)) => ("event", "enter", Some(zone)),
            Some(ZoneEvent::Exit(zone)) => ("event", "exit", Some(zone)),
        };
        write!(out, r#"{{"{key}":"{name}","id":"#)?;
        id(&change.id(), out)?;
        if let Some(zone) = zone {
            out.extend_from_slice(br#","zone":"#);
            id(zone, out)?;
        }
        write!(
            out,
            r#","version":"{}","time":"{}""#,
            change.version(),
            humantime::format_rfc3339_millis(change.time())
        )?;
        let logged = change.logged();
        if zone.is_some() {
            self.member("feature", fields, Some(logged.latest()?), out)?;
        } else {
            self.member("before", fields, logged.before.as_ref(), out)?;
            self.member("after", fields, logged.after.as_ref(), out)?;
        }
        out.push(b'}');
        Ok(())
    }

    fn member(
        &mut self,
        name: &str,
        fields: &[Field],
        record: Option<&Record<'_>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        write!(out, r#","{name}":"#)?;
        let Some(record) = record else { return Ok(out.write_all(b"null")?) };
        let geometry = match &self.lon_lat {
            Some(lon_lat) => lon_lat.out.geometry(record.geometry(), &mut self.image).map(|_| self.image.bytes())?,
            None => record.geometry(),
        };
        self.features.write(fields, record, geometry, (None, None), out)?;
        out.pop_if(|last| *last == b'\n');
        Ok(())
    }
}

type Failure = Box<dyn std::error::Error>;

fn id(id: &Id<'_>, out: &mut Vec<u8>) -> serde_json::Result<()> {
    match id {
        Id::Integer(number) => serde_json::to_writer(out, number),
        Id::Text(text) => serde_json::to_writer(out, text),
    }
}
