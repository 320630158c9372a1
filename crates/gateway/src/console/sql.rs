//! The console's SQL pane. It runs with the read role whatever the visitor's is, since any page can make a browser GET.

use futures::TryStreamExt;
use meander_catalog::ClusterError;
use meander_rpc::{HttpRequest, HttpResponse, http_response};
use meander_sql::{Event, output};
use meander_wire::Role;
use meander_wire::v1::SqlRequest;
use serde_json::json;

use crate::{Services, endpoint};

const MOST_ROWS: usize = 5000;
const MOST_BYTES: usize = 16 << 20;

/// The last statement's first rows. A geometry is GeoJSON, in the CRS of the collection that is shown.
pub async fn run(services: Services, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let (sql, map) = (endpoint::parameter(&request, "sql").unwrap_or_default().into(), services.router.cluster().map());
    let shown = endpoint::parameter(&request, "collection").and_then(|name| map.collection_named(name).ok());
    let (mut events, mut json) = (
        services.sql.run(SqlRequest { sql, parameters: Vec::new() }, Role::Read),
        output::Json::new(shown.map(|own| own.crs.clone())),
    );
    let (mut header, mut rows, mut bytes, mut whole) = (None, Vec::new(), 0, true);
    while whole && let Some(event) = events.try_next().await? {
        match event {
            Event::Header { columns, is_last: true, .. } => header = Some(output::columns(&columns)),
            Event::Rows(batch) if header.is_some() => {
                for row in 0..batch.num_rows() {
                    whole = rows.len() < MOST_ROWS && bytes < MOST_BYTES;
                    if !whole {
                        break;
                    }
                    let row = json.row(&batch, row)?;
                    bytes += row.len();
                    rows.push(row);
                }
            }
            _ => {}
        }
    }
    let columns =
        json!(Vec::from_iter(header.iter().flatten().map(|own| json!({"name": own.name, "type": own.r#type}))));
    Ok(http_response(endpoint::JSON, format!(r#"{{"columns":{columns},"whole":{whole},"rows":[{}]}}"#, rows.join(","))))
}
