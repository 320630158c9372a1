//! Compiles `proto/` with protox, so that building needs no protoc.

use std::path::PathBuf;

use protox::prost::Message;

/// The messages that the console is given as JSON.
const SHOWN: &str = "StatusResponse NodeStatus Moves Balancer CoordinatorStatus Collection Crs Field Rect Partition Step Retention HookStatus";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = Vec::new();
    for package in ["proto/meander/v1", "proto/meander/routing/v1", "proto/meander/internal/v1"] {
        for entry in std::fs::read_dir(package)? {
            files.push(entry?.path());
        }
    }
    files.sort();
    let descriptors = protox::compile(files, ["proto"])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    let mut config = prost_build::Config::new();
    for message in SHOWN.split(' ') {
        config.message_attribute(format!(".meander.v1.{message}"), "#[derive(serde::Serialize)]");
    }
    config.bytes(["."]).compile_fds(descriptors)?;
    Ok(())
}
