//! Where partitions belong: skew, proximity, the placement of a first load, the planner, and a task's steps.
//!
//! There is no I/O, clock or randomness here: the same catalog and volumes always give the same plan.

mod action;
mod advice;
mod dealer;
mod placement;
mod plan;
mod proximity;
mod shares;
mod sizes;
mod volumes;
mod workload;
mod zones;

pub use action::{Action, next_action};
pub use advice::{Advice, advise};
pub use dealer::{Dealer, Share};
pub use placement::Placement;
pub use plan::{Plan, Step, plan, preview};
pub use proximity::proximity;
pub use volumes::{Holding, Volumes, holdings, skew};
pub use workload::Workload;
