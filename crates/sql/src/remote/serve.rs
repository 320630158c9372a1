//! Running a fragment for another node.

use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use meander_wire::internal::{RunFragmentRequest, RunFragmentResponse};

use super::codec;
use super::fragment::spatial_joins;
use crate::context::Context;
use crate::engine::Sender;
use crate::error::{Result, invalid};

pub async fn serve(context: &Context, request: RunFragmentRequest, out: &Sender<RunFragmentResponse>) -> Result<()> {
    if request.release != meander_rpc::RELEASE {
        return Err(invalid(format!("a plan of release {} may mean something else to this one", request.release)));
    }
    context.memory.try_grow(request.plan.len())?;
    let task = context.state.task_ctx();
    let fragment = codec::decode(&request.plan, &context.host, &task)?;
    drop(request);
    spatial_joins(&fragment).for_each(|join| join.make_partial());
    let mut batches = execute_stream(fragment.clone(), task)?;
    while let Some(batch) = batches.try_next().await? {
        for rows in codec::encode_rows(&batch)? {
            out.send(RunFragmentResponse { rows, ..RunFragmentResponse::default() }).await?;
        }
    }
    let matched: Option<_> = spatial_joins(&fragment).map(|join| join.matched().map(Into::into)).collect();
    out.send(RunFragmentResponse {
        is_complete: matched.is_some(),
        matched: matched.unwrap_or_default(),
        ..RunFragmentResponse::default()
    })
    .await
}
