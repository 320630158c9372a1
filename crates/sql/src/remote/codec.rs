//! Plans and rows as bytes. DataFusion encodes its own operators, and asks here for the scan and the spatial join.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::JoinType;
use datafusion::execution::TaskContext;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::PhysicalExprNode;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::fragment::{Plan, scan_of};
use crate::error::{Result, cluster, internal};
use crate::host::Host;
use crate::join::{Condition, Search, SpatialJoinExec};
use crate::table::{ScanExec, ScanSpec};

/// Rows that take more are sent in halves.
const MESSAGE_BYTES: usize = 16 << 20;

#[derive(Serialize, Deserialize)]
enum Operator {
    Scan(Box<ScanSpec>),
    /// Its expressions follow it, in the order of [`Condition::expressions`].
    Join {
        search: Search,
        has_residual: bool,
        join_type: String,
        projection: Option<Vec<usize>>,
    },
}

#[derive(Debug)]
struct Codec(Arc<Host>);

pub fn encode(fragment: &Plan) -> Result<Bytes> {
    physical_plan_to_bytes_with_extension_codec(fragment.clone(), &Codec(scan_of(fragment)?.host.clone()))
}

pub fn decode(plan: &[u8], host: &Arc<Host>, context: &TaskContext) -> Result<Plan> {
    physical_plan_from_bytes_with_extension_codec(plan, context, &Codec(host.clone()))
}

impl PhysicalExtensionCodec for Codec {
    fn try_encode(&self, plan: Plan, out: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let mut expressions = Vec::new();
        let operator = match (plan.downcast_ref::<ScanExec>(), plan.downcast_ref::<SpatialJoinExec>()) {
            (Some(scan), _) => Operator::Scan(scan.spec.clone().into()),
            (_, Some(SpatialJoinExec { condition, join_type, projection, .. })) => {
                for expr in condition.expressions() {
                    serialize_physical_expr(expr, self)?.encode_length_delimited(&mut expressions).map_err(internal)?;
                }
                let (search, has_residual) = (condition.search.clone(), condition.residual.is_some());
                Operator::Join {
                    search,
                    has_residual,
                    join_type: join_type.to_string(),
                    projection: projection.clone(),
                }
            }
            _ => return Err(internal(format!("{} cannot be sent to another node", plan.name()))),
        };
        let packet = meander_wire::pack(&operator, expressions.into()).map_err(cluster)?;
        out.extend([&packet.head[..], &packet.tail].concat());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let (operator, mut rest) = meander_wire::unpack(Bytes::copy_from_slice(bytes)).map_err(cluster)?;
        let (search, has_residual, join_type, projection) = match operator {
            Operator::Scan(spec) => return Ok(Arc::new(ScanExec::new(self.0.clone(), *spec, None)?)),
            Operator::Join { search, has_residual, join_type, projection } => {
                (search, has_residual, join_type.parse::<JoinType>()?, projection)
            }
        };
        let inputs = <[Plan; 2]>::try_from(inputs.to_vec()).map_err(|_| internal("a join has two inputs"))?;
        let (schema, mut arguments) = (SpatialJoinExec::both_sides(&inputs), Vec::new());
        while !rest.is_empty() {
            let node = PhysicalExprNode::decode_length_delimited(&mut rest).map_err(internal)?;
            arguments.push(parse_physical_expr(&node, context, &schema, self)?);
        }
        let residual = arguments.pop_if(|_| has_residual);
        let (keys, arguments) = arguments.split_first_chunk().ok_or_else(|| internal("a join has two keys"))?;
        let condition = Condition { search, keys: keys.clone(), arguments: arguments.into(), residual };
        Ok(Arc::new(SpatialJoinExec::new(inputs, condition, join_type, projection)?))
    }
}

/// Without the bytes that its views no longer refer to, which Arrow would send too.
pub fn compacted(batch: &RecordBatch) -> Result<RecordBatch> {
    fn compact(array: &ArrayRef) -> Result<ArrayRef> {
        Ok(match array.data_type() {
            DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
            DataType::Utf8View => Arc::new(array.as_string_view().gc()),
            DataType::List(_) | DataType::Struct(_) => {
                let data = datafusion::common::scalar::copy_array_data(&array.to_data());
                let children = data
                    .child_data()
                    .iter()
                    .map(|own| Ok(compact(&make_array(own.clone()))?.to_data()))
                    .collect::<Result<_>>()?;
                make_array(data.into_builder().child_data(children).build()?)
            }
            _ => array.clone(),
        })
    }
    with_columns(batch, &batch.schema(), batch.columns().iter().map(compact).collect::<Result<_>>()?)
}

fn with_columns(batch: &RecordBatch, schema: &SchemaRef, columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
    )?)
}

pub fn encode_rows(batch: &RecordBatch) -> Result<Vec<Bytes>> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    writer.write(&compacted(batch)?)?;
    let (bytes, half) = (writer.into_inner()?, batch.num_rows() / 2);
    if bytes.len() <= MESSAGE_BYTES || half == 0 {
        return Ok(vec![bytes.into()]);
    }
    drop(bytes);
    Ok([encode_rows(&batch.slice(0, half))?, encode_rows(&batch.slice(half, batch.num_rows() - half))?].concat())
}

pub fn decode_rows(bytes: &[u8], schema: &SchemaRef) -> Result<RecordBatch> {
    let batch = StreamReader::try_new(bytes, None)?.next().ok_or_else(|| internal("a message has no rows"))??;
    with_columns(&batch, schema, batch.columns().into())
}
