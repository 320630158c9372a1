//! Settles what each source's coordinates are, and the one CRS that all rows come out in.
//!
//! In order: `--crs`; what the file or its EWKT states; columns named as longitude and latitude; the CRS of the
//! collection or of the other files; lon/lat if everything fits ±180, ±90; planar.

use meander_crs::{Reprojection, same_crs};
use meander_geometry::{Crs, Rect};

use super::column_types::ColumnTypes;
use super::prescan::{Plan, Prescan, Range, WORLD, looks_swapped};
use crate::error::{Error, Result};
use crate::read::options::ReadOptions;
use crate::read::reader::Source;
use crate::read::source::{CrsClaim, SourceInfo};

/// What is known of a source's coordinates before the other sources are considered.
struct Finding {
    crs: Option<Crs>,
    /// Whether the file itself gave the CRS.
    stated: bool,
    extent: Option<Rect>,
}

pub fn plan(
    sources: Vec<Source>,
    options: &ReadOptions,
    columns: &mut ColumnTypes,
    notices: &mut Vec<String>,
) -> Result<(Vec<(Source, Plan)>, Crs)> {
    let needs_survey = |about: &SourceInfo| {
        about.untyped || options.crs.is_none() && !matches!(about.claim, CrsClaim::Stated(_) | CrsClaim::NoGeometry)
    };
    let prescanned = sources.iter().map(|source| &source.about).filter(|about| needs_survey(about));
    options.progress.start(prescanned.map(SourceInfo::size).sum());
    let mut findings = Vec::new();
    for Source { about, reader } in &sources {
        let (start, bounds) = (options.progress.done(), Rect::EMPTY);
        let mut prescan =
            Prescan { options, columns, stated: None, about, start, srid: None, bounds, degree_majority: 0, notices };
        let mut extent = None;
        if needs_survey(about) {
            reader.prescan(&mut prescan).map_err(|error| error.about(&about.name))?;
            prescan.advance(1, 1);
            extent = Some(prescan.bounds);
        }
        findings.push(find(prescan, extent));
    }
    let target = target(&sources, &findings, options, notices)?;
    let planned = sources.into_iter().zip(findings).map(|(source, finding)| {
        let plan = plan_one(&source.about, finding, &target, options, notices);
        plan.map_err(|error| error.about(&source.about.name)).map(|plan| (source, plan))
    });
    Ok((planned.collect::<Result<_>>()?, target))
}

fn find(prescan: Prescan<'_>, extent: Option<Rect>) -> Finding {
    let into_planar = prescan.options.existing.as_ref().is_some_and(|existing| existing.crs == Crs::planar());
    let stated = match &prescan.about.claim {
        CrsClaim::Stated(crs) => Some(crs.clone()),
        _ => prescan.stated.or(prescan.srid.map(|srid| meander_crs::from_code("EPSG", &srid.to_string(), None))),
    };
    let in_degrees = match prescan.about.claim {
        CrsClaim::Degrees { .. } => prescan.degree_majority >= 0,
        CrsClaim::Customary => WORLD.contains(&prescan.bounds),
        _ => false,
    };
    // Degrees on an unstated datum join a lon/lat collection as they are.
    let lon_lat = prescan.options.existing.iter().map(|existing| &existing.crs).find(|crs| crs.lon_lat);
    let implied = (in_degrees && !into_planar).then(|| lon_lat.cloned().unwrap_or_else(Crs::wgs84));
    let is_stated = prescan.options.crs.is_none() && stated.is_some();
    Finding { crs: prescan.options.crs.clone().or(stated).or(implied), stated: is_stated, extent }
}

fn target(sources: &[Source], findings: &[Finding], options: &ReadOptions, notices: &mut Vec<String>) -> Result<Crs> {
    match (&options.existing, &options.to_crs) {
        (Some(existing), Some(asked)) if !same_crs(&existing.crs, asked) => {
            let cause = format!("--to-crs asks for {asked}, but the collection is in {}", existing.crs);
            return Err(Error::new(cause).advise("Leave --to-crs out, or give --replace."));
        }
        (Some(existing), _) => return Ok(existing.crs.clone()),
        (None, Some(asked)) => return Ok(asked.clone()),
        (None, None) => {}
    }
    let stated = findings.iter().filter(|finding| finding.stated);
    if let Some(crs) = stated.chain(findings).find_map(|finding| finding.crs.clone()) {
        return Ok(crs);
    }
    if sources.iter().all(|source| matches!(source.about.claim, CrsClaim::NoGeometry)) {
        return Ok(Crs::wgs84());
    }
    let name = match sources {
        [source] => &source.about.name,
        _ => "the files",
    };
    Ok(by_range(name, &Rect::around(findings.iter().filter_map(|finding| finding.extent)), notices))
}

fn by_range(name: &str, bounds: &Rect, notices: &mut Vec<String>) -> Crs {
    if WORLD.contains(bounds) {
        notices.push(format!("{name}: no CRS is given; taken as lon/lat (EPSG:4326). If it is not, give --crs."));
        return Crs::wgs84();
    }
    let swapped = if looks_swapped(bounds) { " Latitude and longitude may be swapped." } else { "" };
    notices.push(format!(
        "{name}: no CRS is given and the coordinates do not fit ±180, ±90; taken as planar.{swapped} \
         To name the CRS, give --crs."
    ));
    Crs::planar()
}

fn plan_one(
    about: &SourceInfo,
    finding: Finding,
    target: &Crs,
    options: &ReadOptions,
    notices: &mut Vec<String>,
) -> Result<Plan> {
    let bounds = finding.extent.unwrap_or(Rect::EMPTY);
    let from = match finding.crs {
        _ if matches!(about.claim, CrsClaim::NoGeometry) => return Ok(Plan::default()),
        Some(crs) => crs,
        None if options.to_crs.is_some() => by_range(&about.name, &bounds, notices),
        None if WORLD.contains(&bounds) && !bounds.is_empty() && !target.lon_lat && *target != Crs::planar() => {
            let cause = format!("no CRS is given, and the coordinates could be lon/lat as well as {target}");
            return Err(Error::new(cause).advise(format!("Say which with --crs EPSG:4326 or --crs {target}.")));
        }
        None => {
            if !target.lon_lat && *target != Crs::planar() {
                notices.push(format!("{}: no CRS is given; taken as {target}. If it is not, give --crs.", about.name));
            }
            target.clone()
        }
    };
    let range = match (from.lon_lat, finding.stated) {
        (false, _) => Range::Unbounded,
        (true, true) => Range::Notice,
        (true, false) => Range::Refusal,
    };
    let mut plan = Plan { range, ..Plan::default() };
    if !same_crs(&from, target) {
        let reprojection = Reprojection::new(&from, target)?;
        plan.notice.set(Some(format!("{}: reprojected from {from} to {target}.", about.name)));
        plan.reprojection = Some(reprojection);
    }
    plan.expected = options.crs.is_none().then_some(from);
    Ok(plan)
}
