//! The change feed as server-sent events. A cursor is an event's id, so a browser resumes by itself.

use bytes::Bytes;
use futures::StreamExt;
use meander_catalog::ClusterError;
use meander_query::Selection;
use meander_router::{ChangeBatch, Changes, Router, Watch};
use meander_rpc::{Endpoints, EventStream, HttpRequest, LAST_EVENT_ID};
use serde_json::json;

use super::json::ChangeEncoder;
use crate::endpoint::{self, LonLatView};

pub fn add_endpoints(endpoints: &mut Endpoints, router: &Router) {
    endpoints.add_event_stream("/collections/{collection}/changes", router, changes);
}

async fn changes(router: Router, request: HttpRequest) -> Result<http::Response<EventStream>, ClusterError> {
    endpoint::check_parameters(&request, &["bbox", "filter", "zones", "from", "until-now"])?;
    let (shown, parameter) =
        (LonLatView::visited(&router, &request).await?, |name| endpoint::parameter(&request, name));
    let window = endpoint::bbox(&request)?.map(|bbox| shown.window_for_any_extent(&bbox)).unwrap_or_default();
    let filter = parameter("filter").map(String::from);
    let filter_in_degrees = shown.lon_lat.is_some() && filter.is_some();
    let watch = Watch::new(&shown.collection.name).selection(Selection { filter, filter_in_degrees, ..window });
    let start = endpoint::header(&request, LAST_EVENT_ID.as_str()).filter(|own| !own.is_empty()).or(parameter("from"));
    let until_now = parameter("until-now").map_or(Ok(false), str::parse);
    let watch = parameter("zones")
        .into_iter()
        .fold(watch, Watch::zones)
        .from(start.unwrap_or("now").parse()?)
        .until_now(until_now.map_err(|_| ClusterError::invalid("until-now must be true or false"))?);
    let mut encoder = ChangeEncoder::new(shown.lon_lat);
    Ok(respond(router.watch(&watch).await?, move |batch, out| encoder.write(batch, ["data: ", "\n\n"], out)))
}

/// `write` appends a batch's events. Each batch is followed by its cursor, and a failure is the last event.
pub fn respond(
    changes: Changes,
    mut write: impl FnMut(&ChangeBatch, &mut Vec<u8>) -> Result<(), ClusterError> + Send + 'static,
) -> http::Response<EventStream> {
    let mut events = move |batch: &ChangeBatch| {
        let (mut out, cursor) = (Vec::new(), batch.cursor());
        write(batch, &mut out)?;
        out.extend(format!("id: {cursor}\ndata: {}\n\n", ChangeEncoder::cursor(cursor)).bytes());
        Ok::<_, ClusterError>(Bytes::from(out))
    };
    let pieces = changes.into_stream().scan(false, move |has_failed, batch| {
        let piece = (!*has_failed).then(|| {
            batch.map_err(ClusterError::from).and_then(|batch| events(&batch)).unwrap_or_else(|error| {
                *has_failed = true;
                format!("event: error\ndata: {}\n\n", json!({"error": error.message})).into()
            })
        });
        std::future::ready(piece)
    });
    EventStream::response(pieces.boxed())
}
