//! The features that the console lists, shows when one is clicked, and offers as a file.

use std::io::{Read, Seek};

use http::HeaderValue;
use http::header::CONTENT_DISPOSITION;
use meander_catalog::ClusterError;
use meander_feature::{Record, Records};
use meander_formats::{Format, GeoJsonEncoder, WriteOptions, Writer};
use meander_router::{Query, Router};
use meander_rpc::{HttpRequest, HttpResponse, http_response};
use serde_json::json;
use tokio::sync::Semaphore;

use crate::endpoint::{self, JSON};

const MOST_LISTED: u64 = 200;
const MOST_LISTED_BYTES: usize = 4 << 20;
/// A download is made whole in memory before it is sent, and only one is made at a time.
const MOST_DOWNLOADED_BYTES: usize = 32 << 20;
static DOWNLOADS: Semaphore = Semaphore::const_new(1);

/// What `collection`, `bbox` and `filter` ask for. The box is in the collection's CRS.
pub fn query(request: &HttpRequest) -> Result<Query, ClusterError> {
    let query = Query::new(endpoint::parameter(request, "collection").unwrap_or_default());
    let filter = endpoint::parameter(request, "filter").filter(|filter| !filter.trim().is_empty());
    Ok(filter.into_iter().fold(endpoint::bbox(request)?.into_iter().fold(query, Query::window), Query::filter))
}

/// How many features there are, and the first of them. With `nearest`, they are those nearest to the box's centre.
pub async fn list(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let query = query(&request)?;
    let matched = router.count(&query).await?.features;
    let query = match endpoint::number::<u64>(&request, "nearest")?.zip(endpoint::bbox(&request)?) {
        Some((count, bbox)) => query.nearest(bbox.centre().into(), count.min(MOST_LISTED)),
        None => query.limit(MOST_LISTED),
    };
    let (mut features, mut rows) = (router.query(&query).await?, Vec::new());
    let (mut encoder, mut bytes) = (GeoJsonEncoder::lines(), 0);
    while bytes < MOST_LISTED_BYTES
        && let Some(batch) = features.next().await?
    {
        for record in Records(batch.records()?) {
            let (record, mut row): (Record<'_>, _) = (record?, Vec::new());
            if bytes < MOST_LISTED_BYTES {
                let written = encoder.write(batch.fields(), &record, record.geometry(), (None, None), &mut row);
                written.map_err(ClusterError::conflict)?;
                bytes += row.len();
                rows.push(row);
            }
        }
    }
    let start = format!(r#"{{"matched":{},"features":["#, json!(matched));
    Ok(http_response(JSON, [start.as_bytes(), &rows.join(&b','), b"]}"].concat()))
}

pub async fn download(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let format = endpoint::parameter(&request, "format").unwrap_or_default();
    let format: Format = format.parse().map_err(ClusterError::invalid)?;
    let turn = DOWNLOADS.acquire().await.map_err(ClusterError::internal)?;
    let (mut features, mut batches, mut bytes) = (router.query(&query(&request)?).await?, Vec::new(), 0);
    while let Some(batch) = features.next().await? {
        bytes += batch.records()?.len();
        if bytes > MOST_DOWNLOADED_BYTES {
            let advice = "zoom in, add a filter, or use `meander query --output FILE`";
            let most = MOST_DOWNLOADED_BYTES >> 20;
            return Err(ClusterError::invalid(format!(
                "the console downloads at most {most} MiB of features: {advice}"
            )));
        }
        batches.push(batch);
    }
    let collection = features.collection().clone();
    let write = move || {
        let (_turn, mut file) = (turn, tempfile::tempfile().map_err(ClusterError::internal)?);
        let out = file.try_clone().map_err(ClusterError::internal)?;
        let options = WriteOptions { layer: Some(collection.name.clone()), ..WriteOptions::new(format) };
        let writer = Writer::to_stream(out, &collection.fields, &collection.crs, options);
        let mut writer = writer.map_err(ClusterError::conflict)?;
        for batch in &batches {
            writer.write_all(batch.fields(), batch.records()?).map_err(ClusterError::conflict)?;
        }
        writer.finish().map_err(ClusterError::conflict)?;
        let mut content = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut content)).map_err(ClusterError::internal)?;
        Ok::<_, ClusterError>(content)
    };
    let content = tokio::task::spawn_blocking(write).await.map_err(ClusterError::internal)??;
    let mut response = http_response("application/octet-stream", content);
    response.headers_mut().insert(CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
    Ok(response)
}
