//! Features as they come from a node, read in place.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use meander_catalog::Collection;
use meander_columns::{ByteList, Decoded, DecodedProperties, Parts, Segment, Segments};
use meander_feature::{Field, Id, Malformed, Properties, Record, Records, Value};

use crate::Error;

/// More than this is not set aside for records before they have been decoded.
const USUAL_BYTES: usize = 2 << 20;

/// Some features of one collection.
#[derive(Clone, Debug)]
pub struct Batch {
    collection: Arc<Collection>,
    segments: Bytes,
    /// Present if there are blocks of columns among the segments.
    blocks: Option<Arc<Blocks>>,
    pub(crate) features: u64,
    distances: Vec<f64>,
    pub(crate) versions: Vec<String>,
}

/// Blocks are decoded when they are first asked for, and only into the form that is asked for.
#[derive(Debug)]
struct Blocks {
    volume: usize,
    records: OnceLock<Result<Bytes, Malformed>>,
    pieces: OnceLock<Result<Vec<Piece>, Malformed>>,
}

#[derive(Debug)]
enum Piece {
    Records(Bytes),
    Decoded(Decoded),
}

impl Batch {
    pub(crate) fn of_records(collection: Arc<Collection>, records: Bytes, features: u64, distances: Vec<f64>) -> Self {
        Self { collection, segments: records, blocks: None, features, distances, versions: Vec::new() }
    }

    /// `volume` is given if there are blocks among the segments.
    pub(crate) fn of_segments(
        collection: Arc<Collection>,
        segments: Bytes,
        features: u64,
        volume: Option<usize>,
    ) -> Self {
        let blocks =
            volume.map(|volume| Arc::new(Blocks { volume, records: OnceLock::new(), pieces: OnceLock::new() }));
        Self { collection, segments, blocks, features, distances: Vec::new(), versions: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.features as usize
    }

    pub fn is_empty(&self) -> bool {
        self.features == 0
    }

    /// The collection's fields. A later batch may have more.
    pub fn fields(&self) -> &[Field] {
        &self.collection.fields
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Result<Feature<'_>, Error>> {
        let (records, pieces) = match &self.blocks {
            None => (&self.segments[..], Ok(&[][..])),
            Some(blocks) => {
                (&[][..], blocks.pieces.get_or_init(|| decode(&self.segments)).as_deref().map_err(|own| *own))
            }
        };
        FeatureIter { records: Records(records), decoded: None, pieces, fields: self.fields() }
    }

    /// Each feature's distance if the query is for the nearest, and otherwise nothing.
    pub fn distances(&self) -> &[f64] {
        &self.distances
    }

    /// Each feature's version if those were asked for, and otherwise nothing.
    pub fn versions(&self) -> &[String] {
        &self.versions
    }

    #[doc(hidden)]
    pub fn records(&self) -> Result<&Bytes, Error> {
        let Some(blocks) = &self.blocks else { return Ok(&self.segments) };
        let decode = || Segments(self.segments.clone()).into_records(blocks.volume.min(USUAL_BYTES)).map(Bytes::from);
        blocks.records.get_or_init(decode).as_ref().map_err(|_| malformed())
    }

    /// Records and blocks of columns, as the node sent them.
    #[doc(hidden)]
    pub fn segments(&self) -> &Bytes {
        &self.segments
    }

    #[doc(hidden)]
    pub fn collection(&self) -> &Arc<Collection> {
        &self.collection
    }
}

fn decode(segments: &Bytes) -> Result<Vec<Piece>, Malformed> {
    let parts = Parts::all();
    let piece = |segment| match segment? {
        Segment::Records(records) => Ok(Piece::Records(records)),
        Segment::Block(block, rows) => block.decode(&rows, &parts)?.map(Piece::Decoded).map_or_else(
            || {
                let mut records = ByteList::default();
                block.write_records(&rows, &parts, &mut records).map(|()| Piece::Records(records.bytes.into()))
            },
            Ok,
        ),
    };
    Segments(segments.clone()).map(piece).collect()
}

/// One feature of a [`Batch`].
#[derive(Clone, Debug)]
pub struct Feature<'a> {
    id: Id<'a>,
    geometry: &'a [u8],
    properties: Source<'a>,
    fields: &'a [Field],
}

#[derive(Clone, Debug)]
enum Source<'a> {
    Record(Properties<'a>),
    Decoded(DecodedProperties<'a>),
}

impl<'a> Feature<'a> {
    pub(crate) fn new(record: &Record<'a>, fields: &'a [Field]) -> Self {
        Self { id: record.id(), geometry: record.geometry(), properties: Source::Record(record.properties()), fields }
    }

    #[inline]
    pub fn id(&self) -> Id<'a> {
        self.id.clone()
    }

    /// Little-endian ISO WKB, or no bytes when the feature has no geometry.
    #[inline]
    pub fn geometry(&self) -> &'a [u8] {
        self.geometry
    }

    /// The name and value of each property that the feature has.
    #[inline]
    pub fn properties(&self) -> impl Iterator<Item = Result<(&'a str, Value<'a>), Error>> + use<'a> {
        PropertyIter(self.properties.clone(), self.fields)
    }
}

/// Unlike a chain of closures, this and the next can be inlined by force.
struct FeatureIter<'a> {
    /// What is left of the piece at hand, which is one or the other.
    records: Records<'a>,
    decoded: Option<(&'a Decoded, usize)>,
    pieces: Result<&'a [Piece], Malformed>,
    fields: &'a [Field],
}

impl<'a> Iterator for FeatureIter<'a> {
    type Item = Result<Feature<'a>, Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let fields = self.fields;
        loop {
            if let Some((decoded, at)) = self.decoded.filter(|(decoded, at)| *at < decoded.features()) {
                self.decoded = Some((decoded, at + 1));
                let Ok(id) = decoded.id(at) else { return Some(Err(malformed())) };
                let properties = Source::Decoded(decoded.properties(at));
                return Some(Ok(Feature { id, geometry: decoded.geometry(at), properties, fields }));
            }
            if let Some(record) = self.records.next() {
                let Ok(record) = record else { return Some(Err(malformed())) };
                let properties = Source::Record(record.properties());
                return Some(Ok(Feature { id: record.id(), geometry: record.geometry(), properties, fields }));
            }
            let Ok(pieces) = &mut self.pieces else {
                self.pieces = Ok(&[]);
                return Some(Err(malformed()));
            };
            match pieces.split_off_first()? {
                Piece::Records(records) => self.records = Records(records),
                Piece::Decoded(decoded) => self.decoded = Some((decoded, 0)),
            }
        }
    }
}

struct PropertyIter<'a>(Source<'a>, &'a [Field]);

impl<'a> Iterator for PropertyIter<'a> {
    type Item = Result<(&'a str, Value<'a>), Error>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let property = match &mut self.0 {
            Source::Record(properties) => properties.next()?,
            Source::Decoded(properties) => properties.next()?,
        };
        let Ok((position, value)) = property else { return Some(Err(malformed())) };
        Some(match self.1.get(position as usize) {
            Some(field) => Ok((&field.name, value)),
            None => Err(malformed()),
        })
    }
}

#[cold]
fn malformed() -> Error {
    Malformed.into()
}
