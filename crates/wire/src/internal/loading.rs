//! A writer's calls to the leading coordinator.

use std::collections::BTreeMap;
use std::time::Duration;

use meander_catalog::{CollectionId, CollectionSpec, PlacedPartition, TimeNeeds, Version};
use meander_feature::Field;
use serde::{Deserialize, Serialize};

use super::{Changed, Done};
use crate::method::BULK;
use crate::{frames, methods};

methods!("meander.routing.v1.Loading" {
    OpenLoad(OpenLoadRequest) -> OpenLoadResponse: Write;
    RenewLoad(RenewLoadRequest) -> Done: Write;
    AbandonLoad(AbandonLoadRequest) -> Done: Write;
    Publish(PublishRequest) -> Changed: Write, BULK;
    AddFields(AddFieldsRequest) -> Changed: Write;
});

frames!(OpenLoadRequest, OpenLoadResponse, RenewLoadRequest, AbandonLoadRequest, PublishRequest, AddFieldsRequest);

/// How long a hidden collection outlives its last renewal.
pub const LOAD_LEASE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenLoadRequest {
    pub draft: CollectionSpec,
    /// The collection that the features are to be added to, of which the draft is only a copy.
    #[serde(default)]
    pub append_to: Option<CollectionId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenLoadResponse {
    pub collection: CollectionId,
    pub version: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenewLoadRequest {
    pub collection: CollectionId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AbandonLoadRequest {
    pub collection: CollectionId,
}

/// Answered once every node knows of the collection. It may be repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PublishRequest {
    pub collection: CollectionId,
    pub replace: bool,
    #[serde(default)]
    pub if_unwritten: Option<Version>,
    /// As it was opened. It fails as a precondition if one of the ids is taken there.
    #[serde(default)]
    pub append_to: Option<CollectionId>,
    pub fields: Vec<Field>,
    pub text_ids: bool,
    pub features: Vec<PlacedPartition>,
    pub directory: Vec<PlacedPartition>,
}

impl PublishRequest {
    pub fn append(
        collection: CollectionId,
        staged: CollectionId,
        features: Vec<PlacedPartition>,
        directory: Vec<PlacedPartition>,
    ) -> Self {
        let (replace, if_unwritten, fields, text_ids) = Default::default();
        Self {
            collection: staged,
            replace,
            if_unwritten,
            append_to: Some(collection),
            fields,
            text_ids,
            features,
            directory,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddFieldsRequest {
    pub collection: CollectionId,
    pub fields: Vec<Field>,
    pub text_ids: bool,
    #[serde(default)]
    pub id_column: Option<String>,
    #[serde(default)]
    pub times: BTreeMap<String, TimeNeeds>,
    /// When the collection was last altered, as far as the sender knows.
    #[serde(default)]
    pub altered: Option<Version>,
}
