//! How DataFusion is set up.

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry, ObjectStoreUrl};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder, SessionStateDefaults};
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;

use crate::error::Result;
use crate::join::SpatialJoinSelection;
use crate::memory::Pool;
use crate::syntax::Operators;
use crate::types::TIME_ZONE;

/// DataFusion's functions that can make a value of any size, or give any bytes the type of a geometry.
const LEFT_OUT: [&str; 8] = [
    "array_repeat",
    "array_resize",
    "arrow_cast",
    "arrow_try_cast",
    "cast_to_type",
    "generate_series",
    "range",
    "try_cast_to_type",
];

/// `memory` is for all the statements that run with it.
pub fn state(memory: usize, spill: &Path) -> Result<SessionState> {
    let mut config = SessionConfig::new().with_target_partitions(meander_runtime::cores());
    let options = config.options_mut();
    options.execution.time_zone = Some(TIME_ZONE.into());
    options.execution.sort_spill_reservation_bytes = (memory / 32 / meander_runtime::cores()).min(10 << 20);
    options.execution.batch_size = (memory >> 16).clamp(256, 8192).to_string().parse()?;
    options.execution.skip_physical_aggregate_schema_check = true;
    options.sql_parser.map_string_types_to_utf8view = false;
    // A fragment that goes to another node must be one chain of operators, which share no state with the rest.
    options.optimizer.enable_round_robin_repartition = false;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;

    // No statement that names a file is planned. Even so, the files are taken out of reach.
    let stores = DefaultObjectStoreRegistry::new();
    stores.deregister_store(ObjectStoreUrl::local_filesystem().as_ref())?;
    let runtime = RuntimeEnvBuilder::new()
        .with_object_store_registry(Arc::new(stores))
        .with_memory_pool(Arc::new(Pool::new(memory)))
        .with_disk_manager_builder(
            // A merge of spilled runs would otherwise take all the memory that there is.
            DiskManagerBuilder::default()
                .with_max_spill_merge_fan_in(16)
                .with_mode(DiskManagerMode::Directories(vec![spill.into()])),
        );

    let mut rules = PhysicalOptimizer::new().rules;
    let after_join_selection = rules.iter().position(|rule| rule.name() == "join_selection").map_or(0, |at| at + 1);
    rules.insert(after_join_selection, Arc::new(SpatialJoinSelection));
    let functions =
        SessionStateDefaults::default_scalar_functions().into_iter().filter(|own| !LEFT_OUT.contains(&own.name()));
    let operators: Arc<dyn ExprPlanner> = Arc::new(Operators);
    Ok(SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime.build_arc()?)
        .with_expr_planners([operators].into_iter().chain(SessionStateDefaults::default_expr_planners()).collect())
        .with_scalar_functions(functions.chain(crate::functions::all()).collect())
        .with_aggregate_functions(SessionStateDefaults::default_aggregate_functions())
        .with_window_functions(SessionStateDefaults::default_window_functions())
        .with_table_function_list(SessionStateDefaults::default_table_functions())
        .with_physical_optimizer_rules(rules)
        .build())
}
