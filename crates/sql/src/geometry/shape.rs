//! A geometry that can be taken apart and changed.

use meander_geometry::Rect;
use meander_geometry::wkb::{self, Builder, Dimensions, Geometry, Kind, Positions};

use super::Xy;
use crate::error::{Result, invalid};

/// x, y, z and m. One that the geometry lacks is 0.
pub type Vertex = [f64; 4];
pub type Path = Vec<Vertex>;

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Point(Option<Vertex>),
    Line(Path),
    Polygon(Vec<Path>),
    Parts(Kind, Vec<Shape>),
}

#[inline]
pub fn xy([x, y, ..]: Vertex) -> Xy {
    [x, y]
}

#[inline]
pub fn vertex([x, y]: Xy) -> Vertex {
    [x, y, 0.0, 0.0]
}

/// Positive for a ring that runs counter-clockwise.
pub fn signed_area(ring: impl IntoIterator<Item = Xy>) -> f64 {
    let mut ring = ring.into_iter();
    let Some([x0, y0]) = ring.next() else { return 0.0 };
    let (mut sum, mut last) = (0.0, [0.0; 2]);
    for [x, y] in ring {
        let next = [x - x0, y - y0];
        (sum, last) = (sum + last[0] * next[1] - next[0] * last[1], next);
    }
    sum / 2.0
}

impl Shape {
    pub fn of(geometry: Geometry<'_>) -> Self {
        let path = |positions: Positions<'_>| -> Path {
            positions.iter().map(|own| [own.x, own.y, own.z.unwrap_or(0.0), own.m.unwrap_or(0.0)]).collect()
        };
        match geometry.shape() {
            wkb::Shape::Point(point) => Self::Point(path(point).pop()),
            wkb::Shape::LineString(line) => Self::Line(path(line)),
            wkb::Shape::Polygon(rings) => Self::Polygon(rings.map(path).collect()),
            wkb::Shape::Parts(parts) => Self::Parts(geometry.kind(), parts.map(Self::of).collect()),
        }
    }

    pub fn point(at: Xy) -> Self {
        Self::Point(Some(vertex(at)))
    }

    pub fn line(path: impl IntoIterator<Item = Xy>) -> Self {
        Self::Line(path.into_iter().map(vertex).collect())
    }

    pub fn rectangle(&Rect { west, south, east, north }: &Rect) -> Self {
        Self::Polygon(vec![
            [[west, south], [west, north], [east, north], [east, south], [west, south]].map(vertex).into(),
        ])
    }

    /// A point or a line, if the box has no area.
    pub fn of_box(rect: &Rect) -> Self {
        match (rect.west == rect.east, rect.south == rect.north) {
            (true, true) => Self::point([rect.west, rect.south]),
            (false, false) => Self::rectangle(rect),
            _ => Self::line([[rect.west, rect.south], [rect.east, rect.north]]),
        }
    }

    pub fn empty(kind: Kind) -> Self {
        match kind {
            Kind::Point => Self::Point(None),
            Kind::LineString => Self::Line(Vec::new()),
            Kind::Polygon => Self::Polygon(Vec::new()),
            kind => Self::Parts(kind, Vec::new()),
        }
    }

    /// A multi-geometry if the parts are all of one simple kind, and otherwise a collection.
    pub fn collect(parts: Vec<Self>) -> Self {
        let holds_all = |kind: &Kind| !parts.is_empty() && parts.iter().all(|part| Some(part.kind()) == kind.part());
        Self::Parts(Kind::ALL.into_iter().find(holds_all).unwrap_or(Kind::GeometryCollection), parts)
    }

    /// The same, except that one part stands for itself, and none for an empty geometry of that kind.
    pub fn simplest(mut parts: Vec<Self>, if_empty: Kind) -> Self {
        match parts.len() {
            0 => Self::empty(if_empty),
            1 => parts.remove(0),
            _ => Self::collect(parts),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Point(_) => Kind::Point,
            Self::Line(_) => Kind::LineString,
            Self::Polygon(_) => Kind::Polygon,
            Self::Parts(kind, _) => *kind,
        }
    }

    pub fn dimension(&self) -> usize {
        match (self, self.kind()) {
            (_, Kind::Point | Kind::MultiPoint) => 0,
            (_, Kind::LineString | Kind::MultiLineString) => 1,
            (Self::Parts(_, parts), Kind::GeometryCollection) => parts.iter().map(Self::dimension).max().unwrap_or(0),
            _ => 2,
        }
    }

    /// Its points, lines and polygons, however deeply they are nested.
    pub fn primitives(&self) -> Vec<&Self> {
        match self {
            Self::Parts(_, parts) => parts.iter().flat_map(Self::primitives).collect(),
            simple => vec![simple],
        }
    }

    /// Each point, line and ring.
    pub fn paths(&self) -> Vec<&[Vertex]> {
        match self {
            Self::Point(point) => vec![point.as_slice()],
            Self::Line(line) => vec![line],
            Self::Polygon(rings) => rings.iter().map(Vec::as_slice).collect(),
            Self::Parts(_, parts) => parts.iter().flat_map(Self::paths).collect(),
        }
    }

    pub fn vertices(&self) -> impl Iterator<Item = Vertex> {
        self.paths().into_iter().flatten().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.vertices().next().is_none()
    }

    pub fn for_each_primitive(&mut self, change: &mut dyn FnMut(&mut Self)) {
        match self {
            Self::Parts(_, parts) => parts.iter_mut().for_each(|part| part.for_each_primitive(change)),
            simple => change(simple),
        }
    }

    /// Changes each line and ring, and is told whether it is a ring.
    pub fn with_paths(mut self, change: &mut dyn FnMut(&mut Path, bool)) -> Self {
        self.for_each_primitive(&mut |own| match own {
            Self::Line(line) => change(line, false),
            Self::Polygon(rings) => rings.iter_mut().for_each(|ring| change(ring, true)),
            _ => {}
        });
        self
    }

    pub fn with_vertices(mut self, change: &dyn Fn(Vertex) -> Vertex) -> Self {
        self.for_each_primitive(&mut |own| {
            if let Self::Point(Some(point)) = own {
                *point = change(*point);
            }
        });
        self.with_paths(&mut |path, _| path.iter_mut().for_each(|own| *own = change(*own)))
    }

    /// Holes run the other way.
    pub fn oriented(mut self, clockwise: bool) -> Self {
        self.for_each_primitive(&mut |own| {
            let Self::Polygon(rings) = own else { return };
            for (number, ring) in rings.iter_mut().enumerate() {
                if (signed_area(ring.iter().copied().map(xy)) < 0.0) != (clockwise == (number == 0)) {
                    ring.reverse();
                }
            }
        });
        self
    }

    /// Without the lines and rings that have too few vertices left. `None` if that leaves a line or a polygon empty.
    pub fn without_collapsed(self) -> Option<Self> {
        match self {
            Self::Line(line) if line.len() < 2 => None,
            Self::Polygon(rings) if rings.first().is_none_or(|shell| shell.len() < 4) => None,
            Self::Polygon(rings) => Some(Self::Polygon(rings.into_iter().filter(|ring| ring.len() >= 4).collect())),
            Self::Parts(kind, parts) => {
                Some(Self::Parts(kind, parts.into_iter().filter_map(Self::without_collapsed).collect()))
            }
            other => Some(other),
        }
    }

    pub fn to_value(&self, dimensions: Dimensions, srid: i32) -> Result<Vec<u8>> {
        let mut builder = Builder::default();
        self.write(builder.reset(dimensions), 0)?;
        let mut value = builder.into_bytes();
        value.extend_from_slice(&srid.to_le_bytes());
        Ok(value)
    }

    fn write(&self, out: &mut Builder, depth: usize) -> Result<()> {
        let write_path = |path: &[Vertex], out: &mut Builder| {
            let unfit = path.iter().any(|[x, y, ..]| !(x.is_finite() && y.is_finite()));
            path.iter().for_each(|&[x, y, z, m]| _ = out.position(x, y, z, m));
            if unfit { Err(invalid(wkb::Error::NotFinite)) } else { Ok(()) }
        };
        out.begin(self.kind());
        match self {
            Self::Point(point) => write_path(point.as_slice(), out)?,
            Self::Line(line) => write_path(line, out)?,
            Self::Polygon(rings) => {
                for ring in rings {
                    write_path(ring, out.begin_ring())?;
                    out.end();
                }
            }
            Self::Parts(..) if depth >= wkb::MAX_DEPTH => return Err(invalid(wkb::Error::TooDeep)),
            Self::Parts(_, parts) => parts.iter().try_for_each(|part| part.write(out, depth + 1))?,
        }
        out.end();
        Ok(())
    }

    /// Empty parts are left out, and a line of one vertex is a point.
    pub fn to_geo(&self) -> geo::Geometry {
        let parts = self.primitives().into_iter().filter_map(|own| match own {
            Self::Line(line) if line.len() > 1 => Some(geo_line(line).into()),
            Self::Polygon(rings) if rings.first().is_some_and(|shell| shell.len() > 2) => {
                let holes = rings[1..].iter().filter(|ring| ring.len() > 2).map(|ring| geo_line(ring)).collect();
                Some(geo::Polygon::new(geo_line(&rings[0]), holes).into())
            }
            _ => own.vertices().next().map(|[x, y, ..]| geo::Point::new(x, y).into()),
        });
        let mut parts: Vec<geo::Geometry> = parts.collect();
        if parts.len() == 1 {
            parts.remove(0)
        } else {
            geo::Geometry::GeometryCollection(geo::GeometryCollection(parts))
        }
    }
}

pub fn geo_line(path: &[Vertex]) -> geo::LineString {
    path.iter().map(|&[x, y, ..]| geo::Coord { x, y }).collect()
}
