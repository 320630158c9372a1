//! PostgreSQL's types, as its protocol and its catalog name them.

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::{self, ArrayElemTypeDef, ExactNumberInfo};
use meander_geometry::wkb::{Dimensions, Kind};

use super::column_type::{ColumnType, Modifier};
use super::{BOX2D, GEOGRAPHY, GEOMETRY, JSON};

/// What a type modifier is when there is none.
pub const NO_MODIFIER: i32 = -1;
/// The modifier of a text or a number is this much more than its length or its digits.
const MODIFIER_OFFSET: i32 = 4;

#[derive(Debug, PartialEq, Eq)]
struct Scalar {
    name: &'static str,
    spelt: &'static str,
    oid: u32,
    array_oid: u32,
    length: i16,
    category: char,
}

const fn scalar(name: &'static str, spelt: &'static str, oids: [u32; 2], length: i16, category: char) -> Scalar {
    Scalar { name, spelt, oid: oids[0], array_oid: oids[1], length, category }
}

/// Drivers know PostgreSQL's own by number. PostGIS's are numbered anew in each database, and are looked up.
static SCALARS: [Scalar; 27] = [
    scalar("text", "text", [25, 1009], -1, 'S'),
    scalar("bool", "boolean", [16, 1000], 1, 'B'),
    scalar("bytea", "bytea", [17, 1001], -1, 'U'),
    scalar("char", "\"char\"", [18, 1002], 1, 'S'),
    scalar("name", "name", [19, 1003], 64, 'S'),
    scalar("int8", "bigint", [20, 1016], 8, 'N'),
    scalar("int2", "smallint", [21, 1005], 2, 'N'),
    scalar("int2vector", "int2vector", [22, 1006], -1, 'A'),
    scalar("int4", "integer", [23, 1007], 4, 'N'),
    scalar("oid", "oid", [26, 1028], 4, 'N'),
    scalar("oidvector", "oidvector", [30, 1013], -1, 'A'),
    scalar("json", "json", [114, 199], -1, 'U'),
    scalar("float4", "real", [700, 1021], 4, 'N'),
    scalar("float8", "double precision", [701, 1022], 8, 'N'),
    scalar("bpchar", "character", [1042, 1014], -1, 'S'),
    scalar("varchar", "character varying", [1043, 1015], -1, 'S'),
    scalar("date", "date", [1082, 1182], 4, 'D'),
    scalar("time", "time without time zone", [1083, 1183], 8, 'D'),
    scalar("timestamp", "timestamp without time zone", [1114, 1115], 8, 'D'),
    scalar("timestamptz", "timestamp with time zone", [1184, 1185], 8, 'D'),
    scalar("interval", "interval", [1186, 1187], 16, 'T'),
    scalar("numeric", "numeric", [1700, 1231], -1, 'N'),
    scalar("uuid", "uuid", [2950, 2951], 16, 'U'),
    scalar("jsonb", "jsonb", [3802, 3807], -1, 'U'),
    scalar("geometry", "geometry", [16400, 16401], -1, 'U'),
    scalar("geography", "geography", [16402, 16403], -1, 'U'),
    scalar("box2d", "box2d", [16404, 16405], 65, 'U'),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PgType {
    scalar: &'static Scalar,
    pub is_array: bool,
}

impl PgType {
    pub const TEXT: Self = Self { scalar: &SCALARS[0], is_array: false };

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        SCALARS.iter().flat_map(|scalar| [false, true].map(|is_array| Self { scalar, is_array }))
    }

    pub fn with_oid(oid: u32) -> Option<Self> {
        Self::all().find(|own| own.oid() == oid)
    }

    /// Any that is not known is text.
    pub(crate) fn named(name: &str) -> Self {
        let (name, is_array) = name.strip_suffix("[]").map_or((name, false), |name| (name, true));
        Self { is_array, ..Self::all().find(|own| own.name() == name).unwrap_or(Self::TEXT) }
    }

    pub(crate) fn of_arrow(data_type: &DataType) -> Self {
        use DataType::*;
        Self::named(match data_type {
            &GEOMETRY => "geometry",
            &GEOGRAPHY => "geography",
            &BOX2D => "box2d",
            &JSON | Struct(_) => "json",
            Boolean => "bool",
            Int8 | Int16 | UInt8 => "int2",
            Int32 | UInt16 => "int4",
            UInt32 => "oid",
            Int64 | UInt64 => "int8",
            Float16 | Float32 => "float4",
            Float64 => "float8",
            Decimal32(..) | Decimal64(..) | Decimal128(..) | Decimal256(..) => "numeric",
            Binary | FixedSizeBinary(_) => "bytea",
            Date32 | Date64 => "date",
            Time32(_) | Time64(_) => "time",
            Timestamp(_, None) => "timestamp",
            Timestamp(_, Some(_)) => "timestamptz",
            Duration(_) | Interval(_) => "interval",
            LargeList(item) if *item.data_type() == Int16 => "int2vector",
            LargeList(_) => "oidvector",
            List(item) => return Self { is_array: true, ..Self::of_arrow(item.data_type()) },
            _ => "text",
        })
    }

    /// With its modifier. Several of these share an Arrow type.
    pub(crate) fn of_declared(given: &ast::DataType) -> Option<(Self, i32)> {
        use ast::DataType::*;
        let own = match given {
            Array(ArrayElemTypeDef::SquareBracket(item, _)) => {
                return Some((Self { is_array: true, ..Self::of_declared(item)?.0 }, NO_MODIFIER));
            }
            Interval { .. } => return Some((Self::named("interval"), NO_MODIFIER)),
            _ => ColumnType::of(given).ok()??,
        };
        let modifier = match (given, own.modifier) {
            (_, Modifier::Characters(most)) => i32::try_from(most).ok()?.checked_add(MODIFIER_OFFSET)?,
            (Numeric(digits) | Decimal(digits) | Dec(digits), _) => match *digits {
                ExactNumberInfo::None => NO_MODIFIER,
                ExactNumberInfo::Precision(all) => (i32::from(all as u8) << 16) + MODIFIER_OFFSET,
                ExactNumberInfo::PrecisionAndScale(all, after) => {
                    (i32::from(all as u8) << 16 | i32::from(after as u8)) + MODIFIER_OFFSET
                }
            },
            (_, Modifier::Spatial { kind, dimensions: Some(dimensions), srid }) => {
                SpatialModifier { kind, dimensions, srid: srid.unwrap_or(0) }.packed()
            }
            _ => NO_MODIFIER,
        };
        let name = match given {
            Varchar(_) | CharacterVarying(_) | CharVarying(_) => "varchar",
            Char(_) | Character(_) => "bpchar",
            Numeric(_) | Decimal(_) | Dec(_) => "numeric",
            Uuid => "uuid",
            JSONB => "jsonb",
            _ => return Some((Self::of_arrow(&own.arrow), modifier)),
        };
        Some((Self::named(name), modifier))
    }

    pub fn oid(self) -> u32 {
        if self.is_array { self.scalar.array_oid } else { self.scalar.oid }
    }

    /// Such as `int4`. An array has that of its items.
    pub fn name(self) -> &'static str {
        self.scalar.name
    }

    pub fn item(self) -> Self {
        Self { is_array: false, ..self }
    }

    /// In bytes, or -1 if that varies.
    pub fn length(self) -> i16 {
        if self.is_array { -1 } else { self.scalar.length }
    }

    pub(crate) fn category(self) -> char {
        if self.is_array { 'A' } else { self.scalar.category }
    }

    pub(crate) fn is_postgis(self) -> bool {
        self.scalar.oid >= 16384
    }

    pub(crate) fn is_spatial(self) -> bool {
        !self.is_array && matches!(self.name(), "geometry" | "geography")
    }

    /// The most characters of a text, or the digits of a number and how many of them follow its point.
    pub(crate) fn size(modifier: i32) -> Option<i32> {
        modifier.checked_sub(MODIFIER_OFFSET).filter(|size| *size >= 0)
    }

    /// As SQL spells it, such as `character varying(30)`.
    pub(crate) fn spelt(self, modifier: i32) -> String {
        let details = match (self.name(), Self::size(modifier)) {
            ("varchar" | "bpchar", Some(most)) => format!("({most})"),
            ("numeric", Some(digits)) => format!("({},{})", digits >> 16, digits & 0xffff),
            _ if self.is_spatial() && modifier > 0 => match SpatialModifier::unpacked(modifier) {
                own @ SpatialModifier { srid: 0, .. } => format!("({})", own.name()),
                own => format!("({},{})", own.name(), own.srid),
            },
            _ => String::new(),
        };
        format!("{}{details}{}", self.scalar.spelt, if self.is_array { "[]" } else { "" })
    }
}

/// What PostGIS keeps in a column's modifier.
#[derive(Clone, Copy)]
pub struct SpatialModifier {
    pub kind: Option<Kind>,
    pub dimensions: Dimensions,
    pub srid: i32,
}

impl SpatialModifier {
    pub fn unpacked(modifier: i32) -> Self {
        let modifier = modifier.max(0);
        let kind = Kind::ALL.into_iter().find(|kind| *kind as i32 == modifier >> 2 & 63);
        Self { kind, dimensions: Dimensions::new(modifier & 2 != 0, modifier & 1 != 0), srid: modifier >> 8 }
    }

    pub fn packed(self) -> i32 {
        let (kind, has_z, has_m) =
            (self.kind.map_or(0, |own| own as i32), self.dimensions.has_z(), self.dimensions.has_m());
        (self.srid & 0xfffff) << 8 | kind << 2 | i32::from(has_z) << 1 | i32::from(has_m)
    }

    /// Such as `PointZ`.
    pub fn name(self) -> String {
        let letters = [(self.dimensions.has_z(), "Z"), (self.dimensions.has_m(), "M")];
        let letters = letters.into_iter().filter_map(|(has, letter)| has.then_some(letter));
        [self.kind.map_or("Geometry", |own| own.name())].into_iter().chain(letters).collect()
    }

    pub fn coordinates(self) -> i64 {
        2 + i64::from(self.dimensions.has_z()) + i64::from(self.dimensions.has_m())
    }
}
