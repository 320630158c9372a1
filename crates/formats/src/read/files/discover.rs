//! From the paths that a user gave to the data sets in them: walks folders, unpacks archives and tells formats apart.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use zip::ZipArchive;
use zip::result::ZipError;

use super::blob::{Blob, Spool, split_extension};
use super::{encoding, hive};
use crate::error::{Error, Result, contained, listed};
use crate::limits::{ARCHIVE_DEPTH, ARCHIVE_ENTRIES, UNPACKED_FLOOR, UNPACKED_RATIO};
use crate::read::geopackage::{self, LOG};
use crate::read::options::ReadOptions;
use crate::read::reader::Source;
use crate::read::shapefile::{self, Projections, SIDECARS};
use crate::read::source::which_layer;
use crate::read::{csv, flatgeobuf, geojson, parquet, xlsx, xml};

/// The extensions of the files that are taken from a folder or a zip.
const DATA: &str = "shp geojson geojsonl geojsons geojsonseq ndgeojson json jsonl ndjson csv tsv psv dsv parquet \
                    geoparquet pq fgb gpkg xlsx xlsm kml kmz gpx zip shz gz";
const READABLE: &str = "Shapefile, GeoJSON, CSV, GeoParquet, FlatGeobuf, GeoPackage, xlsx, KML and GPX can be loaded.";

pub struct Discovery<'a> {
    options: &'a ReadOptions,
    notices: &'a mut Vec<String>,
    spool: Spool,
    sources: Vec<Source>,
    /// The files taken so far, since `roads.*` names one Shapefile four times.
    seen: HashSet<PathBuf>,
    /// The last folder in which a Shapefile's parts were looked for. A folder may hold thousands.
    listing: Option<(PathBuf, Stems)>,
    projections: Projections,
    /// How many more bytes the current file may unpack to.
    allowance: u64,
}

pub fn sources(paths: &[PathBuf], options: &ReadOptions, notices: &mut Vec<String>) -> Result<Vec<Source>> {
    let (spool, sources, seen, listing, projections) = Default::default();
    let mut discovery = Discovery { options, notices, spool, sources, seen, listing, projections, allowance: 0 };
    for path in paths {
        let name = if path == Path::new("-") { "stdin".into() } else { path.display().to_string() };
        discovery.path(path, &name).map_err(|error| error.about(name))?;
    }
    Ok(discovery.sources)
}

impl Discovery<'_> {
    fn path(&mut self, path: &Path, name: &str) -> Result<()> {
        if path == Path::new("-") {
            return self.stream(name, io::stdin().lock());
        }
        match path.metadata()? {
            found if found.is_dir() => self.folder(path),
            found if found.is_file() => {
                let folder = path.parent().map(Path::to_string_lossy).unwrap_or_default();
                self.in_folders(&folder, "", |this| this.file(path))
            }
            _ => self.stream(name, File::open(path)?),
        }
    }

    /// Gives the sources that `find` adds the columns of their `key=value` folders.
    fn in_folders(&mut self, named: &str, below: &str, find: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (before, columns) = (self.sources.len(), hive::columns(named, below));
        find(self)?;
        self.sources[before..]
            .iter_mut()
            .for_each(|source| drop(source.about.folder_columns.splice(..0, columns.clone())));
        Ok(())
    }

    fn stream(&mut self, name: &str, mut from: impl Read) -> Result<()> {
        let blob = self.spool.add(name.into(), |out| Ok(io::copy(&mut from, out).map(drop)?))?;
        self.outermost(blob, Vec::new())
    }

    fn folder(&mut self, root: &Path) -> Result<()> {
        let (mut files, mut folders, mut visited) = (Vec::new(), vec![root.to_owned()], HashSet::new());
        while let Some(folder) = folders.pop() {
            if visited.insert(folder.canonicalize()?) {
                for path in entries(&folder)?.into_iter().filter(|path| !is_hidden(&file_name(path))) {
                    if path.is_dir() { folders.push(path) } else { files.push(path) }
                }
            }
        }
        files.sort();
        let (name, below) = (root.to_string_lossy(), |path: &PathBuf| {
            path.strip_prefix(root).unwrap_or(path).to_string_lossy().into_owned()
        });
        let files = hive::without_working_files(&name, files, below, self.notices)?;
        let (data, others): (Vec<_>, Vec<_>) = files.into_iter().partition(|path| is_data(&file_name(path)));
        if data.is_empty() {
            return Err(Error::new("the folder holds no file with the extension of a known format").advise(READABLE));
        }
        let others: Vec<_> = others.iter().map(|path| file_name(path)).filter(|name| !is_expected(name)).collect();
        if !others.is_empty() {
            self.notices.push(format!("{}: left out for their extensions: {}", root.display(), listed(others)));
        }
        data.iter().try_for_each(|path| {
            self.in_folders(&name, &below(path), |this| this.file(path)).map_err(|error| error.about(path.display()))
        })
    }

    fn file(&mut self, path: &Path) -> Result<()> {
        let name = file_name(path);
        let (stem, extension) = split_extension(&name);
        let (mut main, mut sidecars) = (path.to_owned(), Vec::new());
        if extension == "shp" || is_sidecar(&name) {
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
            let (_, stems) = match &mut self.listing {
                Some(listing) if listing.0 == folder => listing,
                other => other.insert((folder.into(), Stems::new(entries(folder)?.iter().map(|path| file_name(path))))),
            };
            for other in stems.sharing(stem) {
                match split_extension(other).1.as_str() {
                    "shp" if main == path && extension != "shp" => main = path.with_file_name(other),
                    _ if is_sidecar(other) => sidecars.push(Blob::at(&path.with_file_name(other))?),
                    _ => {}
                }
            }
            if is_sidecar(&file_name(&main)) {
                let advice = "Put the .shp file beside it, and load that.";
                return Err(Error::new("this part of a Shapefile holds no geometry").advise(advice));
            }
        }
        if !self.seen.insert(main.canonicalize()?) {
            return Ok(());
        }
        self.outermost(Blob::at(&main)?, sidecars)
    }

    fn outermost(&mut self, blob: Blob, sidecars: Vec<Blob>) -> Result<()> {
        self.allowance = UNPACKED_FLOOR.max(blob.size.saturating_mul(UNPACKED_RATIO));
        self.blob(blob, sidecars, 0, self.options.layer.as_deref())
    }

    fn blob(&mut self, blob: Blob, sidecars: Vec<Blob>, depth: usize, layer: Option<&str>) -> Result<()> {
        let name = blob.name.clone();
        self.by_content(blob, sidecars, depth, layer).map_err(|error| error.about(name))
    }

    fn by_content(&mut self, blob: Blob, sidecars: Vec<Blob>, depth: usize, layer: Option<&str>) -> Result<()> {
        let head = blob.head(512)?;
        let source = match head.as_slice() {
            [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] if depth == ARCHIVE_DEPTH => {
                return Err(Error::new(format!("archives nest more than {ARCHIVE_DEPTH} deep")).advise("Unpack it."));
            }
            [0x1f, 0x8b, ..] => {
                let blob = self.gunzip(blob)?;
                return self.blob(blob, sidecars, depth + 1, layer);
            }
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => return self.zip(&blob, depth + 1, layer),
            _ if head.starts_with(b"SQLite format 3\0") => {
                self.sources.extend(geopackage::open(
                    &blob,
                    sidecars.iter().find(|own| own.name.ends_with(LOG)),
                    layer,
                )?);
                return Ok(());
            }
            [0, 0, 0x27, 0x0a, ..] => {
                let sidecars = sidecars.into_iter().map(|blob| self.gunzip(blob)).collect::<Result<Vec<_>>>()?;
                shapefile::open(blob, &sidecars, &mut self.projections, self.options, self.notices)?
            }
            [b'P', b'A', b'R', b'1', ..] => parquet::open(blob, self.options, self.notices)?,
            [b'f', b'g', b'b', _, b'f', b'g', b'b', ..] => flatgeobuf::open(blob)?,
            _ => return self.text(blob, &head, layer),
        };
        self.sources.push(source);
        Ok(())
    }

    fn text(&mut self, blob: Blob, head: &[u8], layer: Option<&str>) -> Result<()> {
        refuse_foreign(head)?;
        let extension = blob.extension();
        if ["shp", "parquet", "geoparquet", "fgb", "gpkg", "xlsx", "kmz"].contains(&extension.as_str()) {
            return Err(Error::damaged(format!("it does not begin as a .{extension} file does")));
        }
        let text = encoding::to_utf8(blob, self.options.encoding.as_deref(), &mut self.spool, self.notices)?;
        let head = text.head(4096)?;
        let head = head.strip_prefix(encoding::BOM).unwrap_or(&head).trim_ascii_start();
        let source = match head {
            [] if extension.ends_with("jsonl") || extension == "ndjson" => Ok(geojson::open(text)),
            [] if text.size < 4096 => Err(Error::new("the file is empty")),
            [b'{' | 0x1e, ..] => Ok(geojson::open(text)),
            [b'[', rest @ ..] if rest.trim_ascii_start().starts_with(b"{") => Ok(geojson::open(text)),
            [b'<', ..] => return xml::open(text, layer, self.notices).map(|sources| self.sources.extend(sources)),
            _ if extension.contains("json") && head.contains(&b'{') => Ok(geojson::open(text)),
            _ => csv::open(text, self.options, self.notices),
        };
        source.map(|source| self.sources.push(source))
    }

    fn gunzip(&mut self, blob: Blob) -> Result<Blob> {
        if blob.head(2)? != [0x1f, 0x8b] {
            return Ok(blob);
        }
        self.unpack(blob.name.clone(), MultiGzDecoder::new(blob.buffered()?))
    }

    fn unpack(&mut self, name: String, from: impl Read) -> Result<Blob> {
        let mut from = from.take(self.allowance.saturating_add(1));
        let blob = self.spool.add(name, |out| io::copy(&mut from, out).map(drop).map_err(Error::damaged))?;
        self.allowance = self.allowance.checked_sub(blob.size).ok_or_else(too_large)?;
        Ok(blob)
    }

    fn zip(&mut self, blob: &Blob, depth: usize, layer: Option<&str>) -> Result<()> {
        let mut archive = contained(|| ZipArchive::new(blob.buffered()?).map_err(zip_error))?;
        if archive.len() > ARCHIVE_ENTRIES {
            return Err(Error::new(format!("the zip has more than {ARCHIVE_ENTRIES} entries")).advise("Unpack it."));
        }
        let visible = |name: &&str| !name.ends_with('/') && !name.split('/').any(is_hidden);
        let mut names: Vec<String> = archive.file_names().filter(visible).map(String::from).collect();
        names.sort();
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        if has("xl/workbook.xml") {
            if archive.decompressed_size().is_some_and(|size| size > self.allowance.into()) {
                return Err(too_large());
            }
            let sheets = xlsx::open(blob, layer, (&mut self.spool, self.allowance), self.options, self.notices)?;
            self.sources.extend(sheets);
            return Ok(());
        }
        if has("content.xml") || has("xl/workbook.bin") {
            return Err(other_spreadsheet());
        }
        let layer = layer.or(has("doc.kml").then_some("*"));
        let names = hive::without_working_files(&blob.name, names, String::clone, self.notices)?;
        let mut members: Vec<&String> = names.iter().filter(|name| is_data(name)).collect();
        if members.is_empty() {
            members = names.iter().filter(|name| names.len() == 1 || split_extension(name).1 == "txt").collect();
        }
        if members.is_empty() {
            return Err(Error::new(format!("the zip holds no data set, only {}", listed(&names))).advise(READABLE));
        }
        let named = |member: &&String| {
            let base = member.rsplit('/').next().unwrap_or(member);
            let aliases = [member.as_str(), base, split_extension(member).0, split_extension(base).0];
            layer.is_some_and(|layer| aliases.iter().any(|alias| alias.eq_ignore_ascii_case(layer)))
        };
        let (chosen, inner_layer) = match members.iter().copied().filter(named).collect::<Vec<_>>() {
            _ if members.len() == 1 || layer == Some("*") => (members, layer),
            chosen if chosen.len() == 1 => (chosen, None),
            _ => return Err(which_layer(layer, members)),
        };
        let stems = Stems::new(names.iter().cloned());
        for member in chosen {
            let mut extract = |name: &String| {
                contained(|| {
                    let entry = archive.by_name(name).map_err(zip_error)?;
                    if entry.size() > self.allowance {
                        return Err(too_large());
                    }
                    self.unpack(format!("{}/{name}", blob.name), entry)
                })
            };
            let sidecars = stems.sharing(split_extension(member).0);
            let sidecars = sidecars
                .into_iter()
                .filter(|name| is_sidecar(name) || name.strip_suffix(LOG) == Some(member))
                .map(&mut extract);
            let (sidecars, main) = (sidecars.collect::<Result<_>>()?, extract(member)?);
            self.in_folders("", member, |this| this.blob(main, sidecars, depth, inner_layer))?;
        }
        Ok(())
    }
}

/// File names, by their stems in lower case.
struct Stems(HashMap<String, Vec<String>>);

impl Stems {
    fn new(names: impl Iterator<Item = String>) -> Self {
        let mut stems: HashMap<_, Vec<_>> = HashMap::new();
        names.for_each(|name| stems.entry(split_extension(&name).0.to_lowercase()).or_default().push(name));
        Self(stems)
    }

    /// Those that match its letter case come first.
    fn sharing(&self, stem: &str) -> Vec<&String> {
        let mut found: Vec<_> = self.0.get(&stem.to_lowercase()).into_iter().flatten().collect();
        found.sort_by_key(|name| split_extension(name).0 != stem);
        found
    }
}

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    folder.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

fn is_hidden(name: &str) -> bool {
    name.starts_with('.') && name != "."
        || name == "__MACOSX"
        || name.starts_with("~$")
        || name.ends_with(".rejects.jsonl")
}

fn is_data(name: &str) -> bool {
    let extension = split_extension(name).1;
    DATA.split(' ').any(|known| known == extension)
}

fn is_sidecar(name: &str) -> bool {
    SIDECARS.contains(&split_extension(name).1.as_str()) || name.to_ascii_lowercase().ends_with(".shp.xml")
}

/// Whether a file that holds no data set belongs with one that does.
fn is_expected(name: &str) -> bool {
    let is_marker = ["_SUCCESS", "_metadata", "_common_metadata"].contains(&name);
    is_marker || is_sidecar(name) || name.ends_with(LOG) || name.ends_with("-shm")
}

fn refuse_foreign(head: &[u8]) -> Result<()> {
    let is_binary = head.iter().filter(|byte| **byte < b'\t').count() > 1 + head.len() / 64;
    let unpack = "Unpack it first. Zip and gzip are read directly.";
    Err(match head {
        [b'B', b'Z', b'h', _, b'1', ..] => foreign("a bzip2 archive", unpack),
        [0xfd, b'7', b'z', ..] => foreign("an xz archive", unpack),
        [b'7', b'z', 0xbc, ..] => foreign("a 7z archive", unpack),
        [b'R', b'a', b'r', b'!', ..] => foreign("a RAR archive", unpack),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => foreign("a zstd archive", unpack),
        _ if head.get(257..262) == Some(b"ustar") => foreign("a tar archive", unpack),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => other_spreadsheet(),
        [b'I', b'I', b'*' | b'+', 0, ..] | [b'M', b'M', 0, b'*' | b'+', ..] => foreign("a TIFF raster", READABLE),
        _ if head.starts_with(b"version https://git-lfs") => foreign("a Git LFS pointer", "Run git lfs pull."),
        _ if is_binary && !encoding::is_wide(head) => foreign("in no known format", READABLE),
        _ => return Ok(()),
    })
}

fn foreign(what: &str, advice: &str) -> Error {
    Error::new(format!("the file is {what}")).advise(advice)
}

fn other_spreadsheet() -> Error {
    foreign("a spreadsheet in another format than xlsx, or has a password", "Save it as xlsx or CSV.")
}

pub fn too_large() -> Error {
    Error::new(format!("it unpacks to over {} MiB and over {UNPACKED_RATIO} times its size", UNPACKED_FLOOR >> 20))
        .advise("If that is expected, unpack it first.")
}

fn zip_error(error: ZipError) -> Error {
    match error {
        ZipError::UnsupportedArchive(why) => Error::new(format!("the zip cannot be read: {why}")).advise("Unpack it."),
        other => Error::damaged(other),
    }
}
