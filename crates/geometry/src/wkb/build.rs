//! Writes geometry in the stored form.

use super::{Dimensions, Kind, code};

/// Writes one geometry at a time, counting parts, rings and positions as they come. Reuse it to reuse its buffer.
///
/// It checks nothing: pass the result through [`normalise`](super::normalise), which then copies nothing.
///
/// ```
/// use meander_geometry::wkb::{Builder, Dimensions, Kind};
///
/// let mut builder = Builder::default();
/// builder.reset(Dimensions::Xy).begin(Kind::Polygon).begin_ring();
/// builder.xy(0.0, 0.0).xy(1.0, 0.0).xy(0.0, 1.0).xy(0.0, 0.0);
/// let stored = builder.end().end().bytes();
/// assert_eq!(meander_geometry::wkt::print(stored).unwrap(), "POLYGON ((0 0, 1 0, 0 1, 0 0))");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Builder {
    bytes: Vec<u8>,
    dimensions: Dimensions,
    open: Vec<Open>,
}

#[derive(Clone, Debug)]
struct Open {
    /// Where the count goes. A point has none.
    count_at: Option<usize>,
    count: u32,
}

impl Builder {
    /// Forgets what was written, and sets which ordinates the next geometry keeps.
    pub fn reset(&mut self, dimensions: Dimensions) -> &mut Self {
        self.bytes.clear();
        self.open.clear();
        self.dimensions = dimensions;
        self
    }

    /// Opens a geometry, as a part of the one that is open, if any.
    #[inline]
    pub fn begin(&mut self, kind: Kind) -> &mut Self {
        self.bytes.push(1);
        self.bytes.extend_from_slice(&code(kind, self.dimensions).to_le_bytes());
        self.push(kind != Kind::Point)
    }

    /// Opens a ring of the open polygon.
    #[inline]
    pub fn begin_ring(&mut self) -> &mut Self {
        self.push(true)
    }

    /// Adds a position with no z or m to the open point, line or ring.
    #[inline]
    pub fn xy(&mut self, x: f64, y: f64) -> &mut Self {
        self.position(x, y, f64::NAN, f64::NAN)
    }

    /// Adds a position to the open point, line or ring. Ordinates that the geometry does not keep are ignored.
    #[inline]
    pub fn position(&mut self, x: f64, y: f64, z: f64, m: f64) -> &mut Self {
        self.count();
        self.bytes.extend_from_slice([x.to_le_bytes(), y.to_le_bytes()].as_flattened());
        if self.dimensions.has_z() {
            self.bytes.extend_from_slice(&z.to_le_bytes());
        }
        if self.dimensions.has_m() {
            self.bytes.extend_from_slice(&m.to_le_bytes());
        }
        self
    }

    /// Closes the innermost open geometry or ring. A point that got no position is empty.
    #[inline]
    pub fn end(&mut self) -> &mut Self {
        match self.open.pop() {
            Some(Open { count_at: Some(at), count }) => self.bytes[at..at + 4].copy_from_slice(&count.to_le_bytes()),
            Some(Open { count_at: None, count: 0 }) => {
                self.bytes.extend((0..self.dimensions.count()).flat_map(|_| f64::NAN.to_le_bytes()));
            }
            _ => {}
        }
        self
    }

    /// What was written since the last reset.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    #[inline]
    fn push(&mut self, counted: bool) -> &mut Self {
        self.count();
        self.open.push(Open { count_at: counted.then_some(self.bytes.len()), count: 0 });
        if counted {
            self.bytes.extend_from_slice(&[0; 4]);
        }
        self
    }

    #[inline]
    fn count(&mut self) {
        if let Some(open) = self.open.last_mut() {
            open.count = open.count.saturating_add(1);
        }
    }
}
