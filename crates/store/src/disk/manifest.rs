//! The stored form of replicas whose runs are all in files.

use std::collections::HashMap;
use std::sync::Arc;

use meander_feature::{Malformed, Position};
use roaring::RoaringBitmap;

use super::codec::{Decoder, Encoder};
use super::files::{Files, Kind, Name};
use crate::run::Run;
use crate::run::file::RunFile;
use crate::table::replica::Replica;
use crate::table::slice::Slice;
use crate::{DamagedRange, Result};

/// Version 1 has no positions.
pub const VERSION: u8 = 2;
const NO_PAGE: u32 = u32::MAX;

/// Opens each file once, however many slices name it.
pub struct Runs<'a> {
    files: &'a Arc<Files>,
    open: HashMap<u64, Arc<Run>>,
}

impl<'a> Runs<'a> {
    pub fn new(files: &'a Arc<Files>) -> Self {
        Self { files, open: HashMap::new() }
    }

    fn get(&mut self, number: u64) -> Result<Arc<Run>> {
        if let Some(run) = self.open.get(&number) {
            return Ok(run.clone());
        }
        let name = Name { kind: Kind::Run, number };
        self.files.keep(name);
        let run = Arc::new(Run::open(RunFile::new(self.files, name))?);
        self.open.insert(number, run.clone());
        Ok(run)
    }
}

pub fn encode(out: &mut Vec<u8>, replicas: &[Arc<Replica>]) {
    out.list(replicas.iter(), |out, replica| {
        out.range(&replica.range);
        out.list(replica.slices.iter(), encode_slice);
        out.list(replica.marks.keys(), Encoder::key);
        out.list(replica.damaged_ranges.iter(), |out, (keys, damage)| {
            out.range(keys);
            out.bytes(damage.file.to_string_lossy().as_bytes());
            out.u32(damage.page.unwrap_or(NO_PAGE));
            out.bytes(damage.cause.as_bytes());
        });
        out.position(replica.position);
    });
}

fn encode_slice(out: &mut Vec<u8>, slice: &Slice) {
    // No file has the number 0, so a run in memory would read back as lost, never as another run.
    out.u64(slice.run.number().unwrap_or(0));
    out.u32(slice.ordinals.start);
    out.u32(slice.ordinals.end);
    out.digest(slice.digest);
    let mut dead = slice.dead.as_deref().cloned().unwrap_or_default();
    dead.optimize();
    out.u32(dead.serialized_size() as u32);
    // Writing to a vector cannot fail.
    let _ = dead.serialize_into(out);
}

pub fn decode(input: &mut Decoder<'_>, version: u8, runs: &mut Runs<'_>) -> Result<Vec<Arc<Replica>>> {
    input.list(|input| {
        let range = input.range()?;
        let slices = input.list(|input| decode_slice(input, runs))?;
        let marks = input.list(Decoder::key)?.into_iter().collect();
        let damaged_ranges = input.list(|input| {
            let (keys, file, page, cause) = (input.range()?, input.bytes()?, input.u32()?, input.bytes()?);
            let [file, cause] = [file, cause].map(|text| String::from_utf8_lossy(text).into_owned());
            Ok::<_, Malformed>((
                keys,
                DamagedRange { file: file.into(), page: (page != NO_PAGE).then_some(page), cause },
            ))
        })?;
        let position = if version > 1 { input.position()? } else { Position::default() };
        Ok(Arc::new(Replica { damaged_ranges, position, ..Replica::new(range, slices, marks) }))
    })
}

fn decode_slice(input: &mut Decoder<'_>, runs: &mut Runs<'_>) -> Result<Slice> {
    let (run, ordinals, digest) = (runs.get(input.u64()?)?, input.u32()?..input.u32()?, input.digest()?);
    let dead = RoaringBitmap::deserialize_from(input.bytes()?).map_err(|_| Malformed)?;
    if ordinals.is_empty() || run.lost().is_none() && u64::from(ordinals.end) > run.digest.features {
        return Err(Malformed.into());
    }
    Ok(Slice::new(run, ordinals, dead, digest))
}
