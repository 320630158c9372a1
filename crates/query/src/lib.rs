//! What a query may ask, and how features are tested against it, one at a time or a block of columns at a time. No I/O:
//! the store and the router bring the features.

mod aggregate;
mod error;
mod filter;
pub mod index_key;
mod join;
pub mod limits;
mod matcher;
mod order;
mod place;
mod projection;
mod refinement;
mod scalar;
mod selection;
mod top_k;

pub use aggregate::{Accumulator, AggregateError, Aggregation, Aggregator, Group, Grouping, Measure, Row, Totals};
pub use error::{Damage, FeatureError, QueryError, find_field};
pub use filter::{FieldLookup, Lookup, TimeComparison, quote_name, quote_text};
pub use join::{JoinCondition, JoinTable, Probe};
pub use matcher::Matcher;
pub use order::{SortKey, Sorter};
pub use place::Verdict;
pub use projection::{Projection, Projector};
pub use refinement::Refinement;
pub use selection::{Selection, Spatial};
pub use top_k::{Rank, TopK};
