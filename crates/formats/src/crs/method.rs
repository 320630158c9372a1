//! Map projections and their parameters, under the names that EPSG, WKT 1, ESRI and PROJ give them.

use std::collections::BTreeMap;

use super::system::{System, bare};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Parameter {
    Latitude,
    Longitude,
    Parallel1,
    Parallel2,
    Azimuth,
    GridAngle,
    Scale,
    Easting,
    Northing,
}

use Parameter::*;

impl Parameter {
    pub const ALL: [Self; 9] =
        [Latitude, Longitude, Parallel1, Parallel2, Azimuth, GridAngle, Scale, Easting, Northing];

    pub fn named(name: &str) -> Option<Self> {
        let words = [
            ("easting", Easting),
            ("northing", Northing),
            ("scalefactor", Scale),
            ("azimuth", Azimuth),
            ("colatitude", Azimuth),
            ("rectified", GridAngle),
            ("parallel2", Parallel2),
            ("2ndstandard", Parallel2),
            ("parallel", Parallel1),
            ("latitudeof", Latitude),
            ("longitudeof", Longitude),
            ("centralmeridian", Longitude),
        ];
        let name = bare(name);
        words.into_iter().find(|(word, _)| name.contains(word)).map(|(_, parameter)| parameter)
    }

    pub fn is_length(self) -> bool {
        matches!(self, Easting | Northing)
    }

    /// Its names in PROJ and in WKT 1.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Latitude => ("lat_0", "latitude_of_origin"),
            Longitude => ("lon_0", "central_meridian"),
            Parallel1 => ("lat_1", "standard_parallel_1"),
            Parallel2 => ("lat_2", "standard_parallel_2"),
            Azimuth => ("alpha", "azimuth"),
            GridAngle => ("gamma", "rectified_grid_angle"),
            Scale => ("k", "scale_factor"),
            Easting => ("x_0", "false_easting"),
            Northing => ("y_0", "false_northing"),
        }
    }
}

/// A parameter with its EPSG code and name in one method.
pub type Use = (Parameter, u16, &'static str);

const LAT: Use = (Latitude, 8801, "Latitude of natural origin");
const LON: Use = (Longitude, 8802, "Longitude of natural origin");
const SCALE: Use = (Scale, 8805, "Scale factor at natural origin");
const EAST: Use = (Easting, 8806, "False easting");
const NORTH: Use = (Northing, 8807, "False northing");
const PARALLEL: Use = (Parallel1, 8823, "Latitude of 1st standard parallel");
const ORIGIN: Use = (Longitude, 8833, "Longitude of origin");
const CENTRE_LAT: Use = (Latitude, 8811, "Latitude of projection centre");
const CENTRE_LON: Use = (Longitude, 8812, "Longitude of projection centre");
const AZIMUTH: Use = (Azimuth, 8813, "Azimuth of initial line");
const SKEW: Use = (GridAngle, 8814, "Angle from Rectified to Skew Grid");
const LINE_SCALE: Use = (Scale, 8815, "Scale factor on initial line");

const WORLD: &[Use] = &[LON, EAST, NORTH];
const NATURAL: &[Use] = &[LAT, LON, EAST, NORTH];
const SCALED: &[Use] = &[LAT, LON, SCALE, EAST, NORTH];
const CYLINDER: &[Use] = &[PARALLEL, LON, EAST, NORTH];
const POLAR: &[Use] = &[(Parallel1, 8832, "Latitude of standard parallel"), ORIGIN, EAST, NORTH];
const CONE: &[Use] = &[
    (Latitude, 8821, "Latitude of false origin"),
    (Longitude, 8822, "Longitude of false origin"),
    PARALLEL,
    (Parallel2, 8824, "Latitude of 2nd standard parallel"),
    (Easting, 8826, "Easting at false origin"),
    (Northing, 8827, "Northing at false origin"),
];
const OBLIQUE_A: &[Use] = &[CENTRE_LAT, CENTRE_LON, AZIMUTH, SKEW, LINE_SCALE, EAST, NORTH];
const OBLIQUE_B: &[Use] = &[
    CENTRE_LAT,
    CENTRE_LON,
    AZIMUTH,
    SKEW,
    LINE_SCALE,
    (Easting, 8816, "Easting at projection centre"),
    (Northing, 8817, "Northing at projection centre"),
];
const KROVAK: &[Use] = &[
    CENTRE_LAT,
    ORIGIN,
    (Azimuth, 1036, "Co-latitude of cone axis"),
    (Parallel1, 8818, "Latitude of pseudo standard parallel"),
    (Scale, 8819, "Scale factor on pseudo standard parallel"),
    EAST,
    NORTH,
];

#[derive(Debug)]
pub struct Method {
    /// EPSG's name, or PROJ's where EPSG has none.
    pub name: &'static str,
    /// The name in WKT 1, then ESRI's and others.
    pub aliases: &'static str,
    /// Empty if only a listed CRS can be reprojected with it.
    proj: &'static str,
    pub parameters: &'static [Use],
}

const fn method(name: &'static str, aliases: &'static str, proj: &'static str, parameters: &'static [Use]) -> Method {
    Method { name, aliases, proj, parameters }
}

const WEB: &str = "merc +a=6378137 +b=6378137 +nadgrids=@null";

#[rustfmt::skip]
static METHODS: [Method; 27] = [
    method("Transverse Mercator", "Transverse_Mercator Gauss_Kruger", "tmerc", SCALED),
    method("Transverse Mercator (South Orientated)", "Transverse_Mercator_South_Orientated", "tmerc +axis=wsu", SCALED),
    method("Lambert Conic Conformal (1SP)", "Lambert_Conformal_Conic_1SP", "lcc", SCALED),
    method("Lambert Conic Conformal (2SP)", "Lambert_Conformal_Conic_2SP", "lcc", CONE),
    method("Albers Equal Area", "Albers_Conic_Equal_Area Albers", "aea", CONE),
    method("Equidistant Conic", "Equidistant_Conic", "eqdc", CONE),
    method("Mercator (variant A)", "Mercator_1SP", "merc", SCALED),
    method("Mercator (variant B)", "Mercator_2SP", "merc", CYLINDER),
    method("Popular Visualisation Pseudo Mercator", "Mercator_Auxiliary_Sphere", WEB, NATURAL),
    method("Equidistant Cylindrical", "Equirectangular Plate_Carree", "eqc", CYLINDER),
    method("Lambert Cylindrical Equal Area", "Cylindrical_Equal_Area", "cea", CYLINDER),
    method("Oblique Stereographic", "Oblique_Stereographic Double_Stereographic", "sterea", SCALED),
    method("Stereographic", "Stereographic", "stere", SCALED),
    method("Polar Stereographic (variant A)", "Polar_Stereographic", "stere", SCALED),
    method("Polar Stereographic (variant B)", "Stereographic_North_Pole Stereographic_South_Pole", "stere", POLAR),
    method("Lambert Azimuthal Equal Area", "Lambert_Azimuthal_Equal_Area", "laea", NATURAL),
    method("Azimuthal Equidistant", "Azimuthal_Equidistant Modified_Azimuthal_Equidistant", "aeqd", NATURAL),
    method("Cassini-Soldner", "Cassini_Soldner Cassini", "cass", NATURAL),
    method("American Polyconic", "Polyconic", "poly", NATURAL),
    method("Hotine Oblique Mercator (variant A)", "Hotine_Oblique_Mercator Hotine_Oblique_Mercator_Azimuth_Natural_Origin", "omerc +no_uoff", OBLIQUE_A),
    method("Hotine Oblique Mercator (variant B)", "Hotine_Oblique_Mercator_Azimuth_Center", "omerc", OBLIQUE_B),
    method("Krovak (North Orientated)", "Krovak", "", KROVAK),
    method("New Zealand Map Grid", "New_Zealand_Map_Grid", "", NATURAL),
    method("Robinson", "Robinson", "robin", WORLD),
    method("Mollweide", "Mollweide", "moll", WORLD),
    method("Sinusoidal", "Sinusoidal", "sinu", WORLD),
    method("Equal Earth", "Equal_Earth", "eqearth", WORLD),
];

/// Where one name stands for several methods the parameters decide, and are brought to that method's form.
pub fn find(name: &str, crs_name: &str, parameters: &mut BTreeMap<Parameter, f64>) -> Option<&'static Method> {
    let is_web = ["pseudomercator", "webmercator", "googlemaps"].iter().any(|word| bare(crs_name).contains(word));
    let has = |parameter| parameters.get(&parameter).is_some_and(|value| *value != 0.0);
    let name = match bare(name).as_str() {
        "mercator" | "mercator1sp" if is_web => "Mercator_Auxiliary_Sphere",
        "mercator" if has(Parallel1) => "Mercator_2SP",
        "mercator" => "Mercator_1SP",
        "lambertconformalconic" if parameters.contains_key(&Parallel2) => "Lambert_Conformal_Conic_2SP",
        "lambertconformalconic" if parameters.get(&Parallel1) == parameters.get(&Latitude) => {
            parameters.remove(&Parallel1);
            "Lambert_Conformal_Conic_1SP"
        }
        "polarstereographic" if parameters.get(&Latitude).is_some_and(|latitude| latitude.abs() != 90.0) => {
            let parallel = parameters.remove(&Latitude)?;
            parameters.insert(Parallel1, parallel);
            "Stereographic_North_Pole"
        }
        _ => name,
    };
    let name = bare(name);
    let is_named = |method: &&Method| method.aliases.split(' ').chain([method.name]).any(|alias| bare(alias) == name);
    let method = METHODS.iter().find(is_named)?;
    // A parameter that the method does not take must have no effect.
    let is_idle = |parameter: Parameter, value: f64| value == if parameter == Scale { 1.0 } else { 0.0 };
    let is_taken = |parameter: Parameter| method.parameters.iter().any(|(taken, ..)| *taken == parameter);
    parameters.iter().all(|(parameter, value)| is_taken(*parameter) || is_idle(*parameter, *value)).then_some(method)
}

impl Method {
    pub fn to_proj(&self, system: &System) -> Option<String> {
        let has = |wanted| self.parameters.iter().any(|(parameter, ..)| *parameter == wanted);
        let term = |(parameter, ..): &Use| {
            let name = match parameter {
                Parallel1 if !has(Parallel2) => "lat_ts",
                Longitude if has(Azimuth) => "lonc",
                _ => parameter.names().0,
            };
            format!(" +{name}={}", system.parameter(*parameter))
        };
        let implied = match self.proj {
            "" => return None,
            "lcc" if !has(Parallel1) => format!(" +lat_1={}", system.parameter(Latitude)),
            "stere" if has(Parallel1) => format!(" +lat_0={}", 90f64.copysign(system.parameter(Parallel1))),
            _ => String::new(),
        };
        Some(format!("+proj={}{implied}{}", self.proj, self.parameters.iter().map(term).collect::<String>()))
    }
}
