use super::*;

const WGS84: &str = r#"GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],
    PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]"#;

#[test]
fn a_code_is_known_in_every_usual_form() {
    let url = "http://www.opengis.net/def/crs/EPSG/0/27700";
    for text in ["27700", "epsg:27700", "urn:ogc:def:crs:EPSG::27700", "urn:ogc:def:crs:EPSG:6.6:27700", url] {
        assert_eq!(parse_crs(text).unwrap(), Crs { name: "EPSG:27700".into(), lon_lat: false, definition: None });
    }
    for text in ["4326", "OGC:CRS84", "urn:ogc:def:crs:OGC:1.3:CRS84", "WGS84", WGS84] {
        assert_eq!(parse_crs(text).unwrap(), Crs::wgs84());
    }
    assert!(parse_crs("EPSG:4269").unwrap().lon_lat);
    assert!(parse_crs(r#"{"id": {"authority": "EPSG", "code": 4269}}"#).unwrap().lon_lat);
    assert!(parse_crs("+proj=tmerc +ellps=WGS84 +lat_0=52°9'").is_err());
    assert!(parse_crs("EPSG:1").unwrap_err().to_string().contains("not a known CRS"));
}

#[test]
fn a_definition_without_a_code_is_identified_by_its_contents_and_not_its_name() {
    let utm = |easting: u32| {
        format!(
            r#"PROJCS["WGS_1984_UTM_Zone_33N",{WGS84},PROJECTION["Transverse_Mercator"],
            PARAMETER["False_Easting",{easting}],PARAMETER["False_Northing",0.0],PARAMETER["Central_Meridian",15.0],
            PARAMETER["Scale_Factor",0.9996],PARAMETER["Latitude_Of_Origin",0.0],UNIT["Meter",1.0]]"#
        )
    };
    let (standard, altered) = (parse_crs(&utm(500_000)).unwrap(), parse_crs(&utm(400_000)).unwrap());
    assert_eq!((&*standard.name, &*altered.name), ("EPSG:32633", "WGS_1984_UTM_Zone_33N"));
    assert!(!same_crs(&standard, &altered));
    let (x, y) = Reprojection::new(&Crs::wgs84(), &altered).unwrap().point(15.0, 0.0).unwrap();
    assert!((x - 400_000.0).abs() < 1e-3 && y.abs() < 1e-3, "{x} {y}");

    let etrs = utm(500_000).replace("WGS_1984", "ETRS_1989").replace("298.257223563", "298.257222101");
    assert_eq!(parse_crs(&etrs).unwrap().name, "EPSG:25833");

    let web = format!(
        r#"PROJCS["WGS_1984_Web_Mercator_Auxiliary_Sphere",{WGS84},PROJECTION["Mercator_Auxiliary_Sphere"],
        PARAMETER["Standard_Parallel_1",0.0],PARAMETER["Auxiliary_Sphere_Type",0.0],UNIT["Meter",1.0]]"#
    );
    assert_eq!(parse_crs(&web).unwrap().name, "EPSG:3857");
}

#[test]
fn a_definition_means_the_same_in_wkt_in_projjson_and_to_proj() {
    let places = [(27700, -1.0, 52.0), (2269, -122.0, 45.5), (3857, 10.0, 50.0), (3035, 12.0, 48.0)];
    for (code, lon, lat) in places.into_iter().chain([(3031, 30.0, -80.0), (2154, 2.0, 47.0), (5070, -100.0, 40.0)]) {
        let coded = parse_crs(&code.to_string()).unwrap();
        let expected = Reprojection::new(&Crs::wgs84(), &coded).unwrap().point(lon, lat).unwrap();
        let system = system(&coded).unwrap();
        for definition in [projjson::print(&system, None).unwrap().to_string(), wkt::print(&system).unwrap()] {
            let custom = Crs { name: "custom".into(), lon_lat: false, definition: Some(definition) };
            assert!(same_crs(&coded, &custom), "{custom:?}");
            let (x, y) = Reprojection::new(&Crs::wgs84(), &custom).unwrap().point(lon, lat).unwrap();
            assert!((x - expected.0).hypot(y - expected.1) < 0.01, "{code}: {x} {y} {expected:?}");
        }
    }
}

#[test]
fn degrees_on_datums_that_count_as_one_keep_every_bit() {
    let reprojection = Reprojection::new(&parse_crs("4269").unwrap(), &Crs::wgs84()).unwrap();
    assert_eq!(reprojection.point(117.63331139400017, 30.1).unwrap(), (117.63331139400017, 30.1));
}

#[test]
fn what_cannot_be_reprojected_is_refused() {
    for (from, why) in [("planar", "not tied to the Earth"), ("4267", "needs a grid"), ("4328", "not supported")] {
        let error = Reprojection::new(&parse_crs(from).unwrap(), &Crs::wgs84()).err().unwrap();
        assert!(error.to_string().contains(why), "{error}");
    }
}
