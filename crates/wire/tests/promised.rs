//! The proto files may only gain: every method, field and value in `promised.txt` must still be there, unchanged.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

fn values(scope: &str, listed: &[EnumDescriptorProto], lines: &mut BTreeSet<String>) {
    for own in listed {
        lines.extend(
            own.value.iter().map(|value| format!("{scope}.{} {} = {}", own.name(), value.name(), value.number())),
        );
    }
}

fn fields(scope: &str, messages: &[DescriptorProto], lines: &mut BTreeSet<String>) {
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        lines.insert(scope.clone());
        for field in &message.field {
            let group = field.oneof_index.map(|at| format!(" in {}", message.oneof_decl[at as usize].name()));
            let kind = field.type_name.clone().unwrap_or_else(|| format!("{:?}", field.r#type()));
            let (name, number, label) = (field.name(), field.number(), field.label());
            lines.insert(format!("{scope} {name} = {number} {label:?} {kind}{}", group.unwrap_or_default()));
        }
        fields(&scope, &message.nested_type, lines);
        values(&scope, &message.enum_type, lines);
    }
}

#[test]
fn the_proto_files_change_only_compatibly() {
    let mut present = BTreeSet::new();
    for file in FileDescriptorSet::decode(meander_wire::DESCRIPTORS).unwrap().file {
        fields(file.package(), &file.message_type, &mut present);
        values(file.package(), &file.enum_type, &mut present);
        for (service, method) in file.service.iter().flat_map(|own| own.method.iter().map(move |method| (own, method)))
        {
            let [takes, gives] =
                [method.client_streaming(), method.server_streaming()].map(|many| if many { "stream " } else { "" });
            let (name, input, output) = (method.name(), method.input_type(), method.output_type());
            present.insert(format!("{}.{} {name}({takes}{input}) {gives}{output}", file.package(), service.name()));
        }
    }
    let promised: BTreeSet<String> = include_str!("promised.txt").lines().map(String::from).collect();
    let list = |lines: &BTreeSet<String>, except| lines.difference(except).cloned().collect::<Vec<_>>().join("\n");
    assert!(promised.is_subset(&present), "programs rely on these:\n{}", list(&promised, &present));
    assert!(present.is_subset(&promised), "add these to promised.txt:\n{}", list(&present, &promised));
}
