//! A request's last statement as one Arrow table.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use meander_catalog::ClusterError;
use meander_sql::{Engine, Event, output};
use meander_wire::Role;
use meander_wire::v1::SqlRequest;

use crate::flight::read::Table;

/// One that gives no rows has the number that it wrote in its schema's metadata.
pub async fn table(engine: &Engine, request: SqlRequest, role: Role) -> Result<Table, ClusterError> {
    let (mut events, mut last, mut first, mut written) = (engine.run(request, role), None, Vec::new(), None);
    // The first rows say which CRS a geometry is in.
    while first.is_empty()
        && let Some(event) = events.try_next().await?
    {
        match event {
            Event::Header { columns, is_last, .. } => last = is_last.then_some(columns),
            Event::Rows(batch) if last.is_some() && batch.num_rows() > 0 => first.push(batch),
            Event::Rows(_) => {}
            Event::Outcome { rows, .. } => written = rows,
        }
    }
    let mut schema =
        output::plain_schema(&*last.ok_or_else(|| ClusterError::invalid("there is no statement"))?, &first);
    if let Some(written) = written.filter(|_| schema.fields().is_empty()) {
        Arc::make_mut(&mut schema).metadata.insert("meander:written".into(), written.to_string());
    }
    let rest = stream::iter((!first.is_empty()).then_some(events)).flatten();
    let rest = rest.try_filter_map(async |event| Ok(if let Event::Rows(batch) = event { Some(batch) } else { None }));
    Ok((
        schema.clone(),
        stream::iter(first).map(Ok).chain(rest).map(move |batch| output::plain(&batch?, &schema)).boxed(),
    ))
}
