//! The map of a cluster, the commands that change it, and what routers and nodes conclude from it.
//!
//! There is no I/O, clock or randomness here: the same commands give the same catalog on every coordinator.

mod arrow_times;
mod change_log;
mod cluster_map;
mod command;
mod error;
mod fencing;
mod history;
pub mod humanize;
mod id_directory;
mod ids;
mod lease;
mod request_checks;
mod usage;
mod versions;

pub use arrow_times::{TimeNeeds, TimesSeen};
pub use change_log::{ChangeKind, LoggedChange, PartitionLog};
pub use cluster_map::alteration::Alteration;
pub use cluster_map::append::{AppendStep, Appended, Appending};
pub use cluster_map::collection::{Collection, CollectionSpec, CollectionState, LEAST_PARTITION_BYTES};
pub use cluster_map::indexes::{IndexChange, Indexes};
pub use cluster_map::node::{DiskRoom, JoiningNode, Node};
pub use cluster_map::partition::{Partition, Reason, Size, Task, TaskKind};
pub use cluster_map::replica_choice::ReplicaChoice;
pub use cluster_map::retention::{Retention, WriteTimes};
pub use cluster_map::route::NodeRoute;
pub use cluster_map::settings::{Rule, Settings};
pub use cluster_map::sql_schema::{Declaration, SqlColumn, SqlSchema};
pub use cluster_map::tokens::{Role, Token, TokenChange, Tokens};
pub use cluster_map::unknown_collection;
pub use cluster_map::update::MapUpdate;
pub use cluster_map::{Map, Roster, Table};
pub use command::{
    AppendChange, Catalog, Command, CopyId, Hook, HookChange, PROTOCOL, PartitionInfo, PlacedPartition, TaskResult,
};
pub use error::{ClusterError, ClusterErrorKind};
pub use fencing::{FencingTerms, FencingToken};
pub use history::move_log::{FinishedTask, MoveLog};
pub use history::placements::{PlacementHistory, TableFingerprint};
pub use history::timeline::{Ancestry, Timelines};
pub use history::watermark::{ExpectedWatermark, Watermark};
pub use id_directory::{DirectoryEntry, KeyPrefix};
pub use ids::{ClusterId, CollectionId, DiskId, NodeId, PartitionId, TableId, TimelineId, Version};
pub use lease::check::LeaseState;
pub use lease::grants::{LEASE, LeaseTable};
pub use request_checks::{ReadContext, ReplicationRefusal, WriteFence};
pub use usage::{Queries, Reads, Usage};
pub use versions::{EditId, EditStatus, Listing, PendingChange, Revision};
